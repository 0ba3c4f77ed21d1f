"""Matrices that fall apart into independent systems of one pattern."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .solver import DirectSolver


class Lanes(DirectSolver):
    """For blocks in which unknown i meets unknown j only if i ≡ j modulo `lanes`."""

    def __init__(self, each: DirectSolver, lanes: int) -> None:
        super().__init__(each.pattern, type(each).__name__, each.digest, lanes)
        self.each, self.lanes = each, lanes

    def memory(self, n: int) -> int:
        return self.lanes * self.each.memory(n // self.lanes)

    def factor(self, blocks: Array) -> Any:
        shape = blocks.shape[-1] // self.lanes, self.lanes
        return jax.vmap(self.each.factor, 3)(jnp.diagonal(blocks.reshape(-1, *shape, *shape), 0, 2, 4))

    def substitute(self, factors: Any, b: Array) -> Array:
        x = jax.vmap(self.each.substitute, (0, 2), 2)(factors, b.reshape(len(b), -1, self.lanes))
        return x.reshape(b.shape)
