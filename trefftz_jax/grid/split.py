"""The split of V into the part that the maps of the axes of cells hold, and the remainder W for the kicks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Int, Shaped
from numpy.typing import NDArray

from .._tracing import AnyArray, held_fixed
from . import matrices
from .arrays import AtNodes, broadcast_along, part
from .grid import Grid


class Split(NamedTuple):
    """The part of V that the sweeps hold. With components it is the diagonal, or on a `joint` line all of V.

    Attributes:
        lines: For each axis of cells, V along that axis in each block. Along the other axes the array has one
            entry for each block, and not for each node.
        repeated: The value of V in each block. The lines of every axis contain it, so an `OverlapCorrection`
            cancels all copies but one.
    """

    lines: dict[int, Inexact[AnyArray, "..."]]
    repeated: Inexact[AnyArray, "..."]

    @classmethod
    def of(cls, potential: AtNodes, grid: Grid) -> "Split":
        """Split V (…, nodes). The split is linear in V, so derivatives pass through it."""
        if grid.dim > 1:
            # Im V stays in the kicks. A map that absorbed on lines where V does not would have to be undone
            # by a gain in the kicks, which may overflow.
            potential = potential.real
        if grid.components and grid.with_cells:
            return cls._of_matrix(potential, grid, *grid.components)
        return cls._from_centre(potential, grid)

    @classmethod
    def _from_centre(cls, potential: AtNodes, grid: Grid) -> "Split":
        """The split with energies measured from the value of V at the centre of the grid's `Lines`."""
        anchors = {j: np.array(lines.anchors) for j, lines in enumerate(grid.lines)}
        central = {j: lines.block_of([lines.centre]) for j, lines in enumerate(grid.lines)}
        along_axes = {}
        for j in grid.with_cells:
            line = _picked(potential, grid, anchors | {j: np.arange(grid.shape[j])})
            along_axes[j] = line - _picked(line, grid, central | {j: np.array([grid.lines[j].centre])}).real
        blocks = _picked(potential, grid, anchors)
        return cls(along_axes, blocks - _picked(blocks, grid, central))

    @classmethod
    def _of_matrix(cls, potential: AtNodes, grid: Grid, n: int) -> "Split":
        """The split for components. They share one zero of energy, or kicks would see a false detuning."""
        place = grid.component_place
        if not (grid.joint and grid.dim == 1):
            potential = matrices.diagonal(potential, grid)
        lines, repeated = cls._from_centre(potential, grid)
        offsets = at_centre(potential, grid).real
        identity = np.ones(n) if matrices.is_diagonal(potential, grid) else np.eye(n).ravel()
        level = held_fixed(matrices.diagonal(offsets, grid).min(place, keepdims=True))
        offsets = offsets - level * broadcast_along(identity, place)
        first = grid.with_cells[0]
        return cls(lines | {first: lines[first] + offsets}, repeated)

    def remainder_of(self, potential: AtNodes, grid: Grid) -> AtNodes:
        """W, which is V at the nodes minus all that the maps hold."""
        if not self.lines:
            return potential
        held = sum(on_nodes(line, grid, j) for j, line in self.lines.items())
        if grid.has_blocks:
            held = held - (len(self.lines) - 1) * on_nodes(self.repeated, grid)
        if grid.components and not matrices.is_diagonal(potential, grid):
            held = matrices.in_full(held, grid)
        return potential - held


def at_centre(values: AtNodes, grid: Grid) -> AtNodes:
    """The values at the centre of the grid's `Lines`. The array keeps its axes, with length 1."""
    return _picked(values, grid, {j: np.array([lines.centre]) for j, lines in enumerate(grid.lines)})


def _picked(values: AtNodes, grid: Grid, indices: dict[int, Int[NDArray, " _picked"]]) -> AtNodes:
    for j, index in indices.items():
        place = grid.places[j]
        values = part(values, index if values.shape[place] > 1 else 0 * index, place)
    return values


def on_nodes(
    by_block: Shaped[AnyArray, "*blocks"], grid: Grid, but: int | None = None
) -> Shaped[AnyArray, "*nodes"]:
    """Expand one value for each block to one for each node, along all axes `but` one."""
    for j, lines in enumerate(grid.lines):
        if j != but and len(lines.starts) > 1:
            by_block = part(by_block, lines.block_of(np.arange(grid.shape[j])), grid.places[j])
    return by_block
