"""Abaqus's element types, of which only the geometry matters here, and the lines that list the elements."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from ..kinds import OTHER_CELLS, ElementKind, usual_kind
from ..text import SourceLine
from .keywords import Keyword, canonical, fields

# The name of a type has a family, a number of nodes, and letters for the physics and the integration.
_SOLID = re.compile(r"(?:C3D|DC3D|DCC3D|AC3D|EC3D|EMC3D|FC3D|Q3D|QEC3D|SC|CSS)([0-9]+)([A-Z]*)")
_PLANE = re.compile(
    r"(?:CPS|CPEG?|CG?AX|DCC?2D|DCC?AX(?=[3468])|AC2D|ACAX|EMC2D|WARP2D)([0-9])[A-Z]*",
)
_SHELL = re.compile(r"(?:D?S|STRI|M3D|R3D|SFM3D)([0-9])5?[A-Z]*5?")
_ROD = re.compile(r"(?:T[23]D|DCC?1D|AC1D|R2D|RB[23]D|RAX|DCCAX)([23])[A-Z]*")
# In these the digit is the order of the interpolation, and the cubic ones have two nodes.
_BEAM = re.compile(r"(?:B[23]|PIPE[23]|D?SAX|MG?AX|SFMG?AX)([123])[A-Z]*")
_NOT_GEOMETRY = re.compile(r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|ITS)\w*")
_SOLID_SHAPES = {
    4: "tetra",
    10: "tetra",
    6: "wedge",
    15: "wedge",
    8: "hexahedron",
    20: "hexahedron",
    27: "hexahedron",
}
_PLANE_SHAPES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_FULL_LINE = 15
"""The number of nodes that fit on the first line of an element."""
# The corners of the faces S1, S2, …, by the dimension and the number of corners.
_FACES: dict[tuple[int, int], list[tuple[int, ...]]] = {
    (2, 3): [(0, 1), (1, 2), (2, 0)],
    (2, 4): [(0, 1), (1, 2), (2, 3), (3, 0)],
    (3, 4): [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    (3, 6): [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    (3, 8): [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
}


@dataclass(frozen=True)
class ElementType:
    """An element type. `kinds` gives its layout for each number of nodes that an element may list."""

    kinds: dict[int, ElementKind]
    is_continuum: bool = False
    """Whether Abaqus's faces are the element's sides. Those of a shell or a beam are the element itself."""


@dataclass(frozen=True)
class AbaqusElement:
    """An element as the file lists it."""

    kind: ElementKind
    nodes: list[int]
    """The labels of its nodes, with 0 for those that are omitted."""
    is_continuum: bool
    line: SourceLine

    @property
    def faces(self) -> list[tuple[int, ...]]:
        """The labels of the corners of each side."""
        sides = _FACES.get((self.kind.dim, len(self.kind.corners)), [])
        return [tuple(self.nodes[i] for i in side) for side in sides]


def is_continuum_type(name: str) -> bool:
    return bool(_SOLID.fullmatch(name) or _PLANE.fullmatch(name))


def listed_elements(keyword: Keyword) -> Iterator[tuple[int, AbaqusElement | None]]:
    """The label of each element under *ELEMENT, and the element unless it is a spring, a mass or the like."""
    name = canonical(keyword.require("TYPE"))
    if _NOT_GEOMETRY.fullmatch(name):
        yield from ((line.integer(items[0]), None) for line in keyword.data if (items := fields(line)))
        return
    element_type = _element_type(name, keyword.line)
    for line, (label, *nodes) in _records(keyword.data, element_type):
        if len(nodes) not in element_type.kinds:
            raise line.fault(
                f"element {label} has {len(nodes)} nodes, but a {name} has {min(element_type.kinds)}. "
                "Correct it"
            )
        kind = element_type.kinds[len(nodes)]
        nodes = (nodes + [0] * kind.size)[: kind.size]
        yield label, AbaqusElement(kind, nodes, element_type.is_continuum, line)


def _records(lines: list[SourceLine], element_type: ElementType) -> Iterator[tuple[SourceLine, list[int]]]:
    """The first line of each element, with its label and its nodes, which may continue over several lines.

    A trailing comma usually means that the element continues, but some programs write one after its last
    node.
    """
    first = None
    numbers: list[int] = []
    for line in lines:
        first = first or line
        numbers += [line.integer(item or "0") for item in fields(line)]
        count = len(numbers) - 1
        is_full = count in element_type.kinds or count > max(element_type.kinds)
        may_grow = count >= _FULL_LINE and count + 1 in element_type.kinds
        goes_on = line.text.endswith(",") and (may_grow or not is_full)
        if count >= min(element_type.kinds) and not goes_on:
            yield first, numbers
            first = None
            numbers = []
    if first and numbers:
        yield first, numbers


def _element_type(name: str, line: SourceLine) -> ElementType:
    if (match := _SOLID.fullmatch(name)) and int(match[1]) in _SOLID_SHAPES:
        return ElementType(_solid_kinds(int(match[1]), match[2]), is_continuum=True)
    if match and int(match[1]) == 5:
        raise line.fault(f"there are pyramids ({name}), which are not supported. {OTHER_CELLS[:-1]}")
    for family in (_PLANE, _SHELL):
        if (match := family.fullmatch(name)) and (size := int(match[1])) in _PLANE_SHAPES:
            return ElementType(_plane_kinds(size), is_continuum=family is _PLANE)
    if match := _ROD.fullmatch(name):
        return ElementType({int(match[1]): _line_kind(int(match[1]))})
    if match := _BEAM.fullmatch(name):
        kind = _line_kind(3 if match[1] == "2" else 2)
        # One more node may orient the cross-section.
        return ElementType({kind.size: kind, kind.size + 1: kind})
    raise line.fault(
        f"the element type {name} is not read. Remove those elements, or give them a type of the same shape, "
        "such as CPS4 or C3D8"
    )


def _solid_kinds(size: int, letters: str) -> dict[int, ElementKind]:
    kind = usual_kind(_SOLID_SHAPES[size], size)
    if size == 27:
        return dict.fromkeys(range(21, 28), kind)
    if size == 15 and "V" in letters:
        return dict.fromkeys(range(15, 19), usual_kind("wedge", 18))
    if size == 6:
        # Gmsh writes its complete wedges of second order under this type.
        return {6: kind, 18: usual_kind("wedge", 18)}
    return {size: kind}


def _plane_kinds(size: int) -> dict[int, ElementKind]:
    kind = usual_kind(_PLANE_SHAPES[size], size)
    # The node in the middle of a nine-node shell is optional.
    return {8: kind, 9: kind} if size == 9 else {size: kind}


def _line_kind(size: int) -> ElementKind:
    """The nodes of a line run from one end to the other."""
    return ElementKind(1, size, (0, size - 1))
