"""The warnings that the library issues. Each message names a cause and a remedy."""

import sys
import warnings
from pathlib import Path

import equinox as eqx


class TrefftzWarning(UserWarning):
    """Base class of every warning of the library."""


class MeshWarning(TrefftzWarning):
    """A mesh was changed while it was read or built, or may not be what was meant."""


class BasisWarning(TrefftzWarning):
    """A choice of plane waves violates the hypotheses under which the paper proves convergence."""


class DampingWarning(TrefftzWarning):
    """The basis cannot represent the solution, so the method is damping it away."""


class ResolutionWarning(TrefftzWarning):
    """The discretisation is too coarse: the quadrature, a grid or an absorbing layer is not sufficient."""


class PotentialWarning(TrefftzWarning):
    """The potential varies inside cells in a way that the basis cannot follow, or seems to be missing."""


class OverflowWarning(TrefftzWarning):
    """The solution is not finite."""


class ConvergenceWarning(TrefftzWarning):
    """An iteration, or the automatic solve, stopped short of its tolerance."""


def warn(warning: Warning) -> None:
    """Issue a warning that points at the user's line of code.

    Python would show it only once for each line. This shows it for every run that goes wrong.
    """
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
