"""Arrays that are split evenly over devices, and the exchange of rows between the devices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, Inexact, Int, Shaped
from numpy.typing import NDArray

from .._tracing import AnyArray, compiling, grouped, padded, take
from .._tracing.values import Tree

_AXIS = "cells"

_OnGrid = Inexact[AnyArray, "*batch_and_nodes"]


class Halo(NamedTuple):
    """The plan by which each device gets the rows that it reads from the others.

    Attributes:
        sent: For each distance round the ring of devices, the rows that each device sends that far.
        places: For each device, the places of the rows that it reads. They count its own rows first,
            and then those that it has received.
    """

    sent: dict[int, Int[NDArray, "devices sent"]]
    places: Int[NDArray, "devices reads"]

    @classmethod
    def of(cls, wanted: Int[NDArray, "devices reads"], share: int) -> "Halo":
        """The plan for the rows that are `wanted`, if each device holds `share` rows."""
        devices = len(wanted)
        owners, places = np.divmod(wanted, share)
        distances = (np.arange(devices)[:, None] - owners) % devices
        sent = {}
        offset = share
        for distance in np.unique(distances[distances > 0]).tolist():
            chosen = distances == distance
            rows, which = np.unique(wanted[chosen], return_inverse=True)
            senders = rows // share
            sent[distance] = grouped(senders, rows % share, devices, 0)
            places[chosen] = offset + (np.arange(len(rows)) - np.searchsorted(senders, senders))[which]
            offset += sent[distance].shape[1]
        return cls(sent, places)


@dataclass(frozen=True)
class Sharding:
    """The devices that share a problem. With none, everything runs on JAX's default device."""

    devices: tuple[jax.Device, ...] = ()

    @property
    def shares(self) -> int:
        return max(1, len(self.devices))

    @property
    def _mesh(self) -> jax.sharding.Mesh:
        return jax.sharding.Mesh(np.array(self.devices), (_AXIS,), axis_types=(AxisType.Auto,))

    def share(self, rows: int) -> int:
        """How many rows each device holds, of an array that has `rows` in all."""
        return -(-rows // self.shares)

    def owners(self, rows: int) -> Int[NDArray, " rows"]:
        """The device of each row."""
        return np.arange(rows) // self.share(rows)

    def __call__(self, tree: Tree, axis: int | None = 0) -> Tree:
        """Split every array along `axis`, or with None give every device all of it."""
        if not self.devices or not compiling():
            return tree
        spec = PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, _AXIS)
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self._mesh, spec))

    def with_whole_lines(self, values: _OnGrid, place: int, dim: int) -> _OnGrid:
        """Split values on a grid so that each device holds whole lines along one of its `dim` axes.

        The grid's axes are the last of the array, and `place` counts from the end.
        """
        return self(values, values.ndim + _across(place, dim)) if dim > 1 else values

    def even_axis(self, shape: tuple[int, ...]) -> int | None:
        """The first axis of a grid in 2D or 3D that the devices can share equally, if there is any."""
        return next((j for j, size in enumerate(shape) if size % self.shares == 0 and len(shape) > 1), None)

    def on_lines(self, function: Callable, values: _OnGrid, place: int, dim: int) -> _OnGrid:
        """Apply a function that acts on each line along one axis of a grid, device by device.

        Left to itself, XLA would gather all lines on one device for a Fourier transform.
        """
        if self.shares == 1 or dim == 1 or not compiling():
            return function(values)
        axis = values.ndim + _across(place, dim)
        count = values.shape[axis]
        split = PartitionSpec(*[None] * axis, _AXIS)
        on_each = jax.shard_map(function, mesh=self._mesh, in_specs=split, out_specs=split, check_vma=False)
        result = on_each(padded(values, self.share(count) * self.shares, axis, "constant"))
        return jax.lax.slice_in_dim(result, 0, count, axis=axis)

    def pick(
        self, rows: Shaped[AnyArray, "rows ..."], index: Int[AnyArray, "*index"]
    ) -> Shaped[AnyArray, "*index_and_rest"]:
        """`rows[index]`, split along its first axis. A device receives only the rows that it lacks."""
        if self.shares == 1 or not compiling():
            return take(rows, index)
        share = self.share(len(rows))
        whole = padded(index, self.share(len(index)) * self.shares)
        halo = Halo.of(whole.reshape(self.shares, -1), share)

        def on_device(own: Shaped[Array, "share ..."], halo: Halo) -> Shaped[Array, "..."]:
            received = [
                jax.lax.ppermute(take(own, sent[0]), _AXIS, self._ring(distance))
                for distance, sent in sorted(halo.sent.items())
            ]
            picked = take(jnp.concatenate([own, *received]), halo.places[0])
            return picked.reshape(-1, *index.shape[1:], *own.shape[1:])

        split = PartitionSpec(_AXIS)
        exchange = jax.shard_map(on_device, mesh=self._mesh, in_specs=split, out_specs=split)
        return exchange(padded(jnp.asarray(rows), share * self.shares, mode="constant"), halo)[: len(index)]

    def add(
        self,
        rows: Inexact[Array, "rows ..."],
        index: Int[AnyArray, "*index"],
        values: Inexact[Array, "*index_and_rest"],
    ) -> Inexact[Array, "rows ..."]:
        """`rows` with the `values` added at the `index`: the transpose of `pick`."""
        if self.shares == 1:
            return rows.at[index].add(values)
        return rows + jax.vjp(lambda own: self.pick(own, index), jnp.zeros_like(rows))[1](values)[0]

    def _ring(self, distance: int) -> list[tuple[int, int]]:
        return [(j, (j + distance) % self.shares) for j in range(self.shares)]


def _across(place: int, dim: int) -> int:
    """The first of a grid's axes other than the one at `place`. Both count from the end."""
    return -dim + (place == -dim)
