"""Block-sparse matrices whose repeated blocks are stored once."""

from functools import cached_property, lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex
from numpy.typing import NDArray
from scipy import sparse

from .._tracing import Static, take
from .devices import Sharding
from .kernels import apply
from .tiling import Tiling


class Pattern(Static):
    """Where the blocks stand: block `ids[e]` is added at (`rows[e]`, `cols[e]`).

    The pattern is symmetric, and its first `size` entries are the diagonal, in order. `positions`
    (size, d) places the rows in space, for ordering and partitioning.
    """

    def __init__(self, rows: NDArray, cols: NDArray, ids: NDArray, positions: NDArray) -> None:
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
    def ranks(self) -> NDArray:
        """Each row's rank along each axis, (d, size). Positions that differ by round-off share a rank."""
        order = np.argsort(self.positions.T)
        gaps = np.diff(np.take_along_axis(self.positions.T, order, 1))
        rising = np.cumsum(gaps > 1e-9 * np.ptp(self.positions, axis=0)[:, None], axis=1)
        return np.take_along_axis(np.pad(rising, ((0, 0), (1, 0))), np.argsort(order), 1)

    def multiply(
        self, blocks: Complex[Array, "ids n n"], x: Complex[Array, "size n"], sharding: Sharding
    ) -> Complex[Array, "size n"]:
        """The matrix times x."""
        tiling = _tiling(self, sharding)
        products = apply(
            sharding(take(blocks, tiling.classes).mT), sharding.pick(x, self.cols[tiling.members])
        )
        return sharding.add(jnp.zeros_like(x), self.rows[tiling.members], products * tiling.real[..., None])

    def to_scipy(self, blocks: Array | NDArray) -> sparse.csc_array:
        """The whole matrix for SciPy. It is built as the rows of its transpose, which is faster."""
        return self._by_rows(self.cols, self.rows, np.asarray(blocks).mT).tocsr().T

    def to_scipy_blocks(self, blocks: NDArray) -> sparse.bsr_array:
        """The whole matrix for SciPy, stored block by block."""
        return self._by_rows(self.rows, self.cols, blocks)

    def _by_rows(self, rows: NDArray, cols: NDArray, blocks: NDArray) -> sparse.bsr_array:
        n = blocks.shape[-1]
        places, place = np.unique(rows * self.size + cols, return_inverse=True)
        sums = sparse.csr_array((np.ones(len(place)), (place, self.ids)), (len(places), len(blocks)))
        data = (sums @ blocks.reshape(-1, n * n)).reshape(-1, n, n)
        starts = np.searchsorted(places, self.size * np.arange(self.size + 1))
        return sparse.bsr_array((data, places % self.size, starts), (self.size * n,) * 2)


@lru_cache(maxsize=16)
def _tiling(pattern: Pattern, sharding: Sharding) -> Tiling:
    return Tiling.of(pattern.ids, sharding=sharding, owners=sharding.owners(pattern.size)[pattern.rows])
