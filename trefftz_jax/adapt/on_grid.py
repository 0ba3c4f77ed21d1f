"""The automatic solve along the axes of a grid. This module runs the marches that `GridSearch` asks for."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._aliases import Times
from ..grid import Grid
from ..grid.box import obstacle
from ..linalg.threads import blas_threads, present_blas_threads
from ..march import Options, march
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..solution import Solution
from .axes import GridOutcome, GridSearch
from .diagnosis import explain_on_grid
from .padding import goes_on_behind_sides
from .request import Request, SearchResult, steps_of

# BLAS gets several threads only if applying a slab map to ψ takes more than this many multiplications.
_LARGE_PRODUCT = 4e6


def search_on_grid(request: Request, seconds_on_cells: Callable[[], float]) -> GridOutcome | None:
    """The best outcome on a grid, if there is any.

    `seconds_on_cells` predicts the time of the search on cells. If that should be quicker, this search ends
    early.
    """
    threads = present_blas_threads()

    def solve(grid: Grid, clock: Clock, checks: Times, final: bool) -> Solution:
        # A run keeps the bottom of a slab, so the slab above each check is kept too.
        above = checks[:-1] + 1e-3 * clock.durations.min()
        checks = np.append(checks, above)
        options, times = (
            request.keeping(checks) if final else (replace(request.options, save=len(checks)), checks)
        )
        products = (grid.size * grid.shape[j] / grid.blocks_along(j) for j in grid.with_cells)
        is_large = grid.dim > 1 and max(products, default=0) > _LARGE_PRODUCT
        with request.bar(clock), blas_threads(threads if is_large else 1):
            return march(
                request.surrogate, grid, Flux(), clock, options, times=times, continues=request.continues
            )

    with blas_threads(1):
        search = GridSearch(
            request.surrogate,
            request.clock,
            request.tol,
            request.budget,
            solve,
            seconds_on_cells,
            request.paddings,
        )
        return search.best_outcome()


def as_result(outcome: GridOutcome, request: Request) -> SearchResult:
    """The outcome of a search on a grid, in the form that the search on cells also returns."""
    grid, schedule = outcome.run.grid, outcome.run.clock.schedule

    def repeat(clock: Clock) -> tuple[Clock, Options]:
        return Clock(clock.t0, clock.t1, schedule), request.options

    settings = dict(steps=steps_of(outcome.run.clock), basis=grid)
    solution = request.without_checks(outcome.solution)
    result = SearchResult(
        solution, outcome.estimate, settings, lambda: explain_on_grid(outcome, request.tol), repeat
    )
    if outcome.obstacle == "earlier" and not request.paddings:
        return result._replace(paddings=outcome.proposal.paddings_for_earlier_runs())
    return result


def suits_grid(problem: Problem, clock: Clock, tol: float) -> bool:
    """Whether a grid should be tried first.

    For a static problem in 1D, energy windows are usually quicker.
    """
    if obstacle(problem):
        return False
    return (
        problem.mesh.dim > 1
        or bool(problem.terms_needing_polynomials)
        or goes_on_behind_sides(problem, clock, tol)
    )
