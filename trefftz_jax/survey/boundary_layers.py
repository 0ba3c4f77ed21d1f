"""Boundary layers: thin cells just inside the steep walls of a rectangular mesh, in which ψ decays."""

from collections import defaultdict

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from ..dg.domain import Domain
from ..problem import Problem
from .subdivision import Subdivision

# Cells that resolve a wavenumber k also resolve a decay rate of up to this multiple of k / ln(1 / tol).
_STEEP = 18
# A boundary layer is at least the first share of the domain thick. It is left out if it would take more than
# the second share of its cell.
_THINNEST = 3e-8
_THICKEST = 0.3


def with_boundary_layers(
    problem: Problem, surveyed: Subdivision, frequency: float, tol: float
) -> Subdivision:
    """The mesh with nodes where a wave of that frequency has decayed to `tol` inside a wall.

    A mesh that is not rectangular is returned as it is.
    """
    domain = Domain(surveyed.of(problem))
    topology = domain.topology
    if topology.axes is None or topology.outer.all():
        return surveyed
    faces = np.flatnonzero(~topology.outer)
    squares = _squares(domain, faces, frequency)
    k = np.sqrt(abs(squares))
    # A wall that shifts the phase of a reflected wave by far less than `tol` acts as a hard wall, and needs
    # none.
    steep = (k > _STEEP / np.log(1 / min(tol, 0.1)) * k[::-1]) & (k * tol < 1e4 * k[::-1])
    exposed = (squares < 0) & steep

    depths: dict[tuple, float] = defaultdict(float)
    for side, row in zip(*np.nonzero(exposed.any(2))):
        cell = topology.face_cells[faces[row], side]
        corners = topology.points[topology.face_nodes[faces[row], side]]
        axis = np.ptp(corners, axis=0).argmin()
        decay = k[side, row][exposed[side, row]].min()
        lengths = max(2.0, 1 + np.log(2 * k[1 - side, row].max() / (decay * tol)))
        share = lengths / (decay * np.ptp(domain.corners(cell[None])[..., axis]))
        across = 2 * (topology.centres[cell, axis] - corners[0, axis])
        depth = max(share * abs(across), _THINNEST * np.ptp(topology.axes[axis]))
        if depth < _THICKEST * abs(across):
            wall = axis, corners[0, axis], np.sign(across)
            depths[wall] = max(depths[wall], depth)
    places = [
        [x + sign * depth for (j, x, sign), depth in depths.items() if j == axis]
        for axis in range(domain.dim)
    ]
    return surveyed.with_nodes([np.array(own) for own in places])


def _squares(domain: Domain, faces: Int[NDArray, " faces"], frequency: float) -> Float[NDArray, "2 faces q"]:
    """k² on both sides of some faces.

    V may vary along these large faces, so it is sampled at several points.
    """
    cells = domain.topology.face_cells[faces].T.ravel()
    offsets = np.concatenate([domain.side_rule(faces, side, (7,) * (domain.dim - 1))[0] for side in (0, 1)])
    potential = domain.potential(domain.place(cells, offsets * (1 - 1e-6)), cells)
    return ((frequency - potential.real) / domain.a(cells)[:, None]).reshape(2, len(faces), -1)
