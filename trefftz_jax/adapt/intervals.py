"""Cutting the intervals of a line, in space or in time, and finding those that a slab overlaps."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int
from numpy.typing import NDArray

from .._aliases import Edges
from .aliases import PerInterval, PerSlab


def equal_shares(
    edges: Edges, shares: PerInterval, segments: Int[NDArray, " intervals"]
) -> tuple[float, Callable[[], Edges]]:
    """Cut each segment of a line into the fewest parts whose `shares` are equal and at most 1.

    `shares` and the rising numbers `segments` belong to the intervals between the `edges`. Returns the
    number of parts, and a function that makes their edges.
    """
    totals = np.bincount(segments, shares + 1e-9)
    counts = np.ceil(totals - 1e-4).clip(1, 1e15)

    def cut() -> Edges:
        passed = np.append(0, np.cumsum((shares + 1e-9) * (counts / totals)[segments]))
        ends = np.append(np.searchsorted(segments, np.arange(len(counts))), len(segments))
        whole = np.append(0, np.cumsum(counts)).astype(int)
        nodes = np.interp(np.arange(whole[-1] + 1), passed, edges)
        nodes[whole] = edges[ends]
        return nodes

    return float(counts.sum()), cut


def shortest_overlapped(edges: Edges, lows: PerSlab, highs: PerSlab) -> PerSlab:
    """For each slab, the length of the shortest of the intervals between some edges that it overlaps."""
    inward = 1e-3 * (highs - lows)
    return -largest_overlapped(-np.diff(edges), edges[1:-1], lows + inward, highs - inward)


def largest_overlapped(values: PerInterval, between: Edges, lows: PerSlab, highs: PerSlab) -> PerSlab:
    """For each slab, the largest of the `values` of the intervals that it overlaps.

    These meet at `between`.
    """
    ends = np.stack([np.searchsorted(between, lows), np.searchsorted(between, highs) + 1], -1)
    return np.maximum.reduceat(np.append(values, 0), ends.ravel())[::2]
