"""The lowest eigenstates: symmetric interior penalty on polynomials, and SciPy's sparse eigensolver."""

from math import comb
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from ._host import is_traced
from ._values import count, number
from .adapt.band import cell_potential
from .adapt.subdivision import Subdivision
from .arguments import check_call
from .assembly.domain import Domain
from .basis.polynomials import exponents, legendre_derivatives, legendre_products
from .boundary import Neumann, Robin
from .exceptions import ConvergenceWarning
from .linalg import Pattern
from .mesh import Mesh
from .mesh.locate import locate
from .problem import Problem
from .quadrature import cell_rule
from .stage import compiling
from .status import warn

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
        space = _Polynomials(Domain(subdivision.of(problem), None), degree)
        energies, vectors = _lowest(space.hamiltonian(), n, space.floor)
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
    return energies * problem.hbar, [space.state(vector) for vector in vectors]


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


class _Polynomials:
    """Polynomials that are orthonormal on each cell, in order of degree."""

    def __init__(self, domain: Domain, degree: int) -> None:
        self.domain, self.degree, self.orders = domain, degree, (degree + 3,) * domain.dim
        self.cells = cells = np.arange(domain.topology.n_cells)
        corners = domain.corners(cells)
        self.middle, self.half = (
            (corners.min((1, 2)) + corners.max((1, 2))) / 2,
            np.ptp(corners, axis=(1, 2)) / 2,
        )
        self.offsets, self.weights = cell_rule(corners, self.orders)
        self.potential = cell_potential(domain, domain.centres[:, None] + self.offsets, cells)
        if np.iscomplexobj(self.potential) and self.potential.imag.any():
            raise ValueError(
                "With a complex potential H is not Hermitian. Use its real part for eigenstates."
            )
        if not np.isfinite(self.potential).all():
            raise ValueError("The potential is NaN or infinite somewhere. Give a finite one.")
        self.potential, self.floor = self.potential.real, float(self.potential.real.min())
        raw = self._raw(cells, self.offsets)
        self.transform = np.linalg.inv(np.linalg.qr(np.sqrt(abs(self.weights))[..., None] * raw, mode="r"))

    def _raw(self, cells: NDArray, offsets: NDArray) -> NDArray:
        xi = (offsets - self.middle[cells, None]) / self.half[cells, None]
        factors, powers = legendre.legvander(xi, self.degree), exponents(self.domain.dim, self.degree)
        return np.prod([factors[:, :, axis, j] for axis, j in enumerate(powers.T)], axis=0)

    def sample(self, cells: NDArray, offsets: NDArray) -> tuple[NDArray, list[NDArray]]:
        """The values (cells, q, n), and their derivative along each axis."""
        raw, transform = self._raw(cells, offsets), self.transform[cells]
        derivatives = zip(legendre_derivatives(self.domain.dim, self.degree), self.half[cells].T)
        return raw @ transform, [raw @ (d @ transform) / half[:, None, None] for d, half in derivatives]

    def hamiltonian(self) -> sparse.csc_array:
        """H/ħ."""
        domain, cells, pairs = self.domain, self.cells, self.domain.topology.face_cells
        a, w = domain.a(cells), self.weights[..., None]
        u, slopes = self.sample(cells, self.offsets)
        blocks = [
            u.mT @ (w * self.potential[..., None] * u)
            + sum(g.mT @ (w * a[:, None, None] * g) for g in slopes)
        ]
        rows, cols = [cells], [cells]

        area = domain.side_rule(np.arange(len(pairs)), 0, (2,) * (domain.dim - 1))[1].sum(1)
        surface = np.bincount(pairs.ravel() + 1, np.repeat(area, 2))[1:]
        penalty = 2 * (self.degree + 1) ** 2 * a * surface / self.weights.sum(1)
        free = [i for i, condition in enumerate(domain.conditions) if isinstance(condition, Neumann)]
        labels = domain.face_labels
        for width, chosen in ((2, labels < 0), (1, (labels >= 0) & ~np.isin(labels, free))):
            if not (faces := np.flatnonzero(chosen)).size:
                continue
            sides = [self._side(faces, side, a) for side in range(width)]
            sigma = penalty[pairs[faces, :width]].max(1)[:, None, None]
            for i, j in np.ndindex(width, width):
                (v, flux_v, w), (u, flux_u, _) = sides[i], sides[j]
                block = v.mT @ (w * (sigma * u - flux_u / width)) - flux_v.mT @ (w * u) / width
                blocks.append(block if i == j else -block)
                rows.append(pairs[faces, i])
                cols.append(pairs[faces, j])
        ids = np.arange(sum(map(len, rows)))
        return Pattern(np.concatenate(rows), np.concatenate(cols), ids, domain.centres).to_scipy(
            np.concatenate(blocks)
        )

    def _side(self, faces: NDArray, side: int, a: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The values, a times their derivative along the side's outward normal, and the weights."""
        cells = self.domain.topology.face_cells[faces, side]
        offsets, weights, normals = self.domain.side_rule(faces, side, self.orders[1:])
        u, slopes = self.sample(cells, offsets)
        flux = sum(normals[..., axis, None] * slope for axis, slope in enumerate(slopes))
        return u, a[cells, None, None] * flux, weights[..., None]

    def state(self, vector: NDArray) -> Eigenstate:
        """The function with these coefficients, turned so that it starts out positive."""
        values = (self._raw(self.cells, self.offsets) @ (self.transform @ vector[..., None])).ravel()
        points = (self.domain.centres[:, None] + self.offsets).reshape(len(values), -1)
        large = np.flatnonzero(abs(values) > 0.3 * abs(values).max())
        sign = np.sign(values[large[np.lexsort(points[large].T[::-1])[0]]])
        raw = sign * (self.transform @ vector[..., None])[..., 0]
        return Eigenstate(self.domain.mesh, self.domain.centres + self.middle, self.half, raw, self.degree)
