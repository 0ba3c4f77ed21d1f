"""The march on cells with V(x, t), A(x, t), a source or a nonlinearity.

The basis and the factored matrix are those of a static reference problem. All other terms are a forcing,
which each cell absorbs in a particular solution. The forcing depends on ψ, so each slab is solved by
fixed-point iteration. `dg.forced` has the formulas.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._aliases import CellMask, CellNumbers, CellPoints, FaceMask, Flag, Scalar, Times
from .._tracing import AnyArray, Held, namespace, padded, program, replaced, staged, take
from ..basis import Basis, without_masks
from ..basis.full_space import FullPolynomialSpace
from ..dg.assemble import assemble, in_32_bits
from ..dg.changing_field import StaticField, Vectors, gauge_coordinates, gauge_slopes, periods_of
from ..dg.couplings import CoupledForcing, Couplings
from ..dg.domain import Domain
from ..dg.forced import AtEdge, FlatTerms, ForcedSlab, RowData, SampledTerms, SlabForcing
from ..dg.inputs import Inputs
from ..dg.sharing import Layout, factors
from ..dg.sharing.layout import shared_out
from ..dg.sides import CellSides
from ..linalg.blocks import DistinctBlocks
from ..linalg.fixed_point import MOST_ITERATIONS, fixed_point, iterate
from ..mesh.clock import Clock
from ..mesh.quadrature import Rule, cell_rule, condensed
from ..problem import Flux
from .plan import Plan
from .reference import with_reference
from .slab_stepper import SlabStepper, System
from .start import Start
from .stepper import LengthClass, SlabCount, SlabNumbers, Slabs

# To sample just inside a cell, the points on its sides are scaled towards its centre by this factor.
_JUST_INSIDE = 1 - 1e-11


class IteratedState(NamedTuple):
    """What passes from one chunk to the next.

    Attributes:
        below: ψ at the top of the previous slab, as coefficients of each cell's polynomials.
        shift: If A depends on time, the wavevector κ of the gauge in which `below` is given.
        counts_jump: Whether the jump from `below` goes into the losses. The jump from an earlier run on other
            cells does not, since it is measured separately.
        losses: The shares of residual² so far, on the cells and on their sides.
        outflow: The probability that has left through each named boundary so far.
        peak: The largest ∫|ψ|² so far.
        converged: Whether the iteration of every slab so far has converged.
    """

    below: Complex[AnyArray, "rows n"]
    shift: Float[AnyArray, " d"] | None
    counts_jump: Flag
    losses: list[Float[AnyArray, "rows ..."]]
    outflow: Float[AnyArray, " names"]
    peak: Scalar
    converged: Flag


class IteratedStepper(SlabStepper[ForcedSlab]):
    """A `Stepper` that solves each slab by fixed-point iteration.

    The slabs of one length share a reference potential V₀, which is the mean of V over them. All slabs share
    one reference A₀, because the cells' polynomials are multiplied by the phase factor of its gauge.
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

    def _assembled(self, length_class: LengthClass) -> tuple[DistinctBlocks, ForcedSlab, tuple]:
        plan = self.plan
        problem = with_reference(self.domain.problem, self.clock, length_class)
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
        patch = RowData(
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
        arguments = self.layout, Held(without_masks(self.basis)), inputs, patch, self._duration(length_class)
        static = dict(time_points=plan.orders.time, single=plan.options.single)
        blocks, slab, polynomials = _assemble(*arguments, **static, quick=plan.quick)
        # The matrix is only a preconditioner of the iteration, so no derivative depends on it.
        return jax.lax.stop_gradient(blocks), slab, (polynomials, ())

    def potential(self, domain: Domain, times: Times | None) -> Inexact[AnyArray, "*times rows q"]:
        """V/ħ at the quadrature points, for a domain with the same cells. Without `times` it is V₀/ħ.

        Where V may be rough within cells, these are the values of its projection on polynomials. With point
        values, a moving edge of V would jump from one quadrature point to the next.
        """
        cells, potential = domain.all_cells, domain.problem.potential_term
        # A time-dependent V is sampled again for every slab. That is done on a finer rule only in 1D, and
        # only if the automatic solve has asked for it.
        parts = self.basis.profile_parts(domain.dim) if potential.varies else 1
        if potential.is_timed and (domain.dim > 1 or self.basis.requested_parts is None):  # type: ignore[attr-defined]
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

    def nonlinearity(self, domain: Domain, times: Times) -> Inexact[AnyArray, "*times rows q"]:
        """g/ħ at the quadrature points, for a domain with the same cells."""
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

    def _vectors(
        self, sample: Callable[[CellPoints, CellNumbers], Float[AnyArray, "*times cells q d"]]
    ) -> Vectors:
        """Evaluate a vector field `sample(points, cells)` in the cells and on their sides.

        It may jump across a side, so there it is evaluated just inside the cell.
        """
        cells, offsets = self.domain.all_cells, self._on_sides.points
        within = self.domain.place(
            cells, _JUST_INSIDE * offsets[: len(cells)].reshape(len(cells), -1, offsets.shape[-1])
        )
        inside, on_sides = (padded(sample(x, cells), len(offsets), -3) for x in (self._points, within))
        return Vectors(inside, on_sides.reshape(*on_sides.shape[:-3], *offsets.shape))

    def given(self, slabs: SlabNumbers, length_class: LengthClass) -> SampledTerms:
        """The samples of the time-dependent terms and of the boundary data, for slabs of one length class."""
        domain = self.domain
        problem = domain.problem
        times = self.quadrature_times(slabs, length_class)
        potential = source = None
        if problem.potential_term.is_timed:
            potential = self.potential(domain, times)
        if problem.source is not None:
            inside = problem.source.through(take(self._points, domain.inside), times) / problem.hbar + 0j
            cells = self.sides.cells
            source = namespace(inside).take(inside, domain.parent[cells], -2) * domain.physical[cells, None]
        g = self.nonlinearity(domain, times) if problem.nonlinearity_term.is_timed else None
        field = self._vectors(partial(domain.field, times=times)) if problem.field_is_timed else None
        return SampledTerms(
            potential, g, source, self.sides.data(domain, self._on_sides.points, times), field
        )

    @property
    def _coefficients_per_cell(self) -> int:
        slab = self.system(0).slab
        return (
            len(slab.terms.time) + slab.time_points + 1 + self.domain.dim * self.domain.problem.field_is_timed
        )

    def _state_from(self, start: Start) -> IteratedState:
        slab = self.system(self.clock.length_class(0)).slab
        samples = self.plan.layout.cells.untile(start.samples)
        below, lost = _project(slab, samples, start.load, quick=self.plan.quick)
        real = partial(np.zeros, dtype=lost.dtype)
        return IteratedState(
            below=below,
            shift=real(self.domain.dim) if self.domain.problem.field_is_timed else None,
            counts_jump=np.bool_(start.load is None),
            losses=[lost, real(self.sides.real.shape)],
            outflow=real(len(self.domain.topology.boundaries)),
            peak=real(()),
            converged=np.True_,
        )

    def advance(
        self, state: IteratedState, slabs: SlabNumbers, length_class: LengthClass, count: SlabCount
    ) -> tuple[IteratedState, Slabs]:
        (state,), solved = advance_together([self], (state,), None, slabs, length_class, count)
        return state, solved

    def _losses(
        self, state: IteratedState, small: CellMask | None, robin: FaceMask
    ) -> tuple[Float[AnyArray, " cells"], Scalar]:
        on_cells, on_sides = state.losses
        on_faces = take(on_sides.ravel(), self.sides.of_face)
        by_cell = shared_out(self.domain, on_cells, [(np.arange(len(robin)), on_faces)], small)
        return by_cell, (on_faces * robin).sum()


@program("time_points", "single")
def _assemble(
    layout: Layout,
    basis: Held,
    inputs: Inputs,
    patch: RowData,
    duration: Scalar,
    *,
    time_points: int,
    single: bool,
) -> tuple[DistinctBlocks, ForcedSlab, FullPolynomialSpace]:
    made = assemble(layout, basis, inputs, duration, time_points=time_points, single=single)
    slab = ForcedSlab.of(basis.value, made.prepared, inputs.active[0], patch, time_points)
    polynomials = jax.vmap(basis.value.full_space)(made.prepared, inputs.cells)
    return made.blocks, jax.tree.map(in_32_bits, slab) if single else slab, polynomials


@program()
def _project(
    slab: ForcedSlab, samples: Complex[Array, "rows q"], load: FlatTerms | None
) -> tuple[AtEdge, Float[Array, " rows"]]:
    """Project the initial state on the cells' polynomials. Also returns the residual² of what they miss."""
    dtype = jnp.result_type(slab.duration, 1j)
    if load is not None:
        # The last entries of the load belong to the terms that are constant in time, apart from exp(−iω₀t).
        turn = jnp.exp(0.5j * slab.duration * slab.frequency)[:, None]
        below = (-1j * load[:, len(slab.terms.tests) :] * turn).astype(dtype)
        return below, jnp.zeros(len(below), slab.duration.dtype)
    return slab.projected(samples.astype(dtype)[..., None] / (1 if slab.envelope is None else slab.envelope))


def advance_together(
    steppers: Sequence[IteratedStepper],
    states: tuple[IteratedState, ...],
    couplings: Couplings | None,
    slabs: SlabNumbers,
    length_class: LengthClass,
    count: SlabCount,
) -> tuple[tuple[IteratedState, ...], Slabs]:
    """`Stepper.advance` for all components of a problem. A scalar problem has one, and no `couplings`."""
    plan, real = steppers[0].plan, states[0].peak.dtype
    tol = np.asarray(plan.options.settle or np.finfo(real).eps ** 0.75, real)
    systems = [stepper.system(length_class) for stepper in steppers]
    given = [stepper.given(slabs, length_class) for stepper in steppers]
    return _advance(systems, states, given, couplings, count, tol, size=len(slabs), quick=plan.quick)


def _solve_slab(
    systems: Sequence[System[ForcedSlab]],
    belows: Sequence[AtEdge],
    forcings: Sequence[SlabForcing],
    couplings: Couplings | None,
    tol: Scalar,
    max_iterations: Int[Array, ""],
) -> tuple[list[FlatTerms], Bool[Array, ""]]:
    """Iterate one slab. Returns the coefficients of each component, and whether the iteration converged.

    A component's unknowns are the n coefficients of the static basis, followed by those of the particular
    solution. One iteration computes the particular solution for the present ψ, and then corrects the static
    part with one solve of the factored matrix.
    """
    slabs = [system.slab for system in systems]
    coupled = couplings and CoupledForcing(couplings, slabs, forcings)
    n = belows[0].shape[1]

    def terms_of(slab: ForcedSlab, parts: Complex[Array, "rows n+terms"]) -> FlatTerms:
        return slab.static_part(parts[:, :n]) + parts[:, n:]

    def one_iteration(
        stacked: Complex[Array, "components rows n+terms"],
    ) -> Complex[Array, "components rows n+terms"]:
        parts = list(stacked)
        statics = [slab.static_part(own[:, :n]) for slab, own in zip(slabs, parts)]
        u = [slab.unfolded(static + own[:, n:]) for slab, static, own in zip(slabs, statics, parts)]
        values = [slab.at_points(own) for slab, own in zip(slabs, u)]
        for j, (slab, matrix) in enumerate(systems):
            force = None if coupled is None else coupled.force(j, values)
            moments = slab.moments(u[j], values[j], forcings[j], force)
            particular = slab.particular_part(moments)
            residual = slab.residual(slab.unfolded(statics[j] + particular), moments, belows[j], forcings[j])
            parts[j] = jnp.concatenate([parts[j][:, :n] - matrix.solve(residual), particular], axis=1)
            if j + 1 < len(systems):
                # As in Gauss–Seidel, later components use the new values. That halves the iterations.
                values[j] = slab.at_points(slab.unfolded(terms_of(slab, parts[j])))
        return jnp.stack(parts)

    # The first guess is the state below the slab, held constant in time.
    constant = jnp.stack([below * forcing.turns[:, :1] for below, forcing in zip(belows, forcings)])
    guess = jnp.pad(constant, ((0, 0), (0, 0), (len(slabs[0].terms.time), 0)))
    solve = iterate if systems[0].matrix.pattern is None else fixed_point
    parts, converged = solve(one_iteration, guess, tol, max_iterations)
    return list(map(terms_of, slabs, parts)), converged


@program("size")
def _advance(
    systems: Sequence[System[ForcedSlab]],
    states: tuple[IteratedState, ...],
    given: Sequence[SampledTerms],
    couplings: Couplings | None,
    count: SlabCount,
    tol: Scalar,
    *,
    size: int,
) -> tuple[tuple[IteratedState, ...], Slabs]:
    """Solve and measure the first `count` slabs of a chunk of `size`.

    Every component's state gets the same `peak`, which is that of the total probability.
    """
    slabs = [system.slab for system in systems]
    if states[0].peak.dtype == np.float32:
        given = jax.tree.map(in_32_bits, given)
        couplings = couplings and couplings.mapped(in_32_bits)

    def one_slab(carry: tuple, own: tuple) -> tuple[tuple, tuple]:
        before, shift, converged = carry
        forcings, timed, live = own
        belows, lost = zip(
            *(slab.regauged(below, shift, forcing) for slab, forcing, below in zip(slabs, forcings, before))
        )
        present = couplings and couplings._replace(timed=timed)
        terms, slab_converged = _solve_slab(systems, belows, forcings, present, tol, MOST_ITERATIONS * live)
        tops = [
            jnp.where(live, slab.top(slab.unfolded(u), forcing), below)
            for slab, u, forcing, below in zip(slabs, terms, forcings, before)
        ]
        shift = None if shift is None else jnp.where(live, forcings[0].field.shift, shift)
        return (tops, shift, converged & (slab_converged | ~live)), (terms, belows, lost)

    live = np.arange(size) < count
    forcings = [jax.vmap(slab.forcing, axis_size=size)(own) for slab, own in zip(slabs, given)]
    start = [state.below for state in states], states[0].shift, states[0].converged
    inputs = forcings, couplings and couplings.timed, live
    (tops, shift, converged), (terms, belows, lost) = jax.lax.scan(one_slab, start, inputs)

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
    live: Bool[AnyArray, " slabs"],
    slab: ForcedSlab,
    state: IteratedState,
    terms: Complex[Array, "slabs rows terms"],
    belows: Complex[Array, "slabs rows n"],
    lost: Float[Array, "slabs *rows"],
    forcings: SlabForcing,
) -> tuple[IteratedState, Slabs]:
    """Add a chunk's losses and outflow to one component's state, and collect its rows of coefficients.

    `lost` is the share of residual² that comes from changing the gauge between slabs.
    """
    on_cells, on_sides, flows = jax.vmap(slab.measure)(jax.vmap(slab.unfolded)(terms), belows, forcings)
    counted = live & ((np.arange(len(live)) > 0) | state.counts_jump)
    losses = (
        ((on_cells + lost.reshape(len(live), -1)) * counted[:, None]).sum(0),
        (on_sides * live[:, None, None]).sum(0),
    )
    outflow = state.outflow + jnp.cumsum(jnp.reshape(flows, (len(live), -1)) * live[:, None], axis=0)
    state = state._replace(
        counts_jump=state.counts_jump | live[0],
        losses=[old + new for old, new in zip(state.losses, losses)],
        outflow=outflow[-1],
    )
    columns = [terms, forcings.phase]
    if forcings.field is not None:
        columns.append(forcings.field.shift[:, None].repeat(terms.shape[1], 1))
    return state, Slabs(jnp.concatenate(columns, axis=-1), outflow)
