"""Names for the kinds of arrays that recur in the automatic solve, which runs on concrete values."""

from typing import Any

from jaxtyping import Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import AxisPoints

PerProbe = Float[NDArray, " probes"]
"""A value on each probe of an `AllowedRegion`."""

PerInterval = Float[NDArray, " _intervals"]
PerSlab = Float[NDArray, " slabs"]

OnLattice = Inexact[NDArray, "*lattice"]
"""Values on a lattice, or at the nodes of a grid. Axes for times or components come first."""

AxisDensity = Float[NDArray, " _nodes"]
"""The probability at each node of one axis."""
ModeShares = Float[NDArray, " _modes"]
"""The probability in each mode of one axis."""
NodeCounts = Int[NDArray, " _cells"]
"""The number of nodes in each cell of one axis."""
Marginal = tuple[AxisPoints, Float[NDArray, " _points"]]
"""Positions or wavenumbers along one axis, and the marginal density at each."""

Settings = dict[str, Any]
"""Keyword arguments of `solve`."""
