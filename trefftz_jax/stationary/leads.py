"""Leads: the straight, infinite channels behind `Open` sides, and the exact boundary condition that they set.

A lead meets the domain at its *mouth*. On its cross-section, let z be the coefficients of √a ψ, where a is
ħ/2m along the lead. Then z″ = −Mz, with M = a^{−½}(E − H⊥)a^{−½}. The eigenvectors of M are the *modes*, and
its eigenvalues are their k². Outgoing waves have z′ = iKz with K = √M, and carry the current 2z̄Γz, where Γ
is the Hermitian part of K.

In 1D, z has one entry for each component. Under spin-orbit coupling, K comes from `riccati`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import CellNumbers, Entries, FaceNumbers
from .._tracing import AnyArray, held_fixed, is_traced, namespace, replaced, summed, take
from ..dg.domain import Domain
from ..mesh import Mesh, geometry
from ..mesh.build import build
from ..mesh.compare import TOUCHING, components, place
from ..problem import Robin
from .aliases import LeadMatrix, MatrixBlocks
from .coefficients import by_entry, matrices, why_not_hermitian
from .hamiltonian import Hamiltonian

LinePoints = Float[AnyArray, "cells q 1"]
"""Points on the faces of a mouth, by their coordinate along it."""

# The row, or the column, of each block.
_BlockIndices = Int[NDArray, " blocks"]


class Lead(NamedTuple):
    """One lead, with r basis functions on its cross-section.

    Attributes:
        faces, cells: The faces of its mouth, and the cell that each belongs to.
        coupling: The matrix B, which maps the unknowns on those cells to z.
        inverse_a, operator: The two parts of M = E inverse_a − operator.
        profile: Maps z to ψ at points across the lead, in order of rising x or y. In 1D, it maps z to the
            components.
        spin_term: The matrix N of `riccati`, or None. It is a^{−½} (nMₓ/2) a^{−½}, with the spin-orbit matrix
            Mₓ and the outward normal n.
    """

    faces: FaceNumbers
    cells: Int[NDArray, " faces"]
    coupling: Inexact[AnyArray, "r faces n"]
    inverse_a: Float[AnyArray, "r r"]
    operator: Inexact[AnyArray, "r r"]
    profile: Inexact[AnyArray, "points r"]
    spin_term: Inexact[AnyArray, "r r"] | None = None

    @classmethod
    def at(cls, h: Hamiltonian, faces: FaceNumbers) -> "Lead":
        """The lead whose mouth consists of these faces. Raises unless V is Hermitian there."""
        if h.domain.dim > 1:
            return cls._of_channel(h, faces)
        _check_free(_potential_at_end(h, faces), h.domain, faces)
        return cls.of_line(h, faces)

    @classmethod
    def of_line(cls, h: Hamiltonian, faces: FaceNumbers) -> "Lead":
        """The lead at one end of a 1D domain, using only the Hermitian part of V."""
        domain, side = h.domain, h.on_side(faces, 0)
        potential = matrices(_potential_at_end(h, faces), h.components)
        potential = potential.real if h.components == 1 else (potential + potential.conj().T) / 2
        a = [h.normal_a(side, j)[0, 0] for j in range(h.components)]
        xp = namespace(a, side.values)
        roots = xp.stack(a) ** 0.5
        both = roots[:, None] * roots
        spin_orbit = domain.problem.spin_orbit
        spin_term = None if spin_orbit is None else side.normals[0, 0, 0] * spin_orbit[0] / (2 * both)
        coupling = xp.kron(xp.diag(roots), side.values[0])[:, None]
        return cls(
            faces,
            side.cells,
            coupling,
            np.eye(len(a)) / both,
            potential / both,
            xp.diag(1 / roots),
            spin_term,
        )

    @classmethod
    def _of_channel(cls, h: Hamiltonian, faces: FaceNumbers) -> "Lead":
        """The lead at a straight mouth of a 2D domain. H⊥ is a 1D Hamiltonian on the faces of the mouth."""
        domain, side = h.domain, h.on_side(faces, 0)
        section = _CrossSection(domain, faces)
        across = Hamiltonian(section, h.degree, h.parts)
        potential = across.coefficients.potential
        _check_free(potential, domain, faces)
        potential[0, 0] = potential[0, 0].real

        # On each face, √a is taken as the Cholesky factor of the matrix of multiplication by a.
        u = across.polynomials.without_gauge(across.cells, across.rule.points)
        a = across.coefficients.sampled(section.a_outwards)[1]
        xp = namespace(u, a)
        roots = xp.linalg.cholesky(u.mT @ ((across.rule.weights * a)[..., None] * u)).mT
        offsets = section.along(domain.place(side.cells, side.offsets)) - section.centres[:, None]
        tests = across.polynomials.values(across.cells, offsets).conj().mT
        moments = roots @ tests @ (side.weights[..., None] * side.values)
        coupling = moments[:, :, None] * np.eye(len(faces))[:, None, :, None]

        def dense(blocks: MatrixBlocks, rows: _BlockIndices, cols: _BlockIndices) -> LeadMatrix:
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

    def squares(self, frequencies: Inexact[AnyArray, "..."]) -> Inexact[AnyArray, "... r r"]:
        """The matrix M at each of the frequencies. Its eigenvalues are the squared wavenumbers."""
        return frequencies[..., None, None] * self.inverse_a - self.operator


def mouths(domain: Domain) -> list[FaceNumbers]:
    """The open faces, grouped into connected mouths."""
    topology = domain.topology
    faces = np.flatnonzero(domain.open_faces)
    ends = topology.face_nodes[faces, 0]
    part = components(len(topology.points), ends[:, 0], ends[:, -1])[ends[:, 0]]
    return [faces[part == label] for label in np.unique(part)]


def _potential_at_end(h: Hamiltonian, faces: FaceNumbers) -> Entries:
    """V/ħ just inside one end of a 1D domain."""
    cells, offsets = h.domain.topology.face_cells[faces, 0], h.domain.side_rule(faces, 0, ())[0]
    point = h.domain.place(cells, (1 - 1e-12) * offsets)
    return {index: entry.potential(point, cells)[0, 0] for index, entry in by_entry(h.domain).items()}


def _check_free(potential: Entries, domain: Domain, faces: FaceNumbers) -> None:
    if not is_traced(potential) and why_not_hermitian(potential):
        fault = "complex" if domain.problem.components is None else "not Hermitian"
        raise ValueError(
            f"The potential is {fault} at the open side near {_middle(domain, faces)}, so its lead has no "
            "free waves. Let the absorption end inside the domain."
        )


def _middle(domain: Domain, faces: FaceNumbers) -> str:
    return place(domain.topology.points[domain.topology.face_nodes[faces[0], 0]].mean(0))


class _CrossSection(Domain):
    """A lead's mouth as a 1D domain, with one cell for each face.

    Its ends take the boundary conditions of the adjoining walls.
    """

    def __init__(self, whole: Domain, faces: FaceNumbers) -> None:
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
        """The label of the boundary condition on the wall that meets the mouth at this node."""
        whole = self._whole
        meets = (whole.topology.face_nodes[:, 0] == node).any(1) & whole.topology.outer & ~whole.open_faces
        label = whole.face_labels[meets].max(initial=-1)
        if label >= 0 and isinstance(whole.conditions[label], Robin):
            where = place(whole.topology.points[node])
            raise ValueError(
                f"A lead's wall cannot be Robin's, as at {where}. Use Dirichlet or Neumann there."
            )
        return label

    def along(self, points: Float[AnyArray, "... 2"]) -> Float[AnyArray, "... 1"]:
        """The coordinate along the mouth of some of its points."""
        return (points - self._origin) @ self._direction[:, None]

    def rising(self, points: LinePoints) -> Int[AnyArray, " points"]:
        """The indices that sort points of the mouth by x, or by y if it runs more along y."""
        direction = held_fixed(self._direction)
        return namespace(points, direction).argsort(
            held_fixed(points).ravel() * direction[abs(direction).argmax()]
        )

    def _in_the_plane(self, s: LinePoints, cells: CellNumbers) -> Float[AnyArray, "cells q 2"]:
        """The 2D points at the coordinates `s`, moved just inside, since V and the mass may jump there."""
        points = self._origin + s * self._direction
        return points + 1e-12 * (take(self._whole.centres, self._owners[cells])[:, None] - points)

    def potential(
        self, points: LinePoints, cells: CellNumbers, times: Float[AnyArray, "..."] | None = None
    ) -> Inexact[AnyArray, "cells q"]:
        return self._whole.potential(self._in_the_plane(points, cells), self._owners[cells])

    def a_at(self, points: LinePoints, cells: CellNumbers) -> Float[AnyArray, "cells #q 1"]:
        """ħ/2m across the lead."""
        a = self._whole.a_at(self._in_the_plane(points, cells), self._owners[cells])
        return a @ self._direction[:, None] ** 2

    def a_outwards(self, points: LinePoints) -> Float[AnyArray, "cells #q"]:
        """ħ/2m along the lead, at points of all cells."""
        return (
            self._whole.a_at(self._in_the_plane(points, self.all_cells), self._owners)
            @ self._direction[::-1] ** 2
        )

    def field(
        self, points: LinePoints, cells: CellNumbers, times: Float[AnyArray, "..."] | None = None
    ) -> Float[AnyArray, "cells q 1"] | None:
        field = self._whole.field(self._in_the_plane(points, cells), self._owners[cells])
        return None if field is None else field @ self._direction[:, None]
