"""Curved edges in 2D, and the maps of the cells that they bound.

A curve is the polynomial that passes through some nodes of the mesh at the Chebyshev–Lobatto points of [0,
1]. It therefore moves with the nodes, and everything that is computed here is linear in their coordinates. A
table of curves has one row of node numbers for each curve. A mesh without curves has the table `STRAIGHT`.
"""

from functools import cache

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace, take
from .aliases import CellCorners, Curves

STRAIGHT = np.zeros((0, 2), int)
_NEWTON_STEPS = 4
"""The steps that find a point's parameter on a curve. The number is fixed, so that JAX can trace the loop."""


def lobatto_points(degree: int) -> Float[NDArray, "degree+1"]:
    """The Chebyshev–Lobatto points of [0, 1]."""
    return (1 + np.sin(np.pi * (np.arange(degree + 1) / degree - 0.5))) / 2


@cache
def _series(degree: int) -> tuple[Float[NDArray, "terms nodes"], Float[NDArray, "terms nodes"]]:
    """The matrices from values at the Lobatto points to the Chebyshev series of f and of its derivative."""
    values = np.linalg.inv(chebyshev.chebvander(2 * lobatto_points(degree) - 1, degree))
    return values, np.vstack([2 * chebyshev.chebder(values), np.zeros(degree + 1)])


def lagrange(
    s: Float[AnyArray, "..."], degree: int
) -> tuple[Float[AnyArray, "... nodes"], Float[AnyArray, "... nodes"]]:
    """The values and derivatives at `s` of the Lagrange polynomials on the Lobatto points of [0, 1]."""
    xp = namespace(s)
    terms = [xp.ones_like(s), 2 * s - 1]
    for _ in range(degree - 1):
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    values, slopes = (xp.stack(terms, -1) @ series.copy() for series in _series(degree))
    return values, slopes


def edges_of(cells: Int[NDArray, "... corners"]) -> Int[NDArray, "... corners 2"]:
    """The edges from each corner of `cells` to the next.

    Padding counts as the first corner.
    """
    closed = np.where(cells < 0, cells[..., :1], cells)
    return np.stack([closed, np.roll(closed, -1, axis=-1)], -1)


def curves_in_use(curves: Curves, cells: CellCorners) -> Curves:
    """Those of the `curves` that are edges of the padded `cells`, each once, in a fixed order."""
    curves = np.where(curves[:, :1] < curves[:, -1:], curves, curves[:, ::-1])
    edges = _keys(edges_of(cells))
    keys, first = np.unique(_keys(curves[:, [0, -1]]), return_index=True)
    used = curves[first[np.isin(keys, edges)]]
    return used if len(used) else STRAIGHT


def _keys(pairs: Int[NDArray, "... 2"]) -> Int[NDArray, "..."]:
    """One integer for each pair of nodes, which does not depend on their order."""
    return pairs.min(-1).astype(np.int64) << 32 | pairs.max(-1)


def edge_node_pairs(curves: Curves, edges: Int[NDArray, "... 2"]) -> Int[NDArray, "... nodes 2"]:
    """For each Lobatto point of the `edges`, the two nodes that it lies between.

    On a straight edge these are the edge's ends. On a curved edge both are the curve's node at that point.
    Straight and curved edges can thus be evaluated by one formula, in `edge_points`. The `curves` must be in
    the order that `curves_in_use` gives them.
    """
    keys = _keys(curves[:, [0, -1]])
    row = np.searchsorted(keys[:-1], _keys(edges))
    nodes = np.where(edges[..., :1] < edges[..., 1:], curves[row], curves[row, ::-1])
    is_curved = keys[row] == _keys(edges)
    return np.where(is_curved[..., None, None], nodes[..., None], edges[..., None, :])


def is_curved_edge(node_pairs: Int[NDArray, "... nodes 2"]) -> Bool[NDArray, "..."]:
    """Which edges are curved, given their `edge_node_pairs`."""
    return node_pairs[..., 0, 1] != node_pairs[..., -1, 1]


def edge_points(
    points: Float[AnyArray, "n 2"], node_pairs: Int[NDArray, "... nodes 2"]
) -> Float[AnyArray, "... nodes 2"]:
    """The coordinates of the Lobatto points of edges, given their `edge_node_pairs`."""
    start, end = take(points, node_pairs[..., 0]), take(points, node_pairs[..., 1])
    return start + lobatto_points(node_pairs.shape[-2] - 1)[:, None] * (end - start)


def bulges(edges: Float[NDArray, "... nodes 2"]) -> Float[NDArray, "..."]:
    """The largest distance between the Lobatto points of each of the `edges` and those of its chord."""
    chords = edges[..., :1, :] + lobatto_points(edges.shape[-2] - 1)[:, None] * (
        edges[..., -1:, :] - edges[..., :1, :]
    )
    return np.linalg.norm(edges - chords, axis=-1).max(-1)


def relative_to_edges(
    edges: Float[AnyArray, "... nodes 2"], x: Float[AnyArray, "... 2"]
) -> tuple[Float[AnyArray, "..."], Float[AnyArray, "..."]]:
    """The parameter s of each point `x` along its edge, and its signed distance to the left of that edge.

    s is where the curve has the same projection on the chord as the point. Beyond its ends a curve is
    continued along its tangents, and s is then 0 or 1. For an edge of zero length the distance is infinite.
    """
    xp = namespace(edges, x)
    x = x - edges[..., 0, :]
    edges = edges - edges[..., :1, :]
    chord = edges[..., -1, :]
    square = (chord**2).sum(-1)

    def offset_and_tangent(
        s: Float[AnyArray, "..."],
    ) -> tuple[Float[AnyArray, "... 2"], Float[AnyArray, "... 2"]]:
        place, tangent = (
            (part[..., None, :] @ edges)[..., 0, :] for part in lagrange(s, edges.shape[-2] - 1)
        )
        return x - place, tangent

    safe = xp.where(square > 0, square, 1)
    s = xp.clip((x * chord).sum(-1) / safe, 0, 1)
    for _ in range(_NEWTON_STEPS):
        offset, tangent = offset_and_tangent(s)
        s = xp.clip(s + (offset * chord).sum(-1) / xp.maximum((tangent * chord).sum(-1), 0.1 * safe), 0, 1)
    offset, tangent = offset_and_tangent(s)
    # The tangent may vanish at an end, as it does if the middle node is a quarter of the way along.
    tangent = tangent + 1e-9 * chord
    speed = xp.sqrt(xp.where(square > 0, (tangent**2).sum(-1), 1))
    left = (tangent[..., 0] * offset[..., 1] - tangent[..., 1] * offset[..., 0]) / speed
    return s, xp.where(square > 0, left, np.inf)


def blend(shares: Float[NDArray, "... 4"], degree: int, is_triangle: bool) -> Float[NDArray, "... 4*nodes"]:
    """The weights (…, 4 (degree + 1)) that give points inside a cell from the Lobatto points of its edges.

    The points are specified by `shares`, the weights that the corners would have in a straight cell.
    The corners run anticlockwise, and a triangle repeats its last one. Each edge adds its departure from its
    chord, scaled to vanish at the opposite side. This is the blending of Gordon and Hall, and that of Szabó
    and Babuška for a triangle, so the map stays a polynomial.
    """
    weights = np.zeros((*shares.shape, degree + 1))
    weights[..., 0] = shares
    starts, ends = shares, np.roll(shares, -1, axis=-1)
    if is_triangle:
        apex = shares[..., 2:].sum(-1)
        starts = np.stack([shares[..., 0], shares[..., 1], 0 * apex, apex], -1)
        ends = np.stack([shares[..., 1], apex, 0 * apex, shares[..., 0]], -1)
        s = (1 + ends - starts) / 2
        strength = starts * ends / np.maximum(s * (1 - s), 1e-300)
    else:
        strength = starts + ends
        s = ends / np.maximum(strength, 1e-300)
    departure = lagrange(s, degree)[0]
    departure[..., 0] -= 1 - s
    departure[..., -1] -= s
    return (weights + strength[..., None] * departure).reshape(*shares.shape[:-1], -1)


@cache
def _to_lattice(degree: int, is_triangle: bool) -> Float[NDArray, "nodes*nodes 4*nodes"]:
    u, v = (
        axis.ravel() for axis in np.meshgrid(lobatto_points(degree), lobatto_points(degree), indexing="ij")
    )
    return blend(np.stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v], -1), degree, is_triangle)


def blended_patches(
    outlines: Float[AnyArray, "... 4 nodes 2"], is_triangle: Bool[NDArray, "..."]
) -> Float[AnyArray, "... nodes*nodes 2"]:
    """The patches that `geometry.mapped` takes, blended from the four edges of each in `outlines`."""
    degree = outlines.shape[-2] - 1
    nodes = outlines.reshape(*outlines.shape[:-3], 4 * (degree + 1), 2)
    origin = nodes[..., :1, :]
    xp = namespace(nodes)
    triangles, quadrilaterals = (
        xp.matmul(_to_lattice(degree, kind).copy(), nodes - origin) for kind in (True, False)
    )
    return origin + xp.where(is_triangle[..., None, None], triangles, quadrilaterals)
