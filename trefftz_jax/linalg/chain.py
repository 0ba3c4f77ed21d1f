"""Direct solvers for the two simplest patterns: a single block, and a chain of blocks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.sparse import csgraph

from .._host import take
from .blocks import Pattern
from .kernels import apply, matmul, pack
from .solver import DirectSolver


class Single(DirectSolver):
    """One dense block. Its LU factors cost a third of its inverse."""

    def memory(self, n: int) -> int:
        return 3 * n * n

    def factor(self, blocks: Array) -> Any:
        lu, _, order = jax.lax.linalg.lu(take(blocks, self.pattern.ids).sum(0))
        return lu, order

    def substitute(self, factors: Any, b: Array) -> Array:
        lu, order = factors
        y = jax.lax.linalg.triangular_solve(lu, b.T[order], left_side=True, lower=True, unit_diagonal=True)
        return jax.lax.linalg.triangular_solve(lu, y, left_side=True).T


class Chain(DirectSolver):
    """Block-tridiagonal elimination as a scan: linear in cost, and constant in compile time."""

    @staticmethod
    def suits(pattern: Pattern) -> bool:
        """Whether the rows form one path, with a single block between neighbours."""
        graph = pattern.graph
        return (
            len(pattern.rows) == 3 * pattern.size - 2
            and graph.nnz == 2 * pattern.size - 2
            and np.diff(graph.indptr).max() <= 2
            and csgraph.connected_components(graph, return_labels=False) == 1
        )

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        end = int(np.argmin(np.diff(pattern.graph.indptr)))
        self.order = csgraph.breadth_first_order(pattern.graph, end, return_predecessors=False)
        self.place = place = np.argsort(self.order)
        # Left of, on and right of the diagonal. The two missing ends only ever multiply zeros.
        self.bands = np.zeros((3, pattern.size), int)
        self.bands[1 + place[pattern.cols] - place[pattern.rows], place[pattern.rows]] = pattern.ids

    def memory(self, n: int) -> int:
        return 6 * self.pattern.size * n * n

    def factor(self, blocks: Array) -> Any:
        def eliminate(previous: Array, ids: Any) -> tuple[Array, tuple[Array, Array, Array]]:
            left, middle, right = blocks[ids[0]], blocks[ids[1]], blocks[ids[2]]
            pivot = jnp.linalg.inv(middle - matmul(left, previous))
            upper = matmul(pivot, right)
            return upper, (pack(left), pack(pivot), pack(upper))

        return jax.lax.scan(eliminate, jnp.zeros_like(blocks[0]), self.bands.T)[1]

    def substitute(self, factors: Any, b: Array) -> Array:
        left, pivots, upper = factors

        def down(previous: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            y = apply(row[1], row[2] - apply(row[0], previous))
            return y, y

        def up(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = row[1] - apply(row[0], following)
            return x, x

        zero = jnp.zeros_like(b[:1])
        y = jax.lax.scan(down, zero, (left, pivots, take(b, self.order)[:, None]))[1]
        return take(jax.lax.scan(up, zero, (upper, y), reverse=True)[1][:, 0], self.place)
