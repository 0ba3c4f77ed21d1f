"""A multifrontal solver: one batch of dense products per level of a nested dissection tree."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from .._tracing import AnyArray, namespace, take
from .blocks import BlockVector, DistinctBlocks, Pattern
from .kernels import PackedMatrices, apply, matmul, pack
from .solver import DirectSolver
from .tree import FrontLevel, levels

# The unknowns in a leaf. Larger leaves mean fewer levels to compile, and cost little up to this size.
_LEAF = 128


class Dissection(DirectSolver):
    """Nested dissection. Congruent fronts are factored once, so on a grid the lower levels cost little.

    A front is a dense matrix [[A, B], [C, D]], where A belongs to the rows that it eliminates. It stores CA⁻¹
    and [A⁻¹, −A⁻¹B], and passes the Schur complement D − CA⁻¹B to its parent.
    """

    levels: list[FrontLevel]
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, pattern: Pattern, n: int) -> "Dissection":
        return cls(levels(pattern, int(np.clip(_LEAF // n, 2, 32))), pattern.size)

    @property
    def rows(self) -> int:
        return self.size

    def memory(self, n: int) -> int:
        stored = sum(
            len(level.tiling.classes) * level.pivot_rows * (level.pivot_rows + 2 * level.border_rows)
            for level in self.levels
        )
        front = max(
            len(level.children) * (level.pivot_rows + level.border_rows) ** 2 for level in self.levels
        )
        return (stored + 3 * front) * n * n

    def work(self, n: int) -> float:
        """About how many complex multiplications `factor` takes."""
        return (
            sum(
                len(level.children) * level.pivot_rows * (level.pivot_rows + level.border_rows) ** 2
                for level in self.levels
            )
            * n**3
        )

    def factor(self, blocks: DistinctBlocks) -> list[list[PackedMatrices]]:
        n = blocks.shape[-1]
        blocks = jnp.concatenate([blocks, jnp.eye(n, dtype=blocks.dtype)[None]])
        factors = []
        update = None
        for level in self.levels:
            front = _front(level, blocks, update)
            s = level.pivot_rows * n
            inverse = jnp.linalg.inv(front[:, :s, :s])
            lower = matmul(front[:, s:, :s], inverse)
            upper = matmul(inverse, front[:, :s, s:])
            update = front[:, s:, s:] - matmul(lower, front[:, :s, s:])
            kept = lower, jnp.concatenate([inverse, -upper], axis=-1)
            factors.append([take(pack(m, level.tiling.size), level.tiling.classes) for m in kept])
        return factors

    def substitute(self, factors: list[list[PackedMatrices]], b: BlockVector) -> BlockVector:
        size, n = b.shape

        def product(
            level: FrontLevel, packed: PackedMatrices, x: BlockVector, rows: Int[AnyArray, "fronts rows"]
        ) -> BlockVector:
            tiled = take(x, level.tiling.tile(rows)).reshape(*level.tiling.members.shape, -1)
            return level.tiling.untile(apply(packed, tiled)).reshape(-1, n)

        # Padding reads and writes one spare row, which only ever receives zeros. Every row is a pivot
        # once, so adding to zeros sets it; on a GPU that is far faster than a complex `set`.
        y = jnp.concatenate([b, jnp.zeros_like(b[:1])])
        for level, (lower, _) in zip(self.levels, factors):
            if level.border_rows:
                y = y.at[level.border.ravel()].add(-product(level, lower, y, level.pivots))
        # The solution is stored in one array with y, after it, so that one gather reads from both.
        both = jnp.concatenate([y, jnp.zeros_like(y)])
        for level, (_, upper) in zip(self.levels[::-1], factors[::-1]):
            rows = namespace(level).hstack([level.pivots, size + 1 + level.border])
            both = both.at[size + 1 + level.pivots.ravel()].add(product(level, upper, both, rows))
        return both[size + 1 : -1]


def _front(
    level: FrontLevel, blocks: DistinctBlocks, update: Complex[Array, "children border border"] | None
) -> Complex[Array, "classes rows rows"]:
    """The dense front of each class: its own blocks plus its children's updates."""
    n = blocks.shape[-1]
    classes, _, m = level.sources.shape
    own, i, j, ids = level.entries.T
    front = jnp.zeros((classes, m, m, n, n), blocks.dtype)
    if update is not None and update.size:
        b = update.shape[-1] // n
        update = update.reshape(-1, b, n, b, n).swapaxes(2, 3).reshape(-1, n, n)
        for child, source in zip(level.children.T, level.sources.swapaxes(0, 1)):
            rows = source[:, :, None]
            cols = source[:, None, :]
            present = (rows >= 0) & (cols >= 0)
            index = present * ((child[:, None, None] * b + rows) * b + cols)
            front += jnp.where(present[..., None, None], take(update, index), 0)
    front = front.at[own, i, j].add(take(blocks, ids % len(blocks)))
    return front.swapaxes(2, 3).reshape(classes, m * n, m * n)
