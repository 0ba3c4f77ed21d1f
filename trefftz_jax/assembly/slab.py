"""One slab's matrix and tables: sample each class, orthonormalise, multiply."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._host import namespace, take
from ..basis import Basis, Modes
from ..basis.conditioning import orthonormalise
from ..boundary import Flux, Penalty
from ..functions import Held
from ..quadrature import gauss
from .domain import Domain
from .faces import Faces, Sides, products, terms_of
from .orders import Orders
from .plan import Group, Plan
from .space import Space, factor_rules, factors_of, joined
from .tables import Table, gram, kron_sum, sample, transformed


class Slab(NamedTuple):
    """Everything that slabs of one length share.

    Attributes:
        blocks: The distinct blocks of the matrix, for `plan.pattern`.
        ends: The functions at the slab's bottom and top, per tile of cells.
        coupling: For each factor, i∫ conj(bottom) top: from one slab's coefficients to the next one's load.
        faces: For each of `plan.parts`.
    """

    blocks: Complex[Array, "ids n n"]
    ends: Table
    coupling: Table
    faces: list[Faces]


def assemble(
    domain: Domain, plan: Plan, basis: Basis, flux: Flux, orders: Orders, duration: Any, raw: bool = False
) -> tuple[Space, Slab]:
    """The space and the matrices of a slab. `raw` skips the orthonormalisation, to study conditioning."""
    first = plan.cells.first
    cells = domain.cells(first, basis, duration, orders.space)
    prepared = jax.vmap(basis.prepare)(cells)
    factors = factors_of(basis, prepared, plan.split)
    rules = factor_rules(domain, first, orders.space, plan.split)
    s, w = gauss(orders.time)
    times, time_weights = duration * (s - 0.5), duration * w
    degree = basis.reach(cells).degree
    penalties = [
        [domain.penalty(flux, part.faces[part.classes.first], degree) for part in group.parts]
        for group in plan.groups
    ]

    # Group j holds the faces on which factor j is differentiated. On the other groups' faces that
    # factor is needed across the whole cell, so it is sampled at their times too.
    volume_times = duration * np.append([-0.5, 0.5], s - 0.5 if len(factors) > 1 else [])
    volumes, leads, side_rules, transforms, shortfalls = [], [], [], [], []
    for (factor, own, axes), (x, weights), group, penalty in zip(factors, rules, plan.groups, penalties):
        volume = sample(factor, own, x * cells.stretch[:, None, axes], volume_times)[:, :, 0]
        rep = group.classes.first
        kind = plan.cells.of[group.cell[rep]]
        tangential = (1,) * (domain.dim - 1) if plan.split else orders.space[1:]
        y, area, normals = domain.side_rule(group.face[rep], group.side[rep], tangential)
        y, normals, area = y[..., axes], normals[..., axes], np.ones(area.shape) if plan.split else area
        own = jax.tree.map(lambda leaf, kind=kind: take(leaf, kind), own)
        lead = sample(factor, own, y * cells.stretch[kind][:, None, axes], times, normals)
        lead = lead * jnp.stack([jnp.ones(len(kind)), take(cells.a, kind)], -1)[:, None, :, None, None]

        rows = _norm_rows(
            plan, group, volume[:, :2], weights, lead, area * time_weights[:, None, None], penalty
        )
        transform, shortfall = orthonormalise(rows, isinstance(factor, Modes))
        if raw:
            transform, shortfall = (
                jnp.broadcast_to(jnp.eye(rows.shape[-1]) + 0j, transform.shape),
                0 * shortfall,
            )
        volumes.append(transformed(volume, transform))
        leads.append(transformed(lead, take(transform, kind)))
        side_rules.append((y, area))
        transforms.append(transform)
        shortfalls.append(shortfall)

    space = Space(Held(basis), prepared, cells.stretch, tuple(transforms), plan.cells, plan.split)
    weighted = [volume * weights[:, None, :, None] for volume, (_, weights) in zip(volumes, rules)]
    mass = [gram(volume, trial) for volume, trial in zip(volumes, weighted)]

    # The diagonal blocks are one sum of Kronecker products: the bottom, then each factor's own terms.
    kinds = plan.cells.of[plan.diagonal.first]
    diagonal = [[take(m[:, :1], kinds) * (1j if j == 0 else 1)] for j, m in enumerate(mass)]
    across, faces = [], []
    for j, group in enumerate(plan.groups):
        sides = _sides(plan, group, leads[j], side_rules[j], volumes, rules, space.cut)
        terms = [terms_of(domain, part, penalty) for part, penalty in zip(group.parts, penalties[j])]
        own, neighbours = products(group, sides, terms, time_weights)
        own = take(
            jnp.concatenate([own, jnp.zeros_like(own[:1])]), group.own_of_cell[plan.diagonal.first]
        ).sum(1)
        for i, m in enumerate(mass):
            identity = jnp.broadcast_to(jnp.eye(m.shape[-1]), m[:, :1].shape)
            ridge = take(1j * shortfalls[j][:, None] if i == j else identity, kinds)
            diagonal[i] += [ridge, own if i == j else take(m[:, 2:], kinds)]
        if neighbours is not None:
            across.append(kron_sum(neighbours, space.cut))
        faces += [
            Faces.of(domain, group, part, sides, t, time_weights) for part, t in zip(group.parts, terms)
        ]
    blocks = jnp.concatenate([kron_sum([jnp.concatenate(d, 1) for d in diagonal], space.cut), *across])

    steps = [gram(volume[:, :1], trial[:, 1:2]) for volume, trial in zip(volumes, weighted)]
    coupling = Table(1j * steps[0][:, :, None], tuple(steps[1:]), 0, space.cut)
    ends = Table(volumes[0][:, :2, None], tuple(volume[:, :2] for volume in volumes[1:]), 0, space.cut)
    tiles = plan.cells.tiling.classes
    return space, Slab(blocks, ends.pick(tiles), coupling.pick(tiles), faces)


def _norm_rows(
    plan: Plan,
    group: Group,
    ends: Complex[Array, "classes 2 q n"],
    weights: Float[Array, "classes q"],
    lead: Complex[Array, "sides t 2 q n"],
    area: Float[Array, "t sides q"],
    penalties: list[Penalty],
) -> Complex[Array, "classes rows n"]:
    """Each class's samples, weighted as in the DG norm: bottom, top, and α^½ u and β^½ q on the sides."""
    xp = namespace(penalties)
    scales = [
        xp.stack([p.alpha, p.beta], -1).repeat(part.sides.shape[1], 0)
        for part, p in zip(group.parts, penalties)
    ]
    own = group.own_of_cell[plan.cells.first]
    present, own = own < len(group.own_side), np.minimum(own, len(group.own_side) - 1)
    scale = take(xp.concatenate(scales), own) * present[..., None]
    side_weights = take(area.swapaxes(0, 1), group.own_side[own])[:, :, :, None] * scale[:, :, None, :, None]
    ends, weights, lead, side_weights = jax.lax.stop_gradient((ends, weights, lead, side_weights))
    parts = (
        ends * jnp.sqrt(abs(weights))[:, None, :, None],
        take(lead, group.own_side[own]) * jnp.sqrt(side_weights)[..., None],
    )
    return jnp.concatenate([part.reshape(len(part), -1, part.shape[-1]) for part in parts], axis=1)


def _sides(
    plan: Plan,
    group: Group,
    lead: Array,
    rule: tuple,
    volumes: list[Array],
    rules: list[tuple],
    cut: float | None,
) -> Sides:
    """A group's traces: its own factor on the faces, times the others across them."""
    kind, axis = plan.cells.of[group.cell[group.classes.first]], group.axis
    others = [j for j in range(len(volumes)) if j != axis]
    table = Table(lead, tuple(take(volumes[j][:, 2:], kind) for j in others), axis, cut)
    each = [rule if j == axis else (rules[j][0][kind], rules[j][1][kind]) for j in range(len(volumes))]
    return Sides(table, [each[j][1] for j in (axis, *others)], *joined(each))
