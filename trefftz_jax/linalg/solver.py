"""What every solver provides, and the implicit derivative of a solve."""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from .._host import Static
from .blocks import Pattern
from .devices import Spread


class Solver(Static, ABC):
    """A way to solve with the matrices of one pattern: `factor` once, then `solve` often."""

    def __init__(self, pattern: Pattern, *options: Any) -> None:
        self.pattern = pattern
        self.identify(pattern.digest, *options)

    @abstractmethod
    def memory(self, n: int) -> int:
        """About how many complex numbers it holds at its peak, for blocks of size n."""

    @abstractmethod
    def factor(self, blocks: Complex[Array, "ids n n"]) -> Any:
        """The factors, a pytree. They are never differentiated."""

    @abstractmethod
    def solve(
        self, blocks: Array, factors: Any, b: Complex[Array, "size n"], guess: Complex[Array, "size n"]
    ) -> tuple[Complex[Array, "size n"], Bool[Array, ""]]:
        """The solution, differentiable in `blocks` and `b`, and whether it converged."""


class DirectSolver(Solver):
    """A factorisation without pivoting between blocks, which a coercive matrix does not need."""

    @abstractmethod
    def substitute(self, factors: Any, b: Complex[Array, "size n"]) -> Complex[Array, "size n"]:
        """Apply the inverse."""

    def solve(self, blocks: Array, factors: Any, b: Array, guess: Array) -> tuple[Array, Array]:
        # Tangents and cotangents are solved for with the same factors.
        def forward(_: Any, rhs: Array) -> Array:
            return self.substitute(factors, rhs)

        def transposed(_: Any, rhs: Array) -> Array:
            return jax.vjp(lambda y: self.substitute(factors, y), jnp.zeros_like(rhs))[1](rhs)[0]

        x = jax.lax.custom_linear_solve(
            lambda y: self.pattern.multiply(blocks, y, Spread()), b, forward, transposed
        )
        return x, jnp.array(True)
