"""The fraction of each pixel of a lattice that each region of a plane mesh covers.

Sampling the regions at the pixels' centres would misplace each interface by up to half a pixel. Here the
interfaces are intersected with scan lines along x, several in each row of pixels. That gives the area on
either side far more exactly, and needs no search for cells.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from .._aliases import AxisPoints
from . import geometry
from .topology import Topology

_LINES_PER_ROW = 8
_CHORDS = 128
"""The number of straight segments that replace a curved face."""


def region_shares(
    topology: Topology, labels: Int[NDArray, " cells"], lines: Sequence[AxisPoints]
) -> Float[NDArray, "labels x y"]:
    """For a mesh of a rectangle, the fraction of each pixel that the cells of each label cover.

    The pixels surround the points of the tensor product of the `lines`, and the cells have the `labels` 0, 1,
    … A point beyond the rectangle gets the pixel at the nearest side.
    """
    (x_edges, columns), (y_edges, rows) = map(_pixels, lines, topology.bounds.T)
    shares = (np.arange(_LINES_PER_ROW) + 0.5) / _LINES_PER_ROW
    heights = (y_edges[:-1, None] + np.diff(y_edges)[:, None] * shares).ravel()

    first, second = topology.face_cells.T
    inner, outer = labels[first], np.where(second < 0, -1, labels[second])
    faces = np.flatnonzero(inner != outer)
    s = np.linspace(0, 1, _CHORDS + 1 if topology.is_curved else 2)[:, None]
    points = geometry.mapped(topology.face_patches(faces=faces), s)[0]
    starts, stops = points[:, :-1].reshape(-1, 2), points[:, 1:].reshape(-1, 2)
    # Whether going towards larger x across each chord leaves the face's first cell.
    normals = geometry.natural_normal((stops - starts)[:, None])
    face = np.repeat(faces, len(s) - 1)
    leaves = np.sign(normals[:, 0] * topology.face_sign[face])

    lowest, highest = np.sort(np.searchsorted(heights, [starts[:, 1], stops[:, 1]]), axis=0)
    chord = np.repeat(np.arange(len(starts)), highest - lowest)
    line = lowest[chord] + np.arange(len(chord)) - np.searchsorted(chord, chord)
    (x0, y0), (x1, y1) = starts[chord].T, stops[chord].T
    x = x0 + (x1 - x0) * (heights[line] - y0) / (y1 - y0)
    column = np.searchsorted(x_edges[1:-1], x)
    beyond = ((x_edges[column + 1] - x) / np.diff(x_edges)[column]).clip(0, 1)

    # A crossing affects only the part of its own pixel that lies beyond it, and the whole of each later
    # pixel. So it is recorded as two changes, which the cumulative sum along x adds up.
    changes = np.zeros((labels.max() + 2, len(x_edges), len(y_edges) - 1))
    for label, sign in (inner, -1), (outer, 1):
        for offset, part in (0, beyond), (1, 1 - beyond):
            place = label[face[chord]], column + offset, line // _LINES_PER_ROW
            np.add.at(changes, place, sign * leaves[chord] * part / _LINES_PER_ROW)
    return changes[:-1].cumsum(1)[:, columns[:, None], rows]


def _pixels(
    points: Float[NDArray, " points"], ends: Float[NDArray, "2"]
) -> tuple[Float[NDArray, " edges"], Int[NDArray, " points"]]:
    """The edges of the pixels around some points of an interval, and each point's pixel."""
    inside = np.unique(points[(points > ends[0]) & (points < ends[1])])
    middles = (inside[1:] + inside[:-1]) / 2
    edges = np.concatenate([ends[:1], middles, ends[1:]])
    if len(inside) > 1:
        # A lattice that stops short of a side has one more pixel there, which no point uses.
        outermost = 1.5 * inside[[0, -1]] - 0.5 * inside[[1, -2]]
        edges = np.union1d(
            edges,
            outermost[(outermost > ends[0]) & (outermost < ends[1]) & (points[[0, -1]] == inside[[0, -1]])],
        )
    return edges, np.searchsorted(edges[1:-1], points)
