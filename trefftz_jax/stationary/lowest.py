"""The lowest eigenpairs of a sparse symmetric matrix, by a block Krylov method on its shifted inverse.

A block holds every member of a degenerate level that is asked for, which a single Lanczos vector does not.
The shift closes in on the lowest level, and the signs of the pivots prove that it stays below. Where a
cluster of levels still slows the iteration down, the block grows until it holds the cluster.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

_SPARE = 3
_CYCLES = 40
# A cycle takes up to so many products, within about so many numbers.
_DEPTH = 10
_NUMBERS = 4e7
# Relative residuals under this are round-off once they stop falling.
_ROUND_OFF = 1e-7

Inverse = Callable[[NDArray], NDArray]


class Levels(NamedTuple):
    """Rising `values`, their `vectors` (size, n), and how far a few more levels `spread` above the first."""

    values: NDArray
    vectors: NDArray
    spread: float


def lowest(
    matrix: sparse.csc_array,
    n: int,
    floor: float,
    tol: float,
    guess: Levels | None,
    rows: NDArray | None = None,
) -> Levels:
    """The `n` lowest, to a relative residual `tol`.

    Args:
        floor: About the lowest value that there can be.
        guess: The levels of a similar matrix.
        rows: Those of its rows that this matrix has, if its vectors are to be started from.
    """
    size = matrix.shape[0]
    random = np.random.default_rng(0)
    block = random.normal(size=(size, min(n + _SPARE, size)))
    if guess is None:
        shift, inverse = _below(matrix, floor, 1e-4 * abs(matrix.diagonal() - floor).min())
    else:
        shift, inverse = _below(matrix, guess.values[0], max(0.3 * guess.spread, 1e-9 * abs(guess.values[0])))
        if rows is not None:
            block[:, :n] = guess.vectors[rows]

    before = np.inf
    for _ in range(_CYCLES):
        inverses, block, residuals = _cycle(inverse, block)
        values = shift + 1 / inverses
        spread = values[-1] - values[0]
        worst = residuals[:n].max()
        stalled = worst > before / 10
        if worst <= max(tol, 1e-14) or (stalled and worst < _ROUND_OFF):
            return Levels(values[:n], block[:, :n], spread)
        before = worst
        margin = max(0.3 * spread, 0.01 * (values[0] - shift), 1e-11 * abs(values[0]))
        if (
            values[0] - shift > 10 * margin
            and (closer := _below(matrix, values[0], margin))[0] > (shift + values[0]) / 2
        ):
            (shift, inverse), before = closer, np.inf
        elif stalled:
            more = min(block.shape[1], size - block.shape[1])
            block = np.hstack([block, random.normal(size=(size, more))])
            before = np.inf if more else before
    raise RuntimeError(
        f"The eigenstates did not converge: their residual is still {worst:.0e}. The levels may be too crowded, "
        "or V may span too many orders of magnitude. Raise `tol`, or lower the walls."
    )


def _below(matrix: sparse.csc_array, value: float, margin: float) -> tuple[float, Inverse]:
    """A shift under every eigenvalue, from `margin` under `value` downwards, and the inverse there."""
    options = dict(permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    margin = max(margin, 1e-300)
    for attempt in range(60):
        shift = value - margin
        factors = splu((matrix - shift * sparse.eye_array(matrix.shape[0])).tocsc(), **options)
        if (factors.U.diagonal() > 0).all():
            return shift, factors.solve
        margin *= 4 ** min(attempt + 1, 4)
    raise RuntimeError("The Hamiltonian has no lowest level. Look for a singular point of V, or a flat cell.")


def _cycle(inverse: Inverse, block: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """As many of the inverse's largest Ritz values as the block is wide, their vectors and their residuals."""
    size, width = block.shape
    depth = int(np.clip(min(_NUMBERS / block.size, 400 / width), 3, _DEPTH))
    if depth * width >= size:
        basis = np.eye(size)
        images = inverse(basis)
    else:
        basis = np.empty((size, depth * width), order="F")
        images = np.empty_like(basis)
        for start in range(0, depth * width, width):
            # Twice, since what is left of a converged vector is round-off, and not orthogonal.
            for _ in range(2):
                block = linalg.qr(block - basis[:, :start] @ (basis[:, :start].T @ block), mode="economic")[0]
            basis[:, start : start + width] = block
            images[:, start : start + width] = block = inverse(block)
    projected = basis.T @ images
    values, mixtures = (part[..., ::-1][..., :width] for part in linalg.eigh((projected + projected.T) / 2))
    values = np.maximum(values, 1e-300)
    vectors = basis @ mixtures
    images = images @ mixtures
    residuals = np.linalg.norm(images - vectors * values, axis=0) / values
    return values, vectors, residuals
