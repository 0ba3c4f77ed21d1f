"""Refining cells by halving their edges, or by grading them towards a corner.

Each corner of a child is the mean of some corners of its parent. The tables here list those corners: "0 01
02" is the child between corner 0 and the midpoints of the edges 01 and 02, and "0001" is the point a quarter
of the way from corner 0 to corner 1.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike, NDArray

from ..._aliases import CellMask, CellNumbers
from .. import compare, elements
from ..aliases import CellCorners
from ..build import build
from ..checks import first_coincident_nodes
from ..curves import curves_in_use
from ..topology import Topology
from .bending import ParentGroup, follow_curves
from .boxes import resample
from .derived import Derived, inherit

_Children = Sequence[Sequence[tuple[int, ...]]]
_Family = tuple[CellNumbers, CellCorners, _Children]
"""Some cells or pieces of one shape, their corners, and the children that each is cut into."""


def _prisms(base: _Children, size: int) -> _Children:
    """The children of the prism over a base with `size` corners and the given children."""
    heights = [(0,), (0, size), (size,)]
    return [
        [tuple(i + up for i in corner for up in height) for height in heights[k : k + 2] for corner in child]
        for child in base
        for k in (0, 1)
    ]


def _parse(children: str) -> _Children:
    return [[tuple(map(int, corner)) for corner in child.split()] for child in children.split(",")]


_INTERVAL = _parse("0 01, 01 1")
_TRIANGLE = _parse("0 01 02, 01 1 12, 02 12 2, 01 12 02")
_QUADRILATERAL = _parse("0 01 0123 03, 01 1 12 0123, 0123 12 2 23, 03 0123 23 3")
# Towards corner 0, a cell keeps a copy of itself that is a quarter as wide, and the rest becomes trapezoids.
_GRADED = {
    3: [_parse("0 0001 0002"), _parse("0001 1 2 0002")],
    4: [_parse("0 0001 0002 0003, 0001 1 2 0002, 0003 0002 2 3")],
}
_WIDEST = 0.3
"""A triangle is bisected, and not graded, if the cosine of its angle at the corner is below this.

In a wider angle the trapezoid would pass too close to the corner. The value is a heuristic.
"""
_BISECTED = _parse("0 1 12, 0 12 2")
_TETRAHEDRON = _parse(
    "0 01 02 03, 01 1 12 13, 02 12 2 23, 03 13 23 3, 02 13 01 03, 02 13 03 23, 02 13 23 12, 02 13 12 01"
)
_SOLIDS = {4: _TETRAHEDRON, 6: _prisms(_TRIANGLE, 3), 8: _prisms(_QUADRILATERAL, 4)}


def refine(topology: Topology, marked: ArrayLike | None = None) -> Derived:
    """Halve the edges of all cells, or of those `marked` by a mask (cells,) or by their numbers.

    In 3D, and on periodic meshes in 2D, all cells are refined: their faces must match one to one.
    """
    dim, split = topology.dim, np.zeros(topology.n_cells, bool)
    if marked is None or np.size(marked):
        split[slice(None) if marked is None else np.asarray(marked)] = True
    if not split.any():
        return Derived.identity(topology)
    if dim == 3 or (dim == 2 and topology.periodic):
        split[:] = True
    if topology.axes is not None and (dim == 1 or split.all()):
        middles = [(axis[1:] + axis[:-1])[split if dim == 1 else slice(None)] / 2 for axis in topology.axes]
        return resample(topology, [np.union1d(axis, new) for axis, new in zip(topology.axes, middles)])

    return _replaced_by_children(topology, split, _parents_by_shape(topology, np.flatnonzero(split)))


def grade(topology: Topology, widths: Float[NDArray, " n"]) -> Derived:
    """Grade a 2D mesh towards the nodes at which a cell is wider than `widths` allows.

    Such a cell is cut into a copy of a quarter of its width at that corner, and trapezoids. On these,
    polynomials of a high degree approximate a singularity at the corner well. So this gains as much as
    halving twice, with a sixth of the new cells.
    """
    is_too_wide = topology.diameters[:, None, None] > widths[topology.pieces]
    split = is_too_wide.any((1, 2))
    if not split.any():
        return Derived.identity(topology)

    def groups() -> Iterator[_Family]:
        for cells, loops, halves in _parents_by_shape(topology, np.flatnonzero(split)):
            size = len(halves[0])
            wanted = topology.diameters[cells, None] > widths[loops[:, :size]]
            turned = np.take_along_axis(loops, (wanted.argmax(1)[:, None] + [0, 1, 2, size - 1]) % size, 1)
            # The straight diagonal of a curved quadrilateral might leave it.
            is_graded = wanted.any(1) & ~(topology.curved_cells[cells] & (size == 4))
            yield cells[~is_graded], loops[~is_graded], halves
            if size == 3:
                is_wide = is_graded & (_cosines(topology.points[turned]) < _WIDEST)
                yield cells[is_wide], turned[is_wide], _BISECTED
                is_graded &= ~is_wide
            yield from ((cells[is_graded], turned[is_graded], children) for children in _GRADED[size])

    return _replaced_by_children(topology, split, groups())


def _cosines(triangles: Float[NDArray, "cells corners 2"]) -> Float[NDArray, " cells"]:
    """The cosine of the angle at the first corner of each of the `triangles`."""
    sides = triangles[:, 1:3] - triangles[:, :1]
    return sides.prod(1).sum(-1) / np.linalg.norm(sides, axis=-1).prod(1)


def _replaced_by_children(topology: Topology, split: CellMask, kinds: Iterable[_Family]) -> Derived:
    """Replace the cells of the mask `split` by their children."""
    dim = topology.dim
    groups = [
        ParentGroup(
            which, corners, np.array([[np.resize(corner, 2**dim) for corner in child] for child in children])
        )
        for which, corners, children in kinds
        if len(which)
    ]
    sources = [np.sort(f.corners[:, f.table].reshape(-1, *f.table.shape[1:]), axis=-1) for f in groups]
    nodes, blocks = _number_nodes(len(topology.points), sources)
    weights = np.full(nodes.shape, 0.5**dim)
    # Summing in pairs keeps a coordinate that all the sources share exact.
    points = topology.points[nodes]
    for _ in range(dim):
        points = (points[:, ::2] + points[:, 1::2]) / 2
    points = points[:, 0]
    curves = topology.curves
    if topology.is_curved:
        points, nodes, weights, curves = follow_curves(topology, groups, blocks, points, nodes, weights)

    parent = np.concatenate([np.flatnonzero(~split), *(f.cells.repeat(len(f.table)) for f in groups)])
    order = np.argsort(parent, kind="stable")
    parent, cells = parent[order], elements.pad([topology.cells[~split], *blocks])[order]
    cells = cells[:, : (cells >= 0).sum(axis=1).max()]
    if dim == 2:  # The middle of an edge may be there already, as a hanging node.
        twin = first_coincident_nodes(points, cells)
        cells = np.where(cells < 0, -1, twin[cells])
        curves = curves_in_use(twin[curves], cells)
    is_kept = np.arange(len(points)) < len(topology.points)
    is_kept[np.append(cells[cells >= 0], curves)] = True
    number = np.cumsum(is_kept) - 1
    new = build(points[is_kept], np.where(cells < 0, -1, number[cells]), topology.periodic, number[curves])
    offsets = np.zeros_like(new.points)
    return Derived(inherit(new, topology, parent), parent, nodes[is_kept], weights[is_kept], offsets)


def _parents_by_shape(topology: Topology, cells: CellNumbers) -> Iterator[_Family]:
    """One family for each shape among the `cells` or their pieces."""
    if topology.dim == 2:
        loops = topology.pieces[cells][..., elements.LOOP]
        is_quad = loops[..., 2] != loops[..., 3]
        is_triangle = ~is_quad & (loops[..., 0] != loops[..., 1])
        for mask, children in ((is_triangle, _TRIANGLE), (is_quad, _QUADRILATERAL)):
            yield cells[np.nonzero(mask)[0]], loops[mask], children
        return
    for which, corners in elements.by_size(topology.cells[cells]):
        children = _INTERVAL if topology.dim == 1 else _SOLIDS[corners.shape[1]]
        if children is _TETRAHEDRON:
            corners = _shortest_diagonal_first(topology, corners)
        yield cells[which], corners, children


def _shortest_diagonal_first(topology: Topology, corners: Int[NDArray, "cells 4"]) -> Int[NDArray, "cells 4"]:
    """Reorder tetrahedra so that the cut from edge 02 to edge 13 is the shortest of the three.

    This keeps the children from flattening. Ties go to the order by coordinates, in which the tetrahedra
    of a grid have children of their own six shapes.
    """
    x = topology.points[corners]
    rank = compare.number_rows(compare.levels(x.reshape(-1, 3), topology.extents.min())).reshape(-1, 4)
    corners = np.take_along_axis(corners, rank.argsort(axis=1), axis=1)
    choices = corners[:, [(0, 1, 2, 3), (0, 1, 3, 2), (0, 2, 1, 3)]]
    x = topology.points[choices]
    lengths = np.linalg.norm((x[:, :, 0] - x[:, :, 1]) + (x[:, :, 2] - x[:, :, 3]), axis=-1)
    best = (lengths <= (1 + compare.TOUCHING) * lengths.min(axis=1, keepdims=True)).argmax(axis=1)
    return choices[np.arange(len(corners)), best]


def _number_nodes(
    count: int, sources: list[Int[NDArray, "cells corners width"]]
) -> tuple[Int[NDArray, "nodes width"], list[CellCorners]]:
    """Number the corners of blocks of children, given by their `sources`, after the `count` old nodes.

    Returns the sources of every node, and the blocks as node numbers.
    """
    width = sources[0].shape[-1]
    rows = np.concatenate([block.reshape(-1, width) for block in sources])
    numbers, is_new = rows[:, 0].copy(), rows[:, 0] != rows[:, -1]
    numbers[is_new] = count + compare.number_rows(rows[is_new])
    nodes = np.tile(np.arange(numbers.max() + 1)[:, None], width)
    nodes[numbers] = rows
    parts = np.split(numbers, np.cumsum([block.size // width for block in sources])[:-1])
    return nodes, [part.reshape(block.shape[:2]) for part, block in zip(parts, sources)]
