"""Tables of indices: building them in NumPy, and applying them to NumPy or JAX arrays."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, Num, Shaped
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import coo_array

from .values import AnyArray, namespace

# From this many values on, `summed` uses a sparse matrix product, which is then faster than `np.add.at`. The
# threshold is a heuristic.
_SPARSE_SUM_SIZE = 2**15


def take(array: Shaped[AnyArray, "rows ..."], index: Int[AnyArray, "*batch"]) -> Shaped[AnyArray, "..."]:
    """`array[index]` for indices within bounds. In JAX, a known range of indices becomes a plain slice."""
    if namespace(array, index) is np:
        return array[index]
    if isinstance(index, np.ndarray):
        flat = index.ravel()
        if flat.size and np.array_equal(flat, flat[0] + np.arange(flat.size)):
            return array[flat[0] : flat[0] + flat.size].reshape(*index.shape, *array.shape[1:])
        index = index.astype(np.int32)
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def summed(
    values: Num[AnyArray, "..."], index: Int[NDArray, "*batch"], length: int
) -> Num[AnyArray, "length ..."]:
    """An array of the given `length` whose entry i is the sum of those `values` whose `index` is i."""
    xp = namespace(values)
    total = xp.zeros((length, *values.shape[index.ndim :]), values.dtype)
    if xp is jnp:
        return total.at[index].add(values)
    if values.size < _SPARSE_SUM_SIZE or values.ndim == index.ndim:
        np.add.at(total, index, values)
        return total
    sums = coo_array(
        (np.ones(index.size, values.dtype), (index.ravel() % length, np.arange(index.size))),
        (length, index.size),
    )
    return (sums.tocsr() @ values.reshape(index.size, -1)).reshape(total.shape)


def padded(array: AnyArray, length: int, axis: int = 0, mode: str = "edge") -> AnyArray:
    """Extend the array to `length` along one axis.

    The `mode` "edge" repeats its last entry, and "constant" appends zeros.
    """
    if array.shape[axis] == length:
        return array
    widths = [(0, 0)] * array.ndim
    widths[axis] = 0, length - array.shape[axis]
    return namespace(array).pad(array, widths, mode)


def classify(*keys: ArrayLike) -> tuple[Int[NDArray, " items"], Int[NDArray, " classes"]]:
    """Group items whose integer keys all agree. Returns each item's class and each class's first item.

    Classes are numbered in order of appearance, so items that all differ keep their own numbers.
    """
    count = len(np.asarray(keys[0]))
    if count == 0:
        return np.zeros(0, int), np.zeros(0, int)
    rows = np.ascontiguousarray(np.column_stack([np.reshape(k, (count, -1)) for k in keys]), np.int64)
    packed = rows if rows.shape[1] == 1 else rows.view(np.dtype((np.void, 8 * rows.shape[1])))
    _, first, inverse = np.unique(packed.ravel(), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[inverse], first[order]


def grouped(
    owner: Int[NDArray, " items"], values: Int[NDArray, " items"], owners: int, filler: int
) -> Int[NDArray, "owners width"]:
    """A table whose row i holds the sorted `values` whose `owner` is i.

    It has `owners` rows, and the shorter ones are padded with `filler`.
    """
    order = np.lexsort((values, owner))
    column = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    table = np.full((owners, column.max(initial=0) + 1), filler)
    table[owner[order], column] = values[order]
    return table


def listed(
    items: Shaped[AnyArray, "items ..."], table: Int[AnyArray, "*rows width"]
) -> Shaped[AnyArray, "..."]:
    """Look up the `items` that a table from `grouped` lists, as (…rows, width, …). Its -1 gives zeros."""
    present = table >= 0
    return jnp.where(present.reshape(*table.shape, *[1] * (items.ndim - 1)), take(items, table * present), 0)
