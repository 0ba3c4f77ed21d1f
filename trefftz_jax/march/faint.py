"""Data so faint that its squares underflow. The equation is linear, so it is solved on a larger scale."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._tracing import is_traced, on_host, replaced
from ..problem import Function, Nonlinear, Problem
from ..problem.components import mapped
from ..solution import Run, Solution

# Of a probability under this, the losses are lost to underflow.
_FAINT = 1e-240


def gain_for(solution: Solution) -> float | None:
    """The power of two that brings a faint solution to about 1. None for any other."""
    run = solution.runs[-1]
    if is_traced(run) or on_host(run.tally.peak) > _FAINT or run.coefficients.dtype != np.complex128:
        return None
    if isinstance(run.problem.nonlinearity, Nonlinear):
        # Such a term need not vanish with the density.
        return None
    largest = run.largest
    return 2.0 ** -max(int(np.log2(largest)), -1000) if 0 < largest < 1e-100 else None


class _Times(eqx.Module):
    function: Any
    factor: Any

    def __call__(self, *arguments: Any) -> Any:
        return self.factor * self.function(*arguments)


def amplified(problem: Problem, gain: float) -> Problem:
    """With all its data multiplied by the `gain`. So faint a state feels no nonlinearity."""

    def times(function: Function) -> Function:
        given = function.held.value
        return Function(
            _Times(given, gain) if callable(given) else gain * given, function.arguments, function.name
        )

    boundary = {name: replaced(c, g=mapped(times, c.g)) for name, c in problem.boundary.items()}
    initial = (
        scaled(problem.initial, gain) if problem.initial_function is None else mapped(times, problem.initial)
    )
    source = mapped(times, problem.source)
    g = mapped(lambda _: np.zeros(()), problem.nonlinearity)
    return replaced(problem.replace(initial=initial, boundary=boundary, source=source), nonlinearity=g)


def scaled(solution: Solution, factor: float, like: Solution | None = None) -> Solution:
    """ψ times a factor. Its problems get their data back from those of the solution that it is `like`."""

    def of_run(run: Run, other: Run) -> Run:
        data = {
            name: getattr(other.problem, name) for name in ("initial", "boundary", "source", "nonlinearity")
        }
        tally = jax.tree.map(lambda square: square * factor * factor, on_host(run.tally))
        return replaced(run.times(factor), problem=replaced(run.problem, **data), tally=tally)

    return replaced(solution, runs=tuple(map(of_run, solution.runs, (like or solution).runs)))


def recording(record: Callable[[Solution], Any] | None, gain: float) -> Callable[[Solution], Any] | None:
    """For an `amplified` problem: a function that shows `record` the true scale."""
    return record and (lambda solution: record(scaled(solution, 1 / gain)))
