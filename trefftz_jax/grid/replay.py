"""ψ at any time, from the states that a march kept at the bottoms of some slabs.

From the nearest such state below, the march is repeated up to the slab that holds the time. One more step of
the same scheme, cut short, then reaches the time itself.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, compiling, in_blocks, is_traced, program
from .._tracing.values import Tree
from ..mesh.clock import Clock, Schedule
from .arrays import lying
from .equation import Equation
from .kinds import step_for
from .step import Step, combined
from .sweeper import Machine

# About so many values of ψ are held at once.
_BATCH = 2**19
# A time that is within this share of a slab from its edge is on the edge.
_ON_EDGE = 1e-11


def checkpoints(schedule: Schedule, stride: int) -> NDArray:
    """Every so many slabs, counted from the start of each stretch of equal ones."""
    starts, counts, _ = schedule.stretches
    return np.concatenate([start + np.arange(0, count, stride) for start, count in zip(starts, counts)])


class Replay(NamedTuple):
    """What a march kept.

    Attributes:
        states: The state (kept, splittings, …nodes) at the bottom of each of the slabs `stored`.
        end: ψ at t1.
    """

    equation: Equation
    clock: Clock
    states: AnyArray
    stored: AnyArray
    end: AnyArray

    def measured(
        self,
        measure: Callable[[AnyArray, AnyArray], Tree],
        t: AnyArray,
        rows: AnyArray,
        stride: int,
        size: int,
    ) -> Tree:
        """`measure(psi, which)` for ψ (some, …nodes) at the times `t[which]`, joined over all times.

        Args:
            rows: For each time, the stored state from which it is reached in no more than `stride` steps.
            size: About how many numbers the measure holds for each time.
        """
        at_once = max(1, _BATCH // max(size, self.end.size))
        numbers = np.arange(len(t))
        if compiling() or is_traced((self, t)):
            together = at_once if len(self.clock.schedule.lengths) == 1 else 1

            def of_block(t: AnyArray, rows: AnyArray, which: AnyArray) -> Tree:
                return measure(_in_jax(self, t, rows, stride=stride), which)

            return in_blocks(of_block, (t, rows, numbers), together)
        order = np.argsort(t, kind="stable")
        found = [measure(psi, order[block]) for block, psi in self._in_numpy(t[order], rows[order], at_once)]
        return jax.tree.map(lambda *parts: _joined(parts)[np.argsort(order)], *found)

    def step(self, slab: AnyArray, machine: Machine, fractions: AnyArray | None = None) -> Step:
        length = self.clock.length_class(slab)
        duration = self.clock.edge(slab + 1) - self.clock.edge(slab)
        if not is_traced(length):
            # The same number as in the march, so that the maps are found in the cache.
            duration = self.clock.durations[length]
        single = self.end.dtype == np.complex64
        return step_for(self.equation, length, duration, machine, single=single, fractions=fractions)

    def _in_numpy(self, t: NDArray, rows: NDArray, at_once: int) -> Iterator[tuple[slice, NDArray]]:
        """For rising times, block by block. The repeated march goes on from one time to the next."""
        clock = self.clock
        slabs = clock.slab(t)[0]
        fractions = (t - clock.edge(slabs)) / (clock.edge(slabs + 1) - clock.edge(slabs))
        tops = {slab - 1: row for row, slab in enumerate(self.stored.tolist())}
        reached, state = -1, self.states[0]
        steps: dict[int, Step] = {}

        def bottom(slab: int, row: int) -> NDArray:
            nonlocal reached, state
            if not self.stored[row] <= reached <= slab:
                reached, state = self.stored[row], self.states[row]
            for own in range(reached, slab):
                length = int(clock.length_class(own))
                step = steps[length] = steps.get(length) or self.step(own, Machine(in_jax=False))
                state = np.stack(step(tuple(state[:, None]), step.forcing(clock.edge(np.array([own]))))[0])[
                    :, 0
                ]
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
                step = self.step(own[0], Machine(in_jax=False), fractions[block][which].clip(0, 1))
                results, _ = step(tuple(states.swapaxes(0, 1)), step.forcing(clock.edge(own)))
                psi[which] = combined(results, self.equation)
            yield block, psi


@program("stride")
def _in_jax(replay: Replay, t: AnyArray, rows: AnyArray, *, stride: int) -> AnyArray:
    """ψ (times, …nodes) at times whose slabs all have one length."""
    clock, machine = replay.clock, Machine(in_jax=True)
    slabs = clock.slab(t)[0]
    state = tuple(jnp.asarray(replay.states)[rows].swapaxes(0, 1))
    if stride > 1:
        whole = replay.step(slabs[0], machine)

        def onwards(state: tuple, count: AnyArray) -> tuple[tuple, None]:
            slab = jnp.asarray(replay.stored)[rows] + count
            later, _ = whole(state, whole.forcing(clock.edge(jnp.minimum(slab, slabs))))
            wanted = lying(slab < slabs, -1 - replay.equation.grid.rank)
            return tuple(jnp.where(wanted, new, old) for new, old in zip(later, state)), None

        state, _ = jax.lax.scan(jax.checkpoint(onwards, prevent_cse=False), state, np.arange(stride - 1))
    fractions = (t - clock.edge(slabs)) / (clock.edge(slabs + 1) - clock.edge(slabs))
    # Times outside the run give NaN in the end, and must not spoil a gradient before that.
    step = replay.step(slabs[0], machine, jnp.where(abs(fractions - 0.5) < 0.51, fractions, 0))
    return combined(step(state, step.forcing(clock.edge(slabs)))[0], replay.equation)


def _joined(parts: tuple) -> AnyArray:
    return (jnp if is_traced(parts) else np).concatenate(parts)
