"""`CoupledRun`: what runs of several components share, on cells and on a grid.

Most measurements are sums or stacks of those of the components. The others use `joint_integrals`.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import Points, Times
from .._tracing import AnyArray, namespace, replaced
from .._tracing.values import Tree
from ..dg.norms import square
from ..linalg.hermitian import eigenvectors
from ..problem.coefficients import Potential
from ..problem.components import as_matrix
from ..problem.nonlinear import weighted_densities
from .run import CellOfPoint, IntegralPair, PsiValues, Run, Scales, When

ComponentValues = Complex[AnyArray, "components times m ..."]
"""ψ at the points of a quadrature rule."""
SampledEntries = dict[tuple[int, ...], Inexact[AnyArray, "#times m ..."]]
"""The entries of a term at such points, by their indices. A static entry has only one time."""
_Density = Float[AnyArray, "times m ..."]


class PointsInCells(NamedTuple):
    """The `points` of a quadrature rule, and the `cells` of the mesh that they lie in."""

    points: Float[AnyArray, "m ... d"]
    cells: Int[NDArray, " m"]

    def sampled(self, term: Potential, times: Times) -> SampledEntries:
        """The values of each entry of a term."""
        return {
            index: own.through(*self, times if own.is_timed else np.zeros(1))
            for index, own in term.entries.items()
        }


Integrands = Callable[[ComponentValues, Times], Tree]
"""A function from ψ at some points, and the times, to densities (times, m, …)."""


class CoupledRun(Run):
    """A run of several components. Its values have an axis for them after the axes for the points."""

    @abstractmethod
    def component(self, j: int) -> Run: ...

    @abstractmethod
    def joint_integrals(
        self,
        integrands_at: Callable[[PointsInCells], Integrands[Tree]],
        t: When,
        region: str | None = None,
        is_smooth: bool = False,
    ) -> Tree:
        """Integrate functions of all components together, over the domain or a named region.

        `integrands_at` is called once with the quadrature points, and returns the integrands there. Unless
        they are said to be smooth, the rule is fine enough for a jump, such as that of V's eigenvectors at a
        conical intersection.
        """

    @property
    def components(self) -> Sequence[Run]:
        return [self.component(j) for j in range(*self.problem.value_shape)]

    def _stacked(
        self, measure: Callable[[Run], Inexact[AnyArray, "..."]], axis: int = -1
    ) -> Inexact[AnyArray, "..."]:
        values = list(map(measure, self.components))
        return namespace(values).stack(values, axis)

    def _summed(self, measure: Callable[..., Tree], *arguments: Sequence[object]) -> Tree:
        """Sum `measure(component, …)` over the components, each with its own entry of the `arguments`."""
        return jax.tree.map(lambda *parts: sum(parts), *map(measure, self.components, *arguments))

    def at(self, x: Points, cells: CellOfPoint, t: When, derivative: str | None = None) -> PsiValues:
        return self._stacked(lambda own: own.at(x, cells, t, derivative), -2)

    def end_at(self, x: Points) -> Complex[AnyArray, "p components"]:
        return self._stacked(lambda own: own.end_at(x))

    def fourier(self, t: When, k: Float[AnyArray, "p d"]) -> Complex[AnyArray, "*t p components"]:
        return self._stacked(lambda own: own.fourier(t, k))

    def probability(self, t: When, region: str | None) -> Float[AnyArray, "*t"]:
        return self.populations(t, region, adiabatic=False).sum(-1)

    def moments(self, t: When, f: Any) -> IntegralPair:
        return self._summed(lambda own, entry: own.moments(t, entry), f)

    def overlap(self, t: When, state: Any) -> Complex[AnyArray, "*t"]:
        return self._summed(lambda own, entry: own.overlap(t, entry), state)

    def squared_errors(self, t: When, exact: Any, unit: float) -> IntegralPair:
        return self._summed(lambda own, entry: own.squared_errors(t, entry, unit), exact)

    def populations(self, t: When, region: str | None, adiabatic: bool) -> Float[AnyArray, "*t components"]:
        if not adiabatic:
            return self._stacked(lambda own: own.probability(t, region))
        potential = self.problem.potential_term

        def integrands_at(places: PointsInCells) -> Integrands:
            def states(times: Times) -> Inexact[AnyArray, "#times m ... components states"]:
                """V's eigenvectors, by rising energy."""
                matrix = as_matrix(places.sampled(potential, times), *self.problem.value_shape)
                matrix = namespace(matrix).moveaxis(matrix, (0, 1), (-2, -1))
                return eigenvectors((matrix + matrix.conj().mT) / 2)

            static = None if potential.is_timed else states(np.zeros(1))

            def integrands(psi: ComponentValues, times: Times) -> list[_Density]:
                vectors = (states(times) if static is None else static).conj()
                each = range(len(psi))
                return [square(sum(vectors[..., j, k] * psi[j] for j in each)) for k in each]

            return integrands

        found = self.joint_integrals(integrands_at, t, region)
        return namespace(found).stack(found, -1)

    def energies(self, t: When, unit: float) -> IntegralPair:
        problem = self.problem

        def linear(run: Run) -> IntegralPair:
            return replaced(run, problem=replaced(run.problem, nonlinearity=None)).energies(t, unit)

        def integrands_at(places: PointsInCells) -> Integrands:
            def integrand(psi: ComponentValues, times: Times) -> _Density:
                potential = places.sampled(problem.potential_term, times)
                couplings = {index: own for index, own in potential.items() if index[0] != index[1]}
                g = {} if problem.nonlinearity is None else places.sampled(problem.nonlinearity_term, times)
                return self.energy_density(psi, couplings, g, unit) / problem.hbar

            return integrand

        own, probability = self._summed(linear)
        return own + self.joint_integrals(integrands_at, t, is_smooth=True), probability

    def energy_density(
        self, psi: ComponentValues, potential: SampledEntries, g: SampledEntries, unit: float
    ) -> _Density:
        """The energy density of ψ from the given entries of V and of g."""
        density = sum((psi[j].conj() * own * psi[k] for (j, k), own in potential.items()), 0 * psi[0])
        for own, weighted in zip(psi, weighted_densities(g, square(unit * psi)) if g else ()):
            density = density + square(own) * self.problem.density_response.mean(weighted)
        return density.real

    def scales(self) -> Scales:
        wavenumbers, frequencies, details = zip(*(own.scales() for own in self.components))
        return Scales(max(wavenumbers), (np.min(frequencies), np.max(frequencies)), max(details))

    def wavelengths(
        self, cells: Int[NDArray, " cells"], edges: Float[NDArray, "cells edges d"]
    ) -> Float[NDArray, "cells edges"]:
        return self._stacked(lambda own: own.wavelengths(cells, edges)).max(-1)
