"""Doing once what many cells have in common. None of this changes a result.

Cells, sides and faces that are translates of each other form *classes* (`layout`), and each class is
sampled and multiplied once. Its members lie side by side in *tiles*, so one product serves them all.
On a grid, a `Product` basis is kept as one *factor* per axis (`factors`, `tables`).
"""

from .layout import Classes, Layout, Sharing

__all__ = ["Classes", "Layout", "Sharing"]
