"""From an equation to its sweeps: the Hamiltonian of each axis, and its exponential."""

from math import log2, prod
from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._tracing import AnyArray, Module, namespace, replaced
from ..linalg import Sharding, kernels
from .arrays import lying, phase_factor
from .equation import Equation
from .gauge import Gauge
from .kinetic import Kinetic
from .slab_maps import damping_rate, slab_maps
from .split import on_nodes
from .sweeps import BOOLE, FourierSweep, Gauged, MatrixSweep, PartialSweep, SineSweep, Sweep, TakingBack
from .waves import FEW_SINES, WaveAxis

# Between the edges of a slab, ψ is interpolated in time from slabs that are so many halvings shorter than
# the march's shortest. The cubic's error is then 2⁻²⁰ of what it would be on those.
_FINER = 5


class Machine(NamedTuple):
    """Where the sweeps will run: in JAX or in NumPy, and over which devices."""

    in_jax: bool
    spread: Sharding = Sharding()


class Sweeper(Module):
    """Makes the sweeps of a step.

    Attributes:
        equation: With the split for this length of slab alone.
        duration: That of a whole step.
        fraction: If given, each member of a batch takes only that much of the step.
    """

    equation: Equation
    duration: AnyArray = 0.0
    fraction: AnyArray | None = None
    machine: Machine = eqx.field(static=True, default=Machine(in_jax=False))

    def sweeps(self, measured: list[int]) -> list[tuple[int | None, Sweep]]:
        """In order, each with the number of its first axis. The `measured` ones also give traces.

        Under an A that changes they lack its gauge, and must be put `in_gauge`.
        """
        equation, grid = self.equation, self.equation.grid
        shares = sorted({share for splitting in grid.method.splittings for share in splitting.sweeps})
        sweeps: list[tuple[int | None, Sweep]] = [
            (group[0], self._gauged(self._along_waves(group, shares), group)) for group in self._groups()
        ]
        for j in grid.with_cells:
            if grid.has_blocks and j != grid.with_cells[0]:
                repeated = on_nodes(equation.split.repeated, grid)
                factors = {share: phase_factor(-self.time(share) * repeated) for share in shares}
                sweeps.append((None, TakingBack(factors)))
            sweeps.append((j, self._gauged(self._along_cells(j, shares, j in measured), [j])))
        return sweeps

    def in_gauge(self, sweep: Sweep, j: int | None, share: float, gauges: tuple[Gauge, ...]) -> Sweep:
        """One of the `sweeps`, for one share of the step, with the gauges that A has at some time."""
        if j is None:
            return sweep
        own = replaced(self, equation=replaced(self.equation, gauges=gauges))
        if gauges[j].mean is None:
            return Gauged(sweep, gauges[j].factor)
        return own._gauged(own._along_waves([j], [share]), [j])

    def kinetic_energy(self, psi: AnyArray) -> AnyArray:
        """The kinetic part of Hψ/ħ at the nodes."""
        total: AnyArray = 0
        for j, axis in enumerate(self.equation.grid.axes):
            if isinstance(axis, WaveAxis):
                operator = self._multiplying({1.0: self._wave_energies(j)}, [j])
            else:
                operator = self._kinetic_on_cells(j)
            total = total + self._gauged(operator, [j])(psi, 1.0)[0]
        return total

    def time(self, share: float) -> AnyArray:
        """How long a share of the step takes."""
        return share * self.duration * (1 if self.fraction is None else self.fraction)

    def _groups(self) -> list[list[int]]:
        """The axes of waves. Those of plane waves share one transform where they can."""
        grid = self.equation.grid
        waves = [j for j in range(grid.dim) if j not in grid.with_cells]
        together = [j for j in waves if not (grid.axes[j].standing or self.equation.has_field)]  # type: ignore[attr-defined]
        if self.machine.spread.devices and self.equation.spin_orbit is None:
            together = []
        return [together] * bool(together) + [[j] for j in waves if j not in together]

    def _gauged(self, sweep: Sweep, group: list[int]) -> Sweep:
        """Between the phase factors under which the kinetic energy along some axes is that of their modes."""
        equation = self.equation
        for j in group:
            axis = equation.grid.axes[j]
            factor = None if equation.gauges is None else equation.gauges[j].factor
            if (bloch := equation.bloch_along(j)) is not None and isinstance(axis, WaveAxis):
                turn = lying(phase_factor(bloch * axis.nodes), equation.grid.places[j])
                factor = turn if factor is None else factor * turn
            sweep = sweep if factor is None else Gauged(sweep, factor)
        return sweep

    def _wavenumbers(self, j: int) -> AnyArray:
        """p/ħ of each mode of an axis of waves, shaped to broadcast against the grid."""
        equation = self.equation
        axis = equation.grid.axes[j]
        assert isinstance(axis, WaveAxis)
        k = lying(axis.wavenumbers, equation.grid.places[j])
        if (bloch := equation.bloch_along(j)) is not None:
            k = k + bloch
        if equation.gauges is not None and equation.gauges[j].mean is not None:
            k = k - equation.gauges[j].mean
        return k

    def _wave_energies(self, j: int) -> AnyArray:
        """Likewise the kinetic energy over ħ."""
        a = lying(self.equation.a_along(j)[..., 0], self.equation.grid.component_place)
        return a * self._wavenumbers(j) ** 2

    def _damping(self, energies: AnyArray) -> AnyArray:
        """What slabs of the degree 1 would take from waves of these energies, as an imaginary energy."""
        grid = self.equation.grid
        return -1j * damping_rate(energies, self.duration / 2**grid.halvings) if grid.degree == 1 else 0.0

    def _along_waves(self, group: list[int], shares: list[float]) -> Sweep:
        grid = self.equation.grid
        energies = [own + self._damping(own) for own in map(self._wave_energies, group)]
        factors: dict[float, AnyArray] = {
            share: prod(phase_factor(self.time(share) * own) for own in energies) for share in shares
        }
        axis = grid.axes[group[0]]
        assert isinstance(axis, WaveAxis)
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
            return MatrixSweep(stored, grid, group[0], self.machine.spread)
        return self._multiplying(factors, group)

    def _multiplying(self, factors: dict[float, AnyArray], group: list[int]) -> Sweep:
        """The sweep that multiplies the coefficients along a group of axes of waves by some factors."""
        grid, spread = self.equation.grid, self.machine.spread
        if grid.axes[group[0]].standing:  # type: ignore[attr-defined]
            return SineSweep(factors, grid, group[0], spread)
        return FourierSweep(factors, tuple(grid.places[j] for j in group), grid.dim, spread)

    def _kinetic_on_cells(self, j: int) -> Sweep:
        return MatrixSweep({1.0: [self.equation.kinetic(j).matrix + 0j]}, self.equation.grid, j, Sharding())

    def _along_cells(self, j: int, shares: list[float], is_measured: bool) -> Sweep:
        grid, kinetic = self.equation.grid, self.equation.kinetic(j)
        lines = self.equation.split.lines[j]
        lines = namespace(lines).moveaxis(lines, grid.places[j], -1).reshape(-1, 1, grid.shape[j])
        return self._by_maps(kinetic, lines * np.eye(grid.shape[j]), j, shares, is_measured)

    def _by_maps(
        self, kinetic: Kinetic, potentials: AnyArray, j: int, shares: list[float], is_measured: bool
    ) -> Sweep:
        """From the kinetic matrix of an axis of cells, and that of V for each block of lines."""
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
                traces = kinetic.traces.reshape(-1, whole.shape[-1])
                rows.append(xp.broadcast_to(traces, (len(whole), *traces.shape)))
                for _ in BOOLE[1:]:
                    rows.append(rows[-1] @ quarter)
            maps[share] = self._stored(xp.concatenate(rows, 1))
        return MatrixSweep(maps, grid, j, self.machine.spread)

    def _stored(self, maps: AnyArray) -> list[AnyArray]:
        """A stack of maps in the form that is quickest to multiply by: complex for NumPy, real for JAX."""
        return [kernels.pack(own, rows=4) if self.machine.in_jax else own for own in maps]
