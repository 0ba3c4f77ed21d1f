"""A direct solver for a block tridiagonal matrix whose off-diagonal blocks have a low rank.

Write each off-diagonal block as UV, of rank r. Then a row depends on its neighbour's x only through the r
numbers V x, which we call a *signal*. As in a scattering matrix, each row turns the signals p and m that
reach it from the left and from the right into those that leave it:

    p⁺ = t p + e m + f⁺,    m⁻ = e′ p + t′ m + f⁻,

where t and t′ transmit, e and e′ reflect, and f comes from the right-hand side. Equal rows share all work on
whole blocks. Only the signals are eliminated along the chain.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from numpy.typing import NDArray

from .._tracing import classify, listed, take
from .banded import Banded
from .blocks import BlockVector, DistinctBlocks, Pattern
from .kernels import as_complex, as_real, real_form
from .solver import DirectSolver
from .tiling import Tiling

_Signal = Float[Array, " r"]
_Signals = Float[Array, "rows r"]
_SignalMaps = Float[Array, "rows r r"]


class _ChainFactors(NamedTuple):
    """The factors, all in `real_form`.

    Let ρ be the reflection from all rows to the left of a row, and K = (1 − ρe′)⁻¹.

    Attributes:
        isolated: For each tile of rows, the matrix from the right-hand side to x, f⁺ and f⁻, if no signal
            comes in.
        response: For each tile of rows, the matrix from the incoming signals (p, m) to x.
        reflection, rightwards, turning, leftwards: For each row: ρ, tK, e′K, and t′ + e′Kρt′.
    """

    isolated: Float[Array, "tiles 2*n 2*n+2*r"]
    response: Float[Array, "tiles 2*r 2*n"]
    reflection: _SignalMaps
    rightwards: _SignalMaps
    turning: _SignalMaps
    leftwards: _SignalMaps


class Chain(DirectSolver):
    """For patterns that are a band of width 1.

    Attributes:
        order, place: As for `Banded`.
        diagonals: The blocks that add up to each distinct diagonal block.
        couplings: The blocks that add up to each distinct off-diagonal block; -1 is none.
        kinds: For each class of rows: its diagonal block, its couplings to the left and to the right, and
            those of its right and its left neighbour to it.
        kind: Each row's class.
        tiling: The rows by class.
        rank: A bound on the rank of the couplings.
    """

    order: Int[NDArray, " rows"]
    place: Int[NDArray, " rows"]
    diagonals: Int[NDArray, "diagonals summands"]
    couplings: Int[NDArray, "couplings summands"]
    kinds: Int[NDArray, "kinds 5"]
    kind: Int[NDArray, " rows"]
    tiling: Tiling
    rank: int = eqx.field(static=True)

    @classmethod
    def of(cls, pattern: Pattern, rank: int) -> "Chain":
        """`rank` bounds the rank of each of the pattern's off-diagonal blocks."""
        band = Banded.of(pattern)
        own, right, below = band.ids.swapaxes(0, 1)
        both = np.concatenate([right, below])
        diagonal, first_diagonal = classify(own)
        coupling, first_coupling = classify(both)
        # The last row has no coupling to its right, so rolling gives the first none to its left.
        to_right, from_right = coupling.reshape(2, -1)
        rows = np.stack([diagonal, np.roll(from_right, 1), to_right, from_right, np.roll(to_right, 1)], -1)
        kind, first_kind = classify(rows)
        tables = own[first_diagonal], both[first_coupling], rows[first_kind]
        summands = int((both >= 0).sum(1).max())
        return cls(band.order, band.place, *tables, kind, Tiling.of(kind, overhead=2), rank * summands)

    @property
    def rows(self) -> int:
        return len(self.order)

    def memory(self, n: int) -> int:
        return 4 * len(self.tiling.classes) * n * (n + 4 * self.rank) + 16 * self.rows * self.rank**2

    def factor(self, blocks: DistinctBlocks) -> _ChainFactors:
        r = self.rank
        diagonal, left, right, from_right, from_left = self.kinds.T
        u, v = _low_rank_factors(listed(blocks, self.couplings).sum(1), r)
        inverse = take(jnp.linalg.inv(listed(blocks, self.diagonals).sum(1)), diagonal)
        emission = jnp.concatenate([take(v, from_right), take(v, from_left)], axis=1)
        response = -inverse @ jnp.concatenate([take(u, left), take(u, right)], axis=2)
        scattering = take(emission @ response, self.kind)

        def join(
            reflection: Complex[Array, "r r"], own: Complex[Array, "2*r 2*r"]
        ) -> tuple[Complex[Array, "r r"], tuple]:
            """`own` is [[t, e], [e′, t′]]."""
            back = reflection @ own[r:]
            gain = own[:, :r] @ jnp.linalg.inv(np.eye(r, dtype=own.dtype) - back[:, :r])
            joined = own[:, r:] + gain @ back[:, r:]
            return joined[:r], (reflection, jnp.concatenate([gain, joined[r:]]))

        reflection, others = jax.lax.scan(join, jnp.zeros((r, r), blocks.dtype), scattering)[1]
        shared = jnp.concatenate([inverse, emission @ inverse], axis=1), response
        return _ChainFactors(
            *(take(real_form(matrix), self.tiling.classes) for matrix in shared),
            *map(real_form, (reflection, *jnp.split(others, 3, axis=1))),
        )

    def substitute(self, factors: _ChainFactors, b: BlockVector) -> BlockVector:
        n = 2 * b.shape[-1]
        r = 2 * self.rank
        tiling = self.tiling
        isolated = take(as_real(b), self.order[tiling.members]) @ factors.isolated
        to_right, to_left = jnp.split(tiling.untile(isolated[..., n:]), [r], axis=1)

        # w is the signal that would reach each row from the left if the row sent back only f⁻.
        w = _recurrence(factors.rightwards, to_right, _each(factors.reflection, to_left), reverse=False)
        turned = _each(factors.turning, w)
        m = _recurrence(factors.leftwards, turned + to_left, 0, reverse=True)
        p = w + _each(factors.reflection, jnp.pad(m[:-1], ((1, 0), (0, 0))) - to_left)

        x = isolated[..., :n] + tiling.tile(jnp.concatenate([p, m], axis=1)) @ factors.response
        return as_complex(take(x.reshape(-1, n), tiling.slots[self.place]))


def _low_rank_factors(
    couplings: Complex[Array, "k n n"], rank: int
) -> tuple[Complex[Array, "k n rank"], Complex[Array, "k rank n"]]:
    """U and V whose product is each coupling."""
    # `rank` random combinations of the columns span them all, with probability 1.
    mixture = np.exp(2j * np.pi * np.random.default_rng(0).random((couplings.shape[-1], rank)))
    u = jnp.linalg.qr(couplings @ mixture.astype(couplings.dtype))[0]
    return u, u.conj().mT @ couplings


def _each(matrices: _SignalMaps, x: _Signals) -> _Signals:
    return (x[:, None] @ matrices)[:, 0]


def _recurrence(matrices: _SignalMaps, emitted: _Signals, added: _Signals | int, reverse: bool) -> _Signals:
    """The signal that reaches each row, plus `added`.

    Each row passes on to the next its matrix times that sum, plus its own `emitted` signal.
    """
    sources = jnp.pad(emitted[1:], ((0, 1), (0, 0))) if reverse else jnp.pad(emitted[:-1], ((1, 0), (0, 0)))

    def step(passed: _Signal, row: tuple[Float[Array, "r r"], _Signal]) -> tuple[_Signal, _Signal]:
        matrix, source = row
        return (passed + source) @ matrix, passed + source

    return jax.lax.scan(step, jnp.zeros_like(emitted[0]), (matrices, sources + added), reverse=reverse)[1]
