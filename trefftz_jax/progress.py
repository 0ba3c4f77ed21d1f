"""A progress bar that compiled code can advance."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
from tqdm import tqdm

_bars: list[tqdm] = []


@contextmanager
def bar(total: int, shown: bool) -> Iterator[None]:
    """Show a bar of `total` slabs while the body runs."""
    if not shown:
        yield
        return
    with tqdm(total=total, unit="slab", desc="solve") as current:
        _bars.append(current)
        try:
            yield
            jax.effects_barrier()
        finally:
            _bars.pop()


def report(done: Any) -> None:
    """Move the bar to `done` slabs. A backward pass reports earlier slabs again, so it never goes back."""
    if _bars:
        _bars[-1].update(max(0, int(done) - _bars[-1].n))
