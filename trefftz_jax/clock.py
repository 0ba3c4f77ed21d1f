"""The slabs of a run: where they lie in time, and how the scan walks through them."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from ._host import Static, namespace


class Chunks(NamedTuple):
    """Runs of at most `size` slabs of one length: each one's first slab, slab count and length class."""

    size: int
    first: NDArray
    count: NDArray  # type: ignore[assignment]
    length: NDArray


class Schedule(Static):
    """Slabs as fractions of the whole run. Slabs of one length share a matrix.

    Attributes:
        steps: The number of slabs.
        fractions: Their edges from 0 to 1, or None if they are even.
        lengths: The distinct lengths.
        length_of: Each slab's place in `lengths`, if they are uneven.
    """

    def __init__(self, steps: int, fractions: NDArray | None = None, noise: float = 1e-15) -> None:
        """`noise` is the round-off in `fractions`, below which lengths count as equal."""
        self.steps, self.fractions, self.length_of = steps, None, None
        self.lengths = np.array([1 / steps])
        if fractions is not None:
            widths = np.diff(fractions)
            order = np.argsort(widths)
            classes = np.append(0, np.cumsum(np.diff(widths[order]) > 8 * noise))[np.argsort(order)]
            if classes.any():
                self.fractions, self.length_of = fractions, classes
                self.lengths = np.bincount(classes, widths) / np.bincount(classes)
        self.identify(steps, self.fractions, self.length_of)

    def chunks(self, most: int) -> Chunks:
        """Cut the slabs into chunks of up to `most`, wasting little on the short ones."""
        if self.length_of is None:
            starts, runs, length = np.array([0]), np.array([self.steps]), np.array([0])
            size = -(-self.steps // -(-self.steps // most))
        else:
            starts = np.flatnonzero(np.diff(self.length_of, prepend=-1))
            runs, length = np.diff(starts, append=self.steps), self.length_of[starts]
            size = min(range(1, min(most, runs.max()) + 1), key=lambda m: (-(-runs // m)).sum() * (m + 2))
        run = np.repeat(np.arange(len(runs)), -(-runs // size))
        offset = size * (np.arange(len(run)) - np.searchsorted(run, run))
        return Chunks(size, starts[run] + offset, np.minimum(size, runs[run] - offset), length[run])


class Clock(eqx.Module):
    """A schedule stretched from t0 to t1."""

    t0: Any
    t1: Any
    schedule: Schedule = eqx.field(static=True)

    @property
    def durations(self) -> Any:
        """The distinct lengths of the slabs."""
        return (self.t1 - self.t0) * self.schedule.lengths

    def edge(self, j: Any) -> Any:
        """The time at which slab j begins."""
        fractions = self.schedule.fractions
        s = j / self.schedule.steps if fractions is None else namespace(j).asarray(fractions)[j]
        return self.t0 * (1 - s) + self.t1 * s

    def centre(self, j: Any) -> Any:
        return (self.edge(j) + self.edge(j + 1)) / 2

    def length_class(self, j: Any) -> Any:
        classes = self.schedule.length_of
        return 0 * j if classes is None else namespace(j).asarray(classes)[j]

    def slab(self, t: Any) -> tuple[Any, Any]:
        """The slab that holds t (at an edge, the one below), and whether t lies within the run."""
        xp, span, steps = namespace(self, t), self.t1 - self.t0, self.schedule.steps
        s = xp.asarray((t - self.t0) / span)
        slack = 1e-9 * self.schedule.lengths.min() + 4 * xp.finfo(s.dtype).eps * (1 + abs(self.t1) / span)
        if self.schedule.fractions is None:
            above = xp.ceil((s - slack) * steps)
        else:
            above = xp.searchsorted(self.schedule.fractions, s - slack)
        return xp.clip(xp.nan_to_num(above) - 1, 0, steps - 1).astype(int), (s >= -slack) & (s <= 1 + slack)
