"""Linear solves and eigenpairs of traced block matrices: values from the host, and implicit derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact
from numpy.typing import NDArray

from .._tracing import AnyArray, held_fixed, summed, take
from ..linalg import Pattern
from .sparse import factored, solve_each

# So many levels beyond those that were asked for are found, to complete a degenerate one.
SPARE = 5
BLUR = 1e-10, 1e-7, 1e-4


def times(pattern: Pattern, blocks: AnyArray, x: AnyArray, transposed: bool = False) -> AnyArray:
    """The matrix, or its transpose, times x (unknowns, columns). Each place has a block of its own."""
    rows, cols = (pattern.cols, pattern.rows) if transposed else (pattern.rows, pattern.cols)
    own = blocks.mT if transposed else blocks
    return summed(own @ take(x.reshape(pattern.size, -1, x.shape[1]), cols), rows, pattern.size).reshape(
        x.shape
    )


def by_callback(function: Callable, result: Any, *arguments: Any, vmap_method: str = "sequential") -> Any:
    """Call a function on the host, with NumPy's arrays. It gives arrays like `result`."""

    def call(*values: Any) -> Any:
        found = function(*jax.tree.map(np.asarray, values))
        return jax.tree.map(lambda a, like: np.asarray(a, like.dtype), found, result)

    return jax.pure_callback(call, result, *held_fixed(arguments), vmap_method=vmap_method)


def solve(pattern: Pattern, blocks: Array, loads: Inexact[Array, "unknowns c"]) -> Array:
    result = jax.ShapeDtypeStruct(loads.shape, loads.dtype)

    def inverse(_: Callable, b: Array, transposed: bool) -> Array:
        function = partial(solve_each, pattern, transposed=transposed)
        return by_callback(function, result, blocks, b, vmap_method="broadcast_all")

    solvers = (partial(inverse, transposed=flag) for flag in (False, True))
    return jax.lax.custom_linear_solve(partial(times, pattern, blocks), loads, *solvers)


class Pairs(NamedTuple):
    """Eigenvalues, and the `right` and `left` vectors in columns, with leftᵀ right = 1.

    Attributes:
        blur: Values that are nearer to each other than this count as one degenerate level.
    """

    values: Inexact[Array, " m"]
    right: Inexact[Array, "unknowns m"]
    left: Inexact[Array, "unknowns m"]
    blur: Float[Array, ""]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def eigenpairs(find: Callable[..., Pairs], pattern: Pattern, n: int, blocks: Array, hints: tuple) -> Pairs:
    """`find(blocks, *hints)` gives n + `SPARE` pairs on the host. Spare ones may be infinite and zero."""
    vectors = jax.ShapeDtypeStruct((pattern.size * blocks.shape[-1], n + SPARE), blocks.dtype)
    values = jax.ShapeDtypeStruct((n + SPARE,), blocks.dtype)
    result: Any = Pairs(values, vectors, vectors, jax.ShapeDtypeStruct((), blocks.real.dtype))  # type: ignore[arg-type]

    def found(blocks: NDArray, *hints: Any) -> Pairs:
        """One bad member of a batch must not stop the others."""
        if np.isfinite(blocks).all():
            return find(blocks, *hints)
        return jax.tree.map(lambda like: np.full(like.shape, np.nan), result)

    return by_callback(found, result, blocks, *hints)


@eigenpairs.defjvp
def _eigenpairs_jvp(find: Callable, pattern: Pattern, n: int, primals: tuple, tangents: tuple) -> tuple:
    """Each member of a degenerate level moves as the level's mean does, and does not turn within the level.

    If the level may go on beyond the last pair, its derivatives are NaN.
    """
    blocks, change = primals[0], tangents[0]
    pairs = eigenpairs(find, pattern, n, *primals)
    values = jnp.where(jnp.isinf(pairs.values), 0, pairs.values)
    alike = (abs(values[:, None] - values) <= pairs.blur) & jnp.isfinite(pairs.values)
    # Only the levels that were asked for, and their partners, are followed.
    wanted = alike[:n].any(0)
    known = jnp.where(alike[:, -1] & wanted, jnp.nan, wanted)
    moved = times(pattern, change, pairs.right)
    rates = known * ((alike / alike.sum(1, keepdims=True).clip(1)) @ (pairs.left * moved).sum(0))

    def turned(right: Array, left: Array, moved: Array, transposed: bool) -> Array:
        of_level = partial(_off_level, pattern, blocks, transposed, pairs.blur, right, left)
        return jax.vmap(of_level)(values, alike, -(known * moved).T).T

    right = turned(pairs.right, pairs.left, moved, False)
    left = turned(pairs.left, pairs.right, times(pattern, change, pairs.left, True), True)
    return pairs, Pairs(rates, right, left, jnp.zeros_like(pairs.blur))


def _off_level(
    pattern: Pattern,
    blocks: Array,
    transposed: bool,
    blur: Array,
    right: Array,
    left: Array,
    value: Array,
    members: Bool[Array, " m"],
    load: Array,
) -> Array:
    """(H − value)⁻¹ on the part of the `load` that lies outside the level with those `members`."""
    right = right * members

    def matrix(x: Array) -> Array:
        """H − value, with the identity added on the level."""
        return times(pattern, blocks, x[:, None], transposed)[:, 0] - value * x + right @ (left.T @ x)

    def inverse(_: Callable, b: Array, flipped: bool) -> Array:
        function = partial(_solve_off_level, pattern, transposed != flipped)
        vectors = (left, right) if flipped else (right, left)
        return by_callback(function, jax.ShapeDtypeStruct(b.shape, b.dtype), blocks, value, blur, *vectors, b)

    solvers = (partial(inverse, flipped=flag) for flag in (False, True))
    return jax.lax.custom_linear_solve(matrix, load - right @ (left.T @ load), *solvers)


def _solve_off_level(
    pattern: Pattern,
    transposed: bool,
    blocks: NDArray,
    value: NDArray,
    blur: NDArray,
    right: NDArray,
    left: NDArray,
    b: NDArray,
) -> NDArray:
    """The factors are those of a value just beside the level, and a few corrections make up for that."""
    if not b.any() or not np.isfinite(b).all() or np.isnan(value):
        return b
    matrix = pattern.to_scipy(blocks).T if transposed else pattern.to_scipy(blocks)
    factors = factored(matrix, (value + 0.03 * blur).item())

    def outside(x: NDArray) -> NDArray:
        return x - right @ (left.T @ x)

    x = np.zeros_like(b)
    for _ in range(6):
        x += outside(factors.solve(outside(b - matrix @ x + value * x)))
    return x + b - outside(b)
