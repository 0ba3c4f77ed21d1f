"""JAX's BiCGStab with a block Jacobi preconditioner, for matrices whose factors would not fit."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Array, Bool, Complex
from numpy.typing import NDArray

from .._host import classify, grouped, take
from .blocks import Pattern
from .devices import Spread
from .kernels import Tiling, apply
from .solver import Solver

_TOLERANCE = {"complex128": 1e-11, "complex64": 3e-6}
_ITERATIONS, _RESTARTS = 400, 8


class _Rows:
    """D⁻¹A, for the diagonal blocks D: one product per row, with all its neighbours side by side.

    Rows whose blocks agree share one matrix. Vectors stay in tiles while the iteration runs.
    """

    def __init__(self, rows: NDArray, cols: NDArray, ids: NDArray, size: int, spread: Spread) -> None:
        self.spread = spread
        by_block = size + np.argsort(ids[size:], kind="stable")
        entries = np.append(by_block, -1)[grouped(rows[by_block], np.arange(len(by_block)), size, -1)]
        blocks = np.where(entries < 0, -1, ids[entries])
        classes, first = classify(ids[:size], blocks)
        self.tiling = tiling = Tiling(classes, shares=spread.shares)
        self.diagonal, self.blocks = ids[first], blocks[first]
        neighbours = np.where(entries < 0, np.arange(size)[:, None], cols[entries])
        self.neighbours = tiling.slots[neighbours[tiling.members]]

    def factor(self, blocks: Array) -> tuple[Array, Array]:
        n, inverse = blocks.shape[-1], jnp.linalg.inv(self.spread(take(blocks, self.diagonal)))
        beside = self.spread(take(blocks, np.maximum(self.blocks, 0))) * (self.blocks >= 0)[..., None, None]
        row = (inverse[:, None] @ beside).mT.reshape(len(inverse), -1, n)
        return self.spread((take(inverse.mT, self.tiling.classes), take(row, self.tiling.classes)))

    def solve(self, factors: tuple[Array, Array], b: Array, guess: Array) -> tuple[Array, Bool[Array, ""]]:
        (inverse, row), members, spread = factors, self.tiling.members, self.spread

        def operator(x: Array) -> Array:
            around = spread(take(spread(x, None).reshape(-1, x.shape[-1]), self.neighbours))
            return spread(x + apply(row, around.reshape(*members.shape, -1)))

        def tiled(x: Array) -> Array:
            return spread(take(spread(x, None), members))

        b = apply(inverse, tiled(b))
        size = jnp.linalg.norm(b)
        scale, tolerance = jnp.where(size > 0, size, 1), _TOLERANCE[b.dtype.name]
        b = b / scale

        # BiCGStab can break down, and its own residual can drift. A restart from the true one cures both.
        def restart(state: tuple) -> tuple:
            x, misfit, _, count = state
            new = bicgstab(operator, b, x, tol=tolerance / 2, maxiter=_ITERATIONS)[0]
            reached = jnp.linalg.norm(b - operator(new))
            better = reached < misfit
            return (
                jnp.where(better, new, x),
                jnp.where(better, reached, misfit),
                reached < 0.7 * misfit,
                count + 1,
            )

        start = jnp.where(size > 0, tiled(guess) / scale, 0), jnp.array(np.inf, size.dtype), True, 0
        x, misfit, _, _ = jax.lax.while_loop(
            lambda s: (s[1] > tolerance) & s[2] & (s[3] < _RESTARTS), restart, start
        )
        return spread(self.tiling.untile(spread(x * scale, None))), misfit <= 10 * tolerance


class Iterative(Solver):
    """Each solve starts from the guess. Tangents and cotangents are solves of their own, from zero."""

    def __init__(self, pattern: Pattern, spread: Spread) -> None:
        super().__init__(pattern, spread)
        self.spread = spread
        self.forward = _Rows(pattern.rows, pattern.cols, pattern.ids, pattern.size, spread)
        self.transposed = _Rows(pattern.cols, pattern.rows, pattern.ids, pattern.size, spread)

    def memory(self, n: int) -> int:
        tiles, size, neighbours = self.forward.neighbours.shape
        return tiles * (2 * (neighbours + 1) * n * n + size * (neighbours + 12) * n)

    def factor(self, blocks: Array) -> Any:
        return self.forward.factor(blocks), self.transposed.factor(blocks.mT)

    def solve(self, blocks: Array, factors: Any, b: Array, guess: Array) -> tuple[Array, Array]:
        x, converged = self.forward.solve(factors[0], *jax.lax.stop_gradient((b, guess)))
        return _implicit(self, factors, blocks, b, x), converged


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(solver: Iterative, factors: Any, blocks: Array, b: Array, x: Complex[Array, "size n"]) -> Array:
    """x, which solves Ax = b, with the derivative that this implies."""
    return x


@_implicit.defjvp
def _implicit_jvp(solver: Iterative, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (factors, blocks, _, _), (_, d_blocks, d_b, _) = primals, tangents
    x, multiply = _implicit(solver, *primals), partial(solver.pattern.multiply, spread=solver.spread)

    def solve(rows: _Rows, own: Any, _: Any, rhs: Array) -> Array:
        y, converged = rows.solve(own, rhs, jnp.zeros_like(rhs))
        return jnp.where(converged, y, jnp.nan)  # a derivative has no status to fail in

    solves = partial(solve, solver.forward, factors[0]), partial(solve, solver.transposed, factors[1])
    return x, jax.lax.custom_linear_solve(partial(multiply, blocks), d_b - multiply(d_blocks, x), *solves)
