"""The automatic solve from its arguments to its result."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from .._tracing import AnyArray, Held, compiling, concrete, is_traced, namespace, replaced
from .._tracing.arguments import number
from ..basis import Basis
from ..march import Options, march
from ..march.progress import bar
from ..march.reference import with_reference
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..solution import Solution, Status
from ..survey import Timeline, survey, with_changes, with_slopes
from .band import measure_band
from .cells import Cells
from .choice import Attempt, Choice, Strategy
from .diagnosis import explain
from .estimate import CHECKS
from .forced import Forced
from .loop import Outcome, search
from .plausibility import check_potential, check_work
from .windows import Windows

TOL = 1e-4
_BUDGET = 3e7
# The errors that a slab's rounds leave add up, so all slabs together get this share of the tolerance.
_SETTLE = 0.03
# The seconds after which a bar appears that was not asked for.
_PATIENCE = 8.0


@dataclass(frozen=True, eq=False)
class Chosen:
    """What an automatic solve settled on, and its estimate of the relative error."""

    options: dict[str, Any]
    estimate: float
    details: dict[str, str] = field(default_factory=dict)
    """Messages for flags of the status, which say more than their usual ones."""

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
    progress: bool | None,
    times: AnyArray | None,
    **extras: Any,
) -> Solution:
    """Solve to `tol`, cutting the clock's slabs and the mesh's cells. `extras` go to `march`."""
    inputs = problem, clock, Held(basis), flux, times
    if compiling() or any(concrete(v).shape != np.shape(v) for v in jax.tree.leaves(inputs)):  # type: ignore[union-attr]
        raise TypeError(
            "The automatic solve chooses array shapes, so it cannot run under jit or vmap. Solve once "
            "outside, and inside use solve(problem, t1, **sol.settings); or give `steps` and `basis`."
        )
    tol = TOL if tol is None else float(number(tol, "tol", positive=True))
    budget = _BUDGET if budget is None else float(number(budget, "budget", positive=True))
    plain, plain_clock, held, plain_flux, wanted = jax.tree.map(concrete, inputs)
    plain = with_reference(plain, plain_clock)
    solver = _Solver(plain, plain_clock, plain_flux, options, wanted, extras["continues"], progress, tol)

    span = float(plain_clock.t1 - plain_clock.t0)
    check_potential(plain, span)
    seen = with_slopes(plain, problem, plain_clock.t0, span)
    strategy, first = start(seen, plain_clock, held.value, tol, budget / clock.schedule.steps)
    outcome = search(strategy, first, solver, tol, budget / clock.schedule.steps)
    choice, solution, _ = outcome.attempt
    run = outcome.attempt.run
    if is_traced(inputs) or extras["record"] is not None:
        fixed = replace(options, quadrature=run.orders, settle=solver.settle(choice))
        with solver.bar(run.clock, "final"):
            refined = choice.subdivision.of(problem)
            solution = march(
                refined, basis or choice.basis, flux, choice.clock(clock), fixed, times=times, **extras
            )
    else:
        solution = solver.without_checks(solution)
    goes_on = extras["continues"] and isinstance(problem.initial, Solution)
    earlier = problem.initial.status if goes_on else Status.of()
    return _reported(solution, outcome, tol, earlier, solver.settle(choice), own=basis is None)


def start(
    problem: Problem, clock: Clock, basis: Basis | None, tol: float, budget: float = _BUDGET
) -> tuple[Strategy, Choice]:
    """The strategy and its first choice. If need be, that aims at a larger error so as to fit the budget."""
    timeline = Timeline(problem, clock) if problem._forcings else None
    seen = problem if timeline is None else with_changes(problem, clock, timeline.peaks)
    surveyed = survey(seen, tol / (1e3 * float(clock.t1 - clock.t0)))
    subdivision = replaced(surveyed.subdivision, digits=max(3.0, 1.5 - float(np.log10(tol))))
    surveyed = surveyed._replace(subdivision=subdivision)
    aim = tol
    while True:
        band = measure_band(subdivision.of(problem), clock, aim / 10)
        strategy: Strategy
        if timeline is not None:
            strategy = Forced(problem, surveyed, band, clock, aim, basis, budget, timeline)
        elif basis is None and problem.mesh.dim == 1 and not problem._extras:
            strategy = Windows(problem, surveyed, band, clock, aim)
        else:
            strategy = Cells(problem, surveyed, band, clock, aim, basis, budget)
        draft = strategy.first(aim)
        if draft.work <= budget or aim >= 0.1:
            break
        aim = min(10 * aim, 0.1)
    steps = clock.schedule.steps
    check_work(problem, band, float(clock.t1 - clock.t0), draft.work * steps, budget * steps)
    slack = 1.0
    while draft.work > budget and slack < 1e6:
        slack *= 1.3
        draft = strategy.first(aim, slack)
    return strategy, draft.make()


class _Solver:
    """Makes attempts on concrete values. Besides the `wanted` times, they keep those of the checks."""

    def __init__(
        self,
        problem: Problem,
        clock: Clock,
        flux: Flux,
        options: Options,
        wanted: AnyArray | None,
        continues: bool,
        progress: bool | None,
        tol: float,
    ) -> None:
        self.tol = tol
        self.problem = problem
        self.clock = clock
        self.flux = flux
        self.options = options
        self.times = None
        if options.save != "all":
            self.times = np.append(
                [] if wanted is None else wanted, clock.t0 + (clock.t1 - clock.t0) * CHECKS
            )
            self.options = replace(options, save=len(self.times))
        self.continues = continues
        self.progress = progress
        self.started = time.monotonic()
        self.count = 0

    def bar(self, clock: Clock, label: str) -> Any:
        left = max(_PATIENCE - (time.monotonic() - self.started), 1e-3)
        return bar(clock.schedule.steps, {None: left, True: 0, False: None}[self.progress], label)

    def settle(self, choice: Choice) -> float | None:
        if not self.problem._forcings:
            return None
        return self.options.settle or _SETTLE * self.tol / choice.steps(self.clock)

    def __call__(self, choice: Choice) -> Attempt:
        self.count += 1
        clock = choice.clock(self.clock)
        quadrature = choice.quadrature or self.options.quadrature
        options = replace(self.options, fewer=choice.fewer, quadrature=quadrature, settle=self.settle(choice))
        with self.bar(clock, f"attempt {self.count}"):
            refined = choice.subdivision.of(self.problem)
            extras: dict[str, Any] = dict(times=self.times, continues=self.continues, small=choice.small)
            solution = march(refined, choice.basis, self.flux, clock, options, **extras)
        return Attempt.of(choice, solution)

    def without_checks(self, solution: Solution) -> Solution:
        run = solution._runs[-1]
        if self.times is None or run.slabs is None:
            return solution
        keep = np.append(np.arange(len(self.times) - len(CHECKS)), len(self.times))
        run = replace(run, coefficients=run.coefficients[keep], slabs=run.slabs[keep])
        return replace(solution, _runs=(*solution._runs[:-1], run))


def _reported(
    solution: Solution, outcome: Outcome, tol: float, earlier: Status, settle: float | None, own: bool
) -> Solution:
    """With its settings, its estimate and its flags. `own` says whether the basis was chosen here."""
    choice = outcome.attempt.choice
    run = outcome.attempt.run
    schedule = run.clock.schedule
    settings = dict(
        steps=schedule.steps if schedule.fractions is None else run.clock.edge(np.arange(schedule.steps + 1)),
        basis=choice.basis,
        flux=jax.tree.map(concrete, run.flux),
        quadrature=run.orders,
        subdivision=choice.subdivision,
    )
    if settle is not None:
        settings["settle"] = settle
    estimate = outcome.estimate
    details = {} if estimate <= tol else {"tolerance_missed": explain(outcome, tol)}
    flag = solution.status.tolerance_missed | (not estimate <= tol)
    status = replace(solution.status, tolerance_missed=namespace(flag).asarray(flag))
    if own:
        # The estimate has weighed what these flags only suspect, so only an earlier run's stay.
        kept = {
            name: getattr(earlier, name) for name in ("potential_varies", "long_steps", "unresolved_forcing")
        }
        status = replace(status, **kept)
    return replace(solution, status=status, _choice=Chosen(settings, estimate, details))
