"""Where the descent to a ground state starts.

A mixture may have several minima of its energy: its components may lie side by side or one within the other,
or one may be empty. So may a rotating cloud, with and without vortices. A descent starts near each of these,
and the lowest end is taken.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import softmax

from ..linalg import Pattern
from ..problem.nonlinear import Cubic
from .lowest import Levels, lowest
from .mean_field import MeanField

# The linear states are found to this residual.
_ROUGHLY = 1e-2
# Components that start apart overlap over about this share of the cloud's radius.
_INTERFACE = 0.35


def linear_start(field: MeanField, pattern: Pattern, floor: float, gap: float) -> tuple[NDArray, float]:
    """Each group's lowest state without the nonlinear term, and about its kinetic frequency.

    The `floor` and the `gap` are about the lowest frequency that a level can have, and the least to expect.
    """
    matrix, guess = _linear_matrix(field, pattern), Levels.guess(floor, gap)
    if len(field.probability) == 1:
        levels = lowest(matrix, pattern.size, 1, _ROUGHLY, guess)
        return field.as_real(levels.vectors.reshape(pattern.size, -1)), max(levels.values[0] - floor, gap)
    owners = np.arange(matrix.shape[0]) // field.values.shape[-1] % field.components
    c, values = np.zeros(len(owners), matrix.dtype), []
    for own in (np.flatnonzero(owners == j) for j in range(field.components)):
        levels = lowest(matrix[own][:, own], pattern.size, 1, _ROUGHLY, guess)
        c[own] = levels.vectors[:, 0]
        values.append(levels.values[0])
    return field.as_real(c.reshape(pattern.size, -1)), max(min(values) - floor, gap)


def _linear_matrix(field: MeanField, pattern: Pattern) -> sparse.csc_array:
    size = field.components * field.values.shape[-1]
    columns = field.blocks[..., :size]
    return pattern.to_scipy(columns[:, :size] + 1j * columns[:, size:] if field.is_complex else columns)


def _levels(field: MeanField, pattern: Pattern, n: int, floor: float, gap: float) -> NDArray:
    """The lowest states (unknowns, n) without the nonlinear term."""
    return lowest(_linear_matrix(field, pattern), pattern.size, n, _ROUGHLY, Levels.guess(floor, gap)).vectors


def _is_convex(field: MeanField) -> bool:
    """Whether the energy is a convex function of the densities, as it is for a real, miscible mixture."""
    if field.is_complex or not isinstance(field.response, Cubic):
        return False
    return np.linalg.eigvalsh(np.moveaxis(field.g, -1, 1)).min() >= -1e-12 * abs(field.g).max()


def other_starts(
    field: MeanField, pattern: Pattern, points: NDArray, c: NDArray, floor: float, gap: float
) -> list[NDArray]:
    """Given one minimum `c`, and the `points` of the rule."""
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
        shares = [(signs * own)[:, None] for own in (*np.eye(field.components), 1)]
    else:
        shares = _separations(points, field.weights * cloud, field.components)
    real = np.eye(psi.shape[1])[0, :, None, None]
    return [field.projected(real * (own * np.sqrt(cloud[:, None]))[:, None]) for own in shares]


def _separations(points: NDArray, weights: NDArray, components: int) -> list[NDArray]:
    """Amplitudes (cells, components, q) that put the components in a row along each axis, and the radius."""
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


def _polarised_levels(field: MeanField, pattern: Pattern, floor: float, gap: float) -> list[NDArray]:
    """The mixtures of the lowest linear levels that lie most in each component, and two sums of those.

    Under spin-orbit coupling the former are plane waves, and the latter have stripes.
    """
    m = field.components
    vectors = _levels(field, pattern, m, floor, gap)
    owners = np.arange(len(vectors)) // field.values.shape[-1] % m
    polarised = vectors @ np.linalg.eigh(vectors.conj().T @ (owners[:, None] * vectors))[1]
    sums = [polarised @ turn ** np.arange(m) for turn in (1, 1j)]
    return [field.as_real(own.reshape(pattern.size, -1)) for own in (*polarised.T, *sums)]
