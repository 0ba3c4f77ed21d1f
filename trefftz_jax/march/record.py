"""The user's `record` function, called on the solution at the end of each slab."""

from collections.abc import Callable
from contextlib import suppress
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, is_traced, on_host
from ..solution import Run, Solution, Status, Tally
from .stepper import Slabs

# On the host a call takes a few milliseconds. From so many slabs on, compiling it is sooner done.
_MANY = 1000


class Recorder:
    """Calls `record` for the slabs of a `run` that has no coefficients yet.

    `before` is the outflow of the earlier runs, through each of this run's boundaries.
    """

    def __init__(self, record: Callable[[Solution], Any], run: Run, before: AnyArray) -> None:
        self.record = record
        self.run = run
        self.before = before
        self._compiled = jax.jit(self._each) if run.clock.schedule.steps >= _MANY else None

    def _one(self, run: Run, slab: AnyArray, row: Slabs) -> Any:
        """The record of one slab, as a solution of its own."""
        tally = Tally(np.full(1, np.nan), np.nan, self.before + row.outflow, np.nan)  # type: ignore[arg-type]
        alone = run.of_slab(slab, row.coefficients, row.ends, tally)
        return jax.tree.map(jnp.asarray, self.record(Solution((alone,), Status.of())))

    def _each(self, run: Run, slabs: AnyArray, solved: Slabs) -> Any:
        return jax.lax.map(lambda own: self._one(run, *own), (slabs, solved))

    def traced(self, slabs: AnyArray, solved: Slabs) -> Any:
        """The records of some slabs, stacked, as part of a program."""
        return self._each(self.run, slabs, solved)

    def on_host(self, slabs: NDArray, solved: Slabs, count: int) -> Any:
        """The same for the first `count` of them. A function that JAX cannot trace is never compiled."""
        if self._compiled is not None:
            with suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError):
                series = on_host(self._compiled(self.run, slabs, solved))
                return jax.tree.map(lambda a: a[:count], series)
            self._compiled = None
        records = (self._one(self.run, slabs[j], jax.tree.map(itemgetter(j), solved)) for j in range(count))
        return joined([jax.tree.map(lambda a: a[None], on_host(own)) for own in records])


def joined(parts: list) -> Any:
    """Series that follow one another, as one."""
    xp = jnp if is_traced(parts) else np
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *parts)


def continued(old: Any, new: Any, steps: int) -> Any:
    """One series over a whole history; NaN where its first `steps` recorded something else, or nothing."""

    def shapes(series: Any) -> tuple:
        return jax.tree.structure(series), [leaf.shape[1:] for leaf in jax.tree.leaves(series)]

    if shapes(old) != shapes(new):
        old = jax.tree.map(lambda a: np.full((steps, *a.shape[1:]), np.nan), new)
    return joined([old, new])
