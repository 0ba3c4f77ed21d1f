"""Where the complex scaling of a resonance's coordinate starts at each open side, and what V is beyond that.

A resonance's wave grows on its way out, so a reflection from far away, even by round-off, comes back
amplified. The scaling therefore starts soon after V's last feature, be that within the domain or behind its
side. Beyond it V is continued analytically. If that cannot be done, V goes on in real cells, and levels off.
"""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, classify
from ..dg.absorbing import ANGLE
from ..dg.domain import Domain
from ..mesh import Topology
from ..mesh.clock import Clock, Schedule
from ..mesh.derive.layers import on_side
from ..mesh.quadrature import gauss, misfit, parts_for
from ..problem import Open, Problem
from ..problem.coefficients import Potential
from ..survey.exterior import ExteriorSampler, open_sides
from .coefficients import by_component, commutes, matrices, spin_orbit_shift

# Lines are sampled on so many panels that double in width, each in so many parts of a rule of that order. V
# counts as smooth on a panel if a polynomial of that degree misses under this share of it.
_PANELS = 14
_PARTS = 6
_ORDER = 12
_DEGREE = 16
_TAIL_MISFIT = 1e-8
# About so many lines cross a side in 1D, 2D and 3D. Within the domain, V is scanned at so many points.
_LINES = 1, 96, 100
_WITHIN = 2**11, 256, 64
# Beyond 1D the scaling starts within the domain only if that spares so many radians.
_WORTH_SPARING = 8.0
# The scaling is tried at so many radians behind the last feature, in turn.
_MARGINS = 3.0, 6.0, 12.0, 24.0, 48.0
# Features that go on for more than so many radians, as those of a lattice do, are taken never to end.
_FURTHEST = 1000.0
# A wave is gone after the first number of decay lengths. On its way it may not grow by more than the second.
_GONE = 45.0
_REGROWTH = 2.0
# V's change along the scaled line may be so many times that along the real one.
_LARGER = 10.0
# Cauchy's integrals must vanish to this share of their terms.
_CLOSURE = 1e-7


class Outside(NamedTuple):
    """How one open side is treated. Distances are measured outwards from it.

    Attributes:
        start: Where the scaling starts, unless a taper comes first. It is negative within the domain.
        continued: How deep into the layer V is continued analytically; 0 if it is flat there.
        needs_taper: Whether V or A still changes at the `start`, and must level off after it.
        wavenumber: About that of the wave out there.
    """

    behind: "_BehindLines"
    followed: tuple[str, ...]
    start: float
    continued: float
    needs_taper: bool
    wavenumber: float


class _Lines:
    """V/ħ on lines that run out through an open side of a concrete problem, for waves of a `frequency`."""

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

    def _points(self, distances: NDArray) -> NDArray:
        is_along = np.arange(self.domain.dim) == self.axis
        return np.where(is_along, self.side + self.sign * distances[:, None], self.starts)

    def a_along(self, distances: NDArray) -> NDArray:
        """ħ/2m along the lines, at distances within the domain: (lines of each component, distances)."""
        points = self._points(distances)
        return np.concatenate(
            [own.a_at(points, self.cells)[..., self.axis] for own in by_component(self.domain)]
        )

    def __call__(self, distances: NDArray) -> NDArray:
        """The values (lines, distances) at real or complex distances; NaN if the function refuses them."""
        return self._sampled(self.problem.potential_term, distances)

    def _sampled(self, potential: Potential, distances: NDArray) -> NDArray:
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

    def rule(self, length: float = np.inf) -> tuple[NDArray, NDArray]:
        """Distances and weights on the panels, cut off at a `length`."""
        edges = (2.0 ** np.arange(_PANELS + 1) - 1) / self.wavenumber
        edges = np.unique(edges.clip(0, length))
        s, weights = gauss(_ORDER, _PARTS)
        return (edges[:-1, None] + np.outer(np.diff(edges), s)).ravel(), np.outer(
            np.diff(edges), weights
        ).ravel()

    def uniform_from(self, surveyed: Topology) -> float:
        """The distance from which on the mass and V's region no longer change along any line of a grid.

        Beyond 1D, a node of the `surveyed` mesh marks a feature that the lines may pass by.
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
        within = earliest * (1 - (np.arange(_WITHIN[0]) + 0.5) / _WITHIN[0])
        a = self.a_along(np.append(within, self.just_within))
        differs = np.flatnonzero((abs(a / a[:, -1:] - 1) > 1e-14).any(0))
        return float(np.append(within, [0, 0])[differs[-1] + 1]) if len(differs) else earliest


class _ChannelLines(_Lines):
    """Those of a 1D problem with components, in the basis in which V is diagonal at the side.

    There is a line for each entry W[j, l] in that basis. It holds W[j, j], with W[j, l] added if l is not j.
    Spin-orbit coupling lowers W as far as it can lower a wave.
    """

    def _set_wavenumber(self) -> None:
        self._a = self.a[:, 0]
        self._shift = spin_orbit_shift(self.problem.spin_orbit, self.a)
        at_side = self._matrices(self.just_within)[0] - self._shift
        self._channels = np.linalg.eigh(at_side + at_side.conj().T)[1]
        self.a = (self._a @ abs(self._channels) ** 2).repeat(len(self._a))[:, None]
        super()._set_wavenumber()

    def _matrices(self, distances: NDArray) -> NDArray:
        entries = self.problem.potential_term.entries
        return matrices({at: self._sampled(own, distances)[0] for at, own in entries.items()}, len(self._a))

    def __call__(self, distances: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            turned = self._channels.conj().T @ (self._matrices(distances) - self._shift) @ self._channels
            lines = np.diagonal(turned, 0, 1, 2)[..., None] + turned * ~np.eye(len(self._a), dtype=bool)
        return lines.reshape(len(distances), -1).T

    def may_continue(self, start: float) -> bool:
        """If spin-orbit coupling can be gauged away far out, the scaling waits until it can."""
        if self.problem.spin_orbit is None:
            return True
        potential = self._matrices(start + self.rule()[0])
        potential = potential[np.isfinite(potential).all((1, 2))]
        near, far = (
            commutes(self.problem.spin_orbit[0], own, self._a) for own in (potential, potential[-1:])
        )
        return near or not far


class _BehindLines(ExteriorSampler):
    """The side that some `lines` run through. With components, V is taken from those."""

    def __init__(self, lines: _Lines, condition: Open) -> None:
        super().__init__(
            lines.problem, Clock(0.0, 1.0, Schedule(1)), np.zeros(1), lines.axis, lines.sign, condition
        )
        self.lines = lines

    def on_lines(self, distances: NDArray) -> NDArray:
        if self.problem.components is None:
            return super().on_lines(distances)
        return self.lines(distances + 1e-12 * self.lines.size)

    def is_flat(self, tol: float) -> bool:
        lines = self.lines
        if not self.is_followed:
            return True
        changes = abs(lines(lines.rule()[0]) - lines(lines.just_within))
        return bool(changes[np.isfinite(changes)].max(initial=0) <= tol * lines.a.min() * lines.wavenumber**2)

    def wavenumbers(self, potential: NDArray, frequencies: NDArray) -> NDArray:
        """Those (frequencies, waves) that matter, given V/ħ on the lines or `on_lines`."""
        a = self.lines.a[:, 0]
        if self.problem.components is None:
            # Where V is high the waves are short, or decay at once.
            lowest = potential.real.argmin()
            potential, a = potential[lowest], a[lowest if len(a) == len(potential) else a.argmax()]
        return np.sqrt(abs(frequencies[:, None] - potential) / a)

    @property
    def drift(self) -> float:
        """The most that spin-orbit coupling adds to a wavenumber."""
        spin_orbit: AnyArray = self.problem.spin_orbit
        return 0.0 if spin_orbit is None else np.linalg.norm(spin_orbit[0], 2) / (2 * self.lines.a.min())


def outside_of(
    problem: Problem, seen: Problem, surveyed: Topology, side: tuple[int, int], frequency: float, tol: float
) -> Outside:
    """For waves of about that frequency. The V of the problem as it is `seen` also shows its derivatives."""
    condition, dim = open_sides(problem)[side], problem.mesh.dim
    kind = _Lines if problem.components is None else _ChannelLines
    lines = kind(problem, *side, frequency)
    behind = _BehindLines(lines, condition)
    # A small rest of V would keep spin-orbit coupling from being gauged away.
    tol = tol if problem.spin_orbit is None else min(tol, 1e-9)
    negligible = 0.01 * tol * lines.a.min() * lines.wavenumber**2
    earliest = lines.uniform_from(surveyed) if problem.vector_potential is None else 0.0
    count = _WITHIN[dim - 1] * bool(earliest)
    within = earliest * (1 - (np.arange(count) + 0.5) / max(count, 1))
    found = Outside(behind, (), 0.0, 0.0, False, lines.wavenumber)

    shown = kind(seen, *side, frequency)
    shown.wavenumber = lines.wavenumber
    behind_side = _scan_behind(shown, negligible) if behind.is_followed else None
    if behind_side is None:
        found = found._replace(start=_flat_from(lines, within, earliest))
    else:
        found = _following_potential(found, lines, shown, within, earliest, *behind_side, negligible)
    if dim > 1 and -_WORTH_SPARING < found.start * lines.wavenumber < 0:
        found = found._replace(start=0.0)
    return _following_field(found, problem, condition, tol)


def _scan_behind(lines: _Lines, negligible: float) -> tuple[NDArray, NDArray, float] | None:
    """Distances as far as a wave gets, V there, and the end of its last rough panel; unless V fails there."""
    distances, weights = lines.rule()
    values = lines(distances)
    with np.errstate(all="ignore"):
        rates = np.sqrt(np.maximum(values.real - lines.frequency, 0) / lines.a).min(0)
        is_gone = np.cumsum(rates * weights) > _GONE
        # A function may overflow far out, where it has long been flat.
        is_finite = np.isfinite(values).all(0)
        last = np.argmax(np.append(is_gone | ~is_finite, True))
    fails = last < len(distances) and not is_finite[last]
    if fails and (last < _ORDER * _PARTS or not _has_settled(values[:, :last], negligible)):
        return None
    panels = values[:, : last - last % (_ORDER * _PARTS)].reshape(len(values), -1, _ORDER * _PARTS)
    misses = misfit(panels.reshape(-1, _ORDER * _PARTS), (_ORDER,), _PARTS, _DEGREE).reshape(panels.shape[:2])
    is_rough = (misses > negligible + _TAIL_MISFIT * abs(panels).max(-1, initial=0)).any(0)
    rough_until = (2.0 ** (np.flatnonzero(is_rough).max(initial=-1) + 1) - 1) / lines.wavenumber
    return distances[:last], values[:, :last], rough_until


def _has_settled(values: NDArray, negligible: float) -> bool:
    """Whether values (lines, distances) no longer change on their last panel."""
    return bool(abs(values[:, -_ORDER * _PARTS :] - values[:, -1:]).max() <= negligible)


def _flat_from(lines: _Lines, within: NDArray, earliest: float) -> float:
    """Where the scaling may start if V keeps its value at the side: where it has that value to round-off."""
    if not len(within):
        return 0.0
    values = lines(within)
    if (values[:, -1].real > lines.frequency).all():
        return 0.0
    round_off = 1e-14 * (abs(values[:, -1:]) + lines.a * lines.wavenumber**2)
    differs = np.flatnonzero((abs(values - values[:, -1:]) > round_off).any(0))
    return float(within[min(differs[-1] + 1, len(within) - 1)]) if len(differs) else earliest


def _following_potential(
    found: Outside,
    lines: _Lines,
    shown: _Lines,
    within: NDArray,
    earliest: float,
    distances: NDArray,
    values: NDArray,
    rough_until: float,
    negligible: float,
) -> Outside:
    changes = abs(values - values[:, -1:]).max(0) > negligible
    is_flat = not changes.any() and abs(values[:, :1] - shown(lines.just_within)).max() <= negligible
    places = np.append(within, distances)
    everywhere = np.hstack([shown(within), values]) if len(within) else values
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
    places: NDArray, values: NDArray, frequency: float, negligible: float, first: float
) -> float:
    """The place of V's outermost peak or trough, or the end of its outermost barrier; else the `first`."""
    is_feature = np.zeros(len(places), bool)
    for part in values.real, values.imag:
        # Seen from the far end, V moves away from its value there until it has turned.
        inwards = abs(part - part[:, -1:])[:, ::-1]
        is_feature |= (np.maximum.accumulate(inwards, axis=1) - inwards > negligible).any(0)[::-1]
    is_open = np.logical_or.reduce(values.real < frequency)
    is_feature |= ~is_open & is_open[-1]
    return float(places[is_feature].max(initial=first))


def _depth_of_continuation(lines: _Lines, start: float, negligible: float) -> float:
    """How far V can be continued along the scaled line from that start; 0 if not as far as a wave gets."""
    if not lines.may_continue(start):
        return 0.0
    turn = np.exp(1j * ANGLE)
    depths, weights = lines.rule()
    scaled = lines(start + turn * depths)
    with np.errstate(all="ignore"):
        squares = (lines.frequency - scaled) / lines.a
        # The root that goes out or decays at the start is followed along the line.
        angles = np.unwrap(np.angle(squares), axis=1)
        angles += 2 * np.pi * (angles[:, :1] < -np.pi / 2)
        decays = np.cumsum((np.sqrt(abs(squares)) * np.exp(0.5j * angles) * turn).imag * weights, axis=1)
    is_finite = np.isfinite(scaled).all(0)
    last = int(np.argmax((decays.min(0) > _GONE) | ~is_finite | (depths == depths[-1])))
    if not last or (np.maximum.accumulate(decays[:, :last], axis=1) - decays[:, :last]).max() > _REGROWTH:
        return 0.0
    has_settled = _has_settled(scaled[:, :last], negligible)
    if not (is_finite[last] or has_settled):
        return 0.0
    # Whatever lies between an early start and the side must be analytic too.
    depth = float(depths[last - 1])
    return depth if _is_analytic(lines, start, max(depth, -start * has_settled), negligible) else 0.0


def _is_analytic(lines: _Lines, start: float, depth: float, negligible: float) -> bool:
    """Whether V stays moderate on the scaled line, and obeys Cauchy's theorem from it to the real one."""
    turn = np.exp(1j * ANGLE)
    depths, weights = lines.rule(depth)
    s, arc_weights = gauss(_ORDER, _PARTS)
    arc = depth * np.exp(1j * ANGLE * s)
    points = np.concatenate([depths, arc, turn * depths])
    steps = np.concatenate([weights, 1j * ANGLE * arc * arc_weights, -turn * weights])
    real = lines(start + depths)
    values = np.hstack([real, lines(start + points[len(depths) :])])
    changes = abs(values - real[:, :1])
    if not changes.max() <= _LARGER * changes[:, : len(depths)].max() + negligible:
        return False
    # The second moment shows a double pole, as that of sech², which has no residue.
    terms = (values - real[:, -1:]) * steps * np.stack([points**0, points / depth])[:, None]
    return bool((abs(terms.sum(-1)) <= _CLOSURE * abs(terms).sum(-1) + negligible / lines.wavenumber).all())


def _following_field(found: Outside, problem: Problem, condition: Open, tol: float) -> Outside:
    """A magnetic field behind the side is followed for a cyclotron orbit's diameter, and then levels off."""
    if problem.vector_potential is None or condition.lead or problem.mesh.dim == 1:
        return found
    wavenumber = found.wavenumber
    field = found.behind.magnetic_field(np.linspace(0, _MARGINS[-1] / wavenumber, _ORDER))
    if not field > tol * wavenumber**2:
        return found
    start = max(found.start, min(2 * wavenumber / field, _MARGINS[-1] / wavenumber))
    followed = *found.followed, "vector_potential"
    return found._replace(followed=followed, start=start, continued=0.0, needs_taper=True)
