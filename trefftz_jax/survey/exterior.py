"""What lies behind an open side, and the padding and the absorbing layer that it takes.

The domain goes on there. Real cells, the padding, reach out to where nothing can come back within the run.
The layer behind them absorbs. So that a field does not end abruptly at it, the layer of a grid holds the
analytic continuation of V, and on cells V levels off smoothly before it.
"""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from ..grid.cells import continuation
from ..mesh.clock import Clock
from ..mesh.derive.layers import box_sides, on_side
from ..mesh.locate import cells_on_lattice
from ..mesh.quadrature import gauss, misfit
from ..problem import Open, Problem

# V is scanned on panels that double in width, each in so many parts of a Gauss rule of that order. It counts
# as smooth on a panel if a polynomial of that degree fits it.
_PANELS = 16
_PARTS = 4
_ORDER = 12
_DEGREE = 10
# That polynomial misses up to this share of a tail such as 1/r, which is no feature.
_TAIL_MISFIT = 1e-8
# The scan has so many lines across each other axis in 2D and 3D; forces are followed on fewer, at so many
# times.
_LINES = 1, 65, 9
_FEWER_LINES = 1, 9, 3
_TIMES = 256
# Under a barrier, a wave is gone after so many decay lengths.
_DECAY_LENGTHS = 25
# In the layer, a force towards the domain amplifies ψ. This is the natural logarithm of the most that it may.
# On an atom in a laser pulse, 14 gave an error of 1e-6, and both 4 and 41 gave thirty times as much.
_MOST_GAIN = 15.0


class Exterior(NamedTuple):
    """Distances are measured outwards from the side.

    Attributes:
        followed: Which of the `FOLLOWABLE` terms go on as the user wrote them.
        is_flat: Whether nothing changes behind the side, so that the layer may start at once.
        padding: What it takes to hold every wave that a force or a feature of V can send back.
        horizon: No wave gets further than this and back within the run.
    """

    followed: tuple[str, ...]
    is_flat: bool
    padding: float
    horizon: float


def open_sides(problem: Problem) -> dict[tuple[int, int], Open]:
    """The condition on each, by its axis and its sign."""
    topology, labels = problem.mesh._topology, problem._face_labels()
    conditions = [problem.boundary[name] for name in sorted(problem.boundary)]
    is_open = np.isin(labels, [j for j, condition in enumerate(conditions) if isinstance(condition, Open)])
    return {
        (axis, sign): conditions[labels[on_side(topology, axis, sign)][0]]  # type: ignore[misc]
        for axis, sign in (box_sides(topology, is_open) if is_open.any() else ())
    }


class Behind:
    """Samples a concrete problem behind one side of an axis; `sign` is −1 for the low side."""

    def __init__(
        self, problem: Problem, clock: Clock, times: NDArray, axis: int, sign: int, condition: Open
    ) -> None:
        self.problem = problem
        self.topology = problem.mesh._topology
        self.span = float(clock.t1 - clock.t0)
        self.glances = times
        count = _TIMES if problem._potential.is_timed else 1
        self.times = clock.t0 + self.span * gauss(1, count)[0]
        self.axis = axis
        self.sign = sign
        self.condition = condition
        points = np.asarray(problem.mesh.points)[self.topology.used]
        self.bounds = (
            self.topology.bounds if problem.mesh._moved is None else np.array([points.min(0), points.max(0)])
        )
        self.side = self.bounds[int(sign > 0), axis]
        self.a = float(np.max(problem.hbar / (2 * problem._mass.on(np.arange(self.topology.n_cells)))))

    def _lines(self, distances: NDArray, across: tuple[int, ...]) -> list[NDArray]:
        s = gauss(1, across[self.topology.dim - 1])[0]
        lines = [low + (high - low) * s for low, high in self.bounds.T]
        lines[self.axis] = self.side + self.sign * (distances + 1e-12 * np.ptp(self.topology.bounds))
        return lines

    def _outwards(self, values: NDArray, distances: NDArray) -> NDArray:
        """Values (times, …lattice) as (times, lines, distances)."""
        values = np.moveaxis(values, 1 + self.axis, -1)
        return np.broadcast_to(values, (*values.shape[:-1], len(distances))).reshape(
            len(values), -1, len(distances)
        )

    def potential(self, distances: NDArray, times: NDArray, across: tuple[int, ...]) -> NDArray:
        """V/ħ (times, lines, distances); NaN throughout if the user's function refuses these points."""
        lines = self._lines(distances, across)
        try:
            with np.errstate(all="ignore"):
                values = self.problem._potential.on_lattice(
                    lines, times, partial(cells_on_lattice, self.topology, lines)
                )
        except ValueError:
            return np.full((1, 1, len(distances)), np.nan)
        return self._outwards(values, distances) / self.problem.hbar

    @property
    def is_followed(self) -> bool:
        """Whether V is meant to go on here. A table is not, and nor is anything behind a lead."""
        potential = self.problem._potential
        return potential.varies and not len(potential.breaks(self.axis)) and not self.condition.lead

    def on_lines(self, distances: NDArray) -> NDArray:
        """V/ħ (lines, distances) on a few lines, at each of the glances in turn."""
        return self.potential(distances, self.glances, _FEWER_LINES).reshape(-1, len(distances))

    def exterior(self, wavenumber: float, negligible: float, reached: float = 0.0) -> Exterior:
        """For waves up to that wavenumber, which may have `reached` so far out under another V.

        A change of V/ħ by the `negligible` frequency cannot matter.
        """
        problem = self.problem
        edges = (2.0 ** np.arange(_PANELS + 1) - 1) * 2 / wavenumber
        s, weights = gauss(_ORDER, _PARTS)
        distances = (edges[:-1, None] + np.diff(edges)[:, None] * s).ravel()
        lengths = np.outer(np.diff(edges), weights).ravel()
        horizon = self.a * wavenumber * self.span
        followed: tuple[str, ...] = ()
        padding = 0.0
        is_flat = problem.nonlinearity is None

        if self.is_followed:
            values = self.potential(distances, self.glances, _LINES)
            if (furthest := self._horizon(values.real, distances, lengths, wavenumber)) is not None:
                followed, horizon = ("potential",), max(furthest, reached)
                within = distances <= horizon
                changes = abs(values - values[..., :1])[..., within].max(initial=0)
                if max(changes, self._slopes(edges, horizon).max() * horizon) > negligible:
                    is_flat = False
                    padding = self._padding(values, edges, horizon, negligible)
        if problem.vector_potential is not None and not self.condition.lead:
            field = self.magnetic_field(distances[distances <= max(horizon, distances[1])])
            if np.isfinite(field):
                followed += ("vector_potential",)
                if field * self.a * wavenumber * horizon > negligible:
                    is_flat = False
                    turned = min(self.a * field * self.span, np.pi)
                    padding = max(padding, wavenumber / field * (1 - np.cos(turned)))
        if self._follows_nonlinearity(distances[distances <= max(horizon, distances[1])]):
            followed += ("nonlinearity",)
        return Exterior(followed, is_flat, min(padding, horizon), horizon)

    def _follows_nonlinearity(self, distances: NDArray) -> bool:
        """Whether g is a function that is meant to go on here, and is finite at those distances."""
        g, lines = self.problem._nonlinearity, self._lines(distances, _FEWER_LINES)
        if not g.varies or len(g.breaks(self.axis)) or self.condition.lead:
            return False
        with suppress(ValueError), np.errstate(all="ignore"):
            values = g.on_lattice(lines, self.glances, partial(cells_on_lattice, self.topology, lines))
            return bool(np.isfinite(values).all())
        return False

    def _horizon(
        self, values: NDArray, distances: NDArray, lengths: NDArray, wavenumber: float
    ) -> float | None:
        """How far the fastest wave gets in half the run. None if V is not finite before that."""
        kinetic = self.a * wavenumber**2 + (values[..., :1] - values).max((0, 1))
        # What changes may give a wave more energy, but hardly more than V's whole range where it has been.
        changes = np.maximum.accumulate(np.ptp(values, axis=0).max(0))
        with np.errstate(all="ignore"):
            travelled = np.cumsum(
                lengths / (2 * np.sqrt(self.a * np.maximum(kinetic + changes, self.a * wavenumber**2)))
            )
            decayed = np.cumsum(lengths * np.sqrt(np.maximum(-kinetic - changes, 0) / self.a))
        stops = (travelled > self.span / 2) | (decayed > _DECAY_LENGTHS)
        last = stops.argmax() if stops.any() else len(distances) - 1
        return float(distances[last]) if np.isfinite(values[..., : last + 1]).all() else None

    def _slopes(self, edges: NDArray, horizon: float) -> NDArray:
        """At each time, the size of V's mean slope on each panel within the horizon."""
        return abs(self._outward_slopes(edges, horizon))

    def _outward_slopes(self, edges: NDArray, horizon: float) -> NDArray:
        """The steepest rise of V (times, panels) on each panel within the horizon."""
        inner = edges[edges < horizon]
        cuts = np.interp(
            np.arange(_PARTS * len(inner) + 1) / _PARTS, range(len(inner) + 1), np.append(inner, horizon)
        )
        values = np.nan_to_num(self.potential(cuts, self.times, _FEWER_LINES).real)
        return (np.diff(values) / np.diff(cuts)).max(1).reshape(len(values), -1, _PARTS).max(-1)

    def _padding(self, values: NDArray, edges: NDArray, horizon: float, negligible: float) -> float:
        """Out to V's last feature, and on by as far as a wave can go and still be turned back by V."""
        slopes = self._outward_slopes(edges, horizon)
        count = slopes.shape[1]
        panels = np.nan_to_num(values.reshape(-1, _PANELS, _ORDER * _PARTS)[:, :count], posinf=0, neginf=0)
        misses = misfit(panels.reshape(-1, _ORDER * _PARTS), (_ORDER,), _PARTS, _DEGREE).reshape(-1, count)
        is_rough = (misses > negligible + _TAIL_MISFIT * abs(panels).max(-1)).any(0)
        first = np.flatnonzero(is_rough).max(initial=-1) + 1
        options = [edges[j] + self._excursion(slopes[:, j:].max(1)) for j in range(first, count)]
        return min([horizon, *options])

    def _excursion(self, slope: NDArray) -> float:
        """The furthest that a particle can get from a place, and still return, under a uniform force."""
        step = self.span / _TIMES
        velocity = -2 * self.a * step * np.cumsum(np.broadcast_to(slope, _TIMES))
        # The best rising fit to the velocity is the slope of the lower convex hull of the path.
        return float(step * np.cumsum(velocity - isotonic_regression(velocity).x).max())

    def magnetic_field(self, distances: NDArray) -> float:
        """The largest qB/ħ that bends a wave on its way out; NaN if A is not finite there."""
        problem = self.problem
        assert problem.vector_potential is not None
        lines = self._lines(distances, _LINES)
        shape = tuple(map(len, lines))
        try:
            with np.errstate(all="ignore"):
                field = [
                    np.broadcast_to(problem.vector_potential.on_lattice(j, lines, np.zeros(1))[0], shape)
                    for j in range(len(lines))
                ]
        except ValueError:
            return np.nan
        if not np.isfinite(field).all():
            return np.nan
        own = self.axis
        curls = [
            np.gradient(field[j], lines[own], axis=own) - np.gradient(field[own], lines[j], axis=j)
            for j in range(len(lines))
            if j != own
        ]
        return float(abs(problem.charge / problem.hbar) * np.max(np.abs(curls), initial=0))

    def continued_depth(self, padding: float, depth: float) -> float:
        """How far into a layer behind that padding V can be continued before it amplifies ψ too much."""
        for _ in range(40):
            real, lagrange = continuation(depth, depth * np.array([0.5, 1.0]))
            values = self.potential(padding + real, self.times, _FEWER_LINES)
            rates = (values @ lagrange.T).imag - np.maximum(values.imag.max(-1, keepdims=True), 0)
            gains = np.cumsum(rates, 0) * self.span / len(rates)
            if (gains - np.minimum(np.minimum.accumulate(gains), 0)).max() <= _MOST_GAIN:
                return depth
            depth *= 0.8
        return 0.0
