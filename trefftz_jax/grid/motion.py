"""How the cells of a grid's axes have moved from where they were chosen, to stay on the breaks of V."""

from dataclasses import replace

import numpy as np

from .._tracing import AnyArray, Module, namespace, take
from .arrays import outer
from .cells import CellAxis
from .grid import Grid


class Motion(Module):
    """Each cell is stretched evenly. So ψ's values at the nodes mean the same before and after.

    Attributes:
        shifts: For the axes of cells that have moved, by their numbers, the shift of each edge.
    """

    grid: Grid
    shifts: dict[int, AnyArray]

    def _edges(self, j: int) -> AnyArray:
        axis = self.grid.axes[j]
        assert isinstance(axis, CellAxis)
        return axis.edges

    def placed(self, j: int, x: AnyArray) -> AnyArray:
        """Where some points of an axis are now."""
        if j not in self.shifts:
            return x
        return x + namespace(x, self.shifts[j]).interp(x, self._edges(j), self.shifts[j])

    def traced_back(self, j: int, x: AnyArray) -> AnyArray:
        """The inverse of `placed`."""
        if j not in self.shifts:
            return x
        return x - namespace(x, self.shifts[j]).interp(x, self._edges(j) + self.shifts[j], self.shifts[j])

    def widening(self, j: int, x: AnyArray | None = None) -> AnyArray:
        """The factor on the width of each cell of an axis, or of the cells that held some points `x`."""
        if j not in self.shifts:
            return np.ones(())
        edges = self._edges(j)
        factors = 1 + namespace(self.shifts[j]).diff(self.shifts[j]) / np.diff(edges)
        return (
            factors if x is None else take(factors, namespace(x).searchsorted(edges[1:-1], x, side="right"))
        )

    def widening_at_nodes(self, but: int | None = None) -> AnyArray:
        """The factor on the quadrature's weights, for all axes `but` one."""
        lines = [self.widening(j, axis.nodes) for j, axis in enumerate(self.grid.axes)]
        return outer([np.ones(1) if j == but or not line.ndim else line for j, line in enumerate(lines)])

    @property
    def weights(self) -> AnyArray:
        """Those of the quadrature at the nodes over the problem's domain."""
        return self.grid.weights * self.widening_at_nodes() if self.shifts else self.grid.weights

    def moved_grid(self) -> Grid:
        """The grid whose cells are where these concrete ones have moved to."""
        axes = [
            replace(axis, edges=axis.edges + self.shifts[j]) if j in self.shifts else axis  # type: ignore[attr-defined, call-arg]
            for j, axis in enumerate(self.grid.axes)
        ]
        return replace(self.grid, axes=tuple(axes), origin=None)
