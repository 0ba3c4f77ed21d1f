"""Builds the sweeps of a step: the Hamiltonian of each axis, and its exponential."""

from collections.abc import Sequence
from math import log2, prod
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Inexact

from .._tracing import AnyArray, Module, namespace, replaced
from ..linalg import Sharding, kernels
from .arrays import AtNodes, Psi, RealAtNodes, broadcast_along, phase_factor
from .equation import Equation
from .gauge import Gauge
from .kinetic import Kinetic
from .slab_maps import damping_rate, slab_maps
from .split import on_nodes
from .sweeps import (
    BOOLE,
    FourierSweep,
    GaugedSweep,
    Map,
    MatrixSweep,
    OverlapCorrection,
    PartialSweep,
    SineSweep,
    Sweep,
)
from .waves import FEW_SINES, WaveAxis

# Within a step, ψ is interpolated in time from slabs that are halved this many more times than the march's
# shortest. That divides the error of the cubic interpolation by 2²⁰.
_FINER = 5


class Backend(NamedTuple):
    """Where the sweeps will run: in JAX or in NumPy, and on which devices."""

    in_jax: bool
    sharding: Sharding = Sharding()


class Sweeper(Module):
    """Builds the sweeps of a step.

    Attributes:
        equation: The equation, with the split of this step's length class alone.
        duration: The duration of a whole step.
        fraction: If given, each member of a batch advances only by its own fraction of the step.
    """

    equation: Equation
    duration: float | Float[AnyArray, ""] = 0.0
    fraction: Float[AnyArray, "batch ..."] | None = None
    backend: Backend = eqx.field(static=True, default=Backend(in_jax=False))

    def sweeps(self, measured: Sequence[int]) -> list[tuple[int | None, Sweep]]:
        """The sweeps of one pass, each with the index of its first axis. The `measured` axes give traces.

        If A depends on time, the sweeps do not include it yet, and must be passed through `in_gauge`.
        """
        equation, grid = self.equation, self.equation.grid
        shares = sorted({share for splitting in grid.method.splittings for share in splitting.sweeps})
        sweeps: list[tuple[int | None, Sweep]] = [
            (group[0], self.gauged(self.along_waves(group, shares), group)) for group in self._groups()
        ]
        for j in grid.with_cells:
            if grid.has_blocks and j != grid.with_cells[0]:
                repeated = on_nodes(equation.split.repeated, grid)
                factors = {share: phase_factor(-self.time(share) * repeated) for share in shares}
                sweeps.append((None, OverlapCorrection(factors)))
            sweeps.append((j, self.gauged(self.along_cells(j, shares, j in measured), [j])))
        return sweeps

    def in_gauge(self, sweep: Sweep, j: int | None, share: float, gauges: tuple[Gauge, ...]) -> Sweep:
        """One of the `sweeps` for one share of the step, with the gauges that A has at some time."""
        if j is None:
            return sweep
        own = replaced(self, equation=replaced(self.equation, gauges=gauges))
        if gauges[j].mean is None:
            return GaugedSweep(sweep, gauges[j].factor)
        return own.gauged(own.along_waves([j], [share]), [j])

    def kinetic_energy(self, psi: Psi) -> Psi:
        """The kinetic part of Hψ/ħ at the nodes."""
        total: Psi = 0
        for j, axis in enumerate(self.equation.grid.axes):
            if isinstance(axis, WaveAxis):
                operator = self._multiplying({1.0: self.wave_energies(j)}, [j])
            else:
                operator = self.kinetic_on_cells(j)
            total = total + self.gauged(operator, [j])(psi, 1.0)[0]
        return total

    def time(self, share: float) -> Float[AnyArray, "..."]:
        """How long a share of the step takes."""
        return share * self.duration * (1 if self.fraction is None else self.fraction)

    def _wave_axis(self, j: int) -> WaveAxis:
        axis = self.equation.grid.axes[j]
        assert isinstance(axis, WaveAxis)
        return axis

    def _groups(self) -> list[list[int]]:
        """The axes of waves, in groups that share one transform. Only axes of plane waves can share one."""
        grid = self.equation.grid
        waves = [j for j in range(grid.dim) if j not in grid.with_cells]
        together = [j for j in waves if not (self._wave_axis(j).standing or self.equation.has_field)]
        if self.backend.sharding.devices and self.equation.spin_orbit is None:
            together = []
        return [together] * bool(together) + [[j] for j in waves if j not in together]

    def gauged(self, sweep: Sweep, group: list[int]) -> Sweep:
        """Wrap a sweep in the phase factors that remove A and Bloch's phase along a group of axes."""
        equation = self.equation
        for j in group:
            axis = equation.grid.axes[j]
            factor = None if equation.gauges is None else equation.gauges[j].factor
            if (bloch := equation.bloch_along(j)) is not None and isinstance(axis, WaveAxis):
                turn = broadcast_along(phase_factor(bloch * axis.nodes), equation.grid.places[j])
                factor = turn if factor is None else factor * turn
            sweep = sweep if factor is None else GaugedSweep(sweep, factor)
        return sweep

    def _wavenumbers(self, j: int) -> RealAtNodes:
        """p/ħ of each mode of an axis of waves, shaped to broadcast against the grid."""
        equation = self.equation
        k = broadcast_along(self._wave_axis(j).wavenumbers, equation.grid.places[j])
        if (bloch := equation.bloch_along(j)) is not None:
            k = k + bloch
        if equation.gauges is not None and equation.gauges[j].mean is not None:
            k = k - equation.gauges[j].mean
        return k

    def wave_energies(self, j: int) -> AtNodes:
        """The kinetic energy over ħ of each mode of an axis of waves, shaped in the same way."""
        a = broadcast_along(self.equation.a_along(j)[..., 0], self.equation.grid.component_place)
        return a * self._wavenumbers(j) ** 2

    def _damping(self, energies: RealAtNodes) -> AtNodes:
        """How slabs of degree 1 would damp waves of these energies, as an imaginary energy."""
        grid = self.equation.grid
        return -1j * damping_rate(energies, self.duration / 2**grid.halvings) if grid.degree == 1 else 0.0

    def along_waves(self, group: list[int], shares: list[float]) -> Sweep:
        """The sweep along a group of axes of waves, for each of these shares of the step."""
        grid = self.equation.grid
        energies = [own + self._damping(own) for own in map(self.wave_energies, group)]
        factors: dict[float, AtNodes] = {
            share: prod(phase_factor(self.time(share) * own) for own in energies) for share in shares
        }
        axis = self._wave_axis(group[0])
        if (
            axis.standing
            and axis.count <= FEW_SINES
            and energies[0].size == axis.count
            and self.fraction is None
        ):
            maps = {
                share: axis.sines * own.reshape(1, 1, -1) @ axis.sines.T for share, own in factors.items()
            }
            stored = {share: self._stored(own) for share, own in maps.items()}
            return MatrixSweep(stored, grid, group[0], self.backend.sharding)
        return self._multiplying(factors, group)

    def _multiplying(self, factors: dict[float, AtNodes], group: list[int]) -> Sweep:
        """The sweep that multiplies the coefficients along a group of axes of waves by some factors."""
        grid, sharding = self.equation.grid, self.backend.sharding
        if self._wave_axis(group[0]).standing:
            return SineSweep(factors, grid, group[0], sharding)
        return FourierSweep(factors, tuple(grid.places[j] for j in group), grid.dim, sharding)

    def kinetic_on_cells(self, j: int) -> Sweep:
        """The kinetic matrix of an axis of cells, in the form of a sweep."""
        return MatrixSweep({1.0: [self.equation.kinetic(j).matrix + 0j]}, self.equation.grid, j, Sharding())

    def along_cells(self, j: int, shares: list[float], is_measured: bool) -> Sweep:
        """The sweep along an axis of cells, for each of these shares of the step."""
        grid, kinetic = self.equation.grid, self.equation.kinetic(j)
        lines = self.equation.split.lines[j]
        lines = namespace(lines).moveaxis(lines, grid.places[j], -1).reshape(-1, 1, grid.shape[j])
        return self._by_maps(kinetic, lines * np.eye(grid.shape[j]), j, shares, is_measured)

    def _by_maps(
        self,
        kinetic: Kinetic,
        potentials: Inexact[AnyArray, "blocks n n"],
        j: int,
        shares: list[float],
        is_measured: bool,
    ) -> Sweep:
        """The sweep with the slab maps of a kinetic matrix plus the matrix of V for each block of lines."""
        grid, hamiltonians = self.equation.grid, kinetic.matrix + potentials
        if self.fraction is not None:
            halves = slab_maps(hamiltonians, self.duration, grid.halvings + _FINER, grid.degree)
            return PartialSweep(list(map(self._stored, halves)), self.fraction, grid, j)

        halves = slab_maps(hamiltonians, self.duration, grid.halvings, grid.degree)
        xp = namespace(halves)
        maps = {}
        for share in shares:
            whole, _, quarter = halves[round(-log2(share)) - 1 :][:3]
            rows = [whole]
            if is_measured:
                # Extra rows of the map give the traces on the sides after each quarter of the sweep.
                traces = kinetic.traces.reshape(-1, whole.shape[-1])
                rows.append(xp.broadcast_to(traces, (len(whole), *traces.shape)))
                for _ in BOOLE[1:]:
                    rows.append(rows[-1] @ quarter)
            maps[share] = self._stored(xp.concatenate(rows, 1))
        return MatrixSweep(maps, grid, j, self.backend.sharding)

    def _stored(self, maps: Complex[AnyArray, "blocks rows n"]) -> list[Map]:
        """A stack of maps in the form that is fastest to multiply by: complex for NumPy, real for JAX."""
        return [kernels.pack(own, rows=4) if self.backend.in_jax else own for own in maps]
