"""`Problem`: the equation, its domain and its data, and the views of them that the solvers use."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Int
from numpy.typing import ArrayLike, NDArray

from .._aliases import Points, Scalar, Values
from .._tracing import AnyArray, Module, NominalValues, held_fixed, is_traced, namespace, replaced
from .._tracing.arguments import number
from ..mesh import Mesh
from ..mesh.labels import assign
from ..mesh.locate import locate
from . import inheritance
from .aliases import Coefficient, GivenCoefficient, GivenField
from .arguments import checked_bloch, checked_conditions, checked_earlier, checked_initial, checked_terms
from .boundary import Condition, Dirichlet
from .coefficients import AveragingRule, Potential
from .components import ListReader, Names, checked_names, checked_spin_orbit, entries, entry_of
from .feed import Feed, SteadyState
from .inheritance import Continuable
from .labels import Labels
from .magnetic import VectorPotential
from .mass import Anisotropic, Mass
from .nonlinear import Cubic, Nonlinear, Response

STEEPEST = 1e11
"""The largest decay rate of ψ inside a wall, times the size of the domain.

A higher wall is as good as infinite, so potentials are cut off there.
"""


class _Default:
    """The default of an argument, wrapped so that leaving it out can be told from passing the same value."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __repr__(self) -> str:
        return "Dirichlet()" if isinstance(self.value, Dirichlet) else repr(self.value)


_Entry = TypeVar("_Entry")
_Term: TypeAlias = _Entry | Sequence[_Entry] | Sequence[Sequence[_Entry]] | _Default
"""An argument that is one entry for all components, a list of entries, or a list of rows."""
GivenInitial = GivenField | Continuable | SteadyState | Sequence[GivenField | Continuable]
"""The argument `initial`."""

_WALLS = _Default(Dirichlet())
_HALF = _Default(0.5)
_ONE = _Default(1.0)
_NONE = _Default(None)
_ZERO = _Default(0.0)
_ARGUMENTS = (
    *("mesh", "initial", "potential", "boundary", "mass", "hbar"),
    *("source", "nonlinearity", "vector_potential", "charge", "bloch", "labels"),
    *("components", "spin_orbit"),
)
_SIZED_FROM = (
    *("mesh", "initial_function", "potential", "mass", "hbar"),
    *("source", "nonlinearity", "vector_potential", "charge", "spin_orbit"),
)
"""The attributes from whose values array shapes are chosen."""


class Problem(Module):
    """A Schrödinger equation on a mesh, with its initial state and its boundary conditions.

    The equation is iħ ψₜ = p·(pψ/2m) + Vψ + g|ψ|²ψ + f, where p = −iħ∇ − qA. The defaults give the paper's
    iψₜ + Δψ − Vψ = 0 between hard walls.

    Functions take one array for each coordinate, and must work elementwise. A function depends on time only
    if it cannot be called without that last argument.

    If `initial` is an earlier solution, then `mass`, `hbar`, `charge`, `labels` and `components` default to
    those of that solution.

    Args:
        mesh: The domain, with its named regions and boundaries.
        initial: ψ at the start: a function `f(x, …)`, a constant, or an earlier `Solution`. It may also be a
            state from `scattering`, whose lead then goes on sending in the incoming wave.
        potential: V, real or complex: a number, an array with a value for each cell, a function `V(x, …)` or
            `V(x, …, t)`, or a dict from the names of regions to numbers and functions. In a dict, the key
            `"default"` gives V on all other cells, which is otherwise 0.
        boundary: One condition for all outer faces, or a dict from the names of boundaries to conditions.
            Faces that the dict leaves out get `Dirichlet()`.
        mass: m: a number, an array with a value for each cell, a function `m(x, …)`, an `Anisotropic`, or a
            dict of these by region. Where m jumps, ψ and ∇ψ/m are continuous.
        hbar: ħ, in the same units as the other arguments.
        source: f, as a function `f(x, …, t)`.
        nonlinearity: g, in any of the forms of a potential. `Nonlinear(f)` gives a general function f(|ψ|²)
            in place of g|ψ|².
        vector_potential: A function `A(x, …)` or `A(x, …, t)` that returns the components of A. A constant A
            may be given as the list of its components.
        charge: q, which matters only if there is a vector potential.
        bloch: The wavevector k in ψ(x + L) = exp(ik·L) ψ(x), across periodic sides. Give a component for each
            axis, or one number if only one axis is periodic.
        labels: What pictures call "x", "y", "z", "t" and "V". A label may end with its unit in brackets, as
            in `{"x": "depth (nm)", "t": "t (fs)"}`.
        components: The number of components of ψ, or their names. `initial`, `mass`, `source` and `boundary`
            may then be lists with an entry for each component. `potential` and `nonlinearity` may be such
            lists, which give a diagonal matrix, or lists of rows, which give a full one. A matrix g adds Σₗ
            gⱼₗ|ψₗ|²ψⱼ to the equation of ψⱼ. An argument that is not a list applies to all components.
        spin_orbit: A constant Hermitian matrix Mₖ for each axis, which adds Σₖ Mₖpₖ to the Hamiltonian.
    """

    mesh: Mesh
    initial: Any
    potential: Coefficient
    boundary: dict[str, Condition]
    mass: Coefficient
    hbar: Float[AnyArray, ""]
    source: Coefficient
    nonlinearity: Coefficient
    vector_potential: VectorPotential | None
    charge: Float[AnyArray, ""]
    bloch: Float[AnyArray, " d"] | None
    labels: Labels = eqx.field(static=True)
    components: Names | None = eqx.field(static=True)
    spin_orbit: tuple[Complex[AnyArray, "components components"] | None, ...] | None
    averaging_rule: AveragingRule | None
    """If V depends on time, the rule whose average of V a solver treats as its static part."""
    feed: Feed | None
    """The scattering state that the leads keep sending in, if this run or an earlier one began with one."""
    _nominal: tuple[NominalValues, ...] = eqx.field(static=True, repr=False)
    follows_breaks: bool = eqx.field(static=True, repr=False, default=False)
    """Whether the mesh's nodes have moved only to stay on jumps, so that the domain and regions have not."""
    is_scalar_part: bool = eqx.field(static=True, repr=False, default=False)
    """Whether it is one of the `scalar_parts` of a problem with components."""

    def __init__(
        self,
        mesh: Mesh,
        initial: GivenInitial,
        potential: _Term[GivenCoefficient] = _ZERO,
        boundary: _Term[Condition | Mapping[str, Condition]] = _WALLS,
        *,
        mass: _Term[GivenCoefficient | Anisotropic | Mapping[str, GivenField | Anisotropic]] = _HALF,
        hbar: float | Scalar | _Default = _ONE,
        source: _Term[GivenField | None] = _NONE,
        nonlinearity: _Term[GivenCoefficient | Nonlinear | None] = _ZERO,
        vector_potential: Callable | GivenField | Sequence[GivenField] | None | _Default = _NONE,
        charge: float | Scalar | _Default = _ONE,
        bloch: ArrayLike | None | _Default = _NONE,
        labels: Mapping[str, str] | None | _Default = _NONE,
        components: int | Sequence[str] | None | _Default = _NONE,
        spin_orbit: ArrayLike | Sequence[ArrayLike | None] | None | _Default = _NONE,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a Mesh, not {type(mesh).__name__}. Try Mesh.grid(nodes).")
        self.mesh = mesh
        if components is _NONE:
            components = getattr(initial, "components", None)
        self.components = checked_names(_value(components))
        earlier = None
        if isinstance(initial, Continuable) and _have_same_count(initial.components, self.components):
            earlier = initial
            mass = inheritance.mass_on(mesh, earlier.problem) if mass is _HALF else mass
            hbar = earlier.problem.hbar if hbar is _ONE else hbar
            charge = earlier.problem.charge if charge is _ONE else charge
            labels = earlier.problem.labels if labels is _NONE else labels
        lists = None if self.components is None else ListReader(len(self.components), mesh.n_cells)
        self.initial = (
            checked_initial(initial, mesh, lists) if earlier is None else checked_earlier(earlier, mesh)
        )
        self.potential, self.mass, self.source, self.nonlinearity = checked_terms(
            mesh, lists, *map(_value, (potential, mass, source, nonlinearity))
        )
        self.spin_orbit = checked_spin_orbit(_value(spin_orbit), self.components, mesh.dim)
        self.hbar = number(_value(hbar), "hbar", positive=True)
        self.boundary = checked_conditions(_value(boundary), mesh, lists)
        self.vector_potential = VectorPotential.checked(_value(vector_potential), mesh.dim)
        self.charge = number(_value(charge), "charge", real=True)
        self.bloch = checked_bloch(_value(bloch), mesh)
        self.labels = Labels(_value(labels))
        self.averaging_rule = None
        self.feed = None if earlier is None else earlier.problem.feed
        if isinstance(initial, SteadyState) and _have_same_count(initial.components, self.components):
            self.feed = Feed(initial, np.zeros(()))
        self.follows_breaks = False
        self.is_scalar_part = False
        self.face_labels()
        self._nominal = _nominal_values(self)
        if earlier is not None:
            terms = dict(potential=potential, boundary=boundary, source=source, nonlinearity=nonlinearity)
            terms |= dict(vector_potential=vector_potential, bloch=bloch, spin_orbit=spin_orbit)
            dropped = [name for name, given in terms.items() if isinstance(given, _Default)]
            inheritance.warn_of_dropped(mesh, earlier.problem, dropped)

    def replace(self, **changes: Any) -> "Problem":
        """A copy of the problem with some arguments changed.

        For example, `problem.replace(initial=sol)` continues a run from the solution `sol`.
        """
        arguments = {name: getattr(self, name) for name in _ARGUMENTS}
        if unknown := changes.keys() - arguments.keys():
            raise TypeError(f"A Problem has no argument {min(unknown)!r}. It has {', '.join(arguments)}.")
        if (arguments | changes)["initial"] is None:
            raise ValueError(
                "This problem continued an earlier solution, which it does not keep. Pass `initial`."
            )
        new = Problem(**arguments | changes)
        # A scattering state is stored as a plain function, from which the constructor cannot recover the
        # feed.
        return new if "initial" in changes else replaced(new, feed=self.feed)

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of ψ at one point: () for a scalar, and (n,) for n components."""
        return () if self.components is None else (len(self.components),)

    @property
    def scalar_parts(self) -> "tuple[Problem, ...]":
        """For each component, the scalar problem that remains if its couplings to the others are dropped.

        For a scalar problem, this is a tuple of the problem itself.
        """
        if self.components is None:
            return (self,)
        known = self.with_known_values()
        return tuple(
            with_nominal_values(self.scalar_part(j), known.scalar_part(j)) for j in range(*self.value_shape)
        )

    def scalar_part(self, j: int) -> "Problem":
        """The scalar problem of component j. Unlike `scalar_parts`, it has no nominal values of its own."""
        terms = "potential", "mass", "source", "nonlinearity"
        return replaced(
            self,
            **{name: entry_of(getattr(self, name), j) for name in terms},
            initial=None if self.initial is None else self.initial[j],
            boundary={name: condition.of_component(j) for name, condition in self.boundary.items()},
            feed=self.feed and self.feed.of_component(j),
            components=None,
            spin_orbit=None,
            is_scalar_part=True,
        )

    @property
    def couplings(self) -> dict[tuple[int, ...], Potential]:
        """The off-diagonal entries of the matrix V, by their indices."""
        return {index: own for index, own in self.potential_term.entries.items() if len(set(index)) > 1}

    @property
    def terms(self) -> list[tuple[str, Potential]]:
        """Every scalar coefficient of the equation, with the name of the argument that it belongs to."""
        topology = self.mesh.topology
        field = self.vector_potential.components if self.vector_potential else None
        by_name = {
            "potential": self.potential_term.entries.values(),
            "source": [Potential.of(own, topology, None) for own in entries(self.source).values()],
            "nonlinearity": [] if self.nonlinearity is None else self.nonlinearity_term.entries.values(),
            "mass": self.mass_term.terms,
            "vector_potential": [Potential.of(own, topology, None) for own in entries(field).values()],
        }
        return [(name, term) for name, terms in by_name.items() for term in terms]

    @property
    def potential_term(self) -> Potential:
        """V, behind one interface for all the forms in which it can be given."""
        return Potential.of(self.potential, self.mesh.topology, self.averaging_rule)

    def potential_at(self, points: Points) -> Values:
        """V at concrete points, after `capped`. If V depends on time, this is its static part."""
        flat = points.reshape(-1, self.mesh.dim)
        cells = np.zeros(0, int) if callable(self.potential) else np.maximum(locate(self.mesh, flat), 0)
        return self.capped(self.potential_term.at(flat, cells)).reshape(points.shape[:-1])

    def capped(self, potential: Values) -> Values:
        """Cut off values of V at the height where it already acts as a hard wall.

        A core such as r⁻¹² spans so many orders of magnitude in one cell that round-off would swamp
        everything else.
        """
        low, high = self.mesh.topology.bounds
        size = (high - low).max()
        ceiling = held_fixed(self.hbar**2 / (2 * self.mass_term.lightest) * (STEEPEST / size) ** 2)
        if not is_traced((potential, ceiling)) and not potential.real.max(initial=0) > ceiling:
            return potential
        xp = namespace(potential, ceiling)
        return xp.where((potential.real > ceiling) & xp.isfinite(potential), ceiling, potential)

    def averaged_by(self, instants: AveragingRule) -> "Problem":
        """A copy in which the static parts of V and A are their averages by the given rule in time."""
        new = replaced(self, averaging_rule=instants) if self.potential_term.is_timed else self
        if self.field_is_timed:
            new = replaced(new, vector_potential=replaced(self.vector_potential, instants=instants))
        return new

    @property
    def field_is_timed(self) -> bool:
        """Whether there is a vector potential that depends on time."""
        return self.vector_potential is not None and self.vector_potential.is_timed

    @property
    def iterated_terms(self) -> list[str]:
        """Descriptions of the terms that a static basis cannot include, so that each slab is iterated."""
        present = {
            "components": self.components is not None or self.is_scalar_part,
            "a potential that depends on time": self.potential_term.is_timed,
            "a vector potential that depends on time": self.field_is_timed,
            "a source": self.source is not None,
            "a nonlinearity": self.nonlinearity is not None,
        }
        return [name for name, is_present in present.items() if is_present]

    @property
    def terms_needing_polynomials(self) -> list[str]:
        """Descriptions of the terms that only the basis `Polynomials` supports."""
        mass = self.mass_term
        present = {
            "a vector potential": self.vector_potential is not None,
            "a mass that varies within cells": mass.varies,
            "an Anisotropic mass": mass.is_anisotropic,
        }
        return self.iterated_terms + [name for name, is_present in present.items() if is_present]

    @property
    def varies_within_cells(self) -> bool:
        """Whether V varies within cells, or some term needs the basis `Polynomials`."""
        return self.potential_term.varies or bool(self.terms_needing_polynomials)

    @property
    def mass_term(self) -> Mass:
        """The mass, behind one interface for all the forms in which it can be given."""
        return Mass(self.mass, self.mesh.topology)

    @property
    def nonlinearity_term(self) -> Potential:
        """The coefficient g of the nonlinear term g f(|ψ|²) ψ.

        It is 0 for a linear problem, and 1 for `Nonlinear(f)`. With components it is the matrix in f(Σₗ
        gⱼₗ|ψₗ|²) ψⱼ.
        """
        given = self.nonlinearity
        if given is None or isinstance(given, Nonlinear):
            given = np.asarray(float(given is not None))
            for count in 2 * self.value_shape:
                given = (given,) * count
        return Potential.of(given, self.mesh.topology, None)

    @property
    def density_response(self) -> Response:
        """The function f of the nonlinear term g f(|ψ|²) ψ. Unless `Nonlinear` gave one, it is f(ρ) = ρ."""
        return self.nonlinearity.density_response if isinstance(self.nonlinearity, Nonlinear) else Cubic()

    @property
    def is_timed(self) -> bool:
        """Whether V, A, g or the source depends on time."""
        return any(term.is_timed for _, term in self.terms)

    @property
    def initial_function(self) -> Any:
        """The initial `Function`, or a tuple with one for each component; None if a solution is continued."""
        return None if isinstance(self.initial, Continuable) else self.initial

    def initial_at(self, points: Points) -> Values:
        """The initial state of a scalar problem at points of the domain."""
        return (
            self.initial.at(points)
            if self.initial_function is not None
            else self.initial.final_values_at(points)
        )

    def with_known_values(self) -> "Problem":
        """A copy whose traced values are replaced by numbers where possible, for choosing array shapes.

        Under `jit` these are the *nominal* values, which the problem had when it was built.
        """
        known = {name: own.restore(getattr(self, name)) for name, own in zip(_SIZED_FROM, self._nominal)}
        return replaced(self, initial=known.pop("initial_function") or self.initial, **known)

    def unmoved(self) -> "Problem":
        """A copy whose mesh has its nodes where they were built, before any `with_points`."""
        return replaced(self, mesh=Mesh.from_topology(self.mesh.topology, self.mesh.topology.points))

    def face_labels(self) -> Int[NDArray, " faces"]:
        """For each face, the index of its condition in `sorted(self.boundary)`; -1 for interior faces."""
        topology = self.mesh.topology
        outer = topology.face_cells[:, 1] < 0
        for name in self.boundary.keys() - {"default"}:
            if not outer[topology.boundary(name)].all():
                raise ValueError(
                    f"The boundary {name!r} has faces between two cells, where no condition can be set. "
                    "Leave it out, or cut the mesh open there."
                )
        labels = assign(sorted(self.boundary), topology.boundary, len(outer), "boundary", "faces")
        return np.where(outer, labels, -1)

    def on_subdivision(self, mesh: Mesh, parent: Int[NDArray, " fine_cells"]) -> "Problem":
        """The same problem on a finer `mesh`, whose cell i lies in cell `parent[i]` of the present one."""
        new = replaced(
            self,
            mesh=mesh,
            potential=self.potential_term.inherited(parent),
            mass=self.mass_term.inherited(parent),
        )
        if self.nonlinearity is not None and not isinstance(self.nonlinearity, Nonlinear):
            new = replaced(new, nonlinearity=self.nonlinearity_term.inherited(parent))
        return with_nominal_values(new)

    def __repr__(self) -> str:
        conditions = ", ".join(f"{name}: {type(c).__name__}" for name, c in self.boundary.items())
        rows = {
            "potential": self.potential_term,
            "boundary": conditions,
            "mass": self.mass_term,
            "hbar": self.hbar,
        }
        if self.components is not None:
            rows = {"components": ", ".join(self.components)} | rows
        if self.spin_orbit is not None:
            rows["spin-orbit"] = f"along {', '.join('xyz'[k] for (k,) in entries(self.spin_orbit))}"
        if self.source is not None:
            rows["source"] = "a function"
        if isinstance(self.nonlinearity, Nonlinear):
            rows["nonlinear"] = "a function of the density"
        elif self.nonlinearity is not None:
            rows["g"] = self.nonlinearity_term
        if self.vector_potential is not None:
            rows["A"] = f"a function, for the charge {self.charge}"
        if self.feed is not None:
            rows["fed"] = "by a lead"
        if self.bloch is not None:
            rows["bloch"] = self.bloch
        return "\n".join([f"Problem on {self.mesh!r}", *(f"  {name:11}{row}" for name, row in rows.items())])


def with_nominal_values(problem: Problem, source: Problem | None = None) -> Problem:
    """A copy of a problem that remembers the present values of its own terms, or of those of a `source`.

    `Problem.with_known_values` falls back on these once the terms are traced. Call this after replacing terms
    without running the constructor.
    """
    return replaced(problem, _nominal=_nominal_values(problem if source is None else source))


def _nominal_values(problem: Problem) -> tuple[NominalValues, ...]:
    return tuple(NominalValues(getattr(problem, name)) for name in _SIZED_FROM)


def _value(argument: object) -> Any:
    return argument.value if isinstance(argument, _Default) else argument


def _have_same_count(earlier: Names | None, own: Names | None) -> bool:
    return len(earlier or ()) == len(own or ())
