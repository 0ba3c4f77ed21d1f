"""Tables with a row for each cell and a column for each of its sides.

Iterated slabs use this layout, since their cells share no work.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from numpy.typing import NDArray

from .._aliases import Times
from .._tracing import AnyArray, grouped, namespace, padded, take
from ..basis import Basis
from ..mesh.quadrature import Rule
from ..problem import Flux
from ..problem.boundary import Term
from . import form
from .domain import Domain
from .feed import steady_jumps
from .sharing.layout import outward_signs

_OnSides = Float[AnyArray, "rows sides q d"]
_SideData = Complex[AnyArray, "*times rows sides q"]


class SideLinks(NamedTuple):
    """How the sides connect.

    Spare rows repeat the last cell, and spare sides repeat the cell's first side.

    Attributes:
        across: The place, in the flattened table, of the same face as the neighbour sees it. A side without a
            neighbour has its own place.
        interior: Whether there is a neighbour.
        signs: For each named boundary, 1 on the sides whose outward current counts towards it. None if no
            current can cross any boundary.
    """

    across: Int[NDArray, "rows sides"]
    interior: Bool[NDArray, "rows sides"]
    signs: Float[NDArray, "names rows sides"] | None


class CellSides:
    """The sides of every cell, in tables (rows, sides).

    Attributes:
        faces, side: The face at each place, and which side of it (0 or 1) the cell is on.
        cells: Each row's cell.
        real: Which places of the tables are not spare.
        of_face: The place of each face's side 0 in the flattened table.
    """

    def __init__(self, domain: Domain, rows: int) -> None:
        face_cells = domain.topology.face_cells
        count = len(domain.all_cells)
        present = np.flatnonzero(face_cells >= 0)
        table = padded(grouped(face_cells.ravel()[present], present, count, -1), rows)
        self.cells = padded(domain.all_cells, rows)
        self.real = (table >= 0) & (np.arange(rows) < count)[:, None]
        self.faces, self.side = np.divmod(np.where(table < 0, table[:, :1], table), 2)

        own = np.arange(table.size).reshape(table.shape)
        places = np.full(face_cells.shape, -1)
        places[self.faces[self.real], self.side[self.real]] = own[self.real]
        self.of_face = places[:, 0]
        across = np.where(self.real, places[self.faces, 1 - self.side], -1)
        # Each current is measured from inside the domain. If a lead feeds it, only there is ψ the whole wave.
        signs = outward_signs(domain, np.arange(len(places)))[:, self.faces] * (1 - 2 * self.side)
        signs = signs.clip(0) * self.real
        self.links = SideLinks(np.where(across < 0, own, across), across >= 0, signs if signs.any() else None)

    def rule(self, domain: Domain, orders: tuple[int, ...]) -> tuple[Rule, _OnSides]:
        """Points from the cells' centres with their weights, and the outward normals."""
        parts = domain.side_rule(self.faces.ravel(), self.side.ravel(), orders)
        points, weights, normals = (part.reshape(*self.faces.shape, *part.shape[1:]) for part in parts)
        return Rule(points, weights * self.real[..., None]), normals

    def terms(
        self, domain: Domain, flux: Flux, basis: Basis, degree: int, orders: tuple[int, ...]
    ) -> tuple[Term, ...]:
        """The form's two terms (rows, sides, q or 1) on `rule`. On an outer face the second is zero."""
        labels = domain.face_labels
        inner, outer = np.flatnonzero(labels < 0), np.flatnonzero(labels >= 0)
        groups = []
        if len(inner):
            groups.append(form.interior_terms(domain.penalty_at_points(flux, inner, basis, degree, orders)))
        if len(outer):
            penalty = domain.penalty_at_points(flux, outer, basis, degree, orders)
            (term,) = form.outer_terms(penalty, domain.conditions, labels[outer])
            groups.append((term, Term(*(0 * value for value in term))))
        place = np.argsort(np.append(inner, outer))[self.faces]
        xp = namespace(groups)
        return tuple(Term(*(take(xp.concatenate(f), place) for f in zip(*term))) for term in zip(*groups))

    def phases(self, domain: Domain) -> Complex[AnyArray, "rows sides"] | None:
        """Bloch's phase on the neighbour's values, if there is one."""
        phases = domain.phases(self.faces)
        return None if phases is None else namespace(phases).where(self.side == 0, phases, phases.conj())

    def data(self, domain: Domain, offsets: _OnSides, times: Times) -> list[_SideData | None]:
        """The data of each of the two `terms`, or None for a term that has none."""
        outer = self._boundary_data(domain, offsets, times)
        if (feed := domain.problem.feed) is None:
            return [outer, None]
        jumps = steady_jumps(domain, self.faces, self.side, offsets) * self.real[..., None, None]
        of_u, of_q = (jumps[:, :, j] * feed.phases(times)[..., None, None, None] for j in range(2))
        return [of_u if outer is None else of_u + outer, of_q]

    def _boundary_data(self, domain: Domain, offsets: _OnSides, times: Times) -> _SideData | None:
        labels = np.where(self.real, domain.face_labels[self.faces], -1)
        parts = []
        place = np.full(labels.shape, -1)
        for label, condition in enumerate(domain.conditions):
            if condition.g is not None and (chosen := labels == label).any():
                rows, sides = np.nonzero(chosen)
                parts.append(condition.g.through(domain.place(rows, offsets[rows, sides]), times) + 0j)
                place[chosen] = place.max() + 1 + np.arange(len(rows))
        if not parts:
            return None
        xp = namespace(parts)
        joined = xp.concatenate([*parts, xp.zeros_like(parts[0][..., :1, :])], axis=-2)
        return xp.take(joined, place % joined.shape[-2], axis=-2)
