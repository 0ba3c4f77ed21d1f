"""Data that users give as one value, as one value per cell, or as a dict by region or boundary.

`table` stacks the given values, and `cell_labels` says which row of that table applies to each cell.
"""

from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Bool, Int, Shaped
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace
from .topology import Topology

CellData = Shaped[AnyArray, "..."] | Mapping[str, Shaped[AnyArray, "..."]]
"""One item, one item for each cell, or a dict of items by region."""


def assign(
    names: list[str], mask: Callable[[str], Bool[NDArray, " size"]], size: int, what: str, place: str
) -> Int[NDArray, " size"]:
    """For each of `size` cells or faces, the index of the name whose `mask` contains it.

    Where no mask does, this is the index of "default", or -1 if that is not among the `names`. `what` and
    `place` name the quantity and the items in the error for overlapping masks.
    """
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


def cell_labels(value: CellData, topology: Topology, what: str, ndim: int = 0) -> Int[NDArray, " cells"]:
    """For each cell, its row in `table(value)`.

    `value` is one item with `ndim` axes, one such item per cell, or a dict of them by region. The labels
    depend only on which of these it is. Cells are never merged because their values are equal, since each
    needs its own gradient.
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


def table(value: CellData, ndim: int = 0) -> Shaped[AnyArray, "rows ..."]:
    """The items of `value`, stacked along a first axis. A dict's items are sorted by name."""
    if isinstance(value, Mapping):
        return namespace(value).stack([value[name] for name in sorted(value)])
    return value[None] if value.ndim == ndim else value
