"""Attempt after attempt, until the estimate of the error is under the tolerance."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .choice import Attempt, Choice, Strategy
from .estimate import ALLOWANCE, USEFUL_GAIN, compared

_log = logging.getLogger("trefftz_jax")

_ATTEMPTS = 8
# The error is seldom over the residual, so a residual this far under the tolerance needs no check.
_SAFE = 0.1
# A residual so small that it no longer falls is round-off.
_ROUND_OFF = 1e-9


class Outcome(NamedTuple):
    """The best attempt, the estimate of its error, and what ended the search if that is over `tol`."""

    attempt: Attempt
    estimate: float
    obstacle: str | None


def search(
    strategy: Strategy, first: Choice, solve: Callable[[Choice], Attempt], tol: float, budget: float
) -> Outcome:
    """`budget` is the most work of a `Draft` that may be tried."""
    attempts = [solve(first)]
    estimates = []
    while True:
        estimates.append(_estimate(strategy, attempts, solve, tol))
        _log.info(
            "%s: residual %.1e, estimate %.1e", attempts[-1].choice, attempts[-1].residual, estimates[-1]
        )
        if estimates[-1] <= tol:
            return Outcome(attempts[-1], estimates[-1], None)
        if obstacle := _try_again(strategy, attempts, solve, min(estimates[-1] / tol, 1e30), budget):
            best = len(attempts) - 1 - int(np.argmin(estimates[::-1]))
            return Outcome(attempts[best], estimates[best], obstacle)


def _estimate(
    strategy: Strategy, attempts: list[Attempt], solve: Callable[[Choice], Attempt], tol: float
) -> float:
    attempt = attempts[-1]
    regular = strategy.regular(attempt)
    # With no check, allow for errors of phase as large as those of amplitude.
    if attempt.residual <= _SAFE * tol or not regular <= ALLOWANCE * tol:
        return 2 * attempt.residual
    if attempt.run.problem.mesh.dim == 1 and regular > tol:
        return 2 * attempt.residual
    if len(attempts) > 1 and attempt.residual < USEFUL_GAIN * attempts[-2].residual < np.inf:
        return compared(attempt, attempts[-2], regular)
    return compared(attempt, solve(strategy.poorer(attempt.choice)), regular)


def _try_again(
    strategy: Strategy,
    attempts: list[Attempt],
    solve: Callable[[Choice], Attempt],
    excess: float,
    budget: float,
) -> str | None:
    """Add a richer attempt to the list, or say what stands in its way."""
    if len(attempts) > 1 and 0.7 * attempts[-2].residual < attempts[-1].residual < _ROUND_OFF:
        return "round-off"
    if len(attempts) == _ATTEMPTS:
        return "attempts"
    draft = next((draft for draft in strategy.richer(attempts, excess) if draft.work <= budget), None)
    if draft is None:
        return "budget"
    try:
        attempts.append(solve(draft.make()))
    except MemoryError:
        return "memory"
    return None
