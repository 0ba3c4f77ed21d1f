"""The mesh in time. A `Schedule` divides a run into slabs, and a `Clock` places them between t0 and t1.

The schedule is fixed before compilation. The clock's times may be traced and differentiated.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from .._aliases import Edges
from .._tracing import AnyArray, NominalValues, Static, classify, concrete, namespace, replaced, take

SAMPLE_FRACTIONS = np.array([0.137, 0.521, 0.883])
"""The fractions of a run at which a time-dependent function is sampled to learn its shape in space.

They are far from simple fractions, so that a periodic drive is unlikely to vanish at all three.
"""

PerStretch = Int[NDArray, " stretches"]


class Schedule(Static):
    """The slabs of a run, as fractions of its duration. Slabs of equal length share a matrix.

    Attributes:
        steps: The number of slabs.
        fractions: The slab edges from 0 to 1, or None if all slabs are equally long.
        lengths: The distinct slab lengths.
        length_of: For each slab, its index in `lengths`, or None if all slabs are equally long.
        knots: The indices of the edges that a clock may shift, including the first and the last edge. Slabs
            on opposite sides of a knot never share an entry of `lengths`.
    """

    def __init__(self, steps: int, fractions: Edges | None = None, noise: float = 1e-15) -> None:
        """`noise` is the round-off error in `fractions`. Lengths that differ by about that count as equal."""
        self.steps = steps
        self.fractions: Edges | None = None
        self.length_of: Int[NDArray, " steps"] | None = None
        self.lengths = np.array([1 / steps])
        if fractions is not None:
            widths = np.diff(fractions)
            order = np.argsort(widths)
            classes = np.append(0, np.cumsum(np.diff(widths[order]) > 8 * noise))[np.argsort(order)]
            if classes.any():
                self.fractions = fractions
                self.length_of = classes
                self.lengths = np.bincount(classes, widths) / np.bincount(classes)
        self.knots = np.array([0, steps])
        self.identify(steps, self.fractions, self.length_of)

    @property
    def edges(self) -> Edges:
        """The slab edges from 0 to 1. Unlike `fractions`, this is never None."""
        return np.linspace(0, 1, self.steps + 1) if self.fractions is None else self.fractions

    def with_knots(self, knots: Int[NDArray, " knots"]) -> "Schedule":
        """The same slabs with these `knots`, and with separate `lengths` between each pair of knots."""
        classes = np.zeros(self.steps, int) if self.length_of is None else self.length_of
        length_of, first = classify(np.searchsorted(knots, np.arange(self.steps), "right"), classes)
        return self.with_lengths(self.edges, self.lengths[classes[first]], length_of, knots)

    @classmethod
    def with_lengths(
        cls,
        fractions: Edges,
        lengths: Float[NDArray, " lengths"],
        length_of: Int[NDArray, " steps"],
        knots: Int[NDArray, " knots"] | None = None,
    ) -> "Schedule":
        """A schedule in which `length_of` says which slabs are equally long, so no lengths are compared."""
        schedule = cls(len(length_of))
        schedule.fractions, schedule.lengths, schedule.length_of = fractions, lengths, length_of
        schedule.knots = schedule.knots if knots is None else knots
        schedule.identify(schedule.steps, fractions, length_of, *[knots] * (knots is not None))
        return schedule

    @property
    def stretches(self) -> tuple[PerStretch, PerStretch, PerStretch]:
        """For each sequence of equal slabs: its first slab, its count, and its index in `lengths`."""
        if self.length_of is None:
            return np.array([0]), np.array([self.steps]), np.array([0])
        starts = np.flatnonzero(np.diff(self.length_of, prepend=-1))
        return starts, np.diff(starts, append=self.steps), self.length_of[starts]


_ONE_SLAB = Schedule(1)


class Clock(eqx.Module):
    """A schedule that is scaled to run from t0 to t1.

    Attributes:
        shifts: For each of the schedule's knots, how much later it comes than the scaled schedule says, or
            None. This lets slab edges follow the times at which V switches. The slabs between two knots
            stretch in proportion.
    """

    t0: Float[AnyArray, ""]
    t1: Float[AnyArray, ""]
    shifts: Float[AnyArray, " knots"] | None
    schedule: Schedule = eqx.field(static=True)
    _nominal: NominalValues = eqx.field(static=True, repr=False)

    def __init__(self, t0: Float[AnyArray, ""], t1: Float[AnyArray, ""], schedule: Schedule) -> None:
        self.t0 = t0
        self.t1 = t1
        self.shifts = None
        self.schedule = schedule
        self._nominal = NominalValues([np.asarray(t1) if isinstance(t1, float) else t1])

    @property
    def expected_end(self) -> Float[NDArray, "*batch"] | None:
        """The value of t1. If t1 is traced, this is its value when the clock was made, or else None."""
        return concrete(self._nominal.restore([self.t1])[0])

    @property
    def durations(self) -> Float[AnyArray, " lengths"]:
        """The distinct lengths of the slabs."""
        schedule, span = self.schedule, self.t1 - self.t0
        if self.shifts is None:
            return span * schedule.lengths
        assert schedule.length_of is not None
        first = np.unique(schedule.length_of, return_index=True)[1]
        rates = namespace(self.shifts).diff(self.shifts) / np.diff(schedule.edges[schedule.knots])
        return (span + take(rates, np.searchsorted(schedule.knots, first, "right") - 1)) * schedule.lengths

    def shifted(self, knots: Int[NDArray, " knots"], shifts: Float[AnyArray, " knots"]) -> "Clock":
        """The same clock with the slab edges numbered `knots` delayed by `shifts`."""
        return replaced(self, shifts=shifts, schedule=self.schedule.with_knots(knots))

    def without_shifts(self) -> "Clock":
        """A clock with the same slabs, whose schedule includes the shifts. The times must be concrete."""
        schedule, span = self.schedule, self.t1 - self.t0
        if self.shifts is None:
            return self
        assert schedule.length_of is not None
        fractions = (self.at(schedule.edges) - self.t0) / span
        return Clock(
            self.t0, self.t1, Schedule.with_lengths(fractions, self.durations / span, schedule.length_of)
        )

    def at(self, s: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        """The time that corresponds to the fraction `s` of the schedule."""
        t = self.t0 * (1 - s) + self.t1 * s
        if self.shifts is None:
            return t
        return t + namespace(s, self.shifts).interp(s, self.schedule.edges[self.schedule.knots], self.shifts)

    def edge(self, j: Int[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        """The time at which slab j begins."""
        fractions = self.schedule.fractions
        return self.at(j / self.schedule.steps if fractions is None else namespace(j).asarray(fractions)[j])

    def centre(self, j: Int[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        """The time in the middle of slab j."""
        return (self.edge(j) + self.edge(j + 1)) / 2

    def of_slab(self, j: Int[AnyArray, ""]) -> "Clock":
        """The clock of a run that consists of slab j alone."""
        return Clock(self.edge(j), self.edge(j + 1), _ONE_SLAB)

    def length_class(self, j: Int[AnyArray, "..."]) -> Int[AnyArray, "..."]:
        """The index of slab j's length in `durations`."""
        classes = self.schedule.length_of
        return 0 if classes is None else namespace(j).asarray(classes)[j]

    def slab(self, t: Float[AnyArray, "..."]) -> tuple[Int[AnyArray, "..."], Bool[AnyArray, "..."]]:
        """The slab that contains t (at an edge, the earlier one), and whether t lies within the run."""
        xp = namespace(self, t)
        span = self.t1 - self.t0
        steps = self.schedule.steps
        if self.shifts is not None:
            t = t - xp.interp(t / span, self.edge(self.schedule.knots) / span, self.shifts)
        s = xp.asarray((t - self.t0) / span)
        slack = 1e-9 * self.schedule.lengths.min() + 4 * xp.finfo(s.dtype).eps * (1 + abs(self.t1 / span))
        if self.schedule.fractions is None:
            above = xp.ceil((s - slack) * steps)
        else:
            above = xp.searchsorted(self.schedule.fractions, s - slack)
        return xp.clip(xp.nan_to_num(above) - 1, 0, steps - 1).astype(int), (s >= -slack) & (s <= 1 + slack)
