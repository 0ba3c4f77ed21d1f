"""Local solutions of the equation: the protocol, the bases, and their conditioning."""

from .energy_window import EnergyWindow
from .plane_waves import PlaneWaves
from .polynomials import Polynomials
from .product import Modes, Product
from .protocol import Basis, Cell, Reach

__all__ = ["Basis", "Cell", "EnergyWindow", "Modes", "PlaneWaves", "Polynomials", "Product", "Reach"]
