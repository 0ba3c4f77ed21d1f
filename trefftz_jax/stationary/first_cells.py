"""The cells that a search starts from, before any state is known."""

import numpy as np
from scipy.special import spherical_jn

from ..dg.domain import Domain
from ..problem import Problem
from ..survey import Subdivision, fitted_to_ellipses, survey, with_boundary_layers
from .coefficients import Coefficients
from .discretisation import Discretisation
from .hamiltonian import slowest
from .request import Request

DEGREES = 16, 9, 8
# The most unknowns in 1D, 2D and 3D.
_UNKNOWNS = 120_000, 120_000, 24_000
# On a line, a cell is cut into up to so many at once.
_MOST_PARTS = 64
PHASE = 0.6
"""Polynomials hold a wave that turns by up to so many radians for each degree, from a cell's centre."""


def first_cells(
    request: Request, known: Problem, degrees: tuple[int, ...], states: int = 1
) -> Discretisation:
    """With nodes on the breaks of V, g and the mass, and with room for so many states.

    `degrees` are the defaults by dimension.
    """
    dim = known.mesh.dim
    frequency = slowest(known)
    subdivision = survey(request.surveyed(known, frequency), 100 * request.tol * frequency).subdivision
    subdivision = fitted_to_ellipses(known, subdivision)
    degree = request.degree or degrees[dim - 1]

    def unknowns() -> int:
        return Discretisation(subdivision, degree).unknowns(known)

    def is_too_high() -> bool:
        """In 3D a high degree must leave room to halve every cell."""
        is_cramped = dim == 3 and degree > 5 and 8 * unknowns() > _UNKNOWNS[2]
        return is_cramped or (degree > 2 and unknowns() > _UNKNOWNS[0] / (2 * dim))

    while request.degree is None and is_too_high():
        degree -= 1
    while unknowns() < 6 * states + 20:
        subdivision = subdivision.halved(np.ones(subdivision.topology.n_cells, bool))
    return Discretisation(subdivision, degree)


def with_wall_layers(problem: Problem, subdivision: Subdivision, frequency: float, tol: float) -> Subdivision:
    """With thin cells inside the walls of each component's own V."""
    for part in problem.scalar_parts:
        subdivision = with_boundary_layers(part, subdivision, frequency, tol)
    return subdivision


def holding(
    problem: Problem, subdivision: Subdivision, degree: int, frequency: float, error: float = np.inf
) -> Subdivision:
    """Cut until the cells can hold the waves of a frequency; on a line, to about that relative `error`."""
    phase = PHASE * degree
    if problem.mesh.dim == 1:
        # A wave exp(iθξ) has the coefficient √(2n + 1) jₙ(θ) on the normalised Legendre polynomial n.
        phases = np.linspace(0.1, 1, 91) * phase
        first_missed = np.sqrt(2 * degree + 3) * spherical_jn(degree + 1, phases)
        phase = phases[first_missed <= max(error, first_missed[0])].max()
    while True:
        domain = Domain(subdivision.of(problem))
        cells, sampled = domain.all_cells, Coefficients(domain, (2,) * domain.dim, 1)
        wavenumbers = np.sqrt(np.maximum(frequency - sampled.lowest_means, 0) / sampled.least_a.min(0))
        parts = np.ceil(wavenumbers * domain.diameters(cells) / (2 * phase)).clip(1)
        if parts.max() == 1:
            return subdivision
        if domain.dim > 1:
            subdivision = subdivision.halved(parts > 1)
        else:
            subdivision = subdivision.in_parts(np.minimum(parts, _MOST_PARTS).astype(int), problem)
        if not fits(subdivision, degree, problem):
            raise ValueError(
                f"At the energy {frequency * problem.hbar:g} the wavelength is "
                f"{2 * np.pi / wavenumbers.max():.2g}, and the domain holds too many of them. Check that "
                "lengths, energies, `mass` and `hbar` belong to one system of units."
            )


def fits(subdivision: Subdivision, degree: int, problem: Problem, room: float = 1) -> bool:
    return Discretisation(subdivision, degree).unknowns(problem) <= room * _UNKNOWNS[problem.mesh.dim - 1]
