"""The parts of the shapes' lines that bound the domain or a region, and the vertices where they end."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..._aliases import Point, PointList
from ..aliases import Box
from ..compare import place, round_off
from ..geometry import cross
from ..search import BoxTree
from .lines import BoundaryCurve, Segment
from .shapes import Shape

_SAME = 1e-10
"""Points that are closer to each other than this fraction of the domain's size coincide."""
_CUSP = 5e-3
"""A corner of fewer radians than this is refused, since triangles cannot fill it. It is a heuristic."""


class Arc(NamedTuple):
    """A part of a line, from the parameter `start` to a higher `end`, and between two `vertices`.

    `sides` says which of the shapes contain the points just to its left and just to its right.
    """

    line: BoundaryCurve
    start: float
    end: float
    vertices: tuple[int, int]
    sides: Bool[NDArray, "2 shapes"]


class Outline(NamedTuple):
    """The arcs that the mesh must follow, and the coordinates of the vertices at which they end."""

    vertices: PointList
    arcs: list[Arc]

    @classmethod
    def of(cls, shapes: Sequence[Shape]) -> "Outline":
        """The outline of some `shapes`. The first is the domain, and what lies outside it is ignored."""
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


def extent(shape: Shape) -> Box:
    """The lowest and the highest corner of a box around a shape's lines."""
    boxes = np.array([line.box for line in shape.lines()])
    return np.stack([boxes[:, 0].min(0), boxes[:, 1].max(0)])


def _rounded(point: Point, others: PointList) -> str:
    return place(np.where(abs(point) > 1e-12 * abs(others).max(), point, 0))


def _vertices(lines: list[BoundaryCurve], tolerance: float) -> PointList:
    """The ends of the lines, and the points where they meet.

    Of points that coincide the first is kept. The ends come first, because their coordinates are exact.
    """
    low, high = np.stack([line.box for line in lines], axis=1)
    pairs = zip(*BoxTree.around(low, high).meeting(low - tolerance, high + tolerance))
    ends = [line.start[None] for line in lines if isinstance(line, Segment)]
    # A meeting point is computed on the straight line if there is one. If that is parallel to an axis, the
    # point then has its coordinate exactly.
    meetings = [
        lines[i].meets(lines[j], tolerance) for i, j in pairs if (lines[i].period, i) < (lines[j].period, j)
    ]
    points = np.vstack([*ends, *meetings, *(line.at([0.0]) for line in lines if line.period)])
    twins = KDTree(points).query_ball_point(points, 2 * tolerance)
    return points[[min(near) == i for i, near in enumerate(twins)]]


def _cut(lines: list[BoundaryCurve], vertices: PointList, tolerance: float) -> list[Arc]:
    """Each line, cut at every vertex on it."""
    arcs = []
    no_sides = np.zeros((2, 0), bool)
    for line in lines:
        on_line = np.flatnonzero(line.distance(vertices) <= 3 * tolerance)
        t = line.parameter(vertices[on_line])
        on_line, t = on_line[np.argsort(t)], np.sort(t)
        if line.period:
            on_line, t = np.append(on_line, on_line[0]), np.append(t, t[0] + line.period)
        arcs += [Arc(line, t[i], t[i + 1], (on_line[i], on_line[i + 1]), no_sides) for i in range(len(t) - 1)]
    return arcs


def _middle(arc: Arc) -> Point:
    return arc.line.at((arc.start + arc.end) / 2)


def _distinct(arcs: list[Arc], tolerance: float) -> list[Arc]:
    """The arcs without duplicates, which arise where two lines run along each other."""
    between: dict[frozenset, list[Arc]] = defaultdict(list)
    for arc in arcs:
        others = between[frozenset(arc.vertices)]
        if all(np.linalg.norm(_middle(arc) - _middle(other)) > 3 * tolerance for other in others):
            others.append(arc)
    return [arc for others in between.values() for arc in others]


def _with_sides(arcs: list[Arc], shapes: Sequence[Shape], step: float) -> list[Arc]:
    """The arcs that have different shapes on their two sides, with their `sides` filled in."""
    tangents = np.array([arc.line.tangent((arc.start + arc.end) / 2) for arc in arcs])
    left = step * tangents[:, ::-1] * [-1, 1] / np.linalg.norm(tangents, axis=1, keepdims=True)
    probes = np.array([_middle(arc) for arc in arcs])[:, None] + np.stack([left, -left], 1)
    membership = np.stack([shape(probes[..., 0], probes[..., 1]) for shape in shapes], -1)
    membership &= membership[..., :1]
    return [arc._replace(sides=sides) for arc, sides in zip(arcs, membership) if (sides[0] != sides[1]).any()]


def _joined(arcs: list[Arc]) -> list[Arc]:
    """Join consecutive arcs of one line where no other arc meets them.

    Such vertices would force small cells.
    """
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
