"""The vector potential, as one `Function` for each component."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Inexact

from .._aliases import Lattice, Points, Times, Values
from .._tracing import AnyArray, concrete, namespace
from .._tracing.arguments import numbers
from .aliases import Coordinate
from .coefficients import AveragingRule
from .functions import Function


class _Component(eqx.Module):
    """One component of a user's function that returns all components of A."""

    field: Callable
    axis: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def __call__(self, *coordinates: Coordinate) -> Inexact[AnyArray, "*#batch"]:
        values = self.field(*coordinates)
        if not isinstance(values, tuple | list) and np.shape(values) in ((), np.shape(coordinates[0])):
            values = [values]
        if len(values) != self.dim:
            raise TypeError(f"it must return {self.dim} component(s), as in `lambda x, y: (-y / 2, x / 2)`")
        return values[self.axis]


class VectorPotential(eqx.Module):
    """The vector potential A(x, …) or A(x, …, t). Calling it returns a tuple of its components.

    Attributes:
        components: A function for each axis.
        instants: If A depends on time, the rule that gives its static part.
    """

    components: tuple[Function, ...]
    instants: AveragingRule | None = None

    @classmethod
    def checked(cls, given: Any, dim: int) -> "VectorPotential | None":
        """Check a user's A: one function, or a number or a function for each component."""
        if given is None:
            return None
        if isinstance(given, VectorPotential):
            given = given.components
        elif callable(given):
            given = [_Component(given, axis, dim) for axis in range(dim)]
        elif not isinstance(given, tuple | list):
            given = numbers(given, "vector_potential", real=True).ravel()
        if len(given) != dim:
            raise ValueError(f"vector_potential has {len(given)} component(s), but the mesh is {dim}D.")
        return cls(tuple(Function.perhaps_of_time(f, dim, "vector_potential") for f in given))

    @property
    def is_timed(self) -> bool:
        return any(component.is_timed for component in self.components)

    def __call__(self, *arguments: Coordinate) -> tuple[Values, ...]:
        return tuple(component(*arguments[: len(component.arguments)]) for component in self.components)

    def through(self, points: Points, times: Times) -> Float[AnyArray, "... d"]:
        """A (…times, …points, d) at every combination of the `times` and the points."""
        parts = [component.through(points, times) for component in self.components]
        return _real(namespace(parts).stack(parts, -1))

    def paired(self, points: Float[AnyArray, "*#batch d"], times: Coordinate) -> Points:
        """A at points that each have their own time. The `times` are broadcast against the points."""
        parts = [component.at(points, *[times] * component.is_timed) for component in self.components]
        xp = namespace(parts)
        return _real(xp.stack(xp.broadcast_arrays(*parts), -1))

    def at(self, points: Points) -> Points:
        """A at some points. If A depends on time, this is its static part."""
        if not self.is_timed:
            return self.through(points, np.zeros(()))
        assert self.instants is not None
        values = self.through(points, self.instants.times)
        return namespace(values, self.instants).tensordot(self.instants.weights, values, 1)

    def on_lattice(
        self, axis: int, lines: Lattice, times: Float[AnyArray, " times"]
    ) -> Float[AnyArray, "#times *#lattice"]:
        """One component of A, as `Function.on_lattice` gives it."""
        return _real(self.components[axis].on_lattice(lines, times))


def _real(values: Values) -> Float[AnyArray, "*batch"]:
    if np.iscomplexobj(values) and (known := concrete(values)) is not None and known.imag.any():
        raise ValueError("vector_potential is complex. Give a real one.")
    return values.real
