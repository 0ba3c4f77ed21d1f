"""Small tools for the work that is done on the host, before anything is compiled."""

import hashlib
from collections.abc import Iterable
from functools import cached_property
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

Module = TypeVar("Module")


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


def namespace(*trees: Any) -> Any:
    """NumPy if no leaf belongs to JAX, so that constants stay concrete even inside a trace."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def take(array: Any, index: NDArray) -> Any:
    """`array[index]` for a known index; a plain slice where the index is a range."""
    if isinstance(array, np.ndarray):
        return array[index]
    flat = index.ravel()
    if flat.size and np.array_equal(flat, flat[0] + np.arange(flat.size)):
        return array[flat[0] : flat[0] + flat.size].reshape(*index.shape, *array.shape[1:])
    return array.at[index.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Static:
    """A host object that is hashed and compared by its content, so that `jit` may hold it as static."""

    _parts: tuple = ()

    def identify(self, *parts: Any) -> None:
        """Name the arrays, and the values with a faithful `repr`, that determine the object."""
        self._parts = parts

    def _content(self) -> Iterable[Any]:
        """The same, for frozen classes to override."""
        return self._parts

    @cached_property
    def digest(self) -> bytes:
        state = hashlib.sha256()
        for item in self._content():
            if isinstance(item, np.ndarray):
                state.update(f"{item.dtype}{item.shape}".encode() + item.tobytes())
            else:
                state.update(repr(item).encode())
        return state.digest()

    def __hash__(self) -> int:
        return int.from_bytes(self.digest[:7])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and type(other) is type(self) and self.digest == other.digest


def replaced(module: Module, **fields: Any) -> Module:
    """A copy of a module with other fields. Its constructor, and so its checks, are not run."""
    new = object.__new__(type(module))
    new.__dict__.update(module.__dict__ | fields)
    return new


def grouped(owner: NDArray, values: NDArray, owners: int, filler: int) -> NDArray:
    """The values of each owner, sorted, in a padded table."""
    order = np.lexsort((values, owner))
    column = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    table = np.full((owners, column.max(initial=0) + 1), filler)
    table[owner[order], column] = values[order]
    return table
