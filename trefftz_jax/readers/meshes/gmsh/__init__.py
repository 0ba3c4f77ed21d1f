"""Gmsh's MSH format, in versions 2 and 4, as text or binary."""

from .read import read_gmsh

__all__ = ["read_gmsh"]
