"""Gauss rules on time intervals, cells and faces, and the order that a wave needs."""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Real
from numpy.typing import NDArray
from scipy.special import roots_legendre

from .._tracing import AnyArray, namespace
from . import geometry
from .aliases import Patches
from .grids import tensor_points


class Rule(NamedTuple):
    """A quadrature rule on each of some cells."""

    points: Float[AnyArray, "cells q d"]
    weights: Float[AnyArray, "cells q"]

    def times(self, other: "Rule") -> "Rule":
        """The tensor product with a rule on further axes, in C order."""
        xp = namespace(self, other)
        leading = xp.repeat(self.points, other.weights.shape[1], 1)
        trailing = xp.tile(other.points, (1, self.weights.shape[1], 1))
        weights = self.weights[:, :, None] * other.weights[:, None]
        return Rule(xp.concatenate([leading, trailing], axis=-1), weights.reshape(len(weights), -1))


@cache
def gauss(order: int, parts: int = 1) -> tuple[Float[NDArray, " q"], Float[NDArray, " q"]]:
    """Points and weights on [0, 1]: `order` Gauss points in each of `parts` equal parts."""
    x, w = roots_legendre(order)
    return ((np.arange(parts)[:, None] + (x + 1) / 2) / parts).ravel(), np.tile(w, parts) / (2 * parts)


def cube(orders: tuple[int, ...], parts: int = 1) -> tuple[Float[NDArray, "q m"], Float[NDArray, " q"]]:
    """The points and weights of the tensor rule on the unit cube with m = len(orders) axes, in C order."""
    if not orders:
        return np.zeros((1, 0)), np.ones(1)
    points, weights = zip(*(gauss(order, parts) for order in orders))
    return tensor_points(points), reduce(np.multiply.outer, weights).ravel()


def parts_for(budget: float, count: int, dim: int, order: int = 1) -> int:
    """The most parts per axis with which `count` rules of `order` points per part stay within `budget`
    points.
    """
    return max(1, int((budget / count) ** (1 / max(dim, 1)) / order))


def cell_rule(patches: Patches, orders: tuple[int, ...], parts: int = 1) -> Rule:
    """The Gauss rule on cells that are made of `patches`, with `orders` points along each reference axis.

    On simplices, which are collapsed cubes, this is Duffy's rule.
    """
    lines, shares = zip(*(gauss(order, parts) for order in orders))
    points, tangents = geometry.mapped_lattice(patches, lines)
    weights = geometry.determinant(tangents) * reduce(np.multiply.outer, shares).ravel()
    return Rule(points.reshape(len(patches), -1, len(orders)), weights.reshape(len(patches), -1))


def face_rule(
    patches: Float[AnyArray, "faces nodes d"],
    sign: Real[NDArray, " faces"],
    orders: tuple[int, ...],
    parts: int = 1,
) -> tuple[Float[AnyArray, "faces q d"], Float[AnyArray, "faces q"], Float[AnyArray, "faces q d"]]:
    """The points, weights and unit normals on faces. The natural normals are multiplied by `sign`."""
    xi, w = cube(orders, parts)
    points, tangents = geometry.mapped(patches, xi)
    normals = geometry.natural_normal(tangents) * sign[:, None, None]
    area = namespace(normals).sqrt((normals**2).sum(-1))
    return points, area * w, normals / area[..., None]


def order_for(
    phase: Float[AnyArray, "..."], decay: Float[AnyArray, "..."], degree: float, digits: float
) -> Float[AnyArray, "..."]:
    """About how many Gauss points integrate a product of two waves over [-1, 1] to `digits` digits.

    The product is at worst exp((i phase + decay) x). The error of n points is then near the Bessel
    coefficient J_2n(phase), which becomes small once 2n exceeds phase + 1.8 digits^(2/3) phase^(1/3). Gauss
    points cluster at the ends, so a decay needs only √(1.15 digits decay) points, where 1.15 is ln(10)/2.
    Nearly dependent waves combine into polynomials of up to `degree`, which need degree + 1 points. The way
    in which these three counts are combined, and the other constants, are heuristics.
    """
    xp = namespace(phase, decay)
    waves = phase + 1.8 * digits ** (2 / 3) * xp.cbrt(phase + xp.minimum(decay, 8.0)) + digits / 4
    return xp.sqrt(waves**2 / 4 + 1.15 * digits * decay + (degree + 1) ** 2)


def condensed(
    weighted: Inexact[AnyArray, "cells q"], orders: tuple[int, ...], parts: int, order: int
) -> Inexact[AnyArray, "cells fewer"]:
    """Replace weighted samples at the points of `cube` by fewer, on a Gauss rule of `order` points per axis.

    Their sum against any polynomial of a degree below `order` along each axis is unchanged.
    """
    xp = namespace(weighted)
    to_lagrange = np.linalg.inv(np.polynomial.legendre.legvander(2 * gauss(order)[0] - 1, order - 1))
    values = weighted.reshape(-1, *(parts * n for n in orders))
    for axis, n in enumerate(orders, 1):
        lagrange = np.polynomial.legendre.legvander(2 * gauss(n, parts)[0] - 1, order - 1) @ to_lagrange
        values = xp.moveaxis(xp.moveaxis(values, axis, -1) @ lagrange, -1, axis)
    return values.reshape(len(weighted), -1)


def detail(
    values: Inexact[AnyArray, "cells q"], orders: tuple[int, ...], parts: int, degree: int, axis: int
) -> Inexact[AnyArray, "cells q"]:
    """What is left of samples at the points of `cube` after their fit along one `axis` is subtracted.

    The fit is the least-squares polynomial of the given `degree`.
    """
    xp = namespace(values)
    lines = xp.moveaxis(values.reshape(-1, *(parts * n for n in orders)), axis + 1, -1)
    s, w = gauss(orders[axis], parts)
    p = np.polynomial.legendre.legvander(2 * s - 1, max(degree, 0))
    fit = lines @ (p * w[:, None] * (2 * np.arange(p.shape[1]) + 1)) @ p.T
    return xp.moveaxis(lines - fit, -1, axis + 1).reshape(values.shape)


def misfit(
    values: Inexact[AnyArray, "cells q"], orders: tuple[int, ...], parts: int, degree: int
) -> Float[AnyArray, " cells"]:
    """For each cell, the largest `detail` along any axis. At a jump this is about half of the jump."""
    largest = [abs(detail(values, orders, parts, degree, axis)).max(1) for axis in range(len(orders))]
    return reduce(namespace(values).maximum, largest)
