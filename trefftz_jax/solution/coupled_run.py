"""`CoupledRun`: what runs of several components share, on cells and on a grid.

Most measurements are sums or stacks of those of the components. The others use `joint_integrals`.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace, replaced
from .._tracing.values import Tree
from ..dg.norms import square
from ..linalg.hermitian import eigenvectors
from ..problem.coefficients import Potential
from ..problem.components import as_matrix
from ..problem.nonlinear import weighted_densities
from .run import Run, Scales


class PointsInCells(NamedTuple):
    """The `points` of a quadrature rule, and the `cells` (m,) of the mesh that they lie in."""

    points: Float[AnyArray, "m ... d"]
    cells: NDArray

    def sampled(self, term: Potential, times: AnyArray) -> dict[tuple[int, ...], AnyArray]:
        """The values (times, m, …) of each entry of a term. A static entry has only one time."""
        return {
            index: own.through(*self, times if own.is_timed else np.zeros(1))
            for index, own in term.entries.items()
        }


Integrands = Callable[[AnyArray, AnyArray], Any]
"""A function from ψ (components, times, m, …) at some points, and the times, to densities (times, m, …)."""


class CoupledRun(Run):
    """A run of several components. Its values have an axis for them after the axes for the points."""

    @abstractmethod
    def component(self, j: int) -> Run: ...

    @abstractmethod
    def joint_integrals(
        self,
        integrands_at: Callable[[PointsInCells], Integrands],
        t: AnyArray | None,
        region: str | None = None,
        is_smooth: bool = False,
    ) -> Any:
        """Integrate functions of all components together, over the domain or a named region.

        `integrands_at` is called once with the quadrature points, and returns the integrands there. Unless
        they are said to be smooth, the rule is fine enough for a jump, such as that of V's eigenvectors at a
        conical intersection.
        """

    @property
    def components(self) -> list[Run]:
        return [self.component(j) for j in range(*self.problem.value_shape)]

    def _stacked(self, measure: Callable[[Run], AnyArray], axis: int = -1) -> AnyArray:
        values = list(map(measure, self.components))
        return namespace(values).stack(values, axis)

    def _summed(self, measure: Callable[..., Tree], *arguments: Any) -> Tree:
        """Sum `measure(component, …)` over the components, each with its own entry of the `arguments`."""
        return jax.tree.map(lambda *parts: sum(parts), *map(measure, self.components, *arguments))

    def at(self, x: AnyArray, cells: AnyArray, t: AnyArray, derivative: str | None = None) -> AnyArray:
        return self._stacked(lambda own: own.at(x, cells, t, derivative), -2)

    def end_at(self, x: AnyArray) -> AnyArray:
        return self._stacked(lambda own: own.end_at(x))

    def fourier(self, t: AnyArray | None, k: AnyArray) -> AnyArray:
        return self._stacked(lambda own: own.fourier(t, k))

    def probability(self, t: AnyArray | None, region: str | None) -> AnyArray:
        return self.populations(t, region, adiabatic=False).sum(-1)

    def moments(self, t: AnyArray | None, f: Any) -> tuple[AnyArray, AnyArray]:
        return self._summed(lambda own, entry: own.moments(t, entry), f)

    def overlap(self, t: AnyArray | None, state: Any) -> AnyArray:
        return self._summed(lambda own, entry: own.overlap(t, entry), state)

    def squared_errors(self, t: AnyArray | None, exact: Any, unit: float) -> tuple[AnyArray, AnyArray]:
        return self._summed(lambda own, entry: own.squared_errors(t, entry, unit), exact)

    def populations(self, t: AnyArray | None, region: str | None, adiabatic: bool) -> AnyArray:
        if not adiabatic:
            return self._stacked(lambda own: own.probability(t, region))
        potential = self.problem.potential_term

        def integrands_at(places: PointsInCells) -> Integrands:
            def states(times: AnyArray) -> AnyArray:
                """V's eigenvectors (times, m, …, components, states), by rising energy."""
                matrix = as_matrix(places.sampled(potential, times), *self.problem.value_shape)
                matrix = namespace(matrix).moveaxis(matrix, (0, 1), (-2, -1))
                return eigenvectors((matrix + matrix.conj().mT) / 2)

            static = None if potential.is_timed else states(np.zeros(1))

            def integrands(psi: AnyArray, times: AnyArray) -> list[AnyArray]:
                vectors = (states(times) if static is None else static).conj()
                each = range(len(psi))
                return [square(sum(vectors[..., j, k] * psi[j] for j in each)) for k in each]

            return integrands

        found: list[AnyArray] = self.joint_integrals(integrands_at, t, region)
        return namespace(found).stack(found, -1)

    def energies(self, t: AnyArray | None, unit: float) -> tuple[AnyArray, AnyArray]:
        problem = self.problem

        def linear(run: Run) -> tuple[AnyArray, AnyArray]:
            return replaced(run, problem=replaced(run.problem, nonlinearity=None)).energies(t, unit)

        def integrands_at(places: PointsInCells) -> Integrands:
            def integrand(psi: AnyArray, times: AnyArray) -> AnyArray:
                potential = places.sampled(problem.potential_term, times)
                couplings = {(j, k): own for (j, k), own in potential.items() if j != k}
                g = {} if problem.nonlinearity is None else places.sampled(problem.nonlinearity_term, times)
                return self.energy_density(psi, couplings, g, unit) / problem.hbar

            return integrand

        own, probability = self._summed(linear)
        return own + self.joint_integrals(integrands_at, t, is_smooth=True), probability

    def energy_density(self, psi: AnyArray, potential: dict, g: dict, unit: float) -> AnyArray:
        """The energy density of ψ (components, …) from the given entries of V and of g."""
        density = sum((psi[j].conj() * own * psi[k] for (j, k), own in potential.items()), 0 * psi[0])
        for own, weighted in zip(psi, weighted_densities(g, square(unit * psi)) if g else ()):
            density = density + square(own) * self.problem.density_response.mean(weighted)
        return density.real

    def scales(self) -> Scales:
        wavenumbers, frequencies, details = zip(*(own.scales() for own in self.components))
        return Scales(max(wavenumbers), (np.min(frequencies), np.max(frequencies)), max(details))

    def wavelengths(self, cells: NDArray, edges: NDArray) -> NDArray:
        return self._stacked(lambda own: own.wavelengths(cells, edges)).max(-1)
