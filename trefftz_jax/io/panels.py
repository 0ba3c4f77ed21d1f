"""Where the functions of a problem that was marched on a grid are sampled for a file.

The user's mesh may be a single cell. So they are sampled on boxes, which are halved until polynomials hold
the function, and which reach out behind the open sides where it goes on.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod

import numpy as np
from numpy.typing import NDArray

from ..grid import CellAxis, Grid
from ..grid.arrays import along
from ..grid.cells import reference_cell
from ..grid.rules import LineRule
from ..mesh import Mesh
from ..mesh.clock import Clock
from ..mesh.locate import cells_on_lattice
from ..problem import Problem
from .archive import Record
from .samples import Sampler, encode_history, encode_samples, on_cells

# The Gauss points per axis of a box in 1D, 2D and 3D. On a mesh's own cells there are twice as many.
_ORDERS = 16, 12, 8
_MOST_SAMPLES = 2**22
_MOST_HALVINGS = 30
# A box is halved while its top coefficients are over this share of the function's size in it.
_ACCURACY = 1e-11
# Behind an open side the boxes double in width so many times, as far as polynomials hold the function on
# them.
_DOUBLINGS = 8

OnLattice = Callable[[Sequence[NDArray]], NDArray]
"""From times and the points along each axis, to values (times, x, y, …) whose axes may have the length 1."""


def on_panels(problem: Problem, grid: Grid, clock: Clock) -> Sampler:
    topology, order = grid.topology, _ORDERS[grid.dim - 1]
    potential = problem._potential
    stretches = clock.edge(np.append(clock.schedule.stretches[0], clock.schedule.steps))

    def of_potential(lines: Sequence[NDArray]) -> NDArray:
        return potential.on_lattice(lines[1:], lines[0], partial(cells_on_lattice, topology, lines[1:]))

    def encode_potential() -> Record:
        if topology.axes is None and not callable(problem.potential):
            # Functions by region jump along the faces of the mesh.
            return on_cells(
                problem, 2 * order, order, np.column_stack([stretches[:-1], stretches[1:]])
            ).potential()
        times = stretches if potential.is_timed else stretches[[0, -1]]
        return _encoded(of_potential, [times, *_edges(grid, "potential")], grid, potential.is_timed)

    def encode_component(j: int) -> Record:
        assert problem.vector_potential is not None
        component = partial(problem.vector_potential.on_lattice, j)
        edges = [stretches[[0, -1]], *_edges(grid, "vector_potential")]
        return _encoded(lambda lines: component(lines[1:])[None], edges, grid, False)

    return Sampler(encode_potential, encode_component)


def _edges(grid: Grid, term: str) -> list[NDArray]:
    """Along each axis: the sides, the edges of any cells, and those of the boxes behind the open sides."""
    found = []
    for axis, (low, high) in zip(grid.axes, grid.topology.bounds.T):
        edges = np.union1d(axis.panels[0] if isinstance(axis, CellAxis) else [], [low, high])
        for end, side, sign in zip(axis.ends if isinstance(axis, CellAxis) else (), (low, high), (-1, 1)):
            if term in end.followed:
                edges = np.union1d(edges, side + sign * (high - low) * 2.0 ** np.arange(-1, _DOUBLINGS - 1))
        found.append(edges)
    return found


def _encoded(f: OnLattice, edges: list[NDArray], grid: Grid, is_timed: bool) -> Record:
    """`edges` has those in time first."""
    order = _ORDERS[grid.dim - 1]

    def sampled() -> NDArray:
        lines = [LineRule(own, order).points() for own in edges]
        with np.errstate(all="ignore"):
            return f([lines[0] if is_timed else lines[0][:1], *lines[1:]])

    for _ in range(_MOST_HALVINGS):
        rough = _rough_panels(sampled(), edges, order)
        finer = [np.union1d(own, ((own[1:] + own[:-1]) / 2)[marks]) for own, marks in zip(edges, rough)]
        samples = prod((len(own) - 1) * order for own in finer[not is_timed :])
        if samples > _MOST_SAMPLES or not any(marks.any() for marks in rough):
            break
        edges = finer
    rough = _rough_panels(sampled(), edges, order)
    edges[1:] = [_without_far(*own) for own in zip(edges[1:], rough[1:], grid.axes)]

    shape = [(len(own) - 1, order) for own in edges[1:]]
    values = sampled()
    values = np.broadcast_to(values, (len(values), *(prod(own) for own in shape)))
    # From each axis's boxes and points in turn, to the cells of a mesh and the points in them.
    dim = grid.dim
    by_cell = values.reshape(-1, *np.ravel(shape)).transpose(
        0, *range(1, 2 * dim, 2), *range(2, 2 * dim + 1, 2)
    )
    by_cell = by_cell.reshape(len(values), -1, order**dim)
    mesh = Mesh.grid(*edges[1:])
    if not is_timed:
        return encode_samples(lambda _: by_cell[0], mesh, order) | {"axes": edges[1:]}
    slabs = np.column_stack([edges[0][:-1], edges[0][1:]])
    by_time = np.broadcast_to(by_cell, (len(slabs) * order, *by_cell.shape[1:]))
    return encode_history(lambda *_: by_time, mesh, order, slabs, order) | {"axes": edges[1:]}


def _rough_panels(values: NDArray, edges: list[NDArray], order: int) -> list[NDArray]:
    """For each axis, the mask of the intervals on which polynomials do not hold the values somewhere."""
    top = reference_cell(order).to_coefficients[-2:]
    typical = np.median(abs(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0
    masks = []
    for axis, own in enumerate(edges):
        if values.shape[axis] == 1:
            masks.append(np.zeros(len(own) - 1, bool))
            continue
        panels = np.moveaxis(values, axis, 0).reshape(len(own) - 1, order, -1)
        allowed = _ACCURACY * np.maximum(abs(panels).max((1, 2)), typical)
        masks.append(~(abs(along(top, panels, -2)).max((1, 2)) <= allowed))
    return masks


def _without_far(edges: NDArray, rough: NDArray, axis: object) -> NDArray:
    """The edges up to the first rough interval that lies wholly beyond what the march has sampled."""
    if not isinstance(axis, CellAxis):
        return edges
    before = np.flatnonzero(rough & (edges[1:] <= min(axis.samples.min(), axis.panels[0][0])))
    after = np.flatnonzero(rough & (edges[:-1] >= max(axis.samples.max(), axis.panels[0][-1])))
    return edges[before.max(initial=-1) + 1 : after.min(initial=len(rough)) + 1]
