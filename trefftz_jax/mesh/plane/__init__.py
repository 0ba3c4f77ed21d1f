"""From shapes in the plane to a mesh: their `lines`, the `outline` that these make, and its `triangles`."""

from .meshing import mesh_of
from .shapes import Disc, Ellipse, Polygon, Rectangle, Shape

__all__ = ["Disc", "Ellipse", "Polygon", "Rectangle", "Shape", "mesh_of"]
