"""The memory that a run will need, estimated before anything is allocated; and the solver that fits."""

import os
from dataclasses import dataclass
from functools import cache
from math import prod
from pathlib import Path

import jax
import numpy as np

from .assembly.orders import Orders
from .assembly.plan import Plan
from .clock import Schedule
from .linalg import Solver, Spread, direct_solver, iterative_solver

_BYTES = 16
# Unless the user sets a limit, factors this large are not worth making for so few steps.
_FACTORS, _FEW_STEPS = 5e9, 50
_TABLES = "the sampled basis: use fewer functions, a grid with V by region, or fewer lengths of step"
_SAMPLES = "one slab's samples: use fewer cells, shorter steps, a lower `quadrature` or more `devices`"
_SAVED = 'the saved slabs: use save="final", or a few times'
_SOLVER = 'the solver: use fewer cells or functions, fewer lengths of step, or solver="iterative"'


@dataclass(frozen=True)
class Sizes:
    """Counts of complex numbers, for a basis of `n` functions whose factors have `factors` each.

    `smooth` bases follow the potential within cells; `lanes` is how many ways the matrix falls apart.
    """

    plan: Plan
    orders: Orders
    factors: tuple[int, ...]
    n: int
    smooth: bool
    lanes: int

    @property
    def samples_per_slab(self) -> int:
        """ψ at the bottom and top of all cells, and ψ and its flux on all sides."""
        on_cell = prod(self.orders.space)
        on_sides = sum(len(g.cell) * on_cell // self.orders.space[g.axis] for g in self.plan.groups)
        return 2 * len(self.plan.cells.of) * on_cell + 2 * self.orders.time * on_sides

    @property
    def tables(self) -> int:
        """The sampled basis and the blocks, for one length of slab."""
        plan, (space, time), classes = self.plan, self.orders, len(self.plan.cells.first)
        sides = sum(len(group.classes.first) for group in plan.groups)
        if plan.split:
            samples = (classes + sides) * time * sum(q * n for q, n in zip(space, self.factors))
        else:
            samples = 2 * self.n * (classes * prod(space) + sides * time * prod(space[1:]))
        return samples + (plan.n_blocks + classes * (40 if self.smooth else 2)) * self.n**2


@cache
def available_memory() -> float:
    """The bytes of the first device, or of this machine or container."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    except (AttributeError, ValueError):
        return float("inf")
    for path in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def _saved(unknowns: int, schedule: Schedule, save: str | int) -> int:
    """The scan's output and the solution's copy of it."""
    return 2 * unknowns * (schedule.steps if save == "all" else 1 + (save if isinstance(save, int) else 0))


def check_size(
    unknowns: int, schedule: Schedule, save: str | int, limit: float | None, spread: Spread
) -> None:
    """Refuse a hopeless run before its classes are sought, which takes a while on a large mesh."""
    least = {_SAVED: _saved(unknowns, schedule, save), _SAMPLES: 24 * unknowns}
    needs = {what: _BYTES * count / spread.shares for what, count in least.items()}
    _refuse_beyond(limit or 0.8 * available_memory(), unknowns, needs)


def choose_solver(
    sizes: Sizes, schedule: Schedule, save: str | int, name: str | None, limit: float | None, spread: Spread
) -> Solver:
    """The solver for a run, or a MemoryError that says what takes the room on each device."""
    room = np.inf if limit or schedule.steps > _FEW_STEPS else _FACTORS
    limit = limit or 0.8 * available_memory()
    pattern, lengths = sizes.plan.pattern, len(schedule.lengths)
    needs = {
        _TABLES: _BYTES * (lengths + 2) * sizes.tables,
        _SAMPLES: _BYTES * 2 * sizes.samples_per_slab / spread.shares,
        _SAVED: _BYTES * _saved(pattern.size * sizes.n, schedule, save) / spread.shares,
    }
    if name == "direct" and spread.shares > 1:
        raise ValueError('The direct solver works on one device. Leave out `devices`, or solver="direct".')

    def need(solver: Solver) -> float:
        return _BYTES * lengths * solver.memory(sizes.n) / spread.shares

    _refuse_beyond(limit, pattern.size * sizes.n, needs)
    left = limit - sum(needs.values())
    if name == "iterative" or spread.shares > 1:
        solver: Solver = iterative_solver(pattern, spread)
    else:
        solver = direct_solver(pattern, sizes.n, sizes.lanes)
        if name is None and need(solver) > min(room, left):
            iterative = iterative_solver(pattern, spread)
            # Where the factors take little more than the iteration does, they are the better buy.
            solver = solver if need(solver) < min(left, 3 * need(iterative)) else iterative
    _refuse_beyond(limit, pattern.size * sizes.n, needs | {_SOLVER: need(solver)})
    return solver


def _refuse_beyond(limit: float, unknowns: int, needs: dict[str, float]) -> None:
    if (total := sum(needs.values())) > limit:
        largest = max(needs, key=needs.__getitem__)
        raise MemoryError(
            f"This run of {unknowns:,} unknowns needs {_gigabytes(total)} or more, but the limit is "
            f"{_gigabytes(limit)} (set by `memory`). {_gigabytes(needs[largest])} are for {largest}."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{0 if size > 1e11 else 1 if size > 1e9 else 3}f} GB"
