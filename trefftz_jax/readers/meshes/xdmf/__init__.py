"""XDMF, in versions 2 and 3."""

from .read import read_xdmf

__all__ = ["read_xdmf"]
