"""About how long a march on a grid takes. The constants were fitted to two cores of a server."""

from math import log2, prod

from .grid import Grid

# In seconds: for any operation in NumPy, and in a compiled program; for one node in a kick, and in evaluating
# a V that changes; for one node and one bit of its axis's length in a pair of Fourier transforms; and for one
# complex multiplication and addition in a product of matrices, and in one of a matrix with a single line.
_CALL = 8e-6
_COMPILED_CALL = 1e-6
_KICK = 4e-9
_SAMPLE = 8e-9
_TRANSFORM = 1.5e-9
_PRODUCT = 1.5e-10
_LINE_PRODUCT = 4e-10
# The four inverses of a slab map take as long as so many products.
_INVERSES = 10


def march_seconds(grid: Grid, steps: float, is_timed: bool, compiled: bool = False) -> float:
    """For so many steps of one length, with a V that changes in time or a static one."""
    call = _COMPILED_CALL if compiled else _CALL
    n = prod(grid.components)
    kick = (
        n * call
        + grid.unknowns * n * _KICK
        + n * is_timed * _SAMPLE * prod(len(axis.samples) for axis in grid.axes)
    )
    sweep = maps = 0.0
    for j, size in enumerate(grid.shape):
        if j in grid.with_cells:
            blocks = grid.blocks_along(j) * (1 if j in grid.joint else n)
            size = size * (n if j in grid.joint else 1)
            sweep += blocks * call + grid.unknowns * size * (_LINE_PRODUCT if grid.dim == 1 else _PRODUCT)
            maps += blocks * (_INVERSES + grid.halvings) * size**3 * _PRODUCT
        else:
            sweep += 2 * call + grid.unknowns * log2(size) * _TRANSFORM * (1 + grid.axes[j].standing)  # type: ignore[attr-defined]
    stages = sum(len(splitting.sweeps) for splitting in grid.method.splittings)
    return maps + steps * stages * (kick + sweep)
