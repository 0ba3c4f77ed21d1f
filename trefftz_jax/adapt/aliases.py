"""Names for the kinds of arrays that recur in the automatic solve, which runs on concrete values."""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Bool, Float, Inexact, Int
from numpy.typing import NDArray

Point = Float[NDArray, " d"]
Points = Float[NDArray, "points d"]
Times = Float[NDArray, " times"]

Cells = Int[NDArray, " cells"]
"""The numbers of some cells."""
CellMask = Bool[NDArray, " cells"]
PerCell = Float[NDArray, " cells"]
PerProbe = Float[NDArray, " probes"]
"""A value on each probe of an `AllowedRegion`."""

Edges = Float[NDArray, " _edges"]
"""The rising edges of the intervals of a line, such as cells along an axis, or slabs."""
PerInterval = Float[NDArray, " _intervals"]
PerSlab = Float[NDArray, " slabs"]

Coordinates = Float[NDArray, " _points"]
"""Rising coordinates along one axis."""
Lattice = Sequence[Coordinates]
"""The coordinates along each axis, which stand for their tensor product."""
OnLattice = Inexact[NDArray, "*lattice"]
"""Values on a lattice, or at the nodes of a grid. Axes for times or components come first."""

Density = Float[NDArray, " _nodes"]
"""The probability at each node of one axis."""
Spectrum = Float[NDArray, " _modes"]
"""The probability in each mode of one axis."""
NodeCounts = Int[NDArray, " _cells"]
"""The number of nodes in each cell of one axis."""
Marginal = tuple[Coordinates, Float[NDArray, " _points"]]
"""Positions or wavenumbers along one axis, and the marginal density at each."""

Settings = dict[str, Any]
"""Keyword arguments of `solve`."""
