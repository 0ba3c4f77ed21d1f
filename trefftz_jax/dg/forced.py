"""A slab whose equation has a part F(ψ, x, t) that the static basis does not solve.

F consists of (V − V₀)ψ, the nonlinear term, the source, and the terms in `changing_field`.

On each cell ψ is a polynomial u in space and time, times a phase exp(−iθ(t)). The polynomial is a combination
of the static basis's functions plus a *particular* part, which makes the defect iuₜ − H₀u − F orthogonal to
the lower degrees. The form, tested with the static basis, then gives one equation for each static function.

Each iteration takes F from the last u, finds the particular part, and corrects the static part with the
static matrix. So one factorisation serves all slabs.

The phase takes each cell's mean of V − V₀ out of F, and leaves only the small differences between neighbours,
which act on the faces. Without it, a laser's field would shorten the steps in proportion to the size of the
domain.

Arrays have one *row* for each cell, and spare rows after those if their sizes are rounded.
"""

from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int
from numpy.polynomial import legendre
from numpy.typing import NDArray

from .._tracing import AnyArray, take
from ..basis import Polynomials
from ..basis.embedded import Embedded, SpaceTimeTerms, in_time_at, terms_of, time_derivative
from ..basis.waves import exp_once
from ..linalg.kernels import Matrices, as_complex, as_real, real_form
from ..mesh.quadrature import Rule, gauss
from ..problem.boundary import Term, conormal
from ..problem.nonlinear import Response
from . import form, norms
from .changing_field import FieldChange, StaticField, Vectors
from .form import OnFaces, Trace
from .sides import SideLinks

# The most radians by which the phases of neighbouring cells may drift apart from the middle of a slab to its
# ends. A larger difference needs more iterations. The value is a heuristic.
_MOST_PHASE_STEP = 1.5
# Cells get phases of their own only if the range of these over the mesh is this multiple of the largest step
# between neighbours. Otherwise they gain little over one common phase. The value is a heuristic.
_LEAST_PHASE_RANGE = 2.7

InSlab = Complex[Array, "rows n orders"]
"""A function u in the slab, as the coefficients of pₐ(x) ℓⱼ(t); or the moments against those."""

FlatTerms = Complex[Array, "rows terms"]
"""The same function as the coefficients of the `SpaceTimeTerms`."""

AtEdge = Complex[Array, "rows n"]
"""ψ at the bottom or the top of a slab, as the coefficients of the pₐ."""

AtPoints = Complex[Array, "rows q times"]
"""Values at the quadrature points and the Gauss times."""


class TimeRule(NamedTuple):
    """The Gauss rule in time on τ in [−1, 1], and the polynomials ℓⱼ of `basis.embedded` on it.

    Attributes:
        weights: The rule's weights, which add up to 1.
        values: The ℓⱼ at the Gauss times.
        ends: The ℓⱼ at the bottom and the top of the slab.
        primitive: The matrix from values at the Gauss times to the Legendre series of their integral from
            τ = 0.
        legendre: The matrix from such a series to its values at the Gauss times, the bottom and the top.
    """

    weights: Float[NDArray, " times"]
    values: Complex[NDArray, "orders times"]
    ends: Complex[NDArray, "orders 2"]
    primitive: Float[NDArray, "times times+1"]
    legendre: Float[NDArray, "times+1 times+2"]


@cache
def _time_rule(orders: int, points: int) -> TimeRule:
    s, weights = gauss(points)
    tau = np.append(2 * s - 1, [-1, 1])
    values = in_time_at(tau, orders).T
    at_times = legendre.legvander(tau, points)
    to_series = at_times[:points, :points] * weights[:, None] * (2 * np.arange(points) + 1)
    return TimeRule(weights, values[:, :-2], values[:, -2:], legendre.legint(to_series, axis=1), at_times.T)


class SampledTerms(NamedTuple):
    """One slab's samples of the terms that change in time. A term that does not is None.

    Attributes:
        potential, nonlinearity, source: V, g and the source, each divided by ħ.
        data: For each term of the form, its data on the sides.
        field: qA/ħ.
    """

    potential: Inexact[AnyArray, "times rows q"] | None
    nonlinearity: Inexact[AnyArray, "times rows q"] | None
    source: Inexact[AnyArray, "times rows q"] | None
    data: list[Complex[AnyArray, "times rows sides q"] | None]
    field: Vectors | None


class SlabForcing(NamedTuple):
    """One slab's changing terms, with each cell's phase and the slab's gauge taken out.

    Attributes:
        potential: What is left of (V − V₀)/ħ once the phase has taken its share.
        phase: The Legendre series of θ(t) − ω₀t.
        turns: exp(iθ) at the bottom and the top.
        across: For each side, the factor that converts the neighbour's u to this cell's phase. It is 0 if
            there is no neighbour.
    """

    potential: Inexact[AnyArray, "rows q times"] | None
    nonlinearity: Inexact[AnyArray, "rows q times"] | None
    source: Complex[AnyArray, "rows q times"] | None
    data: list[Complex[AnyArray, "rows sides q times"] | None]
    field: FieldChange | None
    phase: Float[Array, "rows times+1"]
    turns: Complex[Array, "rows 2"]
    across: Complex[Array, "rows sides 1 times"]


class RowData(NamedTuple):
    """The geometry and the static coefficients of each row's cell, which are found before the assembly.

    Attributes:
        kinds: The kind of the cell.
        rule, on_sides, normals: The quadrature rules within it and on its sides, and its outward normals. The
            weights of spare rows are zero.
        terms: The two terms of the form on each side.
        reference: V₀/ħ at the rule's points, if V changes.
        nonlinearity: g/ħ at those points, if there is one and it is static.
        response: The f of the nonlinear term, if there is one.
        counted: Whether the cell is one of the problem's own.
        phases: The Bloch factor on each side, if the problem has a Bloch vector.
        field: None unless A changes.
    """

    kinds: Int[NDArray, " rows"]
    rule: Rule
    on_sides: Rule
    normals: Float[AnyArray, "rows sides q d"]
    terms: tuple[Term, ...]
    a: Float[AnyArray, " rows"]
    reference: Inexact[AnyArray, "rows q"] | None
    nonlinearity: Inexact[AnyArray, "rows q"] | None
    response: Response | None
    counted: Bool[NDArray, " rows"]
    links: SideLinks
    phases: Complex[AnyArray, "rows sides"] | None
    field: StaticField | None


class ForcedSlab(eqx.Module):
    """The operators of an iterated slab, on the polynomials pₐ of each row's cell.

    Attributes:
        envelope: The carrier wave and the gauge factor that multiply the polynomials, if there are any.
        values, tested: The pₐ at the cell's points without the `envelope`, and the projection onto them.
        traces, traced: Their u and q on the sides, and the adjoint of that map.
        generator: H₀/ħ − ω₀, times the slab's length.
        fluxes: If A changes, the map to the static flux σ, with the axes stacked; and its adjoint.
        basis, adjoint: The map from the static basis's coefficients to terms, and its adjoint.
        particular: The map from the moments of F to the terms of a particular solution. This and the last two
            are stored transposed, for `Matrices.on`.
        shape: The arguments of `terms_of`.
    """

    patch: RowData
    duration: Float[Array, ""]
    frequency: Float[Array, " rows"]
    envelope: Complex[Array, "rows q 1"] | None
    values: Matrices
    tested: Matrices
    traces: Matrices
    traced: Matrices
    generator: Matrices
    fluxes: tuple[Matrices, Matrices] | None
    basis: Matrices
    adjoint: Matrices
    particular: Matrices
    shape: tuple[int, int, bool] = eqx.field(static=True)
    time_points: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        basis: Polynomials,
        kinds: Embedded,
        active: Bool[AnyArray, "kinds n"],
        patch: RowData,
        time_points: int,
    ) -> "ForcedSlab":
        """Build it from the prepared `kinds` of cell, and the mask of their `active` functions."""
        degree = basis.degree
        particular = jax.vmap(Embedded.particular, (0, None, 0))(kinds, degree, active)
        cells, particular, active = jax.tree.map(lambda a: take(a, patch.kinds), (kinds, particular, active))
        values, envelope = jax.vmap(basis.in_volume)(patch.rule.points, cells)
        weights = patch.rule.weights if envelope is None else patch.rule.weights * norms.square(envelope)

        rows, _, _, dim = patch.normals.shape
        on_sides = patch.on_sides.points.reshape(rows, -1, dim), patch.normals.reshape(rows, -1, dim)
        u, slopes = jax.vmap(basis.on_sides)(*on_sides, cells)
        traces = jnp.concatenate([u, conormal(patch.a[:, None, None], slopes)], axis=1)
        duration = 2 * kinds.half_step[0]
        series = cells.series * active[:, None]
        fluxes = None
        if patch.field is not None:
            assert cells.gradient is not None
            stacked = patch.a[:, None, None] * cells.gradient.reshape(rows, -1, values.shape[-1])
            fluxes = Matrices.of(stacked), Matrices.of(stacked.conj().mT)
        return cls(
            patch,
            duration,
            cells.frequency,
            None if envelope is None else envelope[..., None],
            values=Matrices.of(values),
            tested=Matrices.of(values.mT * weights[:, None]),
            traces=Matrices.of(traces),
            traced=Matrices.of(traces.conj().mT),
            generator=Matrices.of(duration * cells.hamiltonian),
            fluxes=fluxes,
            basis=Matrices.of(series.mT),
            adjoint=Matrices.of(series.conj()),
            particular=Matrices.of(particular.mT / 2),
            shape=(dim, degree, basis.carrier is not None),
            time_points=time_points,
        )

    @property
    def terms(self) -> SpaceTimeTerms:
        return terms_of(*self.shape)

    @property
    def time(self) -> TimeRule:
        rule = _time_rule(self.terms.time.max() + 1, self.time_points)
        real = self.duration.dtype
        return TimeRule(*(a.astype(jnp.result_type(real, 1j) if np.iscomplexobj(a) else real) for a in rule))

    def forcing(self, given: SampledTerms) -> SlabForcing:
        """Choose the slab's gauge and each cell's phase, and express the sampled terms in them."""
        time = self.time
        potential, g, source, data = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), given[:4])
        rates = jnp.zeros((len(self.frequency), self.time_points), self.duration.dtype)
        if potential is not None:
            assert self.patch.reference is not None
            potential = potential - self.patch.reference[..., None]
        field = None
        if self.patch.field is not None and given.field is not None:
            weights = time.weights[:, None, None] * self.patch.rule.weights * self.patch.counted[:, None]
            field = self.patch.field.change(given.field, self.patch.normals, weights)
            potential = field.ponderomotive if potential is None else potential + field.ponderomotive
            inside, on_sides = self.patch.field.gauge(field.shift)
            source = None if source is None else source * inside
            data = jax.tree.map(lambda own: own * on_sides, data)
        if potential is not None:
            rates = self._rates(potential.real)
            potential = potential - rates[:, None]
        phase = self.duration / 2 * rates @ time.primitive
        theta = self.whole_phase(phase) @ time.legendre
        turns, ends = jnp.split(exp_once(1j * theta), [self.time_points], axis=1)
        if source is not None:
            source = source * turns[:, None] / (1 if self.envelope is None else self.envelope)
        data = jax.tree.map(lambda own: own * turns[:, None, None], data)
        across = turns[:, None] * self._of_neighbours(turns).conj() * self.patch.links.interior[..., None]
        if self.patch.phases is not None:
            across = across * self.patch.phases[..., None]
        return SlabForcing(potential, g, source, data, field, phase, ends, across[:, :, None])

    def whole_phase(self, phase: Float[Array, "rows times+1"]) -> Float[Array, "rows times+1"]:
        """The Legendre series of θ(t), given that of θ(t) − ω₀t."""
        return phase.at[:, 1].add(self.duration / 2 * self.frequency)

    def regauged(
        self, below: AtEdge, shift: Float[Array, " d"] | None, forcing: SlabForcing
    ) -> tuple[AtEdge, Float[AnyArray, "*rows"]]:
        """Convert the state `below` from the gauge with κ = `shift` to this slab's gauge.

        Also returns each cell's share of residual² from projecting the result onto the polynomials.
        """
        if self.patch.field is None or forcing.field is None or shift is None:
            return below, np.zeros((), self.duration.dtype)
        samples = self.patch.field.gauge(forcing.field.shift - shift)[0] * self.values.times(below[..., None])
        return self.projected(samples)

    def projected(self, samples: Complex[Array, "rows q 1"]) -> tuple[AtEdge, Float[Array, " rows"]]:
        """Project samples without the envelope onto the pₐ. Also returns each cell's loss to residual²."""
        psi = self.tested.times(samples)
        lost = (samples - self.values.times(psi)) * (1 if self.envelope is None else self.envelope)
        return psi[..., 0], (self.patch.rule.weights * norms.between_slabs(lost)[..., 0]).sum(1)

    def _of_neighbours(self, values: Inexact[Array, "rows k"]) -> Inexact[Array, "rows sides k"]:
        across = self.patch.links.across
        return take(values, across // across.shape[1])

    def _rates(self, potential: Float[Array, "rows q times"]) -> Float[Array, "rows times"]:
        """dθ/dt − ω₀ for each cell.

        Each cell's phase turns at its mean of V − V₀. Where neighbouring phases would drift apart too fast,
        all rates are scaled towards that of the cell with the smallest mean. If the means change abruptly
        rather than gradually over the mesh, all cells take that one rate.
        """
        weights = self.patch.rule.weights
        volumes = weights.sum(1, keepdims=True)
        means = (weights[..., None] * potential).sum(1) / jnp.where(volumes == 0, 1, volumes)
        used = volumes[:, 0] != 0
        smallest = means[jnp.where(used, (means**2).sum(1), jnp.inf).argmin()]
        own = (means - smallest) * used[:, None]
        angles = self.duration / 2 * own @ (self.time.primitive @ self.time.legendre)
        step = abs(angles[:, None] - self._of_neighbours(angles)).max()
        gradual = abs(angles).max() > _LEAST_PHASE_RANGE * step
        return smallest + own * gradual * _MOST_PHASE_STEP / jnp.maximum(step, _MOST_PHASE_STEP)

    def unfolded(self, terms: FlatTerms) -> InSlab:
        """The flat coefficients of the terms as a function u, with zeros for the terms that W lacks."""
        place = self.terms.places.T
        return jnp.where(place >= 0, terms[:, np.maximum(place, 0)], 0)

    def _folded(self, u: InSlab) -> FlatTerms:
        return u.reshape(len(u), -1)[:, self.terms.space * u.shape[2] + self.terms.time]

    def static_part(self, c: Complex[Array, "rows n"]) -> FlatTerms:
        """The terms of the combination `c` of the static basis's functions."""
        return self.basis.on(c)

    def at_points(self, u: InSlab) -> AtPoints:
        """u at the quadrature points and times, without the envelope and the phase."""
        return _in_time(self.values.times(u), self.time.values)

    def moments(self, u: InSlab, values: AtPoints, forcing: SlabForcing, coupled: AtPoints | None) -> InSlab:
        """∫∫ F s̄ for every term s. `values` is u `at_points`; `coupled` is the couplings' part of F."""
        potential = forcing.potential
        if self.patch.response is not None:
            g = (
                forcing.nonlinearity
                if self.patch.nonlinearity is None
                else self.patch.nonlinearity[..., None]
            )
            psi = values if self.envelope is None else self.envelope * values
            nonlinear = g * self.patch.response(norms.square(psi))
            potential = nonlinear if potential is None else potential + nonlinear
        forces = [forcing.source, coupled, None if potential is None else potential * values]
        by_parts: InSlab | int = 0
        if forcing.field is not None:
            advection, by_parts = self._first_order_terms(u, values, forcing)
            forces.append(advection)
        present = [force for force in forces if force is not None]
        return self._moments_of(sum(present[1:], present[0])) + by_parts if present else jnp.zeros_like(u)

    def _first_order_terms(
        self, u: InSlab, values: AtPoints, forcing: SlabForcing
    ) -> tuple[AtPoints, InSlab]:
        """iδ·σ at the rule's points, and the moments of iD₀·(aδu)."""
        assert self.fluxes is not None and forcing.field is not None
        along = jnp.unstack(forcing.field.remainder, axis=1)
        fluxes = jnp.split(self.fluxes[0].times(u), len(along), axis=1)
        advection: AnyArray = sum(change * self.at_points(flux) for change, flux in zip(along, fluxes))
        within = self.fluxes[1].times(jnp.concatenate([self._moments_of(own * values) for own in along], 1))
        outwards = forcing.field.normal_velocity * self._static_trace(u).u
        return 1j * advection, 1j * (self._over_sides(Trace(outwards, 0 * outwards)) - within)

    def _moments_of(self, samples: AtPoints) -> InSlab:
        return self.tested.times(self._over_time(samples))

    def _over_sides(self, factors: Trace) -> InSlab:
        """∫∫ over each cell's sides of `factors.u` s̄ + `factors.q` q̄ₛ, where qₛ is the static flux of s."""
        weighted = jnp.stack(factors, 1) * self.patch.on_sides.weights[:, None, ..., None]
        return self.traced.times(self._over_time(weighted.reshape(len(weighted), -1, self.time_points)))

    def _over_time(self, samples: Complex[Array, "... times"]) -> Complex[Array, "... orders"]:
        return self.duration * _in_time(samples, (self.time.values.conj() * self.time.weights).T)

    def particular_part(self, moments: InSlab) -> FlatTerms:
        """The terms of a particular solution for the right-hand side with these `moments`."""
        return self.particular.on(self._folded(moments)[:, self.terms.tests])

    def _static_trace(self, u: InSlab) -> Trace:
        """u and its flux for A₀ on the sides, each (rows, sides, q, times)."""
        rows, sides, points = self.patch.on_sides.weights.shape
        both = _in_time(self.traces.times(u), self.time.values).reshape(rows, 2, sides, points, -1)
        return Trace(both[:, 0], both[:, 1])

    def _defects(self, u: InSlab, forcing: SlabForcing) -> tuple[Trace, tuple[Term, ...], list[OnFaces]]:
        """On the sides, (rows, sides, q, times): the cell's own trace, the terms, and their defects."""
        rows, sides, points = self.patch.on_sides.weights.shape
        own = self._static_trace(u)
        if forcing.field is not None:
            own = Trace(own.u, own.q - 1j * forcing.field.normal_velocity * own.u)
        flat = (part.reshape(rows * sides, points, -1) for part in own)
        neighbour = Trace(*(forcing.across * take(part, self.patch.links.across) for part in flat))
        jump = Trace(*form.jumps(own, neighbour))
        terms = jax.tree.map(lambda value: value[..., None], self.patch.terms)
        return own, terms, [form.misfits(term, jump, data)[0] for term, data in zip(terms, forcing.data)]

    def _jump_at_bottom(self, u: InSlab, below: AtEdge, forcing: SlabForcing) -> AtEdge:
        return (u * self.time.ends[:, 0]).sum(-1) - below * forcing.turns[:, :1]

    def top(self, u: InSlab, forcing: SlabForcing) -> AtEdge:
        """ψ at the end of the slab, as coefficients of the pₐ."""
        return (u * self.time.ends[:, 1]).sum(-1) * forcing.turns[:, 1:].conj()

    def residual(
        self, u: InSlab, moments: InSlab, below: AtEdge, forcing: SlabForcing
    ) -> Complex[Array, "rows n"]:
        """The whole form, tested with the static basis. `below` is ψ under the slab."""
        derivative = time_derivative(u.shape[2]).astype(self.duration.dtype)
        within = _in_time(u, 2 * derivative.T) - self.generator.times(u) - moments
        bottom = form.upwind(self._jump_at_bottom(u, below, forcing))[..., None] * self.time.ends[:, 0].conj()
        _, terms, defects = self._defects(u, forcing)
        tests = form.tested(terms, defects)
        if forcing.field is not None:
            tests = Trace(tests.u + 1j * forcing.field.normal_velocity * tests.q, tests.q)
        return self.adjoint.on(self._folded(within + bottom + self._over_sides(tests)))

    def measure(
        self, u: InSlab, below: AtEdge, forcing: SlabForcing
    ) -> tuple[Float[Array, " rows"], Float[Array, "rows sides"], Float[Array, " names"] | float]:
        """The shares of residual² at the bottom of each cell and on each side, and the outflow."""
        own, terms, defects = self._defects(u, forcing)
        weights = self.duration * self.patch.on_sides.weights[..., None] * self.time.weights
        on_sides = (weights * norms.on_faces(terms, defects)).sum((2, 3))
        on_cells = norms.between_slabs(self._jump_at_bottom(u, below, forcing)).sum(1)
        if (signs := self.patch.links.signs) is None:
            return on_cells, on_sides, 0.0
        currents = (weights * form.current(terms, own, defects)).sum((2, 3))
        return on_cells, on_sides, jnp.tensordot(signs, currents, 2)

    def probability(self, psi: Complex[Array, "... rows n"]) -> Float[Array, "..."]:
        """∫|ψ|² over the problem's own cells."""
        return (norms.square(psi).sum(-1) * self.patch.counted).sum(-1)


def _in_time(z: Complex[Array, "... m"], matrix: Inexact[NDArray, "m k"]) -> Complex[Array, "... k"]:
    """z @ matrix, as one real product."""
    return as_complex(as_real(z) @ real_form(matrix.T + 0j))
