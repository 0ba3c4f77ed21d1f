"""Nastran's bulk data."""

from .read import read_nastran

__all__ = ["read_nastran"]
