"""Where the children of curved cells lie: on the curves, and within their parents' maps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import geometry
from ..curves import blend, bulges, chains, edges_of, is_bent, stations, traced_out
from ..topology import Topology

# Straight edges let children share their work. They would fold in a parent whose edges bulge by much more
# than this share of its thickness, so there the inner edges follow the parent's map.
_FOLLOWED = 0.12


class Family(NamedTuple):
    """Pieces of one kind that are split: their `cells` (m,), and their `corners` (m, k).

    The `table` (children, corners, 2**d) lists those corners of the parent whose mean is each child's corner.
    """

    cells: NDArray
    corners: NDArray
    table: NDArray


def bend(
    topology: Topology,
    families: list[Family],
    blocks: list[NDArray],
    points: NDArray,
    nodes: NDArray,
    weights: NDArray,
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Amend the refinement that straight cells would get, whose `points` are Σ `weights` · old[`nodes`].

    `blocks` has the corners of each family's children. Returns those three with the corners moved and the
    nodes of the children's curves added, and the table of all curves.
    """
    degree = topology.curves.shape[1] - 1
    width = 8 * (degree + 1)
    nodes, weights = (np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in (nodes, weights))
    curves = [topology.curves]
    for family, block in zip(families, blocks):
        ends, sources, shares, moves = _curved_edges(topology, family, block)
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


def _curved_edges(topology: Topology, family: Family, block: NDArray) -> tuple[NDArray, ...]:
    """Those of a family's children.

    Returns their ends (E, 2), the old nodes (E, width) that they depend on, the weights (E, stations, width)
    of these, and which ends (E, 2) must move.
    """
    degree = topology.curves.shape[1] - 1
    s = stations(degree)[:, None]
    is_triangle = family.corners[0, 2] == family.corners[0, 3]
    outline = chains(topology.curves, edges_of(family.corners))
    bent = is_bent(outline)

    # The shares of the parent's corners at the ends of each edge of each child, and its sides that hold them.
    corners = (family.table[..., None] == np.arange(4)).mean(axis=2)
    shares = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2).reshape(-1, 2, 4)
    sides = [(0, 1), (1, 2), (3, 3), (2, 0)] if is_triangle else [(0, 1), (1, 2), (2, 3), (3, 0)]
    end_is_on = np.stack([shares[..., side].sum(-1) == 1 for side in sides], -1)
    is_on = end_is_on[:, 0] & end_is_on[:, 1]

    curved = bent @ is_on.T | (_is_followed(topology, outline)[:, None] & ~is_on.any(axis=1))
    parent, edge = np.nonzero(curved)
    children = block.reshape(len(bent), *family.table.shape[:2])
    ends = edges_of(children).reshape(len(bent), len(shares), 2)
    on_outline = blend(shares[:, :1] * (1 - s) + shares[:, 1:] * s, degree, is_triangle)
    on_nodes = on_outline[..., None] * np.tile(np.hstack([1 - s, s]), (4, 1))
    stays = (shares[edge].max(axis=-1) == 1) | (end_is_on[edge] & ~bent[parent, None]).any(axis=-1)
    sources = outline.reshape(len(bent), 8 * (degree + 1))[parent]
    return ends[parent, edge], sources, on_nodes.reshape(len(shares), degree + 1, -1)[edge], ~stays


def _is_followed(topology: Topology, outline: NDArray) -> NDArray:
    edges = traced_out(topology.points, outline)
    corners = edges[:, :, 0]
    area = geometry.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]) / 2
    longest = np.linalg.norm(edges[:, :, -1] - corners, axis=-1).max(axis=1)
    is_triangle = outline[:, 2, 0, 0] == outline[:, 3, 0, 0]
    return is_bent(outline).any(axis=1) & (
        bulges(edges).max(axis=1) > _FOLLOWED * (1 + is_triangle) * area / longest
    )
