"""Converting the arguments of `Mesh` to NumPy arrays, with a clear error for each mistake."""

from collections.abc import Callable, Iterable

import jax
import numpy as np
from jaxtyping import Bool, Float, Real
from numpy.typing import ArrayLike, NDArray

from .._aliases import PointList
from .._tracing import is_traced
from .aliases import CellCorners

CellLists = Iterable[Iterable[float]]
"""The node numbers of each cell: an array, or lists that may differ in length."""
Selection = ArrayLike | Callable[..., ArrayLike]
"""A mask, or a predicate that takes one array for each coordinate."""


def _refuse_traced(values: object, name: str) -> None:
    if not isinstance(values, np.ndarray) and is_traced(values):
        raise ValueError(
            f"`{name}` is traced by JAX, but a mesh is built from concrete values. Build it once from "
            "NumPy arrays, and move its nodes with `mesh.with_points(points)`."
        )


def real_array(values: ArrayLike, name: str) -> Float[NDArray, "..."]:
    """A finite float64 copy of the argument called `name`."""
    _refuse_traced(values, name)
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be an array of real numbers: {error}.") from None
    for index in np.argwhere(~np.isfinite(array))[:1]:
        raise ValueError(f"`{name}` must be finite, but {name}{index.tolist()} is {array[tuple(index)]}.")
    return array


def point_array(values: ArrayLike) -> PointList:
    """The nodes of a mesh."""
    points = real_array(values, "points")
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise ValueError(f"`points` must have one row of 1, 2 or 3 coordinates per node, not {points.shape}.")
    return points


def cell_array(values: CellLists, points: PointList) -> CellCorners:
    """The corners of the cells between `points`, padded with -1."""
    _refuse_traced(values, "cells")
    cells, (count, dim) = _padded(values), points.shape
    is_padding = np.logical_and.accumulate(cells[:, ::-1] == -1, axis=1)[:, ::-1]
    for i, j in np.argwhere(((cells < 0) & ~is_padding) | (cells >= count))[:1]:
        raise ValueError(
            f"Cell {i} refers to node {cells[i, j]:.0f}, but the {count} nodes are numbered from 0 to "
            f"{count - 1}. If your numbers start at 1, subtract 1."
        )
    sizes = (~is_padding).sum(axis=1)
    fits, expected = {
        1: (sizes == 2, "an interval has 2"),
        2: (sizes >= 3, "a polygon has at least 3"),
        3: (np.isin(sizes, (4, 6, 8)), "a tetrahedron has 4, a wedge 6 and a hexahedron 8"),
    }[dim]
    if dim > 1 and count and np.ptp(points[:, -1]) == 0:
        raise ValueError(
            f"All points have the same {'xyz'[dim - 1]}, so cells have zero {('area', 'volume')[dim - 2]}. "
            f"For a {dim - 1}D mesh pass points[:, :{dim - 1}]."
        )
    for i in np.flatnonzero(~fits)[:1]:
        raise ValueError(f"Cell {i} has {sizes[i]} corners, but the points are in {dim}D, where {expected}.")
    return cells[:, : sizes.max()].astype(np.int64)


def _padded(values: CellLists) -> Real[NDArray, "cells corners"]:
    """The cells as one array, in which rows with fewer corners are padded with -1."""
    advice = "`cells` must hold one list of whole node numbers per cell, such as [[0, 1, 2], [0, 2, 3]]"
    try:
        if hasattr(values, "dtype") and values.dtype != object:
            cells = np.asarray(values)
        else:
            rows = [list(row) for row in values]
            width = max(map(len, rows), default=0)
            cells = np.array([row + [-1] * (width - len(row)) for row in rows])
    except (TypeError, ValueError):
        raise ValueError(f"{advice}.") from None
    if cells.size == 0:
        raise ValueError(f"The mesh has no cells. {advice}.")
    if cells.ndim != 2 or cells.dtype.kind not in "iuf" or (cells != np.round(cells)).any():
        raise ValueError(f"{advice}, but it has shape {cells.shape} and type {cells.dtype}.")
    return cells if cells.dtype.kind == "f" else cells.astype(np.int64)


def selection(
    choice: Selection, centres: Float[NDArray, "items d"], label: str, item: str
) -> Bool[NDArray, " items"]:
    """The mask that `choice` selects. It is a mask already, or a predicate on the `centres`.

    For the error messages, `label` names the selection and `item` is "cell" or "outer face".
    """
    if callable(choice):
        arguments = ", ".join("xyz"[: centres.shape[1]])
        try:
            with jax.ensure_compile_time_eval(), jax.enable_x64(True):
                choice = choice(*centres.T.copy())
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The predicate of {label} failed: {error}. It must take the arrays ({arguments}) and work "
                "elementwise, with &, | and ~ in place of `and`, `or` and `not`."
            ) from error
    _refuse_traced(choice, label)
    mask = np.asarray(choice)
    if mask.dtype != bool or mask.shape not in ((), (len(centres),)):
        raise ValueError(
            f"The {label} needs True or False for each of the {len(centres)} {item}s, but got shape "
            f"{mask.shape} and type {mask.dtype}. Use a comparison, such as x > 0."
        )
    if not mask.any():
        spans = (f"{x} from {v.min():.6g} to {v.max():.6g}" for x, v in zip("xyz", centres.T))
        raise ValueError(
            f"The {label} selects no {item}. Predicates are tested at the centres of the {item}s, which have "
            f"{', '.join(spans)}. Widen it, or refine the mesh."
        )
    return np.broadcast_to(mask, len(centres)).copy()
