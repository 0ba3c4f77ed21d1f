"""JAX's BiCGStab with a block Jacobi preconditioner, for matrices whose factors would not fit."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Array, Bool, Complex, Int
from numpy.typing import NDArray

from .._tracing import classify, grouped, take
from .banded import narrow_order
from .blocks import BlockVector, DistinctBlocks, Pattern
from .devices import Sharding
from .kernels import apply
from .solver import BlockVectors, Factored, Factors, NextLoad, Solved, Solver
from .tiling import Tiling

_TOLERANCE = {"complex128": 1e-11, "complex64": 3e-6}
_ITERATIONS = 400
_RESTARTS = 8

_Factors = tuple[Complex[Array, "tiles n n"], Complex[Array, "tiles neighbours*n n"]]
_Tiled = Complex[Array, "tiles size n"]


class _PreconditionedRows(eqx.Module):
    """D⁻¹A, for the diagonal blocks D: one product per row, with all its neighbours side by side.

    Rows whose blocks agree share one matrix. Vectors stay in tiles while the iteration runs.

    Attributes:
        diagonal, beside: The blocks of each class of rows; -1 for none.
        neighbours: For each place in the tiles, the places of the rows that `beside` multiplies.
    """

    tiling: Tiling
    diagonal: Int[NDArray, " classes"]
    beside: Int[NDArray, "classes neighbours"]
    neighbours: Int[NDArray, "tiles size neighbours"]

    @classmethod
    def of(
        cls,
        rows: Int[NDArray, " entries"],
        cols: Int[NDArray, " entries"],
        ids: Int[NDArray, " entries"],
        owners: Int[NDArray, " size"],
        sharding: Sharding,
    ) -> "_PreconditionedRows":
        size = len(owners)
        by_block = size + np.argsort(ids[size:], kind="stable")
        entries = np.append(by_block, -1)[grouped(rows[by_block], np.arange(len(by_block)), size, -1)]
        beside = np.where(entries < 0, -1, ids[entries])
        classes, first = classify(ids[:size], beside)
        tiling = Tiling.of(classes, sharding=sharding, owners=owners)
        neighbours = np.where(entries < 0, np.arange(size)[:, None], cols[entries])
        return cls(tiling, ids[first], beside[first], tiling.slots[neighbours[tiling.members]])

    def factor(self, blocks: DistinctBlocks) -> _Factors:
        sharding = self.tiling.sharding
        inverse = jnp.linalg.inv(sharding(take(blocks, self.diagonal)))
        present = self.beside >= 0
        beside = sharding(take(blocks, self.beside * present)) * present[..., None, None]
        row = (inverse[:, None] @ beside).mT.reshape(len(inverse), -1, blocks.shape[-1])
        return sharding((take(inverse.mT, self.tiling.classes), take(row, self.tiling.classes)))

    def solve(
        self, factors: _Factors, b: BlockVector, guess: BlockVector
    ) -> tuple[BlockVector, Bool[Array, ""]]:
        inverse, row = factors
        sharding = self.tiling.sharding

        def operator(x: _Tiled) -> _Tiled:
            around = sharding.pick(x.reshape(-1, x.shape[-1]), self.neighbours)
            return sharding(x + apply(row, around.reshape(*x.shape[:2], -1)))

        b = apply(inverse, self.tiling.tile(b))
        size = jnp.linalg.norm(b)
        scale = jnp.where(size > 0, size, 1)
        tolerance = _TOLERANCE[b.dtype.name]
        b = b / scale

        # BiCGStab can break down, and the residual that it updates can drift from the true one. A restart
        # from the true residual cures both.
        def restart(state: tuple) -> tuple:
            x, residual, _, count = state
            new = bicgstab(operator, b, x, tol=tolerance / 2, maxiter=_ITERATIONS)[0]
            reached = jnp.linalg.norm(b - operator(new))
            better = reached < residual
            improving = reached < 0.7 * residual
            return jnp.where(better, new, x), jnp.where(better, reached, residual), improving, count + 1

        def unfinished(state: tuple) -> Bool[Array, ""]:
            _, residual, improving, count = state
            return (residual > tolerance) & improving & (count < _RESTARTS)

        first = jnp.where(size > 0, self.tiling.tile(guess) / scale, 0)
        x, residual, _, _ = jax.lax.while_loop(
            unfinished, restart, (first, jnp.full_like(size, np.inf), True, 0)
        )
        return sharding(self.tiling.untile(x * scale)), residual <= 10 * tolerance


def _owners(pattern: Pattern, sharding: Sharding) -> Int[NDArray, " size"]:
    """The device of each row.

    The rows are dealt out in their own order, unless cutting the domain into slices gives a much smaller
    halo.
    """
    in_order = sharding.owners(pattern.size)
    if sharding.shares == 1:
        return in_order
    sliced = in_order[np.argsort(narrow_order(pattern)[0])]
    halos = [np.sum(owners[pattern.rows] != owners[pattern.cols]) for owners in (in_order, sliced)]
    return in_order if halos[0] <= 1.5 * halos[1] else sliced


class Iterative(Solver):
    """Preconditioned BiCGStab. A solve starts from the guess, and the solves for derivatives from zero."""

    forward: _PreconditionedRows
    transposed: _PreconditionedRows | None

    @classmethod
    def of(cls, pattern: Pattern, sharding: Sharding, differentiable: bool) -> "Iterative":
        rows = partial(
            _PreconditionedRows.of, ids=pattern.ids, owners=_owners(pattern, sharding), sharding=sharding
        )
        transposed = rows(pattern.cols, pattern.rows) if differentiable else None
        return cls(rows(pattern.rows, pattern.cols), transposed)

    @property
    def rows(self) -> int:
        return len(self.forward.tiling.slots)

    def memory(self, n: int) -> int:
        tiles, size, neighbours = self.forward.neighbours.shape
        return tiles * (2 * (neighbours + 1) * n * n + size * (neighbours + 12) * n)

    def factor(self, blocks: DistinctBlocks) -> Factors:
        return self.forward.factor(blocks), self.transposed and self.transposed.factor(blocks.mT)

    def solve(
        self, factors: Factors, b: BlockVector, guess: BlockVector
    ) -> tuple[BlockVector, Bool[Array, ""]]:
        return self.forward.solve(factors[0], b, guess)

    def solve_implicitly(
        self, matrix: Factored, b: BlockVectors, guess: BlockVector, feed: NextLoad
    ) -> Solved:
        def step(carry: tuple[BlockVector, BlockVector], load: BlockVector) -> tuple[tuple, tuple]:
            previous, fed = carry
            x, converged = self.solve(matrix.factors, *jax.lax.stop_gradient((load + fed, previous)))
            x = _implicit(self, matrix.pattern, matrix.factors, matrix.blocks, load + fed, x)
            return (x, feed(x)), (x, converged)

        return jax.lax.scan(step, (guess, jnp.zeros_like(guess)), b)[1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(
    solver: Iterative,
    pattern: Pattern,
    factors: Factors,
    blocks: DistinctBlocks,
    b: BlockVector,
    x: BlockVector,
) -> BlockVector:
    """Return x, which solves Ax = b, and give it the derivative that follows from that equation."""
    return x


@_implicit.defjvp
def _implicit_jvp(
    solver: Iterative, pattern: Pattern, primals: tuple, tangents: tuple
) -> tuple[BlockVector, BlockVector]:
    factors, blocks, _, _ = primals
    _, d_blocks, d_b, _ = tangents
    x = _implicit(solver, pattern, *primals)
    assert solver.transposed is not None
    multiply = partial(pattern.multiply, sharding=solver.forward.tiling.sharding)

    def solve(rows: _PreconditionedRows, own: _Factors, _: object, rhs: BlockVector) -> BlockVector:
        y, converged = rows.solve(own, rhs, jnp.zeros_like(rhs))
        return jnp.where(converged, y, jnp.nan)  # a derivative cannot report failure otherwise

    solves = partial(solve, solver.forward, factors[0]), partial(solve, solver.transposed, factors[1])
    return x, jax.lax.custom_linear_solve(partial(multiply, blocks), d_b - multiply(d_blocks, x), *solves)
