"""VTK's XML files. meshio writes no collections, and does not escape the names of arrays."""

import base64
import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np
from jaxtyping import Float, Int, Real
from numpy.typing import NDArray

from .atomic import replacing

_LINE, _QUADRILATERAL, _HEXAHEDRON = 3, 9, 12
_BLOCK = 2**20

NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
"""The characters that XML cannot hold, even as references."""

Fields = dict[str, Real[NDArray, "rows ..."]]
"""Named arrays, each with one row per point or cell."""


def data_arrays(arrays: Fields) -> list[Element]:
    """Compressed arrays. Frames can share them."""
    return [_data_array(name, values) for name, values in arrays.items()]


def _data_array(name: str, values: Real[NDArray, "rows ..."]) -> Element:
    data = values.astype(values.dtype.newbyteorder("<")).tobytes()
    blocks = [zlib.compress(data[start : start + _BLOCK], 1) for start in range(0, len(data), _BLOCK)]
    sizes = np.array([len(blocks), _BLOCK, len(data) % _BLOCK, *map(len, blocks)], "<u8")
    element = Element(
        "DataArray",
        type={"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize),
        Name=NOT_IN_XML.sub("\ufffd", name),
        NumberOfTuples=str(len(values)),
        NumberOfComponents=str(values.size // len(values)),
        format="binary",
    )
    element.text = (base64.b64encode(sizes.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
    return element


class UnstructuredGrid:
    """Lines, quadrilaterals or hexahedra, with the data that does not change in time."""

    def __init__(
        self,
        points: Float[NDArray, "points d"],
        cells: Int[NDArray, "cells corners"],
        on_points: Fields,
        on_cells: Fields,
    ) -> None:
        count, dim = len(cells), points.shape[1]
        self.sizes = {"NumberOfPoints": str(len(points)), "NumberOfCells": str(count)}
        self.on_points = data_arrays(on_points)
        layout = {
            "connectivity": cells.ravel(),
            "offsets": cells.shape[1] * np.arange(1, count + 1),
            "types": np.full(count, (_LINE, _QUADRILATERAL, _HEXAHEDRON)[dim - 1], np.uint8),
        }
        self.sections = {
            "CellData": data_arrays(on_cells),
            "Points": data_arrays({"points": np.pad(points, ((0, 0), (0, 3 - dim)))}),
            "Cells": data_arrays(layout),
        }

    def write(self, path: Path, time: float, on_points: Fields) -> None:
        """One .vtu file. ParaView first shows the first of `on_points`."""
        root, grid = _document("UnstructuredGrid", header_type="UInt64", compressor="vtkZLibDataCompressor")
        SubElement(grid, "FieldData").extend(data_arrays({"TimeValue": np.array([time])}))
        piece = SubElement(grid, "Piece", self.sizes)
        shown = next(iter(on_points))
        SubElement(piece, "PointData", Scalars=shown).extend(data_arrays(on_points) + self.on_points)
        for tag, arrays in self.sections.items():
            SubElement(piece, tag).extend(arrays)
        _write(root, path)


def write_collection(path: Path, frames: Iterable[tuple[float, str]]) -> None:
    """A .pvd file that lists a file for each time, relative to its own folder."""
    root, collection = _document("Collection")
    for time, name in frames:
        SubElement(collection, "DataSet", timestep=repr(time), part="0", file=name)
    _write(root, path)


def _document(kind: str, **attributes: str) -> tuple[Element, Element]:
    root = Element("VTKFile", {"type": kind, "version": "1.0", "byte_order": "LittleEndian", **attributes})
    return root, SubElement(root, kind)


def _write(root: Element, path: Path) -> None:
    indent(root)
    with replacing(path) as file:
        ElementTree(root).write(file, "utf-8", xml_declaration=True)
