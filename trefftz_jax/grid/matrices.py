"""Fields of small matrices, one at each node, which act on the components of ψ.

The array axis of the components comes just before those of the grid. A matrix has its n² entries along that
same axis, row by row. A matrix that is diagonal by its structure has only its n diagonal entries there.
"""

from math import isqrt

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from .._tracing import AnyArray, namespace
from .arrays import AtNodes, broadcast_along, cosine_and_sinc, part, phase_factor
from .grid import Grid

NodeMatrices = Inexact[AnyArray, "..."]
"""A matrix at each node, with the axes (…, entries, …nodes)."""
_Stack = Complex[AnyArray, "*nodes n n"]

# Two eigenvalues count as degenerate if the square of half their gap is below this. Four terms of a series
# then replace the closed form.
_DEGENERATE = 1e-3
# Taylor's series with this many terms reaches round-off for matrices of up to this norm.
_TERMS = 12
_SMALL_NORM = 0.25
# A traced matrix is squared in two nested loops of these lengths. That is enough for any wall.
_SQUARINGS = 7, 8


def is_diagonal(matrices: NodeMatrices, grid: Grid) -> bool:
    return matrices.shape[grid.component_place] == grid.components[0]


def diagonal(matrices: NodeMatrices, grid: Grid) -> NodeMatrices:
    every = 1 if is_diagonal(matrices, grid) else grid.components[0] + 1
    return part(matrices, slice(None, None, every), grid.component_place)


def in_full(matrices: NodeMatrices, grid: Grid) -> NodeMatrices:
    """The matrices with all n² entries, even if they are diagonal."""
    if not is_diagonal(matrices, grid):
        return matrices
    (n,), place = grid.components, grid.component_place
    return part(matrices, np.arange(n).repeat(n), place) * broadcast_along(np.eye(n).ravel(), place)


def adjoint(matrices: NodeMatrices, grid: Grid) -> NodeMatrices:
    if is_diagonal(matrices, grid):
        return matrices.conj()
    (n,) = grid.components
    return part(matrices, np.arange(n * n).reshape(n, n).T.ravel(), grid.component_place).conj()


def product(matrices: NodeMatrices, psi: AtNodes, grid: Grid) -> AtNodes:
    if is_diagonal(matrices, grid):
        return matrices * psi
    (n,), place = grid.components, grid.component_place
    first, *others = (
        part(matrices, slice(k, None, n), place) * part(psi, slice(k, k + 1), place) for k in range(n)
    )
    return sum(others, first)


def exponential(angles: NodeMatrices, grid: Grid) -> NodeMatrices:
    """exp(−i·angles) at each node. It and its derivative are smooth even where eigenvalues cross."""
    if is_diagonal(angles, grid):
        return phase_factor(angles)
    return (_of_two if grid.components == (2,) else _by_squaring)(angles, grid.component_place)


def _of_two(angles: NodeMatrices, place: int) -> NodeMatrices:
    """The closed form for 2 × 2. With m the mean of the diagonal, (angles − m)² is δ times the identity."""
    xp = namespace(angles)
    w00, w01, w10, w11 = (part(angles, k, place) for k in range(4))
    mean, half = _real_if_known((w00 + w11) / 2), (w00 - w11) / 2
    delta = _real_if_known(half * half + w01 * w10)
    if xp is jnp or delta.real.min() < 0:
        delta = delta + 0j
    is_degenerate = abs(delta) < _DEGENERATE

    # The smaller eigenvalue comes from the determinant, so that it keeps its digits beside a high wall.
    root = xp.sqrt(xp.where(is_degenerate, 1, delta))
    root = xp.where((root.conj() * mean).real < 0, -root, root)
    eigenvalues = mean + root, _real_if_known((w00 * w11 - w01 * w10) / (mean + root))
    larger, smaller = phase_factor(xp.where(is_degenerate, mean, xp.stack(eigenvalues)))

    cosine, sinc = cosine_and_sinc(xp.where(is_degenerate, delta, 0), 4)
    even = xp.where(is_degenerate, larger * cosine, (larger + smaller) / 2)
    odd = xp.where(is_degenerate, -1j * larger * sinc, (larger - smaller) / (2 * root))
    return xp.stack([even + odd * half, odd * w01, odd * w10, even - odd * half], place)


def _real_if_known(values: AtNodes) -> AtNodes:
    """Drop an imaginary part that is known to be zero, as NumPy is several times faster on real numbers."""
    return values.real if namespace(values) is np and not values.imag.any() else values


def _by_squaring(angles: NodeMatrices, place: int) -> NodeMatrices:
    """Scaling and squaring of exp − 1. Leaving out the identity keeps the digits through many squarings."""
    xp, n = namespace(angles), isqrt(angles.shape[place])
    rows = xp.moveaxis(angles, place, -1)
    exponents = -1j * rows.reshape(*rows.shape[:-1], n, n)
    norm = xp.nan_to_num(abs(exponents).sum(-1).max(), posinf=0)
    count = xp.ceil(xp.log2(xp.maximum(norm / _SMALL_NORM, 1)))
    if xp is jnp:
        count = jax.lax.stop_gradient(jnp.minimum(count, np.prod(_SQUARINGS)))
    exponents = exponents * 2.0**-count
    change = exponents / _TERMS
    for term in range(_TERMS - 1, 0, -1):
        change = (exponents + _matrix_product(exponents, change)) / term
    if xp is jnp:
        change = _squared_in_jax(change, count)
    else:
        for _ in range(int(count)):
            change = _squared(change)
    return xp.moveaxis((change + np.eye(n, dtype=np.float32)).reshape(rows.shape), -1, place)


def _matrix_product(left: _Stack, right: _Stack) -> _Stack:
    """In JAX the product is written out, since XLA would call a library for each of the tiny matrices."""
    return (
        left @ right if namespace(left, right) is np else (left[..., None] * right[..., None, :, :]).sum(-2)
    )


def _squared(change: _Stack) -> _Stack:
    """(1 + change)² − 1."""
    return 2 * change + _matrix_product(change, change)


def _squared_in_jax(change: _Stack, count: Float[jax.Array, ""]) -> _Stack:
    """Apply `_squared` `count` times. The loops are nested so that a gradient stores few copies."""

    def once(change: _Stack, number: Int[jax.Array, ""]) -> tuple[_Stack, None]:
        return jax.lax.cond(number < count, _squared, lambda own: own, change), None

    @jax.checkpoint
    def inner_loop(change: _Stack, numbers: Int[jax.Array, " inner"]) -> tuple[_Stack, None]:
        return jax.lax.scan(once, change, numbers)

    return jax.lax.scan(inner_loop, change, jnp.arange(np.prod(_SQUARINGS)).reshape(_SQUARINGS))[0]
