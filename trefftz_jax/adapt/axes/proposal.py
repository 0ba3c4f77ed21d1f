"""The grid that the search will try next, and how it changes in the light of a run.

The constants in this module are heuristics that decide where the search starts and how it moves.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ..._tracing import on_host
from ...grid import Calibration, CellAxis, Grid, Lines, WaveAxis
from ...grid.axis import Axis
from ...grid.box import conditions_on_sides, kind_of
from ...grid.slab_maps import halvings_for
from ...mesh.clock import Clock, Schedule
from ...problem import Open, Problem
from ...problem.components import entries
from ...solution import GridRun, Run
from ...survey import Timeline
from ...survey.exterior import ExteriorSampler
from ..aliases import AxisDensity, ModeShares
from .data import DataSurvey
from .features import Features
from .guess import first_extents
from .resize import Extent, Interval, extent_seen, refitted, scaled
from .sides import Depths, OpenSide, SidePair, earlier_padding, opened
from .splitting import detunings, largest_jump, with_splitting

# The most nodes in a cell, if ψ is smooth within the cells and if it is not.
_MOST_NODES = 28, 20
# The fewest steps of a run in 1D, 2D and 3D.
_FEWEST_STEPS = 32, 16, 8
# In one step, the standard deviation of the kinetic energy may advance the phase by this many radians.
_LONGEST_STEP = 1.5
# A source may have jumps, and so very high wavenumbers. It alone may ask for at most this many steps.
_MOST_FOR_SOURCE = 10_000
# A rough function is sampled at about this many points along each axis in 1D, 2D and 3D, or at fewer if it
# depends on time. Each node gets at least `_FEWEST_PARTS` samples.
_SAMPLES = 2**14, 1024, 160
_TIMED_SAMPLES = 2**12, 256, 64
_FEWEST_PARTS = 3
# If small features need more waves than this along an axis, in 1D, 2D and 3D, the axis gets cells instead.
_MANY_WAVES = 1024, 200, 100
# An axis that resolves ψ is replaced only by one with less than this share of its nodes.
_WORTH_SHRINKING = 0.85
# A jump of W by this many times the grid's highest kinetic energy would take very many steps and nodes.
_HARD_WALL = 100.0
# A layer is designed to reflect this many orders of magnitude less than the tolerance.
_SPARE_DIGITS = 1.5
# Where the terms are not constant behind a side, its padding spans at least this many radians of the shortest
# waves.
_LEAST_PADDING = 20.0
# Earlier stages that are solved again get this multiple of the padding needed, since more stages may follow.
_SPARE_PADDING = 1.5
# In 1D, the maps hold the whole matrix V if there are at most this many unknowns: for a smooth W, and for one
# with jumps.
_MOST_JOINT = 300, 1500


class Proposal:
    """The axes of the next grid, and what is known so far about the solution.

    Args:
        problem: A concrete problem.
        tol: The relative error to aim for.
        paddings: The paddings behind open sides that a later stage needs.

    Attributes:
        axes: The axes, including their paddings and layers.
        sides: For each axis, its two ends: an `OpenSide` where there is a layer, and None elsewhere.
        densities: For each axis, some points and the largest probability per unit length seen at them.
        frequency: Roughly the highest kinetic energy over ħ at which ψ is large.
        energy_spread: The standard deviation of the kinetic energy over ħ.
        jump: The largest jump of W/ħ that ψ meets.
        offset: How far the components' energies over ħ may be from their common zero in the maps.
        detuning: The largest difference of V/ħ between coupled components, which the steps must resolve.
        sampling: A factor on the number of samples of a rough function.
        is_rough: Whether V has jumps that no cell edges follow.
        may_shrink: Whether axes may still be made smaller. That ends once a comparison finds them too coarse.
    """

    def __init__(
        self, problem: Problem, clock: Clock, timeline: Timeline | None, tol: float, paddings: Depths
    ) -> None:
        self.problem = problem
        self.clock = clock
        self.tol = tol
        self.topology = topology = problem.mesh.topology
        self.span = float(clock.t1 - clock.t0)
        self.negligible = tol / (100 * self.span)
        self.a = float(problem.hbar / (2 * problem.mass_term.lightest))
        self.features = Features(problem, clock, timeline, self.negligible)
        self._cell_edges = [
            np.union1d(breaks, self.features.boundary_layers(j, self.a, tol))
            for j, breaks in enumerate(self.features.breaks)
        ]
        self.initial = DataSurvey.initial(problem, tol / 4)
        # A source hardly radiates its short waves, so they are far weaker in ψ than in the source itself.
        self.source: DataSurvey | None = None
        if problem.source is not None:
            self.source = DataSurvey.of_functions(
                problem, problem.source, self.features.times, min(10 * tol, 0.1)
            )
        self.conditions = conditions_on_sides(problem)
        self._paddings = {
            (j, side): paddings.get((j, side)) or earlier_padding(problem, j, side, tol / 10)
            for j, side in np.ndindex(topology.dim, 2)
            if isinstance(self.conditions[j][side], Open)
        }
        self.is_rough = self.features.has_unaligned_jumps
        self.sampling = 1
        self.may_shrink = True
        self.jump = self.offset = self.detuning = 0.0
        self.sides: list[list[OpenSide | None]] = [[None, None] for _ in range(topology.dim)]
        self.densities = self.initial.densities()
        self._set_frequencies(self.initial.spreads)
        self._extents = first_extents(problem, self.initial, self.source, self.a, clock)
        self.axes: list[Axis] = [
            self._axis(j, extent, needs_cells=self._inherits(j)) for j, extent in enumerate(self._extents)
        ]

    def _set_frequencies(self, spreads: Float[NDArray, "d 2"]) -> None:
        """Set the kinetic frequencies from the mean and standard deviation of each axis's wavenumber."""
        means, deviations = abs(spreads).T
        self.frequency = self.a * float(((means + 3 * deviations) ** 2).sum()) + 1 / self.span
        self.energy_spread = self.a * float(
            np.linalg.norm(deviations * np.hypot(2 * means, np.sqrt(2) * deviations))
        )

    @property
    def fewest_steps(self) -> float:
        """A lower bound on the number of steps.

        In one step ψ must move by less than its width, and no jump, detuning or source may advance its phase
        by more than 2π.
        """
        steps = (
            max(self.energy_spread / _LONGEST_STEP, max(self.jump, self.detuning) / (2 * np.pi)) * self.span
        )
        if self.source is not None:
            frequency = self.a * max(extent.wavenumber for extent in self.source.extents) ** 2
            steps = max(steps, min(frequency * self.span / (2 * np.pi), _MOST_FOR_SOURCE))
        fewest = _FEWEST_STEPS[self.topology.dim - 1]
        # In 3D a step is costly, and a static, smooth V on axes of waves often needs very few.
        is_simple = not (
            self.problem.terms_needing_polynomials
            or self.jump
            or any(isinstance(a, CellAxis) for a in self.axes)
        )
        return max(steps, fewest / 2 if is_simple and self.topology.dim == 3 else fewest)

    @property
    def has_hard_wall(self) -> bool:
        """Whether W has a jump so high that ψ decays behind it within a small part of the node spacing."""
        wavenumbers = [np.pi * axis.size / axis.weights[axis.physical].sum() for axis in self.axes]
        return self.jump > _HARD_WALL * self.a * float(np.square(wavenumbers).sum())

    def interval(self, j: int) -> Interval:
        low, high = (kind_of(condition) for condition in self.conditions[j])
        most = _MOST_NODES[self.is_rough]
        start, end = self.topology.bounds[:, j]
        return Interval(start, end, (low, high), self._cell_edges[j], most)

    def _inherits(self, j: int) -> bool:
        """Whether another stage has fixed the padding behind an open side of that axis."""
        return any(self._paddings.get((j, side)) is not None for side in (0, 1))

    def _axis(
        self, j: int, extent: Extent, needs_cells: bool = False, most: float = np.inf
    ) -> WaveAxis | CellAxis:
        """An axis for an extent: of waves if possible, and otherwise of cells.

        Cells start from a wavenumber of at most `most`, since each can be refined separately later. They
        replace a large number of waves only while axes may still shrink, so that needless cells can be
        removed.
        """
        interval = self.interval(j)
        needs_cells = needs_cells or self.problem.mass_term.varies
        waves = None if needs_cells else interval.waves(extent, is_centred=self.is_rough)
        if waves is not None and waves.standing and (j,) in entries(self.problem.spin_orbit):
            # The slope of a sine is not a sum of a few sines.
            waves = None
        encloses_flux = interval.kinds[0] == "periodic" and self.problem.vector_potential is not None
        if encloses_flux:
            # The flux through the period differs from line to line, which only plane waves can follow.
            waves = replace(interval, breaks=np.zeros(0)).waves(extent, self.is_rough)
            assert waves is not None
            return waves
        if waves is not None and not (
            self.may_shrink and self.is_rough and waves.count > _MANY_WAVES[self.topology.dim - 1]
        ):
            return waves
        extent = self._extents[j] = extent._replace(
            lowest=max(extent.lowest, -most), highest=min(extent.highest, most)
        )
        return self._opened(j, interval.cells(extent), extent.wavenumber)

    def _opened(self, j: int, axis: CellAxis, wavenumber: float) -> CellAxis:
        """The axis with layers for waves up to that wavenumber. A side keeps its layer if that is enough."""
        for number, condition in enumerate(self.conditions[j]):
            side = self.sides[j][number]
            if isinstance(condition, Open) and (side is None or wavenumber > 1.3 * side.highest):
                self.sides[j][number] = self._side(j, number, condition, wavenumber)
        return opened(axis, self.sides[j], _MOST_NODES[self.is_rough])

    def _side(self, j: int, number: int, condition: Open, wavenumber: float) -> OpenSide:
        """Design the padding and the layer for the low (0) or the high side (1) of axis j."""
        inherited = self._paddings[j, number]
        # The layer must also absorb the waves that earlier stages have sent out, so their time counts too.
        earlier = sum(
            float(run.clock.t1 - run.clock.t0) for run in self._earlier_runs if inherited is not None
        )
        clock = Clock(self.clock.t0 - earlier, self.clock.t1, Schedule(1))
        behind = ExteriorSampler(self.problem, clock, self.features.times, j, 2 * number - 1, condition)
        exterior = behind.exterior(wavenumber, self.negligible, reached=2 * self.a * wavenumber * earlier)
        padding = (
            0.0
            if exterior.is_flat
            else min(max(exterior.padding, _LEAST_PADDING / wavenumber), exterior.horizon)
        )
        digits = _SPARE_DIGITS - np.log10(min(self.tol, 0.03))
        if (before := self.sides[j][number]) is not None:
            padding, digits = max(padding, before.padding), before.digits
        typical = condition.wavenumber or self.initial.wavenumber
        if typical * np.ptp(self.topology.bounds, axis=0).max() < 1:
            typical = 0.0
        padding = padding if inherited is None else inherited
        return OpenSide(
            behind, exterior, padding, digits, typical / condition.band, wavenumber, inherited is not None
        )

    def grid(self, steps: float) -> Grid:
        """Build the grid from the axes, with its sampling and its splitting, for about this many steps."""
        grid = Grid(self.topology, tuple(self.axes), (), "Strang", 0, components=self.problem.value_shape)
        densities = self._densities_on(grid)
        if self.features.has_unaligned_jumps or self.features.missed(grid, densities) > self.tol / 10:
            is_scanned = self.problem.potential_term.varies and not self.problem.potential_term.is_timed
            samples = (_SAMPLES if is_scanned else _TIMED_SAMPLES)[grid.dim - 1]
            axes = [
                replace(axis, parts=self.sampling * max(_FEWEST_PARTS, samples // int(axis.physical.sum())))
                for axis in self.axes
            ]
            grid = replace(grid, axes=tuple(axes))
        features = self.features
        grid = self._with_splitting(grid, densities)
        if grid.scheme == "Strang":
            self.jump = largest_jump(grid, self.problem, features.times, densities, self.tol)
        self.offset, detuning = detunings(grid, self.problem, features.times, densities, self.tol**2)
        is_exact = grid.dim == 1 and grid.joint and not self.problem.potential_term.is_timed
        if self.problem.couplings and not is_exact:
            # No wave on the grid can make up for a detuning beyond its kinetic energy.
            self.detuning = min(detuning, self.a * sum(axis.reach.max() ** 2 for axis in grid.axes))
        return self.for_steps(grid, steps)

    def _with_splitting(self, grid: Grid, densities: list[AxisDensity]) -> Grid:
        """The grid with its split of V, its scheme, and the axes whose maps mix the components.

        Spin–orbit coupling needs such maps. In 1D they can also hold all of V, which avoids any splitting.
        """

        def split(joint: list[int]) -> Grid:
            survey = self.features.times, densities, self.features.breaks, self.negligible
            return with_splitting(replace(grid, joint=tuple(joint)), self.problem, *survey)

        best = split([j for j in grid.with_cells if (j,) in entries(self.problem.spin_orbit)])
        may_join = grid.dim == 1 and self.problem.couplings and not best.joint
        return (
            split(grid.with_cells)
            if may_join and grid.unknowns <= _MOST_JOINT[best.scheme == "Strang"]
            else best
        )

    def _densities_on(self, grid: Grid) -> list[AxisDensity]:
        return [np.interp(axis.nodes, *own) * axis.weights for axis, own in zip(grid.axes, self.densities)]

    def overlooks_a_feature(self, grid: Grid) -> bool:
        """Whether ψ has turned out to go where the nodes miss a narrow part of V."""
        return not grid.takes_means and self.features.missed(grid, self._densities_on(grid)) > self.tol / 3

    def for_steps(self, grid: Grid, steps: float) -> Grid:
        """The grid with the halvings and the degree that make its maps accurate at this many steps."""
        total = (
            self.frequency + self.offset * bool(grid.with_cells) + self._spin_orbit_frequency
        ) * self.span
        # The maps' error is in the high-frequency tail of ψ, which is about a hundred times weaker than ψ.
        linear, cubic = (halvings_for(total / steps, total, degree, 3 * self.tol) for degree in (1, 3))
        fewest = grid.method.fewest_halvings
        if grid.scheme == "Strang" or (self.problem.source is not None and linear <= fewest + 1):
            return replace(grid, halvings=max(linear, fewest), degree=1)
        return replace(grid, halvings=max(cubic, fewest) if grid.with_cells else 0, degree=3)

    @property
    def _spin_orbit_frequency(self) -> float:
        """Roughly the largest spin–orbit frequency ‖M‖k, with k including the shift of the band's minimum."""
        speed = sum(np.linalg.norm(own, 2) for own in entries(self.problem.spin_orbit).values())
        return float(
            speed
            * (np.sqrt(self.frequency / self.a) + speed * self.problem.mass_term.heaviest / self.problem.hbar)
        )

    def learn(self, run: GridRun, is_accurate: bool) -> None:
        """Note where ψ has been in a run. If the run `is_accurate` enough, note its energies too."""
        grid, occupation = run.grid, run.occupation
        assert occupation is not None
        self.densities = [
            (axis.nodes, own / axis.weights) for axis, own in zip(grid.axes, occupation.densities)
        ]
        if not is_accurate:
            return
        spreads = self.initial.spreads.copy()
        for j, (axis, spectrum) in enumerate(zip(grid.axes, occupation.spectra)):
            k = _typical_wavenumber(axis, spectrum)
            spreads[j, 1] = max(spreads[j, 1], np.sqrt(max(k**2 - spreads[j, 0] ** 2, 0)) / 2)
        self._set_frequencies(spreads)

    def resize(self, run: GridRun, amplitude: float, may_shrink: bool, may_grow: bool) -> bool:
        """Fit each axis to where ψ was in a run, ignoring a part of ψ with that relative amplitude.

        An axis changes only if it `may_shrink` and becomes much smaller, or if it `may_grow` and was too
        small. Returns whether any axis has changed.
        """
        before = list(self.axes)
        occupation = run.occupation
        assert occupation is not None
        negligible = amplitude**2 * float(occupation.peak) / len(self.axes)
        self.is_rough |= run.grid.scheme == "Strang" and run.grid.takes_means
        for j, (axis, density, spectrum) in enumerate(
            zip(self.axes, occupation.densities, occupation.spectra)
        ):
            sides, extent = list(self.sides[j]), self._extents[j]
            if isinstance(axis, WaveAxis):
                self._extents[j] = extent_seen(axis, density, spectrum, negligible)
                self.axes[j] = self._axis(j, self._extents[j], most=1.2 * axis.reach[0])
            else:
                assert isinstance(axis, CellAxis)
                fitted = refitted(axis, spectrum, negligible, self.interval(j), may_shrink)
                at_sides = 2 * (fitted.panels[1] - 4) / np.diff(fitted.panels[0])
                self.axes[j] = self._opened(j, fitted, max(self._extents[j].wavenumber, *at_sides[[0, -1]]))
            is_smaller = may_shrink and self.axes[j].size < _WORTH_SHRINKING * axis.size
            if not (is_smaller or (may_grow and axis.unresolved(density, spectrum) > negligible)):
                self.axes[j], self.sides[j], self._extents[j] = axis, sides, extent
        return self.axes != before

    def refine(self, factor: float) -> None:
        """Multiply the number of nodes of every axis by a factor."""
        self.axes = [scaled(axis, factor) for axis in self.axes]

    def improve_sides(self, growth: float) -> None:
        """Make every layer reflect less, and widen the paddings by the factor `growth`."""
        self.sides = [[side and side.improved(growth) for side in own] for own in self.sides]
        self.axes = self.with_sides(self.axes, self.sides)

    def with_sides(self, axes: Sequence[Axis], sides: Sequence[SidePair]) -> list[Axis]:
        """The axes with the paddings and the layers of these sides. An axis of waves has none."""
        most = _MOST_NODES[self.is_rough]
        return [opened(a, own, most) if isinstance(a, CellAxis) else a for a, own in zip(axes, sides)]

    def with_degraded_sides(self, grid: Grid, flat: bool) -> Grid:
        """The grid with worse layers behind the open sides that are `flat`, or behind those that are not."""
        sides = [[s.degraded() if s and s.exterior.is_flat == flat else s for s in own] for own in self.sides]
        return with_axes(grid, self.with_sides(grid.axes, sides))

    @property
    def _inherited(self) -> dict[tuple[int, int], OpenSide]:
        sides = {(j, number): self.sides[j][number] for j, number in self._paddings}
        return {place: side for place, side in sides.items() if side is not None and side.is_inherited}

    @property
    def has_inherited(self) -> bool:
        """Whether another stage has fixed the padding behind some side."""
        return bool(self._inherited)

    @property
    def _earlier_runs(self) -> tuple[Run, ...]:
        return on_host(self.problem.initial.runs) if self.problem.initial_function is None else ()

    def wrongly_absorbed(self, run: GridRun) -> float:
        """The relative amplitude that a layer has absorbed, here or earlier, although it could come back."""
        earlier = self._earlier_runs
        runs = (*earlier, run) if earlier else ()
        short = [place for place, side in self._inherited.items() if side.falls_short]
        return float(np.sqrt(max((own.share_in_layer(*place) for place in short for own in runs), default=0)))

    def paddings_for_earlier_runs(self) -> Depths:
        """The paddings with which earlier stages would keep every wave that this stage can bring back."""
        return {
            place: _SPARE_PADDING * max(side.exterior.padding, side.padding)
            for place, side in self._inherited.items()
            if side.exterior.padding
        }

    def calibration(self, splitting: float, strength: float, limit: float) -> Calibration:
        lowest = [side.lowest for own in self.sides for side in own if side is not None]
        if not lowest:
            return Calibration(splitting, strength, limit)
        return Calibration(splitting, strength, limit, self.a * self.span, max(lowest) or np.inf)


def with_axes(grid: Grid, axes: Sequence[Axis]) -> Grid:
    """The grid with other axes, and with V split along the nearest of their lines."""
    return replace(grid, axes=tuple(axes), lines=tuple(map(_moved, grid.lines, grid.axes, axes)))


def _moved(lines: Lines, old: Axis, new: Axis) -> Lines:
    def nearest(node: int, first: int, stop: int) -> int:
        return first + int(abs(new.nodes[first:stop] - old.nodes[node]).argmin())

    starts = [0]
    if isinstance(old, CellAxis):
        starts += np.searchsorted(new.nodes, old.edges[old.cell_of[list(lines.starts[1:])]]).tolist()
    anchors = tuple(map(nearest, lines.anchors, starts, [*starts[1:], new.size]))
    return Lines(tuple(starts), anchors, nearest(lines.centre, 0, new.size))


def _typical_wavenumber(axis: Axis, spectrum: ModeShares) -> float:
    """The root mean square of k, from the probability in each of the axis's modes."""
    if isinstance(axis, WaveAxis):
        return float(np.sqrt(spectrum @ axis.wavenumbers**2 / spectrum.sum()))
    assert isinstance(axis, CellAxis)
    # A wave fills a cell's Legendre polynomials up to the degree k·w/2, and most of all those near it.
    widths = np.diff(axis.edges)[axis.cell_of]
    k = 2 * np.maximum(axis.degrees - 1, 0) / widths
    return float(1.2 * np.sqrt(spectrum @ k**2 / spectrum.sum()))
