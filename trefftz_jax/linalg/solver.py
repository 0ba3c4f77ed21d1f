"""What every solver provides, and the implicit derivative of a solve."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from .._host import Static
from .blocks import Pattern
from .devices import Spread

Feed = Callable[[Array], Array]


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

    def solve_in_turn(
        self, blocks: Array, factors: Any, b: Complex[Array, "m size n"], guess: Array, feed: Feed
    ) -> tuple[Complex[Array, "m size n"], Bool[Array, " m"]]:
        """Solve A xⱼ = bⱼ + feed(xⱼ₋₁) for j = 0, 1, …, where `feed` is linear and x₋₁ = 0."""

        def step(carry: tuple[Array, Array], load: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            x, converged = self.solve(blocks, factors, load + carry[1], carry[0])
            return (x, feed(x)), (x, converged)

        return jax.lax.scan(step, (guess, jnp.zeros_like(guess)), b)[1]


class DirectSolver(Solver):
    """A factorisation without pivoting between blocks, which a coercive matrix does not need."""

    @abstractmethod
    def substitute(self, factors: Any, b: Complex[Array, "size n"]) -> Complex[Array, "size n"]:
        """Apply the inverse."""

    def solve(self, blocks: Array, factors: Any, b: Array, guess: Array) -> tuple[Array, Array]:
        x, converged = self.solve_in_turn(blocks, factors, b[None], guess, jnp.zeros_like)
        return x[0], converged[0]

    def solve_in_turn(
        self, blocks: Array, factors: Any, b: Array, guess: Array, feed: Feed
    ) -> tuple[Array, Array]:
        # The whole sequence is one linear system. Its tangents and cotangents reuse the factors, and
        # the blocks' derivatives come from one product over all steps.
        def multiply(x: Array) -> Array:
            y = jax.vmap(lambda each: self.pattern.multiply(blocks, each, Spread()))(x)
            return y if len(x) == 1 else y.at[1:].add(-jax.vmap(feed)(x[:-1]))

        def step(fed: Array, load: Array) -> tuple[Array, Array]:
            x = self.substitute(factors, load + fed)
            return feed(x), x

        def forward(_: Any, rhs: Array) -> Array:
            if len(rhs) == 1:
                return self.substitute(factors, rhs[0])[None]
            return jax.lax.scan(step, jnp.zeros_like(rhs[0]), rhs)[1]

        def transposed(_: Any, rhs: Array) -> Array:
            return jax.vjp(partial(forward, None), jnp.zeros_like(rhs))[1](rhs)[0]

        return jax.lax.custom_linear_solve(multiply, b, forward, transposed), jnp.ones(len(b), bool)
