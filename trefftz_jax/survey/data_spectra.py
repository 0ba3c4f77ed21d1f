"""Sample a problem's data, or a solution of it, and resolve the samples into a `LineSpectrum`.

The `Band` of the data says how finely to sample. `tune` places the waves of a basis on the lines found here.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.typing import NDArray
from scipy.fft import dst, fft, fftfreq

from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..mesh.quadrature import gauss
from ..problem import Dirichlet, Open
from ..problem.boundary import Condition
from .aliases import Places
from .band import Band
from .spectrum import LineSpectrum

# Samples are this many times as dense as aliasing requires.
_OVERSAMPLING = 1.3
# The least and the largest number of samples in a signal in time. One in space may be eight times as long.
_FEWEST_SAMPLES = 24
_MOST_SAMPLES = 1024
# The largest number of points at which a solution is sampled.
_MOST_POINTS = 2048
# In 2D and 3D, the number of sampled lines across each of the other axes.
_LINES_ACROSS = {2: 96, 3: 24}
# The number of times at which boundary data is sampled.
_BOUNDARY_TIMES = 24


def frequency_spectrum(
    psi: Callable[[Float[NDArray, "points d"], Float[NDArray, " times"]], Complex[NDArray, "times points"]],
    points: Float[NDArray, "points d"],
    weights: Float[NDArray, " points"],
    clock: Clock,
    window: Float[NDArray, " 2"],
    negligible: float,
) -> LineSpectrum:
    """The frequencies ω of a solution `psi(points, times)`, which are known to lie within the `window`.

    The points and weights are a quadrature rule on the domain. Lines of `negligible` amplitude are dropped.
    """
    span = float(clock.t1 - clock.t0)
    spacing = min(_spacing_for(*window), span / _FEWEST_SAMPLES)
    count = min(int(span / spacing + 1e-9) + 1, _MOST_SAMPLES)
    # A long run is sampled in a few separate intervals of time.
    starts = np.linspace(0, span - (count - 1) * spacing, min(int(span / (count * spacing)) + 1, 4))
    chosen = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
    signals = [psi(points[chosen], clock.t0 + start + spacing * np.arange(count)) for start in starts]
    # ψ goes like exp(−iωt), so its conjugate has the lines at +ω.
    samples = np.vstack([np.sqrt(abs(weights[chosen, None])) * signal.T.conj() for signal in signals])
    return LineSpectrum.of(samples, spacing, window.mean(), negligible / 10, 2 * count // 3).without(
        negligible
    )


def _spacing_for(low: float, high: float) -> float:
    """The spacing of samples that can tell apart all frequencies in a range."""
    return 2 * np.pi / (_OVERSAMPLING * (high - low))


class AxisSpectra:
    """The spectra of the initial and boundary data along each axis of a rectangular mesh.

    The mass must be uniform, and V constant on each cell. Lines of `negligible` amplitude are dropped.

    Attributes:
        nodes: The mesh's nodes along each axis.
        a: ħ/2m.
        layered: The axes along which V changes.
        profile: V/ħ on each interval of the last of these axes.
    """

    def __init__(self, domain: Domain, clock: Clock, band: Band, negligible: float) -> None:
        assert domain.topology.axes is not None
        self.domain = domain
        self.nodes = domain.topology.axes
        self.clock = clock
        self.span = float(clock.t1 - clock.t0)
        self.band = band
        self.negligible = negligible
        self.a = float(domain.a(domain.all_cells).min())
        potential = domain.potential(domain.centres, domain.all_cells)
        potential = potential.reshape([len(nodes) - 1 for nodes in self.nodes])
        self.layered = [axis for axis in range(domain.dim) if np.diff(potential, axis=axis).any()]
        self.profile = np.moveaxis(potential, max(self.layered, default=0), -1)[(0,) * (domain.dim - 1)]
        kinetic = band.edges(negligible)[1] - potential.real.min()
        self._top_wavenumber = np.sqrt(max(kinetic, 1 / self.span) / self.a)

    def wavenumbers(self, axis: int) -> LineSpectrum | None:
        """The wavenumbers along an axis on which V is constant, with those of waves that a wall reflects.

        None if the data is zero.
        """
        nodes = self.nodes[axis]
        if (spectrum := self._between(axis, nodes[0], nodes[-1])[0]) is None:
            return None
        k = spectrum.lines
        reflected = np.zeros(len(k), bool)
        for sign in (-1, 1):
            if any(c.g is None and not isinstance(c, Open) for c in self._conditions(axis, sign)):
                gap = sign * (nodes[-(sign > 0)] - self.band.support[int(sign > 0), axis])
                reflected |= sign * 2 * self.a * k * self.span > gap
        shares = np.append(spectrum.shares, spectrum.shares[reflected])
        return LineSpectrum.of_lines(np.append(k, -k[reflected]), shares).without(self.negligible)

    def frequencies(self, axis: int) -> LineSpectrum | None:
        """The frequencies V/ħ + ak² of the motion along a layered axis, from the k in each layer.

        None if the data is zero.
        """
        potential = self.profile.real
        starts = np.flatnonzero(np.diff(potential, prepend=np.nan))
        edges = np.append(self.nodes[axis][starts], self.nodes[axis][-1])
        layers = [self._between(axis, *pair) for pair in zip(edges, edges[1:])]
        found = [(v, own, weight) for v, (own, weight) in zip(potential[starts], layers) if own]
        if not found:
            return None
        lines = [v + self.a * own.lines**2 for v, own, _ in found]
        weights = [weight * own.shares for _, own, weight in found]
        return LineSpectrum.of_lines(np.concatenate(lines), np.concatenate(weights)).without(self.negligible)

    def sine_shares(self, axis: int) -> Float[NDArray, " modes"] | None:
        """The share of the initial probability in each sine mode along an axis.

        None unless the axis is one cell between Dirichlet walls, and all data is in the initial state.
        """
        nodes = self.nodes[axis]
        conditions = self._conditions(axis, -1) + self._conditions(axis, 1)
        has_walls = conditions and all(isinstance(condition, Dirichlet) for condition in conditions)
        if len(nodes) > 2 or not has_walls or self.band.drives or not self.band.roots:
            return None
        x = nodes[0] + np.ptp(nodes) * (np.arange(_MOST_SAMPLES // 2) + 0.5) / (_MOST_SAMPLES // 2)
        squares = (abs(dst(self._initial(axis, x))) ** 2).sum(0)
        return squares / squares.sum()

    def _between(self, axis: int, low: float, high: float) -> tuple[LineSpectrum | None, float]:
        """The wavenumbers of the data between two coordinates along an axis, and its probability there."""
        widest = _spacing_for(-self._top_wavenumber, self._top_wavenumber)
        count = int(np.clip((high - low) / widest, _FEWEST_SAMPLES, 8 * _MOST_SAMPLES))
        spacing = (high - low) / count
        x = low + spacing * (np.arange(count) + 0.5)
        samples = np.vstack([self._initial(axis, x), *self._boundary(axis, x)])
        if not samples.any():
            return None, 0.0
        if self._conditions(axis, 1) or axis in self.layered:
            spectrum = LineSpectrum.of(samples, spacing, 0.0, self.negligible / 10, count // 3)
        else:  # a periodic axis
            powers = (abs(fft(samples)) ** 2).sum(0)
            spectrum = LineSpectrum.of_lines(2 * np.pi * fftfreq(count, spacing), powers)
        return spectrum, spacing * float((abs(samples) ** 2).sum())

    def _conditions(self, axis: int, sign: int) -> list[Condition]:
        """The boundary conditions on one side of the box, as the user gave them."""
        topology = self.domain.topology
        places = topology.points[topology.face_nodes[:, 0], axis]
        faces = topology.outer & (places == self.nodes[axis][-(sign > 0)]).all(1)
        named = self.domain.problem.boundary
        return [named[sorted(named)[label]] for label in np.unique(self.domain.face_labels[faces])]

    def _lines(
        self, axis: int, x: Places, fixed: dict[int, float]
    ) -> tuple[Float[NDArray, "lines places d"], float]:
        """Points on lines along an axis, and the cross-section that belongs to a line.

        All lines have the `fixed` coordinates on some of the other axes.
        """
        count = _LINES_ACROSS[self.domain.dim]
        across = {
            j: np.array([fixed[j]])
            if j in fixed
            else nodes[0] + np.ptp(nodes) * (np.arange(count) + 0.5) / count
            for j, nodes in enumerate(self.nodes)
        }
        section = np.prod([np.ptp(self.nodes[j]) / count for j in across if j != axis and j not in fixed])
        points = np.stack(np.meshgrid(*(across | {axis: x}).values(), indexing="ij"), -1)
        return np.moveaxis(points, axis, -2).reshape(-1, len(x), self.domain.dim), float(section)

    def _initial(self, axis: int, x: Places) -> Complex[NDArray, "lines places"]:
        points, section = self._lines(axis, x, {})
        return np.sqrt(section) * np.asarray(self.domain.problem.initial_at(points), complex)

    def _boundary(self, axis: int, x: Places) -> list[Inexact[NDArray, "signals places"]]:
        """The data on the sides that are parallel to an axis.

        To be comparable with the initial state, it is weighted as if it filled a layer of thickness √(aT).
        """
        s, weights = gauss(_BOUNDARY_TIMES)
        times = self.clock.t0 + self.span * s
        depths = np.sqrt(self.a * self.span) * weights
        signals = []
        for other, sign in [(j, sign) for j in range(self.domain.dim) if j != axis for sign in (-1, 1)]:
            points, section = self._lines(axis, x, {other: self.nodes[other][-(sign > 0)]})
            for condition in self._conditions(other, sign):
                if condition.g is not None:
                    g = condition.g.at(points[:, None], times[:, None]) * np.sqrt(section * depths)[:, None]
                    signals.append(g.reshape(-1, len(x)))
        return signals
