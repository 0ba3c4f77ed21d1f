"""Choose the linear solver of a march on cells, by its predicted `cost` and `memory`.

The thresholds are heuristics.
"""

from functools import lru_cache

import numpy as np

from .._tracing import SizeRounding, platform
from ..linalg import (
    Banded,
    ByPlatform,
    CyclicReduction,
    DecoupledModes,
    DirectSolver,
    Dissection,
    Iterative,
    MinimumDegree,
    Pattern,
    Single,
    Solver,
)
from ..linalg.banded import narrow_order
from ..mesh.clock import Schedule
from . import cost, memory
from .memory import Sizes
from .options import Options

# Unless the user sets a limit on memory, factors of over this many bytes are not worth making for so few
# solves.
_LARGE_FACTORS = 5e9
_FEW_STEPS = 50
# `MinimumDegree` eliminates one block at a time, and is considered only for blocks of at least this size.
_LARGE_BLOCK = 60

_iterative = lru_cache(maxsize=16)(Iterative.of)
_dissection = lru_cache(maxsize=16)(Dissection.of)
_banded = lru_cache(maxsize=16)(Banded.of)
_minimum_degree = lru_cache(maxsize=16)(MinimumDegree.of)
_cyclic = lru_cache(maxsize=16)(CyclicReduction.of)


def choose_solver(
    sizes: Sizes,
    modes: int,
    schedule: Schedule,
    solves: int,
    options: Options,
    on_host: bool,
    components: int = 1,
) -> Solver:
    """The solver for that many `solves`. If none fits, a MemoryError says what takes the memory.

    Args:
        modes: The number of independent systems that the matrix falls into.
        components: The number of components. Each has these `sizes`.
    """
    sharding = options.sharding
    if options.solver == "direct" and sharding.shares > 1:
        raise ValueError('The direct solver works on one device. Leave out `devices`, or solver="direct".')
    pattern = sizes.sharing.pattern
    estimate = memory.MemoryEstimate(sizes, schedule, options, components)
    if options.solver == "iterative" or sharding.shares > 1:
        return estimate.admit(_iterative(pattern, sharding, not on_host))

    n = sizes.n // modes
    direct: DirectSolver
    if sizes.sharing.rounding(pattern.size) == 1:
        direct = Single(pattern.ids)
    elif on_host:
        direct = _for_host(
            pattern, n, sizes.sharing.rounding, solves, estimate.left / estimate.per_number / modes
        )
    else:
        direct = _for_program(pattern, n)
        direct = direct.likely if options.brief and isinstance(direct, ByPlatform) else direct
    direct = DecoupledModes(direct, modes) if modes > 1 else direct
    worthwhile = np.inf if options.memory or solves > _FEW_STEPS else _LARGE_FACTORS
    if options.solver is None and estimate.need(direct) > min(worthwhile, estimate.left):
        iterative = _iterative(pattern, sharding, not on_host)
        # If the factors need little more memory than the iterative solver does, the direct solver is better.
        if estimate.need(direct) >= min(estimate.left, 3 * estimate.need(iterative)):
            return estimate.admit(iterative)
    return estimate.admit(direct)


def _for_program(pattern: Pattern, n: int) -> DirectSolver:
    """The solver within a user's compiled program.

    On a line of cells, a CPU is fastest if it eliminates them in sequence, and an accelerator if it does so
    in a tree.
    """
    if narrow_order(pattern)[1] > 1:
        return _dissection(pattern, n)
    return ByPlatform(_banded(pattern), _dissection(pattern, n))


def _for_host(pattern: Pattern, n: int, rounding: SizeRounding, steps: int, numbers: float) -> DirectSolver:
    """The solver for a loop on the host. `numbers` is how many complex numbers fit in the remaining memory.

    A nested dissection is compiled anew for each mesh. The other solvers are compiled once for many meshes,
    so they are preferred even if they take a little more arithmetic.
    """
    on_cpu = platform() == "cpu"
    width = narrow_order(pattern)[1]
    if width <= 1:
        return _banded(pattern, rounding) if on_cpu else _cyclic(pattern, rounding)
    if cost.band_work(pattern.size, width, n, steps) > 100 * cost.DISSECTION_COMPILATION:
        return _dissection(pattern, n)

    best: Banded | MinimumDegree = _banded(pattern, rounding)
    work = cost.solver_work(best, n, steps, pattern.size, on_cpu)
    if on_cpu and n >= _LARGE_BLOCK:
        other = _minimum_degree(pattern, rounding)
        other_work = cost.solver_work(other, n, steps, len(other.ids) / 2)
        work, best = (other_work, other) if other_work < work else (work, best)
    fits = best.memory(n) < min(numbers, _LARGE_FACTORS / 16)
    excess = work - cost.DISSECTION_COMPILATION
    if fits and (excess < 0 or excess < cost.solver_work(_dissection(pattern, n), n, steps)):
        return best
    return _dissection(pattern, n)
