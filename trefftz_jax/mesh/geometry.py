"""Polynomial images of the unit cube, and the measures of cells that are made of them.

Such an image is called a *patch*. It is given by the images of a lattice of Chebyshev–Lobatto points, in C
order: the last reference axis runs fastest. For a straight patch these are just its corners. Corners may
coincide, and gradients stay finite when they do. Every function here returns NumPy arrays if it is given
NumPy arrays, and JAX arrays otherwise.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
from jaxtyping import Float, Real
from numpy.typing import NDArray

from .._aliases import AxisPoints
from .._tracing import AnyArray, namespace
from .aliases import Patches
from .curves import lagrange


def lattice(values: Sequence[float] | Real[NDArray, " k"], m: int) -> Real[NDArray, "k**m m"]:
    """Every m-tuple of `values` in C order."""
    return np.array(list(product(values, repeat=m))).reshape(len(values) ** m, m)


def degree_of(patches: Float[AnyArray, "... nodes d"], m: int) -> int:
    """The degree of `patches` with m reference axes."""
    return round(patches.shape[-2] ** (1 / m)) - 1 if m else 1


def mapped(
    patches: Float[AnyArray, "... nodes d"], xi: Real[AnyArray, "q m"]
) -> tuple[Float[AnyArray, "... q d"], Float[AnyArray, "... q m d"]]:
    """The images and the tangents of the reference points `xi` under each of the `patches`."""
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


def mapped_lattice(
    patches: Float[AnyArray, "... nodes d"], lines: Sequence[AxisPoints]
) -> tuple[Float[AnyArray, "... q d"], Float[AnyArray, "... q m d"]]:
    """As `mapped`, on the tensor product of m `lines` of points. Going axis by axis is far cheaper."""
    xp, m = namespace(patches), len(lines)
    degree = degree_of(patches, m)
    origin = patches[..., :1, :]
    edges = xp.moveaxis(patches - origin, -1, 0)
    # parts[0] becomes the points, and parts[k + 1] their derivative along reference axis k.
    parts = [edges.reshape(*edges.shape[:-1], *[degree + 1] * m)]
    for line in lines:
        values, slopes = lagrange(line, degree) if degree > 1 else _linear(line)
        pairs = [*((part, values) for part in parts), (parts[0], slopes)]
        parts = [xp.tensordot(part, matrix, ([-m], [1])) for part, matrix in pairs]
    flat = [part.reshape(*edges.shape[:-1], -1) for part in parts]
    return origin + xp.moveaxis(flat[0], 0, -1), xp.moveaxis(xp.stack(flat[1:]), (0, 1), (-2, -1))


def _linear(s: Float[NDArray, " q"]) -> tuple[Float[NDArray, "q 2"], Float[NDArray, "q 2"]]:
    return np.stack([1 - s, s], -1), np.tile([-1.0, 1.0], (len(s), 1))


def outlines(patches: Float[AnyArray, "... nodes 2"]) -> Float[AnyArray, "... 4 edge_nodes 2"]:
    """The four edges of each of some plane `patches`, anticlockwise."""
    side = degree_of(patches, 2) + 1
    nodes = np.arange(side**2).reshape(side, side)
    return patches[..., np.stack([nodes[:, 0], nodes[-1], nodes[::-1, -1], nodes[0, ::-1]]), :]


def cross(a: Float[AnyArray, "... 2"], b: Float[AnyArray, "... 2"]) -> Float[AnyArray, "..."]:
    """The signed area of the parallelogram that the plane vectors `a` and `b` span."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def natural_normal(tangents: Float[AnyArray, "... d-1 d"]) -> Float[AnyArray, "... d"]:
    """The normal whose length is the measure that the `tangents` span: 1, (t_y, -t_x) or t0 × t1."""
    xp = namespace(tangents)
    if tangents.shape[-1] == 1:
        return xp.ones((*tangents.shape[:-2], 1), tangents.dtype)
    if tangents.shape[-1] == 2:
        return xp.stack([tangents[..., 0, 1], -tangents[..., 0, 0]], axis=-1)
    return xp.cross(tangents[..., 0, :], tangents[..., 1, :])


def determinant(tangents: Float[AnyArray, "... d d"]) -> Float[AnyArray, "..."]:
    """The Jacobian determinant."""
    if tangents.shape[-1] == 2:
        return cross(tangents[..., 0, :], tangents[..., 1, :])
    return (tangents[..., 0, :] * natural_normal(tangents[..., 1:, :])).sum(axis=-1)


def face_frames(
    corners: Float[AnyArray, "... nodes d"],
) -> tuple[Float[AnyArray, "... d"], Float[AnyArray, "... d"]]:
    """The midpoint of each face, and its `natural_normal` there.

    On a straight face the length of that normal is the face's measure.
    """
    middle, tangents = mapped(corners, np.full((1, corners.shape[-1] - 1), 0.5))
    return middle[..., 0, :], natural_normal(tangents)[..., 0, :]


_gauss_legendre = cache(np.polynomial.legendre.leggauss)


def _moment_rule(patches: Patches) -> tuple[Float[AnyArray, "cells P q d"], Float[AnyArray, "cells P q"]]:
    """Gauss points and weights that give the cells' first moments exactly."""
    dim = patches.shape[-1]
    x, w = _gauss_legendre((3 * degree_of(patches, dim) + 1) // 2)
    points, tangents = mapped(patches, lattice((x + 1) / 2, dim))
    return points, determinant(tangents) * lattice(w / 2, dim).prod(axis=1)


def volumes(patches: Patches) -> Float[AnyArray, " cells"]:
    """The length, area or volume of each cell, which is made of P `patches`."""
    return _moment_rule(patches)[1].sum(axis=(1, 2))


def centroids(patches: Patches) -> Float[AnyArray, "cells d"]:
    """The centre of mass of each cell."""
    origin = patches[:, :1, :1]
    points, weights = _moment_rule(patches - origin)
    return (
        origin[:, 0, 0] + (weights[..., None] * points).sum(axis=(1, 2)) / weights.sum(axis=(1, 2))[:, None]
    )


def diameters(patches: Patches) -> Float[AnyArray, " cells"]:
    """For each cell, the largest distance between two of its corners or midpoints of curved edges."""
    xp = namespace(patches)
    if (degree := degree_of(patches, patches.shape[-1])) > 1:
        patches = outlines(patches)[..., [0, degree // 2], :]
    nodes = patches.reshape(patches.shape[0], -1, patches.shape[-1])
    squares = [
        ((nodes - xp.roll(nodes, shift, axis=1)) ** 2).sum(axis=-1).max(axis=1)
        for shift in range(1, nodes.shape[1] // 2 + 1)
    ]
    return xp.sqrt(xp.stack(squares).max(axis=0))


def extents(patches: Patches) -> Float[AnyArray, "cells d"]:
    """For each cell and axis, the largest distance of its nodes from its centroid."""
    centres = centroids(patches)
    low, high = patches.min(axis=(1, 2)), patches.max(axis=(1, 2))
    return namespace(patches).maximum(high - centres, centres - low)


def boxes(
    patches: Patches,
) -> tuple[Float[AnyArray, "cells d"], Float[AnyArray, "cells d"]]:
    """The lowest and the highest corner of a box that contains each cell."""
    low, high = patches.min(axis=(1, 2)), patches.max(axis=(1, 2))
    # Between its nodes a curve may reach a little further.
    degree = degree_of(patches, patches.shape[-1])
    margin = (high - low) * (degree > 1) / (2 * degree)
    return low - margin, high + margin
