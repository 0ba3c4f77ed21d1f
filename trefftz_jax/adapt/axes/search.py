"""The loop of the search on grids: propose, run, estimate and refine, until the tolerance is met.

The estimate says whether to refine the steps, the nodes or the open sides. The *tails* of the grid, which are
its top modes and the ends at which its axes are cut short, say where the axes are too small. The constants in
this module are heuristics that steer the search.
"""

import logging
from collections.abc import Callable

import numpy as np

from ..._aliases import Edges, Times
from ..._tracing import replaced
from ...grid import Grid
from ...mesh.clock import Clock
from ...problem import Problem
from ...solution import GridRun, Solution
from ...survey import Timeline
from .estimate import FEWER_NODES, LARGE_ERROR, ErrorParts, GridEstimator, distance, tail_amplitude
from .outcome import GridOutcome
from .proposal import Proposal
from .runs import SearchStopped, Solve, TrialRuns, last_run
from .sides import Depths
from .steps import NESTING, Steps

_log = logging.getLogger("trefftz_jax")

_MOST_ATTEMPTS = 24
# The axes are fitted so that their tails hold the first multiple of the tolerance. Up to the second a run may
# still be good enough, since its error is only what lies beyond the tails.
_TAILS = 1.0, 3.0
# At first, the phase of one step's kicks may vary over ψ by this many radians for each sweep of the step.
_STRONGEST_KICK = 0.12
# After this many resizings the axes may only grow, so that the search cannot go back and forth.
_MOST_SHRINKINGS = 6
# When steps are added, they aim for an error that is this factor below their target.
_STEP_MARGIN = 1.3
# If more nodes change an error by less than this share, the error has another cause.
_STALLED = 0.05
# Runs are compared at the start and at up to this many later times.
_COMPARED_TIMES = 8
# With an estimate within this factor of the tolerance, the search is not given up for the march on cells,
# whose predicted time is only rough.
_NEARLY_DONE = 4.0
# After this many seconds, a search stops if its rate of convergence shows that it cannot succeed.
_SECONDS_BEFORE_GIVING_UP = 1.0


class GridSearch:
    """The search for the grid and the steps of a concrete problem, with what it has learnt so far.

    Args:
        budget, solve, seconds_on_cells: As for `TrialRuns`.
        paddings: The paddings behind open sides that a later stage needs.

    Attributes:
        count, refinement: The steps of the next run, as `Steps.groups` takes them.
        groups: The edges of the groups of those steps, or None if they must be rebuilt.
        grid: The grid of the next run, or None if it must be rebuilt from the proposal.
        target_tails: The relative amplitude that the axes are fitted to have in their tails.
        most_tails: The largest such amplitude with which a run can pass.
        halved_error: Roughly the error from the steps in a run with half of `count`.
        last_sides_error: The error from the sides when they were last improved.
        last_nodes_error: The error from the nodes, if the last improvement was to add some to every axis.
        too_small: The number of nodes and the amplitude in the tails, for each run whose axes were too small.
        best: The solution with the smallest estimate so far, and that estimate.
    """

    def __init__(
        self,
        problem: Problem,
        clock: Clock,
        tol: float,
        budget: float | None,
        solve: Solve,
        seconds_on_cells: Callable[[], float],
        paddings: Depths,
    ) -> None:
        self.problem = problem
        self.tol = tol
        timeline = Timeline(problem, clock) if problem.is_timed else None
        self.proposal = Proposal(problem, clock, timeline, tol, paddings)
        self.steps = Steps(clock, timeline, tol)
        self.runs = TrialRuns(problem, budget, solve, seconds_on_cells)
        self.estimator = GridEstimator(self.proposal, self.steps, self.runs, tol)
        self.targets = self.estimator.targets
        self.count = self.proposal.fewest_steps
        self.refinement = 1.0
        self.groups: Edges | None = None
        self.grid: Grid | None = None
        self.target_tails, self.most_tails = (share * tol for share in _TAILS)
        self.halved_error = np.inf
        self.last_sides_error = np.inf
        self.last_nodes_error = np.inf
        self.too_small: list[tuple[int, float]] = []
        self.resizings = 0
        self.best: tuple[Solution, ErrorParts] | None = None

    def best_outcome(self) -> GridOutcome | None:
        """Run the search. Returns None if it stops before it has even a rough solution."""
        try:
            for _ in range(_MOST_ATTEMPTS):
                if self._attempt():
                    return self._outcome(None)
            obstacle = "attempts"
        except MemoryError:
            if self.best is None:
                raise
            obstacle = "memory"
        except SearchStopped as stop:
            (obstacle,) = stop.args
        return self.best and self._outcome(obstacle)

    def _attempt(self) -> bool:
        """Try the present proposal. Returns whether it meets the tolerance, and improves it if not."""
        grid, groups = self._proposed()
        # The run with half the steps comes first. It is cheaper, and may already show that the grid is wrong.
        halved = self.runs.run(grid, self.steps.of(groups, NESTING // 2))
        if halved.tally.peak != 0 and self._mend_gross_errors(halved):
            return False

        solution = self.runs.solution(grid, self.steps.finest(groups), final=True)
        run = last_run(solution)
        tails = tail_amplitude(run)
        self.halved_error = distance(run, halved, self.runs.times)
        is_resolved = tails <= self.most_tails
        in_time, order = self.estimator.of_steps(run, halved, self.halved_error, groups, is_resolved)
        parts, shows_in_tails = ErrorParts(in_time, tails), False
        # The nodes and the sides take further runs to check, so that is done only if this run could pass.
        could_pass = in_time <= 0.95 * self.tol and is_resolved
        if could_pass and self.proposal.overlooks_a_feature(grid):
            # A run with fewer nodes would miss the feature too. The next grid takes local means of V.
            self.grid = None
            return False
        if could_pass and run.tally.peak != 0:
            in_space, shows_in_tails = self._error_of_nodes(run, halved)
            parts = ErrorParts(in_time, in_space, self.estimator.of_sides(halved))

        _log.info("%r, %d steps: %s", grid, run.clock.schedule.steps, parts)
        is_done = could_pass and parts.total <= self.tol
        if is_done or self.best is None or not parts.total > self.best[1].total:
            self.best = solution, parts
            self.runs.is_nearly_done = parts.total < _NEARLY_DONE * self.tol
        if is_done:
            return True
        if not np.isfinite(tails):
            self._after_overflow()
            return False

        self.proposal.learn(run, is_accurate=max(tails, in_time) < LARGE_ERROR / 3)
        if could_pass:
            self._improve_nodes_and_sides(run, parts, shows_in_tails)
        else:
            self._fit_axes(run, tails, in_time)
        self._adjust_steps(run, in_time, order)
        return False

    def _proposed(self) -> tuple[Grid, Edges]:
        """The grid and the groups of steps for the next attempt. Each is rebuilt if it was discarded."""
        self.runs.check_budget(self.proposal.axes, self.count)
        self.grid = self.grid or self.proposal.grid(self.count)
        if self.proposal.has_hard_wall:
            raise SearchStopped("rival")
        if self.proposal.fewest_steps > 1.3 * self.count:
            self._set_count(self.proposal.fewest_steps)
            self.runs.check_budget(self.grid.axes, self.count)
        if self.groups is None:
            self.groups = self.steps.groups(self.count, self.refinement)
        self.runs.times = self._compared_times(self.groups)
        return self.grid, self.groups

    def _compared_times(self, groups: Edges) -> Times:
        """Some edges of the groups, spread over the run. They are slab edges in all compared runs."""
        chosen = np.unique(np.searchsorted(groups, np.linspace(0, 1, _COMPARED_TIMES + 1) - 1e-12))
        clock = self.steps.clock
        return clock.t0 + (clock.t1 - clock.t0) * groups[chosen]

    def _error_of_nodes(self, run: GridRun, halved: GridRun) -> tuple[float, bool]:
        """Compare with fewer nodes at half the steps, which is cheaper, or else at the full steps.

        The error of long steps also depends on the nodes, and could be mistaken for the nodes' own. The full
        steps are used where that may have happened, and always with Strang's scheme.
        """
        if run.grid.scheme != "Strang":
            error, shows_in_tails = self.estimator.of_nodes(run, halved)
            if not (error > self.targets.nodes and (error == np.inf or error < self.halved_error)):
                return error, shows_in_tails
        return self.estimator.of_nodes(run, run)

    def _mend_gross_errors(self, halved: GridRun) -> bool:
        """Correct what a single run shows to be wrong. Returns whether there was any such thing."""
        assert halved.occupation is not None
        grid, tails = halved.grid, tail_amplitude(halved)
        if not np.isfinite(tails):
            self._after_overflow()
            return True
        self.proposal.learn(halved, is_accurate=False)
        wanted = self.proposal.fewest_steps
        if self.halved_error == np.inf:
            # No error has been measured yet, so the strength of the kicks sets the number of steps.
            sweeps = len(grid.method.splittings[-1].sweeps)
            excess = float(halved.occupation.relative_strength()) / (2 * _STRONGEST_KICK * sweeps)
            wanted = max(wanted, self.count * min(excess, 3) * (self.count < 3 * wanted))
        # A splitting error fills the tails too, so the axes are blamed only for what goes well beyond it.
        has_no_splitting_error = not (
            self.problem.terms_needing_polynomials
            or grid.has_blocks
            or halved.occupation.strength > 1e-3 * self.tol
        )
        from_steps = 0.0 if has_no_splitting_error else self.halved_error
        is_too_small = tails > max(self.most_tails, 3 * from_steps)
        if not is_too_small and wanted <= 2 * self.count:
            return False
        _log.info("%r, %d steps: top modes and ends %.1e", grid, halved.clock.schedule.steps, tails)
        if is_too_small:
            self._enlarge(halved, max(self.target_tails, from_steps))
        self._set_count(max(self.count, wanted))
        return True

    def _after_overflow(self) -> None:
        """Try shorter steps, up to a limit. They cure an instability, but not a true gain."""
        if self.count > 50 * self.proposal.fewest_steps:
            raise SearchStopped("overflow")
        self._set_count(4 * self.count)

    def _improve_nodes_and_sides(self, run: GridRun, parts: ErrorParts, shows_in_tails: bool) -> None:
        """Refine after a run whose steps and tails were good enough, but whose whole estimate was not."""
        proposal = self.proposal
        if parts.sides > self.targets.sides:
            # If an earlier stage has fixed a padding that is too short, no better layer can make up for it.
            is_stuck = proposal.has_inherited and parts.sides > self.last_sides_error / 2
            if is_stuck or proposal.wrongly_absorbed(run) > self.targets.sides:
                raise SearchStopped("earlier")
            self.last_sides_error = parts.sides
        if parts.nodes > self.targets.nodes:
            proposal.may_shrink = False
            # The coarser run also had shorter axes. If more nodes have not helped, its ends were at fault.
            has_stalled = abs(parts.nodes / self.last_nodes_error - 1) < _STALLED
            self.last_nodes_error = np.inf
            if shows_in_tails or has_stalled:
                factor = np.clip(0.7 * self.targets.nodes / parts.nodes, 0.1, 0.7)
                self.target_tails = tail_amplitude(run) * factor
                self._enlarge(run, self.target_tails)
            else:
                self.last_nodes_error = parts.nodes
                proposal.refine(1 / FEWER_NODES)
                proposal.improve_sides(1.0)
                proposal.sampling = min(2 * proposal.sampling, 4)
                self.grid = None
        if parts.sides > self.targets.sides:
            proposal.improve_sides(4.0 if parts.sides > 100 * self.tol else 2.0)
            self.grid = None

    def _fit_axes(self, run: GridRun, tails: float, in_time: float) -> None:
        """Fit the axes to where ψ went, after a run whose steps or tails were not good enough."""
        if tails > max(self.most_tails, in_time):
            # Steps that are too long fill the top modes with their own error, which says nothing about ψ.
            self._enlarge(run, max(self.target_tails, in_time / 3))
        elif (
            in_time < LARGE_ERROR
            and self._may_shrink
            and self.proposal.resize(run, self.target_tails, may_shrink=True, may_grow=tails > in_time)
        ):
            self._after_resizing()

    @property
    def _may_shrink(self) -> bool:
        return self.proposal.may_shrink and self.resizings < _MOST_SHRINKINGS

    def _enlarge(self, run: GridRun, amplitude: float) -> None:
        """Enlarge the axes that were too small for a run, so that their tails hold only that amplitude."""
        self._give_up_if_hopeless(run)
        may_shrink = self._may_shrink and amplitude <= 10 * self.target_tails
        if not self.proposal.resize(run, amplitude, may_shrink, may_grow=True):
            self.proposal.refine(1 / FEWER_NODES)
        self._after_resizing()

    def _after_resizing(self) -> None:
        # More nodes bring more modes for the kicks to resonate with, so the steps' error may grow.
        self.halved_error *= 3
        self.resizings += 1
        self.grid = None

    def _give_up_if_hopeless(self, run: GridRun) -> None:
        """Stop if the last three grids show that the tolerance needs far more nodes than the budget allows.

        For rough data the tails fall like a power of the number of nodes, which can be extrapolated.
        """
        self.too_small.append((run.grid.size, tail_amplitude(run)))
        if len(self.too_small) < 3 or self.runs.seconds < _SECONDS_BEFORE_GIVING_UP:
            return
        sizes, tails = np.log(self.too_small[-3:]).T
        if (np.diff(sizes) < 0.4).any() or tails[0] > np.log(LARGE_ERROR):
            return
        rates = -np.diff(tails) / np.diff(sizes)
        if 0 < rates.max() < 2 * rates.min():
            needed = sizes[-1] + (tails[-1] - np.log(self.most_tails)) / rates.max()
            if self.best is not None and needed + np.log(self.count) > np.log(3 * self.runs.budget):
                raise SearchStopped("attempts")

    def _adjust_steps(self, run: GridRun, error: float, order: float) -> None:
        """Add steps if their error is too large. If it is tiny and the grid changes anyway, halve them."""
        if error > self.targets.steps:
            self._more_steps(run, error, order)
        elif (
            self.grid is None and self.proposal.may_shrink and order == 4 and error < self.targets.steps / 30
        ):
            self._set_count(max(self.proposal.fewest_steps, self.count / 2))
            self.halved_error *= 2**order

    def _more_steps(self, run: GridRun, error: float, order: float) -> None:
        factor = min(_STEP_MARGIN * error / self.targets.steps, 1e30) ** (1 / order)
        if error < LARGE_ERROR:
            self.runs.check_against_cells(run.grid, factor * self.count)
        if factor < 2.3 and self.grid is not None and self.groups is not None:
            # With exactly twice the steps, the run that was just made serves as the next halved one.
            factor = 2.0
            self.groups = np.union1d(self.groups, (self.groups[1:] + self.groups[:-1]) / 2)
            self.count *= factor
            self.refinement *= factor
        else:
            factor = float(np.clip(factor, 1.2, 8 if error < LARGE_ERROR else 4))
            self._set_count(factor * self.count)
        self.halved_error /= factor ** (order if error < LARGE_ERROR else 1)

    def _set_count(self, count: float) -> None:
        if count != self.count:
            self.refinement *= (count / self.count) ** 0.5
            self.count, self.groups = count, None
            self.grid = self.grid and self.proposal.for_steps(self.grid, count)

    def _outcome(self, obstacle: str | None) -> GridOutcome:
        assert self.best is not None
        solution, parts = self.best
        found = GridOutcome(
            solution,
            parts,
            obstacle,
            self.runs.seconds,
            self.proposal,
            self.steps,
            self.count,
            self.refinement,
        )
        run = found.calibrated(found.run, parts.steps, self.tol)
        return found._replace(solution=replaced(solution, runs=(*solution.runs[:-1], run)))
