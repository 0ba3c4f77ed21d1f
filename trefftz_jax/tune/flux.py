"""The last stage for a given basis: tune the flux together with it, by the error at the final time.

The residual cannot choose between fluxes, since a weaker penalty lowers the residual but not the error. The
constants are heuristics.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace
from ..basis import Basis
from ..dg.domain import Domain
from ..dg.norms import square
from ..problem import Flux, Function, Problem
from ..solution import SlabRun, Solution, on_cells
from .loss import RunMeasure, SlabLimit
from .parameters import default_wavenumber
from .validator import reference_on_cells

# α and β stay within these factors of those of a matched flux.
_RANGES = np.array([3.0, 10.0])
# The reference's tolerance is this share of the residual, and it may take this multiple of the run's work.
_TOLERANCE = 1 / 20
_WORK = 30
# The weight of residual² beside error². It keeps the descent from tuning errors to cancel at one time.
_CAUTION = 0.01


def fluxes(problem: Problem, basis: Basis) -> Callable[[Float[AnyArray, " 2"]], Flux]:
    """A function from two real numbers to a flux with constant α and β.

    At (0, 0) it gives the matched flux.
    """
    domain = Domain(problem)
    alpha = np.median(domain.a(domain.all_cells)) * default_wavenumber(problem, basis) / 2
    return lambda x: Flux(*np.array([alpha, 1 / (4 * alpha)]) * _RANGES ** namespace(x).tanh(x))


def final_state(problem: Problem, run: SlabRun, exact: Function | None) -> Inexact[NDArray, "cells q"] | None:
    """ψ at t1 on the `run`'s quadrature points: the exact one, or else that of a cheap automatic solve.

    None if that solve would be too costly.
    """
    points = run.rule().points
    if exact is not None:
        return exact.at(points, run.clock.t1)
    tol = _TOLERANCE * float(np.sqrt(run.tally.losses.sum() / run.tally.peak))
    budget = _WORK * run.coefficients[0].size * run.clock.schedule.steps
    try:
        reference = reference_on_cells(problem, run.clock, tol, np.zeros(0), budget)
    except (ValueError, MemoryError):  # The problem is beyond the budget.
        return None
    return None if reference.status.tolerance_missed else reference.final_values_at(points)


def distance_from(state: Inexact[NDArray, "cells q"]) -> RunMeasure:
    """The squared L2 distance from a final `state`, plus a small multiple of residual², as a measure."""

    def measure(solution: Solution, slabs: SlabLimit) -> Float[Array, ""]:
        run = on_cells(solution.runs[0])
        error = run.integrals(lambda values, _: square(values[..., 0] - state), None)
        return error + _CAUTION * run.tally.losses.sum()

    return measure
