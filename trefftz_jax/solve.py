"""`solve`, the entry point for time-dependent problems.

It checks its arguments and then goes one of two ways. If `steps` and `basis` are both given, it calls
`march.march` once. Otherwise it calls `adapt.adapt`, which calls that same `march` for each discretisation
that it tries. At the end it turns the flags of the solution's `status` into errors and warnings.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ._tracing import AnyArray
from ._tracing.arguments import check_choice, number
from .adapt import adapt, settings_on_cells, with_default_paddings
from .basis import Basis
from .breaks import follow_breaks
from .grid import Grid
from .linalg import Sharding
from .march import Options, march
from .march.arguments import as_tuples, check_call, kept_times, make_clock
from .march.backward import goes_backward, solve_backward
from .march.plan import check_follows
from .march.progress import bar
from .march.record import RecordFunction
from .march.rescaling import solve_without_underflow
from .problem import Flux, Problem
from .problem.feed import with_leads
from .problem.functions import as_built
from .solution import Solution
from .survey import Subdivision
from .theory import check_hypotheses


def solve(
    problem: Problem,
    t1: float | Float[AnyArray, ""],
    steps: ArrayLike | None = None,
    basis: Basis | Grid | None = None,
    *,
    t0: float | Float[AnyArray, ""] | None = None,
    tol: float | None = None,
    flux: Flux | None = None,
    quadrature: int | Sequence | None = None,
    save: str | ArrayLike = "all",
    record: Callable[[Solution], object] | None = None,
    subdivision: Subdivision | None = None,
    solver: str | None = None,
    devices: Sequence[jax.Device] | None = None,
    precision: str = "double",
    settle: float | None = None,
    memory: float | None = None,
    budget: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve a time-dependent problem from `t0` to `t1`.

    There are two ways to call it:

    - **With a tolerance**, as in `solve(problem, t1, tol=1e-4)`. This automatic solve chooses the steps and
      the basis, or whichever of the two you leave out, and refines them until its estimate of the error is
      below `tol`. It chooses the shapes of arrays, so it cannot run under `jax.jit` or `jax.vmap`.
    - **With both `steps` and `basis`.** It then solves once, with exactly that discretisation. This works
      under `jax.jit`, `vmap`, `grad` and `jvp`. To repeat what an automatic solve chose, call
      `solve(problem, t1, **sol.settings)`.

    The automatic solve has two methods. On a box it marches along the axes of a grid, if that is cheaper.
    Otherwise it subdivides the mesh and uses the Trefftz DG method on its cells. Passing any of `basis`,
    `flux`, `quadrature`, `subdivision`, `solver` or `settle` selects the method on cells.

    Args:
        problem: The equation, its domain and its data.
        t1: The final time. If it is earlier than `t0`, the problem is solved backward in time.
        steps: The number of equal time steps (slabs), or an array of their edges from `t0` to `t1`.
        basis: The functions on each cell, such as `PlaneWaves(3)`. It may also be the grid that an automatic
            solve chose, from `sol.settings`.
        t0: The starting time. The default is 0, or the first of the edges in `steps`. If the problem's
            `initial` is an earlier solution, the default is the end of that solution, which is then
            continued. With any other `t0`, only its final state is used, and the clock starts anew.
        tol: The error that the automatic solve aims for, in the L2 norm and relative to the largest norm that
            ψ has during the run. The default is 1e-4.
        flux: The parameters of the numerical fluxes. By default they are chosen to suit the basis.
        quadrature: The number of Gauss points along each axis, or a pair (space, time) of such numbers. By
            default they are chosen to suit the basis.
        save: When the solution can be evaluated afterwards: at "all" times, only in the "final" step, or at
            the times in an array. Saving less takes less memory.
        record: A function that is called with the solution at the end of every step, such as
            `lambda s: s.energy()`. Its results are stacked in `sol.series`, whatever `save` is.
        subdivision: The finer mesh that an automatic solve chose. It comes from `sol.settings`.
        solver: The linear solver on cells, "direct" or "iterative". The default is the direct one, if it fits
            in `memory`.
        devices: The devices among which the cells or the grid are divided, such as `jax.devices()`. On
            several devices, cells use the iterative solver.
        precision: "double" marches in complex128, and "single" in complex64.
        settle: The relative error at which the fixed-point iteration of each step stops. Steps are iterated
            if V or A depends on time, or if there is a source, a nonlinearity or several components. The
            default is close to round-off; the automatic solve derives it from `tol`.
        memory: The number of bytes that the run may use. The default is 80 % of the device's memory.
        budget: A limit on the work of each attempt of the automatic solve, counted as unknowns × steps.
        progress: Whether to show a progress bar. By default only an automatic solve shows one, after its
            first few seconds. Under `jit` the bar needs a host callback.

    Returns:
        The solution, which can be evaluated, measured, plotted and saved. Its `status` has a flag for each
        thing that can go wrong. Outside `jit`, each flag that is set also gives a warning or an error.
    """
    check_call(problem, basis, flux, precision)
    check_choice("solver", solver, (None, "direct", "iterative"))
    if record is not None and not callable(record):
        raise TypeError("record must be a function of a Solution, such as lambda s: s.energy().")

    if goes_backward(problem, t0, t1, steps):
        # This calls `solve` again for the time-reversed problem, so all that follows runs forward in time.
        others: dict[str, Any] = dict(
            basis=basis, tol=tol, flux=flux, quadrature=quadrature, subdivision=subdivision
        )
        others |= dict(solver=solver, devices=devices, precision=precision, settle=settle)
        forward = partial(solve, **others, memory=memory, budget=budget, progress=progress)
        return solve_backward(forward, as_built(problem), t0, t1, steps, save, record)

    if isinstance(basis, Grid) and steps is None:
        raise ValueError(
            "A grid from `sol.settings` needs the `steps` that were chosen with it. Pass both, or leave both "
            "out and give `tol`."
        )
    if isinstance(basis, Grid) and problem.mesh.moved_points is not None:
        # A grid cannot follow moved mesh points, so settings on cells take the place of the given ones.
        chosen = settings_on_cells(basis)
        names = "steps", "basis", "flux", "quadrature", "subdivision", "settle"
        steps, basis, flux, quadrature, subdivision, settle = map(chosen.get, names)
    automatic = steps is None or basis is None
    if tol is not None and not automatic:
        raise ValueError(
            "With both `steps` and `basis` given, nothing is left to choose in order to meet `tol`. Leave "
            "one of the three out."
        )
    if isinstance(basis, Basis):
        check_follows(basis, problem)
        check_hypotheses(basis, problem.mesh.dim)

    problem, flux = as_built((problem, flux))
    clock, continues = make_clock(problem, t0, t1, steps)
    problem = with_leads(problem, clock.t0, clock.t1)
    times = kept_times(save, clock)
    options = Options(
        quadrature=as_tuples(quadrature),
        save=str(save) if times is None else len(times),
        single=precision == "single",
        solver=solver,
        memory=None if memory is None else float(number(memory, "memory", positive=True)),
        progress=bool(progress),
        sharding=Sharding(() if devices is None else tuple(np.ravel(devices))),
        settle=None if settle is None else float(number(settle, "settle", positive=True)),
    )
    if subdivision is not None and automatic:
        problem = subdivision.of(problem)
    extras: dict[str, Any] = dict(times=times, continues=continues)

    def to_tolerance(problem: Problem, record: RecordFunction | None) -> Solution:
        assert not isinstance(basis, Grid)
        arguments = problem, clock, basis, flux, options, tol, budget, progress
        return adapt(*arguments, record=record, needs_cells=subdivision is not None, **extras)

    def as_given(problem: Problem, record: RecordFunction | None) -> Solution:
        assert basis is not None
        grid = basis if isinstance(basis, Grid) else None
        if grid is None and subdivision is None:
            problem = with_default_paddings(problem, clock)
        problem, slabs, shifts = follow_breaks(problem, clock, subdivision, grid)
        with bar(clock.schedule.steps, 0 if progress else None):
            return march(
                problem, basis, flux or Flux(), slabs, options, record=record, shifts=shifts, **extras
            )

    solution = solve_without_underflow(to_tolerance if automatic else as_given, problem, record)
    solution.status.report_with(solution.chosen.details if automatic else {})
    return solution
