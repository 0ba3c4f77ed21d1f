"""The problems of Gómez and Moiola's paper (arXiv:2106.04724), each with its exact solution."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float
from numpy.typing import NDArray
from scipy.optimize import brentq

from ._tracing import AnyArray
from .mesh import Mesh
from .problem import Dirichlet, Problem


class Example(NamedTuple):
    """A `problem`, its final time `t1`, and its exact solution `exact(x, …, t)`."""

    problem: Problem
    t1: float
    exact: Callable[..., Complex[AnyArray, "*batch"]]


def well_wavenumbers(depth: float) -> Float[NDArray, " states"]:
    """The wavenumbers k of the even bound states of `square_well`, in increasing order.

    They are the roots of κ − k tan k tanh κ, where κ = √(`depth` − k²).
    """

    def f(k: Float[AnyArray, "*batch"]) -> Float[AnyArray, "*batch"]:
        # The equation is multiplied by cos k / κ, which removes its poles and its root at κ = 0.
        kappa = np.sqrt(depth - k**2)
        return np.cos(k) - k * np.sin(k) * np.tanh(kappa) / kappa

    k = np.linspace(0, np.sqrt(depth), 100 + int(20 * np.sqrt(depth)))
    k[-1] *= 1 - 1e-12
    return np.array([brentq(f, k[i], k[i + 1], xtol=1e-15) for i in np.flatnonzero(np.diff(np.sign(f(k))))])


def _bound_state(
    k: Float[AnyArray, ""],
    kappa: Float[AnyArray, ""],
    x: Float[AnyArray, "*#batch"],
    t: Float[AnyArray, "*#batch"] = 0.0,
) -> Complex[Array, "*batch"]:
    r = jnp.maximum(abs(x), 1.0)
    tail = jnp.exp(kappa * (1 - r)) * jnp.expm1(-2 * kappa * (2 - r)) / jnp.expm1(-2 * kappa)
    return jnp.exp(-1j * k**2 * t) * jnp.where(abs(x) < 1, jnp.cos(k * x), jnp.cos(k) * tail)


def square_well(n: int = 20, depth: float = 20.0, state: int = -1) -> Example:
    """An even bound state of a square well, on (−2, 2) between hard walls, up to t = 1.

    Args:
        n: The number of equal cells, a multiple of 4.
        depth: V on 1 < |x| < 2. Elsewhere V is 0.
        state: The state's index in `well_wavenumbers(depth)`. By default it is the highest.
    """
    if n % 4:
        raise ValueError(f"The potential jumps at ±1, so n must be a multiple of 4, not {n}.")
    k = well_wavenumbers(depth)[state]
    exact = Partial(_bound_state, k, np.sqrt(depth - k**2))
    mesh = Mesh.grid(np.linspace(-2, 2, n + 1)).with_regions(walls=lambda x: abs(x) > 1)
    return Example(Problem(mesh, exact, {"walls": depth}), 1.0, exact)


def _gaussian(
    x: Float[AnyArray, "*#batch"], y: Float[AnyArray, "*#batch"], t: Float[AnyArray, "*#batch"] = 0.0
) -> Complex[Array, "*batch"]:
    a = 1 / (1 + 4j * t)
    return a * jnp.exp(-a * (x**2 + y**2 + 1j * (x + t)))


def gaussian(n: int = 20, simplices: bool = True) -> Example:
    """A moving, spreading Gaussian on (−2, 4) × (−2.5, 2.5), up to t = 2, with exact Dirichlet data.

    Args:
        n: The domain is divided into n × n rectangles.
        simplices: Whether each rectangle is cut into two triangles.
    """
    mesh = Mesh.grid(np.linspace(-2, 4, n + 1), np.linspace(-2.5, 2.5, n + 1), simplices=simplices)
    return Example(Problem(mesh, _gaussian, boundary=Dirichlet(_gaussian)), 2.0, _gaussian)
