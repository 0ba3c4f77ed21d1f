"""The straight channels that go on for ever behind `Open` sides, and the exact condition that they set.

On a lead's cross-section, let z be the coefficients of √a ψ. Along the lead z″ = −Mz, with
M = a^{−½}(E − H⊥)a^{−½}. M's eigenvectors are the *modes*, and its eigenvalues their k². Waves that only
leave have z′ = iKz with K = √M, and carry the current 2 Re(z̄Kz).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._tracing import AnyArray, is_traced, namespace, replaced, summed, take
from ..dg.domain import Domain
from ..mesh import Mesh, geometry
from ..mesh.build import build
from ..mesh.compare import TOUCHING, place
from ..problem import Robin
from .hamiltonian import Hamiltonian


class Lead(NamedTuple):
    """One lead, with r functions on its cross-section.

    Attributes:
        faces, cells: Those at its mouth, and the cell behind each.
        coupling: From the coefficients on those cells to z, (r, faces, n).
        inverse_a, operator: M = E diag(inverse_a) − operator.
    """

    faces: NDArray
    cells: NDArray
    coupling: AnyArray
    inverse_a: AnyArray
    operator: AnyArray

    @classmethod
    def at(cls, h: Hamiltonian, faces: NDArray, parts: int) -> "Lead":
        domain = h.domain
        cells = domain.topology.face_cells[faces, 0]
        u, _, w = h.on_side(faces, 0)
        offsets = domain.side_rule(faces, 0, h.orders[1:])[0]
        a = take(h.a, cells)
        if domain.dim == 1:
            potential = domain.potential(domain.place(cells, (1 - 1e-12) * offsets), cells)
            return cls(faces, cells, u * a[0] ** 0.5, 1 / a, _real(potential, domain, faces) / a)

        section = _CrossSection(domain, faces)
        across = Hamiltonian(section, h.degree, parts)
        across.potential = _real(across.potential, domain, faces)
        own = section.along(domain.place(cells, offsets)) - section.centres[:, None]
        moments = across.polynomials.values(across.cells, own).conj().mT @ (w * u) * a[:, None, None] ** 0.5
        coupling = moments[:, :, None] * np.eye(len(faces))[:, None, :, None]
        size = len(faces) * (h.degree + 1)
        dense = summed(
            across.blocks(), across.pattern.rows * len(faces) + across.pattern.cols, len(faces) ** 2
        )
        dense = dense.reshape(len(faces), len(faces), h.degree + 1, -1).swapaxes(1, 2).reshape(size, size)
        scale = a.repeat(h.degree + 1) ** -0.5
        return cls(
            faces, cells, coupling.reshape(size, len(faces), -1), scale**2, scale[:, None] * dense * scale
        )

    def squares(self, frequencies: AnyArray) -> AnyArray:
        """M (…, r, r) at the `frequencies` (…)."""
        return frequencies[..., None, None] * (self.inverse_a * np.eye(len(self.operator))) - self.operator


def mouths(domain: Domain) -> list[NDArray]:
    """The open faces of each lead."""
    topology = domain.topology
    faces = np.flatnonzero(domain.open_faces)
    ends = topology.face_nodes[faces, 0]
    graph = coo_array((np.ones(len(faces)), (ends[:, 0], ends[:, -1])), (len(topology.points),) * 2)
    part = connected_components(graph, directed=False)[1][ends[:, 0]]
    return [faces[part == label] for label in np.unique(part)]


def _real(potential: AnyArray, domain: Domain, faces: NDArray) -> AnyArray:
    if not is_traced(potential) and potential.imag.any():
        raise ValueError(
            f"The potential is complex at the open side near {_middle(domain, faces)}, so its lead has no "
            "free waves. Let the absorption end inside the domain."
        )
    return potential.real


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
                f"The open side near {_middle(whole, faces)} is not straight, or meets another. transmission "
                'needs a channel with walls: boundary={"xmin": Open(), "xmax": Open()}.'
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
        mesh = Mesh._of(line, self.along(take(points, nodes)) if whole.moved else None)
        bloch = None if problem.bloch is None or not periodic else (problem.bloch @ self._direction)[None]
        super().__init__(replaced(problem, mesh=mesh, bloch=bloch, mass=problem._mass.on(self._owners)))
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

    def _in_the_plane(self, s: AnyArray, cells: NDArray) -> AnyArray:
        """Just inside the domain, since V may jump at its edge."""
        points = self._origin + s * self._direction
        return points + 1e-12 * (take(self._whole.centres, self._owners[cells])[:, None] - points)

    def potential(self, points: AnyArray, cells: NDArray, times: AnyArray | None = None) -> AnyArray:
        return self._whole.potential(self._in_the_plane(points, cells), self._owners[cells])

    def field(self, points: AnyArray, cells: NDArray) -> AnyArray | None:
        field = self._whole.field(self._in_the_plane(points, cells), self._owners[cells])
        return None if field is None else field @ self._direction[:, None]


def wavenumbers(squares: AnyArray) -> AnyArray:
    """k, with a positive imaginary part where a mode is closed."""
    xp = namespace(squares)
    return xp.where(squares > 0, 1, 1j) * xp.sqrt(xp.maximum(abs(squares), 1e-200))


def amplitudes(squares: AnyArray) -> AnyArray:
    """√k where a mode is open, and else 0. The square of this times z is a current."""
    return namespace(squares).maximum(squares, 1e-200) ** 0.25 * (squares > 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def of_matrix(f: Callable[[Array], Array], matrix: Array) -> Array:
    """A function of a Hermitian matrix. Unlike that of its eigenvectors, the derivative is always finite."""
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * f(values) @ vectors.conj().T


@of_matrix.defjvp
def _of_matrix_jvp(f: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By divided differences of f (Daleckii and Krein)."""
    values, vectors = jnp.linalg.eigh(*primals)
    images, slopes = jax.jvp(f, (values,), (jnp.ones_like(values),))
    gaps = values[:, None] - values
    close = abs(gaps) <= 1e-6 * abs(values)
    quotients = (images[:, None] - images) / jnp.where(close, 1, gaps)
    differences = jnp.where(close, (slopes[:, None] + slopes) / 2, quotients)
    change = differences * (vectors.conj().T @ tangents[0] @ vectors)
    return vectors * images @ vectors.conj().T, vectors @ change @ vectors.conj().T
