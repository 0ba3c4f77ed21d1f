"""A guess at the frequencies that a source, a nonlinearity, and changes of V or A add to the data's band."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Int
from numpy.typing import NDArray

from .._aliases import PointList
from .._tracing import replaced
from ..dg.domain import Domain
from ..problem import Function, Problem
from ..problem.initial import InitialState
from ..survey import Timeline, nonlinear_frequency
from ..survey.band import Band, Drive, measure_band

# The number of points at which ψ₀ is sampled, and the largest number of times at which V and A are.
_POINTS = 2**12
_TIMES = 2000
# The forces on the initial state are sampled at this many points, drawn from |ψ₀|².
_PARTICLES = 48
# The spread of momentum that a kick causes, as a share of the kick. With this value, an atom in a laser pulse
# needs only one attempt.
_SPREAD = 0.45
# The band holds at least this many half waves across the domain. So if a pulse is optimised from zero
# amplitude, the basis holds excited levels for it to reach.
_LEVELS = 4


class BandGrowth:
    """The widened band of a concrete problem whose V has its static part.

    Attributes:
        band: The data's `band`, widened.
        nonlinear: The number of slabs per unit of time that g|ψ|² needs. For a component of a larger problem,
            the caller must give it.
    """

    def __init__(
        self, problem: Problem, timeline: Timeline, band: Band, tol: float, nonlinear: float | None = None
    ) -> None:
        self.domain = domain = Domain(problem)
        self.timeline = timeline
        with np.errstate(invalid="ignore"):
            self.state = InitialState.of(problem, _POINTS)
        a = domain.a(domain.all_cells)
        peak = abs(self.state.psi).max() * self.state.norm
        self.nonlinear = (
            nonlinear_frequency(problem, timeline.clock, peak**2) if nonlinear is None else nonlinear
        )
        if problem.source is not None:
            band = self._with_source(band, tol)

        # Kicks are measured in √(ω − floor), which is √a times a wavenumber.
        kick = math.hypot(self._kick(a.max()), self._kick_of_field(a.max()), 0.7 * np.sqrt(self.nonlinear))
        mean, spread = band.roots or (0.0, 0.0)
        band = replace(band, roots=(mean + kick / 2, np.hypot(spread, _SPREAD * kick)))
        lowest = np.sqrt(a.min()) * _LEVELS * np.pi / np.ptp(domain.topology.bounds, axis=0).max()
        self.band = band.reaching(lowest, 0.01)

    def _particles(self) -> tuple[PointList, Int[NDArray, " points"]]:
        """Points that are drawn from |ψ₀|², and their cells."""
        points, weights, psi = self.state[:3]
        shares = np.cumsum(abs(weights) * (abs(psi) ** 2 if psi.any() else 1))
        drawn = np.searchsorted(shares, shares[-1] * (np.arange(_PARTICLES) + 0.5) / _PARTICLES)
        return points.reshape(-1, self.domain.dim)[drawn], drawn // psi.shape[1]

    def _kick_of_field(self, a: float) -> float:
        """The momentum that A's changes give to ψ₀, counted from its static part or from its start."""
        domain = self.domain
        if not domain.problem.field_is_timed:
            return 0.0
        x, cells = self._particles()
        times = self.timeline.times(self.timeline.thinned(_TIMES)[0])
        change = domain.field(x[:, None], cells, times) - domain.field(x[:, None], cells)  # type: ignore[operator]
        squares = [(own**2).sum(-1).mean((1, 2)).max() for own in (change, change - change[0])]
        return float(np.sqrt(a * max(squares)))

    def _kick(self, a: float) -> float:
        """The momentum that V's changes would give to ψ₀ if it stayed in place. Their depth limits it."""
        domain = self.domain
        timeline = self.timeline
        if not domain.problem.potential_term.is_timed:
            return 0.0
        x, cells = self._particles()
        times, durations = timeline.thinned(_TIMES)
        changes = domain.potential(x, cells, timeline.times(times)).real
        changes = changes - durations @ changes
        changes = changes - changes.mean(1, keepdims=True)
        # The difference of V between particles, over their distance, replaces the force. It is finite at a
        # jump.
        phases = timeline.span * np.cumsum(durations[:, None] * changes, axis=0)
        width = np.linalg.norm(x.std(0)) or 1.0
        momentum = phases.std(1).max() / width
        depth = np.sqrt((np.ptp(changes, axis=0) ** 2).mean())
        return float(min(np.sqrt(a) * momentum, np.sqrt(2 * depth)))

    def _with_source(self, band: Band, tol: float) -> Band:
        """The band with the source's frequencies in time, and with the wavenumbers of its shape in space."""
        problem = self.domain.problem
        timeline = self.timeline
        assert problem.source is not None
        fractions, weights = timeline.rule
        values = np.split(timeline.signals(fractions), 2, axis=1)[1]
        if not values.any():
            return band
        step = 1e-4 * np.minimum(weights, np.minimum(fractions, 1 - fractions))
        after, before = (
            np.split(timeline.signals(fractions + sign * step), 2, axis=1)[1] for sign in (1, -1)
        )
        rate = 1j * (after - before) / (2 * timeline.span * step[:, None])
        drive = Drive.of(values.T, rate.T, weights, 1.0)
        peak_time = timeline.times(fractions[(abs(values) ** 2).sum(1).argmax()])
        source = problem.source

        def shape(*x: np.ndarray) -> np.ndarray:
            return source.through(np.stack([np.asarray(axis) for axis in x], -1), peak_time)

        shaped = replaced(problem, initial=Function(shape, "xyz"[: self.domain.dim], "source"))
        own = measure_band(shaped, timeline.clock, tol / 10).roots or (0.0, 0.0)
        roots = np.maximum(own, band.roots or (0.0, 0.0))
        return replace(band, roots=tuple(roots), drives=(*band.drives, drive))
