"""Starting points for tuning a given basis, from the mean and the spread of the initial wavevector."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray

from .._aliases import CellNumbers
from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..problem import Problem
from ..survey.band import Packet, measure_band

# The spreads that are tried, as multiples of the data's own. Small cells favour small ones.
_WIDTHS = 1.0, 0.5, 1.5


class Guess(NamedTuple):
    """One way to distribute the waves of a basis over the spectrum of a `packet`.

    Attributes:
        potentials, a: V/ħ and ħ/2m on each cell.
        width: The spread of the waves, as a multiple of the packet's.
        reflections: Whether the waves come in pairs ±k, so that they can also hold a reflected packet.
    """

    packet: Packet
    potentials: Float[NDArray, " cells"]
    a: Float[NDArray, " cells"]
    width: float
    reflections: bool

    def along(self, axis: int) -> "Guess":
        """The guess for one factor of a product basis. The first factor takes the potential energy."""
        mean, spread, frequency, _ = self.packet
        kinetic = self.a.mean() * (mean**2 + spread**2)
        frequency = kinetic[axis] + (frequency - kinetic.sum() if axis == 0 else 0)
        bandwidth = self.a.mean() * spread[axis] * np.sqrt(4 * mean[axis] ** 2 + 2 * spread[axis] ** 2)
        packet = Packet(mean[axis, None], spread[axis, None], frequency, bandwidth)
        return self._replace(packet=packet, potentials=self.potentials * (axis == 0))

    def frequencies(self, n: int) -> Float[NDArray, " n"]:
        """The Gauss–Hermite points of the packet's distribution of frequencies."""
        return self.packet.frequency + self.width * self.packet.bandwidth * hermegauss(n)[0]

    def wavevectors(self, n: int, cells: CellNumbers) -> Inexact[NDArray, "cells n d"]:
        mean, dim = self.packet.mean, len(self.packet.mean)
        offsets = self.width * self.packet.spread * _cloud(n, dim)
        if not self.reflections:
            return np.tile(mean + offsets, (len(cells), 1, 1))
        ahead = self.frequencies(n - n // 2)
        back = self.frequencies(n // 2) if n > 1 else np.zeros(0)
        k = np.sqrt((np.append(ahead, back) - self.potentials[cells, None]) / self.a[cells, None] + 0j)
        size = np.linalg.norm(mean)
        forward = mean / size if size else np.eye(dim)[0]
        # The waves keep their offsets across the direction of motion, or they would all be parallel.
        sideways = offsets - np.outer(offsets @ forward, forward)
        return (k * np.where(np.arange(n) < len(ahead), 1, -1))[..., None] * forward + sideways


def guesses(problem: Problem, clock: Clock) -> Iterator[Guess]:
    """There are none if the initial state is zero."""
    if (packet := measure_band(problem, clock, 0.0).packet) is not None:
        domain = Domain(problem)
        potentials = domain.potential(np.asarray(domain.centres), domain.all_cells).real
        for reflections in (False, True):
            for width in _WIDTHS:
                yield Guess(packet, potentials, domain.a(domain.all_cells), width, reflections)


def _cloud(n: int, dim: int) -> Float[NDArray, "n d"]:
    """n points that are spread like a standard normal distribution, and lie on no simple curve."""
    if dim == 1:
        return hermegauss(n)[0][:, None]
    j = np.arange(n)
    radii = np.sqrt(-dim * np.log1p(-j / (n + 1)))
    angles = np.pi * (3 - np.sqrt(5)) * j
    heights = (j * np.sqrt(2) % 1 * 2 - 1) * (dim == 3)
    flat = np.sqrt(1 - heights**2)
    return radii[:, None] * np.stack([flat * np.cos(angles), flat * np.sin(angles), heights], -1)[:, :dim]
