"""The march along the axes of a box.

With a uniform mass, H = Σₖ Hₖ + W, where Hₖ acts along one axis and W is the rest of V. A slab of Σₖ Hₖ is
the product of one slab map for each axis, so nothing is factored in 2D or 3D, and W acts between the slabs.

A `Grid` has an `axis` of `waves` or of `cells` for each coordinate, and one of the `schemes`. The `equation`
holds a problem's `fields` at its nodes. A `step` is made of kicks and `sweeps`. The `sweeper` makes those
from the `gauge` of A and, on cells, from the `slab_maps` of the `kinetic` matrix and of a `split` of V. The
`outflow` and the `occupation` are measured along the way, and the `interpolant` gives values between the
nodes. `box` says which problems can be treated so, and `motion` how the cells have moved with the jumps of V.
For several components, `coupled` has what differs, `matrices` their algebra, and `kinds` chooses.
"""

from .cells import CellAxis, End
from .equation import Equation
from .grid import Calibration, Grid, Lines
from .waves import WaveAxis

__all__ = ["Calibration", "CellAxis", "End", "Equation", "Grid", "Lines", "WaveAxis"]
