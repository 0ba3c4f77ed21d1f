"""Building a topology, with its regions and boundaries, from the `Contents` of a file."""

import unicodedata
from dataclasses import replace

import numpy as np
from jaxtyping import Int
from numpy.typing import NDArray

from ..._aliases import CellMask, FaceMask, PointList
from ..._tracing import classify
from ...mesh import arguments, geometry
from ...mesh.aliases import CellCorners
from ...mesh.checks import checked_build, first_coincident_nodes
from ...mesh.compare import number_rows, round_off
from ...mesh.cover import face_probes, on_faces
from ...mesh.elements import SQUARE, pad
from ...mesh.topology import Topology
from .contents import ABSENT, Contents, GroupMembers, Groups
from .curved import curved_edges, is_curved_solid
from .groups import chosen_groups
from .skfem import with_skfem_groups

_FLAT = 1e-10
"""An axis is dropped if the mesh's width along it is below this fraction of the largest width."""
_LARGEST = 1e100
"""Beyond this the volumes of cells overflow."""
_STRAIGHTENED = "its curved cells are read by their corners, with straight sides"


def assemble(contents: Contents, regions: str | None) -> Topology:
    """The topology whose cells are the elements of the highest dimension. Adds to `contents.notes`."""
    if contents.dim == 0:
        raise ValueError("It has no cells. Generate the mesh before saving it.")
    contents = with_skfem_groups(contents)
    contents = replace(contents, points=_flattened(contents))
    groups = _normalised(chosen_groups(contents, regions))

    # Cells keep the order of the file, which users' arrays per cell follow.
    numbers = contents.numbers_of(contents.dim)
    order = np.argsort(numbers, kind="stable")
    numbers = numbers[order]
    cells = pad([block.corners for block in contents.blocks_of(contents.dim)])[order]
    cell_of, first = _merge_repeats(cells, numbers, [*groups.values(), *contents.groups.values()])

    used = np.unique(cells[cells >= 0])
    cells = np.where(cells < 0, -1, np.searchsorted(used, cells))[first]
    topology = _built(contents, used, cells)

    named = _regions(groups, numbers, cell_of, contents.notes)
    boundaries = _under_facets(topology, contents, groups)
    if contents.node_groups:
        node_of = np.full(len(contents.points), -1)
        node_of[used] = first_coincident_nodes(contents.points[used], cells)
        for name, members in _normalised(contents.node_groups).items():
            faces = _between_nodes(topology, node_of[members], named.get(name))
            if faces.any():
                boundaries.setdefault(name, faces)
    return replace(topology, regions=named, boundaries=boundaries)


def _normalised(groups: Groups) -> Groups:
    """The groups with their names in Unicode's composed form, which is what a keyboard types."""
    return {unicodedata.normalize("NFC", name): members for name, members in groups.items()}


def _flattened(contents: Contents) -> PointList:
    """The points, with only the coordinates that vary over the cells."""
    dim = contents.dim
    nodes = np.unique(np.concatenate([block.nodes.ravel() for block in contents.blocks_of(dim)]))
    points = arguments.point_array(contents.points[nodes[nodes != ABSENT]])
    if abs(points).max() > _LARGEST:
        raise ValueError(
            f"It has a coordinate of size {abs(points).max():.3g}. Correct it, or change the unit."
        )
    widths = np.ptp(points, axis=0)
    varying = np.flatnonzero(widths > _FLAT * widths.max() + round_off(points))
    if len(varying) > dim:
        raise ValueError(
            f"Its cells are {dim}D, but they extend along {len(varying)} axes. Lay it along the axes, or "
            f"save the {dim + 1}D cells too: if Gmsh has physical groups, it saves only the cells in them."
        )
    if len(varying) < dim:
        raise ValueError(
            f"Its cells are {dim}D, but their points vary along only {len(varying)} axes, so they have zero "
            f"{('length', 'area', 'volume')[dim - 1]}. Check the type of the elements, and the coordinates."
        )
    if varying[-1] == dim - 1:
        return contents.points[:, :dim]
    contents.notes.append(
        f"its axes {', '.join('xyz'[j] for j in varying)} are read as {', '.join('xyz'[:dim])}"
    )
    return contents.points[:, varying]


def _merge_repeats(
    cells: CellCorners, numbers: Int[NDArray, " cells"], groups: list[GroupMembers]
) -> tuple[Int[NDArray, " cells"], Int[NDArray, " kept"]]:
    """For every row of `cells` the number of the kept cell that it equals, and the rows to keep.

    Gmsh 2.2 lists a cell once for each of its groups, and such repeats are merged. If a cell is repeated
    within one group, nothing is merged, so that the check for overlaps refuses the mesh.
    """
    same = number_rows(np.sort(cells, axis=1))
    if same.max() + 1 == len(cells):
        return np.arange(len(cells)), np.arange(len(cells))
    group = np.full(len(cells), -1)
    for i, members in enumerate(groups):
        group[np.isin(numbers, members)] = i
    if number_rows(np.column_stack([same, group])).max() + 1 < len(cells):
        same = np.arange(len(cells))
    return classify(same)


def _built(contents: Contents, used: Int[NDArray, " used"], cells: CellCorners) -> Topology:
    """The topology of `cells` between the `used` points, with their curves where that is possible."""
    blocks = contents.blocks_of(contents.dim)
    corners = contents.points[used]
    cells = arguments.cell_array(cells, corners)
    ends, inner = curved_edges(contents.points, blocks, contents.weights)
    if len(ends):
        nodes = arguments.point_array(np.vstack([corners, *inner]))
        start, end = np.searchsorted(used, ends).T
        between = np.arange(len(used), len(nodes)).reshape(len(ends), -1)
        curves = np.column_stack([start, between, end])
        try:
            return checked_build(nodes, cells, curves)
        except ValueError as error:
            # Mesh generators often leave a cell that its curves fold slightly, so the straight mesh is tried.
            # An error with any other cause is raised again there.
            contents.notes.append(f"{_STRAIGHTENED}, since the curves fail. {str(error).rstrip('.')}")
    if contents.dim == 3 and any(is_curved_solid(contents.points, block) for block in blocks):
        contents.notes.append(
            f"{_STRAIGHTENED}. Refine the mesh in its generator to follow the curves more closely"
        )
    return checked_build(corners, cells)


def _regions(
    groups: Groups, numbers: Int[NDArray, " elements"], cell_of: Int[NDArray, " elements"], notes: list[str]
) -> dict[str, CellMask]:
    """The mask of each group that contains any cells."""
    regions = {}
    for name, members in groups.items():
        inside = np.bincount(cell_of, np.isin(numbers, members)) > 0
        if inside.any():
            regions[name] = inside
    if "default" in regions:
        regions["default_"] = regions.pop("default")
        notes.append('the region name "default" is reserved, so that region is called "default_"')
    return regions


def _under_facets(topology: Topology, contents: Contents, groups: Groups) -> dict[str, FaceMask]:
    """The mask of the faces that each group of facets covers.

    Facets are the file's elements of one dimension less than the cells. They are matched by position and not
    by node numbers, which also finds faces whose nodes were joined or that hanging nodes have split.
    """
    cube = {1: [0], 2: [0, 1], 3: SQUARE}[topology.dim]
    blocks = [block for block in contents.blocks_of(topology.dim - 1) if len(block.kind.corners) <= len(cube)]
    if not blocks or not groups:
        return {}
    numbers = np.concatenate([block.numbers for block in blocks])
    nodes = np.concatenate(
        [block.corners[:, np.minimum(cube, len(block.kind.corners) - 1)] for block in blocks]
    )
    chords = geometry.face_frames(topology.points[topology.face_nodes[:, 0]])[0]
    facets = arguments.real_array(contents.points[nodes], "facets")
    face, facet = on_faces(chords, face_probes(topology)[1], facets)
    boundaries = {}
    for name, members in groups.items():
        rows = np.flatnonzero(np.isin(numbers, members))
        if stray := np.count_nonzero(~np.isin(rows, facet)):
            contents.notes.append(
                f"{stray} of the {len(rows)} facets of {name!r} are not faces of any cell, and are left out. "
                "Embed them in the domain before meshing it"
            )
        if stray < len(rows):
            boundaries[name] = np.bincount(face[np.isin(facet, rows)], minlength=len(topology.face_cells)) > 0
    return boundaries


def _between_nodes(topology: Topology, nodes: GroupMembers, region: CellMask | None) -> FaceMask:
    """The mask of the outer faces whose corners are all among `nodes`, if these describe a boundary.

    The mask is empty if any of the nodes is inside the domain, or if they include all the corners of
    `region`, the region of the same name.
    """
    nodes = nodes[nodes >= 0]
    corners = topology.face_nodes[:, 0]
    is_inside = not np.isin(nodes, corners[topology.outer]).all()
    if region is not None and not is_inside:
        cells = topology.cells[region]
        is_inside = bool(np.isin(cells[cells >= 0], nodes).all())
    return topology.outer & np.isin(corners, nodes).all(axis=1) & (not is_inside)
