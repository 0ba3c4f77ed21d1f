"""The strategy for a source, a nonlinearity, or terms that depend on time. These change ψ's frequencies.

The data's band is widened by what such terms may add to it, and again whenever an attempt misses the
tolerance. The constants are heuristics.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..basis import Basis
from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..problem import Problem
from ..survey import Survey, Timeline
from ..survey.band import Band
from .choice import Attempt, Candidate, Choice
from .grading import GradedMesh, worst
from .polynomials import PolynomialStrategy
from .sizing import Order
from .slabs import SlabCutter

# After a miss, the band's top wavenumber grows by a factor between these two.
_GROWTH = 1.15, 1.8
# The residual falls about like k^(−rate × degree), where k is the largest wavenumber that the cells resolve.
_RATE = 0.7
# In 1D, a V with a moving edge is integrated by a composite rule of this many parts in each cell.
_PARTS = 16
# The band is only a guess, so cells are sized for the tolerance divided by this factor, in 1D, 2D and 3D.
_MARGIN = 4, 1, 1


class ForcedStrategy(PolynomialStrategy):
    """Proposes polynomials on slabs that are iterated.

    `problem` has the static part of V, and `band` has been widened by `BandGrowth`. `nonlinear` is the number
    of slabs per unit of time that the nonlinear term needs.

    Attributes:
        caution: A factor on the number of slabs that the iteration seems to need. It doubles if the iteration
            fails.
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
        nonlinear: float,
    ) -> None:
        self.timeline = timeline
        self.caution = 1.0
        self._widens = False
        super().__init__(problem, survey, band, clock, tol, given, budget)
        self._slack = 1.0
        self._rough = timeline.moves
        self._fewest = nonlinear * self.sizer.longest

    def first(self, tol: float, slack: float = 1.0) -> Candidate:
        self._slack = slack
        self.sizer.fewest = self._fewest / slack**2
        candidate = super().first(tol / _MARGIN[self.dim - 1], slack)
        self.aim = tol
        return candidate

    def _candidate(self, cells: float, mesh: Callable[[], GradedMesh], order: Order) -> Candidate:
        """The slabs depend on the mesh, so the mesh is built at once, unless it exceeds the budget anyway."""
        if (hopeless := super()._candidate(cells, mesh, order)).work > self.budget:
            return hopeless
        built = mesh()
        if self.dim == 1:
            built = built._replace(parts=_PARTS if self._rough else 1)
        slabs = self._slabs(built.subdivision.of(self.problem), order)
        steps = self.clock.schedule.steps
        per_slab = len(built.small) * self._functions(order.degree) / steps
        if self._slack > 1 and per_slab * slabs.needed > self.budget:
            raise ValueError(_too_many_steps(self.problem, slabs.needed))
        request = self._count(order.cuts), self.caution / self._slack**2

        def make() -> Choice:
            return replace(self._choice(built, order), fractions=slabs.cut(*request))

        if (least := per_slab * slabs.least(*request)) > self.budget:
            return Candidate(least, make)
        choice = make()
        return Candidate(per_slab * choice.steps(self.clock), lambda: choice)

    def _slabs(self, refined: Problem, order: Order) -> SlabCutter:
        return SlabCutter(self.timeline, Domain(refined), order.degree, self.aim * self._slack**4)

    def _count(self, cuts: float) -> float:
        """The number of equal slabs in the run, if the longest of the user's slabs has that many `cuts`."""
        return cuts / self.clock.schedule.lengths.max()

    def poorer(self, choice: Choice) -> Choice:
        """If V is rough, the quadrature and the slabs change too, since their error shows in no residual."""
        order = self._order_of(choice)
        degree = order.degree
        choice = replace(choice, fewer=min(self._degree_step, degree - 1))
        if not self._rough:
            return choice
        slabs = self._slabs(choice.subdivision.of(self.problem), order)
        choice = replace(choice, fractions=slabs.cut(1.1 * choice.steps(self.clock) + 1, self.caution))
        if self.dim == 1:
            return replace(choice, basis=choice.basis.with_fields(requested_parts=_PARTS // 3))
        return replace(choice, quadrature=(degree + 1, degree // 2 + 2))

    def doubts(self, attempt: Attempt) -> bool:
        status = attempt.solution.status
        self._rough |= bool(status.potential_varies | status.unresolved_forcing)
        # A nonlinearity can amplify a small error, so the residual alone is not trusted.
        return self._rough or self.problem.nonlinearity is not None

    def richer(self, attempts: list[Attempt], excess: float) -> Iterator[Candidate]:
        last = attempts[-1]
        mesh = GradedMesh.of(last.choice)
        cells = len(mesh.small)
        order = self._order_of(last.choice)
        if last.solution.status.unconverged:
            self.caution *= 2
            for cuts in (order.cuts, 2 * last.choice.steps(self.clock) / self.clock.schedule.steps):
                candidate = self._candidate(cells, lambda: mesh, order._replace(cuts=cuts))
                if candidate.work > 1.5 * last.work:
                    self._fewest = cuts
                    yield candidate
            return

        marked = worst(last.losses, min(0.3 / excess**2, 0.1))
        before = attempts[-2].residual if len(attempts) > 1 else np.inf
        stalled = 0.6 * before < last.residual < 0.05
        # A loss in a few cells may come from these cells or from too narrow a band. So if the residual
        # stalls, local refinement and a wider band are tried in turn.
        local = self._rough or worst(last.losses, 0.05).sum() <= max(2, 0.15 * cells)
        self._widens = not self._widens if stalled and not self._rough else not local
        if self._widens:
            yield from self._widened(last, order, excess)
        for growth in (2 if self._rough or stalled else 1.4, 1):
            shorter = order._replace(cuts=np.ceil(growth * order.cuts))
            yield self._candidate(mesh.cells_if_halved(marked), partial(mesh.halved, marked), shorter)

    def _widening(self) -> Callable[[float], None]:
        """A function that sizes the cells for a given multiple of the present wavenumbers."""
        band = self.band
        return lambda growth: self._use_band(band.widened(growth, self.tol))

    def _widened(self, last: Attempt, order: Order, excess: float) -> Iterator[Candidate]:
        aim, widen = self.aim / 2, self._widening()
        for growth in np.clip((2 * excess) ** (1 / (_RATE * order.degree)), *_GROWTH), _GROWTH[0]:
            widen(growth)
            self._fewest = growth * order.cuts
            if (candidate := self.first(aim)).work > 1.1 * last.work:
                yield candidate


def _too_many_steps(problem: Problem, steps: float) -> str:
    causes = {
        "the potential changes by so much": problem.potential_term.is_timed,
        "the vector potential changes by so much": problem.field_is_timed,
        "the components are coupled so strongly": problem.components is not None,
    }
    cause = ", or ".join(name for name, is_possible in causes.items() if is_possible)
    cure = "Check the units, or raise `budget`."
    if problem.potential_term.is_timed:
        cure = (
            "Lower any wall that moves or is switched to about a hundred times the packet's energy, check "
            "the units, or raise `budget`."
        )
    return f"{cause.capitalize()} that the run needs some {steps:.0e} steps, which exceeds `budget`. {cure}"
