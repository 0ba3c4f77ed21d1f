"""Find thin walls and small spots of a potential, which a scan of the box would step over.

A wall that is oblique or curved meets some of the scan's points, however thin it is. A wall that is normal to
an axis may meet none, and nor may a spot. But their coordinates are zeros of terms in V's formula, such as x
− 0.3, so V is sampled close to these zeros.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import NDArray

from .._aliases import Points, Values
from ..mesh.grids import tensor_points
from ..problem import Problem
from .aliases import Places
from .line import pieces_of
from .zeros import zeros_along

# Zeros are sought on two lines along each axis, which pass through the box at these shares of its sides.
_LINES = np.array([[0.382, 0.437, 0.591], [0.707, 0.628, 0.318]])
# The largest spacing of any scan as a share of a side, in 1D, 2D and 3D.
_SPACINGS = 2.0**-17, 1 / 512, 1 / 64
# The limit on the lines across each other axis on which a zero is examined, in 1D, 2D and 3D.
_MOST_LINES = 1, 64, 24
# The distances from a zero, in spacings, at which V is sampled for a feature and for its background.
_CLOSE = np.outer([-1, 1], 0.5 * 4.0 ** -np.arange(11)).ravel()
_BACKGROUND = np.array([-2.0, -1.0, 1.0, 2.0])
# A feature must differ from the background by more than this multiple of the background's own change.
_STANDS_OUT = 3.0
# The points of the scan across one feature.
_SCAN = 2**10


class NarrowFeature(NamedTuple):
    """A feature that is narrow along an `axis`, with a `point` in it and the `nodes` that resolve it."""

    axis: int
    point: Float[NDArray, " d"]
    nodes: Float[NDArray, " nodes"]


def narrow_features(problem: Problem, frequency: float) -> list[NarrowFeature]:
    """The narrow features that matter more than a change of V/ħ by `frequency` on 1 % of the domain."""
    bounds = problem.mesh.topology.bounds
    dim, sizes = bounds.shape[1], np.ptp(bounds, axis=0)
    zeros = [_on_planes(problem, axis) for axis in range(dim)]
    lines = [_lines(own, bounds[0, j], bounds[1, j], _MOST_LINES[dim - 1]) for j, own in enumerate(zeros)]
    found = []
    for axis, own in enumerate(zeros):
        spacing, negligible = sizes[axis] * _SPACINGS[dim - 1], frequency * sizes[axis] / 100
        steps = spacing * np.append(_CLOSE, _BACKGROUND)[:, None] * np.eye(dim)[axis]
        for zero in own:
            starts = tensor_points([np.array([zero]) if j == axis else lines[j] for j in range(dim)])
            heights = _heights(_potential(problem, starts[:, None] + steps))
            if heights.max() * spacing > negligible:
                point = starts[heights.argmax()]
                found.append(NarrowFeature(axis, point, _nodes(problem, point, axis, spacing, negligible)))
    return found


def _on_planes(problem: Problem, axis: int) -> Places:
    """The zeros along an axis that do not depend on the other coordinates."""
    low, high = problem.mesh.topology.bounds
    first, second = (zeros_along(problem, low + (high - low) * own[: len(low)], axis) for own in _LINES)
    return first[np.isclose(first[:, None], second, 0, 1e-12 * (high - low)[axis]).any(1)]


def _lines(zeros: Places, low: float, high: float, most: int) -> Places:
    """Coordinates at the zeros, between them, and all along the axis."""
    ends = np.union1d(zeros, np.linspace(low, high, 9))
    places = np.append(zeros + 1e-13 * (high - low), (ends[1:] + ends[:-1]) / 2)
    return places[:: -(-len(places) // most)]


def _potential(problem: Problem, points: Points) -> Values:
    """V/ħ at the nearest points within the box; 0 where it is not finite, which the scans report."""
    bounds = problem.mesh.topology.bounds
    margin = 1e-13 * np.ptp(bounds, axis=0)
    with np.errstate(all="ignore"):
        values = problem.potential_at(points.clip(bounds[0] + margin, bounds[1] - margin)) / problem.hbar
    return np.where(np.isfinite(values), values, 0)


def _heights(values: Inexact[NDArray, "lines distances"]) -> Float[NDArray, " lines"]:
    """For each line, by how much V stands out from both sides. It is 0 at a jump, a kink or a pole."""
    close, (far_left, left, right, far_right) = values[:, : len(_CLOSE)], values[:, len(_CLOSE) :].T
    heights = np.minimum(abs(close - left[:, None]), abs(close - right[:, None])).max(1)
    background = np.maximum(abs(left - far_left), abs(right - far_right))
    # Only towards a pole does V still change at the closest points. The scan finds those.
    last_change = abs(np.diff(close.reshape(len(close), 2, -1)[..., -2:])).max((1, 2))
    return np.where((heights > _STANDS_OUT * background) & (last_change < 0.01 * heights), heights, 0)


def _nodes(
    problem: Problem, point: Float[NDArray, " d"], axis: int, spacing: float, negligible: float
) -> Places:
    """Nodes within two spacings of a point, between which V is a polynomial along the axis."""
    is_along = np.arange(len(point)) == axis
    window = (point[axis] + spacing * _BACKGROUND[[0, -1]]).clip(*problem.mesh.topology.bounds[:, axis])

    def on_line(x: Places) -> Values:
        return _potential(problem, np.where(is_along, x[:, None], point))

    nodes = pieces_of(on_line, window[None], point[axis, None], negligible, _SCAN).highs[:-1]
    if not len(nodes):
        return window
    # A smooth feature has flanks beyond its outermost nodes, and these need cells of their own.
    near, nearer = (
        abs(np.diff(on_line(nodes[0] + spacing * own * np.array([-1, 1])))) for own in (1e-5, 1e-6)
    )
    starts_with_jump = nearer.item() > near.item() / 2
    return nodes if starts_with_jump else np.append(nodes, window)
