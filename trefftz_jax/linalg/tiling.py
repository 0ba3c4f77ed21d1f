"""Items that share matrices, laid out so that one batched product serves them all."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int, Shaped
from numpy.typing import NDArray

from .._tracing import EXACT, AnyArray, SizeRounding
from .devices import Sharding


class Tiling(eqx.Module):
    """Items grouped into tiles of equal size, each of which holds items of one class.

    The items of a class share a matrix, so a batched product reads that matrix once for the whole tile.

    Attributes:
        classes: Each tile's class.
        members: Each tile's items; short and spare tiles repeat the last item.
        slots: Each item's place in `members.ravel()`.
        real: Which places are not repeats.
        sharding: The devices that share the tiles.
    """

    classes: Int[NDArray, " tiles"]
    members: Int[NDArray, "tiles size"]
    slots: Int[NDArray, " items"]
    real: Bool[NDArray, "tiles size"]
    sharding: Sharding = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        classes: Int[NDArray, " items"],
        overhead: float = 6.0,
        sizes: Sequence[int] | Int[NDArray, " sizes"] | None = None,
        rounding: SizeRounding = EXACT,
        sharding: Sharding = Sharding(),  # noqa: B008 (immutable)
        owners: Int[NDArray, " items"] | None = None,
    ) -> "Tiling":
        """The cheapest tiling of items with these `classes`.

        Args:
            overhead: The cost of reading a matrix, in products with one item.
            sizes: The sizes of tile to choose from.
            rounding: Rounds up the number of tiles.
            owners: The device of each item. By default they are dealt out in their order.
        """
        owners = sharding.owners(len(classes)) if owners is None else owners
        keys = owners * (classes.max() + 1) + classes
        _, first, dense, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        if sizes is None:
            sizes = np.union1d(-(-np.unique(counts)[:, None] // np.arange(1, 5)), 2 ** np.arange(12))
        if sharding.shares > 1:
            sizes = [m for m in sizes if m <= max(1, len(classes) / (4 * sharding.shares))]
        size = int(min(sizes, key=lambda m: (-(-counts // m)).sum() * (m + overhead)))
        tiles = -(-counts // size)
        # Each device's tiles begin with its share.
        owned = np.bincount(owners[first], tiles, sharding.shares).astype(int)
        share = rounding(owned.max())
        starts = (
            np.cumsum(tiles)
            - tiles
            + (share * np.arange(sharding.shares) - np.cumsum(owned) + owned)[owners[first]]
        )

        order = np.argsort(dense, kind="stable")
        rank = np.arange(len(classes)) - np.repeat(np.cumsum(counts) - counts, counts)
        slots = np.empty(len(classes), int)
        slots[order] = size * np.repeat(starts, counts) + rank
        filled = np.full(share * sharding.shares * size, -1)
        filled[slots[order]] = np.arange(len(classes))
        members = order[np.maximum.accumulate(filled)].reshape(-1, size)
        return cls(classes[members[:, 0]], members, slots, filled.reshape(-1, size) >= 0, sharding)

    @property
    def size(self) -> int:
        return self.members.shape[1]

    def tile(self, items: Shaped[AnyArray, "items ..."]) -> Shaped[AnyArray, "tiles size ..."]:
        """Lay the items out in their tiles."""
        return self.sharding.pick(items, self.members)

    def untile(self, tiled: Shaped[AnyArray, "tiles size ..."]) -> Shaped[AnyArray, "items ..."]:
        """The inverse of `tile`."""
        return self.sharding.pick(tiled.reshape(-1, *tiled.shape[2:]), self.slots)
