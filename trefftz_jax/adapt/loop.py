"""The refinement loop: run a proposal, estimate its error, and ask for a richer one until `tol` is met."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._aliases import Point
from .choice import Attempt, Choice, Strategy
from .estimate import DAMPING, USEFUL_GAIN, allowance, compared, unresolved

_log = logging.getLogger("trefftz_jax")

# The constants of this module are heuristics. This one is the largest number of attempts.
_ATTEMPTS = 8
# The error equals the residual if whole waves are lost, and is otherwise a fraction of it. An attempt that is
# not compared with another is assumed to have this multiple of its residual as its error.
_UNCHECKED = 1.3
# With an energy window a comparison is cheap. It is skipped only if the estimate is under this share of the
# tolerance.
_SAFE_IN_1D = 0.15
# A residual under this value that has stopped falling is put down to round-off.
_ROUND_OFF = 1e-9
# The search gives up once the tolerance seems to need this multiple of the budget.
_HOPELESS = 10


class Outcome(NamedTuple):
    """An attempt, and the estimate of its relative error.

    Attributes:
        unresolved_error: The part of the estimate that comes from features of V that the cells do not
            resolve.
        spot: The point that adds most to that part.
        obstacle: What ended the search, if the estimate is over `tol`.
    """

    attempt: Attempt
    estimate: float
    unresolved_error: float
    spot: Point | None
    obstacle: str | None = None


def refine(
    strategy: Strategy, first: Attempt, solve: Callable[[Choice], Attempt], tol: float, budget: float
) -> Outcome:
    """Refine from the `first` attempt until the estimate is under `tol`, and return the best outcome.

    `solve` runs a choice. No `Candidate` is tried whose work exceeds the `budget`.
    """
    attempts = [first]
    outcomes = []
    while True:
        attempt = attempts[-1]
        unresolved_error, spot = unresolved(attempt.run, strategy.unresolved(attempt), tol / 30)
        estimate = math.hypot(
            _estimate(strategy, attempts, solve, tol), unresolved_error, strategy.overlooked(attempt)
        )
        outcomes.append(Outcome(attempt, estimate, unresolved_error, spot))
        _log.info("%s: residual %.1e, estimate %.1e", attempt.choice, attempt.residual, estimate)
        if estimate <= tol:
            return outcomes[-1]
        obstacle = _obstacle(outcomes, tol, budget)
        if obstacle := obstacle or _try_again(strategy, attempts, solve, min(estimate / tol, 1e30), budget):
            return min(outcomes[::-1], key=lambda outcome: outcome.estimate)._replace(obstacle=obstacle)


def _estimate(
    strategy: Strategy, attempts: list[Attempt], solve: Callable[[Choice], Attempt], tol: float
) -> float:
    """The error of the last attempt.

    The residual serves as the estimate if it is clearly small enough, or clearly too large. Otherwise the
    attempt is compared with the one before it, or with a poorer one that is solved for this purpose.
    """
    attempt = attempts[-1]
    has_window = attempt.run.problem.mesh.dim == 1 and not attempt.run.problem.terms_needing_polynomials
    doubtful = strategy.doubts(attempt)
    unchecked = _UNCHECKED * attempt.regular_residual + DAMPING * attempt.damping
    # Frequencies are conserved. So small cells can remove short waves only if the initial state has some.
    cautious = _UNCHECKED * attempt.residual if attempt.choice.starts_rough else unchecked
    if cautious <= (_SAFE_IN_1D if has_window else 1) * tol and not doubtful:
        return cautious
    if not (attempt.regular_residual <= allowance(attempt) * tol and DAMPING * attempt.damping <= tol):
        return max(unchecked, min(cautious, 10 * unchecked))
    if not doubtful and len(attempts) > 1 and attempt.residual < USEFUL_GAIN * attempts[-2].residual < np.inf:
        return compared(attempt, attempts[-2])
    return compared(attempt, solve(strategy.poorer(attempt.choice)))


def _obstacle(outcomes: list[Outcome], tol: float, budget: float) -> str | None:
    """The reason why no further attempt is worth making, or None if there is none."""
    last = outcomes[-1]
    dim = last.attempt.run.problem.mesh.dim
    if dim == 1 and last.unresolved_error > max(tol, 0.9 * last.estimate):
        return "potential"
    if len(outcomes) == 1:
        return None
    before = outcomes[-2]
    if 0.7 * before.attempt.residual < last.attempt.residual < _ROUND_OFF:
        return "round-off"
    if len(outcomes) == _ATTEMPTS:
        return "attempts"
    # In 2D and 3D the last attempts within the budget take minutes. So extrapolate the rate of convergence,
    # and stop if they would be in vain.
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
