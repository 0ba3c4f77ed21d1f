"""Who shares work with whom: the classes of cells, sides and faces, and the pattern of the slab matrix.

All of it is found once, on the host. A side is a face as one of its cells sees it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._host import Static, classify
from ..basis import Basis, Product
from ..linalg import Pattern
from ..linalg.kernels import Tiling
from ..mesh import Topology, geometry
from .domain import Domain


class Classes(Static):
    """Each item's class (`of`), numbered in order of appearance, and each class's `first` item."""

    def __init__(self, *keys: NDArray) -> None:
        self.of, self.first = classify(*keys)
        self.identify(self.of)

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling(self.of, overhead=3)


@dataclass(frozen=True)
class Part:
    """The faces of a group that are interior (`label` -1) or under one condition.

    Attributes:
        faces: The faces.
        classes: Their classes, whose blocks are equal.
        sides: Each face's places among the group's sides, (faces, 2) or (faces, 1).
        gates: The faces that belong to a named boundary.
        signs: For each name and gate: +1 or -1 to point the current outwards, or 0.
    """

    label: int
    faces: NDArray
    classes: Classes
    sides: NDArray
    gates: NDArray
    signs: NDArray


class Group:
    """Faces that are sampled together: all of them, or those normal to `axis` if the basis is split."""

    def __init__(self, domain: Domain, cells: Classes, faces: NDArray, axis: int) -> None:
        topology, labels = domain.topology, domain.face_labels[faces]
        self.axis = axis
        row, self.side = np.nonzero(topology.face_cells[faces] >= 0)
        self.face = faces[row]
        self.cell = topology.face_cells[self.face, self.side]
        shape = np.arange(len(row)) if domain.moved else topology.side_class[self.face, self.side]
        self.classes = Classes(cells.of[self.cell], shape)
        self.parts = []
        for label in np.unique(labels):
            chosen = np.flatnonzero(labels == label)
            sides = np.searchsorted(row, chosen)[:, None] + np.arange(2 if label < 0 else 1)
            physical = domain.physical[self.cell[sides]]
            signs = np.array([mask[faces[chosen]] for mask in topology.boundaries.values()], int)
            signs = signs.reshape(-1, len(chosen)) * physical.any(1) * np.where(physical[:, 0], 1, -1)
            gates = np.flatnonzero(signs.any(0))
            classes = Classes(self.classes.of[sides])
            self.parts.append(Part(label, faces[chosen], classes, sides, gates, signs[:, gates]))

        # A side's own block depends on its face's class, too. Number these blocks part by part.
        own, total = np.zeros(len(row), int), 0
        for part in self.parts:
            width = part.sides.shape[1]
            own[part.sides] = total + width * part.classes.of[:, None] + np.arange(width)
            total += width * len(part.classes.first)
        self.own_side = np.concatenate(
            [self.classes.of[p.sides[p.classes.first]].ravel() for p in self.parts]
        )
        self.own_of_cell = _by_cell(self.cell, own, topology.n_cells, total)


def _by_cell(cell: NDArray, values: NDArray, n_cells: int, filler: int) -> NDArray:
    """The values of each cell, sorted, in a padded table."""
    order = np.lexsort((values, cell))
    column = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    table = np.full((n_cells, column.max() + 1), filler)
    table[cell[order], column] = values[order]
    return table


class Plan(Static):
    """The classes of one problem and basis.

    Attributes:
        split: Whether the basis is a product that is sampled axis by axis.
        cells: The classes of cells, which share their basis.
        diagonal: The finer classes of cells that also share their diagonal block.
        pattern: The slab matrix. Its blocks are the diagonal ones, then two per class of interior faces.
    """

    def __init__(self, domain: Domain, cells: Classes, split: bool) -> None:
        topology = domain.topology
        self.cells, self.split = cells, split
        axes = _normal_axes(topology) if split else np.zeros(len(topology.outer), int)
        self.groups = [
            Group(domain, cells, np.flatnonzero(axes == axis), int(axis)) for axis in np.unique(axes)
        ]
        self.diagonal = Classes(cells.of, *(group.own_of_cell for group in self.groups))

        every = np.arange(topology.n_cells)
        rows, cols, ids, total = [every], [every], [self.diagonal.of], len(self.diagonal.first)
        for part in (part for group in self.groups for part in group.parts if part.label < 0):
            pairs = topology.face_cells[part.faces]
            rows.append(pairs.ravel())
            cols.append(pairs[:, ::-1].ravel())
            ids.append((total + 2 * part.classes.of[:, None] + np.arange(2)).ravel())
            total += 2 * len(part.classes.first)
        self.pattern = Pattern(
            np.concatenate(rows), np.concatenate(cols), np.concatenate(ids), topology.centres
        )
        self.n_blocks = total
        self.identify(topology.digest, domain.moved, cells.of, domain.face_labels, domain.physical, split)


def _normal_axes(topology: Topology) -> NDArray:
    return abs(geometry.face_frames(topology.points[topology.face_nodes[:, 0]])[1]).argmax(-1)


_recent: dict[tuple, Plan] = {}


def plan_for(domain: Domain, basis: Basis) -> Plan:
    """The plan, remembered for the last few meshes."""
    keys = domain.cell_keys(basis)
    split = isinstance(basis, Product) and domain.topology.axes is not None and not domain.moved
    key = domain.topology, domain.moved, split, *(k.tobytes() for k in (*keys, domain.face_labels))
    plan = _recent.pop(key, None) or Plan(domain, Classes(*keys), split)
    _recent[key] = plan
    if len(_recent) > 8:
        del _recent[next(iter(_recent))]
    return plan
