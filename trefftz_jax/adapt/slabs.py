"""Slabs for terms that change: edges on its switches, and shorter slabs through its pulses."""

import numpy as np
from numpy.typing import NDArray

from ..dg.changing_field import nearest_shift, periods_of
from ..dg.couplings import entry_problems
from ..dg.domain import Domain
from ..mesh.quadrature import detail, gauss
from ..survey import Timeline

# The rounds settle soon up to the second product of a slab's length and the part of V that they take in.
# Polynomials of the top degree are constant in time, and allow only the first unless the faces damp them.
_STRENGTH = 0.8, 2.5
# Likewise up to so many radians between the phases of neighbours.
_TURN = 0.8
# And up to this product of a slab's length and the aδ² of a `changing_field`. At 0.2 they stop settling.
_DRIFT = 0.07
# The share of `tol` that is given to what the slabs miss of V's changes. Their first effect cancels.
_MISSED = 0.5
# No slab is under this share of a smooth piece: what it still misses there is an edge that moves.
_SHORTEST = 1 / 16
# Each length of slab costs as much to set up as so many slabs do to solve.
_SETUP = 12
# Up to so many intervals between switches each get a length of their own, and so their own static V.
_STAGES = 6
_MOST_BREAKS = 40
# V is looked at on the mesh at so many times.
_LOOKS = 400


class SlabCutter:
    """For one mesh, with polynomials of a `degree`. Times are fractions of the run.

    Attributes:
        edges: Those that every choice has.
        needed: The slabs that the rounds need, if each is as long as it may be.
    """

    def __init__(self, timeline: Timeline, domain: Domain, degree: int, tol: float) -> None:
        self.timeline = timeline
        self.degree = degree
        self.tol = tol
        self.edges = with_breaks(timeline.clock.schedule.edges, timeline)
        self.staged = len(self.edges) <= _STAGES + 1
        self._times, self._urgency = self._urgencies(domain)
        self.needed = float(np.trapezoid(self._urgency, self._times))

    def _urgencies(self, domain: Domain) -> tuple[NDArray, NDArray]:
        """At some times, how many slabs to the run the rounds need."""
        problem, timeline = domain.problem, self.timeline
        times, weights = timeline.thinned(_LOOKS)
        couplings = entry_problems(problem).potential
        if not (problem.potential_term.is_timed or problem.field_is_timed):
            if not couplings:
                return times[:1], np.zeros(1)
            times, weights = np.array([0.0, 1.0]), np.full(2, 0.5)
        cells = domain.all_cells
        corners = domain.corners(cells).reshape(len(cells), -1, domain.dim)
        points = domain.place(cells, np.hstack([0 * corners[:, :1], 0.95 * corners]))
        where = points, cells, timeline.times(times)
        stages = np.searchsorted(self.edges, times) * self.staged

        field = self._rest_of_field(domain, points, times) if problem.field_is_timed else None

        urgencies = []
        for j, part in enumerate(map(Domain, problem.scalar_parts)):
            changes = part.potential(*where) * timeline.span
            for stage in np.unique(stages):
                own = stages == stage
                changes[own] -= np.average(changes[own], axis=0, weights=weights[own])
            if field is not None:
                rest, slopes = field
                a = part.a_at(points, cells) * timeline.span
                ponderomotive = (a * rest**2).sum(-1)
                urgencies.append(ponderomotive.max((1, 2)) / _DRIFT)
                # Within a slab, A leaves its mean by up to half its slope times the slab's length.
                urgencies.append(np.cbrt(a.max() * (slopes**2).sum(-1) / (4 * _DRIFT)))
                changes = changes + ponderomotive
            others = [abs(Domain(own).potential(*where)) for (row, _), own in couplings.items() if row == j]
            urgencies.append(self._urgency_of(part, changes, timeline.span * np.sum(others, axis=0)))
        return times, np.max(urgencies, axis=0)

    def _rest_of_field(self, domain: Domain, points: NDArray, times: NDArray) -> tuple[NDArray, NDArray]:
        """δ (times, cells, points, d) of a `changing_field`, and the slope (times, d) of its uniform part."""
        cells, volumes = domain.all_cells, domain.volumes(domain.all_cells)
        changes = domain.field(points, cells, self.timeline.times(times)) - domain.field(points, cells)  # type: ignore[operator]
        means = np.average(changes.mean(2), 1, volumes)
        slopes = np.diff(means, axis=0) / np.diff(times)[:, None]
        # A switch falls between two slabs.
        slopes[np.diff(np.searchsorted(self.edges, times)) > 0] = 0
        rest = changes - nearest_shift(means, periods_of(domain))[:, None, None]
        return rest, np.concatenate([slopes, slopes[-1:]])

    def _urgency_of(self, domain: Domain, changes: NDArray, coupled: NDArray) -> NDArray:
        """For one component, from V − V₀ and the size of its couplings (times, cells, points) in radians."""
        timeline = self.timeline
        means = changes.real.mean(-1)
        quietest = means[np.arange(len(means)), abs(means).argmin(1)]
        widths = domain.diameters(domain.all_cells)
        damping = timeline.span * domain.a(domain.all_cells) * self.degree**3 / widths**2

        def needed(left: NDArray) -> NDArray:
            size = (abs(left) + coupled).max(2)
            return (size / np.interp(damping / (size + 1e-9), [0, 3], _STRENGTH)).max(1)

        plain = needed(changes - quietest[:, None, None])
        pairs = domain.topology.face_cells[~domain.topology.outer]
        steps = abs(np.diff(means[:, pairs])).max((1, 2), initial=0)
        phased = np.maximum(steps / (2 * _TURN), needed(changes - means[..., None]))
        return np.minimum(plain, phased)

    def least(self, count: float, caution: float) -> float:
        """About how many slabs `cut` gives at the least."""
        return max(count, len(self.edges) - 1, caution * self.needed)

    def cut(self, count: float, caution: float) -> NDArray:
        """The cheapest edges with at least `count` slabs to the run. `caution` scales the rounds' needs."""
        count = self.least(count, caution)
        best, lowest = self.edges, np.inf
        while count < lowest:
            edges = self._halved(
                even_slabs(self.edges, count, self.staged and len(self.timeline.breaks) > 0), caution
            )
            cost = len(edges) + _SETUP * len(np.unique(np.diff(edges).round(13)))
            if cost < lowest:
                best, lowest = edges, cost
            count = max(1.2 * count, count + 1)
        return best

    def _halved(self, edges: NDArray, caution: float) -> NDArray:
        lows, highs = edges[:-1], edges[1:]
        while len(lows):
            long = self._too_long(lows, highs, caution)
            middles = (lows + highs)[long] / 2
            edges = np.append(edges, middles)
            lows, highs = np.append(lows[long], middles), np.append(middles, highs[long])
        return np.sort(edges)

    def _too_long(self, lows: NDArray, highs: NDArray, caution: float) -> NDArray:
        lengths = highs - lows
        shortest = shortest_overlapped(self.timeline.pieces, lows, highs)
        looks = (self._times[1:] + self._times[:-1]) / 2
        urgent = caution * lengths * _largest(self._urgency, looks, lows, highs) > 1

        s, weights = gauss(self.degree + 4)
        signals = self.timeline.signals(lows[:, None] + lengths[:, None] * s).swapaxes(1, 2)
        misses = abs(detail(signals.reshape(-1, len(s)), (len(s),), 1, self.degree // 2 + 1, 0)) @ weights
        misses = (misses.reshape(signals.shape[:2]) - 1e-13 * abs(signals).max(2)).max(1)
        # A short slab may miss more than its share, since there are few.
        missed = lengths * misses > _MISSED * self.tol * np.maximum(lengths, 0.02) ** 0.5
        # The rule could step over a short piece altogether.
        hidden = (lengths > 4 * shortest) & (shortest > 1e-9)
        return urgent | hidden | (missed & (lengths > _SHORTEST * shortest))


def with_breaks(given: NDArray, timeline: Timeline | None) -> NDArray:
    """The given edges of slabs, and the times at which something is switched or has a kink."""
    if timeline is None:
        return given
    breaks = timeline.breaks
    # Each length has its own matrix, so many uneven kinks are left to the halving.
    if len(np.unique(np.diff(breaks).round(12))) > _MOST_BREAKS:
        breaks = timeline.switches
    above = np.searchsorted(given, breaks)
    apart = np.minimum(breaks - given[above - 1], given[above] - breaks) > 1e-10
    return np.union1d(given, breaks[apart])


def even_slabs(edges: NDArray, count: float, staged: bool) -> NDArray:
    """Each interval cut evenly, for at least `count` slabs in all. If `staged`, their lengths all differ."""
    widths = np.diff(edges)
    parts = np.ceil(widths * count - 1e-6).clip(1).astype(int)
    for j in range(len(parts) * staged):
        while np.isclose(widths[j] / parts[j], widths[:j] / parts[:j], 1e-9, 0).any():
            parts[j] += 1
    return np.interp(np.arange(parts.sum() + 1), np.append(0, np.cumsum(parts)), edges)


def shortest_overlapped(edges: NDArray, lows: NDArray, highs: NDArray) -> NDArray:
    """For each slab, the length of the shortest of the intervals between some edges that it overlaps."""
    inward = 1e-3 * (highs - lows)
    return -_largest(-np.diff(edges), edges[1:-1], lows + inward, highs - inward)


def _largest(values: NDArray, between: NDArray, lows: NDArray, highs: NDArray) -> NDArray:
    """Of the `values` of intervals that meet at `between`, the largest that each slab overlaps."""
    ends = np.stack([np.searchsorted(between, lows), np.searchsorted(between, highs) + 1], -1)
    return np.maximum.reduceat(np.append(values, 0), ends.ravel())[::2]
