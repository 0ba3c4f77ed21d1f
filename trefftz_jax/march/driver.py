"""One march with given steps and basis: check the data, solve, and wrap the result as a `Solution`."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing import (
    AnyArray,
    Held,
    compiling,
    in_full_precision,
    is_traced,
    namespace,
    on_host,
    replaced,
)
from ..basis import Basis
from ..dg.domain import Domain
from ..grid import Grid
from ..linalg.threads import blas_threads
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..solution import Run, Solution, Status
from ..solution.coupled_slab_run import RunOnCells, scalar_views
from .arguments import misjudged
from .checks import check
from .coupled_stepper import CoupledStepper, check_components, refuse_spin_orbit
from .cut_off import is_cut_off
from .grid_stepper import GridPlan, GridStepper
from .iterated_stepper import IteratedStepper
from .loop import loop
from .options import Options
from .plan import Plan, make_plan
from .record import Recorder, continued
from .reference import with_reference
from .scan import scan
from .start import check_same_domain
from .stepper import Stepper
from .trefftz_stepper import TrefftzStepper

# The share of the probability that jumps may take before a run counts as damped.
_DAMPED = 0.1


class _Arguments(NamedTuple):
    """The values of a march. `earlier` is the run whose end it starts from, and `before` its outflow."""

    problem: Problem
    basis: Held
    flux: Flux
    clock: Clock
    earlier: Run | None
    before: AnyArray
    times: AnyArray | None
    limit: AnyArray | None
    small: AnyArray | None
    shifts: dict[int, AnyArray]


def march(
    problem: Problem,
    basis: Basis | Grid,
    flux: Flux,
    clock: Clock,
    options: Options,
    *,
    times: AnyArray | None = None,
    record: Callable[[Solution], Any] | None = None,
    continues: bool = True,
    limit: AnyArray | None = None,
    small: AnyArray | None = None,
    shifts: dict[int, AnyArray] | None = None,
) -> Solution:
    """Solve without warning. `times` are kept. If it `continues`, an initial solution joins the history.

    A `limit`, which may be traced, stops after so many slabs. It is for loops, so the data is not checked.
    Cells that are marked as `small` are charged with the whole loss on their faces. The edges of a grid's
    cells move by the `shifts`, as in a `Motion`.
    """
    initial = problem.initial if isinstance(problem.initial, Solution) else None
    history = initial.runs if initial is not None and continues else ()
    wrong_clock = misjudged(problem, clock, continues)
    earlier = None
    if initial is not None:
        earlier = on_host(initial.runs[-1]).last_slab()
        if problem.mesh.moved_points is None and earlier.problem.mesh.moved_points is None:
            check_same_domain(problem.mesh.topology, earlier.problem.mesh.topology)
        # The earlier solution goes into the history, so the problems need not hold it again.
        problem = replaced(problem, initial=None)
        earlier = replaced(earlier, problem=replaced(earlier.problem, initial=None))
    if problem.feed is not None:
        # If the clock restarts, the phase of the feed goes on from where it was.
        age = 0.0 if earlier is None else earlier.clock.t1 - problem.feed.origin
        problem = replaced(problem, feed=replaced(problem.feed, origin=clock.t0 - age))
    problem = with_reference(problem, clock)
    before = _outflow_of(history if record else (), problem)
    arguments = _Arguments(
        problem, Held(basis), flux, clock, earlier, before, times, limit, small, shifts or {}
    )

    hosted = not (compiling() or is_traced(arguments) or options.spread.devices or limit is not None)
    plan: Plan | GridPlan
    if isinstance(basis, Grid):
        plan = GridPlan(problem, basis, clock.schedule, options, hosted, records=record is not None)
    else:
        refuse_spin_orbit(problem)
        birth = history[0].clock.t0 if history else None
        layer = earlier.layer if isinstance(earlier, RunOnCells) else None
        plan = make_plan(
            problem, basis, clock, options, flux=flux, on_host=hosted, earlier=layer, birth=birth
        )
    if hosted:
        with blas_threads(1) if isinstance(plan, Plan) and plan.has_small_blocks else nullcontext():
            run, status, series = _march(on_host(arguments), record, plan, thorough=True)
    else:
        # A user's program pays for the checks at every call, so there they are light.
        run, status, series = _march_as_program(arguments, record and _Fresh(record), plan, not compiling())
        run = replaced(run, problem=problem, clock=clock)

    status = replaced(status, **_verdict(status, (*history, run)))
    status = replaced(status, invalid=status.invalid | wrong_clock)
    if history and initial is not None:
        status = status | on_host(initial.status)
        if series is not None:
            series = continued(initial.series, series, sum(part.clock.schedule.steps for part in history))
    # The constructor would walk through the whole history.
    return replaced(Solution((), status, jax.tree.map(jnp.asarray, series)), runs=(*history, run))


def _march(
    arguments: _Arguments, record: Callable | None, plan: Plan | GridPlan, thorough: bool
) -> tuple[Run, Status, Any]:
    stepper, found = _stepper(arguments, plan, thorough)
    state = stepper.first(arguments.earlier)
    asked = _asked_slabs(plan.options, arguments.clock, arguments.times, arguments.limit)
    recorder = record and Recorder(record, stepper.template(), arguments.before)
    walk: Callable = partial(scan, limit=arguments.limit) if compiling() else loop
    state, kept, series = walk(stepper, state, stepper.to_keep(asked), recorder)

    run, flags = stepper.run(state, kept, asked, arguments.small)
    if isinstance(run, RunOnCells) and arguments.limit is None:
        flags["cut_off"] = reduce(or_, map(is_cut_off, scalar_views(run)))
    # Only the coefficients stay split over the devices.
    rest, status, series = plan.options.spread((run, Status.of(**found, **flags), series), None)
    return replaced(rest, coefficients=stepper.returned(run.coefficients)), status, series


def _stepper(
    arguments: _Arguments, plan: Plan | GridPlan, thorough: bool
) -> tuple[Stepper, dict[str, AnyArray]]:
    """The stepper that the plan is for, and the flags that the data raises before it starts."""
    problem, basis, flux, clock, *_ = arguments
    if isinstance(plan, GridPlan):
        return GridStepper(problem, clock, plan, arguments.shifts), {}
    domain = Domain(problem, plan.layer)
    kind: Callable[..., Stepper] = IteratedStepper if problem.iterated_terms else TrefftzStepper
    kind, flags = (kind, check) if problem.components is None else (CoupledStepper, check_components)
    found = {} if arguments.limit is not None else flags(domain, basis.value, flux, clock, plan, thorough)
    Status.of(**found).raise_for_bad_input()
    return kind(domain, basis.value, flux, clock, plan), found


_march_as_program = jax.jit(in_full_precision(_march), static_argnums=(1, 2, 3))


class _Fresh:
    """A function that equals no other. It may read globals that have changed since it was last compiled."""

    def __init__(self, function: Callable) -> None:
        self.function = function

    def __call__(self, solution: Solution) -> Any:
        return self.function(solution)


def _asked_slabs(
    options: Options, clock: Clock, times: AnyArray | None, limit: AnyArray | None
) -> AnyArray | None:
    """The slabs of `times`, and then the last; None for all."""
    if options.save == "all":
        return None
    last = np.array([clock.schedule.steps - 1]) if limit is None else jnp.reshape(limit - 1, 1)
    return last if times is None else namespace(times, clock).append(clock.slab(times)[0], last)


def _outflow_of(history: tuple[Run, ...], problem: Problem) -> AnyArray:
    """Through each of the problem's boundaries, as a `Tally` holds it."""
    nothing = np.zeros(problem.value_shape)
    totals = [
        sum((run.outflows(name) for run in history if name in run.problem.mesh.boundaries), nothing)
        for name in problem.mesh.boundaries
    ]
    return namespace(totals).array(totals).T


def _verdict(status: Status, runs: tuple[Run, ...]) -> dict[str, AnyArray]:
    """The flags that follow from a whole history's losses."""
    sums = on_host([(run.tally.losses.sum(), run.damping, run.tally.peak) for run in runs])
    xp = namespace(sums)
    losses, damping, peaks = xp.array(sums).T
    finite = xp.isfinite(losses.sum() + peaks.max())
    # Rounds that run away are the cause of what follows them. A linear solver fails on what has overflowed.
    runaway = status.unconverged & bool(runs[-1].problem.iterated_terms) & ~status.nan_data
    return {
        "overflow": ~finite & ~status.nan_data & ~runaway,
        "unconverged": (status.unconverged & finite) | runaway,
        "damped": finite & (damping.sum() > _DAMPED * peaks.max()) & ~runaway,
    }
