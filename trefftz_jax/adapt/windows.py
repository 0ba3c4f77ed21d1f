"""The strategy for static, linear problems in 1D: one window of energies, on the largest cells it allows.

The number of energies is fixed, so that every attempt runs the same compiled programs. An attempt fails if ψ
has energies outside the window, so the next attempt has a wider one.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from numpy.typing import NDArray

from .._aliases import Edges
from ..basis import EnergyWindow, LocalStates
from ..basis.local_states import MOST_PHASE
from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..problem import Problem
from ..survey import Survey
from ..survey.band import Band
from ..survey.survey import intervals
from .aliases import PerInterval
from .choice import Attempt, Candidate, Choice, Strategy, phase_limit
from .intervals import equal_shares

_ENERGIES = 16
# The phases across a cell and across a slab add up. Each gets this share of the phase that the energies can
# approximate. Fitted to give a residual of about tol / 100 on packets, barriers and oscillators.
_SHARE = 0.7
# V is sampled on short intervals, the probes. There are about this many in all, and at least this many in a
# cell.
_PROBES = 1024
_LEAST_PROBES = 8
# After this many decay lengths into a barrier, ψ is negligible.
_DEPTH = 24.0

_Wavenumbers = Complex[NDArray, " intervals"]
_Owners = Int[NDArray, " intervals"]


class WavenumberProfile(NamedTuple):
    """The local wavenumbers along a line, for the two ends of a window of frequencies.

    Attributes:
        edges: The edges of short intervals.
        segments: A number for each interval. No cell may hold intervals of two different numbers.
        slow, fast: The wavenumbers at the window's low and high end. They are 0 where no wave gets to.
    """

    edges: Float[NDArray, " edges"]
    segments: Int[NDArray, " intervals"]
    slow: Complex[NDArray, " intervals"]
    fast: Complex[NDArray, " intervals"]

    def cut(self, phase: float, most: float) -> tuple[float, Callable[[], Edges]]:
        """The number of cells, and a function that makes their nodes.

        From a cell's centre to its end, the phases of the outermost waves differ from that of the middle wave
        by at most `phase`, and no wave's phase changes by more than `most`.
        """
        turning = np.maximum(abs(self.slow), abs(self.fast)) / (2 * most)
        density = np.maximum(abs(self.fast - self.slow) / (4 * phase), turning)
        return equal_shares(self.edges, density * np.diff(self.edges), self.segments)


class WindowStrategy(Strategy):
    """Proposes an `EnergyWindow`, or `LocalStates` if V varies within cells."""

    def __init__(self, problem: Problem, survey: Survey, band: Band, clock: Clock, tol: float) -> None:
        self.problem = problem
        self.survey = survey
        self.surveyed = survey.subdivision
        self.band = band
        self.tol = tol
        self.span = float(clock.t1 - clock.t0)
        self.longest = self.span * clock.schedule.lengths.max()
        self.domain = Domain(self.surveyed.of(problem))
        ends = intervals(self.domain.problem)
        self.order = np.argsort(ends[:, 0])
        self.ends = ends[self.order]
        slowest = self.domain.a(self.order).min() * (np.pi / np.ptp(ends)) ** 2
        self.least_width = min(2 / self.span, max(slowest, band.edges(0.1)[1] - band.floor))

    def first(self, tol: float, slack: float = 1.0) -> Candidate:
        low, high = self.band.edges(tol / 10)
        margin = max(0.0, self.least_width - (high - low)) / 2
        return self._sized(low - margin, high + margin, tol, slack)

    def poorer(self, choice: Choice) -> Choice:
        return replace(choice, cuts=max(1, choice.cuts - 1), fewer=2)

    def unresolved(self, attempt: Attempt) -> Survey:
        return self.survey

    def richer(self, attempts: list[Attempt], excess: float) -> Iterator[Candidate]:
        low, high = self._window(attempts[-1])
        # Data with a kink or a jump has a tail of high energies that falls off like a power.
        power = 1.75
        if len(attempts) > 1:
            growth = (high - low) / np.ptp(self._window(attempts[-2]))
            gain = attempts[-2].residual / max(attempts[-1].residual, 1e-300)
            power = np.clip(np.log(max(gain, 1)) / np.log(growth), 0.5, 4)
        boost = min(max((2.5 * excess) ** (1 / power), 1.6), 8 if len(attempts) == 1 else 30)
        while boost > 1.4:
            width = boost * (high - low)
            start = min(low - width / 50, max(low - width / 2, self.band.floor - width / 50))
            yield self._sized(start, start + width, self.tol, 1.0)
            boost /= 1.4

    def _window(self, attempt: Attempt) -> Float[NDArray, " 2"]:
        basis = attempt.choice.basis
        assert isinstance(basis, EnergyWindow)
        return np.array([basis.low, basis.high]) / self.problem.hbar

    def _sized(self, low: float, high: float, tol: float, slack: float) -> Candidate:
        """The cells and slabs for a window of frequencies."""
        follows = self.problem.potential_term.varies
        # The energies of a positive window are spaced in √E, and so are sparser at its top. If the window
        # starts near 0, it is better to start it at 0, which spaces them in E.
        low = 0.0 if 0 < low < high / 6 else low
        sparseness = 2 / (1 + np.sqrt(low / high)) if low > 0 else 1.0
        phase = slack * _SHARE * float(phase_limit(_ENERGIES, min(tol, 1e-3) / 10))
        cells, cut = self.line(low, high).cut(phase, MOST_PHASE * slack if follows else np.inf)
        cuts = np.ceil(self.longest * sparseness * (high - low) / (4 * phase) - 1e-6).clip(1)
        hbar = self.problem.hbar
        kind: Callable[..., EnergyWindow] = LocalStates if follows else EnergyWindow
        basis = kind(low * hbar, high * hbar, _ENERGIES)
        return Candidate(
            2 * _ENERGIES * cells * cuts,
            lambda: Choice(self.surveyed.at(cut(), self.problem), basis, int(cuts)),
        )

    def line(self, low: float, high: float) -> WavenumberProfile:
        """The local wavenumbers of the waves between two frequencies."""
        follows = self.problem.potential_term.varies
        edges, owner = self._probes(high) if follows else self._uniform_probes(1)
        slow, fast = (self._wavenumbers(edges, owner, omega) for omega in (low, high))
        deep = (_depths(edges, fast) > _DEPTH) & follows
        segments = np.cumsum(np.diff(2 * owner + deep, prepend=2 * owner[0] + deep[0]) != 0)
        used = (owner >= 0) & ~deep
        return WavenumberProfile(edges, segments, slow * used, fast * used)

    def _uniform_probes(self, each: int) -> tuple[Edges, _Owners]:
        """The edges of `each` probes in every cell, and each probe's cell from the left; −1 in a gap."""
        edges = np.unique(np.linspace(self.ends[:, 0], self.ends[:, 1], each + 1))
        middles = (edges[1:] + edges[:-1]) / 2
        owner = np.searchsorted(self.ends[:, 0], middles) - 1
        return edges, np.where(middles < self.ends[owner, 1], owner, -1)

    def _probes(self, high: float) -> tuple[Edges, _Owners]:
        """Probes that are also refined in each wall's boundary layer, for waves of the frequency `high`."""
        edges, owner = self._uniform_probes(max(_LEAST_PROBES, _PROBES // len(self.ends)))
        while True:
            k = self._wavenumbers(edges, owner, high)
            widths = np.diff(edges)
            coarse = (abs(k.imag) * widths > 2) & (_depths(edges, k) <= _DEPTH)
            coarse &= widths > 1e-10 * np.ptp(edges)
            if not coarse.any():
                return edges, owner
            edges = np.sort(np.append(edges, (edges[:-1] + widths / 2)[coarse]))
            owner = np.repeat(owner, 1 + coarse)

    def _wavenumbers(self, edges: Edges, owner: _Owners, omega: float) -> _Wavenumbers:
        cells = self.order[np.maximum(owner, 0)]
        middles = np.where(owner < 0, self.ends[0].mean(), (edges[1:] + edges[:-1]) / 2)
        potential = self.domain.potential(middles[:, None], cells)
        return np.sqrt((omega - potential.real + 1j * abs(potential.imag)) / self.domain.a(cells))


def _depths(edges: Edges, k: _Wavenumbers) -> PerInterval:
    """The number of decay lengths from each interval to the nearest allowed one, or to an end of the line."""
    lengths = abs(k.imag) * np.diff(edges)
    forbidden = (k**2).real < 0

    def from_left(lengths: PerInterval, forbidden: Bool[NDArray, " intervals"]) -> PerInterval:
        passed = np.cumsum(np.minimum(lengths, 2 * _DEPTH))
        before = np.append(0, passed[:-1])
        return np.maximum(before - np.maximum.accumulate(np.where(forbidden, 0, passed)), 0)

    return np.minimum(from_left(lengths, forbidden), from_left(lengths[::-1], forbidden[::-1])[::-1])
