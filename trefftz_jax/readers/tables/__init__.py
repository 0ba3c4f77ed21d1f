"""Profiles in text files: `numerals` reads a number, `fields` cuts up a line, and `table` finds the rows."""

from .table import read_profile

__all__ = ["read_profile"]
