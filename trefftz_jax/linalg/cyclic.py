"""Block cyclic reduction: the direct solver for a line of cells on an accelerator.

Each level eliminates every second row at once, so a solve has a depth of log₂(rows). Nested dissection does
the same along a line and shares the work of congruent cells, but its program is made for one pattern. This
program depends only on the padded number of rows, so it need not be compiled again when the problem changes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._tracing import EXACT, SizeRounding, listed, take
from .banded import Banded
from .blocks import BlockVector, DistinctBlocks, Pattern
from .kernels import matmul
from .solver import DirectSolver


class _ReductionLevel(NamedTuple):
    """The factors from one elimination of the odd rows. Each field has one block for each odd row.

    Attributes:
        pivots: The inverse of its diagonal block.
        to_previous, to_next: Its couplings to the even rows before and after it, times its pivot.
        from_previous, from_next: The couplings of those two rows to it.
    """

    pivots: Complex[Array, "odd n n"]
    to_previous: Complex[Array, "odd n n"]
    to_next: Complex[Array, "odd n n"]
    from_previous: Complex[Array, "odd n n"]
    from_next: Complex[Array, "odd n n"]


_Factors = tuple[list[_ReductionLevel], Complex[Array, "1 n n"]]
_Rows = Complex[Array, "rows ..."]


class CyclicReduction(DirectSolver):
    """For patterns that are a band of width 1. `band` holds the order of the rows, and their blocks."""

    band: Banded

    @classmethod
    def of(cls, pattern: Pattern, rounding: SizeRounding = EXACT) -> "CyclicReduction":
        """`rounding` rounds up the number of rows, so that similar meshes share a program."""
        return cls(Banded.of(pattern, rounding))

    @property
    def rows(self) -> int:
        return self.band.rows

    def memory(self, n: int) -> int:
        return 9 * self.rows * n * n

    def factor(self, blocks: DistinctBlocks) -> _Factors:
        diagonal, right, below = listed(blocks, self.band.ids).sum(2).swapaxes(0, 1)
        levels = []
        while len(diagonal) > 1:
            if len(diagonal) % 2:
                # One more row, which is coupled to no other.
                diagonal = jnp.concatenate([diagonal, diagonal[:1]])
                right, below = _padded_to_even(right), _padded_to_even(below)
            pivots = jnp.linalg.inv(diagonal[1::2])
            level = _ReductionLevel(
                pivots, matmul(pivots, below[::2]), matmul(pivots, right[1::2]), right[::2], below[1::2]
            )
            diagonal = (
                diagonal[::2]
                - matmul(level.from_previous, level.to_previous)
                - _of_previous(matmul(level.from_next, level.to_next))
            )
            right = -matmul(level.from_previous, level.to_next)
            below = -matmul(level.from_next, level.to_previous)
            levels.append(level)
        return levels, jnp.linalg.inv(diagonal)

    def substitute(self, factors: _Factors, b: BlockVector) -> BlockVector:
        levels, last_pivot = factors

        def solve(levels: list[_ReductionLevel], b: BlockVector) -> BlockVector:
            if not levels:
                return _times(last_pivot, b)
            level, padded = levels[0], _padded_to_even(b)
            isolated = _times(level.pivots, padded[1::2])
            passed_on = _times(level.from_previous, isolated) + _of_previous(
                _times(level.from_next, isolated)
            )
            even = solve(levels[1:], padded[::2] - passed_on)
            odd = isolated - _times(level.to_previous, even) - _times(level.to_next, _of_next(even))
            return jnp.stack([even, odd], axis=1).reshape(padded.shape)[: len(b)]

        return take(solve(levels, take(b, self.band.order)), self.band.place)


def _times(matrices: Complex[Array, "rows n n"], x: Complex[Array, "rows n"]) -> Complex[Array, "rows n"]:
    return (matrices * x[:, None]).sum(-1)


def _padded_to_even(rows: _Rows) -> _Rows:
    """With a row of zeros at the end, if that makes their number even."""
    return jnp.concatenate([rows, jnp.zeros_like(rows[: len(rows) % 2])])


def _of_previous(rows: _Rows) -> _Rows:
    """For each row the one before it, and zeros for the first."""
    return jnp.concatenate([jnp.zeros_like(rows[:1]), rows[:-1]])


def _of_next(rows: _Rows) -> _Rows:
    """For each row the one after it, and zeros for the last."""
    return jnp.concatenate([rows[1:], jnp.zeros_like(rows[:1])])
