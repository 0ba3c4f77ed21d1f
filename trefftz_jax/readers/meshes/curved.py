"""Finding the curved edges of elements of second and higher order."""

from itertools import combinations

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy.interpolate import BarycentricInterpolator
from scipy.special import comb

from ..._aliases import PointList
from ...mesh import geometry
from ...mesh.curves import lobatto_points
from .contents import ABSENT, Block

_CURVED = 1e-4
"""An edge is curved if a node is further from its chord than this fraction of its length.

It is a heuristic.
"""
_RATIONAL_DEGREE = 10
"""A polynomial of this degree follows a rational quarter of a circle to 1e-7 of its radius."""


def curved_edges(
    points: PointList, blocks: list[Block], weights: Float[NDArray, " n"] | None
) -> tuple[Int[NDArray, "edges 2"], Float[NDArray, "edges degree-1 d"]]:
    """The ends of the curved edges in 2D, and their inner Lobatto points."""
    found = [(block.kind, chain) for block in blocks for chain in _curved_chains(points, block)]
    if not found:
        return np.zeros((0, 2), int), np.zeros((0, 0, points.shape[1]))
    degree = max(chain.shape[1] - 1 for _, chain in found)
    if weights is not None and any(kind.is_bezier for kind, _ in found):
        degree = max(degree, _RATIONAL_DEGREE)
    if weights is None:
        weights = np.ones(len(points))
    s = lobatto_points(degree)[1:-1]
    places = []
    for kind, chain in found:
        start = points[chain[:, :1]]
        offsets = points[chain] - start
        places.append(
            start + (_bezier(offsets, weights[chain], s) if kind.is_bezier else _lagrange(offsets, s))
        )
    ends = np.concatenate([chain[:, [0, -1]] for _, chain in found])
    first = np.unique(np.sort(ends, axis=1), axis=0, return_index=True)[1]
    return ends[first], np.concatenate(places)[first]


def _curved_chains(points: PointList, block: Block) -> list[Int[NDArray, "edges k"]]:
    """For each side of the block's elements, the nodes along those edges that are curved."""
    corners = block.kind.corners
    chains = []
    for start, between, end in zip(corners, block.kind.edges, corners[1:] + corners[:1]):
        chain = block.nodes[:, [start, *between, end]]
        chain = chain[(chain != ABSENT).all(axis=1)]
        offsets = points[chain] - points[chain[:, :1]]
        chord = offsets[:, -1:]
        is_curved = (abs(geometry.cross(chord, offsets)) > _CURVED * (chord**2).sum(-1)).any(axis=1)
        if is_curved.any():
            chains.append(chain[is_curved])
    return chains


def _lagrange(offsets: Float[NDArray, "edges k 2"], s: Float[NDArray, " q"]) -> Float[NDArray, "edges q 2"]:
    """The points at `s` of polynomials through `offsets` at equally spaced parameters."""
    # Formats differ in the direction in which they list an edge's inner nodes, so it is found from their
    # positions.
    progress = (offsets * offsets[:, -1:]).sum(-1)
    is_backward = progress[:, 1] > progress[:, -2]
    ordered = offsets.copy()
    ordered[is_backward, 1:-1] = offsets[is_backward, -2:0:-1]
    count = offsets.shape[1]
    # SciPy shuffles the nodes. Without a seed, two readings of one file would differ by round-off.
    return BarycentricInterpolator(np.linspace(0, 1, count), np.eye(count), rng=0)(s) @ ordered


def _bezier(
    offsets: Float[NDArray, "edges k 2"], weights: Float[NDArray, "edges k"], s: Float[NDArray, " q"]
) -> Float[NDArray, "edges q 2"]:
    """The points at `s` of rational Bézier curves with the control points `offsets`."""
    degree = offsets.shape[1] - 1
    powers = np.arange(degree + 1)
    bernstein = comb(degree, powers) * s[:, None] ** powers * (1 - s[:, None]) ** powers[::-1]
    shares = bernstein * weights[:, None]
    return shares @ offsets / shares.sum(axis=-1, keepdims=True)


def is_curved_solid(points: PointList, block: Block) -> bool:
    """Whether some element in 3D differs from the straight one between its corners."""
    if block.kind.size == len(block.kind.corners):
        return False
    corners = points[block.corners]
    on_edges, others = np.split(block.nodes[:, corners.shape[1] :], [block.kind.on_edges], axis=1)
    if (_off_chords(corners, points[on_edges])[on_edges != ABSENT] > _CURVED).any():
        return True
    if others.size == 0:
        return False
    # The nodes on faces and inside are placed symmetrically, so a face that bulges shifts their mean.
    shift = np.linalg.norm(points[others].mean(axis=1) - corners.mean(axis=1), axis=1)
    is_shifted = shift > _CURVED * np.ptp(corners, axis=1).max(axis=1)
    return bool((is_shifted & (others != ABSENT).all(axis=1)).any())


def _off_chords(
    corners: Float[NDArray, "cells corners 3"], x: Float[NDArray, "cells k 3"]
) -> Float[NDArray, "cells k"]:
    """How far `x` is from the nearest line through two `corners`, in units of their distance.

    Every pair of corners is tried, because the order of the edges differs among formats.
    """
    nearest = np.full(x.shape[:2], np.inf)
    for a, b in combinations(range(corners.shape[1]), 2):
        chord = corners[:, [b]] - corners[:, [a]]
        square = (chord**2).sum(axis=-1)
        area = np.linalg.norm(np.cross(chord, x - corners[:, [a]]), axis=-1)
        nearest = np.minimum(
            nearest, np.divide(area, square, out=np.full_like(area, np.inf), where=square > 0)
        )
    return nearest
