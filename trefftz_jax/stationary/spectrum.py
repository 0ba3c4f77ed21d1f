"""The lowest levels on one mesh, with an estimate of their error."""

import numpy as np

from ..problem import Problem
from ..survey import Subdivision
from .coefficients import check_hermitian
from .discretisation import Discretisation
from .hamiltonian import kinetic_scale
from .lowest import Levels, lowest
from .refinement import AIM, DiscreteProblem


class Spectrum(DiscreteProblem):
    """The `n` lowest `levels` on one mesh. The `errors` are the squared L2 errors of their states."""

    levels: Levels

    def __init__(
        self, problem: Problem, chosen: Discretisation, n: int, tol: float, coarser: "Spectrum | None" = None
    ) -> None:
        super().__init__(problem, chosen, tol, coarser)
        h = self.hamiltonian
        check_hermitian(h.coefficients.potential)
        guess = coarser.levels if coarser else Levels.guess(h.mean_potential.min(), kinetic_scale(problem))
        self.tol = tol
        self.blocks = h.blocks()
        matrix = h.pattern.to_scipy_blocks(self.blocks)
        self.levels = lowest(matrix, len(h.cells), n, tol / 30, guess)
        self.frequency = self.levels.values[-1]
        vectors = self.levels.vectors.T.reshape(n, len(h.cells), -1)
        probabilities = (abs(vectors) ** 2).sum(-1)
        self.scale = max(abs(self.levels.values - probabilities @ h.mean_potential).max(), self.levels.spread)
        self.errors = self.state_errors(vectors, self.scale)
        self.allowed = (AIM * tol) ** 2

    def on(self, subdivision: Subdivision) -> "Spectrum":
        chosen = Discretisation(subdivision, self.degree)
        return Spectrum(self.problem, chosen, len(self.levels.values), self.tol, self)

    def report(self) -> None:
        """Warn unless the states meet the tolerance, and a lower degree gives the same levels."""
        values = self.levels.values
        kept = np.flatnonzero(np.tile(~self.is_tail, len(self.radii)))
        guess = self.levels._replace(vectors=self.levels.vectors[kept])
        matrix = self.hamiltonian.pattern.to_scipy_blocks(self.blocks[:, ~self.is_tail][..., ~self.is_tail])
        lower_degree = lowest(matrix, len(self.radii), len(values), self.tol, guess)
        change = abs(lower_degree.values - values).max()
        error = max(np.sqrt(self.errors.sum()), change / (10 * self.scale))
        if error > self.tol:
            uncertain = f", and the levels are uncertain by {change * self.problem.hbar:.0e} or more"
            self.warn_unconverged("The eigenstates", error, self.tol, uncertain)
