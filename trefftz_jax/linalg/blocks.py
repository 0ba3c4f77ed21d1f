"""Block-sparse matrices whose repeated blocks are stored once."""

from functools import cached_property, lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex
from numpy.typing import NDArray
from scipy import sparse

from .._host import Static, take
from .devices import Spread
from .kernels import Tiling, apply


class Pattern(Static):
    """Where the blocks stand: block `ids[e]` is added at (`rows[e]`, `cols[e]`).

    The pattern is symmetric, and its first `size` entries are the diagonal, in order. `positions`
    (size, d) places the rows in space, for ordering and partitioning.
    """

    def __init__(self, rows: NDArray, cols: NDArray, ids: NDArray, positions: NDArray) -> None:
        self.rows, self.cols, self.ids, self.positions = rows, cols, ids, positions
        self.size = len(positions)
        self.identify(rows, cols, ids, positions)

    @cached_property
    def graph(self) -> sparse.csr_array:
        """Which rows are coupled to which others."""
        off = self.rows != self.cols
        return sparse.csr_array((np.ones(off.sum()), (self.rows[off], self.cols[off])), (self.size,) * 2)

    def multiply(
        self, blocks: Complex[Array, "ids n n"], x: Complex[Array, "size n"], spread: Spread
    ) -> Complex[Array, "size n"]:
        """The matrix times x."""
        tiling = _tiling(self, spread.shares)
        tiled = spread((take(blocks, tiling.classes).mT, take(spread(x, None), self.cols[tiling.members])))
        rows = np.where(tiling.real, self.rows[tiling.members], self.size)
        return spread(jnp.zeros_like(x).at[rows].add(apply(*tiled), mode="drop"))

    def to_scipy(self, blocks: Array | NDArray) -> sparse.csc_array:
        """The whole matrix, for inspection."""
        n, order = blocks.shape[-1], np.argsort(self.rows, kind="stable")
        starts = np.searchsorted(self.rows[order], np.arange(self.size + 1))
        data = np.asarray(blocks)[self.ids[order]]
        return sparse.bsr_array((data, self.cols[order], starts), (self.size * n,) * 2).tocsc()


@lru_cache(maxsize=16)
def _tiling(pattern: Pattern, shares: int) -> Tiling:
    return Tiling(pattern.ids, shares=shares)
