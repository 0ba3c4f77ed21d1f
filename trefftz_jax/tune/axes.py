"""Models of how many functions, on which cells, approximate the data's waves along one axis.

Within one cell and one slab, the basis must approximate the data's signal over an interval. The slab's
duration and the cell's width each add to that interval's length. `LineSpectrum.longest` says how long it may
be for a given number of functions. The constants are heuristics.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import NDArray

from .._aliases import Edges
from ..adapt.aliases import ModeShares
from ..adapt.estimate import values_at
from ..adapt.windows import WavenumberProfile, WindowStrategy
from ..basis import Basis, EnergyWindow, LocalStates, Modes, PlaneWaves
from ..basis.local_states import MOST_PHASE
from ..dg.absorbing import ANGLE
from ..dg.domain import Domain
from ..march.checks import DIGITS, MIMIC
from ..mesh.clock import Clock
from ..mesh.grids import cut_evenly
from ..mesh.quadrature import cell_rule, order_for
from ..problem import Problem
from ..solution import SlabRun
from ..survey.band import Band
from ..survey.data_spectra import AxisSpectra, frequency_spectrum
from ..survey.exterior import open_sides
from ..survey.spectrum import LineSpectrum

# The limits on the energies of a window, and on the plane waves along one axis.
_MOST_ENERGIES = 24
_MOST_WAVENUMBERS = 40
# Waves decay in an absorbing layer. So its first cell may be this multiple of an ordinary cell, and each
# further cell this multiple of the one before it.
_FIRST_WIDTH = 1.5
_GROWTH = 2.5
# A problem that needs more cells than this along one axis is left to polynomials.
_MOST_CELLS = 1e5


class AxisOption(NamedTuple):
    """A set of functions along one axis, and the cells that they need.

    Attributes:
        basis: Builds the 1D basis.
        nodes: The nodes of the cells within the domain.
        layers: The widths of the absorbing cells behind each open end, by its sign.
        points: The Gauss points on a cell.
        band: The width of the range of frequencies.
        tails: Whether the last functions matter least, so that a product may drop their combinations.
        exact: Whether each function meets the boundary conditions by itself.
    """

    basis: Callable[[], Basis]
    functions: int
    nodes: Float[NDArray, " nodes"]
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
        """The number of classes of cells: each run of equal widths is one, and so is each absorbing cell."""
        widths = np.diff(self.nodes)
        changes = abs(np.diff(widths)) > 1e-9 * widths[1:]
        return self.cells - len(widths) + 1 + int(changes.sum())


class OpenEnd(NamedTuple):
    """V/ħ and ħ/2m behind an open end."""

    potential: float
    a: float


@dataclass(frozen=True)
class OpenEnds:
    """The open ends of an axis, by their sign, for a run of the duration `span`."""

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
        self,
        sign: int,
        k: Inexact[NDArray, " lines"],
        shares: Float[NDArray, " lines"],
        reflection: float,
        first: float,
        widest: float,
    ) -> tuple[float, ...]:
        """The widths of the absorbing cells that reflect at most the amplitude `reflection`.

        The waves have the wavenumbers k, and these `shares` of the probability. `first` is the width of an
        ordinary cell, and no cell is wider than `widest`.
        """
        # No reflection from this depth can return within the run, whatever its wavenumber.
        deepest = np.sqrt(self.leads[sign].a * self.span * np.log(1 / reflection) / np.sin(2 * ANGLE))
        depths = deepest * np.geomspace(1e-3, 1, 150)
        reflections = np.exp(-4 * np.outer(depths, abs((k * np.exp(1j * ANGLE)).imag))) @ shares
        depth = depths[min(np.sum(reflections > reflection**2), len(depths) - 1)]
        widths = [min(_FIRST_WIDTH * first, widest, depth)]
        while sum(widths) < 0.999 * depth:
            widths.append(min(_GROWTH * widths[-1], widest))
        return tuple(float(width * depth / sum(widths)) for width in widths)


class AxisModel(ABC):
    """One kind of functions along an axis."""

    @abstractmethod
    def options(self, duration: float, error: float, reflection: float) -> Iterator[AxisOption]:
        """The options that fit the data to within the `error` on a slab of this `duration`.

        An open end may reflect the amplitude `reflection`.
        """


class EnergyAxis(AxisModel):
    """Waves in both directions at common frequencies, for an axis along which V changes.

    `line` gives the local wavenumbers for a window of frequencies. `follows` says whether V varies within
    cells, so that the functions must be its own solutions.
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

    def __init__(self, spectrum: LineSpectrum, nodes: Edges, a: float, ends: OpenEnds) -> None:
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
            nodes = cut_evenly(self.nodes, counts)
            points = _points(abs(waves).max() * np.diff(nodes).max(), n)
            band = self.a * float(np.ptp(waves**2))
            tails = 5 < n < len(spectrum.lines)
            yield AxisOption(partial(self._basis, n, length), n, nodes, layers, points, band, tails)

    def _basis(self, n: int, length: float) -> Basis:
        return PlaneWaves(wavevectors=self.spectrum.waves(n, length))


class SineAxis(AxisModel):
    """The exact modes of one cell between two walls. `shares` is the probability in each."""

    def __init__(self, shares: ModeShares, nodes: Edges, a: float) -> None:
        self.left_out = np.sqrt(np.cumsum(shares[::-1])[::-1])
        self.nodes = nodes
        self.a = a

    def options(self, duration: float, error: float, reflection: float) -> Iterator[AxisOption]:
        # The modes that are left out are lost once, and not in every slab. So they get the bound of a
        # reflection.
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
