"""One interface, `Potential`, for all the forms in which a user can give a coefficient of the equation.

It is written for V, and also serves the mass, g, the source and the components of A.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import CellLabels, CellNumbers, CellPoints, Lattice, Times
from .._tracing import AnyArray, Held, classify, is_traced, namespace, take
from .._tracing.arguments import number, numbers
from ..mesh import Topology
from ..mesh.grids import tensor_points
from ..mesh.labels import cell_labels, table
from .aliases import Coefficient, LatticeCells, LatticeValues
from .components import entries, mapped
from .functions import Function, Surrogate
from .sampled import Sampled


class AveragingRule(NamedTuple):
    """A quadrature rule in time. It defines the static part of a changing V as Σ weights · V(x, times)."""

    times: Float[AnyArray, " times"]
    weights: Inexact[AnyArray, " times"]


class Potential(ABC):
    """A coefficient of the equation, such as V, on a mesh.

    Its properties depend only on the form in which it was given, and never on its values. They therefore stay
    right when those values are traced.

    Attributes:
        given: V as `Problem.potential` holds it.
        instants: If V depends on time, the rule that gives its static part.
        varies: Whether V can vary within a cell.
    """

    varies: bool

    def __init__(self, given: Coefficient, topology: Topology, instants: AveragingRule | None = None) -> None:
        self.given = given
        self.topology = topology
        self.instants = instants

    @staticmethod
    def of(given: Coefficient, topology: Topology, instants: AveragingRule | None) -> "Potential":
        """The `Potential` for a coefficient in the form that `checked` returns."""
        if isinstance(given, tuple):
            return ComponentCoefficients(given, topology, instants)
        if callable(given):
            return ByPoint(given, topology, instants)
        mixed = isinstance(given, Mapping) and any(map(callable, given.values()))
        return ByRegion(given, topology, instants) if mixed else ByCell(given, topology)

    @staticmethod
    def checked(given: object, topology: Topology, name: str = "potential") -> Coefficient:
        """Check a user's coefficient, and return it as a problem holds it. Errors call it `name`."""
        return checked_coefficient(
            {"default": 0.0, **given} if isinstance(given, Mapping) else given, topology, name
        )

    @property
    def functions(self) -> list[Function]:
        """The functions that it consists of."""
        items = self.given.values() if isinstance(self.given, Mapping) else [self.given]
        return [item for item in items if callable(item)]

    @property
    def entries(self) -> dict[tuple[int, ...], "Potential"]:
        """Its scalar entries, by their indices over the components. A scalar has the single index ()."""
        return {(): self}

    @property
    def is_timed(self) -> bool:
        """Whether V changes in time."""
        return any(function.is_timed for function in self.functions)

    @property
    @abstractmethod
    def labels(self) -> CellLabels:
        """An integer for each cell, equal on cells that are certain to have the same V."""

    @property
    def regions(self) -> CellLabels:
        """An integer for each cell, equal on cells where the same number or function gives V."""
        if callable(self.given):
            return np.zeros(self.topology.n_cells, int)
        return cell_labels(self.given, self.topology, "potential")

    @abstractmethod
    def through(self, points: CellPoints, cells: CellNumbers, times: Times) -> Inexact[AnyArray, "..."]:
        """V (…times, m, …) at all of the `times`, at `points` that lie in the `cells`."""

    @abstractmethod
    def on_lattice(
        self, lines: Lattice, times: Float[AnyArray, " times"], cells: LatticeCells
    ) -> LatticeValues:
        """V on the tensor product of the `times` and the coordinates in `lines`.

        An axis along which V is known to be constant may have length 1. `cells()` returns the cell of each
        point, and is called only if it is needed.
        """

    def at(self, points: CellPoints, cells: CellNumbers) -> Inexact[AnyArray, "m *points"]:
        """V at `points` in the `cells`. If V depends on time, its static part."""
        if not self.is_timed:
            return self.through(points, cells, np.zeros(()))
        assert self.instants is not None
        values = self.through(points, cells, self.instants.times)
        return namespace(values, self.instants).tensordot(self.instants.weights, values, 1)

    @property
    def has_tables(self) -> bool:
        """Whether it holds a `Sampled` table."""
        return any(True for _ in _joints_in(self.given))

    def breaks(self, axis: int) -> Float[NDArray, " breaks"]:
        """The coordinates along an axis at which its tables change polynomial. Time is the last axis."""
        return np.concatenate([np.zeros(0), *(joints(axis) for joints in _joints_in(self.given))])

    def inherited(self, parent: Int[NDArray, " fine_cells"]) -> Coefficient:
        """`given` for a finer mesh, whose cell i lies in cell `parent[i]` of the present one."""
        return self.given

    def with_placeholder(self, value: float) -> Coefficient:
        """`given`, with the placeholder `value` in place of each number or function that is traced."""

        def filled(item: Coefficient) -> Coefficient:
            if callable(item):
                unknown = is_traced((item, self.instants if item.is_timed else None))
                return np.asarray(value) if unknown else item
            return np.full(item.shape, value, item.dtype) if is_traced(item) else item

        if isinstance(self.given, Mapping):
            return {name: filled(item) for name, item in self.given.items()}
        return filled(self.given)

    def __str__(self) -> str:
        def described(item: Coefficient) -> str:
            if callable(item):
                return "a function" + " of time" * item.is_timed
            return "per cell" if np.ndim(item) else str(item)

        if isinstance(self.given, Mapping):
            return ", ".join(f"{name}: {described(item)}" for name, item in self.given.items())
        return described(self.given)


class ByCell(Potential):
    """A coefficient that is constant on each cell: a number, an array by cell, or a dict of numbers."""

    varies = False

    @property
    def labels(self) -> CellLabels:
        return cell_labels(self.given, self.topology, "A coefficient")

    def on(self, cells: CellNumbers) -> Inexact[AnyArray, " m"]:
        """The value on each of `cells`."""
        return take(table(self.given), self.labels[cells])

    def through(self, points: CellPoints, cells: CellNumbers, times: Times) -> Inexact[AnyArray, "..."]:
        values = self.on(cells).reshape(len(cells), *[1] * (points.ndim - 2))
        return namespace(values).broadcast_to(values, (*np.shape(times), *points.shape[:-1]))

    def on_lattice(
        self, lines: Lattice, times: Float[AnyArray, " times"], cells: LatticeCells
    ) -> LatticeValues:
        labels = self.labels[cells()] if np.ptp(self.labels) else self.labels[:1].reshape([1] * len(lines))
        for axis in range(len(lines)):
            if not np.ptp(labels, axis=axis).any():
                labels = labels.take([0], axis)
        return take(table(self.given), labels)[None]

    def inherited(self, parent: Int[NDArray, " fine_cells"]) -> Coefficient:
        return take(self.given, parent) if np.ndim(self.given) else self.given


class ByPoint(Potential):
    """A coefficient that is one function of the coordinates, and perhaps of time."""

    varies = True

    @property
    def labels(self) -> CellLabels:
        return np.arange(self.topology.n_cells)

    def through(self, points: CellPoints, cells: CellNumbers, times: Times) -> Inexact[AnyArray, "..."]:
        return self.given.through(points, times)

    def on_lattice(
        self, lines: Lattice, times: Float[AnyArray, " times"], cells: LatticeCells
    ) -> LatticeValues:
        return self.given.on_lattice(lines, times)


class ByRegion(ByPoint):
    """A dict by region that holds functions, and perhaps numbers. Each is called only on its own region."""

    def through(self, points: CellPoints, cells: CellNumbers, times: Times) -> Inexact[AnyArray, "..."]:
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

    def on_lattice(
        self, lines: Lattice, times: Float[AnyArray, " times"], cells: LatticeCells
    ) -> LatticeValues:
        values = self.through(tensor_points(lines), cells().ravel(), times if self.is_timed else np.zeros(1))
        return values.reshape(-1, *map(len, lines))


class ComponentCoefficients(Potential):
    """A vector or a matrix over the components.

    Its properties describe all its `entries` together, but only the entries themselves can be evaluated.
    """

    def __init__(self, given: tuple, topology: Topology, instants: AveragingRule | None) -> None:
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
    def labels(self) -> CellLabels:
        return joint_labels([own.labels for own in self._entries.values()])

    @property
    def regions(self) -> CellLabels:
        return joint_labels([own.regions for own in self._entries.values()])

    def through(self, points: CellPoints, cells: CellNumbers, times: Times) -> Inexact[AnyArray, "..."]:
        raise TypeError(_NOT_SCALAR)

    def on_lattice(
        self, lines: Lattice, times: Float[AnyArray, " times"], cells: LatticeCells
    ) -> LatticeValues:
        raise TypeError(_NOT_SCALAR)

    def inherited(self, parent: Int[NDArray, " fine_cells"]) -> Coefficient:
        return mapped(lambda own: Potential.of(own, self.topology, None).inherited(parent), self.given)

    def with_placeholder(self, value: float) -> Coefficient:
        return mapped(
            lambda own: Potential.of(own, self.topology, self.instants).with_placeholder(value), self.given
        )

    def __str__(self) -> str:
        return "; ".join(f"{list(index)}: {own}" for index, own in self._entries.items())


_NOT_SCALAR = "This is not supported for a problem with components."


def joint_labels(labels: list[CellLabels]) -> CellLabels:
    """An integer for each cell, equal on cells that agree in every one of the given labellings."""
    return labels[0] if len(labels) == 1 else classify(*labels)[0]


def _joints_in(tree: object) -> Iterator[Callable[[int], Float[NDArray, " joints"]]]:
    """The `joints` method of every `Sampled` table in a pytree."""
    for node in jax.tree.leaves(tree, lambda node: isinstance(node, Held | Sampled)):
        if isinstance(node, Held):
            yield from _joints_in(node.value)
        elif isinstance(node, Surrogate):
            yield from _joints_in(node.original)
        elif isinstance(node, Sampled):
            yield node.joints


def checked_coefficient(
    given: object, topology: Topology, name: str, *, positive: bool = False
) -> Coefficient:
    """Check a number, an array by cell, a function, or a dict of numbers and functions by region.

    Functions become `Function`s, and numbers become arrays. Only the numbers are checked to be `positive`.
    """

    def checked(item: object, name: str) -> Function | Inexact[AnyArray, ""]:
        if callable(item):
            return Function.perhaps_of_time(item, topology.dim, name)
        return number(item, name, positive=positive)

    if callable(given):
        return checked(given, name)
    if isinstance(given, Mapping):
        given = {str(region): checked(item, f"{name}[{region!r}]") for region, item in given.items()}
    else:
        given = numbers(given, name, positive=positive)
    cell_labels(given, topology, name)
    return given
