"""The automatic solve: choose a discretisation from the data, and refine it until it meets a tolerance.

One solve on cells takes this path. Each step calls only the steps after it, and the layers below this one.

1. `automatic.adapt` is called by `solve`. It makes the arguments concrete, and decides between a grid and
   cells. The search on a grid is in `on_grid` and `axes/`.
2. `on_cells.OnCells.search` gets a first discretisation from `strategies.first_proposal`, which surveys the
   potential and the data's band of frequencies with `survey/`. It also sizes the `padding` behind open sides.
3. `loop.refine` runs a proposal, takes an `estimate` of its error, and asks the strategy for a richer
   proposal, until the estimate is under the tolerance.
4. Each run is one call of `march.march`. That makes a plan and a stepper, and advances ψ by `march.loop` on
   the host. Under `grad` the chosen settings are run once more, by `march.scan`.

A `Strategy` proposes the cells, the basis and the slabs. There are four:

- `windows` for a static, linear problem in 1D;
- `polynomials` in 2D and 3D, or for a given basis. It uses `allowed_region` and `sizing` to size the cells,
  and `losses` and `grading` to refine them locally;
- `forced` for V(x, t), a source or a nonlinearity. It adds `band_growth` and `slabs`;
- `coupled` for components. It adds `transfers`.

`tune` searches among the proposals of the same strategies, and among some of its own.
"""

from .automatic import adapt, settings_on_cells
from .padding import with_default_paddings
from .request import Chosen

__all__ = ["with_default_paddings", "Chosen", "adapt", "settings_on_cells"]
