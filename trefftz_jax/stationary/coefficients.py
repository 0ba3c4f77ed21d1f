"""The coefficients of H, sampled at quadrature points: V, and the mass of every component.

A scalar problem is treated as a problem with one component.
"""

from collections.abc import Callable
from functools import cached_property, partial, reduce

import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._aliases import CellNumbers, CellPoints, CellValues, Entries
from .._tracing import AnyArray, held_fixed, is_traced, namespace, replaced, summed, take
from ..dg.domain import Domain
from ..dg.inputs import on_rule
from ..mesh.quadrature import Rule
from ..problem import Problem
from ..problem.components import as_matrix, entries

# Two entries of a matrix count as equal if their relative difference is below this.
_ROUND_OFF = 1e-12
# V counts as commuting with the spin-orbit matrix if the part that does not commute is below this fraction of
# the spin-orbit energy.
_COMMUTING = 1e-9


def by_component(domain: Domain) -> list[Domain]:
    """One domain for each component, with the same cells and that component's scalar problem."""
    problem = domain.problem
    if problem.components is None:
        return [domain]
    return [_with_problem(domain, problem.scalar_part(j)) for j in range(len(problem.components))]


def by_entry(domain: Domain) -> dict[tuple[int, ...], Domain]:
    """One domain for each entry of the matrix V, whose scalar problem has that entry as its potential."""
    problem = domain.problem
    if problem.components is None:
        return {(0, 0): domain}
    return {
        index: _with_problem(domain, replaced(problem.scalar_part(index[0]), potential=entry.given))
        for index, entry in problem.potential_term.entries.items()
    }


def _with_problem(domain: Domain, problem: Problem) -> Domain:
    return replaced(domain, problem=problem, mass=problem.mass_term)


def matrices(values: Entries, components: int) -> Inexact[AnyArray, "... components components"]:
    """The entries as a dense array of matrices, with zeros for those that are absent."""
    matrix = as_matrix(values, components)
    return namespace(matrix).moveaxis(matrix, (0, 1), (-2, -1))


def spin_orbit_shift(
    spin_orbit: tuple | None, a: Float[AnyArray, "... components d"]
) -> Inexact[AnyArray, "... components components"]:
    """The matrix Σₖ Mₖaₖ⁻¹Mₖ/4: the most by which spin-orbit coupling can lower a plane wave below V/ħ."""
    zero = np.zeros((a.shape[-2],) * 2)
    return sum((m / (4 * a[..., None, :, k]) @ m for (k,), m in entries(spin_orbit).items()), zero)


def commutes(
    spin_orbit: Inexact[AnyArray, "m m"], potential: Inexact[AnyArray, "... m m"], a: Float[AnyArray, "... m"]
) -> Bool[AnyArray, ""]:
    """Whether the spin-orbit matrix commutes with V/ħ and with diag(a), at all of the given points."""
    size = abs(spin_orbit).max()
    with_potential = abs(spin_orbit @ potential - potential @ spin_orbit).max()
    with_mass = abs(spin_orbit * (a[..., None] - a[..., None, :])).max()
    return (with_potential <= _COMMUTING * size**3 / a.max()) & (with_mass <= _ROUND_OFF * size * a.max())


class Coefficients:
    """V/ħ and ħ/2m at the points of a quadrature `rule` on each cell.

    With `parts` > 1, each cell is split into that many parts along each axis for sampling. The values are
    then projected so that the smaller `rule` integrates them as the split rule would.

    Attributes:
        potential: The entries of V/ħ, each of shape (cells, q).
        a: For each component, ħ/2m along each axis, (cells, q, d). If it is constant on each cell, q is 1.
        largest_a, least_a: The bounds of ħ/2m on each cell, (components, cells).
    """

    def __init__(self, domain: Domain, orders: tuple[int, ...], parts: int) -> None:
        self.domain = domain
        self.orders = orders
        self.parts = parts
        self.cells = cells = domain.all_cells
        self.potential: Entries = {}
        for index, entry in by_entry(domain).items():
            self.rule, values = self.sampled(partial(entry.potential, cells=cells))
            self.potential[index] = checked(values, _entry_name(domain.problem, index))
        self.a, largest, least = zip(*map(self._kinetic, by_component(domain)))
        xp = namespace(largest)
        self.largest_a, self.least_a = xp.stack(largest), xp.stack(least)
        self.components = len(self.a)

    def sampled(
        self, f: Callable[[CellPoints], Inexact[AnyArray, "cells q"]], cells: CellNumbers | None = None
    ) -> tuple[Rule, CellValues]:
        """The rule on some cells (by default all), and the values of `f` that go with it."""
        return on_rule(f, self.domain, self.cells if cells is None else cells, self.orders, self.parts)

    def _kinetic(
        self, component: Domain
    ) -> tuple[Float[AnyArray, "cells #q d"], Float[AnyArray, " cells"], Float[AnyArray, " cells"]]:
        """One component's a at the rule's points, and its largest and least value on each cell."""
        points = (
            component.place(self.cells, self.rule.points)
            if component.mass.varies
            else component.centres[:, None]
        )
        a = samples = component.a_at(points, self.cells)
        if component.mass.varies and self.parts > 1:

            def a_along(axis: int, x: CellPoints) -> CellValues:
                return component.a_at(x, self.cells)[..., axis]

            along = [self.sampled(partial(a_along, axis))[1] for axis in range(component.dim)]
            a = namespace(along).stack(along, -1)
        if component.mass.is_plain:
            return a, a[:, 0, 0], a[:, 0, 0]
        # The bounds only size penalties and cells, and under jit the derivative of a maximum can be NaN.
        return a, held_fixed(samples).max((1, 2)), held_fixed(samples).min((1, 2))

    def mean(self, values: CellValues) -> Inexact[AnyArray, " cells"]:
        """The mean of the values over each cell."""
        return (self.rule.weights * values).sum(1) / self.rule.weights.sum(1)

    @cached_property
    def lowest_means(self) -> Float[AnyArray, " cells"]:
        """An estimate of the lowest frequency that a wave can have on each cell. It has no derivative.

        For a scalar this is the mean of Re V/ħ. With components it is the lowest eigenvalue of the mean of
        that matrix, less the `spin_orbit_shift`.
        """
        means = held_fixed({index: self.mean(entry) for index, entry in self.potential.items()})
        if self.components == 1 and self.domain.problem.spin_orbit is None:
            return means[0, 0].real
        a = np.ones(self.domain.dim) * self.least_a.T[..., None]
        matrix = matrices(means, self.components)
        matrix = matrix - held_fixed(spin_orbit_shift(self.domain.problem.spin_orbit, a))
        return namespace(matrix).linalg.eigvalsh((matrix + matrix.conj().mT) / 2)[:, 0]

    def lower_bound(
        self, part: Callable[[CellValues], CellValues] = lambda v: v
    ) -> Float[AnyArray, "cells q"]:
        """Gershgorin's lower bound on the eigenvalues of the Hermitian part of `part(V/ħ)`, at each point."""
        values = {index: part(entry) for index, entry in held_fixed(self.potential).items()}
        rows = [values[j, j].real for j in range(self.components)]
        for j, k in {tuple(sorted(index)) for index in values if index[0] != index[1]}:
            size = abs(values.get((j, k), 0) + values.get((k, j), np.zeros(())).conj()) / 2
            rows[j], rows[k] = rows[j] - size, rows[k] - size
        return reduce(namespace(rows).minimum, rows)

    @cached_property
    def is_gauged_away(self) -> Bool[AnyArray, " cells"]:
        """In 1D, the cells of those layers in which the spin-orbit matrix M commutes with V and the mass.

        In such a layer ψ is written as exp(−iMx/2a) times a wave whose equation has no spin-orbit term.
        Complex scaling absorbs the outgoing part of that wave. It might not absorb ψ itself, since an
        outgoing ψ can have a wavenumber that points inwards.
        """
        layer, spin_orbit = self.domain.layer, held_fixed(self.domain.problem.spin_orbit)
        gauged: Bool[AnyArray, " cells"] = np.zeros(len(self.cells), bool)
        if layer is None or spin_orbit is None:
            return gauged
        potential, a = held_fixed((matrices(self.potential, self.components), self.largest_a.T))
        for side, _ in layer.sides:
            behind = layer.scaled_behind(side)
            in_layer = (take(values, np.flatnonzero(behind)) for values in (potential, a))
            gauged = gauged | (behind & commutes(spin_orbit[0], *in_layer))
        return gauged

    def in_layers(self, angle: complex) -> Entries:
        """The `potential` as it enters H.

        It is continued to the scaled coordinates of the layers, and lowered by the `spin_orbit_shift` in the
        cells where that term is gauged away.
        """
        potential, spin_orbit = self._continued(angle), self.domain.problem.spin_orbit
        if self.domain.layer is None or spin_orbit is None:
            return potential
        shift = spin_orbit_shift(spin_orbit, self.largest_a.T[..., None]) * self.is_gauged_away[:, None, None]
        return {
            (j, k): potential.get((j, k), 0) - shift[:, j, k, None] for j, k in np.ndindex(shift.shape[1:])
        }

    def _continued(self, angle: complex) -> Entries:
        """The `potential`, with its analytic continuation in those layers that ask for one."""
        layer = self.domain.layer
        masks = [layer.scaled_behind(side) for side, own in layer.paddings if own.continued] if layer else []
        if not masks:
            return self.potential
        is_continued = np.any(masks, axis=0)
        cells = np.flatnonzero(is_continued)
        scaled = {}
        for index, own in by_entry(self.domain).items():
            continued = self.sampled(partial(own.continued_potential, cells=cells, angle=angle), cells)[1]
            scaled[index] = self.potential[index] * ~is_continued[:, None]
            scaled[index] = scaled[index] + summed(continued, cells, len(self.cells))
        return scaled


def _entry_name(problem: Problem, index: tuple[int, ...]) -> str:
    """How an error message names one entry of V."""
    return "The potential" if problem.components is None else f"potential[{index[0]}][{index[1]}]"


def checked(values: Inexact[AnyArray, "*shape"], name: str) -> Inexact[AnyArray, "*shape"]:
    """Raise if concrete values are not finite. Returns them, with a real dtype if they are all real."""
    if is_traced(values):
        return values
    if not np.isfinite(values).all():
        raise ValueError(f"{name} is NaN or infinite somewhere. Give a finite one.")
    return values if values.imag.any() else values.real


def asymmetries(values: Entries, conjugated: bool) -> dict[tuple[int, ...], Bool[AnyArray, ""]]:
    """For each off-diagonal entry, whether it differs from that of the transpose.

    If `conjugated`, it is compared with the adjoint instead.
    """
    differs: dict[tuple[int, ...], Bool[AnyArray, ""]] = {}
    for (j, k), entry in held_fixed(values).items():
        if j != k:
            mirrored = held_fixed(values.get((k, j), np.zeros(())))
            mirrored = mirrored.conj() if conjugated else mirrored
            differs[j, k] = abs(entry - mirrored).max() > _ROUND_OFF * abs(entry).max()
    return differs


def why_not_hermitian(potential: Entries) -> str | None:
    """None if a concrete V is Hermitian, and else the start of a message that names the entry at fault."""
    for (j, k), entry in potential.items():
        if j == k and np.iscomplexobj(entry) and entry.imag.any():
            return "With a complex potential" + f"[{j}][{j}]" * (len(potential) > 1)
    for (j, k), differs in asymmetries(potential, conjugated=True).items():
        if differs:
            return f"With a potential[{j}][{k}] that is not the conjugate of potential[{k}][{j}],"
    return None


def check_hermitian(potential: Entries) -> None:
    if cause := why_not_hermitian(potential):
        part = "real" if len(potential) == 1 else "Hermitian"
        raise ValueError(f"{cause} H is not Hermitian. Use its {part} part for eigenstates, or `resonances`.")
