"""Finding the faces of a mesh and the cells at each, also across hanging nodes and periodic sides."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from .._aliases import PointList
from . import geometry
from .aliases import CellCorners, Curves
from .compare import TOUCHING, number_rows, place, round_off
from .curves import bulges, edge_node_pairs, edge_points, relative_to_edges
from .elements import SOLIDS, SQUARE, by_size
from .search import BoxTree

_PerSide = Int[NDArray, " sides"]
"""A number for each *side*, which is a face as one cell sees it."""
_SideNodes = Int[NDArray, "sides 2**(d-1)"]


def connect(
    points: PointList,
    cells: CellCorners,
    levels: Int[NDArray, "n d"],
    spacing: Float[NDArray, " n"],
    periodic: str,
    curves: Curves,
) -> tuple[Int[NDArray, "faces 2"], Int[NDArray, "faces 2 corners"], Int[NDArray, " faces"]]:
    """`face_cells`, `face_nodes` and `face_sign` of oriented `cells`, as `Topology` describes them.

    `levels` ranks the coordinates of the nodes, and `spacing` is the mesh size at each.
    """
    dim = points.shape[1]
    owner, loops = _sides(cells, dim)
    if dim == 2:
        owner, loops = _split_at_hanging_nodes(points, owner, loops, spacing, curves)
    if dim == 1:
        nodes, sign = loops, np.where(loops[:, 0] == cells[owner, 0], -1, 1)
    else:
        nodes, sign = in_canonical_order(loops, number_rows(levels))
    face = number_rows(nodes)
    _refuse_folds(points, owner, nodes, sign, face)
    for letter in periodic:
        face = _wrap(face, levels[nodes], "xyz".index(letter))

    normals = sign[:, None] * geometry.face_frames(points[nodes])[1]
    leading = (np.abs(normals) > TOUCHING * np.abs(normals).max(axis=1, keepdims=True)).argmax(axis=1)
    order = np.lexsort((normals[np.arange(len(face)), leading] < 0, face))
    opens = np.append(True, np.diff(face[order]) > 0)
    first, last = order[opens], order[np.roll(opens, -1)]
    face_cells = np.column_stack([owner[first], np.where(first == last, -1, owner[last])])
    return face_cells, np.stack([nodes[first], nodes[last]], axis=1), sign[first]


def _sides(cells: CellCorners, dim: int) -> tuple[_PerSide, _SideNodes]:
    """The cell and the outward-oriented loop of nodes of every side."""
    owners, loops = [], []
    for which, nodes in by_size(cells):
        size = nodes.shape[1]
        local = SOLIDS[size].faces if dim == 3 else (np.arange(size)[:, None] + np.arange(dim)) % size
        owners.append(np.repeat(which, len(local)))
        loops.append(nodes[:, local].reshape(-1, 2 ** (dim - 1)))
    return np.concatenate(owners), np.concatenate(loops)


def in_canonical_order(loops: _SideNodes, rank: Int[NDArray, " n"]) -> tuple[_SideNodes, _PerSide]:
    """Reorder the nodes of edges or loops, so that both cells of a face list them alike.

    The nodes come in C order, from the one of lowest `rank`. The sign is -1 where that reverses the normal.
    """
    if loops.shape[1] == 2:
        sign = np.where(rank[loops[:, 0]] < rank[loops[:, 1]], 1, -1)
        return np.where(sign[:, None] > 0, loops, loops[:, ::-1]), sign
    rows = np.arange(len(loops))[:, None]
    size = np.where(loops[:, 2] == loops[:, 3], 3, 4)[:, None]
    start = rank[loops].argmin(axis=1)[:, None]
    sign = np.where(rank[loops[rows, (start + 1) % size]] < rank[loops[rows, (start - 1) % size]], 1, -1)
    return loops[rows, (start + sign * np.minimum(SQUARE, size - 1)) % size], sign[:, 0]


def _split_at_hanging_nodes(
    points: PointList, owner: _PerSide, edges: _SideNodes, spacing: Float[NDArray, " n"], curves: Curves
) -> tuple[_PerSide, _SideNodes]:
    """Cut each edge that only one cell lists at the nodes on it, so that its parts match the neighbours'."""
    face = number_rows(np.sort(edges, axis=1))
    lone = np.flatnonzero(np.bincount(face)[face] == 1)
    if len(lone) == 0:
        return owner, edges
    lines = edge_points(points, edge_node_pairs(curves, edges[lone])) if len(curves) else points[edges[lone]]
    candidates = np.unique(edges[lone])
    reach = (TOUCHING * spacing[candidates] + round_off(points).max())[:, None]
    margin = bulges(lines)[:, None]
    tree = BoxTree.around(lines.min(axis=1) - margin, lines.max(axis=1) + margin)
    near, edge = tree.meeting(points[candidates] - reach, points[candidates] + reach)
    node = candidates[near]
    along, left = relative_to_edges(lines[edge], points[node])
    hangs = (np.abs(left) <= reach[near, 0]) & (along > 0) & (along < 1)
    hangs &= (node[:, None] != edges[lone[edge]]).all(axis=1)

    whole = np.append(np.arange(len(edges)), lone[edge[hangs]])
    order = np.lexsort((np.append(np.zeros(len(edges)), along[hangs]), whole))
    whole, starts = whole[order], np.append(edges[:, 0], node[hangs])[order]
    is_last = np.append(np.diff(whole) > 0, True)
    return owner[whole], np.column_stack([starts, np.where(is_last, edges[whole, 1], np.roll(starts, -1))])


def _refuse_folds(
    points: PointList, owner: _PerSide, nodes: _SideNodes, sign: _PerSide, face: _PerSide
) -> None:
    """Refuse two cells that lie on the same side of one face."""
    side = 2 * face + (sign > 0)
    for i in np.flatnonzero(np.bincount(side)[side] > 1)[:1]:
        a, b = owner[side == side[i]][:2]
        raise ValueError(
            f"Cells {a} and {b} overlap: they lie on the same side of the face at "
            f"{place(points[np.unique(nodes[i])].mean(axis=0))}. Remove one, or move the nodes apart."
        )


def _wrap(face: _PerSide, levels: Int[NDArray, "sides corners d"], axis: int) -> _PerSide:
    """Give each side at the top of `axis` the face number of its image at the bottom."""
    height, across = levels[..., axis], np.delete(levels, axis, axis=2).reshape(len(face), -1)
    bottom, top = (np.flatnonzero((height == end).all(axis=1)) for end in (height.min(), height.max()))
    bottom, top = (sides[np.argsort(number_rows(across[sides]))] for sides in (bottom, top))
    face = face.copy()
    face[top] = face[bottom]
    return face
