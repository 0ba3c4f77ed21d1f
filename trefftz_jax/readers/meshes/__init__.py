"""Mesh files. A reader for each format gives the file's `Contents`, and `assemble` makes a topology of them.

Readers raise `ValueError` with whole sentences, which name a cause and a cure.
"""

from .read import read_mesh

__all__ = ["read_mesh"]
