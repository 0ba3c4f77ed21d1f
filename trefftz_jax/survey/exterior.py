"""What lies behind an open side, and the padding and the absorbing layer that this needs.

The domain goes on behind the side. Real cells, the padding, reach out to where nothing can come back within
the run. The layer behind them absorbs. A field must not end abruptly at the layer. So on a grid the layer
holds the analytic continuation of V, and on cells V levels off smoothly before it.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from ..dg.absorbing import ANGLE
from ..grid.cells import continuation
from ..mesh.clock import Clock
from ..mesh.derive.layers import box_sides, on_side
from ..mesh.grids import tensor_points
from ..mesh.locate import cells_on_lattice
from ..mesh.quadrature import gauss, misfit
from ..problem import Open, Problem
from ..problem.coefficients import Potential
from ..problem.components import entries, entry_name
from .aliases import Distances, LineValues, Places

# V is scanned on this many panels, which double in width. Each has a composite Gauss rule of this many parts
# and this order. V counts as smooth on a panel if a polynomial of this degree fits it.
_PANELS = 16
_PARTS = 4
_ORDER = 12
_DEGREE = 10
# Such a polynomial misses up to this share of a smooth tail such as 1/r, which must not count as a feature.
_TAIL_MISFIT = 1e-8
# The lines of the scan across each other axis, in 1D, 2D and 3D. Forces are sampled on fewer lines, but at
# this many times.
_LINES = 1, 65, 9
_FEWER_LINES = 1, 9, 3
_TIMES = 256
# Under a barrier, a wave is negligible after this many decay lengths.
_DECAY_LENGTHS = 25
# In the layer, a force towards the domain amplifies ψ. This is the natural logarithm of the most that it may.
# On an atom in a laser pulse, 14 gave an error of 1e-6, and both 4 and 41 gave thirty times as much.
_MOST_GAIN = 15.0
# The natural logarithm of the most by which a layer that continues a spin–orbit term may amplify a wave.
_MOST_SPIN_ORBIT_GAIN = 6.0

_Times = Float[NDArray, " times"]
_Samples = Inexact[NDArray, "times lines distances"]


class Exterior(NamedTuple):
    """What was found behind one open side. Distances are measured outwards from the side.

    Attributes:
        followed: Which of the `FOLLOWABLE` terms go on as the user wrote them.
        is_flat: Whether nothing changes behind the side, so that the layer may start at once.
        padding: The depth that holds every wave that a force or a feature of V can send back.
        horizon: No wave gets further than this and back within the run.
    """

    followed: tuple[str, ...]
    is_flat: bool
    padding: float
    horizon: float


def open_sides(problem: Problem) -> dict[tuple[int, int], Open]:
    """The condition on each open side of the bounding box, by that side's axis and sign."""
    topology, labels = problem.mesh.topology, problem.face_labels()
    conditions = [problem.boundary[name] for name in sorted(problem.boundary)]
    by_label = {j: condition for j, condition in enumerate(conditions) if isinstance(condition, Open)}
    is_open = np.isin(labels, list(by_label))
    return {
        (axis, sign): by_label[labels[on_side(topology, axis, sign)][0]]
        for axis, sign in (box_sides(topology, is_open) if is_open.any() else ())
    }


class ExteriorSampler:
    """Samples a concrete problem behind one side of an axis. `sign` is −1 for the low side, and else 1.

    Attributes:
        glances: The few times at which V is sampled on many lines.
        times: The many times at which forces are sampled.
        side: The coordinate of the side.
        a: ħ/2m for the lightest mass.
    """

    def __init__(
        self, problem: Problem, clock: Clock, times: _Times, axis: int, sign: int, condition: Open
    ) -> None:
        self.problem = problem
        self.topology = problem.mesh.topology
        self.span = float(clock.t1 - clock.t0)
        self.glances = times
        count = _TIMES if problem.potential_term.is_timed or problem.field_is_timed else 1
        self.times = clock.t0 + self.span * gauss(1, count)[0]
        self.axis = axis
        self.sign = sign
        self.condition = condition
        points = np.asarray(problem.mesh.points)[self.topology.used]
        self.bounds = (
            self.topology.bounds
            if problem.mesh.moved_points is None
            else np.array([points.min(0), points.max(0)])
        )
        self.side = self.bounds[int(sign > 0), axis]
        self.a = float(problem.hbar / (2 * problem.mass_term.lightest))

    def _lines(self, distances: Distances, across: tuple[int, ...]) -> list[Places]:
        s = gauss(1, across[self.topology.dim - 1])[0]
        lines = [low + (high - low) * s for low, high in self.bounds.T]
        lines[self.axis] = self.side + self.sign * (distances + 1e-12 * np.ptp(self.topology.bounds))
        return lines

    def _outwards(self, values: Inexact[NDArray, "times *lattice"], distances: Distances) -> _Samples:
        """Values on a lattice, arranged along the lines that run outwards."""
        values = np.moveaxis(values, 1 + self.axis, -1)
        return np.broadcast_to(values, (*values.shape[:-1], len(distances))).reshape(
            len(values), -1, len(distances)
        )

    def _sampled(
        self, term: Potential, distances: Distances, times: _Times, across: tuple[int, ...]
    ) -> _Samples:
        """One entry of a term over ħ. All is NaN if the user's function raises."""
        lines = self._lines(distances, across)
        try:
            with np.errstate(all="ignore"):
                values = term.on_lattice(lines, times, partial(cells_on_lattice, self.topology, lines))
        except ValueError:
            return np.full((1, 1, len(distances)), np.nan)
        return self._outwards(values, distances) / self.problem.hbar

    def potential(self, distances: Distances, times: _Times, across: tuple[int, ...]) -> _Samples:
        """V/ħ, where each entry of a matrix has lines of its own.

        A coupling can raise a surface or lower it, so it counts with both signs. An entry that is `held`
        keeps its value at the side.
        """
        found: list[NDArray] = []
        for index, term in self.problem.potential_term.entries.items():
            taken = (
                np.full(len(distances), -2e-12 * np.ptp(self.topology.bounds))
                if index in self.held
                else distances
            )
            values = self._sampled(term, taken, times, across)
            found += (
                [values]
                if len(set(index)) < 2
                else [values, -values, 1j * values][: 2 + np.iscomplexobj(values)]
            )
        count = max(map(len, found))
        return np.concatenate([np.broadcast_to(own, (count, *own.shape[1:])) for own in found], 1)

    def _goes_on(self, term: Potential) -> bool:
        """Whether a term keeps its formula behind the side.

        A table does not, and nor does anything in a lead.
        """
        return term.varies and not len(term.breaks(self.axis)) and not self.condition.lead

    def _ends_at_side(self, term: Potential, distances: Distances) -> bool:
        """Whether a term that varies loses its formula behind the side, or fails at those distances."""
        if not self._goes_on(term):
            return True
        return not np.isfinite(self._sampled(term, distances, self.glances, _FEWER_LINES)).all()

    @cached_property
    def held(self) -> set[tuple[int, ...]]:
        """The entries of a matrix V that end at the side: tables, and functions that fail behind it."""
        distances = np.ptp(self.bounds[:, self.axis]) * np.geomspace(1e-3, 1, 16)
        return {
            index
            for index, term in self.problem.potential_term.entries.items()
            if index and term.varies and self._ends_at_side(term, distances)
        }

    @property
    def is_followed(self) -> bool:
        """Whether V, or some entry of it, is meant to go on here."""
        entries = self.problem.potential_term.entries
        return any(self._goes_on(term) and index not in self.held for index, term in entries.items())

    def _names(self, name: str, term: Potential, held: set[tuple[int, ...]]) -> tuple[str, ...]:
        """The names to list as followed: the term's own, or those of its entries that are not `held`."""
        return (
            tuple(entry_name(name, index) for index in term.entries if index not in held) if held else (name,)
        )

    def on_lines(self, distances: Distances) -> LineValues:
        """V/ħ on a few lines, at each of the glances in turn."""
        return self.potential(distances, self.glances, _FEWER_LINES).reshape(-1, len(distances))

    def exterior(self, wavenumber: float, negligible: float, reached: float = 0.0) -> Exterior:
        """Examine the exterior for waves up to that wavenumber.

        A change of V/ħ by the `negligible` frequency is ignored. `reached` is how far out waves may have got
        in earlier stages, under another V.
        """
        problem = self.problem
        edges = (2.0 ** np.arange(_PANELS + 1) - 1) * 2 / wavenumber
        s, weights = gauss(_ORDER, _PARTS)
        distances = (edges[:-1, None] + np.diff(edges)[:, None] * s).ravel()
        lengths = np.outer(np.diff(edges), weights).ravel()
        wavenumber = wavenumber + self._spin_orbit_speed / (2 * self.a)
        horizon = self.a * wavenumber * self.span
        followed: tuple[str, ...] = ()
        padding = 0.0
        is_flat = problem.nonlinearity is None

        if self.is_followed:
            values = self.potential(distances, self.glances, _LINES)
            if (furthest := self._horizon(values.real, distances, lengths, wavenumber)) is not None:
                followed, horizon = (
                    self._names("potential", problem.potential_term, self.held),
                    max(furthest, reached),
                )
                within = distances <= horizon
                changes = abs(values - values[..., :1])[..., within].max(initial=0)
                if max(changes, abs(self._outward_slopes(edges, horizon)).max() * horizon) > negligible:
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
                if (drift := self._drift(distances[distances <= max(horizon, distances[1])])).any():
                    horizon += abs(drift).max() * self.span / 2
                    is_flat = is_flat and abs(drift).max() * wavenumber < negligible
                    padding += max(map(self._furthest, drift[0].T))
        followed += self._followed_nonlinearity(distances[distances <= max(horizon, distances[1])])
        if self._spin_orbit_speed:
            rate = self._spin_orbit_speed**2 * problem.mass_term.heaviest / problem.hbar * np.tan(ANGLE) / 4
            is_continued = rate * self.span < _MOST_SPIN_ORBIT_GAIN
            followed += ("spin_orbit",) * bool(is_continued)
            is_flat = is_flat and is_continued
        return Exterior(followed, is_flat, min(padding, horizon), horizon)

    def _followed_nonlinearity(self, distances: Distances) -> tuple[str, ...]:
        """The names for g, as far as it is a function that goes on and is finite at those distances."""
        g = self.problem.nonlinearity_term
        functions = {index: term for index, term in g.entries.items() if term.varies}
        held = {index for index, term in functions.items() if self._ends_at_side(term, distances)}
        return self._names("nonlinearity", g, held) if len(held) < len(functions) else ()

    def _horizon(
        self, values: _Samples, distances: Distances, lengths: Float[NDArray, " distances"], wavenumber: float
    ) -> float | None:
        """How far the fastest wave gets in half the run. None if V is not finite before that."""
        kinetic = self.a * wavenumber**2 + (values[..., :1] - values).max((0, 1))
        # A V that changes in time can give a wave energy, but hardly more than V's range in time along its
        # path.
        changes = np.maximum.accumulate(np.ptp(values, axis=0).max(0))
        with np.errstate(all="ignore"):
            travelled = np.cumsum(
                lengths / (2 * np.sqrt(self.a * np.maximum(kinetic + changes, self.a * wavenumber**2)))
            )
            decayed = np.cumsum(lengths * np.sqrt(np.maximum(-kinetic - changes, 0) / self.a))
        stops = (travelled > self.span / 2) | (decayed > _DECAY_LENGTHS)
        last = stops.argmax() if stops.any() else len(distances) - 1
        return float(distances[last]) if np.isfinite(values[..., : last + 1]).all() else None

    def _outward_slopes(self, edges: Distances, horizon: float) -> Float[NDArray, "times panels"]:
        """The steepest rise of V on each panel within the horizon."""
        inner = edges[edges < horizon]
        cuts = np.interp(
            np.arange(_PARTS * len(inner) + 1) / _PARTS, range(len(inner) + 1), np.append(inner, horizon)
        )
        values = np.nan_to_num(self.potential(cuts, self.times, _FEWER_LINES).real)
        return (np.diff(values) / np.diff(cuts)).max(1).reshape(len(values), -1, _PARTS).max(-1)

    def _padding(self, values: _Samples, edges: Distances, horizon: float, negligible: float) -> float:
        """The depth of V's last feature, plus the distance from which V's slope can turn a wave back."""
        slopes = self._outward_slopes(edges, horizon)
        count = slopes.shape[1]
        panels = np.nan_to_num(values.reshape(-1, _PANELS, _ORDER * _PARTS)[:, :count], posinf=0, neginf=0)
        misses = misfit(panels.reshape(-1, _ORDER * _PARTS), (_ORDER,), _PARTS, _DEGREE).reshape(-1, count)
        is_rough = (misses > negligible + _TAIL_MISFIT * abs(panels).max(-1)).any(0)
        first = np.flatnonzero(is_rough).max(initial=-1) + 1
        options = [edges[j] + self._excursion(slopes[:, j:].max(1)) for j in range(first, count)]
        return min([horizon, *options])

    def _excursion(self, slope: Float[NDArray, " times"]) -> float:
        """The furthest that a particle can get from a place, and still return, under a uniform force."""
        step = self.span / _TIMES
        return self._furthest(-2 * self.a * step * np.cumsum(np.broadcast_to(slope, _TIMES)))

    def _furthest(self, velocity: Float[NDArray, " times"]) -> float:
        """The furthest that a particle can get from a place and still return.

        `velocity` is the change of its outward velocity from the start up to each of the `times`.
        """
        # The best rising fit to the velocity is the slope of the lower convex hull of the path.
        return float(self.span / _TIMES * np.cumsum(velocity - isotonic_regression(velocity).x).max())

    def _drift(self, distances: Distances) -> Float[NDArray, "..."]:
        """What the changes of A add to a velocity: (axes, times, places), with the outward axis first.

        A change along the side that is the same at all distances does not count, as it passes into the layer.
        """
        problem = self.problem
        if problem.vector_potential is None or not problem.field_is_timed:
            return np.zeros(0)
        lines = self._lines(distances[np.linspace(0, len(distances) - 1, _PARTS).astype(int)], _FEWER_LINES)
        field = problem.vector_potential.through(
            tensor_points(lines).reshape(*map(len, lines), -1), self.times
        )
        changes = np.moveaxis(np.nan_to_num(field - field[0]), -1, 0)
        is_along_side = np.arange(len(lines)) != self.axis
        changes[is_along_side] -= changes[is_along_side].take([0], 2 + self.axis)
        outwards = np.roll(changes, -self.axis, 0).reshape(len(lines), _TIMES, -1)
        return -2 * self.a * self.sign * problem.charge / problem.hbar * outwards

    @property
    def _spin_orbit_speed(self) -> float:
        """The most that a spin–orbit term adds to the outward velocity."""
        matrix = entries(self.problem.spin_orbit).get((self.axis,))
        return 0.0 if matrix is None else float(np.linalg.norm(matrix, 2))

    def magnetic_field(self, distances: Distances) -> float:
        """The largest qB/ħ that bends a wave on its way out; NaN if A is not finite there."""
        problem = self.problem
        assert problem.vector_potential is not None
        lines = self._lines(distances, _LINES)
        shape = tuple(map(len, lines))
        try:
            with np.errstate(all="ignore"):
                field = [
                    problem.vector_potential.on_lattice(j, lines, self.glances) * np.ones(shape)
                    for j in range(len(lines))
                ]
        except ValueError:
            return np.nan
        if not all(np.isfinite(own).all() for own in field):
            return np.nan
        own = self.axis
        curls = [
            np.gradient(field[j], lines[own], axis=1 + own) - np.gradient(field[own], lines[j], axis=1 + j)
            for j in range(len(lines))
            if j != own
        ]
        return float(abs(problem.charge / problem.hbar) * max((abs(curl).max() for curl in curls), default=0))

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
