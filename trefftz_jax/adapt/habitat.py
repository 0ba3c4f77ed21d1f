"""Where the waves of each frequency can be, and how large that lets cells of polynomials be."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..dg.domain import Domain
from ..problem import Problem
from ..survey import Subdivision
from .band import Band
from .choice import phase_limit

# About so many probes along an axis, in 1D, 2D and 3D.
_PROBES = 512, 48, 14
_LEVELS = 6
# The residual over the first neglected Chebyshev coefficient, and the weight of time in that coefficient.
# Fitted to free packets and oscillators, at degrees 6 to 12.
_GROWTH = 4.0
_TIME = 1.6
# Corners are a small part of a cell, so their larger phase counts only to this power.
_CORNER = 0.75


class Level(NamedTuple):
    """The waves of one frequency on each probe: their `amplitude`, and ω − V/ħ."""

    amplitude: NDArray
    kinetic: NDArray


class Habitat:
    """A fine mesh of *probes*, and on each the waves of a few frequencies from the band.

    Attributes:
        probes: That mesh.
        widths: (probes, d).
        directions: For each axis, a factor on the number of cells.
    """

    def __init__(self, problem: Problem, surveyed: Subdivision, band: Band, span: float) -> None:
        self.band = band
        self.span = span
        self.probes = _probes(surveyed)
        domain = Domain(self.probes.of(problem))
        self.centres = np.asarray(domain.centres)
        self.widths = np.ptp(domain.corners(domain.all_cells), axis=(1, 2))
        self.potential = domain.potential(self.centres, domain.all_cells)
        self.a = domain.a(domain.all_cells)
        self.periodic = bool(domain.topology.periodic)
        self.directions = self._directions(problem._potential.varies)

    def _directions(self, varies: bool) -> NDArray:
        """For each axis, the factor on the cells per length. The phases along the axes add up in a corner."""
        axes = self.probes.topology.axes
        shares = np.ones(self.centres.shape[1])
        if axes is not None and not (varies or self.band.drives):
            # Along an axis on which nothing varies, the waves stay as long as they start.
            medium = np.stack([self.potential, self.a], -1).reshape(*(len(nodes) - 1 for nodes in axes), 2)
            plain = [not np.diff(medium, axis=axis).any() for axis in range(len(axes))]
            shares = np.where(plain, self.band.shares, 1)
        return shares * (len(shares) / np.linalg.norm(shares)) ** _CORNER

    def levels(self, tol: float) -> list[Level]:
        """From the band's core to its tail. The weaker a part, the less well it has to be resolved."""
        amplitudes = np.geomspace(min(2 * tol, 0.5), 0.9, _LEVELS)
        return [self._level(omega, size) for size in amplitudes for omega in set(self.band.edges(size))]

    def _level(self, omega: float, amplitude: float) -> Level:
        kinetic = omega - self.potential.real
        k = np.sqrt(abs(kinetic) / self.a)
        allowed = kinetic >= min(0, kinetic.max())
        radii = np.linalg.norm(self.widths, axis=1) / 2
        distance, nearest = KDTree(self.centres[allowed]).query(self.centres)
        depth = 2 / 3 * k * np.maximum(distance - radii - radii[allowed][nearest], 0)
        entering = np.minimum(1, 2 * k[allowed].max() / np.maximum(k, 1e-300))
        share = np.where(allowed, 1, entering * np.exp(-depth))
        if not (self.band.drives or self.periodic):
            travel = 2 * (self.a * k)[allowed].max() * self.span * self.band.shares + self.widths
            low, high = self.band.support
            share *= ((self.centres > low - travel) & (self.centres < high + travel)).all(1)
        return Level(amplitude * share, kinetic + 1j * self.potential.imag)

    def limits(self, levels: list[Level], degree: int, tol: float) -> tuple[NDArray, NDArray, NDArray]:
        """For each level and probe: |k|, and the phases λ₀ and frequency ω₀ that bound a cell and a slab.

        On a cell of radius ρ and a slab of length Δt, the first Taylor coefficient of exp(i(kx − ωt)) that
        the polynomials miss is about that of exp(iΛx), where kρ = Λ − c (degree + 1) ω Δt / 2Λ. So a residual
        of `tol` needs kρ ≤ λ₀ (1 − ω₀ Δt).
        """
        amplitude, kinetic = (np.array(part) for part in zip(*levels))
        omega = np.maximum(abs(kinetic), 0.1 / self.span)
        # Each time that a wave crosses a face, it loses as much again.
        crossings = 1 + np.where(kinetic.real > 0, omega, 0) * self.span / degree
        error = tol / (_GROWTH * np.sqrt(crossings) * np.maximum(amplitude, 1e-300))
        phase = phase_limit(degree + 1, error)
        # Under a barrier ψ is a boundary layer, which polynomials follow better than a wave.
        layer = np.maximum(phase, degree**2 / (2 * np.log(1 / np.minimum(error, 0.1))))
        present = amplitude > tol / 3
        rate = _TIME * (degree + 1) * omega / (2 * phase**2)
        return np.sqrt(omega / self.a) * present, np.where(kinetic.real > 0, phase, layer), rate * present


def _probes(surveyed: Subdivision) -> Subdivision:
    topology = surveyed.topology
    count = _PROBES[topology.dim - 1]
    if topology.axes is not None:
        parts = [
            np.ceil(count * np.diff(nodes) / np.ptp(nodes) - 1e-6).astype(int) for nodes in topology.axes
        ]
        return surveyed.into(parts)
    while surveyed.topology.n_cells < (count / 2) ** topology.dim:
        surveyed = surveyed.halved(np.ones(surveyed.topology.n_cells, bool))
    return surveyed
