"""Everything about a mesh that is fixed before compilation."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from .._aliases import AxisPoints, CellMask, CellNumbers, FaceMask, PointList
from .._tracing import AnyArray, Static, take
from . import geometry
from .aliases import Box, CellCorners, Curves, Patches
from .curves import STRAIGHT, blended_patches, edge_node_pairs, edge_points, edges_of, is_curved_edge
from .elements import LOOP
from .search import BoxTree


def _read_only(array: NDArray) -> NDArray:
    array.setflags(write=False)
    return array


@dataclass(frozen=True, eq=False, repr=False)
class Topology(Static):
    """The cells, faces, names and congruence classes of a mesh, with the points that it was built on."""

    points: PointList
    """The coordinates of the nodes. Some may belong to no cell."""
    cells: CellCorners
    """The corners of each cell, positively oriented and padded with -1."""
    pieces: Int[NDArray, "cells P 2**d"]
    """The corners of the images of the unit cube that make up each cell. In padding, all are equal."""
    face_cells: Int[NDArray, "faces 2"]
    """The two cells at each face. The second is -1 on the outer boundary.

    On an interior face, the first nonzero component of the normal out of the first cell is positive.
    """
    face_nodes: Int[NDArray, "faces 2 2**(d-1)"]
    """The corners of each face in C order, as each of its cells has them.

    They differ only if it is periodic.
    """
    face_sign: Int[NDArray, " faces"]
    """The sign that makes the face's `geometry.natural_normal` point out of its first cell."""
    cell_class: Int[NDArray, " cells"]
    """A number that is equal for cells whose pieces are translates of each other, corner by corner."""
    side_class: Int[NDArray, "faces 2"]
    """A number that is equal for the same face of cells of the same class, or -1 if there is no cell."""
    regions: dict[str, CellMask] = field(default_factory=dict)
    """A mask of the cells for each name."""
    boundaries: dict[str, FaceMask] = field(default_factory=dict)
    """A mask of the faces for each name. Named faces may be interior."""
    axes: tuple[AxisPoints, ...] | None = None
    """The nodes along each axis, if this is a grid of boxes."""
    periodic: str = ""
    """The letters of the axes whose ends are joined."""
    curves: Curves = field(default_factory=lambda: STRAIGHT)
    """The nodes along each curved edge."""

    def __post_init__(self) -> None:
        # The digest is cached, so a change in place would bring back code compiled for the old mesh.
        values = [getattr(self, entry.name) for entry in fields(self)]
        for value in (*values, *self.regions.values(), *self.boundaries.values(), *(self.axes or ())):
            if isinstance(value, np.ndarray):
                _read_only(value)

    def _content(self) -> Iterable[object]:
        yield from (self.points, self.cells, self.curves, self.periodic, self.axes is None)
        for names in (self.regions, self.boundaries):
            yield from (list(names), *names.values())

    def __repr__(self) -> str:
        return f"Topology(dim={self.dim}, n_cells={self.n_cells})"

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def n_cells(self) -> int:
        return len(self.cells)

    @property
    def outer(self) -> FaceMask:
        """The mask of the faces that have only one cell."""
        return self.face_cells[:, 1] < 0

    @property
    def is_curved(self) -> bool:
        return len(self.curves) > 0

    @cached_property
    def used(self) -> Int[NDArray, " used"]:
        """The nodes of the cells, those on their curved edges included."""
        return np.union1d(self.pieces, self.curves)

    @cached_property
    def outlines(self) -> Int[NDArray, "cells P 4 degree+1 2"]:
        """The `edge_node_pairs` around each piece of a curved mesh."""
        return edge_node_pairs(self.curves, edges_of(self.pieces[..., LOOP]))

    @cached_property
    def curved_cells(self) -> CellMask:
        """The mask of the cells that have a curved edge."""
        if not self.is_curved:
            return np.zeros(self.n_cells, bool)
        return np.asarray(is_curved_edge(self.outlines).any(axis=(1, 2)))

    def patches(
        self, points: Float[AnyArray, "n d"] | None = None, cells: CellNumbers | None = None
    ) -> Patches:
        """The patches (see `geometry`) of all or some cells, on the mesh's own or on other `points`."""
        chosen = slice(None) if cells is None else cells
        pieces = self.pieces[chosen]
        points = self.points if points is None else points
        if not self.is_curved:
            return take(points, pieces)
        return blended_patches(edge_points(points, self.outlines[chosen]), pieces[..., 1] == pieces[..., 3])

    def face_patches(
        self,
        points: Float[AnyArray, "n d"] | None = None,
        faces: Int[NDArray, " chosen"] | FaceMask | slice = slice(None),
        side: Int[NDArray, " chosen"] | int = 0,
    ) -> Float[AnyArray, "chosen nodes d"]:
        """The patches of all or some faces, as the cell on `side` 0 or 1 has them."""
        corners = self.face_nodes[faces, side]
        points = self.points if points is None else points
        return (
            edge_points(points, edge_node_pairs(self.curves, corners))
            if self.is_curved
            else take(points, corners)
        )

    def region(self, name: str) -> CellMask:
        """The mask of a region."""
        return _look_up(self.regions, name, "region", "regions")

    def boundary(self, name: str) -> FaceMask:
        """The mask of a boundary."""
        return _look_up(self.boundaries, name, "boundary", "boundaries")

    @cached_property
    def centres(self) -> Float[NDArray, "cells d"]:
        """The centroid of each cell."""
        return _read_only(geometry.centroids(self.patches()))

    @cached_property
    def diameters(self) -> Float[NDArray, " cells"]:
        """The diameter of each cell."""
        return _read_only(geometry.diameters(self.patches()))

    @cached_property
    def extents(self) -> Float[NDArray, "cells d"]:
        """The largest |x - centre| in each cell, along each axis."""
        return _read_only(geometry.extents(self.patches()))

    @cached_property
    def volumes(self) -> Float[NDArray, " cells"]:
        """The length, area or volume of each cell."""
        return _read_only(geometry.volumes(self.patches()))

    @cached_property
    def bounds(self) -> Box:
        """The lowest and the highest corner of the box around the nodes of the cells."""
        used = self.points[self.used]
        return _read_only(np.stack([used.min(axis=0), used.max(axis=0)]))

    @cached_property
    def tree(self) -> BoxTree:
        """The search tree of the boxes around the cells."""
        return BoxTree.around(*geometry.boxes(self.patches()))


def _look_up(
    masks: dict[str, Bool[NDArray, " items"]], name: str, kind: str, kinds: str
) -> Bool[NDArray, " items"]:
    if name in masks:
        return masks[name]
    known = f"Its {kinds} are {', '.join(map(repr, masks))}" if masks else f"It has no named {kinds}"
    raise ValueError(f"The mesh has no {kind} {name!r}. {known}; name others with `with_{kinds}`.")
