"""x = step(x) by repetition, with derivatives from that equation rather than from the rounds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._tracing import AnyArray

MOST_ROUNDS = 60
# A round is taken to leave an error of at least this share of its change, however fast the changes fall.
_LEFT = 0.1
# Changes that grow beyond this multiple of the first will not come back.
_RUNAWAY = 1e5

Step = Callable[[Array], Array]


class _Round(NamedTuple):
    """`change` is the norm of the last one, and `before` that of the one before it."""

    x: Array
    number: Array
    change: Float[Array, ""]
    before: Float[Array, ""]
    first: Float[Array, ""]
    settled: Bool[Array, ""]


def _norm(x: Array) -> Float[Array, ""]:
    return jnp.sqrt((x.real**2 + x.imag**2).sum())


def iterate(step: Step, guess: Array, tol: AnyArray, most: AnyArray = MOST_ROUNDS) -> tuple[Array, Array]:
    """The fixed point to the relative error `tol`, or to round-off; and whether `most` rounds reached it."""
    round_off = jnp.finfo(guess.dtype).eps ** 0.55

    def once(old: _Round) -> _Round:
        x = step(old.x)
        change = _norm(x - old.x)
        size = _norm(x)
        rate = jnp.where(old.number > 1, change / old.change, 1)
        close = change * jnp.clip(2 * rate, _LEFT, 1) <= tol * size
        stalled = (change > old.before / 2) & (change < round_off * size)
        first = jnp.where(old.number == 0, change, old.first)
        return _Round(x, old.number + 1, change, old.change, first, (close | stalled) & jnp.isfinite(size))

    def goes_on(now: _Round) -> Array:
        return ~now.settled & (now.number < most) & (now.change <= _RUNAWAY * now.first)

    far = jnp.full((), jnp.inf, guess.real.dtype)
    end = jax.lax.while_loop(goes_on, once, _Round(guess, jnp.int32(0), far, far, far, jnp.array(False)))
    return end.x, end.settled


def fixed_point(step: Step, guess: Array, tol: AnyArray, most: AnyArray) -> tuple[Array, Array]:
    """Like `iterate`, but differentiable. A derivative whose own iteration does not settle is NaN."""

    def solve(_: object, start: Array) -> tuple[Array, Array]:
        x, settled = iterate(step, start, tol, most)
        return x, settled.astype(x.real.dtype)

    def solve_linear(operator: Step, b: Array) -> Array:
        x, settled = iterate(lambda x: x + b - operator(x), b, tol)
        return jnp.where(settled, x, jnp.nan)

    def solve_tangent(operator: Step, b: Array) -> Array:
        return jax.lax.custom_linear_solve(operator, b, solve_linear, solve_linear)

    x, settled = jax.lax.custom_root(lambda x: x - step(x), guess, solve, solve_tangent, has_aux=True)
    return x, settled > 0
