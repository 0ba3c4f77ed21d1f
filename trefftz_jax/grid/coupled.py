"""The march along the axes for several components: what differs from a scalar's equation, sweeps and kicks.

V and g are `matrices`, and ψ and the source have an axis for the components. Each component sweeps with its
own mass, unless a spin–orbit term or the maps of a `joint` axis mix them.
"""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import numpy as np

from .._tracing import AnyArray, namespace, replaced
from ..dg.norms import square
from . import matrices
from .arrays import lying, part, phase_factor
from .cells import CellAxis
from .equation import Equation
from .fields import Field
from .grid import Grid
from .kinetic import Kinetic, joint_kinetic
from .motion import Motion
from .step import Step
from .sweeper import Sweeper
from .sweeps import BOOLE, FourierSweep, MatrixSweep, Sweep

# With a complex g, the densities in the middle of a kick are found in so many rounds.
_ROUNDS = 3


class _Share(Field):
    """What a field holds for one component of a grid: that entry, or that on a matrix's diagonal."""

    field: Field
    grid: Grid
    index: int = eqx.field(static=True)

    def at(self, times: AnyArray) -> AnyArray:
        return _share(self.field.at(times), self.grid, self.index)

    def times(self, factor: float) -> Field:
        return replaced(self, field=self.field.times(factor))


def _share(values: AnyArray, grid: Grid, j: int) -> AnyArray:
    place = grid.component_place
    if values.shape[place] == 1:
        return part(values, 0, place)
    return part(matrices.diagonal(values, grid), j, place)


class CoupledEquation(Equation):
    """It also has Σₖ Mₖ(−i∂ₖ − qAₖ/ħ)ψ for the matrices of `spin_orbit`.

    g is a matrix that multiplies the densities; or, if it has one entry, the factor on f of their sum.
    """

    def component(self, j: int) -> Equation:
        """The scalar equation of one component, without its couplings."""
        grid = self.grid
        field, share = partial(_Share, grid=grid, index=j), partial(_share, grid=grid, j=j)
        return Equation(
            motion=Motion(replace(grid, components=(), joint=()), self.motion.shifts),
            a=self.a[j],
            impedances=self.impedances[j],
            bloch=self.bloch,
            potential=field(self.potential),
            source=self.source and field(self.source),
            nonlinearity=self.nonlinearity and field(self.nonlinearity),
            response=self.response,
            gauges=jax.tree.map(share, self.gauges),
            line_integrals=self.line_integrals and tuple(map(field, self.line_integrals)),
            split=jax.tree.map(share, self.split) if grid.with_cells else self.split,
            spin_orbit=None,
        )

    def kinetic(self, j: int) -> Kinetic:
        """For all components together, on the nodes of one after those of another."""
        axis = self.grid.axes[j]
        assert isinstance(axis, CellAxis)
        conditions = self.motion.widening(j), self.impedances[:, j], self.bloch_along(j)
        return joint_kinetic(axis, self.a_along(j), *conditions, self.spin_orbit and self.spin_orbit[j])

    def potential_energy(self, psi: AnyArray, times: AnyArray, unit: float) -> AnyArray:
        place = self.grid.component_place
        density = (psi.conj() * matrices.product(self.potential.at(times), psi, self.grid)).real
        if self.nonlinearity is None:
            return density
        g, densities = self.nonlinearity.at(times), square(unit * psi)
        if g.shape[place] == 1:
            return density + (g * self.response.mean(self.grid.total(densities, True))).real * square(psi)
        return density + matrices.product(g, densities, self.grid).real * square(psi) / 2


class SpinOrbitSweep(FourierSweep):
    """Its factors are a matrix for each mode."""

    grid: Grid

    def _times(self, factor: AnyArray, series: AnyArray) -> AnyArray:
        return matrices.product(factor, series, self.grid)


class ByComponent(Sweep):
    """Each component takes a sweep of its own."""

    sweeps: tuple[Sweep, ...]
    place: int = eqx.field(static=True)

    def __call__(self, psi: AnyArray, share: float) -> tuple[AnyArray, AnyArray | None]:
        each = [own(part(psi, slice(j, j + 1), self.place), share) for j, own in enumerate(self.sweeps)]
        return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts, self.place), *each)


class Jointly(Sweep):
    """A sweep along an `axis` whose maps act on the nodes of all components in turn."""

    sweep: Sweep
    grid: Grid
    axis: int = eqx.field(static=True)

    def __call__(self, psi: AnyArray, share: float) -> tuple[AnyArray, AnyArray | None]:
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
    equation: CoupledEquation

    def _spin_orbit(self, group: list[int]) -> dict[int, AnyArray]:
        given = self.equation.spin_orbit
        return {j: given[j] for j in group if given and given[j] is not None}

    def _wave_energies(self, j: int) -> AnyArray:
        energies, grid = super()._wave_energies(j), self.equation.grid
        if not (own := self._spin_orbit([j])):
            return energies
        place = grid.component_place
        return matrices.in_full(energies, grid) + lying(own[j].ravel(), place) * self._wavenumbers(j)

    def _along_waves(self, group: list[int], shares: list[float]) -> Sweep:
        if not self._spin_orbit(group):
            return super()._along_waves(group, shares)
        grid = self.equation.grid
        energies = sum(matrices.in_full(self._wave_energies(j), grid) for j in group)
        if grid.degree == 1:
            damping = sum(self._damping(Sweeper._wave_energies(self, j)) for j in group)
            energies = energies + matrices.in_full(damping, grid)
        factors = {share: matrices.exponential(self.time(share) * energies, grid) for share in shares}
        return self._multiplying(factors, group)

    def _multiplying(self, factors: dict[float, AnyArray], group: list[int]) -> Sweep:
        grid = self.equation.grid
        if not self._spin_orbit(group):
            return super()._multiplying(factors, group)
        return SpinOrbitSweep(
            factors, tuple(grid.places[j] for j in group), grid.dim, self.machine.spread, grid
        )

    def _each_component(self, sweep_of: "partial[Sweep]") -> Sweep:
        grid = self.equation.grid
        sweepers = (
            Sweeper(self.equation.component(k), self.duration, self.fraction, self.machine)
            for k in range(*grid.components)
        )
        return ByComponent(tuple(map(sweep_of, sweepers)), grid.component_place)

    def _kinetic_on_cells(self, j: int) -> Sweep:
        grid = self.equation.grid
        if not self._spin_orbit([j]):
            return self._each_component(partial(Sweeper._kinetic_on_cells, j=j))
        sweep = MatrixSweep({1.0: [self.equation.kinetic(j).matrix + 0j]}, grid, j, self.machine.spread)
        return Jointly(sweep, grid, j)

    def _along_cells(self, j: int, shares: list[float], is_measured: bool) -> Sweep:
        grid = self.equation.grid
        if j not in grid.joint:
            return self._each_component(
                partial(Sweeper._along_cells, j=j, shares=shares, is_measured=is_measured)
            )
        (n,), size = grid.components, grid.shape[j]
        lines = matrices.in_full(self.equation.split.lines[j], grid)
        lines = namespace(lines).moveaxis(lines, (grid.component_place, grid.places[j]), (-2, -1))
        potentials = lines.reshape(-1, n, 1, n, size) * np.eye(size)[:, None]
        potentials = potentials.reshape(-1, n * size, n * size)
        return Jointly(self._by_maps(self.equation.kinetic(j), potentials, j, shares, is_measured), grid, j)


class CoupledStep(Step):
    """A kick is the exponential of the matrix W, with half of any nonlinear term on each side."""

    def _kick(self, rest: AnyArray, share: float, gradient_term: float) -> tuple[AnyArray, AnyArray | None]:
        grid = self.equation.grid
        if matrices.is_diagonal(rest, grid):
            return super()._kick(rest, share, gradient_term)
        return matrices.exponential(share * self.duration * rest, grid), None

    def _energies(self, rest: AnyArray) -> AnyArray:
        """Gershgorin's upper bound for each component."""
        grid = self.equation.grid
        (n,), place = grid.components, grid.component_place
        if matrices.is_diagonal(rest, grid):
            return rest.real
        own = matrices.diagonal(rest, grid)
        return own.real - abs(own) + matrices.product(abs(rest), lying(np.ones(n), place), grid)

    def _angles(self, densities: AnyArray, strength: AnyArray) -> AnyArray:
        """For a complex matrix g, by the midpoint rule."""
        grid = self.equation.grid
        if strength.shape[grid.component_place] == 1:
            return self.equation.response.angle(grid.total(densities, True), strength)
        angles = matrices.product(strength, densities, grid)
        for _ in range(_ROUNDS if np.iscomplexobj(angles) else 0):
            grown = densities * namespace(angles).exp(angles.imag)
            angles = matrices.product(strength, grown, grid)
        return angles

    def _turned(
        self, psi: AnyArray, factor: AnyArray, growth: AnyArray | None, strength: AnyArray | None
    ) -> AnyArray:
        grid = self.equation.grid
        if matrices.is_diagonal(factor, grid):
            return super()._turned(psi, factor, growth, strength)

        def half_turned(psi: AnyArray) -> AnyArray:
            return psi if strength is None else psi * phase_factor(self._angles(square(psi), strength / 2))

        return half_turned(matrices.product(factor, half_turned(psi), grid))
