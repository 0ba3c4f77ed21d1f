"""A solution's history is a tuple of runs, each of which continues the last. Find times in it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ._host import concrete, is_traced
from ._values import numbers
from .run import Run


def owners(runs: tuple[Run, ...], times: Any) -> Any:
    """The run that holds each time; the earlier one where two meet. Raises for times that were not kept."""
    if is_traced((times, [(run.clock, run.slabs) for run in runs])):
        return sum(
            (~run.clock.slab(times)[1] & (times > run.clock.t1) for run in runs[:-1]), 0 * times.astype(int)
        )
    owner, kept = np.full(times.shape, -1), np.zeros(times.shape, bool)
    for i, run in reversed(list(enumerate(runs))):
        _, _, found = run.find(times)
        owner, kept = np.where(found, i, owner), kept | found
    if not kept.all():
        t, t0, t1 = times[~kept][0], float(runs[0].clock.t0), float(runs[-1].clock.t1)
        if not t0 <= t <= t1:
            raise ValueError(
                f"t = {t:g} is outside the run, which goes from {t0:g} to {t1:g}. Solve up to it."
            )
        raise ValueError(f'ψ at t = {t:g} was not kept. Solve with save="all", or with this time in `save`.')
    return owner


def over_times(runs: tuple[Run, ...], t: Any, measure: Callable[[Run, Any], Any]) -> Any:
    """`measure(run, times)` at any array of times; at t1, where `t` and `times` are None."""
    if t is None:
        return measure(runs[-1], None)
    t = numbers(t, "t", real=True)
    times = t.ravel()
    owner = owners(runs, times)
    result = None
    for i in np.unique(owner) if concrete(owner) is not None and not is_traced(owner) else range(len(runs)):
        # Times of other runs are replaced, so that no NaN reaches the gradient.
        mine = owner == i
        values = measure(runs[i], times if len(runs) == 1 else jnp.where(mine, times, runs[i].clock.t1))
        result = values if result is None else jnp.where(mine, values, result)
    return jnp.reshape(result, t.shape) if result is not None else jnp.zeros(t.shape)
