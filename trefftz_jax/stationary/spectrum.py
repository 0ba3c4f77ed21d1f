"""The lowest levels on one mesh, and how good they are."""

import numpy as np

from ..problem import Problem
from ..survey import Subdivision
from .coefficients import check_hermitian
from .discretisation import Discretisation
from .hamiltonian import slowest
from .lowest import Levels, lowest
from .refinement import AIM, Trial


class Spectrum(Trial):
    """The `n` lowest `levels`. The errors are the squares of those of their states."""

    levels: Levels

    def __init__(
        self, problem: Problem, chosen: Discretisation, n: int, tol: float, coarser: "Spectrum | None" = None
    ) -> None:
        super().__init__(problem, chosen, tol, coarser)
        h = self.hamiltonian
        check_hermitian(h.coefficients.potential)
        guess = coarser.levels if coarser else Levels.guess(h.means.min(), slowest(problem))
        self.tol = tol
        self.blocks = h.blocks()
        matrix = h.pattern.to_scipy_blocks(self.blocks)
        self.levels = lowest(matrix, len(h.cells), n, tol / 30, guess)
        self.frequency = self.levels.values[-1]
        vectors = self.levels.vectors.T.reshape(n, len(h.cells), -1)
        probabilities = (abs(vectors) ** 2).sum(-1)
        self.scale = max(abs(self.levels.values - probabilities @ h.means).max(), self.levels.spread)
        self.errors = self.state_errors(vectors, self.scale)
        self.allowed = (AIM * tol) ** 2

    def on(self, subdivision: Subdivision) -> "Spectrum":
        chosen = Discretisation(subdivision, self.degree)
        return Spectrum(self.problem, chosen, len(self.levels.values), self.tol, self)

    def report(self) -> None:
        """Warn unless the states meet the tolerance, and a lower degree gives the same levels."""
        values = self.levels.values
        kept = np.flatnonzero(np.tile(~self.top, len(self.radii)))
        guess = self.levels._replace(vectors=self.levels.vectors[kept])
        matrix = self.hamiltonian.pattern.to_scipy_blocks(self.blocks[:, ~self.top][..., ~self.top])
        poorer = lowest(matrix, len(self.radii), len(values), self.tol, guess)
        drift = abs(poorer.values - values).max()
        error = max(np.sqrt(self.errors.sum()), drift / (10 * self.scale))
        if error > self.tol:
            uncertain = f", and the levels are uncertain by {drift * self.problem.hbar:.0e} or more"
            self.complain("The eigenstates", error, self.tol, uncertain)
