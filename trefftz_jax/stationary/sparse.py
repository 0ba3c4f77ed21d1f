"""Factorisations and direct solvers for block matrices, on the host."""

from functools import partial

import numpy as np
from jaxtyping import Inexact
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU, splu

from ..linalg import Pattern
from .aliases import Inverse, StateColumns

# Small systems are solved in batches of up to this many unknowns, since the overhead of a call dominates
# them.
_BATCH_UNKNOWNS = 12_000
# LAPACK's blocked algorithms need a workspace of at most this many numbers for each column.
_LAPACK_BLOCK = 64

_Systems = Inexact[NDArray, "systems blocks n n"]
_Columns = Inexact[NDArray, "systems unknowns columns"]


def factored(matrix: sparse.sparray, shift: complex = 0.0, threshold: float = 0.01) -> SuperLU:
    """SuperLU's factors of `matrix` − `shift`. With a pivoting `threshold` of 0, no rows are exchanged."""
    options = dict(permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=threshold, options={"SymmetricMode": True})
    return splu((matrix - shift * sparse.eye_array(matrix.shape[0]) if shift else matrix).tocsc(), **options)


def inverse_of_definite_line(matrix: sparse.bsr_array, shift: float) -> Inverse | None:
    """The inverse of a Hermitian `matrix` − `shift`, by LAPACK's Cholesky factorisation of a band.

    That is several times quicker than SuperLU on a small 1D mesh. The result is None unless the matrix is
    block tridiagonal and positive definite.
    """
    n, cells = matrix.blocksize[0], len(matrix.indptr) - 1
    above = matrix.indices - np.arange(cells).repeat(np.diff(matrix.indptr))
    if above.max() > 1:
        return None
    # A cell's strip holds its columns: a block of zeros, the block above the diagonal, and the diagonal one.
    # LAPACK stores each column as the 2n entries that end on the diagonal.
    strips = np.zeros((cells, 3, n, n), matrix.dtype)
    strips[matrix.indices[above >= 0], 2 - above[above >= 0]] = matrix.data[above >= 0]
    columns = np.arange(n)[:, None]
    band = strips.reshape(cells, 3 * n, n)[:, columns + 1 + np.arange(2 * n), columns].reshape(-1, 2 * n).T
    band[-1] -= shift
    upper, failure = linalg.get_lapack_funcs("pbtrf", (band,))(band)
    if failure:
        return None
    return partial(linalg.cho_solve_banded, (upper, False), check_finite=False)


def orthonormal_columns(columns: StateColumns) -> StateColumns:
    """The Q of a thin QR factorisation. On small blocks, SciPy's wrapper would cost more than LAPACK does."""
    factor, expand = linalg.get_lapack_funcs(("geqrf", "orgqr"), (columns,))
    workspace = _LAPACK_BLOCK * columns.shape[1]
    reflectors, scales, *_ = factor(columns, lwork=workspace)
    return expand(reflectors[:, : len(scales)], scales, lwork=workspace, overwrite_a=True)[0]


def batch_for(unknowns: int) -> int:
    """How many systems of that size are solved together."""
    return max(1, _BATCH_UNKNOWNS // unknowns)


def solve_each(
    pattern: Pattern,
    blocks: Inexact[NDArray, "*systems blocks n n"],
    loads: Inexact[NDArray, "*systems unknowns columns"],
    transposed: bool = False,
) -> Inexact[NDArray, "*systems unknowns columns"]:
    """Solve a batch of systems. A system whose blocks are not finite gives NaN."""
    n = blocks.shape[-1]
    unknowns = pattern.size * n
    systems = blocks.reshape(-1, *blocks.shape[-3:])
    columns = loads.reshape(len(systems), unknowns, -1)
    is_line = (
        pattern.positions.shape[1] == 1
        and abs(np.diff(pattern.ranks[0, [pattern.rows, pattern.cols]], axis=0)).max() <= 1
    )
    solved = np.zeros(columns.shape, np.result_type(blocks, loads))
    is_finite = np.isfinite(systems).all((1, 2, 3))
    solved[~is_finite] = np.nan
    needed = np.flatnonzero(is_finite & columns.any((1, 2)))
    for start in range(0, len(needed), batch_for(unknowns)):
        chosen = needed[start : start + batch_for(unknowns)]
        batch = systems if len(chosen) == len(systems) else systems[chosen]
        solver = _along_a_line if is_line and len(chosen) > 1 else _one_by_one
        solved[chosen] = solver(pattern, batch, columns[chosen], transposed)
    return solved.reshape(loads.shape)


def _one_by_one(pattern: Pattern, blocks: _Systems, loads: _Columns, transposed: bool) -> _Columns:
    mode = "T" if transposed else "N"
    return np.stack([factored(pattern.to_scipy(own)).solve(load, mode) for own, load in zip(blocks, loads)])


def _along_a_line(pattern: Pattern, blocks: _Systems, loads: _Columns, transposed: bool) -> _Columns:
    """Block tridiagonal elimination on a 1D mesh, for all systems at once."""
    n = blocks.shape[-1]
    order = np.argsort(pattern.positions[:, 0])
    place = np.argsort(order)
    rows, cols = place[pattern.rows], place[pattern.cols]
    if transposed:
        rows, cols, blocks = cols, rows, blocks.mT
    zero = np.zeros_like(blocks[:, 0])
    bands = [[zero] * 3 for _ in range(pattern.size)]
    for row, band, number in zip(rows, 1 + cols - rows, pattern.ids):
        earlier = bands[row][band]
        bands[row][band] = blocks[:, number] if earlier is zero else earlier + blocks[:, number]

    # Each cell's unknowns are expressed as a known part, minus a matrix times the next cell's unknowns.
    eliminated = [np.zeros((len(blocks), n, n + loads.shape[2]))]
    for (lower, diagonal, upper), load in zip(
        bands, loads.reshape(len(blocks), -1, n, loads.shape[2]).swapaxes(0, 1)[order]
    ):
        passed = lower @ eliminated[-1]
        known = np.concatenate([upper, load - passed[..., n:]], axis=2)
        eliminated.append(np.linalg.solve(diagonal - passed[..., :n], known))
    solved = [eliminated[0][..., n:]]
    for row_result in eliminated[:0:-1]:
        solved.append(row_result[..., n:] - row_result[..., :n] @ solved[-1])
    return np.stack(solved[:0:-1], axis=1)[:, place].reshape(loads.shape)
