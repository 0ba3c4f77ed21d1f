"""Abaqus input files."""

from .read import read_abaqus

__all__ = ["read_abaqus"]
