"""Which linear solver a march uses."""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from .._tracing import Room
from ..linalg import Banded, DirectSolver, Dissection, Iterative, Lanes, Pattern, Single, Solver
from ..linalg.banded import narrow_order
from ..mesh.clock import Schedule
from . import memory
from .memory import Sizes

if TYPE_CHECKING:
    from .plan import Options

# Unless the user sets a limit, factors of so many bytes are not worth making for so few steps.
_FACTORS = 5e9
_FEW_STEPS = 50
# In complex multiplications, as timed on two cores: compiling a nested dissection, reading one number of
# the factors, and one turn of a banded solver's loops.
_COMPILATION = 2e10
_READ = 8
_TURN = 2e4

_iterative = lru_cache(maxsize=16)(Iterative.of)
_dissection = lru_cache(maxsize=16)(Dissection.of)
_banded = lru_cache(maxsize=16)(Banded.of)


def choose_solver(sizes: Sizes, lanes: int, schedule: Schedule, options: "Options", on_host: bool) -> Solver:
    """The solver for a march, or a MemoryError that says what takes the room on each device."""
    spread = options.spread
    if options.solver == "direct" and spread.shares > 1:
        raise ValueError('The direct solver works on one device. Leave out `devices`, or solver="direct".')
    pattern = sizes.sharing.pattern
    ledger = memory.Ledger(sizes, schedule, options.save, options.memory, spread)
    if options.solver == "iterative" or spread.shares > 1:
        return ledger.admit(_iterative(pattern, spread, not on_host))

    steps = schedule.steps if on_host else None
    solver: Solver = _direct(
        pattern, sizes.n // lanes, sizes.sharing.room, steps, ledger.left / ledger.per_number / lanes
    )
    solver = Lanes(solver, lanes) if lanes > 1 else solver  # type: ignore[arg-type]
    worthwhile = np.inf if options.memory or schedule.steps > _FEW_STEPS else _FACTORS
    if options.solver is None and ledger.need(solver) > min(worthwhile, ledger.left):
        iterative = _iterative(pattern, spread, not on_host)
        # Where the factors take little more than the iteration does, they are the better buy.
        solver = solver if ledger.need(solver) < min(ledger.left, 3 * ledger.need(iterative)) else iterative
    return ledger.admit(solver)


def _direct(pattern: Pattern, n: int, room: Room, steps: int | None, numbers: float) -> DirectSolver:
    """A band compiles at once and for many meshes, so on the host it may take a little more arithmetic.

    `steps` is None if the solver becomes part of a user's program. `numbers` is the memory that is left.
    """
    if room(pattern.size) == 1:
        return Single(pattern.ids)
    width = narrow_order(pattern)[1]
    if width <= 1:
        return _banded(pattern, room)
    if steps is None or pattern.size * width * (width * n + _READ * steps) * n**2 > 100 * _COMPILATION:
        return _dissection(pattern, n)

    def cost(solver: DirectSolver) -> float:
        return solver.work(n) + _READ * steps * solver.memory(n)

    banded = _banded(pattern, room)
    excess = cost(banded) + _TURN * steps * pattern.size - _COMPILATION
    if banded.memory(n) < min(numbers, _FACTORS / 16) and (
        excess < 0 or excess < cost(_dissection(pattern, n))
    ):
        return banded
    return _dissection(pattern, n)
