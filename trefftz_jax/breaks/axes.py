"""The nodes that may move with breaks: those of a mesh or a grid along one axis, and the slab edges."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from .._tracing import AnyArray, classify, take
from ..grid import CellAxis, Grid
from ..grid.box import label_breaks, named_breaks
from ..mesh import Mesh
from ..mesh.clock import Clock
from ..problem import Problem

# Coordinates count as equal if they differ by less than this fraction of the axis.
_SAME_COORDINATE = 1e-13


class Nodes(NamedTuple):
    """The coordinates of the nodes along one axis.

    Attributes:
        chosen: Where they were when they were chosen, in increasing order.
        present: Where they are before they follow any break. This differs if the user moved the mesh or t1.
        is_pinned: Which may not follow a break: the ends, and those that bound a region or a named boundary.
    """

    chosen: Float[NDArray, " nodes"]
    present: Float[AnyArray, " nodes"]
    is_pinned: Bool[NDArray, " nodes"]


def of_slabs(clock: Clock, chosen: Clock) -> Nodes:
    """The slab edges of `clock`. `chosen` is the clock for which they were chosen."""
    edges = clock.schedule.edges
    return Nodes(chosen.at(edges), clock.at(edges), (edges == edges[0]) | (edges == edges[-1]))


def of_mesh(problem: Problem, fine: Mesh, chosen: Mesh, axis: int, pins_all: bool) -> Nodes | None:
    """The nodes of the subdivided mesh `fine` along an axis, or None if they cannot move.

    `chosen` is the same mesh with the coordinates that it had when it was chosen. `pins_all` keeps every node
    of the problem's own mesh where the user has put it.
    """
    original, topology = problem.mesh.topology, fine.topology
    if topology.dim > 1 and (original.axes is None or chosen.moved_points is not None):
        return None
    built = topology.points[:, axis]
    slack = _SAME_COORDINATE * np.ptp(built)
    members = topology.used[np.argsort(built[topology.used])]
    members = members[np.diff(built[members], prepend=-np.inf) > slack]
    # A line of nodes can move only if no cell reaches across it.
    corners = built[topology.pieces].reshape(topology.n_cells, -1)
    started, ended = (
        np.searchsorted(np.sort(ends), built[members] + margin)
        for ends, margin in ((corners.min(1), -slack), (corners.max(1), slack))
    )
    members = members[started == ended]
    pinned = original.points[:, axis] if pins_all else _edges_of_names(problem)[axis]
    places = np.asarray(chosen.points)[members, axis]
    present = take(fine.points, members)[:, axis] if topology.dim == 1 else places
    return Nodes(places, present, _is_among(built[members], pinned))


def of_grid(problem: Problem, grid: Grid, axis: int) -> Nodes | None:
    """The cell edges along one axis of a grid, or None if they cannot move."""
    own, topology = grid.axes[axis], grid.topology
    if not isinstance(own, CellAxis):
        return None
    values = _labels(problem, with_names=False)
    is_jagged = topology.dim > 1 and topology.axes is None and values.any()
    if is_jagged or not _is_among(label_breaks(topology, values)[axis], own.edges).all():
        # If a region's edge cut through a cell, moving that cell would move the region's values too.
        return None
    low, high = own.panels[0][[0, -1]]
    is_pinned = (
        _is_among(own.edges, _edges_of_names(problem)[axis]) | (own.edges <= low) | (own.edges >= high)
    )
    return Nodes(own.edges, own.edges, is_pinned)


def _labels(problem: Problem, with_names: bool) -> Int[NDArray, " cells"]:
    """An integer for each cell, equal where the same numbers or functions give the mass, V and g.

    With `with_names`, the cells must also belong to the same named regions.
    """
    labels = [problem.mass_term.regions, problem.potential_term.regions, problem.nonlinearity_term.regions]
    return classify(*labels, *(problem.mesh.topology.regions.values() if with_names else ()))[0]


def _edges_of_names(problem: Problem) -> list[Float[NDArray, " _"]]:
    """For each axis, the coordinates of the outer faces, and of the ends of regions and named boundaries."""
    topology = problem.mesh.topology
    faces = np.any([topology.outer, *topology.boundaries.values()], axis=0)
    corners = topology.points[topology.face_nodes[faces, 0]]
    places = zip(label_breaks(topology, _labels(problem, with_names=True)), named_breaks(topology))
    return [
        np.concatenate([topology.bounds[:, j], corners[np.ptp(corners[..., j], axis=1) == 0, 0, j], *own])
        for j, own in enumerate(places)
    ]


def _is_among(
    places: Float[NDArray, " places"], others: Float[NDArray, " others"]
) -> Bool[NDArray, " places"]:
    return (abs(places[:, None] - others) <= _SAME_COORDINATE * np.ptp(others)).any(1)
