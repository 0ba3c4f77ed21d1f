"""The frequencies that the data holds, from the mean and the spread of its energy."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..mesh.quadrature import gauss
from ..problem import Problem
from ..problem.initial import InitialState

# The points on which the initial state is measured in 1D, 2D and 3D.
_POINTS = 2**14, 2**16, 2**18


@dataclass(frozen=True)
class Band:
    """Frequencies are energies over ħ.

    Attributes:
        floor: The least potential.
        roots: The mean and the spread of √(ω − floor) over the initial state, if that is not zero.
        drives: The mean and the spread of ω for each boundary condition that has data.
        shares: The initial state's top wavenumber along each axis, over that in any direction.
    """

    floor: float
    roots: tuple[float, float] | None
    drives: tuple[tuple[float, float], ...]
    shares: NDArray

    def edges(self, amplitude: float) -> tuple[float, float]:
        """The frequencies at which a Gaussian spectrum has fallen to `amplitude`."""
        z = np.sqrt(4 * np.log(1 / amplitude))
        ends = [mean + sign * z * spread for mean, spread in self.drives for sign in (-1, 1)]
        if self.roots is not None:
            low, high = self.roots[0] - z * self.roots[1], self.roots[0] + z * self.roots[1]
            ends += [self.floor + (low**2 if low > high / 4 else 0), self.floor + high**2]
        return (min(ends), max(ends)) if ends else (self.floor, self.floor)


def measure_band(problem: Problem, clock: Clock) -> Band:
    """The band of a concrete problem."""
    domain = Domain(problem)
    with np.errstate(invalid="ignore"):
        points, weights, psi, slopes, curvatures = InitialState.of(problem, _POINTS[domain.dim - 1])
    potential = domain.potential(points, domain.all_cells)
    if not (np.isfinite(psi).all() and np.isfinite(potential).all()):
        raise ValueError(
            "The initial state or the potential is NaN or infinite somewhere. Give finite functions."
        )
    floor = float(potential.real.min())
    drives = tuple(_drives(domain, clock))
    if not psi.any():
        return Band(floor, None, drives, np.ones(domain.dim))

    a = domain.a(domain.all_cells)[:, None]
    applied = (potential - floor) * psi - a * curvatures.sum(0)
    mean = (weights * psi.conj() * applied).sum()
    spread = np.sqrt((weights * abs(applied - mean * psi) ** 2).sum())
    # The gradient also sees kinks, and growth towards a boundary, which the Laplacian misses.
    density = a * (abs(slopes) ** 2).sum(0) + (potential.real - floor) * abs(psi) ** 2
    energy = max(abs(mean), (weights * density).sum())
    roots = np.sqrt(energy), (spread / (2 * np.sqrt(energy)) if energy else 0.0)
    return Band(floor, roots, drives, _shares(weights, psi, slopes, curvatures))


def _shares(weights: NDArray, psi: NDArray, slopes: NDArray, curvatures: NDArray) -> NDArray:
    squares = (weights * abs(slopes) ** 2).sum((1, 2))
    if not squares.any():
        return np.ones(len(slopes))
    spreads = (weights * abs(curvatures + squares[:, None, None] * psi) ** 2).sum((1, 2))
    tops = np.sqrt(squares) + 1.5 * np.sqrt(spreads / np.maximum(squares, 1e-12 * squares.sum()))
    return (1.1 * tops / tops.max()).clip(0.2, 1)


def _drives(domain: Domain, clock: Clock) -> list[tuple[float, float]]:
    s, weights = gauss(4, 2**11)
    span, drives = clock.t1 - clock.t0, []
    for label, condition in enumerate(domain.conditions):
        faces = np.flatnonzero(domain.face_labels == label)
        if condition.g is None or not faces.size:
            continue
        offsets = domain.side_rule(faces, 0, (7,) * (domain.dim - 1))[0]
        points = domain.place(domain.topology.face_cells[faces, 0], offsets).reshape(-1, 1, domain.dim)
        points = points[:: -(-len(points) // 61)]
        before, g, after = (condition.g.at(points, clock.t0 + span * (s + j * 1e-5)) for j in (-1, 0, 1))
        rate = (after - before) / (2e-5 * span)
        if g.any() and np.isfinite(g).all():
            g, rate = g / abs(g).max(), 1j * np.nan_to_num(rate) / abs(g).max()
            total = (weights * abs(g) ** 2).sum()
            mean = (weights * (g.conj() * rate).real).sum() / total
            drives.append((mean, np.sqrt((weights * abs(rate - mean * g) ** 2).sum() / total)))
    return drives
