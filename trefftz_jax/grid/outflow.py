"""The probability that leaves through the named boundaries during the sweeps."""

from functools import lru_cache

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace
from ..mesh.locate import cells_on_lattice
from .arrays import outer
from .box import side_faces
from .cells import CellAxis
from .grid import Grid
from .step import Step
from .sweeps import BOOLE, Traces


def absorbing_axes(grid: Grid) -> list[int]:
    """The axes with an open or a Robin side, through which probability can leave."""
    return [
        j
        for j, axis in enumerate(grid.axes)
        if isinstance(axis, CellAxis) and any(end.kind in ("open", "robin") for end in axis.ends)
    ]


def outflow(step: Step, traces: list[Traces], slabs: int) -> Float[AnyArray, "slabs *components names"]:
    """The probability that leaves through each named boundary in each slab, from the `traces` of the steps.

    Each sweep carries a current through the two sides of its own axis, and through no other.
    """
    grid = step.equation.grid
    lead = slabs, *grid.components
    total: Float[AnyArray, "slabs *components names"] = np.zeros((*lead, len(grid.topology.boundaries)))
    for own, (j, duration) in zip(traces, step.passes(absorbing_axes(grid))):
        xp = namespace(own)
        own = xp.moveaxis(own, grid.places[j], len(lead)).reshape(
            -1, len(BOOLE), 2, 2, grid.size // grid.shape[j]
        )
        currents = 2 * (own[:, :, :, 0].conj() * own[:, :, :, 1]).imag
        if (motion := step.equation.motion).shifts:
            across = [1 if i == j else size for i, size in enumerate(grid.shape)]
            currents = currents * (motion.widening_at_nodes(but=j) * np.ones(across)).ravel()
        by_node = (BOOLE[:, None, None] * currents).sum(1).reshape(*lead, -1)
        total = total + duration * by_node @ _weights(grid, j).T
    return total


@lru_cache(maxsize=8)
def _weights(grid: Grid, j: int) -> Float[NDArray, "names nodes_on_sides"]:
    """Each named boundary's quadrature weights on the two sides of axis j."""
    topology = grid.topology
    areas = outer([np.ones(1) if i == j else axis.weights * axis.inside for i, axis in enumerate(grid.axes)])
    weights = np.zeros((len(topology.boundaries), 2, *areas.shape))
    for side, faces in enumerate(side_faces(topology)[j]):
        for row, named in enumerate(topology.boundaries.values()):
            if not (faces & ~named).any():
                weights[row, side] = areas
            elif (faces & named).any():
                lines = [topology.bounds[side, [j]] if i == j else a.nodes for i, a in enumerate(grid.axes)]
                beside = topology.face_cells[faces & named, 0]
                weights[row, side] = areas * np.isin(cells_on_lattice(topology, lines), beside)
    return weights.reshape(len(weights), 2 * areas.size)
