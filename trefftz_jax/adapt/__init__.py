"""The automatic solve: choose a discretisation from the data, and refine it until it meets a tolerance."""

from .automatic import Chosen, adapt

__all__ = ["Chosen", "adapt"]
