"""One march with given steps and basis.

`march` does what must be done outside a compiled program: it prepares the problem, makes the plan, and at
the end joins the new run to any earlier ones. `_march` is the part that can be compiled: it builds the
stepper and takes it through all slabs.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._aliases import CellMask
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
from ..grid import Grid
from ..linalg.threads import blas_threads
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..solution import Run, Solution, Status
from .arguments import continuation_was_wrong
from .loop import loop
from .options import Options
from .record import Recorder, RecordFunction, continued
from .reference import with_reference
from .scan import scan
from .selection import AnyPlan, check_run, plan_for, stepper_for
from .start import check_same_domain
from .stepper import Flags, SlabCount, SlabNumbers

# A run is flagged as `damped` if the method itself has removed more than this share of the probability.
_DAMPED = 0.1


class _Arguments(NamedTuple):
    """The inputs of a march that may be traced. Most are the arguments of `march`.

    Attributes:
        earlier: The last slab of the run from whose end the march starts.
        earlier_outflow: The outflow of the runs that it continues, which `record` must include.
    """

    problem: Problem
    basis: Held
    flux: Flux
    clock: Clock
    earlier: Run | None
    earlier_outflow: Float[AnyArray, "*components names"]
    times: Float[AnyArray, " times"] | None
    limit: SlabCount | None
    small: CellMask | None
    shifts: dict[int, Float[AnyArray, " edges"]]


def march(
    problem: Problem,
    basis: Basis | Grid,
    flux: Flux,
    clock: Clock,
    options: Options,
    *,
    times: Float[AnyArray, " times"] | None = None,
    record: RecordFunction | None = None,
    continues: bool = True,
    limit: SlabCount | None = None,
    small: CellMask | None = None,
    shifts: dict[int, Float[AnyArray, " edges"]] | None = None,
) -> Solution:
    """Solve with the given basis or grid, through the slabs of the clock.

    It gives no warnings. What went wrong is in the solution's `status`, for the caller to report.

    Args:
        times: The times at which ψ is kept, if `options.save` is their number.
        record: As in `solve`.
        continues: Whether an initial solution stays a part of the result, or only gives the initial state.
        limit: Stop after this many slabs. It may be traced. It is meant for loops that march many times, so
            the checks of the data on cells are skipped.
        small: The loss on a face is shared by its two cells, but a cell in this mask takes all of it.
        shifts: How far the cell edges of a grid have moved, as in `Motion`.
    """
    initial = problem.initial if isinstance(problem.initial, Solution) else None
    history = initial.runs if initial is not None and continues else ()
    wrong_clock = continuation_was_wrong(problem, clock, continues)
    problem, earlier = _prepared(problem, clock)
    outflow = _total_outflow(history if record else (), problem)
    arguments = _Arguments(
        problem, Held(basis), flux, clock, earlier, outflow, times, limit, small, shifts or {}
    )

    hosted = not (compiling() or is_traced(arguments) or options.sharding.devices or limit is not None)
    plan = plan_for(
        problem,
        basis,
        clock,
        options,
        on_host=hosted,
        records=record is not None,
        earlier=earlier,
        history=history,
    )
    if hosted:
        with blas_threads(1) if plan.has_small_blocks else nullcontext():
            run, status, series = _march(on_host(arguments), record, plan, thorough=True)
    else:
        # Inside a user's compiled function the checks would run at every call, so there they are light.
        thorough = not compiling()
        # `record` may read global variables that have changed since it was last compiled. A new `partial`
        # equals no other function, so `jax.jit` traces it anew.
        run, status, series = _compiled_march(arguments, record and partial(record), plan, thorough)
        run = replaced(run, problem=problem, clock=clock)

    status = replaced(status, **_flags_from_losses(status, (*history, run)))
    status = replaced(status, invalid=status.invalid | wrong_clock)
    if history and initial is not None:
        status = status | on_host(initial.status)
        if series is not None:
            series = continued(initial.series, series, sum(part.clock.schedule.steps for part in history))
    # The runs are put in afterwards, because the constructor would traverse the whole history.
    return replaced(Solution((), status, jax.tree.map(jnp.asarray, series)), runs=(*history, run))


def _march(
    arguments: _Arguments, record: RecordFunction | None, plan: AnyPlan, thorough: bool
) -> tuple[Run, Status, PyTree]:
    """Take a stepper through all slabs. Returns the run, its flags, and the results of `record`."""
    problem, basis, flux, clock, earlier, earlier_outflow, times, limit, small, shifts = arguments
    stepper, data_flags = stepper_for(
        plan, problem, basis.value, flux, clock, shifts, check_data=limit is None, thorough=thorough
    )
    state = stepper.initial_state(earlier)
    asked = _asked_slabs(plan.options, clock, times, limit)
    recorder = record and Recorder(record, stepper.template(), earlier_outflow)

    over_chunks: Callable = partial(scan, limit=limit) if compiling() else loop
    state, kept, series = over_chunks(stepper, state, stepper.slabs_to_keep(asked), recorder)

    run, flags = stepper.finish(state, kept, asked, small)
    if limit is None:
        flags |= check_run(run)
    # Only the coefficients stay split among the devices. Each device gets a whole copy of the rest.
    rest, status, series = plan.options.sharding((run, Status.of(**data_flags, **flags), series), None)
    return replaced(rest, coefficients=stepper.returned(run.coefficients)), status, series


_compiled_march = jax.jit(in_full_precision(_march), static_argnums=(1, 2, 3))


def _prepared(problem: Problem, clock: Clock) -> tuple[Problem, Run | None]:
    """The problem as a stepper needs it, and the last slab of any solution that it starts from."""
    earlier = None
    if isinstance(problem.initial, Solution):
        earlier = on_host(problem.initial.runs[-1]).last_slab()
        if problem.mesh.moved_points is None and earlier.problem.mesh.moved_points is None:
            check_same_domain(problem.mesh.topology, earlier.problem.mesh.topology)
        # The earlier solution goes into the history, so the problems need not hold it again.
        problem = replaced(problem, initial=None)
        earlier = replaced(earlier, problem=replaced(earlier.problem, initial=None))
    if problem.feed is not None:
        # Even if the clock restarts, the wave that a lead feeds in keeps the phase that it has reached.
        age = 0.0 if earlier is None else earlier.clock.t1 - problem.feed.origin
        problem = replaced(problem, feed=replaced(problem.feed, origin=clock.t0 - age))
    return with_reference(problem, clock), earlier


def _asked_slabs(
    options: Options, clock: Clock, times: Float[AnyArray, " times"] | None, limit: SlabCount | None
) -> SlabNumbers | None:
    """The slabs that contain the `times`, followed by the last slab. None if all slabs are to be kept."""
    if options.save == "all":
        return None
    last = np.array([clock.schedule.steps - 1]) if limit is None else jnp.reshape(limit - 1, 1)
    return last if times is None else namespace(times, clock).append(clock.slab(times)[0], last)


def _total_outflow(history: tuple[Run, ...], problem: Problem) -> Float[AnyArray, "*components names"]:
    """The probability that has left during some runs, through each named boundary of the problem."""
    nothing = np.zeros(problem.value_shape)
    totals = [
        sum((run.outflows(name) for run in history if name in run.problem.mesh.boundaries), nothing)
        for name in problem.mesh.boundaries
    ]
    return namespace(totals).array(totals).T


def _flags_from_losses(status: Status, runs: tuple[Run, ...]) -> Flags:
    """The flags that depend on the losses of the whole history, and not on the last run alone."""
    sums = on_host([(run.tally.losses.sum(), run.damping, run.tally.peak) for run in runs])
    xp = namespace(sums)
    losses, damping, peaks = xp.array(sums).T
    finite = xp.isfinite(losses.sum() + peaks.max())
    # Only the cause is reported. If the iteration of a slab diverged, it explains any overflow or damping. If
    # a linear solver failed on values that had already overflowed, the overflow is the cause.
    diverged = status.unconverged & bool(runs[-1].problem.iterated_terms) & ~status.nan_data
    return {
        "overflow": ~finite & ~status.nan_data & ~diverged,
        "unconverged": (status.unconverged & finite) | diverged,
        "damped": finite & (damping.sum() > _DAMPED * peaks.max()) & ~diverged,
    }
