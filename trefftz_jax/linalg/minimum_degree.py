"""Block elimination in the order of minimum degree, one block at a time.

On a 2D mesh of a few hundred cells its factors are under half of those of a band, and take a fifth of the
work. The program does not grow with the matrix. Each pass of its loops handles one block, so it suits large
blocks on a CPU.
"""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from .._tracing import EXACT, AnyArray, SizeRounding, grouped, listed, padded
from .blocks import BlockVector, DistinctBlocks, Pattern
from .kernels import apply, side_by_side
from .solver import DirectSolver

# One block of the factors, and all of them, stored `side_by_side`.
_Block = Float[Array, "n 2*n"]
_Stored = Float[Array, "places n 2*n"]


def elimination(graph: sparse.csr_array) -> dict[int, list[int]]:
    """The nodes of a symmetric graph, in the order of minimum degree.

    Each maps to the later nodes that it is coupled to when it is eliminated, fill-in included.
    """
    size = graph.shape[0]
    dominant = ((graph != 0) + 4.0 * size * sparse.eye_array(size)).tocsc()
    ranks = splu(
        dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    ).perm_c.tolist()
    touched = [set(own.tolist()) for own in np.split(graph.indices, graph.indptr[1:-1])]
    borders = {}
    for node in np.argsort(ranks).tolist():
        border = sorted((own for own in touched[node] if ranks[own] > ranks[node]), key=ranks.__getitem__)
        if border:
            touched[border[0]].update(border)
        borders[node] = border
    return borders


class MinimumDegree(DirectSolver):
    """Sparse block LU.

    The factors have a diagonal block for each row, and two blocks for each *pair* of coupled rows. One array
    holds first the diagonal blocks, then those above the diagonal, and then those below it.

    Attributes:
        ids: The blocks of the matrix that add up to each of them; -1 is none.
        pairs: The earlier and the later row of each, in the order of elimination.
        updates: For each product that is subtracted: the places of its target and of its two factors.
        pivots: For each row in that order: itself, and the ranges of its `pairs` and of its `updates`.
    """

    ids: Int[NDArray, "places summands"]
    pairs: Int[NDArray, "pairs 2"]
    updates: Int[NDArray, "updates 3"]
    pivots: Int[NDArray, "rows 5"]

    @classmethod
    def of(cls, pattern: Pattern, rounding: SizeRounding = EXACT) -> "MinimumDegree":
        """`rounding` rounds up the sizes. Spare rows are coupled to no others, and spare pairs have zeros."""
        size = rounding(pattern.size)
        borders = elimination(pattern.graph)
        borders.update((row, []) for row in range(pattern.size, size))
        pairs = [(row, later) for row, border in borders.items() for later in border]
        count = rounding(len(pairs))
        places = {(row, row): row for row in borders}
        for number, (row, later) in enumerate(pairs):
            places[row, later], places[later, row] = size + number, size + count + number
        updates = [
            (places[i, j], places[i, row], places[row, j])
            for row, border in borders.items()
            for i, j in product(border, repeat=2)
        ]
        widths = np.array([0, *map(len, borders.values())])
        ranges = [ends[own] for ends in (np.cumsum(widths), np.cumsum(widths**2)) for own in np.s_[:-1, 1:]]
        slots = np.array([places[own] for own in zip(pattern.rows.tolist(), pattern.cols.tolist())])
        ids = grouped(slots, pattern.ids, size + 2 * count, -1)
        ids[pattern.size : size] = ids[0]
        return cls(
            ids,
            padded(np.array(pairs), count),
            padded(np.array(updates), SizeRounding(1)(len(updates))),
            np.column_stack([list(borders), *ranges]),
        )

    @property
    def rows(self) -> int:
        return len(self.pivots)

    def memory(self, n: int) -> int:
        return len(self.ids) * n * n

    def work(self, n: int) -> float:
        """About how many complex multiplications `factor` takes."""
        return (self.rows + 2 * len(self.pairs) + int(self.pivots[-1, -1])) * n**3

    def factor(self, blocks: DistinctBlocks) -> _Stored:
        """Each pivot's inverse D⁻¹, the D⁻¹U to its right, and the LD⁻¹ below it; all `side_by_side`."""
        above, below = self.rows, self.rows + len(self.pairs)
        updates = jnp.asarray(self.updates)

        def eliminate(stored: _Stored, pivot: Int[AnyArray, " 5"]) -> tuple[_Stored, None]:
            row, first_pair, end_of_pairs, first_update, end_of_updates = pivot
            inverse = side_by_side(jnp.linalg.inv(_transposed(stored[row])).T)

            def scale_right(pair: Int[Array, ""], stored: _Stored) -> _Stored:
                return stored.at[above + pair].set(_product(inverse, stored[above + pair]))

            def subtract(number: Int[Array, ""], stored: _Stored) -> _Stored:
                target, left, right = updates[number]
                return stored.at[target].set(stored[target] - _product(stored[left], stored[right]))

            def scale_below(pair: Int[Array, ""], stored: _Stored) -> _Stored:
                return stored.at[below + pair].set(_product(stored[below + pair], inverse))

            stored = jax.lax.fori_loop(first_pair, end_of_pairs, scale_right, stored.at[row].set(inverse))
            stored = jax.lax.fori_loop(first_update, end_of_updates, subtract, stored)
            return jax.lax.fori_loop(first_pair, end_of_pairs, scale_below, stored), None

        return jax.lax.scan(eliminate, listed(side_by_side(blocks), self.ids).sum(1), self.pivots)[0]

    def substitute(self, factors: _Stored, b: BlockVector) -> BlockVector:
        def times(place: Int[Array, ""], x: Complex[Array, " n"]) -> Complex[Array, " n"]:
            return apply(factors[place], x[None])[0]

        def subtract(
            x: BlockVector, entry: tuple[Int[AnyArray, ""], Int[AnyArray, " 2"]]
        ) -> tuple[BlockVector, None]:
            place, (source, target) = entry
            return x.at[target].set(x[target] - times(place, x[source])), None

        above = self.rows + np.arange(len(self.pairs))
        y = jax.lax.scan(subtract, b, (above + len(self.pairs), self.pairs))[0]
        y = jax.lax.map(lambda own: times(*own), (np.arange(self.rows), y))
        return jax.lax.scan(subtract, y, (above, self.pairs[:, ::-1]), reverse=True)[0]


def _transposed(matrix: _Block) -> Complex[Array, "n n"]:
    """The complex transpose of a matrix that is stored `side_by_side`. It is not conjugated."""
    return jax.lax.complex(*jnp.split(matrix, 2, axis=1))


def _product(a: _Block, b: _Block) -> _Block:
    return side_by_side(apply(a, _transposed(b)).T)
