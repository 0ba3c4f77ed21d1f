"""The automatic solve along the axes of a grid."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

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
from .request import Found, Request, steps_of

# Products of a map and ψ with so many multiplications gain from BLAS's threads. All else keeps to one.
_LARGE_PRODUCT = 4e6


def search_on_grid(request: Request, rival: Callable[[], float]) -> GridOutcome | None:
    """The best outcome on a grid, if there is any.

    `rival` gives about the seconds of a march on cells. If that promises to be quicker, the search ends
    early.
    """
    threads = present_blas_threads()

    def solve(grid: Grid, clock: Clock, checks: NDArray, final: bool) -> Solution:
        # A run keeps the bottom of a slab, so the slab above each check is kept too.
        above = checks[:-1] + 1e-3 * clock.durations.min()
        checks = np.append(checks, above)
        options, times = (
            request.keeping(checks) if final else (replace(request.options, save=len(checks)), checks)
        )
        products = (grid.size * grid.shape[j] / grid.blocks_along(j) for j in grid.with_cells)
        is_large = grid.dim > 1 and max(products, default=0) > _LARGE_PRODUCT
        with request.bar(clock), blas_threads(threads if is_large else 1):
            return march(request.seen, grid, Flux(), clock, options, times=times, continues=request.continues)

    with blas_threads(1):
        search = GridSearch(
            request.seen, request.clock, request.tol, request.budget, solve, rival, request.paddings
        )
        return search.best_outcome()


def as_found(outcome: GridOutcome, request: Request) -> Found:
    grid, schedule = outcome.run.grid, outcome.run.clock.schedule

    def again(clock: Clock) -> tuple[Clock, Options]:
        return Clock(clock.t0, clock.t1, schedule), request.options

    settings = dict(steps=steps_of(outcome.run.clock), basis=grid)
    solution = request.without_checks(outcome.solution)
    found = Found(solution, outcome.estimate, settings, lambda: explain_on_grid(outcome, request.tol), again)
    if outcome.obstacle == "earlier" and not request.paddings:
        return found._replace(paddings=outcome.proposal.paddings_for_earlier_runs())
    return found


def suits_grid(problem: Problem, clock: Clock, tol: float) -> bool:
    """Whether a grid should be tried first. On a static line, energy windows are hard to beat."""
    if obstacle(problem):
        return False
    return (
        problem.mesh.dim > 1
        or bool(problem.terms_needing_polynomials)
        or goes_on_behind_sides(problem, clock, tol)
    )
