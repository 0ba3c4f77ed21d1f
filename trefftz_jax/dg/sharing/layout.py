"""The classes of cells, sides and faces that share their work, and the pattern of the slab matrix.

A *side* is a face as one of its cells sees it. All classes are found on the host. Compiled programs get them
as a `Layout` of index arrays. The sizes of these may be rounded up, so that similar meshes share a program.
The spare entries then repeat real ones, and do not contribute to any result.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float, Int, Shaped
from numpy.typing import NDArray

from ..._aliases import CellMask, FaceMask, FaceNumbers, Scalar
from ..._tracing import (
    AnyArray,
    SizeRounding,
    Static,
    classify,
    grouped,
    namespace,
    padded,
    replaced,
    summed,
    take,
)
from ...linalg import Pattern, Sharding, Tiling
from ..domain import Domain
from . import factors

# The cost of reading a class's samples, in units of one product with a member. It is a heuristic that only
# chooses the size of the tiles.
_COST_OF_READING = 2
# The sizes of tile to choose from when sizes are rounded.
_TILE_SIZES = 1, 4, 16, 64, 256

TiledLosses = list[Float[AnyArray, "tiles size"]]
"""Shares of residual² in tiles: at the bottom of the cells, and then on each of `Layout.faces`."""


class Classes(Static):
    """Each item's class (`of`), numbered in order of appearance, and each class's `first` item."""

    def __init__(self, *keys: Shaped[NDArray, "items ..."]) -> None:
        self.of, self.first = classify(*keys)
        self.identify(self.of)


class Faces(eqx.Module):
    """The interior faces of a group, which have two sides, or its outer ones, which have one.

    Attributes:
        sides: For each class of faces, the classes of its sides.
        tiles: Each tile's class.
        cells: The cell on each side.
        signs: For each named boundary, the ±1 that points the current from side 0 outwards,
            or 0 on faces that do not belong to it. None if no current crosses any boundary.
        driven: Whether some of the faces have boundary data, or lie where a lead feeds the domain.
    """

    sides: Int[NDArray, "classes sides"]
    tiles: Int[NDArray, " tiles"]
    cells: Int[NDArray, "sides tiles size"]
    signs: Float[NDArray, "names tiles size"] | None
    driven: bool = eqx.field(static=True)

    @property
    def interior(self) -> bool:
        return self.sides.shape[1] == 2


class Group(eqx.Module):
    """Faces that are sampled together: all of them, or those normal to `axis` if the basis is split.

    Attributes:
        kinds: For each class of sides, the kind of its cell.
        sides_of_kind: For each kind of cell, the classes of its sides, padded with -1.
        own_of_diagonal: For each diagonal block, the sides whose products with themselves add up to it,
            padded with -1. They are indices into the flattened `sides` of all `faces`, joined end to end.
        faces: The group's interior faces, and then its outer ones. Either may be missing.
    """

    kinds: Int[NDArray, " side_classes"]
    sides_of_kind: Int[NDArray, "kinds sides"]
    own_of_diagonal: Int[NDArray, "diagonals sides"]
    faces: tuple[Faces, ...]
    axis: int = eqx.field(static=True)


class Layout(eqx.Module):
    """The index arrays from which a compiled program learns which cells and faces share their work.

    Attributes:
        cells: The cells in tiles. Cells of one class, or *kind*, share their basis.
        counted: Which places in these tiles hold one of the problem's own cells.
        diagonal: The kind of each diagonal block. These blocks come first in the matrix, and then two
            for each class of interior faces.
        split: Whether the basis is kept as a factor per axis, with a group of faces for each.
    """

    cells: Tiling
    counted: Bool[NDArray, "tiles size"]
    diagonal: Int[NDArray, " diagonals"]
    groups: tuple[Group, ...]
    split: bool = eqx.field(static=True)

    @property
    def faces(self) -> list[tuple[Group, Faces]]:
        return [(group, faces) for group in self.groups for faces in group.faces]

    def with_rows(self, rows: int) -> "Layout":
        """The layout for that many rows of coefficients. The spare rows are never read."""
        return replaced(self, cells=replaced(self.cells, slots=padded(self.cells.slots, rows)))

    def by_device(
        self, coefficients: Complex[AnyArray, "slabs cells ..."]
    ) -> Complex[AnyArray, "slabs cells ..."]:
        """Coefficients in equal shares on the devices. Spare cells fill up the last."""
        sharding = self.cells.sharding
        rows = coefficients.shape[1]
        return sharding(padded(coefficients, rows + -rows % sharding.shares, 1, "constant"), 1)


class Members(NamedTuple):
    """The mesh's numbers of the faces in one `Faces`: the `first` of each class, and all `faces`."""

    first: Int[NDArray, " classes"]
    faces: FaceNumbers
    tiling: Tiling


class _GroupTables(NamedTuple):
    """The fields of a `Group` before the diagonal blocks are classified.

    `own_of_cell` is like `Group.own_of_diagonal`, but has a row for every cell.
    """

    kinds: Int[NDArray, " side_classes"]
    sides_of_kind: Int[NDArray, "kinds sides"]
    own_of_cell: Int[NDArray, "cells sides"]
    faces: tuple[Faces, ...]


class Sharing(Static):
    """A `layout`, the `pattern` of its matrix, and the cells and faces of the mesh that they stand for.

    Attributes:
        classes: The kinds of cell.
        first_cells: A cell of each kind.
        first_sides: For each group, the face and the side (0 or 1) of one member of each class of sides.
        members: For each group, and each of its `faces`.
    """

    def __init__(
        self, domain: Domain, classes: Classes, split: bool, rounding: SizeRounding, sharding: Sharding
    ) -> None:
        self.classes = classes
        self.rounding = rounding
        self.sharding = sharding
        self.first_cells = rounding.fill(classes.first)
        self.first_sides: list[tuple[Int[NDArray, " side_classes"], Int[NDArray, " side_classes"]]] = []
        self.members: list[list[Members]] = []

        axes = factors.normal_axes(domain) if split else 0 * domain.face_labels
        found = [self._group(domain, np.flatnonzero(axes == axis)) for axis in np.unique(axes)]
        # Two cells share a diagonal block if they are of one kind and their faces are of the same classes.
        diagonal = Classes(classes.of, *(tables.own_of_cell for tables in found))
        first = rounding.fill(diagonal.first)
        groups = tuple(
            Group(tables.kinds, tables.sides_of_kind, tables.own_of_cell[first], tables.faces, axis)
            for axis, tables in enumerate(found)
        )
        cells = self._tiling(classes.of, rounding)
        counted = cells.real & domain.physical[cells.members]
        self.layout = Layout(cells, counted, classes.of[first], groups, split)
        self.pattern = self._pattern(domain, diagonal)
        self.identify(*_cache_key(domain, classes, split, rounding, sharding))

    def _tiling(
        self,
        classes: Int[NDArray, " items"],
        rounding: SizeRounding,
        owners: Int[NDArray, " items"] | None = None,
    ) -> Tiling:
        sizes = _TILE_SIZES if rounding.per_octave else None
        return Tiling.of(classes, _COST_OF_READING, sizes, rounding, self.sharding, owners)

    def _group(self, domain: Domain, faces: FaceNumbers) -> _GroupTables:
        """Classify the sides and faces of one group, and append to `first_sides` and `members`."""
        topology = domain.topology
        # These three arrays have an entry for each side. The two sides of a face are adjacent in them.
        row, side = np.nonzero(topology.face_cells[faces] >= 0)
        cell = topology.face_cells[faces[row], side]
        shape = np.arange(len(row)) if domain.moved else topology.side_class[faces[row], side]
        sides = Classes(self.classes.of[cell], shape)
        # The number of classes is rounded in pairs, since a cell has at least two sides.
        first = np.pad(sides.first, (0, -len(sides.first) % 2 * bool(self.rounding.per_octave)), "edge")
        first = self.rounding.fill(first.reshape(-1, 2)).ravel() if self.rounding.per_octave else first
        self.first_sides.append((faces[row[first]], side[first]))
        self.members.append([])

        tables = []
        # Each side's index into the flattened `sides` of all the group's `Faces`.
        own = np.zeros(len(row), int)
        offset = 0
        for width, chosen in ((2, ~topology.outer[faces]), (1, topology.outer[faces])):
            if not chosen.any():
                continue
            places = np.searchsorted(row, np.flatnonzero(chosen))[:, None] + np.arange(width)
            table, classes = self._faces(domain, faces[chosen], sides.of[places], cell[places])
            own[places] = offset + width * classes.of[:, None] + np.arange(width)
            offset += table.sides.size
            tables.append(table)
        sides_of_kind = grouped(cell, sides.of, topology.n_cells, -1)[self.first_cells]
        return _GroupTables(
            self.classes.of[cell[first]],
            sides_of_kind,
            grouped(cell, own, topology.n_cells, -1),
            tuple(tables),
        )

    def _faces(
        self,
        domain: Domain,
        faces: FaceNumbers,
        sides: Int[NDArray, "faces sides"],
        cells: Int[NDArray, "faces sides"],
    ) -> tuple[Faces, Classes]:
        """The tables for some `faces`, given the class and the cell of each side."""
        labels = domain.face_labels[faces]
        interior = sides.shape[1] == 2
        rounding = self.rounding if interior else SizeRounding(self.rounding.per_octave)
        classes = Classes(sides, labels, domain.seams[faces])
        first = rounding.fill(classes.first)
        tiling = self._tiling(classes.of, rounding, self.sharding.owners(len(domain.all_cells))[cells[:, 0]])
        self.members[-1].append(Members(faces[first], faces, tiling))

        driven = np.where(
            labels < 0, domain.problem.feed is not None, _data_and_absorption(domain)[0, labels]
        )
        signs = outward_signs(domain, faces)[:, tiling.members] * tiling.real
        tiled = np.moveaxis(cells[tiling.members], -1, 0)
        table = Faces(sides[first], tiling.classes, tiled, signs if signs.any() else None, bool(driven.any()))
        return table, classes

    def _pattern(self, domain: Domain, diagonal: Classes) -> Pattern:
        """Where the blocks stand: one on the diagonal for each cell, and two for each interior face."""
        rows = [domain.all_cells]
        cols = [domain.all_cells]
        ids = [diagonal.of]
        offset = len(self.layout.diagonal)
        for (_, faces), members in zip(self.layout.faces, self.all_members):
            if faces.interior:
                pairs = domain.topology.face_cells[members.faces]
                classes = members.tiling.classes[members.tiling.slots // members.tiling.size]
                rows.append(pairs.ravel())
                cols.append(pairs[:, ::-1].ravel())
                ids.append((offset + 2 * classes[:, None] + np.arange(2)).ravel())
                offset += faces.sides.size
        return Pattern(
            np.concatenate(rows), np.concatenate(cols), np.concatenate(ids), domain.topology.centres
        )

    @property
    def all_members(self) -> list[Members]:
        """The `members` of all groups, in the order of `layout.faces`."""
        return [members for group in self.members for members in group]

    def on_cells(
        self, domain: Domain, offsets: Float[AnyArray, "kinds q d"]
    ) -> tuple[Int[NDArray, "tiles size"], Float[AnyArray, "tiles size q d"]]:
        """The cells as a `Slab` lays them out, and the points on them at each kind's `offsets`."""
        tiling = self.layout.cells
        points = domain.place(tiling.members, take(offsets, tiling.classes)[:, None])
        return tiling.members, self.sharding(points)

    def by_cell(
        self, domain: Domain, losses: TiledLosses, small: CellMask | None
    ) -> Float[AnyArray, " cells"]:
        """Each cell's share of residual², from the tiled `losses` of a `Slab`. See `shared_out`."""
        on_cells, *tiled = losses
        on_faces = [
            (members.faces, members.tiling.untile(own)) for members, own in zip(self.all_members, tiled)
        ]
        return shared_out(domain, self.layout.cells.untile(on_cells), on_faces, small)

    def on_faces(self, losses: TiledLosses, chosen: FaceMask) -> Scalar:
        """The sum of a `Slab`'s losses on the faces of a mask."""
        pairs = zip(self.all_members, losses[1:])
        parts = (
            members.tiling.untile(tiled) @ chosen[members.faces] for members, tiled in pairs if chosen.any()
        )
        return sum(parts, np.zeros((), losses[0].dtype))


def shared_out(
    domain: Domain,
    on_cells: Float[AnyArray, " rows"],
    on_faces: list[tuple[FaceNumbers, Float[AnyArray, " faces"]]],
    small: CellMask | None,
) -> Float[AnyArray, " cells"]:
    """Each cell's own share of residual², plus its part of the shares on its faces.

    `on_faces` holds pairs of the numbers of some faces and their shares. A face's share is split evenly
    between its two cells, with two exceptions: a cell in a layer takes none, and if just one of the cells is
    marked as `small`, that one takes it all.
    """
    owners = [domain.all_cells]
    shares = [on_cells[: len(domain.all_cells)]]
    for faces, losses in on_faces:
        cells = domain.topology.face_cells[faces]
        inside = (cells >= 0) & domain.unscaled[cells]
        if small is not None:
            takes = inside & take(small, domain.parent[cells])
            inside = takes | (inside & ~takes.any(1, keepdims=True))
        share = inside / inside.sum(1, keepdims=True).clip(1)
        owners.append(np.maximum(cells, 0).ravel())
        shares.append((losses[:, None] * share.astype(losses.dtype)).ravel())
    return summed(namespace(shares).concatenate(shares), np.concatenate(owners), len(domain.all_cells))


def outward_signs(domain: Domain, faces: FaceNumbers) -> Float[NDArray, "names faces"]:
    """For each named boundary, ±1 to point the current from side 0 outwards, or 0."""
    labels = domain.face_labels[faces]
    cells = domain.topology.face_cells[faces]
    physical = domain.physical[cells] & (cells >= 0)
    crossed = (labels < 0) | _data_and_absorption(domain)[:, labels].any(0)
    named = np.array([mask[faces] for mask in domain.topology.boundaries.values()]).reshape(-1, len(faces))
    return named * np.where(physical[:, 0], 1.0, -1.0) * physical.any(1) * crossed


def _data_and_absorption(domain: Domain) -> Bool[NDArray, "2 conditions"]:
    """Whether each boundary condition has data, and whether it absorbs."""
    return np.array([(condition.g is not None, condition.absorbs) for condition in domain.conditions]).T


def _cache_key(
    domain: Domain, classes: Classes, split: bool, rounding: SizeRounding, sharding: Sharding
) -> tuple:
    """All that a `Sharing` depends on."""
    arrays = domain.face_labels, domain.physical, _data_and_absorption(domain)
    return (
        domain.topology.digest,
        domain.moved,
        domain.problem.bloch is None,
        domain.problem.feed is None,
        classes.digest,
        split,
        rounding,
        sharding,
        *(a.tobytes() for a in arrays),
    )


_recent: dict[tuple, Sharing] = {}
_REMEMBERED = 8


def sharing_for(
    domain: Domain, classes: Classes, split: bool, rounding: SizeRounding, sharding: Sharding
) -> Sharing:
    """The `Sharing` for a domain. The last few are cached."""
    name = _cache_key(domain, classes, split, rounding, sharding)
    _recent[name] = (
        _recent.pop(name) if name in _recent else Sharing(domain, classes, split, rounding, sharding)
    )
    if len(_recent) > _REMEMBERED:
        del _recent[next(iter(_recent))]
    return _recent[name]
