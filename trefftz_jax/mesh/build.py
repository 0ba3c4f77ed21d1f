"""Building a `Topology` from points and cells that are known to be valid. `checks` handles users' input."""

import numpy as np
from jaxtyping import Int
from numpy.typing import NDArray

from .._aliases import PointList
from . import compare, elements, faces
from .aliases import CellCorners, Curves
from .curves import STRAIGHT, curves_in_use, edge_node_pairs, edges_of, is_curved_edge
from .topology import Topology


def build(points: PointList, cells: CellCorners, periodic: str = "", curves: Curves = STRAIGHT) -> Topology:
    """The topology of `points` and padded `cells`, without regions or boundaries.

    The cells may have either orientation. A row of `curves` is used if its ends are neighbouring corners of a
    cell. That edge is then curved.
    """
    curves = curves_in_use(curves, cells) if len(curves) else STRAIGHT
    # Unused nodes may lie anywhere, and must not set the tolerances.
    is_used = np.bincount(np.append(cells[cells >= 0], curves), minlength=len(points)) > 0
    nodes = np.where(is_used[:, None], points, points[cells[0, 0]])
    spacing = elements.node_spacing(nodes, cells)
    levels = compare.levels(nodes, spacing.min())
    cells = elements.orient(nodes, cells, compare.number_rows(levels))

    origins = nodes[cells[:, :1]]
    outlines = nodes[np.where(cells < 0, cells[:, :1], cells)] - origins
    tolerance = compare.CONGRUENT * np.ptp(outlines, axis=1) + compare.round_off(nodes)
    cell_class = compare.number_shapes(outlines[:, 1:], tolerance, kind=_kinds(cells, curves))
    pieces = elements.cut_into_pieces(nodes, cells, cell_class)

    face_cells, face_nodes, face_sign = faces.connect(nodes, cells, levels, spacing, periodic, curves)
    exists = face_cells >= 0
    owner = face_cells[exists]
    side_class = np.full(face_cells.shape, -1)
    side_class[exists] = compare.number_shapes(
        nodes[face_nodes[exists]] - origins[owner], tolerance[owner], kind=cell_class[owner]
    )
    tables = cells, pieces, face_cells, face_nodes, face_sign, cell_class, side_class
    return Topology(points, *tables, periodic=periodic, curves=curves)


def _kinds(cells: CellCorners, curves: Curves) -> Int[NDArray, " cells"]:
    """A label that congruent cells must share: the number of corners, or a unique one for a curved cell."""
    sizes = (cells >= 0).sum(axis=1)
    if not len(curves):
        return sizes
    is_curved = is_curved_edge(edge_node_pairs(curves, edges_of(cells))).any(axis=1)
    return np.where(is_curved, -1 - np.arange(len(cells)), sizes)
