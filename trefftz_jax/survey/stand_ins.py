"""Stand-ins for V that show the survey more than V's values: its derivatives, its changes, g and the source.

Each has these as a faint absorption, which changes the choice of cells and slabs and nothing else.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._tracing import is_traced, replaced
from ..mesh.clock import GLANCES, Clock
from ..mesh.locate import locate
from ..mesh.quadrature import cell_rule, gauss, parts_for
from ..problem import Function, Problem
from ..problem.coefficients import Instants, Potential
from ..problem.functions import StandIn
from .timeline import SCAN

# A scaled derivative stays under this.
_HIGHEST = 100.0


def _probes(problem: Problem, count: int) -> NDArray:
    mesh = problem.mesh
    parts = parts_for(count, mesh.n_cells, mesh.dim, 2)
    return cell_rule(mesh._patches(), (2,) * mesh.dim, parts).points


def _peak(function: Function, problem: Problem, t0: float, span: float, times: int, places: int) -> float:
    points = _probes(problem, places).reshape(-1, problem.mesh.dim)
    points = points[:: max(1, len(points) // places)]
    return np.nan_to_num(abs(function.through(points, t0 + span * gauss(1, times)[0])), posinf=0).max()


def with_slopes(plain: Problem, traced: Problem, t0: float, span: float) -> Problem:
    """The concrete problem `plain`, with the derivatives of the `traced` one's V.

    Under `grad` these must be resolved too, and they may have features where V has none. Each is scaled to a
    peak of ħ over the `span` of time from `t0`.
    """
    if not (plain._potential.varies and is_traced(traced.potential)):
        return plain

    def shaded(given: Any, moving: Any) -> Any:
        if not (callable(given) and is_traced(moving)):
            return given
        slopes = [Function(slope, given.arguments, "V") for slope in moving.slopes()]
        # One look has many places, and the other many times.
        looks = [(32, 2**10), (SCAN, 4)] if given.is_timed else [(1, 2**15)]
        peaks = [max(_peak(slope, plain, t0, span, *look) for look in looks) or 1.0 for slope in slopes]

        def potential(*x: Any) -> Any:
            shape = sum(np.nan_to_num(slope(*x)) / (len(slopes) * peak) for slope, peak in zip(slopes, peaks))
            # A peak that both looks have missed must not become a wall.
            return given(*x) - 1j * plain.hbar / span * shape / np.hypot(1, abs(shape) / _HIGHEST)

        return Function(StandIn(potential, given), given.arguments, "potential")

    if isinstance(plain.potential, Mapping):
        by_region = {name: shaded(item, traced.potential[name]) for name, item in plain.potential.items()}
        return replaced(plain, potential=by_region)
    return replaced(plain, potential=shaded(plain.potential, traced.potential))


def with_changes(problem: Problem, clock: Clock, peaks: NDArray) -> Problem:
    """A static problem whose V is rough wherever this one's V, g or source is, at a few times and `peaks`."""
    span = clock.t1 - clock.t0
    times = clock.t0 + span * np.union1d(GLANCES, peaks)
    # Unrelated weights keep a feature that changes its sign from cancelling.
    weights = np.cos(1.0 + 2.4 * np.arange(len(times)))
    problem = problem._during(Instants(times, 1 / len(times) + 1j * (weights - weights.mean())))
    terms = [Potential.of(problem.source, problem.mesh._topology, None)] if problem.source else []
    terms += [problem._nonlinearity] * problem._nonlinearity.varies
    if not terms:
        return problem

    def sampled(term: Potential, points: NDArray) -> NDArray:
        flat = points.reshape(-1, problem.mesh.dim)
        cells = np.zeros(0, int) if callable(term.given) else np.maximum(locate(problem.mesh, flat), 0)
        return np.nan_to_num(term.through(flat, cells, times), posinf=0).reshape(-1, *points.shape[:-1])

    sizes = [abs(sampled(term, _probes(problem, 2**13))).max() or 1.0 for term in terms]

    def potential(*x: Any) -> Any:
        points = np.stack(x, -1)
        shape = sum(
            np.tensordot(weights, sampled(term, points), 1) / size for term, size in zip(terms, sizes)
        )
        return problem._potential_at(points) - 1j * problem.hbar / span * shape

    stand_in = StandIn(potential, problem.potential)
    return replaced(problem, potential=Function(stand_in, "xyz"[: problem.mesh.dim], "potential"))
