"""Reading the spectrum of a problem's waves: in 1D from a solution, and on grids from the data itself."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dst, fft, fftfreq

from ..adapt.band import Band
from ..adapt.windows import Line, Windows
from ..dg.domain import Domain
from ..mesh import derive
from ..mesh.clock import Clock
from ..mesh.locate import locate
from ..mesh.quadrature import cell_rule, gauss
from ..problem import Dirichlet, Open, Problem
from ..solution import SlabRun
from .axes import Axis, Ends, Energies, Lead, Sines, Wavenumbers
from .spectrum import Spectrum, spacing_for

# A signal has at least so many samples, and at most so many.
_FEWEST = 24
_MOST = 1024
# The most places at which a solution is sampled, and the lines of samples across a grid.
_PLACES = 2048
_ACROSS = {2: 96, 3: 24}
# Boundary data is sampled at so many times.
_TIMES = 24


def energies_of(run: SlabRun, windows: Windows, negligible: float) -> Energies:
    """From a 1D solution by the automatic solve, less lines of a `negligible` amplitude."""
    problem = run.problem
    basis = run.space.basis.value
    low, high = np.array([basis.low, basis.high]) / problem.hbar
    span = float(run.clock.t1 - run.clock.t0)
    spacing = min(spacing_for(low, high), span / _FEWEST)
    count = min(int(span / spacing + 1e-9) + 1, _MOST)
    # A long run is read in a few pieces.
    starts = np.linspace(0, span - (count - 1) * spacing, min(int(span / (count * spacing)) + 1, 4))

    corners = np.asarray(problem.mesh.points)[problem.mesh.topology.pieces]
    points, weights = (part.reshape(-1, 1) for part in cell_rule(corners, run.orders.space))
    chosen = np.random.default_rng(0).permutation(len(points))[:_PLACES]
    points = points[chosen]
    signals = [
        run.at(
            points, locate(problem.mesh, points), run.clock.t0 + start + spacing * np.arange(count)[:, None]
        )[..., 0]
        for start in starts
    ]
    # ψ turns as exp(−iωt).
    samples = np.vstack([np.sqrt(abs(weights[chosen])) * signal.T.conj() for signal in signals])
    spectrum = Spectrum.of(samples, spacing, (low + high) / 2, negligible / 10, 2 * count // 3)
    ends = _ends(Domain(problem), 0, span)
    return Energies(
        spectrum.without(negligible), windows.line, ends, float(problem.hbar), problem.potential_term.varies
    )


def axes_of(problem: Problem, clock: Clock, band: Band, negligible: float) -> list[list[Axis]] | None:
    """For a grid with one mass, whose V changes only from cell to cell, along one axis. Else None."""
    domain = Domain(problem)
    if not domain.is_grid or problem.potential_term.varies:
        return None
    grid = _Grid(domain, clock, band, negligible)
    # Waves along the other axes would turn at other rates in a layer of another mass.
    if len(grid.layered) > 1 or np.ptp(domain.a(domain.all_cells)):
        return None
    axes = [grid.choices(axis) for axis in range(domain.dim)]
    return axes if all(axes) else None


def _ends(domain: Domain, axis: int, span: float) -> Ends:
    topology = domain.topology
    named = domain.problem.boundary
    opens = [label for label, name in enumerate(sorted(named)) if isinstance(named[name], Open)]
    faces = np.isin(domain.face_labels, opens)
    leads = {}
    for own, sign in derive.box_sides(topology, faces) if faces.any() else ():
        if own == axis:
            cell = np.argmax(sign * topology.centres[:, axis], keepdims=True)
            place = np.array(domain.centres)[cell]
            place[0, axis] += sign * (1 - 1e-9) * topology.extents[cell[0], axis]
            leads[int(sign)] = Lead(float(domain.potential(place, cell)[0].real), float(domain.a(cell)[0]))
    return Ends(leads, span)


class _Grid:
    """A grid's data. V changes along the `layered` axes, and has a `profile` along the last of them."""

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
        excess = band.edges(negligible)[1] - potential.real.min()
        self.fastest = np.sqrt(max(excess, 1 / self.span) / self.a)

    def choices(self, axis: int) -> list[Axis]:
        nodes = self.nodes[axis]
        ends = _ends(self.domain, axis, self.span)
        if axis in self.layered:
            spectrum = self._energies(axis)
            hbar = float(self.domain.problem.hbar)
            return (
                [Energies(spectrum.without(self.negligible), partial(self._line, axis), ends, hbar, False)]
                if spectrum
                else []
            )
        choices: list[Axis] = []
        if spectrum := self._wavenumbers(axis, nodes[0], nodes[-1])[0]:
            spectrum = self._with_echoes(axis, spectrum).without(self.negligible)
            choices.append(Wavenumbers(spectrum, nodes, self.a, ends))
        conditions = self._conditions(axis, -1) + self._conditions(axis, 1)
        walls = conditions and all(isinstance(condition, Dirichlet) for condition in conditions)
        if len(nodes) == 2 and walls and not self.band.drives and self.band.roots:
            x = nodes[0] + np.ptp(nodes) * (np.arange(_MOST // 2) + 0.5) / (_MOST // 2)
            squares = (abs(dst(self._initial(axis, x))) ** 2).sum(0)
            choices.append(Sines(squares / squares.sum(), nodes, self.a))
        return choices

    def _conditions(self, axis: int, sign: int) -> list:
        """Those on one side, as the problem gives them."""
        topology = self.domain.topology
        places = topology.points[topology.face_nodes[:, 0], axis]
        faces = topology.outer & (places == self.nodes[axis][-(sign > 0)]).all(1)
        named = self.domain.problem.boundary
        return [named[sorted(named)[label]] for label in np.unique(self.domain.face_labels[faces])]

    def _lines(self, axis: int, x: NDArray, fixed: dict[int, float]) -> tuple[NDArray, float]:
        """Points (lines, len(x), d) along an axis, and the cross-section that each line stands for."""
        count = _ACROSS[self.domain.dim]
        across = {
            j: np.array([fixed[j]])
            if j in fixed
            else nodes[0] + np.ptp(nodes) * (np.arange(count) + 0.5) / count
            for j, nodes in enumerate(self.nodes)
        }
        section = np.prod([np.ptp(self.nodes[j]) / count for j in across if j != axis and j not in fixed])
        points = np.stack(np.meshgrid(*(across | {axis: x}).values(), indexing="ij"), -1)
        return np.moveaxis(points, axis, -2).reshape(-1, len(x), self.domain.dim), float(section)

    def _initial(self, axis: int, x: NDArray) -> NDArray:
        points, section = self._lines(axis, x, {})
        return np.sqrt(section) * np.asarray(self.domain.problem.initial_at(points), complex)

    def _boundary(self, axis: int, x: NDArray) -> list[NDArray]:
        """The data on the sides along an axis. A side sends in a stretch as long as a wave's path."""
        s, weights = gauss(_TIMES)
        times = self.clock.t0 + self.span * s
        paths = np.sqrt(self.a * self.span) * weights
        signals = []
        for other, sign in [(j, sign) for j in range(self.domain.dim) if j != axis for sign in (-1, 1)]:
            points, section = self._lines(axis, x, {other: self.nodes[other][-(sign > 0)]})
            for condition in self._conditions(other, sign):
                if condition.g is not None:
                    g = condition.g.at(points[:, None], times[:, None]) * np.sqrt(section * paths)[:, None]
                    signals.append(g.reshape(-1, len(x)))
        return signals

    def _wavenumbers(self, axis: int, low: float, high: float) -> tuple[Spectrum | None, float]:
        """The spectrum between two places, and the probability there."""
        count = int(np.clip((high - low) / spacing_for(-self.fastest, self.fastest), _FEWEST, 8 * _MOST))
        spacing = (high - low) / count
        x = low + spacing * (np.arange(count) + 0.5)
        samples = np.vstack([self._initial(axis, x), *self._boundary(axis, x)])
        if not samples.any():
            return None, 0.0
        if self._conditions(axis, 1) or axis in self.layered:
            spectrum = Spectrum.of(samples, spacing, 0.0, self.negligible / 10, count // 3)
        else:  # a periodic axis
            spectrum = Spectrum.of_lines(2 * np.pi * fftfreq(count, spacing), (abs(fft(samples)) ** 2).sum(0))
        return spectrum, spacing * float((abs(samples) ** 2).sum())

    def _with_echoes(self, axis: int, spectrum: Spectrum) -> Spectrum:
        """With the mirror image of the waves that reach a side which reflects."""
        k = spectrum.lines
        reflected = np.zeros(len(k), bool)
        for sign in (-1, 1):
            if any(c.g is None and not isinstance(c, Open) for c in self._conditions(axis, sign)):
                gap = sign * (self.nodes[axis][-(sign > 0)] - self.band.support[int(sign > 0), axis])
                reflected |= sign * 2 * self.a * k * self.span > gap
        shares = np.append(spectrum.shares, spectrum.shares[reflected])
        return Spectrum.of_lines(np.append(k, -k[reflected]), shares)

    def _energies(self, axis: int) -> Spectrum | None:
        """The frequencies of the motion along an axis, from the wavenumbers in each layer."""
        potential = self.profile.real
        starts = np.flatnonzero(np.diff(potential, prepend=np.nan))
        edges = np.append(self.nodes[axis][starts], self.nodes[axis][-1])
        layers = [self._wavenumbers(axis, *pair) for pair in zip(edges, edges[1:])]
        found = [(v, own, weight) for v, (own, weight) in zip(potential[starts], layers) if own]
        if not found:
            return None
        lines = [v + self.a * own.lines**2 for v, own, _ in found]
        weights = [weight * own.shares for _, own, weight in found]
        return Spectrum.of_lines(np.concatenate(lines), np.concatenate(weights))

    def _line(self, axis: int, low: float, high: float) -> Line:
        slow, fast = (np.sqrt((omega - self.profile + 0j) / self.a) for omega in (low, high))
        return Line(self.nodes[axis], np.arange(len(slow)), slow, fast)
