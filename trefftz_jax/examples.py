"""The problems of Gómez and Moiola's paper (arXiv:2106.04724), each with its exact solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import NDArray
from scipy.optimize import brentq

from .mesh import Mesh
from .problem import Dirichlet, Problem


class Example(NamedTuple):
    """A problem, its final time, and its solution `exact(x, …, t)`."""

    problem: Problem
    t1: float
    exact: Any


def well_wavenumbers(depth: float) -> NDArray:
    """The wavenumbers of the square well's even bound states: the roots of κ − k tan k tanh κ."""

    def f(k: Any) -> Any:  # times cos k / κ, which clears the poles and the root at κ = 0
        kappa = np.sqrt(depth - k**2)
        return np.cos(k) - k * np.sin(k) * np.tanh(kappa) / kappa

    k = np.linspace(0, np.sqrt(depth), 100 + int(20 * np.sqrt(depth)))
    k[-1] *= 1 - 1e-12
    return np.array([brentq(f, k[i], k[i + 1], xtol=1e-15) for i in np.flatnonzero(np.diff(np.sign(f(k))))])


def _bound_state(k: Any, kappa: Any, x: Any, t: Any = 0.0) -> Any:
    r = jnp.maximum(abs(x), 1.0)
    tail = jnp.exp(kappa * (1 - r)) * jnp.expm1(-2 * kappa * (2 - r)) / jnp.expm1(-2 * kappa)
    return jnp.exp(-1j * k**2 * t) * jnp.where(abs(x) < 1, jnp.cos(k * x), jnp.cos(k) * tail)


def square_well(n: int = 20, depth: float = 20.0, state: int = -1) -> Example:
    """An even bound state (the highest by default) for V = `depth` on 1 < |x| < 2, on n equal cells."""
    if n % 4:
        raise ValueError(f"The potential jumps at ±1, so n must be a multiple of 4, not {n}.")
    k = well_wavenumbers(depth)[state]
    exact = Partial(_bound_state, k, np.sqrt(depth - k**2))
    mesh = Mesh.grid(np.linspace(-2, 2, n + 1)).with_regions(walls=lambda x: abs(x) > 1)
    return Example(Problem(mesh, exact, {"walls": depth}), 1.0, exact)


def _gaussian(x: Any, y: Any, t: Any = 0.0) -> Any:
    a = 1 / (1 + 4j * t)
    return a * jnp.exp(-a * (x**2 + y**2 + 1j * (x + t)))


def gaussian(n: int = 20, simplices: bool = True) -> Example:
    """A spreading Gaussian on (−2, 4) × (−2.5, 2.5), on n × n rectangles or twice as many triangles."""
    mesh = Mesh.grid(np.linspace(-2, 4, n + 1), np.linspace(-2.5, 2.5, n + 1), simplices=simplices)
    return Example(Problem(mesh, _gaussian, boundary=Dirichlet(_gaussian)), 2.0, _gaussian)
