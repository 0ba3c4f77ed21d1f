"""Checks of the arguments that `solve` and `tune` share."""

from typing import Any

import jax
import numpy as np

from .._tracing import AnyArray, compiling, concrete, is_traced
from .._tracing.arguments import check_choice, count, number, numbers
from ..basis import Basis
from ..grid import Grid
from ..mesh.clock import Clock, Schedule
from ..problem import Flux, Problem
from ..solution import MirroredRun, Solution


def check_call(problem: Any, basis: Any, flux: Any, precision: str) -> None:
    """Raise unless these have their types, and JAX has the precision."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}.")
    if basis is not None and not isinstance(basis, Basis | Grid):
        raise TypeError(f"basis must be a Basis such as PlaneWaves(3), not {basis!r:.60}.")
    if flux is not None and not isinstance(flux, Flux):
        raise TypeError(f"flux must be a Flux such as Flux(alpha=10, beta=0.025), not {flux!r:.60}.")
    check_choice("precision", precision, ("double", "single"))
    if precision == "double" and not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            'JAX\'s 64-bit mode is off. Put jax.config.update("jax_enable_x64", True) at the top of your '
            'program, or ask solve for precision="single".'
        )


def frozen(value: Any) -> Any:
    return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value


def make_clock(problem: Problem, t0: Any, t1: Any, steps: Any) -> tuple[Clock, bool]:
    """The clock of a run, and whether it carries on from an initial solution."""
    if problem.initial is None:
        raise ValueError("This problem continued an earlier solution, which it does not keep. Build it anew.")
    end = problem.initial.t1 if isinstance(problem.initial, Solution) else None
    edges = None
    if steps is not None and np.ndim(steps):
        if is_traced(steps):
            raise TypeError("Slab edges set array shapes, so they cannot be traced. Pass a NumPy array.")
        edges = numbers(steps, "steps", real=True)
        if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise ValueError(
                "steps must be a count, or at least two increasing slab edges from t0 to t1; or decreasing "
                "ones, for a run backward in time."
            )
    given = t0 is not None
    if not given:
        t0 = end if end is not None else 0.0 if edges is None else edges[0]
    t0, t1 = number(t0, "t0", real=True), number(t1, "t1", real=True)
    span = concrete(t1 - t0)
    if span is not None and (span <= 0).any():
        raise ValueError(
            f"t1 must be later than t0, or earlier for a backward solve, but t0 = {concrete(t0)} and "
            f"t1 = {concrete(t1)}."
        )

    if edges is None:
        schedule = Schedule(1 if steps is None else count(steps, "steps"))
    else:
        length = edges[-1] - edges[0]
        for name, time, edge in (("t0", t0, edges[0]), ("t1", t1, edges[-1])):
            if not is_traced(time) and abs(time - edge) > 1e-9 * length:
                raise ValueError(
                    f"The slab edges run from {edges[0]:g} to {edges[-1]:g}, but {name} is {time:g}."
                )
        noise = np.finfo(float).eps * abs(edges).max() / length
        schedule = Schedule(len(edges) - 1, (edges - edges[0]) / length, noise)
    clock = Clock(t0, t1, schedule)
    if end is None or _turns(problem.initial):
        return clock, False
    if not given:
        return clock, True
    # Whether the history is kept shapes the result, so a traced end is taken to be what it last was.
    start, end = concrete(t0), problem.initial.runs[-1].clock.expected_end
    if start is None or end is None:
        return clock, start is None or bool(start.any())
    return clock, bool(np.all(_joins(start, end, abs(start) if span is None else span)))


def misjudged(problem: Problem, clock: Clock, continues: bool) -> AnyArray:
    """Whether traced times belie `make_clock`'s choice between going on and restarting."""
    if not isinstance(problem.initial, Solution) or _turns(problem.initial) or not compiling():
        return np.False_
    return _joins(clock.t0, problem.initial.t1, clock.t1 - clock.t0) != continues


def _turns(initial: Solution) -> bool:
    """Whether the earlier run went the other way in time. One history cannot hold a time twice."""
    return isinstance(initial.runs[-1], MirroredRun)


def _joins(start: AnyArray, end: AnyArray, span: AnyArray) -> AnyArray:
    return abs(start - end) <= 1e-9 * span


def kept_times(save: Any, clock: Clock) -> AnyArray | None:
    """The times of `save`, if it is not a word."""
    if isinstance(save, str):
        check_choice("save", save, ("all", "final"))
        return None
    if save is None or np.asarray(concrete(save) if is_traced(save) else save).dtype == bool:
        raise TypeError(f'save must be "all", "final" or the times to keep, not {save!r:.40}.')
    times = numbers(save, "save", real=True).ravel()
    within = concrete(clock.slab(times)[1])
    if within is not None and not within.all():
        raise ValueError(
            f"The times in `save` must lie between t0 = {concrete(clock.t0)} and t1 = {concrete(clock.t1)}, "
            f"and {(~within).sum()} of them do not."
        )
    return times
