"""Find how V, A, g and the source change in time: their switches, their kinks and their short pulses.

These terms are sampled at a few places, and mixed into one signal in time. `pieces_of` cuts that signal into
smooth pieces.
"""

from fractions import Fraction
from functools import partial

import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import NDArray

from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..mesh.quadrature import cell_rule, gauss, parts_for
from ..problem import Function, Problem
from ..problem.coefficients import Potential
from .aliases import Places
from .line import pieces_of, rejoined
from .zeros import zeros_of

SCAN = 2**15
"""The times of the scan. It sees any pulse that is longer than their spacing."""
# A coarse scan at this many places and times finds where the terms change most. The fine scan then follows
# this many of the most active places, this many others, and one place in each of this many regions.
_COARSE_SCAN = 4096, 48
_MOST_ACTIVE = 6
_OTHERS = 14
_REGIONS = 12
# Pieces are split until they miss no more than this area, as a share of the signal's range.
_NEGLIGIBLE = 1e-12
# A break is located by zooming in. Each zoom samples this many steps to either side, and then quarters the
# step.
_WINDOW = 6
_ZOOMS = 20
_FIRST_STEP = 3e-8, 1e-3
# Breaks are at least this share of the run apart.
_APART = 1e-7
# A break within this distance of a simple fraction of the run is moved onto it, so that slabs can be equal.
_SNAP = 1e-9
_DENOMINATOR = 1000
# The Gauss points that resolve a piece.
_ORDER = 24
# A break counts only if it also shows at places that are moved by this share of the way to their cell's
# centre.
_SHIFT = 0.004
# A pulse lies at a zero in a formula if the signal there differs from that nearby by this share of its size.
_STANDS_OUT = 1e-4

Fractions = Float[NDArray, "*times"]
"""Times, as fractions of the run."""


def unrelated(number: int) -> float:
    """Weights from 1 to 2, of which the first is 1 and no two are in a simple ratio."""
    return 1 + 0.618034 * number**1.5 % 1


class Timeline:
    """The changes in time of a concrete problem whose V has its static part. Times are fractions of the run.

    Attributes:
        pieces: The edges of intervals on which all terms change smoothly, and not too fast.
        breaks: Those edges at which a term is switched or has a kink, at the same time in all places.
        switches: The breaks that are jumps, and not just kinks.
        moves: Whether a sharp edge moves, so that it passes different places at different times.
        pieces_everywhere: The `pieces` without the times at which such an edge passes.
        rule: The times and weights of a quadrature rule that resolves all pieces.
        peaks: The times at which V, and the source, are furthest from their means.
    """

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self.domain = Domain(problem)
        self.clock = clock
        self.span = float(clock.t1 - clock.t0)
        self._choose_places()
        self._mixture = np.random.default_rng(0).uniform(0.5, 1.5, self.signals(np.zeros(1)).shape[1])
        rows = np.concatenate(
            [own.breaks(problem.mesh.dim) for name, own in problem.terms if name != "source"]
        )
        joints = (rows - clock.t0) / self.span
        glance = self._mixed(gauss(1, 1000)[0])
        scale = abs(np.diff(glance)).max() * 100 or 1.0
        # Where the signal passes through 0, its round-off is still that of its usual size.
        self._size = np.median(abs(glance))
        joints = np.append(joints, self._hidden_pulses())
        found = pieces_of(
            self._mixed, np.array([[0.0, 1.0]]), joints[abs(joints - 0.5) < 0.5], _NEGLIGIBLE * scale, SCAN
        )
        self.pieces, sharp = self._with_exact_breaks(np.append(0, found.highs))
        if len(sharp):
            self.pieces = rejoined(self._mixed, self.pieces, sharp, 2 * _SNAP, _NEGLIGIBLE * scale)
        self.breaks = self._everywhere(sharp)
        self.switches = self._switches(self.breaks)
        self.moves = len(sharp) > len(self.breaks)
        self.pieces_everywhere = np.setdiff1d(self.pieces, np.setdiff1d(sharp, self.breaks))
        s, weights = gauss(_ORDER)
        lengths = np.diff(self.pieces)[:, None]
        self.rule = (self.pieces[:-1, None] + lengths * s).ravel(), (lengths * weights).ravel()
        signals = self.signals(self.rule[0])
        excursions = abs(signals - self.rule[1] @ signals)
        self.peaks = np.unique([self.rule[0][own.sum(1).argmax()] for own in np.split(excursions, 2, axis=1)])

    def times(self, fractions: Fractions) -> Float[NDArray, "*times"]:
        return self.clock.t0 + self.span * fractions

    def thinned(self, most: int) -> tuple[Fractions, Float[NDArray, " times"]]:
        """The `rule`, reduced to at most that many of its times."""
        times, weights = self.rule
        kept = np.arange(0, len(times), -(-len(times) // most))
        return times[kept], np.add.reduceat(weights, kept)

    def _choose_places(self) -> None:
        """Choose the `points`, with their `cells`, at which the terms are followed."""
        domain = self.domain
        parts = parts_for(_COARSE_SCAN[0], len(domain.all_cells), domain.dim)
        offsets = cell_rule(domain.patches(domain.all_cells)[:, :1], (1,) * domain.dim, parts).points
        # The points avoid the middles of the parts, where a field may vanish by symmetry.
        offsets = 0.99 * offsets + 0.01 * domain.corners(domain.all_cells)[:, 0, :1]
        self.points = domain.place(domain.all_cells, offsets).reshape(-1, domain.dim)
        self.cells = np.repeat(domain.all_cells, offsets.shape[1])
        self._source_scale = 1.0
        self._terms = []
        for name, term in domain.problem.terms:
            if name == "source" or term.is_timed:
                self._terms.append((name, term, self._factor(name, term)))
        potential, source = np.split(self.signals(gauss(_COARSE_SCAN[1])[0]), 2, axis=1)
        activities = potential.std(0), abs(source).max(0)
        chosen = [
            np.argsort(-activity)[: 50 * _MOST_ACTIVE : 50] for activity in activities if activity.any()
        ]
        chosen.append((len(self.cells) * (0.618034 * np.arange(1, _OTHERS + 1) % 1)).astype(int))
        regions = list(domain.topology.regions.values())[:_REGIONS]
        members = [np.flatnonzero(mask[self.cells]) for mask in regions]
        chosen.append(np.array([own[len(own) // 3] for own in members if len(own)], int))
        kept = np.unique(np.concatenate(chosen))
        self.points, self.cells = self.points[kept], self.cells[kept]
        # In these units a source's share of the signals is also about the relative change of ψ.
        self._source_scale = abs(source).mean(0).max() * self.span or 1.0

    def _factor(self, name: str, term: Potential) -> complex:
        """The factor on a term in the `signals`.

        It differs from entry to entry, so that none cancels another.
        """
        weight = unrelated(sum(name == other for other, _, _ in self._terms))
        if name in ("potential", "source"):
            return weight / self.domain.problem.hbar if name == "potential" else weight
        with np.errstate(all="ignore"):
            peak = abs(term.through(self.points, self.cells, self.times(gauss(_COARSE_SCAN[1])[0]))).max()
        return -1j * weight / (peak * self.span or 1.0)

    def signals(self, fractions: Fractions, shift: float = 0.0) -> Inexact[NDArray, "*times signals"]:
        """At some times, V/ħ at each place and then the scaled source, times the run's length.

        A g or an A that changes is scaled likewise, and added to V as an absorption. The places are moved
        towards their cells' centres by the share `shift` of the way.
        """
        domain = self.domain
        times = self.times(fractions)
        points = self.points + shift * (np.asarray(domain.centres)[self.cells] - self.points)
        potential = source = np.zeros((*times.shape, len(points)))
        for name, term, factor in self._terms:
            with np.errstate(all="ignore"):
                values = term.through(points, self.cells, times)
                values = factor * (domain.problem.capped(values) if name == "potential" else values)
            if not (finite := np.isfinite(values).all(-1)).all():
                raise ValueError(
                    f"The {name.replace('_', ' ')} is NaN or infinite at t = {times[~finite][0]:g}. Give a "
                    "function that is finite during the whole run. One from a result file is known only "
                    "where ψ was kept."
                )
            if name == "source":
                source = source + values / self._source_scale
            else:
                potential = potential + values
        return self.span * np.concatenate([potential, source], axis=-1)

    def _mixed(self, fractions: Fractions, shift: float = 0.0) -> Inexact[NDArray, "*times"]:
        return self.signals(fractions, shift) @ self._mixture

    def _hidden_pulses(self) -> Fractions:
        """Times in or beside pulses that are too short for the scan, from the functions' own formulas."""
        functions = [f for _, term, _ in self._terms for f in term.functions if f.is_timed]
        zeros = np.concatenate(
            [np.zeros(0), *(zeros_of(partial(self._differences, f), 0, 1) for f in functions)]
        )
        if not len(zeros):
            return zeros
        offsets = np.array([-1 / SCAN, 1 / SCAN, -_SNAP, _SNAP])
        values = self._mixed((zeros[:, None] + offsets).clip(0, 1))
        around = values[:, :2]
        excess = abs(values[:, 2:] - around.mean(1, keepdims=True)).max(1)
        return zeros[excess > abs(around[:, 1] - around[:, 0]) + _STANDS_OUT * self._size]

    def _differences(self, function: Function, fractions: Fractions) -> list[Float[NDArray, "..."]]:
        return function.differences(*self.points[-1], self.times(fractions))

    def _with_exact_breaks(self, edges: Fractions) -> tuple[Fractions, Fractions]:
        """The edges, with those around each switch or kink replaced by its exact time; and these times."""
        lengths = np.diff(edges)
        places = edges[1:-1]
        if not len(places):
            return edges, places
        # No window may reach the next edge, or both ends of a short pulse would be drawn to one.
        steps = np.clip(np.minimum(lengths[1:], lengths[:-1]) / (_WINDOW + 4), *_FIRST_STEP)
        bends = []
        for _ in range(_ZOOMS):
            around = self._fourth_differences(places, steps)
            places = places + steps * (around.argmax(1) - _WINDOW) * (around.max(1) > 0)
            bends.append(around.max(1))
            steps = steps / 4
        # In two zooms a fourth difference falls 65,000-fold where the signal is smooth, 16-fold at a kink,
        # and not at all at a switch.
        sharp = (bends[2] > abs(bends[0]) / 100) & (abs(places - 0.5) < 0.5 - _APART)
        simple = np.array([float(Fraction(place).limit_denominator(_DENOMINATOR)) for place in places])
        found = np.sort(np.where(abs(simple - places) < _SNAP, simple, places)[sharp])
        found = found[np.diff(found, prepend=-1) > _APART]
        return np.union1d(edges[np.concatenate([[True], ~sharp, [True]])], found), found

    def _fourth_differences(
        self, places: Places, steps: Float[NDArray, " places"], shift: float = 0.0
    ) -> Float[NDArray, "places window"]:
        """The fourth differences around some times, beyond round-off."""
        times = places[:, None] + steps[:, None] * np.arange(-_WINDOW - 2, _WINDOW + 3)
        values = self._mixed(times.clip(0, 1), shift)
        within = (times[:, :-4] >= 0) & (times[:, 4:] <= 1)
        return within * abs(np.diff(values, 4)) - 1e-13 * abs(values).max(
            1, keepdims=True, initial=self._size
        )

    def _everywhere(self, sharp: Fractions) -> Fractions:
        """Those of the `sharp` times that hold for nearby places too.

        A moving edge passes these at other times.
        """
        if not len(sharp):
            return sharp
        steps = np.full(len(sharp), _APART)
        own, *shifted = (
            self._fourth_differences(sharp, steps, shift).max(1) for shift in (0.0, _SHIFT, -_SHIFT)
        )
        return sharp[np.maximum(*shifted) > 0.3 * abs(own)]

    def _switches(self, breaks: Fractions) -> Fractions:
        """Those of the breaks at which the signal jumps."""
        if not len(breaks):
            return breaks
        wide, narrow = (
            self._fourth_differences(breaks, np.full(len(breaks), s * _APART)).max(1) for s in (1, 0.1)
        )
        return breaks[narrow > wide / 2]
