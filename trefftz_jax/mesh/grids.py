"""Tensor-product grids of boxes, which may be cut into simplices."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import permutations
from math import prod

import numpy as np
from jaxtyping import Int, Real
from numpy.typing import ArrayLike, NDArray

from .._aliases import AxisPoints, Edges
from .._tracing import AnyArray, namespace
from .arguments import real_array
from .build import build
from .topology import Topology

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_BOX_CORNERS = {1: [(0,), (1,)], 2: _SQUARE, 3: [(*corner, z) for z in (0, 1) for corner in _SQUARE]}
# A loop of small solves builds the same grids many times, so those with up to this many nodes are cached.
_CACHED_NODES = 1000


def grid(nodes: Sequence[ArrayLike], simplices: bool = False, periodic: str = "") -> Topology:
    """The grid between the `nodes` along each axis, with its sides named "xmin", "xmax", "ymin", …"""
    axes = tuple(_checked_axis(values, f"{letter}s") for values, letter in zip(nodes, "xyz"))
    letters = "xyz"[: len(axes)]
    if not isinstance(periodic, str) or not set(periodic) <= set(letters):
        raise ValueError(f"`periodic` must be a string of axes out of {letters!r}, not {periodic!r}.")
    periodic = "".join(sorted(set(periodic)))
    if prod(map(len, axes)) <= _CACHED_NODES:
        return _small_grid(tuple(axis.tobytes() for axis in axes), bool(simplices), periodic)
    return _built(axes, simplices, periodic)


@lru_cache(maxsize=16)
def _small_grid(axes: tuple[bytes, ...], simplices: bool, periodic: str) -> Topology:
    return _built(tuple(map(np.frombuffer, axes)), simplices, periodic)


def _built(axes: tuple[AxisPoints, ...], simplices: bool, periodic: str) -> Topology:
    dim = len(axes)
    points = tensor_points(axes)
    numbers = np.arange(len(points)).reshape([len(axis) for axis in axes])
    strides = np.array(numbers.strides) // numbers.itemsize
    if simplices:
        # Kuhn's triangulation has one simplex for each path along the edges from the lowest corner to the
        # highest.
        local = np.array([np.cumsum([0, *steps]) for steps in permutations(strides)])
    else:
        local = np.array([_BOX_CORNERS[dim]]) @ strides
    lowest = numbers[(slice(-1),) * dim].reshape(-1, 1, 1)
    topology = build(points, (lowest + local).reshape(-1, local.shape[1]), periodic)

    corners = points[topology.face_nodes[:, 0]]
    sides = {
        letter + end: (corners[..., j] == axes[j][index]).all(axis=1)
        for j, letter in enumerate("xyz"[:dim])
        for end, index in (("min", 0), ("max", -1))
        if letter not in periodic
    }
    return replace(topology, boundaries=sides, axes=None if simplices and dim > 1 else axes)


def cut_evenly(edges: Edges, parts: Int[NDArray, " intervals"] | int) -> Edges:
    """The edges after each interval has been cut into its number of equal `parts`."""
    passed = np.append(0, np.cumsum(np.broadcast_to(parts, len(edges) - 1)))
    return np.interp(np.arange(passed[-1] + 1), passed, edges)


def tensor_points(axes: Sequence[Real[AnyArray, " _"]]) -> Real[AnyArray, "n d"]:
    """The points of the tensor product of the `axes`, in C order."""
    xp = namespace(*axes)
    return xp.stack(xp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _checked_axis(values: ArrayLike, name: str) -> AxisPoints:
    axis = real_array(values, name)
    if axis.ndim != 1 or len(axis) < 2:
        raise ValueError(
            f"`{name}` must list two or more nodes, like np.linspace(0, 1, 11), but has shape {axis.shape}."
        )
    for i in np.flatnonzero(np.diff(axis) <= 0)[:1]:
        raise ValueError(
            f"`{name}` must increase, but {name}[{i}] = {axis[i]:.9g} is followed by {axis[i + 1]:.9g}. "
            "Sort the nodes and drop repeats, as np.unique does."
        )
    return axis
