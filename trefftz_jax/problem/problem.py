"""The equation and its data, validated."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Nominal, replaced
from .._tracing.arguments import number
from ..mesh import Mesh
from ..mesh.labels import assign
from . import inheritance
from .boundary import Condition, Dirichlet
from .coefficients import ByCell, Potential, checked_by_cell
from .functions import Function


class _PlainMethods(eqx.Module):
    """Equinox walks a whole module to bind each method, which would slow down as a history grows."""

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__


class Continuable(_PlainMethods):
    """An earlier result that can serve as `initial`, and whose clock goes on."""

    @property
    @abstractmethod
    def mesh(self) -> Mesh: ...

    @property
    @abstractmethod
    def problem(self) -> "Problem": ...

    @abstractmethod
    def _end_at(self, points: AnyArray) -> AnyArray:
        """Its last values at points (…, d); zero outside its mesh."""


class _Default:
    """Stands for an argument that was left out."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __repr__(self) -> str:
        return "Dirichlet()" if isinstance(self.value, Dirichlet) else repr(self.value)


_NO_POTENTIAL = _Default(0.0)
_WALLS = _Default(Dirichlet())
_HALF = _Default(0.5)
_ONE = _Default(1.0)


class Problem(_PlainMethods):
    """iħ ψₜ = −(ħ²/2) ∇·(∇ψ/m) + Vψ on a mesh. The defaults give the paper's iψₜ + Δψ − Vψ = 0.

    Args:
        mesh: The domain, with its named regions and boundaries.
        initial: ψ at the start: a function `f(x, …)`, a constant, or an earlier `Solution`.
        potential: V, real or complex: a number, an array per cell, a function `V(x, …)`, or a dict by
            region with the key `"default"` for the rest (0 without it).
        boundary: One condition, or a dict of them by name. Other faces are `Dirichlet()`.
        mass: A number, an array per cell, or a dict by region. ψ and ∇ψ/m are continuous.
        hbar: ħ, in the units of the rest.

    After an earlier solution, a `mass` or `hbar` that is left out is that solution's.
    """

    mesh: Mesh
    initial: Any
    potential: Any
    boundary: dict[str, Condition]
    mass: Any
    hbar: Any
    _nominal: Nominal = eqx.field(static=True, repr=False)

    def __init__(
        self,
        mesh: Mesh,
        initial: Any,
        potential: Any = _NO_POTENTIAL,
        boundary: Any = _WALLS,
        *,
        mass: Any = _HALF,
        hbar: Any = _ONE,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a Mesh, not {type(mesh).__name__}. Try Mesh.grid(nodes).")
        self.mesh = mesh
        if isinstance(initial, Continuable):
            if initial.mesh.dim != mesh.dim:
                raise ValueError(f"The initial solution is {initial.mesh.dim}D, but the mesh is {mesh.dim}D.")
            self.initial = initial
            mass = inheritance.mass_on(mesh, initial.problem) if mass is _HALF else mass
            hbar = initial.problem.hbar if hbar is _ONE else hbar
        elif np.ndim(initial) and not callable(initial):
            raise ValueError(
                "initial must be a function, a constant or a Solution, not an array. "
                "For values on a grid, use Sampled(values, xs)."
            )
        else:
            self.initial = Function(initial, "xyz"[: mesh.dim], "initial")
        dropped = potential is _NO_POTENTIAL, boundary is _WALLS
        potential, boundary, mass, hbar = (
            given.value if isinstance(given, _Default) else given
            for given in (potential, boundary, mass, hbar)
        )
        self.potential = Potential.checked(potential, mesh._topology)
        self.mass = checked_by_cell(mass, mesh._topology, "mass", positive=True)
        self.hbar = number(hbar, "hbar", positive=True)
        self.boundary = _conditions(boundary, mesh)
        self._face_labels()
        self._nominal = Nominal(self._data())
        if isinstance(initial, Continuable):
            inheritance.warn_of_dropped(mesh, initial.problem, *dropped)

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with other arguments. `problem.replace(initial=sol)` continues a run."""
        arguments = {
            name: getattr(self, name) for name in ("mesh", "initial", "potential", "boundary", "mass", "hbar")
        }
        if unknown := changes.keys() - arguments.keys():
            raise TypeError(f"A Problem has no argument {min(unknown)!r}. It has {', '.join(arguments)}.")
        if (arguments | changes)["initial"] is None:
            raise ValueError(
                "This problem continued an earlier solution, which it does not keep. Pass `initial`."
            )
        return Problem(**arguments | changes)

    @property
    def _potential(self) -> Potential:
        return Potential.of(self.potential, self.mesh._topology)

    @property
    def _mass(self) -> ByCell:
        return ByCell(self.mass, self.mesh._topology)

    @property
    def _function(self) -> Function | None:
        """The initial state, unless that is an earlier solution."""
        return self.initial if isinstance(self.initial, Function) else None

    def _initial_at(self, points: AnyArray) -> AnyArray:
        """ψ₀ at points (…, d) of the domain."""
        return self.initial.at(points) if self._function is not None else self.initial._end_at(points)

    def _data(self) -> dict[str, Any]:
        """What array shapes are chosen from."""
        names = ["mesh", "potential", "mass", "hbar"] + ["initial"] * (self._function is not None)
        return {name: getattr(self, name) for name in names}

    def _concrete(self) -> "Problem":
        """This problem with NumPy leaves as far as they are known, for choosing array shapes."""
        return replaced(self, **self._nominal.restore(self._data()))

    def _unmoved(self) -> "Problem":
        """This problem on the points that its mesh was built on."""
        return replaced(self, mesh=Mesh._of(self.mesh._topology, self.mesh._topology.points))

    def _face_labels(self) -> NDArray:
        """Each face's condition, by its place in `sorted(self.boundary)`; -1 between cells."""
        topology = self.mesh._topology
        outer = topology.face_cells[:, 1] < 0
        for name in self.boundary.keys() - {"default"}:
            if not outer[topology.boundary(name)].all():
                raise ValueError(
                    f"The boundary {name!r} has faces between two cells, where no condition can be set. "
                    "Leave it out, or cut the mesh open there."
                )
        labels = assign(sorted(self.boundary), topology.boundary, len(outer), "boundary", "faces")
        return np.where(outer, labels, -1)

    def _on(self, mesh: Mesh, parent: NDArray) -> "Problem":
        """The same problem on a subdivision of its mesh, whose cell i lies in cell `parent[i]`."""
        new = replaced(
            self, mesh=mesh, potential=self._potential.inherited(parent), mass=self._mass.inherited(parent)
        )
        return replaced(new, _nominal=Nominal(new._data()))

    def __repr__(self) -> str:
        conditions = ", ".join(f"{name}: {type(c).__name__}" for name, c in self.boundary.items())
        return (
            f"Problem on {self.mesh!r}\n  potential  {self._potential}\n  boundary   {conditions}\n"
            f"  mass       {self._mass}\n  hbar       {self.hbar}"
        )


def _conditions(boundary: Any, mesh: Mesh) -> dict[str, Condition]:
    named = {"default": Dirichlet(), **boundary} if isinstance(boundary, Mapping) else {"default": boundary}
    for condition in named.values():
        if not isinstance(condition, Condition):
            raise TypeError(
                f"A boundary condition must be Dirichlet(g), Neumann(g), Robin(theta, g) or Open(), "
                f"not {condition!r:.60}."
            )
    return {str(name): condition._bound(mesh.dim) for name, condition in named.items()}
