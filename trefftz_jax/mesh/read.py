"""From a mesh file to a named topology."""

import json
import os
import re
import subprocess
import sys
import tempfile
import unicodedata
import warnings
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BarycentricInterpolator

from ..exceptions import MeshWarning
from . import arguments, geometry
from .checks import checked_build
from .compare import number_rows, round_off
from .cover import face_probes, on_faces
from .curves import STRAIGHT, stations
from .elements import SQUARE, pad
from .topology import Topology

# Where the corners are among an element's nodes, and its number of edges.
_FAMILIES = {
    "vertex": ([0], 0),
    "line": ([0, 1], 1),
    "triangle": ([0, 1, 2], 3),
    "quad": ([0, 1, 2, 3], 4),
    "pixel": ([0, 1, 3, 2], 4),
    "tetra": ([0, 1, 2, 3], 6),
    "wedge": ([0, 1, 2, 3, 4, 5], 9),
    "hexahedron": ([0, 1, 2, 3, 4, 5, 6, 7], 12),
}
_VTK_FAMILIES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_CURVED = 1e-4


@dataclass(frozen=True)
class _Block:
    """Elements of one type."""

    kind: str
    dim: int
    nodes: NDArray
    numbers: NDArray
    """The place (m,) of each among all the elements of the file."""

    @property
    def family(self) -> tuple[list[int], int]:
        name = re.sub(r"^vtk_(lagrange|bezier)_|\d+$", "", self.kind.lower())
        name, size = _VTK_FAMILIES.get(name, name), self.nodes.shape[1]
        corners, edges = (list(range(size)), size) if name == "polygon" else _FAMILIES.get(name, ([], 0))
        if not 0 < len(corners) <= size:
            raise ValueError(
                f"It has cells of type {self.kind!r} with {size} nodes. Mesh it with intervals, polygons, "
                "tetrahedra, wedges or hexahedra."
            )
        return corners, edges

    @property
    def corners(self) -> NDArray:
        return self.nodes[:, self.family[0]]

    @property
    def order(self) -> int | None:
        """The degree of the edges of plane elements whose nodes lie on them; None for all others."""
        size, sides = self.nodes.shape[1], self.family[1]
        if self.dim != 2 or "bezier" in self.kind.lower():
            return None
        complete = {(p + 1) * (p + 2) // 2 if sides == 3 else (p + 1) ** 2: p for p in range(2, 11)}
        return (complete | {sides: 1, 2 * sides: 2, 2 * sides + 1: 2}).get(size)


def read(path: str | os.PathLike) -> Topology:
    """The mesh in a file, with its groups of cells as regions and its groups of faces as boundaries."""
    path = Path(path).expanduser()
    path.open("rb").close()  # A file that is missing or locked raises the usual OSError.
    try:
        points, blocks, groups, notes = _decode(path)
        topology = _assemble(points, blocks, groups, notes)
    except ValueError as error:
        raise ValueError(f"Cannot read the mesh {str(path)!r}. {error}") from None
    for note in notes:
        warnings.warn(f"{path.name}: {note}.", MeshWarning, stacklevel=3)
    return topology


def _decode(path: Path) -> tuple[NDArray, list[_Block], dict[str, NDArray], list[str]]:
    """Run `decode.py` on the file. Returns the points, the blocks, the groups of elements, and notes."""
    # Some formats keep their data in a second file of the same name.
    files = {path, *filter(Path.is_file, (path.with_suffix(s) for s in (".h5", ".node", ".ele")))}
    megabytes = sum(file.stat().st_size for file in files) / 2**20
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "OPENBLAS_NUM_THREADS": "1",
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder, script = Path(scratch), Path(__file__).with_name("decode.py")
        command = [sys.executable, "-P", str(script), str(path), scratch, str(megabytes)]
        try:
            run = subprocess.run(
                command, env=environment, input=b"", capture_output=True, timeout=60 + 10 * megabytes
            )
        except subprocess.TimeoutExpired:
            run = None
        if run is None or run.returncode < 0:
            raise ValueError("It is truncated or damaged: reading it did not come to an end. Save it again.")
        if run.returncode:
            raise RuntimeError(
                f"The mesh reader failed to run:\n{run.stderr.decode(errors='replace')[-2000:]}"
            )
        if (folder / "error.txt").exists():
            cause = (folder / "error.txt").read_text(encoding="utf-8")
            raise ValueError(f"{cause[0].upper()}{cause[1:]}.")
        with np.load(folder / "mesh.npz") as archive:
            arrays = dict(archive)
    index, blocks, count = json.loads(arrays["index"].item()), [], 0
    for i, (kind, dim) in enumerate(index["blocks"]):
        nodes = arrays[f"block{i}"]
        if nodes.ndim == 2 and len(nodes):
            blocks.append(_Block(kind, dim, nodes, count + np.arange(len(nodes))))
        count += len(nodes)
    groups = {
        unicodedata.normalize("NFC", name): arrays[f"group{i}"] for i, name in enumerate(index["groups"])
    }
    return arrays["points"], blocks, groups, index["notes"]


def _assemble(
    points: NDArray, blocks: list[_Block], groups: dict[str, NDArray], notes: list[str]
) -> Topology:
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise ValueError("It has no cells. Generate the mesh before saving it.")
    for block in blocks:
        if block.nodes.min() < 0 or block.nodes.max() >= len(points):
            raise ValueError(
                f"It is damaged: a {block.kind} refers to a node that is missing. Save it again."
            )
    solids = [block for block in blocks if block.dim == dim]
    cells = pad([block.corners for block in solids])
    used = np.unique(cells[cells >= 0])
    kept = _spanned_axes(arguments.point_array(points[used]), dim, notes)
    points = points.reshape(len(points), -1)[:, kept]
    if any(block.order is None and _is_curved(points, block) for block in solids):
        notes.append(
            "its curved cells are read by their corners, with straight sides. "
            "Refine the mesh in its generator to follow the curves more closely"
        )

    elements = np.concatenate([block.numbers for block in solids])
    members = {name: _positions(elements, group) for name, group in groups.items()}
    members = {name: rows for name, rows in members.items() if len(rows)}
    first, cell_of = _merge_repeats(cells, list(members.values()))
    cells = np.where(cells < 0, -1, np.searchsorted(used, cells))[first]
    ends, inner = _curved_edges(points, solids)
    nodes = arguments.point_array(np.vstack([points[used], inner.reshape(-1, points.shape[1])]))
    curves = STRAIGHT
    if len(ends):
        start, end = np.searchsorted(used, ends).T
        curves = np.column_stack([start, np.arange(len(used), len(nodes)).reshape(len(ends), -1), end])
    topology = checked_build(nodes, arguments.cell_array(cells, nodes), stacklevel=5, curves=curves)
    regions = {name: np.bincount(cell_of[rows], minlength=len(cells)) > 0 for name, rows in members.items()}
    if "default" in regions:
        regions["default_"] = regions.pop("default")
        notes.append('the region name "default" is reserved, so that region is called "default_"')
    facets = [block for block in blocks if block.dim == dim - 1]
    return replace(topology, regions=regions, boundaries=_boundaries(topology, points, facets, groups, notes))


def _positions(elements: NDArray, group: NDArray) -> NDArray:
    """Where the members of `group` are among the rising `elements`, if they are."""
    rows = np.searchsorted(elements[:-1], group)
    return rows[elements[rows] == group]


def _spanned_axes(points: NDArray, dim: int, notes: list[str]) -> NDArray:
    """The `dim` coordinates that vary over the `points` (n, 3) of a mesh."""
    widths = np.ptp(points, axis=0)
    varying = np.flatnonzero(widths > 1e-10 * widths.max() + round_off(points))
    if len(varying) > dim:
        raise ValueError(
            f"Its cells are {dim}D, but they extend along {len(varying)} axes. Lay it along the axes, or "
            f"save the {dim + 1}D cells too: if Gmsh has physical groups, it saves only the cells in them."
        )
    if len(varying) < dim or varying[-1] == dim - 1:
        return np.arange(min(dim, points.shape[1]))
    notes.append(f"its axes {', '.join('xyz'[j] for j in varying)} are read as {', '.join('xyz'[:dim])}")
    return varying


def _is_curved(points: NDArray, block: _Block) -> bool:
    """Whether a node on an edge lies off every line between two corners. Orders above 2 count as curved."""
    corners, edges = block.family
    extra = block.nodes[:, len(corners) :]
    if block.dim == 1 or extra.size == 0:
        return False
    if extra.shape[1] >= 2 * edges:
        return True
    x, bulge = points[extra[:, :edges]], np.inf
    for a, b in combinations(corners, 2):
        start = points[block.nodes[:, [a]]]
        chord, offset = points[block.nodes[:, [b]]] - start, x - start
        square = np.maximum((chord**2).sum(axis=-1, keepdims=True), np.finfo(float).tiny)
        across = offset - chord * (offset * chord).sum(axis=-1, keepdims=True) / square
        bulge = np.minimum(bulge, np.linalg.norm(across, axis=-1) / np.sqrt(square[..., 0]))
    return bool(np.max(bulge) > _CURVED)


def _curved_edges(points: NDArray, blocks: list[_Block]) -> tuple[NDArray, NDArray]:
    """The ends (E, 2) of the curved edges of plane elements, and their other `stations` (E, degree - 1, 2)."""
    orders = [(block, block.order) for block in blocks if block.order and block.order > 1]
    if not orders:
        return np.zeros((0, 2), int), np.zeros(0)
    s = stations(max(order for _, order in orders))[1:-1]
    found = []
    for block, order in orders:
        corners = block.corners
        ends = np.stack([corners, np.roll(corners, -1, axis=1)], -1).reshape(-1, 2)
        start = points[ends[:, :1]]
        chord = points[ends[:, 1:]] - start
        between = block.nodes[:, corners.shape[1] : corners.shape[1] * order].reshape(-1, order - 1)
        offsets = arguments.real_array(points[between], "points") - start
        # Formats differ in the way that they go along an edge.
        offsets = np.take_along_axis(offsets, np.argsort((offsets * chord).sum(-1))[..., None], axis=1)
        curved = (abs(geometry.cross(chord, offsets)) > _CURVED * (chord**2).sum(-1)).any(axis=1)
        even = np.concatenate([0 * start, offsets, chord], axis=1)
        resampled = start + BarycentricInterpolator(np.linspace(0, 1, order + 1), np.eye(order + 1))(s) @ even
        found.append((ends[curved], resampled[curved]))
    ends, inner = map(np.concatenate, zip(*found))
    first = np.unique(np.sort(ends, axis=1), axis=0, return_index=True)[1]
    return ends[first], inner[first]


def _merge_repeats(cells: NDArray, members: list[NDArray]) -> tuple[NDArray, NDArray]:
    """The rows of `cells` to keep, and the kept cell (rows,) that stands for each.

    Gmsh 2.2 lists a cell once for each of its groups. A repeat within one group is kept, to be refused.
    """
    same, group = number_rows(np.sort(cells, axis=1)), np.full(len(cells), -1)
    for i, rows in enumerate(members):
        group[rows] = i
    if number_rows(np.column_stack([same, group])).max() + 1 < len(cells):
        same = np.arange(len(cells))
    first = np.unique(same, return_index=True)[1]
    return np.sort(first), np.argsort(np.argsort(first))[same]


def _boundaries(
    topology: Topology, points: NDArray, facets: list[_Block], groups: dict[str, NDArray], notes: list[str]
) -> dict[str, NDArray]:
    """The faces (F,) under each group of facets. Matching by place finds joined and split faces too."""
    cube = {1: [0], 2: [0, 1], 3: SQUARE}[topology.dim]
    facets = [block for block in facets if block.corners.shape[1] <= len(cube)]
    if not facets or not groups:
        return {}
    elements = np.concatenate([block.numbers for block in facets])
    nodes = np.concatenate(
        [block.corners[:, np.minimum(cube, block.corners.shape[1] - 1)] for block in facets]
    )
    chords = geometry.face_frames(topology.points[topology.face_nodes[:, 0]])[0]
    face, facet = on_faces(chords, face_probes(topology)[1], arguments.real_array(points[nodes], "facets"))
    boundaries = {}
    for name, group in groups.items():
        rows = _positions(elements, group)
        if stray := np.count_nonzero(~np.isin(rows, facet)):
            notes.append(
                f"{stray} of the {len(rows)} facets of {name!r} are not faces of any cell, and are left out. "
                "Embed them in the domain before meshing it"
            )
        if stray < len(rows):
            boundaries[name] = np.bincount(face[np.isin(facet, rows)], minlength=len(topology.face_cells)) > 0
    return boundaries
