"""The march of a problem with V(x, t), a source or a nonlinearity: each slab is iterated until it settles."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._tracing import AnyArray, Held, namespace, padded, program, staged, take
from ..basis import Basis
from ..basis.whole import Whole
from ..dg import norms
from ..dg.assemble import assemble, in_32_bits
from ..dg.domain import Domain
from ..dg.forced import ForcedSlab, Forcing, Given, Patch
from ..dg.inputs import Inputs
from ..dg.sharing import Layout, factors
from ..dg.sharing.layout import shared_out
from ..dg.sides import CellSides
from ..linalg import Factored
from ..linalg.fixed_point import MOST_ROUNDS, fixed_point, iterate
from ..mesh.clock import Clock
from ..mesh.quadrature import Rule, cell_rule, condensed, gauss
from ..problem import Flux
from .plan import Plan
from .reference import with_reference
from .slab_stepper import SlabStepper, System
from .start import Start
from .stepper import Slabs


class IteratedState(NamedTuple):
    """What passes from chunk to chunk.

    Attributes:
        below: ψ just below the next slab, by its coefficients of the cells' polynomials.
        whole: Whether the jump from `below` counts. That from an earlier run on other cells is measured
            apart.
        losses: The shares of residual² so far, on the cells and on their sides.
        peak: The largest ∫|ψ|² so far.
    """

    below: AnyArray
    whole: AnyArray
    losses: list[AnyArray]
    outflow: AnyArray
    peak: AnyArray
    converged: AnyArray


class IteratedStepper(SlabStepper):
    """Slabs of one length share the static part V₀ of the potential, which is its mean over them."""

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
        domain = Domain(problem, plan.layer)
        inputs = self._inputs
        if problem._potential.is_timed and self.clock.schedule.length_of is not None:
            inputs = Inputs.of(domain, plan.sharing, self.basis, self.flux, plan.orders, plan.options.fewer)
        cells = self.sides.cells
        reference = nonlinearity = None
        if problem._potential.is_timed:
            reference = self._potential(domain, None)
        if problem.nonlinearity is not None and not problem._nonlinearity.is_timed:
            nonlinearity = self._nonlinearity(np.zeros(()))
        patch = Patch(
            self._kinds,
            *staged((self._rule, self._on_sides, self._normals)),
            terms=self.sides.terms(domain, self.flux, self.basis, self.basis.reach(inputs.cells).degree),
            a=domain.a(cells),
            reference=reference,
            nonlinearity=nonlinearity,
            response=None if problem.nonlinearity is None else problem._response,
            counted=domain.physical[cells] & self.sides.real.any(1),
            links=self.sides.links,
            phases=self.sides.phases(domain),
        )
        arguments = self.layout, Held(self.basis._unmasked()), inputs, patch, self._duration(length)
        static = dict(time_points=plan.orders.time, single=plan.options.single)
        blocks, slab, whole = _assemble(*arguments, **static, quick=plan.quick)
        # The matrix only speeds the rounds up, so no derivative depends on it.
        return jax.lax.stop_gradient(blocks), slab, (whole, ())

    def _potential(self, domain: Domain, times: AnyArray | None) -> AnyArray:
        """V/ħ (…times, rows, q) at the rule's points, or its static part.

        Where the automatic solve has found an edge that moves along a line, these are the values of V's best
        polynomial. Point values would let the edge jump from point to point.
        """
        cells = domain.all_cells
        parts = self.basis._parts if domain.dim == 1 else None  # type: ignore[attr-defined]
        if parts is None:
            values = domain.potential(self._points, cells, times)
        else:
            (order,) = self.plan.orders.space
            offsets = cell_rule(domain.patches(cells), (order,), parts).points
            fine = gauss(order, parts)[1] * domain.potential(domain.place(cells, offsets), cells, times)
            values = condensed(fine.reshape(-1, order * parts), (order,), parts, order) / gauss(order)[1]
            values = values.reshape(*fine.shape[:-1], order)
        return padded(values, len(self.sides.cells), -2)

    def _nonlinearity(self, times: AnyArray) -> AnyArray:
        """g/ħ (…times, rows, q) at the rule's points."""
        return padded(
            self.domain.nonlinearity(self._points, self.domain.all_cells, times), len(self.sides.cells), -2
        )

    def _given(self, slabs: AnyArray, length: AnyArray) -> Given:
        domain = self.domain
        problem = domain.problem
        times = self._times(slabs, length)
        potential = source = None
        if problem._potential.is_timed:
            potential = self._potential(domain, times)
        if problem.source is not None:
            inside = problem.source.through(take(self._points, domain.inside), times) / problem.hbar + 0j
            cells = self.sides.cells
            source = namespace(inside).take(inside, domain.parent[cells], -2) * domain.physical[cells, None]
        g = self._nonlinearity(times) if problem._nonlinearity.is_timed else None
        return Given(potential, g, source, self.sides.data(domain, self._on_sides.points, times))

    @property
    def _coefficients_per_cell(self) -> int:
        slab = self.system(0).slab
        return len(slab.terms.time) + slab.time_points + 1

    def _below_first_slab(self, start: Start) -> IteratedState:
        slab = self.system(self.clock.length_class(0)).slab
        samples = self.plan.layout.cells.untile(start.samples)
        below, lost = _project(slab, samples, start.load, quick=self.plan.quick)
        real = partial(np.zeros, dtype=lost.dtype)
        return IteratedState(
            below=below,
            whole=np.bool_(start.load is None),
            losses=[lost, real(self.sides.real.shape)],
            outflow=real(len(self.domain.topology.boundaries)),
            peak=real(()),
            converged=np.True_,
        )

    def advance(
        self, state: IteratedState, slabs: AnyArray, length: AnyArray, count: AnyArray
    ) -> tuple[IteratedState, Slabs]:
        real = state.peak.dtype
        tol = np.asarray(self.plan.options.settle or np.finfo(real).eps ** 0.75, real)
        given = self._given(slabs, length)
        return _advance(self.system(length), state, given, count, tol, size=len(slabs), quick=self.plan.quick)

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
) -> tuple[Array, ForcedSlab, Whole]:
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
    envelope = 1 if slab.envelope is None else slab.envelope
    samples = samples.astype(dtype)[..., None]
    below = slab.tested.times(samples / envelope)
    lost = norms.between_slabs(samples - envelope * slab.values.times(below))
    return below[..., 0], (slab.patch.rule.weights * lost[..., 0]).sum(1)


def _settled(
    slab: ForcedSlab, matrix: Factored, below: Array, forcing: Forcing, tol: AnyArray, most: Array
) -> tuple[Array, Array]:
    """One slab's terms, and whether they have settled within the `most` rounds."""
    n = below.shape[1]

    def one_round(parts: Array) -> Array:
        c, particular = jnp.split(parts, [n], axis=1)
        static = slab.static_part(c)
        moments = slab.moments(slab.unfolded(static + particular), forcing)
        particular = slab.particular_part(moments)
        residual = slab.residual(slab.unfolded(static + particular), moments, below, forcing)
        return jnp.concatenate([c - matrix.solve(residual), particular], axis=1)

    # The guess is the state below, held still.
    guess = jnp.pad(below * forcing.turns[:, :1], ((0, 0), (len(slab.terms.time), 0)))
    settle = iterate if matrix.pattern is None else fixed_point
    parts, settled = settle(one_round, guess, tol, most)
    return slab.static_part(parts[:, :n]) + parts[:, n:], settled


@program("size")
def _advance(
    system: System, state: IteratedState, given: Given, count: AnyArray, tol: AnyArray, *, size: int
) -> tuple[IteratedState, Slabs]:
    """Solve and measure `count` slabs, in arrays for `size`."""
    slab, matrix = system
    if state.peak.dtype == np.float32:
        given = jax.tree.map(in_32_bits, given)

    def through(carry: tuple[Array, Array], own: tuple[Forcing, Array]) -> tuple[tuple[Array, Array], tuple]:
        below, converged = carry
        forcing, live = own
        terms, settled = _settled(slab, matrix, below, forcing, tol, MOST_ROUNDS * live)
        top = jnp.where(live, slab.top(slab.unfolded(terms), forcing), below)
        return (top, converged & (settled | ~live)), (terms, below)

    live = np.arange(size) < count
    forcings = jax.vmap(slab.forcing, axis_size=size)(given)
    (top, converged), (terms, belows) = jax.lax.scan(
        through, (state.below, state.converged), (forcings, live)
    )
    on_cells, on_sides, flows = jax.vmap(slab.measure)(jax.vmap(slab.unfolded)(terms), belows, forcings)
    whole = live & ((np.arange(size) > 0) | state.whole)
    losses = (on_cells * whole[:, None]).sum(0), (on_sides * live[:, None, None]).sum(0)
    outflow = state.outflow + jnp.cumsum(flows.reshape(size, -1) * live[:, None], axis=0)
    probabilities = slab.probability(jax.lax.stop_gradient(jnp.concatenate([belows, top[None]])))
    state = state._replace(
        below=top,
        whole=state.whole | (count > 0),
        losses=[old + new for old, new in zip(state.losses, losses)],
        outflow=outflow[-1],
        peak=jnp.maximum(state.peak, probabilities.max()),
        converged=converged,
    )
    return state, Slabs(jnp.concatenate([terms, forcings.phase], axis=-1), outflow)
