"""The search within one family of designs.

The family's model proposes the numbers of cells, functions and steps, and trials correct that model. Gradient
descent then moves the waves and the flux, and the accuracy that this gains is spent on fewer steps. The
constants are heuristics.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..basis.protocol import size
from ..dg.orders import Orders
from .design import Design, DesignFamily
from .polish import DesignPath, polished
from .validator import COARSE, DesignTrial, Validator

# The descent starts from a design whose error is about the first multiple of the tolerance, and at most the
# second.
_START_ERROR = 1.2
_MOST_START_ERROR = 2.5
# The limit on the trials that correct the model. The other loops have a small multiple of it.
_TRIES = 4
# While no design passes, the model's aim falls by the first factor. A new design is tried only if it costs
# more than the last by the second factor.
_STRICTER = 1.4
_COSTLIER = 1.08
# A family that misses by this factor, also after a correction, does not suit the problem.
_HOPELESS = 20
# If the error is under this share of the tolerance, the basis holds the data's own waves, and a descent has
# nothing to gain.
_EXACT = 1e-2
# Fewer steps are tried only if they bring the cost down to this share.
_WORTHWHILE = 0.98
# A design passes if its error is under this share of the tolerance, as the error is known only at a few
# times.
SAFETY = 0.95

Report = Callable[[str], None]
"""Takes the name of each stage, to show the progress."""


class FamilyResult(NamedTuple):
    """A trial that has passed, and the descent that led to it."""

    trial: DesignTrial
    path: DesignPath


class Search:
    """Searches families for the cheapest design that meets `tol`.

    `report` is called with the name of each stage. A design that raises a flag fails, unless that flag is
    `excused`.
    """

    def __init__(
        self, validator: Validator, tol: float, report: Report, excused: frozenset[str] = frozenset()
    ) -> None:
        self.validator = validator
        self.problem = validator.problem
        self.clock = validator.clock
        self.tol = tol
        self.report = report
        self.excused = excused

    def within(self, family: DesignFamily, most_seconds: float = np.inf) -> FamilyResult | None:
        """The best design of a family, if one passes and its predicted time is under `most_seconds`."""
        self.validator.trials.clear()
        self.report("counts")
        aim = self._calibrated(family, self.tol, _START_ERROR * self.tol, most_seconds)
        if min((trial.error for trial in self.validator.trials), default=np.inf) > _HOPELESS * self.tol:
            return None
        near = self._near()
        first = min(near, key=_seconds) if near else min(self.validator.trials, key=lambda trial: trial.error)

        self.report("descent")
        design = first.design.with_least_rule(self.problem, self.clock)
        exact = first.error < _EXACT * self.tol
        path = [] if exact else polished(self.problem, self.clock, design, _EXACT * self.tol)
        self.report("check")
        self._fewest_steps(path[-1][0] if path else design)
        last = design
        for _ in range(3 * _TRIES):
            if self._best() is not None:
                break
            aim /= _STRICTER
            other = family.design(aim)
            if other is not None and _COSTLIER * last.seconds < other.seconds < most_seconds:
                path = []
                last = other
                self._fewest_steps(other)
        best = self._best()
        return FamilyResult(best, path) if best and best.design.seconds < most_seconds else None

    def _calibrated(self, family: DesignFamily, aim: float, wanted: float, most_seconds: float) -> float:
        """Try designs until one has about the `wanted` error.

        Returns the aim at which the model gives that.
        """
        tried = set()
        for _ in range(_TRIES):
            design = family.design(aim)
            if design is None or design.seconds in tried or design.seconds > most_seconds:
                break
            tried.add(design.seconds)
            # Each size of basis needs its own compilation. So in 1D, once a trial is near, no third size is
            # tried.
            sizes = {
                size(own.basis, self.problem.mesh.dim)
                for own in (design, *(t.design for t in self.validator.trials))
            }
            if len(sizes) > 2 and self.problem.mesh.dim == 1 and self._near():
                break
            # In 1D the default rules are rounded, so that few programs serve all trials.
            if self.problem.mesh.dim > 1:
                design = design.with_least_rule(self.problem, self.clock)
            ratio = wanted / self.validator(design).error
            if _HOPELESS * ratio < 1 and len(tried) > 1:
                break
            aim *= float(np.clip(ratio, 1e-2, 30))
            if 0.7 < ratio < 1.5:
                break
        return aim

    def _near(self) -> list[DesignTrial]:
        return [trial for trial in self.validator.trials if trial.error <= _MOST_START_ERROR * self.tol]

    def _passes(self, trial: DesignTrial) -> bool:
        return trial.error <= SAFETY * self.tol and trial.flags <= self.excused

    def _best(self) -> DesignTrial | None:
        passed = [trial for trial in self.validator.trials if self._passes(trial) and trial.design.quadrature]
        return min(passed, key=_seconds, default=None)

    def _on_least_rule(self, design: Design) -> DesignTrial:
        """A trial on the coarsest quadrature rule that resolves both the basis and the data."""
        trial = self.validator(design.with_least_rule(self.problem, self.clock))
        for _ in range(_TRIES):
            if not trial.flags & COARSE:
                break
            assert trial.design.quadrature is not None
            space, time = trial.design.quadrature
            finer = Orders(tuple(n + 1 + n // 4 for n in space), time + 1 + time // 4)
            trial = self.validator(replace(trial.design, quadrature=finer))
        return trial

    def _fewest_steps(self, design: Design) -> None:
        """Add trials with more steps until one passes, or with fewer until one fails; and then bisect."""
        trial = self._on_least_rule(design)
        failed, passed = (0, design.steps) if self._passes(trial) else (design.steps, None)
        for _ in range(2 * _TRIES):
            steps = trial.design.steps
            if passed is None:
                steps += 1 + steps // 5
                if steps > 2 * design.steps + 2:
                    return
            elif passed - failed <= max(1, passed // 16):
                return
            else:
                steps = (passed + failed) // 2 if failed else passed - 1 - passed // 6
                if design.cost(steps) > _WORTHWHILE * design.cost(passed):
                    return
            trial = self.validator(replace(trial.design, steps=steps))
            if trial.flags & COARSE and trial.error < 2 * self.tol:
                trial = self._on_least_rule(trial.design)
            failed, passed = (failed, steps) if self._passes(trial) else (steps, passed)


def _seconds(trial: DesignTrial) -> float:
    return trial.design.seconds
