"""The lowest eigenstates, by SciPy's sparse eigensolver."""

from math import comb
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from .._tracing import compiling, is_traced
from .._tracing.arguments import count, number
from ..basis.legendre import exponents, legendre_products
from ..dg.domain import Domain
from ..exceptions import ConvergenceWarning, warn
from ..march.arguments import check_call
from ..mesh import Mesh
from ..mesh.locate import locate
from ..problem import Problem, Robin
from ..survey import Subdivision
from .hamiltonian import Hamiltonian

_UNKNOWNS = 120_000


class Eigenstate(eqx.Module):
    """A real function of the coordinates with ∫ψ² = 1, and zero outside its mesh."""

    mesh: Mesh = eqx.field(repr=False)
    middle: Float[Array, "cells d"]
    half: Float[Array, "cells d"]
    coefficients: Float[Array, "cells n"]
    degree: int = eqx.field(static=True)

    @jax.jit
    def __call__(self, *coordinates: Any) -> Array:
        x = jnp.stack(jnp.broadcast_arrays(*coordinates), -1) * 1.0
        flat = x.reshape(-1, self.mesh.dim)

        def at(point: Array, cell: Array) -> Array:
            xi = jnp.where(cell < 0, 0, (point - self.middle[cell]) / self.half[cell])
            return jnp.where(cell < 0, 0, legendre_products(xi, self.degree) @ self.coefficients[cell])

        return jax.vmap(at)(flat, locate(self.mesh, flat)).reshape(x.shape[:-1])


def eigenstates(problem: Problem, n: int, *, tol: float | None = None) -> tuple[NDArray, list[Eigenstate]]:
    """The `n` lowest energies of H, and their states, each of which can serve as `initial`.

    The mesh need only outline the regions: cells are halved until the states' polynomial expansions
    have fallen to `tol` in L2 (by default 1e-9 in 1D, 1e-5 in 2D and 1e-3 in 3D). The problem's initial
    state and boundary data are ignored, and `Open` sides count as walls.
    """
    check_call(problem, None, None, "double")
    if compiling() or is_traced(problem):
        raise TypeError("eigenstates runs on the host, so it cannot be traced. Call it outside jit and grad.")
    if any(isinstance(c, Robin) for c in problem.boundary.values()):
        raise ValueError(
            "With a Robin condition H is not Hermitian. Use Dirichlet or Neumann for eigenstates."
        )
    problem, n, dim = problem._concrete(), count(n, "n"), problem.mesh.dim
    tol = (1e-9, 1e-5, 1e-3)[dim - 1] if tol is None else float(number(tol, "tol", positive=True))
    degree = (16, 9, 5)[dim - 1]
    while degree > 2 and problem.mesh.n_cells * comb(degree + dim, dim) > _UNKNOWNS / (2 * dim):
        degree -= 1
    size, subdivision = comb(degree + dim, dim), Subdivision(problem.mesh._topology)
    while subdivision.topology.n_cells * size < 6 * n + 20:
        subdivision = subdivision.halved(np.ones(subdivision.topology.n_cells, bool))

    top = exponents(dim, degree).sum(1) >= degree - (degree > 3)
    for _ in range(30):
        hamiltonian = Hamiltonian(Domain(subdivision.of(problem)), degree)
        energies, vectors = _lowest(hamiltonian.matrix(), n, hamiltonian.floor)
        vectors = vectors.T.reshape(n, -1, size)
        tails = (vectors[:, :, top] ** 2).sum(-1).max(0)
        if tails.sum() <= tol**2:
            break
        subdivision = subdivision.halved(tails > max(tol**2 / len(tails), 1e-3 * tails.max()))
        if subdivision.topology.n_cells * size > _UNKNOWNS / (1 if dim < 3 else 5):
            break
    if tails.sum() > tol**2:
        reached = f"The eigenstates reached {np.sqrt(tails.sum()):.1e}, not tol = {tol:g}."
        warn(ConvergenceWarning(f"{reached} Raise `tol`, or ask for fewer."))
    return energies * problem.hbar, [_state(hamiltonian, vector) for vector in vectors]


def _lowest(h: sparse.csc_array, n: int, floor: float) -> tuple[NDArray, NDArray]:
    """Shift and invert, just below the least potential."""
    scale = abs(h.diagonal() - floor).min() + 1e-9 * abs(h.diagonal() - floor).max()
    shift = -1e-5
    h = (h - floor * sparse.eye_array(h.shape[0])) / scale
    options = dict(permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    inverse = LinearOperator(
        h.shape, splu((h - shift * sparse.eye_array(h.shape[0])).tocsc(), **options).solve, dtype=float
    )
    start = np.random.default_rng(0).normal(size=h.shape[0])
    # A few extra, so that no member of a degenerate level is missed.
    values, vectors = eigsh(h, n + 3, sigma=shift, OPinv=inverse, v0=start)
    order = np.argsort(values)[:n]
    return floor + scale * values[order], vectors[:, order]


def _state(h: Hamiltonian, vector: NDArray) -> Eigenstate:
    """The function with these coefficients, turned so that it starts out positive."""
    coefficients = h.transform @ vector[..., None]
    values = (h.legendre(h.cells, h.offsets) @ coefficients).ravel()
    points = (h.domain.centres[:, None] + h.offsets).reshape(len(values), -1)
    large = np.flatnonzero(abs(values) > 0.3 * abs(values).max())
    sign = np.sign(values[large[np.lexsort(points[large].T[::-1])[0]]])
    return Eigenstate(
        h.domain.mesh, h.domain.centres + h.middle, h.half, sign * coefficients[..., 0], h.degree
    )
