"""Values that users give for a whole mesh, by name or by cell, and which of them each cell or face has."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace
from .topology import Topology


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


def table(value: Any, ndim: int = 0) -> AnyArray:
    """The distinct items of `value`, stacked."""
    if isinstance(value, Mapping):
        return namespace(value).stack([value[name] for name in sorted(value)])
    return value[None] if value.ndim == ndim else value
