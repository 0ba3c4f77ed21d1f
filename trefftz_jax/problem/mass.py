"""The mass, which may vary within a cell and differ from axis to axis."""

from collections.abc import Callable, Mapping
from functools import cached_property, reduce

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from .._aliases import CellLabels, CellNumbers, CellPoints, Lattice, Values
from .._tracing import AnyArray, Module, concrete, eagerly, held_fixed, is_traced, namespace, take
from ..mesh import Topology
from ..mesh.labels import table
from ..mesh.quadrature import cell_rule, parts_for
from .aliases import Coefficient, GivenCoefficient, LatticeCells
from .coefficients import Potential, checked_coefficient, joint_labels
from .components import entries, mapped

# The range of a mass that is a function is estimated from about this many points.
_PROBES = 2**9


class Anisotropic(Module):
    """A `mass` that differs from axis to axis. The kinetic term is then Σₖ pₖ(pₖψ/2mₖ).

    Args:
        masses: mx, my, …, one for each axis. Each is a number, an array with a value for each cell, a
            function `m(x, …)`, or a dict by region.
    """

    masses: tuple

    def __init__(self, *masses: GivenCoefficient) -> None:
        self.masses = masses


def along_axes(function: Callable[[Coefficient], Coefficient], mass: Coefficient) -> Coefficient:
    """Apply a function to each scalar mass in a problem's mass: that of each component along each axis."""

    def of_component(own: Coefficient) -> Coefficient:
        return Anisotropic(*map(function, own.masses)) if isinstance(own, Anisotropic) else function(own)

    return mapped(of_component, mass)


def checked_mass(given: object, topology: Topology, name: str = "mass") -> Coefficient:
    """Check one component's mass, and return it as a problem holds it.

    A dict by region that contains an `Anisotropic` becomes an `Anisotropic` of dicts.
    """
    items = given.values() if isinstance(given, Mapping) else [given]
    for item in items:
        if isinstance(item, Anisotropic) and len(item.masses) != topology.dim:
            raise ValueError(
                f"{name} is Anisotropic with {len(item.masses)} mass(es), but the mesh is {topology.dim}D. "
                "Give one for each axis."
            )
    if not any(isinstance(item, Anisotropic) for item in items):
        return _checked_along_axis(given, topology, name)

    def along(item: object, axis: int) -> object:
        if isinstance(item, Mapping):
            return {region: along(own, axis) for region, own in item.items()}
        return item.masses[axis] if isinstance(item, Anisotropic) else item

    axes = enumerate("xyz"[: topology.dim])
    return Anisotropic(
        *(_checked_along_axis(along(given, k), topology, f"{name} along {x}") for k, x in axes)
    )


def _checked_along_axis(given: object, topology: Topology, name: str) -> Coefficient:
    checked = checked_coefficient(given, topology, name, positive=True)
    mass = Mass(checked, topology)
    for function in mass.terms[0].functions:
        if function.is_timed:
            raise ValueError(
                f"{function.name} depends on time, which is not supported. Give a function of x, … alone."
            )
    if mass.varies:
        mass.ranges  # noqa: B018 (sampling it checks that it is positive)
    return checked


class Mass:
    """A problem's mass, in whatever form the user gave it. Its bounds are over all axes and components.

    Attributes:
        terms: The scalar masses of each component in turn: one for each axis, or one if it is isotropic.
    """

    def __init__(self, given: Coefficient, topology: Topology) -> None:
        self.given = given
        self.topology = topology
        each = [own.masses if isinstance(own, Anisotropic) else [own] for own in entries(given).values()]
        self.terms = [Potential.of(own, topology, None) for masses in each for own in masses]
        self.is_anisotropic = any(len(masses) > 1 for masses in each)

    @property
    def varies(self) -> bool:
        """Whether it can vary within a cell."""
        return any(term.varies for term in self.terms)

    @property
    def is_plain(self) -> bool:
        """Whether it is one number on each cell. Every basis but `Polynomials` needs that."""
        return not (self.varies or self.is_anisotropic)

    @property
    def labels(self) -> CellLabels:
        """An integer for each cell, equal on cells that are certain to have the same mass."""
        return joint_labels([term.labels for term in self.terms])

    @property
    def regions(self) -> CellLabels:
        """An integer for each cell, equal on cells where the same numbers or functions give the mass."""
        return joint_labels([term.regions for term in self.terms])

    @cached_property
    def ranges(self) -> tuple[Float[AnyArray, " cells"], Float[AnyArray, " cells"]]:
        """The least and the greatest mass on each cell. For a function, they come from a few samples."""
        topology = self.topology
        cells = np.arange(topology.n_cells)
        lows, highs = [], []
        for term in self.terms:
            if term.varies:
                parts = parts_for(_PROBES, topology.n_cells, topology.dim, 2)
                points = cell_rule(topology.patches(), (2,) * topology.dim, parts).points
                with eagerly(), np.errstate(all="ignore"):
                    values = _positive(term, term.at(points, cells))
                    # The bounds only choose sizes, so they need no derivative. That of a minimum can be NaN
                    # under `jit`.
                    values = held_fixed(values) if is_traced(values) else np.asarray(values)
            else:
                values = take(table(term.given), term.labels)[:, None]
            lows.append(values.min(1))
            highs.append(values.max(1))
        xp = namespace(lows)
        return reduce(xp.minimum, lows), reduce(xp.maximum, highs)

    def on(self, cells: CellNumbers) -> Float[AnyArray, " m"]:
        """The least mass on each of the `cells`. If the mass `is_plain`, that is its value there."""
        return take(self.ranges[0], cells)

    @property
    def lightest(self) -> Float[AnyArray, ""]:
        """The least mass anywhere."""
        return self._some_values(0).min()

    @property
    def heaviest(self) -> Float[AnyArray, ""]:
        """The greatest mass anywhere."""
        return self._some_values(1).max()

    def _some_values(self, bound: int) -> Float[AnyArray, " values"]:
        """An array that contains the least mass (`bound` 0) or the greatest (`bound` 1).

        If the mass is given by numbers, these serve, and nothing is computed for each cell.
        """
        if self.varies:
            return self.ranges[bound]
        tables = [table(term.given) for term in self.terms]
        return namespace(tables).concatenate(tables)

    def along(self, axis: int) -> Potential:
        """The mass of a scalar problem along one axis."""
        return self.terms[axis if self.is_anisotropic else 0]

    def at(self, points: CellPoints, cells: CellNumbers) -> CellPoints:
        """The mass of a scalar problem along each axis, at `points` that lie in the `cells`."""
        values = [_positive(term, term.at(points, cells)) for term in self.terms]
        xp = namespace(values)
        return xp.broadcast_to(xp.stack(values, -1), points.shape)

    def located(self, points: Float[AnyArray, "m d"], cells: Int[AnyArray, " m"]) -> Float[AnyArray, "m d"]:
        """Like `at`, but the `cells` may be traced. Every region's function is then called at all points."""
        values = []
        for term in self.terms:
            if not term.varies:
                values.append(take(table(term.given), take(term.labels, cells)))
            elif callable(term.given):
                values.append(term.given.at(points).real)
            else:
                each = [
                    own.at(points).real if callable(own) else own for _, own in sorted(term.given.items())
                ]
                xp, regions = namespace(each, cells), take(term.regions, cells)
                values.append(xp.select([regions == j for j in range(len(each))], each))
        xp = namespace(values)
        return xp.broadcast_to(xp.stack(values, -1), points.shape)

    def on_lattice(self, axis: int, lines: Lattice, cells: LatticeCells) -> Float[AnyArray, "*#lattice"]:
        """The mass along one axis, on the tensor product of the coordinates in `lines`."""
        term = self.along(axis)
        return _positive(term, term.on_lattice(lines, np.zeros(1), cells)[0])

    def inherited(self, parent: Int[NDArray, " fine_cells"]) -> Coefficient:
        """`given` for a finer mesh, whose cell i lies in cell `parent[i]` of the present one."""
        return along_axes(lambda own: Potential.of(own, self.topology, None).inherited(parent), self.given)

    def with_placeholder(self, value: float) -> Coefficient:
        """`given`, with the placeholder `value` in place of each number or function that is traced."""
        return along_axes(
            lambda own: Potential.of(own, self.topology, None).with_placeholder(value), self.given
        )

    def __str__(self) -> str:
        return "; ".join(map(str, self.terms))


def _positive(term: Potential, values: Values) -> Float[AnyArray, "*batch"]:
    """The real part of a mass's samples. Raises if they are concrete and not all positive and finite."""
    known = concrete(values) if term.varies else None
    if known is not None and (wrong := ~(np.isfinite(known) & (known.real > 0) & (known.imag == 0))).any():
        names = " or ".join(function.name for function in term.functions)
        raise ValueError(f"{names} must be positive and finite, but it is {known[wrong][0]:g} somewhere.")
    return values.real
