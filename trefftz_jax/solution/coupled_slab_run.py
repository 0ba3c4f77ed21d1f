"""`CoupledSlabRun`: the result of a march on cells for several components. Each is a `SlabRun`."""

from collections.abc import Callable, Sequence
from typing import Self, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from .._tracing import AnyArray, Held, in_blocks, namespace, replaced
from .._tracing.values import Tree
from ..basis import Basis
from ..dg.absorbing import Layer
from ..dg.couplings import layer_of_entry, scalar_problems
from ..dg.orders import Orders
from ..dg.space import Space
from ..grid.arrays import Psi
from ..problem import Flux, Problem
from .coupled_run import CoupledRun, Integrands, PointsInCells
from .gauged_run import run_type
from .run import Run, Tally, When
from .slab_run import SlabRun, on_cells

# Integrals hold about this many values of each component at once.
_SAMPLES = 2**20


class CoupledSlabRun(CoupledRun):
    """The result of a march on cells, for ψ with several components.

    Its `coefficients` are (kept, cells, components, n). In its tally, only the outflow is split by component.

    Attributes:
        given: The basis as it was given for all components together.
        spaces: The discrete space of each component.
    """

    given: Held
    flux: Flux
    spaces: tuple[Space, ...]
    layer: Layer | None = eqx.field(static=True)
    orders: Orders = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, basis: Held, runs: Sequence[SlabRun]) -> "CoupledSlabRun":
        """Join the spaces of the components' runs.

        The coefficients and the tally are taken from the first run, for the caller to replace.
        """
        first = runs[0]
        shared = first.clock, first.coefficients, first.slabs, first.tally
        spaces = tuple(run.space for run in runs)
        return cls(problem, *shared, basis, first.flux, spaces, first.layer, first.orders)

    def component(self, j: int) -> SlabRun:
        return self._component(j, self.problem.scalar_parts[j])

    @property
    def components(self) -> list[SlabRun]:
        return [self._component(j, part) for j, part in enumerate(self.problem.scalar_parts)]

    def _component(self, j: int, part: Problem) -> SlabRun:
        tally = replaced(self.tally, outflow=self.tally.outflow[..., j, :])
        kept = part, self.clock, self.coefficients[..., j, :], self.slabs, tally
        layer = layer_of_entry(part, self.layer, (j, j))
        return run_type(part)(*kept, self.flux, self.spaces[j], layer, self.orders)

    @property
    def basis(self) -> Basis:
        return self.given.value

    @property
    def unknowns(self) -> int:
        return len(self.spaces) * self.component(0).unknowns

    def describe_basis(self) -> str:
        return f"{self.component(0).describe_basis()} and component"

    @property
    def time_order(self) -> int:
        return self.component(0).time_order

    @property
    def damping(self) -> Float[AnyArray, ""]:
        return self.component(0).damping

    def last_slab(self) -> Self:
        return replaced(self, coefficients=self.coefficients[-1:], slabs=self.component(0).last_slab().slabs)

    def of_slab(
        self, slab: Int[AnyArray, ""], coefficients: Complex[AnyArray, "..."], end: Psi | None, tally: Tally
    ) -> "CoupledSlabRun":
        spaces = tuple(space.of_length(self.clock.length_class(slab)) for space in self.spaces)
        clock = self.clock.of_slab(slab)
        return replaced(self, clock=clock, spaces=spaces, coefficients=coefficients[None], tally=tally)

    def scaled(self, factor: float) -> Self:
        return replaced(self, coefficients=self._stacked(lambda own: own.scaled(factor).coefficients, -2))

    @property
    def largest(self) -> float:
        return max(own.largest for own in self.components)

    def padding(self, axis: int, side: int) -> float | None:
        return self.component(0).padding(axis, side)

    def joint_integrals(
        self,
        integrands_at: Callable[[PointsInCells], Integrands[Tree]],
        t: When,
        region: str | None = None,
        is_smooth: bool = False,
    ) -> Tree:
        runs, mesh = self.components, self.problem.mesh
        parts = runs[0].parts_for_jumps if self.problem.potential_term.varies and not is_smooth else 1
        points, weights = runs[0].rule(parts)
        if region is not None:
            weights = weights * mesh.topology.region(region)[:, None]
        integrands = integrands_at(PointsInCells(points, np.arange(mesh.n_cells)))

        def at(times: When) -> Tree:
            """The integrals at a 1D array of times or at t1, in both cases with an axis for the times."""
            values = [run.reduced(lambda own, _: own[..., 0], times, parts=parts) for run in runs]
            psi = namespace(values).stack(values).reshape(len(runs), -1, *weights.shape)
            densities = integrands(psi, self.clock.t1[None] if times is None else times)
            return jax.tree.map(lambda density: (weights * density).sum((-2, -1)), densities)

        if t is not None and np.ndim(t):
            return in_blocks(at, (t,), max(1, _SAMPLES // weights.size))
        return jax.tree.map(lambda own: own[0], at(None if t is None else namespace(t).reshape(t, 1)))


RunOnCells: TypeAlias = SlabRun | CoupledSlabRun


def scalar_runs(run: Run) -> list[SlabRun]:
    """A `SlabRun` for each component of a march on cells. A scalar run gives a list of itself."""
    return [on_cells(own) for own in run.components]


def scalar_views(run: Run) -> list[SlabRun]:
    """A `SlabRun` for each of the `scalar_problems`: the matching component's run, with that problem."""
    runs = scalar_runs(run)
    return [replaced(runs[j], problem=own) for j, own in scalar_problems(run.problem)]
