"""Re-entrant corners in 2D, of the domain or of a wall in it. ψ goes like r^ν there, with ν = π / angle."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..dg.domain import Domain
from ..mesh.locate import locate

_RAYS = 48


class Corners(NamedTuple):
    """Their `points` (m, 2), their `exponents` ν, and the rate at which ψ `decays` in their wall."""

    points: NDArray
    exponents: NDArray
    decays: NDArray

    @classmethod
    def of(cls, domain: Domain, frequency: float) -> "Corners":
        """Those at the mesh's nodes, from a ring of points around each. Walls are above the `frequency`."""
        if domain.dim != 2:
            return cls(np.zeros((0, domain.dim)), np.zeros(0), np.zeros(0))
        topology = domain.topology
        points = np.asarray(domain.mesh.points)[np.unique(topology.pieces)]
        angles = 2 * np.pi * (np.arange(_RAYS) + 0.5) / _RAYS
        radius = max(1e-2 * topology.extents.min(), 1e-7 * np.ptp(topology.bounds, axis=0).max())
        ring = (points[:, None] + radius * np.stack([np.cos(angles), np.sin(angles)], -1)).reshape(-1, 2)
        cells = locate(domain.mesh, ring)
        inside = cells >= 0
        squares: NDArray = np.full(len(ring), np.inf)
        squares[inside] = (domain.potential(ring[inside], cells[inside]).real - frequency) / domain.a(
            cells[inside]
        )
        squares = squares.reshape(-1, _RAYS)
        share = (squares <= 0).mean(1)
        reentrant = (share > 0.53) & (share < 1)
        decays = np.sqrt(np.where(squares > 0, squares, np.inf).min(1))
        return cls(points[reentrant], 1 / (2 * share[reentrant]), decays[reentrant])
