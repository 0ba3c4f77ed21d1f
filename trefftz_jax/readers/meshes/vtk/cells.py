"""VTK's cell types, and the conversion of a data set to `Contents`, for the legacy and the XML reader."""

from dataclasses import dataclass, field, replace
from itertools import product
from math import isqrt

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..contents import Block, Contents, ElementValues, joined_arrays, require_count, require_nodes
from ..kinds import OTHER_CELLS, ElementKind, plane_kind, polygon, usual_kind

_EMPTY = 0
_POLYGON = 7
_QUADRATIC_POLYGON = 36
_PIXEL = 8
_VOXEL = 11
_FIXED = {
    1: usual_kind("point"),
    3: usual_kind("line"),
    5: usual_kind("triangle"),
    _PIXEL: ElementKind(2, 4, (0, 1, 3, 2)),
    9: usual_kind("quad"),
    10: usual_kind("tetra"),
    _VOXEL: ElementKind(3, 8, (0, 1, 3, 2, 4, 5, 7, 6)),
    12: usual_kind("hexahedron"),
    13: usual_kind("wedge"),
    21: usual_kind("line", 3),
    22: usual_kind("triangle", 6),
    23: usual_kind("quad", 8),
    24: usual_kind("tetra", 10),
    25: usual_kind("hexahedron", 20),
    26: usual_kind("wedge", 15),
    28: usual_kind("quad", 9),
    29: usual_kind("hexahedron", 27),
    30: plane_kind(6, (1, 0, 1, 0)),
    31: replace(usual_kind("wedge"), size=12, on_edges=6),
    32: usual_kind("wedge", 18),
    33: usual_kind("hexahedron", 24),
    34: usual_kind("triangle", 7),
    35: usual_kind("line", 4),
}
# Poly-vertices, polylines and triangle strips are split into cells of these kinds, on consecutive nodes.
_STRIPS = {2: _FIXED[1], 4: _FIXED[3], 6: _FIXED[5]}
_SHAPES = ["line", "triangle", "quad", "tetra", "hexahedron", "wedge"]
_LAGRANGE = dict(enumerate(_SHAPES, 68))
_BEZIER = dict(enumerate(_SHAPES, 75))
_REFUSED = {
    "pyramids": (14, 27, 37, 74, 81),
    "prisms on five or six corners": (15, 16),
    "general polyhedra": (41, 42),
}
POLY_TYPES = (2, 4, _POLYGON, 6)
"""The types of the vertices, lines, polygons and strips of polygonal data, numbered in this order."""
_GHOSTS = 1 | 32
"""The bits of vtkGhostType for cells that another piece owns, and for those that are blanked."""
_MOST_GRID_POINTS = 10**7


@dataclass(frozen=True)
class VtkCells:
    """The `types` and `sizes` of some cells, and their `nodes` one after another."""

    types: Int[NDArray, " cells"]
    sizes: Int[NDArray, " cells"]
    nodes: Int[NDArray, " entries"]

    def __post_init__(self) -> None:
        require_count("cell types", len(self.sizes), len(self.types))
        if (self.sizes < 0).any() or (self.sizes > len(self.nodes)).any():
            raise ValueError("It is truncated or damaged: its offsets do not fit its cells. Save it again.")
        require_count("entries in its cells", int(self.sizes.sum()), len(self.nodes))


@dataclass
class Piece:
    """A data set, or one of its parts. Each array has one value per cell."""

    points: Float[NDArray, "n 3"]
    cells: VtkCells
    arrays: dict[str, ElementValues] = field(default_factory=dict)
    degrees: Int[NDArray, "3*cells"] | None = None
    """The degrees along the three axes, cell after cell, if the file gives them."""
    weights: Float[NDArray, " n"] | None = None


def chained(lists: list[VtkCells]) -> VtkCells:
    """The cells of several lists, in order."""
    nothing = np.zeros(0, np.int64)
    types = np.concatenate([nothing, *(cells.types for cells in lists)])
    sizes = np.concatenate([nothing, *(cells.sizes for cells in lists)])
    return VtkCells(types, sizes, np.concatenate([nothing, *(cells.nodes for cells in lists)]))


def grid_cells(counts: list[int]) -> VtkCells:
    """The cells of a structured grid with `counts` points along x, y and z, where x runs fastest."""
    total = counts[0] * counts[1] * counts[2]
    if min(counts) < 1 or total > _MOST_GRID_POINTS:
        raise ValueError(f"It is a grid of {counts} points, which are too few or too many. Resample it.")
    index = np.arange(total).reshape([count for count in reversed(counts) if count > 1])
    corners = [np.ravel(index[part]) for part in product([slice(-1), slice(1, None)], repeat=index.ndim)]
    cell_type = [1, 3, _PIXEL, _VOXEL][index.ndim]
    count = len(corners[0])
    return VtkCells(np.full(count, cell_type), np.full(count, len(corners)), np.stack(corners, -1).ravel())


def contents_of(pieces: list[Piece]) -> Contents:
    """The contents of a file, with the points and the cells of its `pieces` numbered consecutively."""
    blocks = []
    arrays = []
    first_point = 0
    first_cell = 0
    for piece in pieces:
        require_nodes(piece.cells.nodes, len(piece.points))
        numbers = first_cell + np.arange(len(piece.cells.types))
        for name, values in piece.arrays.items():
            require_count(f"values of {name!r}", len(numbers), len(values))
        arrays.append((numbers, piece.arrays))
        for block in _blocks(piece):
            blocks.append(Block(block.kind, first_point + block.nodes, first_cell + block.numbers))
        first_point += len(piece.points)
        first_cell += len(numbers)
    points = np.concatenate([np.zeros((0, 3)), *(piece.points for piece in pieces)])
    return Contents(points, blocks, arrays=joined_arrays(arrays, first_cell), weights=_weights(pieces))


def _weights(pieces: list[Piece]) -> Float[NDArray, " n"] | None:
    if all(piece.weights is None for piece in pieces):
        return None
    parts = [np.ones(len(piece.points)) if piece.weights is None else piece.weights for piece in pieces]
    weights = np.concatenate(parts)
    require_count("rational weights", sum(len(piece.points) for piece in pieces), len(weights))
    if not (np.isfinite(weights) & (weights > 0)).all():
        raise ValueError("Its rational weights are not all positive. Save it with Lagrange cells.")
    return weights


def _blocks(piece: Piece) -> list[Block]:
    cells = piece.cells
    starts = np.cumsum(cells.sizes) - cells.sizes
    degrees = np.zeros((len(starts), 3), int) if piece.degrees is None else piece.degrees
    require_count("degrees", 3 * len(starts), degrees.size)
    layouts = np.column_stack([cells.types, cells.sizes, degrees.reshape(-1, 3)])
    kept = np.flatnonzero((cells.types != _EMPTY) & ~_is_ghost(piece))
    _, first, layout_of = np.unique(layouts[kept], axis=0, return_index=True, return_inverse=True)
    blocks = []
    for i, (cell_type, size, *along) in enumerate(layouts[kept[first]].tolist()):
        numbers = kept[layout_of.ravel() == i]
        nodes = cells.nodes[starts[numbers, None] + np.arange(size)]
        if cell_type not in _STRIPS:
            blocks.append(Block(_kind(cell_type, size, along), nodes, numbers))
        elif size >= _STRIPS[cell_type].size:
            blocks += _unrolled(_STRIPS[cell_type], nodes, numbers)
    return blocks


def _is_ghost(piece: Piece) -> Bool[NDArray, " cells"]:
    flags = piece.arrays.get("vtkGhostType")
    if flags is None or flags.dtype.kind != "i":
        return np.zeros(len(piece.cells.types), bool)
    return flags & _GHOSTS > 0


def _unrolled(
    kind: ElementKind, nodes: Int[NDArray, "strips size"], numbers: Int[NDArray, " strips"]
) -> list[Block]:
    """The cells in some strips. A cell that repeats a node only turns the strip's corner, and is dropped."""
    runs = sliding_window_view(nodes, kind.size, axis=1)
    is_proper = (np.diff(np.sort(runs, axis=-1), axis=-1) > 0).all(axis=-1)
    owners = numbers[np.nonzero(is_proper)[0]]
    return [Block(kind, runs[is_proper], owners)] if len(owners) else []


def _kind(cell_type: int, size: int, degrees: list[int]) -> ElementKind:
    if cell_type in _FIXED:
        require_count(f"nodes in a cell of type {cell_type}", _FIXED[cell_type].size, size)
        return _FIXED[cell_type]
    if cell_type == _POLYGON:
        return polygon(size)
    if cell_type == _QUADRATIC_POLYGON:
        return plane_kind(size, (1,) * polygon(size // 2).size)
    if cell_type in _LAGRANGE:
        return _high_order(_LAGRANGE[cell_type], size, degrees)
    if cell_type in _BEZIER:
        return _as_bezier(_high_order(_BEZIER[cell_type], size, degrees))
    names = (name for name, types in _REFUSED.items() if cell_type in types)
    what = next(names, f"cells of VTK's type {cell_type}")
    raise ValueError(f"It has {what}, which are not supported. {OTHER_CELLS}")


def _high_order(shape: str, size: int, degrees: list[int]) -> ElementKind:
    p, q, r = degrees
    if shape == "quad" and min(p, q) > 0:
        require_count("nodes in a quadrilateral", (p + 1) * (q + 1), size)
        return plane_kind(size, (p - 1, q - 1, p - 1, q - 1))
    if shape == "hexahedron" and min(degrees) > 0:
        require_count("nodes in a hexahedron", (p + 1) * (q + 1) * (r + 1), size)
        return replace(usual_kind(shape), size=size, on_edges=4 * (p + q + r - 3))
    if shape == "wedge" and min(p, r) > 0 and p != r:
        require_count("nodes in a wedge", (p + 1) * (p + 2) // 2 * (r + 1), size)
        return replace(usual_kind(shape), size=size, on_edges=6 * (p - 1) + 3 * (r - 1))
    if shape == "quad" and isqrt(size) ** 2 != size:
        raise ValueError(
            f"It has quadrilaterals with {size} nodes, but not their degrees along each axis. "
            "Save it as .vtu, with its HigherOrderDegrees."
        )
    return usual_kind(shape, size)


def _as_bezier(kind: ElementKind) -> ElementKind:
    edges = kind.edges
    if len(edges) == 4:
        # A quadrilateral's edges all run along its axes, so the last two run against its outline.
        edges = (edges[0], edges[1], edges[2][::-1], edges[3][::-1])
    return replace(kind, edges=edges, is_bezier=True)
