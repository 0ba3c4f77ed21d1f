"""Block-sparse matrices whose repeated blocks are stored once."""

from functools import cached_property, lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int
from numpy.typing import NDArray
from scipy import sparse

from .._tracing import AnyArray, Static, take
from .devices import Sharding
from .kernels import apply
from .tiling import Tiling

DistinctBlocks = Complex[Array, "ids n n"]
"""The blocks of a matrix, each stored once. A `Pattern` says where they stand."""

BlockVector = Complex[Array, "size n"]
"""A vector with n unknowns for each block row."""


class Pattern(Static):
    """Where the blocks stand: block `ids[e]` is added at (`rows[e]`, `cols[e]`).

    The pattern is symmetric, and its first `size` entries are the diagonal, in order. `positions`
    places the rows in space, for ordering and partitioning.
    """

    def __init__(
        self,
        rows: Int[NDArray, " entries"],
        cols: Int[NDArray, " entries"],
        ids: Int[NDArray, " entries"],
        positions: Float[NDArray, "size d"],
    ) -> None:
        self.rows = rows
        self.cols = cols
        self.ids = ids
        self.positions = positions
        self.size = len(positions)
        self.identify(rows, cols, ids, positions)

    @cached_property
    def graph(self) -> sparse.csr_array:
        """Which rows are coupled to which others."""
        off = self.rows != self.cols
        return sparse.csr_array((np.ones(off.sum()), (self.rows[off], self.cols[off])), (self.size,) * 2)

    @cached_property
    def ranks(self) -> Int[NDArray, "d size"]:
        """Each row's rank along each axis. Positions that differ by round-off share a rank."""
        order = np.argsort(self.positions.T)
        gaps = np.diff(np.take_along_axis(self.positions.T, order, 1))
        rising = np.cumsum(gaps > 1e-9 * np.ptp(self.positions, axis=0)[:, None], axis=1)
        return np.take_along_axis(np.pad(rising, ((0, 0), (1, 0))), np.argsort(order), 1)

    def multiply(self, blocks: DistinctBlocks, x: BlockVector, sharding: Sharding) -> BlockVector:
        """The matrix times x."""
        tiling = _tiling(self, sharding)
        products = apply(
            sharding(take(blocks, tiling.classes).mT), sharding.pick(x, self.cols[tiling.members])
        )
        return sharding.add(jnp.zeros_like(x), self.rows[tiling.members], products * tiling.real[..., None])

    def to_scipy(self, blocks: Inexact[AnyArray, "ids n n"]) -> sparse.csc_array:
        """The whole matrix for SciPy. It is built as the rows of its transpose, which is faster."""
        return self._by_rows(self.cols, self.rows, np.asarray(blocks).mT).tocsr().T

    def to_scipy_blocks(self, blocks: Inexact[NDArray, "ids n n"]) -> sparse.bsr_array:
        """The whole matrix for SciPy, stored block by block."""
        return self._by_rows(self.rows, self.cols, blocks)

    def _by_rows(
        self,
        rows: Int[NDArray, " entries"],
        cols: Int[NDArray, " entries"],
        blocks: Inexact[NDArray, "ids n n"],
    ) -> sparse.bsr_array:
        n = blocks.shape[-1]
        places, place = np.unique(rows * self.size + cols, return_inverse=True)
        sums = sparse.csr_array((np.ones(len(place)), (place, self.ids)), (len(places), len(blocks)))
        data = (sums @ blocks.reshape(-1, n * n)).reshape(-1, n, n)
        starts = np.searchsorted(places, self.size * np.arange(self.size + 1))
        return sparse.bsr_array((data, places % self.size, starts), (self.size * n,) * 2)


@lru_cache(maxsize=16)
def _tiling(pattern: Pattern, sharding: Sharding) -> Tiling:
    return Tiling.of(pattern.ids, sharding=sharding, owners=sharding.owners(pattern.size)[pattern.rows])
