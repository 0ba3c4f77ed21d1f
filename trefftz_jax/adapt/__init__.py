"""The automatic solve: choose a discretisation from the data, and refine it until it meets a tolerance."""

from .loop import adapt

__all__ = ["adapt"]
