"""Who shares work with whom: the classes of cells, sides and faces, and the pattern of the slab matrix.

All of it is found once, on the host. A side is a face as one of its cells sees it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._host import Static, classify, grouped
from ..basis import Basis, Product
from ..linalg import Pattern
from ..linalg.kernels import Tiling
from ..mesh import Topology, geometry
from .domain import Domain


class Classes(Static):
    """Each item's class (`of`), numbered in order of appearance, and each class's `first` item."""

    def __init__(self, *keys: NDArray, shares: int = 1) -> None:
        self.of, self.first = classify(*keys)
        self.shares = shares
        self.identify(self.of, shares)

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling(self.of, overhead=2, shares=self.shares)


@dataclass(frozen=True)
class Part:
    """The faces of a group that are interior (`label` -1) or under one condition.

    Attributes:
        faces: The faces.
        classes: Their classes, whose blocks are equal.
        sides: Each face's places among the group's sides, (faces, 2) or (faces, 1).
        cells: Likewise its cells.
        signs: For each named boundary and face: +1 or -1 to point the current outwards, or 0.
    """

    label: int
    faces: NDArray
    classes: Classes
    sides: NDArray
    cells: NDArray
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
        named = np.array([mask[faces] for mask in topology.boundaries.values()], int).reshape(-1, len(faces))
        # The few named interior faces are a part of their own, since only they need the current.
        keys = np.where((labels < 0) & ~named.any(0), -2, labels)
        self.parts = []
        for key in np.unique(keys):
            chosen = np.flatnonzero(keys == key)
            sides = np.searchsorted(row, chosen)[:, None] + np.arange(2 if key < 0 else 1)
            physical = domain.physical[self.cell[sides]]
            signs = named[:, chosen] * physical.any(1) * np.where(physical[:, 0], 1, -1)
            classes = Classes(self.classes.of[sides], shares=cells.shares)
            self.parts.append(Part(max(key, -1), faces[chosen], classes, sides, self.cell[sides], signs))

        # A side's own block depends on its face's class, too. Number these blocks part by part.
        own, total = np.zeros(len(row), int), 0
        for part in self.parts:
            width = part.sides.shape[1]
            own[part.sides] = total + width * part.classes.of[:, None] + np.arange(width)
            total += width * len(part.classes.first)
        self.own_side = np.concatenate(
            [self.classes.of[p.sides[p.classes.first]].ravel() for p in self.parts]
        )
        self.own_of_cell = grouped(self.cell, own, topology.n_cells, total)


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
        self.parts = [part for group in self.groups for part in group.parts]
        self.diagonal = Classes(cells.of, *(group.own_of_cell for group in self.groups))

        every = np.arange(topology.n_cells)
        rows, cols, ids, total = [every], [every], [self.diagonal.of], len(self.diagonal.first)
        for part in (part for part in self.parts if part.label < 0):
            pairs = part.cells
            rows.append(pairs.ravel())
            cols.append(pairs[:, ::-1].ravel())
            ids.append((total + 2 * part.classes.of[:, None] + np.arange(2)).ravel())
            total += 2 * len(part.classes.first)
        self.pattern = Pattern(
            np.concatenate(rows), np.concatenate(cols), np.concatenate(ids), topology.centres
        )
        self.n_blocks = total
        self.identify(topology.digest, domain.moved, cells.digest, domain.face_labels, domain.physical, split)


def _normal_axes(topology: Topology) -> NDArray:
    return abs(geometry.face_frames(topology.points[topology.face_nodes[:, 0]])[1]).argmax(-1)


_recent: dict[tuple, Plan] = {}


def plan_for(domain: Domain, basis: Basis, shares: int = 1) -> Plan:
    """The plan, remembered for the last few meshes."""
    keys = domain.cell_keys(basis)
    split = isinstance(basis, Product) and domain.topology.axes is not None and not domain.moved
    key = domain.topology, domain.moved, split, shares, *(k.tobytes() for k in (*keys, domain.face_labels))
    plan = _recent.pop(key, None) or Plan(domain, Classes(*keys, shares=shares), split)
    _recent[key] = plan
    if len(_recent) > 8:
        del _recent[next(iter(_recent))]
    return plan
