"""Slabs for terms that depend on time: edges where a term is switched, and shorter slabs through pulses.

A slab must be short enough to resolve these terms, and for its fixed-point iteration to converge. The
constants are heuristics.
"""

import numpy as np
from jaxtyping import Bool, Float, Inexact
from numpy.typing import NDArray

from .._aliases import Edges, Times
from ..dg.changing_field import nearest_shift, periods_of
from ..dg.couplings import entry_problems
from ..dg.domain import Domain
from ..mesh.grids import cut_evenly
from ..mesh.quadrature import detail, gauss
from ..survey import Timeline
from .aliases import PerSlab
from .intervals import largest_overlapped, shortest_overlapped

# The iteration converges quickly while Δt·|V − V₀|/ħ stays under a limit. Polynomials of the top degree are
# constant in time, and allow only the first value. If the faces damp them, the second holds.
_STRENGTH = 0.8, 2.5
# The limit on the difference between the phases of neighbouring cells within one slab, in radians.
_TURN = 0.8
# The limit on Δt·aδ², for the δ of a `changing_field`. At 0.2 the iteration stops converging.
_DRIFT = 0.07
# The share of `tol` for the changes of V that the slabs do not resolve. Their effect cancels to first order.
_MISSED = 0.5
# No slab is shorter than this share of a smooth piece of the timeline. What it still misses there is a moving
# edge, which shorter slabs do not cure.
_SHORTEST = 1 / 16
# Each distinct length of slab costs as much to set up as this many slabs cost to solve.
_SETUP = 12
# If there are at most this many intervals between switches, each gets a length of slab of its own, and with
# it a static V of its own.
_STAGES = 6
# With more than this many distinct distances between breaks, only the switches become edges.
_MOST_BREAKS = 40
# The largest number of times at which V is sampled on the mesh.
_SAMPLED_TIMES = 400

_Samples = Inexact[NDArray, "times cells points"]
_PerTime = Float[NDArray, " times"]


class SlabCutter:
    """Cuts the run into slabs, for one mesh and polynomials of one `degree`. Times are fractions of the run.

    Attributes:
        edges: The edges that every choice has: the user's, and the breaks of the timeline.
        staged: Whether each interval between these edges gets a static V of its own.
        needed: The number of slabs that the iteration needs, if each is as long as it may be.
    """

    def __init__(self, timeline: Timeline, domain: Domain, degree: int, tol: float) -> None:
        self.timeline = timeline
        self.degree = degree
        self.tol = tol
        self.edges = with_breaks(timeline.clock.schedule.edges, timeline)
        self.staged = len(self.edges) <= _STAGES + 1
        self._times, self._density = self._densities(domain)
        self.needed = float(np.trapezoid(self._density, self._times))

    def _densities(self, domain: Domain) -> tuple[Times, _PerTime]:
        """Some times, and at each the density of slabs that the iteration needs, in slabs per run."""
        problem, timeline = domain.problem, self.timeline
        times, weights = timeline.thinned(_SAMPLED_TIMES)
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

        densities = []
        for j, part in enumerate(map(Domain, problem.scalar_parts)):
            changes = part.potential(*where) * timeline.span
            for stage in np.unique(stages):
                own = stages == stage
                changes[own] -= np.average(changes[own], axis=0, weights=weights[own])
            if field is not None:
                rest, slopes = field
                a = part.a_at(points, cells) * timeline.span
                ponderomotive = (a * rest**2).sum(-1)
                densities.append(ponderomotive.max((1, 2)) / _DRIFT)
                # Within a slab, A leaves its mean by up to half its slope times the slab's length.
                densities.append(np.cbrt(a.max() * (slopes**2).sum(-1) / (4 * _DRIFT)))
                changes = changes + ponderomotive
            others = [abs(Domain(own).potential(*where)) for (row, _), own in couplings.items() if row == j]
            densities.append(self._density_of(part, changes, timeline.span * np.sum(others, axis=0)))
        return times, np.max(densities, axis=0)

    def _rest_of_field(
        self, domain: Domain, points: Float[NDArray, "cells points d"], times: Times
    ) -> tuple[Float[NDArray, "times cells points d"], Float[NDArray, "times d"]]:
        """δ of a `changing_field`, and the slope of its uniform part."""
        cells, volumes = domain.all_cells, domain.volumes(domain.all_cells)
        changes = domain.field(points, cells, self.timeline.times(times)) - domain.field(points, cells)  # type: ignore[operator]
        means = np.average(changes.mean(2), 1, volumes)
        slopes = np.diff(means, axis=0) / np.diff(times)[:, None]
        # A switch falls between two slabs.
        slopes[np.diff(np.searchsorted(self.edges, times)) > 0] = 0
        rest = changes - nearest_shift(means, periods_of(domain))[:, None, None]
        return rest, np.concatenate([slopes, slopes[-1:]])

    def _density_of(self, domain: Domain, changes: _Samples, coupled: _Samples | float) -> _PerTime:
        """The density of slabs that one component needs at each time.

        `changes` is V − V₀, and `coupled` the size of the couplings. Both are in radians per run. The
        iteration may remove one phase for all cells, or one for each cell. The better way counts.
        """
        timeline = self.timeline
        means = changes.real.mean(-1)
        smallest = means[np.arange(len(means)), abs(means).argmin(1)]
        widths = domain.diameters(domain.all_cells)
        damping = timeline.span * domain.a(domain.all_cells) * self.degree**3 / widths**2

        def needed(left: _Samples) -> _PerTime:
            size = (abs(left) + coupled).max(2)
            return (size / np.interp(damping / (size + 1e-9), [0, 3], _STRENGTH)).max(1)

        plain = needed(changes - smallest[:, None, None])
        pairs = domain.topology.face_cells[~domain.topology.outer]
        steps = abs(np.diff(means[:, pairs])).max((1, 2), initial=0)
        phased = np.maximum(steps / (2 * _TURN), needed(changes - means[..., None]))
        return np.minimum(plain, phased)

    def least(self, count: float, caution: float) -> float:
        """A lower bound on the number of slabs that `cut` gives."""
        return max(count, len(self.edges) - 1, caution * self.needed)

    def cut(self, count: float, caution: float) -> Edges:
        """The cheapest edges with at least `count` slabs.

        `caution` multiplies the density that the iteration needs.
        """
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

    def _halved(self, edges: Edges, caution: float) -> Edges:
        lows, highs = edges[:-1], edges[1:]
        while len(lows):
            long = self._too_long(lows, highs, caution)
            middles = (lows + highs)[long] / 2
            edges = np.append(edges, middles)
            lows, highs = np.append(lows[long], middles), np.append(middles, highs[long])
        return np.sort(edges)

    def _too_long(self, lows: PerSlab, highs: PerSlab, caution: float) -> Bool[NDArray, " slabs"]:
        """Which slabs are too long for the iteration to converge, or to resolve the changing terms."""
        lengths = highs - lows
        shortest = shortest_overlapped(self.timeline.pieces, lows, highs)
        between = (self._times[1:] + self._times[:-1]) / 2
        too_strong = caution * lengths * largest_overlapped(self._density, between, lows, highs) > 1

        s, weights = gauss(self.degree + 4)
        signals = self.timeline.signals(lows[:, None] + lengths[:, None] * s).swapaxes(1, 2)
        misses = abs(detail(signals.reshape(-1, len(s)), (len(s),), 1, self.degree // 2 + 1, 0)) @ weights
        misses = (misses.reshape(signals.shape[:2]) - 1e-13 * abs(signals).max(2)).max(1)
        # A short slab may miss more than its share, since there are few.
        missed = lengths * misses > _MISSED * self.tol * np.maximum(lengths, 0.02) ** 0.5
        # The quadrature rule could step over a short piece of the timeline altogether.
        hidden = (lengths > 4 * shortest) & (shortest > 1e-9)
        return too_strong | hidden | (missed & (lengths > _SHORTEST * shortest))


def with_breaks(given: Edges, timeline: Timeline | None) -> Edges:
    """The `given` edges of slabs, together with the times at which a term is switched or has a kink."""
    if timeline is None:
        return given
    breaks = timeline.breaks
    # Each length of slab needs its own matrix. So if there are many uneven kinks, halving resolves them
    # instead.
    if len(np.unique(np.diff(breaks).round(12))) > _MOST_BREAKS:
        breaks = timeline.switches
    above = np.searchsorted(given, breaks)
    apart = np.minimum(breaks - given[above - 1], given[above] - breaks) > 1e-10
    return np.union1d(given, breaks[apart])


def even_slabs(edges: Edges, count: float, staged: bool) -> Edges:
    """Cut each interval evenly, into at least `count` slabs in all.

    If `staged`, no two get the same length.
    """
    widths = np.diff(edges)
    parts = np.ceil(widths * count - 1e-6).clip(1).astype(int)
    for j in range(len(parts) * staged):
        while np.isclose(widths[j] / parts[j], widths[:j] / parts[:j], 1e-9, 0).any():
            parts[j] += 1
    return cut_evenly(edges, parts)
