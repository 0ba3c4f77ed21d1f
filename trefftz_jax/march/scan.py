"""The march as one `lax.scan` over the chunks, for use under `jit`, `vmap` and `grad`.

It does the same as `loop`. The rest of this module keeps the memory of a gradient small: reverse mode stores
only the state between chunks, and computes each chunk again when it needs the values inside.
"""

from collections.abc import Callable
from functools import partial
from math import isqrt

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree
from numpy.typing import NDArray

from .._tracing import AnyArray, is_traced, staged, take
from ..mesh.clock import Schedule
from . import progress
from .record import Recorder
from .stepper import MarchState, Rows, SlabCount, SlabNumbers, Stepper

# These limits are heuristics that trade memory against time. If the states between all chunks hold more than
# this many numbers, two scans are nested, so that only about √chunks states are stored at a time.
_STORED = 2**19
# A run with at most this many chunks, whose slabs' states hold at most this many numbers in all, stores
# everything and computes nothing twice.
_FEW_CHUNKS = 4
_SHORT_RUN = 2**17
# If no more than this many rows are kept, every chunk simply rewrites all of them.
_FEW_ROWS = 2

# A chunk is its first slab, its number of slabs, and their length class.
_Chunk = Int[AnyArray, " 3"]
_Chunks = Int[NDArray, "chunks 3"]


def scan(
    stepper: Stepper,
    state: MarchState,
    wanted: SlabNumbers | None,
    recorder: Recorder | None,
    limit: SlabCount | None = None,
) -> tuple[MarchState, Rows, PyTree]:
    """Advance the state through all slabs of the stepper's clock, or only through the first `limit`.

    Returns the last state, the rows of the `wanted` slabs (of all slabs, if that is None), and the results of
    the recorder.
    """
    size = stepper.chunk
    chunks = _chunks(stepper.clock.schedule, size)
    selector = None if wanted is None else _RowSelector(wanted, chunks)

    def one_chunk(carry: tuple[MarchState, Rows | None], chunk: _Chunk) -> tuple[tuple, tuple]:
        state, kept = carry
        first, count, length_class = chunk
        slabs = first + jnp.clip(np.arange(size), 0, jnp.maximum(count - 1, 0))
        advanced, solved = stepper.advance(state, slabs, length_class, count)
        # A scan must keep the types of its carry, but a sum in single precision may have been promoted.
        state = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), advanced, state)
        coefficients = stepper.stored(solved.coefficients)
        if selector is not None:
            kept = selector.updated(kept, coefficients, first, count)
        if stepper.options.progress:
            jax.debug.callback(progress.report, first + count)
        series = recorder and recorder.traced(slabs, solved)
        return (state, kept), (coefficients if kept is None else None, series)

    kept = None if wanted is None else stepper.empty_rows(state, len(wanted))
    step = one_chunk if limit is None else partial(_up_to, limit, one_chunk, len(chunks) > 1)
    state_size = sum(np.size(leaf) for leaf in jax.tree.leaves(state))
    (state, kept), outputs = _over_chunks(step, (state, kept), chunks, state_size)
    # Drop the outputs of the slabs that only padded a chunk.
    live = np.flatnonzero(np.arange(size) < chunks[:, 1:2])
    all_rows, series = jax.tree.map(lambda a: take(a, live), outputs)
    return state, all_rows if kept is None else kept, series


class _RowSelector:
    """Copies the rows of the `wanted` slabs out of each chunk, into the array of kept rows."""

    def __init__(self, wanted: SlabNumbers, chunks: _Chunks) -> None:
        self.wanted = wanted
        # If no chunk has more than one wanted slab, a chunk writes just that row and leaves the others alone.
        self.is_sparse = not is_traced(wanted) and len(wanted) > _FEW_ROWS
        if self.is_sparse:
            self.is_sparse = bool((np.diff(np.searchsorted(chunks[:, 0], wanted, "right")) > 0).all())

    def updated(self, kept: Rows, rows: Rows, first: Int[AnyArray, ""], count: SlabCount) -> Rows:
        place = self.wanted - first
        here = (place >= 0) & (place < count)
        place = jnp.clip(place, 0, len(rows) - 1)
        if not self.is_sparse:
            return jnp.where(here.reshape(-1, *[1] * (rows.ndim - 1)), rows[place], kept)
        slot = jnp.argmax(here)
        row = jnp.where(here.any(), rows[place[slot]], kept[slot])
        return jax.lax.dynamic_update_index_in_dim(kept, row, slot, 0)


def _chunks(schedule: Schedule, size: int) -> _Chunks:
    """Cut each stretch of equal slabs into chunks of at most that size."""
    starts, totals, lengths = schedule.stretches
    stretch = np.repeat(np.arange(len(totals)), -(-totals // size))
    offset = size * (np.arange(len(stretch)) - np.searchsorted(stretch, stretch))
    return np.stack(
        [starts[stretch] + offset, np.minimum(size, totals[stretch] - offset), lengths[stretch]], -1
    )


def _over_chunks(step: Callable, carry: tuple, chunks: _Chunks, state_size: int) -> tuple[tuple, PyTree]:
    """Scan `step` over the chunks, and join its outputs into arrays with one row for each slab."""
    if len(chunks) == 1:
        return step(carry, chunks[0])
    if len(chunks) > _FEW_CHUNKS or chunks[:, 1].sum() * state_size > _SHORT_RUN:
        step = jax.checkpoint(step, prevent_cse=False)
    if len(chunks) < 16 or len(chunks) * state_size <= _STORED:
        carry, outputs = jax.lax.scan(step, carry, staged(chunks))
        return carry, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), outputs)
    # The chunks are laid out as a nearly square table. Empty chunks, which change nothing, fill its last row.
    root = isqrt(len(chunks))
    width = min(range(root // 2 + 1, root + 2), key=lambda w: (-len(chunks) % w, -w))
    empty = np.tile(chunks[-1] * [1, 0, 1], (-len(chunks) % width, 1))
    row = jax.checkpoint(partial(jax.lax.scan, step), prevent_cse=False)
    carry, outputs = jax.lax.scan(row, carry, staged(np.vstack([chunks, empty]).reshape(-1, width, 3)))
    return carry, jax.tree.map(lambda a: a.reshape(-1, *a.shape[3:]), outputs)


def _up_to(limit: SlabCount, step: Callable, skip: bool, carry: tuple, chunk: _Chunk) -> tuple[tuple, tuple]:
    """A `step` that advances only those slabs of its chunk that come before the `limit`.

    With `skip`, a chunk that lies wholly after the limit is not computed at all, and no chunk has outputs.
    """
    first, count, length_class = chunk
    chunk = first, jnp.clip(limit - first, 0, count), length_class
    if not skip:
        return step(carry, chunk)
    return jax.lax.cond(chunk[1] > 0, lambda: step(carry, chunk)[0], lambda: carry), (None, None)
