"""The march with V(x, t), A(x, t), a source or a nonlinearity: each slab is iterated until it settles."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from .._tracing import AnyArray, Held, namespace, padded, program, replaced, staged, take
from ..basis import Basis
from ..basis.full_space import FullPolynomialSpace
from ..dg.assemble import assemble, in_32_bits
from ..dg.changing_field import StaticField, Vectors, gauge_coordinates, gauge_slopes, periods_of
from ..dg.couplings import CoupledForcing, Couplings
from ..dg.domain import Domain
from ..dg.forced import ForcedSlab, Forcing, Given, Patch
from ..dg.inputs import Inputs
from ..dg.sharing import Layout, factors
from ..dg.sharing.layout import shared_out
from ..dg.sides import CellSides
from ..linalg.fixed_point import MOST_ROUNDS, fixed_point, iterate
from ..mesh.clock import Clock
from ..mesh.quadrature import Rule, cell_rule, condensed
from ..problem import Flux
from .plan import Plan
from .reference import with_reference
from .slab_stepper import SlabStepper, System
from .start import Start
from .stepper import Slabs

# The points of a side are drawn to the cell's centre by this factor.
_WITHIN = 1 - 1e-11


class IteratedState(NamedTuple):
    """What passes from chunk to chunk.

    Attributes:
        below: ψ just below the next slab, by its coefficients of the cells' polynomials.
        shift: The κ of its gauge, if A changes.
        whole: Whether the jump from `below` counts. That from an earlier run on other cells is measured
            apart.
        losses: The shares of residual² so far, on the cells and on their sides.
        peak: The largest ∫|ψ|² so far.
    """

    below: AnyArray
    shift: AnyArray | None
    whole: AnyArray
    losses: list[AnyArray]
    outflow: AnyArray
    peak: AnyArray
    converged: AnyArray


class IteratedStepper(SlabStepper):
    """Slabs of one length share the static part V₀ of the potential, which is its mean over them.

    All slabs share the static part A₀, since the cells' polynomials ride on its gauge.
    """

    def __init__(self, domain: Domain, basis: Basis, flux: Flux, clock: Clock, plan: Plan) -> None:
        self.sides = CellSides(domain, plan.solver.rows)
        self._kinds = plan.sharing.classes.of[self.sides.cells]
        (rule,) = factors.rules(domain, plan.sharing.classes.first, plan.orders.space, split=False)
        real = self.sides.real.any(1, keepdims=True)
        self._rule = Rule(take(rule.points, self._kinds), take(rule.weights, self._kinds) * real)
        self._points = domain.place(domain.all_cells, self._rule.points[: len(domain.all_cells)])
        self._on_sides, self._normals = self.sides.rule(domain, plan.orders.space[1:])
        super().__init__(domain, basis, flux, clock, plan)

    def _assembled(self, length: AnyArray) -> tuple[Array, Any, tuple]:
        plan = self.plan
        problem = with_reference(self.domain.problem, self.clock, length)
        problem = replaced(problem, vector_potential=self.domain.problem.vector_potential)
        domain = Domain(problem, self.domain.layer)
        inputs = self._inputs
        if problem.potential_term.is_timed and self.clock.schedule.length_of is not None:
            inputs = Inputs.of(domain, plan.sharing, self.basis, self.flux, plan.orders, plan.options.fewer)
        cells = self.sides.cells
        reference = nonlinearity = None
        if problem.potential_term.is_timed:
            reference = self.potential(domain, None)
        if problem.nonlinearity is not None and not problem.nonlinearity_term.is_timed:
            nonlinearity = self.nonlinearity(domain, np.zeros(()))
        patch = Patch(
            self._kinds,
            *staged((self._rule, self._on_sides, self._normals)),
            terms=self.sides.terms(
                domain, self.flux, self.basis, self.basis.reach(inputs.cells).degree, plan.orders.space[1:]
            ),
            a=domain.a(cells),
            reference=reference,
            nonlinearity=nonlinearity,
            response=None if problem.nonlinearity is None else problem.density_response,
            counted=domain.physical[cells] & self.sides.real.any(1),
            links=self.sides.links,
            phases=self.sides.phases(domain),
            field=self._static_field() if problem.field_is_timed else None,
        )
        arguments = self.layout, Held(self.basis._unmasked()), inputs, patch, self._duration(length)
        static = dict(time_points=plan.orders.time, single=plan.options.single)
        blocks, slab, whole = _assemble(*arguments, **static, quick=plan.quick)
        # The matrix only speeds the rounds up, so no derivative depends on it.
        return jax.lax.stop_gradient(blocks), slab, (whole, ())

    def potential(self, domain: Domain, times: AnyArray | None) -> AnyArray:
        """V/ħ (…times, rows, q) of a domain with the same cells, at the rule's points; or its static part.

        Where V may be rough within cells, these are the values of its best polynomial. Point values would let
        an edge that moves jump from point to point.
        """
        cells, potential = domain.all_cells, domain.problem.potential_term
        # What changes is sampled anew for each slab, so finely only where the automatic solve has asked.
        parts = self.basis.profile_parts(domain.dim) if potential.varies else 1
        if potential.is_timed and (domain.dim > 1 or self.basis._parts is None):  # type: ignore[attr-defined]
            parts = 1
        if parts == 1:
            values = domain.potential(self._points, cells, times)
        else:
            orders = self.plan.orders.space
            offsets, weights = cell_rule(domain.patches(cells), orders, parts)
            fine = weights * domain.potential(domain.place(cells, offsets), cells, times)
            moments = condensed(fine.reshape(-1, fine.shape[-1]), orders, parts, orders[0])
            coarse = self._rule.weights[: len(cells)]
            values = moments.reshape(*fine.shape[:-1], -1) / namespace(coarse).where(coarse == 0, 1, coarse)
        return padded(values, len(self.sides.cells), -2)

    def nonlinearity(self, domain: Domain, times: AnyArray) -> AnyArray:
        """Likewise g/ħ."""
        return padded(domain.nonlinearity(self._points, domain.all_cells, times), len(self.sides.cells), -2)

    def _static_field(self) -> StaticField:
        domain = self.domain
        return StaticField(
            field=self._vectors(domain.field),
            a=self._vectors(domain.a_at),
            coordinates=self._vectors(lambda points, _: gauge_coordinates(domain, points)),
            slopes=self._vectors(partial(gauge_slopes, domain)),
            periods=periods_of(domain),
        )

    def _vectors(self, sample: Callable[[AnyArray, NDArray], AnyArray]) -> Vectors:
        """From `sample(points, cells)`. A term may jump on a side, so it is taken from just within."""
        cells, offsets = self.domain.all_cells, self._on_sides.points
        within = self.domain.place(
            cells, _WITHIN * offsets[: len(cells)].reshape(len(cells), -1, offsets.shape[-1])
        )
        inside, on_sides = (padded(sample(x, cells), len(offsets), -3) for x in (self._points, within))
        return Vectors(inside, on_sides.reshape(*on_sides.shape[:-3], *offsets.shape))

    def given(self, slabs: AnyArray, length: AnyArray) -> Given:
        """The samples for some slabs of one length."""
        domain = self.domain
        problem = domain.problem
        times = self._times(slabs, length)
        potential = source = None
        if problem.potential_term.is_timed:
            potential = self.potential(domain, times)
        if problem.source is not None:
            inside = problem.source.through(take(self._points, domain.inside), times) / problem.hbar + 0j
            cells = self.sides.cells
            source = namespace(inside).take(inside, domain.parent[cells], -2) * domain.physical[cells, None]
        g = self.nonlinearity(domain, times) if problem.nonlinearity_term.is_timed else None
        field = self._vectors(partial(domain.field, times=times)) if problem.field_is_timed else None
        return Given(potential, g, source, self.sides.data(domain, self._on_sides.points, times), field)

    @property
    def _coefficients_per_cell(self) -> int:
        slab = self.system(0).slab
        return (
            len(slab.terms.time) + slab.time_points + 1 + self.domain.dim * self.domain.problem.field_is_timed
        )

    def _below_first_slab(self, start: Start) -> IteratedState:
        slab = self.system(self.clock.length_class(0)).slab
        samples = self.plan.layout.cells.untile(start.samples)
        below, lost = _project(slab, samples, start.load, quick=self.plan.quick)
        real = partial(np.zeros, dtype=lost.dtype)
        return IteratedState(
            below=below,
            shift=real(self.domain.dim) if self.domain.problem.field_is_timed else None,
            whole=np.bool_(start.load is None),
            losses=[lost, real(self.sides.real.shape)],
            outflow=real(len(self.domain.topology.boundaries)),
            peak=real(()),
            converged=np.True_,
        )

    def advance(
        self, state: IteratedState, slabs: AnyArray, length: AnyArray, count: AnyArray
    ) -> tuple[IteratedState, Slabs]:
        (state,), solved = advance_together([self], (state,), None, slabs, length, count)
        return state, solved

    def _losses(
        self, state: IteratedState, small: AnyArray | None, robin: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        on_cells, on_sides = state.losses
        on_faces = take(on_sides.ravel(), self.sides.of_face)
        by_cell = shared_out(self.domain, on_cells, [(np.arange(len(robin)), on_faces)], small)
        return by_cell, (on_faces * robin).sum()


@program("time_points", "single")
def _assemble(
    layout: Layout,
    basis: Held,
    inputs: Inputs,
    patch: Patch,
    duration: AnyArray,
    *,
    time_points: int,
    single: bool,
) -> tuple[Array, ForcedSlab, FullPolynomialSpace]:
    made = assemble(layout, basis, inputs, duration, time_points=time_points, single=single)
    slab = ForcedSlab.of(basis.value, made.prepared, inputs.live[0], patch, time_points)
    whole = jax.vmap(basis.value._whole)(made.prepared, inputs.cells)
    return made.blocks, jax.tree.map(in_32_bits, slab) if single else slab, whole


@program()
def _project(slab: ForcedSlab, samples: Array, load: Array | None) -> tuple[Array, Array]:
    """ψ at the start in the cells' polynomials, and the share of residual² that these cannot hold."""
    dtype = jnp.result_type(slab.duration, 1j)
    if load is not None:
        # The terms that are constant in time come last, and have ω₀'s phase.
        turn = jnp.exp(0.5j * slab.duration * slab.frequency)[:, None]
        below = (-1j * load[:, len(slab.terms.tests) :] * turn).astype(dtype)
        return below, jnp.zeros(len(below), slab.duration.dtype)
    return slab.projected(samples.astype(dtype)[..., None] / (1 if slab.envelope is None else slab.envelope))


def advance_together(
    steppers: Sequence[IteratedStepper],
    states: tuple[IteratedState, ...],
    couplings: Couplings | None,
    slabs: AnyArray,
    length: AnyArray,
    count: AnyArray,
) -> tuple[tuple[IteratedState, ...], Slabs]:
    """`Stepper.advance` for the components of one problem. A scalar has one stepper, and no `couplings`."""
    plan, real = steppers[0].plan, states[0].peak.dtype
    tol = np.asarray(plan.options.settle or np.finfo(real).eps ** 0.75, real)
    systems = [stepper.system(length) for stepper in steppers]
    given = [stepper.given(slabs, length) for stepper in steppers]
    return _advance(systems, states, given, couplings, count, tol, size=len(slabs), quick=plan.quick)


def _settled(
    systems: Sequence[System],
    belows: Sequence[Array],
    forcings: Sequence[Forcing],
    couplings: Couplings | None,
    tol: AnyArray,
    most: Array,
) -> tuple[list[Array], Array]:
    """One slab's terms for each component, and whether they have settled within the `most` rounds."""
    slabs = [system.slab for system in systems]
    coupled = couplings and CoupledForcing(couplings, slabs, forcings)
    n = belows[0].shape[1]

    def terms_of(slab: ForcedSlab, parts: Array) -> Array:
        return slab.static_part(parts[:, :n]) + parts[:, n:]

    def one_round(every: Array) -> Array:
        parts = list(every)
        statics = [slab.static_part(own[:, :n]) for slab, own in zip(slabs, parts)]
        u = [slab.unfolded(static + own[:, n:]) for slab, static, own in zip(slabs, statics, parts)]
        values = [slab.at_points(own) for slab, own in zip(slabs, u)]
        for j, (slab, matrix) in enumerate(systems):
            moments = slab.moments(u[j], values[j], forcings[j], coupled and coupled.force(j, values))
            particular = slab.particular_part(moments)
            residual = slab.residual(slab.unfolded(statics[j] + particular), moments, belows[j], forcings[j])
            parts[j] = jnp.concatenate([parts[j][:, :n] - matrix.solve(residual), particular], axis=1)
            if j + 1 < len(systems):
                # The later components see the new values at once, which halves the rounds.
                values[j] = slab.at_points(slab.unfolded(terms_of(slab, parts[j])))
        return jnp.stack(parts)

    # The guess is the state below, held still.
    still = jnp.stack([below * forcing.turns[:, :1] for below, forcing in zip(belows, forcings)])
    guess = jnp.pad(still, ((0, 0), (0, 0), (len(slabs[0].terms.time), 0)))
    settle = iterate if systems[0].matrix.pattern is None else fixed_point
    parts, settled = settle(one_round, guess, tol, most)
    return list(map(terms_of, slabs, parts)), settled


@program("size")
def _advance(
    systems: Sequence[System],
    states: tuple[IteratedState, ...],
    given: Sequence[Given],
    couplings: Couplings | None,
    count: AnyArray,
    tol: AnyArray,
    *,
    size: int,
) -> tuple[tuple[IteratedState, ...], Slabs]:
    """Solve and measure `count` slabs, in arrays for `size`. Each state gets the peak of all together."""
    slabs = [system.slab for system in systems]
    if states[0].peak.dtype == np.float32:
        given = jax.tree.map(in_32_bits, given)
        couplings = couplings and couplings.mapped(in_32_bits)

    def through(carry: tuple, own: tuple) -> tuple[tuple, tuple]:
        before, shift, converged = carry
        forcings, timed, live = own
        belows, lost = zip(
            *(slab.regauged(below, shift, forcing) for slab, forcing, below in zip(slabs, forcings, before))
        )
        now = couplings and couplings._replace(timed=timed)
        terms, settled = _settled(systems, belows, forcings, now, tol, MOST_ROUNDS * live)
        tops = [
            jnp.where(live, slab.top(slab.unfolded(u), forcing), below)
            for slab, u, forcing, below in zip(slabs, terms, forcings, before)
        ]
        shift = None if shift is None else jnp.where(live, forcings[0].field.shift, shift)
        return (tops, shift, converged & (settled | ~live)), (terms, belows, lost)

    live = np.arange(size) < count
    forcings = [jax.vmap(slab.forcing, axis_size=size)(own) for slab, own in zip(slabs, given)]
    start = [state.below for state in states], states[0].shift, states[0].converged
    inputs = forcings, couplings and couplings.timed, live
    (tops, shift, converged), (terms, belows, lost) = jax.lax.scan(through, start, inputs)

    edges = jax.lax.stop_gradient([jnp.concatenate([below, top[None]]) for below, top in zip(belows, tops)])
    peak = jnp.maximum(states[0].peak, jnp.max(sum(slab.probability(own) for slab, own in zip(slabs, edges))))
    measured = [_measured(live, *own) for own in zip(slabs, states, terms, belows, lost, forcings)]
    states = tuple(
        state._replace(below=top, shift=shift, peak=peak, converged=converged)
        for (state, _), top in zip(measured, tops)
    )
    if couplings is None:
        return states, measured[0][1]
    coefficients, outflows, _ = zip(*(solved for _, solved in measured))
    return states, Slabs(jnp.stack(coefficients, -2), jnp.stack(outflows, -2))


def _measured(
    live: Array,
    slab: ForcedSlab,
    state: IteratedState,
    terms: Array,
    belows: Array,
    lost: Array,
    forcings: Forcing,
) -> tuple[IteratedState, Slabs]:
    """One component's state with the losses and the outflow of a chunk of slabs, and those slabs.

    `lost` is the share of residual² that the changes of gauge have taken.
    """
    on_cells, on_sides, flows = jax.vmap(slab.measure)(jax.vmap(slab.unfolded)(terms), belows, forcings)
    whole = live & ((np.arange(len(live)) > 0) | state.whole)
    losses = (
        ((on_cells + lost.reshape(len(live), -1)) * whole[:, None]).sum(0),
        (on_sides * live[:, None, None]).sum(0),
    )
    outflow = state.outflow + jnp.cumsum(flows.reshape(len(live), -1) * live[:, None], axis=0)
    state = state._replace(
        whole=state.whole | live[0],
        losses=[old + new for old, new in zip(state.losses, losses)],
        outflow=outflow[-1],
    )
    columns = [terms, forcings.phase]
    if forcings.field is not None:
        columns.append(forcings.field.shift[:, None].repeat(terms.shape[1], 1))
    return state, Slabs(jnp.concatenate(columns, axis=-1), outflow)
