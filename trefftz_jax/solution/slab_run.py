"""`SlabRun`: the coefficients of a march on cells, and the values and integrals of ψ that they give."""

from collections.abc import Callable
from math import prod
from typing import NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int, Shaped
from numpy.typing import NDArray

from .._aliases import Points, Times
from .._tracing import (
    AnyArray,
    classify,
    held_fixed,
    in_blocks,
    is_traced,
    namespace,
    on_host,
    replaced,
    take,
)
from .._tracing.values import Tree
from ..basis import Basis, Product
from ..basis.protocol import complete
from ..dg.absorbing import Layer
from ..dg.domain import Domain
from ..dg.norms import square
from ..dg.orders import Orders
from ..dg.sharing import factors
from ..dg.space import Space
from ..grid.arrays import Psi
from ..linalg import Tiling
from ..mesh.locate import locate
from ..mesh.quadrature import Rule, parts_for
from ..problem import Flux, Function
from ..problem.switching import BreakKind
from . import projections
from .run import (
    ROUGH_SAMPLES,
    CellOfPoint,
    IntegralPair,
    PsiValues,
    Run,
    Scales,
    SpatialFunction,
    Tally,
    When,
    or_nan,
)

# The points in one cell are evaluated in patches of one of these sizes, so that few programs are compiled. In
# choosing the size, each patch is counted as costing `_PATCH_OVERHEAD` further points, which is a heuristic.
_PATCH_SIZES = 1, 8, 64, 512
_PATCH_OVERHEAD = 12
# Integrals use a finer rule than the march, `Orders.finer(_FINER)`, and hold about `_SAMPLES` values of ψ at
# once.
_FINER = 2
_SAMPLES = 2**21

_Density = Inexact[AnyArray, "... cells q"]


class SlabTimes(NamedTuple):
    """Where some times lie among the slabs of a run.

    Attributes:
        length: The index of each one's slab length in `Clock.durations`.
        time: The time from the middle of the slab.
        row: The slab's row in the run's coefficients.
        kept: Whether the slab was kept.
    """

    length: Int[AnyArray, "*t"]
    time: Float[AnyArray, "*t"]
    row: Int[AnyArray, "*t"]
    kept: Bool[AnyArray, "*t"]


class SlabRun(Run):
    """The result of a march on cells, for a scalar ψ.

    Its `coefficients` (kept, cells, n) multiply the n basis functions of each cell. A run on several devices
    may have unused cells at the end.
    """

    flux: Flux
    space: Space
    layer: Layer | None = eqx.field(static=True)
    orders: Orders = eqx.field(static=True)
    _has_fixed_rule: bool = eqx.field(static=True, repr=False, default=False)

    @property
    def domain(self) -> Domain:
        """The problem's cells together with those of any absorbing layer."""
        return Domain(self.problem, self.layer)

    @property
    def basis(self) -> Basis:
        return self.space.basis.value

    @property
    def unknowns(self) -> int:
        return len(self.space.classes.of) * self.space.functions

    def describe_basis(self) -> str:
        return f"{type(self.basis).__name__}, {self.space.functions} per cell"

    @property
    def time_order(self) -> int:
        return self.orders.time + 2

    @property
    def damping(self) -> Float[AnyArray, ""]:
        return 2 * on_host(self.tally.losses).sum()

    def last_slab(self) -> Self:
        slabs = np.array([self.clock.schedule.steps - 1])
        return replaced(self, coefficients=self.coefficients[-1:], slabs=slabs)

    def of_slab(
        self, slab: Int[AnyArray, ""], coefficients: Complex[AnyArray, "..."], end: Psi | None, tally: Tally
    ) -> "SlabRun":
        space = self.space.of_length(self.clock.length_class(slab))
        return replaced(
            self, clock=self.clock.of_slab(slab), space=space, coefficients=coefficients[None], tally=tally
        )

    def scaled(self, factor: float) -> Self:
        linear = np.arange(self.coefficients.shape[-1]) < self.space.width
        return replaced(self, coefficients=on_host(self.coefficients) * np.where(linear, factor, 1))

    @property
    def largest(self) -> float:
        return float(abs(on_host(self.coefficients)[..., : self.space.width]).max())

    def find(self, t: When) -> SlabTimes:
        """Where the times `t` lie among the slabs. None stands for t1."""
        clock = on_host(self.clock)
        if t is None:
            length = clock.length_class(clock.schedule.steps - 1)
            return SlabTimes(length, clock.durations[length] / 2, len(self.coefficients) - 1, True)
        slab, row, kept = self.row_of(t)
        return SlabTimes(clock.length_class(slab), t - clock.centre(slab), row, kept)

    def _values(
        self,
        offsets: Float[AnyArray, "patches q d"],
        patches: Int[NDArray, "..."],
        cells: Int[AnyArray, "..."],
        t: When,
        derivative: str | None,
    ) -> PsiValues:
        """`Space.evaluate` for `cells` and `t` broadcast together; NaN at times that were not kept."""
        length, time, row, kept = self.find(t)
        shape = np.broadcast_shapes(np.shape(cells), () if t is None else np.shape(t))

        def each(value: Shaped[AnyArray, "..."]) -> Shaped[AnyArray, " flat"]:
            return namespace(value).broadcast_to(value, shape).ravel()

        xp = namespace(self.coefficients, row, cells)
        coefficients = xp.asarray(self.coefficients)[each(row), each(cells)]
        length, time = (each(value) if np.ndim(value) else value for value in (length, time))
        values = self.space.evaluate(
            offsets, each(patches), each(cells), length, time, coefficients, derivative
        )
        values = values.reshape(*shape, *values.shape[1:])
        return values if kept is True else or_nan(kept[..., None, None], values)

    def in_cells(
        self,
        cells: Int[AnyArray, " cells"],
        x: Float[AnyArray, "cells q d"],
        t: When,
        derivative: str | None = None,
    ) -> PsiValues:
        """ψ at points x in the domain's `cells`, which are broadcast with t.

        The result is (…, q, 1), or has more entries on its last axis for a `derivative`, as in
        `Space.evaluate`.
        """
        offsets = x - take(self.domain.centres, cells)[:, None]
        return self._values(offsets, np.arange(len(x)), cells, t, derivative)

    def at(self, x: Points, cells: CellOfPoint, t: When, derivative: str | None = None) -> PsiValues:
        xp = namespace(cells)
        values = self._in_domain(
            x, xp.where(cells < 0, -1, xp.asarray(self.domain.inside)[cells]), t, derivative
        )
        if derivative != "space" or not self.problem.field_is_timed:
            return values
        drift = self._field_change(x, self.clock.t1 if t is None else t) * self._a_at(x, xp.maximum(cells, 0))
        psi, fluxes = values[..., :1], values[..., 1:]
        return namespace(values, drift).concatenate([psi, fluxes - 1j * drift * psi], -1)

    def _field_change(self, x: Float[AnyArray, "... d"], t: Times) -> Float[AnyArray, "... d"]:
        """q(A − A₀)/ħ at points and times, which are broadcast together.

        A₀ is the static part of A, and the only part that the basis functions' covariant gradient includes.
        """
        problem = self.problem
        assert problem.vector_potential is not None
        change = problem.vector_potential.paired(x, t) - problem.vector_potential.at(x)
        return problem.charge / problem.hbar * change

    def _a_at(self, x: Float[AnyArray, "m ... d"], cells: Int[AnyArray, " m"]) -> Float[AnyArray, "m ... #d"]:
        """ħ/2m along each axis, at points in the mesh's cells."""
        mass = self.problem.mass_term
        return self.problem.hbar / (2 * (mass.located if is_traced(cells) else mass.at)(x, cells))

    def end_at(self, x: Points) -> Complex[AnyArray, " p"]:
        cells = locate(self.domain.mesh, x)
        values = self._in_domain(x, cells, None, None)[:, 0]
        return namespace(values).where(cells < 0, 0, values)

    def padding(self, axis: int, side: int) -> float | None:
        own = axis, 2 * side - 1
        return (
            self.layer.padding(own).depth
            if self.layer is not None and own in dict(self.layer.sides)
            else None
        )

    def _in_domain(self, x: Points, cells: CellOfPoint, t: When, derivative: str | None) -> PsiValues:
        """Like `at`, but `cells` are numbered in the `domain`, which includes any absorbing layer."""
        paired = t if t is not None and np.ndim(t) == 1 else None
        if is_traced((cells, paired)):
            alike = np.arange(len(x))
        else:
            alike = cells if paired is None else classify(cells, paired.view(int))[0]
        tiling = Tiling.of(alike, _PATCH_OVERHEAD, _PATCH_SIZES)
        first = tiling.members[:, 0]
        owners = namespace(cells).maximum(take(cells, first), 0)
        times = t if paired is None else take(paired, first)
        values = self.in_cells(owners, tiling.tile(x), times, derivative)
        values = values.reshape(*values.shape[:-3], -1, values.shape[-1])[..., tiling.slots, :]
        return or_nan(cells[:, None] >= 0, values)

    @property
    def fine_orders(self) -> tuple[int, ...]:
        """The number of Gauss points along each axis of `rule`."""
        return self.orders.finer(_FINER).space

    @property
    def rule_size(self) -> int:
        """The number of points of `rule` over all cells, before any cell is cut into parts."""
        return self.problem.mesh.n_cells * prod(self.fine_orders)

    @property
    def parts_for_jumps(self) -> int:
        """Into how many parts per axis `rule` cuts each cell for an integrand that may have jumps."""
        dim = self.problem.mesh.dim
        return parts_for(ROUGH_SAMPLES[dim - 1], self.rule_size, dim)

    def _rule_of_kinds(self, parts: int) -> tuple[Rule, Int[NDArray, " cells"]]:
        """The rule on each class of congruent cells, relative to the centre; and the class of each cell."""
        domain = self.domain
        classes = self.space.classes
        rules = factors.rules(domain, classes.first, self.fine_orders, self.space.split, parts)
        rule = factors.joined(rules)
        if self._has_fixed_rule:
            centres = take(domain.centres, classes.first)[:, None]
            rule = Rule(
                rule.points + (held_fixed(rule.points + centres) - rule.points - centres),
                held_fixed(rule.weights),
            )
        return rule, classes.of[domain.inside]

    def with_fixed_rule(self) -> "SlabRun":
        """A copy whose quadrature points have no derivative when nodes move with the jumps of V.

        This is for integrals against a function, whose own jumps do not move with those nodes. ψ is
        continuous at such nodes, so holding the rule fixed loses no part of the derivative.
        """
        return replaced(self, _has_fixed_rule=self.problem.follows_breaks)

    def rule(self, parts: int = 1) -> Rule:
        """The quadrature rule on the problem's own cells, each cut into `parts` along every axis."""
        rule, kinds = self._rule_of_kinds(parts)
        return Rule(self.domain.place(self.domain.inside, rule.points, kinds), take(rule.weights, kinds))

    def reduced(
        self,
        measure: Callable[[PsiValues, Times], Tree],
        t: When,
        derivative: str | None = None,
        parts: int = 1,
    ) -> Tree:
        """Compute `measure(values, t)` at one time, or stacked over a 1D array of times.

        `values` is ψ (…, cells, q, 1) at the points of `rule`, with more entries on its last axis for a
        `derivative`. The t that `measure` gets is broadcast against (…, cells, q).
        """
        rule, kinds = self._rule_of_kinds(parts)
        cells = self.domain.inside

        def at(times: When) -> Tree:
            column = times[:, None] if times is not None and np.ndim(times) else times
            values = self._values(rule.points, kinds, cells, column, derivative)
            return measure(values, self.clock.t1 if times is None else times[..., None, None])

        at_once = max(1, _SAMPLES // (len(cells) * rule.weights.shape[1]))
        return in_blocks(at, (t,), at_once) if t is not None and np.ndim(t) else at(t)

    def integrals(
        self,
        integrands: Callable[[PsiValues, Times], Tree],
        t: When,
        derivative: str | None = None,
        parts: int = 1,
    ) -> Tree:
        """Integrate `integrands(values, t)` over the problem's cells. It is called as in `reduced`."""
        rule, kinds = self._rule_of_kinds(parts)
        weights = take(rule.weights, kinds)

        def integrated(values: PsiValues, t: Times) -> Tree:
            return jax.tree.map(lambda density: (weights * density).sum((-2, -1)), integrands(values, t))

        return self.reduced(integrated, t, derivative, parts)

    def probability(self, t: When, region: str | None) -> Float[AnyArray, "*t"]:
        chosen = 1 if region is None else self.problem.mesh.topology.region(region)[:, None]
        return self.integrals(lambda values, _: chosen * square(values[..., 0]), t)

    def moments(self, t: When, f: Function) -> IntegralPair:
        run = self.with_fixed_rule()
        parts = 1
        if (found := f.switching()) is not None and (found[0].kinds <= BreakKind.KINK).any():
            parts = self.parts_for_jumps
        weight = f.at(run.rule(parts).points)

        def integrands(values: PsiValues, _: Times) -> tuple[_Density, _Density]:
            density = square(values[..., 0])
            return weight * density, density

        return run.integrals(integrands, t, parts=parts)

    def energies(self, t: When, unit: float) -> IntegralPair:
        problem = self.problem
        domain = self.domain

        def integrands(values: PsiValues, t: Times) -> tuple[_Density, _Density]:
            psi, applied = values[..., 0], values[..., 1]
            times = t[..., 0, 0] if np.ndim(t) else t
            if problem.iterated_terms:
                applied = applied + domain.potential(self.rule().points, domain.inside, times) * psi
            if problem.nonlinearity is not None:
                g = domain.nonlinearity(self.rule().points, domain.inside, times)
                applied = applied + g * problem.density_response.mean(square(unit * psi)) * psi
            return (applied * psi.conj()).real, square(psi)

        energy, probability = self.integrals(integrands, t, "energy")
        return energy + (self._energy_of_field_change(t) if problem.field_is_timed else 0), probability

    def _energy_of_field_change(self, t: When) -> Float[AnyArray, "*t"]:
        """∫ a|(D₀ − iδ)ψ|² − a|D₀ψ|², where D₀ is the basis's covariant gradient and δ is `_field_change`."""
        points = self.rule().points
        a = self._a_at(points, np.arange(len(points)))

        def integrand(values: PsiValues, t: Times) -> _Density:
            psi, change = values[..., :1], self._field_change(points, t)
            return (change * (a * change * square(psi) - 2 * (psi.conj() * values[..., 1:]).imag)).sum(-1)

        return self.integrals(integrand, t, "space")

    def overlap(self, t: When, state: SpatialFunction) -> Complex[AnyArray, "*t"]:
        return projections.overlap(self.with_fixed_rule(), t, state)

    def fourier(self, t: When, k: Float[AnyArray, "p d"]) -> Complex[AnyArray, "..."]:
        return projections.fourier(self, t, k)

    def squared_errors(self, t: When, exact: Function, unit: float) -> IntegralPair:
        points = self.rule().points

        def integrands(values: PsiValues, t: Times) -> tuple[_Density, _Density]:
            known = exact.at(points, t)
            return square((known - values[..., 0]) / unit), square(known / unit)

        return self.integrals(integrands, t)

    def scales(self) -> Scales:
        cells = self.space.cells._replace(duration=0 * self.space.cells.a)
        reach = jax.device_get(complete(self.basis, cells))
        assert reach.frequencies is not None
        frequencies = np.min(reach.frequencies[0]), np.max(reach.frequencies[1])
        # Giving the thinnest cell two pixels keeps narrow barriers visible.
        radius = np.asarray(cells.radius)
        return Scales(
            np.max(reach.wavenumber), frequencies, max(1 / radius.min(), reach.degree / np.median(radius))
        )

    def wavelengths(
        self, cells: Int[NDArray, " cells"], edges: Float[NDArray, "cells edges d"]
    ) -> Float[NDArray, "cells edges"]:
        domain, basis, classes = self.domain, self.basis, self.space.classes
        kinds = domain.cells(classes.first, basis)
        if isinstance(basis, Product):
            reaches = [(f.reach(basis.along(kinds, j)), edges[..., j]) for j, f in enumerate(basis.factors)]
        else:
            reaches = [(basis.reach(kinds), np.linalg.norm(edges, axis=-1))]

        waves = np.zeros(edges.shape[:2])
        for reach, lengths in reaches:
            k, decay = (
                np.broadcast_to(bound, len(classes.first))[classes.of[domain.inside[cells]], None]
                for bound in (reach.wavenumber, reach.decay)
            )
            # A steep decay ends within a thin boundary layer, so it needs fewer points than a wave does.
            phase = k * lengths + np.sqrt(decay * lengths)
            of_polynomials = reach.degree / 8 * (lengths > 1e-6 * lengths.max(1, keepdims=True))
            waves = np.maximum(waves, np.hypot(phase / (2 * np.pi), of_polynomials))
        return waves


def on_cells(run: Run) -> SlabRun:
    """Narrow the type of a run that is known to be a scalar march on cells."""
    assert isinstance(run, SlabRun)
    return run
