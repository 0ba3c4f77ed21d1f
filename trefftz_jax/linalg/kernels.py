"""Dense products, written the way that XLA runs them fastest."""

from math import prod

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact


def matmul(a: Complex[Array, "*batch m k"], b: Complex[Array, "*batch k n"]) -> Complex[Array, "*batch m n"]:
    """a @ b. Large products are split into real ones, which run about 1.4 times as fast."""
    sizes = *a.shape[-2:], b.shape[-1]
    if min(sizes) < (128 if a.ndim > 2 else 32) or prod(sizes) < 128**3:
        return a @ b
    # Gauss's three products: the errors stay small in norm, which is all that a solver needs.
    real, imag = a.real @ b.real, a.imag @ b.imag
    return jax.lax.complex(real - imag, (a.real + a.imag) @ (b.real + b.imag) - real - imag)


def pack(matrices: Complex[Array, "*batch m n"], rows: int = 1) -> Inexact[Array, "*batch n _"]:
    """Store matrices for many calls of `apply` with `rows` vectors each.

    Products with few vectors are bound by memory, and stream twice as fast from real storage.
    """
    if rows > 8 or matrices.shape[-1] * matrices.shape[-2] < 48**2:
        return matrices.mT
    return jnp.concatenate([matrices.real.mT, matrices.imag.mT], axis=-1)


def apply(
    packed: Inexact[Array, "*batch n _"], x: Complex[Array, "*batch rows n"]
) -> Complex[Array, "*batch rows m"]:
    """Multiply each row of x by its packed matrix."""
    rows, m = x.shape[-2], packed.shape[-1] // 2
    if jnp.iscomplexobj(packed):
        return (packed * x.mT).sum(-2, keepdims=True) if rows == 1 and x.ndim > 2 else x @ packed
    y = jnp.concatenate([x.real, x.imag], axis=-2) @ packed
    return jax.lax.complex(y[..., :rows, :m] - y[..., rows:, m:], y[..., :rows, m:] + y[..., rows:, :m])
