"""An energy window for a potential that varies within the cells, in 1D."""

from functools import cache
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact
from numpy.polynomial import legendre
from numpy.typing import NDArray

from .._aliases import CellLabels
from .._tracing import namespace
from ..mesh import Topology
from ..mesh.quadrature import gauss
from .energy_window import EnergyWindow
from .legendre import legendre_products
from .protocol import Cell, Prepared, Reach

MOST_PHASE = 16.0
"""The largest |k| × radius that the collocation resolves to round-off on a rule for `_DEGREE`."""
_DEGREE = 42
# A cell in which a state grows by more than this exponent from the centre lies deep in a barrier. Collocation
# cannot resolve such growth, so V is taken as constant there. The factor is a heuristic.
_MOST_GROWTH = 1.3 * MOST_PHASE


class _CellStates(NamedTuple):
    """The states on one cell.

    Attributes:
        series: Their Legendre coefficients, as functions of x / `scale`.
        thick: Whether the cell lies so deep in a barrier that `waves` are used instead.
        waves: What `EnergyWindow` prepares for the same cell, with V constant.
    """

    series: Inexact[Array, "degrees n"]
    scale: Inexact[Array, ""]
    thick: Bool[Array, ""]
    waves: Prepared


class LocalStates(EnergyWindow):
    """At each of a window's energies E, the two solutions of −a u″ + V u = E u on the cell, times e^{−iEt}.

    They come from collocation at the cell's Gauss points, which conserves the current exactly. All cells
    share their frequencies, so a narrow well, a thin cell or a high wall does not shorten the steps. The
    automatic solve uses them in 1D wherever the potential is a function.
    """

    follows_potential: ClassVar[bool] = True
    least_points: ClassVar[int] = 2 * int(MOST_PHASE)

    def label_cells(self, topology: Topology) -> CellLabels:
        if topology.dim != 1:
            raise ValueError("LocalStates is a 1D basis. Use Polynomials in 2D and 3D.")
        return super().label_cells(topology)

    def prepare(self, cell: Cell) -> Prepared:
        waves = super().prepare(cell)
        if cell.profile is None:
            return waves
        scale = cell.radius[0] * cell.stretch[0]
        # In ξ = x / scale the equation is u″ = g u.
        omega = jnp.asarray(self.energies) / cell.hbar
        g = (cell.profile.potential - omega[:, None]) * scale**2 / cell.a
        thick = (abs(g) + g.real).max() > 2 * _MOST_GROWTH**2
        series = jax.lax.map(_solutions, jnp.where(thick, 0, g))
        return _CellStates(series.swapaxes(0, 1).reshape(-1, 2 * self.n), scale, thick, waves)

    def _in_space(self, x: Inexact[Array, " d"], cell: Prepared) -> Complex[Array, " n"]:
        if not isinstance(cell, _CellStates):
            return super()._in_space(x, cell)
        polynomials = legendre_products(x / cell.scale, len(cell.series) - 1)
        return jnp.where(cell.thick, super()._in_space(x, cell.waves), polynomials @ cell.series)

    def _in_time(self, t: Float[Array, ""], cell: Prepared) -> Complex[Array, " n"]:
        return super()._in_time(t, cell.waves if isinstance(cell, _CellStates) else cell)

    def reach(self, cell: Cell) -> Reach:
        reach = super().reach(cell)
        xp = namespace(reach.wavenumber, cell)
        radius = cell.radius[..., 0]
        # A cell that holds less than a wavelength, as at a singular point, must not set the flux.
        wavenumber = reach.wavenumber * xp.minimum(reach.wavenumber * radius, 1)
        decay = xp.minimum(reach.decay, _MOST_GROWTH / radius)
        return Reach(wavenumber, max(reach.degree, _DEGREE), decay, reach.frequencies, self.n - 1)


def _solutions(g: Inexact[Array, " q"]) -> Inexact[Array, "degrees 2"]:
    """The Legendre series of the solutions of u″ = g u that start as 1 and as ξ at ξ = 0."""
    starts, twice, at_nodes = (table.copy() for table in collocation(len(g)))
    curvatures = jnp.linalg.solve(
        np.eye(len(g)) - g[:, None] * (at_nodes @ twice), g[:, None] * (at_nodes @ starts)
    )
    return starts + twice @ curvatures


@cache
def collocation(
    points: int,
) -> tuple[Float[NDArray, "degrees 2"], Float[NDArray, "degrees q"], Float[NDArray, "q degrees"]]:
    """The tables for collocation at that many Gauss points.

    Returns:
        The Legendre series of 1 and of ξ, in two columns; the matrix from values at the points to the series
            of their double integral; and the matrix from a series to its values at the points.
    """
    s, weights = gauss(points)
    at_nodes = legendre.legvander(2 * s - 1, points + 1)
    to_series = (at_nodes[:, :points] * weights[:, None] * (2 * np.arange(points) + 1)).T
    return np.eye(points + 2, 2), legendre.legint(to_series, 2), at_nodes
