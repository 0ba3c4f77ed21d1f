"""Checks of a basis against the theory in Gómez and Moiola's paper (arXiv:2106.04724)."""

from functools import partial
from itertools import product
from math import factorial, prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu, svds

from ._tracing import AnyArray, Held, is_traced, on_host
from ._tracing.arguments import check_choice, count
from .basis import Basis, Cell, PlaneWaves, Product, Reach
from .basis.plane_waves import dimension
from .basis.protocol import complete, size
from .dg.assemble import assemble
from .dg.domain import Domain
from .dg.inputs import Inputs
from .exceptions import BasisWarning, warn
from .march import Options, make_plan
from .march.arguments import check_call, make_clock
from .march.reference import with_reference
from .mesh.clock import Clock
from .problem import Flux, Problem

__all__ = ["TaylorRank", "check_hypotheses", "condition_number", "taylor_rank"]


class TaylorRank(NamedTuple):
    """The result of `taylor_rank`.

    The Taylor polynomials of degree `p` of all solutions span a space of dimension `needed`. Those of the
    basis's functions span a part of it, of dimension `rank`.
    """

    p: int
    rank: int
    needed: int

    @property
    def ok(self) -> bool:
        """Whether it matches all, which gives convergence like hᵖ in the DG norm."""
        return self.rank == self.needed


def taylor_rank(basis: Basis, dim: int, p: int | None = None) -> TaylorRank:
    """The paper's rank condition: can `basis` match the degree-p Taylor polynomial of every solution?

    It works for any basis, on a cell with V = 0 in the paper's units. Wavevectors that differ between
    cells get the rank of the worst. The rank is numerical, so waves that nearly coincide count as one.

    Args:
        basis: The functions.
        dim: The number of space dimensions.
        p: The degree in space and time. By default the highest that the basis's size and reach allow.
    """
    check_choice("dim", dim, (1, 2, 3))
    if not isinstance(basis, Basis):
        raise TypeError(f"basis must be a Basis such as PlaneWaves(3), not {basis!r:.60}.")
    if jnp.result_type(float) != np.float64:
        raise RuntimeError('taylor_rank needs 64-bit mode: jax.config.update("jax_enable_x64", True).')
    basis = as_written(basis, dim)
    cells = [lone_cell(dim, label=label) for label in range(_variants(basis, dim))]
    if p is None:
        most = reach_on(basis, cells[0]).degree // 2
        p = max([1, *(q for q in range(1, most + 1) if dimension(dim, q) <= size(basis, dim))])
    p = count(p, "p")
    rows = _taylor_rows(dim, p)
    ranks = [np.linalg.matrix_rank(rows @ _coefficients(basis, cell, p), tol=1e-14) for cell in cells]
    return TaylorRank(p, int(min(ranks)), len(rows))


def lone_cell(
    dim: int,
    radius: float = 1.0,
    duration: float = 1.0,
    potential: complex | Inexact[AnyArray, ""] = 0.0,
    label: int = 0,
) -> Cell:
    """A cubic cell that belongs to no mesh, in the paper's units ħ = 2m = 1."""
    fields: Any = potential + 0.0, 1.0, np.full(dim, radius + 0.0), duration + 0.0, 1.0, np.ones(dim), label
    return Cell(*jax.tree.map(np.asarray, fields))


def reach_on(basis: Basis, cell: Cell) -> Any:
    """The basis's `Reach` on a single cell, in plain numbers."""
    reach = complete(basis, jax.tree.map(lambda field: np.asarray(field)[None], cell))
    return jax.tree.map(lambda bound: np.asarray(bound).item(), reach)


def steepness(reach: Reach) -> float:
    """A bound on |k|, real or complex. It is 0 for a basis without waves."""
    bound = float(np.hypot(reach.wavenumber, reach.decay))
    # A reach is never exactly 0: a tiny number is added under its roots, to keep its gradient finite.
    return bound if bound > 1e-100 else 0.0


def as_written(basis: Basis, dim: int) -> Basis:
    """The same basis with plain plane waves, where `PlaneWaves(p)` might use their divided differences."""
    if isinstance(basis, Product):
        return Product(*(as_written(factor, 1) for factor in basis.factors), cut=basis.cut)
    if isinstance(basis, PlaneWaves) and basis.p is not None:
        return PlaneWaves(wavevectors=basis.wavevector_table(dim)[0])
    return basis


def _variants(basis: Basis, dim: int) -> int:
    """For how many regions or cells the basis has parameters of their own."""
    return len(basis.wavevector_table(dim)) if isinstance(basis, PlaneWaves) else 1


def _taylor_rows(dim: int, p: int) -> Float[NDArray, "free coefficients"]:
    """Orthonormal rows that take Taylor coefficients in space to the free ones in space and time.

    For a solution ∂ₜ = iΔ, and the derivatives with at most one ∂ₓ determine all the others.
    """
    shape, rows = (2 * p + 1,) * dim, []
    for *j, time in product(range(2), *[range(p + 1)] * dim):
        if sum(j) + time <= p:
            row = np.zeros(shape)
            for axes in product(range(dim), repeat=time):
                index = tuple(j[axis] + 2 * axes.count(axis) for axis in range(dim))
                row[index] += prod(map(factorial, index))
            rows.append(row.ravel() / np.linalg.norm(row))
    return np.linalg.qr(np.transpose(rows))[0].T


def _coefficients(basis: Basis, cell: Cell, p: int) -> Complex[NDArray, "coefficients n"]:
    """The Taylor coefficients in space of each function, by Cauchy's integral.

    They are scaled by powers of the contour's radius, so that all carry the same round-off.
    """
    reach, dim, points = reach_on(basis, cell), len(cell.radius), 2 * p + 20
    radius = (1 + p / 2) / (steepness(reach) or 1 + p / 2)
    if reach.decay > 1:  # such waves are scaled to the cell, and could underflow in the middle of a large one
        cell = lone_cell(dim, radius, radius**2, label=int(cell.label))
    circle = radius * np.exp(2j * np.pi * np.arange(points) / points)
    torus = np.stack(np.meshgrid(*[circle] * dim, indexing="ij"), -1)
    values, defect = map(np.asarray, _on_points(Held(basis), cell, torus.reshape(-1, dim)))
    sizes = abs(values).max(0) + 1e-300
    if not (abs(defect).max(0) * radius**2 <= 1e-6 * sizes).all():
        raise ValueError(
            f"{type(basis).__name__}'s functions do not all solve i uₜ + a Δu − V u = 0 at complex x. "
            "Check their frequencies, and avoid `abs` and `real` of x."
        )
    spectrum = np.fft.fftn((values / sizes).reshape(*torus.shape[:-1], -1), axes=range(dim), norm="forward")
    return spectrum[(slice(2 * p + 1),) * dim].reshape(-1, len(sizes))


@jax.jit
def _on_points(
    held: Held, cell: Cell, points: Complex[AnyArray, "q d"]
) -> tuple[Complex[Array, "q n"], Complex[Array, "few n"]]:
    """The functions at t = 0, and i uₜ + Δu at a few of the points."""
    basis, zero = held.value, jnp.zeros(())
    prepared = basis.prepare(cell)

    def u(x: Complex[Array, " d"], t: Float[Array, ""] = zero) -> Complex[Array, " n"]:
        return basis.values(x, t, prepared) + 0j

    def defect(x: Complex[Array, " d"]) -> Complex[Array, " n"]:
        hessian = jax.jacfwd(jax.jacfwd(u, holomorphic=True), holomorphic=True)(x)
        return 1j * jax.jacfwd(u, 1)(x, zero) + jnp.trace(hessian, axis1=1, axis2=2)

    return jax.vmap(u)(points), jax.vmap(defect)(points[:: len(points) // 7])


def check_hypotheses(basis: Basis, dim: int) -> None:
    """Give a `BasisWarning` if the `k` or `angles` of `PlaneWaves(p, …)` break the paper's hypotheses.

    In 1D the k must differ. In 2D and 3D their squares must differ and not vanish, and in 2D the angles
    of each ring must differ. Other bases, and traced values, are not checked.
    """
    if not isinstance(basis, PlaneWaves) or basis.p is None or is_traced(basis):
        return
    if basis.k is None and basis.angles is None:
        return
    k, angles = basis.rings(dim)
    k, faults = np.asarray(k), []
    if _repeats(k if dim == 1 else k**2):
        faults.append("two wavenumbers are equal" + " up to their sign" * (dim > 1))
    if dim > 1 and (k == 0).any():
        faults.append("a wavenumber is 0")
    if angles is not None:
        rings = np.split(np.exp(1j * np.asarray(angles)), np.arange(1, basis.p + 1) ** 2)
        faults += [f"two angles of ring {m} are equal" for m, ring in enumerate(rings) if _repeats(ring)]
    if faults:
        warn(
            BasisWarning(
                f"In PlaneWaves({basis.p}) {', and '.join(faults)}, so convergence of order {basis.p} is not "
                "assured. Choose other values, or test these with theory.taylor_rank."
            )
        )


def _repeats(values: Inexact[NDArray, " n"]) -> bool:
    gaps = abs(values[:, None] - values)[np.triu_indices(len(values), 1)]
    return bool((gaps <= 1e-12 * abs(values).max()).any())


def condition_number(
    problem: Problem, t1: float, steps: ArrayLike, basis: Basis, *, raw: bool = False
) -> float:
    """The 2-norm condition number of the slab matrix; the largest, if slabs differ in length.

    By default it is that of the matrix that `solve` factors, whose basis is orthonormal on each cell.
    With `raw` the functions are taken as they are, as in the paper; values above 1e15 are then round-off.
    """
    check_call(problem, basis, None, "double")
    if steps is None or basis is None:
        raise ValueError("condition_number needs `steps` and a `basis`, such as PlaneWaves(2).")
    basis = as_written(basis, problem.mesh.dim) if raw else basis
    clock = make_clock(problem, None, t1, steps)[0]
    return max(map(_condition, _slab_matrices(problem, basis, Flux(), clock, raw)))


def _slab_matrices(
    problem: Problem, basis: Basis, flux: Flux, clock: Clock, raw: bool = False
) -> list[sparse.csc_array]:
    """The sparse matrix for each length of slab."""
    problem = with_reference(problem, clock)
    plan = make_plan(problem, basis, clock, Options(save="final"))
    domain = Domain(on_host(problem), plan.layer)
    inputs = Inputs.of(domain, plan.sharing, basis, domain.pin(flux, basis, domain.all_cells), plan.orders)
    static = dict(time_points=plan.orders.time, raw=raw)
    made = (
        assemble(plan.layout, Held(basis), inputs, length, quick=True, **static) for length in clock.durations
    )
    return [plan.sharing.pattern.to_scipy(slab.blocks) for slab in made]


def _condition(matrix: sparse.csc_array) -> float:
    if matrix.shape[0] <= 150:
        return float(np.linalg.cond(matrix.toarray()))
    try:
        lu = splu(matrix)
    except RuntimeError:  # exactly singular
        return np.inf
    inverse = LinearOperator(matrix.shape, lu.solve, partial(lu.solve, trans="H"), dtype=complex)
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    return float(
        prod(svds(a, 1, tol=1e-2, v0=start, return_singular_vectors=False)[0] for a in (matrix, inverse))
    )
