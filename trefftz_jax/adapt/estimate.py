"""Estimates of an attempt's error, relative to maxₜ‖ψ‖.

They come from its residual, from its distance to a poorer attempt, and from the features of V that its cells
do not resolve. The factors in them are heuristics, which `scripts/automatic_accuracy.py` tests.
"""

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import NDArray

from .._aliases import Point, PointList, Times
from ..dg.norms import square
from ..mesh.clock import Clock
from ..mesh.locate import locate
from ..mesh.quadrature import cell_rule
from ..solution import Run
from ..solution.coupled_slab_run import RunOnCells, scalar_runs
from ..survey import Survey
from .choice import Attempt

CHECKS = np.array([0.0, 0.093, 0.271, 0.449, 0.631, 0.823, 1.0])
"""Attempts are compared at these fractions of the run, which avoid the edges of most slabs."""

USEFUL_GAIN = 0.6
"""A comparison is informative only if the residual is under this share of the poorer attempt's."""

ALLOWANCE = 4
"""In 2D and 3D a residual that still falls with the degree may be this multiple of the tolerance."""

DAMPING = 3
"""The error as a multiple of the probability that small cells remove. They also shift ψ's phase."""

# Gauss points per axis for comparing attempts in 1D, 2D and 3D.
_ORDERS = 64, 16, 8


def allowance(attempt: Attempt) -> float:
    """The multiple of the tolerance that the residual may reach.

    It is lower if slabs are iterated, since the terms that need that create short waves, which are lost
    entirely.
    """
    problem = attempt.run.problem
    return 1 if problem.mesh.dim == 1 else ALLOWANCE / (2 if problem.iterated_terms else 1)


def compared(attempt: Attempt, poorer: Attempt) -> float:
    """The error of an attempt, from its distance to a `poorer` one.

    The distance is about the poorer attempt's error. This attempt's error is smaller by about the ratio of
    their residuals. Waves that both attempts lose show only in the residual, so that must be small too.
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


def check_times(clock: Clock) -> Times:
    return clock.t0 + (clock.t1 - clock.t0) * CHECKS


def _values(run: RunOnCells, points: PointList) -> Complex[NDArray, "components times points"]:
    """ψ at the `CHECKS`."""
    return np.array([values_at(own, points, check_times(run.clock)) for own in scalar_runs(run)])


def _sizes(run: RunOnCells, points: PointList) -> Float[NDArray, "times points"]:
    """|ψ| at the `CHECKS`, of all components together."""
    return np.linalg.norm(_values(run, points), axis=0)


def values_at(run: Run, points: PointList, times: Times) -> Complex[NDArray, "times points"]:
    """ψ of a scalar run. It is 0 outside the domain."""
    return np.nan_to_num(run.at(points, locate(run.problem.mesh, points), times[:, None])[..., 0])


def comparison_rule(run: RunOnCells) -> tuple[PointList, Float[NDArray, " points"]]:
    """Points and weights on which to compare a run with others."""
    mesh = run.problem.mesh
    order = max(_ORDERS[mesh.dim - 1], *run.orders.space)
    points, weights = cell_rule(mesh.patches(), (order,) * mesh.dim)
    return points[weights > 0], weights[weights > 0]


def distance_between(fine: RunOnCells, coarse: RunOnCells) -> float:
    """The largest L2 distance at the `CHECKS`."""
    points, weights = comparison_rule(fine)
    squares = square(_values(fine, points) - _values(coarse, points)).sum(0) @ weights
    peak = np.asarray(fine.tally.peak)
    return float(np.sqrt(squares.max() / peak)) if peak > 0 else 0.0


def unresolved(run: RunOnCells, survey: Survey, enough: float) -> tuple[float, Point | None]:
    """The error from the features of V that the cells do not resolve, and the point that adds most to it.

    An unresolved area A = ∫|δV|/ħ shifts the phase at the rate A|ψ|². At worst it acts as a wall, and
    reflects all the current that meets it. If a bound on the error is under `enough`, ψ is not evaluated.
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


def _scattered(run: RunOnCells, survey: Survey, span: float, a: float, dim: int) -> tuple[float, Point]:
    """`unresolved` in 2D and 3D.

    The areas are errors of quadrature with random signs, so their squares add.
    """
    psi = _sizes(run, survey.spots) / np.sqrt(run.tally.peak or 1.0)
    length = psi.max() ** (-2 / dim) if psi.any() else 1.0
    areas = np.minimum(survey.areas, a * length ** (dim - 2))
    effects = (
        areas * np.sqrt((psi**2).mean(0)) * max(span * psi.max(), np.sqrt(span / a) * length ** (1 - dim / 2))
    )
    return float(np.linalg.norm(effects)), survey.spots[effects.argmax()]
