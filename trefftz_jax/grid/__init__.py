"""The march along the axes of a box, by operator splitting.

With a uniform mass, H = Σₖ Hₖ + W, where Hₖ acts along axis k alone and W is the remainder of V. A step
alternates *sweeps*, which apply exp(−iτHₖ/ħ) to every line of nodes along one axis, with *kicks*, which apply
W, the nonlinearity and the source at each node. So no matrix over the whole domain is ever factored.

Read the modules in this order:

1. The discretisation. A `grid` has one `axis` for each coordinate, made of `waves` or of `cells`, and one of
   the splitting `schemes`. `box` says which problems can be solved on a grid.
2. The problem on that grid. `equation` holds its `fields` at the nodes, the `gauge` of a vector potential,
   and the `split` of V into the part that the sweeps hold and the remainder W.
3. One time `step`. It applies kicks and `sweeps`, which the `sweeper` builds. On an axis of cells a sweep
   multiplies by one of the `slab_maps`, the exponentials of the `kinetic` matrix plus V.
4. The measures taken on the way: the `outflow` through the sides, and the `occupation` of nodes and modes,
   which shows whether the grid resolves ψ.
5. Evaluation afterwards. `replay` gives ψ between steps, `interpolant` between nodes, and `rules` integrates
   it.

`march.grid_stepper` repeats the step, and `adapt.axes` chooses the grid, with estimates of time from `cost`.
For several components, `coupled` overrides what differs, `matrices` has the algebra, and `kinds` picks the
right classes. `motion` lets cell edges follow the jumps of V in a derivative. `arrays` has the array
operations that all of them share.
"""

from .cells import CellAxis, End
from .equation import Equation
from .grid import Calibration, Grid, Lines
from .waves import WaveAxis

__all__ = ["Calibration", "CellAxis", "End", "Equation", "Grid", "Lines", "WaveAxis"]
