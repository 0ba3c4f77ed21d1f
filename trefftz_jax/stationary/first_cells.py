"""The mesh and degree from which refinement starts, and the limit on their size."""

import numpy as np
from scipy.special import spherical_jn

from ..dg.domain import Domain
from ..problem import Problem
from ..survey import Subdivision, fitted_to_ellipses, survey, with_boundary_layers
from .coefficients import Coefficients
from .discretisation import Discretisation
from .hamiltonian import kinetic_scale
from .request import StationaryRequest

# The default degree for levels, ground states and resonances, in 1D, 2D and 3D.
DEGREES = 20, 9, 8
# Round-off grows like degree²/width. So in 1D, if a cell is thinner than this share of the domain, as at a
# singular point, the default degree is lowered to the second number.
_THIN = 1e-4
_DEGREE_IF_THIN = 16
# Refinement stops at this many unknowns, in 1D, 2D and 3D.
_REFINEMENT_LIMIT = 120_000, 120_000, 24_000
# In 1D, a cell is cut into at most this many parts in one pass.
_MOST_PARTS = 64
PHASE_PER_DEGREE = 0.6
"""The change of phase from a cell's centre to its edge that each degree resolves, in radians (heuristic)."""


def first_cells(
    request: StationaryRequest, known: Problem, degrees: tuple[int, ...], states: int = 1
) -> Discretisation:
    """A first discretisation, with nodes on the breaks of V, g and the mass, and room for that many `states`.

    `degrees` are the default degrees by dimension. They are lowered on a mesh that already has many cells.
    """
    dim = known.mesh.dim
    frequency = kinetic_scale(known)
    subdivision = survey(request.for_survey(known, frequency), 100 * request.tol * frequency).subdivision
    subdivision = fitted_to_ellipses(known, subdivision)
    degree = request.degree or degrees[dim - 1]
    widths = subdivision.topology.volumes
    if request.degree is None and dim == 1 and widths.min() < _THIN * widths.sum():
        degree = min(degree, _DEGREE_IF_THIN)

    def unknowns() -> int:
        return Discretisation(subdivision, degree).unknowns(known)

    def is_too_high() -> bool:
        """Whether the degree leaves too little room for refinement. In 3D all cells may need halving."""
        is_cramped = dim == 3 and degree > 5 and 8 * unknowns() > _REFINEMENT_LIMIT[2]
        return is_cramped or (degree > 2 and unknowns() > _REFINEMENT_LIMIT[0] / (2 * dim))

    while request.degree is None and is_too_high():
        degree -= 1
    while unknowns() < 6 * states + 20:
        subdivision = subdivision.halved(np.ones(subdivision.topology.n_cells, bool))
    return Discretisation(subdivision, degree)


def with_wall_layers(problem: Problem, subdivision: Subdivision, frequency: float, tol: float) -> Subdivision:
    """Add thin cells for the boundary layers in which ψ decays into the high walls of each component's V."""
    for part in problem.scalar_parts:
        subdivision = with_boundary_layers(part, subdivision, frequency, tol)
    return subdivision


def resolving_waves(
    problem: Problem, subdivision: Subdivision, degree: int, frequency: float, error: float = np.inf
) -> Subdivision:
    """Split cells until they resolve the waves of a frequency; in 1D, to about the relative `error`."""
    phase = PHASE_PER_DEGREE * degree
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
        if not is_within_limit(subdivision, degree, problem):
            raise ValueError(
                f"At the energy {frequency * problem.hbar:g} the wavelength is "
                f"{2 * np.pi / wavenumbers.max():.2g}, and the domain holds too many of them. Check that "
                "lengths, energies, `mass` and `hbar` belong to one system of units."
            )


def is_within_limit(subdivision: Subdivision, degree: int, problem: Problem, size_factor: float = 1) -> bool:
    """Whether the number of unknowns is within `size_factor` times the limit for refinement."""
    return (
        Discretisation(subdivision, degree).unknowns(problem)
        <= size_factor * _REFINEMENT_LIMIT[problem.mesh.dim - 1]
    )
