"""The settings that `tune` varies on cells, and the interface of the families that propose them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..adapt.aliases import Settings
from ..basis import Basis
from ..dg.domain import Domain
from ..dg.orders import Orders, needed
from ..march import Options, make_plan
from ..march.checks import DIGITS, MIMIC
from ..mesh.clock import Clock, Schedule
from ..problem import Flux, Problem
from ..survey import Subdivision

# In 1D a face is sampled only in time, and with far fewer times than energies the march can be unstable. So
# the rule in time is chosen for this share of the basis's degree, instead of `MIMIC`. It is a heuristic.
_MIMIC_IN_TIME = 0.85


@dataclass(frozen=True, eq=False)
class Design:
    """The settings of a solve on cells, with their predicted cost.

    Attributes:
        cost: The predicted seconds of a compiled solve, as a function of the number of steps.
        quadrature: None for the default rule, which is far finer than is needed.
    """

    subdivision: Subdivision
    basis: Basis
    steps: int
    cost: Callable[[int], float]
    flux: Flux = Flux()
    quadrature: Orders | None = None

    @property
    def seconds(self) -> float:
        return self.cost(self.steps)

    @property
    def settings(self) -> Settings:
        names = "steps", "basis", "flux", "quadrature", "subdivision"
        return {name: getattr(self, name) for name in names}

    def clock(self, whole: Clock) -> Clock:
        return Clock(whole.t0, whole.t1, Schedule(self.steps))

    def with_least_rule(self, problem: Problem, whole: Clock) -> "Design":
        """The design with about the coarsest quadrature for which the march raises no flag."""
        problem = self.subdivision.of(problem)
        clock = self.clock(whole)
        plan = make_plan(problem, self.basis, clock, Options(save="final"), on_host=True)
        domain = Domain(problem, plan.layer)
        need_for = partial(needed, domain, plan.sharing.classes, self.basis, clock.durations.max(), DIGITS)
        need = np.array(need_for(MIMIC))
        if domain.dim == 1:
            need[-1] = need_for(_MIMIC_IN_TIME)[-1]
        *space, time = np.ceil(need - 0.25).astype(int).tolist()
        if self.basis.needs_profile(problem.potential_term.varies):
            space = [max(n, self.basis.least_points) for n in space]
        return replace(self, quadrature=Orders(tuple(space), time))

    def __str__(self) -> str:
        cells = self.subdivision.topology.n_cells
        with np.printoptions(precision=4, threshold=4, edgeitems=1):
            return f"{cells} cells, {self.steps} steps, {self.quadrature}, {self.basis!r}"


class DesignFamily(ABC):
    """Proposes designs of one kind for one problem."""

    @abstractmethod
    def design(self, error: float) -> Design | None:
        """The cheapest design that should have this relative error. The model may be off by some factor."""
