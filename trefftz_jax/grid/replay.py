"""ψ at any time, from the states that a march stored at the start of some slabs.

The march is repeated from the last stored state before that time, up to the slab that contains it. One
shorter step of the same scheme then reaches the time itself.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.typing import NDArray

from .._tracing import AnyArray, compiling, in_blocks, is_traced, program, staged
from .._tracing.values import Tree
from ..mesh.clock import Clock, Schedule
from .arrays import Psi, broadcast_along
from .equation import Equation
from .kinds import step_for
from .step import SchemeState, Step, combined
from .sweeper import Backend

# Times are processed in batches that hold about this many values of ψ.
_BATCH = 2**19
# A time within this fraction of a slab from its edge counts as being on the edge.
_ON_EDGE = 1e-11

Which = Int[AnyArray, " batch"]
"""The index of each member of a batch among all the times that were asked for."""


def checkpoints(schedule: Schedule, stride: int) -> Int[NDArray, " kept"]:
    """Every `stride`-th slab, counted from the start of each stretch of equal slabs."""
    starts, counts, _ = schedule.stretches
    return np.concatenate([start + np.arange(0, count, stride) for start, count in zip(starts, counts)])


class Replay(NamedTuple):
    """What a march on a grid has stored.

    Attributes:
        states: The state at the start of each of the `stored` slabs.
        end: ψ at t1.
    """

    equation: Equation
    clock: Clock
    states: Complex[AnyArray, "kept splittings ..."]
    stored: Int[AnyArray, " kept"]
    end: Complex[AnyArray, "..."]

    def measured(
        self,
        measure: Callable[[Psi, Which], Tree],
        t: Float[AnyArray, " times"],
        rows: Int[AnyArray, " times"],
        stride: int,
        size: int,
    ) -> Tree:
        """Apply `measure(psi, which)` to batches of ψ at the times `t[which]`, and join the results.

        Args:
            rows: For each time, the stored state from which it is reached in at most `stride` steps.
            size: Roughly how many numbers the measure holds for each time.
        """
        at_once = max(1, _BATCH // max(size, self.end.size))
        numbers = np.arange(len(t))
        if compiling() or is_traced((self, t)):
            together = at_once if len(self.clock.schedule.lengths) == 1 else 1

            def of_block(t: Float[AnyArray, " batch"], rows: Int[AnyArray, " batch"], which: Which) -> Tree:
                return measure(_in_jax(self, t, rows, stride=stride), which)

            return in_blocks(of_block, (t, rows, numbers), together)
        order = np.argsort(t, kind="stable")
        found = [measure(psi, order[block]) for block, psi in self._in_numpy(t[order], rows[order], at_once)]

        def in_given_order(*parts: AnyArray) -> AnyArray:
            return (jnp if is_traced(parts) else np).concatenate(parts)[np.argsort(order)]

        return jax.tree.map(in_given_order, *found)

    def step(
        self, slab: Int[AnyArray, ""], backend: Backend, fractions: Float[AnyArray, " batch"] | None = None
    ) -> Step:
        length_class = self.clock.length_class(slab)
        duration = self.clock.edge(slab + 1) - self.clock.edge(slab)
        if not is_traced(length_class):
            # Use exactly the same number as the march did, so that the maps are found in the cache.
            duration = self.clock.durations[length_class]
        single = self.end.dtype == np.complex64
        return step_for(self.equation, length_class, duration, backend, single=single, fractions=fractions)

    def _in_numpy(
        self, t: Float[NDArray, " times"], rows: Int[NDArray, " times"], at_once: int
    ) -> Iterator[tuple[slice, Complex[NDArray, "batch ..."]]]:
        """Yield ψ for ascending times, in batches. The march carries on from one time to the next."""
        clock = self.clock
        slabs = clock.slab(t)[0]
        fractions = (t - clock.edge(slabs)) / (clock.edge(slabs + 1) - clock.edge(slabs))
        tops = {slab - 1: row for row, slab in enumerate(self.stored.tolist())}
        reached, state = -1, self.states[0]
        steps: dict[int, Step] = {}

        def bottom(slab: int, row: int) -> Complex[NDArray, "splittings ..."]:
            nonlocal reached, state
            if not self.stored[row] <= reached <= slab:
                reached, state = self.stored[row], self.states[row]
            for own in range(reached, slab):
                length_class = int(clock.length_class(own))
                step = steps[length_class] = steps.get(length_class) or self.step(own, Backend(in_jax=False))
                later, _ = step(tuple(state[:, None]), step.forcing(clock.edge(np.array([own]))))
                state = np.stack(later)[:, 0]
            reached = max(reached, slab)
            return state

        for start in range(0, len(t), at_once):
            block = slice(start, start + at_once)
            psi = np.empty((len(t[block]), *self.end.shape), self.end.dtype)
            pending: dict[int, list] = {}
            for i, (slab, row, fraction) in enumerate(zip(slabs[block], rows[block], fractions[block])):
                if fraction > 1 - _ON_EDGE and slab == clock.schedule.steps - 1:
                    psi[i] = self.end
                elif fraction > 1 - _ON_EDGE and slab in tops:
                    psi[i] = combined(self.states[tops[slab]], self.equation)
                elif fraction < _ON_EDGE:
                    psi[i] = combined(list(bottom(slab, row)), self.equation)
                else:
                    pending.setdefault(int(clock.length_class(slab)), []).append((i, bottom(slab, row)))
            for members in pending.values():
                which, states = map(np.array, zip(*members))
                own = slabs[block][which]
                step = self.step(own[0], Backend(in_jax=False), fractions[block][which].clip(0, 1))
                results, _ = step(tuple(states.swapaxes(0, 1)), step.forcing(clock.edge(own)))
                psi[which] = combined(results, self.equation)
            yield block, psi


@program("stride")
def _in_jax(
    replay: Replay, t: Float[AnyArray, " times"], rows: Int[AnyArray, " times"], *, stride: int
) -> Complex[AnyArray, "times ..."]:
    """ψ at times whose slabs all have the same length."""
    clock, backend = replay.clock, Backend(in_jax=True)
    slabs = clock.slab(t)[0]
    state = tuple(jnp.asarray(replay.states)[rows].swapaxes(0, 1))
    if stride > 1:
        whole = replay.step(slabs[0], backend)

        def one_step(state: SchemeState, count: Int[AnyArray, ""]) -> tuple[SchemeState, None]:
            slab = jnp.asarray(replay.stored)[rows] + count
            later, _ = whole(state, whole.forcing(clock.edge(jnp.minimum(slab, slabs))))
            wanted = broadcast_along(slab < slabs, -1 - replay.equation.grid.rank)
            return tuple(jnp.where(wanted, new, old) for new, old in zip(later, state)), None

        counts = staged(np.arange(stride - 1))
        state, _ = jax.lax.scan(jax.checkpoint(one_step, prevent_cse=False), state, counts)
    fractions = (t - clock.edge(slabs)) / (clock.edge(slabs + 1) - clock.edge(slabs))
    # Times outside the run give NaN in the end, and must not spoil a gradient before that.
    step = replay.step(slabs[0], backend, jnp.where(abs(fractions - 0.5) < 0.51, fractions, 0))
    return combined(step(state, step.forcing(clock.edge(slabs)))[0], replay.equation)
