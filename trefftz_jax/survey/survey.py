"""Subdivide a problem's mesh so that its potential is smooth within every cell, as far as possible."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from .._aliases import Points, Values
from ..dg.domain import Domain
from ..exceptions import ResolutionWarning, warn
from ..mesh.compare import place
from ..mesh.locate import locate
from ..problem import Problem
from .aliases import Intervals, PlaceMask, Places
from .lattice import Scan
from .line import SCAN, Pieces, pieces_of
from .narrow import NarrowFeature, narrow_features
from .subdivision import Subdivision
from .zeros import zeros_along


class Survey(NamedTuple):
    """A `subdivision` with nodes on V's breaks and singular points, and what it leaves unresolved in 1D.

    In 2D and 3D what is unresolved depends on the cells that the solver goes on to choose; see `Roughness`.

    Attributes:
        spots: Points at which V/ħ differs from a polynomial on the cell.
        areas: The integral of that difference around each point.
    """

    subdivision: Subdivision
    spots: Float[NDArray, "spots d"]
    areas: Float[NDArray, " spots"]


def survey(problem: Problem, frequency: float, narrow: list[NarrowFeature] | None = None) -> Survey:
    """Survey the potential of a concrete problem.

    A feature is ignored if it matters less than a change of V/ħ by `frequency` on a hundredth of the domain.
    A caller that has the `narrow_features` for this frequency already may pass them as `narrow`.
    """
    subdivision = Subdivision(problem.mesh.topology)
    dim = problem.mesh.dim
    if problem.potential_term.varies and dim == 1:
        cells = np.sort(intervals(problem), axis=0)
        pieces = _smooth_pieces(problem, cells, frequency * np.ptp(cells) / 100)
        _refuse_collapse(problem, np.union1d(cells, pieces.highs), cells)
        middles = (pieces.lows + pieces.highs) / 2
        return Survey(subdivision.at(pieces.highs, problem), middles[:, None], pieces.areas)
    if problem.potential_term.varies:
        narrow = narrow_features(problem, frequency) if narrow is None else narrow
        if Domain(problem).is_grid:
            subdivision = _on_grid(problem, subdivision, frequency, narrow)
        else:
            _warn_of_narrow_features(problem, narrow)
    return Survey(subdivision, np.zeros((0, dim)), np.zeros(0))


def _smooth_pieces(problem: Problem, cells: Intervals, negligible: float) -> Pieces:
    """The pieces of a 1D mesh on which V is smooth. V's formulas and tables say where to look."""
    potential = problem.potential_term
    probes = np.linspace(cells.min(), cells.max(), 9)
    rows = np.concatenate([potential.breaks(0), *(own.table_rows(probes) for own in potential.functions)])

    def may_hide(x: Places) -> PlaceMask:
        return np.any([own.may_hide_features(x) for own in potential.functions], axis=0)

    # A V that changes is sampled at several times, so its scan is coarser.
    scan = SCAN // 4 if potential.is_timed or problem.source is not None else SCAN
    joints = zeros_along(problem, np.zeros(1), 0)
    return pieces_of(partial(_beside_poles, problem), cells, joints, negligible, scan, may_hide, rows)


def _beside_poles(problem: Problem, x: Places) -> Values:
    """V/ħ in 1D. A point that falls exactly on a pole, as may happen by symmetry, is shifted a little."""
    with np.errstate(all="ignore"):
        values = problem.potential_at(x[:, None]) / problem.hbar
    if np.isfinite(values).all():
        return values
    shift = 1e-15 * np.ptp(problem.mesh.topology.bounds) + np.spacing(abs(x))
    return finite_potential(problem, (x + shift * ~np.isfinite(values))[:, None])


def _refuse_collapse(problem: Problem, nodes: Places, cells: Intervals) -> None:
    """Refuse a V that falls like −ħ²/8mx² (Hardy's bound) or faster. ψ would fall into the singular point."""
    distances = np.outer([-1, 1], [1e-6, 1e-7]) * np.ptp(cells)
    x = nodes[:, None, None] + distances
    holders = locate(problem.mesh, x.reshape(-1, 1))
    inside = holders >= 0
    strengths = np.zeros(x.size)
    potential = finite_potential(problem, x.reshape(-1, 1)[inside]).real
    strengths[inside] = potential / Domain(problem).a(holders[inside])
    strengths = strengths.reshape(x.shape) * distances**2
    falls = (strengths < -0.2475).all(2) & (strengths[..., 1] < 0.9 * strengths[..., 0])
    if falls.any():
        raise ValueError(
            f"Near x = {nodes[falls.any(1)][0]:.6g} the potential falls like −ħ²/8mx² or faster, so the "
            "answer depends on how that is cut off. Smooth V there. If this is a radial equation in 2D with "
            "no angular momentum, solve it on a 2D mesh."
        )


def _on_grid(
    problem: Problem, subdivision: Subdivision, frequency: float, narrow: list[NarrowFeature]
) -> Subdivision:
    topology = problem.mesh.topology

    def potential(points: Points) -> Values:
        return problem.potential_at(points) / problem.hbar

    with np.errstate(all="ignore"):
        scan = Scan(potential, topology.bounds)
        _require_finite(scan.values, scan.points)
        singular = scan.singular_points(10 * frequency)
        places = [np.append(singular[:, j], scan.breaks(j, 10 * frequency)) for j in range(topology.dim)]
    for feature in narrow:
        places[feature.axis] = np.append(places[feature.axis], feature.nodes)
    return subdivision.with_nodes(places)


def _warn_of_narrow_features(problem: Problem, narrow: list[NarrowFeature]) -> None:
    """Warn of a narrow feature inside a cell. Only a rectangular mesh can be given a row of nodes on it."""
    for axis, point, nodes in narrow:
        ends = nodes.mean() + np.ptp(nodes) * np.array([-1, 1])
        cells = locate(problem.mesh, np.where(np.arange(len(point)) == axis, ends[:, None], point))
        if cells[0] == cells[1] >= 0:
            warn(
                ResolutionWarning(
                    f"The potential, or another term, has a feature at {place(point)} that is too narrow for "
                    "the cells of this mesh, and may be missed. Make it a region of the mesh, or use "
                    "Mesh.grid."
                )
            )
            return


def intervals(problem: Problem) -> Intervals:
    """The ends of a 1D problem's cells."""
    return np.asarray(problem.mesh.points)[problem.mesh.topology.pieces[:, 0], 0]


def finite_potential(problem: Problem, points: Points, cells: Int[NDArray, " cells"] | None = None) -> Values:
    """V/ħ at some points, for a potential that is a function. Their `cells` spare a search for those."""
    with np.errstate(all="ignore"):
        values = (
            problem.potential_at(points)
            if cells is None
            else problem.capped(problem.potential_term.at(points, cells))
        )
        values = values / problem.hbar
    _require_finite(values, points)
    return values


def _require_finite(values: Values, points: Points) -> None:
    if not (finite := np.isfinite(values)).all():
        raise ValueError(
            f"The potential is NaN or infinite at {place(points[~finite][0])}. Give a function that is "
            "finite inside the domain, or Sampled data that covers it. A wall may be any finite height."
        )
