"""The lowest eigenstates, on a mesh that is refined until they are resolved."""

from math import comb
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.typing import NDArray

from .._tracing import compiling, is_traced
from .._tracing.arguments import count, number
from ..basis.legendre import legendre_products
from ..dg.domain import Domain
from ..march.arguments import check_call
from ..mesh import Mesh
from ..mesh.locate import locate
from ..problem import Problem, Robin
from ..problem.functions import as_built
from ..survey import survey, with_skins
from .hamiltonian import Hamiltonian
from .lowest import Levels
from .spectrum import Spectrum

MOST_STATES = 1000
# In 1D, 2D and 3D: the default tolerance, the degree, and the most unknowns.
_TOL = 1e-9, 1e-5, 1e-3
_DEGREE = 16, 9, 5
_UNKNOWNS = 120_000, 120_000, 24_000
_ROUNDS = 50


class Eigenstate(eqx.Module):
    """A function of the coordinates with ∫|ψ|² = 1, zero outside its mesh. Without a field it is real."""

    mesh: Mesh = eqx.field(repr=False)
    middle: Float[Array, "cells d"]
    half: Float[Array, "cells d"]
    coefficients: Inexact[Array, "cells n"]
    degree: int = eqx.field(static=True)
    gauge: Float[Array, "cells n"] | None = eqx.field(default=None, repr=False)

    @jax.jit
    def __call__(self, *coordinates: Any) -> Array:
        x = jnp.stack(jnp.broadcast_arrays(*coordinates), -1) * 1.0
        flat = x.reshape(-1, self.mesh.dim)

        def at(point: Array, cell: Array) -> Array:
            xi = jnp.where(cell < 0, 0, (point - self.middle[cell]) / self.half[cell])
            legendre = legendre_products(xi, self.degree)
            phase = 1 if self.gauge is None else jnp.exp(1j * (legendre @ self.gauge[cell]))
            return jnp.where(cell < 0, 0, phase * (legendre @ self.coefficients[cell]))

        return jax.vmap(at)(flat, locate(self.mesh, flat)).reshape(x.shape[:-1])


def eigenstates(problem: Problem, n: int, *, tol: float | None = None) -> tuple[NDArray, list[Eigenstate]]:
    """The `n` lowest energies of H, and their states, each of which can serve as `initial`.

    The mesh need only outline the regions: cells are halved until the states' polynomial expansions
    have fallen to `tol` in L2 (by default 1e-9 in 1D, 1e-5 in 2D and 1e-3 in 3D). The problem's initial
    state, source and boundary data are ignored, and `Open` sides count as walls.
    """
    check_call(problem, None, None, "double")
    if compiling() or is_traced(problem):
        raise TypeError("eigenstates runs on the host, so it cannot be traced. Call it outside jit and grad.")
    if any(isinstance(c, Robin) for c in problem.boundary.values()):
        raise ValueError(
            "With a Robin condition H is not Hermitian. Use Dirichlet or Neumann for eigenstates."
        )
    if problem._potential.is_timed:
        raise ValueError(
            "The potential depends on time, so H has no fixed states. Ask for those of one time: "
            "problem.replace(potential=lambda x: V(x, 0.0))."
        )
    if problem.nonlinearity is not None:
        raise ValueError("eigenstates does not support a nonlinearity. Use problem.replace(nonlinearity=0).")
    problem = as_built(problem)._concrete()
    n = count(n, "The number of eigenstates n", most=MOST_STATES)
    dim = problem.mesh.dim
    tol = _TOL[dim - 1] if tol is None else float(number(tol, "tol", positive=True))
    domain = Domain(problem)
    slowest = domain.a(domain.all_cells).min() / np.ptp(domain.topology.bounds, axis=0).max() ** 2
    subdivision = survey(problem, 100 * tol * slowest).subdivision
    degree = _DEGREE[dim - 1]
    while degree > 2 and subdivision.topology.n_cells * comb(degree + dim, dim) > _UNKNOWNS[0] / (2 * dim):
        degree -= 1
    size = comb(degree + dim, dim)
    while subdivision.topology.n_cells * size < 6 * n + 20:
        subdivision = subdivision.halved(np.ones(subdivision.topology.n_cells, bool))

    surveyed = Domain(subdivision.of(problem))
    floor = surveyed.potential(surveyed.centres, surveyed.all_cells).real.min()
    found = Spectrum(problem, subdivision, degree, n, tol, Levels(np.array([floor]), np.zeros(0), slowest))
    if (skinned := with_skins(problem, subdivision, found.levels.values[-1], tol)) is not subdivision:
        found = Spectrum(problem, skinned, degree, n, tol, found.levels)
    for _ in range(_ROUNDS):
        finer = found.subdivision.halved(found.marked())
        if finer is found.subdivision or finer.topology.n_cells * size > _UNKNOWNS[dim - 1]:
            break
        found = Spectrum(problem, finer, degree, n, tol, found.levels)
    found.report()
    return found.levels.values * problem.hbar, [_state(found.hamiltonian, vector) for vector in found.vectors]


def _state(h: Hamiltonian, vector: NDArray) -> Eigenstate:
    """The function with these coefficients, turned so that it starts out positive."""
    coefficients = h.transform @ vector[..., None]
    legendre = h.legendre(h.cells, h.offsets)
    phases = 1 if h.gauge is None else np.exp(1j * (legendre @ h.gauge[..., None]))
    values = (phases * (legendre @ coefficients)).ravel()
    points = (h.domain.centres[:, None] + h.offsets).reshape(len(values), -1)
    large = np.flatnonzero(abs(values) > 0.3 * abs(values).max())
    sign = np.sign(values[large[np.lexsort(points[large].T[::-1])[0]]]).conj()
    middle = h.domain.centres + h.middle
    return Eigenstate(h.domain.mesh, middle, h.half, sign * coefficients[..., 0], h.degree, h.gauge)
