"""Chooses which part of V goes into the maps of the axes, and which scheme splits a step."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from ..._aliases import AxisPoints, Times
from ...dg.norms import square
from ...grid import CellAxis, Grid, Lines, matrices
from ...grid.arrays import along, broadcast_along, outer, part
from ...grid.axis import Axis
from ...grid.box import has_exact_kicks, has_exact_sweeps
from ...grid.fields import at_nodes
from ...grid.split import Split, at_centre
from ...problem import Problem
from ..aliases import AxisDensity, OnLattice

# Separate maps for blocks of lines are used if they make W this many times smoother. The thresholds here are
# heuristics.
_WORTH_BLOCKS = 10.0
# A grid has at most this many maps.
_MOST_MAPS = 40
# W counts as having jumps if its slopes fail to explain this share of its differences between nodes.
_UNEXPLAINED_SHARE = 0.1


def with_splitting(
    grid: Grid,
    problem: Problem,
    times: Times,
    densities: list[AxisDensity],
    breaks: list[AxisPoints],
    negligible: float,
) -> Grid:
    """The grid with its `Lines` and its scheme.

    The lines are those that leave the smoothest W where ψ is, according to its `densities`. V is sampled at
    the `times`, and a variation of W/ħ below the frequency `negligible` is ignored.
    """
    potential = at_nodes(problem.potential, grid, times) / problem.hbar
    mean = potential.mean(0, keepdims=True)
    shares = [own * axis.physical / ((own @ axis.physical) or 1.0) for own, axis in zip(densities, grid.axes)]
    weights = outer(shares)
    centres = [
        int(np.argmax(own / axis.weights * axis.inside + axis.inside)) for own, axis in zip(shares, grid.axes)
    ]

    def remainder_on(candidate: Grid) -> OnLattice:
        return Split.of(mean, candidate).remainder_of(potential, candidate)

    def unevenness(candidate: Grid) -> float:
        return _unevenness(remainder_on(candidate), weights)

    choices = [
        (centre, *np.flatnonzero(axis.inside)[[0, -1]].tolist()) for centre, axis in zip(centres, grid.axes)
    ]
    tried = list(zip(*choices)) if grid.with_cells and grid.dim > 1 else [tuple(centres)]
    best = min((replace(grid, lines=_single_lines(anchors, centres)) for anchors in tried), key=unevenness)
    if len(grid.with_cells) > 1 and unevenness(best) > negligible:
        blocks = replace(grid, lines=tuple(map(_lines_in_blocks, grid.axes, breaks, centres)))
        is_small = sum(map(blocks.blocks_along, blocks.with_cells)) <= _MOST_MAPS
        if blocks.has_blocks and is_small and _WORTH_BLOCKS * unevenness(blocks) < unevenness(best):
            return replace(blocks, scheme="Strang")

    terms = [(remainder_on(best), negligible)]
    if problem.nonlinearity is not None:
        terms.append((at_nodes(problem.nonlinearity_term.given, grid, times, "nonlinearity"), 0.0))
    if any(_has_jumps(values, grid, weights, least) for values, least in terms):
        scheme = "Strang"
    elif problem.source is not None or not (has_exact_sweeps(problem) and has_exact_kicks(problem)):
        scheme = "Richardson"
    elif (
        not grid.with_cells
        and problem.density_response.is_real
        and _is_hermitian(terms[0][0], grid)
        and not any(values.imag.any() for values, _ in terms[1:])
    ):
        # A kick that goes back in time would turn absorption into gain.
        scheme = "Blanes-Moan"
    else:
        scheme = "Chin" if problem.nonlinearity is None and not grid.components else "Richardson"
    return replace(best, scheme=scheme)


def largest_jump(
    grid: Grid, problem: Problem, times: Times, densities: list[AxisDensity], least_share: float
) -> float:
    """The largest difference of W/ħ between neighbouring nodes, where ψ has more than the `least_share`."""
    potential = at_nodes(problem.potential, grid, times) / problem.hbar
    remainder = Split.of(potential.mean(0, keepdims=True), grid).remainder_of(potential, grid)
    is_reached = _reached(densities, least_share)
    largest = 0.0
    for place in grid.places:
        if remainder.shape[place] > 1:
            between = part(is_reached, slice(1, None), place) | part(is_reached, slice(-1), place)
            largest = max(
                largest,
                float(
                    (
                        abs(np.diff(remainder if grid.components else remainder.real, axis=place)) * between
                    ).max()
                ),
            )
    return largest


def detunings(
    grid: Grid, problem: Problem, times: Times, densities: list[AxisDensity], least_share: float
) -> Float[NDArray, " 2"]:
    """Two measures of how far the components' energies over ħ lie apart.

    The first is the range of V's diagonal at the centre of the grid, plus the size of the couplings there.
    The second is the largest such range at the nodes where ψ has more than the `least_share` of the
    probability.
    """
    if not grid.components:
        return np.zeros(2)
    potential = at_nodes(problem.potential, grid, times) / problem.hbar
    diagonal = matrices.diagonal(potential, grid).real
    ranges = np.ptp(diagonal, axis=grid.component_place)
    is_reached = _reached(densities, least_share)
    couplings = abs(at_centre(potential, grid)).sum(1).max() - abs(at_centre(diagonal, grid)).sum(1).max()
    return np.array([at_centre(ranges, grid).max() + max(couplings, 0), (ranges * is_reached).max()])


def _reached(densities: list[AxisDensity], least_share: float) -> Bool[NDArray, "*nodes"]:
    """The mask of the nodes with more than that share of the probability, judging by its marginals."""
    return outer([own / (own.sum() or 1.0) for own in densities]) > least_share


def _is_hermitian(potential: OnLattice, grid: Grid) -> bool:
    if not grid.components:
        return not potential.imag.any()
    return np.allclose(potential, matrices.adjoint(potential, grid), 1e-12, 0)


def _single_lines(anchors: tuple[int, ...], centres: list[int]) -> tuple[Lines, ...]:
    return tuple(Lines((0,), (anchor,), centre) for anchor, centre in zip(anchors, centres))


def _lines_in_blocks(axis: Axis, breaks: AxisPoints, centre: int) -> Lines:
    """One block between each two breaks, represented by its node that is nearest to the centre."""
    starts = [0, *np.searchsorted(axis.nodes, breaks).tolist()] if isinstance(axis, CellAxis) else [0]
    stops = [*starts[1:], axis.size]
    return Lines(tuple(starts), tuple(min(max(centre, a), b - 1) for a, b in zip(starts, stops)), centre)


def _unevenness(values: OnLattice, weights: Float[NDArray, "*nodes"]) -> float:
    """The weighted root mean square of the differences between neighbouring nodes, at the worst time."""
    total = np.zeros(len(values))
    for place in range(-weights.ndim, 0):
        if values.shape[place] > 1:
            between = np.maximum(part(weights, slice(1, None), place), part(weights, slice(-1), place))
            total += (square(np.diff(values, axis=place)) * between).reshape(len(values), -1).sum(1)
    return float(np.sqrt(total.max()))


def _has_jumps(values: OnLattice, grid: Grid, weights: Float[NDArray, "*nodes"], negligible: float) -> bool:
    """Whether the differences between neighbouring nodes disagree with the slopes at those nodes."""
    wrong = 0.0
    for axis, place in zip(grid.axes, grid.places):
        if values.shape[place] > 1:
            slopes = along(axis.derivative, values, place)
            mean = (part(slopes, slice(1, None), place) + part(slopes, slice(-1), place)) / 2
            misses = np.diff(values, axis=place) - mean * broadcast_along(np.diff(axis.nodes), place)
            between = np.minimum(part(weights, slice(1, None), place), part(weights, slice(-1), place))
            wrong += grid.total(square(misses) * between).sum(tuple(grid.places)).max()
    return bool(np.sqrt(wrong) > max(negligible, _UNEXPLAINED_SHARE * _unevenness(values, weights)))
