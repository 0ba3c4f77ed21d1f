"""The kinds of element in files: where their corners and edges are among their nodes."""

from dataclasses import dataclass
from functools import cache

_SHAPES = {
    # The dimension, the corners and the edges.
    "point": (0, 1, 0),
    "line": (1, 2, 1),
    "triangle": (2, 3, 3),
    "quad": (2, 4, 4),
    "tetra": (3, 4, 6),
    "wedge": (3, 6, 9),
    "hexahedron": (3, 8, 12),
}
_HIGHEST_DEGREE = 20
# Second-order elements with nodes on only some of their faces, or with one more in the middle.
_ENRICHED = {("triangle", 7), ("tetra", 14), ("tetra", 15), ("wedge", 21), ("hexahedron", 24)}

OTHER_CELLS = "Mesh it with intervals, polygons, tetrahedra, wedges or hexahedra."


@dataclass(frozen=True)
class ElementKind:
    """The layout of an element's nodes. The entries of `corners` and `edges` index its list of nodes."""

    dim: int
    size: int
    """The number of nodes."""
    corners: tuple[int, ...]
    """In order around a polygon, and in VTK's order for a solid."""
    edges: tuple[tuple[int, ...], ...] = ()
    """In 2D, the nodes between each corner and the next, in either direction."""
    on_edges: int = 0
    """In 3D, how many of the nodes that follow the corners lie on edges."""
    is_bezier: bool = False
    """Whether the nodes in `edges` are control points. They then run from each corner to the next."""


def node_count(shape: str, degree: int, is_complete: bool = True) -> int:
    """The number of nodes of an element.

    An incomplete (serendipity) one has them only on corners and edges.
    """
    _, corners, edges = _SHAPES[shape]
    if not is_complete:
        return corners + edges * (degree - 1)
    along = degree + 1
    triangle = along * (along + 1) // 2
    return {
        "point": 1,
        "line": along,
        "triangle": triangle,
        "quad": along**2,
        "tetra": triangle * (along + 2) // 3,
        "wedge": triangle * along,
        "hexahedron": along**3,
    }[shape]


@cache
def usual_kind(shape: str, size: int | None = None, degree: int | None = None) -> ElementKind:
    """The kind that lists its corners, then the nodes on one edge after another, then the rest.

    By default it has corners only. The `degree` is needed only where several degrees have the same `size`.
    """
    dim, corners, edges = _SHAPES[shape]
    size = corners if size is None else size
    between = (degree or _degree(shape, size)) - 1
    if dim == 2 and between:
        return plane_kind(size, (between,) * corners)
    return ElementKind(dim, size, tuple(range(corners)), on_edges=edges * between if dim == 3 else 0)


def plane_kind(size: int, between: tuple[int, ...]) -> ElementKind:
    """A polygon that lists its corners first, and then `between[i]` nodes on the edge after corner i."""
    edges = []
    start = len(between)
    for count in between:
        edges.append(tuple(range(start, start + count)))
        start += count
    return ElementKind(2, size, tuple(range(len(between))), tuple(edges))


def polygon(size: int) -> ElementKind:
    """A polygon with straight sides."""
    if size < 3:
        raise ValueError(f"It has a polygon with {size} corners. Remove it.")
    return ElementKind(2, size, tuple(range(size)))


def _degree(shape: str, size: int) -> int:
    if (shape, size) in _ENRICHED:
        return 2
    for is_complete in (True, False):
        for degree in range(1, _HIGHEST_DEGREE + 1):
            if node_count(shape, degree, is_complete) == size:
                return degree
    raise ValueError(f"It has a {shape} with {size} nodes, which fits no order. Save it with a lower order.")
