"""The automatic solve: choose a discretisation from the data, and refine it until it meets a tolerance."""

from .automatic import adapt, settings_on_cells
from .padding import with_default_paddings
from .request import Chosen

__all__ = ["with_default_paddings", "Chosen", "adapt", "settings_on_cells"]
