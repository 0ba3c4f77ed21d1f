"""Factors a Hermitian matrix of large dense blocks by the multifrontal method, and finds its inertia.

SuperLU eliminates one column at a time. Here whole cells are eliminated at once by dense matrix products,
which is faster when each cell has many unknowns.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Int
from numpy.typing import NDArray
from scipy import linalg, sparse

from ..linalg.minimum_degree import elimination
from .aliases import Inverse
from .sparse import factored, inverse_of_definite_line

# With fewer unknowns on a cell than this, SuperLU is quicker.
_LEAST_BLOCK = 40


class HermitianFactors(NamedTuple):
    """`solve` applies the matrix's inverse, and `negative` is the number of its negative eigenvalues."""

    solve: Inverse
    negative: int


class _EliminationStep(NamedTuple):
    """The cells that one front eliminates, the cells coupled to them, and [A⁻¹, A⁻¹B] of `_eliminated`."""

    own: Int[NDArray, " own"]
    border: Int[NDArray, " border"]
    inverse_and_coupling: Inexact[NDArray, "eliminated front"]


def hermitian_factors(matrix: sparse.sparray, cells: int, shift: float = 0.0) -> HermitianFactors:
    """Factor `matrix` − `shift`. The unknowns are ordered by cell, with equally many on each."""
    n = matrix.shape[0] // cells
    if n < _LEAST_BLOCK:
        if matrix.format == "bsr" and (solve := inverse_of_definite_line(matrix, shift)):
            return HermitianFactors(solve, 0)
        # With no pivoting, as many pivots are negative as eigenvalues are.
        factors = factored(matrix.tocsc(), shift, threshold=0.0)
        return HermitianFactors(factors.solve, int((~(factors.U.diagonal().real > 0)).sum()))
    # Transposing turns storage by columns into storage by rows, and conjugates a Hermitian matrix.
    blocks = matrix if matrix.format == "bsr" else matrix.T.tobsr((n, n)).conj(copy=False)
    steps, negative = [], 0
    updates: dict[int, tuple] = {}
    for number, (own, border, children) in enumerate(_fronts(blocks)):
        front = _assembled(blocks, own, border, [updates.pop(child) for child in children])
        size = len(own) * n
        front[range(size), range(size)] -= shift
        inverse_and_coupling, count, update = _eliminated(front, size)
        updates[number] = border, update
        steps.append(_EliminationStep(np.array(own), np.array(border, int), inverse_and_coupling))
        negative += count
    return HermitianFactors(partial(_solve, steps, n), negative)


def _fronts(blocks: sparse.bsr_array) -> list[tuple[list[int], list[int], list[int]]]:
    """The fronts in order of elimination.

    Each is given by the cells that it eliminates, the cells coupled to those, and the earlier fronts whose
    Schur complements it takes in.
    """
    cells = len(blocks.indptr) - 1
    graph = sparse.csr_array((np.ones(len(blocks.indices)), blocks.indices, blocks.indptr), (cells, cells))
    fronts: list[tuple[list[int], list[int], list[int]]] = []
    waiting: dict[int, list[int]] = {}
    for cell, border in elimination((graph + graph.T).tocsr()).items():
        children = waiting.pop(cell, [])
        if len(children) == 1 and fronts[children[0]][1][1:] == border:
            # This cell is coupled to no new cells, so it joins the previous front.
            number = children[0]
            fronts[number] = [*fronts[number][0], cell], border, fronts[number][2]
        else:
            number = len(fronts)
            fronts.append(([cell], border, children))
        if border:
            waiting.setdefault(border[0], []).append(number)
    return fronts


def _assembled(
    blocks: sparse.bsr_array, own: list[int], border: list[int], updates: list[tuple]
) -> Inexact[NDArray, "front front"]:
    """The upper blocks of a front: the matrix's rows for its `own` cells, plus earlier fronts' `updates`."""
    n = blocks.blocksize[0]
    places = {cell: slice(j * n, (j + 1) * n) for j, cell in enumerate(own + border)}
    front = np.zeros((len(places) * n,) * 2, blocks.dtype)
    for cell in own:
        for entry in range(*blocks.indptr[cell : cell + 2]):
            if (other := blocks.indices[entry]) in places:
                front[places[cell], places[other]] = blocks.data[entry]
    for cells, update in updates:
        for i, row in enumerate(cells):
            for j, col in enumerate(cells[i:], i):
                front[places[row], places[col]] += update[i * n : (i + 1) * n, j * n : (j + 1) * n]
    return front


def _eliminated(
    front: Inexact[NDArray, "front front"], size: int
) -> tuple[Inexact[NDArray, "eliminated front"], int, Inexact[NDArray, "rest rest"]]:
    """For [[A, B], [Bᴴ, C]]: the matrix [A⁻¹, A⁻¹B], A's count of negative eigenvalues, and C − BᴴA⁻¹B."""
    pivot, beside, rest = front[:size, :size], front[:size, size:], front[size:, size:]
    # SciPy's wrappers would cost more than these small factorisations do.
    cholesky, invert = linalg.get_lapack_funcs(("potrf", "trtri"), (front,))
    upper, failure = cholesky(pivot)
    if not failure:
        root = invert(upper, overwrite_c=True)[0]
        half = root.conj().T @ beside
        rest -= half.conj().T @ half
        return root @ np.hstack([root.conj().T, half]), 0, rest
    pivot = np.triu(pivot, 1) + np.triu(pivot, 1).conj().T + np.diag(pivot.diagonal().real)
    middle = linalg.ldl(pivot, check_finite=False)[1]
    values = linalg.eigvalsh_tridiagonal(middle.diagonal().real, abs(middle.diagonal(1)))
    both = linalg.lu_solve(linalg.lu_factor(pivot), np.hstack([np.eye(size), beside]))
    return both, int((values <= 0).sum()), rest - beside.conj().T @ both[:, size:]


def _solve(
    steps: list[_EliminationStep], n: int, loads: Inexact[NDArray, "unknowns *columns"]
) -> Inexact[NDArray, "unknowns *columns"]:
    """Forward and back substitution.

    The forward pass works on the conjugate of the loads, which avoids conjugating the large factors.
    """
    x = np.array(loads.conj(), np.result_type(loads, steps[0].inverse_and_coupling), order="C")
    width = x[0].size
    x = x.reshape(-1, n, width)
    for own, border, matrix in steps:
        images = (matrix.T @ x[own].reshape(-1, width)).reshape(-1, n, width)
        x[own] = images[: len(own)]
        x[border] -= images[len(own) :]
    x = x.conj()
    for own, border, matrix in steps[::-1]:
        x[own] -= (matrix[:, len(matrix) :] @ x[border].reshape(-1, width)).reshape(-1, n, width)
    return x.reshape(loads.shape)
