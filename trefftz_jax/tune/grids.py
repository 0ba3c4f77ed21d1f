"""The cheapest grid and steps that meet a tolerance, for a march along the axes that will be repeated.

A far more accurate automatic solve is the reference, and shows where ψ goes and with which wavenumbers.
Starting from its grid, the steps, the axes and the open sides are made cheaper in turn, for as long as the
error against the reference allows. The constants are heuristics.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy.fft import prev_fast_len

from .._tracing import on_host
from ..adapt.axes import GridOutcome
from ..adapt.axes.estimate import squared_norms
from ..adapt.axes.proposal import with_axes
from ..adapt.axes.resize import refitted
from ..adapt.axes.runs import last_run
from ..adapt.axes.sides import OpenSide, opened
from ..adapt.axes.steps import NESTING
from ..adapt.request import steps_of
from ..grid import CellAxis, Grid, WaveAxis, cost
from ..grid.interpolant import Interpolant
from ..march import Options, march
from ..mesh.clock import Clock
from ..problem import Flux
from ..solution import GridRun
from .result import Tuned
from .search import SAFETY, Report
from .validator import LEAST_NORM, check_times

_log = logging.getLogger("trefftz_jax")

# An axis of cells is refitted so that its top modes hold these multiples of the tolerance, in turn.
_AMPLITUDES = 0.3, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0
# The steps, or an axis's waves, are cut by the first of these factors that keeps the error under its limit.
_FEWER = 0.6, 0.8, 0.9, 0.96
# The error may rise to these shares of the tolerance in turn. So the first kind of change cannot use up the
# whole tolerance.
_LIMITS = 0.45, 0.7, SAFETY
# The search ends once the predicted time of its runs adds up to this many seconds.
_PATIENCE = 90.0


@dataclass(frozen=True)
class _GridDesign:
    """A grid with its open sides and its steps.

    Attributes:
        count, refinement: The steps, as `Steps.groups` takes them.
        passed: For each axis of cells, how many of the `_AMPLITUDES` it has been fitted to.
    """

    grid: Grid
    sides: tuple[tuple[OpenSide | None, ...], ...]
    count: float
    refinement: float
    passed: tuple[int, ...]

    def with_axis(self, j: int, axis: WaveAxis | CellAxis) -> "_GridDesign":
        axes = [*self.grid.axes[:j], axis, *self.grid.axes[j + 1 :]]
        return replace(self, grid=with_axes(self.grid, axes))


@dataclass(frozen=True)
class _GridTrial:
    candidate: _GridDesign
    run: GridRun
    error: float
    seconds: float


def cheapest_grid(reference: GridOutcome, tol: float, report: Report) -> tuple[Tuned, float]:
    """The cheapest settings on a grid, and the predicted seconds of a compiled solve with them."""
    search = _GridTuner(reference, tol)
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


class _GridTuner:
    """Proposes cheaper grids, and measures their error against the `reference`."""

    def __init__(self, reference: GridOutcome, tol: float) -> None:
        self.reference = reference
        self.proposal = reference.proposal
        self.tol = tol
        self.spent = 0.0
        self.failed: set[tuple] = set()
        run = reference.run
        self.times = check_times(run.problem, run.clock)
        self.values = on_host(run).over_states(lambda psi, _: psi, self.times)
        self.norms = np.maximum(
            np.sqrt(squared_norms(run.grid, self.values)), LEAST_NORM * np.sqrt(run.tally.peak)
        )
        sides = tuple(map(tuple, self.proposal.sides))
        start = _GridDesign(run.grid, sides, reference.step_count, reference.refinement, (0,) * run.grid.dim)
        self.first = _GridTrial(start, run, reference.estimate, self._seconds(run.grid, run.clock))

    def _seconds(self, grid: Grid, clock: Clock, compiled: bool = True) -> float:
        return cost.march_seconds(
            grid, clock.schedule.steps, self.proposal.problem.potential_term.is_timed, compiled
        )

    def _clock(self, candidate: _GridDesign) -> Clock:
        steps = self.reference.steps
        return steps.of(steps.groups(NESTING * candidate.count, NESTING * candidate.refinement), 1)

    def first_passing(
        self, candidates: Iterator[_GridDesign], best: _GridTrial, limit: float
    ) -> _GridTrial | None:
        """The first candidate that is cheaper than the best trial, and whose error is under the limit."""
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

    def _trial(self, candidate: _GridDesign, clock: Clock, seconds: float) -> _GridTrial:
        grid = candidate.grid
        options = Options(save=len(self.times))
        problem = self.proposal.problem
        run = last_run(march(problem, grid, Flux(), clock, options, times=self.times, continues=False))
        self.spent += 2 * self._seconds(grid, clock, compiled=False)
        nodes = [axis.nodes for axis in self.reference.run.grid.axes]
        with np.errstate(all="ignore"):
            values = run.over_states(
                lambda psi, _: Interpolant(run.equation, psi).on_lattice(nodes), self.times
            )
            squares = squared_norms(self.reference.run.grid, values - self.values)
            distance = (np.sqrt(squares) / self.norms).max()
            flows = abs(run.tally.outflow - self.reference.run.tally.outflow).max(initial=0) / run.tally.peak
        error = float(np.hypot(max(distance, flows), self.reference.estimate))
        _log.info("%r, %d steps: %.3g ms, error %.2e", grid, clock.schedule.steps, 1e3 * seconds, error)
        return _GridTrial(candidate, run, error if np.isfinite(distance) else np.inf, seconds)

    def changes(self) -> Iterator[Callable[[_GridDesign], Iterator[_GridDesign]]]:
        """Functions that each yield designs which are cheaper in one respect, the largest saving first."""
        yield self._with_fewer_steps
        for j, axis in enumerate(self.reference.run.grid.axes):
            if isinstance(axis, WaveAxis):
                yield from (partial(self._with_fewer_waves, j, is_shorter) for is_shorter in (True, False))
            else:
                yield partial(self._with_fewer_nodes, j)
        yield from (partial(self._with_lighter_sides, change) for change in _LIGHTER_SIDES)
        yield self._with_simpler_step

    def _with_fewer_steps(self, candidate: _GridDesign) -> Iterator[_GridDesign]:
        for factor in _FEWER:
            count = max(1.0, np.floor(factor * candidate.count))
            yield replace(candidate, count=count, refinement=candidate.refinement / 2)
            yield replace(candidate, count=count, refinement=factor * candidate.refinement)
            yield replace(candidate, count=count)
        yield replace(candidate, refinement=candidate.refinement / 2)

    def _with_simpler_step(self, candidate: _GridDesign) -> Iterator[_GridDesign]:
        grid = candidate.grid
        if grid.with_cells and grid.halvings > grid.method.fewest_halvings:
            yield replace(candidate, grid=replace(grid, halvings=grid.halvings - 1))
        if (parts := max(axis.parts for axis in grid.axes)) > 3:
            axes = tuple(replace(axis, parts=max(3, parts // 2)) for axis in grid.axes)
            yield replace(candidate, grid=replace(grid, axes=axes))

    def _with_fewer_nodes(self, j: int, candidate: _GridDesign) -> Iterator[_GridDesign]:
        """The design with an axis of cells refitted to the next amplitude that makes it smaller."""
        run, interval = self.reference.run, self.proposal.interval(j)
        axis = run.grid.axes[j]
        assert run.occupation is not None and isinstance(axis, CellAxis)
        for place in range(candidate.passed[j], len(_AMPLITUDES)):
            negligible = (_AMPLITUDES[place] * self.tol) ** 2 * float(run.tally.peak)
            fitted = refitted(axis, run.occupation.spectra[j], negligible, interval, may_shrink=True)
            fitted = opened(fitted, candidate.sides[j], interval.most_nodes)
            if fitted.size < candidate.grid.shape[j]:
                passed = (*candidate.passed[:j], place + 1, *candidate.passed[j + 1 :])
                smaller = candidate.with_axis(j, replace(fitted, parts=candidate.grid.axes[j].parts))
                yield replace(smaller, passed=passed)
                return

    def _with_fewer_waves(self, j: int, is_shorter: bool, candidate: _GridDesign) -> Iterator[_GridDesign]:
        """Designs with fewer waves on axis j: on a shorter axis if `is_shorter`, or else a narrower band.

        Plane waves are the quickest, and ψ need not fall to zero before their ends. So they are tried before
        sines.
        """
        run, axis = self.reference.run, candidate.grid.axes[j]
        seen = run.grid.axes[j]
        assert run.occupation is not None and isinstance(axis, WaveAxis) and isinstance(seen, WaveAxis)
        density, spectrum = run.occupation.densities[j], run.occupation.spectra[j]
        if is_shorter and axis.is_periodic:
            return
        for count in dict.fromkeys(prev_fast_len(max(2, int(f * axis.count)), real=True) for f in _FEWER):
            length = axis.length * (count / axis.count if is_shorter else 1)
            low = axis.low
            if is_shorter:
                low = _fullest(seen.nodes, density, length, np.linspace(axis.low, axis.high - length, 33))
            shorter = replace(axis, low=low, high=low + length, count=count)
            spacing, centre = 2 * np.pi / length, 0
            if axis.parts == 1 and not seen.standing:
                lowest = spacing * (np.arange(-count, count) + round(axis.centre * length / axis.length))
                centre = round(_fullest(seen.wavenumbers, spectrum, (count - 1) * spacing, lowest) / spacing)
                centre += count // 2
            cut = (False, False) if axis.is_periodic else (True, True)
            yield candidate.with_axis(j, replace(shorter, standing=False, cut=cut, centre=centre))
            if axis.standing and not is_shorter:
                yield candidate.with_axis(j, shorter)
            elif axis.standing and any(axis.cut):
                low = axis.high - length if axis.cut[0] else axis.low
                yield candidate.with_axis(j, replace(shorter, low=low, high=low + length))

    def _with_lighter_sides(
        self, change: Callable[[OpenSide], OpenSide], candidate: _GridDesign
    ) -> Iterator[_GridDesign]:
        sides = tuple(tuple(side and change(side) for side in own) for own in candidate.sides)
        axes = self.proposal.with_sides(candidate.grid.axes, sides)
        yield replace(candidate, grid=with_axes(candidate.grid, axes), sides=sides)


def _fullest(
    places: Float[NDArray, " places"],
    shares: Float[NDArray, " places"],
    width: float,
    starts: Float[NDArray, " starts"],
) -> float:
    """The one of the `starts` at which a window of that `width` leaves out the least of the `shares`."""
    order = np.argsort(places)
    places, shares = places[order], shares[order] + 1e-300
    # The logarithms of the tails are smooth, so they can be interpolated.
    below = np.interp(starts, places, np.log(np.cumsum(shares)), left=-np.inf)
    above = np.interp(starts + width, places, np.log(np.cumsum(shares[::-1])[::-1]), right=-np.inf)
    return float(starts[np.logaddexp(below, above).argmin()])


def _for_this_run_alone(side: OpenSide) -> OpenSide:
    return replace(side, lowest=0.0)


def _with_fewer_digits(side: OpenSide) -> OpenSide:
    return replace(side, digits=max(side.digits - 2 / 3, 1.0))


def _with_less_padding(side: OpenSide) -> OpenSide:
    if side.is_inherited:
        return side
    return replace(side, padding=0.6 * side.padding if side.padding * side.highest > 10 else 0.0)


_LIGHTER_SIDES = _for_this_run_alone, _with_fewer_digits, _with_less_padding
