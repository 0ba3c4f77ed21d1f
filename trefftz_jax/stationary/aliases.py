"""Names for the kinds of array that recur in this package.

The axis `q` runs over the points of a quadrature rule, `d` over the coordinates, and `n` over the unknowns or
the polynomials of one cell. `unknowns` are those of all cells, ordered by cell, and `m` counts eigenpairs or
other columns. `r` is the size of a lead's cross-section.

The annotations of a nested function are evaluated whenever it is defined. Those use aliases, so that no
shape string is parsed during a solve.
"""

from collections.abc import Callable

from jaxtyping import Complex, Float, Inexact
from numpy.typing import NDArray

from .._tracing import AnyArray

ComplexScalar = Complex[AnyArray, ""]

BasisValues = Inexact[AnyArray, "cells q n"]
"""Each cell's basis functions at its `CellPoints`."""

MatrixBlocks = Inexact[AnyArray, "blocks n n"]
"""The blocks of a sparse matrix, whose places are given by a `Pattern`."""
Vector = Inexact[AnyArray, " unknowns"]
StateColumns = Inexact[AnyArray, "unknowns m"]
"""States, or other vectors, in columns."""
Eigenvalues = Inexact[AnyArray, " m"]
Tails = Float[AnyArray, " m"]
"""The relative norm of each state's tail."""
Inverse = Callable[[Inexact[NDArray, "unknowns *columns"]], Inexact[NDArray, "unknowns *columns"]]
"""Applies the inverse of a factored matrix to a vector, or to columns."""

Frequencies = Float[NDArray, " frequencies"]
"""Concrete real frequencies."""
LeadMatrix = Inexact[AnyArray, "r r"]
"""A matrix that acts on a lead's cross-section."""
