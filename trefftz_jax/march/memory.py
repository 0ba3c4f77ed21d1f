"""The memory that a march will need, estimated before anything is allocated."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from math import ceil, prod
from pathlib import Path, PurePosixPath

import jax
import psutil

from .._tracing import default_device
from .._tracing.arguments import count
from ..dg.orders import Orders
from ..dg.sharing import Sharing
from ..grid import Grid
from ..linalg import Solver
from ..mesh.clock import Schedule
from .options import Options

MOST_STEPS = 10**9
# By default a march may use this share of a device's memory.
_USABLE_SHARE = 0.8
# The names of the parts of the memory, each with its remedy, as the error message gives them.
_TABLES = "the sampled basis: use fewer functions, a grid with V by region, or fewer lengths of step"
_SAMPLES = "one slab's samples: use fewer cells, shorter steps, a lower `quadrature` or more `devices`"
_SAVED = 'the saved slabs: use save="final", or a few times'
_SOLVER = 'the solver: use fewer cells or functions, fewer lengths of step, or solver="iterative"'
_NODES = "the values at the grid's nodes: use a larger `tol`, a smaller domain or more `devices`"
_MAPS = "the maps of the grid's axes: use a larger `tol` or a smaller domain"
# A march on a grid holds about this many copies of its state, and this many tables for each length of step.
_WORKING_STATES = 8
_TABLES_PER_LENGTH = 8
# If all times are to be kept, it stores checkpoints of up to this many bytes in all, but at least this many.
_CHECKPOINT_BYTES = 2**27
_FEWEST_CHECKPOINTS = 8


@dataclass(frozen=True)
class Sizes:
    """The sizes of a march on cells. Its properties count complex numbers.

    Attributes:
        factors: The number of functions in each factor of the basis.
        n: The number of functions on a cell.
        smooth: Whether the basis follows the potential within cells.
        terms: The number of space–time polynomials on a cell if slabs are iterated, and else 0.
    """

    sharing: Sharing
    orders: Orders
    factors: tuple[int, ...]
    n: int
    smooth: bool
    terms: int = 0

    @property
    def kept(self) -> int:
        """The number of a cell's coefficients in a saved slab."""
        return self.terms + self.orders.time + 1 if self.terms else self.n

    @property
    def samples_per_slab(self) -> int:
        """ψ at the bottom and the top of all cells, and ψ and its flux on all sides.

        If slabs are iterated, V and ψ are sampled throughout each cell instead of at its bottom and top.
        """
        layout = self.sharing.layout
        on_cell = prod(self.orders.space)
        on_sides = sum(faces.cells.size * on_cell // self.orders.space[g.axis] for g, faces in layout.faces)
        times = self.orders.time if self.terms else 1
        return 2 * times * layout.cells.members.size * on_cell + 2 * self.orders.time * on_sides

    @property
    def tables(self) -> int:
        """The sampled basis and the blocks, for one length of slab."""
        layout = self.sharing.layout
        space, time = self.orders
        kinds = len(self.sharing.first_cells)
        sides = sum(len(group.kinds) for group in layout.groups)
        if layout.split:
            samples = (kinds + sides) * time * sum(q * n for q, n in zip(space, self.factors))
        else:
            samples = 2 * self.n * (kinds * prod(space) + sides * time * prod(space[1:]))
        blocks = self.sharing.pattern.ids.max() + 1
        for_iteration = self.sharing.pattern.size * (
            self.terms * (self.terms + self.n) + 2 * self.n * prod(space)
        )
        return (
            samples
            + (blocks + kinds * (8 if self.smooth else 2)) * self.n**2
            + for_iteration * bool(self.terms)
        )


def available_memory(devices: tuple[jax.Device, ...] = ()) -> float:
    """The bytes of the smallest of these devices, or of the default one. A host's CPUs share its memory."""
    own = [device for device in devices if device.process_index == jax.process_index()] or [default_device()]
    return min(_device_memory(device) or _host_memory() / len(own) for device in own)


def _device_memory(device: jax.Device) -> float | None:
    return (device.memory_stats() or {}).get("bytes_limit")


@cache
def _host_memory() -> float:
    """The bytes of this machine, or of the container or the batch job that this process is in."""
    return min([psutil.virtual_memory().total, *_group_limits(Path("/"))])


def _group_limits(root: Path) -> Iterator[int]:
    """The limits of this process's control group on Linux, and of all groups above it, as under Slurm."""
    memberships = root / "proc/self/cgroup"
    for line in memberships.read_text().splitlines() if memberships.is_file() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # The second version of control groups has one tree, and names no controller.
        folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = PurePosixPath(group.lstrip("/"))
        for path in (root / "sys/fs/cgroup" / folder / parent / name for parent in (own, *own.parents)):
            if path.is_file() and (text := path.read_text().strip()).isdigit():
                yield int(text)


class MemoryEstimate:
    """The bytes that a march needs on each device. It raises a MemoryError if they exceed the limit.

    Attributes:
        needs: The bytes of each part but the solver.
        left: The bytes that remain for the solver.
        per_number: The bytes that one number of the solver's factors takes, over all lengths of slab.
    """

    def __init__(self, sizes: Sizes, schedule: Schedule, options: Options, components: int = 1) -> None:
        lengths = len(schedule.lengths)
        shared = components * _shared_bytes(options)
        self.n = sizes.n
        self.unknowns = components * sizes.sharing.pattern.size * sizes.n
        self.limit = _limit(options)
        self.per_number = shared * lengths
        # The basis is sampled in JAX's full precision, whole on each device, and only then rounded.
        sampled = jax.dtypes.canonicalize_dtype(complex).itemsize
        self.needs = {
            _TABLES: (2 * components * sampled + lengths * shared * options.sharding.shares) * sizes.tables,
            _SAMPLES: shared * 2 * sizes.samples_per_slab,
            _SAVED: shared * _saved(sizes.sharing.pattern.size * sizes.kept, schedule, options.save),
        }
        _refuse_beyond(self.limit, self.unknowns, self.needs)
        self.left = self.limit - sum(self.needs.values())

    def need(self, solver: Solver) -> float:
        return self.per_number * solver.memory(self.n)

    def admit(self, solver: Solver) -> Solver:
        """Return the solver if it fits, and else raise a MemoryError."""
        _refuse_beyond(self.limit, self.unknowns, self.needs | {_SOLVER: self.need(solver)})
        return solver


def check_size(unknowns: int, schedule: Schedule, options: Options) -> None:
    """Refuse a march that is far too large, before the slow search for its classes of congruent cells."""
    least = {_SAVED: _saved(unknowns, schedule, options.save), _SAMPLES: 24 * unknowns}
    needs = {what: _shared_bytes(options) * numbers for what, numbers in least.items()}
    _refuse_beyond(_limit(options), unknowns, needs)
    count(schedule.steps, "steps", most=MOST_STEPS)


def admit_grid(grid: Grid, schedule: Schedule, options: Options) -> int:
    """Refuse a march on a grid that does not fit. Returns how many slabs apart its checkpoints must be."""
    count(schedule.steps, "steps", most=MOST_STEPS)
    limit, shared = _limit(options), _shared_bytes(options)
    state = shared * grid.unknowns * len(grid.method.splittings)
    n = prod(grid.components)
    maps = sum(
        grid.blocks_along(j) * grid.shape[j] ** 2 * n ** (1 + (j in grid.joint)) for j in grid.with_cells
    )
    needs = {
        _NODES: _WORKING_STATES * state
        + shared * len(schedule.lengths) * _TABLES_PER_LENGTH * n * grid.unknowns,
        _MAPS: 16 * maps * (grid.halvings + 4 * len(schedule.lengths)),
    }
    # Unless the devices can share some axis equally, each ends up with all of the saved states.
    saved = state * (options.sharding.shares if options.sharding.even_axis(grid.shape) is None else 1)
    stride = 1
    if options.save == "all":
        allowed = min(max(_CHECKPOINT_BYTES, _FEWEST_CHECKPOINTS * saved), (limit - sum(needs.values())) / 2)
        stride = ceil(schedule.steps / max(allowed // saved, 1))
        # The automatic solve compares runs at every fourth edge.
        stride = stride if stride == 1 else 4 * ceil(stride / 4)
        rows = int((-(-schedule.stretches[1] // stride)).sum())
    else:
        rows = 1 + (options.save if isinstance(options.save, int) else 0)
    _refuse_beyond(limit, grid.unknowns, needs | {_SAVED: rows * saved})
    return stride


def _limit(options: Options) -> float:
    return options.memory or _USABLE_SHARE * available_memory(options.sharding.devices)


def _shared_bytes(options: Options) -> float:
    """The bytes of one complex number, divided by the number of devices that share the march."""
    return (8 if options.single else 16) / options.sharding.shares


def _saved(unknowns: int, schedule: Schedule, save: str | int) -> int:
    """The complex numbers of the saved slabs: the march's output, and the solution's copy of it."""
    return 2 * unknowns * (schedule.steps if save == "all" else 1 + (save if isinstance(save, int) else 0))


def _refuse_beyond(limit: float, unknowns: int, needs: dict[str, float]) -> None:
    if (total := sum(needs.values())) > limit:
        largest = max(needs, key=needs.__getitem__)
        raise MemoryError(
            f"This run of {unknowns:,} unknowns needs {_gigabytes(total)} or more, but the limit is "
            f"{_gigabytes(limit)} (set by `memory`). {_gigabytes(needs[largest])} are for {largest}."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{0 if size > 1e11 else 1 if size > 1e9 else 3}f} GB"
