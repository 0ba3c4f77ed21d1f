"""From points and cells that are known to be well formed to a `Topology`."""

import numpy as np
from numpy.typing import NDArray

from . import compare, faces, shapes
from .topology import Topology


def build(points: NDArray, cells: NDArray, periodic: str = "") -> Topology:
    """The unnamed topology of `points` (n, d) and padded `cells` (cells, k) of any orientation."""
    # Unused nodes may lie anywhere, and must not set the tolerances.
    is_used = np.bincount(cells[cells >= 0], minlength=len(points)) > 0
    nodes = np.where(is_used[:, None], points, points[cells[0, 0]])
    spacing = shapes.node_spacing(nodes, cells)
    levels = compare.levels(nodes, spacing.min())
    cells = shapes.orient(nodes, cells, compare.number_rows(levels))

    origins = nodes[cells[:, :1]]
    outlines = nodes[np.where(cells < 0, cells[:, :1], cells)] - origins
    tolerance = compare.CONGRUENT * np.ptp(outlines, axis=1) + compare.round_off(nodes)
    cell_class = compare.number_shapes(outlines[:, 1:], tolerance, kind=(cells >= 0).sum(axis=1))
    pieces = shapes.cut_into_pieces(nodes, cells, cell_class)

    face_cells, face_nodes, face_sign = faces.connect(nodes, cells, levels, spacing, periodic)
    exists = face_cells >= 0
    owner = face_cells[exists]
    side_class = np.full(face_cells.shape, -1)
    side_class[exists] = compare.number_shapes(
        nodes[face_nodes[exists]] - origins[owner], tolerance[owner], kind=cell_class[owner]
    )
    return Topology(
        points, cells, pieces, face_cells, face_nodes, face_sign, cell_class, side_class, periodic=periodic
    )
