"""What `Polynomials` evaluated in format 1 where V was a function. Old files depend on it: do not change it.

The functions are exp(−itH) P for the cell's polynomials P, where H = −aΔ + ΠVΠ and Π is the L2 projection.
The exponential is its Taylor series. `Propagator` has the `values` and `combined` of
`basis.embedded.Embedded`, and is evaluated in its place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._tracing import AnyArray
from ..basis import Cell
from ..basis.legendre import legendre_derivatives, legendre_products

# Terms of the series beyond the degree.
_EXTRA_TERMS = 20


class Propagator(NamedTuple):
    """One cell's propagator, in coordinates that are orthonormal on the cell.

    Attributes:
        frequency: The mean of V/ħ and the carrier's frequency, which are left out of H as a phase.
        middle, half: The centre and the half-widths of the box of the Legendre polynomials.
        start: The Legendre coefficients of the orthonormal polynomials.
        generator: H times `half_step`, half the slab's length.
    """

    frequency: Inexact[Array, ""]
    middle: Float[Array, " d"]
    half: Float[Array, " d"]
    stretch: Inexact[Array, " d"]
    half_step: Float[Array, ""]
    start: Float[Array, "n n"]
    generator: Inexact[Array, "n n"]

    @classmethod
    def on(cls, cell: Cell, degree: int, carrier: Inexact[AnyArray, "*d"] | None) -> "Propagator":
        assert cell.profile is not None
        points, weights, potential, _ = cell.profile[:4]
        middle = (points.min(0) + points.max(0)) / 2
        half = jnp.ptp(points, axis=0) / 2
        legendre = jax.vmap(legendre_products, (0, None))((points - middle) / half, degree)
        shares = weights / weights.sum()
        r = jnp.linalg.qr(jnp.sqrt(abs(shares))[:, None] * legendre, mode="r")
        start = jax.scipy.linalg.solve_triangular(r, np.eye(len(r)))
        polynomials = legendre @ start

        mean = (shares * potential).sum()
        tested = polynomials.T * shares
        projected = (2 * np.eye(len(r)) - tested @ polynomials) @ (tested * (potential - mean) @ polynomials)
        first = legendre_derivatives(len(half), degree).copy()
        scale = 1 / (half * cell.stretch)
        laplacian = jnp.tensordot(scale**2, first @ first, 1)
        if carrier is not None:
            laplacian += jnp.tensordot(2j * carrier.ravel() * scale, first, 1)
            mean += cell.a * (carrier * carrier).sum()
        hamiltonian = projected - cell.a * (r @ laplacian @ start)
        return cls(
            mean, middle, half, cell.stretch, cell.duration / 2, start, cell.duration / 2 * hamiltonian
        )

    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], degree: int) -> Complex[Array, " n"]:
        return self.combined(x[None], t[None], jnp.eye(len(self.start)), degree)[:, 0]

    def combined(
        self, x: Inexact[Array, "q d"], t: Float[Array, " #m"], c: Complex[Array, "m n"], degree: int
    ) -> Complex[Array, "m q"]:
        """The combinations `c` of the functions, by Horner's rule on the coefficients."""
        rate = -1j * t[:, None] / self.half_step
        divisors = np.arange(degree + _EXTRA_TERMS - 1.0, 0, -1)
        c = c.astype(jnp.result_type(c, rate))
        advanced = jax.lax.scan(lambda v, j: (c + rate / j * (v @ self.generator.T), None), c, divisors)[0]
        legendre = jax.vmap(legendre_products, (0, None))(
            (x / self.stretch - self.middle) / self.half, degree
        )
        return jnp.exp(-1j * self.frequency * t[:, None]) * (advanced @ self.start.T @ legendre.T)
