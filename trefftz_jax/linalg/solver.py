"""What every solver provides, and the sequence of solves that a march needs."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int, PyTree

from .._tracing import AnyArray
from .blocks import BlockVector, DistinctBlocks, Pattern
from .devices import Sharding

Factors: TypeAlias = PyTree
"""What `Solver.factor` returns. Only that solver looks inside it."""

BlockVectors = Complex[Array, "m size n"]

Solved = tuple[BlockVectors, Bool[Array, " m"]]
"""The solutions of m systems, and whether each converged."""

NextLoad = Callable[[BlockVector], BlockVector]
"""The linear map from one solution to its share of the next right-hand side."""


class Solver(eqx.Module):
    """A way to solve with the matrices of one pattern. Its leaves are tables of indices."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """The number of block rows: those of the pattern, and perhaps spare ones after them."""

    @abstractmethod
    def memory(self, n: int) -> int:
        """About how many complex numbers it holds at its peak, for blocks of size n."""

    @abstractmethod
    def factor(self, blocks: DistinctBlocks) -> Factors:
        """The factors. They are never differentiated."""

    @abstractmethod
    def solve(
        self, factors: Factors, b: BlockVector, guess: BlockVector
    ) -> tuple[BlockVector, Bool[Array, ""]]:
        """The solution, and whether it converged."""

    @abstractmethod
    def solve_implicitly(
        self, matrix: "Factored", b: BlockVectors, guess: BlockVector, feed: NextLoad
    ) -> Solved:
        """`Factored.solve_in_turn`, with derivatives from the equations rather than from the algorithm."""


class Factored(eqx.Module):
    """A factored matrix. Its solves can be differentiated only if it has its `pattern` and `blocks`."""

    solver: Solver
    factors: Factors
    blocks: DistinctBlocks | None = None
    pattern: Pattern | None = eqx.field(static=True, default=None)

    def solve(self, b: BlockVector) -> BlockVector:
        """One solution, which an iterative solver may leave inexact."""
        if isinstance(self.solver, DirectSolver) and self.pattern is None:
            return self.solver.substitute(self.factors, b)
        return self.solve_in_turn(b[None], 1, jnp.zeros_like(b), jnp.zeros_like)[0][0]

    def solve_in_turn(
        self, b: BlockVectors, count: Int[AnyArray, ""] | int, guess: BlockVector, feed: NextLoad
    ) -> Solved:
        """Solve A xⱼ = bⱼ + feed(xⱼ₋₁) for j = 0, 1, …, with x₋₁ = 0. Also says which solves converged.

        Only the first `count` solutions are sure to be computed.
        """
        if self.pattern is not None:
            return self.solver.solve_implicitly(self, b, guess, feed)

        def step(j: Int[Array, ""], state: tuple) -> tuple:
            solved, converged, previous, fed = state
            x, ok = self.solver.solve(self.factors, b[j] + fed, previous)
            put = partial(jax.lax.dynamic_update_index_in_dim, index=j, axis=0)
            return put(solved, x), put(converged, ok), x, feed(x)

        start = jnp.zeros_like(b), jnp.ones(len(b), bool), guess, jnp.zeros_like(guess)
        return jax.lax.fori_loop(0, count, step, start)[:2]


class DirectSolver(Solver):
    """A factorisation without pivoting between blocks, which a coercive matrix does not need."""

    @abstractmethod
    def substitute(self, factors: Factors, b: BlockVector) -> BlockVector:
        """Apply the inverse."""

    def multiply(self, pattern: Pattern, blocks: DistinctBlocks, x: BlockVector) -> BlockVector:
        """Apply the matrix."""
        return pattern.multiply(blocks, x, Sharding())

    def solve(
        self, factors: Factors, b: BlockVector, guess: BlockVector
    ) -> tuple[BlockVector, Bool[Array, ""]]:
        return self.substitute(factors, b), jnp.array(True)

    def solve_implicitly(
        self, matrix: Factored, b: BlockVectors, guess: BlockVector, feed: NextLoad
    ) -> Solved:
        pattern, blocks = matrix.pattern, matrix.blocks
        assert pattern is not None and blocks is not None

        # The whole sequence is one linear system. Its tangents and cotangents reuse the factors, and
        # the blocks' derivatives come from one product over all steps.
        def multiply(x: BlockVectors) -> BlockVectors:
            y = jax.vmap(lambda own: self.multiply(pattern, blocks, own))(x)
            return y if len(x) == 1 else y - jnp.pad(jax.vmap(feed)(x[:-1]), ((1, 0), (0, 0), (0, 0)))

        def step(fed: BlockVector, load: BlockVector) -> tuple[BlockVector, BlockVector]:
            x = self.substitute(matrix.factors, load + fed)
            return feed(x), x

        def forward(_: object, rhs: BlockVectors) -> BlockVectors:
            if len(rhs) == 1:
                return self.substitute(matrix.factors, rhs[0])[None]
            return jax.lax.scan(step, jnp.zeros_like(rhs[0]), rhs)[1]

        def transposed(_: object, rhs: BlockVectors) -> BlockVectors:
            return jax.vjp(partial(forward, None), jnp.zeros_like(rhs))[1](rhs)[0]

        return jax.lax.custom_linear_solve(multiply, b, forward, transposed), jnp.ones(len(b), bool)
