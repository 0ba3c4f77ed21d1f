"""Models of the probability that a cell loses where ψ is not smooth: at corners, in walls, on rough terms."""

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from .._aliases import CellMask, CellNumbers, PerCell
from .._tracing import replaced
from ..dg.domain import Domain
from ..mesh.locate import locate
from ..problem import Problem
from ..survey import Corners, Roughness, Subdivision
from .allowed_region import WALL_DECAY, AllowedRegion

# This factor was fitted to the residual on an L-shaped billiard. The other models have no factor, and meet
# the residuals of a Coulomb potential and a circular step to within a factor of 10.
_CORNER = 4.0
# Halving cannot resolve a wall whose cells are this many times too thick, so the loss there is ignored.
_FUTILE = 64


def roughness_of_mass(
    domain: Domain, cells: CellNumbers, degree: int, order: int, parts: int
) -> list[Roughness]:
    """The `Roughness` of m/ħ, for each of the mass's terms that is a function."""
    problems = [replaced(domain.problem, potential=term.given) for term in domain.mass.terms if term.varies]
    return [Roughness.of(Domain(own, domain.layer), cells, degree, order, parts) for own in problems]


class LossModel:
    """Predicts each cell's loss for the waves of an allowed region. `surveyed` has a node on every corner.

    Attributes:
        frequency, k: The band's top frequency, and a typical wavenumber at that frequency.
        presence: On each probe, the largest relative amplitude that ψ may have.
    """

    def __init__(self, problem: Problem, surveyed: Subdivision, region: AllowedRegion, tol: float) -> None:
        self.problem = problem
        self.allowed_region = region
        self.frequency = region.band.top
        self.corners = Corners.of(Domain(surveyed.of(problem)), self.frequency)
        self.presence = region.presence(tol)
        squares = (self.frequency - region.band.floor) / region.a
        self.k = np.sqrt(np.median(squares) + 1 / np.ptp(region.centres) ** 2)

    def walls(self, domain: Domain) -> CellMask:
        """Which cells lie in a wall."""
        return domain.decay(domain.all_cells, self.frequency * self.problem.hbar) > WALL_DECAY * self.k

    def squares(
        self, domain: Domain, cells: CellNumbers, degree: int, parts: int
    ) -> Float[NDArray, "cells d"]:
        """The `Roughness.squares` of V on some cells, plus those of a V that would act like the rough mass.

        A change δa puts a kink into ψ, with a jump of δa·k in the flux. So does a δV that acts over the
        shortest length that the cell's polynomials resolve.
        """
        rule = max(degree - 2, 2), degree + 1, parts
        squares = np.zeros((len(cells), domain.dim))
        if self.problem.potential_term.varies:
            squares += Roughness.of(domain, cells, *rule).squares
        for own in roughness_of_mass(domain, cells, *rule):
            a = domain.a_along(cells)
            squares += own.squares * (2 * a**2 * self.k * degree / domain.thicknesses(cells)[:, None]) ** 2
        return squares

    def of_cells(self, domain: Domain, squares: PerCell, degree: int) -> tuple[PerCell, PerCell]:
        """The share of the probability that each cell loses: by a rough V or mass, and by all causes."""
        cells = domain.all_cells
        a = domain.a(cells)
        corners = domain.corners(cells).reshape(len(cells), -1, domain.dim)
        volumes = domain.volumes(cells)
        thickness = domain.thicknesses(cells)
        # A δV as large as the cell's highest kinetic energy acts as a wall. A larger one does no more harm.
        squares = np.minimum(squares, volumes * (a * degree / thickness**2) ** 2)
        rough = squares * thickness**2 / (a * degree**3)
        sharp = self._at_corners(domain, corners, degree) + self._in_walls(domain, volumes, degree)
        places = np.asarray(domain.centres)[:, None] + np.hstack([0.999 * corners, 0.5 * corners])
        probes = locate(self.allowed_region.mesh, places.reshape(-1, domain.dim)).reshape(len(cells), -1)
        scale = (
            self.allowed_region.span * self.allowed_region.band.density * self.presence[probes].max(1) ** 2
        )
        return (
            scale * rough,
            scale * rough + self.allowed_region.span * self.allowed_region.band.density * sharp,
        )

    def _at_corners(self, domain: Domain, corners: Float[NDArray, "cells corners d"], degree: int) -> PerCell:
        """Each cell's rate of loss at re-entrant corners, for |ψ| = 1.

        Polynomials approximate the singularity r^ν as well as a mesh would that is degree² times as fine.
        """
        losses = np.zeros(len(corners))
        radii = domain.diameters(domain.all_cells) / 2
        for _, point, exponent, decay in zip(*self.corners):
            gaps = np.linalg.norm(np.asarray(domain.centres)[:, None] + corners - point, axis=-1).min(1)
            cells = np.flatnonzero(gaps < 1e-3 * radii)
            fine = radii[cells] / degree**2
            strength = (1 / exponent - 1) ** 2 * np.minimum(1, decay * fine) ** 2
            presence = self._presence_in(domain, cells).max(initial=0)
            losses[cells] += (
                _CORNER * presence**2 * domain.a(cells) * strength * (self.k * fine) ** (2 * exponent)
            )
        return losses

    def _in_walls(self, domain: Domain, volumes: PerCell, degree: int) -> PerCell:
        """Each cell's rate of loss in walls, for |ψ| = 1.

        A face whose decay κ is not resolved loses the share k/κ of the current that meets it.
        """
        decays = np.asarray(domain.decay(domain.all_cells, self.frequency * self.problem.hbar))
        faces = np.flatnonzero(~domain.topology.outer)
        pairs = domain.topology.face_cells[faces]
        pairs = np.take_along_axis(pairs, np.argsort(decays[pairs], axis=1), axis=1)
        exposed = (decays[pairs[:, 0]] < self.k) & (decays[pairs[:, 1]] > WALL_DECAY * self.k)
        if not exposed.any():
            return np.zeros(len(decays))
        outside, wall = pairs[exposed].T
        areas = domain.side_rule(faces[exposed], 0, (2,) * (domain.dim - 1))[1].sum(1)
        thickness = volumes[wall] / np.maximum(areas, volumes[wall] / domain.diameters(wall))
        excess = decays[wall] * thickness / degree**2
        unresolved = np.exp(-2 / excess) * (excess < _FUTILE)
        current = domain.a(outside) * self.k * areas * self._presence_in(domain, outside) ** 2
        return np.bincount(wall, current * self.k / decays[wall] * unresolved, len(decays))

    def _presence_in(self, domain: Domain, cells: CellNumbers) -> PerCell:
        return self.presence[locate(self.allowed_region.mesh, np.asarray(domain.centres)[cells])]
