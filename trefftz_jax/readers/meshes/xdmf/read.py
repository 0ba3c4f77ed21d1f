"""From the grids of an XDMF file to its contents.

Grids on the same points share the elements that they have in common: that is how FEniCS saves the tags of
some cells or facets beside a mesh. Grids on other points are further parts of the domain.
"""

import math
from collections import defaultdict
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from ....mesh.compare import number_rows
from ..contents import (
    Block,
    Contents,
    ElementValues,
    GroupMembers,
    Groups,
    as_indices,
    joined_arrays,
    require_count,
    require_nodes,
)
from ..markup import own_text, parse, whole_number
from ..text import is_integer
from .document import XdmfDocument, setting
from .topology import elements

_DEEPEST = 20
"""Collections that are nested more deeply than this are taken to contain themselves."""


def read_xdmf(path: Path, data: bytes) -> Contents:
    document = XdmfDocument(path, data)
    union = _Union(document)
    for domain in document.children(document.root, "Domain"):
        for grid in _uniform_grids(document, document.children(domain, "Grid"), union.notes, 0):
            union.add(grid)
    return union.contents()


def _uniform_grids(
    document: XdmfDocument, grids: list[Element], notes: list[str], depth: int
) -> list[Element]:
    """The grids that hold elements, found within any collections. A time series gives its first step."""
    if depth > _DEEPEST:
        raise ValueError("Its grids contain themselves. Correct their references.")
    found = []
    for grid in grids:
        grid_type = setting(grid, "GridType", default="uniform")
        if grid_type == "uniform":
            found.append(grid)
            continue
        if grid_type not in ("collection", "tree"):
            raise ValueError(
                f"It has a grid of the type {grid_type!r}, which is not read. Save it as Uniform."
            )
        members = document.children(grid, "Grid")
        if setting(grid, "CollectionType") == "temporal":
            if _moves(document, members):
                notes.append("it has a mesh for each of several times, and the first is read")
            members = members[:1]
        found += _uniform_grids(document, members, notes, depth + 1)
    return found


def _moves(document: XdmfDocument, steps: list[Element]) -> bool:
    """Whether the steps of a time series have different points."""
    geometries = [geometry for step in steps for geometry in document.children(step, "Geometry")]
    return len({tuple(map(own_text, document.children(geometry, "DataItem"))) for geometry in geometries}) > 1


class _Union:
    """Merges the grids of a file into one mesh."""

    def __init__(self, document: XdmfDocument) -> None:
        self.notes: list[str] = []
        self._document = document
        self._points: list[Float[NDArray, "n 3"]] = []
        self._blocks: list[Block] = []
        self._count = 0
        self._arrays: list[tuple[GroupMembers, dict[str, ElementValues]]] = []
        self._sets: dict[str, dict[str, list[GroupMembers]]] = {
            "cell": defaultdict(list),
            "node": defaultdict(list),
        }
        self._names: dict[tuple[int, int], str] = {}
        self._parts: list[tuple[str, list[Block]]] = []
        """The name of each grid, and the elements that it was the first to have."""

    def add(self, grid: Element) -> None:
        points = _geometry(self._document, self._document.only(grid, "Geometry"))
        first_point = self._first_point(points)
        blocks = elements(self._document, self._document.only(grid, "Topology"))
        count = max((block.numbers.max() + 1 for block in blocks), default=0)
        numbers = self._count + np.arange(count)
        new = []
        for block in blocks:
            require_nodes(block.nodes, len(points))
            placed = Block(block.kind, first_point + block.nodes, numbers[block.numbers])
            twins = self._earlier_copies(placed)
            is_new = twins < 0
            numbers[block.numbers[~is_new]] = twins[~is_new]
            if is_new.any():
                new.append(Block(block.kind, placed.nodes[is_new], placed.numbers[is_new]))
        self._count += len(numbers)
        self._blocks += new
        self._parts.append((grid.get("Name") or str(len(self._parts) + 1), new))
        self._arrays.append((numbers, self._cell_arrays(grid, len(numbers))))
        self._add_sets(grid, {"cell": numbers, "node": first_point + np.arange(len(points))})
        self._names |= _group_names(grid)

    def contents(self) -> Contents:
        groups, node_groups = (
            {name: np.concatenate(parts) for name, parts in self._sets[centre].items()}
            for centre in ("cell", "node")
        )
        points = np.concatenate([np.zeros((0, 3)), *self._points])
        contents = Contents(points, self._blocks, groups, node_groups, names=self._names, notes=self.notes)
        contents.arrays = joined_arrays(self._arrays + self._grid_names(contents.dim), self._count)
        return contents

    def _first_point(self, points: Float[NDArray, "n 3"]) -> int:
        """The number of the first of a grid's points, which are added unless another grid has the same."""
        start = 0
        for earlier in self._points:
            if np.array_equal(earlier, points):
                return start
            start += len(earlier)
        self._points.append(points)
        return start

    def _earlier_copies(self, block: Block) -> Int[NDArray, " elements"]:
        """For each element, the number of the element of an earlier grid with the same corners, or -1."""
        shape = (block.kind.dim, len(block.kind.corners))
        alike = [other for other in self._blocks if (other.kind.dim, len(other.kind.corners)) == shape]
        if not alike:
            return np.full(len(block.numbers), -1)
        corners = np.concatenate([other.corners for other in (*alike, block)])
        known = np.concatenate([other.numbers for other in alike])
        same = number_rows(np.sort(corners, axis=1))
        number_of = np.full(len(same), -1)
        number_of[same[: len(known)]] = known
        return number_of[same[len(known) :]]

    def _cell_arrays(self, grid: Element, count: int) -> dict[str, ElementValues]:
        arrays = {}
        for attribute in self._document.children(grid, "Attribute"):
            name = attribute.get("Name", "")
            if setting(attribute, "Center") != "cell":
                continue
            try:
                values = self._document.values(self._document.only(attribute, "DataItem")).ravel()
            except ValueError as error:
                self.notes.append(f"its attribute {name!r} is left out. {str(error).rstrip('.')}")
                continue
            is_vector = 0 < count < len(values) and len(values) % count == 0
            if not is_vector:
                arrays[name] = values
        return arrays

    def _add_sets(self, grid: Element, numbers: Groups) -> None:
        for element in self._document.children(grid, "Set"):
            name = element.get("Name", "")
            centre = setting(element, "SetType", "Type")
            if centre not in numbers:
                self.notes.append(
                    f"its set {name!r} is left out, since only sets of cells and of nodes are read. "
                    "Name it with `with_boundaries`"
                )
                continue
            members = as_indices(
                self._document.values(self._document.only(element, "DataItem")), f"set {name!r}"
            )
            if ((members < 0) | (members >= len(numbers[centre]))).any():
                raise ValueError(f"Its set {name!r} lists a {centre} that is missing. Count them from 0.")
            self._sets[centre][name].append(numbers[centre][members.ravel()])

    def _grid_names(self, dim: int) -> list[tuple[GroupMembers, dict[str, ElementValues]]]:
        """An array with the name of each element's grid, if several grids make up the domain."""
        with_cells = [name for name, blocks in self._parts if any(block.kind.dim == dim for block in blocks)]
        if len(with_cells) < 2:
            return []
        return [
            (block.numbers, {"xdmf:grid": np.full(len(block.numbers), name, object)})
            for name, blocks in self._parts
            for block in blocks
        ]


def _geometry(document: XdmfDocument, geometry: Element) -> Float[NDArray, "n 3"]:
    """The points. "XYZ" has them in one array, and "X_Y_Z" has an array for each axis."""
    layout = setting(geometry, "GeometryType", "Type", default="xyz")
    if layout in ("x", "xy", "xyz"):
        values = document.values(document.only(geometry, "DataItem")).ravel()
        require_count("coordinates", len(layout) * math.ceil(len(values) / len(layout)), len(values))
        points = values.reshape(-1, len(layout))
    elif layout in ("x_y", "x_y_z"):
        axes = [document.values(item).ravel() for item in document.children(geometry, "DataItem")]
        require_count("arrays in its <Geometry>", len(layout.split("_")), len(axes))
        for axis in axes:
            require_count("coordinates", len(axes[0]), len(axis))
        points = np.column_stack(axes)
    else:
        raise ValueError(
            f"Its geometry has the type {layout!r}, which is not read. List the points as XYZ, or build a "
            "structured grid with `Mesh.grid`."
        )
    if geometry.get("Origin", "").strip(" 0."):
        raise ValueError("Its <Geometry> has an Origin, which is not read. Add it to the points.")
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))


def _group_names(grid: Element) -> dict[tuple[int, int], str]:
    """meshio names the groups of a converted file in a piece of XML within <Information>."""
    names = {}
    for information in grid.iterfind("Information"):
        if own_text(information).startswith("<main"):
            for entry in parse(own_text(information).encode()).iterfind("map[@key][@dim]"):
                if is_integer(own_text(entry)):
                    names[whole_number(entry, "dim"), int(own_text(entry))] = entry.attrib["key"]
    return names
