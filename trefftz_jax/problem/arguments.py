"""Checks of the arguments of `Problem`, which also convert each to the form in which a problem holds it.

In these functions `lists` is None for a scalar problem, and otherwise reads what is given for each component.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from .._tracing import AnyArray, concrete
from .._tracing.arguments import numbers
from ..mesh import Mesh
from .aliases import Coefficient
from .boundary import Condition, Dirichlet
from .coefficients import Potential
from .components import ListReader, entries, is_zero
from .feed import SteadyState
from .functions import Function
from .inheritance import Continuable, FinalValues
from .mass import checked_mass
from .nonlinear import checked_for_components, checked_nonlinearity


def checked_earlier(earlier: Continuable, mesh: Mesh) -> Continuable:
    """An earlier solution as the initial state. It must have the dimension of the mesh."""
    if earlier.mesh.dim != mesh.dim:
        raise ValueError(f"The initial solution is {earlier.mesh.dim}D, but the mesh is {mesh.dim}D.")
    return earlier


def checked_initial(given: Any, mesh: Mesh, lists: ListReader | None) -> Function | tuple[Function, ...]:
    """The initial state of a run that continues no earlier one, as a `Function` for each component."""

    def function(entry: Any, name: str) -> Function:
        if own := getattr(entry, "components", None):
            raise ValueError(
                f"{name} has {len(own)} components, which do not suit this problem's `components`. Choose "
                "one with [j], or give a list."
            )
        if isinstance(entry, Continuable):
            entry = FinalValues(checked_earlier(entry, mesh))
        if not callable(entry) and (isinstance(entry, list | tuple) or np.ndim(entry)):
            raise ValueError(
                f"{name} must be a function, a constant or a Solution, not an array. For values on a grid, "
                "use Sampled(values, xs); for a list of components, give the Problem `components`."
            )
        return Function(entry, "xyz"[: mesh.dim], name)

    if lists is None:
        return function(given, "initial")
    if len(getattr(given, "components", None) or ()) == lists.components:
        given = [given[j] for j in range(lists.components)]
    elif any(isinstance(own, SteadyState) for own in (given if isinstance(given, list | tuple) else [given])):
        raise ValueError(
            "A lead feeds all components of a scattering state together, so give one state of this problem "
            "as `initial`. For only its part in the domain, give a function: lambda x: window(x) * state(x)."
        )
    return lists.vector(given, "initial", function)


def checked_terms(
    mesh: Mesh, lists: ListReader | None, potential: object, mass: object, source: object, g: object
) -> tuple[Coefficient, ...]:
    """The potential, the mass, the source and the nonlinearity. The last two are None if they are zero."""
    topology = mesh.topology
    if lists is None:
        return (
            Potential.checked(potential, topology),
            checked_mass(mass, topology),
            _source(source, mesh),
            None if is_zero(g) else checked_nonlinearity(g, topology),
        )
    sources = lists.vector(source, "source", lambda entry, name: _source(entry, mesh, name))
    return (
        lists.matrix(potential, "potential", lambda entry, name: Potential.checked(entry, topology, name)),
        lists.vector(mass, "mass", lambda entry, name: checked_mass(entry, topology, name)),
        sources if entries(sources) else None,
        None if is_zero(g) else checked_for_components(g, topology, lists),
    )


def _source(source: object, mesh: Mesh, name: str = "source") -> Function | None:
    return None if is_zero(source) else Function.perhaps_of_time(source, mesh.dim, name)


def checked_bloch(given: object, mesh: Mesh) -> Float[AnyArray, " d"] | None:
    """The Bloch wavevector, with a component for every axis."""
    if given is None:
        return None
    k = numbers(given, "bloch", real=True)
    periodic = np.array([letter in mesh.topology.periodic for letter in "xyz"[: mesh.dim]])
    if not periodic.any():
        raise ValueError('bloch needs periodic sides. Make them with Mesh.grid(…, periodic="x").')
    if k.shape == () and periodic.sum() == 1:
        return k * periodic
    if k.shape != periodic.shape:
        raise ValueError(f"bloch has shape {k.shape}. Give its {mesh.dim} component(s), one for each axis.")
    if (known := concrete(k)) is not None and known[..., ~periodic].any():
        raise ValueError(
            f"The mesh is periodic only along {mesh.topology.periodic!r}, so the other components of bloch "
            "must be 0."
        )
    return k


def checked_conditions(boundary: Any, mesh: Mesh, lists: ListReader | None) -> dict[str, Condition]:
    """The conditions by the names of their boundaries. The key "default" is always present."""
    each = None if lists is None else lists.split(boundary, "boundary")
    if each is not None:
        own = [checked_conditions(entry, mesh, None) for entry in each]
        names = dict.fromkeys(name for named in own for name in named)
        return {
            name: Condition.of_all_components([named.get(name, named["default"]) for named in own], name)
            for name in names
        }
    named = {"default": Dirichlet(), **boundary} if isinstance(boundary, Mapping) else {"default": boundary}
    for condition in named.values():
        if not isinstance(condition, Condition):
            raise TypeError(
                f"A boundary condition must be Dirichlet(g), Neumann(g), Robin(theta, g) or Open(), "
                f"not {condition!r:.60}."
            )
    return {str(name): condition.with_checked_data(mesh.dim) for name, condition in named.items()}
