"""The kinetic energy −∂ₓ a ∂ₓ on an axis of cells, as a discontinuous Galerkin matrix.

On each cell the gradient Du of a function u is the polynomial, of one degree more than u, for which

    ∫ Du φ = [û φ] − ∫ u φ′    for every such polynomial φ,

where û is the mean of the two traces at a face, and 0 at a wall. The form is Σ ∫ a Du Dv. The extra degree
makes Du see every jump of u, so no penalty is needed. Each cell adds a form that is positive, but for the
factor exp(−iθ) in an absorbing layer. So a free wave can never grow, however the cells are chosen.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.linalg import block_diag

from .._aliases import Scalar
from .._tracing import AnyArray, namespace
from ..mesh.quadrature import gauss
from .arrays import lagrange
from .cells import CellAxis, reference_cell


class Kinetic(NamedTuple):
    """Matrices that act on the values at an axis's nodes.

    Attributes:
        matrix: The kinetic energy over ħ.
        traces: For the low and the high side of the domain, the two rows that give ψ and the flux a∂ₙψ along
            the outward normal.
    """

    matrix: Inexact[AnyArray, "nodes nodes"]
    traces: Complex[AnyArray, "*components 2 2 nodes"]


def kinetic(
    axis: CellAxis,
    a: Float[AnyArray, " nodes"],
    widening: Float[AnyArray, "*cells"],
    impedances: Inexact[AnyArray, " 2"],
    bloch: Float[AnyArray, ""] | None,
) -> Kinetic:
    """The kinetic matrix of a scalar ψ.

    Args:
        a: ħ/2m, at each node or once for all.
        widening: The factor by which each cell has widened, if the cells have moved.
        impedances: Robin's θ at the two ends.
        bloch: The Bloch wavenumber, if the axis is periodic and has one.
    """
    xp = namespace(a, widening, impedances, bloch)
    stretches = axis.stretches * widening
    parts, gradient = _gradient(axis), _whole_gradient(axis, bloch)
    fluxes, at_ends = _times_mass(axis, a, gradient)
    fluxes = fluxes / stretches[parts.cell_of_row, None]
    form = gradient.conj().T @ fluxes

    traces = []
    for side, end in enumerate(axis.ends):
        value = parts.values[side]
        flux = (2 * side - 1) * parts.slopes[side] @ fluxes
        if end.kind == "robin":
            flux = 1j * at_ends[side] * impedances[side] * value
            form = form - xp.outer(value, flux)
        traces.append(xp.stack([value + 0j, flux]))
    return Kinetic(form / (axis.weights * stretches[axis.cell_of])[:, None], xp.stack(traces))


def joint_kinetic(
    axis: CellAxis,
    a: Float[AnyArray, "n nodes"],
    widening: Float[AnyArray, "*cells"],
    impedances: Inexact[AnyArray, "n 2"],
    bloch: Float[AnyArray, ""] | None,
    spin_orbit: Inexact[AnyArray, "n n"] | None,
) -> Kinetic:
    """The kinetic matrix of several components, with the term M(−i∂) if there is a `spin_orbit` matrix M.

    `a`, the `impedances` and the traces of the result have a leading axis for the components. The matrices
    act on a vector that lists the nodes of one component after those of another.
    """
    n = len(a)
    each = [kinetic(axis, own, widening, theta, bloch) for own, theta in zip(a, impedances)]
    xp = namespace(each, spin_orbit)
    matrices, traces = (xp.stack(parts) for parts in zip(*each))
    matrix = matrices[:, :, None] * np.eye(n)[:, None, :, None]
    traces = traces[..., None, :] * np.eye(n)[:, None, None, :, None]
    if spin_orbit is not None:
        matrix = matrix + _spin_orbit_matrix(axis, a, widening, bloch, spin_orbit)
        # The flux is a∂ψ + iMψ/2, and Neumann's and Robin's conditions hold for that.
        is_free = np.array([end.kind not in ("neumann", "robin") for end in axis.ends])
        rows = (0.5j * np.array([-1, 1]) * is_free)[:, None] * _gradient(axis).values
        traces = (
            traces + spin_orbit[:, None, None, :, None] * (np.array([[0], [1]]) * rows[:, None])[:, :, None]
        )
    return Kinetic(matrix.reshape(n * axis.size, -1), traces.reshape(n, 2, 2, -1))


def _spin_orbit_matrix(
    axis: CellAxis,
    a: Float[AnyArray, "n #nodes"],
    widening: Float[AnyArray, "*cells"],
    bloch: Scalar | None,
    spin_orbit: Inexact[AnyArray, "n n"],
) -> Complex[AnyArray, "n nodes n nodes"]:
    """The matrix of the Hermitian form −(i/2) ∫ (v̄ M Du − conj(Dv) M u).

    Some outgoing waves have an incoming phase velocity, and would grow for a while in a layer that scales ∂
    alone. So a layer scales ∂ + ia⁻¹M/2, under which no wave can grow, unless its end lists "spin_orbit" as
    `followed`.
    """
    parts, cells = _gradient(axis), np.arange(len(axis.counts))
    low, high = ("spin_orbit" in end.followed for end in axis.ends)
    is_continued = np.where(cells < axis.physical_cells.start, low, high)
    scaling = np.where(is_continued, 1, axis.stretches)
    form = parts.embedding.T @ (_whole_gradient(axis, bloch) / scaling[parts.cell_of_row, None])
    adjoint = _whole_gradient(axis, bloch).conj().T @ (parts.embedding / scaling[parts.cell_of_row, None])
    momentum = -0.5j * (form - adjoint) / (axis.weights * (axis.stretches * widening)[axis.cell_of])[:, None]
    # Completing the square leaves the term −M a⁻¹ M/4, which the layer must not scale.
    squares = (spin_orbit[:, :, None, None] * spin_orbit[None, :, :, None] / (4 * a[None, :, None])).sum(1)
    shifts = squares * (scaling**-2.0 - 1)[axis.cell_of]
    return spin_orbit[:, None, :, None] * momentum[:, None] + shifts[:, None] * np.eye(axis.size)[:, None]


def _whole_gradient(axis: CellAxis, bloch: Scalar | None) -> Inexact[AnyArray, "rows nodes"]:
    """The matrix of Du, including the terms that wrap around a periodic axis with Bloch's phase."""
    parts = _gradient(axis)
    if axis.ends[0].kind != "periodic":
        return parts.within
    phase = 1.0 if bloch is None else namespace(bloch).exp(1j * bloch * np.ptp(axis.edges))
    return parts.within + phase * parts.from_next_period + phase.conjugate() * parts.from_last_period


def _times_mass(
    axis: CellAxis, a: Float[AnyArray, " #nodes"], gradient: Inexact[AnyArray, "rows nodes"]
) -> tuple[Inexact[AnyArray, "rows nodes"], Float[AnyArray, " 2"]]:
    """The coefficients of the projection of a·Du, and a at the two ends of the axis.

    Between the nodes ln a is interpolated, so that a stays positive.
    """
    xp = namespace(a)
    if len(a) == 1:
        return a * gradient, xp.concatenate([a, a])
    onto_points, polynomials = _finer_rule(axis)
    values = xp.exp(onto_points @ xp.log(a))
    return polynomials.T @ (values[1:-1, None] * (polynomials @ gradient)), values[np.array([0, -1])]


@lru_cache(maxsize=2)
def _finer_rule(axis: CellAxis) -> tuple[Float[NDArray, "points+2 nodes"], Float[NDArray, "points rows"]]:
    """Matrices for Gauss rules with two more points than the cells have nodes, to integrate a·Du·Dv.

    The first interpolates from the nodes to the low end of the axis, the rules' points and the high end. The
    second has Du's polynomials at those points, times the square roots of the weights.
    """
    interpolations, polynomials = [], []
    for count in axis.counts.tolist():
        s, weights = gauss(count + 2)
        interpolations.append(lagrange(gauss(count)[0], s))
        norms = np.sqrt(np.outer(weights, 2 * np.arange(count + 1) + 1))
        polynomials.append(legendre.legvander(2 * s - 1, count) * norms)
    ends = block_diag(*(reference_cell(count).traces for count in axis.counts.tolist()))
    return np.vstack([ends[0], block_diag(*interpolations), ends[-1]]), block_diag(*polynomials)


class _Gradient(NamedTuple):
    """The matrices from the values at the nodes to the coefficients of Du in orthonormal polynomials.

    Attributes:
        within: The terms from values of u on the axis itself.
        from_next_period, from_last_period: On a periodic axis, the terms from the neighbouring periods.
        cell_of_row: The cell of each coefficient.
        embedding: Gives the coefficients of u itself in those polynomials.
        values: The rows that give û on the two sides of the domain.
        slopes: The rows that give the mean of a gradient's traces there, from its coefficients.
    """

    within: Float[NDArray, "rows nodes"]
    from_next_period: Float[NDArray, "rows nodes"]
    from_last_period: Float[NDArray, "rows nodes"]
    cell_of_row: Int[NDArray, " rows"]
    embedding: Float[NDArray, "rows nodes"]
    values: Float[NDArray, "2 nodes"]
    slopes: Float[NDArray, "2 rows"]


@lru_cache(maxsize=8)
def _gradient(axis: CellAxis) -> _Gradient:
    cells = len(axis.counts)
    widths = np.diff(axis.edges)
    cell_of_row = np.repeat(np.arange(cells), axis.counts + 1)
    volume, embedding = np.zeros((2, len(cell_of_row), axis.size))
    # For each cell's low and high end: the trace of u, and that of each polynomial φ.
    traces = np.zeros((2, cells, axis.size))
    tests = np.zeros((2, cells, len(cell_of_row)))
    for cell, count in enumerate(axis.counts.tolist()):
        rows, nodes = cell_of_row == cell, axis.cell_of == cell
        own = reference_cell(count)
        norms = np.sqrt(2 * np.arange(count + 1) + 1)
        slopes = 2 * legendre.legder(np.diag(norms)) / norms[:-1, None]
        volume[np.ix_(rows, nodes)] = slopes.T @ own.to_coefficients / np.sqrt(widths[cell])
        embedding[np.ix_(np.flatnonzero(rows)[:-1], nodes)] = own.to_coefficients * np.sqrt(widths[cell])
        traces[:, cell, nodes] = own.traces
        tests[:, cell, rows] = legendre.legvander([-1, 1], count) * norms / np.sqrt(widths[cell])

    def on_faces(
        of_cells: Float[NDArray, "2 cells columns"], at_ends: list[float]
    ) -> Float[NDArray, "cells+1 columns"]:
        """The mean of the two traces between cells, and the given shares of the one trace at the ends."""
        means = (of_cells[1, :-1] + of_cells[0, 1:]) / 2
        return np.vstack([at_ends[0] * of_cells[0, 0], means, at_ends[1] * of_cells[1, -1]])

    shares = {"dirichlet": 0.0, "open": 0.0, "periodic": 0.5, "neumann": 1.0, "robin": 1.0}
    values = on_faces(traces, [shares[end.kind] for end in axis.ends])
    sides = [axis.inside_cells.start, axis.inside_cells.stop]
    return _Gradient(
        within=tests[1].T @ values[1:] - tests[0].T @ values[:-1] - volume,
        from_next_period=np.outer(tests[1, -1], traces[0, 0]) / 2,
        from_last_period=-np.outer(tests[0, 0], traces[1, -1]) / 2,
        cell_of_row=cell_of_row,
        embedding=embedding,
        values=values[sides],
        slopes=on_faces(tests, [1.0, 1.0])[sides],
    )
