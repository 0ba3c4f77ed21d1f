"""The space-time Trefftz discontinuous Galerkin method for the Schrödinger equation."""

from .exceptions import TrefftzWarning

__all__ = ["TrefftzWarning"]
