"""The automatic choice of a grid and of its steps, for the march along the axes of a box.

`search` has the loop, which repeats four stages until the tolerance is met:

1. **Propose.** `proposal` holds the axes to try next. The first ones come from the jumps and narrow
   `features` of V, from the extent and the wavenumbers of the initial `data`, and from a `guess` of where ψ
   will go. `sides` adds absorbing layers, `splitting` chooses the scheme, and `steps` chooses the slabs.
2. **Run.** `runs` calls the march, unless a run would cost too much.
3. **Estimate.** `estimate` compares the run with others that have longer steps, fewer nodes or thinner
   layers.
4. **Refine.** The search shortens the steps or improves the layers, or `resize` fits the axes to where ψ
   went.

The best run is returned as an `outcome`.
"""

from .outcome import GridOutcome
from .search import GridSearch
from .sides import Depths

__all__ = ["GridOutcome", "GridSearch", "Depths"]
