"""The kinds of sweep. A sweep advances ψ by a share of a step under the Hamiltonian of one axis."""

from abc import abstractmethod
from functools import partial
from itertools import pairwise

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Inexact

from .._tracing import AnyArray, Module, namespace
from ..linalg import Sharding, kernels
from .arrays import AtNodes, Psi, along, fourier_library, part
from .grid import Grid
from .split import on_nodes
from .waves import WaveAxis

BOOLE = np.array([7, 32, 12, 32, 7]) / 90
"""The weights of Boole's rule, which integrates the current through a side over the time of a sweep."""

Traces = Complex[AnyArray, "..."]
"""ψ and its flux on the two sides of an axis during a sweep. They are shaped like ψ, except that the sweep's
axis holds the flattened entries for (the times of `BOOLE`, the two sides, ψ and a∂ₙψ)."""
Map = Inexact[AnyArray, "..."]
"""The matrix of a sweep for one block of lines: complex, or real as `kernels.pack` lays it out."""


class Sweep(Module):
    """An operator that acts on every line of nodes along an axis."""

    @abstractmethod
    def __call__(self, psi: Psi, share: float) -> tuple[Psi, Traces | None]:
        """ψ after a `share` of the step, and its traces on the sides of the domain if those are measured."""


class FourierSweep(Sweep):
    """A sweep along some axes of plane waves. It multiplies each Fourier coefficient by a factor."""

    factors: dict[float, Inexact[AnyArray, "..."]]
    places: tuple[int, ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    sharding: Sharding = eqx.field(static=True)

    def __call__(self, psi: Psi, share: float) -> tuple[Psi, None]:
        factor = self.factors[share]
        library = fourier_library(factor, psi)
        if len(self.places) > 1 and not self.sharding.devices:
            series = library.fftn(psi, axes=self.places)
            return library.ifftn(self._multiplied(factor, series), axes=self.places), None
        # Otherwise the axes are transformed one by one. Devices hold whole lines along only one axis at a
        # time, and on a short line SciPy takes longer to parse `axes` than to do the transform.
        for place in self.places:
            psi = self.sharding.on_lines(partial(library.fft, axis=place), psi, place, self.dim)
        psi = self._multiplied(factor, psi)
        for place in self.places[::-1]:
            psi = self.sharding.on_lines(partial(library.ifft, axis=place), psi, place, self.dim)
        return psi, None

    def _multiplied(self, factor: AtNodes, series: Psi) -> Psi:
        return factor * series


class SineSweep(Sweep):
    """A sweep along one axis of sines. It multiplies the coefficient of each sine by a factor."""

    factors: dict[float, Inexact[AnyArray, "..."]]
    grid: Grid
    axis: int = eqx.field(static=True)
    sharding: Sharding = eqx.field(static=True)

    def __call__(self, psi: Psi, share: float) -> tuple[Psi, None]:
        axis, place = self.grid.axes[self.axis], self.grid.places[self.axis]
        assert isinstance(axis, WaveAxis)
        transformed = partial(axis.in_sines, factors=self.factors[share], place=place)
        return self.sharding.on_lines(transformed, psi, place, self.grid.dim), None


class MatrixSweep(Sweep):
    """A sweep along one axis that multiplies each block of lines by its map.

    Attributes:
        maps: For each share of the step, a list with the map of each block. Any rows beyond the axis's nodes
            give the traces on its sides.
    """

    maps: dict[float, list[Map]]
    grid: Grid
    axis: int = eqx.field(static=True)
    sharding: Sharding = eqx.field(static=True)

    def __call__(self, psi: Psi, share: float) -> tuple[Psi, Traces | None]:
        place = self.grid.places[self.axis]
        size = psi.shape[place]
        if self.sharding.shares > 1:
            result = self._on_devices(self.maps[share], psi)
        else:
            result = _by_block(self.maps[share], psi, self.grid, self.axis)
        traces = part(result, slice(size, None), place) if result.shape[place] > size else None
        return part(result, slice(size), place), traces

    def _on_devices(self, maps: list[Map], psi: Psi) -> AtNodes:
        """Each device applies every map to all its lines, since slicing out a block would reshard ψ."""
        grid, place = self.grid, self.grid.places[self.axis]
        counts = [1 if j == self.axis else len(lines.starts) for j, lines in enumerate(grid.lines)]
        blocks = on_nodes(np.arange(len(maps)).reshape(counts), grid, self.axis)
        results = [
            self.sharding.on_lines(partial(_apply_map, own, place=place), psi, place, grid.dim)
            for own in maps
        ]
        return (
            sum(np.equal(blocks, j) * own for j, own in enumerate(results)) if len(maps) > 1 else results[0]
        )


class PartialSweep(Sweep):
    """A sweep along an axis of cells, by a different `fraction` of the step for each member of a batch.

    The binary digits of the fraction say which of the `maps` for ½, ¼, … of the step to apply.
    """

    maps: list[list[Map]]
    fraction: Float[AnyArray, "batch ..."]
    grid: Grid
    axis: int = eqx.field(static=True)

    def __call__(self, psi: Psi, share: float) -> tuple[Psi, None]:
        xp = namespace(self, psi)
        remaining = share * self.fraction
        for j, maps in enumerate(self.maps, 1):
            taken = remaining >= 0.5**j
            if xp is jnp or taken.any():
                psi = xp.where(taken, _by_block(maps, psi, self.grid, self.axis), psi)
            remaining = remaining - taken * 0.5**j
        # Newton's forward differences interpolate within the last and shortest slab.
        difference, binomial = psi, 1.0
        for j in range(3):
            difference = _by_block(self.maps[-1], difference, self.grid, self.axis) - difference
            binomial = binomial * (remaining * 2 ** len(self.maps) - j) / (j + 1)
            psi = psi + binomial * difference
        return psi, None


class GaugedSweep(Sweep):
    """Applies a sweep to ψ times a phase `factor`, which removes a vector potential or Bloch's phase."""

    sweep: Sweep
    factor: Complex[AnyArray, "..."]

    def __call__(self, psi: Psi, share: float) -> tuple[Psi, Traces | None]:
        psi, traces = self.sweep(self.factor * psi, share)
        return self.factor.conj() * psi, traces


class OverlapCorrection(Sweep):
    """Goes between two sweeps whose maps both hold the V of each block, and cancels one of the two copies."""

    factors: dict[float, Complex[AnyArray, "..."]]

    def __call__(self, psi: Psi, share: float) -> tuple[Psi, None]:
        return self.factors[share] * psi, None


def _apply_map(stored: Map, psi: Psi, place: int) -> AtNodes:
    if np.iscomplexobj(stored):
        return along(stored, psi, place)
    lines = jnp.moveaxis(psi, place, -1)
    result = kernels.apply(stored, lines.reshape(-1, lines.shape[-1]))
    return jnp.moveaxis(result.reshape(*lines.shape[:-1], -1), -1, place)


def _by_block(maps: list[Map], psi: Psi, grid: Grid, axis: int, first: int = 0) -> AtNodes:
    """Apply each block's map to its lines. The blocks are in C order over the other axes from the `first`."""
    if len(maps) == 1:
        return _apply_map(maps[0], psi, grid.places[axis])
    if first == axis:
        return _by_block(maps, psi, grid, axis, first + 1)
    starts = np.append(grid.lines[first].starts, grid.shape[first])
    each = len(maps) // (len(starts) - 1)
    place = grid.places[first]
    pieces = [
        _by_block(maps[i * each : (i + 1) * each], part(psi, slice(*ends), place), grid, axis, first + 1)
        for i, ends in enumerate(pairwise(starts))
    ]
    return namespace(pieces).concatenate(pieces, place)
