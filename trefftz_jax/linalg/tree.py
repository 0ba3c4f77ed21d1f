"""The nested dissection tree of a pattern, built on the host, with congruent fronts merged."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import NDArray

from .._tracing import classify, grouped
from .blocks import Pattern
from .tiling import Tiling

_ByRow = Int[NDArray, " rows"]


class FrontLevel(NamedTuple):
    """The fronts at one depth, padded to one size. Padding points at the spare row `pattern.size`.

    Attributes:
        pivots: The rows that each front eliminates.
        border: The later rows that they are coupled to.
        tiling: The fronts by class. Fronts of one class are equal, block for block.
        entries: What to add into each class's front: (class, row, column, block id); -1 is the identity.
        children: Each class's two children's classes.
        sources: Each row's place in each child's border, or -1.
    """

    pivots: Int[NDArray, "fronts s"]
    border: Int[NDArray, "fronts b"]
    tiling: Tiling
    entries: Int[NDArray, "entries 4"]
    children: Int[NDArray, "classes 2"]
    sources: Int[NDArray, "classes 2 s+b"]

    @property
    def pivot_rows(self) -> int:
        return self.pivots.shape[1]

    @property
    def border_rows(self) -> int:
        return self.border.shape[1]


def _bisect(
    node: _ByRow, rank: _ByRow, edges: Int[NDArray, "2 edges"]
) -> tuple[Bool[NDArray, " rows"], Bool[NDArray, " rows"]]:
    """Cut every node at the median of `rank`. Returns each row's half, and whether it separates them."""
    order = np.lexsort((rank, node))
    starts = np.flatnonzero(np.diff(node[order], prepend=-1))
    sizes = np.diff(starts, append=len(node))
    median = np.empty_like(rank)
    median[order] = np.repeat(rank[order][starts + sizes // 2], sizes)
    upper = rank >= median
    separates = np.zeros(len(node), bool)
    separates[edges[0][upper[edges[0]] & ~upper[edges[1]]]] = True
    return upper, separates


def dissect(pattern: Pattern, leaf: int) -> tuple[_ByRow, _ByRow]:
    """Each row's depth in the tree, and its node at that depth. Node j has the children 2j and 2j + 1.

    Each node is cut along the axis that gives the best trade between a narrow separator and equal halves.
    """
    ranks = [*pattern.ranks, *(rank.max() - rank for rank in pattern.ranks), np.arange(pattern.size)]
    depth, node = np.full(pattern.size, -1), np.zeros(pattern.size, int)
    edges = np.stack(pattern.graph.nonzero())
    level = 0
    while (rows := np.flatnonzero(depth < 0)).size:
        _, own, sizes = np.unique(node[rows], return_inverse=True, return_counts=True)
        if sizes.max() <= leaf:
            depth[rows] = level
            break
        edges = edges[:, (depth[edges] < 0).all(0)]
        local = (np.cumsum(depth < 0) - 1)[edges]
        cuts = np.array([_bisect(own, rank[rows], local) for rank in ranks])
        above, width = (np.array([np.bincount(own, flag) for flag in flags]) for flags in cuts.swapaxes(0, 1))
        largest = np.maximum(above - width, sizes - above)
        cost = np.where(above < sizes, (width + 0.5) * (largest / sizes + 1e-3) ** 3, np.inf)
        upper, separates = cuts[cost.argmin(0)[own], :, np.arange(len(rows))].T
        separates = separates | (sizes[own] == 1)
        depth[rows[separates]] = level
        node[rows[~separates]] = 2 * node[rows[~separates]] + upper[~separates]
        level += 1
    return depth, node


def _ragged(
    front: _ByRow, rows: _ByRow, fronts: int, place: Int[NDArray, " size"]
) -> Int[NDArray, "fronts width"]:
    """A table of the distinct rows of each front, in the order of `place`, padded with the spare row."""
    size = len(place)
    front, rank = np.divmod(np.unique(front * size + place[rows]), size)
    width = np.bincount(front).max(initial=0)
    return np.append(np.argsort(place), size)[grouped(front, rank, fronts, size)[:, :width]]


def _find(table: Int[NDArray, "fronts width"], front: _ByRow, rows: _ByRow, size: int) -> _ByRow:
    """The column of `table[front]` that holds each of `rows`."""
    keys = (np.arange(len(table))[:, None] * (size + 1) + table).ravel()
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], front * (size + 1) + rows)] % table.shape[1]


def levels(pattern: Pattern, leaf: int) -> list[FrontLevel]:
    """The levels from the leaves up to the root."""
    size, (depth, node) = pattern.size, dissect(pattern, leaf)
    # Rows are ordered by position, so that translated fronts list them alike.
    place = np.argsort(np.lexsort(pattern.ranks))
    owner = np.where(depth[pattern.rows] >= depth[pattern.cols], pattern.rows, pattern.cols)
    result: list[FrontLevel] = []
    below, below_class, below_border = np.zeros(0, int), np.zeros(0, int), np.zeros((0, 0), int)
    for level in range(depth.max(), -1, -1):
        own, mine = np.flatnonzero(depth == level), np.flatnonzero(depth[owner] == level)
        nodes = np.union1d(node[own], below // 2)
        entry_front, parent = np.searchsorted(nodes, node[owner[mine]]), np.searchsorted(nodes, below // 2)
        child, slot = np.nonzero(below_border < size)
        touched = np.append(pattern.cols[mine], below_border[child, slot])
        later = depth[touched] < level
        pivots = _ragged(np.searchsorted(nodes, node[own]), own, len(nodes), place)
        pivots = pivots if pivots.size else np.full((len(nodes), 1), size)
        border = _ragged(np.append(entry_front, parent[child])[later], touched[later], len(nodes), place)
        both = np.hstack([pivots, border])

        children, sources = np.zeros((len(nodes), 2), int), np.full((len(nodes), 2, both.shape[1]), -1)
        children[parent, below % 2] = below_class
        sources[
            parent[child], below[child] % 2, _find(both, parent[child], below_border[child, slot], size)
        ] = slot
        i, j = (_find(both, entry_front, ends[mine], size) for ends in (pattern.rows, pattern.cols))
        spare_front, spare = np.nonzero(pivots == size)
        entries = np.hstack(
            [[entry_front, i, j, pattern.ids[mine]], [spare_front, spare, spare, 0 * spare - 1]]
        )
        entries = entries[:, np.lexsort(entries[::-1])]

        column = np.arange(entries.shape[1]) - np.searchsorted(entries[0], entries[0])
        content = np.full((len(nodes), column.max() + 1, 3), -2)
        content[entries[0], column] = entries[1:].T
        classes, first = classify(content, children, sources)
        entries = entries[:, np.isin(entries[0], first)]
        entries[0] = classes[entries[0]]
        result.append(
            FrontLevel(pivots, border, Tiling.of(classes), entries.T, children[first], sources[first])
        )
        below, below_class, below_border = nodes, classes, border
    return result
