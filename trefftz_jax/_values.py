"""Users' numbers on their way in: checked, spread over cells, and remembered for `jit`."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from ._host import concrete, namespace, take
from .mesh import Topology


def numbers(value: Any, name: str, *, real: bool = False, positive: bool = False) -> Any:
    """`value` as a finite floating array. Concrete values become NumPy, whatever JAX's precision."""
    try:
        xp = jax.numpy if any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(value)) else np
        array = xp.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.60}.") from None
    if array.dtype.kind == "c" and (real or positive):
        raise ValueError(f"{name} must be real, but it is complex.")
    array = array.astype(complex if array.dtype.kind == "c" else float)
    known = concrete(array)
    if known is not None and not np.isfinite(known).all():
        raise ValueError(f"{name} holds NaN or infinity. Give finite values.")
    if known is not None and positive and (known <= 0).any():
        raise ValueError(f"{name} must be positive, but it is {known.min():g}.")
    return array


def number(value: Any, name: str, **checks: bool) -> Any:
    """Like `numbers`, for a single one."""
    array = numbers(value, name, **checks)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, but it has shape {array.shape}.")
    return array


def count(value: Any, name: str, least: int = 1) -> int:
    """`value` as a whole number that is at least `least`."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} sets array shapes, so it cannot be traced. Pass a Python int.")
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def assign(names: list[str], mask: Callable[[str], NDArray], size: int, what: str, place: str) -> NDArray:
    """For each cell or face, which of `names` holds it: "default", or else -1, where none does."""
    labels = np.full(size, -1)
    for i, name in enumerate(names):
        if name == "default":
            continue
        chosen = mask(name)
        if (labels[chosen] >= 0).any():
            raise ValueError(
                f"{what} has two values on {np.sum(labels[chosen] >= 0)} {place}, where {name!r} overlaps "
                f"{names[labels[chosen].max()]!r}. Drop one of them, or use names that do not overlap."
            )
        labels[chosen] = i
    return np.where(labels < 0, names.index("default"), labels) if "default" in names else labels


def cell_labels(value: Any, topology: Topology, what: str, ndim: int = 0) -> NDArray:
    """Each cell's row in `table(value)`. This follows the structure of `value`, never its numbers.

    `value` is one item with `ndim` axes, one per cell, or a dict of them by region.
    """
    n = topology.n_cells
    if isinstance(value, Mapping):
        labels = assign(sorted(value), topology.region, n, what, "cells")
        if (labels < 0).any():
            raise ValueError(
                f"{what} is missing on {np.sum(labels < 0)} of {n} cells. "
                'Add the key "default" for the cells outside the regions that it names.'
            )
        return labels
    if value.ndim == ndim:
        return np.zeros(n, int)
    if value.ndim != ndim + 1 or len(value) != n:
        raise ValueError(
            f"{what} has shape {value.shape}, but the mesh has {n} cells. "
            "Give one value, one per cell in the order of mesh.centres, or a dict by region."
        )
    return np.arange(n)


def table(value: Any, ndim: int = 0) -> Any:
    """The distinct items of `value`, stacked."""
    if isinstance(value, Mapping):
        return namespace(value).stack([value[name] for name in sorted(value)])
    return value[None] if value.ndim == ndim else value


def per_cell(value: Any, topology: Topology, cells: NDArray) -> Any:
    """A scalar coefficient on the given cells."""
    return take(table(value), cell_labels(value, topology, "A coefficient")[cells])


def _typical(value: Any) -> NDArray | None:
    """Like `concrete`, but of the same shape: under `vmap`, the batch's largest member."""
    if not isinstance(value, jax.core.Tracer):
        return np.asarray(value)
    if hasattr(value, "primal"):
        return _typical(value.primal)
    batch = _typical(value.val) if hasattr(value, "batch_dim") else None  # type: ignore[attr-defined]
    if batch is None or value.batch_dim is None:
        return batch
    return max(np.moveaxis(batch, value.batch_dim, 0), key=lambda member: abs(member).sum())


class Nominal:
    """The values that a pytree's leaves had when it was built.

    Array shapes, such as quadrature orders, are chosen from these when the leaves are traced. All
    instances are equal, so new values never recompile; `Status` reports values that outgrow the shapes.
    """

    def __init__(self, tree: Any = ()) -> None:
        self.leaves = [_typical(leaf) for leaf in jax.tree.leaves(tree)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Nominal)

    def __hash__(self) -> int:
        return 0

    def restore(self, tree: Any) -> Any:
        """`tree` with NumPy leaves. A leaf that was never concrete stays as it is."""
        leaves, structure = jax.tree.flatten(tree)
        remembered = self.leaves if len(self.leaves) == len(leaves) else [None] * len(leaves)

        def best(leaf: Any, old: NDArray | None) -> Any:
            value = _typical(leaf) if isinstance(leaf, jax.Array) else leaf
            if value is not None:
                return value
            return old if old is not None and old.shape == leaf.shape else leaf

        return jax.tree.unflatten(structure, map(best, leaves, remembered))
