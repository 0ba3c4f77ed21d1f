"""Which linear solver a march uses."""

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

# Unless the user sets a limit, factors of so many bytes are not worth making for so few steps.
_FACTORS = 5e9
_FEW_STEPS = 50
# `MinimumDegree` eliminates one block at a time, and is considered only for blocks of at least this size.
_LARGE_BLOCK = 60
# A line with a few regions has up to so many classes of rows.
_KINDS = 12
# A `Chain` takes seconds longer to compile, so it must bring the time down to this share.
_GAIN = 0.8

_iterative = lru_cache(maxsize=16)(Iterative.of)
_dissection = lru_cache(maxsize=16)(Dissection.of)
_banded = lru_cache(maxsize=16)(Banded.of)
_minimum_degree = lru_cache(maxsize=16)(MinimumDegree.of)
_cyclic = lru_cache(maxsize=16)(CyclicReduction.of)
_chain = lru_cache(maxsize=16)(Chain.of)


def choose_solver(
    sizes: Sizes,
    lanes: int,
    rank: int | None,
    schedule: Schedule,
    solves: int,
    options: Options,
    on_host: bool,
    components: int = 1,
) -> Solver:
    """The solver for so many `solves`, or a MemoryError that says what takes the room on each device.

    `rank` bounds that of the coupling through a face, in one lane. Each of the `components` has these sizes.
    """
    spread = options.spread
    if options.solver == "direct" and spread.shares > 1:
        raise ValueError('The direct solver works on one device. Leave out `devices`, or solver="direct".')
    pattern = sizes.sharing.pattern
    ledger = memory.MemoryEstimate(sizes, schedule, options, components)
    if options.solver == "iterative" or spread.shares > 1:
        return ledger.admit(_iterative(pattern, spread, not on_host))

    n = sizes.n // lanes
    solver: Solver
    if sizes.sharing.room(pattern.size) == 1:
        solver = Single(pattern.ids)
    elif on_host:
        solver = _for_host(pattern, n, sizes.sharing.room, solves, ledger.left / ledger.per_number / lanes)
    else:
        solver = _for_program(pattern, n, rank, solves // len(schedule.lengths))
        solver = solver.likely if options.brief and isinstance(solver, ByPlatform) else solver
    solver = DecoupledModes(solver, lanes) if lanes > 1 else solver  # type: ignore[arg-type]
    worthwhile = np.inf if options.memory or solves > _FEW_STEPS else _FACTORS
    if options.solver is None and ledger.need(solver) > min(worthwhile, ledger.left):
        iterative = _iterative(pattern, spread, not on_host)
        # Where the factors take little more than the iteration does, they are the better buy.
        solver = solver if ledger.need(solver) < min(ledger.left, 3 * ledger.need(iterative)) else iterative
    return ledger.admit(solver)


def _for_program(pattern: Pattern, n: int, rank: int | None, steps: int) -> DirectSolver:
    """For a user's program. Along a line, a CPU is fastest in sequence, and an accelerator in a tree."""
    width = narrow_order(pattern)[1]
    if width > 1:
        return _dissection(pattern, n)
    along: DirectSolver = _banded(pattern)
    if width and rank:
        chain = _chain(pattern, rank)
        shared = len(chain.kinds) <= max(_KINDS, pattern.size // 4)
        seconds = cost.chain_seconds(pattern.size, n, chain.rank, steps)
        if shared and seconds < _GAIN * cost.band_seconds(pattern.size, n, steps) and chain.rank < n:
            along = chain
    return ByPlatform(along, _dissection(pattern, n))


def _for_host(pattern: Pattern, n: int, room: SizeRounding, steps: int, numbers: float) -> DirectSolver:
    """All but a dissection are compiled once for many meshes, so they may take a little more arithmetic.

    `numbers` is the memory that is left.
    """
    on_cpu = platform() == "cpu"
    width = narrow_order(pattern)[1]
    if width <= 1:
        return _banded(pattern, room) if on_cpu else _cyclic(pattern, room)
    if cost.band_work(pattern.size, width, n, steps) > 100 * cost.DISSECTION_COMPILATION:
        return _dissection(pattern, n)

    best: DirectSolver = _banded(pattern, room)
    work = cost.solver_work(best, n, steps, pattern.size, on_cpu)
    if on_cpu and n >= _LARGE_BLOCK:
        other = _minimum_degree(pattern, room)
        other_work = cost.solver_work(other, n, steps, len(other.ids) / 2, by_blocks=True)
        work, best = (other_work, other) if other_work < work else (work, best)
    fits = best.memory(n) < min(numbers, _FACTORS / 16)
    excess = work - cost.DISSECTION_COMPILATION
    if fits and (excess < 0 or excess < cost.solver_work(_dissection(pattern, n), n, steps)):
        return best
    return _dissection(pattern, n)
