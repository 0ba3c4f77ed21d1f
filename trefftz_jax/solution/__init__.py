"""What a solve kept, and what can be measured of it."""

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
