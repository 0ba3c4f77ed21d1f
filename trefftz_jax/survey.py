"""Checks of the data against finer rules than the march's, which could miss a narrow feature whole."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ._host import take
from .assembly.domain import Domain
from .assembly.faces import square
from .assembly.orders import needed
from .boundary import Robin
from .clock import Clock
from .functions import Function, Held
from .problem import Problem
from .quadrature import cell_rule, cube, gauss, misfit, parts_for
from .scheme import Scheme

# The share of ∫|data|² on which two rules may disagree.
_DISAGREEMENT = 1e-3


class Survey(NamedTuple):
    """What the checks found; see `Status`."""

    invalid: Bool[Array, ""]
    nan_data: Bool[Array, ""]
    zero_data: Bool[Array, ""]
    unresolved_initial: Bool[Array, ""]
    unresolved_boundary: Bool[Array, ""]
    coarse_quadrature: Bool[Array, ""]
    potential_varies: Bool[Array, ""]


@partial(jax.jit, static_argnames=("scheme", "budget"))
def survey(problem: Problem, basis: Held, flux: Any, clock: Clock, scheme: Scheme, budget: int) -> Survey:
    """Check the inputs of a march, with about `budget` evaluations of each function."""
    problem, basis, flux, clock = jax.lax.stop_gradient((problem, basis, flux, clock))
    domain, orders = Domain(problem, scheme.layer), scheme.orders
    initial = _initial(domain, scheme, budget)
    boundary = _boundary(domain, scheme, clock, budget)
    totals = [jnp.sum(fine) + jnp.sum(coarse) for coarse, fine in initial + boundary]
    varies, finite = _potential(domain, scheme, basis.value._follows_potential, budget)
    need = needed(domain, scheme.plan, basis.value, clock.durations.max(), 3, mimic=0.5)
    silent = bool(totals) and isinstance(problem.initial, Function)
    if silent and problem.initial.is_constant:
        totals.append(square(problem.initial()))
    return Survey(
        invalid=~_valid(domain, scheme, flux, clock),
        nan_data=~(jnp.isfinite(sum(totals, 0.0)) & finite),
        zero_data=jnp.asarray(silent and not _has_constant_data(domain) and sum(totals) == 0),
        unresolved_initial=_disagree(initial),
        unresolved_boundary=_disagree(boundary),
        coarse_quadrature=(need > np.array([*orders.space, orders.time]) + 0.5).any(),
        potential_varies=varies,
    )


def _valid(domain: Domain, scheme: Scheme, flux: Any, clock: Clock) -> Array:
    """What the constructors check, for values that were traced there."""
    problem = domain.problem
    thetas = [c.theta for c in problem.boundary.values() if isinstance(c, Robin)]
    h = domain.diameters(scheme.plan.cells.first)
    given = [p(h) if callable(p) else p for p in (flux.alpha, flux.beta)]
    positive = [clock.t1 - clock.t0, problem.mass, problem.hbar, thetas, given, flux.delta, 1 - flux.delta]
    if domain.moved:
        positive.append(cell_rule(domain.corners(domain.inside), (2,) * domain.dim)[1].min(1) + 1e-300)
    return jnp.stack([jnp.min(v) for v in jax.tree.leaves(positive)]).min() > 0


def _has_constant_data(domain: Domain) -> bool:
    return any(c.g is not None and c.g.is_constant for c in domain.conditions)


def _disagree(integrals: list[tuple[Array, Array]]) -> Array:
    flags = [abs(coarse - fine).sum() > _DISAGREEMENT * fine.sum() for coarse, fine in integrals]
    return jnp.stack(flags).any() if flags else jnp.array(False)


def _on_cells(domain: Domain, scheme: Scheme, orders: tuple[int, ...], parts: int) -> tuple[Array, Array]:
    classes = scheme.plan.cells
    corners = jax.lax.optimization_barrier(domain.corners(classes.first))
    offsets, weights = cell_rule(corners, orders, parts)
    kinds = classes.of[domain.inside]
    return scheme.options.spread((domain.place(domain.inside, offsets, kinds), take(weights, kinds)))


def _initial(domain: Domain, scheme: Scheme, budget: int) -> list[tuple[Array, Array]]:
    """∫|ψ₀|² on each cell, by the march's rule and by a finer one."""
    initial, orders = domain.problem.initial, scheme.orders
    if not isinstance(initial, Function) or initial.is_constant:
        return []
    finer = orders.finer(1).space
    parts = parts_for(budget, len(domain.inside) * int(np.prod(finer)), domain.dim)
    rules = _on_cells(domain, scheme, orders.space, 1), _on_cells(domain, scheme, finer, parts)
    coarse, fine = ((w * square(initial.at(x))).sum(1) for x, w in rules)
    return [(coarse, fine)]


def _boundary(domain: Domain, scheme: Scheme, clock: Clock, budget: int) -> list[tuple[Array, Array]]:
    """Likewise ∫|g|² dt at some points and, in 2D and 3D, ∫|g|² dS at some times."""
    integrals, orders, steps = [], scheme.orders, clock.schedule.steps
    for label, condition in enumerate(domain.conditions):
        faces = np.flatnonzero(domain.face_labels == label)
        if condition.g is None or condition.g.is_constant or not faces.size:
            continue
        g, cells = condition.g, domain.topology.face_cells[faces, 0]

        def rule(order: int, parts: int, faces: np.ndarray = faces, cells: np.ndarray = cells) -> tuple:
            offsets, weights, _ = domain.side_rule(faces, 0, (order,) * (domain.dim - 1), parts)
            return domain.place(cells, offsets), weights

        points = rule(2, 1)[0].reshape(-1, domain.dim)
        points = points[:: -(-len(points) // int(np.clip(budget / (8 * steps * orders.time), 8, 256)))]

        def in_time(order: int, parts: int, g: Function = g, points: Array = points) -> Array:
            s, w = gauss(order, parts)

            def of_slab(j: Array) -> Array:
                low, high = clock.edge(j), clock.edge(j + 1)
                return (high - low) * (w * square(g.at(points[:, None], low + (high - low) * s))).sum()

            batch = max(1, 2**18 // (len(s) * len(points)))
            return (
                jax.vmap(of_slab)(jnp.arange(steps))
                if steps <= batch
                else jax.lax.map(of_slab, jnp.arange(steps), batch_size=batch)
            )

        parts = parts_for(budget, steps * len(points) * (orders.time + 1), 1)
        integrals.append((in_time(orders.time, 1), in_time(orders.time + 1, parts)))
        if domain.dim > 1:
            order, times = max(orders.space), clock.t0 + (clock.t1 - clock.t0) * gauss(3)[0]
            parts = parts_for(budget, 3 * len(faces) * (order + 1) ** (domain.dim - 1), domain.dim - 1)
            coarse, fine = (
                (w[..., None] * square(g.at(x[:, :, None], times))).sum(1)
                for x, w in (rule(order, 1), rule(order + 1, parts))
            )
            integrals.append((coarse, fine))
    return integrals


def _potential(domain: Domain, scheme: Scheme, followed: bool, budget: int) -> tuple[Any, Any]:
    """Whether V varies within a cell in a way that the basis misses, and whether it is finite."""
    if not isinstance(domain.problem.potential, Function):
        return jnp.array(False), jnp.isfinite(
            sum(jnp.sum(v) for v in jax.tree.leaves(domain.problem.potential))
        )
    orders = scheme.orders.finer(1).space
    parts = min(parts_for(budget, len(domain.inside) * int(np.prod(orders)), domain.dim), 16)
    points, weights = _on_cells(domain, scheme, orders, parts)
    v = domain.potential_at(points).reshape(-1, len(cube(orders, parts)[1]))
    used = weights.reshape(v.shape).sum(1) > 0
    spread, scale = abs(v - v[:, :1]).max(1) * used, abs(v - v[0, 0]).max()
    if not followed:
        return (spread > 1e-10 * abs(v).max()).any(), jnp.isfinite(scale)
    return (
        misfit(v, orders, parts, min(orders) - 3) * used > 0.1 * spread + 1e-4 * scale
    ).any(), jnp.isfinite(scale)
