"""The elements under an XDMF <Topology>."""

import re
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Int
from numpy.typing import NDArray

from ..contents import Block, ElementList, as_indices, require_count
from ..kinds import OTHER_CELLS, ElementKind, polygon, usual_kind
from ..markup import whole_number
from .document import XdmfDocument, setting

_SHAPES = {
    "edge": "line",
    "triangle": "triangle",
    "tri": "triangle",
    "quadrilateral": "quad",
    "quad": "quad",
    "tetrahedron": "tetra",
    "tet": "tetra",
    "wedge": "wedge",
    "hexahedron": "hexahedron",
    "hex": "hexahedron",
}
# The codes in a mixed topology. After the first three comes the number of nodes.
_CODES = {
    1: "polyvertex",
    2: "polyline",
    3: "polygon",
    4: "triangle",
    5: "quadrilateral",
    6: "tetrahedron",
    7: "pyramid",
    8: "wedge",
    9: "hexahedron",
    16: "polyhedron",
    34: "edge_3",
    35: "quadrilateral_9",
    36: "triangle_6",
    37: "quadrilateral_8",
    38: "tetrahedron_10",
    39: "pyramid_13",
    40: "wedge_15",
    41: "wedge_18",
    48: "hexahedron_20",
    49: "hexahedron_24",
    50: "hexahedron_27",
}
_LEAST_NODES = {"polyvertex": 1, "polyline": 2, "polygon": 3}


def elements(document: XdmfDocument, topology: Element) -> list[Block]:
    """The elements, numbered from 0."""
    name = setting(topology, "TopologyType", "Type")
    if name.endswith("mesh"):
        raise ValueError(f"It is a structured grid ({name}), which is not read. Build it with `Mesh.grid`.")
    if "Order" in topology.attrib:
        raise ValueError("Its <Topology> has an Order of its own, which is not read. Use the default order.")
    entries = as_indices(document.values(document.only(topology, "DataItem")), "<Topology>")
    blocks = _mixed(entries.ravel().tolist()) if name == "mixed" else _uniform(topology, name, entries)
    count = sum(len(block.numbers) for block in blocks)
    require_count("elements", whole_number(topology, "NumberOfElements", count), count)
    base = whole_number(topology, "BaseOffset", 0)
    return [_in_segments(Block(block.kind, block.nodes - base, block.numbers)) for block in blocks]


def _uniform(topology: Element, name: str, entries: Int[NDArray, "..."]) -> list[Block]:
    if entries.size == 0:
        return []
    width = entries.shape[-1] if entries.ndim > 1 else _LEAST_NODES.get(name, 0)
    kind = _kind(name, whole_number(topology, "NodesPerElement", width))
    count = entries.size // kind.size
    require_count("entries in its <Topology>", count * kind.size, entries.size)
    return [Block(kind, entries.reshape(count, kind.size), np.arange(count))]


def _mixed(entries: list[int]) -> list[Block]:
    found = ElementList()
    position = 0
    while position < len(entries):
        name = _CODES.get(entries[position], f"code {entries[position]}")
        position += 2 if name in _LEAST_NODES else 1
        if position > len(entries) or (name in _LEAST_NODES and entries[position - 1] > len(entries)):
            raise ValueError("It is truncated: its <Topology> ends within an element. Save it again.")
        kind = _kind(name, entries[position - 1])
        nodes = entries[position : position + kind.size]
        require_count("nodes in its last element", kind.size, len(nodes))
        found.add(kind, nodes)
        position += kind.size
    return found.blocks()


def _kind(name: str, size: int) -> ElementKind:
    """The kind of a topology type. `size` is used only for poly-vertices, polylines and polygons."""
    if name in _LEAST_NODES and not _LEAST_NODES[name] <= size < 2**16:
        raise ValueError(f"It has a {name} with {size} nodes. Correct that count.")
    if name == "polygon":
        return polygon(size)
    if name in _LEAST_NODES:
        return ElementKind(int(name == "polyline"), size, tuple(range(size)))
    parts = re.fullmatch(r"([a-z]+)(?:_([0-9]{1,4}))?", name)
    if parts is None or parts[1] not in _SHAPES:
        raise ValueError(f"It has cells of the type {name!r}, which are not supported. {OTHER_CELLS}")
    return usual_kind(_SHAPES[parts[1]], int(parts[2]) if parts[2] else None)


def _in_segments(block: Block) -> Block:
    """Polylines as their segments, and poly-vertices as their points."""
    if block.kind.dim > 1 or len(block.kind.corners) == block.kind.dim + 1:
        return block
    kind = usual_kind("line" if block.kind.dim else "point")
    runs = np.lib.stride_tricks.sliding_window_view(block.nodes, kind.size, axis=1)
    return Block(kind, runs.reshape(-1, kind.size), np.repeat(block.numbers, runs.shape[1]))
