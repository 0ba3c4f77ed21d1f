"""The terms of a vector potential that changes in time, for polynomials that solve with its static part A₀.

Each slab has a gauge of its own, ψ = exp(iκ·ξ(x)) φ, where κ is the slab's mean of q(A − A₀)/ħ. In the domain
ξ is x, and behind open sides it levels off as A does. So of a uniform A(t) of any size, only its change
within the slab is left, and it costs about as many steps as the length gauge.

Let δ = q(A − A₀)/ħ − κ·∇ξ be the remainder, D₀ = ∇ − iqA₀/ħ, and σ = aD₀φ the static flux. Then H/ħ gains

    iδ·σ + iD₀·(aδφ) + aδ²φ.

The second term is integrated by parts, so A needs no derivative, and the third is added to V. On the faces,
both φ and the test functions have the flux of the whole A, so at each time the form is that of the true H.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._aliases import CellNumbers, CellPoints
from .._tracing import AnyArray, namespace, replaced
from ..problem.magnetic import VectorPotential
from .domain import Domain


class Vectors(NamedTuple):
    """A vector field at the quadrature points within each cell, and at those on its sides."""

    inside: Float[AnyArray, "... rows q d"]
    on_sides: Float[AnyArray, "... rows sides q d"]


class FieldChange(NamedTuple):
    """How A differs from A₀ in one slab. Time is the last axis.

    Attributes:
        shift: κ.
        remainder: δ.
        normal_velocity: The normal part of aδ on the sides.
        ponderomotive: aδ².
    """

    shift: Float[Array, " d"]
    remainder: Float[Array, "rows d q times"]
    normal_velocity: Float[Array, "rows sides q times"]
    ponderomotive: Float[Array, "rows q times"]


class StaticField(NamedTuple):
    """The parts of the vector potential's terms that are the same in all slabs.

    Attributes:
        field, a: qA₀/ħ, and ħ/2m along each axis.
        coordinates, slopes: ξ, and its derivative along each axis.
        periods: See `periods_of`.
    """

    field: Vectors
    a: Vectors
    coordinates: Vectors
    slopes: Vectors
    periods: Float[AnyArray, " d"]

    def change(
        self, field: Vectors, normals: Float[Array, "rows sides q d"], weights: Float[Array, "times rows q"]
    ) -> FieldChange:
        """The change in one slab, from its samples of qA/ħ. The `weights` give the mean over the domain."""
        changes = [now - static for now, static in zip(field, self.field)]
        shift = nearest_shift(jnp.tensordot(weights, changes[0], 3) / weights.sum(), self.periods)
        inside, on_sides = (own - shift * slopes for own, slopes in zip(changes, self.slopes))
        normal_velocity = (on_sides * self.a.on_sides * normals).sum(-1)
        square = (self.a.inside * inside**2).sum(-1)
        return FieldChange(
            shift, inside.transpose(1, 3, 2, 0), *(jnp.moveaxis(a, 0, -1) for a in (normal_velocity, square))
        )

    def gauge(
        self, shift: Float[Array, " d"]
    ) -> tuple[Complex[Array, "rows q 1"], Complex[Array, "rows sides q 1"]]:
        """exp(−iκ·ξ), which turns ψ into φ, in the cells and on their sides."""
        inside, on_sides = (jnp.exp(-1j * (own * shift).sum(-1, keepdims=True)) for own in self.coordinates)
        return inside, on_sides


def gauge_coordinates(domain: Domain, points: Float[AnyArray, "... d"]) -> Float[AnyArray, "... d"]:
    """ξ at some points."""
    return domain.sampling_points(points, "vector_potential")[0]


def gauge_slopes(domain: Domain, points: CellPoints, cells: CellNumbers) -> CellPoints:
    """∂ξₖ/∂xₖ at some points. These equal the factors by which `Domain.field` scales a uniform A."""
    problem = domain.problem
    uniform = VectorPotential.checked(np.ones(domain.dim), domain.dim)
    return Domain(replaced(problem, vector_potential=uniform, charge=problem.hbar), domain.layer).field(
        points, cells
    )


def periods_of(domain: Domain) -> Float[AnyArray, " d"]:
    """The length of the domain along each axis if that is periodic, and else 0."""
    lengths = [
        (domain.side(axis, 1) - domain.side(axis, -1)) * ("xyz"[axis] in domain.topology.periodic)
        for axis in range(domain.dim)
    ]
    return namespace(lengths).stack(lengths)


def nearest_shift(mean: Float[AnyArray, "... d"], periods: Float[AnyArray, " d"]) -> Float[AnyArray, "... d"]:
    """κ for a `mean` of q(A − A₀)/ħ. It is rounded so that exp(iκx) is periodic where x is."""
    xp = namespace(mean, periods)
    unit = 2 * np.pi / xp.where(periods > 0, periods, 1)
    return xp.where(periods > 0, unit * xp.round(mean / unit), mean)
