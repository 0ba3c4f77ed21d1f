"""VTK's XML files of unstructured grids (.vtu) and of polygonal data (.vtp)."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float, Int, Real
from numpy.typing import NDArray

from ..contents import Contents, as_indices
from ..markup import child, whole_number
from .cells import POLY_TYPES, Piece, VtkCells, chained, contents_of
from .xml_arrays import VtkDocument

_POLY_LISTS = dict(zip(["Verts", "Lines", "Polys", "Strips"], POLY_TYPES))


def read_xml(path: Path, data: bytes) -> Contents:
    document = VtkDocument(data)
    data_set = document.root.get("type", document.root.tag)
    if data_set not in ("UnstructuredGrid", "PolyData"):
        raise ValueError(f"It holds a {data_set}, which is not read. Save it as one unstructured grid.")
    body = child(document.root, data_set)
    pieces = [piece for piece in body.iterfind("Piece") if whole_number(piece, "NumberOfPoints")]
    contents = contents_of([_piece(document, piece, data_set == "PolyData") for piece in pieces])
    contents.names = _group_names(document, body)
    return contents


def _piece(document: VtkDocument, element: Element, is_polygonal: bool) -> Piece:
    points = _points(document, element)
    piece = Piece(points, _poly_cells(document, element) if is_polygonal else _grid_cells(document, element))
    count = len(piece.cells.types)
    for data in element.iterfind("CellData"):
        for array in data.iterfind("*[@Name]"):
            if array.get("Name") == data.get("HigherOrderDegrees"):
                piece.degrees = _numeric(document, array, 3 * count).astype(int)
            elif whole_number(array, "NumberOfComponents", 1) == 1:
                piece.arrays[array.attrib["Name"]] = document.values(array, count)
    for data in element.iterfind("PointData[@RationalWeights]"):
        weights = _named(data, data.attrib["RationalWeights"])
        piece.weights = _numeric(document, weights, len(points))
    return piece


def _points(document: VtkDocument, piece: Element) -> Float[NDArray, "n 3"]:
    count = whole_number(piece, "NumberOfPoints")
    array = child(child(piece, "Points"), "DataArray")
    # VTK itself insists on three coordinates, but some programs write fewer.
    width = min(whole_number(array, "NumberOfComponents", 1), 3)
    points = _numeric(document, array, count * width).reshape(count, width)
    if width == 0:
        raise ValueError("Its points have no coordinates. Save it again.")
    return np.pad(points.astype(float), ((0, 0), (0, 3 - width)))


def _grid_cells(document: VtkDocument, piece: Element) -> VtkCells:
    count = whole_number(piece, "NumberOfCells")
    if count == 0:
        return chained([])
    cells = child(piece, "Cells")
    types = _indices(document, _named(cells, "types"), count)
    return VtkCells(types, *_sizes_and_nodes(document, cells, count))


def _poly_cells(document: VtkDocument, piece: Element) -> VtkCells:
    lists = []
    for name, cell_type in _POLY_LISTS.items():
        if count := whole_number(piece, f"NumberOf{name}", 0):
            sizes, nodes = _sizes_and_nodes(document, child(piece, name), count)
            lists.append(VtkCells(np.full(count, cell_type), sizes, nodes))
    return chained(lists)


def _sizes_and_nodes(
    document: VtkDocument, cells: Element, count: int
) -> tuple[Int[NDArray, " cells"], Int[NDArray, " entries"]]:
    ends = _indices(document, _named(cells, "offsets"), count)
    return np.diff(ends, prepend=0), _indices(document, _named(cells, "connectivity"), None)


def _named(parent: Element, name: str) -> Element:
    for array in parent:
        if array.get("Name") == name:
            return array
    raise ValueError(f"Its <{parent.tag}> lacks the array {name!r}. Save it again.")


def _numeric(document: VtkDocument, array: Element, count: int | None) -> Real[NDArray, " count"]:
    values = document.values(array, count)
    if values.dtype == object:
        raise ValueError(
            f"Its array {array.get('Name')!r} holds text, where numbers are needed. Save it again."
        )
    return values


def _indices(document: VtkDocument, array: Element, count: int | None) -> Int[NDArray, " count"]:
    return as_indices(_numeric(document, array, count), f"array {array.get('Name')!r}")


def _group_names(document: VtkDocument, body: Element) -> dict[tuple[int, int], str]:
    """Files converted from Gmsh's name each group by a field that holds its number and its dimension."""
    names = {}
    for array in body.iterfind("FieldData/DataArray[@Name]"):
        if "Int" in array.get("type", "") and len(values := document.values(array)) == 2:
            names[int(values[1]), int(values[0])] = array.attrib["Name"]
    return names
