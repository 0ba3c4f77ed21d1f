"""The automatic solve on cells, by the paper's method: the refinement loop, and the paddings around it."""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from .._tracing import concrete, replaced
from ..basis import Basis
from ..dg.couplings import scalar_problems
from ..dg.domain import Domain
from ..march import Options, march
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..survey.roughness import cells_with_jumps
from .choice import Attempt, Choice, Strategy
from .diagnosis import explain
from .estimate import check_times, distance_between
from .loop import Outcome, refine
from .padding import PaddedSides, goes_on_behind_sides
from .polynomials import PolynomialStrategy
from .request import Request, SearchResult, steps_of
from .strategies import BUDGET, first_proposal

# The errors that the iteration leaves in each slab add up. All slabs together get this share of the
# tolerance.
_SHARE_OF_ITERATION = 0.03
# A search takes about this many seconds to compile, and this multiple of its first attempt's time to run.
# Both are rough figures, which serve only to decide between cells and a grid.
_COMPILATION = 5.0
_SEARCH_OVER_ATTEMPT = 2.5
# The error from behind open sides gets this share of the tolerance. Their paddings are deepened at most this
# many times.
_SHARE_OF_SIDES = 0.35
_WIDENINGS = 6


class OnCells:
    """The search for cells, for slabs and, unless one is given, for a basis."""

    def __init__(self, request: Request, basis: Basis | None, flux: Flux) -> None:
        self.request = request
        self.basis = basis
        self.flux = flux
        self.budget = (request.budget or BUDGET) / request.clock.schedule.steps

    def search(self) -> SearchResult:
        """The best solution that was found, with the settings that repeat it."""
        request = self.request
        outcome, sides = self._refine_with_paddings()
        choice, run = outcome.attempt.choice, outcome.attempt.run
        settle = self._settle(choice)
        settings = dict(
            steps=steps_of(run.clock),
            basis=choice.basis,
            flux=jax.tree.map(concrete, run.flux),
            quadrature=run.orders,
            subdivision=choice.subdivision,
        )
        if settle is not None:
            settings["settle"] = settle

        def repeat(clock: Clock) -> tuple[Clock, Options]:
            return choice.clock(clock), replace(request.options, quadrature=run.orders, settle=settle)

        solution = request.without_checks(outcome.attempt.solution)
        result = SearchResult(
            solution, outcome.estimate, settings, lambda: _explain(outcome, request.tol), repeat
        )
        if outcome.obstacle == "earlier" and not request.paddings:
            return result._replace(paddings=sides.depths_for_earlier_runs())
        return result

    def _refine_with_paddings(self) -> tuple[Outcome, PaddedSides]:
        """Run the refinement loop.

        Repeat it with deeper paddings while open sides cause too large an error.
        """
        request, (strategy, choice) = self.request, self._first_proposal
        problem, target = request.surrogate, _SHARE_OF_SIDES * request.tol
        # In 2D and 3D a padding is costly, so a side gets one only once waves are seen to pass it.
        size = 1.0 if problem.mesh.dim == 1 else 0.0
        sides = PaddedSides(problem, request.clock, strategy.bands, request.tol, size, request.paddings)
        tol = request.tol * (np.sqrt(1 - _SHARE_OF_SIDES**2) if sides.sides else 1)

        def attempt(choice: Choice, poorer: bool = False) -> Attempt:
            paddings = sides.paddings(choice.subdivision.of(problem), poorer) if sides.sides else ()
            return self._attempt(replace(choice, subdivision=replaced(choice.subdivision, paddings=paddings)))

        first = attempt(choice)
        if sides.pad_those_reached(first.run, target):
            first = attempt(choice)
        for _ in range(_WIDENINGS):
            outcome = refine(strategy, first, attempt, tol, self.budget)
            best = outcome.attempt
            error = lost = sides.lost(best.run)
            if any(sum(side.extent) and not side.is_complete for side in sides.sides):
                error = np.hypot(lost, distance_between(best.run, attempt(best.choice, poorer=True).run))
            is_worst = error > max(target, outcome.estimate)
            outcome = outcome._replace(estimate=float(np.hypot(outcome.estimate, error)))
            if outcome.estimate <= request.tol or not (is_worst or outcome.obstacle is None):
                return outcome, sides
            factor = 4.0 if error > 100 * request.tol else 2.0
            is_stuck = lost > target and bool(sides.depths_for_earlier_runs())
            if is_stuck or not (sides.pad_those_reached(best.run, target) or sides.widen(factor)):
                break
            first = attempt(best.choice)
        return outcome._replace(obstacle="earlier" if sides.depths_for_earlier_runs() else "sides"), sides

    def _attempt(self, choice: Choice) -> Attempt:
        """Run one march with a choice. It also keeps ψ at the times at which attempts are compared."""
        request = self.request
        options, times = request.keeping(check_times(request.clock))
        quadrature = choice.quadrature or options.quadrature or choice.exact_orders
        options = replace(options, fewer=choice.fewer, quadrature=quadrature, settle=self._settle(choice))
        clock = choice.clock(request.clock)
        refined = choice.subdivision.of(request.problem)
        with request.bar(clock):
            solution = march(
                refined,
                choice.basis,
                self.flux,
                clock,
                options,
                times=times,
                continues=request.continues,
                small=choice.small,
            )
        return Attempt.of(choice, solution)

    def _settle(self, choice: Choice) -> float | None:
        """The relative error to which each slab is iterated, or None if slabs are not iterated."""
        request = self.request
        if not request.problem.iterated_terms:
            return None
        return request.options.settle or _SHARE_OF_ITERATION * request.tol / choice.steps(request.clock)

    @cached_property
    def _first_proposal(self) -> tuple[Strategy, Choice]:
        request = self.request
        return first_proposal(request.surrogate, request.clock, self.basis, request.tol, self.budget)

    @cached_property
    def seconds(self) -> float:
        """About how long `search` will take. It is infinite if cells are no alternative to a grid.

        They are none if they need a padding behind an open side, or are unlikely to meet the tolerance.
        """
        request = self.request
        if request.paddings or goes_on_behind_sides(request.surrogate, request.clock, request.tol):
            return np.inf
        try:
            strategy, first = self._first_proposal
        except ValueError:
            return np.inf
        if not isinstance(strategy, PolynomialStrategy):
            return _COMPILATION
        if strategy.aim > request.tol or _jumps_within_cells(first.subdivision.of(request.surrogate)):
            return np.inf
        return _COMPILATION + _SEARCH_OVER_ATTEMPT * strategy.seconds(first)


def _explain(outcome: Outcome, tol: float) -> str:
    """The message for a missed tolerance.

    With components, the longest of the messages for the scalar parts.
    """
    return max(
        (explain(outcome._replace(attempt=own), tol) for own in outcome.attempt.scalar_views()), key=len
    )


def _jumps_within_cells(problem: Problem) -> bool:
    """Whether V has a jump that cuts through cells. In 2D and 3D no refinement puts faces on it."""
    domains = [Domain(own) for _, own in scalar_problems(problem) if own.potential_term.varies]
    return problem.mesh.dim > 1 and any(cells_with_jumps(own).any() for own in domains)
