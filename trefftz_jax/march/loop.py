"""The march as a loop on the host. Nothing in it is compiled for the steps, and Ctrl-C gets through."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import on_host
from . import progress
from .advance import State
from .record import Recorder, joined
from .setup import Setup


def loop(
    setup: Setup, state: State, wanted: NDArray | None, recorder: Recorder | None
) -> tuple[State, NDArray, Any]:
    """The last state, the coefficients of the `wanted` slabs (of all, if None), and the series."""
    plan = setup.plan
    schedule = setup.clock.schedule
    cells = len(setup.domain.all_cells)
    wanted = np.arange(schedule.steps) if wanted is None else wanted
    order = np.argsort(wanted)
    rising = wanted[order]
    kept = np.empty((len(wanted), cells, state.last.shape[1]), state.last.dtype)
    series = []
    progress.report(0)
    for start, total, length in zip(*schedule.stretches):
        for first in range(start, start + total, plan.chunk):
            count = int(min(plan.chunk, start + total - first))
            slabs = first + np.minimum(np.arange(plan.chunk), count - 1)
            state, solved = setup.advance(state, slabs, length, count)
            # Waiting here keeps the device's queue short, so that an interrupt leaves no work behind.
            jax.block_until_ready(state.converged)
            here = order[slice(*np.searchsorted(rising, [first, first + count]))]
            if len(here):
                kept[here] = np.asarray(solved.coefficients)[wanted[here] - first, :cells]
            if recorder is not None:
                coefficients, outflow = on_host(solved)
                series.append(recorder.on_host(slabs, coefficients[:, :cells], outflow, count))
            progress.report(first + count)
    return on_host(state), kept, joined(series) if series else None
