"""The mesh on which a problem's potential is smooth in every cell, as far as that can be had."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..mesh.compare import place
from ..problem import Problem
from .line import pieces_of
from .subdivision import Subdivision


class Survey(NamedTuple):
    """A `subdivision` with nodes on V's breaks, and what is left unresolved.

    Attributes:
        spots: Points (m, d) at which V/ħ differs from a polynomial on the cell.
        areas: The integral of that difference around each.
    """

    subdivision: Subdivision
    spots: NDArray
    areas: NDArray


def survey(problem: Problem, frequency: float) -> Survey:
    """For a concrete problem. A change of V/ħ by `frequency` on a hundredth of the domain cannot matter."""
    subdivision = Subdivision(problem.mesh._topology)
    dim = problem.mesh.dim
    if not problem._potential.varies or dim > 1:
        return Survey(subdivision, np.zeros((0, dim)), np.zeros(0))
    cells = np.sort(intervals(problem), axis=0)

    def potential(x: NDArray) -> NDArray:
        return finite_potential(problem, x[:, None])

    pieces = pieces_of(potential, cells, problem._potential.breaks(0), frequency * np.ptp(cells) / 100)
    middles = (pieces.lows + pieces.highs) / 2
    return Survey(subdivision.at(pieces.highs, problem), middles[:, None], pieces.areas)


def intervals(problem: Problem) -> NDArray:
    """The ends (cells, 2) of a 1D problem's cells."""
    return np.asarray(problem.mesh.points)[problem.mesh._topology.pieces[:, 0], 0]


def finite_potential(problem: Problem, points: NDArray) -> NDArray:
    """V/ħ at points (…, d), for a potential that is a function."""
    with np.errstate(all="ignore"):
        values = problem.potential.at(points) / problem.hbar
    if not (finite := np.isfinite(values)).all():
        raise ValueError(
            f"The potential is NaN or infinite at {place(points[~finite][0])}. Give a function that is "
            "finite inside the domain, or Sampled data that covers it. A wall may be any finite height."
        )
    return values
