"""Polynomial images of the unit cube, and the measures of cells that are made of them.

Such a *patch* is given by the images of a lattice of `curves.stations`, in C order: the last reference axis
runs fastest. If it is straight, these are just its corners. They may coincide, and gradients stay finite when
they do. Everything here takes NumPy or JAX arrays, and answers in kind.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace
from .curves import lagrange


def lattice(values: Any, m: int) -> NDArray:
    """Every m-tuple of `values` in C order, shape (len(values)**m, m)."""
    return np.array(list(product(values, repeat=m))).reshape(len(values) ** m, m)


def degree_of(patches: AnyArray, m: int) -> int:
    """The degree of `patches` (..., nodes, d) with m reference axes."""
    return round(patches.shape[-2] ** (1 / m)) - 1 if m else 1


def mapped(patches: AnyArray, xi: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Map `xi` (q, m) through `patches` (..., nodes, d) to points (..., q, d) and tangents (..., q, m, d)."""
    xp = namespace(xi)
    xi = xp.asarray(xi)
    q, m = xi.shape
    degree = degree_of(patches, m)
    index = lattice(range(degree + 1), m).astype(int)
    if degree == 1:
        factors, rates = xp.where(index, xi[:, None, :], 1.0 - xi[:, None, :]), 2.0 * index - 1.0
    else:
        factors, rates = (part[:, np.arange(m), index] for part in lagrange(xi, degree))
    differentiated = xp.where(np.eye(m, dtype=bool)[:, None, :], rates[..., None, :, :], factors[:, None])
    values, slopes = factors.prod(axis=-1), differentiated.prod(axis=-1).reshape(q * m, len(index))
    # Working from the first corner keeps the digits of small cells that lie far from the origin.
    origin = patches[..., :1, :]
    edges = patches - origin
    matmul = namespace(patches, xi).matmul
    tangents = matmul(slopes, edges).reshape(*patches.shape[:-2], q, m, patches.shape[-1])
    return origin + matmul(values, edges), tangents


def mapped_lattice(patches: AnyArray, lines: Sequence[NDArray]) -> tuple[AnyArray, AnyArray]:
    """As `mapped`, for every combination of a point of each of m `lines`. Axis by axis is far cheaper."""
    xp, m = namespace(patches), len(lines)
    degree = degree_of(patches, m)
    origin = patches[..., :1, :]
    edges = xp.moveaxis(patches - origin, -1, 0)
    # The first of these holds the points, and each later one their derivative along one more axis.
    parts = [edges.reshape(*edges.shape[:-1], *[degree + 1] * m)]
    for line in lines:
        values, slopes = lagrange(line, degree) if degree > 1 else _linear(line)
        pairs = [*((part, values) for part in parts), (parts[0], slopes)]
        parts = [xp.tensordot(part, matrix, ([-m], [1])) for part, matrix in pairs]
    flat = [part.reshape(*edges.shape[:-1], -1) for part in parts]
    return origin + xp.moveaxis(flat[0], 0, -1), xp.moveaxis(xp.stack(flat[1:]), (0, 1), (-2, -1))


def _linear(s: NDArray) -> tuple[NDArray, NDArray]:
    return np.stack([1 - s, s], -1), np.tile([-1.0, 1.0], (len(s), 1))


def outlines(patches: AnyArray) -> AnyArray:
    """The edges (..., 4, stations, 2) of plane `patches` (..., nodes, 2), anticlockwise."""
    side = degree_of(patches, 2) + 1
    nodes = np.arange(side**2).reshape(side, side)
    return patches[..., np.stack([nodes[:, 0], nodes[-1], nodes[::-1, -1], nodes[0, ::-1]]), :]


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
    if tangents.shape[-1] == 2:
        return cross(tangents[..., 0, :], tangents[..., 1, :])
    return (tangents[..., 0, :] * natural_normal(tangents[..., 1:, :])).sum(axis=-1)


def face_frames(corners: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A point in the middle (..., d), and the integral of the natural normal (..., d), of faces."""
    middle, tangents = mapped(corners, np.full((1, corners.shape[-1] - 1), 0.5))
    return middle[..., 0, :], natural_normal(tangents)[..., 0, :]


_gauss_legendre = cache(np.polynomial.legendre.leggauss)


def _masses(patches: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Gauss points (cells, P, q, d) and weights (cells, P, q) that give the cells' first moments exactly."""
    dim = patches.shape[-1]
    x, w = _gauss_legendre((3 * degree_of(patches, dim) + 1) // 2)
    points, tangents = mapped(patches, lattice((x + 1) / 2, dim))
    return points, determinant(tangents) * lattice(w / 2, dim).prod(axis=1)


def volumes(patches: AnyArray) -> AnyArray:
    """The measure (cells,) of cells that are made of `patches` (cells, P, nodes, d)."""
    return _masses(patches)[1].sum(axis=(1, 2))


def centroids(patches: AnyArray) -> AnyArray:
    """Likewise their centres of mass (cells, d)."""
    origin = patches[:, :1, :1]
    points, weights = _masses(patches - origin)
    return (
        origin[:, 0, 0] + (weights[..., None] * points).sum(axis=(1, 2)) / weights.sum(axis=(1, 2))[:, None]
    )


def diameters(patches: AnyArray) -> AnyArray:
    """Likewise the largest distance (cells,) between two corners, or middles of curved edges."""
    xp = namespace(patches)
    if (degree := degree_of(patches, patches.shape[-1])) > 1:
        patches = outlines(patches)[..., [0, degree // 2], :]
    nodes = patches.reshape(patches.shape[0], -1, patches.shape[-1])
    squares = [
        ((nodes - xp.roll(nodes, shift, axis=1)) ** 2).sum(axis=-1).max(axis=1)
        for shift in range(1, nodes.shape[1] // 2 + 1)
    ]
    return xp.sqrt(xp.stack(squares).max(axis=0))


def extents(patches: AnyArray) -> AnyArray:
    """Likewise how far (cells, d) their nodes reach from their centroids, per axis."""
    centres = centroids(patches)
    low, high = patches.min(axis=(1, 2)), patches.max(axis=(1, 2))
    return namespace(patches).maximum(high - centres, centres - low)


def boxes(patches: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Likewise the lowest and the highest corners (cells, d) of boxes that are sure to hold them."""
    low, high = patches.min(axis=(1, 2)), patches.max(axis=(1, 2))
    # Between its nodes a curve may reach a little further.
    degree = degree_of(patches, patches.shape[-1])
    margin = (high - low) * (degree > 1) / (2 * degree)
    return low - margin, high + margin
