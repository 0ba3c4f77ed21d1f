"""Results on disk: files that `load` reads back, and time series for ParaView."""

from .files import load, save
from .paraview import to_vtk

__all__ = ["load", "save", "to_vtk"]
