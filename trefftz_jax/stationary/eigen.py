"""The lowest eigenstates, on a mesh that is refined until they are resolved."""

from math import comb
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from .._tracing import compiling, is_traced
from .._tracing.arguments import count, number
from ..basis.legendre import exponents, legendre_products
from ..dg.domain import Domain
from ..exceptions import ConvergenceWarning, warn
from ..march.arguments import check_call
from ..mesh import Mesh, geometry
from ..mesh.compare import place
from ..mesh.locate import locate
from ..mesh.quadrature import parts_for
from ..problem import Problem, Robin
from ..problem.functions import as_built
from ..survey import Roughness, Subdivision, survey, with_skins
from .hamiltonian import Hamiltonian
from .lowest import Levels, lowest

MOST_STATES = 1000
# In 1D, 2D and 3D: the default tolerance, the degree, and the most unknowns.
_TOL = 1e-9, 1e-5, 1e-3
_DEGREE = 16, 9, 5
_UNKNOWNS = 120_000, 120_000, 24_000
_ROUNDS = 50
# No cell is halved under this share of the domain.
_FINEST = 1e-11
# Beyond 1D, V is sampled at about so many points to find its roughness.
_SURVEYED = 2**20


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
    found = _Found(problem, subdivision, degree, n, tol, Levels(np.array([floor]), np.zeros(0), slowest))
    if (skinned := with_skins(problem, subdivision, found.levels.values[-1], tol)) is not subdivision:
        found = _Found(problem, skinned, degree, n, tol, found.levels)
    for _ in range(_ROUNDS):
        marked = found.marked()
        if (
            not marked.any()
            or (finer := found.subdivision.halved(marked)).topology.n_cells * size > _UNKNOWNS[dim - 1]
        ):
            break
        found = _Found(problem, finer, degree, n, tol, found.levels)
    found.report()
    return found.levels.values * problem.hbar, [_state(found.hamiltonian, vector) for vector in found.vectors]


class _Found:
    """The `n` lowest levels on one mesh, and each cell's share of the squared error of their states."""

    def __init__(
        self,
        problem: Problem,
        subdivision: Subdivision,
        degree: int,
        n: int,
        tol: float,
        guess: Levels,
    ) -> None:
        self.subdivision = subdivision
        self.tol = tol
        self.domain = domain = Domain(subdivision.of(problem))
        self.radii = domain.diameters(domain.all_cells) / 2
        self.a = domain.a(domain.all_cells)
        self.rough = self._roughness(degree)
        parts = (
            1
            if self.rough.max() < tol
            else int(np.clip(parts_for(4 * _SURVEYED, len(self.a), domain.dim, degree + 3), 2, 6))
        )
        self.hamiltonian = Hamiltonian(domain, degree, parts)
        self.matrix = self.hamiltonian.matrix()
        self.levels = lowest(self.matrix, n, tol / 30, guess)
        self.vectors = self.levels.vectors.T.reshape(n, len(self.a), -1)
        self.top = exponents(domain.dim, degree).sum(1) >= degree - (degree > 3)
        tails = (self.vectors[:, :, self.top] ** 2).sum(-1).max(0)
        probabilities = (self.vectors**2).sum(-1)
        kinetic = abs(self.levels.values - probabilities @ self.hamiltonian.means).max()
        self.scale = max(kinetic, self.levels.spread)
        shifts = self._quadrature_errors(parts) * probabilities.max(0) / self.scale
        self.errors = tails + self.rough**2 * probabilities.max(0) + (2 * shifts) ** 2

    def _quadrature_errors(self, parts: int) -> NDArray:
        """By how much half as fine a rule changes each cell's mean of V."""
        if parts == 1:
            return np.zeros(len(self.a))
        h = self.hamiltonian
        coarser = Roughness.of(self.domain, h.cells, 0, h.orders[0], parts // 2).integrals.real
        changes = abs(coarser / h.weights.sum(1) - h.means)
        return np.minimum(changes, self.a * (h.degree / self.radii) ** 2)

    def _roughness(self, degree: int) -> NDArray:
        """The relative change of ψ on each cell by the part of V that its rule does not see."""
        domain = self.domain
        if domain.dim == 1 or not domain.problem._potential.varies:
            return np.zeros(len(self.a))
        parts = max(2, parts_for(_SURVEYED, len(self.a), domain.dim, degree + 1))
        squares = Roughness.of(domain, domain.all_cells, degree, degree + 1, parts).squares.sum(1)
        volumes = geometry.volumes(domain.corners(domain.all_cells))
        thickness = np.minimum(volumes / (2 * self.radii) ** (domain.dim - 1), self.radii)
        return np.minimum(np.sqrt(squares / volumes) * thickness**2 / (self.a * degree**2), 1)

    def marked(self) -> NDArray:
        """The cells to halve: where the states are in error, and where one might have been overlooked."""
        degree = self.hamiltonian.degree
        kinetic = self.levels.values[-1] - self.hamiltonian.means
        # A well too rough for its cell could hold a state, unless it lies in a wall.
        hidden = (self.rough * degree**2 > 1) & (self.hamiltonian.potential.min(1) < self.levels.values[-1])
        marked = (kinetic * self.radii**2 / self.a > (0.6 * degree) ** 2) | (
            hidden & (self.radii > 1e-2 * self.radii.max())
        )
        if self.errors.sum() > self.tol**2:
            marked |= self.errors > max(self.tol**2 / len(self.errors), 1e-3 * self.errors.max())
        return marked & (self.radii > _FINEST * np.ptp(self.domain.topology.bounds))

    def report(self) -> None:
        """Warn unless the states meet the tolerance, and a lower degree gives the same levels."""
        values = self.levels.values
        kept = np.flatnonzero(np.tile(~self.top, len(self.a)))
        poorer = lowest(
            self.matrix[kept][:, kept],
            len(values),
            self.tol,
            self.levels._replace(vectors=self.levels.vectors[kept]),
        )
        drift = abs(poorer.values - values).max()
        error = max(np.sqrt(self.errors.sum()), drift / (10 * self.scale))
        if error <= self.tol:
            return
        worst = place(np.asarray(self.domain.centres)[self.errors.argmax()].astype(np.float32))
        if self.errors.sum() <= self.tol**2:
            cause = "The cause is a singular point of V, or round-off in the small cells around one."
        elif self.rough[self.errors.argmax()] > self.tol:
            cause = f"The potential has a jump or a singular point that cuts through cells, near {worst}."
        else:
            cause = f"They are least well resolved near {worst}, and the mesh can be refined no further."
        reached = f"The eigenstates reached {error:.1e}, not tol = {self.tol:g}"
        uncertain = f"the levels are uncertain by {drift * self.domain.problem.hbar:.0e} or more"
        warn(ConvergenceWarning(f"{reached}, and {uncertain}. {cause} Raise `tol`, or ask for fewer."))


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
