"""Gradient descent on the parameters of a basis."""

from .search import Tuned, tune

__all__ = ["Tuned", "tune"]
