"""Fixed-point iteration for x = step(x), with derivatives by implicit differentiation of that equation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._tracing import AnyArray

MOST_ITERATIONS = 60
# The error after an iteration is estimated from the rate at which the changes fall, but never as less than
# this share of the last change. It is a safety margin.
_LEAST_ERROR_SHARE = 0.1
# The iteration is given up once a change is this many times as large as the first.
_DIVERGED = 1e5

Unknowns = Inexact[Array, "*shape"]
Iteration = Callable[[Unknowns], Unknowns]


class _Iteration(NamedTuple):
    """The state after `number` iterations.

    Attributes:
        change, before, first: The norms of the last change of x, of the one before it, and of the first.
    """

    x: Unknowns
    number: Int[Array, ""]
    change: Float[Array, ""]
    before: Float[Array, ""]
    first: Float[Array, ""]
    converged: Bool[Array, ""]


def _norm(x: Unknowns) -> Float[Array, ""]:
    return jnp.sqrt((x.real**2 + x.imag**2).sum())


def iterate(
    step: Iteration,
    guess: Unknowns,
    tol: Float[AnyArray, ""],
    most: Int[AnyArray, ""] | int = MOST_ITERATIONS,
) -> tuple[Unknowns, Bool[Array, ""]]:
    """The fixed point, and whether it converged within `most` iterations.

    It has converged when its estimated relative error is below `tol`, or when the changes have stopped
    falling at the level of round-off.
    """
    round_off = jnp.finfo(guess.dtype).eps ** 0.55

    def once(old: _Iteration) -> _Iteration:
        x = step(old.x)
        change = _norm(x - old.x)
        size = _norm(x)
        rate = jnp.where(old.number > 1, change / old.change, 1)
        close = change * jnp.clip(2 * rate, _LEAST_ERROR_SHARE, 1) <= tol * size
        stalled = (change > old.before / 2) & (change < round_off * size)
        first = jnp.where(old.number == 0, change, old.first)
        return _Iteration(
            x, old.number + 1, change, old.change, first, (close | stalled) & jnp.isfinite(size)
        )

    def unfinished(now: _Iteration) -> Bool[Array, ""]:
        return ~now.converged & (now.number < most) & (now.change <= _DIVERGED * now.first)

    far = jnp.full((), jnp.inf, guess.real.dtype)
    end = jax.lax.while_loop(
        unfinished, once, _Iteration(guess, jnp.int32(0), far, far, far, jnp.array(False))
    )
    return end.x, end.converged


def fixed_point(
    step: Iteration, guess: Unknowns, tol: Float[AnyArray, ""], most: Int[AnyArray, ""] | int
) -> tuple[Unknowns, Bool[Array, ""]]:
    """Like `iterate`, but differentiable.

    The derivative is found by a fixed-point iteration too. If that does not converge, the derivative is NaN.
    """

    def solve(_: object, start: Unknowns) -> tuple[Unknowns, Float[Array, ""]]:
        x, converged = iterate(step, start, tol, most)
        return x, converged.astype(x.real.dtype)

    def solve_linear(operator: Iteration, b: Unknowns) -> Unknowns:
        x, converged = iterate(lambda x: x + b - operator(x), b, tol)
        return jnp.where(converged, x, jnp.nan)

    def solve_tangent(operator: Iteration, b: Unknowns) -> Unknowns:
        return jax.lax.custom_linear_solve(operator, b, solve_linear, solve_linear)

    x, converged = jax.lax.custom_root(lambda x: x - step(x), guess, solve, solve_tangent, has_aux=True)
    return x, converged > 0
