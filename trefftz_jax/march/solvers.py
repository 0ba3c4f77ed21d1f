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
from . import memory
from .memory import Sizes
from .options import Options

# Unless the user sets a limit, factors of so many bytes are not worth making for so few steps.
_FACTORS = 5e9
_FEW_STEPS = 50
# In complex multiplications, as timed on two cores: compiling a nested dissection, reading one number of
# the factors, and one turn of a banded solver's loops.
_COMPILATION = 2e10
_READ = 8
_TURN = 2e4
# Working on one block at a time is so many times as slow, and is tried for blocks from that size on.
_SINGLE_BLOCKS = 1.8
_LARGE_BLOCK = 60
# Off the CPU every turn of a loop waits for the launch of its kernels, and is taken to cost this much.
_LAUNCHED_TURN = 10 * _TURN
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
        gain = chain_seconds(pattern.size, n, chain.rank, steps) / band_seconds(pattern.size, n, steps)
        if shared and gain < _GAIN and chain.rank < n:
            along = chain
    return ByPlatform(along, _dissection(pattern, n))


def band_seconds(rows: float, n: float, steps: float) -> float:
    """For `Banded` to factor a line of blocks, and to solve `steps` times. Fitted to one core of a server."""
    # Large products run nearer to the processor's peak.
    pace = min(1.0, 0.2 + 26 / n)
    solve = max(0.01 * pace * n**2, 0.9 + 0.004 * pace * n**2)
    return 1e-6 * rows * (16 + 0.0048 * pace * n**3 + steps * solve)


def chain_seconds(rows: float, n: float, rank: float, steps: float) -> float:
    """Likewise for `Chain`, if most rows are congruent."""
    factor = 150 + 0.19 * n**2 * rank + rows * (14 + 0.011 * rank**3)
    solve = 10 + rows * (0.5 + 0.0016 * n**2 + 0.015 * rank**2)
    return 1e-6 * (factor + steps * solve)


def _for_host(pattern: Pattern, n: int, room: SizeRounding, steps: int, numbers: float) -> DirectSolver:
    """All but a dissection are compiled once for many meshes, so they may take a little more arithmetic.

    `numbers` is the memory that is left.
    """
    on_cpu = platform() == "cpu"
    width = narrow_order(pattern)[1]
    if width <= 1:
        return _banded(pattern, room) if on_cpu else _cyclic(pattern, room)
    if pattern.size * width * (width * n + _READ * steps) * n**2 > 100 * _COMPILATION:
        return _dissection(pattern, n)

    def cost(solver: DirectSolver) -> float:
        return solver.work(n) + _READ * steps * solver.memory(n)

    turn = _TURN if on_cpu else _LAUNCHED_TURN
    best: DirectSolver = _banded(pattern, room)
    excess = cost(best) + turn * steps * pattern.size - _COMPILATION
    if on_cpu and n >= _LARGE_BLOCK:
        by_blocks = _minimum_degree(pattern, room)
        own = _SINGLE_BLOCKS * cost(by_blocks) + turn * steps * len(by_blocks.ids) / 2 - _COMPILATION
        excess, best = (own, by_blocks) if own < excess else (excess, best)
    fits = best.memory(n) < min(numbers, _FACTORS / 16)
    return (
        best if fits and (excess < 0 or excess < cost(_dissection(pattern, n))) else _dissection(pattern, n)
    )
