"""The space-time Trefftz discontinuous Galerkin method for the Schrödinger equation."""

from . import examples, plot, theory, units
from .basis import Basis, EnergyWindow, Modes, PlaneWaves, Polynomials, Product, Reach
from .basis.bessel import FourierBessel
from .boundary import Dirichlet, Flux, Neumann, Open, Robin
from .eigen import eigenstates
from .exceptions import (
    BasisWarning,
    ConvergenceWarning,
    DampingWarning,
    MeshWarning,
    OverflowWarning,
    PotentialWarning,
    ResolutionWarning,
    TrefftzWarning,
)
from .functions import Sampled
from .io import load
from .mesh import Mesh
from .optics import paraxial
from .problem import Problem
from .solution import Solution
from .solve import solve
from .tune import tune

__all__ = [
    "Basis",
    "BasisWarning",
    "ConvergenceWarning",
    "DampingWarning",
    "Dirichlet",
    "EnergyWindow",
    "Flux",
    "FourierBessel",
    "Mesh",
    "MeshWarning",
    "Modes",
    "Neumann",
    "Open",
    "OverflowWarning",
    "PlaneWaves",
    "Polynomials",
    "PotentialWarning",
    "Problem",
    "Product",
    "Reach",
    "ResolutionWarning",
    "Robin",
    "Sampled",
    "Solution",
    "TrefftzWarning",
    "eigenstates",
    "examples",
    "load",
    "paraxial",
    "plot",
    "solve",
    "theory",
    "tune",
    "units",
]
