"""The parts of the shapes' lines that bound the domain or a region, and the vertices where they end."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..compare import place, round_off
from ..geometry import cross
from ..search import BoxTree
from .lines import Line
from .shapes import Shape

# Things that are nearer to each other than this share of the domain's size coincide.
_SAME = 1e-10
# No mesh of triangles fits into a corner of fewer radians.
_CUSP = 5e-3


class Arc(NamedTuple):
    """A part of a line, from the parameter `start` to a higher `end`, and between two `vertices`.

    `sides` (2, shapes) says which of the shapes hold the points just to its left and to its right.
    """

    line: Line
    start: float
    end: float
    vertices: tuple[int, int]
    sides: NDArray


class Outline(NamedTuple):
    vertices: NDArray
    arcs: list[Arc]

    @classmethod
    def of(cls, shapes: Sequence[Shape]) -> "Outline":
        """The first of the `shapes` is the domain, and only what lies in it counts."""
        box = extent(shapes[0])
        tolerance = _SAME * np.ptp(box, axis=0).max() + 8 * round_off(box).max()
        lines = [line for shape in shapes for line in shape.lines()]
        vertices = _vertices(lines, tolerance)
        arcs = _with_sides(_distinct(_cut(lines, vertices, tolerance), tolerance), shapes, 3 * tolerance)
        outline = cls(vertices, _joined(arcs))
        outline._refuse_cusps()
        return outline

    def _refuse_cusps(self) -> None:
        leaving = defaultdict(list)
        for line, start, end, (first, last), _ in self.arcs:
            leaving[first].append(line.tangent(start))
            leaving[last].append(-line.tangent(end))
        for vertex, tangents in leaving.items():
            u = np.array(tangents)
            angles = abs(np.arctan2(cross(u[:, None], u), u @ u.T)) + np.eye(len(u))
            if angles.min() < _CUSP:
                raise ValueError(
                    f"Two outlines touch at {_rounded(self.vertices[vertex], self.vertices)}, and leave a "
                    "sliver of no width between them. Let the shapes overlap there, or move them apart."
                )


def extent(shape: Shape) -> NDArray:
    """The lowest and the highest corner (2, 2) of a box around a shape's lines."""
    boxes = np.array([line.box for line in shape.lines()])
    return np.stack([boxes[:, 0].min(0), boxes[:, 1].max(0)])


def _rounded(point: NDArray, others: NDArray) -> str:
    return place(np.where(abs(point) > 1e-12 * abs(others).max(), point, 0))


def _vertices(lines: list[Line], tolerance: float) -> NDArray:
    """The ends of the lines, and the points where they meet. Ends come first, and so stay exact."""
    low, high = np.stack([line.box for line in lines], axis=1)
    pairs = zip(*BoxTree.around(low, high).meeting(low - tolerance, high + tolerance))
    ends = [line.start[None] for line in lines if not line.period]  # type: ignore[attr-defined]
    # A straight line goes first: a point on one along an axis then has that coordinate exactly.
    meetings = [
        lines[i].meets(lines[j], tolerance) for i, j in pairs if (lines[i].period, i) < (lines[j].period, j)
    ]
    points = np.vstack([*ends, *meetings, *(line.at([0.0]) for line in lines if line.period)])
    twins = KDTree(points).query_ball_point(points, 2 * tolerance)
    return points[[min(near) == i for i, near in enumerate(twins)]]


def _cut(lines: list[Line], vertices: NDArray, tolerance: float) -> list[Arc]:
    """Each line, cut at every vertex on it."""
    arcs = []
    for line in lines:
        on_line = np.flatnonzero(line.distance(vertices) <= 3 * tolerance)
        t = line.parameter(vertices[on_line])
        on_line, t = on_line[np.argsort(t)], np.sort(t)
        if line.period:
            on_line, t = np.append(on_line, on_line[0]), np.append(t, t[0] + line.period)
        arcs += [Arc(line, t[i], t[i + 1], (on_line[i], on_line[i + 1]), t[:0]) for i in range(len(t) - 1)]
    return arcs


def _middle(arc: Arc) -> NDArray:
    return arc.line.at((arc.start + arc.end) / 2)


def _distinct(arcs: list[Arc], tolerance: float) -> list[Arc]:
    """One of each, where lines run along each other."""
    between: dict[frozenset, list[Arc]] = defaultdict(list)
    for arc in arcs:
        others = between[frozenset(arc.vertices)]
        if all(np.linalg.norm(_middle(arc) - _middle(other)) > 3 * tolerance for other in others):
            others.append(arc)
    return [arc for others in between.values() for arc in others]


def _with_sides(arcs: list[Arc], shapes: Sequence[Shape], step: float) -> list[Arc]:
    """Those that have other shapes on their left than on their right."""
    tangents = np.array([arc.line.tangent((arc.start + arc.end) / 2) for arc in arcs])
    left = step * tangents[:, ::-1] * [-1, 1] / np.linalg.norm(tangents, axis=1, keepdims=True)
    probes = np.array([_middle(arc) for arc in arcs])[:, None] + np.stack([left, -left], 1)
    held = np.stack([shape(probes[..., 0], probes[..., 1]) for shape in shapes], -1)
    held &= held[..., :1]
    return [arc._replace(sides=sides) for arc, sides in zip(arcs, held) if (sides[0] != sides[1]).any()]


def _joined(arcs: list[Arc]) -> list[Arc]:
    """Without the vertices at which a line just goes on. They would only make small cells."""
    meeting = np.bincount([vertex for arc in arcs for vertex in arc.vertices])
    following = {(id(arc.line), arc.vertices[0]): arc for arc in arcs if meeting[arc.vertices[0]] == 2}
    ending = {(id(arc.line), arc.vertices[1]) for arc in arcs}
    # Chains are followed from their first arcs. What is then left are whole loops.
    inner = {id(arc) for key, arc in following.items() if key in ending}
    joined = []
    taken: set[int] = set()
    for first in sorted(arcs, key=lambda arc: (id(arc) in inner, arc.start)):
        if id(first) in taken:
            continue
        taken.add(id(first))
        arc = first
        while (more := following.get((id(arc.line), arc.vertices[1]))) is not None and id(more) not in taken:
            taken.add(id(more))
            arc = arc._replace(
                end=arc.end + more.end - more.start, vertices=(arc.vertices[0], more.vertices[1])
            )
        joined.append(arc)
    return joined
