"""`tune` from a tolerance: compute a reference, and search the families of designs that suit the problem.

The constants are heuristics.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._tracing import on_host
from ..adapt import adapt
from ..adapt.choice import Choice
from ..adapt.on_cells import OnCells
from ..adapt.on_grid import search_on_grid, suits_grid
from ..adapt.padding import goes_on_behind_sides
from ..adapt.plausibility import check_potential
from ..adapt.request import Request
from ..adapt.strategies import first_proposal
from ..adapt.windows import WindowStrategy
from ..breaks import Origin, with_origin
from ..march import Options
from ..march.reference import with_reference
from ..mesh.clock import Clock
from ..problem import Flux, Problem
from ..solution import SlabRun, on_cells
from ..survey import Subdivision
from ..survey.band import measure_band
from .automatic import AutomaticFamily, priced
from .axes import axes_of_box, axis_of_line
from .carrier import CarrierFamily
from .design import DesignFamily
from .grids import cheapest_grid
from .result import Tuned
from .search import SAFETY, FamilyResult, Report, Search
from .validator import DesignTrial, Validator, check_times, reference_on_cells, solved
from .waves import WaveFamily

# Shares of the tolerance: for the reference's error, for the waves that are ignored, and for the reflection
# from an open side.
_REFERENCE = 1 / 4
_NEGLIGIBLE = 1 / 20
_REFLECTION = 1 / 4
# A reference from the family of waves is designed for this share of the tolerance.
_RICHER = 1 / 40
# If its residual is over this multiple of the tolerance, a richer one is not worth trying.
_UNSUITED = 30
# No other family is tried once the cost is down to this share of the reference's.
_ENOUGH = 0.6


def cheapest(problem: Problem, clock: Clock, tol: float, report: Report) -> Tuned:
    """The cheapest settings that meet `tol`.

    The `clock` has the whole run as one slab. `report` is called with the name of each stage.
    """
    problem = on_host(problem)
    check_potential(problem, float(clock.t1 - clock.t0))
    problem = with_reference(problem, clock)
    tuned = _cheapest(problem, clock, tol, report)
    others = with_origin(tuned.settings, Origin(problem, clock, tol))
    others.pop("flux")
    return replace(tuned, basis=others.pop("basis"), other_settings=others)


def _cheapest(problem: Problem, clock: Clock, tol: float, report: Report) -> Tuned:
    """Choose between a grid, products of waves, and the other families."""
    on_grid = _on_grid(problem, clock, tol, report) if suits_grid(problem, clock, tol) else None
    if problem.terms_needing_polynomials:
        return on_grid[0] if on_grid else _as_solved(problem, clock, tol)
    try_products = problem.mesh.dim > 1 and not (on_grid and goes_on_behind_sides(problem, clock, tol))
    found = _by_products(problem, clock, tol, report) if try_products else None
    if on_grid and (found is None or on_grid[1] < found.trial.design.seconds):
        return on_grid[0]
    trial, path = found or _by_automatic_solve(problem, clock, tol, report)

    design = trial.design
    first, *_ = path or [(design, trial.residual)]
    designs, history = zip(first, *path, (design, trial.residual))
    bases = tuple(own.basis for own in designs)
    slabs = np.full(len(history), design.steps)
    return Tuned(design.basis, design.flux, np.array(history), slabs, bases, trial.error, design.settings)


def _on_grid(problem: Problem, clock: Clock, tol: float, report: Report) -> tuple[Tuned, float] | None:
    """The best settings on a grid, and their predicted seconds. None if cells give a reference sooner."""
    report("reference")
    request = Request.of(problem, clock, Options(), _REFERENCE * tol)
    on_cells = OnCells(request, None, Flux())
    reference = search_on_grid(request, lambda: on_cells.seconds)
    if reference is None or not (reference.estimate < SAFETY * tol / 2 and reference.run.tally.peak > 0):
        return None
    return cheapest_grid(reference, tol, report)


def _as_solved(problem: Problem, clock: Clock, tol: float) -> Tuned:
    """The automatic solve's own settings, with its warning if it has one. No family covers iterated slabs."""
    solution = adapt(problem, clock, None, None, Options(save="final"), tol)
    solution.status.report_with(solution.chosen.details)
    others = solution.settings
    basis, flux = others.pop("basis"), others.pop("flux", None)
    history, slabs = np.full(2, float(solution.residual)), np.full(2, len(solution.times))
    return Tuned(basis, flux, history, slabs, (basis, basis), solution.estimate, others)


def _by_products(problem: Problem, clock: Clock, tol: float, report: Report) -> FamilyResult | None:
    """Search among products of 1D waves, if they suit the problem. A far richer product is the reference.

    The reference is accepted by its residual, on a quadrature rule for twelve digits. So it is reliable even
    if the family's model of the error is wrong.
    """
    band = measure_band(problem, clock, _NEGLIGIBLE * tol)
    span = float(clock.t1 - clock.t0)
    base = Subdivision(problem.mesh.topology)

    def family(share: float) -> WaveFamily | None:
        axes = axes_of_box(problem, clock, band, _NEGLIGIBLE * share * tol)
        return WaveFamily(problem, base, axes, span, _REFLECTION * share * tol) if axes else None

    report("reference")
    for share in (_RICHER, _RICHER**2):
        richer = family(share)
        if richer is None or (design := richer.design(share * tol)) is None:
            return None
        try:
            solution = solved(problem, clock, design)
        except MemoryError:
            return None
        run = on_cells(solution.runs[-1])
        accuracy = float(solution.residual / np.sqrt(run.tally.peak or np.nan))
        if solution.ok and accuracy <= _REFERENCE * tol:
            waves = family(1.0)
            search = Search(Validator(problem, clock, run, accuracy), tol, report)
            return search.within(waves) if waves else None
        if not accuracy < _UNSUITED * tol:
            return None
    return None


def _by_automatic_solve(problem: Problem, clock: Clock, tol: float, report: Report) -> FamilyResult:
    """Search with the automatic solve as the reference. Its own settings are returned if no others pass."""
    report("reference")
    line = problem.mesh.dim == 1
    # In 1D every slab is kept, so that the spectrum can be taken from the solution.
    reference = reference_on_cells(
        problem, clock, _REFERENCE * tol, None if line else check_times(problem, clock)
    )
    run = on_cells(reference.runs[-1])
    settings = reference.settings
    design = priced(problem, clock, Choice(settings["subdivision"], settings["basis"], settings["steps"]))
    design = replace(design, flux=settings["flux"], quadrature=settings["quadrature"])
    assert reference.estimate is not None
    best = FamilyResult(DesignTrial(design, reference.estimate, float(reference.residual), frozenset()), [])
    if not (reference.estimate < SAFETY * tol and run.tally.peak > 0):
        reference.status.report_with(reference.chosen.details)
        return best

    # At a jump of V that no mesh can follow, even the reference's settings raise a flag.
    excused = solved(problem, clock, design).status.raised if problem.potential_term.varies else ()
    search = Search(Validator(problem, clock, run, reference.estimate), tol, report, frozenset(excused))
    for family in _families(problem, clock, run, tol):
        best = search.within(family, best.trial.design.seconds) or best
        if best.trial.design.seconds < _ENOUGH * design.seconds:
            break
    return best


def _families(problem: Problem, clock: Clock, reference: SlabRun, tol: float) -> Iterator[DesignFamily]:
    """The families to search, from the most promising to the one that suits any problem."""
    strategy = first_proposal(problem, clock, None, tol)[0]
    span = float(clock.t1 - clock.t0)
    if isinstance(strategy, WindowStrategy):
        axis = axis_of_line(reference, strategy, _NEGLIGIBLE * tol)
        yield WaveFamily(problem, strategy.surveyed, [[axis]], span, _REFLECTION * tol)
    elif (packet := strategy.band.packet) and CarrierFamily.suits(problem, packet):
        digits = 1 - float(np.log10(min(tol, 0.01)))
        yield CarrierFamily(problem, Subdivision(problem.mesh.topology, digits=digits), packet, span)
    yield AutomaticFamily(problem, clock, strategy)
