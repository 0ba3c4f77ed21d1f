"""The potential, the mass and g, behind one interface whatever form the user gave them in."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Held, classify, is_traced, namespace, take
from .._tracing.arguments import number, numbers
from ..mesh import Topology
from ..mesh.grids import tensor_points
from ..mesh.labels import cell_labels, table
from .components import entries, mapped
from .functions import Function, StandIn
from .sampled import Sampled


class Instants(NamedTuple):
    """A rule in time, by which a V that changes is made into a static one: Σ weights · V(x, times)."""

    times: AnyArray
    weights: AnyArray


class Potential(ABC):
    """V on a mesh. Every answer follows from the form of `given`, never from its values.

    Attributes:
        given: V as `Problem.potential` shows it.
        instants: If V changes in time, the rule that gives its static part.
        varies: Whether V can vary within a cell.
    """

    varies: bool

    def __init__(self, given: Any, topology: Topology, instants: Instants | None = None) -> None:
        self.given = given
        self.topology = topology
        self.instants = instants

    @staticmethod
    def of(given: Any, topology: Topology, instants: Instants | None) -> "Potential":
        """The view of a potential that has been `checked`."""
        if isinstance(given, tuple):
            return ByComponent(given, topology, instants)
        if callable(given):
            return ByPoint(given, topology, instants)
        mixed = isinstance(given, Mapping) and any(map(callable, given.values()))
        return ByRegion(given, topology, instants) if mixed else ByCell(given, topology)

    @staticmethod
    def checked(given: Any, topology: Topology, name: str = "potential") -> Any:
        """A user's potential, or another term of that `name`, in the form in which a problem holds it."""
        if callable(given):
            return Function.perhaps_of_time(given, topology.dim, name)
        if not isinstance(given, Mapping):
            return checked_by_cell(given, topology, name)
        functions = {
            str(region): Function.perhaps_of_time(item, topology.dim, f"{name}[{region!r}]")
            for region, item in given.items()
            if callable(item)
        }
        constants = {region: 0.0 if callable(item) else item for region, item in given.items()}
        return checked_by_cell({"default": 0.0, **constants}, topology, name) | functions

    @property
    def functions(self) -> list[Function]:
        """Those that it is made of."""
        items = self.given.values() if isinstance(self.given, Mapping) else [self.given]
        return [item for item in items if callable(item)]

    @property
    def entries(self) -> dict[tuple[int, ...], "Potential"]:
        """The scalar functions that it consists of, by their components. A scalar's one index is ()."""
        return {(): self}

    @property
    def is_timed(self) -> bool:
        """Whether V changes in time."""
        return any(function.is_timed for function in self.functions)

    @property
    @abstractmethod
    def labels(self) -> NDArray:
        """An integer per cell, equal where cells are sure to have the same V."""

    @property
    def regions(self) -> NDArray:
        """An integer per cell, equal where one number or one function gives V."""
        if callable(self.given):
            return np.zeros(self.topology.n_cells, int)
        return cell_labels(self.given, self.topology, "potential")

    @abstractmethod
    def through(self, points: AnyArray, cells: NDArray, times: AnyArray) -> AnyArray:
        """V (…times, m, …) at each of the `times`, and at `points` (m, …, d) in the `cells` (m,)."""

    @abstractmethod
    def on_lattice(self, lines: Sequence[NDArray], times: AnyArray, cells: Callable[[], NDArray]) -> AnyArray:
        """V (times, x, y, …) at every combination of a point of each of the `lines`.

        An axis along which V is sure to be constant may have the length 1. `cells` gives the cell of each
        point, and is called only if that matters.
        """

    def at(self, points: AnyArray, cells: NDArray) -> AnyArray:
        """V (m, …) at such points. Of one that changes, this is the static part."""
        if not self.is_timed:
            return self.through(points, cells, np.zeros(()))
        assert self.instants is not None
        values = self.through(points, cells, self.instants.times)
        return namespace(values, self.instants).tensordot(self.instants.weights, values, 1)

    @property
    def has_tables(self) -> bool:
        return any(True for _ in _joints_in(self.given))

    def breaks(self, axis: int) -> NDArray:
        """The joints of V's tables along an axis. Time is the axis after the last."""
        return np.concatenate([np.zeros(0), *(joints(axis) for joints in _joints_in(self.given))])

    def inherited(self, parent: NDArray) -> Any:
        """`given` for a finer mesh, whose cell i lies in cell `parent[i]`."""
        return self.given

    def stand_in(self, value: float) -> Any:
        """`given`, with `value` in the place of all that is traced."""

        def filled(item: Any) -> Any:
            if callable(item):
                unknown = is_traced((item, self.instants if item.is_timed else None))
                return np.asarray(value) if unknown else item
            return np.full(item.shape, value, item.dtype) if is_traced(item) else item

        if isinstance(self.given, Mapping):
            return {name: filled(item) for name, item in self.given.items()}
        return filled(self.given)

    def __str__(self) -> str:
        def described(item: Any) -> str:
            if callable(item):
                return "a function" + " of time" * item.is_timed
            return "per cell" if np.ndim(item) else str(item)

        if isinstance(self.given, Mapping):
            return ", ".join(f"{name}: {described(item)}" for name, item in self.given.items())
        return described(self.given)


class ByCell(Potential):
    """Constant on each cell: a number, an array per cell, or a dict by region."""

    varies = False

    @property
    def labels(self) -> NDArray:
        return cell_labels(self.given, self.topology, "A coefficient")

    def on(self, cells: NDArray) -> AnyArray:
        """The value on each of `cells`."""
        return take(table(self.given), self.labels[cells])

    def through(self, points: AnyArray, cells: NDArray, times: AnyArray) -> AnyArray:
        values = self.on(cells).reshape(len(cells), *[1] * (points.ndim - 2))
        return namespace(values).broadcast_to(values, (*np.shape(times), *points.shape[:-1]))

    def on_lattice(self, lines: Sequence[NDArray], times: AnyArray, cells: Callable[[], NDArray]) -> AnyArray:
        labels = self.labels[cells()] if np.ptp(self.labels) else self.labels[:1].reshape([1] * len(lines))
        for axis in range(len(lines)):
            if not np.ptp(labels, axis=axis).any():
                labels = labels.take([0], axis)
        return take(table(self.given), labels)[None]

    def inherited(self, parent: NDArray) -> Any:
        return take(self.given, parent) if np.ndim(self.given) else self.given


class ByPoint(Potential):
    """A function of the coordinates, and perhaps of time."""

    varies = True

    @property
    def labels(self) -> NDArray:
        return np.arange(self.topology.n_cells)

    def through(self, points: AnyArray, cells: NDArray, times: AnyArray) -> AnyArray:
        return self.given.through(points, times)

    def on_lattice(self, lines: Sequence[NDArray], times: AnyArray, cells: Callable[[], NDArray]) -> AnyArray:
        return self.given.on_lattice(lines, times)


class ByRegion(ByPoint):
    """A dict by region that holds functions beside numbers. Each is called on its own region alone."""

    def through(self, points: AnyArray, cells: NDArray, times: AnyArray) -> AnyArray:
        regions = self.regions[cells]
        parts = []
        for region, name in enumerate(sorted(self.given)):
            item = self.given[name]
            own = take(points, np.flatnonzero(regions == region))
            if callable(item) and len(own):
                parts.append(item.through(own, times))
            else:
                shape = *np.shape(times), *own.shape[:-1]
                parts.append(namespace(item).broadcast_to(0.0 if callable(item) else item, shape))
        xp = namespace(parts)
        places = np.argsort(np.argsort(regions, kind="stable"))
        return xp.take(xp.concatenate(parts, np.ndim(times)), places, np.ndim(times))

    def on_lattice(self, lines: Sequence[NDArray], times: AnyArray, cells: Callable[[], NDArray]) -> AnyArray:
        values = self.through(tensor_points(lines), cells().ravel(), times if self.is_timed else np.zeros(1))
        return values.reshape(-1, *map(len, lines))


class ByComponent(Potential):
    """A list or a matrix over components. It answers for all its `entries`, but only those have values."""

    def __init__(self, given: tuple, topology: Topology, instants: Instants | None) -> None:
        super().__init__(given, topology, instants)
        self._entries = {at: Potential.of(own, topology, instants) for at, own in entries(given).items()}
        self.varies = any(own.varies for own in self._entries.values())

    @property
    def entries(self) -> dict[tuple[int, ...], Potential]:
        return self._entries

    @property
    def functions(self) -> list[Function]:
        return [function for own in self._entries.values() for function in own.functions]

    @property
    def labels(self) -> NDArray:
        return joint_labels([own.labels for own in self._entries.values()])

    @property
    def regions(self) -> NDArray:
        return joint_labels([own.regions for own in self._entries.values()])

    def through(self, points: AnyArray, cells: NDArray, times: AnyArray) -> AnyArray:
        raise TypeError(_NOT_SCALAR)

    def on_lattice(self, lines: Sequence[NDArray], times: AnyArray, cells: Callable[[], NDArray]) -> AnyArray:
        raise TypeError(_NOT_SCALAR)

    def inherited(self, parent: NDArray) -> Any:
        return mapped(lambda own: Potential.of(own, self.topology, None).inherited(parent), self.given)

    def stand_in(self, value: float) -> Any:
        return mapped(lambda own: Potential.of(own, self.topology, self.instants).stand_in(value), self.given)

    def __str__(self) -> str:
        return "; ".join(f"{list(index)}: {own}" for index, own in self._entries.items())


_NOT_SCALAR = "This is not supported for a problem with components."


def joint_labels(labels: list[NDArray]) -> NDArray:
    """An integer per cell, equal where each of some such labellings is."""
    return labels[0] if len(labels) == 1 else classify(*labels)[0]


def _joints_in(tree: object) -> Iterator[Callable[[int], NDArray]]:
    for node in jax.tree.leaves(tree, lambda node: isinstance(node, Held | Sampled)):
        if isinstance(node, Held):
            yield from _joints_in(node.value)
        elif isinstance(node, StandIn):
            yield from _joints_in(node.original)
        elif isinstance(node, Sampled):
            yield node.joints


def checked_by_cell(value: Any, topology: Topology, name: str, **checks: bool) -> Any:
    """A number, an array per cell or a dict by region, with its numbers as arrays."""
    if isinstance(value, Mapping):
        value = {str(key): number(item, f"{name}[{key!r}]", **checks) for key, item in value.items()}
    else:
        value = numbers(value, name, **checks)
    cell_labels(value, topology, name)
    return value
