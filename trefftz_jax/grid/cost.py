"""An estimate of how long a march on a grid takes. The constants were fitted to two cores of a server."""

from math import log2, prod

from .grid import Grid
from .waves import WaveAxis

# The seconds that each of these takes:
_CALL = 8e-6  # the overhead of one array operation in NumPy
_COMPILED_CALL = 1e-6  # the same in a compiled program
_KICK = 4e-9  # one node in a kick
_SAMPLE = 8e-9  # one sample of a time-dependent V
_TRANSFORM = 1.5e-9  # a pair of Fourier transforms of length n, divided by n·log₂n
_PRODUCT = 1.5e-10  # one complex multiplication and addition in a matrix–matrix product
_LINE_PRODUCT = 4e-10  # the same in a matrix–vector product
# The four matrix inversions of a slab map take as long as this many matrix products.
_INVERSES = 10


def march_seconds(grid: Grid, steps: float, is_timed: bool, compiled: bool = False) -> float:
    """The seconds for this many steps of equal length. `is_timed` says whether V depends on time."""
    call = _COMPILED_CALL if compiled else _CALL
    n = prod(grid.components)
    kick = (
        n * call
        + grid.unknowns * n * _KICK
        + n * is_timed * _SAMPLE * prod(len(axis.samples) for axis in grid.axes)
    )
    sweep = maps = 0.0
    for j, axis in enumerate(grid.axes):
        if isinstance(axis, WaveAxis):
            sweep += 2 * call + grid.unknowns * log2(axis.size) * _TRANSFORM * (1 + axis.standing)
        else:
            blocks = grid.blocks_along(j) * (1 if j in grid.joint else n)
            size = axis.size * (n if j in grid.joint else 1)
            sweep += blocks * call + grid.unknowns * size * (_LINE_PRODUCT if grid.dim == 1 else _PRODUCT)
            maps += blocks * (_INVERSES + grid.halvings) * size**3 * _PRODUCT
    stages = sum(len(splitting.sweeps) for splitting in grid.method.splittings)
    return maps + steps * stages * (kick + sweep)
