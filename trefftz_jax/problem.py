"""The equation and its data, validated."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ._host import replaced, take
from ._values import Nominal, assign, cell_labels, number, numbers
from .boundary import Condition, Dirichlet
from .functions import Function
from .mesh import Mesh


class Continuable(eqx.Module):
    """An earlier result that can serve as `initial`, and whose clock goes on."""

    @property
    @abstractmethod
    def mesh(self) -> Mesh: ...


class Problem(eqx.Module):
    """iħ ψₜ = −(ħ²/2) ∇·(∇ψ/m) + Vψ on a mesh. The defaults give the paper's iψₜ + Δψ − Vψ = 0.

    Args:
        mesh: The domain, with its named regions and boundaries.
        initial: ψ at the start: a function `f(x, …)`, a constant, or an earlier `Solution`.
        potential: V, real or complex: a number, an array per cell, a function `V(x, …)`, or a dict by
            region with the key `"default"` for the rest (0 without it).
        boundary: One condition, or a dict of them by name. Other faces are `Dirichlet()`.
        mass: A number, an array per cell, or a dict by region. ψ and ∇ψ/m are continuous.
        hbar: ħ, in the units of the rest.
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
        potential: Any = 0.0,
        boundary: Condition | Mapping[str, Condition] = Dirichlet(),  # noqa: B008 (immutable)
        *,
        mass: Any = 0.5,
        hbar: Any = 1.0,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a Mesh, not {type(mesh).__name__}. Try Mesh.grid(nodes).")
        self.mesh, coordinates = mesh, "xyz"[: mesh.dim]
        if isinstance(initial, Continuable):
            if initial.mesh.dim != mesh.dim:
                raise ValueError(f"The initial solution is {initial.mesh.dim}D, but the mesh is {mesh.dim}D.")
            self.initial = initial
        elif np.ndim(initial) and not callable(initial):
            raise ValueError(
                "initial must be a function, a constant or a Solution, not an array. "
                "For values on a grid, use Sampled(values, xs)."
            )
        else:
            self.initial = Function(initial, coordinates, "initial")
        if callable(potential):
            self.potential = Function(potential, coordinates, "potential")
        else:
            if isinstance(potential, Mapping):
                potential = {"default": 0.0, **potential}
            self.potential = _coefficient(potential, mesh, "potential")
        self.mass = _coefficient(mass, mesh, "mass", positive=True)
        self.hbar = number(hbar, "hbar", positive=True)
        self.boundary = _conditions(boundary, mesh)
        self._face_labels()
        self._nominal = Nominal(self._data())

    def _data(self) -> dict[str, Any]:
        """What array shapes are chosen from."""
        names = ["mesh", "potential", "mass", "hbar"] + ["initial"] * isinstance(self.initial, Function)
        return {name: getattr(self, name) for name in names}

    def _concrete(self) -> "Problem":
        """This problem with NumPy leaves as far as they are known, for choosing array shapes."""
        return replaced(self, **self._nominal.restore(self._data()))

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

        def inherit(value: Any) -> Any:
            return take(value, parent) if eqx.is_array(value) and value.ndim else value

        return Problem(
            mesh,
            self.initial,
            inherit(self.potential),
            self.boundary,
            mass=inherit(self.mass),
            hbar=self.hbar,
        )

    def __repr__(self) -> str:
        potential = "a function" if isinstance(self.potential, Function) else _describe(self.potential)
        conditions = ", ".join(f"{name}: {type(c).__name__}" for name, c in self.boundary.items())
        return (
            f"Problem on {self.mesh!r}\n  potential  {potential}\n  boundary   {conditions}\n"
            f"  mass       {_describe(self.mass)}\n  hbar       {_describe(self.hbar)}"
        )


def _describe(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {_describe(v)}" for name, v in value.items())
    return "per cell" if jnp.ndim(value) else str(value)


def _coefficient(value: Any, mesh: Mesh, name: str, **checks: bool) -> Any:
    if isinstance(value, Mapping):
        value = {str(key): number(v, f"{name}[{key!r}]", **checks) for key, v in value.items()}
    else:
        value = numbers(value, name, **checks)
    cell_labels(value, mesh._topology, name)
    return value


def _conditions(boundary: Any, mesh: Mesh) -> dict[str, Condition]:
    named = {"default": Dirichlet(), **boundary} if isinstance(boundary, Mapping) else {"default": boundary}
    for condition in named.values():
        if not isinstance(condition, Condition):
            raise TypeError(
                f"A boundary condition must be Dirichlet(g), Neumann(g), Robin(theta, g) or Open(), "
                f"not {condition!r:.60}."
            )
    return {str(name): condition._bound(mesh.dim) for name, condition in named.items()}
