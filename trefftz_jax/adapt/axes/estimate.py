"""The error estimate of a run on a grid.

It has three parts. Each comes from a comparison with a run that is worse in one respect: it has longer steps,
fewer nodes, or thinner layers and paddings behind its open sides. The safety factors are heuristics.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import NDArray

from ..._aliases import Edges, Times
from ...dg.norms import square
from ...grid import CellAxis, Grid
from ...grid.interpolant import Interpolant
from ...solution import GridRun
from .proposal import Proposal, with_axes
from .resize import beyond_cells, scaled
from .runs import TrialRuns
from .steps import Steps

LARGE_ERROR = 0.1
"""A run whose steps have a larger error than this says little about ψ or about the order of convergence."""
FEWER_NODES = 0.8
"""The run that checks the nodes has this share of them."""
# The shares of the tolerance that the steps, the nodes and the sides aim for. Their squares sum to about 1.
_SHARES = 0.75, 0.55, 0.35
# Until its order has been measured, a scheme is expected to show this share of its nominal order.
_LIKELY_ORDER = 0.8


class ErrorParts(NamedTuple):
    """The estimated relative errors that come from the steps, from the nodes and from the open sides."""

    steps: float
    nodes: float
    sides: float = 0.0

    def __str__(self) -> str:
        parts = ", ".join(f"{name} {part:.1e}" for name, part in self._asdict().items())
        return f"estimate {self.total:.1e} ({parts})"

    @property
    def total(self) -> float:
        return float(np.linalg.norm(self))


class GridEstimator:
    """Estimates the parts of a run's error, and makes the further runs that this takes.

    Attributes:
        targets: The error that each part aims for.
    """

    def __init__(self, proposal: Proposal, steps: Steps, runs: TrialRuns, tol: float) -> None:
        self.proposal = proposal
        self.steps = steps
        self.runs = runs
        self.tol = tol
        self.targets = ErrorParts(*(share * tol for share in _SHARES))

    def of_steps(
        self, run: GridRun, halved: GridRun, change: float, groups: Edges, is_resolved: bool
    ) -> tuple[float, float]:
        """The error from the steps, and the order at which it seems to fall with their length.

        A third run, with a quarter of the steps, measures the order. It is made only if that could let the
        run pass.

        Args:
            halved: The same run with half as many steps.
            change: The `distance` between the two.
            groups: The edges of the groups of their steps.
            is_resolved: Whether the run's tails are small enough for it to pass.
        """
        nominal = run.grid.method.order
        # Until the order has been measured, only half of it is trusted.
        cautious = _richardson(change, nominal / 2)
        if cautious <= self.targets.steps:
            return cautious, nominal
        if not (is_resolved and _richardson(change, nominal) <= self.tol):
            order = _LIKELY_ORDER * nominal
            return _richardson(change, order if change < LARGE_ERROR else nominal / 2), order
        quartered = self.runs.run(run.grid, self.steps.of(groups, 1))
        before = distance(halved, quartered, self.runs.times)
        order = float(np.clip(np.log2(before / change), 0.75, nominal if before < 0.5 else nominal / 2))
        return _richardson(change, order), max(order, nominal / 2)

    def of_nodes(self, run: GridRun, twin: GridRun) -> tuple[float, bool]:
        """The error from the nodes, and whether the amplitude in the tails accounts for it.

        `twin` is the run itself, or one on the same grid with longer steps. It is repeated with fewer nodes.
        That repetition also has thinner layers behind the sides where all terms are constant, and so checks
        those too.
        """
        grid = self.proposal.with_degraded_sides(run.grid, flat=True)
        grid = with_axes(grid, [scaled(axis, FEWER_NODES) for axis in grid.axes])
        coarser = self.runs.run(grid, twin.clock)
        change = distance(twin, coarser, self.runs.times)
        # The difference is mostly the error of the coarser run. If that run's tails account for it, the finer
        # run is better by about the ratio of their tails.
        ratio = tail_amplitude(twin) / (tail_amplitude(coarser) or 1.0)
        factor = float(np.clip(1.5 * ratio / (1 - min(ratio, 0.5)), 0.1, 1.0))
        if run.grid.takes_means:
            # A filtered V lacks the components that would fill the top modes, so those show too little.
            factor = 1.0
        start = run.over_states(lambda psi, _: psi, run.clock.t0)
        share = np.sqrt(run.probability(run.clock.t0, None) / run.tally.peak)
        initial_error = float(share * self.proposal.initial.misfit(run.equation, start))
        shows_in_tails = (
            change <= 3 * tail_amplitude(coarser)
            and initial_error <= 3 * tail_amplitude(run) + self.targets.nodes / 2
        )
        assert run.occupation is not None
        # A cell that is far too coarse is about equally wrong in both runs, so its coefficients are checked
        # too.
        lacking = sum(
            beyond_cells(axis, spectrum)
            for axis, spectrum in zip(run.grid.axes, run.occupation.spectra)
            if isinstance(axis, CellAxis)
        )
        compared = change * (factor if shows_in_tails else 1.0)
        return max(compared, initial_error, float(np.sqrt(lacking / run.tally.peak))), shows_in_tails

    def of_sides(self, run: GridRun) -> float:
        """The error from the open sides behind which the terms are not constant."""
        degraded = self.proposal.with_degraded_sides(run.grid, flat=False)
        if degraded == run.grid:
            return 0.0
        change = distance(run, self.runs.run(degraded, run.clock), self.runs.times)
        return float(np.hypot(change, self.proposal.wrongly_absorbed(run)))


def tail_amplitude(run: GridRun) -> float:
    """The relative amplitude of ψ in the grid's tails, which are its top modes and its cut ends."""
    assert run.occupation is not None
    with np.errstate(all="ignore"):
        return float(np.sqrt(run.occupation.unresolved(run.grid) / (run.occupation.peak or 1.0)))


def distance(run: GridRun, other: GridRun, times: Times) -> float:
    """The largest relative difference between two runs: in the L2 norm at the times, or in an outflow."""
    peak = float(run.tally.peak)
    if peak == 0:
        return 0.0
    batches = min(len(times), -(-len(times) * run.grid.unknowns // 2**20))
    with np.errstate(all="ignore"):
        squares = [_squared_distance(run, other, some) for some in np.array_split(times, batches)]
        flows = abs(run.tally.outflow - other.tally.outflow).max(initial=0) / peak
        found = max(np.sqrt(np.max(np.concatenate(squares)) / peak), flows)
    return float(found) if np.isfinite(found + flows) else np.inf


def _squared_distance(run: GridRun, other: GridRun, times: Times) -> Float[NDArray, " times"]:
    grid = run.grid
    psi, theirs = (own.over_states(lambda psi, _: psi, times) for own in (run, other))
    if other.grid.axes != grid.axes:
        theirs = Interpolant(other.equation, theirs).on_lattice([axis.nodes for axis in grid.axes])
    return squared_norms(grid, psi - theirs)


def squared_norms(grid: Grid, psi: Complex[NDArray, "times ..."]) -> Float[NDArray, " times"]:
    """∫|ψ|² at each time, from the values at the grid's nodes."""
    return (grid.total(square(psi)) * grid.weights).sum(tuple(grid.places))


def _richardson(change: float, order: float) -> float:
    """Richardson's estimate, with a margin, for a run that differs by `change` from one of half its steps."""
    return 1.25 * change / (2**order - 1)
