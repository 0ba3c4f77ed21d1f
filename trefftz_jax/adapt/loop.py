"""Attempt after attempt, until the estimate of the error is under the tolerance."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .choice import Attempt, Choice, Strategy
from .estimate import DAMPING, USEFUL_GAIN, allowance, compared, unresolved

_log = logging.getLogger("trefftz_jax")

_ATTEMPTS = 8
# The error is the residual if waves are lost whole, and else a fraction of it. This allows for a little more.
_UNCHECKED = 1.3
# With a window a check costs little, and is made unless the estimate is under this share of the tolerance.
_SAFE_IN_1D = 0.15
# A residual so small that it no longer falls is round-off.
_ROUND_OFF = 1e-9
# The search gives up once the tolerance seems to need this multiple of the budget.
_HOPELESS = 10


class Outcome(NamedTuple):
    """An attempt, and the estimate of its error.

    Attributes:
        missed: The part of that estimate which is for what the cells miss of V, and its worst `spot`.
        obstacle: What ended the search, if the estimate is over `tol`.
    """

    attempt: Attempt
    estimate: float
    missed: float
    spot: NDArray | None
    obstacle: str | None = None


def refine(
    strategy: Strategy, first: Attempt, solve: Callable[[Choice], Attempt], tol: float, budget: float
) -> Outcome:
    """The best outcome. `budget` is the most work of a `Candidate` that may be tried."""
    attempts = [first]
    outcomes = []
    while True:
        attempt = attempts[-1]
        missed, spot = unresolved(attempt.run, strategy.unresolved(attempt), tol / 30)
        estimate = math.hypot(_estimate(strategy, attempts, solve, tol), missed, strategy.overlooked(attempt))
        outcomes.append(Outcome(attempt, estimate, missed, spot))
        _log.info("%s: residual %.1e, estimate %.1e", attempt.choice, attempt.residual, estimate)
        if estimate <= tol:
            return outcomes[-1]
        obstacle = _obstacle(outcomes, tol, budget)
        if obstacle := obstacle or _try_again(strategy, attempts, solve, min(estimate / tol, 1e30), budget):
            return min(outcomes[::-1], key=lambda outcome: outcome.estimate)._replace(obstacle=obstacle)


def _estimate(
    strategy: Strategy, attempts: list[Attempt], solve: Callable[[Choice], Attempt], tol: float
) -> float:
    attempt = attempts[-1]
    line = attempt.run.problem.mesh.dim == 1 and not attempt.run.problem.terms_needing_polynomials
    doubtful = strategy.doubts(attempt)
    unchecked = _UNCHECKED * attempt.regular_residual + DAMPING * attempt.damping
    # Frequencies are conserved, so small cells can take short waves away only if ψ has started with some.
    cautious = _UNCHECKED * attempt.residual if attempt.choice.starts_rough else unchecked
    if cautious <= (_SAFE_IN_1D if line else 1) * tol and not doubtful:
        return cautious
    if not (attempt.regular_residual <= allowance(attempt) * tol and DAMPING * attempt.damping <= tol):
        return max(unchecked, min(cautious, 10 * unchecked))
    if not doubtful and len(attempts) > 1 and attempt.residual < USEFUL_GAIN * attempts[-2].residual < np.inf:
        return compared(attempt, attempts[-2])
    return compared(attempt, solve(strategy.poorer(attempt.choice)))


def _obstacle(outcomes: list[Outcome], tol: float, budget: float) -> str | None:
    """Why no further attempt is worth making, if so."""
    last = outcomes[-1]
    dim = last.attempt.run.problem.mesh.dim
    if dim == 1 and last.missed > max(tol, 0.9 * last.estimate):
        return "potential"
    if len(outcomes) == 1:
        return None
    before = outcomes[-2]
    if 0.7 * before.attempt.residual < last.attempt.residual < _ROUND_OFF:
        return "round-off"
    if len(outcomes) == _ATTEMPTS:
        return "attempts"
    # Beyond 1D the last attempts within the budget take minutes, which would be spent in vain.
    growth = last.attempt.work / before.attempt.work
    if dim > 1 and before.estimate < 0.5 and growth > 1.5:
        order = max(np.log(before.estimate / last.estimate) / np.log(growth), 0.5)
        if np.log(last.estimate / tol) / order > np.log(_HOPELESS * budget / last.attempt.work):
            return "budget"
    return None


def _try_again(
    strategy: Strategy,
    attempts: list[Attempt],
    solve: Callable[[Choice], Attempt],
    excess: float,
    budget: float,
) -> str | None:
    """Add a richer attempt to the list, or say what stands in its way."""
    candidate = next(
        (candidate for candidate in strategy.richer(attempts, excess) if candidate.work <= budget), None
    )
    if candidate is None:
        return "budget"
    try:
        attempts.append(solve(candidate.make()))
    except MemoryError:
        return "memory"
    return None
