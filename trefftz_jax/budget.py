"""The memory that a run will need, estimated before anything is allocated; and the solver that fits."""

import os
from dataclasses import dataclass
from functools import cache
from math import prod
from pathlib import Path

import jax

from .assembly.orders import Orders
from .assembly.plan import Plan
from .clock import Schedule
from .linalg import Solver, direct_solver

_BYTES = 16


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


def choose_solver(
    sizes: Sizes, schedule: Schedule, save: str | int, name: str | None, limit: float | None
) -> Solver:
    """The solver for a run, or a MemoryError that says what takes the room."""
    limit = limit or 0.8 * available_memory()
    lengths, unknowns = len(schedule.lengths), sizes.plan.pattern.size * sizes.n
    slabs = schedule.steps if save == "all" else 1 + (save if isinstance(save, int) else 0)
    needs = {
        "the sampled basis (use fewer functions, a grid, V by region, or fewer lengths of step)": (
            lengths + 2
        )
        * sizes.tables,
        "one slab's samples (use fewer cells, or shorter steps for a lower quadrature order)": 3
        * sizes.samples_per_slab,
        'the saved slabs (use save="final", or a few times)': 2 * slabs * unknowns,
    }
    if _BYTES * sum(needs.values()) <= limit:
        solver = direct_solver(sizes.plan.pattern, sizes.n, sizes.lanes)
        needs["the solver (use fewer cells or functions, or fewer lengths of step)"] = (
            lengths * solver.memory(sizes.n)
        )
    total = _BYTES * sum(needs.values())
    if total > limit:
        largest = max(needs, key=needs.__getitem__)
        raise MemoryError(
            f"This run of {unknowns:,} unknowns needs about {total / 1e9:,.3g} GB, but the limit is "
            f"{limit / 1e9:.3g} GB (set by `memory`). {_BYTES * needs[largest] / 1e9:,.3g} GB are for {largest}."
        )
    return solver
