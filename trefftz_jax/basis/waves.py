"""Exponential waves, and sets of directions for them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from numpy.typing import NDArray

from .protocol import Cell


class Waves(NamedTuple):
    """exp(i k·x − iωt) on a cell, each scaled to at most 1 so that no steep wave overflows."""

    k: Inexact[Array, "n d"]
    omega: Inexact[Array, " n"]
    space_shift: Float[Array, " n"]
    time_shift: Float[Array, " n"]

    @classmethod
    def on(cls, cell: Cell, k: Inexact[Array, "n d"], omega: Inexact[Array, " n"]) -> "Waves":
        shifts = abs((k * cell.stretch).imag) @ cell.radius, abs(omega.imag) * cell.duration / 2
        return cls(k, omega, *jax.lax.stop_gradient(shifts))

    def in_space(self, x: Inexact[Array, " d"]) -> Complex[Array, " n"]:
        return exp_once(1j * (self.k * x).sum(-1) - self.space_shift)

    def in_time(self, t: Float[Array, ""]) -> Complex[Array, " n"]:
        return exp_once(-1j * self.omega * t - self.time_shift)


@jax.custom_jvp
def exp_once(z: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp z, computed once even if it is a factor of many products.

    XLA takes sines and cosines to be cheap, and would compute them anew for each product. It does store the
    result of a division, so we divide by an expression that equals 1 and that XLA cannot simplify.
    """
    value = jnp.exp(z)
    one = 1 + 0 * z.imag
    return jax.lax.complex(value.real / one, value.imag / one)


@exp_once.defjvp
def _exp_once_jvp(
    primals: tuple[Complex[Array, "*shape"]], tangents: tuple[Complex[Array, "*shape"]]
) -> tuple[Complex[Array, "*shape"], Complex[Array, "*shape"]]:
    value = exp_once(*primals)
    return value, value * tangents[0]


def safe_sqrt(z: Inexact[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """The complex root, with the derivative 0 in place of infinity at 0."""
    return jnp.where(z == 0, 0, jnp.sqrt(jnp.where(z == 0, 1, z) + 0j))


def even_directions(dim: int, n: int) -> Float[NDArray, "n d"]:
    """n unit vectors spread evenly over the circle, or (as a Fibonacci spiral) the sphere."""
    j = np.arange(n)
    if dim == 2:
        return np.stack([np.cos(2 * np.pi * j / n), np.sin(2 * np.pi * j / n)], axis=-1)
    return _on_sphere(1 - (2 * j + 1) / n, np.pi * (3 - np.sqrt(5)) * j)


def shell_directions(m: int) -> Float[NDArray, "n 3"]:
    """(m + 1)² directions in 3D that determine the spherical harmonics up to degree m.

    They lie on m + 1 circles of latitude with 1, 3, …, 2m + 1 evenly spaced points, the fuller
    circles nearer to the equator.
    """
    heights = np.cos(np.pi * (np.arange(m + 1) + 0.25) / (m + 1))
    heights = heights[np.argsort(-abs(heights))]
    rings = [
        (np.full(2 * j + 1, z), 2 * np.pi * np.arange(2 * j + 1) / (2 * j + 1) + j)
        for j, z in enumerate(heights)
    ]
    return np.concatenate([_on_sphere(*ring) for ring in rings])


def _on_sphere(z: Float[NDArray, " n"], azimuth: Float[NDArray, " n"]) -> Float[NDArray, "n 3"]:
    r = np.sqrt(1 - z**2)
    return np.stack([r * np.cos(azimuth), r * np.sin(azimuth), z], axis=-1)
