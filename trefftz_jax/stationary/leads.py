"""The straight channels that go on for ever behind `Open` sides, and the exact condition that they set.

On a lead's cross-section, let z be the coefficients of √a ψ, with the a along the lead. There z″ = −Mz, with
M = a^{−½}(E − H⊥)a^{−½}. M's eigenvectors are the *modes*, and its eigenvalues their k². Waves that only
leave have z′ = iKz with K = √M, and carry the current 2z̄Γz, where Γ is the Hermitian part of K. In 1D, z has
an entry for each component, and under spin-orbit coupling K comes from `riccati`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._tracing import AnyArray, held_fixed, is_traced, namespace, replaced, summed, take
from ..dg.domain import Domain
from ..mesh import Mesh, geometry
from ..mesh.build import build
from ..mesh.compare import TOUCHING, place
from ..problem import Robin
from .coefficients import Entries, by_entry, matrices, why_not_hermitian
from .hamiltonian import Hamiltonian


class Lead(NamedTuple):
    """One lead, with r functions on its cross-section.

    Attributes:
        faces, cells: Those at its mouth, and the cell behind each.
        coupling: From the unknowns on those cells to z, (r, faces, n).
        inverse_a, operator: M = E inverse_a − operator.
        profile: From z to ψ at points across the lead, in order of rising x or y; in 1D to its components.
        drift: The N of `riccati`, which is half of the outward spin-orbit matrix between the a^{−½}; or None.
    """

    faces: NDArray
    cells: NDArray
    coupling: AnyArray
    inverse_a: AnyArray
    operator: AnyArray
    profile: AnyArray
    drift: AnyArray | None = None

    @classmethod
    def at(cls, h: Hamiltonian, faces: NDArray) -> "Lead":
        if h.domain.dim > 1:
            return cls._of_channel(h, faces)
        _check_free(_potential_at_end(h, faces), h.domain, faces)
        return cls.of_line(h, faces)

    @classmethod
    def of_line(cls, h: Hamiltonian, faces: NDArray) -> "Lead":
        """In 1D, with the Hermitian part of V."""
        domain, side = h.domain, h.on_side(faces, 0)
        potential = matrices(_potential_at_end(h, faces), h.components)
        potential = potential.real if h.components == 1 else (potential + potential.conj().T) / 2
        a = [h.normal_a(side, j)[0, 0] for j in range(h.components)]
        xp = namespace(a, side.values)
        roots = xp.stack(a) ** 0.5
        both = roots[:, None] * roots
        spin_orbit = domain.problem.spin_orbit
        drift = None if spin_orbit is None else side.normals[0, 0, 0] * spin_orbit[0] / (2 * both)
        coupling = xp.kron(xp.diag(roots), side.values[0])[:, None]
        return cls(
            faces, side.cells, coupling, np.eye(len(a)) / both, potential / both, xp.diag(1 / roots), drift
        )

    @classmethod
    def _of_channel(cls, h: Hamiltonian, faces: NDArray) -> "Lead":
        domain, side = h.domain, h.on_side(faces, 0)
        section = _CrossSection(domain, faces)
        across = Hamiltonian(section, h.degree, h.parts)
        potential = across.coefficients.potential
        _check_free(potential, domain, faces)
        potential[0, 0] = potential[0, 0].real

        # On each face, √a is the Cholesky factor of the product with a.
        u = across.polynomials.without_gauge(across.cells, across.rule.points)
        a = across.coefficients.sampled(section.a_outwards)[1]
        xp = namespace(u, a)
        roots = xp.linalg.cholesky(u.mT @ ((across.rule.weights * a)[..., None] * u)).mT
        own = section.along(domain.place(side.cells, side.offsets)) - section.centres[:, None]
        tests = across.polynomials.values(across.cells, own).conj().mT
        moments = roots @ tests @ (side.weights[..., None] * side.values)
        coupling = moments[:, :, None] * np.eye(len(faces))[:, None, :, None]

        def dense(blocks: AnyArray, rows: NDArray, cols: NDArray) -> AnyArray:
            whole = summed(blocks, rows * len(faces) + cols, len(faces) ** 2)
            whole = whole.reshape(len(faces), len(faces), h.degree + 1, -1).swapaxes(1, 2)
            return whole.reshape(len(faces) * (h.degree + 1), -1)

        inverses, rows, cols = xp.linalg.inv(roots), across.pattern.rows, across.pattern.cols
        operator = dense(take(inverses, rows).mT @ across.blocks() @ take(inverses, cols), rows, cols)
        inverse_a = dense(inverses.mT @ inverses, across.cells, across.cells)
        values = across.polynomials.values(across.cells, across.rule.points) @ inverses
        profile = (values[:, :, None] * np.eye(len(faces))[:, None, :, None]).reshape(-1, len(operator))
        profile = profile[section.rising(across.points)]
        coupling = coupling.reshape(len(operator), len(faces), -1)
        return cls(faces, side.cells, coupling, inverse_a, operator, profile)

    def squares(self, frequencies: AnyArray) -> AnyArray:
        """M (…, r, r) at the `frequencies` (…)."""
        return frequencies[..., None, None] * self.inverse_a - self.operator


def mouths(domain: Domain) -> list[NDArray]:
    """The open faces of each lead."""
    topology = domain.topology
    faces = np.flatnonzero(domain.open_faces)
    ends = topology.face_nodes[faces, 0]
    graph = coo_array((np.ones(len(faces)), (ends[:, 0], ends[:, -1])), (len(topology.points),) * 2)
    part = connected_components(graph, directed=False)[1][ends[:, 0]]
    return [faces[part == label] for label in np.unique(part)]


def _potential_at_end(h: Hamiltonian, faces: NDArray) -> Entries:
    """V/ħ just within one end of a line."""
    cells, offsets = h.domain.topology.face_cells[faces, 0], h.domain.side_rule(faces, 0, ())[0]
    point = h.domain.place(cells, (1 - 1e-12) * offsets)
    return {index: own.potential(point, cells)[0, 0] for index, own in by_entry(h.domain).items()}


def _check_free(potential: Entries, domain: Domain, faces: NDArray) -> None:
    if not is_traced(potential) and why_not_hermitian(potential):
        fault = "complex" if domain.problem.components is None else "not Hermitian"
        raise ValueError(
            f"The potential is {fault} at the open side near {_middle(domain, faces)}, so its lead has no "
            "free waves. Let the absorption end inside the domain."
        )


def _middle(domain: Domain, faces: NDArray) -> str:
    return place(domain.topology.points[domain.topology.face_nodes[faces[0], 0]].mean(0))


class _CrossSection(Domain):
    """A lead's mouth as a 1D domain, with a cell for each face. Its ends are like the walls beside it."""

    def __init__(self, whole: Domain, faces: NDArray) -> None:
        topology = whole.topology
        self._whole = whole
        self._owners = topology.face_cells[faces, 0]
        nodes, cells = np.unique(topology.face_nodes[faces, 0], return_inverse=True)
        first, second = topology.face_nodes[faces[0], 0]
        chord = topology.points[second] - topology.points[first]
        direction = chord / np.linalg.norm(chord)
        spokes = topology.face_patches(faces=faces) - topology.points[first]
        if abs(geometry.cross(direction, spokes)).max() > TOUCHING * np.ptp(spokes @ direction):
            raise ValueError(
                f"The open side near {_middle(whole, faces)} is not straight, or meets another. A lead "
                'needs a channel with walls: boundary={"xmin": Open(), "xmax": Open()}.'
            )
        if whole.mass.is_anisotropic and abs(direction).min() > TOUCHING:
            raise ValueError(
                f"The lead near {_middle(whole, faces)} runs at a slant, which is not supported with an "
                "Anisotropic mass. Let it end in a piece that runs along x or y."
            )
        periodic = "x" * ("xy"[abs(direction).argmax()] in topology.periodic)
        line = build(
            (topology.points[nodes] - topology.points[first]) @ direction[:, None],
            cells.reshape(-1, 2),
            periodic,
        )

        points = whole.mesh.points
        self._origin = points[first]
        chord = points[second] - self._origin
        self._direction = chord / (chord @ chord) ** 0.5
        problem = whole.problem
        mesh = Mesh.from_topology(line, self.along(take(points, nodes)) if whole.moved else None)
        bloch = None if problem.bloch is None or not periodic else (problem.bloch @ self._direction)[None]
        super().__init__(replaced(problem, mesh=mesh, bloch=bloch))
        self.conditions = whole.conditions
        self.face_labels = np.array([self._wall_at(nodes[end]) for end in line.face_nodes[:, 0, 0]])
        self.face_labels[~line.outer] = -1

    def _wall_at(self, node: int) -> int:
        whole = self._whole
        meets = (whole.topology.face_nodes[:, 0] == node).any(1) & whole.topology.outer & ~whole.open_faces
        label = whole.face_labels[meets].max(initial=-1)
        if label >= 0 and isinstance(whole.conditions[label], Robin):
            where = place(whole.topology.points[node])
            raise ValueError(
                f"A lead's wall cannot be Robin's, as at {where}. Use Dirichlet or Neumann there."
            )
        return label

    def along(self, points: AnyArray) -> AnyArray:
        """The coordinate (…, 1) of points (…, 2) of the mouth."""
        return (points - self._origin) @ self._direction[:, None]

    def rising(self, points: AnyArray) -> AnyArray:
        """The order of points (…, 1) of the mouth by x, or by y if the mouth is nearer to that axis."""
        direction = held_fixed(self._direction)
        return namespace(points, direction).argsort(
            held_fixed(points).ravel() * direction[abs(direction).argmax()]
        )

    def _in_the_plane(self, s: AnyArray, cells: NDArray) -> AnyArray:
        """Just inside the domain, since V and the mass may jump at its edge."""
        points = self._origin + s * self._direction
        return points + 1e-12 * (take(self._whole.centres, self._owners[cells])[:, None] - points)

    def potential(self, points: AnyArray, cells: NDArray, times: AnyArray | None = None) -> AnyArray:
        return self._whole.potential(self._in_the_plane(points, cells), self._owners[cells])

    def a_at(self, points: AnyArray, cells: NDArray) -> AnyArray:
        """That across the lead."""
        a = self._whole.a_at(self._in_the_plane(points, cells), self._owners[cells])
        return a @ self._direction[:, None] ** 2

    def a_outwards(self, points: AnyArray) -> AnyArray:
        """That along the lead (cells, q), at points of all cells."""
        return (
            self._whole.a_at(self._in_the_plane(points, self.all_cells), self._owners)
            @ self._direction[::-1] ** 2
        )

    def field(self, points: AnyArray, cells: NDArray, times: AnyArray | None = None) -> AnyArray | None:
        field = self._whole.field(self._in_the_plane(points, cells), self._owners[cells])
        return None if field is None else field @ self._direction[:, None]
