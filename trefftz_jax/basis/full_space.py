"""All polynomials in space and time on a cell, for an equation that no fixed functions can solve."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from .embedded import Embedded
from .legendre import legendre_products


class FullPolynomialSpace(NamedTuple):
    """The space W of an `Embedded` cell, times a phase exp(−iφ(t)) that each slab has for itself.

    A function's coefficients are those of the `Terms`, and after them the Legendre series of φ.

    Attributes:
        cell: With no `series` but for its length, and only the kinetic part in its `hamiltonian`.
    """

    cell: Embedded

    @property
    def terms(self) -> int:
        return self.cell.series.shape[-2]

    @property
    def functions(self) -> int:
        """The unknowns of a cell in the slab's matrix."""
        return self.cell.start.shape[-1]

    def combined(
        self, x: Inexact[Array, "q d"], t: Float[Array, " #m"], c: Complex[Array, "m width"], degree: int
    ) -> Complex[Array, "m q"]:
        polynomial, phase = jnp.split(c, [self.terms], axis=1)
        values = self.cell.of_terms(x, t, polynomial, degree)
        if not phase.size:
            return values
        in_time = jax.vmap(legendre_products, (0, None))(t[:, None] / self.cell.half_step, phase.shape[1] - 1)
        return values * jnp.exp(-1j * (phase.real * in_time).sum(1, keepdims=True))

    def times_hamiltonian(self) -> "FullPolynomialSpace":
        """The kinetic part of Hu/ħ in the place of u."""
        return FullPolynomialSpace(self.cell.times_hamiltonian())

    def fluxes(self) -> "list[FullPolynomialSpace] | None":
        parts = self.cell.fluxes()
        return parts and [FullPolynomialSpace(part) for part in parts]  # type: ignore[return-value]


WeakCell: TypeAlias = Embedded | FullPolynomialSpace
"""A prepared cell whose functions solve the equation only weakly.

For these functions Hu is not iuₜ, and the flux need not be a∂u. So such a cell provides both itself, through
`times_hamiltonian` and `fluxes`.
"""
