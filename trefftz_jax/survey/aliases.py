"""Names for the kinds of array that recur in this package. All are concrete."""

from collections.abc import Callable

from jaxtyping import Bool, Float, Inexact
from numpy.typing import NDArray

from .._aliases import Points, Values

PointFunction = Callable[[Points], Values]

Places = Float[NDArray, " places"]
"""Some coordinates along one axis, or along the time."""
PlaceMask = Bool[NDArray, " places"]
Intervals = Float[NDArray, "cells 2"]
"""The two ends of each cell of a line."""
Distances = Float[NDArray, " distances"]
"""Distances from an open side, measured outwards."""
LineValues = Inexact[NDArray, "lines distances"]
"""V/ħ on some lines that run out through an open side."""
