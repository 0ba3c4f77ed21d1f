"""Small tools for the work that is done on the host, before anything is compiled."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being transformed by JAX."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: Any) -> NDArray | None:
    """The numbers behind `value`, seen through `grad`, `jvp` and `vmap`; None under `jit`.

    Under `vmap` the result has the batch axes too, so use it for bounds and checks only.
    """
    while isinstance(value, jax.core.Tracer):
        if hasattr(value, "primal"):
            value = value.primal
        elif hasattr(value, "batch_dim"):
            value = value.val  # type: ignore[attr-defined]
        else:
            return None
    return np.asarray(value)


def classify(*keys: ArrayLike) -> tuple[NDArray, NDArray]:
    """Group items whose integer keys all agree. Returns each item's class and each class's first item.

    Classes are numbered in order of appearance, so items that all differ keep their own numbers.
    """
    count = len(np.asarray(keys[0]))
    if count == 0:
        return np.zeros(0, int), np.zeros(0, int)
    rows = np.ascontiguousarray(np.column_stack([np.reshape(k, (count, -1)) for k in keys]), np.int64)
    packed = rows.view(np.dtype((np.void, 8 * rows.shape[1]))).ravel()
    _, first, inverse = np.unique(packed, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[inverse], first[order]
