"""Which stepper a march uses. This is the only module that tells the four steppers apart."""

from collections.abc import Callable

from jaxtyping import Float

from .._tracing import AnyArray
from ..basis import Basis
from ..dg.domain import Domain
from ..grid import Grid
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..solution import Run, Status
from ..solution.coupled_slab_run import RunOnCells
from .checks import check
from .coupled_stepper import CoupledStepper, check_components, refuse_spin_orbit
from .cut_off import is_cut_off
from .grid_stepper import GridPlan, GridStepper
from .iterated_stepper import IteratedStepper
from .options import Options
from .plan import Plan, make_plan
from .stepper import Flags, Stepper
from .trefftz_stepper import TrefftzStepper

AnyPlan = Plan | GridPlan


def plan_for(
    problem: Problem,
    basis: Basis | Grid,
    clock: Clock,
    options: Options,
    *,
    on_host: bool,
    records: bool,
    earlier: Run | None,
    history: tuple[Run, ...],
) -> AnyPlan:
    """Make the static choices of a march, on a grid or on cells.

    Args:
        on_host: Whether Python will loop over the chunks.
        records: Whether the user has given a `record` function.
        earlier: The run from whose end the march starts, if there is one.
        history: The runs that the march continues. An absorbing layer must suit their time span too.
    """
    if isinstance(basis, Grid):
        return GridPlan(problem, basis, clock.schedule, options, on_host, records)
    refuse_spin_orbit(problem)
    birth = history[0].clock.t0 if history else None
    layer = earlier.layer if isinstance(earlier, RunOnCells) else None
    return make_plan(problem, basis, clock, options, on_host=on_host, earlier=layer, birth=birth)


def stepper_for(
    plan: AnyPlan,
    problem: Problem,
    basis: Basis,
    flux: Flux,
    clock: Clock,
    shifts: dict[int, Float[AnyArray, " edges"]],
    *,
    check_data: bool,
    thorough: bool,
) -> tuple[Stepper, Flags]:
    """The stepper for a plan, and the flags that the data raises before the march starts.

    On cells, bad data is refused here, before anything is assembled. A `GridStepper` checks its data as it
    samples it, and reports its flags when it finishes.
    """
    if isinstance(plan, GridPlan):
        return GridStepper(problem, clock, plan, shifts), {}
    domain = Domain(problem, plan.layer)
    flags: Flags = {}
    if check_data:
        checker = check if problem.components is None else check_components
        flags = checker(domain, basis, flux, clock, plan, thorough)
        Status.of(**flags).raise_for_bad_input()
    kind: Callable[..., Stepper]
    if problem.components is not None:
        kind = CoupledStepper
    else:
        kind = IteratedStepper if problem.iterated_terms else TrefftzStepper
    return kind(domain, basis, flux, clock, plan), flags


def check_run(run: Run) -> Flags:
    """The flags that take extra work to find from the finished run."""
    return {"cut_off": is_cut_off(run)} if isinstance(run, RunOnCells) else {}
