"""Dense products and factorisations, written the way that XLA runs them fastest on each platform.

On a CPU, XLA's real products are two to three times as fast as its complex ones, for the same arithmetic.
"""

from functools import partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from .._tracing import namespace

# Matrices with fewer entries than this stay in the cache even in `real_form`, which doubles their size.
_SMALL = 48**2
# A complex product is split into real ones if all its sizes reach `_LARGE`. A single product, outside a
# batch, may have a side as short as `_THINNEST` if it is as much work. Small products gain little, and the
# gradient of a nearly dependent basis needs their small entries to full precision.
_LARGE = 128
_THINNEST = 32

PackedMatrices = Inexact[Array, "*batch _ _"]
"""Matrices in one of the forms that `pack` chooses from."""


def matmul(a: Inexact[Array, "*batch m k"], b: Inexact[Array, "*batch k n"]) -> Inexact[Array, "*batch m n"]:
    """a @ b."""
    sizes = *a.shape[-2:], b.shape[-1]
    small = min(sizes) < (_LARGE if a.ndim > 2 else _THINNEST) or prod(sizes) < _LARGE**3
    if small or not a.dtype.kind == b.dtype.kind == "c":
        return a @ b
    return jax.lax.platform_dependent(a, b, cpu=_in_three_products, default=jnp.matmul)


def _in_three_products(
    a: Complex[Array, "*batch m k"], b: Complex[Array, "*batch k n"]
) -> Complex[Array, "*batch m n"]:
    """Gauss's complex product from three real ones. Its error is small in norm, as a solver needs."""
    real, imag = a.real @ b.real, a.imag @ b.imag
    return jax.lax.complex(real - imag, (a.real + a.imag) @ (b.real + b.imag) - real - imag)


def qr(
    a: Inexact[Array, "m n"], complete: bool = False
) -> tuple[Inexact[Array, "m _"], Inexact[Array, "n n"]]:
    """Q and the square R of a tall matrix. Q has n columns, or m if it is `complete`.

    CUDA forms a batch of Q in a loop on the host, which is slow. So on accelerators Q is built from matrix
    products instead. This function cannot be differentiated.
    """
    m, n = a.shape

    def by_lapack(a: Inexact[Array, "m n"]) -> tuple[Inexact[Array, "m columns"], Inexact[Array, "n n"]]:
        q, r = jnp.linalg.qr(a, mode="complete" if complete else "reduced")
        return q, r[:n]

    by_products = partial(_qr_by_products, columns=m if complete else n)
    return jax.lax.platform_dependent(a, cpu=by_lapack, default=by_products)


def _qr_by_products(
    a: Inexact[Array, "m n"], columns: int
) -> tuple[Inexact[Array, "m columns"], Inexact[Array, "n n"]]:
    """Householder's reflections 1 − τvv* multiply to Q = 1 − VTV*, where T is triangular.

    With D = diag(τ), and U the part of V*V above the diagonal, T = (1 + DU)⁻¹D. That holds for τ = 0 too.
    """
    m, n = a.shape
    packed, tau = jnp.linalg.qr(a, mode="raw")
    v = jnp.tril(packed.T, -1) + jnp.eye(m, n, dtype=a.dtype)
    adjoint = v.conj().T
    weighted = jax.scipy.linalg.solve_triangular(
        tau[:, None] * (adjoint @ v), tau[:, None] * adjoint[:, :columns], unit_diagonal=True
    )
    return jnp.eye(m, columns, dtype=a.dtype) - v @ weighted, jnp.triu(packed.T[:n])


def pack(matrices: Complex[Array, "*batch m n"], rows: int = 1) -> PackedMatrices:
    """Store matrices in the form that is fastest for many calls of `apply`, with `rows` vectors each.

    Products of large matrices with few vectors are limited by memory bandwidth, so those are not stored in
    `real_form`, which repeats each entry.
    """
    if matrices.shape[-1] * matrices.shape[-2] < _SMALL:
        return real_form(matrices) if rows > 2 else matrices.mT
    if rows > 8:
        return matrices.mT
    return side_by_side(matrices)


def side_by_side(matrices: Complex[Array, "*batch m n"]) -> Float[Array, "*batch n 2*m"]:
    """The real and the imaginary parts of their transposes. This is one of the ways to `pack` them."""
    return namespace(matrices).concatenate([matrices.real.mT, matrices.imag.mT], axis=-1)


def apply(packed: PackedMatrices, x: Complex[Array, "*batch rows n"]) -> Complex[Array, "*batch rows m"]:
    """Multiply each row of x by its packed matrix."""
    rows, m = x.shape[-2], packed.shape[-1] // 2
    if jnp.iscomplexobj(packed):
        return (packed * x.mT).sum(-2, keepdims=True) if rows == 1 and x.ndim > 2 else x @ packed
    if packed.shape[-2] == 2 * x.shape[-1]:
        return as_complex(as_real(x) @ packed)
    y = jnp.concatenate([x.real, x.imag], axis=-2) @ packed
    return jax.lax.complex(y[..., :rows, :m] - y[..., rows:, m:], y[..., :rows, m:] + y[..., rows:, :m])


def as_real(x: Complex[Array, "*batch n"]) -> Float[Array, "*batch 2*n"]:
    """Each number as its real and its imaginary part, side by side."""
    return namespace(x).stack([x.real, x.imag], axis=-1).reshape(*x.shape[:-1], -1)


def as_complex(x: Float[Array, "*batch 2*n"]) -> Complex[Array, "*batch n"]:
    pairs = x.reshape(*x.shape[:-1], -1, 2)
    return jax.lax.complex(pairs[..., 0], pairs[..., 1])


def real_form(matrices: Complex[Array, "*batch m n"]) -> Float[Array, "*batch 2*n 2*m"]:
    """R, such that `as_real(x) @ R` is `as_real` of the product with x. It takes twice the memory."""
    columns = namespace(matrices).stack([matrices.mT, 1j * matrices.mT], axis=-2)
    return as_real(columns).reshape(*matrices.shape[:-2], 2 * matrices.shape[-1], -1)


class Matrices(NamedTuple):
    """Small matrices, one for each of k cells, stored as real and imaginary parts. `imag` may be None."""

    real: Float[Array, "k m n"]
    imag: Float[Array, "k m n"] | None

    @classmethod
    def of(cls, matrices: Inexact[Array, "k m n"]) -> "Matrices":
        return cls(matrices.real, matrices.imag if jnp.iscomplexobj(matrices) else None)

    def times(self, z: Complex[Array, "k n columns"]) -> Complex[Array, "k m columns"]:
        pairs = as_real(z)
        product = as_complex(self.real @ pairs)
        return product if self.imag is None else product + 1j * as_complex(self.imag @ pairs)

    def on(self, z: Complex[Array, "k m"]) -> Complex[Array, "k n"]:
        """Each row of z times its matrix. For one vector, a CPU does this three times as fast as `times`."""
        pairs = jnp.stack([z.real, z.imag], 1)
        product = pairs @ self.real
        if self.imag is not None:
            product = product + jnp.stack([-z.imag, z.real], 1) @ self.imag
        return jax.lax.complex(product[:, 0], product[:, 1])
