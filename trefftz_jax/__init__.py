"""The space-time Trefftz discontinuous Galerkin method for the Schrödinger equation."""

from . import examples, plot, shapes, theory, units
from .basis import Basis, Cell, EnergyWindow, FourierBessel, Modes, PlaneWaves, Polynomials, Product, Reach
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
from .io import load
from .mesh import Mesh
from .problem import Anisotropic, Dirichlet, Flux, Neumann, Nonlinear, Open, Problem, Robin, Sampled, paraxial
from .solution import Solution
from .solve import solve
from .stationary import eigenstates, ground_state, resonances, scattering, transmission
from .tune import tune

__all__ = [
    "Anisotropic",
    "Basis",
    "BasisWarning",
    "Cell",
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
    "Nonlinear",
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
    "ground_state",
    "load",
    "paraxial",
    "plot",
    "resonances",
    "scattering",
    "shapes",
    "solve",
    "theory",
    "transmission",
    "tune",
    "units",
]
