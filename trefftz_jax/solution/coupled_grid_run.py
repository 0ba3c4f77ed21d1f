"""The result of a march along the axes of a grid for several components, and the view of one of them."""

from collections.abc import Callable
from math import prod

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._aliases import Points
from .._tracing import AnyArray, namespace, replaced
from .._tracing.values import Tree
from ..grid import Grid
from ..grid.arrays import Psi, outer, part
from ..grid.box import label_breaks
from ..grid.coupled import CoupledEquation
from ..grid.interpolant import Interpolant
from ..grid.motion import Motion
from ..grid.replay import Which
from ..grid.rules import LineRule
from ..mesh.grids import tensor_points
from ..mesh.locate import cells_on_lattice
from ..mesh.quadrature import parts_for
from .coupled_run import CoupledRun, Integrands, PointsInCells
from .grid_run import GridRun, Measure
from .run import CellOfPoint, PsiValues, When

# An integrand of all components together that may have jumps is sampled at about this many points in 1D, 2D
# and 3D.
_POINTS = 2**12, 2**17, 2**19


class CoupledGridRun(CoupledRun, GridRun):
    """A `GridRun` whose states have an axis for the components, before the axes of the nodes."""

    def component(self, j: int) -> "ComponentRun":
        assert isinstance(self.equation, CoupledEquation)
        tally = self.tally and replaced(self.tally, outflow=self.tally.outflow[..., j, :])
        return ComponentRun(
            problem=self.problem.scalar_parts[j],
            clock=self.clock,
            coefficients=None,
            slabs=self.slabs,
            tally=tally,
            equation=self.equation.component(j),
            end=part(self.end, j, self.grid.component_place),
            occupation=self.occupation,
            stride=self.stride,
            whole=self,
            index=j,
        )

    energies = GridRun.energies

    def populations(self, t: When, region: str | None, adiabatic: bool) -> Float[AnyArray, "*t components"]:
        if region is None and not adiabatic:
            # ψ between checkpoints is found by marching again, so all components are measured in one pass.
            return GridRun.probability(self, t, None)
        return super().populations(t, region, adiabatic)

    def joint_integrals(
        self,
        integrands_at: Callable[[PointsInCells], Integrands[Tree]],
        t: When,
        region: str | None = None,
        is_smooth: bool = False,
    ) -> Tree:
        topology = self.grid.topology
        chosen = np.ones(topology.n_cells, bool) if region is None else topology.region(region)
        breaks = label_breaks(topology, 2 * self.problem.potential_term.regions + chosen)
        rules = self._rules(breaks)
        parts = (
            1
            if is_smooth
            else parts_for(_POINTS[self.grid.dim - 1], prod(rule.size for rule in rules), self.grid.dim)
        )
        lines = [rule.points(parts) for rule in rules]
        # No cell moves across the edge of a region.
        unmoved = [LineRule.of(Motion(self.grid, {}), j, own).points(parts) for j, own in enumerate(breaks)]
        cells = cells_on_lattice(topology, unmoved).ravel()
        weights = outer([rule.weights(parts) for rule in rules]).ravel() * chosen[cells]
        integrands = integrands_at(PointsInCells(tensor_points(lines), cells))

        def measure(psi: Psi, which: Which) -> Tree:
            values = Interpolant(self.equation, psi).on_lattice(lines).reshape(*psi.shape[:2], -1)
            densities = integrands(values.swapaxes(0, 1), self._times_of(t, which))
            return jax.tree.map(lambda density: density @ weights, densities)

        return self.over_states(measure, t, len(cells) * prod(self.grid.components) ** 2)


class ComponentRun(GridRun):
    """One component of a `whole` run.

    It stores no states of its own, because advancing one component needs all the others.
    """

    whole: CoupledGridRun
    index: int = eqx.field(static=True)

    @property
    def basis(self) -> Grid:
        return self.whole.basis

    def last_slab(self) -> "ComponentRun":
        return self.whole.last_slab().component(self.index)

    def scaled(self, factor: float) -> "ComponentRun":
        return replaced(self.whole.scaled(factor).component(self.index), problem=self.problem)

    @property
    def largest(self) -> float:
        return self.whole.largest

    def over_states(self, measure: Measure[Tree], t: When, size: int = 0) -> Tree:
        return self.whole.over_states(lambda psi, which: measure(psi[:, self.index], which), t, size)

    def at(self, x: Points, cells: CellOfPoint, t: When, derivative: str | None = None) -> PsiValues:
        """A spin–orbit term adds iMψ/2 to the flux, so that the components' currents add up to the total."""
        found, spin_orbit = super().at(x, cells, t, derivative), self.whole.equation.spin_orbit
        if not derivative or spin_orbit is None:
            return found
        psi = self.whole.at(x, cells, t)[..., 0]
        nothing = 0 * psi[..., 0]
        terms = [nothing if own is None else 0.5j * psi @ own[self.index] for own in spin_orbit]
        return found + namespace(terms).stack([nothing, *terms], -1)
