"""A tree of bounding boxes. It adapts to graded and stretched meshes, where a table of bins would not."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from .._aliases import PointList
from .._tracing import AnyArray, namespace

_BATCH = 2**14
"""The number of queries that descend the tree at once, which bounds the memory."""

_PerPair = Int[NDArray, " pairs"]


@dataclass(frozen=True, eq=False)
class BoxTree:
    """A complete binary tree: the root is node 1, and node i has the children 2i and 2i + 1.

    `items` is the number of the box in each leaf, or -1. `low` and `high` are the corners of each
    node's bounding box.
    """

    items: Int[NDArray, " leaves"]
    low: Float[AnyArray, "d 2*leaves"]
    high: Float[AnyArray, "d 2*leaves"]

    @classmethod
    def around(cls, low: PointList, high: PointList) -> "BoxTree":
        """The tree of the boxes from `low` to `high`, split at medians."""
        count = len(low)
        order = np.arange(1 << (count - 1).bit_length())[None]
        centres = (low + high).T[:, order[0] * count // order.size]
        while order.shape[1] > 2:
            grouped = np.take(centres, order, axis=1)
            along = grouped[np.ptp(grouped, axis=2).argmax(axis=0), np.arange(len(order))]
            halves = np.argpartition(along, order.shape[1] // 2, axis=1)
            order = np.take_along_axis(order, halves, axis=1).reshape(2 * len(order), -1)
        slots = order.ravel()
        items = slots * count // slots.size
        is_repeat = items == (slots - 1) * count // slots.size
        return cls.fitted(np.where(is_repeat, -1, items), low, high)

    @classmethod
    def fitted(
        cls, items: Int[NDArray, " leaves"], low: Float[AnyArray, "n d"], high: Float[AnyArray, "n d"]
    ) -> "BoxTree":
        """The tree with these leaves around the boxes from `low` to `high`, which may be traced."""
        xp = namespace(low, high)
        lows, highs = (
            [xp.where(items < 0, np.inf, low[items].T)],
            [xp.where(items < 0, -np.inf, high[items].T)],
        )
        while lows[0].shape[1] > 1:
            lows.insert(0, xp.minimum(lows[0][:, ::2], lows[0][:, 1::2]))
            highs.insert(0, xp.maximum(highs[0][:, ::2], highs[0][:, 1::2]))
        return cls(
            items, xp.concatenate([lows[0], *lows], axis=1), xp.concatenate([highs[0], *highs], axis=1)
        )

    def meeting(self, low: PointList, high: PointList) -> tuple[_PerPair, _PerPair]:
        """Every pair (query, box) in which a query box from `low` to `high` meets one of the tree."""
        low, high = np.ascontiguousarray(low.T), np.ascontiguousarray(high.T)
        count = low.shape[1]
        batches = np.array_split(np.arange(count), count // _BATCH + 1)
        queries, leaves = map(np.concatenate, zip(*(self._descend(batch, low, high) for batch in batches)))
        return queries, self.items[leaves - len(self.items)]

    def _descend(
        self,
        queries: Int[NDArray, " batch"],
        low: Float[NDArray, "d queries"],
        high: Float[NDArray, "d queries"],
    ) -> tuple[_PerPair, _PerPair]:
        nodes = np.ones(len(queries), int)
        for level in range(len(self.items).bit_length()):
            if level:
                queries, nodes = np.repeat(queries, 2), np.repeat(2 * nodes, 2)
                nodes[1::2] += 1
            meets = np.ones(len(queries), bool)
            for j in range(len(low)):
                meets &= (low[j][queries] <= self.high[j][nodes]) & (high[j][queries] >= self.low[j][nodes])
            queries, nodes = queries[meets], nodes[meets]
        return queries, nodes
