"""Meshes that are derived from a grid of boxes: a grid on other nodes, or any other mesh of the same box."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike, NDArray

from ..._aliases import AxisPoints, FaceMask, PointList
from ..arguments import real_array
from ..compare import round_off
from ..geometry import lattice
from ..grids import grid, tensor_points
from ..topology import Topology
from .derived import Derived, inherit


def regrid(topology: Topology, axes: Sequence[ArrayLike]) -> Derived:
    """A grid of boxes on finer `axes`: one array of nodes per axis, which contains the old ones."""
    if topology.axes is None or len(axes) != topology.dim:
        raise ValueError("Only a grid of boxes can be given new nodes, and it needs one array per axis.")
    snapped = []
    for letter, old, values in zip("xyz", topology.axes, axes):
        new = real_array(values, f"{letter}s")
        nearest = np.searchsorted((new[1:] + new[:-1]) / 2, old)
        slack = 1e-9 * np.diff(old).min() + round_off(old)
        if (np.abs(new[nearest] - old) > slack).any() or nearest[0] != 0 or nearest[-1] != len(new) - 1:
            raise ValueError(
                f"The new nodes along {letter} must rise, contain the old ones and end with them."
            )
        new[nearest] = old
        snapped.append(new)
    return resample(topology, snapped)


def resample(topology: Topology, axes: Sequence[AxisPoints], covered: FaceMask | None = None) -> Derived:
    """The grid on the new `axes`, which may reach beyond the old grid. See `inherit` for `covered`.

    When the old nodes move, a new node outside keeps its offset from the nearest point of the old grid.
    """
    assert topology.axes is not None
    new = grid(axes, periodic=topology.periodic)
    parents = [np.searchsorted(old[1:-1], axis[:-1], side="right") for old, axis in zip(topology.axes, axes)]
    return _placed_in_grid(topology, new, tensor_points(parents), covered)


def remeshed(topology: Topology, new: Topology) -> Derived:
    """Another mesh of a grid's box.

    The parent of each `new` cell is the old cell that contains its centre.
    """
    return _placed_in_grid(topology, new, _cells_along_axes(topology, new.centres), None)


def _cells_along_axes(topology: Topology, points: PointList) -> Int[NDArray, "n d"]:
    assert topology.axes is not None
    return np.stack(
        [np.searchsorted(old[1:-1], x, side="right") for old, x in zip(topology.axes, points.T)], -1
    )


def _placed_in_grid(
    topology: Topology, new: Topology, parents: Int[NDArray, "cells d"], covered: FaceMask | None
) -> Derived:
    """Express the nodes of `new` by multilinear interpolation between those of the old grid.

    `parents` are the numbers of the old intervals along each axis.
    """
    assert topology.axes is not None
    lower = _cells_along_axes(topology, new.points)
    shares = [(x - old[j]) / np.diff(old)[j] for old, x, j in zip(topology.axes, new.points.T, lower.T)]
    shape = np.array([len(old) for old in topology.axes])
    upper, share = lattice([0, 1], topology.dim), np.stack(shares, -1).clip(0, 1)[:, None]
    nodes = np.ravel_multi_index(tuple(np.moveaxis(lower[:, None] + upper, -1, 0)), tuple(shape))
    weights = np.where(upper, share, 1 - share).prod(axis=-1)
    offsets = new.points - np.clip(new.points, *topology.bounds)
    parent = np.ravel_multi_index(tuple(parents.T), tuple(shape - 1))
    return Derived(inherit(new, topology, parent, covered), parent, nodes, weights, offsets)
