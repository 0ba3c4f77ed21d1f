"""Local solutions of the equation: the protocol, the bases, and their conditioning."""

from .bessel import FourierBessel
from .energy_window import EnergyWindow
from .local_states import LocalStates
from .plane_waves import PlaneWaves
from .polynomials import Polynomials
from .product import Modes, Product
from .protocol import Basis, Cell, MaskedBasis, Reach, without_masks

__all__ = [
    "Basis",
    "Cell",
    "EnergyWindow",
    "FourierBessel",
    "LocalStates",
    "MaskedBasis",
    "Modes",
    "PlaneWaves",
    "Polynomials",
    "Product",
    "Reach",
    "without_masks",
]
