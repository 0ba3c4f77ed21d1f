"""A progress bar that a march can advance, from the host or from compiled code."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
from tqdm import tqdm

from .._tracing import AnyArray

_bars: list[tqdm] = []


@contextmanager
def bar(total: int, delay: float | None, label: str = "solve") -> Iterator[None]:
    """Show a bar of `total` slabs while the body runs, after a `delay` in seconds; never if that is None.

    A bar that was not asked for, and so had to wait, is cleared at the end.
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


def report(done: AnyArray) -> None:
    """Move the bar to `done` slabs. A backward pass reports earlier slabs again, so it never goes back."""
    if _bars:
        _bars[-1].update(max(0, int(done) - _bars[-1].n))
