"""The independent check: a design is solved, and held against a far more accurate solution."""

import logging
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..adapt.estimate import CHECKS, at_checks, probes
from ..dg.norms import square
from ..march import Options, march
from ..mesh.clock import Clock
from ..problem import Problem
from ..solution import Run, Solution
from .design import Design

_log = logging.getLogger("trefftz_jax")

# As ψ leaves, its error is measured against what is left, down to this share of its largest norm.
_LEAST_NORM = 1 / 3
# The flags that say that a rule is too coarse.
COARSE = frozenset({"coarse_quadrature", "unresolved_initial", "unresolved_boundary"})


class Trial(NamedTuple):
    """A design; its estimated relative error; its residual; the flags it raised."""

    design: Design
    error: float
    residual: float
    flags: frozenset[str]


def solved(problem: Problem, clock: Clock, design: Design) -> Solution:
    """With the times of the checks kept."""
    times = clock.t0 + (clock.t1 - clock.t0) * CHECKS
    options = Options(design.quadrature, len(times))
    refined = design.subdivision.of(problem)
    return march(
        refined, design.basis, design.flux, design.clock(clock), options, times=times, continues=False
    )


class Judge:
    """Makes `trials`. The `reference` is right to within `accuracy`, relative to its largest norm."""

    def __init__(self, problem: Problem, clock: Clock, reference: Run, accuracy: float) -> None:
        self.problem = problem
        self.clock = clock
        self.accuracy = accuracy
        self.trials: list[Trial] = []
        self.points, self.weights = probes(reference)
        self.values = at_checks(reference, self.points)
        least = _LEAST_NORM * np.sqrt(reference.tally.peak)
        self.norms = np.maximum(self._norms(self.values), least)

    def _norms(self, values: NDArray) -> NDArray:
        return np.sqrt(square(values) @ self.weights)

    def __call__(self, design: Design) -> Trial:
        solution = solved(self.problem, self.clock, design)
        distances = self._norms(at_checks(solution._runs[-1], self.points) - self.values) / self.norms
        error = float(np.hypot(distances.max(), self.accuracy))
        flags = frozenset(solution.status.raised)
        trial = Trial(design, np.inf if "overflow" in flags else error, float(solution.residual), flags)
        _log.info("%s: %.3g ms, error %.2e %s", design, 1e3 * design.seconds, error, " ".join(sorted(flags)))
        self.trials.append(trial)
        return trial
