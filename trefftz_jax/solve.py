"""The front door: check the arguments, solve, and report what went wrong."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ._tracing.arguments import check_choice, number
from .adapt import adapt, settings_on_cells, with_default_paddings
from .basis import Basis
from .breaks import follow_breaks
from .grid import Grid
from .linalg import Sharding
from .march import Options, faint, march
from .march.arguments import check_call, frozen, kept_times, make_clock
from .march.backward import goes_backward, solve_backward
from .march.plan import check_follows
from .march.progress import bar
from .problem import Flux, Problem
from .problem.feed import with_leads
from .problem.functions import as_built
from .solution import Solution
from .theory import check_hypotheses


def solve(
    problem: Problem,
    t1: Any,
    steps: Any = None,
    basis: Basis | Grid | None = None,
    *,
    t0: Any = None,
    tol: float | None = None,
    flux: Flux | None = None,
    quadrature: Any = None,
    save: Any = "all",
    record: Callable[[Solution], Any] | None = None,
    subdivision: Any = None,
    solver: str | None = None,
    devices: Sequence[Any] | None = None,
    precision: str = "double",
    settle: float | None = None,
    memory: float | None = None,
    budget: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve a problem up to the time `t1`.

    With `steps` and `basis` it works under `jit`, `vmap`, `grad` and `jvp`, and is then one scan.
    Without them it chooses what is missing until the error is under `tol`. On a box it then marches along the
    axes of a grid, where that is cheaper. Otherwise, or if it is given a `basis`, `flux`, `quadrature`,
    `subdivision`, `solver` or `settle`, it subdivides the mesh and solves on its cells.

    Args:
        problem: The equation and its data.
        t1: The final time. If it comes before t0, the run goes backward in time.
        steps: The number of equal slabs, or their edges from t0 to t1.
        basis: The functions on each cell; or, from `sol.settings`, the grid that an automatic solve chose.
        t0: The starting time: 0, or the end of an `initial` solution. Another value restarts the clock.
        tol: For the automatic solve, the L2 error over maxₜ‖ψ‖. The default is 1e-4.
        flux: The flux parameters. By default they follow from the basis.
        quadrature: Gauss points per axis, or (space, time). By default they follow from the basis.
        save: "all", "final" (the last slab), or the times at which ψ will be asked for.
        record: A function of the solution at the end of a slab, such as `lambda s: s.energy()`. Its
            results become `sol.series`, whatever `save` keeps.
        subdivision: From `sol.settings`: the finer mesh that an automatic solve chose.
        solver: "direct" or "iterative". By default the direct one, if it fits in `memory`.
        devices: Spread the cells or the grid over these, such as `jax.devices()`. Cells then take the
            iterative solver.
        precision: "single" marches in complex64.
        settle: With V(x, t), a source or a nonlinearity, each slab is iterated to this relative error. By
            default that is near round-off; the automatic solve takes it from `tol`.
        memory: The bytes that the run may use. By default 80 % of the device's.
        budget: The most unknowns × steps that one attempt of the automatic solve may have.
        progress: Show a progress bar. By default only an automatic solve does, once it has taken a few
            seconds. Under `jit` it uses a host callback.
    """
    check_call(problem, basis, flux, precision)
    check_choice("solver", solver, (None, "direct", "iterative"))
    if record is not None and not callable(record):
        raise TypeError("record must be a function of a Solution, such as lambda s: s.energy().")
    if goes_backward(problem, t0, t1, steps):
        others: dict[str, Any] = dict(
            basis=basis, tol=tol, flux=flux, quadrature=quadrature, subdivision=subdivision
        )
        others |= dict(solver=solver, devices=devices, precision=precision, settle=settle)
        forward = partial(solve, **others, memory=memory, budget=budget, progress=progress)
        return solve_backward(forward, as_built(problem), t0, t1, steps, save, record)
    if isinstance(basis, Grid) and steps is None:
        raise ValueError("A grid from `settings` goes with their `steps`. Pass both, or neither and a `tol`.")
    if isinstance(basis, Grid) and problem.mesh.moved_points is not None:
        chosen = settings_on_cells(basis)
        names = "steps", "basis", "flux", "quadrature", "subdivision", "settle"
        steps, basis, flux, quadrature, subdivision, settle = map(chosen.get, names)
    automatic = steps is None or basis is None
    if tol is not None and not automatic:
        raise ValueError(
            "With both `steps` and `basis`, nothing is left to meet `tol`. Leave one of the three out."
        )
    if isinstance(basis, Basis):
        check_follows(basis, problem)
        check_hypotheses(basis, problem.mesh.dim)
    problem, flux = as_built((problem, flux))
    clock, continues = make_clock(problem, t0, t1, steps)
    problem = with_leads(problem, clock.t0, clock.t1)
    times = kept_times(save, clock)
    memory = None if memory is None else float(number(memory, "memory", positive=True))
    spread = Sharding(() if devices is None else tuple(np.ravel(devices)))
    kept = save if times is None else len(times)
    settle = None if settle is None else float(number(settle, "settle", positive=True))
    single = precision == "single"
    options = Options(frozen(quadrature), kept, single, solver, memory, bool(progress), spread, settle=settle)
    if subdivision is not None and automatic:
        problem = subdivision.of(problem)

    def solved(problem: Problem, record: Callable[[Solution], Any] | None) -> Solution:
        extras: dict[str, Any] = dict(times=times, record=record, continues=continues)
        if automatic:
            assert not isinstance(basis, Grid)
            extras["needs_cells"] = subdivision is not None
            return adapt(problem, clock, basis, flux, options, tol, budget, progress, **extras)
        grid = basis if isinstance(basis, Grid) else None
        if grid is None and subdivision is None:
            problem = with_default_paddings(problem, clock)
        problem, slabs, extras["shifts"] = follow_breaks(problem, clock, subdivision, grid)
        with bar(clock.schedule.steps, 0 if progress else None):
            return march(problem, basis, flux or Flux(), slabs, options, **extras)  # type: ignore[arg-type]

    solution = solved(problem, record)
    if gain := faint.gain_for(solution):
        solution = faint.scaled(
            solved(faint.amplified(problem, gain), faint.recording(record, gain)), 1 / gain, solution
        )
    solution.status.report_with(solution.chosen.details if automatic else {})
    return solution
