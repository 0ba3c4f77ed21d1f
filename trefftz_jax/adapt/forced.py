"""The strategy for V(x, t), a source or a nonlinearity, under which ψ's frequencies are not conserved.

The data's band is widened by what the forcing may add to it, and again whenever an attempt falls short.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..basis import Basis
from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..problem import Problem
from ..survey import Survey, Timeline
from .band import Band
from .cells import Cells
from .choice import Attempt, Choice, Draft
from .gains import Gains
from .grading import Graded, worst
from .sizing import Order
from .slabs import Slabs

# The band is widened so many times at the most. From then on the worst cells are halved.
_WIDENINGS = 4
# The residual falls about like the wavenumber that the cells hold, to the power of this share of the degree.
_RATE = 0.7


class Forced(Cells):
    """`problem` has the static part of V.

    Attributes:
        caution: Multiplies the slabs that the rounds seem to need.
        widenings: How many are left.
    """

    def __init__(
        self,
        problem: Problem,
        survey: Survey,
        band: Band,
        clock: Clock,
        tol: float,
        given: Basis | None,
        budget: float,
        timeline: Timeline,
    ) -> None:
        self.timeline = timeline
        self.caution = 1.0
        self.widenings = _WIDENINGS
        self.gains = Gains(survey.subdivision.of(problem), timeline, band, tol)
        super().__init__(problem, survey, self.gains.band, clock, tol, given, budget)
        self._slack = 1.0
        self._rough = False
        self._fewest = self.gains.nonlinear * self.sizer.longest

    def first(self, tol: float, slack: float = 1.0) -> Draft:
        self._slack = slack
        self.sizer.fewest = self._fewest / slack**2
        return super().first(tol, slack)

    def _draft(self, cells: float, mesh: Callable[[], Graded], order: Order) -> Draft:
        """The slabs depend on the mesh, so that is built at once, unless it is hopeless anyway."""
        if (hopeless := super()._draft(cells, mesh, order)).work > self.budget:
            return hopeless
        built = mesh()
        slabs = self._slabs(built.subdivision.of(self.problem), order)
        steps = self.clock.schedule.steps
        per_slab = len(built.small) * self._functions(order.degree) / steps
        request = self._count(order.cuts), self.caution / self._slack**2

        def make() -> Choice:
            return replace(self._choice(built, order), fractions=slabs.cut(*request))

        if (least := per_slab * slabs.least(*request)) > self.budget:
            return Draft(least, make)
        choice = make()
        return Draft(per_slab * choice.steps(self.clock), lambda: choice)

    def _slabs(self, refined: Problem, order: Order) -> Slabs:
        return Slabs(self.timeline, Domain(refined), order.degree // 2 + 1, self.aim * self._slack**4)

    def _count(self, cuts: float) -> float:
        """The slabs to the run, if the longest given one is cut into so many."""
        return cuts / self.clock.schedule.lengths.max()

    def poorer(self, choice: Choice) -> Choice:
        """Where V is rough within the cells, the rule changes too, since its error shows in no residual."""
        degree = self._order_of(choice).degree
        rule = (degree + 2 - (self.dim > 1), degree // 2 + 2) if self._rough else None
        return replace(choice, fewer=min(self._step, degree - 1), quadrature=rule)

    def doubts(self, attempt: Attempt) -> bool:
        status = attempt.solution.status
        self._rough = bool(status.potential_varies | status.unresolved_forcing)
        return self._rough

    def richer(self, attempts: list[Attempt], excess: float) -> Iterator[Draft]:
        last = attempts[-1]
        assert last.choice.small is not None
        mesh = Graded(last.choice.subdivision, last.choice.small, last.choice.basis._profile_parts(self.dim))
        cells = len(mesh.small)
        order = self._order_of(last.choice)
        lengths = np.diff(np.asarray(last.choice.fractions))
        order = order._replace(cuts=np.ceil(self.clock.schedule.lengths.max() / lengths.max() - 1e-6))
        if last.solution.status.unconverged:
            self.caution *= 2.5
            self._fewest = 2 * order.cuts
            yield self._draft(cells, lambda: mesh, order._replace(cuts=2 * order.cuts))
            return

        stalled = (
            len(attempts) > 1 and last.residual > 0.6 * attempts[-2].residual > 1e-9 and last.residual < 0.05
        )
        if self._rough or stalled:
            self.widenings = 0
        if self.widenings:
            self.widenings -= 1
            factor = float(np.clip((2 * excess) ** (1 / (_RATE * order.degree)), 1.15, 1.8))
            band = self.habitat.band
            aim = self.aim / 2
            for growth in (factor, 1.15):
                self._settle_on(band.widened(growth, self.tol))
                self._fewest = growth * order.cuts
                if (draft := self.first(aim)).work > 1.1 * last.work:
                    yield draft
        self.aim /= 2
        marked: NDArray = worst(last.losses, min(0.3 / excess**2, 0.1))
        halved = cells + (2**self.dim - 1) * (marked.sum() if mesh.subdivision.halves_locally else cells)
        for growth in (2, 1):
            yield self._draft(halved, partial(mesh.halved, marked), order._replace(cuts=growth * order.cuts))
