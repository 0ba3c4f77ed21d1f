"""Matrices that fall apart into independent systems of one pattern."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .solver import DirectSolver


class Lanes(DirectSolver):
    """For blocks in which unknown i meets unknown j only if i ≡ j modulo `lanes`."""

    each: DirectSolver
    lanes: int = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return self.each.rows

    def memory(self, n: int) -> int:
        return self.lanes * self.each.memory(n // self.lanes)

    def work(self, n: int) -> float:
        return self.lanes * self.each.work(n // self.lanes)

    def factor(self, blocks: Array) -> Any:
        shape = blocks.shape[-1] // self.lanes, self.lanes
        by_lane = jnp.diagonal(blocks.reshape(-1, *shape, *shape), 0, 2, 4)
        return jax.vmap(lambda own: self.each.factor(own), 3)(by_lane)

    def substitute(self, factors: Any, b: Array) -> Array:
        by_lane = b.reshape(len(b), -1, self.lanes)
        return jax.vmap(lambda *own: self.each.substitute(*own), (0, 2), 2)(factors, by_lane).reshape(b.shape)
