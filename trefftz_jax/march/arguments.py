"""Checks of the arguments that `solve` and `tune` share, and the clock that follows from them."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from .._aliases import Flag, Scalar
from .._tracing import AnyArray, compiling, concrete, is_traced
from .._tracing.arguments import check_choice, count, number, numbers
from ..basis import Basis
from ..grid import Grid
from ..mesh.clock import Clock, Schedule
from ..problem import Flux, Problem
from ..solution import MirroredRun, Solution

Time = float | Scalar


def check_call(problem: object, basis: object, flux: object, precision: str) -> None:
    """Raise an error if an argument has the wrong type, or if double precision is not enabled in JAX."""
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


def as_tuples(value: Any) -> Any:
    """The value with nested lists turned into tuples, so that it can be hashed."""
    return tuple(map(as_tuples, value)) if isinstance(value, list | tuple) else value


def make_clock(problem: Problem, t0: Time | None, t1: Time, steps: ArrayLike | None) -> tuple[Clock, bool]:
    """The clock of a run, and whether the run continues an initial solution rather than restarting the clock.

    `t0`, `t1` and `steps` are as the user gave them to `solve`, and are checked here.
    """
    if problem.initial is None:
        raise ValueError(
            "This problem continued an earlier solution, which it does not keep, so it has no initial state. "
            "Build the problem anew."
        )
    end = problem.initial.t1 if isinstance(problem.initial, Solution) else None
    edges = None
    if steps is not None and np.ndim(steps):
        if is_traced(steps):
            raise TypeError("Slab edges set array shapes, so they cannot be traced. Pass a NumPy array.")
        edges = numbers(steps, "steps", real=True)
        if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise ValueError(
                "steps must be a number of steps, or at least two increasing slab edges from t0 to t1. For a "
                "run backward in time the edges must decrease."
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
    if end is None or _went_backward(problem.initial):
        return clock, False
    if not given:
        return clock, True
    # Keeping the history changes the structure of the result, so this must be decided while tracing. If the
    # earlier solution's end is traced, the value that it had when its clock was made is used.
    start, end = concrete(t0), problem.initial.runs[-1].clock.expected_end
    if start is None or end is None:
        return clock, start is None or bool(start.any())
    return clock, bool(np.all(_times_coincide(start, end, abs(start) if span is None else span)))


def continuation_was_wrong(problem: Problem, clock: Clock, continues: bool) -> Flag:
    """Whether `make_clock` guessed wrongly from traced times.

    True if, once the times are known, a run that was compiled as a continuation turns out to be a restart, or
    the reverse.
    """
    if not isinstance(problem.initial, Solution) or _went_backward(problem.initial) or not compiling():
        return np.False_
    return _times_coincide(clock.t0, problem.initial.t1, clock.t1 - clock.t0) != continues


def _went_backward(initial: Solution) -> bool:
    """Whether the earlier run went the other way in time.

    It then cannot be continued, since a history cannot contain the same time twice.
    """
    return isinstance(initial.runs[-1], MirroredRun)


def _times_coincide(
    start: Float[AnyArray, "*batch"], end: Float[AnyArray, "*batch"], span: Float[AnyArray, "*batch"]
) -> Bool[AnyArray, "*batch"]:
    return abs(start - end) <= 1e-9 * span


def kept_times(save: str | ArrayLike, clock: Clock) -> Float[AnyArray, " times"] | None:
    """The checked times in `save`, or None if it is "all" or "final"."""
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
