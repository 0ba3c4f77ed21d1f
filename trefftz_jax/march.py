"""The march: assemble and factor once, then one `lax.scan` over the slabs.

The scan takes slabs in chunks. Within a chunk only the solves follow one another; the loads before
them and the jumps after them are one batch. Each chunk is checkpointed.
"""

from functools import partial
from math import isqrt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from . import progress
from ._host import replaced, take
from .assembly.domain import Domain
from .assembly.faces import square
from .assembly.slab import Slab, assemble
from .assembly.space import Space, factor_rules, joined, on_cells, tested
from .boundary import Flux, Robin
from .clock import Clock, Schedule
from .functions import Held
from .problem import Problem
from .quadrature import gauss
from .run import Run, Tally
from .scheme import Scheme
from .start import Start, start_of

# Reverse mode stores one state per chunk. Beyond this many numbers, the scan is nested.
_STORED = 2**19


class Marched(NamedTuple):
    """The arrays that a march returns."""

    flux: Flux
    space: Space
    coefficients: Complex[Array, "kept cells n"]
    tally: Tally
    converged: Bool[Array, ""]
    defect: Float[Array, ""]
    series: Any


class _State(NamedTuple):
    """What passes from chunk to chunk."""

    top: Complex[Array, "cells q"]
    last: Complex[Array, "cells n"]
    first: Complex[Array, "cells n"] | None
    kept: Complex[Array, "times cells n"] | None
    cell_losses: Float[Array, " cells"]
    face_losses: list[list[Float[Array, " faces"]]]
    outflow: Float[Array, " names"]
    peak: Float[Array, ""]
    converged: Bool[Array, ""]


@partial(jax.jit, static_argnames="scheme")
def march(
    problem: Problem,
    basis: Held,
    flux: Flux,
    clock: Clock,
    earlier: Run | None,
    wanted: Array | None,
    record: Held | None,
    limit: Array | None,
    scheme: Scheme,
) -> Marched:
    """Solve all slabs, or the first `limit`. `wanted` lists slabs to keep; `record` maps a one-slab `Run` to a pytree."""
    return _March(problem, basis.value, flux, clock, wanted, record, scheme).run(earlier, limit)


class _March:
    """The arrays of one march, while it is traced."""

    def __init__(
        self, problem: Problem, basis: Any, flux: Flux, clock: Clock, wanted: Any, record: Any, scheme: Scheme
    ) -> None:
        self.clock, self.wanted, self.record, self.scheme = clock, wanted, record, scheme
        self.domain = domain = Domain(problem, scheme.layer)
        self.plan = plan = scheme.plan
        self.flux = domain.pin(flux, basis, plan.cells.first)
        self.chunks = clock.schedule.chunks(scheme.chunk)

        def prepare(duration: Array) -> tuple[Space, Array, Slab, Any]:
            space, slab = assemble(domain, plan, basis, self.flux, scheme.orders, duration)
            defect = jnp.max(jax.vmap(basis._defect)(space.prepared))
            slab = self.rounded(slab)
            return space, defect, slab, scheme.solver.factor(jax.lax.stop_gradient(slab.blocks))

        if len(clock.schedule.lengths) == 1:
            space, self.defect, *self.slabs = prepare(clock.durations[0])
            self.space = space.stacked()
        else:
            spaces, defects, *self.slabs = jax.lax.map(prepare, clock.durations)
            self.space, self.defect = replaced(spaces, basis=Held(basis)), defects.max()
        self.offsets, weights = joined(
            factor_rules(domain, plan.cells.first, scheme.orders.space, plan.split)
        )
        self.weights = self.rounded(take(jnp.asarray(weights), plan.cells.of))

    def rounded(self, tree: Any) -> Any:
        """In the precision of the march."""
        if not self.scheme.options.single:
            return tree
        return jax.tree.map(
            lambda a: jnp.asarray(a, jnp.complex64 if jnp.iscomplexobj(a) else jnp.float32), tree
        )

    def one_slab(self, j: Any, coefficients: Any, outflow: Any = None) -> Run:
        """Slab j as a run of its own."""
        length = self.clock.length_class(j)
        clock = Clock(self.clock.edge(j), self.clock.edge(j + 1), Schedule(1))
        tally = Tally(jnp.full(1, jnp.nan), jnp.nan, outflow, jnp.nan)  # type: ignore[arg-type]
        kept = None if coefficients is None else coefficients[None]
        space = self.space.of_length(length).stacked()
        return Run(
            self.domain.problem,
            self.flux,
            clock,
            space,
            kept,
            None,
            tally,
            self.scheme.layer,
            self.scheme.orders,
        )

    def run(self, earlier: Run | None, limit: Array | None) -> Marched:
        domain, plan, chunks = self.domain, self.plan, self.chunks
        cells = np.arange(len(plan.cells.of))
        zeros = jnp.zeros((len(cells), self.slabs[0].blocks.shape[-1]), self.slabs[0].blocks.dtype)
        points = domain.place(cells, self.offsets, plan.cells.of)
        start = start_of(domain, points, earlier, partial(self.one_slab, 0), zeros.shape)
        start = Start(*self.rounded(start[:2]), start.jump)
        real = partial(jnp.zeros, dtype=self.weights.dtype)
        state = _State(
            top=start.samples,
            last=zeros,
            first=None if start.jump is None else zeros,
            kept=None if self.wanted is None else jnp.zeros((len(self.wanted), *zeros.shape), zeros.dtype),
            cell_losses=real(len(cells)),
            face_losses=[[real(len(part.faces)) for part in group.parts] for group in plan.groups],
            outflow=real(len(domain.topology.boundaries)),
            peak=(self.weights * square(start.samples) * domain.physical[:, None]).sum(),
            converged=jnp.array(True),
        )
        state, outputs = self.scan(partial(self.advance, start), state, limit)
        valid = np.flatnonzero(np.arange(chunks.size) < chunks.count[:, None])
        saved, series = jax.tree.map(lambda a: take(a, valid), outputs)
        if saved is None:
            saved = (
                state.last[None] if state.kept is None else jnp.concatenate([state.kept, state.last[None]])
            )
        if start.jump is not None:
            state = state._replace(cell_losses=state.cell_losses + start.jump(state.first))
        return Marched(self.flux, self.space, saved, self.tally(state), state.converged, self.defect, series)

    def scan(self, advance: Any, state: _State, limit: Array | None) -> tuple[_State, Any]:
        """Apply `advance` to every chunk, and join what it puts out slab by slab."""
        table = np.stack(self.chunks[1:], -1)
        if limit is not None:
            advance = partial(_up_to, limit, advance, len(table) > 1)
        if len(table) == 1:
            return advance(state, table[0])
        advance = jax.checkpoint(advance, prevent_cse=False)
        if len(table) < 16 or len(table) * (state.top.size + state.last.size) <= _STORED:
            state, outputs = jax.lax.scan(advance, state, table)
            return state, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), outputs)
        # Empty chunks fill up the last row of the nested scan; they change nothing.
        width = min(
            range(isqrt(len(table)) // 2 + 1, isqrt(len(table)) + 2), key=lambda w: (-len(table) % w, -w)
        )
        empty = np.tile(table[-1] * [1, 0, 1], (-len(table) % width, 1))
        row = jax.checkpoint(partial(jax.lax.scan, advance), prevent_cse=False)
        state, outputs = jax.lax.scan(row, state, np.vstack([table, empty]).reshape(-1, width, 3))
        return state, jax.tree.map(lambda a: a.reshape(-1, *a.shape[3:]), outputs)

    def advance(self, start: Start, state: _State, chunk: Any) -> tuple[_State, Any]:
        """Solve and measure one chunk: `count` slabs of one length from `first`, then padding."""
        (first, count, length), domain, plan, size = chunk, self.domain, self.plan, self.chunks.size
        several = len(self.clock.schedule.lengths) > 1
        slab, factors = jax.tree.map(lambda a: a[length], self.slabs) if several else self.slabs
        live, final = np.arange(size) < count, count - 1
        index = first + jnp.clip(np.arange(size), 0, jnp.maximum(final, 0))
        times = self.clock.centre(index)[:, None] + jnp.asarray(self.clock.durations)[length] * self.nodes

        data = [faces.data(domain, group, times) for faces, group in zip(slab.faces, plan.groups)]
        below = 1j * tested(slab.ends.at_time(0), plan.cells, (self.weights * state.top)[:, None, None, None])
        if start.load is not None:
            below += jnp.where(first == 0, start.load[:, None], 0)
        loads = jnp.pad(below, ((0, 0), (0, size - 1), (0, 0)))
        for faces, group, g in zip(slab.faces, plan.groups, data):
            loads = faces.add_loads(group, g, slab.time_weights, loads)
        solved, converged = self.solve(slab, factors, loads.swapaxes(0, 1), state.last)

        coefficients = solved.swapaxes(0, 1)
        bottom, top = jnp.moveaxis(on_cells(slab.ends, plan.cells, coefficients)[:, :, :, 0], 2, 0)
        jumps = bottom - jnp.concatenate([state.top[:, None], top[:, :-1]], axis=1)
        counted = live if start.jump is None else live & (index > 0)
        cell_losses = (self.weights[:, None] * square(jumps) * counted[:, None]).sum((1, 2)) / 2
        norms = ((self.weights * domain.physical[:, None])[:, None] * square(top)).sum((0, 2))
        measured = [
            faces.measure(domain, group, coefficients, g, slab.time_weights)
            for faces, group, g in zip(slab.faces, plan.groups, data)
        ]
        outflows = state.outflow[:, None] + jnp.cumsum(sum(flow for _, flow in measured) * live, axis=1)

        kept = state.kept
        if kept is not None:
            offset = self.wanted - first
            kept = jnp.where(
                ((offset >= 0) & (offset < count))[:, None, None], solved[offset.clip(0, size - 1)], kept
            )
        if self.scheme.options.progress:
            jax.debug.callback(progress.report, first + count)
        series = None
        if self.record is not None:
            series = jax.lax.map(lambda a: self.record.value(self.one_slab(*a)), (index, solved, outflows.T))
        state = _State(
            top=jnp.where(count > 0, top[:, final], state.top),
            last=jnp.where(count > 0, solved[final], state.last),
            first=None if state.first is None else jnp.where(first == 0, solved[0], state.first),
            kept=kept,
            cell_losses=state.cell_losses + cell_losses,
            face_losses=jax.tree.map(
                lambda a, b: a + (b * live).sum(1), state.face_losses, [m for m, _ in measured]
            ),
            outflow=outflows[:, -1],
            peak=jnp.maximum(state.peak, jax.lax.stop_gradient(norms * live).max()),
            converged=state.converged & (converged | ~live).all(),
        )
        return state, (solved if self.scheme.options.save == "all" else None, series)

    @property
    def nodes(self) -> np.ndarray:
        """The time points of a slab of length 1, from its centre."""
        return gauss(self.scheme.orders.time)[0] - 0.5

    def solve(
        self, slab: Slab, factors: Any, loads: Complex[Array, "m cells n"], last: Array
    ) -> tuple[Array, Array]:
        """Solve a chunk's slabs in turn. The first one's load already holds the slab below."""

        def step(carry: tuple[Array, Array], load: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            guess, below = carry
            x, converged = self.scheme.solver.solve(slab.blocks, factors, load + below, guess)
            above = on_cells(slab.coupling, self.plan.cells, x[:, None]).reshape(len(x), -1)
            return (x, above if above.shape == x.shape else above[:, slab.coupling.kept]), (x, converged)

        if len(loads) == 1:
            x, converged = self.scheme.solver.solve(slab.blocks, factors, loads[0], last)
            return x[None], converged[None]
        return jax.lax.scan(step, (last, jnp.zeros_like(last)), loads)[1]

    def tally(self, state: _State) -> Tally:
        """Share each face's loss among its cells; a layer's interface counts for the cell inside."""
        domain, losses, robin = self.domain, state.cell_losses * self.domain.physical, 0.0
        owners, shares = [], []
        for group, face_losses in zip(self.plan.groups, state.face_losses):
            for part, loss in zip(group.parts, face_losses):
                cells = group.cell[part.sides]
                inside = domain.physical[cells]
                owners.append(cells.ravel())
                shares.append(
                    (loss[:, None] * (inside / np.maximum(inside.sum(1, keepdims=True), 1))).ravel()
                )
                if part.label >= 0 and isinstance(domain.condition(part.label), Robin):
                    robin += (loss * inside[:, 0]).sum()
        losses = losses.at[np.concatenate(owners)].add(jnp.concatenate(shares).astype(losses.dtype))
        return Tally(
            take(losses, domain.inside), jnp.asarray(robin), state.outflow, jax.lax.stop_gradient(state.peak)
        )


def _up_to(limit: Array, advance: Any, skip: bool, state: _State, chunk: Any) -> tuple[_State, Any]:
    """Advance through no more than the first `limit` slabs, keeping none; `skip` the chunks after them."""
    chunk = chunk[0], jnp.clip(limit - chunk[0], 0, chunk[1]), chunk[2]
    if not skip:
        return advance(state, chunk)
    return jax.lax.cond(chunk[1] > 0, lambda: advance(state, chunk)[0], lambda: state), (None, None)
