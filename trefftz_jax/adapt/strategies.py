"""Survey a problem, pick the `Strategy` that suits it, and get that strategy's first proposal."""

import numpy as np

from .._tracing import replaced
from ..basis import Basis
from ..march.coupled_stepper import refuse_spin_orbit
from ..mesh.clock import Clock
from ..problem import Problem
from ..survey import Survey, Timeline, survey, with_changes
from ..survey.band import measure_band
from .band_growth import BandGrowth
from .choice import Choice, Strategy
from .coupled import CoupledStrategy
from .forced import ForcedStrategy
from .plausibility import check_work
from .polynomials import PolynomialStrategy
from .transfers import Transfers
from .windows import WindowStrategy

BUDGET = 3e7
"""The default limit on the unknowns × steps of one attempt."""


def first_proposal(
    problem: Problem, clock: Clock, basis: Basis | None, tol: float, budget: float = BUDGET
) -> tuple[Strategy, Choice]:
    """The strategy for a concrete problem, and its first choice of a discretisation.

    If the choice for `tol` would exceed the `budget`, it aims at a larger error instead. If even an error of
    0.1 would exceed it, the cells are made too large for the waves.
    """
    refuse_spin_orbit(problem)
    span = float(clock.t1 - clock.t0)
    timeline = Timeline(problem, clock) if problem.iterated_terms else None
    surrogate = with_changes(problem, clock, np.zeros(0) if timeline is None else timeline.peaks)
    surveyed = survey(surrogate, tol / (1e3 * span))
    subdivision = replaced(surveyed.subdivision, digits=max(3.0, 1.5 - float(np.log10(tol))))
    surveyed = surveyed._replace(subdivision=subdivision)
    aim = tol
    while True:
        strategy = _strategy(problem, surveyed, clock, aim, basis, budget, timeline)
        candidate = strategy.first(aim)
        if candidate.work <= budget or aim >= 0.1:
            break
        aim = min(10 * aim, 0.1)
    steps = clock.schedule.steps
    check_work(problem.scalar_parts[0], strategy.band, span, candidate.work * steps, budget * steps)
    slack = 1.0
    while candidate.work > budget and slack < 1e6:
        slack *= 1.3
        candidate = strategy.first(aim, slack)
    return strategy, candidate.make()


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
        return CoupledStrategy(problem, surveyed, transfers, clock, aim, basis, budget, timeline)
    refined = surveyed.subdivision.of(problem)
    band = measure_band(refined, clock, aim / 10)
    if timeline is not None:
        growth = BandGrowth(refined, timeline, band, aim)
        return ForcedStrategy(
            problem, surveyed, growth.band, clock, aim, basis, budget, timeline, growth.nonlinear
        )
    if basis is None and problem.mesh.dim == 1 and not problem.terms_needing_polynomials:
        return WindowStrategy(problem, surveyed, band, clock, aim)
    return PolynomialStrategy(problem, surveyed, band, clock, aim, basis, budget)
