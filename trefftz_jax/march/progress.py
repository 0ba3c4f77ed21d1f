"""A progress bar that a march can advance, from the host or from compiled code."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
from jaxtyping import Int
from tqdm import tqdm

from .._tracing import AnyArray

_bars: list[tqdm] = []


@contextmanager
def bar(total: int, delay: float | None, label: str = "solve") -> Iterator[None]:
    """Show a bar of `total` slabs while the body runs. It appears after `delay` seconds, or never if None.

    A bar with a delay is one that the user did not ask for, so it is removed at the end.
    """
    if delay is None:
        yield
        return
    with tqdm(total=total, unit="slab", desc=label, delay=delay, leave=not delay) as current:
        _bars.append(current)
        try:
            yield
            jax.effects_barrier()
        finally:
            _bars.pop()


def report(done: Int[AnyArray, ""] | int) -> None:
    """Move the bar to `done` slabs. It never moves back, as reverse mode reports earlier slabs again."""
    if _bars:
        _bars[-1].update(max(0, int(done) - _bars[-1].n))
