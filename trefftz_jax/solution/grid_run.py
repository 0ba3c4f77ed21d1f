"""`GridRun`: the result of a march along the axes of a grid, and the values and integrals of its ψ."""

from collections.abc import Callable
from math import prod
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import Points
from .._tracing import AnyArray, concrete, eagerly, is_traced, namespace, on_host, replaced, take
from .._tracing.values import Tree
from ..dg.norms import square
from ..grid import CellAxis, Equation, Grid
from ..grid.arrays import AtNodes, Psi, broadcast_along, outer, phase_factor
from ..grid.box import label_breaks
from ..grid.interpolant import Interpolant
from ..grid.kinds import kinetic_energy
from ..grid.motion import Motion
from ..grid.occupation import Occupation
from ..grid.replay import Replay, Which, checkpoints
from ..grid.rules import LineRule, weighted
from ..mesh.grids import tensor_points
from ..mesh.locate import cells_on_lattice
from ..mesh.quadrature import cell_rule, order_for, parts_for
from ..problem import Function
from .projections import SampledState, parts_for_state, refuse_wavenumber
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

# A Fourier transform is refused if it would need more quadrature points than this along one axis.
_LONGEST_LINE = 2**17
_NO_BREAKS = np.zeros(0)

Measure = Callable[[Psi, Which], Tree]
"""A function of ψ at a batch of times, whose results have a row for each of them."""


class GridRun(Run):
    """The result of a march along the axes of a grid.

    Its `coefficients` (kept, splittings, …nodes) are the states at the starts of slabs. ψ at any other time
    is found by marching on from the stored state before it.

    Attributes:
        end: ψ at the nodes at t1.
        occupation: Which nodes and modes ψ has occupied. It is None if the run was read from a file.
        stride: If ψ is known at all times, the number of slabs from one stored state (a checkpoint) to the
            next.
    """

    equation: Equation
    end: Complex[AnyArray, "..."]
    occupation: Occupation | None
    stride: int = eqx.field(static=True)

    @property
    def grid(self) -> Grid:
        return self.equation.grid

    @property
    def basis(self) -> Grid:
        return self.grid

    @property
    def unknowns(self) -> int:
        return self.grid.unknowns

    def describe_basis(self) -> str:
        return repr(self.grid)

    @property
    def time_order(self) -> int:
        return 4

    @property
    def damping(self) -> Float[AnyArray, ""]:
        return np.zeros(())

    def last_slab(self) -> Self:
        return replaced(self, coefficients=self.coefficients[:0], slabs=np.zeros(0, int))

    def of_slab(
        self, slab: Int[AnyArray, ""], coefficients: Complex[AnyArray, "..."], end: Psi | None, tally: Tally
    ) -> "GridRun":
        equation = self.equation.of_length(self.clock.length_class(slab))
        alone = dict(clock=self.clock.of_slab(slab), coefficients=coefficients[None], slabs=None, stride=1)
        return replaced(self, **alone, equation=equation, end=end, tally=tally)

    def on_moved_grid(self) -> "GridRun":
        """A concrete run whose cells followed breaks, as a run on a grid built with the moved cells."""
        motion = self.equation.motion
        return (
            replaced(self, equation=self.equation.on(Motion(motion.moved_grid(), {})))
            if motion.shifts
            else self
        )

    def scaled(self, factor: float) -> Self:
        source = self.equation.source and self.equation.source.scaled(factor)
        coefficients, end = (factor * values for values in on_host((self.coefficients, self.end)))
        return replaced(
            self, coefficients=coefficients, end=end, equation=replaced(self.equation, source=source)
        )

    @property
    def largest(self) -> float:
        return float(max(abs(values).max() for values in on_host((self.coefficients, self.end))))

    @property
    def stored(self) -> Int[AnyArray, " kept"]:
        """The index of the slab that each row of `coefficients` belongs to."""
        return checkpoints(self.clock.schedule, self.stride) if self.slabs is None else self.slabs

    def over_states(self, measure: Measure[Tree], t: When, size: int = 0) -> Tree:
        """Compute `measure(psi, which)` over the times `t`, which is one time, a 1D array, or None for t1.

        The times are taken in batches, and `psi` (batch, …nodes) is ψ at the times `t[which]`. `size` is
        about how many numbers `measure` holds for each time, and limits the batch. The result is NaN at times
        that were not kept.
        """
        if t is None:
            return jax.tree.map(lambda a: a[0], measure(self.end[None], np.zeros(1, int)))
        times = namespace(t).ravel(t)
        slab, rows, kept = self.row_of(times)
        if self.slabs is None:
            rows = namespace(slab).searchsorted(self.stored, slab, side="right") - 1
        replay = Replay(self.equation, self.clock, self.coefficients, self.stored, self.end)
        found = replay.measured(measure, times, rows, self.stride, size)

        def finished(values: Inexact[AnyArray, "times ..."]) -> Inexact[AnyArray, "..."]:
            values = namespace(values, kept).where(broadcast_along(kept, -values.ndim), values, np.nan)
            return values if np.ndim(t) else values[0]

        return jax.tree.map(finished, found)

    def _times_of(self, t: When, which: Which) -> Float[AnyArray, " batch"]:
        t = self.clock.t1 if t is None else t
        return take(namespace(t).ravel(t), which)

    def at(self, x: Points, cells: CellOfPoint, t: When, derivative: str | None = None) -> PsiValues:
        slopes = [None, *(range(self.grid.dim) if derivative else ())]

        def values(psi: Psi, points: Points, paired: bool = False) -> PsiValues:
            interpolant = Interpolant(self.equation, psi)
            found = [(interpolant.paired if paired else interpolant.at)(points, slope) for slope in slopes]
            return namespace(found).stack(found, -1)

        if t is None or np.ndim(t) != 1:
            found = self.over_states(lambda psi, _: values(psi, x), t, len(x))
        elif is_traced((self, t, x)):
            found = self.over_states(lambda psi, which: values(psi, take(x, which), paired=True), t)
        else:
            found = self._at_own_times(x, t, values, len(slopes))
        if derivative:
            found = self._with_currents(found, x, cells, t)
        return or_nan(cells[:, None] >= 0, found)

    def _at_own_times(
        self,
        x: Float[NDArray, "p d"],
        t: Float[NDArray, " p"],
        values: Callable[[Psi, Points], PsiValues],
        entries: int,
    ) -> Complex[NDArray, "p entries"]:
        """The values at points that each have their own time.

        Often these are all pairs of a few points and a few times, which are then evaluated as a table.
        """
        times, of_time = np.unique(t, return_inverse=True)
        points, of_point = np.unique(x, axis=0, return_inverse=True)
        if len(times) * len(points) <= 4 * len(x):
            return self.over_states(lambda psi, _: values(psi, points), times, len(points))[of_time, of_point]
        found = np.empty((len(x), entries), complex)
        members = np.split(np.argsort(of_time, kind="stable"), np.cumsum(np.bincount(of_time))[:-1])

        def fill(psi: Psi, which: Which) -> Float[NDArray, " batch"]:
            for own, time in zip(psi, which):
                found[members[time]] = values(own[None], x[members[time]])[0]
            return np.zeros(len(which))

        return found + self.over_states(fill, times)[of_time, None]

    def _with_currents(self, found: PsiValues, x: Points, cells: CellOfPoint, t: When) -> PsiValues:
        """Convert ψ and its partial derivatives to ψ and a(∇ − iqA/ħ)ψ."""
        problem = self.problem
        psi, slopes = found[..., :1], found[..., 1:]
        if problem.vector_potential is not None:
            field = problem.vector_potential.paired(x, self.clock.t1 if t is None else t)
            slopes = slopes - 1j * problem.charge / problem.hbar * field * psi
        a = problem.hbar / (2 * problem.mass_term.located(x, namespace(cells).maximum(cells, 0)))
        return namespace(found, a).concatenate([psi, a * slopes], -1)

    def end_at(self, x: Points) -> Complex[AnyArray, " p"]:
        return Interpolant(self.equation, self.end[None]).at(x)[0]

    def padding(self, axis: int, side: int) -> float | None:
        own = self.grid.axes[axis]
        if not isinstance(own, CellAxis) or not own.ends[side].layer:
            return None
        cells = own.physical_cells
        return float(abs(own.edges[(cells.start, cells.stop)[side]] - own.panels[0][-side]))

    def share_in_layer(self, axis: int, side: int) -> Float[AnyArray, ""]:
        """The peak density at the last node before the layer, relative to the peak along the axis.

        The outflow would overstate it, since what has left the domain may still be in the padding.
        """
        if self.occupation is None or self.padding(axis, side) is None:
            return super().share_in_layer(axis, side)
        own = self.grid.axes[axis]
        density = (self.occupation.densities[axis] / own.weights)[own.physical]
        return density[-side] / (density.max() + (density.max() == 0))

    def _total(self, density: AtNodes, weights: AtNodes) -> Inexact[AnyArray, "batch ..."]:
        """The weighted sum of a density over the axes of space."""
        return (density * weights).sum(tuple(self.grid.places))

    def _rules(self, breaks: list[Float[NDArray, " _breaks"]] | None = None) -> list[LineRule]:
        """A quadrature rule for each axis, which is split at any `breaks` along it."""
        breaks = breaks or [_NO_BREAKS] * self.grid.dim
        return [LineRule.of(self.equation.motion, j, own) for j, own in enumerate(breaks)]

    def _on_rules(self, measure: Measure[Tree], rules: list[LineRule], t: When) -> Tree:
        """Like `over_states`, but `measure` gets ψ on the tensor product of the points of the `rules`."""
        lines = [rule.points() for rule in rules]

        def of_states(psi: Psi, which: Which) -> Tree:
            return measure(Interpolant(self.equation, psi).on_lattice(lines), which)

        return self.over_states(of_states, t, prod(map(len, lines)))

    def probability(self, t: When, region: str | None) -> Float[AnyArray, "*t"]:
        if region is None:
            return self.over_states(lambda psi, _: self._total(square(psi), self.equation.motion.weights), t)
        topology = self.grid.topology
        chosen = topology.region(region)
        if topology.axes is None:
            return self._probability_in_cells(t, chosen)
        rules = self._rules(label_breaks(topology, chosen))
        weights = weighted(
            take(chosen, cells_on_lattice(topology, [rule.points() for rule in rules])), rules, 1
        )
        return self._on_rules(lambda values, _: self._total(square(values), weights), rules, t)

    def _probability_in_cells(self, t: When, chosen: Bool[NDArray, " cells"]) -> Float[AnyArray, "*t"]:
        """The probability in the `chosen` cells of a mesh that is not a tensor grid, by a rule on each cell.

        If they make up more than half the domain, the other cells are integrated and subtracted from the
        total.
        """
        topology = self.grid.topology
        is_large = topology.volumes[chosen].sum() > topology.volumes.sum() / 2
        cells = np.flatnonzero(chosen != is_large)
        rules = []
        for cell in cells[:, None]:
            waves = self.wavelengths(cell, 2 * topology.extents[cell][None]).item()
            order = int(order_for(np.pi * waves, 0.0, 2, 8)) + 1
            rules.append(cell_rule(topology.patches(cells=cell), (order,) * topology.dim))
        points = np.concatenate([np.zeros((0, topology.dim)), *(rule.points[0] for rule in rules)])
        weights = np.concatenate([np.zeros(0), *(rule.weights[0] for rule in rules)])

        def measure(psi: Psi, _: Which) -> Float[AnyArray, " batch"]:
            inside = square(Interpolant(self.equation, psi).at(points)) @ weights if len(cells) else 0.0
            whole = self._total(square(psi), self.equation.motion.weights)
            return whole - inside if is_large else 0 * whole + inside

        return self.over_states(measure, t, len(points))

    def moments(self, t: When, f: Function) -> IntegralPair:
        rules = self._rules()
        dim = self.grid.dim
        parts = (
            1
            if is_traced(f) and f.switching() is None
            else parts_for(ROUGH_SAMPLES[dim - 1], prod(rule.size for rule in rules), dim)
        )
        with eagerly():
            weights = weighted(
                f.on_lattice([rule.points(parts) for rule in rules], np.zeros(1))[0], rules, parts
            )
        plain = outer([rule.weights() for rule in rules])

        def measure(values: Psi, _: Which) -> IntegralPair:
            density = square(values)
            return self._total(density, weights), self._total(density, plain)

        return self._on_rules(measure, rules, t)

    def energies(self, t: When, unit: float) -> IntegralPair:
        equation, weights = self.equation, self.equation.motion.weights

        def measure(psi: Psi, which: Which) -> IntegralPair:
            times = self._times_of(t, which)
            kinetic = (psi.conj() * kinetic_energy(equation, psi, times)).real
            energy = kinetic + equation.potential_energy(psi, times, unit)
            density = self.grid.total(square(psi))
            return self._total(self.grid.total(energy), weights), self._total(density, weights)

        return self.over_states(measure, t)

    def overlap(self, t: When, state: SpatialFunction) -> Complex[AnyArray, "*t"]:
        rules = self._rules()

        def sampled(parts: int) -> SampledState:
            points = tensor_points([rule.points(parts) for rule in rules])
            return state.at(points), outer([rule.weights(parts) for rule in rules]).ravel()

        points = prod(rule.size for rule in rules)
        parts = parts_for_state(sampled, points, self.grid.dim, is_traced((state, rules)))
        weights = weighted(
            sampled(parts)[0].conj().reshape([parts * rule.size for rule in rules]), rules, parts
        )
        return self._on_rules(lambda values, _: self._total(values, weights), rules, t)

    def fourier(self, t: When, k: Float[AnyArray, "p d"]) -> Complex[AnyArray, "..."]:
        """For a traced k the rule resolves twice the grid's highest wavenumber. Beyond that it gives NaN."""
        known = concrete(k)
        reach = 2 * self._wavenumbers() if known is None else abs(known).reshape(-1, self.grid.dim).max(0)
        rules = self._rules()
        parts = [
            int(np.ceil((1 + own / highest) / 1.5)) for own, highest in zip(reach, self._wavenumbers(np.min))
        ]
        if max(rule.size * own for rule, own in zip(rules, parts)) > _LONGEST_LINE:
            refuse_wavenumber(reach.max())

        def measure(psi: Psi, _: Which) -> Complex[AnyArray, "batch p"]:
            interpolant = Interpolant(self.equation, psi)
            x = [rule.points(own) for rule, own in zip(rules, parts)]
            modes = [rules[j].weights(parts[j])[:, None] * interpolant.modes(j, x[j]) for j in range(len(x))]
            return interpolant.summed(lambda j, k: phase_factor(k[:, None] * x[j]) @ modes[j], k)

        result = self.over_states(measure, t, len(k)) / (2 * np.pi) ** (self.grid.dim / 2)
        return result if known is not None else or_nan((abs(k) <= reach).all(-1), result)

    def squared_errors(self, t: When, exact: Function, unit: float) -> IntegralPair:
        rules = [rule.extended(*ends) for rule, ends in zip(self._rules(), self.grid.topology.bounds.T)]
        weights = outer([rule.weights() for rule in rules])

        def measure(values: Psi, which: Which) -> IntegralPair:
            known = (
                exact.on_lattice([rule.points() for rule in rules], self._times_of(t, which))
                + 0 * values.real
            )
            error = self._total(square((known - values) / unit), weights)
            return error, self._total(square(known / unit), weights)

        return self._on_rules(measure, rules, t)

    def _wavenumbers(self, among: Callable = np.max) -> Float[NDArray, " d"]:
        """For each axis, the highest wavenumber that its panels resolve, reduced over them by `among`."""
        return np.array([among(axis.reach) for axis in self.grid.axes])

    def scales(self) -> Scales:
        # Where ψ is large, its wavenumbers are about half the highest that the grid resolves.
        wavenumber = float(self._wavenumbers(np.median).max()) / 2
        frequency = float(np.max(self.equation.a)) * wavenumber**2
        thinnest = min(np.diff(axis.panels[0]).min() for axis in self.grid.axes)
        return Scales(wavenumber, (0.0, frequency), 2 / thinnest)

    def wavelengths(
        self, cells: Int[NDArray, " cells"], edges: Float[NDArray, "cells edges d"]
    ) -> Float[NDArray, "cells edges"]:
        return np.linalg.norm(edges * self._wavenumbers(np.median) / 2, axis=-1) / (2 * np.pi)
