"""A solve backward in time, done as a forward solve of the time-reversed problem.

If ψ(x, t) solves a problem, conj ψ(x, −t) solves its mirror image in time, which `problem.mirror` builds.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._aliases import Times
from .._tracing import concrete, is_traced, replaced
from .._tracing.arguments import number, numbers
from ..mesh.clock import Clock, Schedule
from ..problem import Problem
from ..problem.mirror import check_reversible, mirrored
from ..solution import Solution
from ..solution.mirrored_run import mirrored_run
from .arguments import Time, kept_times
from .record import RecordFunction


def goes_backward(problem: Problem, t0: Time | None, t1: Time, steps: ArrayLike | None) -> bool:
    """Whether t1 is known to be earlier than the start.

    The direction changes the structure of the result, so times that are traced by `jit` count as forward.
    """
    if steps is not None and np.ndim(steps) == 1 and np.size(steps) > 1 and not is_traced(steps):
        return bool((np.diff(numbers(steps, "steps", real=True)) < 0).all())
    if t0 is None:
        t0 = problem.initial.runs[-1].clock.expected_end if isinstance(problem.initial, Solution) else 0.0
    if t0 is None:
        return False
    span = concrete(number(t1, "t1", real=True) - number(t0, "t0", real=True))
    return span is not None and bool((span < 0).all())


def solve_backward(
    solve: Callable[..., Solution],
    problem: Problem,
    t0: Time | None,
    t1: Time,
    steps: ArrayLike | None,
    save: str | ArrayLike,
    record: RecordFunction | None,
) -> Solution:
    """Solve the mirror image of the problem with the forward `solve`, and mirror the result back."""
    earlier = problem.initial if isinstance(problem.initial, Solution) else None
    edges = _edges_in(steps)
    start = t0 if t0 is not None else earlier.t1 if earlier else 0.0 if edges is None else edges[0]
    t1 = number(t1, "t1", real=True)
    check_reversible(problem, start, t1)
    # `save` is checked here, since an error from the mirrored problem would show the negated times.
    times = kept_times(save, Clock(number(start, "t0", real=True), t1, Schedule(1)))
    image = mirrored(problem)
    solution = solve(
        image if earlier is None else replaced(image, initial=mirrored_solution(earlier)),
        -t1,
        _negated_edges(steps),
        t0=None if t0 is None else -number(t0, "t0", real=True),
        save=save if times is None else -times,
        record=record and (lambda own: record(mirrored_solution(own))),
    )
    return mirrored_solution(solution)


def mirrored_solution(solution: Solution) -> Solution:
    """The solution conj ψ(x, −t). Any slab edges in its `settings` are negated too."""
    choice = solution.chosen
    if choice is not None:
        choice = replace(choice, options=choice.options | {"steps": _negated_edges(choice.options["steps"])})
    return replaced(solution, runs=tuple(map(mirrored_run, solution.runs)), chosen=choice)


def _edges_in(steps: ArrayLike | None) -> Times | None:
    """The edges of the slabs, if `steps` lists them."""
    return numbers(steps, "steps", real=True) if steps is not None and np.ndim(steps) else None


def _negated_edges(steps: ArrayLike | None) -> ArrayLike | None:
    edges = _edges_in(steps)
    return steps if edges is None else -edges
