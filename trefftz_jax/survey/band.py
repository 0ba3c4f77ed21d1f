"""The band of frequencies that a problem's data holds, from the mean and the spread of its energy.

The spectrum is modelled as a Gaussian in √(ω − floor), which is proportional to the wavenumber. Boundary data
adds Gaussians in ω. Frequencies are energies over ħ.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.typing import NDArray

from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..mesh.quadrature import gauss
from ..problem import Dirichlet, Problem
from ..problem.initial import InitialState

# The number of points at which the initial state is sampled, in 1D, 2D and 3D.
_POINTS = 2**13, 2**16, 2**18


class Drive(NamedTuple):
    """The mean and the spread of ω in some boundary data or source.

    `strength` is the amplitude that it sends in, relative to that of the initial state.
    """

    mean: float
    spread: float
    strength: float

    @classmethod
    def of(
        cls,
        values: Inexact[NDArray, "places times"],
        rates: Complex[NDArray, "places times"],
        weights: Float[NDArray, " times"],
        strength: float,
    ) -> "Drive":
        """From samples of the data g and of i ∂g/∂t, with the `weights` of a rule in time."""
        total = (weights * abs(values) ** 2).sum()
        mean = (weights * (values.conj() * rates).real).sum() / total
        return cls(mean, np.sqrt((weights * abs(rates - mean * values) ** 2).sum() / total), strength)


class Packet(NamedTuple):
    """The initial state seen as one Gaussian wave packet.

    Attributes:
        mean, spread: The mean and the standard deviation of the wavevector.
        frequency, bandwidth: The mean and the standard deviation of the energy over ħ.
    """

    mean: Float[NDArray, " d"]
    spread: Float[NDArray, " d"]
    frequency: float
    bandwidth: float


def _deviations(amplitude: float) -> float:
    """The number of standard deviations at which a Gaussian spectrum has fallen to that amplitude."""
    return np.sqrt(4 * np.log(1 / amplitude))


@dataclass(frozen=True)
class Band:
    """A model of the frequencies in a problem's data.

    Attributes:
        floor: About the lowest frequency that any state can have.
        roots: The mean and the spread of √(ω − floor) in the initial state. None if that state is zero.
        drives: One for each boundary condition that has data, and for a source or a lead that feeds the
            domain.
        shares: For each axis, the initial state's largest √(ħ/2m)·k along it, relative to the largest on any
            axis.
        support: The lowest and the highest corner of the box that holds the initial state.
        density: A typical |ψ|², for ∫|ψ|² = 1.
        packet: The moments of the initial state, if it is not zero. They stay as they are if the band is
            widened.
    """

    floor: float
    roots: tuple[float, float] | None
    drives: tuple[Drive, ...]
    shares: Float[NDArray, " d"]
    support: Float[NDArray, "2 d"]
    density: float
    packet: Packet | None = None

    @property
    def top(self) -> float:
        """The upper edge of the band's core, where the amplitude has fallen to a tenth."""
        return self.edges(0.1)[1]

    def edges(self, amplitude: float) -> tuple[float, float]:
        """The frequencies at which a Gaussian spectrum has fallen to `amplitude`."""
        ends = [
            mean + sign * spread * _deviations(amplitude / strength)
            for mean, spread, strength in self.drives
            if strength > amplitude
            for sign in (-1, 1)
        ]
        if self.roots is not None:
            z = _deviations(amplitude)
            low = self.roots[0] - z * self.roots[1]
            high = self.roots[0] + z * self.roots[1]
            ends += [self.floor + (low**2 if low > high / 4 else 0), self.floor + high**2]
        return (min(ends), max(ends)) if ends else (self.floor, self.floor)

    def reaching(self, root: float, amplitude: float) -> "Band":
        """The band, widened if need be to have at least that `amplitude` where √(ω − floor) is `root`."""
        mean, spread = self.roots or (0.0, 0.0)
        return replace(self, roots=(mean, max(spread, (root - mean) / _deviations(amplitude))))

    def widened(self, factor: float, amplitude: float) -> "Band":
        """The band whose top wavenumber at that `amplitude` is higher by a `factor`."""
        amplitude = min(amplitude, 0.1)
        return self.reaching(factor * np.sqrt(max(self.edges(amplitude)[1] - self.floor, 0)), amplitude)


def measure_band(problem: Problem, clock: Clock, negligible: float) -> Band:
    """The band of a concrete problem. A part of the initial state of `negligible` amplitude is ignored."""
    domain = Domain(problem)
    with np.errstate(invalid="ignore"):
        state = InitialState.of(problem, _POINTS[domain.dim - 1])
    points, weights, psi, slopes, curvatures, norm = state
    if problem.vector_potential is not None and not np.isfinite(problem.vector_potential.at(points)).all():
        raise ValueError("The vector potential is NaN or infinite somewhere. Give a finite function.")
    if not np.isfinite(psi).all():
        raise ValueError("The initial state is NaN or infinite somewhere. Give a finite function.")
    potential = domain.potential(points, domain.all_cells)
    a = np.moveaxis(domain.a_at(points, domain.all_cells), -1, 0)
    floor = _floor(potential.real, weights, a.min(), domain.dim)
    drives = tuple(_drives(domain, clock, norm))
    if not psi.any():
        return Band(
            floor,
            None,
            drives,
            np.ones(domain.dim),
            np.stack([points.min((0, 1)), points.max((0, 1))]),
            1 / weights.sum(),
        )

    # Leave out the points of highest V. A negligible tail that reaches into a wall would otherwise set the
    # band.
    probability = weights * abs(psi) ** 2
    weights = weights * (
        abs(potential - floor) <= _quantile(abs(potential - floor), probability, negligible**2)
    )
    applied = (potential - floor) * psi - (a * curvatures).sum(0)
    mean = (weights * psi.conj() * applied).sum()
    spread = np.sqrt((weights * abs(applied - mean * psi) ** 2).sum())
    # The gradient also sees kinks, and growth towards a boundary, which the Laplacian misses.
    density = (a * abs(slopes) ** 2).sum(0) + (potential.real - floor) * abs(psi) ** 2
    energy = max(abs(mean), (weights * density).sum())
    roots = np.sqrt(energy), (spread / (2 * np.sqrt(energy)) if energy else 0.0)
    support = [
        [s * _quantile(s * x, probability, negligible**2) for x in np.moveaxis(points, -1, 0)]
        for s in (-1, 1)
    ]
    shares = _shares(state, (a * probability).sum((1, 2)))
    wavevector = (state.weights * (psi.conj() * slopes).imag).sum((1, 2))
    variance = (state.weights * abs(slopes) ** 2).sum((1, 2)) - wavevector**2
    packet = Packet(wavevector, np.sqrt(np.maximum(variance, 0)), floor + mean.real, spread)
    return Band(floor, roots, drives, shares, np.array(support), (probability * abs(psi) ** 2).sum(), packet)


def _quantile(
    values: Float[NDArray, "cells q"], probability: Float[NDArray, "cells q"], beyond: float
) -> float:
    """The least of the `values` above which there is no more than the probability `beyond`."""
    falling = np.argsort(-values, axis=None)
    passed = np.cumsum(probability.ravel()[falling])
    return float(values.ravel()[falling[np.searchsorted(passed[:-1], beyond)]])


def _floor(
    potential: Float[NDArray, "cells q"], weights: Float[NDArray, "cells q"], a: float, dim: int
) -> float:
    """An estimate of the lowest frequency that any state can have.

    It is the least sum of V's mean on a set and the kinetic energy of confinement to that set. Unlike V's
    least value, it is finite at a Coulomb singularity, and moderate in a narrow, deep well.
    """
    rising = np.argsort(potential, axis=None)
    weights = np.maximum(weights.ravel()[rising], 1e-300)
    volumes = np.cumsum(weights)
    least = potential.min()
    means = least + np.cumsum(weights * (potential.ravel()[rising] - least)) / volumes
    with np.errstate(over="ignore"):
        confinement = a * volumes ** (-2 / dim)
    return float((means + confinement - confinement[-1]).min())


def _shares(state: InitialState, a: Float[NDArray, " d"]) -> Float[NDArray, " d"]:
    """`Band.shares`. `a` is a typical ħ/2m along each axis."""
    _, weights, psi, slopes, curvatures, _ = state
    squares = (weights * abs(slopes) ** 2).sum((1, 2))
    if not squares.any():
        return np.ones(len(slopes))
    spreads = (weights * abs(curvatures + squares[:, None, None] * psi) ** 2).sum((1, 2))
    tops = np.sqrt(squares) + 1.5 * np.sqrt(spreads / np.maximum(squares, 1e-12 * squares.sum()))
    tops = tops * np.sqrt(a / a.max())
    return (1.1 * tops / tops.max()).clip(0.2, 1)


def _drives(domain: Domain, clock: Clock, norm: float) -> list[Drive]:
    """The frequencies of the boundary data, and of a lead's feed. `norm` is that of the initial state."""
    s, weights = gauss(4, 2**11)
    span = clock.t1 - clock.t0
    feed = domain.problem.feed
    drives = [] if feed is None else [Drive(float(feed.state.frequency), 0.0, 1.0)]
    for label, condition in enumerate(domain.conditions):
        faces = np.flatnonzero(domain.face_labels == label)
        if condition.g is None or not faces.size:
            continue
        offsets, areas, _ = domain.side_rule(faces, 0, (7,) * (domain.dim - 1))
        points = domain.place(domain.topology.face_cells[faces, 0], offsets).reshape(-1, 1, domain.dim)
        points = points[:: -(-len(points) // 61)]
        before, g, after = (condition.g.at(points, clock.t0 + span * (s + j * 1e-5)) for j in (-1, 0, 1))
        if not (g.any() and np.isfinite(g).all()):
            continue
        peak = abs(g).max()
        rate = 1j * np.nan_to_num((after - before) / (2e-5 * span)) / peak
        g = g / peak
        total = (weights * abs(g) ** 2).sum()
        mean, spread, _ = Drive.of(g, rate, weights, 1.0)
        # Data of the frequency ω sends in waves at the speed 2√(aω). That gives their norm only for Dirichlet
        # data, so any other data counts at full strength.
        speed = 2 * np.sqrt(domain.a(domain.all_cells).max() * (abs(mean) + spread + 1 / span))
        sent = peak * np.sqrt(speed * span * areas.sum() * total / len(points))
        strength = 3 * sent / norm if isinstance(condition, Dirichlet) and 3 * sent < norm else 1.0
        drives.append(Drive(mean, spread, strength))
    return drives
