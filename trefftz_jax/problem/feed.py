"""A run that starts from a scattering state ψ_E, whose lead keeps sending in (*feeding*) the incoming wave.

In the domain, the march computes the whole wave ψ. Behind the open sides it computes only φ = ψ − exp(−iEt/ħ)
ψ_E. This starts at zero and only travels outwards, so the usual absorbing layer serves. On the open sides, ψ
and φ differ by the state's value and flux, which enter the form as prescribed jumps across those faces.

The *mouth* of a lead is the side at which it meets the domain. This module also checks that the terms there
stay what they were for the scattering state.
"""

from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact
from numpy.typing import NDArray

from .._aliases import Points, Scalar, Times
from .._tracing import AnyArray, Module, concrete, held_fixed, namespace, replaced, take
from ..mesh import Mesh
from ..mesh.compare import place
from ..mesh.derive.layers import Side, on_side
from ..mesh.locate import find_cells
from ..mesh.quadrature import face_rule, gauss
from .boundary import Open
from .components import Names, as_matrix

if TYPE_CHECKING:
    from .problem import Problem

# A term counts as unchanged in a lead if it differs by less than this, relative to the kinetic energy there
# (or to the wavenumber for A, and to itself for the mass).
_SAME_LEAD = 1e-6
# The leads are checked at about this many pairs of a point and a time: in the thorough check before a run,
# and in the quick one that can run under `jit`.
_SAMPLES = 2**17, 2**10
_POINTS_PER_FACE = 5


class LeadTerms(NamedTuple):
    """The coefficients of the equation at the `mouth_points` of the leads.

    Attributes:
        potential: V/ħ.
        mass: ħ/2m for each component along each axis.
        vector_potential: qA/ħ. It has no axes for the times if there is no A.
        nonlinearity: The sum of the absolute values of the entries of g/ħ.
    """

    potential: Inexact[AnyArray, "*times points components components"]
    mass: Float[AnyArray, "points components d"]
    vector_potential: Float[AnyArray, "... points d"]
    nonlinearity: Float[AnyArray, "*times points"]


@runtime_checkable
class SteadyState(Protocol):
    """What a run needs to know of a scattering state.

    Attributes:
        open_sides: The open sides of its problem. It is empty if some mouth is not a whole side of a box.
        frequency: E/ħ.
        leads: The terms of its problem at the `mouth_points` of its mesh.
    """

    mesh: Mesh
    open_sides: tuple[Side, ...]
    frequency: Float[AnyArray, ""]
    leads: LeadTerms

    @property
    def components(self) -> Names | None: ...

    def __getitem__(self, component: int | str) -> "SteadyState": ...

    def with_flux(self, points: Points) -> Complex[AnyArray, "..."]:
        """ψ and then the flux along each axis, (…, 1 + d, *components), at points (…, d)."""


class Feed(Module):
    """The scattering `state` that is fed, and the time `origin` at which its phase is zero."""

    state: SteadyState
    origin: Float[AnyArray, ""]

    def phases(self, times: Float[AnyArray, "*times"]) -> Complex[AnyArray, "*times"]:
        """exp(−iE(t − origin)/ħ) at the `times`."""
        angles = self.state.frequency * (times - self.origin)
        return namespace(angles).exp(-1j * angles)

    def of_component(self, j: int) -> "Feed":
        return Feed(self.state[j], self.origin)


def whole_open_sides(problem: "Problem") -> tuple[Side, ...]:
    """The sides of the mesh's bounding box that are wholly open; () if any open face lies elsewhere."""
    topology, labels = problem.mesh.topology, problem.face_labels()
    conditions = [problem.boundary[name] for name in sorted(problem.boundary)]
    is_open = np.isin(labels, [j for j, own in enumerate(conditions) if isinstance(own, Open)])
    faces = {(axis, sign): on_side(topology, axis, sign) for axis in range(topology.dim) for sign in (-1, 1)}
    sides = tuple(side for side, own in faces.items() if own.any() and is_open[own].all())
    return sides if sum(faces[side].sum() for side in sides) == is_open.sum() else ()


def mouth_points(mesh: Mesh, sides: tuple[Side, ...]) -> Float[AnyArray, "points d"]:
    """Points just inside some sides of a mesh. They avoid the sides themselves, where a term may jump."""
    topology = mesh.topology
    faces = np.flatnonzero(sum((on_side(topology, *side) for side in sides), np.zeros(len(topology.outer))))
    if not len(faces):
        return np.zeros((0, mesh.dim))
    orders = (_POINTS_PER_FACE,) * (mesh.dim - 1)
    points = face_rule(topology.face_patches(mesh.points, faces), np.ones(len(faces)), orders)[0]
    centres = take(mesh.centres, topology.face_cells[faces, 0])[:, None]
    return held_fixed(points + 1e-9 * (centres - points)).reshape(-1, mesh.dim)


def lead_terms(problem: "Problem", mesh: Mesh, sides: tuple[Side, ...], times: Times) -> LeadTerms:
    """The terms of a problem at the `mouth_points` of `mesh`, which may be another mesh of its domain."""
    problem, points = held_fixed(problem), mouth_points(mesh, sides)
    cells = find_cells(problem.mesh.topology, mouth_points(Mesh.from_topology(mesh.topology), sides)).clip(0)

    def matrices(term: str) -> Inexact[AnyArray, "*times points components components"]:
        entries = getattr(problem, term).entries.items()
        values = {index or (0, 0): own.through(points, cells, times) for index, own in entries}
        matrix = as_matrix(values, len(problem.scalar_parts))
        return namespace(matrix).moveaxis(matrix, (0, 1), (-2, -1)) / problem.hbar

    masses = [part.mass_term.at(points, cells) + 0 * points for part in problem.scalar_parts]
    field = 0 * points
    if problem.vector_potential is not None:
        field = problem.charge / problem.hbar * problem.vector_potential.through(points, times)
    a = problem.hbar / (2 * namespace(masses).stack(masses, 1))
    return LeadTerms(matrices("potential_term"), a, field, abs(matrices("nonlinearity_term")).sum((-2, -1)))


def changes_in_leads(
    problem: "Problem", t0: Scalar, t1: Scalar, thorough: bool
) -> dict[str, Bool[AnyArray, " points"]]:
    """For each term, at which `mouth_points` it differs from the scattering state's at some time."""
    assert problem.feed is not None
    state = held_fixed(problem.feed.state)
    before, count = state.leads, len(state.leads.mass)
    shares = gauss(1, max(8, _SAMPLES[not thorough] // count) if problem.is_timed else 1)[0]
    now = lead_terms(problem, state.mesh, state.open_sides, held_fixed(t0 + (t1 - t0) * shares))
    kinetic = abs(state.frequency - before.potential.diagonal(0, -2, -1)).max()
    wavenumber = (kinetic / before.mass.max()) ** 0.5
    changes = {
        "potential": abs(now.potential - before.potential).max((-2, -1)) / kinetic,
        "mass or hbar": abs(now.mass / before.mass - 1).max((-2, -1)),
        "vector potential": abs(now.vector_potential - before.vector_potential).max(-1) / wavenumber,
        "nonlinearity": now.nonlinearity / kinetic,
    }
    return {name: (own.reshape(-1, count) > _SAME_LEAD).any(0) for name, own in changes.items()}


def with_leads(problem: "Problem", t0: Scalar, t1: Scalar) -> "Problem":
    """Make every open side of a fed problem a flat lead. Other problems are returned unchanged.

    Raises a ValueError if the leads are not those for which the scattering state was found.
    """
    if problem.feed is None:
        return problem
    _check_sides(problem, problem.feed.state)
    state = problem.feed.state
    if concrete(t0) is not None:
        for name, changes in changes_in_leads(problem, t0, t1, thorough=True).items():
            if (known := concrete(changes)) is not None and known.any():
                points = mouth_points(Mesh.from_topology(state.mesh.topology), state.open_sides)
                raise ValueError(_differs(name, points[known.reshape(-1, len(points)).any(0)][0]))
    leads = {
        name: replaced(own, lead=True) for name, own in problem.boundary.items() if isinstance(own, Open)
    }
    return replaced(problem, boundary=problem.boundary | leads)


def _check_sides(problem: "Problem", state: SteadyState) -> None:
    if not state.open_sides:
        raise ValueError(
            "The initial scattering state has a lead whose mouth is not a whole side of a box, and `solve` "
            "can open only such sides. Let each lead end at the highest or the lowest x or y."
        )
    own, other = problem.mesh.topology.bounds, state.mesh.topology.bounds
    if own.shape != other.shape or abs(own - other).max() > 1e-9 * np.ptp(own):
        raise ValueError(
            f"The initial scattering state lies between {place(other[0])} and {place(other[1])}, and its "
            "leads feed it there. Use a mesh of the same domain."
        )
    if whole_open_sides(problem) != state.open_sides:
        names = ", ".join("xyz"[axis] + ("max" if sign > 0 else "min") for axis, sign in state.open_sides)
        raise ValueError(
            f"The initial scattering state is fed through the sides {names}, so just these must be Open(). "
            "Use the problem that it was found for: problem.replace(initial=state, potential=…)."
        )


def _differs(name: str, point: Float[NDArray, " d"]) -> str:
    remedy = "Let it end inside the domain" if name == "nonlinearity" else "Change it only inside the domain"
    return (
        f"The {name} in the lead at {place(point)} is not always that for which the initial scattering state "
        f"was found, so the lead cannot go on feeding that state. {remedy}, or move that side further out."
    )
