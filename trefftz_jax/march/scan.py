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

from .._tracing import AnyArray, take
from ..mesh.clock import Schedule
from . import progress
from .advance import State
from .record import Recorder
from .setup import Setup

# Reverse mode stores one state per chunk. Beyond this many numbers, the scan is nested.
_STORED = 2**19


def scan(
    setup: Setup, state: State, wanted: AnyArray | None, recorder: Recorder | None, limit: Array | None = None
) -> tuple[State, Array, Any]:
    """Like `loop`. With a `limit`, it stops after so many slabs."""
    plan = setup.plan
    size = plan.chunk
    chunks = _chunks(setup.clock.schedule, size)

    def through(carry: tuple[State, Array | None], chunk: AnyArray) -> tuple[tuple, tuple]:
        state, kept = carry
        first, count, length = chunk
        slabs = first + jnp.clip(np.arange(size), 0, jnp.maximum(count - 1, 0))
        state, solved = setup.advance(state, slabs, length, count)
        coefficients = setup.layout.by_device(solved.coefficients)
        if kept is not None:
            place = wanted - first
            here = (place >= 0) & (place < count)
            kept = jnp.where(here[:, None, None], coefficients[place.clip(0, size - 1)], kept)
        if plan.options.progress:
            jax.debug.callback(progress.report, first + count)
        series = recorder and recorder.traced(slabs, *solved)
        return (state, kept), (coefficients if kept is None else None, series)

    kept = None
    if wanted is not None:
        kept = setup.layout.by_device(jnp.zeros((len(wanted), *state.last.shape), state.last.dtype))
    step = through if limit is None else partial(_up_to, limit, through, len(chunks) > 1)
    (state, kept), outputs = _over_chunks(step, (state, kept), chunks, state.below.size + state.last.size)
    live = np.flatnonzero(np.arange(size) < chunks[:, 1:2])
    every, series = jax.tree.map(lambda a: take(a, live), outputs)
    return state, every if kept is None else kept, series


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
