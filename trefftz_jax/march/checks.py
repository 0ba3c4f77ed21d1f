"""Checks of the data against finer rules than the march's, which could miss a narrow feature whole."""

from collections.abc import Callable
from functools import partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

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

# The share of ∫|data|² on which two rules may disagree.
_DISAGREEMENT = 1e-3
# About how often each function is evaluated: in a thorough check in 1D, 2D and 3D, and in a light one.
_THOROUGH = 2**16, 2**18, 2**20
_LIGHT = 2**11
_BATCH = 2**18
# Polynomials cannot follow a phase that comes to differ by more than this across a cell within one slab.
_PHASE = 32.0
# A rule is flagged if it gives fewer digits than this, for this share of the basis's degree.
DIGITS = 3
MIMIC = 0.5
# The radians by which two rules may disagree on ∫V dt/ħ.
_SLIP = 1e-2
# What changes in time is looked at in space at these shares of the run. They are not the clock's `GLANCES`,
# for which the cells were chosen, so the check can see what that choice has missed.
_GLANCES = np.array([0.113, 0.487, 0.859])

Integrals = tuple[AnyArray, AnyArray]
"""Of |data|² over each of some pieces: by the march's rule, and by a finer one."""


def check(
    domain: Domain, basis: Basis, flux: Flux, clock: Clock, plan: Plan, thorough: bool
) -> dict[str, AnyArray]:
    """The flags of `Status` that the inputs of a march decide."""
    if compiling():
        problem, held, flux, clock = jax.lax.stop_gradient((domain.problem, Held(basis), flux, clock))
        domain = Domain(problem, plan.layer)
        basis = held.value
    points = _THOROUGH[domain.dim - 1] if thorough else _LIGHT
    with np.errstate(all="ignore"):
        initial = _initial(domain, plan, points)
        boundary = _boundary(domain, plan, clock, points)
        source = _source(domain, plan, clock, points)
        varies, spread, finite = _potential(domain, plan, clock, basis._follows_potential, points)
        slip = _slip(domain, plan, clock, points)
        finite = finite & namespace(slip).isfinite(slip)
        field = _field(domain, plan)
        nonlinear = _nonlinearity(domain, plan, clock, points)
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
            name_the_nan({"potential": finite, **data, "vector potential": field})
        return {
            "thin_layer": thin,
            "invalid": ~_valid(domain, plan, flux, clock),
            "nan_data": ~(namespace(total).isfinite(total) & finite & finite_g & field),
            "zero_data": _is_silent(domain, total) if initial + boundary + source else np.False_,
            "unresolved_initial": _disagree(initial),
            "unresolved_boundary": _disagree(boundary),
            "unresolved_forcing": _disagree(source) | _disagree(nonlinear) | (slip > _SLIP),
            "coarse_quadrature": (need > np.array([*plan.orders.space, plan.orders.time]) + 0.5).any(),
            "potential_varies": varies | _mass_jumps(domain, plan, points),
            "long_steps": (spread * clock.durations.max() > _PHASE) & basis._follows_potential,
        }


def name_the_nan(culprits: dict[str, AnyArray]) -> None:
    """Raise, as the flag `nan_data` would, but name the argument. Each has integrals or a flag."""
    for name, found in culprits.items():
        values = [concrete(leaf) for leaf in jax.tree.leaves(found)]
        if any(v is not None and (~v if v.dtype == bool else np.isnan(v)).any() for v in values):
            raise ValueError(
                f"The {name} is NaN or infinite somewhere. Give a function that is finite on the whole "
                "domain, or Sampled data that covers it."
            )


def _wavenumber(domain: Domain, plan: Plan) -> AnyArray:
    """The root mean square wavenumber of the initial state, from differences at the march's points."""
    x, weights = _on_cells(domain, plan, plan.orders.space, 1)
    step = 1e-4 * domain.topology.extents.min()
    psi = domain.problem.initial_at(x)
    slopes = [(domain.problem.initial_at(x + step * unit) - psi) / step for unit in np.eye(domain.dim)]
    return root((weights * sum(map(square, slopes))).sum() / ((weights * square(psi)).sum() + 1e-300))


def is_valid(problem: Problem, clock: Clock, *others: object) -> AnyArray:
    """What the constructors check, for values that were traced there. The `others` must be positive too."""
    thetas = [condition.theta for condition in problem.boundary.values() if isinstance(condition, Robin)]
    in_range = [1.0 * Robin.is_in_range(theta) for theta in jax.tree.leaves(thetas)]
    positive = [clock.t1 - clock.t0, problem.mass_term.lightest, problem.hbar, in_range, others]
    xp = namespace(positive)
    return xp.stack([xp.min(value) for value in jax.tree.leaves(positive)]).min() > 0


def _valid(domain: Domain, plan: Plan, flux: Flux, clock: Clock) -> AnyArray:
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


def _is_silent(domain: Domain, total: AnyArray) -> AnyArray:
    """Whether all data is zero, given the `total` of those that are functions."""
    initial = domain.problem.initial_function
    if initial is None or any(c.g is not None and c.g.is_constant for c in domain.conditions):
        return np.False_
    return total + (square(initial()) if initial.is_constant else 0) == 0


def _disagree(integrals: list[Integrals]) -> AnyArray:
    flags = [abs(coarse - fine).sum() > _DISAGREEMENT * fine.sum() for coarse, fine in integrals]
    return namespace(flags).array(flags, bool).any()


def _on_cells(domain: Domain, plan: Plan, orders: tuple[int, ...], parts: int) -> Rule:
    classes = plan.sharing.classes
    offsets, weights = cell_rule(staged(domain.patches(classes.first)), orders, parts)
    kinds = classes.of[domain.inside]
    return plan.options.spread(Rule(domain.place(domain.inside, offsets, kinds), take(weights, kinds)))


def _initial(domain: Domain, plan: Plan, points: int) -> list[Integrals]:
    """On each cell."""
    problem = domain.problem
    if problem.initial_function is None or problem.initial_function.is_constant:
        return []
    return [_in_space(problem.initial_at, domain, plan, points)]


def _in_space(f: Callable[[AnyArray], AnyArray], domain: Domain, plan: Plan, points: int) -> Integrals:
    finer = plan.orders.finer(1).space
    parts = parts_for(points, len(domain.inside) * prod(finer), domain.dim)
    rules = _on_cells(domain, plan, plan.orders.space, 1), _on_cells(domain, plan, finer, parts)
    coarse, fine = ((weights * square(f(x))).sum(-1) for x, weights in rules)
    return coarse, fine


def _glances(clock: Clock) -> AnyArray:
    return clock.t0 + (clock.t1 - clock.t0) * _GLANCES


def _source(domain: Domain, plan: Plan, clock: Clock, points: int) -> list[Integrals]:
    """On each cell, and over each slab."""
    source = domain.problem.source
    if source is None:
        return []
    in_space = _in_space(
        partial(source.through, times=_glances(clock)), domain, plan, points // len(_GLANCES)
    )
    places = _on_cells(domain, plan, (2,) * domain.dim, 1).points
    return [in_space, _squares_in_time(source, places, plan, clock, points)]


def _nonlinearity(domain: Domain, plan: Plan, clock: Clock, points: int) -> list[Integrals]:
    """Likewise for a g that is a function."""
    g = domain.problem.nonlinearity_term
    if not g.varies:
        return []
    cells = np.arange(len(domain.inside))
    sampled = partial(g.through, cells=cells, times=_glances(clock))
    places = _on_cells(domain, plan, (2,) * domain.dim, 1).points
    in_time = [_squares_in_time(own, places, plan, clock, points) for own in g.functions if own.is_timed]
    return [_in_space(sampled, domain, plan, points // len(_GLANCES)), *in_time]


def _slip(domain: Domain, plan: Plan, clock: Clock, points: int) -> AnyArray:
    """By how much two rules disagree on ∫V dt/ħ, summed over the slabs, in the worst cell."""
    if not domain.problem.potential_term.is_timed:
        return np.zeros(())
    # Each region gets its turn, since the one that changes may be small.
    own = np.arange(len(domain.inside))
    regions = [mask.argmax() for mask in domain.problem.mesh.topology.regions.values()]
    own = np.union1d(_few(own, plan, clock, points), regions).astype(int)
    cells = domain.inside[own]
    places = _on_cells(domain, plan, (2,) * domain.dim, 1).points[own, 0]
    coarse, fine = _in_time(partial(domain.potential, places, cells), len(cells), plan, clock, points)
    return (abs(coarse - fine) - 1e-12 * abs(fine)).sum(0).max()


def _field(domain: Domain, plan: Plan) -> AnyArray:
    """Whether the vector potential is finite."""
    if domain.problem.vector_potential is None:
        return np.True_
    field = domain.field(_on_cells(domain, plan, plan.orders.space, 1).points, domain.inside)
    return namespace(field).isfinite(field).all()


def _boundary(domain: Domain, plan: Plan, clock: Clock, points: int) -> list[Integrals]:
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


def _on_faces(domain: Domain, faces: NDArray, order: int, parts: int) -> Rule:
    offsets, weights, _ = domain.side_rule(faces, 0, (order,) * (domain.dim - 1), parts)
    return Rule(domain.place(domain.topology.face_cells[faces, 0], offsets), weights)


def _few(items: AnyArray, plan: Plan, clock: Clock, points: int) -> AnyArray:
    """As many of some places as can be followed through the whole run."""
    count = int(np.clip(points / (8 * clock.schedule.steps * plan.orders.time), 8, 256))
    return items[:: -(-len(items) // count)]


def _squares_in_time(g: Function, places: AnyArray, plan: Plan, clock: Clock, points: int) -> Integrals:
    """Over each slab, summed over a few of the `places`."""
    places = _few(places.reshape(-1, places.shape[-1]), plan, clock, points)

    def density(times: AnyArray) -> AnyArray:
        return square(g.through(places, times)).sum(-1, keepdims=True)

    return _in_time(density, len(places), plan, clock, points)


def _in_time(
    f: Callable[[AnyArray], AnyArray], places: int, plan: Plan, clock: Clock, points: int
) -> Integrals:
    """The integrals (slabs, …) of `f(times)`, which samples so many `places` and adds one axis."""
    steps = clock.schedule.steps
    order = plan.orders.time

    def by_rule(nodes: NDArray, weights: NDArray) -> AnyArray:
        def of_slabs(slabs: AnyArray) -> AnyArray:
            low = clock.edge(slabs)[:, None]
            length = clock.edge(slabs + 1)[:, None] - low
            return length * (weights[:, None] * f(low + length * nodes)).sum(1)

        slabs = (jnp if compiling() else np).arange(steps)
        return in_blocks(of_slabs, (slabs,), max(1, _BATCH // (len(nodes) * places)))

    parts = parts_for(points, steps * places * (order + 1), 1)
    return by_rule(*gauss(order)), by_rule(*gauss(order + 1, parts))


def _along_faces(
    g: Function, domain: Domain, faces: NDArray, plan: Plan, clock: Clock, points: int
) -> Integrals:
    """Over each face, at a few times."""
    order = max(plan.orders.space)
    times = clock.t0 + (clock.t1 - clock.t0) * gauss(3)[0]
    parts = parts_for(points, len(times) * len(faces) * (order + 1) ** (domain.dim - 1), domain.dim - 1)
    rules = _on_faces(domain, faces, order, 1), _on_faces(domain, faces, order + 1, parts)
    coarse, fine = ((weights[..., None] * square(g.at(x[:, :, None], times))).sum(1) for x, weights in rules)
    return coarse, fine


def _potential(domain: Domain, plan: Plan, clock: Clock, followed: bool, points: int) -> tuple[AnyArray, ...]:
    """Whether the basis misses how V varies in a cell; its widest range in one; whether it is finite."""
    potential = domain.problem.potential_term
    if not potential.varies:
        total = sum(value.sum() for value in jax.tree.leaves(potential.given))
        return np.False_, np.zeros(()), namespace(total).isfinite(total)
    times = _glances(clock) if potential.is_timed else None
    return _variation(lambda x: domain.potential(x, domain.inside, times), domain, plan, followed, points)


def _mass_jumps(domain: Domain, plan: Plan, points: int) -> AnyArray:
    """Whether polynomials miss how the mass varies in a cell."""
    if not domain.mass.varies:
        return np.False_

    def masses(x: AnyArray) -> AnyArray:
        values = domain.mass.at(x, domain.parent[domain.inside])
        return namespace(values).moveaxis(values, -1, 0)

    return _variation(masses, domain, plan, True, points)[0]


def _variation(
    f: Callable[[AnyArray], AnyArray], domain: Domain, plan: Plan, followed: bool, points: int
) -> tuple[AnyArray, ...]:
    """Likewise for a function of points (cells, q, d), whose values may have further first axes."""
    orders = plan.orders.finer(1).space
    parts = min(parts_for(points, len(domain.inside) * prod(orders), domain.dim), 16)
    x, weights = _on_cells(domain, plan, orders, parts)
    v = f(x)
    weights = namespace(weights).broadcast_to(weights, v.shape)
    v = v.reshape(-1, prod(orders) * parts**domain.dim)
    used = weights.reshape(v.shape).sum(1) > 0
    spread = abs(v - v[:, :1]).max(1) * used
    scale = abs(v - v[0, 0]).max()
    if followed:
        allowed = 0.1 * spread + 1e-4 * scale + 1e-10 * abs(v).max(1)
        varies = misfit(v, orders, parts, min(orders) - 3) * used > allowed
    else:
        varies = spread > 1e-10 * abs(v).max()
    return varies.any(), spread.max(), namespace(scale).isfinite(scale)
