"""Filling an outline with triangles, by Ruppert's Delaunay refinement. SciPy's Qhull triangulates.

The arcs are cut into *links* (Ruppert's subsegments), which are halved until each is an edge of the Delaunay
triangulation. A triangle that is too large, too thin, or too much distorted by a curve then gets a new point
at its circumcentre. If that point would come too close to a link, the link is halved instead.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray
from scipy.spatial import Delaunay, KDTree

from ..._aliases import CellMask, Point, PointList
from .. import geometry
from ..aliases import Curves
from ..compare import components, place
from ..curves import blended_patches, edges_of, lobatto_points
from .outline import Outline

DEGREE = 10
"""The degree of the curved edges. Over `_LONGEST_ARC`, an eighth of an ellipse, it is exact to round-off."""
_LONGEST_ARC = np.pi / 4
# The limits below are heuristics, which trade the number of triangles against their quality. This one is the
# most that a curve may turn along one link, in radians.
_TURN = 0.9
# The largest ratio of a triangle's circumradius to its shortest edge. Its angles are then over 17°.
_THINNEST = 1.7
# A curved triangle's Jacobian must stay above this fraction of its mean.
_DISTORTED = 0.35
# An edge may be this many times as long as the size that was asked for.
_OVERSIZE = 1.45
# Meshing fails if a link would be shorter than this fraction of the domain's size.
_SHORTEST = 2e-6
# It also fails once the points exceed four times their initial number by this many.
_SPARE_POINTS = 5000

_PerCorner = Int[NDArray, "cells 3"]
"""A number for each corner of each triangle, or for the edge from that corner to the next."""
_Membership = Bool[NDArray, "cells shapes"]
"""Which of the shapes contain each triangle."""


class Triangles(NamedTuple):
    """A finished triangulation."""

    points: PointList
    cells: _PerCorner
    membership: _Membership
    curves: Curves


class DelaunayRefinement:
    """The state of the refinement: the points so far, and the links between those on the outline.

    Attributes:
        ends: The numbers (links, 2) of the points at the ends of each link.
        spans: The parameters (links, 2) of those points on the link's curve.
        arcs: The number (links,) of each link's arc in the outline.
    """

    def __init__(self, outline: Outline, size: float) -> None:
        self.outline = outline
        self.size = size
        used, vertices = np.unique([arc.vertices for arc in outline.arcs], return_inverse=True)
        self.vertices = vertices.reshape(-1, 2)
        self.points = outline.vertices[used]
        self.is_curved = np.array([arc.line.period > 0 for arc in outline.arcs])
        self.sides = np.array([arc.sides for arc in outline.arcs])
        links = [self._first_links(i) for i in range(len(outline.arcs))]
        self.ends, self.spans, self.arcs = map(np.concatenate, zip(*links))
        self.length = np.ptp(self.points, axis=0).max()

    def _first_links(
        self, number: int
    ) -> tuple[Int[NDArray, "links 2"], Float[NDArray, "links 2"], Int[NDArray, " links"]]:
        """The `ends`, `spans` and `arcs` of the links that an arc needs for its length and its curvature."""
        line, start, end, *_ = self.outline.arcs[number]
        t = np.linspace(start, end, 257)
        tangents = line.tangent(t)
        turns = np.arctan2(geometry.cross(tangents[:-1], tangents[1:]), (tangents[:-1] * tangents[1:]).sum(1))
        lengths = np.linalg.norm(np.diff(line.at(t), axis=0), axis=1)
        needs = np.max(
            [lengths / self.size, abs(turns) / _TURN, np.diff(t) * bool(line.period) / _LONGEST_ARC], 0
        )
        passed = np.append(0, np.cumsum(needs + 1e-9))
        count = max(1, int(np.ceil(passed[-1] - 1e-5)))
        t = np.interp(np.linspace(0, passed[-1], count + 1), passed, t)
        first, last = self.vertices[number]
        nodes = np.concatenate([[first], self._add(line.at(t[1:-1])), [last]])
        return (
            np.column_stack([nodes[:-1], nodes[1:]]),
            np.column_stack([t[:-1], t[1:]]),
            np.full(count, number),
        )

    def _add(self, points: PointList) -> Int[NDArray, " n"]:
        """Append points, and return their numbers."""
        self.points = np.vstack([self.points, points])
        return np.arange(len(self.points) - len(points), len(self.points))

    def _lengths(self) -> Float[NDArray, " links"]:
        """The length of each link's chord."""
        return np.linalg.norm(self.points[self.ends[:, 1]] - self.points[self.ends[:, 0]], axis=1)

    def _along(
        self, links: Int[NDArray, " links"], s: Float[NDArray, "*#links m"]
    ) -> Float[NDArray, "links m 2"]:
        """The points at the fractions `s` of the way along some links, shared or one row for each."""
        t = self.spans[links, :1] + s * np.diff(self.spans[links])
        points = np.empty((*t.shape, 2))
        for arc in np.unique(self.arcs[links]):
            own = self.arcs[links] == arc
            points[own] = self.outline.arcs[arc].line.at(t[own])
        return points

    def seed(self, points: PointList) -> None:
        """Add the interior `points`, except those that are close to the outline."""
        marks = self._along(np.arange(len(self.ends)), np.linspace(0, 1, 5)).reshape(-1, 2)
        self._add(points[KDTree(marks).query(points)[0] > 0.55 * self.size])

    def _halve(self, links: Int[NDArray, " links"]) -> None:
        """Cut each of the `links` in two.

        A link that ends at a vertex is cut at a distance from it that is a power of two (Ruppert's concentric
        shells). The links on both sides of a sharp corner then become equally long, and stop splitting each
        other.
        """
        lengths = self._lengths()[links]
        if lengths.min() < _SHORTEST * self.length:
            raise self._sliver_error()
        at_vertex = self.ends[links] <= self.vertices.max()
        shell = 2 ** np.round(np.log2(lengths / 2)) / lengths
        s = np.where(at_vertex[:, 0] == at_vertex[:, 1], 0.5, np.where(at_vertex[:, 0], shell, 1 - shell))
        new = self._add(self._along(links, s[:, None])[:, 0])
        t = self.spans[links, 0] + s * np.diff(self.spans[links])[:, 0]
        self.ends = np.vstack([self.ends, np.column_stack([new, self.ends[links, 1]])])
        self.spans = np.vstack([self.spans, np.column_stack([t, self.spans[links, 1]])])
        self.arcs = np.append(self.arcs, self.arcs[links])
        self.ends[links, 1] = new
        self.spans[links, 1] = t

    def _sliver_error(self) -> ValueError:
        """The error for shapes that cannot be meshed, which names the place of the shortest link."""
        lengths = self._lengths()
        start = self.points[self.ends[lengths.argmin(), 0]]
        where = place(np.round(start / self.length, 7) * self.length + 0.0)
        return ValueError(
            f"The shapes leave a sliver or a gap near {where}, which would take cells under "
            f"{lengths.min():.1e} across, and too many of them. Make the outlines coincide there, or move "
            "them further apart."
        )

    def run(self) -> Triangles:
        """Refine until every link is an edge and every triangle is acceptable."""
        most = 4 * len(self.points) + _SPARE_POINTS
        if self._lengths().min() < _SHORTEST * self.length:
            raise self._sliver_error()
        while len(self.points) <= most:
            cells, neighbours, links = self._triangulated()
            unfit = ~np.isin(np.arange(len(self.ends)), links) | self._is_encroached()
            if unfit.any():
                self._halve(np.flatnonzero(unfit))
                continue
            membership = self._membership(cells, neighbours, links)
            cells, links, membership = (part[membership[:, 0]] for part in (cells, links, membership))
            if not self._improve(cells, links):
                return self._finished(cells, membership)
        raise self._sliver_error()

    def _triangulated(self) -> tuple[_PerCorner, _PerCorner, _PerCorner]:
        """Anticlockwise triangles and, for the edge from each corner to the next, the neighbour and the link.

        Where an edge has no neighbour or is no link, the entry is -1. Four more points are added far outside,
        so that no link lies on the convex hull.
        """
        unit = (self.points - self.points.mean(0)) / self.length
        delaunay = Delaunay(np.vstack([unit, geometry.lattice([-4.0, 4.0], 2)]))
        cells = delaunay.simplices.astype(int)
        count = len(delaunay.points)
        keys = np.sort(self.ends, axis=1) @ [count, 1]
        edges = np.sort(edges_of(cells), axis=-1) @ [count, 1]
        order = np.argsort(keys)
        found = order[np.searchsorted(keys[order][:-1], edges)]
        return cells, np.roll(delaunay.neighbors, 1, axis=1), np.where(keys[found] == edges, found, -1)

    def _circles(self) -> tuple[Float[NDArray, "links 2"], Float[NDArray, " links"]]:
        """The centres and the radii of the circles that have the links as their diameters."""
        return self.points[self.ends].mean(1), self._lengths() / 2

    def _is_encroached(self) -> Bool[NDArray, " links"]:
        """Which curved links have a point so near that it might lie between the curve and its chord."""
        centres, radii = self._circles()
        return self.is_curved[self.arcs] & (KDTree(self.points).query(centres)[0] < 0.999 * radii)

    def _membership(self, cells: _PerCorner, neighbours: _PerCorner, links: _PerCorner) -> _Membership:
        """Which shapes contain each triangle.

        The links divide the plane into connected parts, and each part takes the `sides` of the links around
        it.
        """
        cell, edge = np.nonzero((links < 0) & (neighbours >= 0))
        part = components(len(cells), cell, neighbours[cell, edge])
        cell, edge = np.nonzero(links >= 0)
        link = links[cell, edge]
        named = self.sides[self.arcs[link], (self.ends[link, 0] != cells[cell, edge]).astype(int)]
        membership = np.zeros((part.max() + 1, named.shape[1]), bool)
        membership[part[cell]] = named
        if (membership[part[cell]] != named).any():
            raise self._sliver_error()
        return membership[part]

    def _improve(self, cells: _PerCorner, links: _PerCorner) -> bool:
        """Add points to remove the triangles that break a limit, and return whether there were any."""
        corners = self.points[cells]
        edges = np.roll(corners, -1, axis=1) - corners
        lengths = np.linalg.norm(edges, axis=-1)
        centres = _circumcentres(corners)
        radii = np.linalg.norm(centres - corners[:, 0], axis=1)
        shortest = lengths.argmin(1)[:, None]
        pairs = np.take_along_axis(cells, (shortest + [0, 1]) % 3, axis=1)
        thin = radii > _THINNEST * lengths.min(1)
        thin[thin] = ~self._spans_a_sharp_corner(pairs[thin])
        bad = thin | (lengths.max(1) > _OVERSIZE * self.size) | self._is_distorted(corners, links)
        if not bad.any():
            return False

        centres, radii = centres[bad], radii[bad]
        # A circumcentre is rejected if it lies beyond a link, where it would not help, or within a link's
        # circle, where it could remove that link from the triangulation. The link is halved instead.
        middles, reaches = self._circles()
        tree = KDTree(centres)
        near = tree.query_ball_point(middles, 1.001 * reaches)
        encroached = [link for link, found in enumerate(near) if found]
        free = ~np.isin(np.arange(len(centres)), [i for found in near for i in found])
        for i in np.flatnonzero(free):
            if len(hiding := self._crossed(corners[bad][i].mean(0), centres[i])):
                encroached.append(hiding[0])
                free[i] = False
        for i in np.argsort(-radii, kind="stable"):
            if free[i]:
                free[[j for j in tree.query_ball_point(centres[i], radii[i]) if j != i]] = False
        self._add(centres[free])
        if encroached:
            self._halve(np.unique(encroached))
        return True

    def _crossed(self, start: Point, end: Point) -> Int[NDArray, " links"]:
        """The links that a straight path meets, the nearest first."""
        a, b = np.moveaxis(self.points[self.ends], 1, 0)
        before, after = geometry.cross(b - a, start - a), geometry.cross(b - a, end - a)
        apart = geometry.cross(end - start, a - start) * geometry.cross(end - start, b - start) <= 0
        met = np.flatnonzero(apart & (before * after < 0))
        return met[np.argsort(before[met] / (before[met] - after[met]))]

    def _spans_a_sharp_corner(self, pairs: Int[NDArray, "pairs 2"]) -> Bool[NDArray, " pairs"]:
        """Which pairs of points lie on two arcs from one vertex, under 60° apart as seen from it.

        The triangle in such a corner is thin whatever points are added, so it is accepted.
        """

        def spans(p: int, q: int) -> bool:
            own, other = (set(self.arcs[(self.ends == point).any(1)]) for point in (p, q))
            shared = {v for i in own for j in other - {i} for v in {*self.vertices[i]} & {*self.vertices[j]}}
            rays = [self.points[[p, q]] - self.points[vertex] for vertex in shared - {p, q}]
            return not own & other and any(u @ v > np.linalg.norm(u) * np.linalg.norm(v) / 2 for u, v in rays)

        return np.array([spans(p, q) for p, q in pairs], bool)

    def _is_distorted(self, corners: Float[NDArray, "cells 3 2"], links: _PerCorner) -> CellMask:
        """Which triangles have a curved edge that makes their Jacobian too small somewhere."""
        curved = (links >= 0) & self.is_curved[self.arcs[links]]
        chosen = curved.any(1)
        s = lobatto_points(DEGREE)
        starts = corners[chosen][:, :, None]
        edges = starts + s[:, None] * (np.roll(starts, -1, axis=1) - starts)
        curves = self._along(links[curved], s)
        forwards = (self.points[self.ends[links[curved], 0]] == corners[curved]).all(1)
        edges[curved[chosen]] = np.where(forwards[:, None, None], curves, curves[:, ::-1])
        apex = edges[:, 2:, :1].repeat(len(s), axis=2)
        patches = blended_patches(
            np.concatenate([edges[:, :2], apex, edges[:, 2:]], axis=1), np.ones(len(edges), bool)
        )
        xi = geometry.lattice(np.linspace(0, 0.99, 5), 2)
        jacobians = geometry.determinant(geometry.mapped(patches, xi)[1]) / (1 - xi[:, 1])
        chosen[chosen.copy()] = jacobians.min(1) <= _DISTORTED * abs(jacobians).mean(1)
        return chosen

    def _finished(self, cells: _PerCorner, membership: _Membership) -> Triangles:
        """Add the nodes along the curved edges, and drop the points that no cell uses."""
        curved = np.flatnonzero(self.is_curved[self.arcs])
        inner = self._add(self._along(curved, lobatto_points(DEGREE)[1:-1]).reshape(-1, 2)).reshape(
            -1, DEGREE - 1
        )
        curves = np.column_stack([self.ends[curved, 0], inner, self.ends[curved, 1]])
        used = np.union1d(cells, curves)
        return Triangles(
            self.points[used], np.searchsorted(used, cells), membership, np.searchsorted(used, curves)
        )


def _circumcentres(corners: Float[NDArray, "cells 3 2"]) -> Float[NDArray, "cells 2"]:
    u, v = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    turned = (u**2).sum(1, keepdims=True) * v - (v**2).sum(1, keepdims=True) * u
    return corners[:, 0] + turned[:, ::-1] * [1, -1] / (2 * geometry.cross(u, v)[:, None])
