"""The warnings and errors that the library raises. Each message names a cause and a cure."""

import sys
import warnings
from pathlib import Path

import equinox as eqx


class TrefftzWarning(UserWarning):
    """Base class of every warning of the library."""


class MeshWarning(TrefftzWarning):
    """A mesh was changed on its way in, or may not be what was meant."""


class BasisWarning(TrefftzWarning):
    """A choice of waves breaks the hypotheses under which convergence is proved."""


class DampingWarning(TrefftzWarning):
    """The basis cannot hold the solution, and the method is damping it away."""


class ResolutionWarning(TrefftzWarning):
    """The quadrature cannot resolve the data or the basis."""


class PotentialWarning(TrefftzWarning):
    """The potential varies inside cells in a way that the basis cannot follow."""


class OverflowWarning(TrefftzWarning):
    """The solution is not finite."""


class ConvergenceWarning(TrefftzWarning):
    """An iteration, or the automatic solve, stopped short of its tolerance."""


def warn(warning: Warning) -> None:
    """Warn at the user's line. Python shows a warning once per line, but each bad run deserves its own."""
    frame = sys._getframe()
    package = (str(Path(__file__).parent), str(Path(eqx.__file__).parent))
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
    warnings.warn_explicit(
        warning,
        type(warning),
        frame.f_code.co_filename,
        frame.f_lineno,
        frame.f_globals.get("__name__", "<unknown>"),
    )
