"""Which part of V goes into the maps of the axes, and which scheme splits a step."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...dg.norms import square
from ...grid import CellAxis, Grid, Lines, matrices
from ...grid.arrays import along, lying, outer, part
from ...grid.axis import Axis
from ...grid.box import has_exact_kicks, has_exact_sweeps
from ...grid.fields import at_nodes
from ...grid.split import Split, at_centre
from ...problem import Problem

# Each block of lines has maps of its own, which are worth having if they make W so many times as smooth. No
# grid has more than so many.
_WORTH_BLOCKS = 10.0
_MOST_MAPS = 40
# W has jumps if its slopes fail to explain this share of its differences from node to node.
_JUMPY = 0.1


def with_splitting(
    grid: Grid,
    problem: Problem,
    times: NDArray,
    densities: list[NDArray],
    breaks: list[NDArray],
    negligible: float,
) -> Grid:
    """The grid with the lines that leave the smoothest W where ψ has these `densities`, and with its scheme.

    V is looked at at the `times`. A W/ħ that varies by the `negligible` frequency cannot matter.
    """
    potential = at_nodes(problem.potential, grid, times) / problem.hbar
    mean = potential.mean(0, keepdims=True)
    shares = [own * axis.physical / ((own @ axis.physical) or 1.0) for own, axis in zip(densities, grid.axes)]
    weights = outer(shares)
    centres = [
        int(np.argmax(own / axis.weights * axis.inside + axis.inside)) for own, axis in zip(shares, grid.axes)
    ]

    def rest_of(candidate: Grid) -> NDArray:
        return Split.of(mean, candidate).rest_of(potential, candidate)

    def unevenness(candidate: Grid) -> float:
        return _unevenness(rest_of(candidate), weights)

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

    terms = [(rest_of(best), negligible)]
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
    grid: Grid, problem: Problem, times: NDArray, densities: list[NDArray], faint: float
) -> float:
    """Of W/ħ from one node to the next, where ψ has more than a `faint` share of the probability."""
    potential = at_nodes(problem.potential, grid, times) / problem.hbar
    rest = Split.of(potential.mean(0, keepdims=True), grid).rest_of(potential, grid)
    is_reached = outer([own / (own.sum() or 1.0) for own in densities]) > faint
    largest = 0.0
    for place in grid.places:
        if rest.shape[place] > 1:
            between = part(is_reached, slice(1, None), place) | part(is_reached, slice(-1), place)
            largest = max(
                largest,
                float((abs(np.diff(rest if grid.components else rest.real, axis=place)) * between).max()),
            )
    return largest


def detunings(
    grid: Grid, problem: Problem, times: NDArray, densities: list[NDArray], faint: float
) -> NDArray:
    """The range of the diagonal of V/ħ: at the centre of the grid, and the largest where ψ is not `faint`."""
    if not grid.components:
        return np.zeros(2)
    potential = at_nodes(problem.potential, grid, times) / problem.hbar
    diagonal = matrices.diagonal(potential, grid).real
    ranges = np.ptp(diagonal, axis=grid.component_place)
    is_reached = outer([own / (own.sum() or 1.0) for own in densities]) > faint
    couplings = abs(at_centre(potential, grid)).sum(1).max() - abs(at_centre(diagonal, grid)).sum(1).max()
    return np.array([at_centre(ranges, grid).max() + max(couplings, 0), (ranges * is_reached).max()])


def _is_hermitian(potential: NDArray, grid: Grid) -> bool:
    if not grid.components:
        return not potential.imag.any()
    return np.allclose(potential, matrices.adjoint(potential, grid), 1e-12, 0)


def _single_lines(anchors: tuple[int, ...], centres: list[int]) -> tuple[Lines, ...]:
    return tuple(Lines((0,), (anchor,), centre) for anchor, centre in zip(anchors, centres))


def _lines_in_blocks(axis: Axis, breaks: NDArray, centre: int) -> Lines:
    """A block between each two breaks, with the line through its node that is nearest to the centre."""
    starts = [0, *np.searchsorted(axis.nodes, breaks).tolist()] if isinstance(axis, CellAxis) else [0]
    stops = [*starts[1:], axis.size]
    return Lines(tuple(starts), tuple(min(max(centre, a), b - 1) for a, b in zip(starts, stops)), centre)


def _unevenness(values: NDArray, weights: NDArray) -> float:
    """The root mean square of the differences between neighbouring nodes, at the worst time."""
    total = np.zeros(len(values))
    for place in range(-weights.ndim, 0):
        if values.shape[place] > 1:
            between = np.maximum(part(weights, slice(1, None), place), part(weights, slice(-1), place))
            total += (square(np.diff(values, axis=place)) * between).reshape(len(values), -1).sum(1)
    return float(np.sqrt(total.max()))


def _has_jumps(values: NDArray, grid: Grid, weights: NDArray, negligible: float) -> bool:
    """Whether the differences between neighbouring nodes disagree with the slopes at those nodes."""
    wrong = 0.0
    for axis, place in zip(grid.axes, grid.places):
        if values.shape[place] > 1:
            slopes = along(axis.derivative, values, place)
            mean = (part(slopes, slice(1, None), place) + part(slopes, slice(-1), place)) / 2
            misses = np.diff(values, axis=place) - mean * lying(np.diff(axis.nodes), place)
            between = np.minimum(part(weights, slice(1, None), place), part(weights, slice(-1), place))
            wrong += grid.total(square(misses) * between).sum(tuple(grid.places)).max()
    return bool(np.sqrt(wrong) > max(negligible, _JUMPY * _unevenness(values, weights)))
