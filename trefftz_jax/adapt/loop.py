"""Solve, check against a richer solve, and refine where the residual is large."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import Held, compiling, is_traced, namespace
from .._tracing import concrete as known
from .._tracing.arguments import number
from ..basis import Basis, EnergyWindow
from ..march import Options, march
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..solution import Run, Solution
from .band import measure_band
from .choice import Choice, first_choice

_log = logging.getLogger("trefftz_jax")

_ATTEMPTS = 8
_BUDGET = 3e7
# Attempts are compared at these fractions of the run, which avoid the edges of most slabs.
_CHECKS = np.array([0.0, 0.093, 0.271, 0.449, 0.631, 0.823, 1.0])


@dataclass(frozen=True, eq=False)
class Chosen:
    """What an automatic solve settled on, and its estimate of the relative error."""

    options: dict[str, Any]
    estimate: float

    def settings(self) -> dict[str, Any]:
        return dict(self.options)


def adapt(
    problem: Problem,
    clock: Clock,
    basis: Basis | None,
    flux: Flux,
    options: Options,
    tol: float | None,
    budget: float | None,
    progress: Any,
    times: Any,
    **extras: Any,
) -> Solution:
    """Solve to `tol`, cutting the clock's slabs and the mesh's cells. `extras` go to `march`."""
    inputs = problem, clock, Held(basis), flux, times
    if compiling() or any(known(v).shape != np.shape(v) for v in jax.tree.leaves(inputs)):
        raise TypeError(
            "The automatic solve chooses array shapes, so it cannot run under jit or vmap. Solve once "
            "outside, and inside use solve(problem, t1, **sol.settings); or give `steps` and `basis`."
        )
    tol = 1e-4 if tol is None else float(number(tol, "tol", positive=True))
    budget = _BUDGET if budget is None else float(number(budget, "budget", positive=True))
    plain, plain_clock, held, plain_flux, wanted = jax.tree.map(known, inputs)
    checks = plain_clock.t0 + (plain_clock.t1 - plain_clock.t0) * _CHECKS
    kept = checks if wanted is None else np.append(wanted, checks)
    trial = options if options.save == "all" else replace(options, save=len(kept))
    rerun = is_traced(inputs) or extras["record"] is not None

    def attempt(choice: Choice) -> Solution:
        return march(
            choice.subdivision.of(plain),
            choice.functions,
            plain_flux,
            choice.clock(plain_clock),
            trial,
            times=None if trial.save == "all" else kept,
            continues=extras["continues"],
        )

    choice = first_choice(plain, measure_band(plain, plain_clock), plain_clock, held.value, tol, budget)
    choice, solution, estimate = _refine(choice, attempt, checks, tol, budget)
    run = solution._runs[-1]
    if rerun:
        fixed = replace(options, quadrature=run.orders)
        solution = march(
            choice.subdivision.of(problem),
            basis or choice.functions,
            flux,
            choice.clock(clock),
            fixed,
            times=times,
            **extras,
        )
    elif options.save != "all":
        assert run.slabs is not None
        keep = np.append(np.arange(len(kept) - len(checks)), len(kept))
        run = replace(run, coefficients=run.coefficients[keep], slabs=run.slabs[keep])
        solution = replace(solution, _runs=(*solution._runs[:-1], run))

    schedule = run.clock.schedule
    steps = schedule.steps if schedule.fractions is None else run.clock.edge(np.arange(schedule.steps + 1))
    settings = dict(
        steps=steps,
        basis=choice.functions,
        flux=jax.tree.map(known, run.flux),
        quadrature=run.orders,
        subdivision=choice.subdivision,
    )
    missed = solution.status.tolerance_missed | (not estimate <= tol)
    status = replace(solution.status, tolerance_missed=namespace(missed).asarray(missed))
    return replace(solution, status=status, _choice=Chosen(settings, estimate))


def _refine(
    choice: Choice, attempt: Any, checks: NDArray, tol: float, budget: float
) -> tuple[Choice, Solution, float]:
    """The last attempt, and an estimate of its error."""
    solution = attempt(choice)
    residual, estimate, gain, falling = _residual(solution._runs[-1]), np.inf, 0.0, 0
    _log.info("%s: residual %.1e", choice, residual)
    for _ in range(_ATTEMPTS - 1):
        run = solution._runs[-1]
        room = budget / (solution.unknowns * run.clock.schedule.steps) * choice.work
        options = _next_choices(choice, known(run.tally.losses), residual, estimate, gain, tol)
        if (richer := next((option for option in options if option.work <= room), None)) is None:
            break
        try:
            better = attempt(richer)
        except MemoryError:
            break
        smaller = _residual(better._runs[-1])
        if not np.isfinite(smaller):
            break
        difference = _distance(better._runs[-1], run, checks)
        gain = smaller / residual if residual > 0 else 0.0

        # The difference measures the poorer attempt; the richer one's error is smaller by about the
        # residual's gain. Waves that both attempts lose show only in the residual, so that must be
        # small too. At corners it overstates the error, and may be larger as long as it keeps falling.
        estimate = difference * (1.0 if smaller < tol / 10 else min(4.0, 2 * gain / (1 - min(gain, 0.9))))
        falling = falling + 1 if gain < 0.7 and solution.mesh.dim > 1 else 0
        estimate = max(estimate, smaller / (1, 3, 10)[min(falling, 2)])
        stalled = gain > 0.9 and smaller < 1e-9
        choice, solution, residual = richer, better, smaller
        _log.info("%s: residual %.1e, difference %.1e, estimate %.1e", choice, residual, difference, estimate)
        if estimate <= tol or stalled:
            break
    return choice, solution, float(estimate)


def _next_choices(
    choice: Choice, losses: NDArray, residual: float, estimate: float, gain: float, tol: float
) -> Iterator[Choice]:
    """Richer choices, from the one that should do down to the cheapest."""
    # Two more degrees gain the more, the smaller the residual is, unless the last ones did not. In 1D
    # an attempt costs little but its compilation, so it pays to overshoot.
    smooth, line, excess = gain < 0.3, choice.subdivision.topology.dim == 1, residual / tol
    within_reach = residual <= tol or (not line and residual**1.4 <= 4 * tol)
    if not (choice.can_enrich and smooth and within_reach and not 100 * tol < estimate < np.inf):
        # The richer basis and shorter slabs help the cells that stay whole, too.
        hidden = excess <= 1 or not choice.own or not np.isfinite(excess)
        marked = _marked(losses, 0.0 if hidden else min(((1 if line else 12) / excess) ** 2 / 2, 0.25))
        if choice.own and isinstance(choice.basis, EnergyWindow):
            yield choice.refined(marked, float(np.clip(4 * excess**0.8, 4, 30)))
        if line and not smooth:
            yield choice.refined(marked, 4)
        yield choice.refined(marked, 2 if excess > 30 or hidden else 1.7)
    if choice.can_enrich:
        yield choice.enriched()


def _residual(run: Run) -> float:
    """The amplitude that the jumps have taken, over maxₜ‖ψ‖."""
    lost, peak = 2 * known(run.tally.losses).sum(), known(run.tally.peak)
    return float(np.sqrt(lost / peak)) if peak > 0 else (0.0 if lost == 0 else np.inf)


def _marked(losses: NDArray, spared: float) -> NDArray:
    """The cells to halve: all but those with the least losses, up to the share `spared` of the total."""
    if not spared:
        return np.ones(len(losses), bool)
    ranked = np.sort(losses)
    return losses >= ranked[np.searchsorted(np.cumsum(ranked), max(spared, 1e-3) * ranked.sum())] * (1 - 1e-6)


def _distance(fine: Run, coarse: Run, times: NDArray) -> float:
    """The largest L2 distance at these times, over maxₜ‖ψ‖."""
    points = fine.rule().points
    centres = fine.domain.centres[fine.domain.inside]
    other = coarse.in_cells(coarse.locate(centres), points, times[:, None])[..., 0]
    squares = fine.integrals(lambda values, _: abs(values[..., 0] - other) ** 2, times)
    peak = known(fine.tally.peak)
    return float(np.sqrt(squares.max() / peak)) if peak > 0 else 0.0
