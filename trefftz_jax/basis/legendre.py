"""Products of polynomials from a three-term recurrence, in order of total degree."""

from functools import cache, reduce
from itertools import product
from operator import mul

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, Real
from numpy.polynomial import legendre
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace

_ByAxis = Inexact[Array, " d"]


@cache
def exponents(dim: int, degree: int) -> Int[NDArray, "n d"]:
    """The multi-indices of total degree up to `degree`, lowest first."""
    return np.array(sorted((j for j in product(range(degree + 1), repeat=dim) if sum(j) <= degree), key=sum))


def recurrence(
    x: _ByAxis, z: _ByAxis | float, factors: Real[NDArray, " degrees-1"]
) -> Inexact[Array, "degrees d"]:
    """p₀ = 1, pⱼ₊₁ = x pⱼ + factors[j] z pⱼ₋₁."""

    def step(
        pair: tuple[_ByAxis, _ByAxis], factor: Float[AnyArray, ""]
    ) -> tuple[tuple[_ByAxis, _ByAxis], _ByAxis]:
        previous, current = pair
        return (current, x * current + factor * z * previous), current

    return jax.lax.scan(step, (jnp.zeros_like(x), jnp.ones_like(x)), np.append(factors, 0.0))[1]


def products(factors: Inexact[Array, "degrees d"]) -> Inexact[Array, " n"]:
    """The products of one polynomial per axis, in the order of `exponents`."""
    terms, dim = factors.shape
    if dim == 1:
        return factors[:, 0]
    return reduce(mul, (factors[own, axis] for axis, own in enumerate(exponents(dim, terms - 1).T)))


def legendre_products(xi: Inexact[Array, " d"], degree: int) -> Inexact[Array, " n"]:
    """Products of Legendre polynomials at one point of [-1, 1]ᵈ."""
    j = np.arange(degree)
    leading = np.cumprod(np.append(1.0, (2 * j + 1) / (j + 1)))
    return products(recurrence(xi, -1.0, j**2 / (4 * j**2 - 1)) * leading[:, None])


def legendre_table(xi: Inexact[AnyArray, "... d"], degree: int) -> Inexact[AnyArray, "... n"]:
    """`legendre_products` at many points. It runs in NumPy unless the points are a JAX array."""
    xp = namespace(xi)
    lines = [xp.ones_like(xi), xi]
    for j in range(1, degree):
        lines.append((2 * j + 1) / (j + 1) * xi * lines[j] - j / (j + 1) * lines[j - 1])
    factors, powers = xp.stack(lines, -1), exponents(xi.shape[-1], degree)
    return reduce(mul, (factors[..., axis, own] for axis, own in enumerate(powers.T)))


@cache
def legendre_derivatives(dim: int, degree: int) -> Float[NDArray, "d n n"]:
    """The matrices of ∂/∂ξ on the coefficients of `legendre_products`."""
    line = np.vstack([legendre.legder(np.eye(degree + 1)), np.zeros(degree + 1)])
    j = exponents(dim, degree)
    same = j[:, None] == j
    return np.stack([line[j[:, None, a], j[:, a]] * np.delete(same, a, -1).all(-1) for a in range(dim)])
