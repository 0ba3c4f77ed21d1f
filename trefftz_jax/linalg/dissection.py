"""A multifrontal solver: one batch of dense products per level of a nested dissection tree."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._host import take
from .blocks import Pattern
from .kernels import apply, matmul, pack
from .solver import DirectSolver
from .tree import Level, levels


class Dissection(DirectSolver):
    """Each front [[A, B], [C, D]] keeps CA⁻¹ and [A⁻¹, −A⁻¹B], and passes D − CA⁻¹B to its parent.

    Congruent fronts are factored once, so on a grid the lower levels cost almost nothing.
    """

    def __init__(self, pattern: Pattern, n: int) -> None:
        # Larger leaves mean fewer levels to compile, and cost little while the blocks are small.
        leaf = int(np.clip(128 // n, 2, 32))
        super().__init__(pattern, leaf)
        self.levels = levels(pattern, leaf)

    def memory(self, n: int) -> int:
        stored, front = 0, 0
        for level in self.levels:
            s, b = level.pivots.shape[1], level.border.shape[1]
            stored += len(level.tiling.classes) * s * (s + 2 * b)
            front = max(front, len(level.children) * (s + b) ** 2)
        return (stored + 3 * front) * n * n

    def factor(self, blocks: Array) -> Any:
        n = blocks.shape[-1]
        blocks = jnp.concatenate([blocks, jnp.eye(n, dtype=blocks.dtype)[None]])
        factors, update = [], None
        for level in self.levels:
            front, s = _front(level, blocks, update), level.pivots.shape[1] * n
            inverse = jnp.linalg.inv(front[:, :s, :s])
            lower, upper = matmul(front[:, s:, :s], inverse), matmul(inverse, front[:, :s, s:])
            update = front[:, s:, s:] - matmul(lower, front[:, :s, s:])
            kept = lower, jnp.concatenate([inverse, -upper], axis=-1)
            factors.append([take(pack(m, level.tiling.size), level.tiling.classes) for m in kept])
        return factors

    def substitute(self, factors: Any, b: Array) -> Array:
        size, n = b.shape

        def product(level: Level, packed: Array, x: Array, rows: np.ndarray) -> Array:
            tiled = take(x, rows[level.tiling.members]).reshape(*level.tiling.members.shape, -1)
            return level.tiling.untile(apply(packed, tiled)).reshape(-1, n)

        # Padding reads and writes one spare row, which only ever receives zeros.
        x = jnp.concatenate([b, jnp.zeros_like(b[:1])])
        for level, (lower, _) in zip(self.levels, factors):
            if level.border.size:
                x = x.at[level.border.ravel()].add(-product(level, lower, x, level.pivots))
        for level, (_, upper) in zip(self.levels[::-1], factors[::-1]):
            solved = product(level, upper, x, np.hstack([level.pivots, level.border]))
            real = np.flatnonzero(level.pivots < size)
            x = x.at[level.pivots.ravel()[real]].set(take(solved, real), unique_indices=True)
        return x[:size]


def _front(level: Level, blocks: Array, update: Array | None) -> Complex[Array, "classes rows rows"]:
    """The dense front of each class: its own blocks plus its children's updates."""
    n, (classes, _, m) = blocks.shape[-1], level.sources.shape
    own, i, j, ids = level.entries.T
    front = jnp.zeros((classes, m, m, n, n), blocks.dtype)
    if update is not None and update.size:
        b = update.shape[-1] // n
        update = update.reshape(-1, b, n, b, n).swapaxes(2, 3).reshape(-1, n, n)
        for child, source in zip(level.children.T, level.sources.swapaxes(0, 1)):
            rows, cols = source[:, :, None], source[:, None, :]
            present = (rows >= 0) & (cols >= 0)
            index = present * ((child[:, None, None] * b + rows) * b + cols)
            front += jnp.where(present[..., None, None], take(update, index), 0)
    front = front.at[own, i, j].add(take(blocks, ids % len(blocks)))
    return front.swapaxes(2, 3).reshape(classes, m * n, m * n)
