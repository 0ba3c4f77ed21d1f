"""An axis of plane waves, or of sines between two walls."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Bool, Complex, Float, Inexact
from numpy.typing import NDArray

from .._aliases import Scalar
from .._tracing import AnyArray, namespace
from .arrays import (
    AtNodes,
    Coordinates,
    Psi,
    along,
    broadcast_along,
    fourier_library,
    midpoints,
    part,
    phase_factor,
)
from .axis import Axis, Panels, low_pass

TOP_SHARE = 0.1
"""The highest wavenumbers, which make up this share of the modes, should stay nearly empty."""
END_SHARE = 0.04
"""So should this share of the length, at each end where the axis is cut short."""
FEW_SINES = 100
"""Up to this many sines, a matrix product is faster than a sine transform."""
# The number of nodes in a finite-difference stencil.
_STENCIL = 9
# The filter is applied as a matrix if there is at least one line of values for this many nodes, and otherwise
# by Fourier transforms.
_NODES_FOR_EACH_LINE = 8


@dataclass(frozen=True, eq=False, repr=False)
class WaveAxis(Axis):
    """An interval from `low` to `high` with `count` evenly spaced nodes, whose modes are free waves.

    Attributes:
        standing: Whether the modes are sines that vanish at both ends. If not, they are periodic plane waves.
        cut: For each end, whether the axis is cut short there because ψ does not get that far. An axis of
            plane waves with no cut end belongs to a periodic mesh.
        centre: The plane waves' wavenumbers are centred on this multiple of 2π/length.
    """

    low: float
    high: float
    count: int
    standing: bool = False
    cut: tuple[bool, bool] = (False, False)
    centre: int = 0

    @property
    def length(self) -> float:
        return self.high - self.low

    @property
    def is_periodic(self) -> bool:
        return not self.standing and not any(self.cut)

    @cached_property
    def nodes(self) -> Float[NDArray, " nodes"]:
        return midpoints(self.low, self.high, self.count)

    @cached_property
    def weights(self) -> Float[NDArray, " nodes"]:
        return np.full(self.count, self.length / self.count)

    @property
    def panels(self) -> Panels:
        return np.array([self.low, self.high]), np.array([self.count])

    @property
    def reach(self) -> Float[NDArray, " 1"]:
        return abs(self.wavenumbers).max(keepdims=True)

    @cached_property
    def wavenumbers(self) -> Float[NDArray, " modes"]:
        """The wavenumber of each mode. Plane waves are in the order of the discrete Fourier transform."""
        if self.standing:
            return np.pi / self.length * np.arange(1, self.count + 1)
        lowest = self.centre - self.count // 2
        return 2 * np.pi / self.length * ((np.arange(self.count) - lowest) % self.count + lowest)

    def in_sines(self, values: Psi, factors: AtNodes, place: int) -> Psi:
        """Multiply the coefficient of each sine by its factor, and return to the values at the nodes."""
        if namespace(values, factors) is np:
            return _of_both_parts(
                scipy.fft.idst, factors * _of_both_parts(scipy.fft.dst, values, place), place
            )
        mirrored = [
            jnp.zeros_like(part(factors, slice(1), place)),
            factors,
            part(factors, slice(-2, None, -1), place),
        ]
        series = jnp.concatenate(mirrored, place) * _of_odd_extension(values, place)
        return part(jnp.fft.ifft(series, axis=place), slice(self.count), place)

    def coefficients(self, values: AtNodes, place: int, bloch: Scalar | None = None) -> AtNodes:
        scale = np.sqrt(self.length) / self.count
        if self.standing and self.count <= FEW_SINES:
            return along(self.sines.T * np.sqrt(self.weights), values, place)
        if self.standing and namespace(values) is np:
            return np.sqrt(self.weights[0]) * scipy.fft.dst(values, axis=place, norm="ortho")
        if self.standing:
            factors = 0.5j * scale * np.exp(-0.5j * self.wavenumbers * self.weights) * self._amplitudes
            return part(_of_odd_extension(values, place), slice(1, self.count + 1), place) * broadcast_along(
                factors, place
            )
        if bloch is not None and self.is_periodic:
            values = values * broadcast_along(
                namespace(bloch).exp(-1j * bloch * (self.nodes - self.nodes[0])), place
            )
        return scale * fourier_library(values).fft(values, axis=place)

    @cached_property
    def sines(self) -> Float[NDArray, "nodes modes"]:
        """The orthogonal matrix whose columns are the sines at the nodes."""
        return self.modes(self.nodes) * np.sqrt(self.weights[0])

    @property
    def _amplitudes(self) -> Float[NDArray, " modes"]:
        """The amplitudes that normalise the sines at the nodes. All nodes lie on crests of the last one."""
        return np.sqrt(2.0 - (np.arange(self.count) == self.count - 1))

    def modes(
        self, x: Coordinates, bloch: Scalar | None = None, slope: bool = False
    ) -> Inexact[AnyArray, "points modes"]:
        xp = namespace(x, bloch)
        k = self.wavenumbers
        if self.standing:
            angles = (x[:, None] - self.low) * k
            values = self._amplitudes * (k * xp.cos(angles) if slope else xp.sin(angles))
        else:
            k = k + bloch if bloch is not None and self.is_periodic else k
            values = phase_factor((self.nodes[0] - x[:, None]) * k) * (1j * k if slope else 1)
        within = abs(x - (self.low + self.high) / 2) <= self.length * (0.5 + 1e-8)
        return values * (within / np.sqrt(self.length))[:, None]

    @cached_property
    def top_modes(self) -> Bool[NDArray, " modes"]:
        ranks = np.argsort(np.argsort(self.wavenumbers))
        if self.standing:
            return ranks >= self.count - max(2, round(TOP_SHARE * self.count))
        return np.minimum(ranks, self.count - 1 - ranks) < max(1, round(TOP_SHARE * self.count / 2))

    @cached_property
    def end_nodes(self) -> Bool[NDArray, " nodes"]:
        first = np.arange(self.count) < max(1, round(END_SHARE * self.count))
        return (first & self.cut[0]) | (first[::-1] & self.cut[1])

    @cached_property
    def derivative(self) -> Float[NDArray, "nodes nodes"]:
        width = min(_STENCIL, self.count)
        matrix = np.zeros((self.count, self.count))
        stencils = [np.linalg.inv(np.vander(np.arange(width) - j, increasing=True))[1] for j in range(width)]
        for row in range(self.count):
            start = min(max(row - width // 2, 0), self.count - width)
            matrix[row, start : start + width] = stencils[row - start]
        return matrix / self.weights[0]

    @cached_property
    def samples(self) -> Float[NDArray, " samples"]:
        return midpoints(self.low, self.high, self.count * self.parts)

    def from_samples(self, values: AtNodes, place: int) -> AtNodes:
        """Apply the low-pass filter. Unless the axis is periodic, the function is mirrored at its ends."""
        if self.parts == 1:
            return values
        lines = values.size // len(self.samples)
        if self.count <= _NODES_FOR_EACH_LINE * lines:
            return along(self._filter_matrix, values, place)
        xp, library = namespace(values), fourier_library(values)
        period = values if self.is_periodic else xp.concatenate([values, xp.flip(values, place)], place)
        smooth = library.ifft(
            broadcast_along(self._filter, place) * library.fft(period, axis=place), axis=place
        )
        smooth = part(smooth, slice(0, len(self.samples), self.parts), place)
        return smooth if xp.iscomplexobj(values) else smooth.real

    @cached_property
    def _filter(self) -> Complex[NDArray, " frequencies"]:
        """The filter's factor on each Fourier coefficient of one period of samples."""
        frequencies = np.fft.fftfreq(len(self.samples) * (1 if self.is_periodic else 2))
        # A node lies in the middle of its samples. This shifts its value onto the first of them.
        shift = np.exp(1j * np.pi * (self.parts - 1) * frequencies)
        return shift * low_pass(2 * self.parts * abs(frequencies))

    @cached_property
    def _filter_matrix(self) -> Float[NDArray, "nodes samples"]:
        """The convolution with that filter's kernel, as a matrix."""
        kernel = np.fft.ifft(self._filter).real
        firsts, samples = self.parts * np.arange(self.count)[:, None], np.arange(len(self.samples))
        return kernel[firsts - samples] + (0 if self.is_periodic else kernel[firsts + samples + 1])

    def __repr__(self) -> str:
        return (
            f"{self.count} {'sines' if self.standing else 'plane waves'} on [{self.low:.4g}, {self.high:.4g}]"
        )


def _of_odd_extension(values: AtNodes, place: int) -> AtNodes:
    """The Fourier transform of the values followed by their odd reflection. JAX has no sine transform."""
    return jnp.fft.fft(jnp.concatenate([values, -jnp.flip(values, place)], place), axis=place)


def _of_both_parts(
    transform: Callable, values: Complex[NDArray, "*shape"], place: int
) -> Complex[NDArray, "*shape"]:
    """A real transform of complex values. SciPy is faster if it gets both parts as one real array."""
    parts = np.ascontiguousarray(values)[..., None].view(values.real.dtype)
    return transform(parts, axis=place - 1).view(values.dtype)[..., 0]
