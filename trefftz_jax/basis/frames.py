"""Coordinates that suit a cell of any shape, and polynomials that are orthonormal on it.

Both functions work on a quadrature rule, with any leading axes, in NumPy or in JAX.
"""

import jax
import numpy as np
from jaxtyping import Float

from .._tracing import AnyArray, held_fixed, namespace


def frame_of(
    points: Float[AnyArray, "*cells q d"], weights: Float[AnyArray, "*cells q"]
) -> tuple[Float[AnyArray, "*cells d"], Float[AnyArray, "*cells d d"]]:
    """A middle and a matrix such that frame (x − middle) fills [−1, 1]ᵈ. They carry no derivative.

    This is the smallest box around the points, after a shear that straightens a thin and slanting cell.
    """
    points, weights = held_fixed((points, weights))
    xp = namespace(points, weights)
    shares = (abs(weights) / abs(weights).sum(-1, keepdims=True))[..., None]
    moments = xp.linalg.qr(xp.sqrt(shares) * (points - shares.mT @ points), mode="r")
    shear = _inverse(moments).mT * xp.sign(xp.diagonal(moments, 0, -2, -1))[..., None]
    sheared = points @ shear.mT
    low, high = sheared.min(-2)[..., None], sheared.max(-2)[..., None]
    return xp.linalg.solve(shear, (low + high) / 2)[..., 0], shear * 2 / (high - low)


def orthonormal(
    values: Float[AnyArray, "*cells q n"], weights: Float[AnyArray, "*cells q"]
) -> tuple[Float[AnyArray, "*cells n n"], Float[AnyArray, "*cells q n"]]:
    """A triangular matrix T that makes the columns of `values @ T` orthonormal, and that product.

    If the cell fills little of its box, the columns are nearly dependent, and QR leaves round-off that a
    second pass removes. Only that well conditioned second pass carries the derivative.
    """
    xp = namespace(values, weights)
    first = _inverse(xp.linalg.qr(held_fixed(xp.sqrt(abs(weights))[..., None] * values), mode="r"))
    nearly = values @ first
    second = _inverse(xp.linalg.cholesky(nearly.mT * weights[..., None, :] @ nearly).mT)
    return first @ second, nearly @ second


def _inverse(upper: Float[AnyArray, "*cells n n"]) -> Float[AnyArray, "*cells n n"]:
    if namespace(upper) is np:
        return np.linalg.inv(upper)
    return jax.scipy.linalg.solve_triangular(upper, np.broadcast_to(np.eye(upper.shape[-1]), upper.shape))
