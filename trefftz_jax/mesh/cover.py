"""Finding the points that lie on given faces. This is how names pass from one set of faces to another."""

import numpy as np
from numpy.typing import NDArray

from . import geometry
from .compare import TOUCHING, round_off
from .locate import depth
from .search import BoxTree
from .topology import Topology


def face_middles(topology: Topology) -> NDArray:
    """A point (F, d) well inside each face."""
    return geometry.face_frames(topology.points[topology.face_nodes[:, 0]])[0]


def on_faces(x: NDArray, corners: NDArray) -> tuple[NDArray, NDArray]:
    """Every pair (point, face) in which one of `x` (m, d) lies on a face with `corners` (K, 2**(d-1), d)."""
    if len(corners) == 0 or len(x) == 0:
        return np.zeros(0, int), np.zeros(0, int)
    dim, tiny = x.shape[1], np.finfo(float).tiny
    low, high = corners.min(axis=1), corners.max(axis=1)
    normals = geometry.face_frames(corners)[1]
    areas = np.maximum(np.linalg.norm(normals, axis=1), tiny)
    width = areas / np.maximum((high - low).max(axis=1), tiny) ** (dim - 2)
    slack = TOUCHING * width + round_off(x).max()
    point, face = BoxTree.around(low - slack[:, None], high + slack[:, None]).meeting(x, x)
    if dim == 1:
        return point, face
    # Thickened a little, a face is a cell like any other.
    origin, lift = corners[:, :1], (slack[:, None] * normals / areas[:, None])[:, None]
    slabs = np.concatenate([corners - origin - lift, corners - origin + lift], axis=1)
    lies_on = depth(slabs[face, None], x[point] - origin[face, 0]) >= -slack[face]
    return point[lies_on], face[lies_on]
