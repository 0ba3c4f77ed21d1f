"""Finding which points lie on given faces. This transfers boundary names from one set of faces to another."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from .._aliases import PointList
from . import geometry
from .compare import TOUCHING, round_off
from .curves import bulges, relative_to_edges
from .locate import depth
from .search import BoxTree
from .topology import Topology


def face_probes(topology: Topology) -> tuple[Float[NDArray, "faces d"], Float[NDArray, " faces"]]:
    """A point well inside each face, and a tolerance far below its distance to any other face."""
    corners = topology.points[topology.face_nodes[:, 0]]
    middles = geometry.face_frames(topology.face_patches())[0]
    areas = np.linalg.norm(geometry.face_frames(corners)[1], axis=1)
    volumes = np.append(topology.volumes, np.inf)[topology.face_cells].min(axis=1)
    size = volumes / areas
    if topology.dim > 1:
        size = np.minimum(size, areas / np.ptp(corners, axis=1).max(axis=1) ** (topology.dim - 2))
    return middles, TOUCHING * size + round_off(topology.bounds).max()


def on_faces(
    x: PointList, slack: Float[NDArray, " n"], faces: Float[NDArray, "faces nodes d"]
) -> tuple[Int[NDArray, " pairs"], Int[NDArray, " pairs"]]:
    """Every pair (point, face) where `x` is within `slack` of the `faces`."""
    if len(faces) == 0:
        return np.zeros(0, int), np.zeros(0, int)
    is_curved = geometry.degree_of(faces, x.shape[1] - 1) > 1
    margin = bulges(faces)[:, None] if is_curved else 0
    tree = BoxTree.around(faces.min(axis=1) - margin, faces.max(axis=1) + margin)
    point, face = tree.meeting(x - slack[:, None], x + slack[:, None])
    if is_curved:
        along, left = relative_to_edges(faces[face], x[point])
        at_end = np.linalg.norm(faces[face][:, [0, -1]] - x[point, None], axis=-1).min(axis=1) <= slack[point]
        lies_on = at_end | ((along > 0) & (along < 1) & (abs(left) <= slack[point]))
        return point[lies_on], face[lies_on]
    # Each face is thickened by the tolerance into a thin cell, so that the test for cells applies.
    origin, normals = faces[face, :1], geometry.face_frames(faces)[1][face]
    areas = np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
    sheet, lift = faces[face] - origin, (slack[point, None] * normals / areas)[:, None]
    slabs = np.concatenate([sheet - lift, sheet + lift], axis=1)
    lies_on = depth(slabs[:, None], x[point] - origin[:, 0]) >= -slack[point]
    return point[lies_on], face[lies_on]
