"""The march as a loop on the host. Nothing in it is compiled for the steps, and Ctrl-C gets through."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import on_host
from . import progress
from .record import Recorder, joined
from .stepper import MarchState, Stepper


def loop(
    stepper: Stepper, state: MarchState, wanted: NDArray | None, recorder: Recorder | None
) -> tuple[MarchState, NDArray, Any]:
    """The last state, the coefficients of the `wanted` slabs (of all, if None), and the series."""
    schedule = stepper.clock.schedule
    wanted = np.arange(schedule.steps) if wanted is None else wanted
    order = np.argsort(wanted)
    rising = wanted[order]
    kept = stepper.empty_rows(state, len(wanted))
    series = []
    progress.report(0)
    for start, total, length in zip(*schedule.stretches):
        for first in range(start, start + total, stepper.chunk):
            count = int(min(stepper.chunk, start + total - first))
            slabs = first + np.minimum(np.arange(stepper.chunk), count - 1)
            state, solved = stepper.advance(state, slabs, length, count)
            # Waiting here keeps the device's queue short, so that an interrupt leaves no work behind.
            jax.block_until_ready(solved.outflow)
            here = order[slice(*np.searchsorted(rising, [first, first + count]))]
            if len(here):
                kept[here] = stepper.stored(on_host(solved.coefficients))[wanted[here] - first]
            if recorder is not None:
                solved = on_host(solved)
                solved = solved._replace(coefficients=stepper.stored(solved.coefficients))
                series.append(recorder.on_host(slabs[: len(solved.outflow)], solved, count))
            progress.report(first + count)
    return on_host(state), kept, joined(series) if series else None
