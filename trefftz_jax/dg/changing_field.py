"""A vector potential that changes in time, as a slab whose polynomials hold its static part A₀ sees it.

Each slab has a gauge of its own, ψ = exp(iκ·ξ(x)) φ, where κ is its mean of q(A − A₀)/ħ. In the domain ξ is
x, and behind open sides it levels off as A does. So a uniform A(t) of any size leaves only its change within
the slab, and costs about as many steps as the length gauge.

With the rest δ = q(A − A₀)/ħ − κ·∇ξ, and the static flux σ = aD₀φ, where D₀ = ∇ − iqA₀/ħ, H/ħ gains

    iδ·σ + iD₀·(aδφ) + aδ²φ.

The second term is integrated by parts, so A needs no derivative, and the third goes with V. On the sides,
both φ and the test functions have the flux of the whole A, so the form is that of each time's own H.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace, replaced
from ..problem.magnetic import VectorPotential
from .domain import Domain


class Vectors(NamedTuple):
    """A vector at the points of the rules: (…, rows, q, d) in the cells, and (…, rows, sides, q, d)."""

    inside: AnyArray
    on_sides: AnyArray


class FieldChange(NamedTuple):
    """For one slab, with time as the last axis.

    Attributes:
        shift: κ.
        rest: δ.
        drift: The normal part of aδ on the sides.
        ponderomotive: aδ².
    """

    shift: Float[Array, " d"]
    rest: Float[Array, "rows d q times"]
    drift: Float[Array, "rows sides q times"]
    ponderomotive: Float[Array, "rows q times"]


class StaticField(NamedTuple):
    """What all slabs share.

    Attributes:
        field, a: qA₀/ħ, and ħ/2m along each axis.
        coordinates, slopes: ξ, and its derivative along each axis.
        periods: See `periods_of`.
    """

    field: Vectors
    a: Vectors
    coordinates: Vectors
    slopes: Vectors
    periods: AnyArray

    def change(self, field: Vectors, normals: Array, weights: Float[Array, "times rows q"]) -> FieldChange:
        """From one slab's samples of qA/ħ, and the weights of a rule on it within the domain."""
        changes = [now - static for now, static in zip(field, self.field)]
        shift = nearest_shift(jnp.tensordot(weights, changes[0], 3) / weights.sum(), self.periods)
        inside, on_sides = (own - shift * slopes for own, slopes in zip(changes, self.slopes))
        drift = (on_sides * self.a.on_sides * normals).sum(-1)
        square = (self.a.inside * inside**2).sum(-1)
        return FieldChange(
            shift, inside.transpose(1, 3, 2, 0), *(jnp.moveaxis(a, 0, -1) for a in (drift, square))
        )

    def gauge(
        self, shift: Float[Array, " d"]
    ) -> tuple[Complex[Array, "rows q 1"], Complex[Array, "rows sides q 1"]]:
        """exp(−iκ·ξ), which turns ψ into φ, in the cells and on their sides."""
        inside, on_sides = (jnp.exp(-1j * (own * shift).sum(-1, keepdims=True)) for own in self.coordinates)
        return inside, on_sides


def gauge_coordinates(domain: Domain, points: AnyArray) -> AnyArray:
    """ξ at points (…, d)."""
    return domain._levelled(points, "vector_potential")[0]


def gauge_slopes(domain: Domain, points: AnyArray, cells: NDArray) -> AnyArray:
    """Its derivatives at points (cells, q, d). They are the factors on a uniform A."""
    problem = domain.problem
    uniform = VectorPotential.checked(np.ones(domain.dim), domain.dim)
    return Domain(replaced(problem, vector_potential=uniform, charge=problem.hbar), domain.layer).field(
        points, cells
    )


def periods_of(domain: Domain) -> AnyArray:
    """The length of the domain along each axis if that is periodic, and else 0."""
    lengths = [
        (domain.side(axis, 1) - domain.side(axis, -1)) * ("xyz"[axis] in domain.topology.periodic)
        for axis in range(domain.dim)
    ]
    return namespace(lengths).stack(lengths)


def nearest_shift(mean: AnyArray, periods: AnyArray) -> AnyArray:
    """κ (…, d) for that mean of q(A − A₀)/ħ. Along a periodic axis its wave must be periodic too."""
    xp = namespace(mean, periods)
    unit = 2 * np.pi / xp.where(periods > 0, periods, 1)
    return xp.where(periods > 0, unit * xp.round(mean / unit), mean)
