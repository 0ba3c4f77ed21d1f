"""Names for the kinds of array that recur in meshes. In their shapes, d is the dimension of space."""

from jaxtyping import Float, Int
from numpy.typing import NDArray

from .._tracing import AnyArray

Box = Float[NDArray, "2 d"]
"""The lowest and the highest corner of a box."""

CellCorners = Int[NDArray, "cells corners"]
"""The node numbers of each cell's corners. Cells with fewer corners are padded with -1."""
Curves = Int[NDArray, "curves degree+1"]
"""The node numbers along each curved edge."""
Patches = Float[AnyArray, "cells P nodes d"]
"""The P images of the unit cube that make up each cell, as `geometry` describes them."""
