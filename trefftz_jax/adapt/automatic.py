"""The automatic solve from its arguments to its result: along the axes of a grid, or else on cells."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np

from .._tracing import AnyArray, Held, compiling, concrete, is_traced, namespace, untransformed
from .._tracing.arguments import number
from ..basis import Basis
from ..breaks import Origin, follow_breaks, remembering
from ..grid import Grid
from ..grid.box import obstacle
from ..march import Options, march
from ..march.reference import with_reference
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..solution import Solution, Status
from ..survey import with_slopes
from .axes import Depths
from .on_cells import OnCells
from .on_grid import as_found, search_on_grid, suits_grid
from .padding import goes_on_behind_sides
from .plausibility import check_potential
from .request import Chosen, Found, Request
from .stages import solved_again, with_history

TOL = 1e-4
# After a miss on a grid, the cells get their turn if they should take no more than so many times as long.
_SECOND_CHANCE = 10


def adapt(
    problem: Problem,
    clock: Clock,
    basis: Basis | None,
    flux: Flux | None,
    options: Options,
    tol: float | None,
    budget: float | None,
    progress: bool | None,
    times: AnyArray | None,
    *,
    record: Callable[[Solution], Any] | None,
    continues: bool,
    needs_cells: bool = False,
    paddings: Depths | None = None,
) -> Solution:
    """Solve to `tol`, cutting the clock's slabs and the mesh's cells, or choosing a grid.

    Any argument that only a march on cells has, such as a `basis` or a `flux`, chooses that march.
    `paddings` are given when earlier stages are solved again.
    """
    for_cells = basis, flux, options.quadrature, options.solver, options.settle
    needs_cells = needs_cells or any(given is not None for given in for_cells)
    flux = flux or Flux()
    inputs = problem, clock, Held(basis), flux, times
    if compiling() or any(concrete(v).shape != np.shape(v) for v in jax.tree.leaves(inputs)):  # type: ignore[union-attr]
        raise TypeError(
            "The automatic solve chooses array shapes, so it cannot run under jit or vmap. Solve once "
            "outside, and inside use solve(problem, t1, **sol.settings); or give `steps` and `basis`."
        )
    tol = TOL if tol is None else float(number(tol, "tol", positive=True))
    budget = None if budget is None else float(number(budget, "budget", positive=True))
    plain, plain_clock, held, plain_flux, wanted = jax.tree.map(concrete, inputs)
    plain = with_reference(plain, plain_clock)
    span = float(plain_clock.t1 - plain_clock.t0)
    check_potential(plain, span)
    seen = with_slopes(plain, problem, plain_clock.t0, span)
    request = Request(
        plain, seen, plain_clock, options, wanted, continues, progress, tol, budget, paddings or {}
    )
    found = _best(request, OnCells(request, held.value, plain_flux), needs_cells)
    if found.paddings and continues:
        stage = partial(
            adapt,
            basis=None,
            flux=None,
            tol=tol,
            budget=budget,
            progress=progress,
            continues=True,
            paddings=found.paddings,
        )
        earlier = partial(stage, options=replace(options, save="final"), tol=tol / 2, times=None, record=None)
        if wider := solved_again(problem.initial, earlier):
            given: dict[str, Any] = dict(
                basis=basis, flux=flux if needs_cells else None, needs_cells=needs_cells
            )
            solution = stage(
                problem.replace(initial=wider), clock, options=options, times=times, record=record, **given
            )
            return with_history(solution, problem.initial)

    found = found._replace(settings=remembering(found.settings, Origin(plain, plain_clock, tol)))
    solution = found.solution
    if is_traced(inputs) or record is not None:
        own_clock, fixed = found.again(clock)
        own_basis = basis or found.settings["basis"]
        grid = own_basis if isinstance(own_basis, Grid) else None
        refined, own_clock, shifts = follow_breaks(
            problem, own_clock, found.settings.get("subdivision"), grid
        )
        with request.bar(own_clock, "final"):
            extras: dict[str, Any] = dict(times=times, record=record, continues=continues, shifts=shifts)
            solution = march(refined, own_basis, flux, own_clock, fixed, **extras)
    goes_on = continues and isinstance(problem.initial, Solution)
    return _reported(
        solution, found, tol, problem.initial.status if goes_on else Status.of(), own=basis is None
    )


def settings_on_cells(grid: Grid) -> dict[str, Any]:
    """Settings on cells for the problem that a grid was chosen for. They can follow moved points."""
    if grid.origin is None:
        raise ValueError(
            "These settings march along the axes of a grid, which cannot follow moved points. Solve with "
            "`tol` on mesh.with_points(mesh.points), and use those settings."
        )
    return _on_cells(grid.origin)


@lru_cache(maxsize=4)
def _on_cells(origin: Origin) -> dict[str, Any]:
    problem, clock, tol = origin.problem, origin.clock, origin.tol
    assert clock is not None and tol is not None
    request = Request(problem, problem, clock, Options(save="final"), None, False, False, tol, None)
    return remembering(untransformed(OnCells(request, None, Flux()).search).settings, origin)


def _best(request: Request, on_cells: OnCells, needs_cells: bool) -> Found:
    """A grid comes first where it suits. The cells take over where they are quicker, or do better."""
    problem = request.seen
    if (
        needs_cells
        or obstacle(problem)
        or not (request.paddings or suits_grid(problem, request.clock, request.tol))
    ):
        return on_cells.search()

    @cache
    def rival() -> float:
        needs_padding = request.paddings or goes_on_behind_sides(problem, request.clock, request.tol)
        return np.inf if needs_padding else on_cells.seconds

    outcome = search_on_grid(request, rival)
    if outcome is None:
        return on_cells.search()
    found = as_found(outcome, request)
    if found.estimate <= request.tol or (
        outcome.obstacle != "rival" and rival() > _SECOND_CHANCE * outcome.seconds
    ):
        return found
    try:
        return min(found, on_cells.search(), key=lambda own: own.estimate)
    except MemoryError:
        return found


def _reported(solution: Solution, found: Found, tol: float, earlier: Status, own: bool) -> Solution:
    """With its settings, its estimate and its flags. `own` says whether the basis was chosen here."""
    missed = not found.estimate <= tol
    flag = solution.status.tolerance_missed | missed
    status = replace(solution.status, tolerance_missed=namespace(flag).asarray(flag))
    status = replace(status, cut_off=earlier.cut_off)
    if own:
        # The estimate has weighed what these flags only suspect, so only an earlier run's stay.
        names = "potential_varies", "long_steps", "unresolved_forcing", "coarse_grid"
        status = replace(status, **{name: getattr(earlier, name) for name in names})
    details = {"tolerance_missed": found.explain()} if missed else {}
    return replace(solution, status=status, chosen=Chosen(found.settings, found.estimate, details))
