"""Sweeps: ψ is carried through a part of a step by the Hamiltonian of one axis, line by line."""

from abc import abstractmethod
from functools import partial
from itertools import pairwise

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Module, namespace
from ..linalg import Sharding, kernels
from .arrays import along, fourier_library, part
from .grid import Grid
from .split import on_nodes
from .waves import WaveAxis

BOOLE = np.array([7, 32, 12, 32, 7]) / 90
"""The weights of the evenly spaced times in a sweep at which the current through a side is taken."""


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
    spread: Sharding = eqx.field(static=True)

    def __call__(self, psi: AnyArray, share: float) -> tuple[AnyArray, None]:
        factor = self.factors[share]
        library = fourier_library(factor, psi)
        if len(self.places) > 1 and not self.spread.devices:
            series = library.fftn(psi, axes=self.places)
            return library.ifftn(self._times(factor, series), axes=self.places), None
        # Devices hold whole lines along one axis at a time. On a short line, SciPy also takes longer to read
        # `axes` than to transform.
        for place in self.places:
            psi = self.spread.on_lines(partial(library.fft, axis=place), psi, place, self.dim)
        psi = self._times(factor, psi)
        for place in self.places[::-1]:
            psi = self.spread.on_lines(partial(library.ifft, axis=place), psi, place, self.dim)
        return psi, None

    def _times(self, factor: AnyArray, series: AnyArray) -> AnyArray:
        return factor * series


class SineSweep(Sweep):
    """Likewise along one axis of sines."""

    factors: dict[float, AnyArray]
    grid: Grid
    axis: int = eqx.field(static=True)
    spread: Sharding = eqx.field(static=True)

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
    spread: Sharding = eqx.field(static=True)

    def __call__(self, psi: AnyArray, share: float) -> tuple[AnyArray, AnyArray | None]:
        place = self.grid.places[self.axis]
        size = psi.shape[place]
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
