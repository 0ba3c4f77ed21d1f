"""The times of a run as a record."""

import numpy as np

from ..mesh.clock import Clock, Schedule
from .archive import Record, array, indices, require, whole


def encode_clock(clock: Clock) -> Record:
    clock = clock.without_shifts()
    names = "steps", "fractions", "lengths", "length_of"
    return {"t0": clock.t0, "t1": clock.t1, **{name: getattr(clock.schedule, name) for name in names}}


def decode_clock(record: Record) -> Clock:
    t0, t1 = (array(record[name], "f").astype(float) for name in ("t0", "t1"))
    require(0 < t1 - t0 < np.inf, "its time does not run forwards")
    steps = whole(record["steps"], 1, 2**40)
    if record["fractions"] is None:
        return Clock(t0, t1, Schedule(steps))
    # Slabs of equal length share their transforms, so the file says which lengths count as equal.
    fractions, lengths = array(record["fractions"], "f", steps + 1), array(record["lengths"], "f", None)
    length_of = indices(record["length_of"], len(lengths), steps)
    require((np.diff(fractions) > 0).all(), "its slabs are out of order")
    return Clock(t0, t1, Schedule.with_lengths(fractions, lengths, length_of))
