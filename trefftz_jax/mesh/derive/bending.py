"""Refining curved cells: the new nodes must lie on the parent's curves, and inside its map."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from ..._aliases import PointList
from .. import geometry
from ..aliases import CellCorners, Curves
from ..curves import blend, bulges, edge_node_pairs, edge_points, edges_of, is_curved_edge, lobatto_points
from ..topology import Topology

_MOST_STRAIGHT_BULGE = 0.12
"""New inner edges are curved only if the parent bulges by more than this fraction of its thickness.

Straight edges let congruent children share their work, but they would fold the children of a strongly curved
parent. The value is a heuristic.
"""


class ParentGroup(NamedTuple):
    """Pieces that are all split in the same way: their `cells`, and their `corners`.

    Each corner of a child is the mean of some corners of the parent, which `table` lists.
    """

    cells: Int[NDArray, " parents"]
    corners: Int[NDArray, "parents k"]
    table: Int[NDArray, "children corners 2**d"]


class _CurvedEdges(NamedTuple):
    """New curved edges, whose Lobatto points are Σ `shares` · old points[`sources`]."""

    ends: Int[NDArray, "edges 2"]
    sources: Int[NDArray, "edges width"]
    shares: Float[NDArray, "edges degree+1 width"]
    moves: Bool[NDArray, "edges 2"]
    """Which of the ends must move."""


def follow_curves(
    topology: Topology,
    groups: list[ParentGroup],
    blocks: list[CellCorners],
    points: PointList,
    nodes: Int[NDArray, "n sources"],
    weights: Float[NDArray, "n sources"],
) -> tuple[PointList, Int[NDArray, "n width"], Float[NDArray, "n width"], Curves]:
    """Correct the refinement of a curved mesh, which was first computed as if all cells were straight.

    The new `points` are Σ `weights` · old points[`nodes`], and `blocks` has the corners of each group's
    children. Returns `points`, `nodes` and `weights` with the corners moved onto the curves and the nodes of
    the children's curves added, and then the table of all curves.
    """
    degree = topology.curves.shape[1] - 1
    width = 8 * (degree + 1)
    nodes, weights = (np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in (nodes, weights))
    curves = [topology.curves]
    for group, block in zip(groups, blocks):
        ends, sources, shares, moves = _curved_edges(topology, group, block)
        places = shares @ topology.points[sources]
        edge, end = np.nonzero(moves)
        corners = ends[edge, end]
        points[corners] = places[edge, -end]
        nodes[corners] = sources[edge]
        weights[corners] = shares[edge, -end]

        inner = len(points) + np.arange(len(ends) * (degree - 1)).reshape(-1, degree - 1)
        curves.append(np.column_stack([ends[:, 0], inner, ends[:, 1]]))
        points = np.vstack([points, places[:, 1:-1].reshape(-1, 2)])
        nodes = np.vstack([nodes, sources.repeat(degree - 1, axis=0)])
        weights = np.vstack([weights, shares[:, 1:-1].reshape(-1, width)])
    return points, nodes, weights, np.vstack(curves)


def _curved_edges(topology: Topology, group: ParentGroup, block: CellCorners) -> _CurvedEdges:
    """The curved edges of a group's children."""
    degree = topology.curves.shape[1] - 1
    s = lobatto_points(degree)[:, None]
    is_triangle = group.corners[0, 2] == group.corners[0, 3]
    outline = edge_node_pairs(topology.curves, edges_of(group.corners))
    bent = is_curved_edge(outline)

    # For both ends of each edge of each child, find the weights of the parent's corners. An end lies on a
    # side of the parent if the weights of that side's two corners add up to 1.
    corners = (group.table[..., None] == np.arange(4)).mean(axis=2)
    shares = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2).reshape(-1, 2, 4)
    sides = [(0, 1), (1, 2), (3, 3), (2, 0)] if is_triangle else [(0, 1), (1, 2), (2, 3), (3, 0)]
    end_is_on = np.stack([shares[..., side].sum(-1) == 1 for side in sides], -1)
    is_on = end_is_on[:, 0] & end_is_on[:, 1]

    curved = bent @ is_on.T | (_needs_curved_inner_edges(topology, outline)[:, None] & ~is_on.any(axis=1))
    parent, edge = np.nonzero(curved)
    children = block.reshape(len(bent), *group.table.shape[:2])
    ends = edges_of(children).reshape(len(bent), len(shares), 2)
    on_outline = blend(shares[:, :1] * (1 - s) + shares[:, 1:] * s, degree, is_triangle)
    on_nodes = on_outline[..., None] * np.tile(np.hstack([1 - s, s]), (4, 1))
    stays = (shares[edge].max(axis=-1) == 1) | (end_is_on[edge] & ~bent[parent, None]).any(axis=-1)
    sources = outline.reshape(len(bent), 8 * (degree + 1))[parent]
    weights = on_nodes.reshape(len(shares), degree + 1, -1)[edge]
    return _CurvedEdges(ends[parent, edge], sources, weights, ~stays)


def _needs_curved_inner_edges(
    topology: Topology, outline: Int[NDArray, "parents 4 nodes 2"]
) -> Bool[NDArray, " parents"]:
    """Which parents bulge so much that the edges between their children must be curved too."""
    edges = edge_points(topology.points, outline)
    corners = edges[:, :, 0]
    area = geometry.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]) / 2
    longest = np.linalg.norm(edges[:, :, -1] - corners, axis=-1).max(axis=1)
    is_triangle = outline[:, 2, 0, 0] == outline[:, 3, 0, 0]
    return is_curved_edge(outline).any(axis=1) & (
        bulges(edges).max(axis=1) > _MOST_STRAIGHT_BULGE * (1 + is_triangle) * area / longest
    )
