"""The ways to hold the data's waves along one axis: how many functions, on which cells.

Within a cell and a slab, a wave passes through a stretch of its own history. Its length is the slab's share
plus the cell's, and `Spectrum.longest` says how long it may be for so many functions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..adapt.estimate import values_at
from ..adapt.windows import WavenumberProfile, WindowStrategy
from ..basis import Basis, EnergyWindow, LocalStates, Modes, PlaneWaves
from ..basis.local_states import MOST_PHASE
from ..dg.absorbing import ANGLE
from ..dg.domain import Domain
from ..march.checks import DIGITS, MIMIC
from ..mesh.clock import Clock
from ..mesh.quadrature import cell_rule, order_for
from ..problem import Problem
from ..solution import SlabRun
from ..survey.band import Band
from ..survey.data_spectra import AxisSpectra, frequency_spectrum
from ..survey.exterior import open_sides
from ..survey.spectrum import LineSpectrum

_MOST_ENERGIES = 24
_MOST_WAVENUMBERS = 40
# Waves decay in a layer, so its first cell may be this multiple of an ordinary one, and the next of that.
_FIRST_WIDTH = 1.5
_GROWTH = 2.5
# More cells than this along one axis are left to polynomials.
_MOST_CELLS = 1e5


class AxisOption(NamedTuple):
    """Functions along an axis, and the cells that they need.

    Attributes:
        nodes: Of the problem's own cells.
        layers: The widths of the cells behind each open end, by its sign.
        points: The Gauss points on a cell.
        band: The width of the range of frequencies.
        tails: Whether the last functions matter least.
        exact: Whether each function meets the boundary conditions by itself.
    """

    basis: Callable[[], Basis]
    functions: int
    nodes: NDArray
    layers: dict[int, tuple[float, ...]]
    points: float
    band: float
    tails: bool = False
    exact: bool = False

    @property
    def cells(self) -> int:
        return len(self.nodes) - 1 + sum(map(len, self.layers.values()))

    @property
    def kinds(self) -> int:
        widths = np.diff(self.nodes)
        changes = abs(np.diff(widths)) > 1e-9 * widths[1:]
        return self.cells - len(widths) + 1 + int(changes.sum())


class OpenEnd(NamedTuple):
    """An open end: V/ħ and ħ/2m behind it."""

    potential: float
    a: float


@dataclass(frozen=True)
class OpenEnds:
    """The open ends of an axis by their sign, for a run of some `span`."""

    leads: dict[int, OpenEnd]
    span: float

    @classmethod
    def of(cls, domain: Domain, axis: int, span: float) -> "OpenEnds":
        topology = domain.topology
        leads = {}
        for sign in (sign for own, sign in open_sides(domain.problem) if own == axis):
            cell = np.argmax(sign * topology.centres[:, axis], keepdims=True)
            place = np.array(domain.centres)[cell]
            place[0, axis] += sign * (1 - 1e-9) * topology.extents[cell[0], axis]
            leads[sign] = OpenEnd(float(domain.potential(place, cell)[0].real), float(domain.a(cell)[0]))
        return cls(leads, span)

    def layer(
        self, sign: int, k: NDArray, shares: NDArray, reflection: float, first: float, widest: float
    ) -> tuple:
        """The widths of cells that leave no more than the `reflection` of waves with the wavenumbers k."""
        # Whatever the wave, an echo from this depth cannot be back in time.
        deepest = np.sqrt(self.leads[sign].a * self.span * np.log(1 / reflection) / np.sin(2 * ANGLE))
        depths = deepest * np.geomspace(1e-3, 1, 150)
        reflections = np.exp(-4 * np.outer(depths, abs((k * np.exp(1j * ANGLE)).imag))) @ shares
        depth = depths[min(np.sum(reflections > reflection**2), len(depths) - 1)]
        widths = [min(_FIRST_WIDTH * first, widest, depth)]
        while sum(widths) < 0.999 * depth:
            widths.append(min(_GROWTH * widths[-1], widest))
        return tuple(float(width * depth / sum(widths)) for width in widths)


class AxisModel(ABC):
    @abstractmethod
    def options(self, duration: float, error: float, reflection: float) -> Iterator[AxisOption]:
        """Those that fit the data to within the `error` on a slab of this `duration`."""


class EnergyAxis(AxisModel):
    """Waves in both directions at common frequencies. They pass the jumps of V, or follow it.

    `line` gives the axis for a window of frequencies.
    """

    def __init__(
        self,
        spectrum: LineSpectrum,
        line: Callable[[float, float], WavenumberProfile],
        ends: OpenEnds,
        hbar: float,
        follows: bool,
    ) -> None:
        self.spectrum = spectrum
        self.ends = ends
        self.hbar = hbar
        self.kind = LocalStates if follows else EnergyWindow
        self.most = MOST_PHASE if follows else np.inf
        margin = 1e-3 / ends.span
        windows = [spectrum.gauss(n + 1) for n in range(min(_MOST_ENERGIES, len(spectrum.lines)))]
        self.windows = [(window.min() - margin, window.max() + margin) for window in windows]
        self.lines = [line(*window) for window in self.windows]

    def options(self, duration: float, error: float, reflection: float) -> Iterator[AxisOption]:
        for n, (window, line) in enumerate(zip(self.windows, self.lines), 1):
            length = self.spectrum.longest(n, error)
            if length <= duration:
                continue
            phase = np.ptp(window) * (length - duration) / 4
            cells, cut = line.cut(phase, self.most)
            if cells > _MOST_CELLS:
                continue
            nodes = cut()
            layers = {sign: self._layer(sign, window, phase, reflection) for sign in self.ends.leads}
            turned = np.append(0, np.cumsum(np.diff(line.edges) * line.fast.real))
            points = _points(np.diff(np.interp(nodes, line.edges, turned)).max(), 2 * n - 1)
            if self.kind is LocalStates:
                points = max(points, LocalStates.least_points)
            yield AxisOption(
                partial(self._basis, n, length), 2 * n, nodes, layers, points, float(np.ptp(window))
            )

    def _basis(self, n: int, length: float) -> Basis:
        return self.kind.at(self.hbar * self.spectrum.waves(n, length))

    def _layer(self, sign: int, window: tuple[float, float], phase: float, reflection: float) -> tuple:
        potential, a = self.ends.leads[sign]
        k, (slow, fast) = (np.sqrt((np.array(w) - potential) / a + 0j) for w in (self.spectrum.lines, window))
        widest = 2 * self.most / max(abs(slow), abs(fast))
        return self.ends.layer(
            sign, k, self.spectrum.shares, reflection, 4 * phase / abs(fast - slow), widest
        )


class PlaneWaveAxis(AxisModel):
    """Plane waves along an axis on which V and the mass do not change. `nodes` are those of the mesh."""

    def __init__(self, spectrum: LineSpectrum, nodes: NDArray, a: float, ends: OpenEnds) -> None:
        self.spectrum = spectrum
        self.nodes = nodes
        self.a = a
        self.ends = ends
        self.waves = [spectrum.gauss(n + 1) for n in range(min(_MOST_WAVENUMBERS, len(spectrum.lines)))]

    def options(self, duration: float, error: float, reflection: float) -> Iterator[AxisOption]:
        spectrum = self.spectrum
        seen = set()
        for n, waves in enumerate(self.waves, 1):
            length = spectrum.longest(n, error)
            width = length - 2 * self.a * abs(waves).mean() * duration
            if width * _MOST_CELLS <= np.ptp(self.nodes):
                continue
            counts = np.ceil(np.diff(self.nodes) / width).clip(1).astype(int)
            layers = {
                sign: self.ends.layer(sign, abs(spectrum.lines), spectrum.shares, reflection, width, np.inf)
                for sign in self.ends.leads
            }
            # More functions on the same cells would only cost more.
            if (cells := (counts.sum(), *map(len, layers.values()))) in seen:
                continue
            seen.add(cells)
            nodes = np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), self.nodes)
            points = _points(abs(waves).max() * np.diff(nodes).max(), n)
            band = self.a * float(np.ptp(waves**2))
            tails = 5 < n < len(spectrum.lines)
            yield AxisOption(partial(self._basis, n, length), n, nodes, layers, points, band, tails)

    def _basis(self, n: int, length: float) -> Basis:
        return PlaneWaves(wavevectors=self.spectrum.waves(n, length))


class SineAxis(AxisModel):
    """The modes of one cell between two walls, whose `shares` of the data are known. They are exact."""

    def __init__(self, shares: NDArray, nodes: NDArray, a: float) -> None:
        self.left_out = np.sqrt(np.cumsum(shares[::-1])[::-1])
        self.nodes = nodes
        self.a = a

    def options(self, duration: float, error: float, reflection: float) -> Iterator[AxisOption]:
        # What they leave out is lost once, and not in every slab. So it is bounded as an echo is.
        n = int(np.sum(self.left_out > reflection))
        if n < len(self.left_out) // 2:
            band = self.a * (np.pi * n / np.ptp(self.nodes)) ** 2
            yield AxisOption(partial(Modes, n), n, self.nodes, {}, _points(np.pi * n, 0), band, exact=True)


def axis_of_line(run: SlabRun, strategy: WindowStrategy, negligible: float) -> EnergyAxis:
    """The model for a 1D problem, from the spectrum of a `run` that the `strategy` has chosen."""
    problem, basis = run.problem, run.space.basis.value
    points, weights = cell_rule(
        np.asarray(problem.mesh.points)[problem.mesh.topology.pieces], run.orders.space
    )
    window = np.array([basis.low, basis.high]) / problem.hbar
    spectrum = frequency_spectrum(
        partial(values_at, run), points.reshape(-1, 1), weights.ravel(), run.clock, window, negligible
    )
    ends = OpenEnds.of(Domain(problem), 0, strategy.span)
    return EnergyAxis(spectrum, strategy.line, ends, float(problem.hbar), problem.potential_term.varies)


def axes_of_box(
    problem: Problem, clock: Clock, band: Band, negligible: float
) -> list[list[AxisModel]] | None:
    """The models that suit each axis, or None if the problem does not separate.

    It separates on a rectangular mesh with one mass, if V changes only from cell to cell along one axis.
    """
    domain = Domain(problem)
    if not domain.is_grid or problem.potential_term.varies:
        return None
    spectra = AxisSpectra(domain, clock, band, negligible)
    # In a layer of another mass, the waves along the other axes would have other frequencies.
    if len(spectra.layered) > 1 or np.ptp(domain.a(domain.all_cells)):
        return None
    axes = [list(_models(spectra, axis)) for axis in range(domain.dim)]
    return axes if all(axes) else None


def _models(spectra: AxisSpectra, axis: int) -> Iterator[AxisModel]:
    nodes, a = spectra.nodes[axis], spectra.a
    ends = OpenEnds.of(spectra.domain, axis, spectra.span)

    def line(low: float, high: float) -> WavenumberProfile:
        slow, fast = (np.sqrt((omega - spectra.profile + 0j) / a) for omega in (low, high))
        return WavenumberProfile(nodes, np.arange(len(slow)), slow, fast)

    if axis in spectra.layered:
        if spectrum := spectra.frequencies(axis):
            yield EnergyAxis(spectrum, line, ends, float(spectra.domain.problem.hbar), False)
        return
    if spectrum := spectra.wavenumbers(axis):
        yield PlaneWaveAxis(spectrum, nodes, a, ends)
    if (shares := spectra.sine_shares(axis)) is not None:
        yield SineAxis(shares, nodes, a)


def _points(phase: float, degree: int) -> float:
    """The Gauss points for waves that turn by a `phase` across a cell."""
    return float(order_for(phase, 0.0, MIMIC * degree, DIGITS))
