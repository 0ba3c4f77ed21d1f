"""The static reference V₀ of a time-dependent potential, and likewise A₀ of a vector potential.

The basis and the matrix are built for the reference, and each slab iterates on V − V₀. The reference is the
mean of V over the whole run, or over the slabs of one length.
"""

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from .._tracing import AnyArray, take
from ..mesh.clock import Clock, Schedule
from ..problem import Problem
from ..problem.coefficients import AveragingRule
from .stepper import LengthClass

_SAMPLE_COUNT = 24
# One sample in each equal part of the time. They are placed irregularly within their parts, so that a
# periodic V is not sampled at the same phase every time.
_FRACTIONS = (np.arange(_SAMPLE_COUNT) + 0.5 + 0.3 * np.sin(np.arange(_SAMPLE_COUNT) ** 3)) / _SAMPLE_COUNT


def with_reference(problem: Problem, clock: Clock, length_class: LengthClass | None = None) -> Problem:
    """The problem with its reference set. Any other would give the same ψ, but after more iterations."""
    if not (problem.potential_term.is_timed or problem.field_is_timed):
        return problem
    return problem.averaged_by(
        AveragingRule(instants(clock, length_class), np.full(_SAMPLE_COUNT, 1 / _SAMPLE_COUNT))
    )


def instants(clock: Clock, length_class: LengthClass | None = None) -> Float[AnyArray, " times"]:
    """The times over which the mean is taken: in the whole run, or in the slabs of one length class."""
    uneven = length_class is not None and clock.schedule.length_of is not None
    fractions = take(_by_length(clock.schedule), length_class) if uneven else _FRACTIONS
    return clock.at(fractions)


def _by_length(schedule: Schedule) -> Float[NDArray, "lengths times"]:
    """For each length class, the sample times in its slabs, as fractions of the run."""
    assert schedule.fractions is not None
    rows = []
    for number, length in enumerate(schedule.lengths):
        starts = schedule.fractions[:-1][schedule.length_of == number]
        slab, within = np.divmod(_FRACTIONS * len(starts), 1)
        rows.append(starts[slab.astype(int)] + length * within)
    return np.array(rows)
