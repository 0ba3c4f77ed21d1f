"""The seconds of a warm, jitted solve, from its counts. Fitted to one core of a server.

Only ratios matter, so the choices that follow from it hold on other processors too.
"""

from math import log2, prod
from typing import NamedTuple

from ..march.solvers import band_seconds, chain_seconds

_CALL = 8e-4
# One complex multiplication in a small product, and in a large one.
_SMALL_PRODUCT = 1.3e-9
_LARGE_PRODUCT = 2.5e-10
# One number that is made and passed on; one that takes an exponential; one read from the factors.
_NUMBER = 8e-9
_EXPONENTIAL = 6e-8
_READ = 1.5e-9


class Counts(NamedTuple):
    """The sizes of a solve. A basis that is no `Product` has one factor.

    Attributes:
        cells: Along each axis, with any layer. Off a grid, the d-th root of their number for each.
        kinds: The cells that share no work with an earlier one.
        factors: The functions of each factor.
        functions: Those on a cell.
        lanes: The independent systems that the matrix falls into.
        space, time: The quadrature.
        preparation: The seconds that the basis takes to adapt to one kind of cell.
        driven: Whether the boundary has data.
    """

    cells: tuple[float, ...]
    kinds: float
    factors: tuple[int, ...]
    functions: int
    lanes: int
    space: tuple[float, ...]
    time: float
    preparation: float = 0.0
    driven: bool = False


def seconds(counts: Counts, steps: int) -> float:
    return _CALL + _assembly(counts) + _solver(counts, steps) + steps * _slab(counts)


def _product(n: float) -> float:
    return _LARGE_PRODUCT + _SMALL_PRODUCT * min(1.0, 20 / n)


def _on_sides(counts: Counts) -> float:
    """The samples of one function on all sides of a cell."""
    return 2 * counts.time * sum(prod(counts.space) / q for q in counts.space)


def _assembly(counts: Counts) -> float:
    dim = len(counts.cells)
    if len(counts.factors) == 1:
        n = counts.functions
        rows = 2 * prod(counts.space) + 2 * _on_sides(counts)
        return counts.kinds * (counts.preparation + rows * n * (5 * n * _product(n) + 3 * _NUMBER))
    each = [
        (counts.time + 2) * (q + 4) * n * (3 * n * _SMALL_PRODUCT + _NUMBER)
        for q, n in zip(counts.space, counts.factors)
    ]
    blocks = min(prod(counts.cells), 3 * counts.kinds) + 2 * sum(
        min(c - 1, 2 * counts.kinds) for c in counts.cells
    )
    entries = prod(counts.factors) ** 2 / counts.lanes
    return counts.kinds * sum(each) + blocks * entries * (dim * counts.time * _LARGE_PRODUCT + 2 * _NUMBER)


def _solver(counts: Counts, steps: int) -> float:
    n = counts.functions / counts.lanes
    cells = prod(counts.cells)
    if cells == 1:
        return counts.lanes * n**2 * (n * _product(n) / 3 + 2 * steps * _READ)
    if cells == max(counts.cells):
        along = band_seconds(cells, n, steps)
        if max(counts.factors[1:], default=1) == counts.lanes and counts.kinds < cells / 2:
            along = min(along, chain_seconds(cells, n, counts.time, steps))
        return counts.lanes * along
    front = cells / max(counts.cells)
    levels = 1 + log2(front)
    factor = (3 * cells * levels + 10 * front**3) * n**3 * _product(n)
    return counts.lanes * (factor + steps * 3 * cells * levels * n**2 * _READ)


def _slab(counts: Counts) -> float:
    """To load one slab, and to measure its jumps."""
    samples = 2 * prod(counts.space) + 2 * _on_sides(counts)
    n = max(counts.factors)
    each = samples * (n * _product(n) / 2 + _NUMBER) + counts.functions * sum(counts.factors) * _SMALL_PRODUCT
    outer = sum(prod(counts.cells) / c for c in counts.cells) / len(counts.cells) * _on_sides(counts)
    return 5e-6 + prod(counts.cells) * each + counts.driven * outer * _EXPONENTIAL
