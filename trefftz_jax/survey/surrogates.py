"""Surrogates for V that also have the features of its derivatives, of its changes, and of other terms.

The survey examines only one static potential. So these features are added to V as a small imaginary part.
That affects the choice of cells and slabs, and the user's problem is what is solved in the end.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Inexact, PyTree
from numpy.typing import NDArray

from .._aliases import Points, Values
from .._tracing import AnyArray, is_traced, replaced
from ..mesh.clock import SAMPLE_FRACTIONS, Clock
from ..mesh.locate import locate
from ..mesh.quadrature import cell_rule, gauss, parts_for
from ..problem import Function, Problem
from ..problem.coefficients import AveragingRule, Potential
from ..problem.components import mapped
from ..problem.functions import Surrogate
from .aliases import Places
from .timeline import SCAN, unrelated

# A derivative that has been scaled to a peak of 1 is capped at this value.
_HIGHEST = 100.0

# An entry of V is a function or numbers, or else one such piece for each region.
_Piece: TypeAlias = Function | Inexact[AnyArray, "..."]
_Entry: TypeAlias = _Piece | Mapping[str, _Piece]
_Coordinate = Float[NDArray, "*points"]
_History = Inexact[NDArray, "times *points"]


def _probes(problem: Problem, count: int) -> Float[NDArray, "cells q d"]:
    mesh = problem.mesh
    parts = parts_for(count, mesh.n_cells, mesh.dim, 2)
    return cell_rule(mesh.patches(), (2,) * mesh.dim, parts).points


def _peak(function: Function, problem: Problem, t0: float, span: float, times: int, places: int) -> float:
    points = _probes(problem, places).reshape(-1, problem.mesh.dim)
    points = points[:: max(1, len(points) // places)]
    return np.nan_to_num(abs(function.through(points, t0 + span * gauss(1, times)[0])), posinf=0).max()


def with_slopes(plain: Problem, traced: Problem, t0: float, span: float) -> Problem:
    """The concrete problem `plain`, with a V that also has the features of the `traced` V's derivatives.

    Under `grad` these derivatives must be resolved too, and they may have features where V has none. Each is
    scaled to a peak of ħ / `span`, where `span` is the run's duration from `t0`.
    """
    if not (plain.potential_term.varies and is_traced(traced.potential)):
        return plain

    def with_own_slopes(given: _Piece, moving: _Piece) -> _Piece:
        if not (callable(given) and is_traced(moving)):
            return given
        slopes = [Function(slope, given.arguments, "V") for slope in moving.slopes()]
        # The peak is sought once at many points, and once at many times.
        samplings = [(32, 2**10), (SCAN, 4)] if given.is_timed else [(1, 2**15)]
        peaks = [
            max(_peak(slope, plain, t0, span, *sampling) for sampling in samplings) or 1.0 for slope in slopes
        ]

        def potential(*x: _Coordinate) -> Values:
            shape = sum(np.nan_to_num(slope(*x)) / (len(slopes) * peak) for slope, peak in zip(slopes, peaks))
            # A peak that both samplings have missed must not become a wall.
            return given(*x) - 1j * plain.hbar / span * shape / np.hypot(1, abs(shape) / _HIGHEST)

        return Function(Surrogate(potential, given), given.arguments, "potential")

    def of_entry(given: _Entry, moving: PyTree) -> _Entry:
        if isinstance(given, Mapping):
            return {name: with_own_slopes(item, moving[name]) for name, item in given.items()}
        return with_own_slopes(given, moving)

    return replaced(plain, potential=mapped(of_entry, plain.potential, traced.potential))


def with_changes(problem: Problem, clock: Clock, peaks: Places) -> Problem:
    """A static, scalar problem whose V is rough wherever one of this problem's terms is.

    The terms are all entries of V, g, the source and the mass. They are sampled at a few times, and at the
    `peaks`, which are fractions of the run. The real part of the result is that of the first component's V.
    """
    span = clock.t1 - clock.t0
    times = clock.t0 + span * np.union1d(SAMPLE_FRACTIONS, peaks)
    # Unrelated weights keep a feature that changes its sign from cancelling.
    weights = np.cos(1.0 + 2.4 * np.arange(len(times)))
    first = problem.scalar_parts[0]
    if first.potential_term.is_timed:
        first = replaced(
            first, averaging_rule=AveragingRule(times, 1 / len(times) + 1j * (weights - weights.mean()))
        )
    others = [(name, term) for name, term in problem.terms[1:] if term.varies and name != "vector_potential"]
    if not others:
        return first

    def sampled(term: Potential, points: Points) -> _History:
        flat = points.reshape(-1, problem.mesh.dim)
        cells = np.zeros(0, int) if callable(term.given) else np.maximum(locate(problem.mesh, flat), 0)
        values = term.through(flat, cells, times) if term.is_timed else term.at(flat, cells)
        return values.reshape(len(times) if term.is_timed else 1, *points.shape[:-1])

    def factor(number: int, name: str, term: Potential) -> float:
        """An entry of V keeps about its size, and any other term is scaled to a peak of ħ over the span."""
        if name == "potential":
            return unrelated(number + 1)
        peak = np.nan_to_num(abs(sampled(term, _probes(problem, 2**13))), posinf=0).max()
        return unrelated(number) * problem.hbar / (span * (peak or 1.0))

    factors = [factor(number, *other) for number, other in enumerate(others)]

    def potential(*x: _Coordinate) -> Values:
        points = np.stack(x, -1)
        total = first.potential_at(points)
        for (name, term), own in zip(others, factors):
            values = sampled(term, points)
            values = first.capped(values) if name == "potential" else np.nan_to_num(values, posinf=0)
            total = total - 1j * own * (np.tensordot(weights, values, 1) if term.is_timed else values[0])
        return total

    surrogate = Surrogate(potential, [first.potential, *(term.given for _, term in others)])
    return replaced(first, potential=Function(surrogate, "xyz"[: problem.mesh.dim], "potential"))
