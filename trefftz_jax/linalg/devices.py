"""Arrays spread over devices. The compiler derives the communication from these constraints."""

from dataclasses import dataclass

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from .._tracing import AnyArray, compiling, take
from .._tracing.values import Tree


@dataclass(frozen=True)
class Spread:
    """The devices that share a problem; none for JAX's default one."""

    devices: tuple = ()

    @property
    def shares(self) -> int:
        return max(1, len(self.devices))

    def __call__(self, tree: Tree, axis: int | None = 0) -> Tree:
        """Split every array along `axis`, or with None give every device all of it."""
        if not self.devices or not compiling():
            return tree
        mesh = jax.sharding.Mesh(np.array(self.devices), ("cells",), axis_types=(AxisType.Auto,))
        spec = PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, "cells")
        return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))

    def pick(self, rows: AnyArray, index: AnyArray) -> AnyArray:
        """`rows[index]`, split along its first axis. This is where the devices exchange their rows."""
        return self(take(self(rows, None), index))
