"""Meshing shapes in the plane.

`shapes` defines the sets, and `lines` the curves that bound them. `outline` cuts those curves where they meet
and keeps the arcs that matter, `triangles` fills the outline, and `meshing` ties the steps together.
"""

from .meshing import mesh_of
from .shapes import Disc, Ellipse, Polygon, Rectangle, Shape

__all__ = ["Disc", "Ellipse", "Polygon", "Rectangle", "Shape", "mesh_of"]
