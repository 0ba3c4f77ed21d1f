"""The equation and its data.

`problem` defines `Problem`, whose arguments are checked in `arguments`. Its terms are described in
`coefficients`, `mass`, `magnetic`, `nonlinear` and `boundary`, and ψ with several components in `components`.
Each function that a user gives is wrapped in a `Function`, which keeps its jaxpr as a `Recipe`. From that
jaxpr, `elementwise` evaluates the function in NumPy, `switching` finds where it may jump, and `features`
finds where it may be narrow.
"""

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
