"""The nodes of a mesh at which ψ is singular: re-entrant corners in 2D, and poles of V."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from ..dg.domain import Domain
from ..mesh.locate import locate

# The number of points in the ring around a node that measures its angle.
_RAYS = 48
# V is sampled between each cell's centre and its corners, at these shares of that distance from the corner.
_APPROACH = np.array([1e-2, 1e-3, 1e-4])


class Corners(NamedTuple):
    """The re-entrant corners of the domain, or of a wall in it. ψ goes like r^ν there, with ν = π / angle.

    Attributes:
        nodes, points: Their numbers in the mesh, and their coordinates.
        exponents: ν.
        decays: The rate at which ψ decays in their wall.
    """

    nodes: Int[NDArray, " corners"]
    points: Float[NDArray, "corners d"]
    exponents: Float[NDArray, " corners"]
    decays: Float[NDArray, " corners"]

    @classmethod
    def of(cls, domain: Domain, frequency: float) -> "Corners":
        """Find the corners by sampling a ring around each node.

        A wall is where V/ħ exceeds the `frequency`.
        """
        if domain.dim != 2:
            return cls(np.zeros(0, int), np.zeros((0, domain.dim)), np.zeros(0), np.zeros(0))
        topology = domain.topology
        nodes = np.unique(topology.pieces)
        points = np.asarray(domain.mesh.points)[nodes]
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
        return cls(nodes[reentrant], points[reentrant], 1 / (2 * share[reentrant]), decays[reentrant])


def poles(domain: Domain) -> Float[NDArray, " nodes"]:
    """For each node, the s with which V diverges there like r⁻ˢ: 0 for a logarithm, NaN if V is finite."""
    topology, cells = domain.topology, domain.all_cells
    found = np.full(len(topology.points), np.nan)
    if domain.problem.potential_term.varies:
        corners = domain.corners(cells).reshape(len(cells), -1, 1, domain.dim)
        offsets = (corners * (1 - _APPROACH[:, None])).reshape(len(cells), -1, domain.dim)
        values = domain.potential(domain.place(cells, offsets), cells).reshape(-1, len(_APPROACH))
        further, nearer = abs(np.diff(values)).T
        diverges = (nearer > 0.9 * further) & (further > 1e-9 * abs(values[:, 0]))
        strengths = np.log10(nearer[diverges] / further[diverges]).clip(0)
        np.fmax.at(found, topology.pieces.ravel()[diverges], strengths)
    return found
