"""The lowest levels on one mesh: how good they are, and where the mesh must be finer."""

import numpy as np
from numpy.typing import NDArray

from ..basis.legendre import exponents
from ..dg.domain import Domain
from ..exceptions import ConvergenceWarning, warn
from ..mesh.compare import place
from ..mesh.quadrature import parts_for
from ..problem import Problem
from ..survey import Roughness, Subdivision
from .hamiltonian import Hamiltonian
from .lowest import Levels, lowest

# A close level amplifies an error in a state, so the estimate is aimed at this share of the tolerance.
_AIM = 0.3
# No cell is halved under this share of the domain.
_FINEST = 1e-11
# Beyond 1D, V is sampled at about so many points to find its roughness.
_SURVEYED = 2**20


class Spectrum:
    """The `n` lowest levels on one mesh, and each cell's share of the squared error of their states."""

    def __init__(
        self, problem: Problem, subdivision: Subdivision, degree: int, n: int, tol: float, guess: Levels
    ) -> None:
        self.subdivision = subdivision
        self.tol = tol
        self.domain = domain = Domain(subdivision.of(problem))
        self.radii = domain.diameters(domain.all_cells) / 2
        self.a = domain.a(domain.all_cells)
        self.rough = self._roughness(degree)
        parts = int(np.clip(parts_for(4 * _SURVEYED, len(self.a), domain.dim, degree + 3), 2, 6))
        parts = 1 if self.rough.max() < tol else parts
        self.hamiltonian = Hamiltonian(domain, degree, parts)
        self.matrix = self.hamiltonian.matrix()
        self.levels = lowest(self.matrix, n, tol / 30, guess)
        self.vectors = self.levels.vectors.T.reshape(n, len(self.a), -1)
        self.top = exponents(domain.dim, degree).sum(1) >= degree - (degree > 3)
        tails = (abs(self.vectors[:, :, self.top]) ** 2).sum(-1).max(0)
        probabilities = (abs(self.vectors) ** 2).sum(-1)
        kinetic = abs(self.levels.values - probabilities @ self.hamiltonian.means).max()
        self.scale = max(kinetic, self.levels.spread)
        shifts = self._quadrature_errors(parts) * probabilities.max(0) / self.scale
        self.errors = tails + self.rough**2 * probabilities.max(0) + (2 * shifts) ** 2

    def _quadrature_errors(self, parts: int) -> NDArray:
        """By how much half as fine a rule changes each cell's mean of V."""
        if parts == 1:
            return np.zeros(len(self.a))
        h = self.hamiltonian
        coarser = Roughness.of(self.domain, h.cells, 0, h.orders[0], parts // 2).integrals.real
        changes = abs(coarser / h.weights.sum(1) - h.means)
        return np.minimum(changes, self.a * (h.degree / self.radii) ** 2)

    def _roughness(self, degree: int) -> NDArray:
        """The relative change of ψ on each cell by the part of V that its rule does not see."""
        domain = self.domain
        if domain.dim == 1 or not domain.problem._potential.varies:
            return np.zeros(len(self.a))
        parts = max(2, parts_for(_SURVEYED, len(self.a), domain.dim, degree + 1))
        squares = Roughness.of(domain, domain.all_cells, degree, degree + 1, parts).squares.sum(1)
        volumes = domain.volumes(domain.all_cells)
        thickness = domain.thicknesses(domain.all_cells)
        return np.minimum(np.sqrt(squares / volumes) * thickness**2 / (self.a * degree**2), 1)

    def marked(self) -> NDArray:
        """The cells to halve: where the states are in error, and where one might have been overlooked."""
        degree = self.hamiltonian.degree
        kinetic = self.levels.values[-1] - self.hamiltonian.means
        # A well too rough for its cell could hold a state, unless it lies in a wall.
        hidden = (self.rough * degree**2 > 1) & (self.hamiltonian.potential.min(1) < self.levels.values[-1])
        oscillating = kinetic * self.radii**2 / self.a > (0.6 * degree) ** 2
        marked = oscillating | (hidden & (self.radii > 1e-2 * self.radii.max()))
        allowed = (_AIM * self.tol) ** 2
        if self.errors.sum() > allowed:
            marked |= self.errors > max(allowed / len(self.errors), 1e-3 * self.errors.max())
        return marked & (self.radii > _FINEST * np.ptp(self.domain.topology.bounds))

    def report(self) -> None:
        """Warn unless the states meet the tolerance, and a lower degree gives the same levels."""
        values = self.levels.values
        kept = np.flatnonzero(np.tile(~self.top, len(self.a)))
        guess = self.levels._replace(vectors=self.levels.vectors[kept])
        poorer = lowest(self.matrix[kept][:, kept], len(values), self.tol, guess)
        drift = abs(poorer.values - values).max()
        error = max(np.sqrt(self.errors.sum()), drift / (10 * self.scale))
        if error <= self.tol:
            return
        worst = place(np.asarray(self.domain.centres)[self.errors.argmax()].astype(np.float32))
        if self.errors.sum() <= self.tol**2:
            cause = "The cause is a singular point of V, or round-off in the small cells around one."
        elif self.rough[self.errors.argmax()] > self.tol:
            cause = f"The potential has a jump or a singular point that cuts through cells, near {worst}."
        else:
            cause = f"They are least well resolved near {worst}, and the mesh can be refined no further."
        reached = f"The eigenstates reached {error:.1e}, not tol = {self.tol:g}"
        uncertain = f"the levels are uncertain by {drift * self.domain.problem.hbar:.0e} or more"
        warn(ConvergenceWarning(f"{reached}, and {uncertain}. {cause} Raise `tol`, or ask for fewer."))
