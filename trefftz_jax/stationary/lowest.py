"""The lowest eigenpairs of a sparse Hermitian matrix, by a block Krylov method on its shifted inverse.

A block of vectors finds every member of a degenerate level, which a single Lanczos vector does not. The shift
is moved towards the lowest level, and the signs of the pivots prove that it stays below. If a cluster of
levels still slows the iteration down, the block is widened until it holds the whole cluster.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from .aliases import Inverse, StateColumns
from .fronts import hermitian_factors
from .sparse import orthonormal_columns

# The constants of this iteration are heuristics.

# The block has this many more vectors than the number of levels that were asked for.
_EXTRA_VECTORS = 3
# For more levels than this, Lanczos's method needs far fewer solves than a block, and is tried first.
_MANY_LEVELS = 8
_MOST_CYCLES = 40
# Between restarts, the Krylov space grows by up to `_DEPTH` blocks, and to about `_KRYLOV_ENTRIES` numbers.
_DEPTH = 10
_KRYLOV_ENTRIES = 4e7
# If starting vectors are given they are nearly right, so the first cycle is shorter.
_DEPTH_FROM_GUESS = 3
# The shift stays below the lowest level by at least this multiple of the round-off.
_SHIFT_CLEARANCE = 1e5


class Levels(NamedTuple):
    """Eigenvalues in rising order, and their `vectors` in columns.

    Attributes:
        spread: The distance from the first eigenvalue to the last one in the block.
        width: The number of vectors in that block, or 0 if no block was used.
        round_off: An estimate of the error of the values that is due to round-off in the matrix.
    """

    values: Float[NDArray, " m"]
    vectors: Inexact[NDArray, "unknowns *m"]
    spread: float
    width: int = 0
    round_off: float = 0.0

    @classmethod
    def guess(cls, floor: float, gap: float) -> "Levels":
        """A start for `lowest` without vectors, from estimates of the lowest level and the gap above it."""
        return cls(np.array([floor]), np.zeros(0), float(gap))


def lowest(matrix: sparse.sparray, cells: int, n: int, tol: float, guess: Levels) -> Levels:
    """The `n` lowest eigenpairs, to the relative residual `tol`. The unknowns are ordered by cell.

    `guess` estimates the first value and the spread. If its vectors have the right size, they are the start.
    """
    size = matrix.shape[0]
    random = np.random.default_rng(0)
    block = random.normal(size=(size, min(max(n + _EXTRA_VECTORS, guess.width), size))).astype(matrix.dtype)
    depth = _DEPTH
    if len(guess.vectors) == size:
        depth = _DEPTH_FROM_GUESS
        block[:, :n] = guess.vectors
    shift, inverse = _below(
        matrix, cells, guess.values[0], max(0.3 * guess.spread, _SHIFT_CLEARANCE * guess.round_off)
    )
    # On a complex matrix ARPACK runs Arnoldi's method, whose vectors are not orthogonal within a level.
    many = n > _MANY_LEVELS and size > 4 * n and matrix.dtype.kind == "f"
    if many and not guess.width and (found := _by_lanczos(matrix, cells, n, shift, inverse)):
        return found
    block = inverse(block)

    before = np.inf
    for _ in range(_MOST_CYCLES):
        inverses, block, residuals = _cycle(inverse, block, depth)
        depth = _DEPTH
        values = shift + 1 / inverses
        spread = values[-1] - values[0]
        worst = residuals[:n].max()
        stalled = worst > before / 3
        # Levels that lie closer than the round-off may mix.
        round_off = _round_off(matrix, block[:, :n])
        allowed = max(tol, 1e-14) + (100 if stalled else 1) * round_off * inverses[:n]
        if (residuals[:n] <= allowed).all() or block.shape[1] == size:
            return Levels(values[:n], block[:, :n], spread, block.shape[1], round_off)
        before = worst
        margin = max(0.3 * spread, 0.01 * (values[0] - shift), _SHIFT_CLEARANCE * round_off)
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


def _round_off(matrix: sparse.sparray, vectors: StateColumns) -> float:
    return np.finfo(float).eps * (abs(vectors) * (abs(matrix) @ abs(vectors))).sum(0).max()


def _by_lanczos(matrix: sparse.sparray, cells: int, n: int, shift: float, inverse: Inverse) -> Levels | None:
    """ARPACK's result, or None if it converges slowly or the pivots show that it has missed a level."""
    start = inverse(np.random.default_rng(0).normal(size=matrix.shape[0]))
    try:
        inverses, vectors = eigsh(
            LinearOperator(matrix.shape, inverse, dtype=float), n + _EXTRA_VECTORS, v0=start, maxiter=12
        )
    except ArpackError:
        return None
    order = np.argsort(-inverses)
    values = shift + 1 / inverses[order]
    vectors = vectors[:, order[:n]]
    spread = values[-1] - values[0]
    round_off = _round_off(matrix, vectors)
    level = values[n - 1] - max(1e-7 * spread, 100 * round_off)
    complete = hermitian_factors(matrix, cells, level).negative == (values < level).sum()
    return Levels(values[:n], vectors, spread, 0, round_off) if complete else None


def _below(matrix: sparse.sparray, cells: int, value: float, margin: float) -> tuple[float, Inverse]:
    """A shift below every eigenvalue, and the inverse there. The search goes down from `value` − `margin`."""
    margin = max(margin, 1e-300)
    for attempt in range(60):
        shift = value - margin
        factors = hermitian_factors(matrix, cells, shift)
        if not factors.negative:
            return shift, factors.solve
        margin *= 4 ** min(attempt + 1, 4)
    raise RuntimeError("The Hamiltonian has no lowest level. Look for a singular point of V, or a flat cell.")


def _cycle(
    inverse: Inverse, block: StateColumns, deepest: int
) -> tuple[Float[NDArray, " m"], StateColumns, Float[NDArray, " m"]]:
    """One Krylov cycle. Returns the inverse's largest Ritz values, their vectors, and their residuals."""
    size, width = block.shape
    depth = min(deepest, max(4, int(min(_KRYLOV_ENTRIES / block.size, 800 / width))))
    if depth * width >= size:
        basis = np.eye(size, dtype=block.dtype)
        images = inverse(basis)
    else:
        basis = np.empty((size, depth * width), block.dtype, order="F")
        images = np.empty_like(basis)
        for start in range(0, depth * width, width):
            # Orthogonalise twice: the first pass leaves only round-off of a converged vector, and that is not
            # orthogonal to the basis.
            for _ in range(2 if start else 1):
                shares = (block.conj().T @ basis[:, :start]).conj().T
                block = orthonormal_columns(block - basis[:, :start] @ shares)
            basis[:, start : start + width] = block
            images[:, start : start + width] = block = inverse(block)
    projected = basis.conj().T @ images
    ritz_pairs = np.linalg.eigh((projected + projected.conj().T) / 2)
    values, mixtures = (part[..., ::-1][..., :width] for part in ritz_pairs)
    values = np.maximum(values, 1e-300)
    vectors = basis @ mixtures
    images = images @ mixtures
    residuals = np.linalg.norm(images - vectors * values, axis=0) / values
    # The images are returned as the vectors, since the inverse has damped their error inside high walls.
    return values, images / np.linalg.norm(images, axis=0), residuals
