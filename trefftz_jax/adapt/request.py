"""What an automatic solve is asked for, and what its searches on cells and on a grid give back."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._aliases import Edges, Times
from .._tracing import replaced
from ..march import Options
from ..march.progress import bar
from ..mesh.clock import Clock
from ..problem import Problem
from ..solution import Solution
from .aliases import Settings
from .axes import Depths

# Unless the user has decided, a progress bar appears after this many seconds.
_PATIENCE = 8.0


@dataclass
class Request:
    """The arguments of an automatic solve, with concrete values.

    Attributes:
        surrogate: The problem that the discretisation is chosen for. Under `grad` its V also has the features
            of V's derivatives; see `with_slopes`.
        save_times: The times of `save`, if that is not a word.
        continues: Whether an initial solution becomes part of the result's history.
        paddings: The depths of real cells that a later stage needs behind some open sides.
    """

    problem: Problem
    surrogate: Problem
    clock: Clock
    options: Options
    tol: float
    budget: float | None = None
    save_times: Times | None = None
    continues: bool = False
    progress: bool | None = False
    paddings: Depths = field(default_factory=dict)
    attempts: int = 0
    started: float = field(default_factory=time.monotonic)

    @classmethod
    def of(cls, problem: Problem, clock: Clock, options: Options, tol: float) -> "Request":
        """A silent request for a problem that is not being differentiated."""
        return cls(problem, problem, clock, options, tol)

    def bar(self, clock: Clock, label: str | None = None) -> AbstractContextManager:
        """The progress bar for one march. Without a `label` the march counts as one more attempt."""
        self.attempts += label is None
        left = max(_PATIENCE - (time.monotonic() - self.started), 1e-3)
        delay = {None: left, True: 0, False: None}[self.progress]
        return bar(clock.schedule.steps, delay, label or f"attempt {self.attempts}")

    def keeping(self, checks: Times) -> tuple[Options, Times | None]:
        """The options and times for an attempt that keeps ψ at the user's times, and at the `checks`."""
        if self.options.save == "all":
            return self.options, None
        times = np.append([] if self.save_times is None else self.save_times, checks)
        return replace(self.options, save=len(times)), times

    def without_checks(self, solution: Solution) -> Solution:
        """The solution of such an attempt, with only the times that the user asked for."""
        run = solution.runs[-1]
        if run.slabs is None:
            return solution
        keep = np.append(np.arange(0 if self.save_times is None else len(self.save_times)), -1)
        run = replaced(run, coefficients=run.coefficients[keep], slabs=run.slabs[keep])
        return replaced(solution, runs=(*solution.runs[:-1], run))


class SearchResult(NamedTuple):
    """The best solution of a search, and the estimate of its relative error.

    Attributes:
        settings: The keyword arguments of `solve` that repeat it.
        explain: Gives the message for an estimate that is over the tolerance.
        repeat: Takes the user's clock, which may be traced, and gives the clock and options of that march.
        paddings: The depths that earlier stages should have had behind open sides, if the search failed for
            lack of them.
    """

    solution: Solution
    estimate: float
    settings: Settings
    explain: Callable[[], str]
    repeat: Callable[[Clock], tuple[Clock, Options]]
    paddings: Depths | None = None


@dataclass(frozen=True, eq=False)
class Chosen:
    """The settings that an automatic solve chose, and its estimate of the relative error."""

    options: Settings
    estimate: float
    details: dict[str, str] = field(default_factory=dict)
    """For some flags of the status, a more specific message than the usual one."""

    def settings(self) -> Settings:
        return dict(self.options)


def steps_of(clock: Clock) -> int | Edges:
    """A clock's slabs as `solve` takes them."""
    schedule = clock.schedule
    return schedule.steps if schedule.fractions is None else clock.edge(np.arange(schedule.steps + 1))
