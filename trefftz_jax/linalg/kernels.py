"""Dense products, written the way that XLA runs them fastest."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact
from numpy.typing import NDArray

from .._host import take


def matmul(a: Complex[Array, "*batch m k"], b: Complex[Array, "*batch k n"]) -> Complex[Array, "*batch m n"]:
    """a @ b. Large products are split into real ones, which run about 1.4 times as fast."""
    if min(*a.shape[-2:], b.shape[-1]) < 128:
        return a @ b
    # Gauss's three products: the errors stay small in norm, which is all that a solver needs.
    real, imag = a.real @ b.real, a.imag @ b.imag
    return jax.lax.complex(real - imag, (a.real + a.imag) @ (b.real + b.imag) - real - imag)


def pack(matrices: Complex[Array, "*batch m n"], rows: int = 1) -> Inexact[Array, "*batch n _"]:
    """Store matrices for many calls of `apply` with `rows` vectors each.

    Products with few vectors are bound by memory, and stream twice as fast from real storage.
    """
    if rows > 8 or matrices.shape[-1] * matrices.shape[-2] < 48**2:
        return matrices.mT
    return jnp.concatenate([matrices.real.mT, matrices.imag.mT], axis=-1)


def apply(
    packed: Inexact[Array, "*batch n _"], x: Complex[Array, "*batch rows n"]
) -> Complex[Array, "*batch rows m"]:
    """Multiply each row of x by its packed matrix."""
    rows, m = x.shape[-2], packed.shape[-1] // 2
    if jnp.iscomplexobj(packed):
        return (packed * x.mT).sum(-2, keepdims=True) if rows == 1 and x.ndim > 2 else x @ packed
    y = jnp.concatenate([x.real, x.imag], axis=-2) @ packed
    return jax.lax.complex(y[..., :rows, :m] - y[..., rows:, m:], y[..., :rows, m:] + y[..., rows:, :m])


class Tiling:
    """Items that share matrices by class, laid out in equal tiles of one class each.

    One batched product then serves all items, and reads each matrix once per tile.

    Attributes:
        classes: Each tile's class, (tiles,).
        members: Each tile's items, (tiles, size); short tiles, and spare ones, repeat the last.
        slots: Each item's place in `members.ravel()`.
        real: Which places are not repeats, (tiles, size).
    """

    def __init__(self, classes: NDArray, overhead: float = 6.0, sizes: Any = None, shares: int = 1) -> None:
        """`overhead` is the cost of reading a matrix, in products with one item, and `sizes` limits the
        choice. The tiles divide evenly into `shares`."""
        _, dense, counts = np.unique(classes, return_inverse=True, return_counts=True)
        if sizes is None:
            sizes = np.union1d(-(-np.unique(counts)[:, None] // np.arange(1, 5)), 2 ** np.arange(12))
        if shares > 1:
            sizes = [m for m in sizes if m <= max(1, len(classes) / (4 * shares))]
        self.size = size = int(min(sizes, key=lambda m: (-(-counts // m)).sum() * (m + overhead)))
        tiles = -(-counts // size)
        order = np.argsort(dense, kind="stable")
        rank = np.arange(len(classes)) - np.repeat(np.cumsum(counts) - counts, counts)
        self.slots = np.empty(len(classes), int)
        self.slots[order] = size * np.repeat(np.cumsum(tiles) - tiles, counts) + rank
        filled = np.full(-(-tiles.sum() // shares) * shares * size, -1)
        filled[self.slots[order]] = np.arange(len(classes))
        self.members = order[np.maximum.accumulate(filled)].reshape(-1, size)
        self.real = filled.reshape(-1, size) >= 0
        self.classes = classes[self.members[:, 0]]

    def untile(self, tiled: Array) -> Array:
        """From (tiles, size, …) back to (items, …)."""
        return take(tiled.reshape(-1, *tiled.shape[2:]), self.slots)
