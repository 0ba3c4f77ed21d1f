"""Choose the linear solver of a march on cells, by its predicted `cost` and `memory`.

The thresholds are heuristics.
"""

from functools import lru_cache

import numpy as np

from .._tracing import SizeRounding, platform
from ..linalg import (
    Banded,
    ByPlatform,
    Chain,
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
# A `Chain` needs most rows to be congruent. A line with a few regions has up to this many classes of rows.
_MOST_KINDS = 12
# A `Chain` takes seconds longer to compile than `Banded`, so it must bring the time down to this share.
_CHAIN_SHARE = 0.8

_iterative = lru_cache(maxsize=16)(Iterative.of)
_dissection = lru_cache(maxsize=16)(Dissection.of)
_banded = lru_cache(maxsize=16)(Banded.of)
_minimum_degree = lru_cache(maxsize=16)(MinimumDegree.of)
_cyclic = lru_cache(maxsize=16)(CyclicReduction.of)
_chain = lru_cache(maxsize=16)(Chain.of)


def choose_solver(
    sizes: Sizes,
    modes: int,
    rank: int | None,
    schedule: Schedule,
    solves: int,
    options: Options,
    on_host: bool,
    components: int = 1,
) -> Solver:
    """The solver for that many `solves`. If none fits, a MemoryError says what takes the memory.

    Args:
        modes: The number of independent systems that the matrix falls into.
        rank: A bound on the rank of the coupling through a face, within one of these systems.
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
        direct = _for_program(pattern, n, rank, solves // len(schedule.lengths))
        direct = direct.likely if options.brief and isinstance(direct, ByPlatform) else direct
    direct = DecoupledModes(direct, modes) if modes > 1 else direct
    worthwhile = np.inf if options.memory or solves > _FEW_STEPS else _LARGE_FACTORS
    if options.solver is None and estimate.need(direct) > min(worthwhile, estimate.left):
        iterative = _iterative(pattern, sharding, not on_host)
        # If the factors need little more memory than the iterative solver does, the direct solver is better.
        if estimate.need(direct) >= min(estimate.left, 3 * estimate.need(iterative)):
            return estimate.admit(iterative)
    return estimate.admit(direct)


def _for_program(pattern: Pattern, n: int, rank: int | None, steps: int) -> DirectSolver:
    """The solver within a user's compiled program.

    On a line of cells, a CPU is fastest if it eliminates them in sequence, and an accelerator if it does so
    in a tree.
    """
    width = narrow_order(pattern)[1]
    if width > 1:
        return _dissection(pattern, n)
    along: DirectSolver = _banded(pattern)
    if width and rank:
        chain = _chain(pattern, rank)
        shared = len(chain.kinds) <= max(_MOST_KINDS, pattern.size // 4)
        seconds = cost.chain_seconds(pattern.size, n, chain.rank, steps)
        if shared and seconds < _CHAIN_SHARE * cost.band_seconds(pattern.size, n, steps) and chain.rank < n:
            along = chain
    return ByPlatform(along, _dissection(pattern, n))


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
