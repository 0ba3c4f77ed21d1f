"""The automatic solve on cells, by the paper's method."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._tracing import concrete, replaced
from ..basis import Basis
from ..dg.couplings import scalar_problems
from ..dg.domain import Domain
from ..march import Options, march
from ..march.coupled_stepper import refuse_spin_orbit
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..survey import Roughness, Survey, Timeline, survey, with_changes
from .band import measure_band
from .band_growth import BandGrowth
from .cells import Cells
from .choice import Attempt, Choice, Strategy
from .coupled import Coupled
from .diagnosis import explain
from .estimate import CHECKS, distance_between
from .forced import Forced
from .loop import Outcome, search
from .padding import PaddedSides
from .plausibility import check_work
from .request import Found, Request, steps_of
from .transfers import Transfers
from .windows import Windows

_BUDGET = 3e7
# The errors that a slab's rounds leave add up, so all slabs together get this share of the tolerance.
_SETTLE = 0.03
# The search takes about so many seconds to compile, and so many times as long as its first attempt besides.
_COMPILATION = 5.0
_ATTEMPTS = 2.5
# What lies behind open sides gets this share of the tolerance, and its paddings grow up to so many times.
_OF_SIDES = 0.35
_WIDENINGS = 6


class OnCells:
    """The search for cells, slabs and, unless one is given, a basis."""

    def __init__(self, request: Request, basis: Basis | None, flux: Flux) -> None:
        self.request = request
        self.basis = basis
        self.flux = flux
        self.budget = (request.budget or _BUDGET) / request.clock.schedule.steps

    @cached_property
    def _start(self) -> tuple[Strategy, Choice]:
        request = self.request
        return start(request.seen, request.clock, self.basis, request.tol, self.budget)

    @cached_property
    def seconds(self) -> float:
        """About how long the search will take; infinite if it has no hope of meeting the tolerance."""
        try:
            strategy, first = self._start
        except ValueError:
            return np.inf
        if not isinstance(strategy, Cells):
            return _COMPILATION
        if strategy.aim > self.request.tol or _jumps_within_cells(first.subdivision.of(self.request.seen)):
            return np.inf
        return _COMPILATION + _ATTEMPTS * strategy.seconds(first)

    def search(self) -> Found:
        request = self.request
        outcome, sides = self._with_paddings()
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

        def again(clock: Clock) -> tuple[Clock, Options]:
            return choice.clock(clock), replace(request.options, quadrature=run.orders, settle=settle)

        solution = request.without_checks(outcome.attempt.solution)
        found = Found(solution, outcome.estimate, settings, lambda: _explain(outcome, request.tol), again)
        if outcome.obstacle == "earlier" and not request.paddings:
            return found._replace(paddings=sides.depths_for_earlier_runs())
        return found

    def _with_paddings(self) -> tuple[Outcome, PaddedSides]:
        """Search, and again with deeper paddings behind open sides until these too meet the tolerance."""
        request, (strategy, choice) = self.request, self._start
        problem, target = request.seen, _OF_SIDES * request.tol
        # Beyond 1D a padding is dear, so a side gets one only once waves are seen to pass it.
        size = 1.0 if problem.mesh.dim == 1 else 0.0
        sides = PaddedSides(problem, request.clock, strategy.bands, request.tol, size, request.paddings)
        tol = request.tol * (np.sqrt(1 - _OF_SIDES**2) if sides.sides else 1)

        def attempt(choice: Choice, poorer: bool = False) -> Attempt:
            paddings = sides.paddings(choice.subdivision.of(problem), poorer) if sides.sides else ()
            return self._attempt(replace(choice, subdivision=replaced(choice.subdivision, paddings=paddings)))

        first = attempt(choice)
        if sides.pad_those_reached(first.run, target):
            first = attempt(choice)
        for _ in range(_WIDENINGS):
            outcome = search(strategy, first, attempt, tol, self.budget)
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

    def _settle(self, choice: Choice) -> float | None:
        request = self.request
        if not request.problem.iterated_terms:
            return None
        return request.options.settle or _SETTLE * request.tol / choice.steps(request.clock)

    def _attempt(self, choice: Choice) -> Attempt:
        request = self.request
        given = request.clock
        options, times = request.keeping(given.t0 + (given.t1 - given.t0) * CHECKS)
        quadrature = choice.quadrature or options.quadrature or choice.exact_orders
        options = replace(options, fewer=choice.fewer, quadrature=quadrature, settle=self._settle(choice))
        clock = choice.clock(given)
        with request.bar(clock):
            extras: dict[str, Any] = dict(times=times, continues=request.continues, small=choice.small)
            solution = march(
                choice.subdivision.of(request.problem), choice.basis, self.flux, clock, options, **extras
            )
        return Attempt.of(choice, solution)


def _explain(outcome: Outcome, tol: float) -> str:
    """With components, the message for that entry of V, or that component's data, which has most to say."""
    return max(
        (explain(outcome._replace(attempt=own), tol) for own in outcome.attempt.scalar_views()), key=len
    )


def _jumps_within_cells(problem: Problem) -> bool:
    """Whether V has a jump that no refinement will follow, as a function in 2D or 3D may."""
    domains = [Domain(own) for _, own in scalar_problems(problem) if own.potential_term.varies]
    return problem.mesh.dim > 1 and any(
        Roughness.of(own, own.all_cells, 4, 6, 3).jumps.any() for own in domains
    )


def start(
    problem: Problem, clock: Clock, basis: Basis | None, tol: float, budget: float = _BUDGET
) -> tuple[Strategy, Choice]:
    """The strategy and its first choice. If need be, that aims at a larger error so as to fit the budget."""
    refuse_spin_orbit(problem)
    timeline = Timeline(problem, clock) if problem.iterated_terms else None
    seen = with_changes(problem, clock, np.zeros(0) if timeline is None else timeline.peaks)
    surveyed = survey(seen, tol / (1e3 * float(clock.t1 - clock.t0)))
    subdivision = replaced(surveyed.subdivision, digits=max(3.0, 1.5 - float(np.log10(tol))))
    surveyed = surveyed._replace(subdivision=subdivision)
    aim = tol
    while True:
        strategy = _strategy(problem, surveyed, clock, aim, basis, budget, timeline)
        draft = strategy.first(aim)
        if draft.work <= budget or aim >= 0.1:
            break
        aim = min(10 * aim, 0.1)
    steps = clock.schedule.steps
    check_work(
        problem.scalar_parts[0], strategy.band, float(clock.t1 - clock.t0), draft.work * steps, budget * steps
    )
    slack = 1.0
    while draft.work > budget and slack < 1e6:
        slack *= 1.3
        draft = strategy.first(aim, slack)
    return strategy, draft.make()


def _strategy(
    problem: Problem,
    surveyed: Survey,
    clock: Clock,
    aim: float,
    basis: Basis | None,
    budget: float,
    timeline: Timeline | None,
) -> Strategy:
    if timeline is not None and problem.components is not None:
        transfers = Transfers(problem, surveyed.subdivision, timeline, aim)
        return Coupled(problem, surveyed, transfers, clock, aim, basis, budget, timeline)
    refined = surveyed.subdivision.of(problem)
    band = measure_band(refined, clock, aim / 10)
    if timeline is not None:
        gains = BandGrowth(refined, timeline, band, aim)
        return Forced(problem, surveyed, gains.band, clock, aim, basis, budget, timeline, gains.nonlinear)
    if basis is None and problem.mesh.dim == 1 and not problem.terms_needing_polynomials:
        return Windows(problem, surveyed, band, clock, aim)
    return Cells(problem, surveyed, band, clock, aim, basis, budget)
