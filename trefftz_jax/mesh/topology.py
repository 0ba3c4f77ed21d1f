"""Everything about a mesh that is fixed before compilation."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Static, take
from . import geometry
from .curves import STRAIGHT, chains, edges_of, filled, is_bent, traced_out
from .elements import LOOP
from .search import BoxTree


def _read_only(array: NDArray) -> NDArray:
    array.setflags(write=False)
    return array


@dataclass(frozen=True, eq=False, repr=False)
class Topology(Static):
    """The cells, faces, names and congruence classes of a mesh, with the points that it was built on."""

    points: NDArray
    """(n, d). Some may be unused."""
    cells: NDArray
    """(cells, most corners), positively oriented and padded with -1."""
    pieces: NDArray
    """(cells, P, 2**d): the corners of each cell's images of the cube. Padding has all corners equal."""
    face_cells: NDArray
    """(F, 2). The second is -1 on the outer boundary; else the normal out of the first leads with a plus."""
    face_nodes: NDArray
    """(F, 2, 2**(d-1)): the face as a cube, seen from each cell. The rows differ only on periodic faces."""
    face_sign: NDArray
    """(F,): this times the natural normal points out of the first cell."""
    cell_class: NDArray
    """(cells,): equal for cells whose pieces are translates, corner by corner."""
    side_class: NDArray
    """(F, 2): equal where the cell's class and the face's place on the cell agree; -1 if there is no cell."""
    regions: dict[str, NDArray] = field(default_factory=dict)
    """Masks (cells,) by name."""
    boundaries: dict[str, NDArray] = field(default_factory=dict)
    """Masks (F,) by name. Named faces may be interior."""
    axes: tuple[NDArray, ...] | None = None
    """The nodes along each axis, if this is a grid of boxes."""
    periodic: str = ""
    curves: NDArray = field(default_factory=lambda: STRAIGHT)
    """(curved edges, degree + 1): the nodes along each."""

    def __post_init__(self) -> None:
        # The digest is cached, so a change in place would bring back code compiled for the old mesh.
        values = [getattr(self, entry.name) for entry in fields(self)]
        for value in (*values, *self.regions.values(), *self.boundaries.values(), *(self.axes or ())):
            if isinstance(value, np.ndarray):
                _read_only(value)

    def _content(self) -> Iterable[Any]:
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
    def outer(self) -> NDArray:
        """The mask (F,) of the faces that have only one cell."""
        return self.face_cells[:, 1] < 0

    @property
    def is_curved(self) -> bool:
        return len(self.curves) > 0

    @cached_property
    def used(self) -> NDArray:
        """The nodes of the cells, those on their curved edges included."""
        return np.union1d(self.pieces, self.curves)

    @cached_property
    def outlines(self) -> NDArray:
        """The `chains` (cells, P, 4, stations, 2) of a curved mesh's pieces, anticlockwise."""
        return chains(self.curves, edges_of(self.pieces[..., LOOP]))

    @cached_property
    def curved_cells(self) -> NDArray:
        """The mask (cells,) of those that have a curved edge."""
        if not self.is_curved:
            return np.zeros(self.n_cells, bool)
        return np.asarray(is_bent(self.outlines).any(axis=(1, 2)))

    def patches(self, points: AnyArray = None, cells: NDArray | None = None) -> AnyArray:
        """The maps (cells, P, nodes, d) of all or some cells, on other `points` if there are any."""
        chosen = slice(None) if cells is None else cells
        pieces = self.pieces[chosen]
        points = self.points if points is None else points
        if not self.is_curved:
            return take(points, pieces)
        return filled(traced_out(points, self.outlines[chosen]), pieces[..., 1] == pieces[..., 3])

    def face_patches(self, points: AnyArray = None, faces: Any = slice(None), side: Any = 0) -> AnyArray:
        """Likewise those (faces, nodes, d) of faces, from the cell on `side` 0 or 1."""
        corners = self.face_nodes[faces, side]
        points = self.points if points is None else points
        return traced_out(points, chains(self.curves, corners)) if self.is_curved else take(points, corners)

    def region(self, name: str) -> NDArray:
        """The mask (cells,) of a region."""
        return _look_up(self.regions, name, "region", "regions")

    def boundary(self, name: str) -> NDArray:
        """The mask (F,) of a boundary."""
        return _look_up(self.boundaries, name, "boundary", "boundaries")

    @cached_property
    def centres(self) -> NDArray:
        """The centroids (cells, d)."""
        return _read_only(geometry.centroids(self.patches()))

    @cached_property
    def diameters(self) -> NDArray:
        """(cells,)."""
        return _read_only(geometry.diameters(self.patches()))

    @cached_property
    def extents(self) -> NDArray:
        """The largest |x - centre| (cells, d) along each axis."""
        return _read_only(geometry.extents(self.patches()))

    @cached_property
    def volumes(self) -> NDArray:
        """(cells,)."""
        return _read_only(geometry.volumes(self.patches()))

    @cached_property
    def bounds(self) -> NDArray:
        """The lowest and the highest corner (2, d) of the box around the nodes of the cells."""
        used = self.points[self.used]
        return _read_only(np.stack([used.min(axis=0), used.max(axis=0)]))

    @cached_property
    def tree(self) -> BoxTree:
        """The search tree of the boxes around the cells."""
        return BoxTree.around(*geometry.boxes(self.patches()))


def _look_up(masks: dict[str, NDArray], name: str, kind: str, kinds: str) -> NDArray:
    if name in masks:
        return masks[name]
    known = f"Its {kinds} are {', '.join(map(repr, masks))}" if masks else f"It has no named {kinds}"
    raise ValueError(f"The mesh has no {kind} {name!r}. {known}; name others with `with_{kinds}`.")
