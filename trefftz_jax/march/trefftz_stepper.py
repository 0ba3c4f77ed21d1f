"""The paper's march: one coupled system for each slab, whose basis solves the whole equation on each cell."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._tracing import AnyArray, Held, namespace, program
from ..basis import Basis
from ..dg.assemble import assemble
from ..dg.domain import Domain
from ..dg.inputs import BoundaryData
from ..dg.sharing import Layout
from ..linalg import DecoupledModes
from ..mesh.clock import Clock
from ..problem import Flux
from .plan import Plan
from .slab_stepper import SlabStepper, System
from .start import Start
from .stepper import Slabs


class TrefftzState(NamedTuple):
    """What passes from chunk to chunk.

    Attributes:
        below: Samples of ψ just below the next slab.
        load: What that slab gets besides, where `below` is not `whole`.
        last: The coefficients of the slab below.
        losses: The shares of residual² so far, as a `Slab` lays them out.
        peak: The largest ∫|ψ|² so far.
    """

    below: Array
    load: AnyArray
    whole: Bool[Array, ""]
    last: Complex[Array, "cells n"]
    losses: list[Array]
    outflow: Float[Array, " names"]
    peak: Float[Array, ""]
    converged: Bool[Array, ""]


class TrefftzStepper(SlabStepper):
    """Only the solves of a chunk follow one another. Its loads and its jumps are one batch."""

    def __init__(self, domain: Domain, basis: Basis, flux: Flux, clock: Clock, plan: Plan) -> None:
        super().__init__(domain, basis, flux, clock, plan)
        self._data = BoundaryData(domain, plan.sharing, self._inputs)

    def _assembled(self, length: AnyArray) -> tuple[Array, Any, tuple]:
        plan = self.plan
        made = assemble(
            self.layout,
            Held(self.basis._unmasked()),
            self._inputs,
            self._duration(length),
            time_points=plan.orders.time,
            single=plan.options.single,
            lanes=isinstance(plan.solver, DecoupledModes),
            quick=plan.quick,
        )
        return made.blocks, made.slab, (made.prepared, made.transforms)

    @property
    def _coefficients_per_cell(self) -> int:
        return len(self.system(0).slab.ends.kept)

    def _below_first_slab(self, start: Start) -> TrefftzState:
        slab = self.system(0).slab
        xp = namespace(start.samples)
        real: Callable[..., AnyArray] = partial(np.zeros, dtype=slab.weights.dtype)
        flag: Callable[[bool], AnyArray] = np.bool_
        zeros: AnyArray = np.zeros((self.plan.solver.rows, len(slab.ends.kept)), slab.ends.lead.dtype)
        return TrefftzState(
            below=xp.asarray(start.samples, zeros.dtype),
            load=zeros if start.load is None else start.load.astype(zeros.dtype),
            whole=flag(start.load is None),
            last=zeros,
            losses=[real(shape) for shape in slab.loss_shapes(self.layout)],
            outflow=real(len(self.domain.topology.boundaries)),
            peak=real(()),
            converged=flag(True),
        )

    def advance(
        self, state: TrefftzState, slabs: AnyArray, length: AnyArray, count: AnyArray
    ) -> tuple[TrefftzState, Slabs]:
        data = self._data.at(self._times(slabs, length))
        return _advance(
            self.layout, self.system(length), state, data, count, size=len(slabs), quick=self.plan.quick
        )

    def _losses(
        self, state: TrefftzState, small: AnyArray | None, robin: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        sharing = self.plan.sharing
        return sharing.by_cell(self.domain, state.losses, small), sharing.on_faces(state.losses, robin)


@program("size")
def _advance(
    layout: Layout, system: System, state: TrefftzState, data: list, count: AnyArray, *, size: int
) -> tuple[TrefftzState, Slabs]:
    """Solve and measure `count` slabs, in arrays for `size`. With none, the state stays as it is."""
    slab, matrix = system
    data = jax.tree.map(lambda g: g.astype(state.load.dtype), data)
    first = slab.load_from(layout, state.below) + state.load
    loads = slab.with_data(layout, jnp.pad(first[None], ((0, size - 1), (0, 0), (0, 0))), data)
    solved, converged = matrix.solve_in_turn(loads, count, state.last, partial(slab.feed, layout))

    measures = slab.measure(layout, solved, state.below, data)
    live = np.arange(size) < count
    on_cells, *on_faces = measures.losses
    losses = [on_cells * ((np.arange(size) > 0) | state.whole), *on_faces]
    outflow = state.outflow[:, None] + jnp.cumsum(measures.outflow * live, axis=-1)
    probabilities = jnp.append(measures.probability * live, slab.probability(layout, state.below[:, :, None]))

    def newest(new: Array, old: Array) -> Array:
        return jnp.where(count > 0, new[jnp.maximum(count - 1, 0)], old)

    state = TrefftzState(
        below=newest(measures.tops, state.below),
        load=jnp.where(count > 0, 0, state.load),
        whole=state.whole | (count > 0),
        last=newest(solved, state.last),
        losses=[old + (new * live).sum(-1) for old, new in zip(state.losses, losses)],
        outflow=outflow[:, -1],
        peak=jnp.maximum(state.peak, jax.lax.stop_gradient(probabilities).max()),
        converged=state.converged & (converged | ~live).all(),
    )
    return state, Slabs(solved, outflow.T)
