"""The equation and its data, validated."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Module, Nominal, concrete, held_fixed, is_traced, namespace, replaced
from .._tracing.arguments import number, numbers
from ..mesh import Mesh
from ..mesh.labels import assign, table
from ..mesh.locate import locate
from . import inheritance
from .boundary import Condition, Dirichlet
from .coefficients import ByCell, Instants, Potential, checked_by_cell
from .functions import Function
from .labels import Labels
from .magnetic import VectorPotential
from .nonlinear import Cubic, Nonlinear, Response, checked_nonlinearity

STEEPEST = 1e11
"""A wall in which ψ has so many decay lengths to the size of the domain is as hard as any."""


class Continuable(Module):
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
_NONE = _Default(None)
_ZERO = _Default(0.0)
_ARGUMENTS = (
    *("mesh", "initial", "potential", "boundary", "mass", "hbar"),
    *("source", "nonlinearity", "vector_potential", "charge", "bloch", "labels"),
)


class Problem(Module):
    """iħ ψₜ = p·(pψ/2m) + Vψ + g|ψ|²ψ + f on a mesh, where p = −iħ∇ − qA.

    The defaults give the paper's iψₜ + Δψ − Vψ = 0.

    Args:
        mesh: The domain, with its named regions and boundaries.
        initial: ψ at the start: a function `f(x, …)`, a constant, or an earlier `Solution`.
        potential: V, real or complex: a number, an array per cell, a function `V(x, …)` or
            `V(x, …, t)`, or a dict of numbers and functions by region, with the key `"default"` for the
            rest (0 without it). A function depends on time only if it requires that argument.
        boundary: One condition, or a dict of them by name. Other faces are `Dirichlet()`.
        mass: A number, an array per cell, or a dict by region. ψ and ∇ψ/m are continuous.
        hbar: ħ, in the units of the rest.
        source: f, as a function `f(x, …, t)`.
        nonlinearity: g, in the forms of a potential; or `Nonlinear(f)`, for f(|ψ|²) in the place of g|ψ|².
        vector_potential: A function `A(x, …)` that returns the components of A; or these, if they are
            constant.
        charge: q.
        bloch: k, such that ψ(x + L) = exp(ik·L) ψ(x) across periodic sides: a component for each axis, or
            one number if just one is periodic.
        labels: What pictures call "x", "y", "z", "t" and "V", each perhaps with its unit in brackets:
            `{"x": "depth (nm)", "t": "t (fs)"}`.

    After an earlier solution, a `mass`, `hbar`, `charge` or `labels` that is left out is that solution's.
    """

    mesh: Mesh
    initial: Any
    potential: Any
    boundary: dict[str, Condition]
    mass: Any
    hbar: Any
    source: Function | None
    nonlinearity: Any
    vector_potential: VectorPotential | None
    charge: Any
    bloch: Any
    labels: Labels = eqx.field(static=True)
    _instants: Instants | None
    _nominal: Nominal = eqx.field(static=True, repr=False)
    _follows_breaks: bool = eqx.field(static=True, repr=False, default=False)
    """Whether the mesh's points have moved only to follow breaks, and its domain and regions have not."""

    def __init__(
        self,
        mesh: Mesh,
        initial: Any,
        potential: Any = _NO_POTENTIAL,
        boundary: Any = _WALLS,
        *,
        mass: Any = _HALF,
        hbar: Any = _ONE,
        source: Any = _NONE,
        nonlinearity: Any = _ZERO,
        vector_potential: Any = _NONE,
        charge: Any = _ONE,
        bloch: Any = _NONE,
        labels: Any = _NONE,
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
            charge = initial.problem.charge if charge is _ONE else charge
            labels = initial.problem.labels if labels is _NONE else labels
        elif np.ndim(initial) and not callable(initial):
            raise ValueError(
                "initial must be a function, a constant or a Solution, not an array. "
                "For values on a grid, use Sampled(values, xs)."
            )
        else:
            self.initial = Function(initial, "xyz"[: mesh.dim], "initial")
        self.potential = Potential.checked(_value(potential), mesh._topology)
        self.mass = checked_by_cell(_value(mass), mesh._topology, "mass", positive=True)
        self.hbar = number(_value(hbar), "hbar", positive=True)
        self.boundary = _conditions(_value(boundary), mesh)
        self.source = _source(_value(source), mesh)
        g = _value(nonlinearity)
        self.nonlinearity = None if _is_zero(g) else checked_nonlinearity(g, mesh._topology)
        self.vector_potential = VectorPotential.checked(_value(vector_potential), mesh.dim)
        self.charge = number(_value(charge), "charge", real=True)
        self.bloch = _bloch(_value(bloch), mesh)
        self.labels = Labels(_value(labels))
        self._instants = None
        self._follows_breaks = False
        self._face_labels()
        self._nominal = Nominal(self._data())
        if isinstance(initial, Continuable):
            terms = dict(potential=potential, boundary=boundary, source=source, nonlinearity=nonlinearity)
            terms |= dict(vector_potential=vector_potential, bloch=bloch)
            dropped = [name for name, given in terms.items() if isinstance(given, _Default)]
            inheritance.warn_of_dropped(mesh, initial.problem, dropped)

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with other arguments. `problem.replace(initial=sol)` continues a run."""
        arguments = {name: getattr(self, name) for name in _ARGUMENTS}
        if unknown := changes.keys() - arguments.keys():
            raise TypeError(f"A Problem has no argument {min(unknown)!r}. It has {', '.join(arguments)}.")
        if (arguments | changes)["initial"] is None:
            raise ValueError(
                "This problem continued an earlier solution, which it does not keep. Pass `initial`."
            )
        return Problem(**arguments | changes)

    @property
    def _potential(self) -> Potential:
        return Potential.of(self.potential, self.mesh._topology, self._instants)

    def _potential_at(self, points: AnyArray) -> AnyArray:
        """The static V at concrete points (…, d)."""
        flat = points.reshape(-1, self.mesh.dim)
        cells = np.zeros(0, int) if callable(self.potential) else np.maximum(locate(self.mesh, flat), 0)
        return self._capped(self._potential.at(flat, cells)).reshape(points.shape[:-1])

    def _capped(self, potential: AnyArray) -> AnyArray:
        """Values of a function V, cut off where it is a hard wall already.

        A core such as r⁻¹² spans so many orders of magnitude in one cell that round-off would swamp all else.
        """
        size = np.ptp(self.mesh._topology.bounds, axis=0).max()
        ceiling = held_fixed(self.hbar**2 / (2 * table(self.mass).min()) * (STEEPEST / size) ** 2)
        if not is_traced((potential, ceiling)) and not potential.real.max(initial=0) > ceiling:
            return potential
        xp = namespace(potential, ceiling)
        return xp.where((potential.real > ceiling) & xp.isfinite(potential), ceiling, potential)

    def _during(self, instants: Instants) -> "Problem":
        """With the static part of V that a rule in time gives."""
        return replaced(self, _instants=instants) if self._potential.is_timed else self

    @property
    def _forcings(self) -> list[str]:
        """The terms that no static basis can hold, so that each slab must iterate on them."""
        present = {
            "a potential that depends on time": self._potential.is_timed,
            "a source": self.source is not None,
            "a nonlinearity": self.nonlinearity is not None,
        }
        return [name for name, is_present in present.items() if is_present]

    @property
    def _extras(self) -> list[str]:
        """The terms that only `Polynomials` can follow."""
        return self._forcings + ["a vector potential"] * (self.vector_potential is not None)

    @property
    def _varies(self) -> bool:
        """Whether the basis must follow something that varies within the cells."""
        return self._potential.varies or bool(self._extras)

    @property
    def _mass(self) -> ByCell:
        return ByCell(self.mass, self.mesh._topology)

    @property
    def _nonlinearity(self) -> Potential:
        """The g of the term g f(|ψ|²) ψ. It is 0 if there is no such term."""
        given = self.nonlinearity
        if given is None or isinstance(given, Nonlinear):
            given = np.asarray(float(given is not None))
        return Potential.of(given, self.mesh._topology, None)

    @property
    def _response(self) -> Response:
        """Its f."""
        return self.nonlinearity._response if isinstance(self.nonlinearity, Nonlinear) else Cubic()

    @property
    def _changes(self) -> bool:
        """Whether V, g or the source depends on time."""
        return any(own.is_timed for own in (self._potential, self._nonlinearity, self.source) if own)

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
        if self.nonlinearity is not None and not isinstance(self.nonlinearity, Nonlinear):
            new = replaced(new, nonlinearity=self._nonlinearity.inherited(parent))
        return replaced(new, _nominal=Nominal(new._data()))

    def __repr__(self) -> str:
        conditions = ", ".join(f"{name}: {type(c).__name__}" for name, c in self.boundary.items())
        rows = {"potential": self._potential, "boundary": conditions, "mass": self._mass, "hbar": self.hbar}
        if self.source is not None:
            rows["source"] = "a function"
        if isinstance(self.nonlinearity, Nonlinear):
            rows["nonlinear"] = "a function of the density"
        elif self.nonlinearity is not None:
            rows["g"] = self._nonlinearity
        if self.vector_potential is not None:
            rows["A"] = f"a function, for the charge {self.charge}"
        if self.bloch is not None:
            rows["bloch"] = self.bloch
        return "\n".join([f"Problem on {self.mesh!r}", *(f"  {name:11}{row}" for name, row in rows.items())])


def _value(argument: Any) -> Any:
    return argument.value if isinstance(argument, _Default) else argument


def _is_zero(value: Any) -> bool:
    """Whether a term is absent. A traced one never is."""
    return value is None or (not is_traced(value) and np.ndim(value) == 0 and value == 0)


def _source(source: Any, mesh: Mesh) -> Function | None:
    if _is_zero(source):
        return None
    if callable(source):
        return Function.perhaps_of_time(source, mesh.dim, "source")
    return Function(source, "xyz"[: mesh.dim], "source")


def _bloch(k: Any, mesh: Mesh) -> AnyArray | None:
    if k is None:
        return None
    k = numbers(k, "bloch", real=True)
    periodic = np.array([letter in mesh._topology.periodic for letter in "xyz"[: mesh.dim]])
    if not periodic.any():
        raise ValueError('bloch needs periodic sides. Make them with Mesh.grid(…, periodic="x").')
    if k.shape == () and periodic.sum() == 1:
        return k * periodic
    if k.shape != periodic.shape:
        raise ValueError(f"bloch has shape {k.shape}. Give its {mesh.dim} component(s), one for each axis.")
    if (known := concrete(k)) is not None and known[..., ~periodic].any():
        raise ValueError(
            f"The mesh is periodic only along {mesh._topology.periodic!r}, so the other components of bloch "
            "must be 0."
        )
    return k


def _conditions(boundary: Any, mesh: Mesh) -> dict[str, Condition]:
    named = {"default": Dirichlet(), **boundary} if isinstance(boundary, Mapping) else {"default": boundary}
    for condition in named.values():
        if not isinstance(condition, Condition):
            raise TypeError(
                f"A boundary condition must be Dirichlet(g), Neumann(g), Robin(theta, g) or Open(), "
                f"not {condition!r:.60}."
            )
    return {str(name): condition._bound(mesh.dim) for name, condition in named.items()}
