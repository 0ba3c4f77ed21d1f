"""Where the waves of each frequency can be, and how small that requires cells of polynomials to be.

Waves travel in the classically allowed region V < ħω, and decay outside it. `sizing` turns the result into
cells and slabs. The constants are heuristics, unless their comment names a fit.
"""

from math import lgamma
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.special import ive

from .._aliases import PerCell
from ..dg.domain import Domain
from ..problem import Problem
from ..survey import Subdivision
from ..survey.band import Band
from .aliases import PerProbe
from .choice import phase_limit

# The approximate number of probes along an axis, in 1D, 2D and 3D.
_PROBES = 512, 48, 14
# The number of amplitudes at which the band is sampled.
_LEVELS = 6
# The ratio of the residual to the neglected coefficients of a `ResolutionTarget`, and the share of k that
# counts in them. They were fitted to plane waves at degrees 4 to 12, which they meet to a factor of 3. The
# fit was then halved, since most of a packet's spectrum lies between the sampled frequencies.
_RESIDUAL_FACTOR = 5.0
_WAVENUMBER = 0.82
# The phase across a cell is largest along its diagonal. Few waves run that way, so the ratio of the diagonal
# to the side counts only to this power.
_CORNER = 0.75
# A path from probe to probe is a staircase. The straight path may be as short as this share of it.
_PATH_FACTOR = 0.7
# Cells are not sized for a decay that has more than this many decay lengths within one probe.
_OPAQUE = 25.0

WALL_DECAY = 2
"""A region counts as a wall if ψ's rate of decay is over this multiple of the band's top wavenumber."""


class ResolutionTarget(NamedTuple):
    """A list of waves exp(i(k·x − ωt)) that polynomials of a `degree` must approximate.

    On a cell of radius ρ and a slab of length Δt, polynomials of degree N with the carrier frequency ω₀ miss
    the Chebyshev coefficients (kρ/2)ᵐ/m! · (|ω − ω₀| Δt/4)ʲ/j! with m + 2j > N. A `carrier` of None means ω₀
    = V/ħ.

    Attributes:
        probes: The number of probes.
        probe: The probe that each wave is on.
        frequency, kinetic: ω and |ω − V/ħ|.
        log_error: The logarithm of the relative error that each wave may have.
    """

    degree: int
    probes: int
    probe: Int[NDArray, " waves"]
    wavevectors: Float[NDArray, "waves d"]
    frequency: Float[NDArray, " waves"]
    kinetic: Float[NDArray, " waves"]
    log_error: Float[NDArray, " waves"]

    def _detuning(self, carrier: float | None) -> Float[NDArray, " waves"]:
        return (self.kinetic if carrier is None else abs(self.frequency - carrier)) / 4 + 1e-300

    def longest(self, carrier: float | None) -> float:
        """The longest slab that would meet the target if the cells were infinitely small."""
        j = self.degree // 2 + 1
        return float(
            (np.exp((self.log_error + lgamma(j + 1)) / j) / self._detuning(carrier)).min(initial=1e300)
        )

    def density(self, carrier: float | None, duration: float) -> Float[NDArray, "probes d"]:
        """The cells per length that slabs of a duration need."""
        in_time = np.log(self._detuning(carrier) * duration)
        orders = [(self.degree + 1 - 2 * j, j) for j in range(self.degree // 2 + 1)]
        logs = [(self.log_error + lgamma(m + 1) + lgamma(j + 1) - j * in_time) / m for m, j in orders]
        density = np.zeros((self.probes, self.wavevectors.shape[1]))
        np.maximum.at(density, self.probe, self.wavevectors / (4 * np.exp(np.min(logs, axis=0)))[:, None])
        return density


class FrequencySample(NamedTuple):
    """The waves of one `frequency` on each probe.

    Attributes:
        amplitude: Their relative amplitude where they enter the probe.
        kinetic: ω − V/ħ.
        axes: The axes along which they vary. In a wall that is only the axis along which they enter it.
    """

    frequency: float
    amplitude: Float[NDArray, " probes"]
    kinetic: Complex[NDArray, " probes"]
    axes: Bool[NDArray, "probes d"]


class AllowedRegion:
    """A fine mesh whose cells are called probes, and on each the waves of a few of the band's frequencies.

    Attributes:
        probes: That mesh.
        widths: The extents (probes, d) of the probes.
        a_along: ħ/2m along each axis, (probes, d).
        a: Its least value on each probe, which is that of the heaviest mass.
        directions: For each axis, a factor on the number of cells.
        curl: The size of qB/ħ on each probe.
    """

    def __init__(self, problem: Problem, surveyed: Subdivision, band: Band, span: float) -> None:
        self.band = band
        self.span = span
        self._top = band.top - band.floor
        self.probes = _probes(surveyed)
        domain = Domain(self.probes.of(problem))
        self.mesh = domain.mesh
        self.centres = np.asarray(domain.centres)
        self.widths = np.ptp(domain.corners(domain.all_cells), axis=(1, 2))
        self.potential = domain.potential(self.centres, domain.all_cells)
        self.a_along = domain.a_along(domain.all_cells)
        self.a = self.a_along.min(1)
        self.periodic = bool(domain.topology.periodic)
        self.directions = self._directions(problem.varies_within_cells)
        self.curl = _curl(domain)
        # Each step from a probe to a neighbour, and the vector from that probe's centre to their common face.
        inner = ~domain.topology.outer
        self._steps = (
            domain.topology.face_cells[inner].ravel(),
            domain.topology.face_cells[inner, ::-1].ravel(),
        )
        faces = np.asarray(domain.mesh.points)[domain.topology.face_nodes[inner]].mean(2)
        self._ways = faces.reshape(-1, domain.dim) - self.centres[self._steps[0]]

    def _directions(self, varies: bool) -> Float[NDArray, " d"]:
        """For each axis, the factor on the cells per length. The phases along the axes add up in a corner."""
        axes = self.probes.topology.axes
        shares = np.ones(self.centres.shape[1])
        if axes is not None and not (varies or self.band.drives):
            # Along an axis on which nothing varies, the waves stay as long as they start.
            medium = np.stack([self.potential, self.a], -1).reshape(*(len(nodes) - 1 for nodes in axes), 2)
            is_uniform = [not np.diff(medium, axis=axis).any() for axis in range(len(axes))]
            shares = np.where(is_uniform, self.band.shares, 1)
        return shares * (len(shares) / np.linalg.norm(shares)) ** _CORNER

    def levels(self, tol: float) -> list[FrequencySample]:
        """Frequencies from the band's core to its tail. The weaker a wave is, the less accuracy it needs."""
        amplitudes = np.geomspace(min(2 * tol, 0.5), 0.9, _LEVELS)
        return [self._level(omega, size) for size in amplitudes for omega in set(self.band.edges(size))]

    def _level(self, omega: float, amplitude: float) -> FrequencySample:
        kinetic = omega - self.potential.real
        # Waves go fastest, and deepest into a wall, along the axis of the lightest mass.
        k = np.sqrt(abs(kinetic) / self.a_along.max(1))
        allowed = kinetic >= min(0, kinetic.max())
        depth, entry = self._depths(np.where(allowed, 0, k), allowed)
        entering = np.minimum(1, 2 * k[allowed].max() / np.maximum(k, 1e-300))
        share = np.where(allowed, 1, entering * np.exp(-depth))
        if not (self.band.drives or self.periodic):
            speeds = 2 * np.sqrt(self.a_along * abs(kinetic)[:, None])[allowed].max(0)
            travel = speeds * self.span * self.band.shares + self.widths
            low, high = self.band.support
            share *= ((self.centres > low - travel) & (self.centres < high + travel)).all(1)
        # A decay within a small part of a probe is left to the wall's boundary layer, or to the flux.
        axes = allowed[:, None] | (entry & (k[:, None] * self.widths < _OPAQUE))
        # A field B confines waves as an oscillator does, and their tails exp(−Br²/4) are as steep.
        kinetic = kinetic + allowed * np.sqrt(self.a * self.a_along.max(1)) * self.curl * np.log(
            1 / amplitude
        )
        return FrequencySample(omega, amplitude * share, kinetic + 1j * self.potential.imag, axes)

    def _depths(
        self, decay: PerProbe, allowed: Bool[NDArray, " probes"]
    ) -> tuple[PerProbe, Bool[NDArray, "probes d"]]:
        """The number of decay lengths from the allowed region to each probe, by the shortest path.

        Also returns the axes along which such a path enters each probe.
        """
        source, target = self._steps
        lengths = _PATH_FACTOR * decay[source] * 2 * np.linalg.norm(self._ways, axis=1) + 1e-9
        graph = coo_array((lengths, (source, target)), (len(decay),) * 2).tocsr()
        depth = dijkstra(graph, indices=np.flatnonzero(allowed), min_only=True)
        entry = np.zeros(self.widths.shape, bool)
        easy = depth[source] + lengths <= depth[target] + 1e-6
        entry[target[easy], abs(self._ways[easy]).argmax(1)] = True
        return depth, entry

    def presence(self, tol: float) -> PerProbe:
        """On each probe, the largest amplitude that ψ may have there, over its largest anywhere."""
        return np.max([level.amplitude for level in self.levels(tol)], axis=0)

    def resolution_target(self, levels: list[FrequencySample], degree: int, tol: float) -> ResolutionTarget:
        """The waves that polynomials of a degree must approximate, and how well, for a residual of `tol`."""
        frequency, amplitude, kinetic, axes = (np.array(part) for part in zip(*levels))
        omega = np.maximum(abs(kinetic), 0.1 / self.span)
        # The losses of successive periods add up. In a wall, the period is that of the waves outside it.
        fastest = abs(kinetic.real.max(1, keepdims=True))
        periods = 1 + np.minimum(omega, fastest) * self.span
        allowed = tol / (_RESIDUAL_FACTOR * np.sqrt(periods))
        # In a wall the error is the loss itself, and not its square root; see `grading`.
        in_wall = kinetic.real < -(WALL_DECAY**2) * self._top
        allowed = np.where(in_wall, np.minimum(tol, np.sqrt(tol / periods) / _RESIDUAL_FACTOR), allowed)
        present = amplitude > tol / 3
        error = np.minimum(allowed[present] / amplitude[present], 0.15)
        # Under a barrier ψ is a boundary layer, which polynomials follow better than a wave.
        decays = np.geomspace(1e-3, degree**2, 200)
        layer = np.interp(np.log(error), np.log(ive(degree + 1, decays)), decays) / phase_limit(
            degree + 1, 2 * error
        )
        k = np.sqrt(omega / self.a)[present] / np.where(kinetic.real[present] > 0, 1, layer.clip(1))
        level, probe = np.nonzero(present)
        wavevectors = (
            _WAVENUMBER * k[:, None] * np.sqrt(self.a[:, None] / self.a_along)[probe] * axes[present]
        )
        return ResolutionTarget(
            degree, len(self.a), probe, wavevectors, frequency[level], omega[present], np.log(error)
        )


def _curl(domain: Domain) -> PerCell | float:
    """The size of qB/ħ at the centre of each cell, by central differences."""
    if domain.problem.vector_potential is None:
        return 0.0
    step = 1e-3 * domain.thicknesses(domain.all_cells)[:, None, None]
    ahead, behind = (domain.place(domain.all_cells, sign * step * np.eye(domain.dim)) for sign in (1, -1))
    slopes = (domain.field(ahead, domain.all_cells) - domain.field(behind, domain.all_cells)) / (2 * step)  # type: ignore[operator]
    return np.nan_to_num(np.linalg.norm(slopes - slopes.mT, axis=(1, 2)) / np.sqrt(2))


def _probes(surveyed: Subdivision) -> Subdivision:
    topology = surveyed.topology
    count = _PROBES[topology.dim - 1]
    if topology.axes is not None:
        parts = [
            np.ceil(count * np.diff(nodes) / np.ptp(nodes) - 1e-6).clip(1).astype(int)
            for nodes in topology.axes
        ]
        return surveyed.into(parts)
    while surveyed.topology.n_cells < (count / 2) ** topology.dim:
        surveyed = surveyed.halved(np.ones(surveyed.topology.n_cells, bool))
    return surveyed
