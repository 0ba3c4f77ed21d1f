"""The terms that couple the components within a slab: V's entries off the diagonal, and the nonlinear term.

Each component has a `ForcedSlab` of its own, on the same points, and takes these terms as one more part of
its F. Its polynomials are multiplied by their own phase exp(−iθⱼ(t)), so Vⱼₗ acts on them as Vⱼₗ exp(i(θⱼ −
θₗ)).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.polynomial.legendre import legvander

from .._aliases import Entries, Scalar
from .._tracing import AnyArray, replaced
from ..basis.waves import exp_once
from ..mesh.quadrature import gauss
from ..problem import Problem
from ..problem.components import entry_name
from ..problem.nonlinear import Response, weighted_densities
from . import norms
from .absorbing import Layer, layer_on
from .forced import AtPoints, ForcedSlab, SlabForcing
from .padding import FOLLOWABLE


class ByEntry(NamedTuple):
    """One value for each entry of V off the diagonal, and one for each entry of g, keyed by their indices."""

    potential: Entries
    nonlinearity: Entries


def entry_problems(problem: Problem) -> ByEntry:
    """For each coupling entry (j, l), the scalar problem of component l with that entry as its only term."""
    if problem.components is None:
        return ByEntry({}, {})
    parts = [replaced(part, source=None, nonlinearity=None) for part in problem.scalar_parts]
    g = {} if problem.nonlinearity is None else problem.nonlinearity_term.entries
    return ByEntry(
        {
            (j, k): replaced(parts[k], potential=own.given)
            for (j, k), own in problem.potential_term.entries.items()
            if j != k
        },
        {
            (j, k): replaced(parts[k], potential=np.zeros(()), nonlinearity=own.given)
            for (j, k), own in g.items()
        },
    )


def scalar_problems(problem: Problem) -> list[tuple[int, Problem]]:
    """Scalar problems that between them hold all the terms of a problem, each with its component's index.

    They are the problem's scalar parts, and the `entry_problems` of those off-diagonal entries that vary
    within cells. So code that examines the terms of a scalar problem can examine all of this one's.
    """
    couplings = [
        (index[1], own)
        for problems in entry_problems(problem)
        for index, own in problems.items()
        if index[0] != index[1] and (own.potential_term.varies or own.nonlinearity_term.varies)
    ]
    return [*enumerate(problem.scalar_parts), *couplings]


def layer_of_entry(problem: Problem, layer: Layer | None, index: tuple[int, ...]) -> Layer | None:
    """The layer for the scalar problem of one entry.

    It has the same cells. Behind each side, that problem's V and g go on if this entry of V or g does.
    """
    if layer is None:
        return None
    names = {entry_name(term, index): term for term in FOLLOWABLE}
    paddings = tuple(
        (side, own._replace(followed=tuple(names.get(name, name) for name in own.followed)))
        for side, own in layer.paddings
    )
    return layer if paddings == layer.paddings else layer_on(problem.mesh.topology, layer.sides, paddings)


class Couplings(NamedTuple):
    """The coupling entries divided by ħ, at the quadrature points of each row's cell.

    Attributes:
        static: The entries that do not change, (rows, q).
        timed: Those that do, (times, rows, q) for one slab, perhaps after an axis for the slabs.
        response: The f of the nonlinear term.
    """

    static: ByEntry
    timed: ByEntry
    response: Response
    hbar: Scalar

    def mapped(self, function: Callable[[AnyArray], AnyArray]) -> "Couplings":
        """A copy with a function applied to all arrays but those of the `response`."""
        static, timed, hbar = jax.tree.map(function, (self.static, self.timed, self.hbar))
        return Couplings(static, timed, self.response, hbar)


class CoupledForcing:
    """One slab's `Couplings`, with the components' phases taken into them. Time is the last axis."""

    def __init__(
        self, couplings: Couplings, slabs: Sequence[ForcedSlab], forcings: Sequence[SlabForcing]
    ) -> None:
        self.couplings = couplings
        self.envelope = slabs[0].envelope
        potential, self.nonlinearity = (
            {index: own[..., None] for index, own in static.items()}
            | {index: jnp.moveaxis(own, 0, -1) for index, own in timed.items()}
            for static, timed in zip(couplings.static, couplings.timed)
        )
        phases = [slab.whole_phase(forcing.phase) for slab, forcing in zip(slabs, forcings)]
        pairs = {(min(index), max(index)) for index in potential}
        beats: Entries = {(j, k): _beat(phases[j] - phases[k], slabs[0])[:, None] for j, k in sorted(pairs)}
        beats |= {(k, j): own.conj() for (j, k), own in beats.items()}
        self.potential = {index: own * beats[index] for index, own in potential.items()}

    def force(self, j: int, values: Sequence[AtPoints]) -> AtPoints | None:
        """The couplings' part of F for component j, given the `values` of every component's polynomials."""
        terms = [own * values[index[1]] for index, own in self.potential.items() if index[0] == j]
        if self.nonlinearity:
            densities = [
                norms.square(own if self.envelope is None else self.envelope * own) for own in values
            ]
            hbar = self.couplings.hbar
            weighted = weighted_densities(self.nonlinearity, densities)[j]
            terms.append(self.couplings.response(hbar * weighted) / hbar * values[j])
        return sum(terms[1:], terms[0]) if terms else None


def _beat(phase: Float[Array, "rows times+1"], slab: ForcedSlab) -> Complex[Array, "rows times"]:
    """exp(iθ) at the slab's Gauss times, from the Legendre series of the difference θ of two phases.

    The factor from the linear part of θ is replaced by its best polynomial approximation. A beat that is too
    fast for the slab then averages out, as it should. Its point values could alias to a resonance.
    """
    count = slab.time_points
    at_times = slab.time.legendre[:, :count]
    rest = (phase * (np.arange(count + 1) != 1).astype(phase.dtype)) @ at_times
    return exp_once(1j * rest) * (_wave_series(phase[:, 1], count) @ at_times[:count])


def _wave_series(z: Float[Array, " rows"], count: int) -> Complex[Array, "rows count"]:
    """The Legendre coefficients (2n + 1) iⁿ jₙ(z) of exp(izτ). The jₙ are spherical Bessel functions."""
    # Their recurrence is stable where |z| > n. Elsewhere a Gauss rule resolves the wave.
    is_fast = abs(z) > count
    s, weights = gauss(2 * count + 12)
    tau = 2 * s - 1
    to_means = (legvander(tau, count - 1) * weights[:, None]).astype(z.dtype)
    by_rule = jnp.exp(1j * z[:, None] * tau.astype(z.dtype)) @ to_means

    z = jnp.where(is_fast, z, count)
    bessel = [jnp.cos(z) / z, jnp.sin(z) / z]
    for n in range(count - 1):
        bessel.append((2 * n + 1) / z * bessel[-1] - bessel[-2])
    by_recurrence = jnp.stack([1j**n * own for n, own in enumerate(bessel[1:])], -1)
    return jnp.where(is_fast[:, None], by_recurrence, by_rule) * (2 * np.arange(count) + 1).astype(z.dtype)
