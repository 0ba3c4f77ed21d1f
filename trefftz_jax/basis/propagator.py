"""exp(−itH) on a cell's polynomials, for a potential that varies within the cell.

H = −aΔ + ΠVΠ, where Π is the L2 projection. The exponential is its Taylor series, which is never formed
as matrices: it acts on a row of polynomials at a point, or on a column of coefficients. For real V, and
outside absorbing layers, H and these rows are real.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float, Inexact

from .._tracing import AnyArray
from .legendre import legendre_derivatives, legendre_products
from .protocol import Cell

# Terms of the series beyond the degree, which the nilpotent Laplacian needs. They sum exp(iz) to 1e-8
# for |z| up to about 4.
_EXTRA_TERMS = 20


class Propagator(NamedTuple):
    """One cell's propagator, in coordinates that are orthonormal on the cell.

    Attributes:
        potential: The mean of V/ħ, which is left out of H as a phase.
        middle, half: The centre and the half-widths of the box of the Legendre polynomials.
        start: The Legendre coefficients of the orthonormal polynomials.
        generator: H times `half_step`, half the slab's length.
    """

    potential: Inexact[Array, ""]
    a: Float[Array, ""]
    middle: Float[Array, " d"]
    half: Float[Array, " d"]
    stretch: Inexact[Array, " d"]
    half_step: Float[Array, ""]
    start: Float[Array, "n n"]
    generator: Inexact[Array, "n n"]

    @classmethod
    def on(cls, cell: Cell, degree: int, carrier: AnyArray | None) -> "Propagator":
        assert cell.profile is not None
        points, weights, potential, live = cell.profile
        low, high = stop_gradient((points.min(0), points.max(0)))
        middle = (low + high) / 2
        half = (high - low) / 2
        legendre = jax.vmap(legendre_products, (0, None))((points - middle) / half, degree)

        # The cell may fill little of its box, where Legendre polynomials are far from orthogonal.
        shares = weights / stop_gradient(weights.sum())
        r = jnp.linalg.qr(stop_gradient(jnp.sqrt(abs(shares))[:, None] * legendre), mode="r")
        start = jax.scipy.linalg.solve_triangular(r, np.eye(len(r)))
        polynomials = legendre @ start * live

        mean = stop_gradient((shares * potential).sum())
        tested = polynomials.T * shares
        # The mass matrix is the identity. Its inverse to first order still gives the right derivative.
        inverse_mass = 2 * np.eye(len(r)) - tested @ polynomials
        projected = inverse_mass @ (tested * (potential - mean) @ polynomials)

        first = legendre_derivatives(len(half), degree).copy()
        scale = 1 / (half * cell.stretch)
        laplacian = jnp.tensordot(scale**2, first @ first, 1)
        if carrier is not None:
            laplacian += jnp.tensordot(2j * carrier * scale, first, 1)
        hamiltonian = projected - cell.a * (r @ laplacian @ start) * live
        half_step = stop_gradient(cell.duration / 2)
        return cls(mean, cell.a, middle, half, cell.stretch, half_step, start, half_step * hamiltonian)

    def _polynomials(self, x: Inexact[Array, " d"], degree: int) -> Inexact[Array, " n"]:
        return legendre_products((x / self.stretch - self.middle) / self.half, degree)

    def _terms(self, row: Inexact[Array, " n"], degree: int) -> Inexact[Array, "terms n"]:
        """row · generatorʲ / j! for j = 0, 1, …"""
        row = row.astype(jnp.result_type(row, self.generator))
        divisors = np.arange(1.0, degree + _EXTRA_TERMS + 1)
        return jax.lax.scan(lambda term, j: (term @ self.generator / j, term), row, divisors)[1]

    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], degree: int) -> Complex[Array, " n"]:
        """Every function at one point. The series depends on x alone, so `vmap` shares it between times."""
        terms = self._terms(self._polynomials(x, degree) @ self.start, degree)
        powers = jnp.cumprod(jnp.where(np.arange(len(terms)) == 0, 1, -1j * t / self.half_step))
        if jnp.iscomplexobj(terms):
            return powers @ terms
        return jax.lax.complex(powers.real[::2] @ terms[::2], powers.imag[1::2] @ terms[1::2])

    def combined(
        self, x: Inexact[Array, "q d"], t: Float[Array, " #m"], c: Complex[Array, "m n"], degree: int
    ) -> Complex[Array, "m q"]:
        """The combinations `c` of the functions, by Horner's rule on the coefficients."""
        rate = -1j * t[:, None] / self.half_step
        divisors = np.arange(degree + _EXTRA_TERMS - 1.0, 0, -1)
        c = c.astype(jnp.result_type(c, rate))
        advanced = jax.lax.scan(lambda v, j: (c + rate / j * (v @ self.generator.T), None), c, divisors)[0]
        return advanced @ self.start.T @ jax.vmap(self._polynomials, (0, None))(x, degree).T

    def defect(self, degree: int) -> Float[Array, ""]:
        """The last term of the series over the largest, for a row that has no symmetry."""
        terms = abs(self._terms(jnp.asarray(np.cos(np.arange(len(self.start)) ** 2)), degree))
        return (terms[-1] / terms.max(0)).max()
