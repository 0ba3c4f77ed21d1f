"""The trial runs of a search on grids, and the limits on what they may cost."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from ..._aliases import Times
from ...grid import CellAxis, Grid, cost
from ...grid.axis import Axis
from ...mesh.clock import Clock
from ...problem import Problem
from ...solution import GridRun, Solution

# The default limit on the unknowns × steps of one run. Such a run takes some minutes on a CPU.
_DEFAULT_BUDGET = 1e9
# A step on fewer nodes than this costs as much as one on this many, because of its overhead.
_FEWEST_NODES = 2000
# Building the maps of an axis of cells with this many nodes also takes minutes.
_MOST_IN_CELLS = 3000
# A search that needs less than this is never given up for the march on cells, which takes longer to compile.
_SECONDS_BEFORE_CELLS = 5.0

Solve = Callable[[Grid, Clock, Times, bool], Solution]
"""Marches on a grid, and keeps the given times. If the flag is set, it also keeps what the user asked for."""


class SearchStopped(Exception):
    """The next run cannot be made, or is not worth making. The argument is a `GridOutcome.obstacle`."""


class TrialRuns:
    """Makes the runs of one search, and raises `SearchStopped` in place of one that would cost too much.

    Args:
        budget: The most unknowns × steps of one run, if the user has set that.
        seconds_on_cells: Gives the estimated time of the march on cells.

    Attributes:
        times: The times at which runs are compared, and which each run must therefore keep.
        seconds: The estimated time of all runs so far.
        is_nearly_done: If this is set, the search is no longer given up for the march on cells.
    """

    def __init__(
        self, problem: Problem, budget: float | None, solve: Solve, seconds_on_cells: Callable[[], float]
    ) -> None:
        self._problem = problem
        self._budget = budget
        self._solve = solve
        self._seconds_on_cells = seconds_on_cells
        self._recent: dict[tuple, Solution] = {}
        self.times: Times = np.zeros(0)
        self.seconds = 0.0
        self.is_nearly_done = False

    @property
    def budget(self) -> float:
        """The most unknowns × steps that one run may have."""
        return self._budget or _DEFAULT_BUDGET

    def run(self, grid: Grid, clock: Clock) -> GridRun:
        """A run that serves only for a comparison."""
        return last_run(self.solution(grid, clock, final=False))

    def solution(self, grid: Grid, clock: Clock, final: bool) -> Solution:
        """A `final` solution may be the one that the user gets. Any other may be a recent one, reused."""
        known = self._recent.get((grid, clock.schedule))
        if known is not None and not final and last_run(known).row_of(self.times)[2].all():
            return known
        self.check_budget(grid.axes, clock.schedule.steps)
        self.seconds += self.check_against_cells(grid, clock.schedule.steps)
        solution = self._solve(grid, clock, self.times, final)
        self._recent = {key: own for key, own in list(self._recent.items())[-2:] if key[0] == grid}
        self._recent[grid, clock.schedule] = solution
        return solution

    def check_budget(self, axes: Sequence[Axis], steps: float) -> None:
        """Stop the search if a run would exceed the user's budget, or else the default limits."""
        components = prod(self._problem.value_shape)
        size = components * prod(axis.size for axis in axes)
        in_cells = max(axis.size * isinstance(axis, CellAxis) for axis in axes)
        in_cells *= 1 if self._problem.spin_orbit is None else components
        is_costly = max(size, _FEWEST_NODES) * steps > _DEFAULT_BUDGET or in_cells > _MOST_IN_CELLS
        if size * steps > self._budget if self._budget else is_costly:
            raise SearchStopped("budget")

    def check_against_cells(self, grid: Grid, steps: float) -> float:
        """Stop the search if the march on cells would be quicker than this run and those that check it.

        Otherwise return the estimated seconds of the run. The checks are taken to cost as much again.
        """
        is_timed = self._problem.potential_term.is_timed or self._problem.field_is_timed
        seconds = cost.march_seconds(grid, steps, is_timed)
        is_long = self.seconds + 2 * seconds > _SECONDS_BEFORE_CELLS
        if not self.is_nearly_done and is_long and self._seconds_on_cells() < 2 * seconds:
            raise SearchStopped("rival")
        return seconds


def last_run(solution: Solution) -> GridRun:
    run = solution.runs[-1]
    assert isinstance(run, GridRun)
    return run
