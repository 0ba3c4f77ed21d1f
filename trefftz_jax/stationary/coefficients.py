"""V and the mass of every component, at the points of a rule. A scalar problem counts as one component."""

from collections.abc import Callable
from functools import cached_property, partial, reduce

import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, held_fixed, is_traced, namespace, replaced, summed, take
from ..dg.domain import Domain
from ..dg.inputs import on_rule
from ..problem import Problem
from ..problem.components import as_matrix, entries

Entries = dict[tuple[int, ...], AnyArray]
"""Those of a matrix over the components that are present, by row and column."""

# A matrix equals its adjoint or its transpose if they differ by under this share of the two entries.
_ROUND_OFF = 1e-12
# A part of V that is under this share of the spin-orbit energy does not count against commuting with it.
_COMMUTING = 1e-9


def by_component(domain: Domain) -> list[Domain]:
    """The same cells with the scalar problem of each component."""
    problem = domain.problem
    if problem.components is None:
        return [domain]
    return [_with_problem(domain, problem.scalar_part(j)) for j in range(len(problem.components))]


def by_entry(domain: Domain, term: str = "potential") -> dict[tuple[int, ...], Domain]:
    """The same cells with scalar problems, whose V or g is one entry of that matrix."""
    problem = domain.problem
    if problem.components is None:
        return {(0, 0): domain}
    return {
        index: _with_problem(domain, replaced(problem.scalar_part(index[0]), **{term: own.given}))
        for index, own in getattr(problem, f"{term}_term").entries.items()
    }


def _with_problem(domain: Domain, problem: Problem) -> Domain:
    return replaced(domain, problem=problem, mass=problem.mass_term)


def matrices(values: Entries, components: int) -> AnyArray:
    """As an array (…, components, components)."""
    matrix = as_matrix(values, components)
    return namespace(matrix).moveaxis(matrix, (0, 1), (-2, -1))


def spin_orbit_shift(spin_orbit: tuple | None, a: AnyArray) -> AnyArray:
    """Σₖ Mₖaₖ⁻¹Mₖ/4, from a (…, components, d). No plane wave lies further than this under V/ħ."""
    none = np.zeros((a.shape[-2],) * 2)
    return sum((m / (4 * a[..., None, :, k]) @ m for (k,), m in entries(spin_orbit).items()), none)


def commutes(spin_orbit: AnyArray, potential: AnyArray, a: AnyArray) -> AnyArray:
    """Whether a matrix M commutes with all of V/ħ (…, m, m), and with a (…, m) as a diagonal."""
    size = abs(spin_orbit).max()
    with_potential = abs(spin_orbit @ potential - potential @ spin_orbit).max()
    with_mass = abs(spin_orbit * (a[..., None] - a[..., None, :])).max()
    return (with_potential <= _COMMUTING * size**3 / a.max()) & (with_mass <= _ROUND_OFF * size * a.max())


class Coefficients:
    """On a `rule` that integrates them as so many `parts` per axis would.

    Attributes:
        potential: V/ħ (cells, q).
        a: For each component, ħ/2m along each axis (cells, q, d). If it is constant on each cell, q is 1.
        largest_a, least_a: Its bounds (components, cells).
    """

    def __init__(self, domain: Domain, orders: tuple[int, ...], parts: int) -> None:
        self.domain = domain
        self.orders = orders
        self.parts = parts
        self.cells = cells = domain.all_cells
        self.potential: Entries = {}
        for index, own in by_entry(domain).items():
            self.rule, values = self.sampled(partial(own.potential, cells=cells))
            self.potential[index] = checked(values, _called(domain.problem, index))
        self.a, largest, least = zip(*map(self._kinetic, by_component(domain)))
        xp = namespace(largest)
        self.largest_a, self.least_a = xp.stack(largest), xp.stack(least)
        self.components = len(self.a)

    def sampled(self, f: Callable[[AnyArray], AnyArray], cells: NDArray | None = None) -> tuple:
        return on_rule(f, self.domain, self.cells if cells is None else cells, self.orders, self.parts)

    def _kinetic(self, own: Domain) -> tuple[AnyArray, AnyArray, AnyArray]:
        """One component's a, and its bounds on each cell."""
        points = own.place(self.cells, self.rule.points) if own.mass.varies else own.centres[:, None]
        a = samples = own.a_at(points, self.cells)
        if own.mass.varies and self.parts > 1:
            axes = range(own.dim)
            along = [self.sampled(lambda x, k=k: own.a_at(x, self.cells)[..., k])[1] for k in axes]  # type: ignore[misc]
            a = namespace(along).stack(along, -1)
        if own.mass.is_plain:
            return a, a[:, 0, 0], a[:, 0, 0]
        # The bounds only size penalties and cells, and under jit the derivative of a maximum can be NaN.
        return a, held_fixed(samples).max((1, 2)), held_fixed(samples).min((1, 2))

    def mean(self, values: AnyArray) -> AnyArray:
        """On each cell."""
        return (self.rule.weights * values).sum(1) / self.rule.weights.sum(1)

    @cached_property
    def lowest_means(self) -> AnyArray:
        """On each cell, about the least frequency that a wave can have there. It has no derivative."""
        means = held_fixed({index: self.mean(own) for index, own in self.potential.items()})
        if self.components == 1 and self.domain.problem.spin_orbit is None:
            return means[0, 0].real
        a = np.ones(self.domain.dim) * self.least_a.T[..., None]
        matrix = matrices(means, self.components)
        matrix = matrix - held_fixed(spin_orbit_shift(self.domain.problem.spin_orbit, a))
        return namespace(matrix).linalg.eigvalsh((matrix + matrix.conj().mT) / 2)[:, 0]

    def lower_bound(self, part: Callable[[AnyArray], AnyArray] = lambda v: v) -> AnyArray:
        """Gershgorin's, at each point (cells, q), on the Hermitian part of V/ħ or of some `part` of it."""
        values = {index: part(own) for index, own in held_fixed(self.potential).items()}
        rows = [values[j, j].real for j in range(self.components)]
        for j, k in {tuple(sorted(index)) for index in values if index[0] != index[1]}:
            size = abs(values.get((j, k), 0) + values.get((k, j), np.zeros(())).conj()) / 2
            rows[j], rows[k] = rows[j] - size, rows[k] - size
        return reduce(namespace(rows).minimum, rows)

    @cached_property
    def is_gauged_away(self) -> AnyArray:
        """The cells of those layers of a line in which the spin-orbit term M commutes with V and the mass.

        There ψ is taken as exp(−iMx/2a) times a wave with no such term. Scaling absorbs what goes out of
        that wave, whereas an outgoing ψ may have a wavenumber that points inwards.
        """
        layer, spin_orbit = self.domain.layer, held_fixed(self.domain.problem.spin_orbit)
        gauged: AnyArray = np.zeros(len(self.cells), bool)
        if layer is None or spin_orbit is None:
            return gauged
        potential, a = held_fixed((matrices(self.potential, self.components), self.largest_a.T))
        for side, _ in layer.sides:
            behind = layer.scaled_behind(side)
            own = (take(values, np.flatnonzero(behind)) for values in (potential, a))
            gauged = gauged | (behind & commutes(spin_orbit[0], *own))
        return gauged

    def in_layers(self, angle: complex) -> Entries:
        """The `potential` as H has it: continued to scaled coordinates, and with what a gauge leaves."""
        potential, spin_orbit = self._continued(angle), self.domain.problem.spin_orbit
        if self.domain.layer is None or spin_orbit is None:
            return potential
        shift = spin_orbit_shift(spin_orbit, self.largest_a.T[..., None]) * self.is_gauged_away[:, None, None]
        return {
            (j, k): potential.get((j, k), 0) - shift[:, j, k, None] for j, k in np.ndindex(shift.shape[1:])
        }

    def _continued(self, angle: complex) -> Entries:
        """The `potential`, but for its analytic continuation in the cells that have one."""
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


def _called(problem: Problem, index: tuple[int, ...]) -> str:
    return "The potential" if problem.components is None else f"potential[{index[0]}][{index[1]}]"


def checked(values: AnyArray, name: str) -> AnyArray:
    """As far as they are concrete: finite, and of a real type if they are real."""
    if is_traced(values):
        return values
    if not np.isfinite(values).all():
        raise ValueError(f"{name} is NaN or infinite somewhere. Give a finite one.")
    return values if values.imag.any() else values.real


def unlike_mirror(values: Entries, conjugated: bool) -> dict[tuple[int, ...], AnyArray]:
    """For each entry off the diagonal, whether it differs from that of the transpose, or of the adjoint."""
    differs = {}
    for (j, k), own in held_fixed(values).items():
        if j != k:
            mirrored = held_fixed(values.get((k, j), np.zeros(())))
            mirrored = mirrored.conj() if conjugated else mirrored
            differs[j, k] = abs(own - mirrored).max() > _ROUND_OFF * abs(own).max()
    return differs  # type: ignore[return-value]


def why_not_hermitian(potential: Entries) -> str | None:
    """For concrete values, the start of a sentence that names the entry at fault, if there is one."""
    for (j, k), own in potential.items():
        if j == k and np.iscomplexobj(own) and own.imag.any():
            return "With a complex potential" + f"[{j}][{j}]" * (len(potential) > 1)
    for (j, k), differs in unlike_mirror(potential, conjugated=True).items():
        if differs:
            return f"With a potential[{j}][{k}] that is not the conjugate of potential[{k}][{j}],"
    return None


def check_hermitian(potential: Entries) -> None:
    if cause := why_not_hermitian(potential):
        part = "real" if len(potential) == 1 else "Hermitian"
        raise ValueError(f"{cause} H is not Hermitian. Use its {part} part for eigenstates, or `resonances`.")
