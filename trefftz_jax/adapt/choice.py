"""A discretisation, an attempt with it, and the interface of the strategies that propose discretisations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import lgamma
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike, NDArray

from .._tracing import replaced
from ..basis import Basis
from ..mesh.clock import Clock, Schedule
from ..mesh.grids import cut_evenly
from ..solution import Solution
from ..solution.coupled_slab_run import RunOnCells, scalar_runs, scalar_views
from ..survey import Subdivision, Survey
from ..survey.band import Band


@dataclass(frozen=True)
class Choice:
    """A discretisation on cells: a mesh, a basis and slabs.

    Attributes:
        cuts: The number of equal slabs into which each of the user's slabs is cut.
        fewer: How many of the basis's top degrees are masked.
        small: Which cells are much smaller than a wavelength, if there are any; see `grading`.
        starts_rough: Whether the initial state reaches into those cells.
        fractions: The edges of the slabs as fractions of the run. If they are given, they replace the `cuts`.
        quadrature: The Gauss points in space and time. If they are given, they override the user's.
        exact_orders: Fewer Gauss points than the default, which are known to be enough. The user's override
            them.
    """

    subdivision: Subdivision
    basis: Basis
    cuts: int
    fewer: int = 0
    small: Bool[NDArray, " cells"] | None = None
    starts_rough: bool = False
    fractions: Float[NDArray, " edges"] | None = None
    quadrature: tuple[int, int] | None = None
    exact_orders: tuple[int, int] | None = None

    def __str__(self) -> str:
        masked = f" less {self.fewer}" if self.fewer else ""
        slabs = f"{self.cuts} cuts in time" if self.fractions is None else f"{len(self.fractions) - 1} slabs"
        return f"{self.subdivision.topology.n_cells} cells, {slabs}, {self.basis!r}{masked}"

    def steps(self, given: Clock) -> int:
        return given.schedule.steps * self.cuts if self.fractions is None else len(self.fractions) - 1

    def clock(self, given: Clock) -> Clock:
        fractions = self.fractions
        if fractions is None and given.schedule.fractions is not None:
            fractions = cut_evenly(given.schedule.fractions, self.cuts)
        return Clock(given.t0, given.t1, Schedule(self.steps(given), fractions, 1e-14))


class Candidate(NamedTuple):
    """A proposal whose mesh may not be built yet. Its `work` is unknowns × cuts, and `make` builds it."""

    work: float
    make: Callable[[], Choice]


class Attempt(NamedTuple):
    """A solve with one choice. `losses` is the probability that each cell's jumps removed, over maxₜ‖ψ‖²."""

    choice: Choice
    solution: Solution
    losses: Float[NDArray, " cells"]

    @classmethod
    def of(cls, choice: Choice, solution: Solution) -> "Attempt":
        tally = solution.runs[-1].tally
        lost = 2 * np.asarray(tally.losses, float)
        with np.errstate(all="ignore"):
            shares = np.where(lost == 0, 0, lost / np.asarray(tally.peak))
        if solution.problem.iterated_terms and solution.status.unconverged:
            shares = shares + np.inf
        return cls(choice, solution, np.nan_to_num(shares, nan=np.inf, posinf=np.inf))

    @property
    def run(self) -> RunOnCells:
        run = self.solution.runs[-1]
        assert isinstance(run, RunOnCells)
        return run

    def scalar_views(self) -> list["Attempt"]:
        """The same attempt for each of its run's `scalar_views`."""
        return [
            self._replace(solution=replaced(self.solution, runs=(run,))) for run in scalar_views(self.run)
        ]

    @property
    def work(self) -> float:
        """Unknowns × cuts, as for a `Candidate`."""
        return len(self.losses) * sum(run.space.functions for run in scalar_runs(self.run)) * self.choice.cuts

    @property
    def residual(self) -> float:
        """The square root of all losses: the amplitude that the jumps have removed, over maxₜ‖ψ‖."""
        return float(np.sqrt(self.losses.sum()))

    @property
    def regular_residual(self) -> float:
        """The residual without the small cells. In those cells the residual overstates the error."""
        return (
            self.residual
            if self.choice.small is None
            else float(np.sqrt(self.losses[~self.choice.small].sum()))
        )

    @property
    def damping(self) -> float:
        """The share of the probability that the small cells have removed."""
        return 0.0 if self.choice.small is None else float(self.losses[self.choice.small].sum())


class Strategy(ABC):
    """Proposes discretisations of one problem, whose frequencies it expects to lie in its `band`."""

    band: Band

    @property
    def bands(self) -> list[tuple[int, Band]]:
        """All bands that it expects, each with the number of the component that has it."""
        return [(0, self.band)]

    @abstractmethod
    def first(self, tol: float, slack: float = 1.0) -> Candidate:
        """A proposal that should meet `tol`. With a `slack` over 1, its cells are larger by that factor."""

    @abstractmethod
    def poorer(self, choice: Choice) -> Choice:
        """A cheap choice on the same mesh to compare with.

        Its error is several times as large, and unrelated.
        """

    @abstractmethod
    def richer(self, attempts: list[Attempt], excess: float) -> Iterator[Candidate]:
        """Proposals to cut the last attempt's error by the factor `excess`.

        The first should be enough. The later ones are cheaper, in case the first exceeds the budget.
        """

    @abstractmethod
    def unresolved(self, attempt: Attempt) -> Survey:
        """The features of V that the attempt's cells do not resolve."""

    def doubts(self, attempt: Attempt) -> bool:
        """Whether the attempt may have an error that its residual does not show."""
        return False

    def overlooked(self, attempt: Attempt) -> float:
        """The size of an error that neither the residual nor a comparison with a poorer attempt shows."""
        return 0.0


def phase_limit(terms: int, error: ArrayLike) -> Float[NDArray, "..."] | float:
    """The λ up to which that many Chebyshev `terms` give exp(iλx) on [-1, 1] to within `error`."""
    return 2 * np.exp((np.log(np.minimum(error, 0.3) / 2) + lgamma(terms + 1)) / terms)
