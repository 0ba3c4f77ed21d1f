"""Find places that a scan could step over, as zeros of the sums and differences in a function's formula."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ..problem import Function, Problem
from .aliases import Places

# Changes of sign are sought in this many intervals, and each is refined by this many iterations.
_BRACKETS = 512
_FALSE_POSITIONS = 3

# One difference in a formula: at each place, or a single number if it does not vary along the line.
_Difference = Float[NDArray, "..."]
_Differences = Float[NDArray, "differences places"]


def zeros_of(differences: Callable[[Places], list[_Difference]], low: float, high: float) -> Places:
    """The zeros of a `Function`'s `differences` along a line, by the rule of false position.

    A jump, a pole or the middle of a narrow feature lies at one of them.
    """

    def stacked(x: Places) -> _Differences:
        return np.array([own for own in differences(x) if own.ndim]).reshape(-1, len(x))

    grid = np.linspace(low, high, _BRACKETS + 1)
    values = stacked(grid)
    which, place = np.nonzero((values[:, :-1] < 0) != (values[:, 1:] < 0))
    if not 0 < len(which) <= _BRACKETS:
        return np.zeros(0)
    brackets = np.stack([place, place + 1])
    ends, heights = grid[brackets], values[which, brackets]
    each = np.arange(len(which))
    with np.errstate(all="ignore"):
        for _ in range(_FALSE_POSITIONS):
            zeros = ends[0] - heights[0] * (ends[1] - ends[0]) / (heights[1] - heights[0])
            zeros = np.where(np.isfinite(zeros), zeros, ends[0])
            found = stacked(zeros)[which, each]
            if not found.any():
                break
            side = 1 * ((found < 0) == (heights[1] < 0))
            ends[side, each], heights[side, each] = zeros, found
    return zeros


def zeros_along(problem: Problem, point: Float[NDArray, " d"], axis: int) -> Places:
    """The zeros in the formulas of the potential, on the line through a point along an axis."""
    places = np.asarray(problem.mesh.points)[problem.mesh.topology.used, axis]
    low, high = places.min(), places.max()

    def differences(function: Function, x: Places) -> list[_Difference]:
        time = [problem.averaging_rule.times[0]] if function.is_timed and problem.averaging_rule else []
        return function.differences(*(x if j == axis else own for j, own in enumerate(point)), *time)

    found = [zeros_of(partial(differences, own), low, high) for own in problem.potential_term.functions]
    zeros = np.unique(np.concatenate([np.zeros(0), *found]))
    # Round-off may make one zero appear as two.
    return zeros[np.diff(zeros, prepend=-np.inf) > 1e-12 * (high - low)]
