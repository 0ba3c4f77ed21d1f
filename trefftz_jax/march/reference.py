"""The static part V₀ of a V that changes, or that of A: its mean over a run or the slabs of one length."""

import numpy as np

from .._tracing import AnyArray, take
from ..mesh.clock import Clock, Schedule
from ..problem import Problem
from ..problem.coefficients import Instants

_INSTANTS = 24
# Each instant has its own place within its share of the time, so that no period is met in one phase.
_SHARES = (np.arange(_INSTANTS) + 0.5 + 0.3 * np.sin(np.arange(_INSTANTS) ** 3)) / _INSTANTS


def with_reference(problem: Problem, clock: Clock, length: AnyArray | None = None) -> Problem:
    """The problem with that V₀. Any other would give the same ψ, but after more rounds."""
    if not (problem.potential_term.is_timed or problem.field_is_timed):
        return problem
    return problem.averaged_by(Instants(instants(clock, length), np.full(_INSTANTS, 1 / _INSTANTS)))


def instants(clock: Clock, length: AnyArray | None = None) -> AnyArray:
    """The times over which that mean is taken: throughout the run, or in the slabs of one length."""
    uneven = length is not None and clock.schedule.length_of is not None
    fractions = take(_by_length(clock.schedule), length) if uneven else _SHARES
    return clock.at(fractions)


def _by_length(schedule: Schedule) -> AnyArray:
    assert schedule.fractions is not None
    rows = []
    for number, length in enumerate(schedule.lengths):
        starts = schedule.fractions[:-1][schedule.length_of == number]
        slab, within = np.divmod(_SHARES * len(starts), 1)
        rows.append(starts[slab.astype(int)] + length * within)
    return np.array(rows)
