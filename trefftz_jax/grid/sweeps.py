"""Sweeps: ψ is carried through a part of a step by the Hamiltonian of one axis, line by line."""

from abc import abstractmethod
from functools import partial
from itertools import pairwise
from math import log2, prod
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Module, namespace
from ..linalg import Spread, kernels
from .arrays import along, fourier_library, lying, part, phase_factor
from .equation import Equation, on_nodes
from .grid import Grid
from .slab_maps import damping_rate, slab_maps
from .waves import FEW_SINES, WaveAxis

BOOLE = np.array([7, 32, 12, 32, 7]) / 90
"""The weights of the evenly spaced times in a sweep at which the current through a side is taken."""

# Between the edges of a slab, ψ is interpolated in time from slabs that are so many halvings shorter than
# the march's shortest. The cubic's error is then 2⁻²⁰ of what it would be on those.
_FINER = 5


class Machine(NamedTuple):
    """Where the sweeps will run: in JAX or in NumPy, and over which devices."""

    in_jax: bool
    spread: Spread = Spread()


class Sweep(Module):
    @abstractmethod
    def __call__(self, psi: AnyArray, share: float) -> tuple[AnyArray, AnyArray | None]:
        """ψ after a `share` of the step, and what passes the sides of the domain meanwhile, if that is asked.

        The latter is like ψ, but along the sweep's axis it has entries for (times, sides, ψ and a∂ₙψ).
        """


class FourierSweep(Sweep):
    """Along some axes of plane waves. Each mode only turns its phase."""

    factors: dict[float, AnyArray]
    places: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    spread: Spread = eqx.field(static=True)

    def __call__(self, psi: AnyArray, share: float) -> tuple[AnyArray, None]:
        factor = self.factors[share]
        library = fourier_library(factor, psi)
        if len(self.places) == 1:
            # On a short line, SciPy takes longer to read `axes` than to transform.
            forward, backward = (partial(own, axis=self.places[0]) for own in (library.fft, library.ifft))
        else:
            forward, backward = (partial(own, axes=self.places) for own in (library.fftn, library.ifftn))
        series = self.spread.on_lines(forward, psi, self.places[0], self.dim)
        return self.spread.on_lines(backward, factor * series, self.places[0], self.dim), None


class SineSweep(Sweep):
    """Likewise along one axis of sines."""

    factors: dict[float, AnyArray]
    grid: Grid
    axis: int = eqx.field(static=True)
    spread: Spread = eqx.field(static=True)

    def __call__(self, psi: AnyArray, share: float) -> tuple[AnyArray, None]:
        axis, place = self.grid.axes[self.axis], self.grid.places[self.axis]
        assert isinstance(axis, WaveAxis)
        turned = partial(axis.in_sines, factors=self.factors[share], place=place)
        return self.spread.on_lines(turned, psi, place, self.grid.dim), None


class MatrixSweep(Sweep):
    """Along one axis, by a product with the map of each block of lines.

    Attributes:
        maps: For each share, a list over the blocks. Rows beyond the axis's nodes give the traces on its
            sides.
    """

    maps: dict[float, list[AnyArray]]
    grid: Grid
    axis: int = eqx.field(static=True)
    spread: Spread = eqx.field(static=True)

    def __call__(self, psi: AnyArray, share: float) -> tuple[AnyArray, AnyArray | None]:
        size, place = self.grid.shape[self.axis], self.grid.places[self.axis]
        if self.spread.shares > 1:
            result = self._on_devices(self.maps[share], psi)
        else:
            result = _by_block(self.maps[share], psi, self.grid, self.axis)
        traces = part(result, slice(size, None), place) if result.shape[place] > size else None
        return part(result, slice(size), place), traces

    def _on_devices(self, maps: list[AnyArray], psi: AnyArray) -> AnyArray:
        """Each device applies every map to all its lines, since a block cut out of ψ would be dealt anew."""
        grid, place = self.grid, self.grid.places[self.axis]
        counts = [1 if j == self.axis else len(lines.starts) for j, lines in enumerate(grid.lines)]
        blocks = on_nodes(np.arange(len(maps)).reshape(counts), grid, self.axis)
        results = [
            self.spread.on_lines(partial(_times, own, place=place), psi, place, grid.dim) for own in maps
        ]
        return (
            sum(np.equal(blocks, j) * own for j, own in enumerate(results)) if len(maps) > 1 else results[0]
        )


class PartialSweep(Sweep):
    """Along an axis of cells, for another `fraction` of the step in each member of a batch.

    The binary digits of the fraction say which of the `maps` for ½, ¼, … of the step to apply.
    """

    maps: list[list[AnyArray]]
    fraction: AnyArray
    grid: Grid
    axis: int = eqx.field(static=True)

    def __call__(self, psi: AnyArray, share: float) -> tuple[AnyArray, None]:
        xp = namespace(self, psi)
        left = share * self.fraction
        for j, maps in enumerate(self.maps, 1):
            taken = left >= 0.5**j
            if xp is jnp or taken.any():
                psi = xp.where(taken, _by_block(maps, psi, self.grid, self.axis), psi)
            left = left - taken * 0.5**j
        # Newton's forward differences interpolate within the last and shortest slab.
        difference, binomial = psi, 1.0
        for j in range(3):
            difference = _by_block(self.maps[-1], difference, self.grid, self.axis) - difference
            binomial = binomial * (left * 2 ** len(self.maps) - j) / (j + 1)
            psi = psi + binomial * difference
        return psi, None


class Gauged(Sweep):
    """A sweep that acts on ψ times a phase `factor`, which takes out a vector potential or Bloch's phase."""

    sweep: Sweep
    factor: AnyArray

    def __call__(self, psi: AnyArray, share: float) -> tuple[AnyArray, AnyArray | None]:
        psi, traces = self.sweep(self.factor * psi, share)
        return self.factor.conj() * psi, traces


class TakingBack(Sweep):
    """Stands between two sweeps whose maps both hold the V of each block, and undoes one of them."""

    factors: dict[float, AnyArray]

    def __call__(self, psi: AnyArray, share: float) -> tuple[AnyArray, None]:
        return self.factors[share] * psi, None


def sweeps_of(
    equation: Equation, duration: AnyArray, fraction: AnyArray | None, measured: list[int], machine: Machine
) -> list[tuple[int | None, Sweep]]:
    """The sweeps that make up a step of that duration, in order, each with the number of its first axis.

    Args:
        equation: With the split for this length of slab alone.
        fraction: If given, each member of a batch takes only that much of the step.
        measured: The axes whose sweeps also give the traces on their sides.
    """
    grid = equation.grid
    shares = sorted({share for splitting in grid.method.splittings for share in splitting.sweeps})
    durations = {share: share * duration * (1 if fraction is None else fraction) for share in shares}
    waves = [j for j in range(grid.dim) if j not in grid.with_cells]
    together = [j for j in waves if not grid.axes[j].standing]  # type: ignore[attr-defined]
    if equation.gauges is not None or machine.spread.devices:
        together = []
    groups = [together] * bool(together) + [[j] for j in waves if j not in together]

    sweeps: list[tuple[int | None, Sweep]] = []
    for group in groups:
        sweep = _along_waves(equation, group, duration, durations, fraction is None, machine)
        sweeps.append((group[0], _gauged(sweep, equation, group)))
    for j in grid.with_cells:
        if grid.has_blocks and j != grid.with_cells[0]:
            repeated = on_nodes(equation.split.repeated, grid)
            factors = {share: phase_factor(-time * repeated) for share, time in durations.items()}
            sweeps.append((None, TakingBack(factors)))
        if fraction is None:
            sweep = _along_cells(equation, j, duration, shares, j in measured, machine)
        else:
            halves = slab_maps(_hamiltonians(equation, j), duration, grid.halvings + _FINER, grid.degree)
            sweep = PartialSweep([_stored(maps, machine) for maps in halves], fraction, grid, j)
        sweeps.append((j, _gauged(sweep, equation, [j])))
    return sweeps


def wave_energies(equation: Equation, j: int) -> AnyArray:
    """The kinetic energy over ħ of each mode of an axis of waves, shaped to broadcast against the grid."""
    axis, place = equation.grid.axes[j], equation.grid.places[j]
    assert isinstance(axis, WaveAxis)
    k = lying(axis.wavenumbers, place)
    if (bloch := equation.bloch_along(j)) is not None:
        k = k + bloch
    if equation.gauges is not None and equation.gauges[j].mean is not None:
        k = k - equation.gauges[j].mean
    return equation.a[0] * k**2


def kinetic_energy(equation: Equation, psi: AnyArray) -> AnyArray:
    """The kinetic part of Hψ/ħ at the nodes."""
    grid = equation.grid
    total: AnyArray = 0
    for j, axis in enumerate(grid.axes):
        if isinstance(axis, WaveAxis):
            operator = _multiplying({1.0: wave_energies(equation, j)}, grid, [j], Spread())
        else:
            operator = MatrixSweep({1.0: [equation.kinetic(j).matrix + 0j]}, grid, j, Spread())
        total = total + _gauged(operator, equation, [j])(psi, 1.0)[0]
    return total


def gauge_factor(equation: Equation, j: int) -> AnyArray | None:
    """The phase factor on ψ under which the kinetic energy along an axis is that of its modes."""
    axis = equation.grid.axes[j]
    factor = None if equation.gauges is None else equation.gauges[j].factor
    if (bloch := equation.bloch_along(j)) is not None and isinstance(axis, WaveAxis):
        turn = lying(phase_factor(bloch * axis.nodes), equation.grid.places[j])
        factor = turn if factor is None else factor * turn
    return factor


def _gauged(sweep: Sweep, equation: Equation, group: list[int]) -> Sweep:
    for j in group:
        if (factor := gauge_factor(equation, j)) is not None:
            sweep = Gauged(sweep, factor)
    return sweep


def _along_waves(
    equation: Equation,
    group: list[int],
    step: AnyArray,
    durations: dict[float, AnyArray],
    whole: bool,
    machine: Machine,
) -> Sweep:
    grid = equation.grid
    energies = [wave_energies(equation, j) for j in group]
    if grid.degree == 1:
        energies = [own - 1j * damping_rate(own, step / 2**grid.halvings) for own in energies]
    factors: dict[float, AnyArray] = {
        share: prod(phase_factor(time * own) for own in energies) for share, time in durations.items()
    }
    axis = grid.axes[group[0]]
    assert isinstance(axis, WaveAxis)
    if axis.standing and axis.count <= FEW_SINES and whole:
        maps = {
            share: axis.sines * factor.reshape(1, 1, -1) @ axis.sines.T for share, factor in factors.items()
        }
        stored = {share: _stored(own, machine) for share, own in maps.items()}
        return MatrixSweep(stored, grid, group[0], machine.spread)
    return _multiplying(factors, grid, group, machine.spread)


def _multiplying(factors: dict[float, AnyArray], grid: Grid, group: list[int], spread: Spread) -> Sweep:
    """The sweep that multiplies the coefficients along a group of axes of waves by some factors."""
    if grid.axes[group[0]].standing:  # type: ignore[attr-defined]
        return SineSweep(factors, grid, group[0], spread)
    return FourierSweep(factors, tuple(grid.places[j] for j in group), grid.dim, spread)


def _hamiltonians(equation: Equation, j: int) -> AnyArray:
    """H over ħ along an axis of cells, for each block of lines: (blocks, n, n)."""
    grid, lines = equation.grid, equation.split.lines[j]
    lines = namespace(lines).moveaxis(lines, grid.places[j], -1).reshape(-1, 1, grid.shape[j])
    return equation.kinetic(j).matrix + lines * np.eye(grid.shape[j])


def _along_cells(
    equation: Equation, j: int, duration: AnyArray, shares: list[float], measured: bool, machine: Machine
) -> Sweep:
    grid = equation.grid
    halves = slab_maps(_hamiltonians(equation, j), duration, grid.halvings, grid.degree)
    xp = namespace(halves)
    maps = {}
    for share in shares:
        whole, _, quarter = halves[round(-log2(share)) - 1 :][:3]
        rows = [whole]
        if measured:
            traces = equation.kinetic(j).traces.reshape(4, -1)
            rows.append(xp.broadcast_to(traces, (len(whole), *traces.shape)))
            for _ in BOOLE[1:]:
                rows.append(rows[-1] @ quarter)
        maps[share] = _stored(xp.concatenate(rows, 1), machine)
    return MatrixSweep(maps, grid, j, machine.spread)


def _stored(maps: AnyArray, machine: Machine) -> list[AnyArray]:
    """A stack of maps in the form that is quickest to multiply by: complex for NumPy, and real for JAX."""
    return [kernels.pack(own, rows=4) if machine.in_jax else own for own in maps]


def _times(stored: AnyArray, psi: AnyArray, place: int) -> AnyArray:
    if np.iscomplexobj(stored):
        return along(stored, psi, place)
    lines = jnp.moveaxis(psi, place, -1)
    result = kernels.apply(stored, lines.reshape(-1, lines.shape[-1]))
    return jnp.moveaxis(result.reshape(*lines.shape[:-1], -1), -1, place)


def _by_block(maps: list[AnyArray], psi: AnyArray, grid: Grid, axis: int, first: int = 0) -> AnyArray:
    """Apply each block's map to its lines. The blocks are in C order over the other axes from the `first`."""
    if len(maps) == 1:
        return _times(maps[0], psi, grid.places[axis])
    if first == axis:
        return _by_block(maps, psi, grid, axis, first + 1)
    starts: NDArray = np.append(grid.lines[first].starts, grid.shape[first])
    each = len(maps) // (len(starts) - 1)
    place = grid.places[first]
    pieces = [
        _by_block(maps[i * each : (i + 1) * each], part(psi, slice(*ends), place), grid, axis, first + 1)
        for i, ends in enumerate(pairwise(starts))
    ]
    return namespace(pieces).concatenate(pieces, place)
