"""Slab maps: the matrices that advance the values on an axis of cells through a time interval.

One short slab is solved by the discontinuous Galerkin method in time. With polynomials of degree q, that
gives the (q, q + 1) Padé approximant of exp(−iτH), which has order 2q + 1. It damps the frequencies that the
slab cannot resolve, such as those of a high wall or a thin cell. The map is then squared until it spans the
step.
"""

from functools import cache, lru_cache
from math import comb, factorial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from .._aliases import Scalar
from .._tracing import AnyArray, namespace
from ..linalg.kernels import matmul
from .arrays import RealAtNodes

# Entries below this are set to zero. Their products would be subnormal numbers, on which NumPy is very slow.
_NEGLIGIBLE = 1e-60

_Matrix = Complex[jax.Array, "n n"]


@cache
def _partial_fractions(top: int) -> tuple[Complex[NDArray, " poles"], Complex[NDArray, " poles"]]:
    """The poles and residues of the (top, top + 1) Padé approximant of exp(z)."""
    bottom = top + 1

    def polynomial(degree: int, sign: int) -> Polynomial:
        terms = range(degree + 1)
        return Polynomial([sign**j * factorial(top + bottom - j) * comb(degree, j) for j in terms])

    numerator, denominator = polynomial(top, 1), polynomial(bottom, -1)
    poles = denominator.roots()
    residues = numerator(poles) / denominator.deriv()(poles)
    return poles, residues / (residues / -poles).sum()


def damping_rate(frequency: RealAtNodes, slab: Scalar) -> RealAtNodes:
    """The rate at which slabs of degree 1 and this length damp a wave of this frequency, to leading order."""
    return (frequency * slab) ** 4 / (72 * slab)


def halvings_for(phase: float, total: float, degree: int, error: float) -> int:
    """How often a step must be halved so that the maps' error over the whole run is below `error`.

    The error is that of a wave whose phase advances by `phase` in one step, and by `total` in the run.
    """
    constant = (
        factorial(degree) * factorial(degree + 1) / (factorial(2 * degree + 1) * factorial(2 * degree + 2))
    )
    allowed = min(1.0, (error / (constant * max(total, 1.0))) ** (1 / (2 * degree + 1)))
    return int(np.ceil(np.log2(max(phase / allowed, 1.0))))


def slab_maps(
    hamiltonians: Inexact[AnyArray, "maps n n"],
    duration: float | Float[AnyArray, ""],
    halvings: int,
    degree: int,
) -> list[Complex[AnyArray, "maps n n"]]:
    """exp(−iH·duration/2ʲ) for j = 1, …, `halvings`, for each H/ħ in a stack."""
    exponents = -1j * duration / 2**halvings * hamiltonians
    if namespace(exponents) is np:
        each = [_on_host(own.tobytes(), len(own), halvings, degree) for own in exponents.astype(complex)]
        return [np.stack(maps) for maps in zip(*each)]

    poles, residues = _partial_fractions(degree)
    identity = jnp.eye(exponents.shape[-1])
    # The matrices are inverted one by one, since a GPU does that far faster than a batch of large ones.
    shifted = exponents[:, None] - poles[:, None, None] * identity
    inverses = jax.lax.map(_inverse, shifted.reshape(-1, *identity.shape)).reshape(shifted.shape)
    maps = [(residues[:, None, None] * inverses).sum(1)]
    for _ in range(halvings - 1):
        maps.insert(0, jnp.stack([matmul(own, own) for own in maps[0]]))
    return maps


@lru_cache(maxsize=8)
def _on_host(exponent: bytes, size: int, halvings: int, degree: int) -> list[Complex[NDArray, "n n"]]:
    """The maps in NumPy. They are cached for lines with equal V, and for evaluating a solution again."""
    matrix = np.frombuffer(exponent, complex).reshape(size, size)
    if not np.isfinite(matrix).all():
        return [np.full_like(matrix, np.nan)] * halvings
    identity = np.eye(size)
    short = np.zeros_like(matrix)
    for pole, residue in zip(*_partial_fractions(degree)):
        short += residue * np.linalg.inv(matrix - pole * identity)
    maps = [_without_tiny(short)]
    for _ in range(halvings - 1):
        maps.insert(0, _without_tiny(maps[0] @ maps[0]))
    return maps


def _without_tiny(matrix: Complex[NDArray, "n n"]) -> Complex[NDArray, "n n"]:
    parts = matrix.view(float)
    parts[abs(parts) < _NEGLIGIBLE] = 0
    return matrix


@jax.custom_jvp
def _inverse(matrix: _Matrix) -> _Matrix:
    return jnp.linalg.inv(matrix)


@_inverse.defjvp
def _derivative(matrices: tuple[_Matrix], changes: tuple[_Matrix]) -> tuple[_Matrix, _Matrix]:
    """The derivative from two products, where JAX's own rule would solve with the factors again."""
    inverse = _inverse(*matrices)
    return inverse, -matmul(matmul(inverse, changes[0]), inverse)
