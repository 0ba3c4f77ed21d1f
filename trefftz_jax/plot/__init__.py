"""Pictures. Each function draws on the matplotlib axes that it is given, or on new ones, and returns them.

matplotlib is imported on first use.
"""

from .basis import plot_basis
from .convergence import plot_convergence
from .mesh import plot_mesh
from .movie import animate
from .scattering import plot_scattering
from .solution import plot_solution
from .state import plot_state
from .tuning import plot_tuning

__all__ = [
    "animate",
    "plot_basis",
    "plot_convergence",
    "plot_mesh",
    "plot_scattering",
    "plot_solution",
    "plot_state",
    "plot_tuning",
]
