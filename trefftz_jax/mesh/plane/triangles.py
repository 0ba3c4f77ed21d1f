"""Triangles within an outline, by Delaunay refinement after Ruppert. SciPy's Qhull triangulates.

The arcs are cut into *links*, which are halved until each is an edge of the Delaunay triangulation. A
triangle that is too large, too thin, or too much distorted by a curve then gets a point at the centre of its
circle, or has a link halved if that point would come too close to one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree

from .. import geometry
from ..compare import place
from ..curves import edges_of, filled, stations
from .outline import Outline

# Over an eighth of an ellipse, a polynomial of this degree is right to round-off.
DEGREE = 10
_LONGEST_ARC = np.pi / 4
# The most that a curve may turn along one link, in radians.
_TURN = 0.9
# The largest ratio of a triangle's radius to its shortest edge. Its angles are then over 17°.
_THINNEST = 1.7
# A curved triangle's Jacobian stays over this share of its mean.
_DISTORTED = 0.35
# Edges are up to this multiple of the size that was asked for.
_OVERSIZE = 1.45
# No link is shorter than this share of the domain.
_SHORTEST = 2e-6
# So many points may be added beyond those that the size and the vertices call for.
_SPARE_POINTS = 5000


class Triangles(NamedTuple):
    """A finished triangulation.

    Attributes:
        held: Which of the shapes hold each cell, (cells, shapes).
        curves: The nodes along each curved edge.
    """

    points: NDArray
    cells: NDArray
    held: NDArray
    curves: NDArray


class Refinement:
    """The points so far, and the links between them.

    Attributes:
        ends, spans, arcs: Each link's two points, their parameters, and its arc.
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

    def _first_links(self, number: int) -> tuple[NDArray, NDArray, NDArray]:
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

    def _add(self, points: NDArray) -> NDArray:
        self.points = np.vstack([self.points, points])
        return np.arange(len(self.points) - len(points), len(self.points))

    def _along(self, links: NDArray, s: NDArray) -> NDArray:
        """The points (links, m, 2) at the shares `s` (m,) or (links, m) of some links."""
        t = self.spans[links, :1] + s * np.diff(self.spans[links])
        points = np.empty((*t.shape, 2))
        for arc in np.unique(self.arcs[links]):
            own = self.arcs[links] == arc
            points[own] = self.outline.arcs[arc].line.at(t[own])
        return points

    def seed(self, points: NDArray) -> None:
        """Add those of some inner points that keep clear of the outline."""
        marks = self._along(np.arange(len(self.ends)), np.linspace(0, 1, 5)).reshape(-1, 2)
        self._add(points[KDTree(marks).query(points)[0] > 0.55 * self.size])

    def _halve(self, links: NDArray) -> None:
        """Next to a vertex the cut is at a power of two, so that a sharp corner's sides come to match."""
        lengths = np.linalg.norm(np.diff(self.points[self.ends[links]], axis=1)[:, 0], axis=1)
        if lengths.min() < _SHORTEST * self.length:
            raise self._sliver()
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

    def _sliver(self) -> ValueError:
        ends = self.points[self.ends]
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        where = place(np.round(ends[lengths.argmin(), 0] / self.length, 7) * self.length + 0.0)
        return ValueError(
            f"The shapes leave a sliver or a gap near {where}, which would take cells under "
            f"{lengths.min():.1e} across, and too many of them. Make the outlines coincide there, or move "
            "them further apart."
        )

    def run(self) -> Triangles:
        most = 4 * len(self.points) + _SPARE_POINTS
        if np.linalg.norm(np.diff(self.points[self.ends], axis=1), axis=-1).min() < _SHORTEST * self.length:
            raise self._sliver()
        while len(self.points) <= most:
            cells, neighbours, links = self._triangulated()
            unfit = ~np.isin(np.arange(len(self.ends)), links) | self._is_crowded()
            if unfit.any():
                self._halve(np.flatnonzero(unfit))
                continue
            held = self._held(cells, neighbours, links)
            cells, links, held = (part[held[:, 0]] for part in (cells, links, held))
            if not self._improve(cells, links):
                return self._finished(cells, held)
        raise self._sliver()

    def _triangulated(self) -> tuple[NDArray, NDArray, NDArray]:
        """Anticlockwise triangles and, for the edge from each corner to the next, the neighbour and the link.

        Four more points lie far outside, so that no link is on the hull. A missing one of these is -1.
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

    def _circles(self) -> tuple[NDArray, NDArray]:
        """The centres and the radii of the circles that have the links as their diameters."""
        ends = self.points[self.ends]
        return ends.mean(1), np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / 2

    def _is_crowded(self) -> NDArray:
        """Which curved links have a point so near that it might lie between the curve and its chord."""
        centres, radii = self._circles()
        return self.is_curved[self.arcs] & (KDTree(self.points).query(centres)[0] < 0.999 * radii)

    def _held(self, cells: NDArray, neighbours: NDArray, links: NDArray) -> NDArray:
        """Which shapes hold each triangle: those that the links around its part of the plane name."""
        cell, edge = np.nonzero((links < 0) & (neighbours >= 0))
        graph = coo_array((np.ones(len(cell)), (cell, neighbours[cell, edge])), (len(cells),) * 2)
        count, part = connected_components(graph, directed=False)
        cell, edge = np.nonzero(links >= 0)
        link = links[cell, edge]
        named = self.sides[self.arcs[link], (self.ends[link, 0] != cells[cell, edge]).astype(int)]
        held = np.zeros((count, named.shape[1]), bool)
        held[part[cell]] = named
        if (held[part[cell]] != named).any():
            raise self._sliver()
        return held[part]

    def _improve(self, cells: NDArray, links: NDArray) -> bool:
        """Add points for the bad ones among the domain's triangles, and say whether there were any."""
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
        # A centre beyond a link is no help, and one in a link's circle would push it out of the mesh.
        middles, reaches = self._circles()
        tree = KDTree(centres)
        near = tree.query_ball_point(middles, 1.001 * reaches)
        crowded = [link for link, found in enumerate(near) if found]
        free = ~np.isin(np.arange(len(centres)), [i for found in near for i in found])
        for i in np.flatnonzero(free):
            if len(hiding := self._crossed(corners[bad][i].mean(0), centres[i])):
                crowded.append(hiding[0])
                free[i] = False
        for i in np.argsort(-radii, kind="stable"):
            if free[i]:
                free[[j for j in tree.query_ball_point(centres[i], radii[i]) if j != i]] = False
        self._add(centres[free])
        if crowded:
            self._halve(np.unique(crowded))
        return True

    def _crossed(self, start: NDArray, end: NDArray) -> NDArray:
        """The links that a straight path meets, the nearest first."""
        a, b = np.moveaxis(self.points[self.ends], 1, 0)
        before, after = geometry.cross(b - a, start - a), geometry.cross(b - a, end - a)
        apart = geometry.cross(end - start, a - start) * geometry.cross(end - start, b - start) <= 0
        met = np.flatnonzero(apart & (before * after < 0))
        return met[np.argsort(before[met] / (before[met] - after[met]))]

    def _spans_a_sharp_corner(self, pairs: NDArray) -> NDArray:
        """Which pairs of points lie on two arcs from one vertex, under 60° apart as seen from it.

        No point can widen the triangles in such a corner.
        """

        def spans(p: int, q: int) -> bool:
            own, other = (set(self.arcs[(self.ends == point).any(1)]) for point in (p, q))
            shared = {v for i in own for j in other - {i} for v in {*self.vertices[i]} & {*self.vertices[j]}}
            rays = [self.points[[p, q]] - self.points[vertex] for vertex in shared - {p, q}]
            return not own & other and any(u @ v > np.linalg.norm(u) * np.linalg.norm(v) / 2 for u, v in rays)

        return np.array([spans(p, q) for p, q in pairs], bool)

    def _is_distorted(self, corners: NDArray, links: NDArray) -> NDArray:
        curved = (links >= 0) & self.is_curved[self.arcs[links]]
        chosen = curved.any(1)
        s = stations(DEGREE)
        starts = corners[chosen][:, :, None]
        edges = starts + s[:, None] * (np.roll(starts, -1, axis=1) - starts)
        curves = self._along(links[curved], s)
        forwards = (self.points[self.ends[links[curved], 0]] == corners[curved]).all(1)
        edges[curved[chosen]] = np.where(forwards[:, None, None], curves, curves[:, ::-1])
        apex = edges[:, 2:, :1].repeat(len(s), axis=2)
        patches = filled(
            np.concatenate([edges[:, :2], apex, edges[:, 2:]], axis=1), np.ones(len(edges), bool)
        )
        xi = geometry.lattice(np.linspace(0, 0.99, 5), 2)
        jacobians = geometry.determinant(geometry.mapped(patches, xi)[1]) / (1 - xi[:, 1])
        chosen[chosen.copy()] = jacobians.min(1) <= _DISTORTED * abs(jacobians).mean(1)
        return chosen

    def _finished(self, cells: NDArray, held: NDArray) -> Triangles:
        curved = np.flatnonzero(self.is_curved[self.arcs])
        inner = self._add(self._along(curved, stations(DEGREE)[1:-1]).reshape(-1, 2)).reshape(-1, DEGREE - 1)
        curves = np.column_stack([self.ends[curved, 0], inner, self.ends[curved, 1]])
        used = np.union1d(cells, curves)
        return Triangles(self.points[used], np.searchsorted(used, cells), held, np.searchsorted(used, curves))


def _circumcentres(corners: NDArray) -> NDArray:
    u, v = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    turned = (u**2).sum(1, keepdims=True) * v - (v**2).sum(1, keepdims=True) * u
    return corners[:, 0] + turned[:, ::-1] * [1, -1] / (2 * geometry.cross(u, v)[:, None])
