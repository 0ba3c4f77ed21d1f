"""A run's own cells, cut into small ones between whose corners ψ is nearly linear."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from ..mesh import geometry
from ..mesh.curves import bulges
from ..mesh.grids import tensor_points
from ..solution import Run

# The corners of a line, a quadrilateral and a hexahedron in VTK's order, from C order.
_VTK_ORDER = {1: [0, 1], 2: [0, 2, 3, 1], 3: [0, 4, 6, 2, 1, 5, 7, 3]}
_MOST_POINTS = 3e7
# The straight edges of the small cells deviate from a curved edge by about this share of the cell's size.
_SAG = 1e-3


class FineCells(NamedTuple):
    """Small cells. Each of the mesh's cells has points of its own, so that the jumps of ψ stay visible.

    Attributes:
        inner: The `points`, moved just inside their cell, where a potential has that cell's value.
        owner: The mesh's cell for each point.
        cells: The corners of each small cell, in VTK's order.
    """

    points: Float[NDArray, "points d"]
    inner: Float[NDArray, "points d"]
    owner: Int[NDArray, " points"]
    cells: Int[NDArray, "cells corners"]


def subdivide(run: Run, resolution: float, subdivisions: int | None) -> FineCells:
    """Cut the cells to give `resolution` points per wavelength, or each edge into `subdivisions` parts."""
    mesh = run.problem.mesh
    pieces = mesh.topology.pieces
    owner, piece = np.nonzero(np.ptp(pieces, axis=2))
    corners = np.asarray(mesh.points, float)[pieces[owner, piece]]
    patches = mesh.patches()[owner, piece]
    if subdivisions is None:
        parts = np.maximum(np.ceil(resolution * run.wavelengths(owner, _edges(corners)) - 1e-9), 1)
        if mesh.topology.is_curved:
            bend = bulges(geometry.outlines(patches)).max(1) / np.ptp(patches, axis=1).max(1)
            parts = np.maximum(parts, np.ceil(np.sqrt(bend / _SAG))[:, None])
    else:
        parts = np.full((len(owner), mesh.dim), float(subdivisions))
    if not (total := (parts + 1).prod(1).sum()) <= _MOST_POINTS:
        raise ValueError(
            f"Each frame would have {total:.3g} points, over the limit of {_MOST_POINTS:.0e}. "
            "Pass a lower `resolution`, or `subdivisions`."
        )

    is_grid = mesh.topology.axes is not None and mesh.moved_points is None
    blocks, offset = [], 0
    shapes, group = np.unique(parts.astype(int), axis=0, return_inverse=True)
    for j, shape in enumerate(shapes):
        chosen, (xi, cells) = np.flatnonzero(group == j), _cube(shape)
        points, inner = (
            _mapped(patches[chosen], s, is_grid).reshape(-1, mesh.dim) for s in (xi, xi.clip(1e-7, 1 - 1e-7))
        )
        cells = offset + len(xi) * np.arange(len(chosen))[:, None, None] + cells
        blocks.append((points, inner, owner[chosen].repeat(len(xi)), cells.reshape(-1, 2**mesh.dim)))
        offset += len(points)
    return FineCells(*map(np.concatenate, zip(*blocks)))


def _mapped(
    patches: Float[NDArray, "pieces nodes d"], xi: Float[NDArray, "points d"], is_grid: bool
) -> Float[NDArray, "pieces points d"]:
    """The images of points `xi` of the unit cube.

    On a grid they are made to lie exactly on a lattice, where ψ is far quicker to evaluate.
    """
    if not is_grid:
        return geometry.mapped(patches, xi)[0]
    return patches[:, :1] * (1 - xi) + patches[:, -1:] * xi


def _edges(corners: Float[NDArray, "pieces corners d"]) -> Float[NDArray, "pieces d d"]:
    """For each piece, the longest extent of its edges along each of its own axes."""
    dim = corners.shape[-1]
    cube = corners.reshape(-1, *(2,) * dim, dim)
    return np.stack(
        [abs(np.diff(cube, axis=1 + j)).reshape(len(cube), -1, dim).max(1) for j in range(dim)], 1
    )


def _cube(parts: Int[NDArray, " d"]) -> tuple[Float[NDArray, "points d"], Int[NDArray, "cells corners"]]:
    """The unit cube cut into `parts` along each axis: its points, and the corners of its cells."""
    dim, numbers = len(parts), np.arange((parts + 1).prod()).reshape(parts + 1)
    steps = np.ravel_multi_index(tuple(geometry.lattice([0, 1], dim).T), numbers.shape)
    lowest = numbers[(slice(-1),) * dim].reshape(-1, 1)
    return tensor_points([np.linspace(0, 1, n + 1) for n in parts]), lowest + steps[_VTK_ORDER[dim]]
