"""One run with given steps and basis: check, march, and wrap the result as a `Solution`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from . import progress
from ._host import namespace, replaced
from .basis import Basis
from .boundary import Flux
from .clock import Clock
from .functions import Held
from .march import Marched, march
from .problem import Problem
from .run import Run
from .scheme import Options, Scheme, make_scheme
from .solution import Solution
from .start import check_same_domain
from .status import Status
from .survey import Survey, survey

# The share of the probability that jumps may take before the run counts as damped.
_DAMPED = 0.1
_CLEAR = Survey._make([np.False_] * len(Survey._fields))


def compiling() -> bool:
    """Whether this is being traced by `jit`, even if every argument is a constant."""
    return isinstance(jax.lax.neg(0.0), jax.core.Tracer)


def run_stage(
    problem: Problem,
    basis: Basis,
    flux: Flux,
    clock: Clock,
    options: Options,
    *,
    times: Any = None,
    record: Callable[[Solution], Any] | None = None,
    continues: bool = True,
    limit: Any = None,
) -> Solution:
    """Solve without warning. `times` are kept. If it `continues`, an initial solution joins the history.

    A `limit`, which may be traced, stops after so many slabs. It is for loops, so the data is not surveyed.
    """
    before = problem.initial if isinstance(problem.initial, Solution) else None
    earlier = None if before is None else before._runs[-1].last_slab()
    history = before._runs if before is not None and continues else ()
    if earlier is not None:
        if problem.mesh._moved is None and earlier.problem.mesh._moved is None:
            check_same_domain(problem.mesh._topology, earlier.problem.mesh._topology)
        # The earlier solution goes into the history, so the problems need not hold it again.
        problem = replaced(problem, initial=None)
        earlier = replaced(earlier, problem=replaced(earlier.problem, initial=None))
    birth = history[0].clock.t0 if history else clock.t0
    scheme = make_scheme(problem, basis, clock, options, None if earlier is None else earlier.layer, birth)

    found, held = _CLEAR, Held(basis)
    if limit is None:
        # Compiled code pays for the survey at every call, so there it is a light one.
        found = survey(
            problem, held, flux, clock, scheme, 2**11 if compiling() else 2 ** (14 + 2 * problem.mesh.dim)
        )
        _status(found)._refuse()
    wanted = None if times is None else clock.slab(times)[0]
    recorder = None if record is None else Held(_Recorder(record, history))
    with progress.bar(clock.schedule.steps, options.progress):
        marched = march(problem, held, flux, clock, earlier, wanted, recorder, limit, scheme)

    run = _run(problem, clock, marched, wanted, limit, scheme)
    status = _judge(found, marched.converged, marched.defect, [r.tally for r in (*history, run)])
    series = marched.series
    if history and before is not None:
        status = status | before.status
        if series is not None:
            series = _joined(before.series, series, sum(r.clock.schedule.steps for r in history))
    return Solution((*history, run), status, series)


def _run(problem: Problem, clock: Clock, marched: Marched, wanted: Any, limit: Any, scheme: Scheme) -> Run:
    slabs: Any = None
    if scheme.options.save != "all":
        last = np.array([clock.schedule.steps - 1]) if limit is None else jnp.reshape(limit - 1, 1)
        slabs = last if wanted is None else namespace(wanted).append(wanted, last)
    return Run(
        problem,
        marched.flux,
        clock,
        marched.space,
        marched.coefficients,
        slabs,
        marched.tally,
        scheme.layer,
        scheme.orders,
    )


def _status(found: Survey, **flags: Any) -> Status:
    clear: dict[str, Any] = dict.fromkeys(
        ("overflow", "long_steps", "unconverged", "damped", "tolerance_missed"), np.False_
    )
    return Status(**found._asdict(), **(clear | flags))


@jax.jit
def _judge(found: Survey, converged: Any, defect: Any, tallies: list) -> Status:
    tallies = jax.lax.stop_gradient(tallies)
    lost, peak = 2 * sum(t.losses.sum() for t in tallies), jnp.stack([t.peak for t in tallies]).max()
    finite = jnp.isfinite(lost + peak)
    return _status(
        found,
        overflow=~finite & ~found.nan_data,
        long_steps=defect > 1e-8,
        unconverged=~converged & finite,
        damped=finite & (lost > _DAMPED * peak),
    )


class _Recorder(eqx.Module):
    """Calls the user's `record` on one slab, with the outflow of the earlier runs added."""

    record: Callable
    offsets: dict[str, Any]
    # A function can read globals that have changed since it was last compiled.
    token: object = eqx.field(static=True)

    def __init__(self, record: Callable, history: tuple[Run, ...]) -> None:
        self.record, self.token, self.offsets = record, object(), {}
        for run in history:
            for name, flow in zip(run.domain.topology.boundaries, run.tally.outflow):
                self.offsets[name] = self.offsets.get(name, 0.0) + flow

    def __call__(self, run: Run) -> Any:
        before = jnp.array([self.offsets.get(name, 0.0) for name in run.domain.topology.boundaries])
        run = replaced(run, tally=replaced(run.tally, outflow=run.tally.outflow + before))
        clear = _status(_CLEAR)
        return jax.tree.map(jnp.asarray, self.record(Solution((run,), clear)))


def _joined(old: Any, new: Any, steps: int) -> Any:
    """One series over the whole run; NaN where the earlier part recorded something else, or nothing."""

    def shapes(series: Any) -> Any:
        return jax.tree.structure(series), [leaf.shape[1:] for leaf in jax.tree.leaves(series)]

    if shapes(old) != shapes(new):
        old = jax.tree.map(lambda a: jnp.full((steps, *a.shape[1:]), jnp.nan), new)
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), old, new)
