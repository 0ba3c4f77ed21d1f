"""The result of a solve, and everything that can be measured from it.

A `Solution` holds a `Run` for each stage, that is, for each call of `solve` that continued the one before.
`Run` is the interface to what a march stored. `SlabRun` implements it for a march on cells, and `GridRun` for
a march along the axes of a grid. `CoupledRun` adds several components to either, and `MirroredRun` presents a
run backward in time.
"""

from .coupled_grid_run import ComponentRun, CoupledGridRun
from .coupled_run import CoupledRun
from .grid_run import GridRun
from .mirrored_run import MirroredRun
from .run import Run, Tally
from .slab_run import SlabRun, on_cells
from .solution import Solution
from .status import Status

__all__ = [
    "ComponentRun",
    "CoupledGridRun",
    "CoupledRun",
    "GridRun",
    "MirroredRun",
    "Run",
    "SlabRun",
    "Solution",
    "Status",
    "Tally",
    "on_cells",
]
