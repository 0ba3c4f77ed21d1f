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
from numpy.polynomial import legendre
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace
from .cells import CellAxis, reference_cell


class Kinetic(NamedTuple):
    """Matrices that act on the values at an axis's nodes.

    Attributes:
        matrix: The kinetic energy over ħ.
        traces: For the low and the high side of the domain, the rows that give ψ and a∂ₙψ along the outward
            normal: (2, 2, nodes).
    """

    matrix: AnyArray
    traces: AnyArray


def kinetic(
    axis: CellAxis, a: AnyArray, widening: AnyArray, impedances: AnyArray, bloch: AnyArray | None
) -> Kinetic:
    """For a = ħ/2m on each cell, Robin's θ at each end, and Bloch's wavenumber if the axis is periodic.

    Cells that have moved are wider than the axis has them, by the factors `widening`.
    """
    xp = namespace(a, widening, impedances, bloch)
    stretches = axis.stretches * widening
    parts = _gradient(axis)
    gradient: AnyArray = parts.within
    if axis.ends[0].kind == "periodic":
        phase = 1.0 if bloch is None else xp.exp(1j * bloch * np.ptp(axis.edges))
        gradient = gradient + phase * parts.from_next_period + xp.conj(phase) * parts.from_last_period
    fluxes = (a / stretches)[parts.cell_of_row, None] * gradient
    form = gradient.conj().T @ fluxes

    traces = []
    for side, (end, cell) in enumerate(zip(axis.ends, (0, -1))):
        value = parts.values[side]
        flux = (2 * side - 1) * parts.slopes[side] @ fluxes
        if end.kind == "robin":
            flux = 1j * a[cell] * impedances[side] * value
            form = form - xp.outer(value, flux)
        traces.append(xp.stack([value + 0j, flux]))
    return Kinetic(form / (axis.weights * stretches[axis.cell_of])[:, None], xp.stack(traces))


class _Gradient(NamedTuple):
    """From the values at the nodes to the coefficients of Du in each cell's orthonormal polynomials.

    Attributes:
        within, from_next_period, from_last_period: Its terms, by where the values of u come from.
        values: The rows that give û on the two sides of the domain.
        slopes: The rows that give the mean of a gradient's traces there, from its coefficients.
    """

    within: NDArray
    from_next_period: NDArray
    from_last_period: NDArray
    cell_of_row: NDArray
    values: NDArray
    slopes: NDArray


@lru_cache(maxsize=8)
def _gradient(axis: CellAxis) -> _Gradient:
    cells = len(axis.counts)
    widths = np.diff(axis.edges)
    cell_of_row = np.repeat(np.arange(cells), axis.counts + 1)
    volume = np.zeros((len(cell_of_row), axis.size))
    # For each cell's low and high end: the trace of u, and that of each polynomial φ.
    traces = np.zeros((2, cells, axis.size))
    tests = np.zeros((2, cells, len(cell_of_row)))
    for cell, count in enumerate(axis.counts.tolist()):
        rows, nodes = cell_of_row == cell, axis.cell_of == cell
        own = reference_cell(count)
        norms = np.sqrt(2 * np.arange(count + 1) + 1)
        slopes = 2 * legendre.legder(np.diag(norms)) / norms[:-1, None]
        volume[np.ix_(rows, nodes)] = slopes.T @ own.to_coefficients / np.sqrt(widths[cell])
        traces[:, cell, nodes] = own.traces
        tests[:, cell, rows] = legendre.legvander([-1, 1], count) * norms / np.sqrt(widths[cell])

    def on_faces(of_cells: NDArray, at_ends: list[float]) -> NDArray:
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
        values=values[sides],
        slopes=on_faces(tests, [1.0, 1.0])[sides],
    )
