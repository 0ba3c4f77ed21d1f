"""Placeholders for users' functions in a loaded result, since a file holds no code.

Most of them interpolate the samples that were saved. `Unsaved` raises when it is called.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, Real
from numpy.typing import NDArray

from .._tracing import AnyArray, compiling, continuous, is_traced, namespace, on_host
from ..basis.legendre import legendre_products
from ..grid.arrays import along, as_lattice, broadcast_along, lagrange, part
from ..mesh import Mesh, geometry
from ..mesh.locate import locate
from ..mesh.quadrature import gauss
from ..problem import Sampled
from ..problem.functions import MissingFunction

_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Unsaved:
    """A function of which nothing was kept."""

    role: str

    def __call__(self, *arguments: object) -> NoReturn:
        raise MissingFunction(
            f"{self.role} was a function, and a result file cannot hold one. Pass the function again."
        )


def tabulated(
    sizes: Float[Array, " m"], values: Float[Array, " m"], h: Float[AnyArray, "*h"]
) -> Float[Array, "*h"]:
    """A flux parameter as a function of h, from its `values` at some rising `sizes`.

    At any other h it is NaN, which `solve` refuses.
    """
    sizes = jnp.asarray(sizes)
    nearest = jnp.searchsorted((sizes[1:] + sizes[:-1]) / 2, h)
    return jnp.where(abs(sizes[nearest] - h) <= 1e-6 * h, jnp.asarray(values)[nearest], jnp.nan)


class SampledPotential(eqx.Module):
    """The polynomials through a potential's samples at the Gauss points of each piece of each cell."""

    mesh: Mesh
    corners: Float[Array, "cells pieces corners d"]
    values: Inexact[Array, "cells pieces *points"]

    @continuous()
    def __call__(self, *coordinates: AnyArray) -> Inexact[Array, "..."]:
        x = jnp.stack(jnp.broadcast_arrays(*coordinates), -1) * 1.0
        flat = x.reshape(-1, self.mesh.dim)
        return _interpolate(self.corners, self.values, locate(self.mesh, flat), flat).reshape(x.shape[:-1])


class SampledHistory(eqx.Module):
    """The polynomials through the samples of V(x, t) in the slabs between the `edges`; NaN elsewhere."""

    mesh: Mesh
    corners: Float[Array, "cells pieces corners d"]
    edges: Float[Array, "slabs 2"]
    values: Inexact[Array, "slabs cells pieces *points times"]

    @continuous()
    def __call__(self, *arguments: AnyArray) -> Inexact[Array, "..."]:
        if len(arguments) != self.mesh.dim + 1:
            raise TypeError("this potential takes the coordinates and the time")
        *coordinates, t = jnp.broadcast_arrays(*arguments)
        x = jnp.stack(coordinates, -1).reshape(-1, self.mesh.dim) * 1.0
        lows, highs = jnp.asarray(self.edges).T
        slab = jnp.searchsorted(highs + 1e-9 * (highs - lows), t.ravel()).clip(0, len(lows) - 1)
        share = (t.ravel() - lows[slab]) / (highs - lows)[slab]
        values = _interpolate(self.corners, self.values, locate(self.mesh, x), x, (slab, share))
        return jnp.where(abs(share - 0.5) <= 0.5 + 1e-6, values, jnp.nan).reshape(t.shape)


class SampledOnBoxes(Sampled):
    """A table whose nodes are the Gauss points of a grid of boxes. On each box it is their polynomial.

    It is NaN beyond the boxes, except along an axis on which it is constant.

    Attributes:
        axes: The edges of the boxes along each axis, and then those of intervals of time if it changes.
        values: (terms, x, y, …). Along an axis of the length 1 they are constant.
        factors: If it changes, the factor on each term at the Gauss times.
    """

    factors: Inexact[Array, "terms times"] | None

    def __init__(
        self,
        values: Inexact[AnyArray, "terms *lattice"],
        edges: Sequence[Float[AnyArray, " _edges"]],
        factors: Inexact[AnyArray, "terms times"] | None = None,
    ) -> None:
        self.values = values
        self.axes = tuple(edges)
        self.factors = factors
        counts = values.shape[1:] + (() if factors is None else factors.shape[1:])
        self.degree = max(count // (len(own) - 1) for count, own in zip(counts, edges)) - 1
        self.is_limited = False
        self._may_jump = False

    def __call__(self, *coordinates: AnyArray) -> Inexact[Array, "..."]:
        """Points that lie on a lattice, as those of a picture do, are far cheaper than scattered ones."""
        if len(coordinates) == len(self.axes) and not (compiling() or is_traced((self, coordinates))):
            arrays = np.broadcast_arrays(*coordinates)
            if lattice := as_lattice(arrays):
                lines, places = lattice
                values = np.broadcast_to(on_host(self).on_lattice(lines), tuple(map(len, lines)))
                return jnp.asarray(values[places].reshape(arrays[0].shape))
        with continuous():
            return super().__call__(*coordinates)

    def joints(self, axis: int) -> Float[NDArray, " 0"]:
        """There are none: this replaces a function, so unlike a user's table it goes on behind open sides."""
        return np.zeros(0)

    @jax.jit
    def _interpolate(self, *coordinates: Float[Array, "..."]) -> Inexact[Array, "..."]:
        values = jnp.asarray(self.values)

        def at(point: tuple[Float[Array, ""], ...]) -> Inexact[Array, ""]:
            rows = [self._weights(j, point[j], count) for j, count in enumerate(values.shape[1:])]
            block = values[(slice(None), *jnp.ix_(*(index for index, _ in rows)))]
            for _, weights in reversed(rows):
                block = (block * weights).sum(-1)
            if self.factors is None:
                return block[0]
            index, weights = self._weights(-1, point[-1], self.factors.shape[1])
            return (block[:, None] * jnp.asarray(self.factors)[:, index] * weights).sum()

        arrays = jnp.broadcast_arrays(*coordinates)
        points = tuple(x.ravel() for x in arrays)
        batch = max(1, 2**22 // (len(values) * (self.degree + 1) ** (values.ndim - 1)))
        found = jax.vmap(at)(points) if arrays[0].size <= batch else jax.lax.map(at, points, batch_size=batch)
        return found.reshape(arrays[0].shape)

    def on_lattice(self, lines: Sequence[Float[AnyArray, " _"]]) -> Inexact[AnyArray, "..."]:
        def onto_line(values: Inexact[AnyArray, "..."], axis: int, place: int) -> Inexact[AnyArray, "..."]:
            if values.shape[place] == 1:
                return values
            index, weights = self._weights(axis, lines[axis], values.shape[place])
            values = namespace(values, weights).asarray(values)
            return sum(part(values, i, place) * broadcast_along(w, place) for i, w in zip(index.T, weights.T))

        values, dim = self.values, self.values.ndim - 1
        in_time = None if self.factors is None else onto_line(self.factors, -1, -1).T
        if in_time is not None and len(in_time) < len(values):
            values, in_time = along(in_time, values, -1 - dim), None
        # The axes that shrink most go first.
        for j in sorted(range(dim), key=lambda j: len(lines[j]) / self.values.shape[1 + j]):
            values = onto_line(values, j, j - dim)
        if in_time is not None:
            values = along(in_time, values, -1 - dim)
        return values[0] if self.factors is None else namespace(values).moveaxis(values, 0, -1)

    def _weights(
        self, axis: int, x: Float[AnyArray, "*x"], count: int
    ) -> tuple[Int[AnyArray, "*x nodes"], Float[AnyArray, "*x nodes"]]:
        """The indices of the nodes in each point's box, and their Lagrange weights."""
        xp = namespace(self, x)
        if count == 1:
            return xp.zeros((*x.shape, 1), int), xp.ones((*x.shape, 1))
        edges, order = xp.asarray(self.axes[axis]), self.degree + 1
        box = xp.clip(xp.searchsorted(edges, x) - 1, 0, len(edges) - 2)
        share = (x - edges[box]) / (edges[box + 1] - edges[box])
        weights = lagrange(gauss(order)[0], share)
        within = abs(share[..., None] - 0.5) <= 0.5 + 1e-6
        return order * box[..., None] + np.arange(order), xp.where(within, weights, np.nan)


@jax.jit
def _interpolate(
    corners: Float[Array, "cells pieces corners d"],
    values: Inexact[Array, "..."],
    cells: Int[Array, " m"],
    x: Float[Array, "m d"],
    when: tuple[Real[Array, " m"], ...] = (),
) -> Inexact[Array, " m"]:
    """The polynomials through the `values`, at points x in known `cells`.

    If the values change in time, `when` holds each point's slab and the fraction of it that has passed.
    """

    def at(item: tuple) -> Inexact[Array, ""]:
        cell, point, when = item
        xi, misses = jax.vmap(_reference_point, (0, None))(corners[cell], point)
        block = values[(*when[:1], cell, misses.argmin())]
        for s in (*when[1:], *xi[misses.argmin()][::-1]):
            degree = block.shape[-1] - 1
            to_lagrange = np.linalg.inv(
                np.polynomial.legendre.legvander(2 * gauss(degree + 1)[0] - 1, degree)
            )
            block = block @ (legendre_products(2 * s[None] - 1, degree) @ to_lagrange)
        return jnp.where(cell < 0, jnp.nan, block)

    batch = max(1, 2**22 // (prod(values.shape[2 + bool(when) :]) + prod(corners.shape[1:])))
    items = cells, x, when
    return jax.vmap(at)(items) if len(x) <= batch else jax.lax.map(at, items, batch_size=batch)


def _reference_point(
    corners: Float[Array, "corners d"], x: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """The point of the unit cube that a piece maps nearest to x, and by how much it misses."""

    def miss(xi: Float[Array, " d"]) -> Float[Array, " d"]:
        return geometry.mapped(corners, xi[None])[0][0] - x

    def step(xi: Float[Array, " d"], _: None) -> tuple[Float[Array, " d"], None]:
        # Simplices are cubes with collapsed sides, where the tangents vanish; so take them from just inside.
        tangents = geometry.mapped(corners, xi.clip(1e-4, 1 - 1e-4)[None])[1][0]
        volume = geometry.determinant(tangents)
        cramer = geometry.determinant(jnp.where(np.eye(len(x), dtype=bool)[..., None], miss(xi), tangents))
        return (xi - cramer / jnp.where(volume == 0, 1, volume)).clip(0, 1), None

    xi = jax.lax.scan(step, jnp.full(len(x), 0.5), length=_NEWTON_STEPS)[0]
    return xi, jnp.where((corners == corners[0]).all(), jnp.inf, abs(miss(xi)).max())
