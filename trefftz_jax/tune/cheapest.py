"""`tune` from a tolerance: the cheapest settings that pass an independent check.

A family's model proposes the counts, and trials correct the model. Gradient descent then moves the waves
and the flux, and what that gains is spent on fewer steps.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._tracing import on_host
from ..adapt import adapt
from ..adapt.automatic import start
from ..adapt.band import measure_band
from ..adapt.choice import Choice
from ..adapt.plausibility import check_potential
from ..adapt.windows import Windows
from ..basis.protocol import size
from ..dg.orders import Orders
from ..march import Options
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..solution import Run, Solution
from ..survey import Subdivision
from .carried import Carried
from .coarser import Coarser, priced
from .design import Design, Family
from .guesses import Packet
from .judge import COARSE, Judge, Trial, check_times, solved
from .polish import Path, polished
from .reading import axes_of, energies_of
from .result import Tuned
from .waves import Waves

# Shares of the tolerance: for the reference, for the waves that are ignored, and for an open side's echo.
_REFERENCE = 1 / 4
_NEGLIGIBLE = 1 / 20
_ECHO = 1 / 4
# A reference from the family of waves is designed for this share.
_RICHER = 1 / 40
# The descent starts from a design whose error is about this multiple of the tolerance, and no more than that.
_BOLD = 1.2
_TOO_BOLD = 2.5
_ROUNDS = 4
# A family that misses by this factor, also after a correction, does not suit the problem.
_HOPELESS = 20
# No other family is tried once the cost is down to this share of the reference's.
_ENOUGH = 0.6
# Under this share of the tolerance, the waves are the data's own, and a descent has nothing to gain.
_EXACT = 1e-2
# Fewer steps are tried only if they bring the cost down to this share.
_WORTHWHILE = 0.98
# Settings keep this share of the tolerance in hand, as the error is known only at a few times.
_SAFETY = 0.95


def cheapest(problem: Problem, clock: Clock, tol: float, report: Callable[[str], None]) -> Tuned:
    """`report` is told of each stage."""
    problem = on_host(problem)
    check_potential(problem, float(clock.t1 - clock.t0))
    search = _Search(problem, clock, tol, report)
    if problem.mesh.dim > 1 and (waves := search.waves_on_grid()) and (found := search.within(waves)):
        return _result(*found)

    report("reference")
    reference = search.automatic()
    settings = reference.settings
    choice = Choice(settings["subdivision"], settings["basis"], settings["steps"])
    fallback = replace(
        priced(problem, clock, choice), flux=settings["flux"], quadrature=settings["quadrature"]
    )
    run = reference._runs[-1]
    assert reference.estimate is not None
    if reference.estimate < _SAFETY * tol and run.tally.peak > 0:
        search.judge = Judge(problem, clock, run, reference.estimate)
        best = None
        for family in _families(problem, clock, run, tol):
            best = search.within(family, (best[0].design if best else fallback).seconds) or best
            if best and best[0].design.seconds < _ENOUGH * fallback.seconds:
                break
        if best:
            return _result(*best)
    else:
        reference.status._report(reference._choice.details)
    return _result(Trial(fallback, reference.estimate, float(reference.residual), frozenset()), [])


def _families(problem: Problem, clock: Clock, reference: Run, tol: float) -> Iterator[Family]:
    """From the one that promises most to the one that suits any problem."""
    strategy = start(problem, clock, None, tol)[0]
    span = float(clock.t1 - clock.t0)
    if isinstance(strategy, Windows):
        axis = energies_of(reference, strategy, _NEGLIGIBLE * tol)
        yield Waves(problem, strategy.surveyed, [[axis]], span, _ECHO * tol)
    elif (packet := Packet.of(problem)) and Carried.suits(problem, packet):
        digits = 1 - float(np.log10(min(tol, 0.01)))
        yield Carried(problem, Subdivision(problem.mesh._topology, digits=digits), packet, span)
    yield Coarser(problem, clock, strategy)


class _Search:
    judge: Judge

    def __init__(self, problem: Problem, clock: Clock, tol: float, report: Callable[[str], None]) -> None:
        self.problem = problem
        self.clock = clock
        self.tol = tol
        self.report = report

    def automatic(self) -> Solution:
        """A reference. In 1D it keeps every slab, for its spectrum to be read."""
        times = None if self.problem.mesh.dim == 1 else check_times(self.problem, self.clock)
        options = Options(save="all" if times is None else len(times))
        tol = _REFERENCE * self.tol
        return adapt(
            self.problem,
            self.clock,
            None,
            Flux(),
            options,
            tol,
            None,
            False,
            times,
            record=None,
            continues=False,
        )

    def waves_on_grid(self) -> Waves | None:
        """The products of waves, if they suit. A far richer one is then the reference.

        Its residual, on a rule for twelve digits, vouches for it whatever the model may have missed.
        """
        problem = self.problem
        tol = self.tol
        band = measure_band(problem, self.clock, _NEGLIGIBLE * tol)
        span = float(self.clock.t1 - self.clock.t0)
        base = Subdivision(problem.mesh._topology)

        def family(share: float) -> Waves | None:
            axes = axes_of(problem, self.clock, band, _NEGLIGIBLE * share * tol)
            return Waves(problem, base, axes, span, _ECHO * share * tol) if axes else None

        self.report("reference")
        for share in (_RICHER, _RICHER**2):
            richer = family(share)
            if richer is None or (design := richer.design(share * tol)) is None:
                return None
            try:
                solution = solved(problem, self.clock, design)
            except MemoryError:
                return None
            run = solution._runs[-1]
            accuracy = float(solution.residual / np.sqrt(run.tally.peak or np.nan))
            if solution.ok and accuracy <= _REFERENCE * tol:
                self.judge = Judge(problem, self.clock, run, accuracy)
                return family(1.0)
            if not accuracy < 30 * tol:
                return None
        return None

    def within(self, family: Family, dearest: float = np.inf) -> tuple[Trial, Path] | None:
        """The best of a family and its descent, if any design passes at under the `dearest` seconds."""
        self.judge.trials.clear()
        self.report("counts")
        aim = self._calibrated(family, self.tol, _BOLD * self.tol, dearest)
        if min((trial.error for trial in self.judge.trials), default=np.inf) > _HOPELESS * self.tol:
            return None
        near = self._near()
        first = min(near, key=_seconds) if near else min(self.judge.trials, key=lambda trial: trial.error)

        self.report("descent")
        design = first.design.with_least_rule(self.problem, self.clock)
        exact = first.error < _EXACT * self.tol
        path = [] if exact else polished(self.problem, self.clock, design, _EXACT * self.tol)
        self.report("check")
        self._fewest_steps(path[-1][0] if path else design)
        for _ in range(_ROUNDS):
            if self._best() is not None:
                break
            aim /= 2.5
            if (other := family.design(aim)) is not None and other.seconds < dearest:
                path = []
                self._fewest_steps(other)
        best = self._best()
        return (best, path) if best and best.design.seconds < dearest else None

    def _calibrated(self, family: Family, aim: float, wanted: float, dearest: float) -> float:
        """Try designs until one has about the `wanted` error. Returns what to ask of the model for that."""
        tried = set()
        for _ in range(_ROUNDS):
            design = family.design(aim)
            if design is None or design.seconds in tried or design.seconds > dearest:
                break
            tried.add(design.seconds)
            # Each size of basis has its own programs. Once a trial is near, two sizes must do.
            sizes = {
                size(own.basis, self.problem.mesh.dim)
                for own in (design, *(t.design for t in self.judge.trials))
            }
            if len(sizes) > 2 and self.problem.mesh.dim == 1 and self._near():
                break
            # In 1D the default rules are rounded, so that few programs serve all trials.
            if self.problem.mesh.dim > 1:
                design = design.with_least_rule(self.problem, self.clock)
            ratio = wanted / self.judge(design).error
            if _HOPELESS * ratio < 1 and len(tried) > 1:
                break
            aim *= float(np.clip(ratio, 1e-2, 30))
            if 0.7 < ratio < 1.5:
                break
        return aim

    def _near(self) -> list[Trial]:
        return [trial for trial in self.judge.trials if trial.error <= _TOO_BOLD * self.tol]

    def _passes(self, trial: Trial) -> bool:
        return trial.error <= _SAFETY * self.tol and not trial.flags

    def _best(self) -> Trial | None:
        passed = [trial for trial in self.judge.trials if self._passes(trial) and trial.design.quadrature]
        return min(passed, key=_seconds, default=None)

    def _on_least_rule(self, design: Design) -> Trial:
        """On a rule that resolves the data too."""
        trial = self.judge(design.with_least_rule(self.problem, self.clock))
        for _ in range(_ROUNDS):
            if not trial.flags & COARSE:
                break
            assert trial.design.quadrature is not None
            space, time = trial.design.quadrature
            finer = Orders(tuple(n + 1 + n // 4 for n in space), time + 1 + time // 4)
            trial = self.judge(replace(trial.design, quadrature=finer))
        return trial

    def _fewest_steps(self, design: Design) -> None:
        """Add trials with more steps until one passes, or with fewer until one fails; and then bisect."""
        trial = self._on_least_rule(design)
        failed, passed = (0, design.steps) if self._passes(trial) else (design.steps, None)
        for _ in range(2 * _ROUNDS):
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
            trial = self.judge(replace(trial.design, steps=steps))
            if trial.flags & COARSE and trial.error < 2 * self.tol:
                trial = self._on_least_rule(trial.design)
            failed, passed = (failed, steps) if self._passes(trial) else (steps, passed)


def _seconds(trial: Trial) -> float:
    return trial.design.seconds


def _result(trial: Trial, path: Path) -> Tuned:
    design = trial.design
    entries = [*path[:1], *path, (design, trial.residual)]
    entries = entries if path else 2 * entries
    history = np.array([residual for _, residual in entries])
    slabs = np.full(len(entries), design.steps)
    bases = tuple(own.basis for own, _ in entries)
    return Tuned(design.basis, design.flux, history, slabs, bases, trial.error, design.settings)
