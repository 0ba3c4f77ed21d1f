"""Run after run on grids, until the estimate of the error is under the tolerance.

The estimate has three parts, each from a comparison with a run that is poorer in one respect: in its steps,
in its nodes, and in what lies behind its open sides. The top modes and the ends of the axes say where to
refine.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._tracing import replaced
from ...grid import CellAxis, Grid, cost
from ...grid.axis import Axis
from ...grid.motion import Motion
from ...mesh.clock import Clock
from ...problem import Problem
from ...solution import GridRun, Solution
from ...survey import Timeline
from .comparison import distance
from .proposal import Proposal, with_axes
from .resize import beyond_cells, scaled
from .sides import Depths
from .steps import NESTING, Steps

_log = logging.getLogger("trefftz_jax")

_ROUNDS = 24
# The default for the most nodes × steps of one run, which then takes some minutes on a CPU. A step costs as
# much on fewer than so many nodes as on that many.
_BUDGET = 1e9
_FEWEST_NODES = 2000
# So do the maps of an axis of cells with so many nodes.
_MOST_IN_CELLS = 3000
# The shares of the tolerance for the error of the steps, of the nodes and of the sides.
_SHARES = 0.75, 0.55, 0.35
# The axes are fitted so that their top modes and their ends hold the first multiple of the tolerance. Up to
# the second, a run may still be good, since its error is what lies beyond those.
_TAILS = 1.0, 3.0
# The radians by which one step's kicks may spread the phase, for each of its sweeps.
_STRONGEST_KICK = 0.12
# Until the order has been measured, a scheme is expected to show this share of it.
_LIKELY_ORDER = 0.8
# After so many resizings, axes no longer shrink.
_SHRINKINGS = 6
# A run whose steps have a larger error than this says little. More steps aim at this factor under their
# target.
_TELLING = 0.1
_AIM = 1.3
# The run that checks the nodes has this share of them.
_FEWER_NODES = 0.8
# An error that more nodes change by under this share has another cause.
_STALLED = 0.05
# Runs are compared at up to so many times.
_CHECKS = 8
# Under fixed settings a run is flagged once its residual is so many times the tolerance, or what it was here.
_LEEWAY = 10
# Up to so many seconds in all, the march on cells is not considered: its compilation alone takes longer.
_PATIENCE = 5.0
# Nor is it once the estimate is within this factor of the tolerance. Its own time is only a guess.
_NEAR = 4.0
# After so many seconds, a search ends if its rate of convergence shows that it cannot succeed.
_SURE = 1.0


class Parts(NamedTuple):
    """Of the estimate of the relative error."""

    steps: float
    nodes: float
    sides: float = 0.0

    def __str__(self) -> str:
        parts = ", ".join(f"{name} {part:.1e}" for name, part in self._asdict().items())
        return f"estimate {self.total:.1e} ({parts})"

    @property
    def total(self) -> float:
        return float(np.linalg.norm(self))


class GridOutcome(NamedTuple):
    """A solution and the estimate of its error.

    Attributes:
        obstacle: What ended the search, if the estimate is over the tolerance.
        seconds: About how long the search has taken.
        proposal, steps, step_count, refinement: What the solution's grid and slabs were made from.
    """

    solution: Solution
    parts: Parts
    obstacle: str | None
    seconds: float
    proposal: Proposal
    steps: Steps
    step_count: float
    refinement: float

    @property
    def estimate(self) -> float:
        return self.parts.total

    @property
    def run(self) -> GridRun:
        return _run_of(self.solution)

    def calibrated(self, run: GridRun, splitting: float, tol: float) -> GridRun:
        """A run of this problem whose steps have that error, on a grid that tells when it no longer fits."""
        assert run.occupation is not None
        limit = _LEEWAY * max(tol, _tails(run), splitting)
        strength = float(run.occupation.relative_strength())
        calibration = self.proposal.calibration(max(splitting, tol / 10), strength, limit)
        grid = replace(run.grid, calibration=calibration)
        tally = replaced(run.tally, losses=run.occupation.residual_squared(grid)[None])
        return replaced(run, equation=run.equation.on(Motion(grid, {})), tally=tally)


Solve = Callable[[Grid, Clock, NDArray, bool], Solution]
"""Makes a run that keeps at least some times. If the flag is set, it also keeps what the user asked for."""


class _Stop(Exception):
    """The next run is not worth making, or cannot be made."""


class GridSearch:
    """The search for the grid and the steps of a concrete problem, with what it has learnt so far.

    Args:
        budget: The most nodes × steps of one run, if the user has given that.
        rival: Gives about the seconds that a march on cells would take. If it is quicker, the search ends.
        paddings: Those that a later stage needs.

    Attributes:
        count: The steps of the next run, but for those through pulses.
        groups: The edges of the groups of those steps, and `grid` its grid, unless they must be made anew.
        tails: The relative amplitude that the axes are fitted to have in their top modes and at their ends.
        noise: About the error from its steps that a run with half of the `count` has.
        sides_before: The error from the sides when they were last improved.
        nodes_before: That from the nodes, if the last improvement was to add some to every axis.
        overflows: The nodes, and the amplitude in the top modes and the ends, of each run that had too few.
        best: The solution with the least estimate so far, and that estimate.
    """

    def __init__(
        self,
        problem: Problem,
        clock: Clock,
        tol: float,
        budget: float | None,
        solve: Solve,
        rival: Callable[[], float],
        paddings: Depths,
    ) -> None:
        self.problem = problem
        self.tol = tol
        self.targets = Parts(*(share * tol for share in _SHARES))
        self.budget = budget
        self.solve = solve
        self.rival = rival
        timeline = Timeline(problem, clock) if problem.is_timed else None
        self.proposal = Proposal(problem, clock, timeline, tol, paddings)
        self.steps = Steps(clock, timeline, tol)
        self.count = self.proposal.fewest_steps
        self.refinement = 1.0
        self.groups: NDArray | None = None
        self.grid: Grid | None = None
        self.tails, self.most_tails = (share * tol for share in _TAILS)
        self.noise = np.inf
        self.sides_before = np.inf
        self.nodes_before = np.inf
        self.overflows: list[tuple[int, float]] = []
        self.resizings = 0
        self.seconds = 0.0
        self.best: tuple[Solution, Parts] | None = None
        self.runs: dict[tuple, Solution] = {}

    def best_outcome(self) -> GridOutcome | None:
        """The best outcome that the rounds give; None if not even a rough one could be had."""
        try:
            for _ in range(_ROUNDS):
                if self.round():
                    return self.outcome(None)
            obstacle = "attempts"
        except MemoryError:
            if self.best is None:
                raise
            obstacle = "memory"
        except _Stop as stop:
            (obstacle,) = stop.args
        return self.best and self.outcome(obstacle)

    def round(self) -> bool:
        """Try the present proposal, and improve it unless it meets the tolerance."""
        self._afford(self.proposal.axes, self.count)
        self.grid = self.grid or self.proposal.grid(self.count)
        if self.proposal.has_hard_wall:
            raise _Stop("rival")
        if self.proposal.fewest_steps > 1.3 * self.count:
            self._set_count(self.proposal.fewest_steps)
            self._afford(self.grid.axes, self.count)
        grid = self.grid
        groups = self.groups = (
            self.steps.groups(self.count, self.refinement) if self.groups is None else self.groups
        )
        self.times = self._check_times(groups)
        halved = self._run(grid, self.steps.of(groups, NESTING // 2))
        if halved.tally.peak != 0 and self._is_far_off(halved):
            return False

        solution = self._solved(grid, self.steps.finest(groups), final=True)
        run = _run_of(solution)
        tails = _tails(run)
        in_time, order = self._error_of_steps(run, halved, groups, may_end=tails <= self.most_tails)
        parts = Parts(in_time, tails)
        is_checked = in_time <= 0.95 * self.tol and tails <= self.most_tails
        if is_checked and self.proposal.overlooks_a_feature(grid):
            # A run with fewer nodes would miss it too. The next grid takes local means there.
            self.grid = None
            return False
        if is_checked and run.tally.peak != 0:
            # Long steps are cheaper, but their error depends on the nodes, and may be taken for the nodes'
            # own.
            in_space = np.inf if grid.scheme == "Strang" else self._error_of_nodes(run, halved)
            if in_space > self.targets.nodes and (in_space == np.inf or in_space < self.noise):
                in_space = self._error_of_nodes(run, run)
            parts = Parts(in_time, in_space, self._error_of_sides(halved))
        _log.info("%r, %d steps: %s", grid, run.clock.schedule.steps, parts)
        is_done = is_checked and parts.total <= self.tol
        if is_done or self.best is None or not parts.total > self.best[1].total:
            self.best = solution, parts
        if is_done:
            return True

        if not np.isfinite(tails):
            return self._after_overflow()
        self.proposal.learn(run, is_accurate=max(tails, in_time) < _TELLING / 3)
        if is_checked:
            self._improve(run, parts)
        elif tails > max(self.most_tails, in_time):
            # Steps that are too long fill the top modes with their own error, which says nothing about ψ.
            self._enlarge(run, max(self.tails, in_time / 3))
        elif in_time < _TELLING and self.proposal.may_shrink and self.resizings < _SHRINKINGS:
            self._resized(self.proposal.resize(run, self.tails, may_shrink=True, may_grow=tails > in_time))
        if in_time > self.targets.steps:
            self._more_steps(run, in_time, order)
        elif (
            self.grid is None
            and self.proposal.may_shrink
            and order == 4
            and in_time < self.targets.steps / 30
        ):
            self._set_count(max(self.proposal.fewest_steps, self.count / 2))
            self.noise *= 2**order
        return False

    def _after_overflow(self) -> bool:
        """Shorter steps cure an instability, but not a gain."""
        if self.count > 50 * self.proposal.fewest_steps:
            raise _Stop("overflow")
        self._set_count(4 * self.count)
        return False

    def _is_far_off(self, halved: GridRun) -> bool:
        """Mend what one run alone shows to be wrong, and say whether there was any such thing."""
        assert halved.occupation is not None
        grid, tails = halved.grid, _tails(halved)
        if not np.isfinite(tails):
            return not self._after_overflow()
        self.proposal.learn(halved, is_accurate=False)
        wanted = self.proposal.fewest_steps
        if self.noise == np.inf:
            sweeps = len(grid.method.splittings[-1].sweeps)
            excess = float(halved.occupation.relative_strength()) / (2 * _STRONGEST_KICK * sweeps)
            wanted = max(wanted, self.count * min(excess, 3) * (self.count < 3 * wanted))
        is_exact = not (
            self.problem.terms_needing_polynomials
            or grid.has_blocks
            or halved.occupation.strength > 1e-3 * self.tol
        )
        overflows = tails > max(self.most_tails, 0.0 if is_exact else 3 * self.noise)
        if not overflows and wanted <= 2 * self.count:
            return False
        _log.info("%r, %d steps: top modes and ends %.1e", grid, halved.clock.schedule.steps, tails)
        if overflows:
            self._enlarge(halved, max(self.tails, 0.0 if is_exact else self.noise))
        self._set_count(max(self.count, wanted))
        return True

    def _give_up_if_hopeless(self, run: GridRun) -> None:
        """Rough data fills the top modes like a power of the nodes, which tells how many would be needed."""
        self.overflows.append((run.grid.size, _tails(run)))
        if len(self.overflows) < 3 or self.seconds < _SURE:
            return
        sizes, tails = np.log(self.overflows[-3:]).T
        if (np.diff(sizes) < 0.4).any() or tails[0] > np.log(_TELLING):
            return
        rates = -np.diff(tails) / np.diff(sizes)
        if 0 < rates.max() < 2 * rates.min():
            needed = sizes[-1] + (tails[-1] - np.log(self.most_tails)) / rates.max()
            if self.best is not None and needed + np.log(self.count) > np.log(3 * (self.budget or _BUDGET)):
                raise _Stop("attempts")

    def _enlarge(self, run: GridRun, amplitude: float) -> None:
        self._give_up_if_hopeless(run)
        may_shrink = (
            self.proposal.may_shrink and self.resizings < _SHRINKINGS and amplitude <= 10 * self.tails
        )
        if not self.proposal.resize(run, amplitude, may_shrink, may_grow=True):
            self.proposal.refine(1 / _FEWER_NODES)
        self._resized(True)

    def _resized(self, has_changed: bool) -> None:
        if has_changed:
            # More nodes bring more modes for the kicks to resonate with.
            self.noise *= 3
            self.resizings += 1
            self.grid = None

    def _set_count(self, count: float) -> None:
        if count != self.count:
            self.refinement *= (count / self.count) ** 0.5
            self.count, self.groups = count, None
            self.grid = self.grid and self.proposal.for_steps(self.grid, count)

    def _error_of_steps(
        self, run: GridRun, halved: GridRun, groups: NDArray, may_end: bool
    ) -> tuple[float, float]:
        """The estimate, and the order at which it seems to fall with the length of the steps.

        That order is measured by a third run only if the search `may_end` here, and it would make a
        difference.
        """
        self.noise = change = distance(run, halved, self.times)
        highest = run.grid.method.order
        # Before the order has been seen, halving the steps is trusted to gain only its square root.
        cautious = _error_from(change, highest / 2)
        if cautious <= self.targets.steps:
            return cautious, highest
        if not (may_end and _error_from(change, highest) <= self.tol):
            order = _LIKELY_ORDER * highest
            return _error_from(change, order if change < _TELLING else highest / 2), order
        before = distance(halved, self._run(run.grid, self.steps.of(groups, 1)), self.times)
        order = float(np.clip(np.log2(before / change), 0.75, highest if before < 0.5 else highest / 2))
        return _error_from(change, order), max(order, highest / 2)

    def _more_steps(self, run: GridRun, error: float, order: float) -> None:
        factor = min(_AIM * error / self.targets.steps, 1e30) ** (1 / order)
        if error < _TELLING:
            self._consider_rival(cost.march_seconds(run.grid, factor * self.count, self._is_timed))
        if factor < 2.3 and self.grid is not None and self.groups is not None:
            # The run that was just made then serves again.
            factor = 2.0
            self.groups = np.union1d(self.groups, (self.groups[1:] + self.groups[:-1]) / 2)
            self.count *= factor
            self.refinement *= factor
        else:
            factor = float(np.clip(factor, 1.2, 8 if error < _TELLING else 4))
            self._set_count(factor * self.count)
        self.noise /= factor ** (order if error < _TELLING else 1)

    def _error_of_nodes(self, run: GridRun, twin: GridRun) -> float:
        """From a coarser copy of the `twin`, which is on the same grid. That checks flat sides too."""
        grid = self.proposal.with_poorer_sides(run.grid, flat=True)
        coarser = self._run(with_axes(grid, [scaled(axis, _FEWER_NODES) for axis in grid.axes]), twin.clock)
        change = distance(twin, coarser, self.times)
        # The difference measures the coarser run. If its top modes account for that, this run is better by as
        # much as its own are emptier.
        gain = _tails(twin) / (_tails(coarser) or 1.0)
        factor = float(np.clip(1.5 * gain / (1 - min(gain, 0.5)), 0.1, 1.0))
        if run.grid.takes_means:
            # Local means of V lack the components that would fill the top modes, so those tell too little.
            factor = 1.0
        start = run.over_states(lambda psi, _: psi, run.clock.t0)
        share = np.sqrt(run.probability(run.clock.t0, None) / run.tally.peak)
        missed = float(share * self.proposal.initial.misfit(run.equation, start))
        self.is_explained = (
            change <= 3 * _tails(coarser) and missed <= 3 * _tails(run) + self.targets.nodes / 2
        )
        # A cell that is far too coarse is about as wrong in both runs.
        assert run.occupation is not None
        spectra = run.occupation.spectra
        lacking = sum(
            beyond_cells(axis, spectrum)
            for axis, spectrum in zip(run.grid.axes, spectra)
            if isinstance(axis, CellAxis)
        )
        return max(
            change * (factor if self.is_explained else 1.0), missed, float(np.sqrt(lacking / run.tally.peak))
        )

    def _error_of_sides(self, halved: GridRun) -> float:
        poorer = self.proposal.with_poorer_sides(halved.grid, flat=False)
        if poorer == halved.grid:
            return 0.0
        change = distance(halved, self._run(poorer, halved.clock), self.times)
        return float(np.hypot(change, self.proposal.lost(halved)))

    def _improve(self, run: GridRun, parts: Parts) -> None:
        """After a run whose steps and top modes were good, and whose estimate was not."""
        proposal = self.proposal
        if parts.sides > self.targets.sides:
            # No layer makes up for a padding that an earlier run has fixed.
            is_stuck = proposal.has_inherited and parts.sides > self.sides_before / 2
            if is_stuck or proposal.lost(run) > self.targets.sides:
                raise _Stop("earlier")
            self.sides_before = parts.sides
        if parts.nodes > self.targets.nodes:
            proposal.may_shrink = False
            # The coarser run also had shorter axes. If more nodes have not helped, its ends were at fault.
            has_stalled = abs(parts.nodes / self.nodes_before - 1) < _STALLED
            self.nodes_before = np.inf
            if self.is_explained or has_stalled:
                self.tails = _tails(run) * np.clip(0.7 * self.targets.nodes / parts.nodes, 0.1, 0.7)
                self._enlarge(run, self.tails)
            else:
                self.nodes_before = parts.nodes
                proposal.refine(1 / _FEWER_NODES)
                proposal.improve_sides(1.0)
                proposal.sampling = min(2 * proposal.sampling, 4)
                self.grid = None
        if parts.sides > self.targets.sides:
            proposal.improve_sides(4.0 if parts.sides > 100 * self.tol else 2.0)
            self.grid = None

    def _check_times(self, groups: NDArray) -> NDArray:
        """Edges that all runs share, spread over the run."""
        chosen = np.unique(np.searchsorted(groups, np.linspace(0, 1, _CHECKS + 1) - 1e-12))
        clock = self.steps.clock
        return clock.t0 + (clock.t1 - clock.t0) * groups[chosen]

    def _run(self, grid: Grid, clock: Clock) -> GridRun:
        return _run_of(self._solved(grid, clock, final=False))

    def _solved(self, grid: Grid, clock: Clock, final: bool) -> Solution:
        """A `final` run may be the one that the user gets."""
        known = self.runs.get((grid, clock.schedule))
        if known is not None and not final and _run_of(known).row_of(self.times)[2].all():
            return known
        self._afford(grid.axes, clock.schedule.steps)
        seconds = cost.march_seconds(grid, clock.schedule.steps, self._is_timed)
        self._consider_rival(seconds)
        self.seconds += seconds
        solution = self.solve(grid, clock, self.times, final)
        self.runs = {key: own for key, own in list(self.runs.items())[-2:] if key[0] == grid}
        self.runs[grid, clock.schedule] = solution
        return solution

    @property
    def _is_timed(self) -> bool:
        return self.problem.potential_term.is_timed or self.problem.field_is_timed

    def _afford(self, axes: Sequence[Axis], steps: float) -> None:
        components = prod(self.problem.value_shape)
        size = components * prod(axis.size for axis in axes)
        in_cells = max(axis.size * isinstance(axis, CellAxis) for axis in axes)
        in_cells *= 1 if self.problem.spin_orbit is None else components
        is_dear = max(size, _FEWEST_NODES) * steps > _BUDGET or in_cells > _MOST_IN_CELLS
        if size * steps > self.budget if self.budget else is_dear:
            raise _Stop("budget")

    def _consider_rival(self, seconds: float) -> None:
        """Stop if a run of so many seconds, with the runs that check it, would take longer than the rival."""
        is_near = self.best is not None and self.best[1].total < _NEAR * self.tol
        if not is_near and self.seconds + 2 * seconds > _PATIENCE and self.rival() < 2 * seconds:
            raise _Stop("rival")

    def outcome(self, obstacle: str | None) -> GridOutcome:
        assert self.best is not None
        solution, parts = self.best
        found = GridOutcome(
            solution, parts, obstacle, self.seconds, self.proposal, self.steps, self.count, self.refinement
        )
        run = found.calibrated(found.run, parts.steps, self.tol)
        return found._replace(solution=replaced(solution, runs=(*solution.runs[:-1], run)))


def _run_of(solution: Solution) -> GridRun:
    run = solution.runs[-1]
    assert isinstance(run, GridRun)
    return run


def _tails(run: GridRun) -> float:
    """The relative amplitude in the top modes and at the cut ends."""
    assert run.occupation is not None
    with np.errstate(all="ignore"):
        return float(np.sqrt(run.occupation.unresolved(run.grid) / (run.occupation.peak or 1.0)))


def _error_from(change: float, order: float) -> float:
    """The error of a run that differs by that `change` from one with half its steps, with a margin."""
    return 1.25 * change / (2**order - 1)
