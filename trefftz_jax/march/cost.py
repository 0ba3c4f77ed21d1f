"""The predicted cost of a march on cells. All choices between discretisations or solvers are made by it.

A solve runs in one of two ways, and each has its own timings:

- A compiled solve that is repeated, as `tune` prepares one. `compiled_seconds` adds up its assembly, its
  factorisation and its slabs. This was fitted to one core of a server.
- A single solve in a loop on the host, with rounded sizes and programs that may be compiled with little
  effort. `attempt_seconds` predicts it before a mesh exists, and `seconds_per_cell` once the quadrature is
  known. These were fitted to two cores of a server.

Most choices depend only on ratios of these times, so they hold on other processors too. The cost of a march
along the axes of a grid is in `grid.cost`.
"""

from math import comb, log2, prod
from typing import NamedTuple

from ..linalg import Banded, Dissection, MinimumDegree
from ..problem import Problem

LAYER_CELLS = 3
"""About how many cells deep an absorbing layer is."""

SOLVES_PER_ITERATED_SLAB = 8
"""About how many linear solves a slab takes if it is iterated."""

# The time of a slab that is iterated, as a multiple of the time that `attempt_seconds` gives to a plain one.
_ITERATED_SLAB = 2.5

# In seconds: to call a compiled program.
_CALL = 8e-4
# One complex multiplication in a small matrix product, and in a large one.
_SMALL_PRODUCT = 1.3e-9
_LARGE_PRODUCT = 2.5e-10
# To compute and store one number; to compute one that needs an exponential; to read one from the factors.
_NUMBER = 8e-9
_EXPONENTIAL = 6e-8
_READ = 1.5e-9

COLLOCATION = 1e-9
"""The seconds of one complex multiplication in the collocation that finds a cell's `LocalStates`."""

NULL_SPACE = 4e-10
"""The seconds of one complex multiplication in the null space that gives a cell's `Polynomials`."""

DISSECTION_COMPILATION = 2e10
"""The time to compile a nested dissection, in the complex multiplications that `solver_work` counts."""

# In complex multiplications, as timed on two cores: to read one number of the factors, and to make one pass
# through a solver's loop.
_READ_WORK = 8
_PASS_WORK = 2e4
# On an accelerator each pass waits for its kernels to launch. This is an assumption, and was not timed.
_LAUNCHED_PASS_WORK = 10 * _PASS_WORK
# Eliminating one block at a time is this many times as slow as eliminating whole bands.
_SINGLE_BLOCKS = 1.8


class Counts(NamedTuple):
    """The sizes of a solve that its cost depends on.

    Attributes:
        cells: The cells along each axis, with absorbing layers. If the mesh is no grid, each entry is the
            d-th root of the number of cells.
        kinds: The number of classes of congruent cells. Each class is assembled once.
        factors: The number of functions in each factor of a `Product`. Any other basis has one factor.
        functions: The number of functions on a cell.
        space, time: The Gauss points along each axis, and in time.
        decoupled_modes: The number of independent systems that the slab's matrix falls into.
        preparation: The seconds that the basis takes to adapt to one class of cells.
        driven: Whether the boundary has data.
    """

    cells: tuple[float, ...]
    kinds: float
    factors: tuple[int, ...]
    functions: int
    space: tuple[float, ...]
    time: float
    decoupled_modes: int = 1
    preparation: float = 0.0
    driven: bool = False


def compiled_seconds(counts: Counts, steps: int) -> float:
    """The time of one call of a solve that has been compiled with `jit`."""
    return _CALL + _assembly(counts) + _solver(counts, steps) + steps * _slab(counts)


def attempt_seconds(problem: Problem, cells: float, degree: int, steps: float, open_sides: int) -> float:
    """The time of a single solve with polynomials, without its compilation."""
    dim = problem.mesh.dim
    n = comb(degree + dim, dim) + 10
    cells = (cells ** (1 / dim) + LAYER_CELLS * open_sides / dim) ** dim
    assembled = cells if problem.varies_within_cells else min(cells, 30)
    factored = cells ** ((dim + 1) / 2)
    solves = steps * (_ITERATED_SLAB if problem.iterated_terms else 1)
    return 5e-9 * n**3 * (10 * assembled + factored) + 9e-8 * n**2 * cells * solves


def seconds_per_cell(space: tuple[int, ...], time: int, n: int) -> tuple[float, float]:
    """In a single solve, the time to assemble one class of cells, and to advance one cell by one slab.

    `space` and `time` are the Gauss points, and n is the number of functions on a cell.
    """
    samples = _samples(space, time)
    return 3e-9 * samples * n**2 + 2e-5, 8e-10 * samples * n + 3e-6


def band_seconds(rows: float, n: float, steps: float) -> float:
    """The time for `Banded` to factor a block tridiagonal matrix, and to solve with it `steps` times."""
    # Products of large blocks run nearer to the processor's peak rate.
    pace = min(1.0, 0.2 + 26 / n)
    solve = max(0.01 * pace * n**2, 0.9 + 0.004 * pace * n**2)
    return 1e-6 * rows * (16 + 0.0048 * pace * n**3 + steps * solve)


def band_work(rows: int, width: int, n: int, steps: int) -> float:
    """A rough `solver_work` of `Banded`, which is known before the solver's tables are built."""
    return rows * width * (width * n + _READ_WORK * steps) * n**2


def solver_work(
    solver: Banded | MinimumDegree | Dissection, n: int, steps: int, passes: float = 0, on_cpu: bool = True
) -> float:
    """The complex multiplications that take as long as to factor, and to solve `steps` times.

    Args:
        passes: How often the solver passes through its loop in one solve.
    """
    arithmetic = solver.work(n) + _READ_WORK * steps * solver.memory(n)
    loops = steps * passes * (_PASS_WORK if on_cpu else _LAUNCHED_PASS_WORK)
    return (_SINGLE_BLOCKS if isinstance(solver, MinimumDegree) else 1) * arithmetic + loops


def _product(n: float) -> float:
    """The seconds of one complex multiplication in a product of matrices of size n."""
    return _LARGE_PRODUCT + _SMALL_PRODUCT * min(1.0, 20 / n)


def _on_sides(space: tuple[float, ...], time: float) -> float:
    """The quadrature points on all sides of a cell, through one slab."""
    return 2 * time * sum(prod(space) / q for q in space)


def _samples(space: tuple[float, ...], time: float) -> float:
    """The samples of one function on a cell: its values at the bottom and top, and its traces and fluxes."""
    return 2 * prod(space) + 2 * _on_sides(space, time)


def _assembly(counts: Counts) -> float:
    """The seconds to sample the basis and to form the blocks of the matrix."""
    dim = len(counts.cells)
    if len(counts.factors) == 1:
        n = counts.functions
        rows = _samples(counts.space, counts.time)
        return counts.kinds * (counts.preparation + rows * n * (5 * n * _product(n) + 3 * _NUMBER))
    each = [
        (counts.time + 2) * (q + 4) * n * (3 * n * _SMALL_PRODUCT + _NUMBER)
        for q, n in zip(counts.space, counts.factors)
    ]
    blocks = min(prod(counts.cells), 3 * counts.kinds) + 2 * sum(
        min(c - 1, 2 * counts.kinds) for c in counts.cells
    )
    entries = prod(counts.factors) ** 2 / counts.decoupled_modes
    return counts.kinds * sum(each) + blocks * entries * (dim * counts.time * _LARGE_PRODUCT + 2 * _NUMBER)


def _solver(counts: Counts, steps: int) -> float:
    """The seconds to factor and to solve: on one cell, on a line of cells, or by nested dissection."""
    n = counts.functions / counts.decoupled_modes
    cells = prod(counts.cells)
    if cells == 1:
        return counts.decoupled_modes * n**2 * (n * _product(n) / 3 + 2 * steps * _READ)
    if cells == max(counts.cells):
        return counts.decoupled_modes * band_seconds(cells, n, steps)
    front = cells / max(counts.cells)
    levels = 1 + log2(front)
    factor = (3 * cells * levels + 10 * front**3) * n**3 * _product(n)
    return counts.decoupled_modes * (factor + steps * 3 * cells * levels * n**2 * _READ)


def _slab(counts: Counts) -> float:
    """The seconds to form one slab's right-hand side, and to measure its jumps."""
    samples = _samples(counts.space, counts.time)
    n = max(counts.factors)
    each = samples * (n * _product(n) / 2 + _NUMBER) + counts.functions * sum(counts.factors) * _SMALL_PRODUCT
    outer_cells = sum(prod(counts.cells) / c for c in counts.cells) / len(counts.cells)
    outer = outer_cells * _on_sides(counts.space, counts.time)
    return 5e-6 + prod(counts.cells) * each + counts.driven * outer * _EXPONENTIAL
