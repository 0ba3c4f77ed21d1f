"""The kinds of array that recur in the method on cells.

Among the names of axes, d counts the dimensions, q a rule's points and n the functions on a cell.
"""

from jaxtyping import Bool, Float, Inexact, Int
from numpy.typing import NDArray

from .._tracing import AnyArray

Scalar = Float[AnyArray, ""]
Flag = Bool[AnyArray, ""]
Times = Float[AnyArray, "*times"]

# Cells and faces are always chosen by concrete indices.
CellNumbers = Int[NDArray, " cells"]
FaceNumbers = Int[NDArray, " faces"]

CellMask = Bool[AnyArray, " cells"]
FaceMask = Bool[NDArray, " faces"]

CellPoints = Float[AnyArray, "cells q d"]
CellValues = Inexact[AnyArray, "*times cells q"]
"""The values of a function at `CellPoints`, perhaps at several times."""
