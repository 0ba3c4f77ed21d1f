"""A scattering state that its lead goes on feeding during a run.

In the domain the march holds the whole wave ψ. Behind the open sides it holds only φ = ψ − exp(−iEt/ħ) ψ_E.
That starts at zero and only leaves, so the absorbing layer serves as it is. The two differ on the open sides
by the state's value and flux, which enter the form as the data of those faces' jumps.
"""

from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Module, concrete, held_fixed, namespace, replaced, take
from ..mesh import Mesh
from ..mesh.compare import place
from ..mesh.derive.layers import on_side
from ..mesh.locate import find_cells
from ..mesh.quadrature import face_rule, gauss
from .boundary import Open
from .components import as_matrix

if TYPE_CHECKING:
    from .problem import Problem

# A term may differ in a lead by so much, as a share of the kinetic energy there.
_SAME_LEAD = 1e-6
# The leads are looked at in about so many points and times together; under `jit`, in the second number.
_SAMPLES = 2**17, 2**10
_POINTS_PER_FACE = 5

Side = tuple[int, int]
"""One of a box, by its axis and its sign."""


class LeadTerms(NamedTuple):
    """V/ħ (…times, points, components, components), ħ/2m and qA/ħ (…, d), and the size of g/ħ, on mouths."""

    potential: AnyArray
    mass: AnyArray
    vector_potential: AnyArray
    nonlinearity: AnyArray


@runtime_checkable
class SteadyState(Protocol):
    """What a run needs of a state that a lead feeds.

    Attributes:
        open_sides: Those of its problem; none if some lead's mouth is not a whole side of a box.
        frequency: E/ħ.
        leads: Its problem's terms at the `mouth_points` of its mesh.
    """

    mesh: Mesh
    open_sides: tuple[Side, ...]
    frequency: AnyArray
    leads: LeadTerms

    def __getitem__(self, component: int | str) -> "SteadyState": ...

    def with_flux(self, points: AnyArray) -> AnyArray:
        """ψ and then the flux along each axis, (…, 1 + d, *components), at points (…, d)."""


class Feed(Module):
    """A `state`, whose phase is zero at the time `origin`."""

    state: SteadyState
    origin: AnyArray

    def phases(self, times: AnyArray) -> AnyArray:
        angles = self.state.frequency * (times - self.origin)
        return namespace(angles).exp(-1j * angles)

    def of_component(self, j: int) -> "Feed":
        return Feed(self.state[j], self.origin)


def whole_open_sides(problem: "Problem") -> tuple[Side, ...]:
    """The sides of the box around its mesh that are open; none if an open face lies on another."""
    topology, labels = problem.mesh.topology, problem.face_labels()
    conditions = [problem.boundary[name] for name in sorted(problem.boundary)]
    is_open = np.isin(labels, [j for j, own in enumerate(conditions) if isinstance(own, Open)])
    faces = {(axis, sign): on_side(topology, axis, sign) for axis in range(topology.dim) for sign in (-1, 1)}
    sides = tuple(side for side, own in faces.items() if own.any() and is_open[own].all())
    return sides if sum(faces[side].sum() for side in sides) == is_open.sum() else ()


def mouth_points(mesh: Mesh, sides: tuple[Side, ...]) -> AnyArray:
    """Points (m, d) just within some sides of a mesh, since a term may jump at the sides themselves."""
    topology = mesh.topology
    faces = np.flatnonzero(sum((on_side(topology, *side) for side in sides), np.zeros(len(topology.outer))))
    if not len(faces):
        return np.zeros((0, mesh.dim))
    orders = (_POINTS_PER_FACE,) * (mesh.dim - 1)
    points = face_rule(topology.face_patches(mesh.points, faces), np.ones(len(faces)), orders)[0]
    centres = take(mesh.centres, topology.face_cells[faces, 0])[:, None]
    return held_fixed(points + 1e-9 * (centres - points)).reshape(-1, mesh.dim)


def lead_terms(problem: "Problem", mesh: Mesh, sides: tuple[Side, ...], times: AnyArray) -> LeadTerms:
    """Those of a problem at the `mouth_points` of a mesh of its domain."""
    problem, points = held_fixed(problem), mouth_points(mesh, sides)
    cells = find_cells(problem.mesh.topology, mouth_points(Mesh.from_topology(mesh.topology), sides)).clip(0)

    def matrices(term: str) -> AnyArray:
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


def changes_in_leads(problem: "Problem", t0: AnyArray, t1: AnyArray, thorough: bool) -> dict[str, AnyArray]:
    """For each term of a fed problem, at which `mouth_points` it ever differs from that of the state."""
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


def with_leads(problem: "Problem", t0: AnyArray, t1: AnyArray) -> "Problem":
    """A problem that is fed has flat leads behind its open sides. Raises unless they are the state's."""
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


def _differs(name: str, point: NDArray) -> str:
    cure = "Let it end inside the domain" if name == "nonlinearity" else "Change it only inside the domain"
    return (
        f"The {name} in the lead at {place(point)} is not always that for which the initial scattering state "
        f"was found, so the lead cannot go on feeding that state. {cure}, or move that side further out."
    )
