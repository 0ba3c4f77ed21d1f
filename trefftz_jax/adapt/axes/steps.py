"""The slabs of a march on a grid. They have edges where V switches, and are shorter during its pulses."""

import numpy as np

from ..._aliases import Edges
from ...mesh.clock import Clock, Schedule
from ...mesh.grids import cut_evenly
from ...survey import Timeline
from ..intervals import shortest_overlapped
from ..slabs import even_slabs, with_breaks

NESTING = 4
"""Slabs come in groups of this many equal ones, so runs with a half or a quarter of them share edges."""

# If there are at most this many intervals between switches, each gets its own length class of slabs, and so
# its own static part of V.
_STAGES = 6


class Steps:
    """Proposes the slabs of a run. All times are fractions of the run."""

    def __init__(self, clock: Clock, timeline: Timeline | None, tol: float) -> None:
        self.clock = clock
        self.timeline = timeline
        self.edges = with_breaks(np.array([0.0, 1.0]), timeline)
        # A scheme of order 4 needs about this many groups of slabs for each piece of the timeline.
        self.per_piece = 0.1 * tol**-0.25

    def groups(self, count: float, refinement: float) -> Edges:
        """The edges of the groups for at least `count` slabs. `refinement` multiplies those within pulses."""
        staged = self.timeline is not None and 2 < len(self.edges) <= _STAGES + 1
        edges = even_slabs(self.edges, count / NESTING, staged)
        while self.timeline is not None:
            lows, highs = edges[:-1], edges[1:]
            shortest = shortest_overlapped(self.timeline.pieces_everywhere, lows, highs)
            long = ((highs - lows) * max(1.0, self.per_piece * refinement) > 1.001 * shortest) & (
                shortest > 1e-9
            )
            if not long.any():
                break
            edges = np.union1d(edges, (lows + highs)[long] / 2)
        return edges

    def of(self, groups: Edges, each: int) -> Clock:
        """The clock in which every group is cut into `each` equal slabs."""
        return self._clock(cut_evenly(groups, each))

    def finest(self, groups: Edges) -> Clock:
        """The clock with all slabs of the groups. Any slabs from the user are cut until none is longer."""
        schedule = self.clock.schedule
        if schedule.steps == 1:
            return self.of(groups, NESTING)
        edges = even_slabs(with_breaks(schedule.edges, self.timeline), NESTING / np.diff(groups).max(), False)
        while True:
            lows, highs = edges[:-1], edges[1:]
            long = NESTING * (highs - lows) > 1.001 * shortest_overlapped(groups, lows, highs)
            if not long.any():
                return self._clock(edges)
            edges = np.union1d(edges, (lows + highs)[long] / 2)

    def _clock(self, edges: Edges) -> Clock:
        return Clock(self.clock.t0, self.clock.t1, Schedule(len(edges) - 1, edges, 1e-14))
