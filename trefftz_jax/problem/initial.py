"""The initial state on a fine rule, with its derivatives: what sizes layers, cells and steps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._tracing import eagerly, is_traced, typical
from ..mesh.quadrature import cell_rule, parts_for
from .problem import Problem

# Differences are taken over this share of the rule's spacing, so their points stay within the cell.
_STEP = 0.02
_ORDER = 3


class InitialState(NamedTuple):
    """ψ₀ at points (cells, q, d), scaled so that Σ weights · |psi|² is 1, or else 0.

    Attributes:
        slopes: The first derivative along each axis, (d, cells, q). In a field it is ∇ − iqA/ħ.
        curvatures: Likewise the second.
        norm: The L2 norm before the scaling.
    """

    points: NDArray
    weights: NDArray
    psi: NDArray
    slopes: NDArray
    curvatures: NDArray
    norm: float

    @classmethod
    def of(cls, problem: Problem, count: int) -> "InitialState":
        """From about `count` points. The problem's mesh and initial state must be concrete."""
        topology = problem.mesh.topology
        patches = problem.mesh.patches()
        parts = parts_for(count, topology.n_cells, topology.dim, _ORDER)
        points, weights = cell_rule(patches, (_ORDER,) * topology.dim, parts)
        steps = _STEP * np.ptp(patches, axis=(1, 2)).T[..., None] / parts

        def sample(shift: NDArray | float) -> NDArray:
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


def _transport(problem: Problem, points: NDArray, shift: NDArray | float) -> NDArray | float:
    """exp(−i∫qA/ħ) from the points to the shifted ones, as far as A is known."""
    field = problem.vector_potential, problem.charge, problem.hbar
    if problem.vector_potential is None or is_traced(field):
        return 1.0
    along = (problem.vector_potential.at(points + shift / 2) * shift).sum(-1)
    return np.exp(-1j * problem.charge / problem.hbar * np.asarray(along))


def _derivatives(line: NDArray, step: NDArray, x: NDArray) -> NDArray:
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
    """The root mean square wavenumber of the initial state, if that is a concrete function.

    Of several components, that of the longest waves.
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
