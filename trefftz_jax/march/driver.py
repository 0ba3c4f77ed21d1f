"""One march with given steps and basis: check the data, solve, and wrap the result as a `Solution`."""

from collections.abc import Callable
from functools import partial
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
    take,
)
from ..basis import Basis
from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..solution import Run, Solution, Status, Tally
from .advance import State
from .arguments import misjudged
from .checks import check
from .forced import ForcedSetup
from .loop import loop
from .plan import Options, Plan, make_plan
from .record import Recorder, continued
from .reference import with_reference
from .scan import scan
from .setup import Setup
from .start import Start, check_same_domain, start_of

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


def march(
    problem: Problem,
    basis: Basis,
    flux: Flux,
    clock: Clock,
    options: Options,
    *,
    times: AnyArray | None = None,
    record: Callable[[Solution], Any] | None = None,
    continues: bool = True,
    limit: AnyArray | None = None,
    small: AnyArray | None = None,
) -> Solution:
    """Solve without warning. `times` are kept. If it `continues`, an initial solution joins the history.

    A `limit`, which may be traced, stops after so many slabs. It is for loops, so the data is not checked.
    Cells that are marked as `small` are charged with the whole loss on their faces.
    """
    initial = problem.initial if isinstance(problem.initial, Solution) else None
    history = initial._runs if initial is not None and continues else ()
    wrong_clock = misjudged(problem, clock, continues)
    earlier = None
    if initial is not None:
        earlier = on_host(initial._runs[-1]).last_slab()
        if problem.mesh._moved is None and earlier.problem.mesh._moved is None:
            check_same_domain(problem.mesh._topology, earlier.problem.mesh._topology)
        # The earlier solution goes into the history, so the problems need not hold it again.
        problem = replaced(problem, initial=None)
        earlier = replaced(earlier, problem=replaced(earlier.problem, initial=None))
    problem = with_reference(problem, clock)
    before = _outflow_of(history if record else (), problem.mesh.boundaries)
    arguments = _Arguments(problem, Held(basis), flux, clock, earlier, before, times, limit, small)

    hosted = not (compiling() or is_traced(arguments) or options.spread.devices or limit is not None)
    birth = history[0].clock.t0 if history else None
    layer = earlier.layer if earlier else None
    plan = make_plan(problem, basis, clock, options, flux=flux, on_host=hosted, earlier=layer, birth=birth)
    if hosted:
        run, status, series = _march(on_host(arguments), record, plan, thorough=True)
    else:
        # A user's program pays for the checks at every call, so there they are light.
        run, status, series = _march_as_program(arguments, record and _Fresh(record), plan, not compiling())
        run = replaced(run, problem=problem, clock=clock)

    status = replaced(status, **_verdict(status, [part.tally for part in (*history, run)], problem))
    status = replaced(status, invalid=status.invalid | wrong_clock)
    if history and initial is not None:
        status = status | on_host(initial.status)
        if series is not None:
            series = continued(initial.series, series, sum(part.clock.schedule.steps for part in history))
    # The constructor would walk through the whole history.
    return replaced(Solution((), status, jax.tree.map(jnp.asarray, series)), _runs=(*history, run))


def _march(
    arguments: _Arguments, record: Callable | None, plan: Plan, thorough: bool
) -> tuple[Run, Status, Any]:
    problem, basis, flux, clock, earlier, before, times, limit, small = arguments
    domain = Domain(problem, plan.layer)
    found = {} if limit is not None else check(domain, basis.value, flux, clock, plan, thorough)
    Status.of(**found)._refuse()

    setup = (ForcedSetup if problem._forcings else Setup)(domain, basis.value, flux, clock, plan)
    start = start_of(setup, earlier)
    slabs = _kept_slabs(plan, clock, times, limit)
    wanted = slabs if slabs is None or start.losses is None else namespace(slabs).append(slabs, 0)
    recorder = record and Recorder(record, setup.run(None, None, None), before)  # type: ignore[arg-type]
    walk: Callable = partial(scan, limit=limit) if compiling() else loop
    state, kept, series = walk(setup, setup.first(start), wanted, recorder)

    tally = _tally(setup, state, start, kept[0 if slabs is None else -1], small)
    run = setup.run(kept if wanted is slabs else kept[:-1], slabs, tally)
    status = Status.of(**found, unconverged=~state.converged)
    run, status, series = plan.options.spread((run, status, series), None)
    return replaced(run, coefficients=setup.layout.by_device(kept[: len(run.coefficients)])), status, series


_march_as_program = jax.jit(in_full_precision(_march), static_argnums=(1, 2, 3))


class _Fresh:
    """A function that equals no other. It may read globals that have changed since it was last compiled."""

    def __init__(self, function: Callable) -> None:
        self.function = function

    def __call__(self, solution: Solution) -> Any:
        return self.function(solution)


def _kept_slabs(plan: Plan, clock: Clock, times: AnyArray | None, limit: AnyArray | None) -> AnyArray | None:
    """The slabs of `times`, and then the last; None for all."""
    if plan.options.save == "all":
        return None
    last = np.array([clock.schedule.steps - 1]) if limit is None else jnp.reshape(limit - 1, 1)
    return last if times is None else namespace(times, clock).append(clock.slab(times)[0], last)


def _outflow_of(history: tuple[Run, ...], names: tuple[str, ...]) -> AnyArray:
    totals = [
        sum((run.outflow(name) for run in history if name in run.problem.mesh.boundaries), 0.0)
        for name in names
    ]
    return namespace(totals).array(totals)


def _tally(setup: Setup, state: State, start: Start, first: AnyArray, small: AnyArray | None) -> Tally:
    """`first` holds the coefficients of the first slab, if the start needs them."""
    domain = setup.domain
    absorbing = [label for label, condition in enumerate(domain.conditions) if condition._absorbs]
    robin = np.isin(domain.face_labels, absorbing) & domain.physical[domain.topology.face_cells[:, 0]]
    losses, on_robin = setup.losses(state, small, robin)
    if start.losses is not None:
        losses = losses + start.losses(first).astype(losses.dtype)
    return Tally(take(losses, domain.inside), on_robin, state.outflow, state.peak)


def _verdict(status: Status, tallies: list[Tally], problem: Problem) -> dict[str, AnyArray]:
    """The flags that follow from a whole history's losses."""
    sums = on_host([(tally.losses.sum(), tally.peak) for tally in tallies])
    xp = namespace(sums)
    losses, peaks = xp.array(sums).T
    lost = 2 * losses.sum()
    finite = xp.isfinite(lost + peaks.max())
    # Rounds that run away are the cause of what follows them. A linear solver fails on what has overflowed.
    runaway = status.unconverged & bool(problem._forcings) & ~status.nan_data
    return {
        "overflow": ~finite & ~status.nan_data & ~runaway,
        "unconverged": (status.unconverged & finite) | runaway,
        "damped": finite & (lost > _DAMPED * peaks.max()) & ~runaway,
    }
