"""Polynomial solutions, and their extension to potentials that vary within a cell."""

from functools import cache
from itertools import product
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from numpy.polynomial import legendre
from numpy.typing import NDArray

from .._host import namespace
from .._values import count, numbers
from ..mesh import Topology
from .protocol import Basis, Cell, Reach


class Polynomials(Basis):
    """Every solution that is a polynomial of total `degree` in space at some time.

    For constant V they are e^{−iVt} times products of H₀ = 1, H₁ = x, Hⱼ₊₁ = x Hⱼ + 2ijat Hⱼ₋₁. Degree
    2p converges like plane waves of order p. If the potential is a function, they are exp(−itH) P,
    where H = −aΔ + ΠV on the polynomials P, and Π is the cell's L2 projection.

    Args:
        degree: The total degree.
        carrier: A wavevector k₀ (a number in 1D). The polynomials then ride on exp(i k₀·x).
    """

    _follows_potential: ClassVar[bool] = True
    degree: int = eqx.field(static=True)
    carrier: Any

    def __init__(self, degree: int, carrier: Any = None) -> None:
        self.degree = count(degree, "The degree")
        self.carrier = None if carrier is None else numbers(carrier, "carrier")

    def _labels(self, topology: Topology) -> NDArray:
        if self.carrier is not None and (self.carrier.ndim > 1 or self.carrier.size != topology.dim):
            raise ValueError(f"carrier has shape {self.carrier.shape}. Give {topology.dim} component(s).")
        return super()._labels(topology)

    def prepare(self, cell: Cell) -> Any:
        return cell if cell.profile is None else _Propagator.on(cell, self.degree, self._k(len(cell.radius)))

    def _k(self, dim: int) -> Any:
        return np.zeros(dim) if self.carrier is None else self.carrier.reshape(dim)

    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], cell: Any) -> Complex[Array, " n"]:
        k = self._k(len(x))
        phase = jnp.exp(-1j * (cell.a * (k * k).sum() + cell.potential) * t)
        if self.carrier is not None:
            phase = phase * jnp.exp(1j * (k * x).sum())
        if isinstance(cell, _Propagator):
            return phase * cell.values(x, t, self.degree)
        if self.carrier is not None:
            x = x - 2 * cell.a * k * t
        scale = jax.lax.stop_gradient(cell.radius * cell.stretch)
        # A shift to imaginary time turns monomials into Hermite polynomials, far better conditioned.
        z = 2j * cell.a * t / scale**2 - 0.4 / self.degree
        return phase * _products(_recurrence(x / scale + 0 * z, z, np.arange(self.degree)), self.degree)

    def reach(self, cell: Cell) -> Reach:
        k = self._k(cell.radius.shape[-1])
        xp, omega = namespace(k), cell.a * (k * k).sum().real + cell.potential.real
        if self.carrier is None:
            return Reach(0.0, self.degree, 0.0, (omega, omega))
        wavenumber, decay = (xp.sqrt((part**2).sum() + 1e-300) for part in (k.real, k.imag))
        return Reach(wavenumber, self.degree, decay, (omega, omega), self.degree)

    def _defect(self, cell: Any) -> Any:
        return cell.defect if isinstance(cell, _Propagator) else 0.0


@cache
def exponents(dim: int, degree: int) -> NDArray:
    """The multi-indices of total degree up to `degree`, lowest first: shape (n, dim)."""
    return np.array(sorted((j for j in product(range(degree + 1), repeat=dim) if sum(j) <= degree), key=sum))


def _recurrence(x: Array, z: Any, factors: NDArray) -> Inexact[Array, "degrees d"]:
    """p₀ = 1, pⱼ₊₁ = x pⱼ + factors[j] z pⱼ₋₁."""

    def step(pair: tuple[Array, Array], factor: Any) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], x * pair[1] + factor * z * pair[0]), pair[1]

    return jax.lax.scan(step, (jnp.zeros_like(x), jnp.ones_like(x)), np.append(factors, 0.0))[1]


def _products(factors: Inexact[Array, "degrees d"], degree: int) -> Inexact[Array, " n"]:
    dim = factors.shape[1]
    if dim == 1:
        return factors[:, 0]
    values = factors[exponents(dim, degree)[:, 0], 0]
    for axis in range(1, dim):
        values = values * factors[exponents(dim, degree)[:, axis], axis]
    return values


def _monic_scale(degree: int) -> NDArray:
    """The leading coefficients of the Legendre polynomials."""
    j = np.arange(degree)
    return np.cumprod(np.append(1.0, (2 * j + 1) / (j + 1)))


def legendre_products(xi: Inexact[Array, " d"], degree: int) -> Inexact[Array, " n"]:
    """Products of Legendre polynomials at one point of [-1, 1]ᵈ, in the order of `exponents`."""
    j = np.arange(degree)
    return _products(_recurrence(xi, -1.0, j**2 / (4 * j**2 - 1)) * _monic_scale(degree)[:, None], degree)


@cache
def legendre_derivatives(dim: int, degree: int) -> NDArray:
    """The matrices of ∂/∂ξ on the coefficients of `legendre_products`: shape (dim, n, n)."""
    line = np.vstack([legendre.legder(np.eye(degree + 1)), np.zeros(degree + 1)])
    j = exponents(dim, degree)
    same = j[:, None] == j
    return np.stack([line[j[:, None, a], j[:, a]] * np.delete(same, a, -1).all(-1) for a in range(dim)])


class _Propagator(NamedTuple):
    """exp(−itH) on a cell's polynomials, as a Taylor series in t / (duration / 2)."""

    potential: Array
    a: Array
    middle: Float[Array, " d"]
    half: Float[Array, " d"]
    stretch: Inexact[Array, " d"]
    half_step: Float[Array, ""]
    series: Complex[Array, "terms n n"]
    defect: Float[Array, ""]

    @classmethod
    def on(cls, cell: Cell, degree: int, k: Any) -> "_Propagator":
        assert cell.profile is not None
        points, weights, potential = cell.profile
        low, high = jax.lax.stop_gradient((points.min(0), points.max(0)))
        middle, half = (low + high) / 2, (high - low) / 2
        raw = jax.vmap(legendre_products, (0, None))((points - middle) / half, degree)

        # Work in coordinates that are orthonormal on the cell, which may fill little of its box.
        root = jnp.sqrt(jax.lax.stop_gradient(abs(weights) / weights.sum()))
        r = jnp.linalg.qr(root[:, None] * jax.lax.stop_gradient(raw), mode="r")
        start = jax.scipy.linalg.solve_triangular(r, jnp.eye(len(r)))
        p = raw @ start
        mean = jax.lax.stop_gradient((weights * potential).sum() / weights.sum())
        tested = p.T * weights
        h = jnp.linalg.solve(tested @ p, tested * (potential - mean) @ p)
        d = r @ legendre_derivatives(len(half), degree) @ start / (half * cell.stretch)[:, None, None]
        h = h - cell.a * (d @ d + 2j * k[:, None, None] * d).sum(0)

        half_step = jax.lax.stop_gradient(cell.duration / 2)
        generator = -1j * half_step * h
        last, series = jax.lax.scan(
            lambda term, j: (term @ generator / j, term), jnp.eye(len(r)) + 0j, np.arange(1.0, degree + 21)
        )
        defect = (abs(last).max(0) / abs(series).max((0, 1))).max()
        return cls(mean, cell.a, middle, half, cell.stretch, half_step, start @ series, defect)

    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], degree: int) -> Complex[Array, " n"]:
        s = t / self.half_step
        powers = _recurrence(s, 0.0, np.zeros(len(self.series) - 1))
        in_space = legendre_products((x / self.stretch - self.middle) / self.half, degree)
        return in_space @ jnp.tensordot(powers, self.series, 1)
