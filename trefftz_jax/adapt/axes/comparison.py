"""The distance between two runs of one problem on grids."""

import numpy as np
from numpy.typing import NDArray

from ...dg.norms import square
from ...grid.interpolant import Interpolant
from ...solution import GridRun


def distance(run: GridRun, other: GridRun, times: NDArray) -> float:
    """The largest L2 distance at the times, or difference of an outflow, relative to the first run's peak."""
    peak = float(run.tally.peak)
    if peak == 0:
        return 0.0
    with np.errstate(all="ignore"):
        squares = [_squared_distance(run, other, time) for time in np.array_split(times, _blocks(run, times))]
        flows = abs(run.tally.outflow - other.tally.outflow).max(initial=0) / peak
        found = max(np.sqrt(np.max(np.concatenate(squares)) / peak), flows)
    return float(found) if np.isfinite(found + flows) else np.inf


def _blocks(run: GridRun, times: NDArray) -> int:
    return min(len(times), -(-len(times) * run.grid.unknowns // 2**20))


def _squared_distance(run: GridRun, other: GridRun, times: NDArray) -> NDArray:
    grid = run.grid
    psi, theirs = (own.over_states(lambda psi, _: psi, times) for own in (run, other))
    if other.grid.axes != grid.axes:
        theirs = Interpolant(other.equation, theirs).on_lattice([axis.nodes for axis in grid.axes])
    return (grid.total(square(psi - theirs)) * grid.weights).sum(tuple(grid.places))
