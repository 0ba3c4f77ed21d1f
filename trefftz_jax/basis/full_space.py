"""All polynomials in space and time on a cell. They hold ψ in a slab that is solved by iteration."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from .embedded import Embedded
from .legendre import legendre_products


class FullPolynomialSpace(NamedTuple):
    """The space W of an `Embedded` cell, times a phase exp(−iφ(t)) that differs from slab to slab.

    A function's coefficients are those of the `SpaceTimeTerms`, followed by the Legendre series of φ.

    Attributes:
        cell: The polynomials. Its `series` has a row for each term but no columns, and its `hamiltonian`
            leaves out V.
    """

    cell: Embedded

    @property
    def terms(self) -> int:
        return self.cell.series.shape[-2]

    @property
    def functions(self) -> int:
        """The number of unknowns that a cell has in the slab's matrix."""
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
        """A copy that evaluates to the kinetic part of Hu/ħ where this one evaluates to u."""
        return FullPolynomialSpace(self.cell.times_hamiltonian())

    def fluxes(self) -> "list[FullPolynomialSpace] | None":
        parts = self.cell.fluxes()
        return None if parts is None else [FullPolynomialSpace(part) for part in parts]


WeakCell: TypeAlias = Embedded | FullPolynomialSpace
"""A prepared cell whose functions solve the equation only weakly.

For these functions Hu is not iuₜ, and the flux need not be a∂u. So such a cell provides both itself, through
`times_hamiltonian` and `fluxes`.
"""
