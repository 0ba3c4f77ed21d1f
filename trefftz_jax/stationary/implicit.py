"""Linear solves and eigenpairs of traced block matrices.

The values come from SciPy, through callbacks to the host. The derivatives come from the equations that those
values satisfy: the adjoint solve, and first-order perturbation theory.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PyTree
from numpy.typing import NDArray

from .._aliases import Scalar
from .._tracing import AnyArray, held_fixed, summed, take
from ..linalg import Pattern
from .aliases import MatrixBlocks, StateColumns, Vector
from .sparse import factored, solve_each

# This many levels are found beyond those that were asked for, to complete a degenerate level.
SPARE = 5
# In 1D, 2D and 3D, the discretisation error splits a degenerate level by up to about this fraction of its
# kinetic energy (a heuristic).
DEGENERACY_GAP = 1e-10, 1e-7, 1e-4


def times(
    pattern: Pattern,
    blocks: Inexact[AnyArray, "blocks n n"],
    x: Inexact[AnyArray, "unknowns columns"],
    transposed: bool = False,
) -> Inexact[AnyArray, "unknowns columns"]:
    """The matrix, or its transpose, times x. No two entries of the pattern may share a block."""
    rows, cols = (pattern.cols, pattern.rows) if transposed else (pattern.rows, pattern.cols)
    oriented = blocks.mT if transposed else blocks
    return summed(oriented @ take(x.reshape(pattern.size, -1, x.shape[1]), cols), rows, pattern.size).reshape(
        x.shape
    )


def by_callback(
    function: Callable, result: PyTree, *arguments: PyTree, vmap_method: str = "sequential"
) -> PyTree:
    """Call a function on the host with NumPy arrays. `result` gives the shapes and dtypes that it returns."""

    def call(*values: PyTree) -> PyTree:
        found = function(*jax.tree.map(np.asarray, values))
        return jax.tree.map(lambda a, like: np.asarray(a, like.dtype), found, result)

    return jax.pure_callback(call, result, *held_fixed(arguments), vmap_method=vmap_method)


def solve(pattern: Pattern, blocks: MatrixBlocks, loads: StateColumns) -> StateColumns:
    """Solve a traced system on the host, with derivatives with respect to the blocks and the loads."""
    result = jax.ShapeDtypeStruct(loads.shape, loads.dtype)

    def inverse(_: Callable, b: StateColumns, transposed: bool) -> StateColumns:
        function = partial(solve_each, pattern, transposed=transposed)
        return by_callback(function, result, blocks, b, vmap_method="broadcast_all")

    solvers = (partial(inverse, transposed=flag) for flag in (False, True))
    return jax.lax.custom_linear_solve(partial(times, pattern, blocks), loads, *solvers)


class Eigenpairs(NamedTuple):
    """Eigenvalues, with the `right` and `left` eigenvectors in columns, such that leftᵀ right = 1.

    Attributes:
        degeneracy_gap: Eigenvalues that are closer to each other than this count as one degenerate level.
    """

    values: Inexact[AnyArray, " m"]
    right: Inexact[AnyArray, "unknowns m"]
    left: Inexact[AnyArray, "unknowns m"]
    degeneracy_gap: Float[AnyArray, ""]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def eigenpairs(
    find: Callable[..., Eigenpairs], pattern: Pattern, n: int, blocks: MatrixBlocks, hints: tuple
) -> Eigenpairs:
    """The eigenpairs of a traced matrix, with derivatives for the first `n`.

    `find(blocks, *hints)` runs on the host, and returns n + `SPARE` pairs. A spare pair that was not found
    has an infinite value and zero vectors.
    """
    vectors = jax.ShapeDtypeStruct((pattern.size * blocks.shape[-1], n + SPARE), blocks.dtype)
    values = jax.ShapeDtypeStruct((n + SPARE,), blocks.dtype)
    result = Eigenpairs(values, vectors, vectors, jax.ShapeDtypeStruct((), blocks.real.dtype))

    def found(blocks: MatrixBlocks, *hints: PyTree) -> Eigenpairs:
        """Bad data give NaN, so that one member of a batch does not stop the others."""
        if np.isfinite(blocks).all():
            return find(blocks, *hints)
        return jax.tree.map(lambda like: np.full(like.shape, np.nan), result)

    return by_callback(found, result, blocks, *hints)


@eigenpairs.defjvp
def _eigenpairs_jvp(find: Callable, pattern: Pattern, n: int, primals: tuple, tangents: tuple) -> tuple:
    """First-order perturbation theory.

    Each member of a degenerate level gets the derivative of the level's mean, and its vector does not rotate
    within the level. If the level may extend beyond the last pair that was found, its derivatives are NaN.
    """
    blocks, change = primals[0], tangents[0]
    pairs = eigenpairs(find, pattern, n, *primals)
    values = jnp.where(jnp.isinf(pairs.values), 0, pairs.values)
    alike = (abs(values[:, None] - values) <= pairs.degeneracy_gap) & jnp.isfinite(pairs.values)
    # Only the levels that were asked for, and those degenerate with them, get derivatives.
    wanted = alike[:n].any(0)
    known = jnp.where(alike[:, -1] & wanted, jnp.nan, wanted)
    moved = times(pattern, change, pairs.right)
    rates = known * ((alike / alike.sum(1, keepdims=True).clip(1)) @ (pairs.left * moved).sum(0))

    def turned(
        right: StateColumns, left: StateColumns, moved: StateColumns, transposed: bool
    ) -> StateColumns:
        of_level = partial(_off_level, pattern, blocks, transposed, pairs.degeneracy_gap, right, left)
        return jax.vmap(of_level)(values, alike, -(known * moved).T).T

    right = turned(pairs.right, pairs.left, moved, False)
    left = turned(pairs.left, pairs.right, times(pattern, change, pairs.left, True), True)
    return pairs, Eigenpairs(rates, right, left, jnp.zeros_like(pairs.degeneracy_gap))


def _off_level(
    pattern: Pattern,
    blocks: MatrixBlocks,
    transposed: bool,
    degeneracy_gap: Scalar,
    right: StateColumns,
    left: StateColumns,
    value: Inexact[Array, ""],
    members: Bool[Array, " m"],
    load: Vector,
) -> Vector:
    """(H − value)⁻¹ on the part of the `load` that lies outside the level with those `members`."""
    right = right * members

    def matrix(x: Vector) -> Vector:
        """H − value, with the identity added on the level."""
        return times(pattern, blocks, x[:, None], transposed)[:, 0] - value * x + right @ (left.T @ x)

    def inverse(_: Callable, b: Vector, flipped: bool) -> Vector:
        function = partial(_solve_off_level, pattern, transposed != flipped)
        vectors = (left, right) if flipped else (right, left)
        return by_callback(
            function, jax.ShapeDtypeStruct(b.shape, b.dtype), blocks, value, degeneracy_gap, *vectors, b
        )

    solvers = (partial(inverse, flipped=flag) for flag in (False, True))
    return jax.lax.custom_linear_solve(matrix, load - right @ (left.T @ load), *solvers)


def _solve_off_level(
    pattern: Pattern,
    transposed: bool,
    blocks: MatrixBlocks,
    value: Inexact[NDArray, ""],
    degeneracy_gap: Scalar,
    right: StateColumns,
    left: StateColumns,
    b: Vector,
) -> Vector:
    """The solve of `_off_level` on the host.

    H − value is singular, so a slightly shifted matrix is factored, and iterative refinement removes the
    shift.
    """
    if not b.any() or not np.isfinite(b).all() or np.isnan(value):
        return b
    matrix = pattern.to_scipy(blocks).T if transposed else pattern.to_scipy(blocks)
    factors = factored(matrix, (value + 0.03 * degeneracy_gap).item())

    def outside(x: Vector) -> Vector:
        return x - right @ (left.T @ x)

    x = np.zeros_like(b)
    for _ in range(6):
        x += outside(factors.solve(outside(b - matrix @ x + value * x)))
    return x + b - outside(b)
