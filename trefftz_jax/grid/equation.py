"""A problem's equation at the nodes of a grid, divided by ħ, and its split among the axes."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Module, namespace, replaced, take
from ..mesh.locate import cells_on_lattice
from ..mesh.quadrature import gauss
from ..problem import Problem, Robin
from ..problem.nonlinear import Response
from .arrays import lying, part, phase_factor
from .box import conditions_on_sides
from .cells import CellAxis
from .fields import Changing, Field, field_of
from .grid import Grid
from .kinetic import Kinetic, kinetic
from .motion import Motion
from .waves import WaveAxis

# The Gauss points with which A is integrated from one node to the next.
_GAUGE_ORDER = 4


class Gauge(NamedTuple):
    """Along one axis, (−i∂ − qA/ħ)² is exp(iχ) (−i∂ − mean)² exp(−iχ), where χ = ∫ (qA/ħ − mean).

    Attributes:
        factor: exp(−iχ) at the nodes.
        mean: Of qA/ħ along each line, if the axis is one of plane waves. For any other it is None, and 0
            above.
    """

    factor: AnyArray
    mean: AnyArray | None


class Split(NamedTuple):
    """The part of V that the maps of the axes hold.

    Attributes:
        lines: For each axis of cells, V along it in each block of the other axes. These have one entry for
            each block in the place of their nodes.
        repeated: V in each block, which every axis's lines hold. It is taken back between the sweeps.
    """

    lines: dict[int, AnyArray]
    repeated: AnyArray

    @classmethod
    def of(cls, potential: AnyArray, grid: Grid) -> "Split":
        """From V (…, nodes). The split is linear in V, so it follows any parameter of V."""
        if grid.dim > 1:
            # A map that absorbed on lines where V does not would need a gain in the kicks, which may
            # overflow.
            potential = potential.real

        def picked(values: AnyArray, indices: dict[int, NDArray]) -> AnyArray:
            for j, index in indices.items():
                place = grid.places[j]
                values = part(values, index if values.shape[place] > 1 else 0 * index, place)
            return values

        anchors = {j: np.array(lines.anchors) for j, lines in enumerate(grid.lines)}
        central = {j: lines.block_of([lines.centre]) for j, lines in enumerate(grid.lines)}
        along_axes = {}
        for j in grid.with_cells:
            line = picked(potential, anchors | {j: np.arange(grid.shape[j])})
            along_axes[j] = line - picked(line, central | {j: np.array([grid.lines[j].centre])}).real
        blocks = picked(potential, anchors)
        return cls(along_axes, blocks - picked(blocks, central))

    def held(self, grid: Grid) -> AnyArray:
        """The sum of it all at the nodes."""
        total = sum(on_nodes(line, grid, j) for j, line in self.lines.items())
        return total - (len(self.lines) - 1) * on_nodes(self.repeated, grid) if grid.has_blocks else total


def on_nodes(by_block: AnyArray, grid: Grid, but: int | None = None) -> AnyArray:
    """Values for each block, repeated for each of its nodes, along all axes `but` one."""
    for j, lines in enumerate(grid.lines):
        if j != but and len(lines.starts) > 1:
            by_block = part(by_block, lines.block_of(np.arange(grid.shape[j])), grid.places[j])
    return by_block


class Equation(Module):
    """iψₜ = Σₖ (−i∂ₖ − qAₖ/ħ) a (−i∂ₖ − qAₖ/ħ) ψ + (V + g f(|ψ|²)) ψ + s, with V, g and s divided by ħ.

    Attributes:
        a: ħ/2m. In 1D on an axis of cells, it is given for each cell.
        impedances: Robin's θ on the low and the high side of each axis, (d, 2); 0 under other conditions.
        nonlinearity, response: g and f.
        split: With a first axis for the distinct lengths of slab, each of which has its own mean of V.
    """

    motion: Motion
    a: AnyArray
    impedances: AnyArray
    bloch: AnyArray | None
    potential: Field
    source: Field | None
    nonlinearity: Field | None
    response: Response
    gauges: tuple[Gauge, ...] | None
    split: Split

    @classmethod
    def of(cls, problem: Problem, motion: Motion, instants: AnyArray) -> "Equation":
        """The maps hold a part of the mean of V over the `instants` (lengths of slab, times)."""
        hbar, grid = problem.hbar, motion.grid
        potential = field_of(problem.potential, hbar, motion)
        mean = np.zeros((1,) * (1 + grid.dim))
        if grid.with_cells:
            mean = potential.at(instants).mean(1)
        thetas = [
            [condition.theta if isinstance(condition, Robin) else 0.0 for condition in sides]
            for sides in conditions_on_sides(problem)
        ]
        nonlinearity = None
        if problem.nonlinearity is not None:
            nonlinearity = field_of(problem._nonlinearity.given, hbar, motion, "nonlinearity")
        gauges = None
        if problem.vector_potential is not None:
            gauges = tuple(_gauge(problem, motion, j) for j in range(grid.dim))
        return cls(
            motion=motion,
            a=hbar / (2 * problem._mass.on(_cells_for_mass(grid))),
            impedances=namespace(thetas).array(thetas),
            bloch=problem.bloch,
            potential=potential,
            source=None if problem.source is None else field_of(problem.source, hbar, motion, "source"),
            nonlinearity=nonlinearity,
            response=problem._response,
            gauges=gauges,
            split=Split.of(mean, grid),
        )

    @property
    def grid(self) -> Grid:
        return self.motion.grid

    def on(self, motion: Motion) -> "Equation":
        """The same values, at the nodes of a grid that has them in the same places."""

        def placed(field: Field | None) -> Field | None:
            return replaced(field, motion=motion) if isinstance(field, Changing) else field

        fields = {name: placed(getattr(self, name)) for name in ("potential", "source", "nonlinearity")}
        return replaced(self, motion=motion, **fields)

    def of_length(self, length: AnyArray) -> "Equation":
        """With only the split for the slabs of one length, by its number."""

        def own(by_length: AnyArray) -> AnyArray:
            return (
                by_length
                if len(by_length) == 1
                else namespace(by_length, length).asarray(by_length)[length][None]
            )

        return replaced(self, split=jax.tree.map(own, self.split))

    def bloch_along(self, j: int) -> AnyArray | None:
        return self.bloch[j] if self.bloch is not None and "xyz"[j] in self.grid.topology.periodic else None

    def a_along(self, j: int) -> AnyArray:
        """ħ/2m at the nodes of an axis, or as one number."""
        axis = self.grid.axes[j]
        return take(self.a, axis.cell_of) if isinstance(axis, CellAxis) and len(self.a) > 1 else self.a[0]

    def kinetic(self, j: int) -> Kinetic:
        """On an axis of cells."""
        axis = self.grid.axes[j]
        assert isinstance(axis, CellAxis)
        a = namespace(self.a).broadcast_to(self.a, len(axis.counts))
        return kinetic(axis, a, self.motion.widening(j), self.impedances[j], self.bloch_along(j))


def _cells_for_mass(grid: Grid) -> NDArray:
    """The mesh's cell in each cell of a single axis. On any other grid the mass is uniform."""
    (axis, *others) = grid.axes
    if others:
        return np.zeros(1, int)
    edges = axis.edges if isinstance(axis, CellAxis) else axis.panels[0]
    return cells_on_lattice(grid.topology, [(edges[1:] + edges[:-1]) / 2])


def _gauge(problem: Problem, motion: Motion, j: int) -> Gauge:
    assert problem.vector_potential is not None
    grid = motion.grid
    axis, place = grid.axes[j], grid.places[j]
    lines = [motion.placed(i, _within_field(other, other.nodes)) for i, other in enumerate(grid.axes)]
    ends = axis.edges[[0, -1]] if isinstance(axis, CellAxis) else axis.panels[0][[0, -1]]
    # A may jump at the edge of a cell, so no integral reaches across one.
    stations = np.union1d(axis.edges if isinstance(axis, CellAxis) else ends, axis.nodes)
    wanted = np.append(np.searchsorted(stations, axis.nodes), len(stations) - 1)
    stations = motion.placed(j, _within_field(axis, stations))
    lengths = (stations[1:] - stations[:-1])[:, None]
    s, weights = gauss(_GAUGE_ORDER)
    lines[j] = (stations[:-1, None] + lengths * s).ravel()
    field = problem.charge / problem.hbar * problem.vector_potential.on_lattice(j, lines, np.zeros(1))[0]
    terms = field * lying((lengths * weights).ravel(), place)
    integrals = part(terms.cumsum(place), _GAUGE_ORDER * wanted - 1, place)
    angle = part(integrals, slice(-1), place)
    if not isinstance(axis, WaveAxis) or axis.standing:
        return Gauge(phase_factor(angle), None)
    mean = part(integrals, slice(-1, None), place) / axis.length
    return Gauge(phase_factor(angle - mean * lying(axis.nodes - axis.low, place)), mean)


def _within_field(axis: object, x: NDArray) -> NDArray:
    """Points, with those beyond the magnetic field moved to its edge. An absorbing layer has no field."""
    if not isinstance(axis, CellAxis):
        return x
    cells = axis.physical_cells
    return x.clip(*axis.edges[[cells.start, cells.stop]]).clip(*axis.limits("vector_potential"))
