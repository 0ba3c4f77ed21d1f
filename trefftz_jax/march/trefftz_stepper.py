"""The paper's method: each slab is one linear system over all cells, in a basis that solves the equation."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._aliases import CellMask, FaceMask, Flag, Scalar
from .._tracing import AnyArray, Held, namespace, program
from ..basis import Basis, without_masks
from ..dg.assemble import assemble
from ..dg.domain import Domain
from ..dg.inputs import BoundaryData, FaceData
from ..dg.sharing import Layout
from ..dg.sharing.layout import TiledLosses
from ..dg.slab import Slab
from ..linalg import DecoupledModes
from ..mesh.clock import Clock
from ..problem import Flux
from .plan import Plan
from .slab_stepper import SlabStepper, System
from .start import Start
from .stepper import LengthClass, SlabCount, SlabNumbers, Slabs


class TrefftzState(NamedTuple):
    """What passes from one chunk to the next.

    Attributes:
        below: ψ at the quadrature points, at the top of the previous slab.
        load: An extra right-hand side for the next slab. It is zero except at a `Start` that has a `load`.
        counts_jump: Whether the jump from `below` goes into the losses. The jump from an earlier run on other
            cells does not, since it is measured separately.
        last: The coefficients of the previous slab, with which an iterative solver starts.
        losses: The shares of residual² so far, in the layout of a `Slab`.
        outflow: The probability that has left through each named boundary so far.
        peak: The largest ∫|ψ|² so far.
        converged: Whether every linear solve so far has converged.
    """

    below: Complex[AnyArray, "tiles size q"]
    load: Complex[AnyArray, "cells n"]
    counts_jump: Flag
    last: Complex[AnyArray, "cells n"]
    losses: TiledLosses
    outflow: Float[AnyArray, " names"]
    peak: Scalar
    converged: Flag


class TrefftzStepper(SlabStepper[Slab]):
    """A `Stepper` for linear problems whose V and A do not depend on time, and that have no source.

    Within a chunk only the linear solves are sequential. The loads and the jumps of its slabs are batched.
    """

    def __init__(self, domain: Domain, basis: Basis, flux: Flux, clock: Clock, plan: Plan) -> None:
        super().__init__(domain, basis, flux, clock, plan)
        self._data = BoundaryData(domain, plan.sharing, self._inputs)

    def _assembled(self, length_class: LengthClass) -> tuple[Complex[Array, "ids ... n n"], Slab, tuple]:
        plan = self.plan
        made = assemble(
            self.layout,
            Held(without_masks(self.basis)),
            self._inputs,
            self._duration(length_class),
            time_points=plan.orders.time,
            single=plan.options.single,
            by_mode=isinstance(plan.solver, DecoupledModes),
            quick=plan.quick,
        )
        return made.blocks, made.slab, (made.prepared, made.transforms)

    @property
    def _coefficients_per_cell(self) -> int:
        return len(self.system(0).slab.ends.kept)

    def _state_from(self, start: Start) -> TrefftzState:
        slab = self.system(0).slab
        xp = namespace(start.samples)
        real = partial(np.zeros, dtype=slab.weights.dtype)
        zeros = np.zeros((self.plan.solver.rows, len(slab.ends.kept)), slab.ends.lead.dtype)
        return TrefftzState(
            below=xp.asarray(start.samples, zeros.dtype),
            load=zeros if start.load is None else start.load.astype(zeros.dtype),
            counts_jump=np.bool_(start.load is None),
            last=zeros,
            losses=[real(shape) for shape in slab.loss_shapes(self.layout)],
            outflow=real(len(self.domain.topology.boundaries)),
            peak=real(()),
            converged=np.True_,
        )

    def advance(
        self, state: TrefftzState, slabs: SlabNumbers, length_class: LengthClass, count: SlabCount
    ) -> tuple[TrefftzState, Slabs]:
        data = self._data.at(self.quadrature_times(slabs, length_class))
        return _advance(
            self.layout, self.system(length_class), state, data, count, size=len(slabs), quick=self.plan.quick
        )

    def _losses(
        self, state: TrefftzState, small: CellMask | None, robin: FaceMask
    ) -> tuple[Float[AnyArray, " cells"], Scalar]:
        sharing = self.plan.sharing
        return sharing.by_cell(self.domain, state.losses, small), sharing.on_faces(state.losses, robin)


@program("size")
def _advance(
    layout: Layout, system: System[Slab], state: TrefftzState, data: FaceData, count: SlabCount, *, size: int
) -> tuple[TrefftzState, Slabs]:
    """Solve and measure the first `count` slabs of a chunk of `size`. If `count` is 0, the state stays."""
    slab, matrix = system
    data = jax.tree.map(lambda g: g.astype(state.load.dtype), data)
    first = slab.load_from(layout, state.below) + state.load
    loads = slab.with_data(layout, jnp.pad(first[None], ((0, size - 1), (0, 0), (0, 0))), data)
    solved, converged = matrix.solve_in_turn(loads, count, state.last, partial(slab.feed, layout))

    measures = slab.measure(layout, solved, state.below, data)
    live = np.arange(size) < count
    on_cells, *on_faces = measures.losses
    losses = [on_cells * ((np.arange(size) > 0) | state.counts_jump), *on_faces]
    outflow = state.outflow[:, None] + jnp.cumsum(measures.outflow * live, axis=-1)
    probabilities = jnp.append(measures.probability * live, slab.probability(layout, state.below[:, :, None]))

    def newest(new: Complex[Array, "m ..."], old: Complex[Array, "..."]) -> Complex[Array, "..."]:
        return jnp.where(count > 0, new[jnp.maximum(count - 1, 0)], old)

    state = TrefftzState(
        below=newest(measures.tops, state.below),
        load=jnp.where(count > 0, 0, state.load),
        counts_jump=state.counts_jump | (count > 0),
        last=newest(solved, state.last),
        losses=[old + (new * live).sum(-1) for old, new in zip(state.losses, losses)],
        outflow=outflow[:, -1],
        peak=jnp.maximum(state.peak, jax.lax.stop_gradient(probabilities).max()),
        converged=state.converged & (converged | ~live).all(),
    )
    return state, Slabs(solved, outflow.T)
