"""The error of an attempt, over maxₜ‖ψ‖: from its residual, from a poorer attempt, and from the survey."""

import numpy as np
from numpy.typing import NDArray

from ..dg.norms import square
from ..mesh.locate import locate
from ..mesh.quadrature import cell_rule
from ..solution import Run
from ..solution.coupled_slab_run import RunOnCells, scalar_runs
from ..survey import Survey
from .choice import Attempt

CHECKS = np.array([0.0, 0.093, 0.271, 0.449, 0.631, 0.823, 1.0])
"""Attempts are compared at these fractions of the run, which avoid the edges of most slabs."""

USEFUL_GAIN = 0.6
"""A poorer attempt tells the error apart from the residual only if the residuals differ by this factor."""

ALLOWANCE = 4
"""In 2D and 3D a residual that still falls with the degree may be this multiple of the tolerance."""

DAMPING = 3
"""The error over the probability that small cells take. They shift the phase about as much as they damp."""

# Gauss points per axis for comparing attempts in 1D, 2D and 3D.
_ORDERS = 64, 16, 8


def allowance(attempt: Attempt) -> float:
    """How many times the tolerance the residual may be. A forcing makes short waves that are lost whole."""
    problem = attempt.run.problem
    return 1 if problem.mesh.dim == 1 else ALLOWANCE / (2 if problem.iterated_terms else 1)


def compared(attempt: Attempt, poorer: Attempt) -> float:
    """The estimate from a `poorer` attempt.

    The difference measures the poorer attempt, and the other's error is smaller by about the residual's
    gain. Waves that both lose show only in the residual, so that must be small too.
    """
    gain = attempt.residual / poorer.residual if poorer.residual else 0.0
    factor = min(4.0, 1.5 * gain / (1 - min(gain, 0.9)))
    falls = (
        attempt.regular_residual < USEFUL_GAIN * poorer.residual
        or attempt.damping > attempt.regular_residual**2
    )
    distance = distance_between(attempt.run, poorer.run)
    return max(
        factor * distance,
        attempt.regular_residual / (allowance(attempt) if falls else 1),
        DAMPING * attempt.damping,
    )


def check_times(run: Run) -> NDArray:
    return run.clock.t0 + (run.clock.t1 - run.clock.t0) * CHECKS


def _values(run: RunOnCells, points: NDArray) -> NDArray:
    """ψ (components, times, points) at the `CHECKS`."""
    return np.array([values_at(own, points, check_times(run)) for own in scalar_runs(run)])


def _sizes(run: RunOnCells, points: NDArray) -> NDArray:
    """Likewise |ψ| (times, points) of all components together."""
    return np.linalg.norm(_values(run, points), axis=0)


def values_at(run: Run, points: NDArray, times: NDArray) -> NDArray:
    return np.nan_to_num(run.at(points, locate(run.problem.mesh, points), times[:, None])[..., 0])


def probes(run: RunOnCells) -> tuple[NDArray, NDArray]:
    """Points (p, d) and weights on which to compare a run with others."""
    mesh = run.problem.mesh
    order = max(_ORDERS[mesh.dim - 1], *run.orders.space)
    points, weights = cell_rule(mesh.patches(), (order,) * mesh.dim)
    return points[weights > 0], weights[weights > 0]


def distance_between(fine: RunOnCells, coarse: RunOnCells) -> float:
    """The largest L2 distance at the `CHECKS`."""
    points, weights = probes(fine)
    squares = square(_values(fine, points) - _values(coarse, points)).sum(0) @ weights
    peak = np.asarray(fine.tally.peak)
    return float(np.sqrt(squares.max() / peak)) if peak > 0 else 0.0


def unresolved(run: RunOnCells, survey: Survey, enough: float) -> tuple[float, NDArray | None]:
    """The error from what the cells miss of V, and the spot that adds most. Under `enough`, just a bound.

    A missed area A shifts the phase at the rate A|ψ|². At the most it acts as a wall, which turns back
    all the current that meets it.
    """
    if not survey.areas.any():
        return 0.0, None
    span = float(run.clock.t1 - run.clock.t0)
    a = max(float(own.space.cells.a.max()) for own in scalar_runs(run))
    if (dim := run.problem.mesh.dim) > 1:
        return _scattered(run, survey, span, a, dim)
    k = float(run.flux.wavenumber or 0) + 1 / np.ptp(run.problem.mesh.topology.bounds)
    effects = np.minimum(survey.areas * span * np.sqrt(k), np.sqrt(8 * a * k * span))
    if effects.sum() * np.sqrt(k) > enough and run.tally.peak > 0:
        effects = effects * _sizes(run, survey.spots).max(0) / np.sqrt(run.tally.peak)
    else:
        effects = effects * np.sqrt(k)
    return float(effects.sum()), survey.spots[effects.argmax()]


def _scattered(run: RunOnCells, survey: Survey, span: float, a: float, dim: int) -> tuple[float, NDArray]:
    """Likewise in 2D and 3D. The areas are errors of quadrature, whose signs are random."""
    psi = _sizes(run, survey.spots) / np.sqrt(run.tally.peak or 1.0)
    length = psi.max() ** (-2 / dim) if psi.any() else 1.0
    areas = np.minimum(survey.areas, a * length ** (dim - 2))
    effects = (
        areas * np.sqrt((psi**2).mean(0)) * max(span * psi.max(), np.sqrt(span / a) * length ** (1 - dim / 2))
    )
    return float(np.linalg.norm(effects)), survey.spots[effects.argmax()]
