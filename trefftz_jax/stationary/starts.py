"""The starting states from which the energy is minimised to find a ground state.

A mixture may have several local minima: its components may lie side by side or one within the other, or one
may be empty. A rotating cloud has minima with and without vortices. A minimisation is started near each of
these, and the lowest result is taken.
"""

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import softmax

from .._aliases import CellPoints
from ..linalg import Pattern
from ..problem.nonlinear import Cubic
from .aliases import StateColumns
from .lowest import Levels, lowest
from .mean_field import MeanField, RealCoefficients

# The linear eigenstates are only starts, so they are found to this loose residual.
_START_RESIDUAL = 1e-2
# Components that start side by side overlap over about this fraction of the cloud's radius (a heuristic).
_INTERFACE = 0.35


def linear_start(
    field: MeanField, pattern: Pattern, floor: float, gap: float
) -> tuple[RealCoefficients, float]:
    """Each group's lowest state without the nonlinear term, and an estimate of its kinetic frequency.

    `floor` and `gap` are the `Hamiltonian.scales`.
    """
    matrix, guess = _linear_matrix(field, pattern), Levels.guess(floor, gap)
    if len(field.probability) == 1:
        levels = lowest(matrix, pattern.size, 1, _START_RESIDUAL, guess)
        return field.as_real(levels.vectors.reshape(pattern.size, -1)), max(levels.values[0] - floor, gap)
    owners = np.arange(matrix.shape[0]) // field.values.shape[-1] % field.components
    c, values = np.zeros(len(owners), matrix.dtype), []
    for indices in (np.flatnonzero(owners == j) for j in range(field.components)):
        levels = lowest(matrix[indices][:, indices], pattern.size, 1, _START_RESIDUAL, guess)
        c[indices] = levels.vectors[:, 0]
        values.append(levels.values[0])
    return field.as_real(c.reshape(pattern.size, -1)), max(min(values) - floor, gap)


def _linear_matrix(field: MeanField, pattern: Pattern) -> sparse.csc_array:
    size = field.components * field.values.shape[-1]
    columns = field.blocks[..., :size]
    return pattern.to_scipy(columns[:, :size] + 1j * columns[:, size:] if field.is_complex else columns)


def _levels(field: MeanField, pattern: Pattern, n: int, floor: float, gap: float) -> StateColumns:
    """The lowest states without the nonlinear term."""
    matrix = _linear_matrix(field, pattern)
    return lowest(matrix, pattern.size, n, _START_RESIDUAL, Levels.guess(floor, gap)).vectors


def _is_convex(field: MeanField) -> bool:
    """Whether the energy is a convex function of the densities, as it is for a real, miscible mixture."""
    if field.is_complex or not isinstance(field.response, Cubic):
        return False
    return np.linalg.eigvalsh(np.moveaxis(field.g, -1, 1)).min() >= -1e-12 * abs(field.g).max()


def other_starts(
    field: MeanField, pattern: Pattern, points: CellPoints, c: RealCoefficients, floor: float, gap: float
) -> list[RealCoefficients]:
    """Starts that may lead to other minima than `c`. `points` are the quadrature points."""
    if not field.g.any():
        return []
    if field.components == 1:
        # In a magnetic field or a rotating frame, the next linear level has a vortex.
        if not field.is_complex or points.shape[-1] == 1:
            return []
        return [field.as_real(_levels(field, pattern, 2, floor, gap)[:, 1].reshape(pattern.size, -1))]
    if _is_convex(field):
        return []
    if len(field.probability) == 1 and field.is_complex:
        return _polarised_levels(field, pattern, floor, gap)
    psi, density = field.sampled(c)
    cloud = density.sum(1)
    if len(field.probability) == 1:
        signs = np.where(psi[:, 0].sum((0, 2)) < 0, -1, 1)
        shares = [(signs * share)[:, None] for share in (*np.eye(field.components), 1)]
    else:
        shares = _separations(points, field.weights * cloud, field.components)
    real = np.eye(psi.shape[1])[0, :, None, None]
    return [field.projected(real * (share * np.sqrt(cloud[:, None]))[:, None]) for share in shares]


def _separations(
    points: CellPoints, weights: Float[NDArray, "cells q"], components: int
) -> list[Float[NDArray, "cells components q"]]:
    """Amplitudes that line the components up along each axis, and along the radius."""
    weights = weights / weights.sum()
    offsets = points - np.tensordot(weights, points, 2)
    places = np.linspace(-1, 1, components)[:, None]
    found = []
    for coordinate in *np.moveaxis(offsets, -1, 0), np.linalg.norm(offsets, axis=-1):
        coordinate = coordinate - (weights * coordinate).sum()
        coordinate = coordinate / np.sqrt((weights * coordinate**2).sum())
        for sign in 1, -1:
            exponents = -((sign * coordinate[:, None] - places) ** 2) / (4 * _INTERFACE)
            found.append(np.sqrt(softmax(exponents, axis=1)))
    return found


def _polarised_levels(field: MeanField, pattern: Pattern, floor: float, gap: float) -> list[RealCoefficients]:
    """The combinations of the lowest linear states that lie most in each component, and two sums of those.

    Under spin-orbit coupling the former are plane waves, and the latter have stripes.
    """
    m = field.components
    vectors = _levels(field, pattern, m, floor, gap)
    owners = np.arange(len(vectors)) // field.values.shape[-1] % m
    polarised = vectors @ np.linalg.eigh(vectors.conj().T @ (owners[:, None] * vectors))[1]
    sums = [polarised @ turn ** np.arange(m) for turn in (1, 1j)]
    return [field.as_real(vector.reshape(pattern.size, -1)) for vector in (*polarised.T, *sums)]
