"""Multilinear images of the unit cube, and the measures of cells that are made of them.

Everything here takes NumPy or JAX arrays, and answers in kind. Corners are in C order: the last reference
axis runs fastest. Corners may coincide, and gradients stay finite when they do.
"""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace


def lattice(values: Any, m: int) -> NDArray:
    """Every m-tuple of `values` in C order, shape (len(values)**m, m)."""
    return np.array(list(product(values, repeat=m))).reshape(len(values) ** m, m)


def gauss_points(m: int) -> NDArray:
    """The 2**m equally weighted points of [0, 1]^m that integrate cubics in each variable exactly."""
    return lattice(0.5 + np.array([-0.5, 0.5]) / np.sqrt(3), m)


def multilinear(corners: AnyArray, xi: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Map `xi` (q, m) through `corners` (..., 2**m, d) to points (..., q, d) and tangents (..., q, m, d)."""
    xi = namespace(xi).asarray(xi)
    q, m = xi.shape
    xp = namespace(xi)
    upper = lattice([False, True], m).astype(bool)
    factors = xp.where(upper, xi[:, None, :], 1.0 - xi[:, None, :])
    differentiated = xp.where(np.eye(m, dtype=bool)[:, None, :], 2.0 * upper - 1.0, factors[:, None])
    values, slopes = factors.prod(axis=-1), differentiated.prod(axis=-1).reshape(q * m, 2**m)
    # Working from the first corner keeps the digits of small cells that lie far from the origin.
    origin = corners[..., :1, :]
    edges = corners - origin
    matmul = namespace(corners, xi).matmul
    tangents = matmul(slopes, edges).reshape(*corners.shape[:-2], q, m, corners.shape[-1])
    return origin + matmul(values, edges), tangents


def cross(a: AnyArray, b: AnyArray) -> AnyArray:
    """The signed area between the plane vectors `a` and `b` (..., 2)."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def natural_normal(tangents: AnyArray) -> AnyArray:
    """The normal (..., d) to `tangents` (..., d - 1, d), of their measure: 1, (t_y, -t_x), t0 × t1."""
    xp = namespace(tangents)
    if tangents.shape[-1] == 1:
        return xp.ones((*tangents.shape[:-2], 1), tangents.dtype)
    if tangents.shape[-1] == 2:
        return xp.stack([tangents[..., 0, 1], -tangents[..., 0, 0]], axis=-1)
    return xp.cross(tangents[..., 0, :], tangents[..., 1, :])


def determinant(tangents: AnyArray) -> AnyArray:
    """The determinant (...) of `tangents` (..., d, d)."""
    return (tangents[..., 0, :] * natural_normal(tangents[..., 1:, :])).sum(axis=-1)


def face_frames(corners: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A point in the middle (..., d), and the integral of the natural normal (..., d), of faces."""
    middle, tangents = multilinear(corners, np.full((1, corners.shape[-1] - 1), 0.5))
    return middle[..., 0, :], natural_normal(tangents)[..., 0, :]


def volumes(corners: AnyArray) -> AnyArray:
    """The measure (cells,) of cells with `corners` (cells, P, 2**d, d)."""
    _, tangents = multilinear(corners, gauss_points(corners.shape[-1]))
    return determinant(tangents).mean(axis=-1).sum(axis=-1)


def centroids(corners: AnyArray) -> AnyArray:
    """The centres of mass (cells, d) of cells with `corners` (cells, P, 2**d, d)."""
    origin = corners[:, :1, :1]
    points, tangents = multilinear(corners - origin, gauss_points(corners.shape[-1]))
    weights = determinant(tangents)[..., None]
    return origin[:, 0, 0] + (weights * points).sum(axis=(1, 2)) / weights.sum(axis=(1, 2))


def diameters(corners: AnyArray) -> AnyArray:
    """The largest distance (cells,) between two `corners` (cells, P, 2**d, d) of each cell."""
    xp = namespace(corners)
    nodes = corners.reshape(corners.shape[0], -1, corners.shape[-1])
    squares = [
        ((nodes - xp.roll(nodes, shift, axis=1)) ** 2).sum(axis=-1).max(axis=1)
        for shift in range(1, nodes.shape[1] // 2 + 1)
    ]
    return xp.sqrt(xp.stack(squares).max(axis=0))


def extents(corners: AnyArray) -> AnyArray:
    """How far (cells, d) cells with `corners` (cells, P, 2**d, d) reach from their centroids, per axis."""
    centres = centroids(corners)
    low, high = corners.min(axis=(1, 2)), corners.max(axis=(1, 2))
    return namespace(corners).maximum(high - centres, centres - low)
