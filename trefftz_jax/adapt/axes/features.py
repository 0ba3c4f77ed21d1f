"""The features of V, g and the source that a grid's nodes could miss: jumps, kinks and narrow peaks."""

from functools import partial

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy.special import erfc

from ..._aliases import AxisPoints, Edges, Lattice, Point, Times
from ...grid import Grid, WaveAxis
from ...grid.arrays import along, outer
from ...grid.axis import Axis
from ...grid.box import label_breaks, named_breaks
from ...grid.cells import reference_cell
from ...grid.fields import entry_at_nodes
from ...grid.rules import LineRule, weighted
from ...mesh import Topology
from ...mesh.clock import SAMPLE_FRACTIONS, Clock
from ...mesh.compare import place
from ...mesh.grids import cut_evenly
from ...mesh.locate import cells_on_lattice
from ...problem import Problem
from ...problem.coefficients import Potential, joint_labels
from ...survey import Timeline, narrow_features, survey, with_changes
from ..aliases import AxisDensity, Marginal, OnLattice
from .data import mixture

# The functions are scanned on a fine composite Gauss rule. In 1D, 2D and 3D it has this many pieces along
# each axis, each cut into this many parts with that many points. Its widest gaps are 4e-6, 1/700 and 1/80 of
# a side.
_PIECES = 96, 22, 8
_PARTS = 256, 3, 1
_ORDER = 16
# An axis gets cell edges on at most this many breaks, in 1D, 2D and 3D. If there are more, local means of V
# deal with them.
_MOST_BREAKS = 150, 24, 8
# Breaks are at least this share of the axis apart, since a thinner cell would amplify round-off.
_LEAST_GAP = 1e-8
# The nodes must reproduce the mean of V in Gaussian windows, whose width is this many node spacings.
_WINDOW = 2.0
# The first cell inside a high wall is this many decay lengths thick, and at least the first share of the
# axis. It is left out if it would take more than the second share of the wall.
_DECAY_LENGTHS = 5.0
_THINNEST_LAYER = 1e-7
_THICKEST_LAYER = 0.1


class Features:
    """The breaks and the fine structure of a concrete problem's terms.

    A change of V/ħ by less than the frequency `negligible` is ignored.

    Attributes:
        times: The times at which the terms are sampled.
        breaks: For each axis, the coordinates at which a term has a jump or a kink, or at which a named
            boundary starts or ends.
        has_unaligned_jumps: Whether there are jumps that do not lie on the breaks, as on a curved interface.
    """

    def __init__(self, problem: Problem, clock: Clock, timeline: Timeline | None, negligible: float) -> None:
        self.problem = problem
        self.topology = topology = problem.mesh.topology
        self.span = float(clock.t1 - clock.t0)
        shares = np.zeros(1) if timeline is None else np.union1d(SAMPLE_FRACTIONS, timeline.peaks)
        self.times = clock.t0 + self.span * shares

        labels = joint_labels([term.regions for _, term in problem.terms])
        self.has_unaligned_jumps = _has_oblique_jumps(topology, labels)
        self.breaks = [np.zeros(0)] * topology.dim
        self._add_breaks(label_breaks(topology, labels))
        self._add_breaks(named_breaks(topology), needed=True)
        self._add_breaks(label_breaks(topology, problem.mass_term.regions), needed=True)

        self._scans: list[tuple[Potential, str, OnLattice, float]] = []
        moves = timeline is not None and timeline.moves
        seen = problem if moves else with_changes(problem, clock, timeline.peaks if timeline else np.zeros(0))
        narrow = [] if moves else narrow_features(seen, negligible)
        for axis, _, nodes in narrow:
            self._add_breaks([nodes if j == axis else nodes[:0] for j in range(topology.dim)])
        if not self._scan(negligible) and not moves and (topology.dim == 1 or topology.axes is not None):
            surveyed = survey(seen, negligible, narrow).subdivision.topology
            # The survey takes the mesh's own nodes as given, and a jump may lie on one.
            self._add_breaks([np.unique(surveyed.points[surveyed.used, j]) for j in range(topology.dim)])
            self._scan(negligible)

    def _add_breaks(self, places: list[AxisPoints], needed: bool = False) -> None:
        for j, new in enumerate(places):
            low, high = self.topology.bounds[:, j]
            joined = list(self.breaks[j])
            for x in new:
                if abs(np.array([low, high, *joined]) - x).min() > _LEAST_GAP * (high - low):
                    joined.append(x)
                if len(joined) > _MOST_BREAKS[self.topology.dim - 1] and not needed:
                    self.has_unaligned_jumps = True
                    break
            else:
                self.breaks[j] = np.sort(joined)

    def _scan(self, negligible: float) -> bool:
        """Sample the terms finely and keep their moments. Returns whether they are smooth at that scale."""
        problem, topology = self.problem, self.topology
        pieces, parts = _PIECES[topology.dim - 1], _PARTS[topology.dim - 1]
        self._rules = [
            LineRule(_cut(np.concatenate([[low], breaks, [high]]), pieces), _ORDER)
            for (low, high), breaks in zip(topology.bounds.T, self.breaks)
        ]
        lines = [rule.points(parts) for rule in self._rules]
        cells = partial(cells_on_lattice, topology, lines)
        self._scans = []
        is_smooth = True
        for name, term in problem.terms:
            if not term.varies or name == "vector_potential":
                continue
            with np.errstate(all="ignore"):
                values = term.on_lattice(lines, self.times, cells) / problem.hbar
            _require_finite(values, lines, name)
            # A term other than V is scaled as if it changed ψ by its own size over the whole run.
            scale = (abs(values).max() * self.span or 1.0) if name != "potential" else 1.0
            is_smooth = is_smooth and _is_smooth(values, negligible * scale)
            if name != "mass":
                self._scans.append((term, name, weighted(values, self._rules, parts) / scale, scale))
        return is_smooth

    def _potentials(self, lines: Lattice, times: Times) -> OnLattice:
        """V/ħ on a lattice. The first axis runs over the entries of V and over the times."""
        cells = partial(cells_on_lattice, self.topology, lines)
        each = [own.on_lattice(lines, times, cells) for own in self.problem.potential_term.entries.values()]
        return np.concatenate(np.broadcast_arrays(*each)) / self.problem.hbar

    def boundary_layers(self, j: int, a: float, tol: float) -> Float[NDArray, " edges"]:
        """The inner edges of thin cells just inside the high walls across axis j, in which ψ decays.

        A wall made of one thick cell would let ψ in much further than it should, and the top modes would not
        show that.
        """
        breaks, (low, high) = self.breaks[j], self.topology.bounds[:, j]
        if not len(breaks):
            return breaks
        lines = [rule.points() for rule in self._rules]
        lines[j] = (breaks[:, None] + _LEAST_GAP / 4 * (high - low) * np.array([-1, 1])).ravel()
        values = self._potentials(lines, self.times).real
        if values.shape[1 + j] == 1:
            return breaks[:0]
        rises = np.diff(np.moveaxis(values, 1 + j, -1).reshape(-1, len(breaks), 2))[..., 0]
        widths = np.diff([low, *breaks, high])
        thinnest = (high - low) * max(_THINNEST_LAYER, tol / 1000)
        edges = []
        for sign, behind in (-1, widths[:-1]), (1, widths[1:]):
            heights = np.maximum((sign * rises).max(0), 1e-200)
            depths = np.maximum(_DECAY_LENGTHS * np.sqrt(a / heights), thinnest)
            edges.append((breaks + sign * depths)[depths < _THICKEST_LAYER * behind])
        return np.concatenate(edges)

    def roughest(self, densities: list[Marginal]) -> Point | None:
        """The point at which V has its largest second difference, weighted by the amplitude of ψ there."""
        lines = [rule.points() for rule in self._rules]
        values = mixture(self._potentials(lines, self.times[:1]))
        values = np.broadcast_to(values, tuple(map(len, lines)))
        steps = sum(
            abs(np.diff(values, 2, j, values.take([0], j), values.take([-1], j))) for j in range(len(lines))
        )
        effects = steps * outer([np.interp(line, *own) for line, own in zip(lines, densities)]) ** 0.5
        if not effects.any():
            return None
        return np.array(
            [line[i] for line, i in zip(lines, np.unravel_index(effects.argmax(), effects.shape))]
        )

    def missed(self, grid: Grid, densities: list[AxisDensity]) -> float:
        """Roughly the relative error in ψ that comes from what the grid's nodes miss of the terms.

        It compares local means over the nodes with those over the fine scan. `densities` has the probability
        at the nodes of each axis.
        """
        windows = [_windows(*own) for own in zip(grid.axes, self._rules)]
        thinned = [own[axis.inside][:: _stride(axis)] for own, axis in zip(densities, grid.axes)]
        shares = outer([own / (own.sum() or 1.0) for own in thinned])
        worst = 0.0
        for term, name, scanned, scale in self._scans:
            at_the_nodes = entry_at_nodes(term, grid, self.times, name) / (self.problem.hbar * scale)
            for (over_nodes, over_scan), own in zip(windows, grid.places):
                scanned = along(over_scan, scanned, own)
                if at_the_nodes.shape[own] > 1:
                    at_the_nodes = along(over_nodes, at_the_nodes, own)
            excess = np.maximum(abs(scanned - at_the_nodes) - 1e-12 * abs(scanned), 0)
            worst = max(worst, self.span * np.sqrt((shares * excess**2).sum(tuple(grid.places)).max()))
        return worst


def _cut(edges: Edges, pieces: int) -> Edges:
    """Cut the intervals between some edges evenly, into about this many pieces in all."""
    return cut_evenly(edges, np.ceil(pieces * np.diff(edges) / np.ptp(edges) - 1e-9).astype(int))


def _has_oblique_jumps(topology: Topology, labels: Int[NDArray, " cells"]) -> bool:
    first, second = topology.face_cells.T
    faces = np.flatnonzero((second >= 0) & (labels[first] != labels[second]))
    extents = np.ptp(topology.face_patches(faces=faces), axis=1) if len(faces) else np.zeros((0, 1))
    return bool((extents.min(1) > 1e-9 * np.ptp(topology.bounds)).any())


def _require_finite(values: OnLattice, lines: Lattice, name: str) -> None:
    if not (finite := np.isfinite(values)).all():
        _, *index = np.argwhere(~finite)[0]
        raise ValueError(
            f"The {name} is NaN or infinite at "
            f"{place(np.array([line[i] for line, i in zip(lines, index)]))}. "
            "Give a function that is finite inside the domain, or Sampled data that covers it. A wall may be "
            "any finite height."
        )


def _is_smooth(values: OnLattice, negligible: float) -> bool:
    """Whether the two highest Legendre coefficients vanish along every axis, in each part of the scan."""
    top = reference_cell(_ORDER).to_coefficients[-2:]
    for axis in range(1, values.ndim):
        if values.shape[axis] > 1:
            parts = values.reshape(*values.shape[:axis], -1, _ORDER, *values.shape[axis + 1 :])
            own = axis - values.ndim
            sizes = abs(along(top, parts, own))
            if (
                sizes.max() > negligible
                and (sizes > negligible + 1e-13 * abs(parts).max(own, keepdims=True)).any()
            ):
                return False
    return True


def _stride(axis: Axis) -> int:
    """The windows overlap, so on an axis of waves only every second node gets one."""
    return 2 if isinstance(axis, WaveAxis) else 1


def _windows(
    axis: Axis, rule: LineRule
) -> tuple[Float[NDArray, "windows nodes"], Float[NDArray, "windows points"]]:
    """The matrices that take means in Gaussian windows around the nodes: over the nodes, and the scan."""
    inside = axis.inside
    centres = axis.nodes[inside][:: _stride(axis)]
    edges, counts = axis.panels
    spacings = np.diff(edges) / counts * (1 if isinstance(axis, WaveAxis) else np.pi / 2)
    widths = np.full(len(centres), np.diff(rule.edges).max() / 4)
    # A window that reaches into a cell must be wide enough for that cell's node spacing.
    for low, high, spacing in zip(edges, edges[1:], spacings):
        reaches = np.maximum(low - centres, centres - high) < 6 * np.maximum(widths, _WINDOW * spacing)
        widths = np.where(reaches, np.maximum(widths, _WINDOW * spacing), widths)

    def over(points: AxisPoints) -> Float[NDArray, "windows points"]:
        distances = points - centres[:, None]
        if isinstance(axis, WaveAxis) and axis.is_periodic:
            distances = (distances + axis.length / 2) % axis.length - axis.length / 2
        windows = np.exp(-0.5 * np.minimum(abs(distances) / widths[:, None], 12) ** 2)
        if isinstance(axis, WaveAxis) and not axis.is_periodic:
            # Evenly spaced nodes cannot integrate accurately up to an end, so the windows taper off before
            # it.
            from_end = np.minimum(points - axis.low, axis.high - points)
            windows = windows * erfc(3.5 - from_end / widths[0])
        return windows

    over_nodes = over(axis.nodes) * axis.weights * inside
    points = rule.points()
    over_scan = over(points) * ((points > edges[0]) & (points < edges[-1]))
    return over_nodes / over_nodes.sum(1, keepdims=True), over_scan / (over_scan @ rule.weights())[:, None]
