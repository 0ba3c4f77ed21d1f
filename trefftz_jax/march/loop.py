"""The march as a Python loop over the chunks, for concrete values.

Only single chunks are compiled, so no program depends on the number of steps, and Ctrl-C interrupts a run.
"""

import jax
import numpy as np
from jaxtyping import Int, PyTree
from numpy.typing import NDArray

from .._tracing import on_host
from . import progress
from .record import Recorder, joined
from .stepper import MarchState, Rows, Stepper


def loop(
    stepper: Stepper, state: MarchState, wanted: Int[NDArray, " slabs"] | None, recorder: Recorder | None
) -> tuple[MarchState, Rows, PyTree]:
    """Advance the state through all slabs of the stepper's clock.

    Returns the last state, the rows of the `wanted` slabs (of all slabs, if that is None), and the results of
    the recorder.
    """
    schedule = stepper.clock.schedule
    wanted = np.arange(schedule.steps) if wanted is None else wanted
    order = np.argsort(wanted)
    ascending = wanted[order]
    kept = stepper.empty_rows(state, len(wanted))
    series = []
    progress.report(0)
    for start, total, length_class in zip(*schedule.stretches):
        for first in range(start, start + total, stepper.chunk):
            count = int(min(stepper.chunk, start + total - first))
            # A short chunk is padded by repeating its last slab, so that all chunks share one program.
            slabs = first + np.minimum(np.arange(stepper.chunk), count - 1)
            state, solved = stepper.advance(state, slabs, length_class, count)
            # Waiting here keeps the device's queue short, so that an interrupt leaves no work behind.
            jax.block_until_ready(solved.outflow)
            in_chunk = order[slice(*np.searchsorted(ascending, [first, first + count]))]
            if len(in_chunk):
                kept[in_chunk] = stepper.stored(on_host(solved.coefficients))[wanted[in_chunk] - first]
            if recorder is not None:
                solved = on_host(solved)
                solved = solved._replace(coefficients=stepper.stored(solved.coefficients))
                series.append(recorder.on_host(slabs[: len(solved.outflow)], solved, count))
            progress.report(first + count)
    return on_host(state), kept, joined(series) if series else None
