"""All that the assembly needs of a problem, as plain arrays for one member of each class.

The user's functions are called here and nowhere in the assembly, so its program does not depend on them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from numpy.typing import NDArray

from .._aliases import CellNumbers, CellPoints, CellValues, FaceNumbers
from .._tracing import AnyArray, namespace, take
from ..basis import Basis, Cell
from ..basis.protocol import FunctionMask, Profile, active_functions
from ..mesh.quadrature import Rule, cell_rule, condensed
from ..problem import Flux
from ..problem.boundary import Term
from . import form
from .domain import Domain
from .feed import steady_jumps
from .orders import Orders
from .sharing import Sharing, factors
from .sharing.layout import Group

FaceData = list[Complex[AnyArray, "*jumps tiles size m t q"] | None]
"""For each `Faces`, its data in m slabs, if it has any. Interior faces have that of [u] and of [q]."""


class SideRules(NamedTuple):
    """For each class of sides in a group: a rule along the axes of the group's factor, and (α, β) there."""

    rule: Rule
    normals: Float[AnyArray, "sides q d"]
    penalties: Float[AnyArray, "sides 2"]


class Inputs(NamedTuple):
    """The arrays that `assemble` takes. Each list has an entry for each factor and its group of faces.

    Attributes:
        cells: What the basis is told of each kind of cell.
        active: Which functions are used on each kind of cell, or None if the factor has no masks.
        rules: The quadrature rule on each kind of cell.
        terms: The terms of the form, (classes, q or 1), on the group's interior faces and on its outer ones.
        phases: The Bloch factor on each class of the group's interior faces, if the problem has a Bloch
            vector.
    """

    cells: Cell
    active: list[FunctionMask | None]
    rules: list[Rule]
    sides: list[SideRules]
    terms: list[list[tuple[Term, ...]]]
    phases: list[Complex[AnyArray, " classes"] | None]

    @classmethod
    def of(
        cls, domain: Domain, sharing: Sharing, basis: Basis, flux: Flux, orders: Orders, fewer: int = 0
    ) -> "Inputs":
        """Sample a problem. `flux` must come from `Domain.pin`. `fewer` lowers the degree by masking."""
        split = sharing.layout.split
        first = sharing.first_cells
        cells = domain.cells(first, basis)
        rules = factors.rules(domain, first, orders.space, split)
        dim = 1 if split else domain.dim
        active = [
            active_functions(factor, np.asarray(cells.label), dim, fewer)
            for factor in factors.bases(basis, split)
        ]
        if basis.needs_profile(domain.problem.varies_within_cells):
            profile = _profile(domain, first, orders.space, basis.profile_parts(dim), active[0])
            cells = cells._replace(profile=profile)
        degree = basis.reach(cells).degree

        def sides_of(axis: int, faces: FaceNumbers, side: Int[NDArray, " faces"]) -> SideRules:
            tangential = (1,) * (domain.dim - 1) if split else orders.space[1:]
            points, weights, normals = domain.side_rule(faces, side, tangential)
            own = factors.axes(axis, split)
            rule = Rule(points[..., own], np.ones(weights.shape) if split else weights)
            penalty = domain.penalty(flux, faces, basis, degree)
            return SideRules(rule, normals[..., own], namespace(penalty).stack(penalty[:2], -1).real)

        def terms_of(faces: FaceNumbers) -> tuple[Term, ...]:
            penalty = domain.penalty_at_points(flux, faces, basis, degree, orders.space[1:])
            labels = domain.face_labels[faces]
            if labels[0] < 0:
                return form.interior_terms(penalty)
            return form.outer_terms(penalty, domain.conditions, labels)

        sides = [sides_of(axis, *first) for axis, first in enumerate(sharing.first_sides)]
        terms = [[terms_of(members.first) for members in group] for group in sharing.members]
        phases = [domain.phases(group[0].first) for group in sharing.members]
        return cls(cells, active, rules, sides, terms, phases)

    def side_rules(self, group: Group) -> list[Rule]:
        """For each factor, its rule on the group's classes of sides."""
        across = [Rule(*(take(part, group.kinds) for part in rule)) for rule in self.rules]
        return [self.sides[j].rule if j == group.axis else rule for j, rule in enumerate(across)]


def _profile(
    domain: Domain,
    cells: CellNumbers,
    orders: tuple[int, ...],
    parts: int,
    active: Bool[AnyArray, "cells n"] | None,
) -> Profile:
    rule, potential = sampled_potential(domain, cells, orders, parts)
    field = mass = None
    if domain.problem.vector_potential is not None:
        field = domain.field(domain.place(cells, rule.points), cells)
    if domain.mass.varies:
        along = [
            on_rule(lambda x, k=k: 1 / domain.a_at(x, cells)[..., k], domain, cells, orders, parts)[1]  # type: ignore[misc]
            for k in range(domain.dim if domain.mass.is_anisotropic else 1)
        ]
        mass = namespace(along).stack(along, -1)
    return Profile(rule.points, rule.weights, potential, active, field, mass)


def sampled_potential(
    domain: Domain, cells: CellNumbers, orders: tuple[int, ...], parts: int
) -> tuple[Rule, CellValues]:
    """V/ħ on some cells, sampled by `on_rule`."""
    return on_rule(lambda x: domain.potential(x, cells), domain, cells, orders, parts)


def on_rule(
    f: Callable[[CellPoints], CellValues],
    domain: Domain,
    cells: CellNumbers,
    orders: tuple[int, ...],
    parts: int,
) -> tuple[Rule, CellValues]:
    """A quadrature rule on some cells, and values on it that represent the function f.

    With several `parts` per axis, f is sampled on that finer composite rule. The values are then those on a
    single Gauss rule that have the same moments against polynomials, so later work does not grow with
    `parts`.
    """
    parts = parts if domain.problem.potential_term.varies or domain.mass.varies else 1
    patches = domain.patches(cells)
    rule = cell_rule(patches, orders, parts)
    values = f(domain.place(cells, rule.points))
    if parts == 1:
        return rule, values
    order = max(orders)
    coarse = cell_rule(patches, (2 * order - 1,) * domain.dim)
    moments = condensed(rule.weights * values, orders, parts, 2 * order - 1)
    return coarse, moments / namespace(coarse).where(coarse.weights == 0, 1, coarse.weights)


_Sources = tuple[list, Int[NDArray, "tiles size"]] | Complex[AnyArray, "2 tiles size q"]


class BoundaryData:
    """The data g on the faces that have some, laid out as a `Slab` wants it."""

    def __init__(self, domain: Domain, sharing: Sharing, inputs: Inputs) -> None:
        # There is an entry for each `Faces`, which is None if they have no data. For outer faces it holds the
        # functions with their points, and the row of their values that each place in the tiles reads. For
        # interior faces it holds the `steady_jumps`.
        self._sources_by_faces: list[_Sources | None] = []
        self._feed = domain.problem.feed
        for (group, faces), members in zip(sharing.layout.faces, sharing.all_members):
            if not faces.driven:
                self._sources_by_faces.append(None)
                continue
            tiling = members.tiling
            offsets = factors.joined(inputs.side_rules(group)).points
            classes = np.broadcast_to(faces.sides[faces.tiles, :1], tiling.members.shape)
            labels = np.where(tiling.real, domain.face_labels[members.faces[tiling.members]], -1)
            if faces.interior:
                tiled = members.faces[tiling.members]
                jumps = steady_jumps(domain, tiled, 0 * tiled, take(offsets, classes))
                self._sources_by_faces.append(namespace(jumps).moveaxis(jumps, 2, 0) * tiling.real[..., None])
                continue
            sources = []
            rows = np.full(labels.shape, -1)
            for label, condition in enumerate(domain.conditions):
                if condition.g is not None and (chosen := labels == label).any():
                    sources.append(
                        (condition.g, domain.place(faces.cells[0][chosen], offsets, classes[chosen]))
                    )
                    rows[chosen] = rows.max() + 1 + np.arange(chosen.sum())
            self._sources_by_faces.append((sources, np.where(rows < 0, rows.max() + 1, rows)))

    def at(self, times: Float[AnyArray, "m t"]) -> FaceData:
        """For each `Faces`, g at the `times` of m slabs."""

        def sampled(sources: list, rows: Int[NDArray, "tiles size"]) -> Complex[AnyArray, "tiles size m t q"]:
            values = [g.at(points[:, None, None], times[..., None]) + 0j for g, points in sources]
            xp = namespace(values)
            return take(xp.concatenate([*values, xp.zeros_like(values[0][:1])]), rows)

        def of_part(part: _Sources) -> Complex[AnyArray, "*jumps tiles size m t q"]:
            if isinstance(part, tuple):
                return sampled(*part)
            assert self._feed is not None
            return part[..., None, None, :] * self._feed.phases(times)[..., None]

        return [None if part is None else of_part(part) for part in self._sources_by_faces]
