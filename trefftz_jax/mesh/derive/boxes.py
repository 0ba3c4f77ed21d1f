"""Grids of boxes on new nodes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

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


def resample(topology: Topology, axes: Sequence[NDArray], covered: NDArray | None = None) -> Derived:
    """The grid on `axes`. Outer nodes keep their distance from the old grid; see `inherit` for `covered`."""
    assert topology.axes is not None
    new = grid(axes, periodic=topology.periodic)
    lower, shares, parents = [], [], []
    for old, axis in zip(topology.axes, axes):
        cell = np.searchsorted(old[1:-1], axis, side="right")
        lower.append(cell)
        shares.append(np.clip((axis - old[cell]) / np.diff(old)[cell], 0, 1))
        parents.append(cell[:-1])
    shape = np.array([len(old) for old in topology.axes])
    upper, share = lattice([0, 1], topology.dim), tensor_points(shares)[:, None]
    nodes = np.ravel_multi_index(
        tuple(np.moveaxis(tensor_points(lower)[:, None] + upper, -1, 0)), tuple(shape)
    )
    weights = np.where(upper, share, 1 - share).prod(axis=-1)
    offsets = new.points - np.clip(new.points, *topology.bounds)
    parent = np.ravel_multi_index(tuple(tensor_points(parents).T), tuple(shape - 1))
    return Derived(inherit(new, topology, parent, covered), parent, nodes, weights, offsets)
