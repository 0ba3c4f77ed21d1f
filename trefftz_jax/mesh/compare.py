"""Deciding which coordinates are equal to within a tolerance, and formatting a point for a message."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._aliases import Point, PointList

CONGRUENT = 1e-11
"""Cells whose corners differ by less than this fraction of their size count as translates of each other."""

TOUCHING = 1e-6
"""A node lies on another node or on an edge if it is closer than this fraction of the local mesh size."""


def round_off(points: Float[NDArray, "n *d"]) -> Float[NDArray, "*d"]:
    """The error that a few operations leave in a difference of two `points`."""
    return 8 * np.finfo(float).eps * np.abs(points).max(axis=0)


def cluster(values: Float[NDArray, " n"], tolerance: ArrayLike) -> Int[NDArray, " n"]:
    """Number `values` in rising order, with one number for those within `tolerance` of each other.

    A cluster ends where there is a gap. Rounding the values instead would separate two nearly equal ones that
    lie on either side of a rounding boundary.
    """
    order = np.argsort(values)
    rising, slack = values[order], np.broadcast_to(tolerance, values.shape)[order]
    opens = np.append(True, np.diff(rising) > np.minimum(slack[1:], slack[:-1]))
    # A long chain of small gaps would join values that differ, so no cluster may span over four tolerances.
    starts, chain = np.flatnonzero(opens), np.cumsum(opens) - 1
    length = np.maximum(4 * np.minimum.reduceat(slack, starts), np.finfo(float).tiny)
    opens[1:] |= np.diff(np.floor((rising - rising[starts][chain]) / length[chain])) != 0
    numbers = np.empty(len(values), int)
    numbers[order] = np.cumsum(opens) - 1
    return numbers


def number_rows(rows: Int[NDArray, "n k"]) -> Int[NDArray, " n"]:
    """Give the distinct `rows` the numbers 0, 1, … in lexicographic order."""
    key = np.zeros(len(rows), np.int64)
    for column in rows.T:
        column = column - column.min(initial=0)
        span = int(column.max(initial=0)) + 1
        if (int(key.max(initial=0)) + 1) * span >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * span + column
    return np.unique(key, return_inverse=True)[1]


def number_shapes(
    offsets: Float[NDArray, "n k d"], tolerance: Float[NDArray, "n d"], kind: Int[NDArray, " n"]
) -> Int[NDArray, " n"]:
    """Number the items that agree in `kind` and, to `tolerance`, in `offsets`."""
    _, k, d = offsets.shape
    columns = [cluster(offsets[:, i, j], tolerance[:, j]) for i in range(k) for j in range(d)]
    return number_rows(np.column_stack([kind, *columns]))


def components(count: int, a: Int[NDArray, " pairs"], b: Int[NDArray, " pairs"]) -> Int[NDArray, " count"]:
    """Number `count` items, with one number for all that a chain of the pairs (`a`, `b`) connects."""
    graph = coo_array((np.ones(len(a), bool), (a, b)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def levels(points: PointList, spacing: float) -> Int[NDArray, "n d"]:
    """The rank of each coordinate of `points`, for nodes that are at least `spacing` apart."""
    tolerance = 0.1 * TOUCHING * spacing + round_off(points)
    return np.column_stack([cluster(x, slack) for x, slack in zip(points.T, tolerance)])


def place(point: Point) -> str:
    """A point as it is written in messages."""
    return "(" + ", ".join(f"{x:.9g}" for x in point) + ")"
