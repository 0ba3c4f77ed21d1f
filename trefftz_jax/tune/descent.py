"""The optimiser's loop.

It runs on the host, and calls one compiled function for the value and the gradient.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache

import jax
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from scipy.optimize import line_search

from .parameters import AnyVector, ParameterVector

Objective = Callable[[ParameterVector], tuple[float, ParameterVector]]
"""The value, which is infinite where the parameters are out of bounds, and the gradient."""

_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_direction = jax.jit(_LBFGS.update)


def quasi_newton(objective: Objective, x: ParameterVector) -> Iterator[tuple[ParameterVector, float]]:
    """Iterates of optax's L-BFGS, until no step helps.

    The line search runs on the host: optax's own would compile the solver three more times.
    """
    remembered = lru_cache(maxsize=64)(lambda key: objective(np.frombuffer(key)))

    def value(y: ParameterVector) -> float:
        return min(remembered(y.tobytes())[0], 1e3)

    def gradient(y: ParameterVector) -> ParameterVector:
        return remembered(y.tobytes())[1]

    state, fresh = _LBFGS.init(x), True
    while True:
        direction, state = _direction(gradient(x), state, x)
        direction = -np.asarray(direction)
        direction /= max(1.0, abs(direction).max())
        with warnings.catch_warnings(action="ignore"):
            step = line_search(value, gradient, x, direction, amax=64.0)[0]
        if step is None or not value(x + step * direction) < value(x):
            step = next((s for s in 4.0 ** -np.arange(12) if value(x + s * direction) < value(x)), None)
        if step is None and fresh:
            return
        if step is None:
            state, fresh = _LBFGS.init(x), True
        else:
            x, fresh = x + step * direction, False
            yield x, value(x)


def stalled(values: list[float], iterations: int, gain: float) -> bool:
    """Whether the last `iterations` values have fallen by less than the `gain`."""
    return len(values) > iterations and values[-iterations] - values[-1] < gain


def optax_descent(optimizer: optax.GradientTransformation, loss: Callable) -> Callable:
    """A function like `quasi_newton`, for any optax optimiser.

    `loss(x, slabs)` is traced only if the optimiser has a line search.
    """
    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def update(
        x: AnyVector, state: optax.OptState, value: Float[Array, ""], grad: AnyVector, slabs: Int[Array, ""]
    ) -> tuple:
        change, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=lambda y: loss(y, slabs)
        )
        return optax.apply_updates(x, change), state

    def iterates(
        objective: Objective, x: ParameterVector, slabs: int
    ) -> Iterator[tuple[ParameterVector, float]]:
        state, (value, grad) = optimizer.init(x), objective(x)
        # Weakly typed entries would change type in the first update, and compile it twice.
        state = jax.tree.map(np.asarray, state)
        while np.isfinite(value):
            x, state = update(x, state, value, grad, slabs)
            x = np.asarray(x)
            value, grad = objective(x)
            yield x, value

    return iterates
