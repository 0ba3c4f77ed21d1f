"""VTK's legacy files, of every version: a heading, a data set, and then the data on its points and cells."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int, Real
from numpy.typing import ArrayLike, NDArray

from ..contents import Contents, ElementValues, as_indices, require_count
from ..stream import Stream
from . import legacy_arrays
from .cells import POLY_TYPES, Piece, VtkCells, chained, contents_of, grid_cells
from .legacy_arrays import Tuples, typed_values

_POLY_LISTS = dict(zip(["VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS"], POLY_TYPES))
_COORDINATES = ["X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"]
_GRID_NUMBERS = {"ORIGIN": 3, "SPACING": 3, "ASPECT_RATIO": 3, "DIRECTION": 9, "EXTENT": 6, "DIMENSIONS": 3}
_DATA = ("POINT_DATA", "CELL_DATA")
_DATA_SETS = ("UNSTRUCTURED_GRID", "POLYDATA", "STRUCTURED_GRID", "RECTILINEAR_GRID", "STRUCTURED_POINTS")

_CellList = tuple[Int[NDArray, " cells"], Int[NDArray, " entries"]]
"""The size of each cell, and the nodes of all."""

Part = TypeVar("Part")


class _Parts(dict[str, Part]):
    """The parts of a data set, by their keywords."""

    def __missing__(self, keyword: str) -> Part:
        raise ValueError(f"It is truncated or holds no mesh: {keyword} is missing. Save it again.")


def read_legacy(path: Path, data: bytes) -> Contents:
    stream = _after_heading(data)
    data_set = stream.word().upper()
    if data_set not in _DATA_SETS:
        raise stream.fault(f"the data set {data_set[:40]!r} is not read. Save it as an unstructured grid")
    parts = _Parts[NDArray]()
    cell_lists = _Parts[_CellList]()
    while stream.peek() and stream.peek().upper() not in _DATA:
        keyword = stream.word().upper()
        if keyword == "CELLS" or keyword in _POLY_LISTS:
            cell_lists[keyword] = _cell_list(stream)
        elif keyword == "FIELD":
            legacy_arrays.field(stream)
        else:
            parts[keyword] = _part(stream, keyword)
    cells = _cells(data_set, parts, cell_lists)
    notes: list[str] = []
    contents = contents_of([Piece(_points(data_set, parts), cells, _cell_arrays(stream, notes))])
    contents.notes += notes
    return contents


def _after_heading(data: bytes) -> Stream:
    """A stream that starts after the keyword DATASET."""
    stream = Stream(data, start=len(data) - len(data.lstrip()))
    if not "".join(stream.line().lower().split()).startswith("#vtk"):
        raise ValueError(
            'It does not start with "# vtk DataFile Version". If it is XML, name it .vtu or .vtp.'
        )
    title = stream.line().upper()
    if not title and stream.peek().upper() not in ("ASCII", "BINARY"):
        # The file has blank lines, and the title is yet to come.
        stream.word()
        stream.line()
    encoding = stream.word().upper()
    if encoding not in ("ASCII", "BINARY"):
        raise stream.fault("ASCII or BINARY is needed, after one line of title. Correct the heading")
    if stream.word().upper() != "DATASET":
        raise stream.fault("DATASET is needed: the file is truncated or holds no mesh. Save it again")
    stream.byte_order = ">" if encoding == "BINARY" else ""
    return stream


def _part(stream: Stream, keyword: str) -> Real[NDArray, "..."]:
    """The array under one keyword of the data set."""
    if keyword == "POINTS":
        return _reals(typed_values(stream, stream.count(), 3))
    if keyword in _COORDINATES:
        return _reals(typed_values(stream, stream.count(), 1)).ravel()
    if keyword == "CELL_TYPES":
        return legacy_arrays.values(stream, "int", stream.count(), 1).ravel()
    if keyword in _GRID_NUMBERS:
        text = Stream(stream.data, start=stream.position)
        numbers = text.numbers("i8" if keyword in ("EXTENT", "DIMENSIONS") else "f8", _GRID_NUMBERS[keyword])
        stream.position = text.position
        return numbers
    raise legacy_arrays.unknown_keyword(stream, keyword)


def _reals(values: Tuples) -> Float[NDArray, "count components"]:
    if values.dtype == object:
        raise ValueError("Its points are declared as text. Give them the type float or double.")
    return values.astype(float)


def _cell_list(stream: Stream) -> _CellList:
    count = stream.count()
    total = stream.count()
    if stream.peek().upper() == "OFFSETS":
        offsets = _indices(stream, "OFFSETS", count)
        return np.diff(offsets), _indices(stream, "CONNECTIVITY", total)
    # Before version 5, each cell's size comes before its nodes.
    entries = legacy_arrays.values(stream, "int", total, 1).ravel()
    listed = entries.tolist()
    heads = []
    position = 0
    while position < total:
        heads.append(position)
        position += 1 + max(listed[position], 0)
    require_count("cells", count, len(heads))
    return entries[heads], np.delete(entries, heads)


def _indices(stream: Stream, keyword: str, count: int) -> Int[NDArray, " count"]:
    if stream.word().upper() != keyword:
        raise stream.fault(f"{keyword} is needed: the file is truncated, or a count is wrong. Save it again")
    return as_indices(typed_values(stream, count, 1).ravel(), keyword)


def _cells(data_set: str, parts: _Parts[NDArray], cell_lists: _Parts[_CellList]) -> VtkCells:
    if data_set == "UNSTRUCTURED_GRID":
        sizes, nodes = cell_lists["CELLS"]
        return VtkCells(parts["CELL_TYPES"], sizes, nodes)
    if data_set == "POLYDATA":
        return chained([_poly_cells(name, *cell_lists[name]) for name in _POLY_LISTS if name in cell_lists])
    return grid_cells([len(steps) for steps in _grid_steps(parts)])


def _poly_cells(keyword: str, sizes: Int[NDArray, " cells"], nodes: Int[NDArray, " entries"]) -> VtkCells:
    return VtkCells(np.full(len(sizes), _POLY_LISTS[keyword]), sizes, nodes)


def _grid_steps(parts: _Parts[NDArray]) -> list[range]:
    """The indices of a structured grid's points along each axis."""
    if "EXTENT" in parts:
        return [range(low, high + 1) for low, high in parts["EXTENT"].reshape(3, 2).clip(-(2**31), 2**31)]
    return [range(count) for count in parts["DIMENSIONS"]]


def _points(data_set: str, parts: _Parts[NDArray]) -> Float[NDArray, "n 3"]:
    if data_set in ("UNSTRUCTURED_GRID", "POLYDATA"):
        return parts["POINTS"]
    steps = _grid_steps(parts)
    if data_set == "STRUCTURED_GRID":
        require_count("points", len(steps[0]) * len(steps[1]) * len(steps[2]), len(parts["POINTS"]))
        return parts["POINTS"]
    if data_set == "RECTILINEAR_GRID":
        for name, along in zip(_COORDINATES, steps):
            require_count(name, len(along), len(parts[name]))
        return _lattice([parts[name] for name in _COORDINATES])
    spacing = parts.get("SPACING", parts.get("ASPECT_RATIO", 1.0))
    direction = parts.get("DIRECTION", np.eye(3)).reshape(3, 3)
    return parts.get("ORIGIN", 0.0) + (spacing * _lattice(steps)) @ direction.T


def _lattice(axes: Sequence[ArrayLike]) -> Real[NDArray, "n 3"]:
    z, y, x = np.meshgrid(*reversed(axes), indexing="ij")
    return np.column_stack([x.ravel(), y.ravel(), z.ravel()])


def _cell_arrays(stream: Stream, notes: list[str]) -> dict[str, ElementValues]:
    """The arrays on cells that have one component."""
    arrays = {}
    while owner := stream.word().upper():
        count = stream.count()
        if owner == "CELL_DATA" and not stream.peek():
            notes.append(
                "nothing follows CELL_DATA, so it may be truncated. If it is whole, remove that line"
            )
        while stream.peek() and stream.peek().upper() not in _DATA:
            for array in legacy_arrays.attribute(stream, stream.word().upper(), count):
                if owner == "CELL_DATA" and array.values.shape == (count, 1):
                    arrays[array.name] = array.values[:, 0]
    return arrays
