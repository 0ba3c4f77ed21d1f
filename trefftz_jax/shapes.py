"""Shapes in the plane, for `Mesh.of`. They combine by `|` (union), `&` (intersection) and `-`."""

from .mesh.plane import Disc, Ellipse, Polygon, Rectangle, Shape

__all__ = ["Disc", "Ellipse", "Polygon", "Rectangle", "Shape"]
