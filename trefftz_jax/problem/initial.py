"""The initial state and its derivatives on a fine quadrature rule.

Absorbing layers, cells and time steps are sized from these samples.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.typing import NDArray

from .._tracing import eagerly, is_traced, typical
from ..mesh.quadrature import cell_rule, parts_for
from .problem import Problem

# The step of the finite differences, as a fraction of one part of a cell. It is small enough that all their
# points stay within the cell.
_STEP = 0.02
# The number of Gauss points along each axis of a part.
_ORDER = 3


class InitialState(NamedTuple):
    """Samples of ψ₀, scaled so that Σ weights · |psi|² is 1, unless ψ₀ is zero.

    Attributes:
        points, weights: The quadrature rule.
        psi: The values.
        slopes: The first derivative along each axis. In a magnetic field it is ∇ − iqA/ħ.
        curvatures: The second derivative along each axis, in the same way.
        norm: The L2 norm before the scaling.
    """

    points: Float[NDArray, "cells q d"]
    weights: Float[NDArray, "cells q"]
    psi: Inexact[NDArray, "cells q"]
    slopes: Inexact[NDArray, "d cells q"]
    curvatures: Inexact[NDArray, "d cells q"]
    norm: float

    @classmethod
    def of(cls, problem: Problem, count: int) -> "InitialState":
        """Sample at about `count` points. The problem's mesh and initial state must be concrete."""
        topology = problem.mesh.topology
        patches = problem.mesh.patches()
        parts = parts_for(count, topology.n_cells, topology.dim, _ORDER)
        points, weights = cell_rule(patches, (_ORDER,) * topology.dim, parts)
        steps = _STEP * np.ptp(patches, axis=(1, 2)).T[..., None] / parts

        def sample(shift: Float[NDArray, "cells 1 d"] | float) -> Inexact[NDArray, "cells q"]:
            with eagerly():
                return np.asarray(typical(problem.initial_at(points + shift))) * _transport(
                    problem, points, shift
                )

        psi = sample(0.0)
        derivatives = []
        for unit, step in zip(np.eye(topology.dim), steps):
            line = [psi if j == 0 else sample(j * step[..., None] * unit) for j in range(-2, 3)]
            derivatives.append(_derivatives(np.array(line), step, abs(points @ unit)))
        slopes, curvatures = np.nan_to_num(np.stack(derivatives, 1))
        # Dividing by the peak first keeps the squares of a tiny amplitude from underflowing.
        peak = abs(psi).max() or 1.0
        norm = peak * np.sqrt((weights * abs(psi / peak) ** 2).sum())
        size = norm or 1.0
        return cls(points, weights, psi / size, slopes / size, curvatures / size, norm)


def _transport(
    problem: Problem, points: Float[NDArray, "cells q d"], shift: Float[NDArray, "cells 1 d"] | float
) -> Complex[NDArray, "cells q"] | float:
    """The phase exp(−i∫qA/ħ) from the points to the shifted ones; 1 if A is absent or traced."""
    field = problem.vector_potential, problem.charge, problem.hbar
    if problem.vector_potential is None or is_traced(field):
        return 1.0
    along = (problem.vector_potential.at(points + shift / 2) * shift).sum(-1)
    return np.exp(-1j * problem.charge / problem.hbar * np.asarray(along))


def _derivatives(
    line: Inexact[NDArray, "5 cells q"], step: Float[NDArray, "cells 1"], x: Float[NDArray, "cells q"]
) -> Inexact[NDArray, "2 cells q"]:
    """The slope and the curvature at the middle of five evenly spaced values.

    Central differences would see a jump or a kink as a huge curvature, so there a one-sided one is used.
    """
    slopes = np.diff(line, axis=0) / step
    left, centre, right = np.diff(slopes, axis=0) / step
    one_sided = np.where(abs(left) < abs(right), [slopes[1], left], [slopes[2], right])
    central = [(slopes[1] + slopes[2]) / 2, centre]
    slope, curvature = np.where(abs(centre) > 4 * abs(one_sided[1]), one_sided, central)
    # In a very thin cell the second difference is all round-off.
    noise = 50 * np.finfo(float).eps * (abs(line[2]) + x * abs(slope))
    return np.stack([slope, np.where(abs(curvature) * step**2 > noise, curvature, 0)])


def mean_wavenumber(problem: Problem) -> float | None:
    """The root mean square wavenumber of the initial state. With components, the smallest of theirs.

    It is None if the initial state is not a concrete function, or is nearly constant across the domain.
    """
    if problem.components is not None:
        return min(filter(None, map(mean_wavenumber, problem.scalar_parts)), default=None)
    if (
        problem.initial_function is None
        or problem.initial_function.is_constant
        or is_traced(problem.initial_function)
    ):
        return None
    topology = problem.mesh.topology
    with np.errstate(invalid="ignore"):
        state = InitialState.of(problem.unmoved() if is_traced(problem.mesh) else problem, 2**13)
    k = np.sqrt((state.weights * abs(state.slopes) ** 2).sum())
    return float(k) if k * np.ptp(topology.bounds, axis=0).max() > 0.1 else None
