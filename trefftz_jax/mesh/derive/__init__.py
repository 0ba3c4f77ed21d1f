"""Meshes made from other meshes. Their nodes are affine in the old nodes, so gradients pass through."""

from .boxes import regrid
from .derived import Derived
from .intervals import cut
from .layers import box_sides, extrude
from .refinement import grade, refine

__all__ = ["Derived", "box_sides", "cut", "extrude", "grade", "refine", "regrid"]
