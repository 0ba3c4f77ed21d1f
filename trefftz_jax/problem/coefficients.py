"""The potential and the mass, behind one interface whatever form the user gave them in."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Held, is_traced, namespace, take
from .._tracing.arguments import number, numbers
from ..mesh import Topology
from ..mesh.labels import cell_labels, table
from .functions import Function
from .sampled import Sampled


class Potential(ABC):
    """V on a mesh. Every answer follows from the form of `given`, never from its values.

    Attributes:
        given: V as `Problem.potential` shows it.
        varies: Whether V can vary within a cell.
    """

    given: Any
    varies: ClassVar[bool]

    @staticmethod
    def of(given: Any, topology: Topology) -> "Potential":
        """The view of a potential that has been `checked`."""
        return ByPoint(given, topology) if callable(given) else ByCell(given, topology)

    @staticmethod
    def checked(potential: Any, topology: Topology) -> Any:
        """A user's potential in the form in which a problem holds it."""
        if callable(potential):
            return Function(potential, "xyz"[: topology.dim], "potential")
        if isinstance(potential, Mapping):
            potential = {"default": 0.0, **potential}
        return checked_by_cell(potential, topology, "potential")

    @property
    @abstractmethod
    def labels(self) -> NDArray:
        """An integer per cell, equal where cells are sure to have the same V."""

    @abstractmethod
    def at(self, points: AnyArray, cells: NDArray) -> AnyArray:
        """V (m, …) at `points` (m, …, d), which lie in the `cells` (m,)."""

    def breaks(self, axis: int) -> NDArray:
        """The coordinates along an axis, besides the mesh's own, at which V is known not to be smooth."""
        return np.zeros(0)

    @abstractmethod
    def inherited(self, parent: NDArray) -> Any:
        """`given` for a finer mesh, whose cell i lies in cell `parent[i]`."""

    @abstractmethod
    def stand_in(self, value: float) -> Any:
        """`given`, with `value` in the place of all that is traced."""


class ByCell(Potential):
    """Constant on each cell: a number, an array per cell, or a dict by region. A mass is one too."""

    varies = False

    def __init__(self, given: Any, topology: Topology) -> None:
        self.given = given
        self.topology = topology

    @property
    def labels(self) -> NDArray:
        return cell_labels(self.given, self.topology, "A coefficient")

    def on(self, cells: NDArray) -> AnyArray:
        """The value on each of `cells`."""
        return take(table(self.given), self.labels[cells])

    def at(self, points: AnyArray, cells: NDArray) -> AnyArray:
        values = self.on(cells).reshape(len(cells), *[1] * (points.ndim - 2))
        return namespace(values).broadcast_to(values, points.shape[:-1])

    def inherited(self, parent: NDArray) -> Any:
        return take(self.given, parent) if np.ndim(self.given) else self.given

    def stand_in(self, value: float) -> Any:
        def filled(item: AnyArray) -> AnyArray:
            return np.full(item.shape, value, item.dtype) if is_traced(item) else item

        if isinstance(self.given, Mapping):
            return {name: filled(item) for name, item in self.given.items()}
        return filled(self.given)

    def __str__(self) -> str:
        if isinstance(self.given, Mapping):
            return ", ".join(f"{name}: {value}" for name, value in self.given.items())
        return "per cell" if np.ndim(self.given) else str(self.given)


class ByPoint(Potential):
    """A function of the coordinates."""

    varies = True

    def __init__(self, given: Function, topology: Topology) -> None:
        self.given = given
        self.topology = topology

    @property
    def labels(self) -> NDArray:
        return np.arange(self.topology.n_cells)

    def at(self, points: AnyArray, cells: NDArray) -> AnyArray:
        return self.given.at(points)

    def breaks(self, axis: int) -> NDArray:
        """The joints of the tables that the function holds."""
        return np.concatenate([np.zeros(0), *(joints(axis) for joints in _joints_in(self.given))])

    def inherited(self, parent: NDArray) -> Function:
        return self.given

    def stand_in(self, value: float) -> Any:
        return np.asarray(value) if is_traced(self.given) else self.given

    def __str__(self) -> str:
        return "a function"


def _joints_in(tree: object) -> Iterator[Callable[[int], NDArray]]:
    for node in jax.tree.leaves(tree, lambda node: isinstance(node, Held | Sampled)):
        if isinstance(node, Held):
            yield from _joints_in(node.value)
        elif isinstance(node, Sampled):
            yield node._joints


def checked_by_cell(value: Any, topology: Topology, name: str, **checks: bool) -> Any:
    """A number, an array per cell or a dict by region, with its numbers as arrays."""
    if isinstance(value, Mapping):
        value = {str(key): number(item, f"{name}[{key!r}]", **checks) for key, item in value.items()}
    else:
        value = numbers(value, name, **checks)
    cell_labels(value, topology, name)
    return value
