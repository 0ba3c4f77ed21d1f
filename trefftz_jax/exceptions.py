"""The warnings and errors that the library raises. Each message names a cause and a cure."""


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
