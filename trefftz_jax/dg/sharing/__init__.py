"""Doing once the work that many cells have in common. None of this changes a result.

There are three ways of sharing:

  - Cells, sides and faces that are translates of each other form *classes*, and each class is sampled and
    multiplied once (`layout`, `samples`). A class of cells is called a *kind*.
  - The members of a class lie side by side in *tiles*, so one matrix product serves them all.
  - On a grid, a `Product` basis is kept as one *factor* per axis (`factors`). Its integrals are then 1D, and
    its blocks are sums of Kronecker products (`tables`).

The march along a grid's axes, in `grid/`, also works with products of 1D spaces, but it does not replace the
last of these. Boxes with boundary data, among them several of the benchmark's problems, are solved on cells,
and a large `Product` is fast there only because of this sharing.
"""

from .layout import Classes, Layout, Sharing

__all__ = ["Classes", "Layout", "Sharing"]
