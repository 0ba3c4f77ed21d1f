"""The equation and its data."""

from .boundary import Condition, Dirichlet, Flux, Neumann, Open, Robin
from .functions import Function
from .mass import Anisotropic
from .nonlinear import Nonlinear
from .optics import paraxial
from .problem import Problem
from .sampled import Sampled

__all__ = [
    "Anisotropic",
    "Condition",
    "Dirichlet",
    "Flux",
    "Function",
    "Neumann",
    "Nonlinear",
    "Open",
    "Problem",
    "Robin",
    "Sampled",
    "paraxial",
]
