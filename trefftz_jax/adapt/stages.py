"""Solve the earlier stages of a run again, if a later stage needs waves that their open sides absorbed."""

from collections.abc import Callable

import jax
import numpy as np

from .._tracing import concrete, replaced
from ..march.record import continued
from ..mesh.clock import Clock, Schedule
from ..problem import Problem
from ..problem.functions import MissingFunction
from ..solution import Run, Solution


def solved_again(history: Solution, solve: Callable[[Problem, Clock], Solution]) -> Solution | None:
    """The stages of a `history`, each repeated by `solve`. None if that fails, or misses its tolerance."""
    runs = history.runs
    if runs[0].problem.initial is None:
        return None
    solution = None
    for run in runs:
        problem = run.problem if solution is None else run.problem.replace(initial=solution)
        try:
            solution = solve(problem, Clock(run.clock.t0, run.clock.t1, Schedule(1)))
        except MissingFunction:
            return None
        # A history of very small amplitude has been rescaled, but its problems have not. The peaks then
        # differ.
        if solution.status.tolerance_missed or not np.isclose(_peak(solution.runs[-1]), _peak(run), 0.5, 0):
            return None
    return solution


def _peak(run: Run) -> float:
    return float(concrete(run.tally.peak))  # type: ignore[arg-type]


def with_history(solution: Solution, history: Solution) -> Solution:
    """The last stage of a solution, after the user's own `history` instead of the repeated stages."""
    last, series = solution.runs[-1], solution.series
    if series is not None:
        own = jax.tree.map(lambda values: values[-last.clock.schedule.steps :], series)
        series = continued(history.series, own, sum(run.clock.schedule.steps for run in history.runs))
    status = solution.status | history.status
    return replaced(solution, runs=(*history.runs, last), series=series, status=status)
