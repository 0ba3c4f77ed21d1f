"""The entry point of the automatic solve: make the arguments concrete, search, and report the result."""

from dataclasses import replace
from functools import lru_cache, partial

import jax
import numpy as np
from jaxtyping import Float

from .._tracing import AnyArray, Held, compiling, concrete, is_traced, namespace, untransformed
from .._tracing.arguments import number
from ..basis import Basis
from ..breaks import Origin, follow_breaks, with_origin
from ..grid import Grid
from ..grid.box import obstacle
from ..march import Options, march
from ..march.record import RecordFunction
from ..march.reference import with_reference
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..solution import Solution, Status
from ..survey import with_slopes
from .aliases import Settings
from .axes import Depths
from .on_cells import OnCells
from .on_grid import as_result, search_on_grid, suits_grid
from .plausibility import check_potential
from .request import Chosen, Request, SearchResult
from .stages import solved_again, with_history

TOL = 1e-4
"""The default tolerance."""

# After a grid has missed the tolerance, cells are tried if they should take at most this multiple of the
# grid's time. It is a heuristic.
_SECOND_CHANCE = 10


def adapt(
    problem: Problem,
    clock: Clock,
    basis: Basis | None,
    flux: Flux | None,
    options: Options,
    tol: float | None,
    budget: float | None = None,
    progress: bool | None = False,
    times: Float[AnyArray, " times"] | None = None,
    *,
    record: RecordFunction | None = None,
    continues: bool = False,
    needs_cells: bool = False,
    paddings: Depths | None = None,
) -> Solution:
    """Solve to `tol`, on a subdivision of the mesh and of the clock's slabs, or on a grid.

    Args:
        times: The times at which ψ is kept, if `options.save` is a number.
        continues: Whether an initial solution becomes part of the result's history.
        needs_cells: Do not try a grid. An argument that only a march on cells has, such as a `basis` or a
            `flux`, has the same effect.
        paddings: The depths of the paddings behind open sides, if a later stage has fixed them.
    """
    for_cells = basis, flux, options.quadrature, options.solver, options.settle
    needs_cells = needs_cells or any(given is not None for given in for_cells)
    flux = flux or Flux()
    tol = TOL if tol is None else float(number(tol, "tol", positive=True))
    budget = None if budget is None else float(number(budget, "budget", positive=True))

    # The search runs on concrete values, also under `grad`.
    inputs = problem, clock, Held(basis), flux, times
    _refuse_jit_and_vmap(inputs)
    plain, plain_clock, plain_basis, plain_flux, plain_times = jax.tree.map(concrete, inputs)
    plain = with_reference(plain, plain_clock)
    span = float(plain_clock.t1 - plain_clock.t0)
    check_potential(plain, span)
    surrogate = with_slopes(plain, problem, plain_clock.t0, span)
    request = Request(
        plain, surrogate, plain_clock, options, tol, budget, plain_times, continues, progress, paddings or {}
    )
    result = _search(request, OnCells(request, plain_basis.value, plain_flux), needs_cells)

    # This stage may need waves that the open sides absorbed in earlier ones. Then all are solved again.
    if result.paddings and continues:
        stage = partial(adapt, budget=budget, progress=progress, continues=True, paddings=result.paddings)
        earlier = partial(stage, basis=None, flux=None, options=replace(options, save="final"), tol=tol / 2)
        if padded := solved_again(problem.initial, earlier):
            last = problem.replace(initial=padded), clock, basis, flux if needs_cells else None, options, tol
            solution = stage(*last, times=times, record=record, needs_cells=needs_cells)
            return with_history(solution, problem.initial)

    # Derivatives and a `record` need one more march, with the chosen settings and the user's own values.
    result = result._replace(settings=with_origin(result.settings, Origin(plain, plain_clock, tol)))
    solution = result.solution
    if is_traced(inputs) or record is not None:
        own_clock, fixed = result.repeat(clock)
        own_basis = basis or result.settings["basis"]
        grid = own_basis if isinstance(own_basis, Grid) else None
        refined, own_clock, shifts = follow_breaks(
            problem, own_clock, result.settings.get("subdivision"), grid
        )
        with request.bar(own_clock, "final"):
            solution = march(
                refined,
                own_basis,
                flux,
                own_clock,
                fixed,
                times=times,
                record=record,
                continues=continues,
                shifts=shifts,
            )

    goes_on = continues and isinstance(problem.initial, Solution)
    earlier_status = problem.initial.status if goes_on else Status.of()
    return _reported(solution, result, tol, earlier_status, chose_basis=basis is None)


def _search(request: Request, on_cells: OnCells, needs_cells: bool) -> SearchResult:
    """Search on a grid if one suits the problem; and on cells if they should be quicker or more accurate."""
    problem = request.surrogate
    if (
        needs_cells
        or obstacle(problem)
        or not (request.paddings or suits_grid(problem, request.clock, request.tol))
    ):
        return on_cells.search()

    outcome = search_on_grid(request, lambda: on_cells.seconds)
    if outcome is None:
        return on_cells.search()
    result = as_result(outcome, request)
    if result.estimate <= request.tol or (
        outcome.obstacle != "rival" and on_cells.seconds > _SECOND_CHANCE * outcome.seconds
    ):
        return result
    try:
        return min(result, on_cells.search(), key=lambda own: own.estimate)
    except MemoryError:
        return result


def _refuse_jit_and_vmap(inputs: tuple) -> None:
    if compiling() or any(concrete(v).shape != np.shape(v) for v in jax.tree.leaves(inputs)):  # type: ignore[union-attr]
        raise TypeError(
            "The automatic solve chooses array shapes, so it cannot run under jit or vmap. Solve once "
            "outside, and inside use solve(problem, t1, **sol.settings); or give `steps` and `basis`."
        )


def _reported(
    solution: Solution, result: SearchResult, tol: float, earlier: Status, chose_basis: bool
) -> Solution:
    """The solution with its settings, its error estimate and its flags."""
    missed = not result.estimate <= tol
    flag = solution.status.tolerance_missed | missed
    status = replace(solution.status, tolerance_missed=namespace(flag).asarray(flag), cut_off=earlier.cut_off)
    if chose_basis:
        # These flags warn of errors that the estimate has measured, so only an earlier run's are kept.
        names = "potential_varies", "long_steps", "unresolved_forcing", "coarse_grid"
        status = replace(status, **{name: getattr(earlier, name) for name in names})
    details = {"tolerance_missed": result.explain()} if missed else {}
    return replace(solution, status=status, chosen=Chosen(result.settings, result.estimate, details))


def settings_on_cells(grid: Grid) -> Settings:
    """Settings on cells for the problem that a grid was chosen for.

    Unlike a grid, they allow moved points.
    """
    if grid.origin is None:
        raise ValueError(
            "These settings march along the axes of a grid, which cannot follow moved points. Solve with "
            "`tol` on mesh.with_points(mesh.points), and use those settings."
        )
    return _on_cells(grid.origin)


@lru_cache(maxsize=4)
def _on_cells(origin: Origin) -> Settings:
    problem, clock, tol = origin.problem, origin.clock, origin.tol
    assert clock is not None and tol is not None
    request = Request.of(problem, clock, Options(save="final"), tol)
    return with_origin(untransformed(OnCells(request, None, Flux()).search).settings, origin)
