"""The front door: check the arguments, solve, and report what went wrong."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ._host import concrete, is_traced, namespace
from ._values import count, number, numbers
from .basis import Basis
from .boundary import Flux
from .clock import Clock, Schedule
from .problem import Problem
from .scheme import Options
from .solution import Solution
from .stage import run_stage


def solve(
    problem: Problem,
    t1: Any,
    steps: Any = None,
    basis: Basis | None = None,
    *,
    t0: Any = None,
    tol: float | None = None,
    flux: Flux | None = None,
    quadrature: Any = None,
    save: Any = "all",
    record: Callable[[Solution], Any] | None = None,
    subdivision: Any = None,
    solver: str | None = None,
    precision: str = "double",
    memory: float | None = None,
    budget: float | None = None,
    progress: bool = False,
) -> Solution:
    """Solve a problem up to the time `t1`.

    With `steps` and `basis` this is one compiled scan, and works under `jit`, `vmap`, `grad` and `jvp`.
    Without them it chooses what is missing, and subdivides the mesh, until the error is under `tol`.

    Args:
        problem: The equation and its data.
        t1: The final time.
        steps: The number of equal slabs, or their edges from t0 to t1.
        basis: The functions on each cell.
        t0: The starting time: 0, or the end of an `initial` solution. Another value restarts the clock.
        tol: For the automatic solve, the L2 error over maxₜ‖ψ‖. The default is 1e-4.
        flux: The flux parameters. By default they follow from the basis.
        quadrature: Gauss points per axis, or (space, time). By default they follow from the basis.
        save: "all", "final" (the last slab), or the times at which ψ will be asked for.
        record: A function of the solution at the end of a slab, such as `lambda s: s.energy()`. Its
            results become `sol.series`, whatever `save` keeps.
        subdivision: From `sol.settings`: the finer mesh that an automatic solve chose.
        solver: "direct" or "iterative". By default the direct one, if it fits in `memory`.
        precision: "single" marches in complex64.
        memory: The bytes that the run may use. By default 80 % of the device's.
        budget: The seconds after which the automatic solve starts no further refinement.
        progress: Show a progress bar. This uses a host callback.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}.")
    if basis is not None and not isinstance(basis, Basis):
        raise TypeError(f"basis must be a Basis such as PlaneWaves(3), not {basis!r:.60}.")
    if flux is not None and not isinstance(flux, Flux):
        raise TypeError(f"flux must be a Flux such as Flux(alpha=10, beta=0.025), not {flux!r:.60}.")
    if record is not None and not callable(record):
        raise TypeError("record must be a function of a Solution, such as lambda s: s.energy().")
    _check_choice("precision", precision, ("double", "single"))
    _check_choice("solver", solver, (None, "direct", "iterative"))
    if precision == "double" and not jax.config.jax_enable_x64:
        raise RuntimeError(
            'JAX\'s 64-bit mode is off. Put jax.config.update("jax_enable_x64", True) at the top of your '
            'program, or ask for precision="single".'
        )
    clock, continues = make_clock(problem, t0, t1, steps)
    times = _times(save, clock)
    memory = None if memory is None else float(number(memory, "memory", positive=True))
    kept = save if times is None else len(times)
    options = Options(_frozen(quadrature), kept, precision == "single", solver, memory, bool(progress))
    if subdivision is not None:
        problem = subdivision.of(problem)
    extras = dict(times=times, record=record, continues=continues)

    if steps is None or basis is None:
        from .adapt import adapt

        solution = adapt(problem, clock, steps is not None, basis, flux, options, tol, budget, **extras)
    elif tol is not None:
        raise ValueError("With both `steps` and `basis`, nothing is left to meet `tol`. Leave one of the three out.")
    else:
        solution = run_stage(problem, basis, flux or Flux(), clock, options, **extras)
    solution.status.report()
    return solution


def _check_choice(name: str, value: Any, choices: tuple) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; not {value!r}.")


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def make_clock(problem: Problem, t0: Any, t1: Any, steps: Any) -> tuple[Clock, bool]:
    """The clock of a run, and whether it carries on from an initial solution."""
    end = problem.initial.t1 if isinstance(problem.initial, Solution) else None
    edges = None
    if steps is not None and np.ndim(steps):
        if is_traced(steps):
            raise TypeError("Slab edges set array shapes, so they cannot be traced. Pass a NumPy array.")
        edges = numbers(steps, "steps", real=True)
        if edges.ndim != 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise ValueError("steps must be a count, or at least two increasing slab edges from t0 to t1.")
    given = t0 is not None
    if not given:
        t0 = end if end is not None else 0.0 if edges is None else edges[0]
    t0, t1 = number(t0, "t0", real=True), number(t1, "t1", real=True)
    span = concrete(t1 - t0)
    if span is not None and (span <= 0).any():
        raise ValueError(f"t1 must be later than t0, but t0 = {concrete(t0)} and t1 = {concrete(t1)}.")

    if edges is None:
        schedule = Schedule(1 if steps is None else count(steps, "steps"))
    else:
        length = edges[-1] - edges[0]
        for name, time, edge in (("t0", t0, edges[0]), ("t1", t1, edges[-1])):
            if not is_traced(time) and abs(time - edge) > 1e-9 * length:
                raise ValueError(f"The slab edges run from {edges[0]:g} to {edges[-1]:g}, but {name} is {time:g}.")
        noise = np.finfo(float).eps * abs(edges).max() / length
        schedule = Schedule(len(edges) - 1, (edges - edges[0]) / length, noise)
    gap = concrete(t0 - end) if given and end is not None else None
    continues = end is not None and (gap is None or span is None or bool((abs(gap) <= 1e-9 * span).all()))
    return Clock(t0, t1, schedule), continues


def _times(save: Any, clock: Clock) -> Any:
    """The times of `save`, if it is not a word."""
    if isinstance(save, str):
        _check_choice("save", save, ("all", "final"))
        return None
    times = numbers(save, "save", real=True).ravel()
    within = concrete(clock.slab(times)[1])
    if within is not None and not within.all():
        raise ValueError(f"The times in `save` must lie between t0 = {clock.t0} and t1 = {clock.t1}.")
    return namespace(times).asarray(times)
