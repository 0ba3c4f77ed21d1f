"""Solving on a larger scale when the data is so small that |ψ|² underflows.

The losses and the probability are squares, so they underflow long before ψ does. At such amplitudes the
equation is linear. It is therefore solved again with all data multiplied by a power of two, and the result is
divided by that factor.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Inexact

from .._tracing import AnyArray, is_traced, on_host, replaced
from ..problem import Function, Nonlinear, Problem
from ..problem.components import mapped
from ..solution import Run, Solution
from .record import RecordFunction

# Below this probability the losses, which are many orders of magnitude smaller still, may underflow.
_LEAST_PROBABILITY = 1e-240


def solve_without_underflow(
    solve: Callable[[Problem, RecordFunction | None], Solution],
    problem: Problem,
    record: RecordFunction | None,
) -> Solution:
    """`solve(problem, record)`, repeated on a larger scale if the solution turns out to need that."""
    solution = solve(problem, record)
    if not (gain := _gain_for(solution)):
        return solution
    record_at_true_scale = record and (lambda amplified: record(_scaled(amplified, 1 / gain)))
    return _scaled(solve(_amplified(problem, gain), record_at_true_scale), 1 / gain, solution)


def _gain_for(solution: Solution) -> float | None:
    """The power of two that brings a tiny solution to a size of about 1, or None if it needs no rescaling."""
    run = solution.runs[-1]
    if (
        is_traced(run)
        or on_host(run.tally.peak) > _LEAST_PROBABILITY
        or run.coefficients.dtype != np.complex128
    ):
        return None
    if isinstance(run.problem.nonlinearity, Nonlinear):
        # A general f(|ψ|²) need not vanish with the density, so the equation may not be linear.
        return None
    largest = run.largest
    return 2.0 ** -max(int(np.log2(largest)), -1000) if 0 < largest < 1e-100 else None


class _ScaledFunction(eqx.Module):
    function: Callable
    factor: float

    def __call__(self, *arguments: Float[AnyArray, "..."]) -> Inexact[AnyArray, "..."]:
        return self.factor * self.function(*arguments)


def _amplified(problem: Problem, gain: float) -> Problem:
    """The problem with its data multiplied by `gain`, and with g = 0, since g|ψ|² was negligible."""

    def times(function: Function) -> Function:
        given = function.held.value
        return Function(
            _ScaledFunction(given, gain) if callable(given) else gain * given,
            function.arguments,
            function.name,
        )

    boundary = {name: replaced(c, g=mapped(times, c.g)) for name, c in problem.boundary.items()}
    initial = (
        _scaled(problem.initial, gain) if problem.initial_function is None else mapped(times, problem.initial)
    )
    source = mapped(times, problem.source)
    g = mapped(lambda _: np.zeros(()), problem.nonlinearity)
    return replaced(problem.replace(initial=initial, boundary=boundary, source=source), nonlinearity=g)


def _scaled(solution: Solution, factor: float, like: Solution | None = None) -> Solution:
    """The solution with ψ multiplied by a factor. Its problems take their data from those of `like`."""

    def of_run(run: Run, other: Run) -> Run:
        data = {
            name: getattr(other.problem, name) for name in ("initial", "boundary", "source", "nonlinearity")
        }
        tally = jax.tree.map(lambda square: square * factor * factor, on_host(run.tally))
        return replaced(run.scaled(factor), problem=replaced(run.problem, **data), tally=tally)

    return replaced(solution, runs=tuple(map(of_run, solution.runs, (like or solution).runs)))
