"""The lowest eigenpairs of a sparse Hermitian matrix, by a block Krylov method on its shifted inverse.

A block holds every member of a degenerate level that is asked for, which a single Lanczos vector does not.
The shift closes in on the lowest level, and the signs of the pivots prove that it stays below. Where a
cluster of levels still slows the iteration down, the block grows until it holds the cluster.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from .fronts import Inverse, hermitian_factors

_SPARE = 3
# For more levels than this, a single vector needs far fewer products than a block, and is tried first.
_MANY = 8
_CYCLES = 40
# A cycle takes up to so many products, within about so many numbers.
_DEPTH = 10
_NUMBERS = 4e7
# Vectors to start from are nearly right, so the first cycle is then short.
_DEPTH_FROM_GUESS = 3
# The shift stays this multiple of the round-off below the lowest level.
_CLEAR = 1e5


class Levels(NamedTuple):
    """Rising `values`, and their `vectors` (size, n).

    Attributes:
        spread: From the first value to the last of a block of that `width`.
        noise: What the round-off in the matrix does to the values.
    """

    values: NDArray
    vectors: NDArray
    spread: float
    width: int = 0
    noise: float = 0.0

    @classmethod
    def guess(cls, floor: float, gap: float) -> "Levels":
        return cls(np.array([floor]), np.zeros(0), float(gap))


def lowest(matrix: sparse.sparray, cells: int, n: int, tol: float, guess: Levels) -> Levels:
    """The `n` lowest, to a relative residual `tol`. The unknowns belong to so many `cells` in turn.

    `guess` has about the first value and the spread, and perhaps vectors of this size to start from.
    """
    size = matrix.shape[0]
    random = np.random.default_rng(0)
    block = random.normal(size=(size, min(max(n + _SPARE, guess.width), size))).astype(matrix.dtype)
    depth = _DEPTH
    if len(guess.vectors) == size:
        depth = _DEPTH_FROM_GUESS
        block[:, :n] = guess.vectors
    shift, inverse = _below(matrix, cells, guess.values[0], max(0.3 * guess.spread, _CLEAR * guess.noise))
    # On a complex matrix ARPACK runs Arnoldi's method, whose vectors are not orthogonal within a level.
    many = n > _MANY and size > 4 * n and matrix.dtype.kind == "f"
    if many and not guess.width and (found := _by_lanczos(matrix, cells, n, shift, inverse)):
        return found
    block = inverse(block)

    before = np.inf
    for _ in range(_CYCLES):
        inverses, block, residuals = _cycle(inverse, block, depth)
        depth = _DEPTH
        values = shift + 1 / inverses
        spread = values[-1] - values[0]
        worst = residuals[:n].max()
        stalled = worst > before / 3
        # Levels that lie closer than the round-off may mix.
        noise = _noise(matrix, block[:, :n])
        allowed = max(tol, 1e-14) + (100 if stalled else 1) * noise * inverses[:n]
        if (residuals[:n] <= allowed).all() or block.shape[1] == size:
            return Levels(values[:n], block[:, :n], spread, block.shape[1], noise)
        before = worst
        margin = max(0.3 * spread, 0.01 * (values[0] - shift), _CLEAR * noise)
        closer = _below(matrix, cells, values[0], margin) if values[0] - shift > 10 * margin else None
        if closer is not None and closer[0] > (shift + values[0]) / 2:
            shift, inverse = closer
            before = np.inf
        elif stalled:
            more = min(block.shape[1], size - block.shape[1])
            block = np.hstack([block, random.normal(size=(size, more))])
            before = np.inf if more else before
    raise RuntimeError(
        f"The eigenstates did not converge: their residual is still {worst:.0e}. The levels may be too "
        "crowded, or V may span too many orders of magnitude. Raise `tol`, or lower the walls."
    )


def _noise(matrix: sparse.sparray, vectors: NDArray) -> float:
    return np.finfo(float).eps * (abs(vectors) * (abs(matrix) @ abs(vectors))).sum(0).max()


def _by_lanczos(matrix: sparse.sparray, cells: int, n: int, shift: float, inverse: Inverse) -> Levels | None:
    """ARPACK's answer, if it comes soon and the pivots confirm that no level was passed over."""
    start = inverse(np.random.default_rng(0).normal(size=matrix.shape[0]))
    try:
        inverses, vectors = eigsh(
            LinearOperator(matrix.shape, inverse, dtype=float), n + _SPARE, v0=start, maxiter=12
        )
    except ArpackError:
        return None
    order = np.argsort(-inverses)
    values = shift + 1 / inverses[order]
    vectors = vectors[:, order[:n]]
    spread = values[-1] - values[0]
    noise = _noise(matrix, vectors)
    level = values[n - 1] - max(1e-7 * spread, 100 * noise)
    complete = hermitian_factors(matrix, cells, level).negative == (values < level).sum()
    return Levels(values[:n], vectors, spread, 0, noise) if complete else None


def _below(matrix: sparse.sparray, cells: int, value: float, margin: float) -> tuple[float, Inverse]:
    """A shift under every eigenvalue, from `margin` under `value` downwards, and the inverse there."""
    margin = max(margin, 1e-300)
    for attempt in range(60):
        shift = value - margin
        factors = hermitian_factors(matrix, cells, shift)
        if not factors.negative:
            return shift, factors.solve
        margin *= 4 ** min(attempt + 1, 4)
    raise RuntimeError("The Hamiltonian has no lowest level. Look for a singular point of V, or a flat cell.")


def _cycle(inverse: Inverse, block: NDArray, deepest: int) -> tuple[NDArray, NDArray, NDArray]:
    """The inverse's largest Ritz values, as many as the block is wide; their vectors; their residuals."""
    size, width = block.shape
    depth = min(deepest, max(4, int(min(_NUMBERS / block.size, 800 / width))))
    if depth * width >= size:
        basis = np.eye(size, dtype=block.dtype)
        images = inverse(basis)
    else:
        basis = np.empty((size, depth * width), block.dtype, order="F")
        images = np.empty_like(basis)
        for start in range(0, depth * width, width):
            # Twice, since what is left of a converged vector is round-off, and not orthogonal.
            for _ in range(2):
                shares = (block.conj().T @ basis[:, :start]).conj().T
                block = linalg.qr(block - basis[:, :start] @ shares, mode="economic", check_finite=False)[0]
            basis[:, start : start + width] = block
            images[:, start : start + width] = block = inverse(block)
    projected = basis.conj().T @ images
    values, mixtures = (
        part[..., ::-1][..., :width] for part in linalg.eigh((projected + projected.conj().T) / 2)
    )
    values = np.maximum(values, 1e-300)
    vectors = basis @ mixtures
    images = images @ mixtures
    residuals = np.linalg.norm(images - vectors * values, axis=0) / values
    # The images are purer: a high wall leaves nothing in them.
    return values, images / np.linalg.norm(images, axis=0), residuals
