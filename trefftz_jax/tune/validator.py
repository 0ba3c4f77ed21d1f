"""The independent check of a design: solve with it, and compare the result with a far more accurate one."""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import NDArray

from .._aliases import Times
from ..adapt import adapt
from ..adapt.estimate import comparison_rule, values_at
from ..dg.norms import square
from ..march import Options, march
from ..mesh.clock import Clock, Schedule
from ..problem import Problem
from ..solution import SlabRun, Solution, on_cells
from .design import Design

_log = logging.getLogger("trefftz_jax")

# The number of times within the run at which solutions are compared, in 1D, 2D and 3D.
_CHECKS = 46, 10, 6
# As ψ leaves the domain, its error is measured against what is left, down to this share of its largest norm.
LEAST_NORM = 1 / 3
# The flags that say that a quadrature rule is too coarse.
COARSE = frozenset({"coarse_quadrature", "unresolved_initial", "unresolved_boundary"})


class DesignTrial(NamedTuple):
    """A design, with the estimated relative error, the residual and the flags of a solve with it."""

    design: Design
    error: float
    residual: float
    flags: frozenset[str]


def check_times(problem: Problem, clock: Clock) -> Times:
    """Both ends of the run, and times between them that fall anywhere within their slabs."""
    count = _CHECKS[problem.mesh.dim - 1]
    j = np.arange(count)
    fractions = (j + (j + 1) * np.sqrt(2) % 1) / count
    return clock.t0 + (clock.t1 - clock.t0) * np.concatenate([[0], fractions, [1]])


def reference_on_cells(
    problem: Problem, clock: Clock, tol: float, times: Times | None, budget: float | None = None
) -> Solution:
    """The automatic solve on cells, without its warnings. It keeps ψ at the `times`, or else at all times."""
    options = Options(save="all" if times is None else len(times))
    whole = Clock(clock.t0, clock.t1, Schedule(1))
    return adapt(problem, whole, None, None, options, tol, budget, times=times, needs_cells=True)


def solved(problem: Problem, clock: Clock, design: Design) -> Solution:
    """A solve with a design, which keeps ψ at the `check_times`."""
    times = check_times(problem, clock)
    options = Options(design.quadrature, len(times))
    refined = design.subdivision.of(problem)
    return march(
        refined, design.basis, design.flux, design.clock(clock), options, times=times, continues=False
    )


class Validator:
    """Measures designs against a `reference`, and lists them in `trials`.

    `accuracy` is the reference's own error, relative to its largest norm.
    """

    def __init__(self, problem: Problem, clock: Clock, reference: SlabRun, accuracy: float) -> None:
        self.problem = problem
        self.clock = clock
        self.accuracy = accuracy
        self.trials: list[DesignTrial] = []
        self.points, self.weights = comparison_rule(reference)
        self.values = self._sampled(reference)
        least = LEAST_NORM * np.sqrt(reference.tally.peak)
        self.norms = np.maximum(self._norms(self.values), least)

    def _sampled(self, run: SlabRun) -> Complex[NDArray, "times points"]:
        return values_at(run, self.points, check_times(self.problem, self.clock))

    def _norms(self, values: Complex[NDArray, "times points"]) -> Float[NDArray, " times"]:
        return np.sqrt(square(values) @ self.weights)

    def __call__(self, design: Design) -> DesignTrial:
        solution = solved(self.problem, self.clock, design)
        distances = self._norms(self._sampled(on_cells(solution.runs[-1])) - self.values) / self.norms
        error = float(np.hypot(distances.max(), self.accuracy))
        flags = frozenset(solution.status.raised)
        trial = DesignTrial(design, np.inf if "overflow" in flags else error, float(solution.residual), flags)
        _log.info("%s: %.3g ms, error %.2e %s", design, 1e3 * design.seconds, error, " ".join(sorted(flags)))
        self.trials.append(trial)
        return trial
