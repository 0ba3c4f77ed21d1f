"""Measures, in 2D and 3D, the part of V and of the mass that the cells' polynomials cannot represent.

This enters the error estimate, and decides how finely those terms are integrated.
"""

import numpy as np

from .._aliases import CellNumbers, PerCell
from .._tracing import replaced
from ..dg.domain import Domain
from ..mesh.quadrature import parts_for
from ..problem.mass import Mass
from ..survey import Roughness, poles
from .coefficients import by_component, by_entry
from .hamiltonian import quadrature_order

SMOOTH = 1e-3
"""If a cell's roughness is below this fraction of the tolerance, its parts are not measured again."""
# The approximate total number of points at which V is sampled to find its roughness, by dimension.
_ROUGHNESS_POINTS = {2: 2**19, 3: 2**20}
# A rough V is integrated at about this many points in all, with at most `_MOST_PARTS` parts per axis of a
# cell.
_QUADRATURE_POINTS = 2**22
_MOST_PARTS = 6
# For a smooth V, the error of the Gauss rule is far below that of the polynomial fit. If it is above this
# fraction of it (a heuristic), V is taken to have a jump or a kink in the cell.
_NOT_SMOOTH = 3e-3


class CoefficientMisfit:
    """The misfit of V and of the mass on each cell of a concrete domain. It is zero until it is measured.

    Attributes:
        rough: The relative change of ψ on each cell that is caused by the part of V and of the mass that the
            polynomials cannot represent.
        stiffened: The fraction by which each cell's kinetic energy comes out too high, because the
            polynomials lack the kinks that a rough mass gives to ψ.
        parts: Into how many parts per axis each cell must be split for quadrature.
        mean_errors: The error of that quadrature in each cell's mean of V/ħ.
    """

    def __init__(self, domain: Domain, degree: int) -> None:
        self.domain = domain
        self.degree = degree
        self.rough, self.stiffened, self.mean_errors = np.zeros((3, len(domain.all_cells)))
        self.parts = 1

    @staticmethod
    def can_occur(domain: Domain) -> bool:
        """Whether there can be any misfit. In 1D the survey has already put a node on every break."""
        return domain.dim > 1 and (domain.problem.potential_term.varies or domain.mass.varies)

    def measure(self, cells: CellNumbers, tol: float) -> None:
        """Measure the misfit on some cells, and choose the `parts` that the tolerance needs."""
        if not len(cells):
            return
        domain, degree = self.domain, self.degree
        volumes, order = domain.volumes(cells), quadrature_order(domain, degree)
        parts = max(2, parts_for(_ROUGHNESS_POINTS[domain.dim], len(domain.inside), domain.dim, degree + 1))

        def size_and_mean(term: Domain) -> tuple[PerCell, PerCell]:
            found = Roughness.of(term, cells, degree, degree + 1, parts)
            return np.sqrt(found.squares.sum(1) / volumes), found.integrals.real / volumes

        def mean_by_rule(term: Domain, parts: int) -> PerCell:
            return Roughness.of(term, cells, 0, order, parts).integrals.real / volumes

        least_a = domain.problem.hbar / (2 * domain.mass.ranges[1][domain.parent[cells]])
        kinetic = least_a * (degree / domain.thicknesses(cells)) ** 2
        entries = [entry for entry in by_entry(domain).values() if entry.problem.potential_term.varies]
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
            # The slope of ψ changes in proportion to the mass. ψ is assumed to have about one wave per cell.
            relative = size_and_mean(term)[0] / least
            self.rough[cells] += relative / degree**2
            self.stiffened[cells] += np.minimum(relative**2, 1)
            needs_parts |= relative > tol * degree**2
        self.rough = np.minimum(self.rough, 1)
        if needs_parts.any():
            self.parts = int(
                np.clip(parts_for(_QUADRATURE_POINTS, len(self.rough), domain.dim, order), 2, _MOST_PARTS)
            )
            changes = [
                mean_by_rule(term, self.parts) - mean_by_rule(term, self.parts // 2) for term in entries
            ]
            self.mean_errors[cells] = sum(map(abs, changes))

    def _varying_masses(self, cells: CellNumbers) -> list[tuple[Domain, PerCell]]:
        """For each mass that varies, a domain that has it as V, and about its least value over ħ by cell."""
        scalar = by_component(self.domain)[0]
        return [
            (
                replaced(scalar, problem=replaced(scalar.problem, potential=term.given)),
                Mass(term.given, term.topology).on(scalar.parent[cells]) / scalar.problem.hbar,
            )
            for term in self.domain.mass.terms
            if term.varies
        ]
