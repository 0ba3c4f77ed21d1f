"""The cheapest grid and steps that meet a tolerance, for a march along the axes that will be repeated.

A far more accurate automatic solve is the reference, and shows where ψ goes and with which wavenumbers. From
its grid, one thing after another is made cheaper for as long as the error against the reference allows.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._tracing import on_host
from ..adapt.axes import GridOutcome
from ..adapt.axes.proposal import with_axes
from ..adapt.axes.resize import extent_seen, refitted
from ..adapt.axes.sides import OpenSide, opened
from ..adapt.axes.steps import NESTING
from ..adapt.request import steps_of
from ..dg.norms import square
from ..grid import CellAxis, Grid, WaveAxis, cost
from ..grid.interpolant import Interpolant
from ..march import Options, march
from ..mesh.clock import Clock
from ..problem import Flux
from ..solution import GridRun
from .judge import LEAST_NORM, check_times
from .result import Tuned
from .search import SAFETY

_log = logging.getLogger("trefftz_jax")

# An axis is tried with top modes and ends that hold these multiples of the tolerance.
_AMPLITUDES = 0.3, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0
# The steps are cut by the first of these factors that keeps the error under its limit.
_FEWER_STEPS = 0.6, 0.8, 0.9, 0.96
# The error may rise to these shares of the tolerance in turn. Each change so gets a part of it, and the first
# does not take all.
_LIMITS = 0.45, 0.7, SAFETY
# The search ends once its runs have taken about so many seconds.
_PATIENCE = 90.0


@dataclass(frozen=True)
class _Candidate:
    """A grid with its open sides, a count of steps, and for each axis how far it has gone down `_AMPLITUDES`.

    An axis of waves has one such place for its band and one for its ends.
    """

    grid: Grid
    sides: tuple[tuple[OpenSide | None, ...], ...]
    count: float
    places: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class _Trial:
    candidate: _Candidate
    run: GridRun
    error: float
    seconds: float


def cheapest_grid(reference: GridOutcome, tol: float, report: Callable[[str], None]) -> tuple[Tuned, float]:
    """The settings, and about the seconds that a compiled solve with them takes."""
    search = _GridSearch(reference, tol)
    best = search.first
    path = [best]
    for limit in _LIMITS:
        has_changed = True
        while has_changed and search.spent < _PATIENCE:
            has_changed = False
            for change in search.changes():
                report(f"{best.candidate.grid.size:,} nodes, {best.run.clock.schedule.steps} steps")
                found = search.first_passing(change(best.candidate), best, limit * tol)
                if found is not None:
                    best, has_changed = found, True
                    path.append(best)

    run = reference.calibrated(best.run, best.error, tol)
    history = np.array(
        [float(np.sqrt(trial.run.tally.losses.sum())) for trial in path[:-1]] + [np.sqrt(run.tally.losses[0])]
    )
    grids = (*(trial.run.grid for trial in path[:-1]), run.grid)
    slabs = np.full(len(path), run.clock.schedule.steps)
    return Tuned(
        run.grid, None, history, slabs, grids, best.error, {"steps": steps_of(run.clock)}
    ), best.seconds


class _GridSearch:
    def __init__(self, reference: GridOutcome, tol: float) -> None:
        self.reference = reference
        self.proposal = reference.proposal
        self.tol = tol
        self.spent = 0.0
        self.failed: set[tuple] = set()
        run = reference.run
        self.times = check_times(run.problem, run.clock)
        self.values = on_host(run).over_states(lambda psi, _: psi, self.times)
        self.norms = np.maximum(self._norms(self.values), LEAST_NORM * np.sqrt(run.tally.peak))
        sides = tuple(map(tuple, self.proposal.sides))
        start = _Candidate(run.grid, sides, reference.count, ((-1, -1),) * run.grid.dim)
        self.first = _Trial(start, run, reference.estimate, self._seconds(run.grid, run.clock))

    def _norms(self, values: NDArray) -> NDArray:
        grid = self.reference.run.grid
        return np.sqrt((square(values) * grid.weights).sum(tuple(grid.places)))

    def _seconds(self, grid: Grid, clock: Clock, compiled: bool = True) -> float:
        return cost.march_seconds(
            grid, clock.schedule.steps, self.proposal.problem._potential.is_timed, compiled
        )

    def _clock(self, candidate: _Candidate) -> Clock:
        steps = self.reference.steps
        refinement = NESTING * (candidate.count / self.reference.count) ** 0.5 * self.reference.refinement
        return steps.of(steps.groups(NESTING * candidate.count, refinement), 1)

    def first_passing(self, candidates: Iterator[_Candidate], best: _Trial, limit: float) -> _Trial | None:
        """The first of the candidates that is cheaper than the best trial, and whose error is under the limit."""
        for candidate in candidates:
            clock = self._clock(candidate)
            seconds = self._seconds(candidate.grid, clock)
            key = candidate.grid, clock.schedule, limit
            if seconds >= best.seconds or key in self.failed or self.spent > _PATIENCE:
                continue
            trial = self._trial(candidate, clock, seconds)
            if trial.error <= limit:
                return trial
            self.failed.add(key)
        return None

    def _trial(self, candidate: _Candidate, clock: Clock, seconds: float) -> _Trial:
        grid = candidate.grid
        options = Options(save=len(self.times))
        run = march(
            self.proposal.problem, grid, Flux(), clock, options, times=self.times, continues=False
        )._runs[-1]
        assert isinstance(run, GridRun)
        self.spent += 2 * self._seconds(grid, clock, compiled=False)
        nodes = [axis.nodes for axis in self.reference.run.grid.axes]
        with np.errstate(all="ignore"):
            values = run.over_states(
                lambda psi, _: Interpolant(run.equation, psi).on_lattice(nodes), self.times
            )
            distance = (self._norms(values - self.values) / self.norms).max()
            flows = abs(run.tally.outflow - self.reference.run.tally.outflow).max(initial=0) / run.tally.peak
        error = float(np.hypot(max(distance, flows), self.reference.estimate))
        _log.info("%r, %d steps: %.3g ms, error %.2e", grid, clock.schedule.steps, 1e3 * seconds, error)
        return _Trial(candidate, run, error if np.isfinite(distance) else np.inf, seconds)

    def changes(self) -> Iterator[Callable[[_Candidate], Iterator[_Candidate]]]:
        """Each gives the candidates that are cheaper in one respect, the boldest first."""
        yield self._with_fewer_steps
        for j, axis in enumerate(self.reference.run.grid.axes):
            for which in range(2 if isinstance(axis, WaveAxis) else 1):
                yield lambda candidate, j=j, which=which: self._with_smaller_axis(candidate, j, which)  # type: ignore[misc]
        for change in _LIGHTER_SIDES:
            yield lambda candidate, change=change: self._with_lighter_sides(candidate, change)  # type: ignore[misc]
        yield self._with_simpler_step

    def _with_fewer_steps(self, candidate: _Candidate) -> Iterator[_Candidate]:
        for factor in _FEWER_STEPS:
            yield replace(candidate, count=max(1.0, np.floor(factor * candidate.count)))

    def _with_simpler_step(self, candidate: _Candidate) -> Iterator[_Candidate]:
        grid = candidate.grid
        if grid.with_cells and grid.halvings > grid.method.fewest_halvings:
            yield replace(candidate, grid=replace(grid, halvings=grid.halvings - 1))
        if (parts := max(axis.parts for axis in grid.axes)) > 3:
            axes = tuple(replace(axis, parts=max(3, parts // 2)) for axis in grid.axes)
            yield replace(candidate, grid=replace(grid, axes=axes))

    def _with_smaller_axis(self, candidate: _Candidate, j: int, which: int) -> Iterator[_Candidate]:
        """The next amplitude that makes the axis smaller."""
        for place in range(candidate.places[j][which] + 1, len(_AMPLITUDES)):
            own = (place, candidate.places[j][1]) if which == 0 else (candidate.places[j][0], place)
            axis = self._axis(candidate, j, own)
            if axis is not None and axis.size < candidate.grid.shape[j]:
                places = (*candidate.places[:j], own, *candidate.places[j + 1 :])
                axes: Any = [*candidate.grid.axes[:j], axis, *candidate.grid.axes[j + 1 :]]
                yield replace(candidate, grid=with_axes(candidate.grid, axes), places=places)
                return

    def _axis(self, candidate: _Candidate, j: int, places: tuple[int, int]) -> WaveAxis | CellAxis | None:
        run = self.reference.run
        assert run.occupation is not None
        axis, density, spectrum = run.grid.axes[j], run.occupation.densities[j], run.occupation.spectra[j]
        in_band, at_ends = (
            (_AMPLITUDES[max(place, 0)] * self.tol) ** 2 * float(run.tally.peak) for place in places
        )
        interval = self.proposal.interval(j)
        parts = candidate.grid.axes[j].parts
        if isinstance(axis, CellAxis):
            fitted = refitted(axis, spectrum, in_band, interval, may_shrink=True)
            return replace(opened(fitted, list(candidate.sides[j]), interval.most_nodes), parts=parts)
        assert isinstance(axis, WaveAxis)
        band, ends = (extent_seen(axis, density, spectrum, negligible) for negligible in (in_band, at_ends))
        waves = interval.waves(band._replace(low=ends.low, high=ends.high), is_centred=parts > 1)
        return waves and replace(waves, parts=parts)

    def _with_lighter_sides(
        self, candidate: _Candidate, change: Callable[[OpenSide], OpenSide]
    ) -> Iterator[_Candidate]:
        sides = tuple(tuple(side and change(side) for side in own) for own in candidate.sides)
        axes: Any = [
            opened(axis, list(own), self.proposal.interval(j).most_nodes)
            if isinstance(axis, CellAxis)
            else axis
            for j, (axis, own) in enumerate(zip(candidate.grid.axes, sides))
        ]
        yield replace(candidate, grid=with_axes(candidate.grid, axes), sides=sides)


def _for_this_run_alone(side: OpenSide) -> OpenSide:
    return replace(side, lowest=0.0)


def _with_fewer_digits(side: OpenSide) -> OpenSide:
    return replace(side, digits=max(side.digits - 2 / 3, 1.0))


def _with_less_padding(side: OpenSide) -> OpenSide:
    if side.is_inherited:
        return side
    return replace(side, padding=0.6 * side.padding if side.padding * side.highest > 10 else 0.0)


_LIGHTER_SIDES = _for_this_run_alone, _with_fewer_digits, _with_less_padding
