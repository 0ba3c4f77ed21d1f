"""The kinds of cell: how each is oriented, which faces it has, and how it is cut into pieces.

A piece is a multilinear image of the unit cube, whose corners may coincide. Quadrature works on pieces.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from .._aliases import CellMask, CellNumbers, PointList
from . import geometry
from .aliases import CellCorners, Patches
from .compare import place, round_off

_FLAT = 1e-12
"""A cell counts as degenerate if its measure is below about this fraction of that of its bounding box."""
_STRAIGHT = 1e-9
"""A polygon's corner counts as straight if it spans less than this fraction of the bounding box's area."""

_Polygons = Float[NDArray, "cells corners 2"]


@dataclass(frozen=True)
class Element:
    """A kind of cell. Each entry lists corners of a positively oriented cell in VTK's order."""

    cube: tuple[int, ...]
    """For each corner of the reference cube, in C order, the corner of the cell that it maps to."""
    faces: tuple[tuple[int, ...], ...]
    """The corners of each face, anticlockwise as seen from outside. Triangles repeat their last corner."""
    mirror: tuple[int, ...]
    """A permutation of the corners that reverses the orientation."""
    turns: tuple[tuple[int, ...], ...]
    """Permutations of the corners that generate all rotations of the cell."""


INTERVAL = Element((0, 1), ((0,), (1,)), (1, 0), ())
TETRAHEDRON = Element(
    cube=(0, 3, 2, 3, 1, 3, 2, 3),
    faces=((0, 2, 1, 1), (0, 1, 3, 3), (1, 2, 3, 3), (2, 0, 3, 3)),
    mirror=(0, 2, 1, 3),
    turns=((1, 2, 0, 3), (1, 0, 3, 2)),
)
WEDGE = Element(
    cube=(0, 3, 2, 5, 1, 4, 2, 5),
    faces=((0, 2, 1, 1), (3, 4, 5, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
    mirror=(3, 4, 5, 0, 1, 2),
    turns=((1, 2, 0, 4, 5, 3), (3, 5, 4, 0, 2, 1)),
)
HEXAHEDRON = Element(
    cube=(0, 4, 3, 7, 1, 5, 2, 6),
    faces=((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
    mirror=(4, 5, 6, 7, 0, 1, 2, 3),
    turns=((1, 2, 3, 0, 5, 6, 7, 4), (3, 2, 6, 7, 0, 1, 5, 4)),
)
SOLIDS = {4: TETRAHEDRON, 6: WEDGE, 8: HEXAHEDRON}

SQUARE = [0, 3, 1, 2]
"""Takes four corners in anticlockwise order to C order."""
LOOP = [0, 2, 3, 1]
"""Takes four corners in C order to anticlockwise order."""


def by_size(cells: CellCorners) -> Iterator[tuple[CellNumbers, CellCorners]]:
    """For each corner count in the padded `cells`: the cell numbers and their corners."""
    sizes = (cells >= 0).sum(axis=1)
    for size in np.unique(sizes):
        which = np.flatnonzero(sizes == size)
        yield which, cells[which, :size]


def pad(blocks: list[CellCorners]) -> CellCorners:
    """Stack blocks of cells that differ in their number of corners, padding with -1."""
    width = max(block.shape[1] for block in blocks)
    return np.concatenate([np.pad(b, ((0, 0), (0, width - b.shape[1])), constant_values=-1) for b in blocks])


def node_spacing(points: PointList, cells: CellCorners) -> Float[NDArray, " n"]:
    """The distance from each node to the nearest other node of its cells; infinite if it has none."""
    spacing = np.full(len(points), np.inf)
    for _, nodes in by_size(cells):
        corners = points[nodes]
        for shift in range(1, min(nodes.shape[1] // 2, 4) + 1):
            distance = np.linalg.norm(corners - np.roll(corners, shift, axis=1), axis=-1).ravel()
            distance[distance == 0] = np.inf
            np.minimum.at(spacing, nodes.ravel(), distance)
            np.minimum.at(spacing, np.roll(nodes, shift, axis=1).ravel(), distance)
    return spacing


def orient(points: PointList, cells: CellCorners, rank: Int[NDArray, " n"]) -> CellCorners:
    """The `cells` with positive orientation, and with their corners in a canonical order.

    That order depends only on the `rank` of the nodes by position, so translates of a cell get the same.
    """
    dim, oriented, noise = points.shape[1], cells.copy(), round_off(points)
    for which, nodes in by_size(cells):
        size, corners = nodes.shape[1], points[nodes]
        if dim == 2:
            spokes = corners - corners[:, :1]
            measure = geometry.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1) / 2
            nodes = np.where(measure[:, None] < 0, nodes[:, ::-1], nodes)
            turn = (rank[nodes].argmin(axis=1)[:, None] + np.arange(size)) % size
        else:
            element = INTERVAL if dim == 1 else SOLIDS[size]
            measure = geometry.volumes(corners[:, None, element.cube])
            nodes = np.where(measure[:, None] < 0, nodes[:, element.mirror], nodes)
            # Choose the rotation that starts at the lowest corner and goes on to its highest-ranked
            # neighbour. On a box that is the neighbour along x.
            turns, ranks = _rotations(element), rank[nodes]
            turn = turns[(ranks[:, turns[:, 0]] * len(rank) - ranks[:, turns[:, 1]]).argmin(axis=1)]
        widths = np.ptp(corners, axis=1)
        least = (widths + noise).prod(axis=1) - (1 - _FLAT) * widths.prod(axis=1)
        for i in np.flatnonzero(np.abs(measure) <= least / 8)[:1]:
            raise ValueError(
                f"Cell {which[i]}, near {place(corners[i].mean(axis=0))}, has zero "
                f"{('length', 'area', 'volume')[dim - 1]}. Remove it, or check the order of its corners."
            )
        oriented[which, :size] = np.take_along_axis(nodes, turn, axis=1)
    return oriented


@cache
def _rotations(element: Element) -> Int[NDArray, "rotations corners"]:
    """All permutations of the corners that rotate the cell."""
    found = [tuple(range(len(element.mirror)))]
    for rotation in found:
        found.extend({tuple(rotation[i] for i in turn) for turn in element.turns} - set(found))
    return np.array(found)


def cut_into_pieces(
    points: PointList, cells: CellCorners, cell_class: Int[NDArray, " cells"]
) -> Int[NDArray, "cells P 2**d"]:
    """The multilinear pieces of oriented `cells`. Cells of one class are cut alike."""
    dim, cuts = points.shape[1], []
    for which, nodes in by_size(cells):
        if dim == 2:
            _, first, member = np.unique(cell_class[which], return_index=True, return_inverse=True)
            local = _cut_polygons(points[nodes[first]], which[first])[member][..., SQUARE]
        else:
            local = np.array([[(INTERVAL if dim == 1 else SOLIDS[nodes.shape[1]]).cube]])
        cuts.append((which, np.take_along_axis(nodes[:, None], local, axis=2)))
    pieces = np.tile(cells[:, :1, None], (1, max(cut.shape[1] for _, cut in cuts), 2**dim))
    for which, cut in cuts:
        pieces[which, : cut.shape[1]] = cut
    return pieces


def fan(size: int) -> Int[NDArray, "P 4"]:
    """Quadrilaterals that fill a convex polygon of `size` corners. The last may be a triangle."""
    return np.minimum([(0, i, i + 1, i + 2) for i in range(1, size - 1, 2)], size - 1)


def _cut_polygons(corners: _Polygons, names: CellNumbers) -> Int[NDArray, "cells P 4"]:
    """Cut polygons with the `corners` into quadrilaterals and triangles.

    The result indexes the corners, anticlockwise. `names` are the cell numbers, for error messages.
    """
    count, size, _ = corners.shape
    quads = fan(size)
    if size == 3:
        return np.tile(quads, (count, 1, 1))
    widths = np.ptp(corners, axis=1)
    noise = round_off(corners.reshape(-1, 2))
    straight = (_STRAIGHT * widths.prod(axis=1) + widths @ noise[::-1])[:, None]
    is_convex = (_turn(np.roll(corners, 1, axis=1), corners, np.roll(corners, -1, axis=1)) > straight).all(1)
    is_convex &= (_turn(corners[:, :1], corners[:, 1:-1], corners[:, 2:]) > 0).all(axis=1)
    loops = np.zeros((count, len(quads) if is_convex.all() else size - 2, 4), int)
    loops[is_convex, : len(quads)] = quads
    if not is_convex.all():
        loops[~is_convex] = _clip_ears(corners[~is_convex], straight[~is_convex], names[~is_convex])
    return loops


def _turn(
    a: Float[NDArray, "... 2"], b: Float[NDArray, "... 2"], c: Float[NDArray, "... 2"]
) -> Float[NDArray, "..."]:
    """Twice the signed area of the triangle abc, which is positive if it runs anticlockwise."""
    return geometry.cross(b - a, c - a)


def _clip_ears(
    corners: _Polygons, straight: Float[NDArray, "cells 1"], names: CellNumbers
) -> Int[NDArray, "cells corners-2 4"]:
    """Cut polygons into triangles by ear clipping.

    A corner whose `_turn` is below `straight` counts as straight, and is no ear.
    """
    count, size, _ = corners.shape
    rows, left = np.arange(count)[:, None], np.tile(np.arange(size), (count, 1))
    triangles = []
    for k in range(size, 2, -1):
        b = corners[rows, left]
        a, c = np.roll(b, 1, axis=1), np.roll(b, -1, axis=1)
        area = _turn(a, b, c)
        is_ear = area > straight
        for shift in range(2, k - 1):
            other = np.roll(b, -shift, axis=1)
            is_ear &= np.min([_turn(a, b, other), _turn(b, c, other), _turn(c, a, other)], axis=0) < -straight
        for i in np.flatnonzero(~is_ear.any(axis=1))[:1]:
            raise ValueError(
                f"Cell {names[i]}, near {place(corners[i].mean(axis=0))}, crosses or overlaps itself. "
                "List its corners in order around it."
            )
        # Take the first ear that is nearly the best. Round-off could change which is the very best.
        quality = np.where(is_ear, area / ((b - a) ** 2 + (c - b) ** 2 + (a - c) ** 2).sum(axis=-1), 0)
        ear = (quality > 0.7 * quality.max(axis=1, keepdims=True)).argmax(axis=1)[:, None]
        triangles.append(left[rows, (ear + [-1, 0, 1, 1]) % k])
        left = left[np.arange(k) != ear].reshape(count, k - 1)
    return np.stack(triangles, axis=1)


def folded(patches: Patches) -> CellMask:
    """Which cells with `patches` are flat, or partly or wholly inside out."""
    dim = patches.shape[-1]
    places = [0.0, 1.0] if geometry.degree_of(patches, dim) == 1 else np.linspace(0, 1, 9)
    jacobians = geometry.determinant(geometry.mapped(patches, geometry.lattice(places, dim))[1])
    measure = geometry.volumes(patches)
    return ~(measure > 0) | (jacobians.min(axis=(1, 2)) < -1e-6 * measure)
