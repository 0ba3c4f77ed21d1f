"""The march as one `lax.scan` over checkpointed chunks, for `jit`, `vmap` and `grad`."""

from collections.abc import Callable
from functools import partial
from math import isqrt
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from .._tracing import AnyArray, is_traced, take
from ..mesh.clock import Schedule
from . import progress
from .record import Recorder
from .stepper import MarchState, Stepper

# Reverse mode stores one state per chunk. Beyond this many numbers, the scan is nested.
_STORED = 2**19
# It marches through each chunk again, unless they are so few and all states together have so few numbers.
_FEW_CHUNKS = 4
_SHORT_RUN = 2**17
_FEW_ROWS = 2


def scan(
    stepper: Stepper,
    state: MarchState,
    wanted: AnyArray | None,
    recorder: Recorder | None,
    limit: Array | None = None,
) -> tuple[MarchState, Array, Any]:
    """Like `loop`. With a `limit`, it stops after so many slabs."""
    size = stepper.chunk
    chunks = _chunks(stepper.clock.schedule, size)
    keeper = None if wanted is None else _Keeper(wanted, chunks)

    def through(carry: tuple[MarchState, Array | None], chunk: AnyArray) -> tuple[tuple, tuple]:
        state, kept = carry
        first, count, length = chunk
        slabs = first + jnp.clip(np.arange(size), 0, jnp.maximum(count - 1, 0))
        later, solved = stepper.advance(state, slabs, length, count)
        # In single precision, a tally may have met a number in double precision.
        state = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), later, state)
        coefficients = stepper.stored(solved.coefficients)
        if keeper is not None:
            kept = keeper.updated(kept, coefficients, first, count)
        if stepper.options.progress:
            jax.debug.callback(progress.report, first + count)
        series = recorder and recorder.traced(slabs, solved)
        return (state, kept), (coefficients if kept is None else None, series)

    kept = None if wanted is None else stepper.empty_rows(state, len(wanted))
    step = through if limit is None else partial(_up_to, limit, through, len(chunks) > 1)
    carried = sum(np.size(leaf) for leaf in jax.tree.leaves(state))
    (state, kept), outputs = _over_chunks(step, (state, kept), chunks, carried)
    live = np.flatnonzero(np.arange(size) < chunks[:, 1:2])
    every, series = jax.tree.map(lambda a: take(a, live), outputs)
    return state, every if kept is None else kept, series


class _Keeper:
    """Copies the rows of the `wanted` slabs out of each chunk."""

    def __init__(self, wanted: AnyArray, chunks: NDArray) -> None:
        self.wanted = wanted
        # If each chunk has one of them at most, that one row is written, and not all of them anew.
        self.is_sparse = not is_traced(wanted) and len(wanted) > _FEW_ROWS
        if self.is_sparse:
            self.is_sparse = bool((np.diff(np.searchsorted(chunks[:, 0], wanted, "right")) > 0).all())

    def updated(self, kept: AnyArray, rows: Array, first: AnyArray, count: AnyArray) -> Array:
        place = self.wanted - first
        here = (place >= 0) & (place < count)
        place = jnp.clip(place, 0, len(rows) - 1)
        if not self.is_sparse:
            return jnp.where(here.reshape(-1, *[1] * (rows.ndim - 1)), rows[place], kept)
        slot = jnp.argmax(here)
        row = jnp.where(here.any(), rows[place[slot]], kept[slot])
        return jax.lax.dynamic_update_index_in_dim(kept, row, slot, 0)


def _chunks(schedule: Schedule, size: int) -> NDArray:
    """Each chunk's first slab, count of slabs, and length of slab by its number."""
    starts, totals, lengths = schedule.stretches
    stretch = np.repeat(np.arange(len(totals)), -(-totals // size))
    offset = size * (np.arange(len(stretch)) - np.searchsorted(stretch, stretch))
    return np.stack(
        [starts[stretch] + offset, np.minimum(size, totals[stretch] - offset), lengths[stretch]], -1
    )


def _over_chunks(step: Callable, carry: tuple, chunks: NDArray, carried: int) -> tuple[tuple, Any]:
    """Apply `step` to every chunk, and join what it puts out slab by slab. `carried` is the carry's size."""
    if len(chunks) == 1:
        return step(carry, chunks[0])
    if len(chunks) > _FEW_CHUNKS or chunks[:, 1].sum() * carried > _SHORT_RUN:
        step = jax.checkpoint(step, prevent_cse=False)
    if len(chunks) < 16 or len(chunks) * carried <= _STORED:
        carry, outputs = jax.lax.scan(step, carry, chunks)
        return carry, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), outputs)
    # Empty chunks fill up the last row of the nested scan; they change nothing.
    root = isqrt(len(chunks))
    width = min(range(root // 2 + 1, root + 2), key=lambda w: (-len(chunks) % w, -w))
    empty = np.tile(chunks[-1] * [1, 0, 1], (-len(chunks) % width, 1))
    row = jax.checkpoint(partial(jax.lax.scan, step), prevent_cse=False)
    carry, outputs = jax.lax.scan(row, carry, np.vstack([chunks, empty]).reshape(-1, width, 3))
    return carry, jax.tree.map(lambda a: a.reshape(-1, *a.shape[3:]), outputs)


def _up_to(limit: Array, step: Callable, skip: bool, carry: tuple, chunk: AnyArray) -> tuple[tuple, tuple]:
    """Take no more than the first `limit` slabs, putting out none; `skip` the chunks after them."""
    first, count, length = chunk
    chunk = first, jnp.clip(limit - first, 0, count), length
    if not skip:
        return step(carry, chunk)
    return jax.lax.cond(chunk[1] > 0, lambda: step(carry, chunk)[0], lambda: carry), (None, None)
