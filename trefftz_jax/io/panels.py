"""The functions of a problem that was marched on a grid, as records of their samples.

The user's mesh may be a single cell, which is too coarse to sample on. So the functions are sampled on boxes,
which are halved until a polynomial on each represents the function. Where a function goes on behind an open
side, so do the boxes.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Inexact
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular

from .._aliases import AxisPoints, Edges, Lattice, Times
from ..adapt.aliases import PerInterval
from ..grid import Grid
from ..grid.arrays import along
from ..grid.box import conditions_on_sides, label_breaks
from ..grid.cells import reference_cell
from ..grid.rules import LineRule
from ..mesh.clock import Clock
from ..mesh.locate import cells_on_lattice
from ..problem import Open, Problem, Sampled
from ..problem.coefficients import Potential
from .archive import Entry, Record, pairs
from .placeholders import SampledOnBoxes
from .samples import TermEncoder, encode_table, is_table, on_cells

# The Gauss points along each edge of a box. This and the next two have an entry for 1D, 2D and 3D.
_ORDERS = 16, 12, 12
# A box is halved until its top Legendre coefficients are below this share of the function's size.
_ACCURACY = 1e-11, 1e-9, 1e-7
# A function may always have this many samples, however small the grid is.
_SAMPLES = 2**12, 2**18, 2**20
_MOST_HALVINGS = 30
# The edges of the boxes behind an open side, in lengths of the domain.
_BEHIND = np.array([0.5, 2, 8, 64])
# Beyond the region that the march sampled, the boxes end at the first one whose misfit is larger than this.
_ROUGH = 1e-5
# A V that changes in time is saved only for the times of the run, and to this lower accuracy.
_ACCURACY_IF_TIMED = 1e-7
# Its boxes are fitted at about this many times.
_PROBE_TIMES = 12
# It may have two intervals of time for each step, or this many if that is more.
_FEWEST_INTERVALS = 32
# It is saved as a sum of products of space and time. These terms are found from about this many samples.
_SKETCH = 2**20
# In 1D, 2D and 3D, those terms together hold at most this many numbers.
_MOST_NUMBERS = 2**17, 2**19, 2**21

_Values = Inexact[NDArray, "times *lattice"]

LatticeFunction = Callable[[Lattice, Times], _Values]
"""From each axis's points and some times, to values whose axes may have the length 1."""


class _SamplingRegion(NamedTuple):
    """Where a function must be sampled.

    Attributes:
        edges: Along each axis, the edges of the boxes that cover what the march sampled.
        goes_on: For each side, whether the function goes on behind it.
    """

    grid: Grid
    edges: list[Edges]
    goes_on: Bool[NDArray, "d 2"]


def on_panels(problem: Problem, grid: Grid, clock: Clock) -> TermEncoder:
    """The sampler for the functions of a problem that was marched on this grid."""
    topology = grid.topology
    is_open = np.array(
        [[isinstance(own, Open) and not own.lead for own in sides] for sides in conditions_on_sides(problem)]
    )

    def table_of(term: Potential, name: str) -> Sampled:
        def f(lines: Lattice, times: Times) -> _Values:
            return term.on_lattice(lines, times, partial(cells_on_lattice, topology, lines))

        if is_table(term.given):
            return term.given.held.value
        edges = list(map(np.union1d, _edges(grid, name), label_breaks(topology, term.regions)))
        region = _SamplingRegion(grid, edges, is_open & [[not len(term.breaks(j))] for j in range(grid.dim)])
        return _changing(f, region, clock) if term.is_timed else _static(f, region)

    def in_region(name: str, item: object) -> Entry:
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
        times, order = _intervals(clock, _PROBE_TIMES), _ORDERS[grid.dim - 1]
        return on_cells(problem, order, order, np.column_stack([times[:-1], times[1:]]))(term, name)

    return encode_term


def _edges(grid: Grid, term: str) -> list[Edges]:
    """Along each axis: the sides, the edges of any cells, and how far the march sampled a term."""
    found = []
    for axis, sides in zip(grid.axes, grid.topology.bounds.T):
        sampled = axis.samples.clip(*axis.limits(term))
        ends = min(sampled.min(), sides[0]), max(sampled.max(), sides[1])
        found.append(np.unique([*axis.panels[0][1:-1], *sides, *ends]))
    return found


def _intervals(clock: Clock, count: int) -> Edges:
    """The edges of about `count` intervals of whole slabs. Every time at which V may be switched is one."""
    schedule = clock.schedule
    even = np.linspace(0, schedule.steps, count + 1).round().astype(int)
    return clock.edge(np.union1d(even, schedule.stretches[0]))


def _static(f: LatticeFunction, region: _SamplingRegion) -> SampledOnBoxes:
    dim = region.grid.dim
    edges = _boxes(f, region, np.zeros(1), _ACCURACY[dim - 1], _SAMPLES[dim - 1])
    return SampledOnBoxes(_sampled(f, _points(edges, _ORDERS[dim - 1]), np.zeros(1)), edges)


def _changing(f: LatticeFunction, region: _SamplingRegion, clock: Clock) -> SampledOnBoxes:
    """V(x, t) ≈ Σ cⱼ(t) V(x, tⱼ). The tⱼ and the cⱼ are found from V at all times, but at fewer points."""
    grid = region.grid
    order, accuracy = _ORDERS[grid.dim - 1], _ACCURACY_IF_TIMED
    intervals = _intervals(clock, _PROBE_TIMES)
    probe_times = intervals[:-1] + np.diff(intervals) * np.random.default_rng(0).uniform(
        size=len(intervals) - 1
    )
    probe_times = probe_times[:: max(1, len(probe_times) // _PROBE_TIMES)]
    edges = _boxes(f, region, probe_times, accuracy, _SAMPLES[grid.dim - 1] // 4)
    floor = _typical_size(f, probe_times, grid)
    lines = _points(edges, order)

    def sketch(times: Sequence[Times]) -> Inexact[NDArray, "points times"]:
        count = round((_SKETCH / len(times[0])) ** (1 / grid.dim))
        fewer = [line[np.unique(np.linspace(0, len(line) - 1, max(count, 4)).astype(int))] for line in lines]
        values = _sampled(f, fewer, times[0])
        return np.broadcast_to(values, (len(times[0]), *values.shape[1:])).reshape(len(times[0]), -1).T

    most = order * max(_FEWEST_INTERVALS, 2 * clock.schedule.steps)
    (intervals,), samples, _ = _refined(sketch, [_intervals(clock, 1)], order, accuracy, floor, most)
    (times,) = _points([intervals], order)
    # Each point's samples are scaled to unit size, so that a high wall does not hide the changes elsewhere.
    samples = np.nan_to_num(samples, posinf=0, neginf=0)
    triangle, pivots = qr(
        samples / abs(samples).max(1, keepdims=True, initial=floor), mode="r", pivoting=True
    )
    sizes = abs(triangle.diagonal())
    first = _sampled(f, lines, times[:1])
    if not sizes[0]:
        return SampledOnBoxes(first, [*edges, intervals], np.ones((1, len(times))))
    terms = min((sizes > accuracy * sizes[0]).sum(), max(4, _MOST_NUMBERS[grid.dim - 1] // first.size))
    factors = solve_triangular(triangle[:terms, :terms], triangle[:terms])[:, np.argsort(pivots)]
    return SampledOnBoxes(_sampled(f, lines, times[pivots[:terms]]), [*edges, intervals], factors)


def _boxes(
    f: LatticeFunction, region: _SamplingRegion, times: Times, accuracy: float, samples: int
) -> list[Edges]:
    """The edges of boxes on which polynomials represent a function at some times.

    The boxes that the march needed come first. Further ones are added behind the open sides, in case the
    loaded run is continued, as long as the samples suffice and the function is defined there.
    """
    grid, edges, goes_on = region
    order, floor = _ORDERS[grid.dim - 1], _typical_size(f, times, grid)
    most = max(samples, 4 * grid.size, 2 * prod(order * (len(own) - 1) for own in edges))

    def refined(edges: list[Edges]) -> tuple[list[Edges], _Values, list[PerInterval]]:
        return _refined(lambda lines: _sampled(f, lines, times), edges, order, accuracy, floor, most)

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


def _typical_size(f: LatticeFunction, times: Times, grid: Grid) -> float:
    """The function's mean size at the nodes in the domain. Its tails need not be known better than that."""
    sizes = abs(_sampled(f, [axis.nodes[axis.inside] for axis in grid.axes], times))
    return max(np.nan_to_num(sizes, posinf=0).mean(), np.finfo(float).tiny)


def _refined(
    f: Callable[[Lattice], _Values],
    edges: list[Edges],
    order: int,
    accuracy: float,
    floor: float,
    most: int,
) -> tuple[list[Edges], _Values, list[PerInterval]]:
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


def _points(edges: Sequence[Edges], order: int) -> list[AxisPoints]:
    return [LineRule(own, order).points() for own in edges]


def _sampled(f: LatticeFunction, lines: Lattice, times: Times) -> _Values:
    """The function's values, real if they can be. Far behind a side it may overflow, which is no fault."""
    with np.errstate(all="ignore"):
        values = np.asarray(f(lines, times))
    return values if values.imag.any() else values.real


def _misfits(values: _Values, edges: list[Edges], order: int, floor: float) -> list[PerInterval]:
    """For each interval of each axis, how badly a polynomial fits the values.

    The misfit is the size of the top two Legendre coefficients, relative to the largest value or to the
    `floor` if that is larger. It is 1 where the values are not finite.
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


def _while_smooth(edges: Edges, misfits: PerInterval, needed: Edges) -> Edges:
    """The edges up to the first rough interval on each side of those that are `needed`."""
    rough = misfits > _ROUGH
    before = np.flatnonzero(rough & (edges[1:] <= needed[0]))
    after = np.flatnonzero(rough & (edges[:-1] >= needed[-1]))
    return edges[before.max(initial=-1) + 1 : after.min(initial=len(rough)) + 1]
