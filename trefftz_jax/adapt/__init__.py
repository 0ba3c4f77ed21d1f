"""The automatic solve: choose a discretisation from the data, and refine it until it meets a tolerance."""

from .automatic import adapt, settings_on_cells
from .request import Chosen

__all__ = ["Chosen", "adapt", "settings_on_cells"]
