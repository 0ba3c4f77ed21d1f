"""Direct solvers whose programs do not grow with the matrix: for one block, and for a band of blocks."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int
from numpy.typing import NDArray
from scipy.sparse import csgraph

from .._tracing import EXACT, AnyArray, SizeRounding, grouped, listed, take
from .blocks import BlockVector, DistinctBlocks, Pattern
from .kernels import PackedMatrices, apply, matmul, pack
from .solver import DirectSolver

# The cost of moving one entry of the band along by a row, in multiplications. It is a heuristic that only
# enters the choice between solvers.
_COST_OF_SHIFT = 70

_LU = tuple[Complex[Array, "n n"], Int[Array, " n"]]
_BandFactors = tuple[PackedMatrices, PackedMatrices, PackedMatrices]
# One vector, as a matrix of one row.
_Row = Complex[Array, "1 _"]


class Single(DirectSolver):
    """For a matrix of one block, the sum of the blocks `ids`. LU factors cost a third of an inverse."""

    ids: Int[NDArray, " summands"]

    @property
    def rows(self) -> int:
        return 1

    def memory(self, n: int) -> int:
        return 3 * n * n

    def factor(self, blocks: DistinctBlocks) -> _LU:
        lu, _, order = jax.lax.linalg.lu(take(blocks, self.ids).sum(0))
        return lu, order

    def substitute(self, factors: _LU, b: BlockVector) -> BlockVector:
        lu, order = factors
        y = jax.lax.linalg.triangular_solve(lu, b.T[order], left_side=True, lower=True, unit_diagonal=True)
        return jax.lax.linalg.triangular_solve(lu, y, left_side=True).T


class Banded(DirectSolver):
    """Block elimination along a band, as a scan. In 1D the band is one block wide.

    Attributes:
        order: The rows in the order of elimination.
        place: The inverse of `order`.
        ids: For each row in that order: its diagonal block, the `width` blocks to the right of that, and
            the `width` below it. Blocks on the last axis add up, and -1 is none.
    """

    order: Int[NDArray, " rows"]
    place: Int[NDArray, " rows"]
    ids: Int[NDArray, "rows 2*width+1 summands"]

    @classmethod
    def of(cls, pattern: Pattern, rounding: SizeRounding = EXACT) -> "Banded":
        """`rounding` rounds up the number of rows and the width. The spare rows are coupled to no others."""
        size = rounding(pattern.size)
        order, width = narrow_order(pattern)
        order = np.append(order, np.arange(pattern.size, size))
        width = SizeRounding(4)(width) if rounding.per_octave else max(width, 1)
        place = np.argsort(order)
        i, j = place[pattern.rows], place[pattern.cols]
        slot = np.minimum(i, j) * (2 * width + 1) + abs(i - j) + width * (i > j)
        ids = grouped(slot, pattern.ids, size * (2 * width + 1), -1).reshape(size, 2 * width + 1, -1)
        ids[pattern.size :, 0] = ids[0, 0]
        return cls(order, place, ids)

    @property
    def rows(self) -> int:
        return len(self.order)

    @property
    def width(self) -> int:
        return self.ids.shape[1] // 2

    def memory(self, n: int) -> int:
        return (self.rows * (2 * self.width + 4) + 4 * self.width**2) * n * n

    def work(self, n: int) -> float:
        """About how many complex multiplications `factor` takes."""
        return self.rows * (self.width**2 + self.width + 1) * n**2 * (n + _COST_OF_SHIFT)

    def factor(self, blocks: DistinctBlocks) -> _BandFactors:
        n = blocks.shape[-1]
        band = self.width * n

        def eliminate(
            update: Complex[Array, "band band"], ids: Int[AnyArray, "2*width+1 summands"]
        ) -> tuple[Complex[Array, "band band"], _BandFactors]:
            """`update` is what the rows so far have added to the next `width` rows and columns."""
            own = listed(blocks, ids).sum(1)
            pivot = jnp.linalg.inv(own[0] + update[:n, :n])
            right = own[1 : self.width + 1].swapaxes(0, 1).reshape(n, band)
            below = own[self.width + 1 :].reshape(band, n)
            rest: Complex[Array, "band band"] | int = 0
            if self.width > 1:
                right += jnp.pad(update[:n, n:], ((0, 0), (0, n)))
                below += jnp.pad(update[n:, :n], ((0, n), (0, 0)))
                rest = jnp.pad(update[n:, n:], (0, n))
            upper = matmul(pivot, right)
            return rest - matmul(below, upper), (pack(pivot), pack(below), pack(upper))

        return jax.lax.scan(eliminate, jnp.zeros((band, band), blocks.dtype), self.ids)[1]

    def substitute(self, factors: _BandFactors, b: BlockVector) -> BlockVector:
        pivots, lower, upper = factors
        n = b.shape[-1]

        def down(pending: _Row, row: tuple[PackedMatrices, PackedMatrices, _Row]) -> tuple[_Row, _Row]:
            pivot, below, load = row
            y = apply(pivot, load - pending[:, :n])
            later = jnp.pad(pending[:, n:], ((0, 0), (0, n))) if self.width > 1 else 0
            return later + apply(below, y), y

        def up(following: _Row, row: tuple[PackedMatrices, _Row]) -> tuple[_Row, _Row]:
            right, y = row
            x = y - apply(right, following)
            return jnp.concatenate([x, following[:, :-n]], axis=1), x

        zero = jnp.zeros((1, self.width * n), b.dtype)
        y = jax.lax.scan(down, zero, (pivots, lower, take(b, self.order)[:, None]))[1]
        return take(jax.lax.scan(up, zero, (upper, y), reverse=True)[1][:, 0], self.place)


@lru_cache(maxsize=16)
def narrow_order(pattern: Pattern) -> tuple[Int[NDArray, " rows"], int]:
    """An order of the rows that gives a narrow band, and that band's width.

    It is the best of the orders along each axis and the reverse Cuthill–McKee order.
    """
    orders = [np.lexsort(np.roll(pattern.ranks, shift, axis=0)) for shift in range(len(pattern.ranks))]
    orders.append(csgraph.reverse_cuthill_mckee(pattern.graph, symmetric_mode=True))

    def width(order: Int[NDArray, " rows"]) -> int:
        place = np.argsort(order)
        return int(abs(place[pattern.rows] - place[pattern.cols]).max())

    best = min(orders, key=width)
    return best, width(best)
