"""The automatic choice of a grid, for a march along its axes.

Before any run, `features` finds the jumps and the fine structure of V, and `data` finds where ψ starts and
with which wavenumbers. From these and a `guess` of where ψ will go, a
`proposal` gives a grid, with its open `sides` and its `splitting`, and `steps` gives the slabs.
The `search` runs it, has the axes `resize`d to where ψ went, and makes a `comparison` with runs that have
longer steps, fewer nodes and thinner layers.
"""

from .search import GridOutcome, GridSearch
from .sides import Depths

__all__ = ["GridOutcome", "GridSearch", "Depths"]
