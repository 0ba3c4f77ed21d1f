"""The intersections of the cells of two meshes, over which fields on both can be integrated together."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from . import elements, geometry
from .compare import round_off
from .grids import tensor_points
from .locate import find_cells
from .search import BoxTree
from .topology import Topology

_SLIVER = 1e-13
"""An intersection below this fraction of the smaller cell's area is round-off, and is dropped."""
_MOST_CUTS = 4
"""A 3D cell is cut into at most this many parts per axis. It is a heuristic that bounds the cost."""

Overlay = tuple[Int[NDArray, " pieces"], Int[NDArray, " pieces"], Float[NDArray, "pieces 2**d d"]]
"""The new cell, the old cell and the corners of each piece."""


def overlay(new: Topology, old: Topology) -> Overlay:
    """Multilinear pieces that each lie in one cell of both meshes, ordered by new cell.

    They are exact in 1D, in 2D and for two grids of boxes. Other 3D cells are cut evenly, and a part goes to
    the old cell at its centre.
    """
    if new.dim != old.dim:
        raise ValueError(f"A {old.dim}D mesh cannot be laid over a {new.dim}D one. Use meshes of one domain.")
    if np.array_equal(new.points, old.points) and np.array_equal(new.cells, old.cells):
        cells, corners = _pieces(new)
        return cells, cells, corners
    if new.dim == 1 or (new.axes is not None and old.axes is not None):
        new_cells, old_cells, corners = _boxes(new, old)
    else:
        new_cells, old_cells, corners = (_polygons if new.dim == 2 else _solids)(new, old)
    order = np.argsort(new_cells, kind="stable")
    order = order[(new_cells[order] >= 0) & (old_cells[order] >= 0)]
    return new_cells[order], old_cells[order], corners[order]


def _pieces(topology: Topology) -> tuple[Int[NDArray, " pieces"], Float[NDArray, "pieces 2**d d"]]:
    """The cell and the corners of each piece that is not padding."""
    is_real = np.ptp(topology.pieces, axis=2) > 0
    return np.nonzero(is_real)[0], topology.points[topology.pieces[is_real]]


def _boxes(new: Topology, old: Topology) -> Overlay:
    """Intersect two grids of boxes, or two 1D meshes, by merging their nodes along each axis."""
    axes = []
    for a, b in zip(*(mesh.axes or [mesh.points[mesh.cells, 0]] for mesh in (new, old))):
        nodes = np.union1d(a, b)
        axes.append(nodes[np.append(True, np.diff(nodes) > round_off(nodes))])
    low, high = tensor_points([x[:-1] for x in axes]), tensor_points([x[1:] for x in axes])
    corners = np.where(geometry.lattice([0, 1], new.dim), high[:, None], low[:, None])
    return find_cells(new, (low + high) / 2), find_cells(old, (low + high) / 2), corners


def _polygons(new: Topology, old: Topology) -> Overlay:
    """Clip each convex piece of the new mesh by those of the old one (Sutherland and Hodgman)."""
    (new_cells, subjects), (old_cells, windows) = _pieces(new), _pieces(old)
    noise = round_off(new.bounds)
    tree = BoxTree.around(windows.min(axis=1), windows.max(axis=1))
    i, j = tree.meeting(subjects.min(axis=1) + noise, subjects.max(axis=1) - noise)
    origin = subjects[i, :1]
    loops, window = subjects[i][:, elements.LOOP] - origin, windows[j][:, elements.LOOP] - origin
    for k in range(4):
        loops = _clip(loops, window[:, k], window[:, (k + 1) % 4], noise.max())
    quads = loops[:, elements.fan(loops.shape[1])]
    areas = geometry.cross(quads[:, :, 2] - quads[:, :, 0], quads[:, :, 3] - quads[:, :, 1]) / 2
    least = _SLIVER * np.minimum(new.volumes[new_cells[i]], old.volumes[old_cells[j]])
    pair, part = np.nonzero(areas > least[:, None])
    return new_cells[i[pair]], old_cells[j[pair]], origin[pair] + quads[pair, part][:, elements.SQUARE]


def _clip(
    loops: Float[NDArray, "loops k 2"],
    start: Float[NDArray, "loops 2"],
    end: Float[NDArray, "loops 2"],
    noise: float,
) -> Float[NDArray, "loops corners 2"]:
    """The parts of convex `loops` to the left of the lines from `start` to `end`.

    Short loops repeat their last corner, and empty ones shrink to a point.
    """
    height = geometry.cross((end - start)[:, None], loops - start[:, None])
    height[np.abs(height) <= noise * np.linalg.norm(end - start, axis=1, keepdims=True)] = 0
    following, next_height = np.roll(loops, -1, axis=1), np.roll(height, -1, axis=1)
    crosses = np.sign(height) * np.sign(next_height) < 0
    crossings = loops + (height / np.where(crosses, height - next_height, 1))[..., None] * (following - loops)
    shape = len(loops), 2 * loops.shape[1]
    candidates = np.stack([loops, crossings], axis=2).reshape(*shape, 2)
    keep = np.stack([(height >= 0) & (loops != following).any(axis=2), crosses], axis=2).reshape(shape)
    counts = keep.sum(axis=1, keepdims=True)
    slots = np.minimum(np.arange(counts.max(initial=3)), np.maximum(counts - 1, 0))
    rows = np.arange(len(loops))[:, None]
    return candidates[rows, np.argsort(~keep, axis=1, kind="stable")[rows, slots]]


def _solids(new: Topology, old: Topology) -> Overlay:
    """Keep each new cell whole if it lies within one old cell, and otherwise cut it into equal parts."""
    cells, corners = _pieces(new)
    probes, _ = geometry.mapped(corners, geometry.lattice([1e-3, 1 - 1e-3], 3))
    hosts = find_cells(old, probes.reshape(-1, 3)).reshape(-1, 8)
    is_whole = (hosts == hosts[:, :1]).all(axis=1) & (hosts[:, 0] >= 0)

    cuts = int(np.clip(np.ceil(2 * (old.n_cells / new.n_cells) ** (1 / 3)), 2, _MOST_CUTS))
    xi = (geometry.lattice(range(cuts), 3)[:, None] + geometry.lattice([0, 1], 3)) / cuts
    parts = geometry.mapped(corners[~is_whole], xi.reshape(-1, 3))[0].reshape(-1, 8, 3)
    return (
        np.append(cells[is_whole], np.repeat(cells[~is_whole], cuts**3)),
        np.append(hosts[is_whole, 0], find_cells(old, parts.mean(axis=1))),
        np.concatenate([corners[is_whole], parts]),
    )
