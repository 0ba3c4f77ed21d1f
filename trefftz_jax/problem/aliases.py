"""Names for the kinds of array and of argument that recur in this package."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from jaxtyping import Float, Inexact, Int
from numpy.typing import ArrayLike, NDArray

from .._tracing import AnyArray

Coordinate = Float[AnyArray, "*#batch"]
"""One coordinate of some points, or their times. It is broadcast against the others."""


LatticeCells = Callable[[], Int[NDArray, "*lattice"]]
"""A function that finds the cell of each point of a lattice."""
LatticeValues = Inexact[AnyArray, "#times *#lattice"]
"""Values at some times on a lattice. An axis along which they are constant may have length 1."""

GivenField = ArrayLike | Callable[..., ArrayLike]
"""Numbers or a function of the coordinates, as a user gives them."""
GivenCoefficient = GivenField | Mapping[str, GivenField]
"""A scalar coefficient as a user gives it, perhaps by region."""

Coefficient: TypeAlias = Any
"""A coefficient as a problem holds it: an array, a `Function`, or a dict of these by region.

With components it is a tuple of these, or a tuple of such rows, in which an absent entry is None. A mass may
also be an `Anisotropic`, and a nonlinearity a `Nonlinear`. `Potential` gives all forms one interface.
"""
