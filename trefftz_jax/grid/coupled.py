"""The march along the axes for several components: how its equation, sweeps and kicks differ from a scalar's.

V and g are `matrices`, and ψ and the source have an axis for the components. Each component is swept with its
own mass, unless a spin–orbit term or the maps of a `joint` axis mix the components.
"""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Inexact

from .._aliases import Times
from .._tracing import AnyArray, namespace, replaced
from ..dg.norms import square
from . import matrices
from .arrays import AtNodes, Psi, RealAtNodes, broadcast_along, part, phase_factor
from .cells import CellAxis
from .equation import Equation
from .fields import Field
from .grid import Grid
from .kinetic import Kinetic, joint_kinetic
from .matrices import NodeMatrices
from .motion import Motion
from .step import Kick, Step
from .sweeper import Sweeper
from .sweeps import BOOLE, FourierSweep, MatrixSweep, Sweep, Traces

# A complex g changes the densities during a kick. Their values in its middle take this many iterations.
_MIDPOINT_ITERATIONS = 3


class _ComponentField(Field):
    """One component's part of a field: its entry of a vector, or its diagonal entry of a matrix."""

    field: Field
    grid: Grid
    index: int = eqx.field(static=True)

    def at(self, times: Times) -> AtNodes:
        return _component_of(self.field.at(times), self.grid, self.index)

    def scaled(self, factor: float) -> Field:
        return replaced(self, field=self.field.scaled(factor))


def _component_of(values: AtNodes, grid: Grid, j: int) -> AtNodes:
    place = grid.component_place
    if values.shape[place] == 1:
        return part(values, 0, place)
    return part(matrices.diagonal(values, grid), j, place)


class CoupledEquation(Equation):
    """The equation of several components, with the term Σₖ Mₖ(−i∂ₖ − qAₖ/ħ)ψ for the `spin_orbit` matrices.

    g is a matrix that multiplies the vector of densities. If it has a single entry, it multiplies f of the
    total density.
    """

    def component(self, j: int) -> Equation:
        """The scalar equation of one component, without its couplings."""
        grid = self.grid
        field, component_of = (
            partial(_ComponentField, grid=grid, index=j),
            partial(_component_of, grid=grid, j=j),
        )
        return Equation(
            motion=Motion(replace(grid, components=(), joint=()), self.motion.shifts),
            a=self.a[j],
            impedances=self.impedances[j],
            bloch=self.bloch,
            potential=field(self.potential),
            source=self.source and field(self.source),
            nonlinearity=self.nonlinearity and field(self.nonlinearity),
            response=self.response,
            gauges=jax.tree.map(component_of, self.gauges),
            line_integrals=self.line_integrals and tuple(map(field, self.line_integrals)),
            split=jax.tree.map(component_of, self.split) if grid.with_cells else self.split,
            spin_orbit=None,
        )

    def kinetic(self, j: int) -> Kinetic:
        """The kinetic matrix of all components together, as `joint_kinetic` lays it out."""
        axis = self.grid.axes[j]
        assert isinstance(axis, CellAxis)
        conditions = self.motion.widening(j), self.impedances[:, j], self.bloch_along(j)
        return joint_kinetic(axis, self.a_along(j), *conditions, self.spin_orbit and self.spin_orbit[j])

    def potential_energy(self, psi: Psi, times: Times, unit: float) -> RealAtNodes:
        place = self.grid.component_place
        density = (psi.conj() * matrices.product(self.potential.at(times), psi, self.grid)).real
        if self.nonlinearity is None:
            return density
        g, densities = self.nonlinearity.at(times), square(unit * psi)
        if g.shape[place] == 1:
            return density + (g * self.response.mean(self.grid.total(densities, True))).real * square(psi)
        return density + matrices.product(g, densities, self.grid).real * square(psi) / 2


class SpinOrbitSweep(FourierSweep):
    """A Fourier sweep whose factor for each mode is a matrix on the components."""

    grid: Grid

    def _multiplied(self, factor: NodeMatrices, series: Psi) -> Psi:
        return matrices.product(factor, series, self.grid)


class SeparateSweeps(Sweep):
    """Applies a different sweep to each component."""

    sweeps: tuple[Sweep, ...]
    place: int = eqx.field(static=True)

    def __call__(self, psi: Psi, share: float) -> tuple[Psi, Traces | None]:
        each = [own(part(psi, slice(j, j + 1), self.place), share) for j, own in enumerate(self.sweeps)]
        return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts, self.place), *each)


class JointSweep(Sweep):
    """Wraps a sweep whose maps mix the components. Along its `axis`, their lines are joined end to end."""

    sweep: Sweep
    grid: Grid
    axis: int = eqx.field(static=True)

    def __call__(self, psi: Psi, share: float) -> tuple[Psi, Traces | None]:
        xp, (n,) = namespace(psi), self.grid.components
        first, place = self.grid.component_place, self.grid.places[self.axis]
        lines = xp.concatenate([part(psi, slice(j, j + 1), first) for j in range(n)], place)
        lines, traces = self.sweep(lines, share)
        psi = xp.concatenate(xp.split(lines, n, place), first)
        if traces is None:
            return psi, None
        # The traces come time by time, and at each time component by component.
        rows = np.arange(traces.shape[place]).reshape(len(BOOLE), n, -1)
        return psi, xp.concatenate([part(traces, rows[:, j].ravel(), place) for j in range(n)], first)


class CoupledSweeper(Sweeper):
    """Builds the sweeps for several components."""

    equation: CoupledEquation

    def _spin_orbit(self, group: list[int]) -> dict[int, Inexact[AnyArray, "n n"]]:
        given = self.equation.spin_orbit
        return {j: given[j] for j in group if given and given[j] is not None}

    def wave_energies(self, j: int) -> NodeMatrices:
        energies, grid = super().wave_energies(j), self.equation.grid
        if not (own := self._spin_orbit([j])):
            return energies
        place = grid.component_place
        coupling = broadcast_along(own[j].ravel(), place) * self._wavenumbers(j)
        return matrices.in_full(energies, grid) + coupling

    def along_waves(self, group: list[int], shares: list[float]) -> Sweep:
        if not self._spin_orbit(group):
            return super().along_waves(group, shares)
        grid = self.equation.grid
        energies = sum(matrices.in_full(self.wave_energies(j), grid) for j in group)
        if grid.degree == 1:
            damping = sum(self._damping(Sweeper.wave_energies(self, j)) for j in group)
            energies = energies + matrices.in_full(damping, grid)
        factors = {share: matrices.exponential(self.time(share) * energies, grid) for share in shares}
        return self._multiplying(factors, group)

    def _multiplying(self, factors: dict[float, NodeMatrices], group: list[int]) -> Sweep:
        grid = self.equation.grid
        if not self._spin_orbit(group):
            return super()._multiplying(factors, group)
        return SpinOrbitSweep(
            factors, tuple(grid.places[j] for j in group), grid.dim, self.backend.sharding, grid
        )

    def _each_component(self, sweep_of: "partial[Sweep]") -> Sweep:
        grid = self.equation.grid
        sweepers = (
            Sweeper(self.equation.component(k), self.duration, self.fraction, self.backend)
            for k in range(*grid.components)
        )
        return SeparateSweeps(tuple(map(sweep_of, sweepers)), grid.component_place)

    def kinetic_on_cells(self, j: int) -> Sweep:
        grid = self.equation.grid
        if not self._spin_orbit([j]):
            return self._each_component(partial(Sweeper.kinetic_on_cells, j=j))
        sweep = MatrixSweep({1.0: [self.equation.kinetic(j).matrix + 0j]}, grid, j, self.backend.sharding)
        return JointSweep(sweep, grid, j)

    def along_cells(self, j: int, shares: list[float], is_measured: bool) -> Sweep:
        grid = self.equation.grid
        if j not in grid.joint:
            return self._each_component(
                partial(Sweeper.along_cells, j=j, shares=shares, is_measured=is_measured)
            )
        (n,), size = grid.components, grid.shape[j]
        lines = matrices.in_full(self.equation.split.lines[j], grid)
        lines = namespace(lines).moveaxis(lines, (grid.component_place, grid.places[j]), (-2, -1))
        potentials = lines.reshape(-1, n, 1, n, size) * np.eye(size)[:, None]
        potentials = potentials.reshape(-1, n * size, n * size)
        return JointSweep(
            self._by_maps(self.equation.kinetic(j), potentials, j, shares, is_measured), grid, j
        )


class CoupledStep(Step):
    """A step whose kick is the exponential of the matrix W, between two halves of any nonlinear term."""

    def _kick(self, remainder: NodeMatrices, share: float, gradient_term: float) -> Kick:
        grid = self.equation.grid
        if matrices.is_diagonal(remainder, grid):
            return super()._kick(remainder, share, gradient_term)
        return matrices.exponential(share * self.duration * remainder, grid), None

    def _energies(self, remainder: NodeMatrices) -> RealAtNodes:
        """Gershgorin's upper bound on the eigenvalues of W, from each component's row."""
        grid = self.equation.grid
        (n,), place = grid.components, grid.component_place
        if matrices.is_diagonal(remainder, grid):
            return remainder.real
        own = matrices.diagonal(remainder, grid)
        return (
            own.real - abs(own) + matrices.product(abs(remainder), broadcast_along(np.ones(n), place), grid)
        )

    def _angles(self, densities: RealAtNodes, strength: NodeMatrices) -> AtNodes:
        """The phase angle of each component. A complex matrix g takes the implicit midpoint rule."""
        grid = self.equation.grid
        if strength.shape[grid.component_place] == 1:
            return self.equation.response.angle(grid.total(densities, True), strength)
        angles = matrices.product(strength, densities, grid)
        for _ in range(_MIDPOINT_ITERATIONS if np.iscomplexobj(angles) else 0):
            grown = densities * namespace(angles).exp(angles.imag)
            angles = matrices.product(strength, grown, grid)
        return angles

    def _apply_potential(
        self, psi: Psi, factor: NodeMatrices, growth: RealAtNodes | None, strength: NodeMatrices | None
    ) -> Psi:
        grid = self.equation.grid
        if matrices.is_diagonal(factor, grid):
            return super()._apply_potential(psi, factor, growth, strength)

        def nonlinear_half(psi: Psi) -> Psi:
            return psi if strength is None else psi * phase_factor(self._angles(square(psi), strength / 2))

        return nonlinear_half(matrices.product(factor, nonlinear_half(psi), grid))
