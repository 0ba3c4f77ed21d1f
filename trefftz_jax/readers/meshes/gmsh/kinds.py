"""Gmsh's numbers for its types of element."""

from functools import cache

from ..kinds import OTHER_CELLS, ElementKind, node_count, usual_kind

# Gmsh's type numbers for the degrees 1, 2, 3, …
_COMPLETE = {
    "point": [15],
    "line": [1, 8, 26, 27, 28, 62, 63, 64, 65, 66],
    "triangle": [2, 9, 21, 23, 25, 42, 43, 44, 45, 46],
    "quad": [3, 10, 36, 37, 38, 47, 48, 49, 50, 51],
    "tetra": [4, 11, 29, 30, 31, 71, 72, 73, 74, 75],
    "wedge": [6, 13, 90, 91, 106, 107, 108, 109, 110],
    "hexahedron": [5, 12, 92, 93, 94, 95, 96, 97, 98],
}
_EDGES_ONLY = {
    "triangle": [2, 9, 20, 22, 24, 52, 53, 54, 55, 56],
    "quad": [3, 16, 39, 40, 41, 57, 58, 59, 60, 61],
    "tetra": [4, 11, 137, 32, 33, 79, 80, 81, 82, 83],
    "wedge": [6, 18, 111, 112, 113, 114, 115, 116, 117],
    "hexahedron": [5, 17, 99, 100, 101, 102, 103, 104, 105],
}
_PYRAMIDS = {7, 14, 19, *range(118, 133)}


@cache
def kind_of(number: int) -> ElementKind:
    for table in (_COMPLETE, _EDGES_ONLY):
        for shape, numbers in table.items():
            if number in numbers:
                degree = numbers.index(number) + 1
                return usual_kind(shape, node_count(shape, degree, table is _COMPLETE), degree)
    what = "pyramids" if number in _PYRAMIDS else f"elements of Gmsh's type {number}"
    raise ValueError(f"It has {what}, which are not supported. {OTHER_CELLS}")
