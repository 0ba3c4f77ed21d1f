"""The functions of a problem that was marched on a grid, as records of their samples.

The user's mesh may be a single cell. So they are sampled on boxes, which are halved until polynomials hold
the function, and which reach out behind the open sides where it goes on.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular

from ..grid import Grid
from ..grid.arrays import along
from ..grid.box import conditions_on_sides, label_breaks
from ..grid.cells import reference_cell
from ..grid.rules import LineRule
from ..mesh.clock import Clock
from ..mesh.locate import cells_on_lattice
from ..problem import Open, Problem, Sampled
from ..problem.coefficients import Potential
from .archive import Record, pairs
from .samples import Sampler, encode_table, is_table, on_cells
from .stand_ins import SampledOnBoxes

# For 1D, 2D and 3D: the Gauss points along each edge of a box; the share of the function's size in a box that
# its top coefficients may have; and the samples that a function may always have, however small the grid is.
_ORDERS = 16, 12, 12
_ACCURACY = 1e-11, 1e-9, 1e-7
_SAMPLES = 2**12, 2**18, 2**20
_MOST_HALVINGS = 30
# The edges of the boxes behind an open side, in lengths of the domain.
_BEHIND = np.array([0.5, 2, 8, 64])
# Beyond the march's own samples they end where a misfit is larger than this.
_ROUGH = 1e-5
# A V that changes is known only within the run, and is kept less closely. Its boxes are fitted at about so
# many times. It may have two intervals of time for each step, or else so many.
_ACCURACY_IF_TIMED = 1e-7
_GLANCES = 12
_FEWEST_INTERVALS = 32
# Its terms are found from about so many samples. In 1D, 2D and 3D they hold no more than so many numbers.
_SKETCH = 2**20
_MOST_NUMBERS = 2**17, 2**19, 2**21

OnLattice = Callable[[Sequence[NDArray], NDArray], NDArray]
"""From each axis's points and some times, to values (times, x, y, …) whose axes may have the length 1."""


class _Layout(NamedTuple):
    """The `edges` of the boxes that a march needed, and the sides (d, 2) at which a function `goes_on`."""

    grid: Grid
    edges: list[NDArray]
    goes_on: NDArray


def on_panels(problem: Problem, grid: Grid, clock: Clock) -> Sampler:
    topology = grid.topology
    is_open = np.array(
        [[isinstance(own, Open) and not own.lead for own in sides] for sides in conditions_on_sides(problem)]
    )

    def table_of(term: Potential, name: str) -> Sampled:
        def f(lines: Sequence[NDArray], times: NDArray) -> NDArray:
            return term.on_lattice(lines, times, partial(cells_on_lattice, topology, lines))

        if is_table(term.given):
            return term.given.held.value
        edges = list(map(np.union1d, _edges(grid, name), label_breaks(topology, term.regions)))
        layout = _Layout(grid, edges, is_open & [[not len(term.breaks(j))] for j in range(grid.dim)])
        return _changing(f, layout, clock) if term.is_timed else _static(f, layout)

    def in_region(name: str, item: Any) -> Any:
        if not callable(item):
            return item
        table = table_of(Potential.of(item, topology, None), name)
        if not np.isfinite(table.values).all():
            raise ValueError("it is not defined on the whole domain")
        return encode_table(table)

    def encode_term(term: Potential, name: str) -> Record | list:
        if callable(term.given):
            return encode_table(table_of(term, name))
        # Each region's function is sampled apart, so that the jumps between them stay sharp.
        with suppress(ValueError):
            return pairs(dict(sorted(term.given.items())), partial(in_region, name))
        if topology.axes is not None:
            return encode_table(table_of(term, name))
        times, order = _intervals(clock, _GLANCES), _ORDERS[grid.dim - 1]
        return on_cells(problem, order, order, np.column_stack([times[:-1], times[1:]]))(term, name)

    return encode_term


def _edges(grid: Grid, term: str) -> list[NDArray]:
    """Along each axis: the sides, the edges of any cells, and how far the march sampled a term."""
    found = []
    for axis, sides in zip(grid.axes, grid.topology.bounds.T):
        sampled = axis.samples.clip(*axis.limits(term))
        ends = min(sampled.min(), sides[0]), max(sampled.max(), sides[1])
        found.append(np.unique([*axis.panels[0][1:-1], *sides, *ends]))
    return found


def _intervals(clock: Clock, count: int) -> NDArray:
    """The edges of about so many intervals of whole slabs. V can only be switched where one of them ends."""
    schedule = clock.schedule
    even = np.linspace(0, schedule.steps, count + 1).round().astype(int)
    return clock.edge(np.union1d(even, schedule.stretches[0]))


def _static(f: OnLattice, layout: _Layout) -> SampledOnBoxes:
    dim = layout.grid.dim
    edges = _boxes(f, layout, np.zeros(1), _ACCURACY[dim - 1], _SAMPLES[dim - 1])
    return SampledOnBoxes(_quietly(f, _points(edges, _ORDERS[dim - 1]), np.zeros(1)), edges)


def _changing(f: OnLattice, layout: _Layout, clock: Clock) -> SampledOnBoxes:
    """V(x, t) ≈ Σ cⱼ(t) V(x, tⱼ). The tⱼ and the cⱼ are found from V at all times, but at fewer points."""
    grid = layout.grid
    order, accuracy = _ORDERS[grid.dim - 1], _ACCURACY_IF_TIMED
    intervals = _intervals(clock, _GLANCES)
    glances = intervals[:-1] + np.diff(intervals) * np.random.default_rng(0).uniform(size=len(intervals) - 1)
    glances = glances[:: max(1, len(glances) // _GLANCES)]
    edges = _boxes(f, layout, glances, accuracy, _SAMPLES[grid.dim - 1] // 4)
    floor = _floor(f, glances, grid)
    lines = _points(edges, order)

    def sketch(times: Sequence[NDArray]) -> NDArray:
        count = round((_SKETCH / len(times[0])) ** (1 / grid.dim))
        fewer = [line[np.unique(np.linspace(0, len(line) - 1, max(count, 4)).astype(int))] for line in lines]
        values = _quietly(f, fewer, times[0])
        return np.broadcast_to(values, (len(times[0]), *values.shape[1:])).reshape(len(times[0]), -1).T

    most = order * max(_FEWEST_INTERVALS, 2 * clock.schedule.steps)
    (intervals,), samples, _ = _refined(sketch, [_intervals(clock, 1)], order, accuracy, floor, most)
    (times,) = _points([intervals], order)
    # Each place is scaled, so that a wall drowns no other.
    samples = np.nan_to_num(samples, posinf=0, neginf=0)
    triangle, pivots = qr(
        samples / abs(samples).max(1, keepdims=True, initial=floor), mode="r", pivoting=True
    )
    sizes = abs(triangle.diagonal())
    first = _quietly(f, lines, times[:1])
    if not sizes[0]:
        return SampledOnBoxes(first, [*edges, intervals], np.ones((1, len(times))))
    terms = min((sizes > accuracy * sizes[0]).sum(), max(4, _MOST_NUMBERS[grid.dim - 1] // first.size))
    factors = solve_triangular(triangle[:terms, :terms], triangle[:terms])[:, np.argsort(pivots)]
    return SampledOnBoxes(_quietly(f, lines, times[pivots[:terms]]), [*edges, intervals], factors)


def _boxes(f: OnLattice, layout: _Layout, times: NDArray, accuracy: float, samples: int) -> list[NDArray]:
    """The edges of boxes on which polynomials hold a function at some times, with about so many samples.

    The boxes that the march needed come first. Further ones are added behind the open sides, for a later
    stage, as long as the samples suffice and the function is defined there.
    """
    grid, edges, goes_on = layout
    order, floor = _ORDERS[grid.dim - 1], _floor(f, times, grid)
    most = max(samples, 4 * grid.size, 2 * prod(order * (len(own) - 1) for own in edges))

    def refined(edges: list[NDArray]) -> tuple[list[NDArray], NDArray, list[NDArray]]:
        return _refined(lambda lines: _quietly(f, lines, times), edges, order, accuracy, floor, most)

    edges = refined(edges)[0]
    bounds = grid.topology.bounds.T
    for distance in _BEHIND if goes_on.any() else ():
        further = bounds + goes_on * distance * np.diff(bounds) * [-1, 1]
        wider = [
            np.union1d(own, [min(own[0], low), max(own[-1], high)])
            for own, (low, high) in zip(edges, further)
        ]
        try:
            wider, _, misfits = refined(wider)
        except ValueError:
            break
        edges = list(map(_while_smooth, wider, misfits, edges))
        if all(len(own) < len(tried) for own, tried, sides in zip(edges, wider, goes_on) if sides.any()):
            break
    return edges


def _floor(f: OnLattice, times: NDArray, grid: Grid) -> float:
    """The function's mean size at the nodes in the domain. Its tails need not be known better than that."""
    sizes = abs(_quietly(f, [axis.nodes[axis.inside] for axis in grid.axes], times))
    return max(np.nan_to_num(sizes, posinf=0).mean(), np.finfo(float).tiny)


def _refined(
    f: Callable[[Sequence[NDArray]], NDArray],
    edges: list[NDArray],
    order: int,
    accuracy: float,
    floor: float,
    most: int,
) -> tuple[list[NDArray], NDArray, list[NDArray]]:
    """Halve intervals until their misfits are within the `accuracy`, or the lattice has the `most` points.

    The values of `f` have a first axis of their own. Returns the edges, the values and the misfits.
    """
    values = f(_points(edges, order))
    misfits = _misfits(values, edges, order, floor)
    for _ in range(_MOST_HALVINGS):
        # If not all rough intervals can be halved, the roughest are.
        for allowed in np.geomspace(accuracy, 1, 24):
            counts = [int((misfit > allowed).sum()) for misfit in misfits]
            if prod(size + order * count for size, count in zip(values.shape[1:], counts)) <= most:
                break
        else:
            break
        if not any(counts):
            break
        middles = [((own[1:] + own[:-1]) / 2)[misfit > allowed] for own, misfit in zip(edges, misfits)]
        edges = list(map(np.union1d, edges, middles))
        values = f(_points(edges, order))
        misfits = _misfits(values, edges, order, floor)
    return edges, values, misfits


def _points(edges: Sequence[NDArray], order: int) -> list[NDArray]:
    return [LineRule(own, order).points() for own in edges]


def _quietly(f: OnLattice, lines: Sequence[NDArray], times: NDArray) -> NDArray:
    """Far behind a side a function may overflow."""
    with np.errstate(all="ignore"):
        values = np.asarray(f(lines, times))
    return values if values.imag.any() else values.real


def _misfits(values: NDArray, edges: list[NDArray], order: int, floor: float) -> list[NDArray]:
    """For each interval of each axis, its top coefficients over its largest value, or over the `floor`.

    They are 1 where the values are not finite.
    """
    top = reference_cell(order).to_coefficients[-2:]
    found = []
    for axis, own in enumerate(edges, 1):
        if values.shape[axis] == 1:
            found.append(np.zeros(len(own) - 1))
            continue
        panels = np.moveaxis(values, axis, 0).reshape(len(own) - 1, order, -1)
        with np.errstate(all="ignore"):
            misfits = abs(along(top, panels, -2)).max((1, 2)) / abs(panels).max((1, 2), initial=floor)
        found.append(np.nan_to_num(misfits, nan=1, posinf=1))
    return found


def _while_smooth(edges: NDArray, misfits: NDArray, needed: NDArray) -> NDArray:
    """The edges up to the first rough interval on each side of those that are `needed`."""
    rough = misfits > _ROUGH
    before = np.flatnonzero(rough & (edges[1:] <= needed[0]))
    after = np.flatnonzero(rough & (edges[:-1] >= needed[-1]))
    return edges[before.max(initial=-1) + 1 : after.min(initial=len(rough)) + 1]
