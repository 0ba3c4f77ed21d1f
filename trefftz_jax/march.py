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
from .assembly.space import Space, factor_rules, joined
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
    coefficients: Any
    tally: Tally
    converged: Bool[Array, ""]
    defect: Float[Array, ""]
    series: Any


class _State(NamedTuple):
    """What passes from chunk to chunk. Samples stay in their tiles, and so on their device."""

    top: Complex[Array, "tiles size q"]
    last: Complex[Array, "cells n"]
    first: Complex[Array, "cells n"] | None
    kept: Complex[Array, "times cells n"] | None
    cell_losses: Float[Array, "tiles size"]
    face_losses: list[Float[Array, "tiles size"]]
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
    """Solve all slabs, or the first `limit`.

    `wanted` lists slabs to keep, and `record` maps a one-slab `Run` to a pytree.
    """
    return _March(problem, basis.value, flux, clock, wanted, record, scheme).run(earlier, limit)


class _March:
    """The arrays of one march, while it is traced."""

    def __init__(
        self, problem: Problem, basis: Any, flux: Flux, clock: Clock, wanted: Any, record: Any, scheme: Scheme
    ) -> None:
        self.clock, self.wanted, self.record, self.scheme = clock, wanted, record, scheme
        self.domain = domain = Domain(problem, scheme.layer)
        self.plan = plan = scheme.plan
        self.tiling, self.spread = plan.cells.tiling, scheme.options.spread
        self.flux = domain.pin(flux, basis, plan.cells.first)
        self.chunks = clock.schedule.chunks(scheme.chunk)

        def prepare(duration: Array) -> tuple[Space, Array, Slab, Any]:
            space, slab = assemble(domain, plan, basis, self.flux, scheme.orders, duration)
            defect = jnp.max(jax.vmap(basis._defect)(space.prepared))
            slab = self.rounded(Slab(slab.blocks, *self.spread(slab[1:])))
            return space, defect, slab, scheme.solver.factor(jax.lax.stop_gradient(slab.blocks))

        if len(clock.schedule.lengths) == 1:
            space, self.defect, *self.slabs = prepare(clock.durations[0])
            self.space = space.stacked()
        else:
            spaces, defects, *self.slabs = jax.lax.map(prepare, clock.durations)
            self.space, self.defect = replaced(spaces, basis=Held(basis)), defects.max()
        rule = joined(factor_rules(domain, plan.cells.first, scheme.orders.space, plan.split))
        self.offsets, weights = (take(part, self.tiling.classes)[:, None] for part in rule)
        self.weights = self.rounded(jnp.asarray(weights))
        self.counted = self.tiling.real & domain.physical[self.tiling.members]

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
        kept: Any = None if coefficients is None else coefficients[None]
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
        domain, chunks, members, blocks = self.domain, self.chunks, self.tiling.members, self.slabs[0].blocks
        zeros = self.spread(jnp.zeros((domain.topology.n_cells, blocks.shape[-1]), blocks.dtype))
        points = self.spread(domain.place(members, self.offsets))
        start = start_of(domain, members, points, earlier, partial(self.one_slab, 0), zeros.shape)
        start = start._replace(samples=self.rounded(start.samples), load=self.rounded(start.load))
        real = partial(jnp.zeros, dtype=self.weights.dtype)
        state = _State(
            top=self.spread(start.samples),
            last=zeros,
            first=None if start.jump is None else zeros,
            kept=None if self.wanted is None else jnp.zeros((len(self.wanted), *zeros.shape), zeros.dtype),
            cell_losses=real(members.shape),
            face_losses=[real(part.classes.tiling.members.shape) for part in self.plan.parts],
            outflow=real(len(domain.topology.boundaries)),
            peak=((self.weights * square(start.samples)).sum(-1) * self.counted).sum(),
            converged=jnp.array(True),
        )
        state, outputs = self.scan(partial(self.advance, start), state, limit)
        valid = np.flatnonzero(np.arange(chunks.size) < chunks.count[:, None])
        saved, series = jax.tree.map(lambda a: take(a, valid), outputs)
        if saved is None:
            saved = (
                state.last[None] if state.kept is None else jnp.concatenate([state.kept, state.last[None]])
            )
        # JAX can return an array in equal shares only, so spare cells fill up the last one.
        saved = self.spread(jnp.pad(saved, ((0, 0), (0, -len(zeros) % self.spread.shares), (0, 0))), 1)
        whole = Marched(
            self.flux, self.space, None, self.tally(state, start), state.converged, self.defect, series
        )
        return self.spread(whole, None)._replace(coefficients=saved)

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

        data = [faces.data(domain, part, times) for faces, part in zip(slab.faces, plan.parts)]
        below = 1j * slab.ends.at_time(0).adjoint((self.weights * state.top)[:, :, None, None])
        below = self.tiling.untile(self.spread(below, None))
        if start.load is not None:
            below += jnp.where(first == 0, start.load, 0)
        loads = jnp.pad(below[:, None], ((0, 0), (0, size - 1), (0, 0)))
        for faces, part, g in zip(slab.faces, plan.parts, data):
            loads = faces.add_loads(part, g, loads)
        solved, converged = self.solve(slab, factors, self.spread(loads).swapaxes(0, 1), state.last)

        coefficients = self.spread(solved.swapaxes(0, 1), None)
        ends = slab.ends.apply(self.spread(take(coefficients, self.tiling.members)))
        bottom, top, weights = ends[..., 0, 0, :], ends[..., 1, 0, :], self.weights[:, None]
        jumps = bottom - jnp.concatenate([state.top[:, :, None], top[:, :, :-1]], axis=2)
        counted = live if start.jump is None else live & (index > 0)
        cell_losses = (weights * square(jumps) * counted[:, None]).sum((2, 3)) / 2
        norms = ((weights * square(top)).sum(-1) * self.counted[..., None]).sum((0, 1))
        face_losses, flows = zip(
            *(
                f.measure(domain, p, coefficients, g, self.spread)
                for f, p, g in zip(slab.faces, plan.parts, data)
            )
        )
        flow = sum(flows, jnp.zeros((len(state.outflow), size), norms.dtype))
        outflows = state.outflow[:, None] + jnp.cumsum(flow * live, axis=1)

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
            top=jnp.where(count > 0, top[:, :, final], state.top),
            last=jnp.where(count > 0, solved[final], state.last),
            first=None if state.first is None else jnp.where(first == 0, solved[0], state.first),
            kept=self.spread(kept, 1),
            cell_losses=state.cell_losses + cell_losses,
            face_losses=[old + (new * live).sum(-1) for old, new in zip(state.face_losses, face_losses)],
            outflow=outflows[:, -1],
            peak=jnp.maximum(state.peak, jax.lax.stop_gradient(norms * live).max()),
            converged=state.converged & (converged | ~live).all(),
        )
        return state, (self.spread(solved, 1) if self.scheme.options.save == "all" else None, series)

    @property
    def nodes(self) -> np.ndarray:
        """The time points of a slab of length 1, from its centre."""
        return gauss(self.scheme.orders.time)[0] - 0.5

    def solve(
        self, slab: Slab, factors: Any, loads: Complex[Array, "m cells n"], last: Array
    ) -> tuple[Array, Array]:
        """Solve a chunk's slabs in turn. The first one's load already holds the slab below."""

        def feed(x: Array) -> Array:
            above = self.tiling.untile(slab.coupling.apply(take(x, self.tiling.members))).reshape(len(x), -1)
            return above if above.shape == x.shape else above[:, slab.coupling.kept]

        return self.scheme.solver.solve_in_turn(slab.blocks, factors, loads, last, feed)

    def tally(self, state: _State, start: Start) -> Tally:
        """Share each face's loss among its cells; a layer's interface counts for the cell inside."""
        domain, losses, robin = self.domain, self.tiling.untile(state.cell_losses), 0.0
        if start.jump is not None and state.first is not None:
            losses += start.jump(state.first)
        owners, shares = [], []
        for part, tiled in zip(self.plan.parts, state.face_losses):
            loss, inside = part.classes.tiling.untile(tiled), domain.physical[part.cells]
            owners.append(part.cells.ravel())
            shares.append((loss[:, None] * (inside / np.maximum(inside.sum(1, keepdims=True), 1))).ravel())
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
