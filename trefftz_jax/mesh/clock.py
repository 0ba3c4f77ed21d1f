"""The mesh in time: where the slabs of a run lie."""

import equinox as eqx
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Nominal, Static, concrete, namespace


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
        self.steps = steps
        self.fractions: NDArray | None = None
        self.length_of: NDArray | None = None
        self.lengths = np.array([1 / steps])
        if fractions is not None:
            widths = np.diff(fractions)
            order = np.argsort(widths)
            classes = np.append(0, np.cumsum(np.diff(widths[order]) > 8 * noise))[np.argsort(order)]
            if classes.any():
                self.fractions = fractions
                self.length_of = classes
                self.lengths = np.bincount(classes, widths) / np.bincount(classes)
        self.identify(steps, self.fractions, self.length_of)

    @property
    def stretches(self) -> tuple[NDArray, NDArray, NDArray]:
        """For each unbroken stretch of equal slabs: its first slab, its count and its place in `lengths`."""
        if self.length_of is None:
            return np.array([0]), np.array([self.steps]), np.array([0])
        starts = np.flatnonzero(np.diff(self.length_of, prepend=-1))
        return starts, np.diff(starts, append=self.steps), self.length_of[starts]


_ONE_SLAB = Schedule(1)


class Clock(eqx.Module):
    """A schedule stretched from t0 to t1."""

    t0: AnyArray
    t1: AnyArray
    schedule: Schedule = eqx.field(static=True)
    _nominal: Nominal = eqx.field(static=True, repr=False)

    def __init__(self, t0: AnyArray, t1: AnyArray, schedule: Schedule) -> None:
        self.t0 = t0
        self.t1 = t1
        self.schedule = schedule
        self._nominal = Nominal([np.asarray(t1) if isinstance(t1, float) else t1])

    @property
    def expected_end(self) -> NDArray | None:
        """t1, or what it was when the clock was made, if either is known."""
        return concrete(self._nominal.restore([self.t1])[0])

    @property
    def durations(self) -> AnyArray:
        """The distinct lengths of the slabs."""
        return (self.t1 - self.t0) * self.schedule.lengths

    def edge(self, j: AnyArray) -> AnyArray:
        """The time at which slab j begins."""
        fractions = self.schedule.fractions
        s = j / self.schedule.steps if fractions is None else namespace(j).asarray(fractions)[j]
        return self.t0 * (1 - s) + self.t1 * s

    def centre(self, j: AnyArray) -> AnyArray:
        return (self.edge(j) + self.edge(j + 1)) / 2

    def of_slab(self, j: AnyArray) -> "Clock":
        """A run that is slab j alone."""
        return Clock(self.edge(j), self.edge(j + 1), _ONE_SLAB)

    def length_class(self, j: AnyArray) -> AnyArray:
        """Slab j's place in `durations`."""
        classes = self.schedule.length_of
        return 0 if classes is None else namespace(j).asarray(classes)[j]

    def slab(self, t: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The slab that holds t (at an edge, the one below), and whether t lies within the run."""
        xp = namespace(self, t)
        span = self.t1 - self.t0
        steps = self.schedule.steps
        s = xp.asarray((t - self.t0) / span)
        slack = 1e-9 * self.schedule.lengths.min() + 4 * xp.finfo(s.dtype).eps * (1 + abs(self.t1) / span)
        if self.schedule.fractions is None:
            above = xp.ceil((s - slack) * steps)
        else:
            above = xp.searchsorted(self.schedule.fractions, s - slack)
        return xp.clip(xp.nan_to_num(above) - 1, 0, steps - 1).astype(int), (s >= -slack) & (s <= 1 + slack)
