"""What the polynomials of a mesh in 2D or 3D miss of V and of the mass, and how finely to integrate those."""

import numpy as np
from numpy.typing import NDArray

from .._tracing import replaced
from ..dg.domain import Domain
from ..mesh.quadrature import parts_for
from ..problem.mass import Mass
from ..survey import Roughness, poles
from .coefficients import by_component, by_entry
from .hamiltonian import quadrature_order

SMOOTH = 1e-3
"""A cell whose roughness is under this share of the tolerance is not looked at again."""
# In 2D and 3D, V is sampled at about so many points to find its roughness.
_SURVEYED = {2: 2**19, 3: 2**20}
# It is integrated at about so many, in up to so many parts of each cell along each axis.
_INTEGRATED = 2**22
_MOST_PARTS = 6
# Gauss's rule is far more accurate than the polynomials on a smooth V. If it misses this share of what they
# miss, V has a jump or a kink in the cell.
_NOT_SMOOTH = 3e-3


class Misfit:
    """On the cells of a concrete domain. All is zero until it is measured.

    Attributes:
        rough: The relative change of ψ on each cell by the part of V and of the mass that its polynomials
            cannot follow.
        stiffened: The share by which that part of the mass raises each cell's kinetic energy, as the
            polynomials lack the kinks that it gives to ψ.
        parts: In so many along each axis, each cell must be integrated.
        mean_errors: That rule's error in each cell's mean of V/ħ.
    """

    def __init__(self, domain: Domain, degree: int) -> None:
        self.domain = domain
        self.degree = degree
        self.rough, self.stiffened, self.mean_errors = np.zeros((3, len(domain.all_cells)))
        self.parts = 1

    @staticmethod
    def can_occur(domain: Domain) -> bool:
        """On a line, the survey has made V smooth on every cell."""
        return domain.dim > 1 and (domain.problem.potential_term.varies or domain.mass.varies)

    def measure(self, cells: NDArray, tol: float) -> None:
        """On some cells, for a tolerance."""
        if not len(cells):
            return
        domain, degree = self.domain, self.degree
        volumes, order = domain.volumes(cells), quadrature_order(domain, degree)
        parts = max(2, parts_for(_SURVEYED[domain.dim], len(domain.inside), domain.dim, degree + 1))

        def size_and_mean(term: Domain) -> tuple[NDArray, NDArray]:
            found = Roughness.of(term, cells, degree, degree + 1, parts)
            return np.sqrt(found.squares.sum(1) / volumes), found.integrals.real / volumes

        def mean_by_rule(term: Domain, parts: int) -> NDArray:
            return Roughness.of(term, cells, 0, order, parts).integrals.real / volumes

        least_a = domain.problem.hbar / (2 * domain.mass.ranges[1][domain.parent[cells]])
        kinetic = least_a * (degree / domain.thicknesses(cells)) ** 2
        entries = [own for own in by_entry(domain).values() if own.problem.potential_term.varies]
        needs_parts = np.zeros(len(cells), bool)
        for term in entries:
            size, mean = size_and_mean(term)
            error = abs(mean - mean_by_rule(term, 1))
            self.rough[cells] += size / kinetic
            self.mean_errors[cells] += error
            # At a pole, graded cells are far cheaper than a finer rule.
            is_at_pole = np.isfinite(poles(term))[domain.topology.pieces[cells]].any((1, 2))
            is_broken = (error > _NOT_SMOOTH * size) & (size > SMOOTH * tol * kinetic)
            needs_parts |= is_broken & ~(is_at_pole & (domain.dim == 2))
        for term, least in self._varying_masses(cells):
            # ψ's slope changes in proportion to the mass. It is taken to be about that of one wave per cell.
            relative = size_and_mean(term)[0] / least
            self.rough[cells] += relative / degree**2
            self.stiffened[cells] += np.minimum(relative**2, 1)
            needs_parts |= relative > tol * degree**2
        self.rough = np.minimum(self.rough, 1)
        if needs_parts.any():
            self.parts = int(
                np.clip(parts_for(_INTEGRATED, len(self.rough), domain.dim, order), 2, _MOST_PARTS)
            )
            changes = [
                mean_by_rule(term, self.parts) - mean_by_rule(term, self.parts // 2) for term in entries
            ]
            self.mean_errors[cells] = sum(map(abs, changes))

    def _varying_masses(self, cells: NDArray) -> list[tuple[Domain, NDArray]]:
        """For each, a domain with it in the place of V, and about its least value over ħ on some cells."""
        scalar = by_component(self.domain)[0]
        return [
            (
                replaced(scalar, problem=replaced(scalar.problem, potential=term.given)),
                Mass(term.given, term.topology).on(scalar.parent[cells]) / scalar.problem.hbar,
            )
            for term in self.domain.mass.terms
            if term.varies
        ]
