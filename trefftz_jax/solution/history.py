"""Evaluate a solution that has several stages, by passing each time to the run that holds it.

The `runs` of a solution are in order, and each continues the one before.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.typing import ArrayLike, NDArray

from .._tracing import AnyArray, is_traced, namespace, on_host
from .._tracing.arguments import numbers
from .run import Run, When

TimeSelection = slice | Bool[NDArray, " times"]
"""Which of the times belong to one run."""
Measured = Inexact[AnyArray, "..."]
"""The result of a measurement. The axes of the times come first."""


def owners(runs: tuple[Run, ...], times: Float[AnyArray, "*t"]) -> Int[AnyArray, "*t"]:
    """The index of the run that holds each time. Where two runs meet, it is the earlier one.

    For concrete values, this raises a ValueError if a time was not kept.
    """
    if is_traced((times, [(run.clock, run.slabs) for run in runs])):
        passed = (
            ~run.clock.slab(times)[1] & ((times - run.clock.t1) / (run.clock.t1 - run.clock.t0) > 0)
            for run in runs[:-1]
        )
        return sum(passed, jnp.zeros(times.shape, int))
    owner = np.full(times.shape, -1)
    for i, run in reversed(list(enumerate(runs))):
        owner = np.where(run.row_of(times)[2], i, owner)
    if (owner < 0).any():
        t = times[owner < 0][0]
        t0, t1 = float(runs[0].clock.t0), float(runs[-1].clock.t1)
        if not min(t0, t1) <= t <= max(t0, t1):
            raise ValueError(
                f"t = {t:g} is outside the run, which goes from {t0:g} to {t1:g}. Solve up to it."
            )
        raise ValueError(f'ψ at t = {t:g} was not kept. Solve with save="all", or with this time in `save`.')
    return owner


def over_times(
    runs: tuple[Run, ...], t: When, measure: Callable[[Run, When, TimeSelection], Measured]
) -> Measured:
    """Measure each run at its own times, and join the results. t is None (for t1), one time or a 1D array.

    `measure(run, times, which)` is called with `times = t[which]`. For an array it must return a row for each
    time.
    """
    everything = slice(None)
    if t is None:
        return measure(on_host(runs[-1]), None, everything)
    owner = owners(runs, t)
    if len(runs) == 1 or not (is_traced(owner) or np.ptp(owner)):
        return measure(on_host(runs[0 if len(runs) == 1 else owner.max()]), t, everything)
    if is_traced(owner):
        result: Measured = 0
        for i, run in enumerate(runs):
            # Times of other runs are replaced, so that no NaN reaches the gradient.
            values = measure(run, jnp.where(owner == i, t, run.clock.t1), everything)
            result = jnp.where(
                (owner == i).reshape(owner.shape + (1,) * (values.ndim - t.ndim)), values, result
            )
        return result
    order = np.argsort(owner, kind="stable")
    parts = [measure(on_host(runs[i]), t[owner == i], owner == i) for i in np.unique(owner)]
    return namespace(parts).concatenate(parts)[np.argsort(order)]


def measured(
    runs: tuple[Run, ...],
    t: ArrayLike | None,
    observable: Callable[[Run, When], Measured],
    each: tuple[int, ...] = (),
) -> Measured:
    """Compute `observable(run, times)` for a user's times `t`, which may have any shape.

    `each` is the shape of the result at one time.
    """
    times: Float[AnyArray, "*t"] = None if t is None else numbers(t, "t", real=True)
    shape = *np.shape(times), *each
    if 0 in shape:
        return np.zeros(shape)
    if np.ndim(times):
        times = times.ravel()
    return over_times(runs, times, lambda run, own, _: observable(run, own)).reshape(shape)
