"""Curved edges in 2D, and the maps of the cells that they bound.

A curve is the polynomial through some nodes of the mesh, which it meets at the `stations` of [0, 1]. So it
moves with the points, and all that is made from it is linear in them. A table of curves has a row of node
numbers for each; a mesh without any has the table `STRAIGHT`.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace, take

STRAIGHT = np.zeros((0, 2), int)
_NEWTON_STEPS = 4


def stations(degree: int) -> NDArray:
    """The Chebyshev–Lobatto points of [0, 1]."""
    return (1 + np.sin(np.pi * (np.arange(degree + 1) / degree - 0.5))) / 2


@cache
def _series(degree: int) -> tuple[NDArray, NDArray]:
    """From values at the stations to the Chebyshev coefficients of their polynomial, and of its slope."""
    values = np.linalg.inv(chebyshev.chebvander(2 * stations(degree) - 1, degree))
    return values, np.vstack([2 * chebyshev.chebder(values), np.zeros(degree + 1)])


def lagrange(s: AnyArray, degree: int) -> tuple[AnyArray, AnyArray]:
    """The values and the slopes (…, degree + 1) at `s` (…) of the polynomials that are 1 at one station."""
    xp = namespace(s)
    terms = [xp.ones_like(s), 2 * s - 1]
    for _ in range(degree - 1):
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    values, slopes = (xp.stack(terms, -1) @ series.copy() for series in _series(degree))
    return values, slopes


def edges_of(cells: NDArray) -> NDArray:
    """From each corner of `cells` (…, k) to the next, (…, k, 2). Padding stands for the first corner."""
    closed = np.where(cells < 0, cells[..., :1], cells)
    return np.stack([closed, np.roll(closed, -1, axis=-1)], -1)


def in_use(curves: NDArray, cells: NDArray) -> NDArray:
    """Those of the `curves` that are edges of the padded `cells`, each once, in a fixed order."""
    curves = np.where(curves[:, :1] < curves[:, -1:], curves, curves[:, ::-1])
    edges = _keys(edges_of(cells))
    keys, first = np.unique(_keys(curves[:, [0, -1]]), return_index=True)
    used = curves[first[np.isin(keys, edges)]]
    return used if len(used) else STRAIGHT


def _keys(pairs: NDArray) -> NDArray:
    return pairs.min(-1).astype(np.int64) << 32 | pairs.max(-1)


def chains(curves: NDArray, edges: NDArray) -> NDArray:
    """For `edges` (…, 2), the two nodes (…, stations, 2) between which each station lies.

    On a straight edge these are its ends, and on a curved one both are the curve's node. The `curves` must
    be as `in_use` orders them.
    """
    keys = _keys(curves[:, [0, -1]])
    row = np.searchsorted(keys[:-1], _keys(edges))
    nodes = np.where(edges[..., :1] < edges[..., 1:], curves[row], curves[row, ::-1])
    is_curved = keys[row] == _keys(edges)
    return np.where(is_curved[..., None, None], nodes[..., None], edges[..., None, :])


def is_bent(chain: NDArray) -> NDArray:
    """Which of some `chains` belong to curves."""
    return chain[..., 0, 1] != chain[..., -1, 1]


def traced_out(points: AnyArray, chain: NDArray) -> AnyArray:
    """The places (…, stations, 2) of the stations of some `chains`."""
    start, end = take(points, chain[..., 0]), take(points, chain[..., 1])
    return start + stations(chain.shape[-2] - 1)[:, None] * (end - start)


def bulges(edges: NDArray) -> NDArray:
    """How far the stations of `edges` (…, stations, 2) are from where a straight edge would have them."""
    chords = edges[..., :1, :] + stations(edges.shape[-2] - 1)[:, None] * (
        edges[..., -1:, :] - edges[..., :1, :]
    )
    return np.linalg.norm(edges - chords, axis=-1).max(-1)


def beside(edges: AnyArray, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Where along `edges` (…, stations, 2) the points `x` (…, 2) are, and how far to their left.

    A point is compared with the curve at its own place along the chord. Beyond its ends a curve goes on
    along its tangents, and the first result is then 0 or 1. An edge of no length has all points far left.
    """
    xp = namespace(edges, x)
    x = x - edges[..., 0, :]
    edges = edges - edges[..., :1, :]
    chord = edges[..., -1, :]
    square = (chord**2).sum(-1)

    def offset_and_tangent(s: AnyArray) -> tuple[AnyArray, AnyArray]:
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
    # A curve may start at rest, as one does whose middle node is a quarter of the way along.
    tangent = tangent + 1e-9 * chord
    speed = xp.sqrt(xp.where(square > 0, (tangent**2).sum(-1), 1))
    left = (tangent[..., 0] * offset[..., 1] - tangent[..., 1] * offset[..., 0]) / speed
    return s, xp.where(square > 0, left, np.inf)


def blend(shares: NDArray, degree: int, is_triangle: bool) -> NDArray:
    """The weights (…, 4 edges × stations) of a cell's outline in its points with the `shares` (…, 4).

    The shares are the weights that the corners, in anticlockwise order, have in a straight cell; a triangle
    repeats its last corner. Each edge adds its departure from its chord, fading towards the far side. The
    rules are Gordon and Hall's, and Szabó and Babuška's for a triangle, so the map stays a polynomial.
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
def _to_lattice(degree: int, is_triangle: bool) -> NDArray:
    u, v = (axis.ravel() for axis in np.meshgrid(stations(degree), stations(degree), indexing="ij"))
    return blend(np.stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v], -1), degree, is_triangle)


def filled(outlines: AnyArray, is_triangle: NDArray) -> AnyArray:
    """From `outlines` (…, 4, stations, 2) to the lattices (…, stations², 2) that `geometry.mapped` takes."""
    degree = outlines.shape[-2] - 1
    nodes = outlines.reshape(*outlines.shape[:-3], 4 * (degree + 1), 2)
    origin = nodes[..., :1, :]
    xp = namespace(nodes)
    triangles, quadrilaterals = (
        xp.matmul(_to_lattice(degree, kind).copy(), nodes - origin) for kind in (True, False)
    )
    return origin + xp.where(is_triangle[..., None, None], triangles, quadrilaterals)
