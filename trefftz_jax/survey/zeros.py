"""Find places that a scan could step over, as zeros of the sums and differences in a function's formula."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..problem import Function, Problem

# Changes of sign are sought in this many intervals, and each is refined by this many iterations.
_BRACKETS = 512
_FALSE_POSITIONS = 3


def zeros_of(differences: Callable[[NDArray], list[NDArray]], low: float, high: float) -> NDArray:
    """The zeros of a `Function`'s `differences` along a line, by the rule of false position.

    A jump, a pole or the middle of a narrow feature lies at one of them.
    """

    def stacked(x: NDArray) -> NDArray:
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


def zeros_along(problem: Problem, point: NDArray, axis: int) -> NDArray:
    """The zeros in the formulas of the potential, on the line through a point along an axis."""
    places = np.asarray(problem.mesh.points)[problem.mesh.topology.used, axis]
    low, high = places.min(), places.max()

    def differences(function: Function, x: NDArray) -> list[NDArray]:
        time = [problem.averaging_rule.times[0]] if function.is_timed and problem.averaging_rule else []
        return function.differences(*(x if j == axis else own for j, own in enumerate(point)), *time)

    found = [zeros_of(partial(differences, own), low, high) for own in problem.potential_term.functions]
    zeros = np.unique(np.concatenate([np.zeros(0), *found]))
    # Round-off may make one zero appear as two.
    return zeros[np.diff(zeros, prepend=-np.inf) > 1e-12 * (high - low)]
