"""The user's `record` function, called on the solution at the end of each slab."""

from collections.abc import Callable
from contextlib import suppress
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree
from numpy.typing import NDArray

from .._tracing import AnyArray, is_traced, on_host, staged
from ..solution import Run, Solution, Status, Tally
from .stepper import SlabNumbers, Slabs

RecordFunction = Callable[[Solution], PyTree]
"""The user's `record`. It may return any pytree of numbers."""

# A call of `record` takes a few milliseconds in Python. From this many slabs on, compiling it is quicker.
_SLABS_WORTH_COMPILING = 1000


class Recorder:
    """Calls the user's `record` function for each slab.

    Attributes:
        run: The stepper's template, which is a run without coefficients.
        earlier_outflow: The outflow of the runs that this one continues, through each of its boundaries.
    """

    def __init__(
        self, record: RecordFunction, run: Run, earlier_outflow: Float[AnyArray, "*components names"]
    ) -> None:
        self.record = record
        self.run = run
        self.earlier_outflow = earlier_outflow
        self._compiled = (
            jax.jit(self._of_slabs) if run.clock.schedule.steps >= _SLABS_WORTH_COMPILING else None
        )

    def _of_slab(self, run: Run, slab: Int[AnyArray, ""], row: Slabs) -> PyTree:
        """Call `record` with a solution that consists of one slab."""
        tally = Tally(np.full(1, np.nan), np.nan, self.earlier_outflow + row.outflow, np.nan)  # type: ignore[arg-type]
        alone = run.of_slab(slab, row.coefficients, row.ends, tally)
        return jax.tree.map(jnp.asarray, self.record(Solution((alone,), Status.of())))

    def _of_slabs(self, run: Run, slabs: SlabNumbers, solved: Slabs) -> PyTree:
        return jax.lax.map(lambda own: self._of_slab(run, *own), (staged(slabs), solved))

    def traced(self, slabs: SlabNumbers, solved: Slabs) -> PyTree:
        """The stacked results for a chunk of slabs, inside a compiled program."""
        return self._of_slabs(self.run, slabs, solved)

    def on_host(self, slabs: Int[NDArray, " slabs"], solved: Slabs, count: int) -> PyTree:
        """The stacked results for the first `count` slabs of a chunk, outside any compiled program.

        In a long run `record` is compiled, unless it turns out that JAX cannot trace it.
        """
        if self._compiled is not None:
            with suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError):
                series = on_host(self._compiled(self.run, slabs, solved))
                return jax.tree.map(lambda a: a[:count], series)
            self._compiled = None
        records = (
            self._of_slab(self.run, slabs[j], jax.tree.map(itemgetter(j), solved)) for j in range(count)
        )
        return joined([jax.tree.map(lambda a: a[None], on_host(own)) for own in records])


def joined(parts: list[PyTree]) -> PyTree:
    """Concatenate consecutive series along their first axis."""
    xp = jnp if is_traced(parts) else np
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *parts)


def continued(old: PyTree, new: PyTree, steps: int) -> PyTree:
    """Append a `new` series to the `old` one, which covers the first `steps` of the history.

    If those steps recorded nothing, or something of another shape, they are filled with NaN.
    """

    def shapes(series: PyTree) -> tuple:
        return jax.tree.structure(series), [leaf.shape[1:] for leaf in jax.tree.leaves(series)]

    if shapes(old) != shapes(new):
        old = jax.tree.map(lambda a: np.full((steps, *a.shape[1:]), np.nan), new)
    return joined([old, new])
