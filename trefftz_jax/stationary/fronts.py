"""Factors of a Hermitian matrix of large dense blocks, and its inertia, by the multifrontal method.

SuperLU works column by column. Here whole cells are eliminated at once, by products of dense matrices.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from .sparse import factored

# With fewer unknowns on a cell than this, SuperLU is quicker.
_LEAST_BLOCK = 40

Inverse = Callable[[NDArray], NDArray]


class Factors(NamedTuple):
    """`solve` applies the inverse of a matrix that has so many `negative` eigenvalues."""

    solve: Inverse
    negative: int


def hermitian_factors(matrix: sparse.csc_array, cells: int, shift: float = 0.0) -> Factors:
    """Of `matrix` − `shift`, whose unknowns belong to so many cells in turn."""
    n = matrix.shape[0] // cells
    if n < _LEAST_BLOCK:
        # With no pivoting, as many pivots are negative as eigenvalues are.
        factors = factored(matrix, shift, threshold=0.0)
        return Factors(factors.solve, int((~(factors.U.diagonal().real > 0)).sum()))
    # The transpose is stored by rows, and is the conjugate.
    blocks = matrix.T.tobsr((n, n))
    steps, negative = [], 0
    updates: dict[int, tuple] = {}
    for number, (own, border, children) in enumerate(_fronts(blocks)):
        front = _assembled(blocks, own, border, [updates.pop(child) for child in children])
        size = len(own) * n
        front[range(size), range(size)] -= shift
        inverse, count, coupling, rest = _eliminated(front, size)
        updates[number] = border, rest
        steps.append(
            (
                *((np.array(some, int)[:, None] * n + np.arange(n)).ravel() for some in (own, border)),
                inverse,
                coupling,
            )
        )
        negative += count
    return Factors(partial(_solve, steps), negative)


def _fronts(blocks: sparse.bsr_array) -> list[tuple[list[int], list[int], list[int]]]:
    """In turn: the cells that are eliminated, those that they touch, and the fronts whose rests come in."""
    cells = len(blocks.indptr) - 1
    graph = sparse.csr_array((np.ones(len(blocks.indices)), blocks.indices, blocks.indptr), (cells, cells))
    graph = (graph + graph.T).tocsr()
    ranks = factored(graph, -4.0 * cells, threshold=0.0).perm_c
    fronts: list[tuple[list[int], list[int], list[int]]] = []
    waiting: dict[int, list[int]] = {}
    for cell in np.argsort(ranks).tolist():
        children = waiting.pop(cell, [])
        touched = set(graph.indices[graph.indptr[cell] : graph.indptr[cell + 1]].tolist())
        touched = touched.union(*(fronts[child][1] for child in children))
        border = sorted((other for other in touched if ranks[other] > ranks[cell]), key=ranks.__getitem__)
        if len(children) == 1 and fronts[children[0]][1][1:] == border:
            # It touches nothing new, so it joins the front before it.
            number = children[0]
            fronts[number] = [*fronts[number][0], cell], border, fronts[number][2]
        else:
            number = len(fronts)
            fronts.append(([cell], border, children))
        if border:
            waiting.setdefault(border[0], []).append(number)
    return fronts


def _assembled(blocks: sparse.bsr_array, own: list[int], border: list[int], rests: list[tuple]) -> NDArray:
    """The upper blocks of a front: the matrix's rows for its `own` cells, and the `rests` of earlier ones."""
    n = blocks.blocksize[0]
    places = {cell: slice(j * n, (j + 1) * n) for j, cell in enumerate(own + border)}
    front = np.zeros((len(places) * n,) * 2, blocks.dtype)
    for cell in own:
        for entry in range(*blocks.indptr[cell : cell + 2]):
            if (other := blocks.indices[entry]) in places:
                front[places[cell], places[other]] = blocks.data[entry].conj()
    for cells, rest in rests:
        for i, row in enumerate(cells):
            for j, col in enumerate(cells[i:], i):
                front[places[row], places[col]] += rest[i * n : (i + 1) * n, j * n : (j + 1) * n]
    return front


def _eliminated(front: NDArray, size: int) -> tuple[Inverse, int, NDArray, NDArray]:
    """For [[A, B], [Bᴴ, C]]: the inverse of A, its negative eigenvalues' count, A⁻¹B, and C − BᴴA⁻¹B."""
    pivot, beside, rest = front[:size, :size], front[:size, size:], front[size:, size:]
    try:
        upper = linalg.cholesky(pivot, check_finite=False)
    except linalg.LinAlgError:
        pivot = np.triu(pivot, 1) + np.triu(pivot, 1).conj().T + np.diag(pivot.diagonal().real)
        middle = linalg.ldl(pivot, check_finite=False)[1]
        values = linalg.eigvalsh_tridiagonal(middle.diagonal().real, abs(middle.diagonal(1)))
        inverse = partial(linalg.lu_solve, linalg.lu_factor(pivot, check_finite=False), check_finite=False)
        coupling = inverse(beside)
        return inverse, int((values <= 0).sum()), coupling, rest - beside.conj().T @ coupling
    half = linalg.solve_triangular(upper, beside, "C", check_finite=False)
    coupling = linalg.solve_triangular(upper, half, check_finite=False)
    return (
        partial(linalg.cho_solve, (upper, False), check_finite=False),
        0,
        coupling,
        rest - half.conj().T @ half,
    )


def _solve(steps: list[tuple], loads: NDArray) -> NDArray:
    x = np.array(loads, np.result_type(loads, steps[0][3]), order="C")
    for own, border, inverse, coupling in steps:
        x[border] -= (coupling.T @ x[own].conj()).conj()
        x[own] = inverse(x[own])
    for own, border, _, coupling in steps[::-1]:
        x[own] -= coupling @ x[border]
    return x
