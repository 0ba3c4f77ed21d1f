"""`Mesh.of`: check the shapes, mesh them as a grid or with triangles, and name the parts."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._aliases import AxisPoints, PointList
from ..._tracing.arguments import number
from ..aliases import Box
from ..build import build
from ..compare import cluster, place
from ..derive.layers import on_side
from ..grids import grid, tensor_points
from ..topology import Topology
from .outline import Outline, extent
from .shapes import Shape
from .triangles import DelaunayRefinement

_MOST_CELLS = 10**6


def mesh_of(domain: Shape, size: float | None, regions: Mapping[str, Shape]) -> Topology:
    """The topology that `Mesh.of` describes."""
    for name, shape in {"The domain": domain, **{f"The region {k!r}": v for k, v in regions.items()}}.items():
        if not isinstance(shape, Shape):
            raise TypeError(f"{name} must be a shape, such as tj.shapes.Disc(1), not {shape!r:.60}.")
    size = np.inf if size is None else float(number(size, "size", positive=True))
    outline = Outline.of([domain, *regions.values()])
    if not outline.arcs:
        raise ValueError(f"The domain is empty: nothing is left of its shapes, {_around(domain)}. Move them.")
    present = np.any([arc.sides for arc in outline.arcs], axis=(0, 1))
    for name in np.array(list(regions))[~present[1:]][:1].tolist():
        raise ValueError(
            f"The region {name!r}, {_around(regions[name])}, has no area in the domain, which lies "
            f"{_around(domain)}. Move it, or leave it out."
        )

    marks = np.vstack([arc.line.at(np.linspace(arc.start, arc.end, 33)) for arc in outline.arcs])
    box = np.stack([marks.min(0), marks.max(0)])
    if (cells := 2 * (np.ptp(box, axis=0) / size + 1).prod()) > _MOST_CELLS:
        raise ValueError(f"size = {size:g} would give some {cells:.0e} cells. Give a larger one, or none.")
    topology = _as_grid(outline, domain, size)
    if topology is not None:
        return replace(
            topology, regions={name: shape(*topology.centres.T) for name, shape in regions.items()}
        )

    refinement = DelaunayRefinement(outline, size)
    if np.isfinite(size):
        seeds = _even_points(box, size)
        refinement.seed(seeds[domain(*seeds.T)])
    points, triangles, membership, curves = refinement.run()
    topology = build(points, triangles, curves=curves)
    sides = {
        letter + end: on_side(topology, axis, sign)
        for axis, letter in enumerate("xy")
        for end, sign in (("min", -1), ("max", 1))
    }
    named = {name: faces for name, faces in sides.items() if faces.any()}
    return replace(topology, regions=dict(zip(regions, membership.T[1:].copy())), boundaries=named)


def _around(shape: Shape) -> str:
    return "between {} and {}".format(*map(place, extent(shape)))


def _as_grid(outline: Outline, domain: Shape, size: float) -> Topology | None:
    """A grid if the domain is a rectangle and all arcs are parallel to its axes, and otherwise None.

    A grid is preferred because the solver has its fastest methods there.
    """
    if any(arc.line.period for arc in outline.arcs):
        return None
    ends = outline.vertices[[arc.vertices for arc in outline.arcs]]
    corners = ends.reshape(-1, 2)
    slack = 1e-9 * np.ptp(corners, axis=0).max()
    if (np.ptp(ends, axis=1).min(1) > slack).any():
        return None
    lines = [x[np.unique(cluster(x, slack), return_index=True)[1]] for x in corners.T]
    if not domain(*tensor_points([(x[1:] + x[:-1]) / 2 for x in lines]).T).all():
        return None

    def cut(x: AxisPoints) -> AxisPoints:
        parts = (np.linspace(a, b, max(1, int(np.ceil((b - a) / size - 1e-9))) + 1) for a, b in pairwise(x))
        return np.unique(np.concatenate(list(parts)))

    return grid([cut(x) for x in lines])


def _even_points(box: Box, size: float) -> PointList:
    """The corners of a lattice of equilateral triangles.

    These triangles are all translates of two, so the solver can share its work among them.
    """
    steps = size * np.array([1, np.sqrt(3) / 2])
    counts = np.ceil(np.ptp(box, axis=0) / steps / 2).astype(int)
    places = tensor_points([np.arange(-n, n + 1.0) for n in counts])
    places[:, 0] += places[:, 1] % 2 / 2
    return box.mean(0) + places * steps
