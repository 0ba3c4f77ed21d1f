"""What takes the place of users' functions in a loaded result, since a file holds no code."""

from dataclasses import dataclass
from math import prod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..basis.legendre import legendre_products
from ..mesh import Mesh, geometry
from ..mesh.locate import locate
from ..mesh.quadrature import gauss

_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Unsaved:
    """A function of which nothing was kept."""

    role: str

    def __call__(self, *arguments: Any) -> Any:
        raise RuntimeError(
            f"{self.role} was a function, and a result file cannot hold one. Pass the function again."
        )


def tabulated(sizes: Float[Array, " m"], values: Float[Array, " m"], h: Any) -> Array:
    """A flux parameter at the rising `sizes` for which it is known; NaN, which `solve` refuses, at others."""
    sizes = jnp.asarray(sizes)
    nearest = jnp.searchsorted((sizes[1:] + sizes[:-1]) / 2, h)
    return jnp.where(abs(sizes[nearest] - h) <= 1e-6 * h, jnp.asarray(values)[nearest], jnp.nan)


class SampledPotential(eqx.Module):
    """The polynomials through a potential's samples at the Gauss points of each piece of each cell."""

    mesh: Mesh
    corners: Float[Array, "cells pieces corners d"]
    values: Inexact[Array, "cells pieces *points"]

    def __call__(self, *coordinates: Any) -> Array:
        x = jnp.stack(jnp.broadcast_arrays(*coordinates), -1) * 1.0
        flat = x.reshape(-1, self.mesh.dim)
        return _interpolate(self.corners, self.values, locate(self.mesh, flat), flat).reshape(x.shape[:-1])


class SampledHistory(eqx.Module):
    """Likewise for V(x, t), at the Gauss times of the slabs between the `edges`. It is NaN at other times."""

    mesh: Mesh
    corners: Float[Array, "cells pieces corners d"]
    edges: Float[Array, "slabs 2"]
    values: Inexact[Array, "slabs cells pieces *points times"]

    def __call__(self, *arguments: Any) -> Array:
        if len(arguments) != self.mesh.dim + 1:
            raise TypeError("this potential takes the coordinates and the time")
        *coordinates, t = jnp.broadcast_arrays(*arguments)
        x = jnp.stack(coordinates, -1).reshape(-1, self.mesh.dim) * 1.0
        lows, highs = jnp.asarray(self.edges).T
        slab = jnp.searchsorted(highs + 1e-9 * (highs - lows), t.ravel()).clip(0, len(lows) - 1)
        share = (t.ravel() - lows[slab]) / (highs - lows)[slab]
        values = _interpolate(self.corners, self.values, locate(self.mesh, x), x, (slab, share))
        return jnp.where(abs(share - 0.5) <= 0.5 + 1e-6, values, jnp.nan).reshape(t.shape)


@jax.jit
def _interpolate(
    corners: Array, values: Array, cells: Array, x: Float[Array, "m d"], when: tuple[Array, ...] = ()
) -> Array:
    """`when` holds each point's slab and its share of that, if the values have axes for these."""

    def at(item: tuple) -> Array:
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


def _reference_point(corners: Float[Array, "corners d"], x: Float[Array, " d"]) -> tuple[Array, Array]:
    """The point of the unit cube that a piece maps nearest to x, and by how much it misses."""

    def miss(xi: Array) -> Array:
        return geometry.mapped(corners, xi[None])[0][0] - x

    def step(xi: Array, _: None) -> tuple[Array, None]:
        # Simplices are cubes with collapsed sides, where the tangents vanish; so take them from just inside.
        tangents = geometry.mapped(corners, xi.clip(1e-4, 1 - 1e-4)[None])[1][0]
        volume = geometry.determinant(tangents)
        cramer = geometry.determinant(jnp.where(np.eye(len(x), dtype=bool)[..., None], miss(xi), tangents))
        return (xi - cramer / jnp.where(volume == 0, 1, volume)).clip(0, 1), None

    xi = jax.lax.scan(step, jnp.full(len(x), 0.5), length=_NEWTON_STEPS)[0]
    return xi, jnp.where((corners == corners[0]).all(), jnp.inf, abs(miss(xi)).max())
