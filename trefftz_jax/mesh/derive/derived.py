"""A new topology, together with the map that gives its nodes from those of the old one."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..._aliases import FaceMask
from ..._tracing import Static
from ..cover import face_probes, on_faces
from ..topology import Topology

if TYPE_CHECKING:
    from ..mesh import Mesh


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Static):
    """A topology whose points are Σ weights · old_points[nodes] + offsets."""

    topology: Topology
    parent: Int[NDArray, " cells"]
    """For each new cell, the old cell that contains it or, in an added layer, that it continues."""
    nodes: Int[NDArray, "n m"]
    weights: Float[NDArray, "n m"]
    offsets: Float[NDArray, "n d"]

    @classmethod
    def identity(cls, topology: Topology) -> "Derived":
        """The step that changes nothing."""
        nodes = np.arange(len(topology.points))[:, None]
        offsets = np.zeros_like(topology.points)
        return cls(topology, np.arange(topology.n_cells), nodes, np.ones(nodes.shape), offsets)

    def _content(self) -> Iterable[object]:
        return self.topology.digest, self.parent, self.nodes, self.weights, self.offsets

    def apply(self, mesh: "Mesh") -> "Mesh":
        """The new mesh. If the points of the old `mesh` were moved, the new ones follow differentiably."""
        if mesh.moved_points is None:
            return mesh.from_topology(self.topology)
        moved = (mesh.moved_points[self.nodes] * self.weights[..., None]).sum(axis=1) + self.offsets
        return mesh.from_topology(self.topology, moved)

    def then(self, other: "Derived") -> "Derived":
        """This step followed by `other`, which starts from `self.topology`."""
        second = other.matrix(len(self.nodes))
        product = (second @ self.matrix(self.nodes.max() + 1)).sorted_indices()
        counts = np.diff(product.indptr)
        filled = np.arange(counts.max()) < counts[:, None]
        nodes, weights = np.zeros(filled.shape, int), np.zeros(filled.shape)
        nodes[filled], weights[filled] = product.indices, product.data
        offsets = second @ self.offsets + other.offsets
        return Derived(other.topology, self.parent[other.parent], nodes, weights, offsets)

    def matrix(self, columns: int) -> csr_array:
        """The sparse matrix of the `weights`, with a column for each old node."""
        rows, slots = np.nonzero(self.weights)
        entries = self.weights[rows, slots], (rows, self.nodes[rows, slots])
        return csr_array(entries, shape=(len(self.nodes), columns))


def inherit(
    new: Topology, old: Topology, parent: Int[NDArray, " cells"], covered: FaceMask | None = None
) -> Topology:
    """`new` with the regions of each cell's `parent`, and the names of the old faces that its faces lie on.

    `covered` marks the old outer faces on which layers of cells were added. If it is given, each other
    outer face also passes its names to the new faces that extend it along the layers.
    """
    named = np.any([np.zeros_like(old.outer), *old.boundaries.values()], axis=0)
    middles, slack = face_probes(new)
    source = np.full(len(middles), -1)

    def match(faces: Int[NDArray, " m"], x: Float[NDArray, "m d"], candidates: FaceMask) -> None:
        point, face = on_faces(x, slack[faces], old.face_patches(faces=candidates))
        source[faces[point]] = np.flatnonzero(candidates)[face]

    match(np.arange(len(middles)), middles, named)
    if covered is not None:
        walls = np.flatnonzero(new.outer & (source < 0))
        match(walls, np.clip(middles[walls], *old.bounds), named & old.outer & ~covered)
    return replace(
        new,
        regions={name: mask[parent] for name, mask in old.regions.items()},
        boundaries={name: mask[source] & (source >= 0) for name, mask in old.boundaries.items()},
    )
