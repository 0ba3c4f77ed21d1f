"""Starting points for a given basis, from the mean and the spread of the initial state's wavevector."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray

from ..dg.domain import Domain
from ..problem import Problem
from ..problem.initial import InitialState

# The spreads that are tried, as multiples of the data's own. Small cells favour small ones.
_WIDTHS = 1.0, 0.5, 1.5
_POINTS = 2**14


class Packet(NamedTuple):
    """The initial state as a Gaussian packet.

    Attributes:
        mean, spread: Of the wavevector, (d,).
        frequency, bandwidth: Likewise of the energy over ħ.
        potentials, a: V/ħ and ħ/2m on each cell.
    """

    mean: NDArray
    spread: NDArray
    frequency: float
    bandwidth: float
    potentials: NDArray
    a: NDArray

    @classmethod
    def of(cls, problem: Problem) -> "Packet | None":
        """None if the state is zero, or not finite."""
        domain = Domain(problem)
        with np.errstate(invalid="ignore"):
            points, weights, psi, slopes, curvatures, norm = InitialState.of(problem, _POINTS)
        if not 0 < norm < np.inf:
            return None
        mean = (weights * (psi.conj() * slopes).imag).sum((1, 2))
        squares = (weights * abs(slopes) ** 2).sum((1, 2))
        a = domain.a(domain.all_cells)
        applied = domain.potential(points, domain.all_cells).real * psi - a[:, None] * curvatures.sum(0)
        frequency = (weights * psi.conj() * applied).sum().real
        bandwidth = np.sqrt((weights * abs(applied - frequency * psi) ** 2).sum())
        potentials = domain.potential(np.asarray(domain.centres), domain.all_cells).real
        return cls(mean, np.sqrt(np.maximum(squares - mean**2, 0)), frequency, bandwidth, potentials, a)

    def along(self, axis: int) -> "Packet":
        """What one factor of a product sees."""
        k = self.mean[axis, None]
        spread = self.spread[axis, None]
        a = self.a.mean()
        others = a * ((self.mean**2 + self.spread**2).sum() - (k**2 + spread**2).sum())
        frequency = self.frequency - others if axis == 0 else a * (k**2 + spread**2).sum()
        bandwidth = a * np.sqrt((4 * k**2 + 2 * spread**2) * spread**2).sum()
        return Packet(k, spread, frequency, bandwidth, self.potentials * (axis == 0), self.a)

    def frequencies(self, n: int, width: float) -> NDArray:
        return self.frequency + width * self.bandwidth * hermegauss(n)[0]

    def waves(self, n: int, cells: NDArray, width: float, echoes: bool) -> NDArray:
        """n wavevectors (cells, n, d). With `echoes` they come in pairs ±k, at each cell's own V."""
        dim = len(self.mean)
        if not echoes:
            return np.tile(self.mean + width * self.spread * _cloud(n, dim), (len(cells), 1, 1))
        ahead = self.frequencies(n - n // 2, width)
        back = self.frequencies(n // 2, width) if n > 1 else np.zeros(0)
        k = np.sqrt((np.append(ahead, back) - self.potentials[cells, None]) / self.a[cells, None] + 0j)
        size = np.linalg.norm(self.mean)
        forward = self.mean / size if size else np.eye(dim)[0]
        # A sideways share of the data's own size keeps the waves apart.
        aside = width * self.spread * _cloud(n, dim)
        aside -= np.outer(aside @ forward, forward)
        return (k * np.where(np.arange(n) < len(ahead), 1, -1))[..., None] * forward + aside


class Guess(NamedTuple):
    """One way to spread a basis over a `packet`."""

    packet: Packet
    width: float
    echoes: bool


def guesses(problem: Problem) -> Iterator[Guess]:
    if (packet := Packet.of(problem)) is not None:
        yield from (Guess(packet, width, echoes) for echoes in (False, True) for width in _WIDTHS)


def _cloud(n: int, dim: int) -> NDArray:
    """n points (n, d) that are spread like a standard normal distribution, and lie on no simple curve."""
    if dim == 1:
        return hermegauss(n)[0][:, None]
    j = np.arange(n)
    radii = np.sqrt(-dim * np.log1p(-j / (n + 1)))
    angles = np.pi * (3 - np.sqrt(5)) * j
    heights = (j * np.sqrt(2) % 1 * 2 - 1) * (dim == 3)
    flat = np.sqrt(1 - heights**2)
    return radii[:, None] * np.stack([flat * np.cos(angles), flat * np.sin(angles), heights], -1)[:, :dim]
