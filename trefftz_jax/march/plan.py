"""The static choices of one march on cells, made on the host.

They are the absorbing layer, the quadrature, which cells share their work, the solver, and the slabs in a
chunk. The thresholds are heuristics, and the predicted times come from `cost`.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from .._aliases import Scalar
from .._tracing import EXACT, SizeRounding, Static, concrete, eagerly, is_traced, platform, replaced
from ..basis import Basis, Polynomials, Reach
from ..basis.embedded import terms_of
from ..basis.protocol import size
from ..dg import absorbing, orders
from ..dg.absorbing import Layer
from ..dg.domain import Domain
from ..dg.orders import Orders
from ..dg.sharing import Classes, Sharing, factors
from ..dg.sharing.layout import sharing_for
from ..linalg import Dissection, Single, Solver
from ..mesh.clock import Clock, Schedule
from ..problem import Problem
from .cost import SOLVES_PER_ITERATED_SLAB, seconds_per_cell
from .memory import Sizes, check_size
from .options import Options
from .solvers import choose_solver

# The slabs of a chunk are measured in one batch of about this many samples, which is few enough to stay in
# cache. Larger slabs still go 8 or 16 at a time, up to a limit, so that each table is read once for all.
_CHUNK = 2**18
# An accelerator has no such cache to stay in, and is filled only by larger batches.
_ACCELERATOR_CHUNK = 2**21
_LONGEST_CHUNK_ON_HOST = 32

# Limits on a job's predicted seconds of arithmetic. Under the first, padding its arrays costs less than one
# compilation. Under the second, optimising its programs costs more than it gains. Over the third, the time to
# compile hardly counts, so sizes are not rounded.
_SMALL = 2.0
_QUICK = 20.0
_HUGE = 100.0
# A small job is padded to at least this many cells, as long as they take no more than this many seconds.
_LEAST_CELLS = 64
_NEGLIGIBLE = 0.15


class Plan(Static):
    """All that a march depends on, besides the values of its arguments.

    Attributes:
        layer: The absorbing layer behind open sides, if there are any.
        sharing: Which cells and faces share their samples and their blocks.
        orders: The Gauss points in space and time.
        layout: The layout of `sharing`, padded to as many rows as the solver has.
        chunk: The number of slabs in a chunk.
        quick: Whether to compile with little optimisation.
    """

    def __init__(
        self,
        layer: Layer | None,
        sharing: Sharing,
        orders: Orders,
        solver: Solver,
        chunk: int,
        quick: bool,
        options: Options,
    ) -> None:
        self.layer = layer
        self.sharing = sharing
        self.orders = orders
        self.solver = solver
        self.chunk = chunk
        self.quick = quick
        self.options = options
        self.layout = sharing.layout.with_rows(solver.rows)
        self.identify(
            layer and layer.digest, sharing.digest, orders, jax.tree.structure(solver), chunk, options
        )

    @property
    def has_small_blocks(self) -> bool:
        """Whether LAPACK sees only the matrices of single cells.

        Its idle threads would then just slow XLA down.
        """
        return not isinstance(self.solver, Single | Dissection)


def known_span(t0: Scalar, t1: Scalar) -> float | None:
    """t1 − t0 if that is concrete, and else None. Under `vmap` it is the longest span."""
    start, end = concrete(t0), concrete(t1)
    return None if start is None or end is None else float(end.max() - start.min())


def make_plan(
    problem: Problem,
    basis: Basis,
    clock: Clock,
    options: Options,
    *,
    on_host: bool = False,
    earlier: Layer | None = None,
    birth: Scalar | None = None,
) -> Plan:
    """Make the static choices from the values that are concrete. Nominal values replace the traced ones.

    Args:
        on_host: Whether the host will loop over the chunks. Sizes are then rounded, so that programs can be
            reused.
        earlier: The absorbing layer of the run that this one continues.
        birth: The time at which the first of the continued runs began.
    """
    dim = problem.mesh.dim
    schedule = clock.schedule
    check_follows(basis, problem)
    basis.label_cells(problem.mesh.topology)
    is_iterated = bool(problem.iterated_terms)
    solves = schedule.steps * (SOLVES_PER_ITERATED_SLAB if is_iterated else 1)
    span = known_span(clock.t0, clock.t1)
    duration = (span or 0.0) * schedule.lengths.max()
    known = problem.with_known_values()
    typical, typical_basis, guessed = _with_nominal_values(known, basis.with_nominal_values(), duration)
    n = size(typical_basis, dim)
    check_size(problem.mesh.n_cells * n, schedule, options)

    age = span if birth is None else known_span(birth, clock.t1)
    parts = [(part, typical_basis.of_component(j)) for j, part in enumerate(typical.scalar_parts)]
    with eagerly():
        layer = _layer(known, age, partial(_reach, *parts[0], duration), earlier)
    domain = Domain(known, layer)
    classes = Classes(*domain.cell_keys(basis))
    split = factors.splits(basis, domain)
    if options.quadrature is None:
        guessed = guessed or span is None
        each = [orders.choose(Domain(part, layer), classes, own, duration, guessed) for part, own in parts]
        rule = Orders(max(own.space for own in each), max(own.time for own in each))
    else:
        rule = orders.given(options.quadrature, dim, split)

    rounding, quick = EXACT, False
    if on_host:
        rounding, quick = _effort(domain, classes, rule, n, solves)
        classes = Classes(domain.all_cells) if rounding.per_octave == 1 else classes
        rule = _rounded(rule, rounding, is_iterated) if options.quadrature is None else rule
    sharing = sharing_for(domain, classes, split, rounding, options.sharding)
    widths = tuple(size(factor, 1 if split else dim) for factor in factors.bases(typical_basis, split))
    terms = 0
    if is_iterated and isinstance(basis, Polynomials):
        terms = len(terms_of(dim, basis.degree, basis.carrier is not None).time)
    sizes = Sizes(sharing, rule, widths, n, basis.needs_profile(problem.varies_within_cells), terms)
    modes = factors.decoupled_modes(domain, basis)
    solver = choose_solver(sizes, modes, schedule, solves, options, on_host, len(parts))
    return Plan(layer, sharing, rule, solver, _chunk(sizes, schedule, options, on_host), quick, options)


def check_follows(basis: Basis, problem: Problem) -> None:
    """Raise unless the basis suits all terms of the equation."""
    if problem.terms_needing_polynomials and not isinstance(basis, Polynomials):
        raise ValueError(
            f"{type(basis).__name__} does not support {problem.terms_needing_polynomials[0]}. "
            "Use Polynomials, or leave out `steps` and `basis` to have them chosen."
        )


def _layer(
    problem: Problem, age: float | None, reach: Callable[[], Reach], earlier: Layer | None
) -> Layer | None:
    """The thickest absorbing layer that any component needs.

    A component whose initial state is constant is assumed to receive the waves of another.
    """
    parts = problem.scalar_parts
    shapes = [
        part.initial_function
        for part in parts
        if not (part.initial_function is None or part.initial_function.is_constant)
    ]
    if shapes:
        parts = tuple(replaced(own, initial=shapes[0]) if own.initial.is_constant else own for own in parts)
    layers = [absorbing.design(part, age, reach, earlier) for part in parts]
    return max(layers, key=lambda layer: layer.thickness if layer else 0)


def _reach(problem: Problem, basis: Basis, duration: float) -> Reach:
    domain = Domain(problem)
    return basis.reach(domain.cells(domain.all_cells, basis, duration))


def _with_nominal_values(problem: Problem, basis: Basis, duration: float) -> tuple[Problem, Basis, bool]:
    """The problem and the basis with harmless values in place of traced ones, and whether there were any."""
    guessed = is_traced((problem.mesh, problem.potential, problem.mass, problem.hbar, basis))
    hbar = np.ones(()) if is_traced(problem.hbar) else problem.hbar
    mass = hbar * (duration or 1.0) / problem.mesh.topology.diameters.min() ** 2
    problem = replaced(
        problem.unmoved() if is_traced(problem.mesh) else problem,
        potential=problem.potential_term.with_placeholder(0.0),
        mass=problem.mass_term.with_placeholder(mass),
        hbar=hbar,
    )
    basis = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype) if is_traced(leaf) else leaf, basis)
    return problem, basis, guessed


def _effort(domain: Domain, classes: Classes, rule: Orders, n: int, steps: int) -> tuple[SizeRounding, bool]:
    """How coarsely to round the sizes of a job, and whether to compile it with little optimisation.

    In a small job no cells share their work, and their number is padded to a power of two. All other sizes
    then follow from that number, so few distinct programs are needed.
    """
    setup, step = seconds_per_cell(rule.space, rule.time, n)
    cells = len(domain.all_cells)
    least = 2 ** int(np.log2(np.clip(_NEGLIGIBLE / (setup + 100 * step), 1, _LEAST_CELLS)))
    coarse = SizeRounding(1, least)
    if coarse(cells) * (setup + steps * step) < _SMALL * (1 if domain.dim == 1 else 0.25):
        return coarse, True
    seconds = len(classes.first) * setup + cells * steps * step
    return SizeRounding(4, min(least, 8)) if seconds < _HUGE else EXACT, seconds < _QUICK


def _rounded(rule: Orders, rounding: SizeRounding, is_iterated: bool) -> Orders:
    """The Gauss points, rounded up so that similar jobs share their programs.

    Points are cheap in a small 1D job whose slabs are not iterated, so there they rise to a power of two.
    Otherwise they rise by at most a quarter.
    """
    if not rounding.per_octave:
        return rule
    up = (
        SizeRounding(1, 16)
        if rounding.per_octave == 1 and len(rule.space) == 1 and not is_iterated
        else SizeRounding(4)
    )
    return Orders(tuple(map(up, rule.space)), up(rule.time))


def _chunk(sizes: Sizes, schedule: Schedule, options: Options, on_host: bool) -> int:
    """The number of slabs in a chunk.

    On the host it must not depend on the number of steps, so that programs can be reused. In a scan it is
    chosen so that few slabs of the last chunk are padding.
    """
    batch = _CHUNK if platform() == "cpu" else _ACCELERATOR_CHUNK
    together = min(16 if on_host else 8, 16 * batch // sizes.samples_per_slab)
    most = max(1, batch // sizes.samples_per_slab, together)
    if on_host:
        return 2 ** int(np.log2(min(most, _LONGEST_CHUNK_ON_HOST)))
    if options.progress:
        most = min(most, -(-schedule.steps // 20))
    _, counts, _ = schedule.stretches
    if len(counts) == 1:
        return -(-schedule.steps // -(-schedule.steps // most))
    return min(range(1, min(most, counts.max()) + 1), key=lambda m: (-(-counts // m)).sum() * (m + 2))
