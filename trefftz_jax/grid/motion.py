"""The displacement of a grid's cell edges, which follow the jumps of V when a parameter moves those."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from .._tracing import AnyArray, Module, namespace, take
from .arrays import Coordinates, RealAtNodes, outer
from .cells import CellAxis
from .grid import Grid


class Motion(Module):
    """A grid with shifted cell edges. Each cell stretches uniformly, and its nodal values move with it.

    Attributes:
        shifts: For each axis of cells that has moved, by its index, the shift of every edge.
    """

    grid: Grid
    shifts: dict[int, Float[AnyArray, " edges"]]

    def _cells(self, j: int) -> CellAxis:
        axis = self.grid.axes[j]
        assert isinstance(axis, CellAxis)
        return axis

    def placed(self, j: int, x: Coordinates) -> Coordinates:
        """The positions to which some points of axis j have moved."""
        if j not in self.shifts:
            return x
        return x + namespace(x, self.shifts[j]).interp(x, self._cells(j).edges, self.shifts[j])

    def traced_back(self, j: int, x: Coordinates) -> Coordinates:
        """The inverse of `placed`."""
        if j not in self.shifts:
            return x
        return x - namespace(x, self.shifts[j]).interp(
            x, self._cells(j).edges + self.shifts[j], self.shifts[j]
        )

    def widening(self, j: int, x: Coordinates | None = None) -> Float[AnyArray, "..."]:
        """The factor by which each cell of axis j has widened, or the cell of each unmoved point `x`."""
        if j not in self.shifts:
            return np.ones(())
        edges = self._cells(j).edges
        factors = 1 + namespace(self.shifts[j]).diff(self.shifts[j]) / np.diff(edges)
        return (
            factors if x is None else take(factors, namespace(x).searchsorted(edges[1:-1], x, side="right"))
        )

    def widening_at_nodes(self, but: int | None = None) -> RealAtNodes:
        """The factor on the quadrature weight of each node, from all axes `but` one."""
        lines = [self.widening(j, axis.nodes) for j, axis in enumerate(self.grid.axes)]
        return outer([np.ones(1) if j == but or not line.ndim else line for j, line in enumerate(lines)])

    @property
    def weights(self) -> Float[AnyArray, "*nodes"]:
        """The quadrature weights at the moved nodes, for integrals over the problem's domain."""
        return self.grid.weights * self.widening_at_nodes() if self.shifts else self.grid.weights

    def moved_grid(self) -> Grid:
        """A grid that has its cells at the moved positions. The shifts must be concrete."""
        axes = [
            replace(self._cells(j), edges=self._cells(j).edges + self.shifts[j]) if j in self.shifts else axis
            for j, axis in enumerate(self.grid.axes)
        ]
        return replace(self.grid, axes=tuple(axes), origin=None)
