"""Solvers for block-sparse matrices, with derivatives by implicit differentiation.

A `Pattern` says where the blocks stand, and a `Solver` factors and solves the matrices of one pattern.
Nothing here knows of the Schrödinger equation.
"""

from .banded import Banded, Single
from .blocks import Pattern
from .cyclic import CyclicReduction
from .decoupled_modes import DecoupledModes
from .devices import Sharding
from .dissection import Dissection
from .iterative import Iterative
from .minimum_degree import MinimumDegree
from .platforms import ByPlatform
from .solver import DirectSolver, Factored, Solver
from .tiling import Tiling

__all__ = [
    "Banded",
    "ByPlatform",
    "CyclicReduction",
    "DirectSolver",
    "Dissection",
    "Factored",
    "Iterative",
    "DecoupledModes",
    "MinimumDegree",
    "Pattern",
    "Single",
    "Solver",
    "Sharding",
    "Tiling",
]
