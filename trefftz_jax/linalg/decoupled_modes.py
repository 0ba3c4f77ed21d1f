"""Matrices that fall apart into independent systems of one pattern."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from .blocks import Pattern
from .solver import DirectSolver


class DecoupledModes(DirectSolver):
    """For matrices in which unknown i meets unknown j only if i ≡ j modulo `lanes`.

    Their blocks come as (ids, lanes, n, n), with the n of one lane.
    """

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
        return jax.vmap(lambda own: self.each.factor(own), 1)(blocks)

    def substitute(self, factors: Any, b: Array) -> Array:
        return self._in_each(lambda *own: self.each.substitute(*own), factors, b)

    def multiply(self, pattern: Pattern, blocks: Array, x: Array) -> Array:
        return self._in_each(lambda *own: self.each.multiply(pattern, *own), blocks.swapaxes(0, 1), x)

    def _in_each(self, function: Callable[[Any, Array], Array], matrices: Any, x: Array) -> Array:
        return jax.vmap(function, (0, 2), 2)(matrices, x.reshape(len(x), -1, self.lanes)).reshape(x.shape)
