"""A vector potential on a grid. It is gauged away along each axis, by a phase before and after the sweep."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import NDArray

from .._aliases import Times
from .._tracing import AnyArray, namespace, replaced
from ..mesh.quadrature import gauss
from ..problem.magnetic import VectorPotential
from .arrays import RealAtNodes, broadcast_along, part, phase_factor
from .axis import Axis
from .cells import CellAxis
from .fields import Field
from .grid import Grid
from .motion import Motion
from .waves import WaveAxis

# The number of Gauss points with which A is integrated from one node to the next.
_ORDER = 4


class Gauge(NamedTuple):
    """Along one axis, (−i∂ − qA/ħ)² is exp(iχ) (−i∂ − mean)² exp(−iχ), where χ = ∫ (qA/ħ − mean).

    Attributes:
        factor: exp(−iχ) at the nodes.
        mean: On an axis of plane waves, the mean of qA/ħ along each line, which keeps χ periodic. On any
            other axis it is None, and counts as 0.
    """

    factor: Complex[AnyArray, "..."]
    mean: Float[AnyArray, "..."] | None

    @classmethod
    def of(cls, integrals: RealAtNodes, grid: Grid, j: int) -> "Gauge":
        """The gauge of axis j, from the values of its `LineIntegrals`."""
        axis, place = grid.axes[j], grid.places[j]
        angle = part(integrals, slice(-1), place)
        if not isinstance(axis, WaveAxis) or axis.standing:
            return cls(phase_factor(angle), None)
        mean = part(integrals, slice(-1, None), place) / axis.length
        return cls(phase_factor(angle - mean * broadcast_along(axis.nodes - axis.low, place)), mean)


class LineIntegrals(Field):
    """∫ qA/ħ along one `axis`, from its start to each of its nodes, and finally to its end."""

    given: VectorPotential
    charge_over_hbar: Float[AnyArray, ""]
    motion: Motion
    axis: int = eqx.field(static=True)

    def at(self, times: Times) -> RealAtNodes:
        motion, j = self.motion, self.axis
        grid = motion.grid
        axis, place = grid.axes[j], grid.places[j]
        lines = [motion.placed(i, _within_field(other, other.nodes)) for i, other in enumerate(grid.axes)]
        ends = axis.edges if isinstance(axis, CellAxis) else axis.panels[0]
        # A may jump at the edge of a cell, so no integral reaches across one.
        limits = np.union1d(ends, axis.nodes)
        wanted = np.append(np.searchsorted(limits, axis.nodes), len(limits) - 1)
        limits = motion.placed(j, _within_field(axis, limits))
        lengths = (limits[1:] - limits[:-1])[:, None]
        s, weights = gauss(_ORDER)
        lines[j] = (limits[:-1, None] + lengths * s).ravel()

        field = self.charge_over_hbar * self.given.on_lattice(j, lines, times.ravel())
        if field.shape[place] == 1:
            integrals = field * broadcast_along(limits[wanted] - limits[0], place)
        else:
            terms = field * broadcast_along((lengths * weights).ravel(), place)
            integrals = part(terms.cumsum(place), _ORDER * wanted - 1, place)
        integrals = namespace(integrals).broadcast_to(integrals, (times.size, *integrals.shape[1:]))
        return integrals.reshape(*times.shape, *[1] * len(grid.components), *integrals.shape[1:])

    def scaled(self, factor: float) -> Field:
        return replaced(self, charge_over_hbar=factor * self.charge_over_hbar)

    def on(self, motion: Motion) -> Field:
        return replaced(self, motion=motion)


def _within_field(axis: Axis, x: Float[NDArray, " points"]) -> Float[NDArray, " points"]:
    """Clip points to the part of the axis in which A is followed. An absorbing layer has no field."""
    if not isinstance(axis, CellAxis):
        return x
    cells = axis.physical_cells
    return x.clip(*axis.edges[[cells.start, cells.stop]]).clip(*axis.limits("vector_potential"))
