"""Decides, for each open side of a resonance problem, where complex scaling starts and how V is continued.

A resonance's wave grows on its way out, so any reflection from far away, even one caused by round-off, comes
back amplified. The scaling therefore starts soon after the last feature of V, whether that lies within the
domain or behind the side. From there on V is continued analytically. If that is not possible, V is followed
through real cells and then levelled off smoothly, which is called a *taper*.

V is examined along lines that cross the side at right angles. Many distances are given in radians, that is,
multiplied by the wavenumber of the outgoing wave.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.typing import NDArray

from .._tracing import classify
from ..dg.absorbing import ANGLE
from ..dg.domain import Domain
from ..mesh import Topology
from ..mesh.clock import Clock, Schedule
from ..mesh.derive.layers import on_side
from ..mesh.quadrature import gauss, misfit, parts_for
from ..problem import Open, Problem
from ..problem.coefficients import Potential
from ..survey.aliases import Distances, LineValues
from ..survey.exterior import ExteriorSampler, open_sides
from .coefficients import by_component, commutes, matrices, spin_orbit_shift

# The thresholds in this module are heuristics.

# Each line is sampled on `_PANELS` panels that double in width. A panel is split into `_PARTS` parts, each
# with a Gauss rule of `_ORDER` points.
_PANELS = 14
_PARTS = 6
_ORDER = 12
# V counts as smooth on a panel if a polynomial of this degree fits it to the relative error `_TAIL_MISFIT`.
_DEGREE = 16
_TAIL_MISFIT = 1e-8
# The approximate number of lines through a side, in 1D, 2D and 3D.
_LINES = 1, 96, 100
# The number of points at which each line is sampled within the domain, in 1D, 2D and 3D.
_POINTS_WITHIN = 2**11, 256, 64
# In 2D and 3D the scaling starts within the domain only if it can start at least this many radians early.
_LEAST_INSET = 8.0
# The distances behind the last feature, in radians, at which the scaling is tried in turn.
_MARGINS = 3.0, 6.0, 12.0, 24.0, 48.0
# Features that go on for more than this many radians, as those of a lattice do, are taken never to end.
_FURTHEST = 1000.0
# A wave counts as having died out after this many decay lengths.
_DECAY_LENGTHS = 45.0
# On the scaled line, the logarithm of a wave's amplitude may rise again by at most this much.
_REGROWTH = 2.0
# V may vary this many times as much along the scaled line as along the real one.
_MOST_VARIATION = 10.0
# A contour integral counts as zero if it is below this fraction of the sum of its terms' sizes.
_CAUCHY_TOLERANCE = 1e-7

ComplexDistances = Inexact[NDArray, " distances"]
"""Distances from the side along the real line, or along a scaled one."""


class SideTreatment(NamedTuple):
    """How one open side is treated. Distances are measured outwards from the side.

    Attributes:
        behind: Samples the problem's terms behind the side.
        followed: The names of the terms that are evaluated behind the side. The others keep their last
            values.
        start: Where the scaling starts, unless a taper comes first. It is negative within the domain.
        continued: How deep into the layer V is continued analytically, or 0 if V is constant there.
        needs_taper: Whether V or A still changes at `start`, and must be levelled off after it.
        wavenumber: An estimate of the wavenumber of the outgoing wave.
    """

    behind: "_LineExterior"
    followed: tuple[str, ...]
    start: float
    continued: float
    needs_taper: bool
    wavenumber: float


class _OutwardLines:
    """Samples V/ħ of a concrete problem on lines that run out through one open side.

    `wavenumber` is that of a wave of the given `frequency` at the side, where V is lowest.
    """

    def __init__(self, problem: Problem, axis: int, sign: int, frequency: float) -> None:
        self.problem = problem
        self.axis = axis
        self.sign = sign
        self.frequency = frequency
        self.domain = domain = Domain(problem)
        faces = np.flatnonzero(on_side(domain.topology, axis, sign))
        count = _LINES[domain.dim - 1]
        faces = faces[:: -(-len(faces) // count)]
        parts = parts_for(count, len(faces), domain.dim - 1) if domain.dim > 1 else 1
        cells = domain.topology.face_cells[faces, 0]
        points = domain.place(cells, domain.side_rule(faces, 0, (1,) * (domain.dim - 1), parts)[0])
        self.starts, self.cells = points.reshape(-1, 1, domain.dim), cells.repeat(points.shape[1])
        self.side = float(domain.side(axis, sign))
        self.size = float(np.ptp(np.asarray(problem.mesh.points), axis=0).max())
        self.just_within = np.array([-1e-9 * self.size])
        self.a = self.a_along(self.just_within)
        self._set_wavenumber()

    def _set_wavenumber(self) -> None:
        at_side = self(self.just_within)
        lowest = at_side.real.argmin()
        self.wavenumber = np.sqrt(abs(self.frequency - at_side) / self.a)[lowest, 0] + 1 / self.size

    def _points(self, distances: ComplexDistances) -> Inexact[NDArray, "lines distances d"]:
        is_along = np.arange(self.domain.dim) == self.axis
        return np.where(is_along, self.side + self.sign * distances[:, None], self.starts)

    def a_along(self, distances: Distances) -> Float[NDArray, "lines distances"]:
        """ħ/2m along the lines, at distances within the domain: (components × lines, distances)."""
        points = self._points(distances)
        return np.concatenate(
            [component.a_at(points, self.cells)[..., self.axis] for component in by_component(self.domain)]
        )

    def __call__(self, distances: ComplexDistances) -> LineValues:
        """V/ħ at real or complex distances. It is NaN where the function fails."""
        return self._sampled(self.problem.potential_term, distances)

    def _sampled(self, potential: Potential, distances: ComplexDistances) -> LineValues:
        points = self._points(distances)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return potential.at(points, self.cells) / self.problem.hbar
        except (TypeError, ValueError, NotImplementedError):
            return np.full(points.shape[:-1], np.nan)

    def may_continue(self, start: float) -> bool:
        """Whether the scaling may start at that distance, provided that V is analytic from there on."""
        return True

    def rule(self, length: float = np.inf) -> tuple[Distances, Float[NDArray, " distances"]]:
        """The points and weights of a quadrature rule on the panels, up to the distance `length`."""
        edges = (2.0 ** np.arange(_PANELS + 1) - 1) / self.wavenumber
        edges = np.unique(edges.clip(0, length))
        s, weights = gauss(_ORDER, _PARTS)
        return (edges[:-1, None] + np.outer(np.diff(edges), s)).ravel(), np.outer(
            np.diff(edges), weights
        ).ravel()

    def uniform_from(self, surveyed: Topology) -> float:
        """The distance beyond which neither the mass nor the region of V changes along any line.

        It is at most 0, and is 0 where this cannot be told, as on a 2D mesh that is not a grid. In 2D and 3D,
        each node that the survey added counts as a change, since it marks a feature that the lines may miss.
        """
        problem, topology = self.problem, self.domain.topology
        if topology.dim > 1 and (problem.mass_term.varies or not self.domain.is_grid):
            return 0.0
        labels = classify(problem.mass_term.regions, problem.potential_term.regions)[0]
        first, second = topology.face_cells.T
        faces = topology.outer & ~on_side(topology, self.axis, self.sign)
        faces |= ~topology.outer & (labels[first] != labels[second])
        corners = np.asarray(self.domain.mesh.points)[topology.face_nodes[faces, 0], self.axis]
        places = corners[np.ptp(corners, axis=1) == 0, 0]
        if topology.axes is not None and surveyed.axes is not None and topology.dim > 1:
            places = np.append(places, np.setdiff1d(surveyed.axes[self.axis], topology.axes[self.axis]))
        earliest = float((self.sign * (places - self.side)).max())
        if not problem.mass_term.varies:
            return earliest
        within = earliest * (1 - (np.arange(_POINTS_WITHIN[0]) + 0.5) / _POINTS_WITHIN[0])
        a = self.a_along(np.append(within, self.just_within))
        differs = np.flatnonzero((abs(a / a[:, -1:] - 1) > 1e-14).any(0))
        return float(np.append(within, [0, 0])[differs[-1] + 1]) if len(differs) else earliest


class _ChannelLines(_OutwardLines):
    """The lines of a 1D problem with components, in the basis in which V is diagonal at the side.

    Let W be V/ħ in that basis, lowered by the `spin_orbit_shift`. There is one line for each entry (j, l). It
    holds W[j, j] on the diagonal, and W[j, j] + W[j, l] off it.
    """

    def _set_wavenumber(self) -> None:
        self._a = self.a[:, 0]
        self._shift = spin_orbit_shift(self.problem.spin_orbit, self.a)
        at_side = self._matrices(self.just_within)[0] - self._shift
        self._channels = np.linalg.eigh(at_side + at_side.conj().T)[1]
        self.a = (self._a @ abs(self._channels) ** 2).repeat(len(self._a))[:, None]
        super()._set_wavenumber()

    def _matrices(self, distances: ComplexDistances) -> Inexact[NDArray, "distances components components"]:
        entries = self.problem.potential_term.entries
        return matrices(
            {at: self._sampled(entry, distances)[0] for at, entry in entries.items()}, len(self._a)
        )

    def __call__(self, distances: ComplexDistances) -> LineValues:
        with np.errstate(all="ignore"):
            turned = self._channels.conj().T @ (self._matrices(distances) - self._shift) @ self._channels
            lines = np.diagonal(turned, 0, 1, 2)[..., None] + turned * ~np.eye(len(self._a), dtype=bool)
        return lines.reshape(len(distances), -1).T

    def may_continue(self, start: float) -> bool:
        """If the spin-orbit term can be gauged away far out, the scaling may only start where that is so."""
        if self.problem.spin_orbit is None:
            return True
        potential = self._matrices(start + self.rule()[0])
        potential = potential[np.isfinite(potential).all((1, 2))]
        near, far = (
            commutes(self.problem.spin_orbit[0], samples, self._a) for samples in (potential, potential[-1:])
        )
        return near or not far


class _LineExterior(ExteriorSampler):
    """Samples the terms behind the side that `lines` cross. With components, V is taken from those lines."""

    def __init__(self, lines: _OutwardLines, condition: Open) -> None:
        super().__init__(
            lines.problem, Clock(0.0, 1.0, Schedule(1)), np.zeros(1), lines.axis, lines.sign, condition
        )
        self.lines = lines

    def on_lines(self, distances: Distances) -> LineValues:
        if self.problem.components is None:
            return super().on_lines(distances)
        return self.lines(distances + 1e-12 * self.lines.size)

    def is_flat(self, tol: float) -> bool:
        """Whether V keeps its value behind the side, to within `tol` times the kinetic energy."""
        lines = self.lines
        if not self.is_followed:
            return True
        changes = abs(lines(lines.rule()[0]) - lines(lines.just_within))
        return bool(changes[np.isfinite(changes)].max(initial=0) <= tol * lines.a.min() * lines.wavenumber**2)

    def wavenumbers(
        self, potential: Inexact[NDArray, " lines"], frequencies: Complex[NDArray, " frequencies"]
    ) -> Float[NDArray, "frequencies waves"]:
        """The wavenumbers that a layer must absorb, given V/ħ on each line."""
        a = self.lines.a[:, 0]
        if self.problem.components is None:
            # Only the lowest V counts: where V is high, the waves are either short or decay at once.
            lowest = potential.real.argmin()
            potential, a = potential[lowest], a[lowest if len(a) == len(potential) else a.argmax()]
        return np.sqrt(abs(frequencies[:, None] - potential) / a)

    @property
    def spin_orbit_wavenumber(self) -> float:
        """The most that spin-orbit coupling adds to a wavenumber."""
        return self._spin_orbit_speed / (2 * self.lines.a.min())


def treatment_of(
    problem: Problem,
    with_slopes: Problem,
    surveyed: Topology,
    side: tuple[int, int],
    frequency: float,
    tol: float,
) -> SideTreatment:
    """Choose how to treat one open `side` (axis, ±1), for waves of about the given frequency.

    `with_slopes` is the same problem, with a V that also has the features of the derivatives that `grad`
    takes. `surveyed` is the mesh with nodes on the breaks of V.
    """
    condition, dim = open_sides(problem)[side], problem.mesh.dim
    kind = _OutwardLines if problem.components is None else _ChannelLines
    lines = kind(problem, *side, frequency)
    behind = _LineExterior(lines, condition)
    # Even a small remainder of V would prevent the spin-orbit term from being gauged away.
    tol = tol if problem.spin_orbit is None else min(tol, 1e-9)
    negligible = 0.01 * tol * lines.a.min() * lines.wavenumber**2
    earliest = lines.uniform_from(surveyed) if problem.vector_potential is None else 0.0
    count = _POINTS_WITHIN[dim - 1] * bool(earliest)
    within = earliest * (1 - (np.arange(count) + 0.5) / max(count, 1))
    found = SideTreatment(behind, (), 0.0, 0.0, False, lines.wavenumber)

    sloped_lines = kind(with_slopes, *side, frequency)
    sloped_lines.wavenumber = lines.wavenumber
    behind_side = _scan_behind(sloped_lines, negligible) if behind.is_followed else None
    if behind_side is None:
        found = found._replace(start=_flat_from(lines, within, earliest))
    else:
        found = _following_potential(found, lines, sloped_lines, within, earliest, *behind_side, negligible)
    if dim > 1 and -_LEAST_INSET < found.start * lines.wavenumber < 0:
        found = found._replace(start=0.0)
    return _following_field(found, problem, condition, tol)


def _scan_behind(lines: _OutwardLines, negligible: float) -> tuple[Distances, LineValues, float] | None:
    """Sample V behind the side, as far as a wave can get.

    Returns the distances, V/ħ at them, and the end of the last panel on which V is not smooth. Returns None
    if V stops being finite before it has become constant.
    """
    distances, weights = lines.rule()
    values = lines(distances)
    with np.errstate(all="ignore"):
        rates = np.sqrt(np.maximum(values.real - lines.frequency, 0) / lines.a).min(0)
        is_gone = np.cumsum(rates * weights) > _DECAY_LENGTHS
        # A function may overflow far out, where it has long been flat.
        is_finite = np.isfinite(values).all(0)
        last = np.argmax(np.append(is_gone | ~is_finite, True))
    fails = last < len(distances) and not is_finite[last]
    if fails and (last < _ORDER * _PARTS or not _has_levelled_off(values[:, :last], negligible)):
        return None
    panels = values[:, : last - last % (_ORDER * _PARTS)].reshape(len(values), -1, _ORDER * _PARTS)
    misses = misfit(panels.reshape(-1, _ORDER * _PARTS), (_ORDER,), _PARTS, _DEGREE).reshape(panels.shape[:2])
    is_rough = (misses > negligible + _TAIL_MISFIT * abs(panels).max(-1, initial=0)).any(0)
    rough_until = (2.0 ** (np.flatnonzero(is_rough).max(initial=-1) + 1) - 1) / lines.wavenumber
    return distances[:last], values[:, :last], rough_until


def _has_levelled_off(values: LineValues, negligible: float) -> bool:
    """Whether values no longer change on their last panel."""
    return bool(abs(values[:, -_ORDER * _PARTS :] - values[:, -1:]).max() <= negligible)


def _flat_from(lines: _OutwardLines, within: Distances, earliest: float) -> float:
    """The start of the scaling if V is constant behind the side: where V reaches that value to round-off."""
    if not len(within):
        return 0.0
    values = lines(within)
    if (values[:, -1].real > lines.frequency).all():
        return 0.0
    round_off = 1e-14 * (abs(values[:, -1:]) + lines.a * lines.wavenumber**2)
    differs = np.flatnonzero((abs(values - values[:, -1:]) > round_off).any(0))
    return float(within[min(differs[-1] + 1, len(within) - 1)]) if len(differs) else earliest


def _following_potential(
    found: SideTreatment,
    lines: _OutwardLines,
    sloped_lines: _OutwardLines,
    within: Distances,
    earliest: float,
    distances: Distances,
    values: LineValues,
    rough_until: float,
    negligible: float,
) -> SideTreatment:
    """Choose the start of the scaling for a V that is defined behind the side.

    `within` are distances inside the domain, from `earliest` on. `distances`, `values` and `rough_until` come
    from `_scan_behind`. Analytic continuation is tried first, then real cells out to where V is constant, and
    last a taper.
    """
    changes = abs(values - values[:, -1:]).max(0) > negligible
    is_flat = not changes.any() and abs(values[:, :1] - sloped_lines(lines.just_within)).max() <= negligible
    places = np.append(within, distances)
    everywhere = np.hstack([sloped_lines(within), values]) if len(within) else values
    last = max(
        _last_feature(places, everywhere, lines.frequency, negligible, earliest), rough_until or -np.inf
    )
    if last > _FURTHEST / lines.wavenumber:
        return found._replace(followed=("potential",), needs_taper=True)
    if (values[:, -1].real > lines.frequency).all():
        # A wave that decays gains nothing from an early start.
        last = max(last, 0.0)

    for margin in () if is_flat and not len(within) else _MARGINS:
        start = last + margin / lines.wavenumber
        # Cells behind the side are needed only for what is really there.
        start = 0.0 if last <= 0 and start > -1 / lines.wavenumber and margin == _MARGINS[0] else start
        if start <= distances[-1] and (depth := _depth_of_continuation(lines, start, negligible)):
            return found._replace(followed=("potential",), start=start, continued=depth)
    if is_flat:
        return found._replace(start=_flat_from(lines, within, earliest))
    flat_from = distances[np.flatnonzero(np.append(True, changes[:-1]))[-1]]
    is_gone = len(distances) < _PANELS * _ORDER * _PARTS and (values[:, -1].real > lines.frequency).all()
    if is_gone or flat_from < 4 * max(last, _MARGINS[-1] / lines.wavenumber):
        return found._replace(followed=("potential",), start=float(flat_from))
    return found._replace(followed=("potential",), start=max(last, 0.0), needs_taper=True)


def _last_feature(
    places: Distances, values: LineValues, frequency: float, negligible: float, first: float
) -> float:
    """The position of V's outermost peak or trough, or the end of its outermost barrier; `first` if none."""
    is_feature = np.zeros(len(places), bool)
    for part in values.real, values.imag:
        # Going inwards, V moves steadily away from its value at the far end until it passes an extremum.
        inwards = abs(part - part[:, -1:])[:, ::-1]
        is_feature |= (np.maximum.accumulate(inwards, axis=1) - inwards > negligible).any(0)[::-1]
    is_open = np.logical_or.reduce(values.real < frequency)
    is_feature |= ~is_open & is_open[-1]
    return float(places[is_feature].max(initial=first))


def _depth_of_continuation(lines: _OutwardLines, start: float, negligible: float) -> float:
    """How deep V can be continued along the scaled line from `start`.

    It is 0 unless V can be continued until the wave has died out.
    """
    if not lines.may_continue(start):
        return 0.0
    turn = np.exp(1j * ANGLE)
    depths, weights = lines.rule()
    scaled = lines(start + turn * depths)
    with np.errstate(all="ignore"):
        squares = (lines.frequency - scaled) / lines.a
        # Follow, along the line, the branch of the square root that is outgoing or decaying at the start.
        angles = np.unwrap(np.angle(squares), axis=1)
        angles += 2 * np.pi * (angles[:, :1] < -np.pi / 2)
        decays = np.cumsum((np.sqrt(abs(squares)) * np.exp(0.5j * angles) * turn).imag * weights, axis=1)
    is_finite = np.isfinite(scaled).all(0)
    last = int(np.argmax((decays.min(0) > _DECAY_LENGTHS) | ~is_finite | (depths == depths[-1])))
    if not last or (np.maximum.accumulate(decays[:, :last], axis=1) - decays[:, :last]).max() > _REGROWTH:
        return 0.0
    has_levelled_off = _has_levelled_off(scaled[:, :last], negligible)
    if not (is_finite[last] or has_levelled_off):
        return 0.0
    # Whatever lies between an early start and the side must be analytic too.
    depth = float(depths[last - 1])
    return depth if _is_analytic(lines, start, max(depth, -start * has_levelled_off), negligible) else 0.0


def _is_analytic(lines: _OutwardLines, start: float, depth: float, negligible: float) -> bool:
    """Whether V stays bounded on the scaled line, and obeys Cauchy's theorem between it and the real line."""
    turn = np.exp(1j * ANGLE)
    depths, weights = lines.rule(depth)
    s, arc_weights = gauss(_ORDER, _PARTS)
    arc = depth * np.exp(1j * ANGLE * s)
    points = np.concatenate([depths, arc, turn * depths])
    steps = np.concatenate([weights, 1j * ANGLE * arc * arc_weights, -turn * weights])
    real = lines(start + depths)
    values = np.hstack([real, lines(start + points[len(depths) :])])
    changes = abs(values - real[:, :1])
    if not changes.max() <= _MOST_VARIATION * changes[:, : len(depths)].max() + negligible:
        return False
    # The integral of zV reveals a double pole without a residue, such as that of sech².
    terms = (values - real[:, -1:]) * steps * np.stack([points**0, points / depth])[:, None]
    return bool(
        (abs(terms.sum(-1)) <= _CAUCHY_TOLERANCE * abs(terms).sum(-1) + negligible / lines.wavenumber).all()
    )


def _following_field(found: SideTreatment, problem: Problem, condition: Open, tol: float) -> SideTreatment:
    """Follow a magnetic field behind the side for the diameter of a cyclotron orbit, and then taper it."""
    if problem.vector_potential is None or condition.lead or problem.mesh.dim == 1:
        return found
    wavenumber = found.wavenumber
    field = found.behind.magnetic_field(np.linspace(0, _MARGINS[-1] / wavenumber, _ORDER))
    if not field > tol * wavenumber**2:
        return found
    start = max(found.start, min(2 * wavenumber / field, _MARGINS[-1] / wavenumber))
    followed = *found.followed, "vector_potential"
    return found._replace(followed=followed, start=start, continued=0.0, needs_taper=True)
