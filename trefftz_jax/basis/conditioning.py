"""Orthonormal coordinates on a cell, so that any basis is stable however dependent its functions."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

# Directions weaker than this, relative to unit columns, are damped. Round-off in the others grows to
# at most eps / ridge, which only has to stay well below 1.
_RIDGE = {"complex128": 1e-13, "complex64": 1e-5}


def orthonormalise(
    samples: Complex[Array, "cells rows n"], live: Bool[Array, "cells n"] | None, orthogonal: bool
) -> tuple[Complex[Array, "cells n n"], Complex[Array, "cells n n"]]:
    """A triangular T that makes the columns of `samples @ T` orthonormal, and what they fall short by.

    With unit columns S, T comes from the QR factorisation of S stacked on εI, so (ST)ᴴST + ε²TᴴT = I.
    The shortfall ε²TᴴT is added to the slab matrix, where it keeps dependent directions at zero.
    T only changes coordinates, so no gradient passes through it. Functions that are known to be
    `orthogonal` on the cell are only scaled, so that they stay so. Functions that are not `live` count
    as zero, and so as dependent.
    """
    samples = jax.lax.stop_gradient(samples)
    mask = 1 if live is None else live[:, None]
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
