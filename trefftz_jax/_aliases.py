"""Names for the kinds of array that recur throughout the library.

In shapes, d counts the dimensions of space, q the points of a quadrature rule, and n the functions on a cell.
An `NDArray` is concrete, while an `AnyArray` may be traced. Other kinds are named in their packages.
"""

from collections.abc import Sequence

from jaxtyping import Bool, Float, Inexact, Int
from numpy.typing import NDArray

from ._tracing import AnyArray

Scalar = Float[AnyArray, ""]
Flag = Bool[AnyArray, ""]
Times = Float[AnyArray, "*times"]

Point = Float[NDArray, " d"]
PointList = Float[NDArray, "points d"]
Points = Float[AnyArray, "*points d"]
Values = Inexact[AnyArray, "*points"]
"""A function's value at each of some `Points`."""

AxisPoints = Float[NDArray, " _"]
"""Coordinates along one axis. Their number may differ from axis to axis."""
Edges = Float[NDArray, " _edges"]
"""The rising edges of the intervals of a line, such as cells along an axis, or slabs."""
Lattice = Sequence[Float[AnyArray, " _"]]
"""The coordinates along each axis, which stand for their tensor product."""

CellNumbers = Int[NDArray, " cells"]
"""The numbers of some of a mesh's cells. Cells and faces are always chosen by concrete indices."""
FaceNumbers = Int[NDArray, " faces"]
CellMask = Bool[NDArray, " cells"]
FaceMask = Bool[NDArray, " faces"]
CellLabels = Int[NDArray, " cells"]
"""An integer for each cell of a mesh, which sorts the cells into groups."""
PerCell = Float[NDArray, " cells"]

CellPoints = Float[AnyArray, "cells *q d"]
"""Points in each of some cells, or their offsets from the cells' centres."""
CellValues = Inexact[AnyArray, "*times cells q"]
"""The values of a function at `CellPoints`, perhaps at several times."""
Entries = dict[tuple[int, ...], Inexact[AnyArray, "..."]]
"""Samples of those entries of a term that are present, by their indices among the components."""
