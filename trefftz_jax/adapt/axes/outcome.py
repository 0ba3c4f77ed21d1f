"""The result of a search on grids."""

from dataclasses import replace
from typing import NamedTuple

from ..._tracing import replaced
from ...grid.motion import Motion
from ...solution import GridRun, Solution
from .estimate import ErrorParts, tail_amplitude
from .proposal import Proposal
from .runs import last_run
from .steps import Steps

# A later run with the same settings is flagged if its residual is this many times the tolerance, or this many
# times the error that was found here if that is larger.
_FLAGGED_EXCESS = 10


class GridOutcome(NamedTuple):
    """The best solution of a search, and the estimate of its error.

    Attributes:
        obstacle: What ended the search before the tolerance was met, if anything: "attempts", "budget",
            "memory", "overflow", "earlier" (an earlier stage's padding is too short), or "rival" (the march
            on cells should do better).
        seconds: The estimated time of all runs of the search.
        proposal, steps, step_count, refinement: What the grid and the slabs were made from.
    """

    solution: Solution
    parts: ErrorParts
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
        return last_run(self.solution)

    def calibrated(self, run: GridRun, splitting: float, tol: float) -> GridRun:
        """A run of this problem with a `Calibration` in its grid, given its `splitting` error.

        From that calibration, a later run on the grid can tell whether the grid still suits it.
        """
        assert run.occupation is not None
        limit = _FLAGGED_EXCESS * max(tol, tail_amplitude(run), splitting)
        strength = float(run.occupation.relative_strength())
        calibration = self.proposal.calibration(max(splitting, tol / 10), strength, limit)
        grid = replace(run.grid, calibration=calibration)
        tally = replaced(run.tally, losses=run.occupation.residual_squared(grid)[None])
        return replaced(run, equation=run.equation.on(Motion(grid, {})), tally=tally)
