"""Checks of a problem's data before a march on cells.

The march's own quadrature could miss a narrow feature entirely. So the data is also integrated with finer
rules, and a flag is raised where the two disagree. The thresholds are heuristics.
"""

from collections.abc import Callable, Mapping
from functools import partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact, Int, Shaped
from numpy.typing import NDArray

from .._aliases import CellPoints, CellValues, FaceNumbers, Flag, Scalar
from .._tracing import AnyArray, Held, compiling, concrete, in_blocks, namespace, staged, take
from ..basis import Basis
from ..dg.absorbing import too_thin
from ..dg.domain import Domain
from ..dg.norms import root, square
from ..dg.orders import needed
from ..mesh.clock import Clock
from ..mesh.quadrature import Rule, cell_rule, gauss, misfit, parts_for
from ..problem import Flux, Function, Problem, Robin
from ..problem.feed import changes_in_leads
from .plan import Plan
from .stepper import Flags

# Two rules may disagree on this share of ∫|data|².
_DISAGREEMENT = 1e-3
# Each function is sampled at about this many points: in a thorough check in 1D, 2D and 3D, and in a light
# one.
_THOROUGH_SAMPLES = 2**16, 2**18, 2**20
_LIGHT_SAMPLES = 2**11
# At most this many samples are held at once.
_BATCH = 2**18
# Polynomials cannot follow V if its phase across a cell comes to differ by more radians than this in one
# slab.
_MOST_PHASE = 32.0
# A quadrature is flagged as too coarse if it gives fewer than `DIGITS` digits. For this test the basis counts
# as a polynomial of `MIMIC` times its degree.
DIGITS = 3
MIMIC = 0.5
# Two rules may disagree on ∫V dt/ħ by this many radians.
_MOST_PHASE_ERROR = 1e-2
# A time-dependent function is sampled in space at these fractions of the run. They differ from the clock's
# `SAMPLE_FRACTIONS`, for which the cells were chosen, so that the check can see what that choice has missed.
_CHECKED_FRACTIONS = np.array([0.113, 0.487, 0.859])

Integrals = tuple[Float[AnyArray, "pieces ..."], Float[AnyArray, "pieces ..."]]
"""The integrals of |data|² over some cells, faces or slabs: by the march's rule, and by a finer one."""

_Variation = tuple[Flag, Scalar, Flag]
_OfPoints = Callable[[CellPoints], CellValues]
_SlabTimes = Float[AnyArray, "slabs times"]


def check(domain: Domain, basis: Basis, flux: Flux, clock: Clock, plan: Plan, thorough: bool) -> Flags:
    """The flags of `Status` that can be decided from the inputs alone.

    A `thorough` check takes more samples, and raises an error that names any term which is not finite.
    """
    if compiling():
        problem, held, flux, clock = jax.lax.stop_gradient((domain.problem, Held(basis), flux, clock))
        domain = Domain(problem, plan.layer)
        basis = held.value
    points = _THOROUGH_SAMPLES[domain.dim - 1] if thorough else _LIGHT_SAMPLES
    with np.errstate(all="ignore"):
        initial = _initial_integrals(domain, plan, points)
        boundary = _boundary_integrals(domain, plan, clock, points)
        source = _source_integrals(domain, plan, clock, points)
        varies, v_range, finite = _potential_variation(domain, plan, clock, basis.follows_potential, points)
        phase_error = _phase_error(domain, plan, clock, points)
        finite = finite & namespace(phase_error).isfinite(phase_error)
        field = _field_is_finite(domain, plan)
        nonlinear = _nonlinearity_integrals(domain, plan, clock, points)
        need = needed(domain, plan.sharing.classes, basis, clock.durations.max(), DIGITS, MIMIC)
        total = sum((coarse.sum() + fine.sum() for coarse, fine in initial + boundary + source), np.zeros(()))
        finite_g = sum((own.sum() for own, _ in nonlinear), np.zeros(())) < np.inf
        thin = np.False_
        if compiling() and plan.layer is not None:
            thin = too_thin(
                plan.layer, domain.problem, clock.t1 - clock.t0, partial(_wavenumber, domain, plan)
            )
        if thorough:
            data = {
                "initial state": initial,
                "boundary data": boundary,
                "source": source,
                "nonlinearity": nonlinear,
            }
            raise_if_not_finite({"potential": finite, **data, "vector potential": field})
        return {
            "thin_layer": thin,
            "invalid": ~_parameters_are_valid(domain, plan, flux, clock),
            "nan_data": ~(namespace(total).isfinite(total) & finite & finite_g & field),
            "zero_data": _is_all_zero(domain, total) if initial + boundary + source else np.False_,
            "unresolved_initial": _disagree(initial),
            "unresolved_boundary": _disagree(boundary),
            "unresolved_forcing": _disagree(source)
            | _disagree(nonlinear)
            | (phase_error > _MOST_PHASE_ERROR),
            "coarse_quadrature": (need > np.array([*plan.orders.space, plan.orders.time]) + 0.5).any(),
            "potential_varies": varies | _mass_jumps(domain, plan, points),
            "long_steps": (v_range * clock.durations.max() > _MOST_PHASE) & basis.follows_potential,
        }


def raise_if_not_finite(terms: Mapping[str, Flag | list[Integrals]]) -> None:
    """Raise an error that names the first term which is known not to be finite.

    Each term comes with its integrals, or with a flag that is true if it is finite. Traced values are left to
    the flag `nan_data`.
    """
    for name, found in terms.items():
        values = [concrete(leaf) for leaf in jax.tree.leaves(found)]
        if any(v is not None and (~v if v.dtype == bool else np.isnan(v)).any() for v in values):
            raise ValueError(
                f"The {name} is NaN or infinite somewhere. Give a function that is finite on the whole "
                "domain, or Sampled data that covers it."
            )


def _wavenumber(domain: Domain, plan: Plan) -> Scalar:
    """The root-mean-square wavenumber of the initial state, from finite differences at the Gauss points."""
    x, weights = _on_cells(domain, plan, plan.orders.space, 1)
    step = 1e-4 * domain.topology.extents.min()
    psi = domain.problem.initial_at(x)
    slopes = [(domain.problem.initial_at(x + step * unit) - psi) / step for unit in np.eye(domain.dim)]
    return root((weights * sum(map(square, slopes))).sum() / ((weights * square(psi)).sum() + 1e-300))


def is_valid(problem: Problem, clock: Clock, *others: object) -> Flag:
    """Whether t1 − t0, the mass, ħ and Robin's θ are in range, and all `others` are positive.

    The constructors check the same, but cannot do so for traced values.
    """
    thetas = [condition.theta for condition in problem.boundary.values() if isinstance(condition, Robin)]
    in_range = [1.0 * Robin.is_in_range(theta) for theta in jax.tree.leaves(thetas)]
    positive = [clock.t1 - clock.t0, problem.mass_term.lightest, problem.hbar, in_range, others]
    xp = namespace(positive)
    return xp.stack([xp.min(value) for value in jax.tree.leaves(positive)]).min() > 0


def _parameters_are_valid(domain: Domain, plan: Plan, flux: Flux, clock: Clock) -> Flag:
    h = domain.diameters(plan.sharing.classes.first)
    positive = [p(h).real if callable(p) else p for p in (flux.alpha, flux.beta)] + [
        flux.delta,
        1 - flux.delta,
    ]
    if domain.problem.feed is not None and compiling():
        changes = changes_in_leads(domain.problem, clock.t0, clock.t1, thorough=False)
        positive += [1.0 - own for own in changes.values()]
    if domain.moved:
        positive.append(cell_rule(domain.patches(domain.inside), (2,) * domain.dim).weights.min(1) + 1e-300)
    return is_valid(domain.problem, clock, positive)


def _is_all_zero(domain: Domain, total: Scalar) -> Flag:
    """Whether all data is zero. `total` is the sum of ∫|data|² over the data that is given as functions."""
    initial = domain.problem.initial_function
    if initial is None or any(c.g is not None and c.g.is_constant for c in domain.conditions):
        return np.False_
    return total + (square(initial()) if initial.is_constant else 0) == 0


def _disagree(integrals: list[Integrals]) -> Flag:
    flags = [abs(coarse - fine).sum() > _DISAGREEMENT * fine.sum() for coarse, fine in integrals]
    return namespace(flags).array(flags, bool).any()


def _on_cells(domain: Domain, plan: Plan, orders: tuple[int, ...], parts: int) -> Rule:
    classes = plan.sharing.classes
    offsets, weights = cell_rule(staged(domain.patches(classes.first)), orders, parts)
    kinds = classes.of[domain.inside]
    return plan.options.sharding(Rule(domain.place(domain.inside, offsets, kinds), take(weights, kinds)))


def _initial_integrals(domain: Domain, plan: Plan, points: int) -> list[Integrals]:
    """The integrals of |ψ₀|² over each cell."""
    problem = domain.problem
    if problem.initial_function is None or problem.initial_function.is_constant:
        return []
    return [_in_space(problem.initial_at, domain, plan, points)]


def _in_space(f: _OfPoints, domain: Domain, plan: Plan, points: int) -> Integrals:
    finer = plan.orders.finer(1).space
    parts = parts_for(points, len(domain.inside) * prod(finer), domain.dim)
    rules = _on_cells(domain, plan, plan.orders.space, 1), _on_cells(domain, plan, finer, parts)
    coarse, fine = ((weights * square(f(x))).sum(-1) for x, weights in rules)
    return coarse, fine


def _checked_times(clock: Clock) -> Float[AnyArray, " times"]:
    return clock.t0 + (clock.t1 - clock.t0) * _CHECKED_FRACTIONS


def _source_integrals(domain: Domain, plan: Plan, clock: Clock, points: int) -> list[Integrals]:
    """The integrals of |source|² over each cell, and over each slab."""
    source = domain.problem.source
    if source is None:
        return []
    in_space = _in_space(
        partial(source.through, times=_checked_times(clock)), domain, plan, points // len(_CHECKED_FRACTIONS)
    )
    places = _on_cells(domain, plan, (2,) * domain.dim, 1).points
    return [in_space, _squares_in_time(source, places, plan, clock, points)]


def _nonlinearity_integrals(domain: Domain, plan: Plan, clock: Clock, points: int) -> list[Integrals]:
    """The integrals of |g|² over each cell and over each slab, if g is a function."""
    g = domain.problem.nonlinearity_term
    if not g.varies:
        return []
    cells = np.arange(len(domain.inside))
    sampled = partial(g.through, cells=cells, times=_checked_times(clock))
    places = _on_cells(domain, plan, (2,) * domain.dim, 1).points
    in_time = [_squares_in_time(own, places, plan, clock, points) for own in g.functions if own.is_timed]
    return [_in_space(sampled, domain, plan, points // len(_CHECKED_FRACTIONS)), *in_time]


def _phase_error(domain: Domain, plan: Plan, clock: Clock, points: int) -> Scalar:
    """How much two rules disagree on ∫V dt/ħ, summed over the slabs, in the worst of some cells."""
    if not domain.problem.potential_term.is_timed:
        return np.zeros(())
    # One cell of every region is included, since the region in which V changes may be small.
    own = np.arange(len(domain.inside))
    regions = [mask.argmax() for mask in domain.problem.mesh.topology.regions.values()]
    own = np.union1d(_subset(own, plan, clock, points), regions).astype(int)
    cells = domain.inside[own]
    places = _on_cells(domain, plan, (2,) * domain.dim, 1).points[own, 0]
    coarse, fine = _in_time(partial(domain.potential, places, cells), len(cells), plan, clock, points)
    return (abs(coarse - fine) - 1e-12 * abs(fine)).sum(0).max()


def _field_is_finite(domain: Domain, plan: Plan) -> Flag:
    """Whether the vector potential is finite at all quadrature points."""
    if domain.problem.vector_potential is None:
        return np.True_
    field = domain.field(_on_cells(domain, plan, plan.orders.space, 1).points, domain.inside)
    return namespace(field).isfinite(field).all()


def _boundary_integrals(domain: Domain, plan: Plan, clock: Clock, points: int) -> list[Integrals]:
    integrals = []
    for label, condition in enumerate(domain.conditions):
        faces = np.flatnonzero(domain.face_labels == label)
        if condition.g is None or condition.g.is_constant or not faces.size:
            continue
        places = _on_faces(domain, faces, 2, 1).points
        integrals.append(_squares_in_time(condition.g, places, plan, clock, points))
        if domain.dim > 1:
            integrals.append(_along_faces(condition.g, domain, faces, plan, clock, points))
    return integrals


def _on_faces(domain: Domain, faces: FaceNumbers, order: int, parts: int) -> Rule:
    offsets, weights, _ = domain.side_rule(faces, 0, (order,) * (domain.dim - 1), parts)
    return Rule(domain.place(domain.topology.face_cells[faces, 0], offsets), weights)


def _subset(
    items: Shaped[AnyArray, "places ..."], plan: Plan, clock: Clock, points: int
) -> Shaped[AnyArray, "fewer ..."]:
    """An evenly spaced subset of some places, small enough to be sampled in every slab of the run."""
    count = int(np.clip(points / (8 * clock.schedule.steps * plan.orders.time), 8, 256))
    return items[:: -(-len(items) // count)]


def _squares_in_time(
    g: Function, places: Float[AnyArray, "... d"], plan: Plan, clock: Clock, points: int
) -> Integrals:
    """The integrals of |g|² over each slab, summed over a subset of the `places`."""
    places = _subset(places.reshape(-1, places.shape[-1]), plan, clock, points)

    def density(times: _SlabTimes) -> Float[AnyArray, "slabs times 1"]:
        return square(g.through(places, times)).sum(-1, keepdims=True)

    return _in_time(density, len(places), plan, clock, points)


def _in_time(
    f: Callable[[_SlabTimes], Inexact[AnyArray, "slabs times k"]],
    places: int,
    plan: Plan,
    clock: Clock,
    points: int,
) -> Integrals:
    """The integrals of `f(times)` over each slab. `f` adds one last axis, and samples this many `places`."""
    steps = clock.schedule.steps
    order = plan.orders.time

    def by_rule(
        nodes: Float[NDArray, " times"], weights: Float[NDArray, " times"]
    ) -> Inexact[AnyArray, "slabs k"]:
        def of_slabs(slabs: Int[AnyArray, " slabs"]) -> Inexact[AnyArray, "slabs k"]:
            low = clock.edge(slabs)[:, None]
            length = clock.edge(slabs + 1)[:, None] - low
            return length * (weights[:, None] * f(low + length * nodes)).sum(1)

        slabs = (jnp if compiling() else np).arange(steps)
        return in_blocks(of_slabs, (slabs,), max(1, _BATCH // (len(nodes) * places)))

    parts = parts_for(points, steps * places * (order + 1), 1)
    return by_rule(*gauss(order)), by_rule(*gauss(order + 1, parts))


def _along_faces(
    g: Function, domain: Domain, faces: FaceNumbers, plan: Plan, clock: Clock, points: int
) -> Integrals:
    """The integrals of |g|² over each face, at a few times."""
    order = max(plan.orders.space)
    times = clock.t0 + (clock.t1 - clock.t0) * gauss(3)[0]
    parts = parts_for(points, len(times) * len(faces) * (order + 1) ** (domain.dim - 1), domain.dim - 1)
    rules = _on_faces(domain, faces, order, 1), _on_faces(domain, faces, order + 1, parts)
    coarse, fine = ((weights[..., None] * square(g.at(x[:, :, None], times))).sum(1) for x, weights in rules)
    return coarse, fine


def _potential_variation(domain: Domain, plan: Plan, clock: Clock, followed: bool, points: int) -> _Variation:
    """The three results of `_variation` for the potential."""
    potential = domain.problem.potential_term
    if not potential.varies:
        total = sum(value.sum() for value in jax.tree.leaves(potential.given))
        return np.False_, np.zeros(()), namespace(total).isfinite(total)
    times = _checked_times(clock) if potential.is_timed else None
    return _variation(lambda x: domain.potential(x, domain.inside, times), domain, plan, followed, points)


def _mass_jumps(domain: Domain, plan: Plan, points: int) -> Flag:
    """Whether the mass varies within some cell in a way that polynomials cannot follow."""
    if not domain.mass.varies:
        return np.False_

    def masses(x: CellPoints) -> Float[AnyArray, "d cells q"]:
        values = domain.mass.at(x, domain.parent[domain.inside])
        return namespace(values).moveaxis(values, -1, 0)

    return _variation(masses, domain, plan, True, points)[0]


def _variation(f: _OfPoints, domain: Domain, plan: Plan, followed: bool, points: int) -> _Variation:
    """How a function varies within cells. Its values may have any leading axes.

    Returns whether the basis misses that variation, the largest range of f in a cell, and whether f is
    finite. If f is `followed` by the basis, only what polynomials cannot fit counts as missed.
    """
    orders = plan.orders.finer(1).space
    parts = min(parts_for(points, len(domain.inside) * prod(orders), domain.dim), 16)
    x, weights = _on_cells(domain, plan, orders, parts)
    v = f(x)
    weights = namespace(weights).broadcast_to(weights, v.shape)
    v = v.reshape(-1, prod(orders) * parts**domain.dim)
    used = weights.reshape(v.shape).sum(1) > 0
    ranges = abs(v - v[:, :1]).max(1) * used
    scale = abs(v - v[0, 0]).max()
    if followed:
        allowed = 0.1 * ranges + 1e-4 * scale + 1e-10 * abs(v).max(1)
        varies = misfit(v, orders, parts, min(orders) - 3) * used > allowed
    else:
        varies = ranges > 1e-10 * abs(v).max()
    return varies.any(), ranges.max(), namespace(scale).isfinite(scale)
