"""Building a topology from users' cells, with checks that they neither overlap nor leave a hidden wall.

A hidden wall arises where two cells touch without sharing a face. The solver would treat both sides as outer
boundary, and waves would be reflected inside the domain with no error.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._aliases import PointList
from ..exceptions import MeshWarning, warn
from . import elements, geometry
from .aliases import CellCorners, Curves
from .build import build
from .compare import TOUCHING, components, place, round_off
from .curves import STRAIGHT, edges_of
from .locate import find_cells
from .quadrature import face_rule
from .search import BoxTree
from .topology import Topology

_GAP_TOLERANCE = 1e-4
"""A gap or mismatch below this fraction of a cell's size is taken for rounding. It is a heuristic."""
_NARROWEST_GAP = 0.3
"""Unconnected parts that are closer than this fraction of a cell's thickness are refused.

It is a heuristic.
"""
_REMESH = "Mesh the parts together, so that they share the nodes where they meet"
_REORDER = "List its corners in VTK's order: around one face, then likewise around the opposite one"
_UNBEND = (
    "Its edges are curved too strongly: make the cells smaller there, or let the generator untangle them"
)


def checked_build(points: PointList, cells: CellCorners, curves: Curves = STRAIGHT) -> Topology:
    """The topology of `points` and `cells`. Doubled nodes are joined, with a warning."""
    twin = first_coincident_nodes(points, cells)
    doubled = np.flatnonzero(twin != np.arange(len(points)))
    cells = np.where(cells < 0, -1, twin[cells])
    topology = build(points, _without_repeats(points, cells), curves=twin[curves])
    for i in np.flatnonzero(elements.folded(topology.patches()))[:1]:
        cure = _UNBEND if topology.curved_cells[i] else _REORDER
        raise ValueError(
            f"Cell {i}, near {place(topology.centres[i])}, is twisted or overlaps itself. {cure}."
        )
    if topology.dim == 2:
        _refuse_crossings(topology)
    _refuse_hidden_walls(topology)
    if len(doubled):
        message = (
            f"{len(doubled)} doubled nodes were joined, the first at {place(points[doubled[0]])}, so waves "
            "pass there. If a wall was meant, give it a thickness; if not, merge the nodes in the mesh."
        )
        warn(MeshWarning(message))
    return topology


def first_coincident_nodes(points: PointList, cells: CellCorners) -> Int[NDArray, " n"]:
    """For each node, the lowest-numbered corner of any cell that lies at the same place."""
    used = np.unique(cells[cells >= 0])
    # Exact copies go first, since a search among many equal points takes quadratic time.
    places, first, copy_of = np.unique(points[used], axis=0, return_index=True, return_inverse=True)
    spacing = np.full(len(places), np.ptp(places, axis=0).max())
    np.minimum.at(spacing, copy_of, elements.node_spacing(points, cells)[used])
    reach = TOUCHING * spacing + round_off(places).max()
    distance, _ = KDTree(places).query(places, k=2)
    close = np.flatnonzero(distance[:, 1] <= reach)
    if len(close):
        around = reach[close, None]
        a, b = BoxTree.around(places[close], places[close]).meeting(
            places[close] - around, places[close] + around
        )
        site = components(len(places), close[a], close[b])
    else:
        site = np.arange(len(places))
    lowest = np.full(len(places), len(points))
    np.minimum.at(lowest, site, used[first])
    twin = np.arange(len(points))
    twin[used] = lowest[site[copy_of]]
    return twin


def _without_repeats(points: PointList, cells: CellCorners) -> CellCorners:
    """Drop corners that a polygon lists twice in a row, as closed rings and collapsed quadrilaterals do."""
    if points.shape[1] == 2:
        edges = edges_of(cells)
        keep = (cells >= 0) & (edges[..., 0] != edges[..., 1])
        keep[:, 0] |= ~keep.any(axis=1)
        order = np.argsort(~keep, axis=1, kind="stable")[:, : keep.sum(axis=1).max()]
        cells = np.take_along_axis(np.where(keep, cells, -1), order, axis=1)
    rising = np.sort(cells, axis=1)
    repeats = ((rising[:, 1:] == rising[:, :-1]) & (rising[:, 1:] >= 0)).any(axis=1)
    for i in np.flatnonzero(repeats | ((cells >= 0).sum(axis=1) <= points.shape[1]))[:1]:
        raise ValueError(
            f"Cell {i}, near {place(points[cells[i, 0]])}, has two corners at one place, so it or a part of "
            f"it has zero {('length', 'area', 'volume')[points.shape[1] - 1]}. Remove the cell or the corner."
        )
    return cells


def _refuse_crossings(topology: Topology) -> None:
    """In 2D, two outer edges that cross belong to cells that overlap."""
    ends, owner = (
        topology.points[topology.face_nodes[topology.outer, 0]],
        topology.face_cells[topology.outer, 0],
    )
    low, high = ends.min(axis=1), ends.max(axis=1)
    a, b = BoxTree.around(low, high).meeting(low, high)
    tangents = ends[:, 1] - ends[:, 0]
    lengths = np.linalg.norm(tangents, axis=1)
    slack = TOUCHING * np.minimum(lengths[a], lengths[b]) + round_off(ends[:, 0]).max()

    def straddles(edge: Int[NDArray, " pairs"], line: Int[NDArray, " pairs"]) -> Bool[NDArray, " pairs"]:
        heights = geometry.cross(tangents[line, None], ends[edge] - ends[line, :1]) / lengths[line, None]
        return (heights.min(axis=1) < -slack) & (heights.max(axis=1) > slack)

    for i in np.flatnonzero(straddles(a, b) & straddles(b, a))[:1]:
        start, u, v = ends[a[i], 0], tangents[a[i]], tangents[b[i]]
        crossing = start + u * geometry.cross(ends[b[i], 0] - start, v) / geometry.cross(u, v)
        raise ValueError(
            f"Cells {owner[a[i]]} and {owner[b[i]]} overlap: edges cross at {place(crossing)}. {_REMESH}."
        )


def _refuse_hidden_walls(topology: Topology) -> None:
    """Refuse a mesh that has a cell just outside one of its outer faces.

    This also finds every overlap. An interior face has a cell on either side, so a part of the domain that is
    covered twice is bounded by outer faces.
    """
    outer, dim = topology.outer, topology.dim
    faces, owner = topology.face_patches(faces=outer), topology.face_cells[outer, 0]
    areas = np.linalg.norm(geometry.face_frames(faces)[1], axis=1)
    thickness = np.minimum(topology.volumes[owner] / areas, areas ** (1 / (dim - 1)) if dim > 1 else np.inf)
    noise = 32 * round_off(topology.bounds).max()

    def cells_beyond(
        spots: list[float], distance: float
    ) -> tuple[Float[NDArray, "faces q d"], Int[NDArray, "faces q"]]:
        """Points on the outer faces, and the cells found `distance` thicknesses beyond them, or -1."""
        x, tangents = geometry.mapped(faces, geometry.lattice(spots, dim - 1))
        normals = topology.face_sign[outer, None, None] * geometry.natural_normal(tangents)
        normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
        probes = x + (distance * thickness[:, None, None] + noise) * normals
        return x, find_cells(topology, probes.reshape(-1, dim)).reshape(x.shape[:2])

    x, beyond = cells_beyond([0.1, 0.5, 0.9], _GAP_TOLERANCE)
    for i, j in np.argwhere((beyond >= 0) & (beyond != owner[:, None]))[:1]:
        raise ValueError(
            f"Cells {owner[i]} and {beyond[i, j]} overlap, or touch without sharing a face, at "
            f"{place(x[i, j])}, which would act as a hidden wall. {_REMESH}"
            + (": hanging nodes are not supported in 3D." if dim == 3 else ".")
        )
    # Parts that were meshed apart along a curve may leave slivers between them, and no overlap.
    part = components(topology.n_cells, *topology.face_cells[~outer].T)
    if part.any():
        x, beyond = cells_beyond([0.5], _NARROWEST_GAP)
        for i, j in np.argwhere((beyond >= 0) & (part[beyond] != part[owner, None]))[:1]:
            raise ValueError(
                f"Cells {owner[i]} and {beyond[i, j]} are in unconnected parts, with only a sliver between "
                f"them at {place(x[i, j])}, which would act as a hidden wall. {_REMESH}. If it is meant, "
                "make the cells beside it no larger than it is."
            )


def check_moved(topology: Topology, points: PointList) -> None:
    """Refuse new `points` on which the cells no longer fit together."""
    patches = topology.patches(points)
    for i in np.flatnonzero(elements.folded(patches))[:1]:
        raise ValueError(
            f"The new points leave cell {i}, which was at {place(topology.centres[i])}, inverted, flat or "
            "folded. Move the nodes less, or build a new mesh."
        )
    sides = points[topology.face_nodes]
    noise = round_off(points[topology.used]).max()
    size = geometry.diameters(patches)
    shifts = sides[:, 1] - sides[:, 0]
    mismatch = np.abs(shifts - shifts[:, :1]).max(axis=(1, 2))
    for i in np.flatnonzero(mismatch > _GAP_TOLERANCE * size[topology.face_cells[:, 0]] + noise)[:1]:
        raise ValueError(
            f"The new points make the periodic face at {place(sides[i, 0].mean(axis=0))} differ from its "
            "image. Move the nodes of opposite periodic sides alike."
        )
    if topology.dim == 2:
        # If a hanging node leaves its edge, the area that the cell's faces enclose differs from the cell's
        # own.
        exists = topology.face_cells >= 0
        owner, sign = topology.face_cells[exists], (topology.face_sign[:, None] * [1, -1])[exists]
        edges = topology.face_patches(points, *np.nonzero(exists)) - patches[owner, 0, :1]
        x, lengths, normals = face_rule(edges, sign, (edges.shape[1],))
        enclosed = np.bincount(owner, (lengths * (x * normals).sum(-1)).sum(1) / 2)
        area = geometry.volumes(patches)
        for i in np.flatnonzero(np.abs(enclosed - area) > _GAP_TOLERANCE * area + noise * size)[:1]:
            raise ValueError(
                f"The new points take a hanging node off an edge of cell {i}, which was at "
                f"{place(topology.centres[i])}. Keep it on the edge, or list it among that cell's corners."
            )
