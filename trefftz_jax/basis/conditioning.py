"""Orthonormalisation on a cell, which makes any basis stable, however nearly dependent its functions are."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from .._tracing import AnyArray

# The regularisation ε for each precision. With columns of unit norm, combinations whose norm is below ε are
# damped. Round-off in the others grows to at most eps / ε, which only has to stay well below 1.
_RIDGE = {"complex128": 1e-13, "complex64": 1e-5}


def orthonormalise(
    samples: Complex[Array, "cells rows n"], active: Bool[AnyArray, "cells n"] | None, orthogonal: bool
) -> tuple[Complex[Array, "cells n n"], Complex[Array, "cells n n"]]:
    """A triangular T that makes the columns of `samples @ T` orthonormal, and the shortfall that remains.

    Let S be the samples with columns scaled to unit norm. T comes from the QR factorisation of S stacked on
    εI, so (ST)ᴴST + ε²TᴴT = I. The shortfall ε²TᴴT is added to the slab matrix, where it keeps the
    coefficients of dependent combinations at zero. T only changes coordinates, so no gradient passes through
    it.

    Args:
        active: Which functions are used. The others count as zero, and so as dependent.
        orthogonal: Whether the functions are known to be orthogonal. They are then only scaled, so that they
            stay uncoupled.
    """
    samples = jax.lax.stop_gradient(samples)
    mask = 1 if active is None else active[:, None]
    n = samples.shape[-1]
    ridge = _RIDGE[samples.dtype.name]
    norms = jnp.sqrt((samples.real**2 + samples.imag**2).sum(-2, keepdims=True))
    scales = mask / jnp.where(norms == 0, 1, norms)
    identity = jnp.broadcast_to(jnp.eye(n, dtype=samples.dtype), (len(samples), n, n))
    if orthogonal:
        return identity * scales, jnp.zeros_like(identity)
    r = jnp.linalg.qr(jnp.concatenate([samples * scales, ridge * identity], axis=-2), mode="r")
    inverse = jax.lax.linalg.triangular_solve(r, identity, left_side=True)
    return inverse * scales.mT, ridge**2 * inverse.conj().mT @ inverse
