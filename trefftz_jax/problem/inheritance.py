"""Continuing an earlier solution: what the new problem inherits from it, and warnings about what it drops."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from .._aliases import Points
from .._tracing import AnyArray, Module, concrete, namespace, take
from ..exceptions import PotentialWarning, TrefftzWarning, warn
from ..mesh import Mesh, Topology
from ..mesh.labels import table
from ..mesh.locate import find_cells
from .aliases import Coefficient
from .boundary import Condition, Dirichlet
from .coefficients import Potential
from .components import Names
from .mass import along_axes

if TYPE_CHECKING:
    from .problem import Problem


class Continuable(Module):
    """An earlier result that can serve as `initial`. The new run starts at the time at which it ended."""

    @property
    @abstractmethod
    def mesh(self) -> Mesh: ...

    @property
    @abstractmethod
    def problem(self) -> "Problem": ...

    @property
    def components(self) -> Names | None:
        """The names of the components, or None if ψ is a scalar."""
        return self.problem.components

    @abstractmethod
    def __getitem__(self, component: int | str) -> "Continuable": ...

    @abstractmethod
    def final_values_at(self, points: Float[AnyArray, "... d"]) -> Complex[AnyArray, "..."]:
        """ψ at the final time, at points (…, d), with any components on the last axis.

        It is zero outside the mesh.
        """


class FinalValues(eqx.Module):
    """ψ at the end of an earlier scalar solution, as a function of position. It is zero outside the mesh."""

    earlier: Continuable

    def __call__(self, *coordinates: Float[AnyArray, "*batch"]) -> Complex[AnyArray, "*batch"]:
        return self.at(namespace(coordinates).stack(coordinates, -1))

    def at(self, points: Points) -> Complex[AnyArray, "*batch"]:
        return self.earlier.final_values_at(points)


def mass_on(mesh: Mesh, earlier: "Problem") -> Coefficient:
    """The earlier problem's mass, in a form that suits another mesh of its domain."""
    return along_axes(partial(_on_mesh, mesh.topology, earlier.mesh.topology), earlier.mass)


def _on_mesh(new: Topology, old: Topology, mass: Coefficient) -> Coefficient:
    """Transfer one scalar mass from the `old` cells to the `new` ones, unless it would jump inside one."""
    if new == old or callable(mass) or not (isinstance(mass, Mapping) or np.ndim(mass)):
        return mass
    term = Potential.of(mass, old, None)
    holders = find_cells(old, new.centres)
    values = None if term.varies else concrete(table(mass))
    labels = term.regions
    keys = labels if values is None or values.ndim > 1 else values[labels]
    successors = find_cells(new, old.centres)
    if (holders < 0).any() or (keys[holders][successors] != keys)[successors >= 0].any():
        raise ValueError(
            "The earlier run's mass jumps within cells of this mesh, so it cannot be inherited. Pass `mass`."
        )
    if isinstance(mass, Mapping) and all(
        name == "default" or (name in new.regions and (new.regions[name] == old.regions[name][holders]).all())
        for name in mass
    ):
        return mass
    if term.varies:
        raise ValueError("The earlier run's mass is given on regions that this mesh lacks. Pass `mass`.")
    return take(table(mass), labels[holders])


def warn_of_dropped(mesh: Mesh, earlier: "Problem", dropped: list[str]) -> None:
    """Warn about each of the `dropped` arguments, which were left out, if the earlier problem used it."""
    if abs(mesh.topology.volumes.sum() / earlier.mesh.topology.volumes.sum() - 1) > 0.1:
        return  # `solve` will refuse the different domain, and that is the more useful message.
    remedy = "Use problem.replace(initial=sol) to keep it, or pass {} to drop it."
    if "potential" in dropped and any(map(_may_be_nonzero, earlier.potential_term.entries.values())):
        message = "The earlier run had a potential, but this problem has none. "
        warn(PotentialWarning(message + remedy.format("potential=0")))
    used = used_conditions(earlier)
    if "boundary" in dropped and any(type(c) is not Dirichlet or c.g is not None for c in used):
        message = "The earlier run had another boundary, but this problem has walls. "
        warn(TrefftzWarning(message + remedy.format("boundary=Dirichlet()")))
    for name in ("source", "nonlinearity", "vector_potential", "bloch", "spin_orbit"):
        if name in dropped and getattr(earlier, name) is not None:
            noun = "Bloch phase" if name == "bloch" else name
            message = f"The earlier run had a {noun}, but this problem has none. "
            warn(TrefftzWarning(message + remedy.format(f"{name}=None")))


def used_conditions(problem: "Problem") -> list[Condition]:
    """The problem's boundary conditions that apply to at least one face."""
    names, labels = sorted(problem.boundary), problem.face_labels()
    return [problem.boundary[names[label]] for label in np.unique(labels[labels >= 0])]


def _may_be_nonzero(potential: Potential) -> bool:
    if potential.varies:
        return True
    values = table(potential.given)
    known = concrete(values)
    return len(values) > 1 if known is None else bool(known.any())
