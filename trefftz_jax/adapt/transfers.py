"""A guess at the waves in each component: those of its own data, and those that the couplings give it.

If V couples component j to component l, a wave of frequency ω in j puts three kinds of waves into l:

- An admixture, which has the frequency and the wavenumbers of the wave itself. Its relative amplitude is
  about Vₗⱼ over the detuning.
- A copy of ψ with the same momentum, which then moves on l's potential surface. The sudden start of the run
  causes it, and so does a coupling that changes in time.
- A wave of the same ω and another wavenumber, where the surfaces cross or the coupling is sharp.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import NDArray

from .._tracing import replaced
from ..dg.couplings import entry_problems
from ..dg.domain import Domain
from ..problem import Problem
from ..problem.initial import InitialState
from ..survey import Subdivision, Timeline, nonlinear_frequency
from ..survey.band import Band, measure_band
from .aliases import PerProbe
from .allowed_region import AllowedRegion
from .band_growth import BandGrowth

# The number of points at which each initial state is sampled.
_POINTS = 2**12
# The largest number of times at which V is sampled on the probes.
_SAMPLED_TIMES = 200
# A wave counts as present where it has at least this share of its amplitude. It is a heuristic.
_PRESENT = 0.02


class ComponentWave(NamedTuple):
    """Waves with a `band` of frequencies, in one component.

    Attributes:
        surface: The component whose potential sets their wavenumbers.
        holder: The component that they are a part of. It differs from `surface` for an admixture.
        amplitude: Their amplitude, relative to that of the strongest data.
        beat: By how much the couplings may move their frequencies, up or down.
    """

    surface: int
    holder: int
    band: Band
    amplitude: float
    beat: float = 0.0

    @property
    def is_admixture(self) -> bool:
        return self.holder != self.surface


class _CouplingEffect(NamedTuple):
    """What a coupling does to a wave, on each probe.

    Attributes:
        mixing: The share of the wave's amplitude that may pass to the other component.
        repulsion: By how much it moves the frequencies of the two apart.
        swing: By how much the distance between their surfaces changes in time.
    """

    mixing: Float[NDArray, " probes"]
    repulsion: Float[NDArray, " probes"]
    swing: Float[NDArray, " probes"]


class Transfers:
    """The waves of a concrete problem with components, whose V has its static part.

    Attributes:
        waves: All waves whose amplitude matters for `tol`.
        bands: The band of each component's own data.
        nonlinear: The number of slabs per unit of time that the nonlinear term needs.
    """

    def __init__(self, problem: Problem, surveyed: Subdivision, timeline: Timeline, tol: float) -> None:
        self.problem = problem
        self.surveyed = surveyed
        self.timeline = timeline
        self.tol = tol
        self._parts = surveyed.of(problem).scalar_parts
        with np.errstate(invalid="ignore"):
            states = [InitialState.of(part, _POINTS) for part in self._parts]
        density = np.max(sum(abs(state.psi * state.norm) ** 2 for state in states))
        self.nonlinear = nonlinear_frequency(problem, timeline.clock, density)
        self.bands = [measure_band(part, timeline.clock, tol / 10) for part in self._parts]
        self._sample(AllowedRegion(problem.scalar_parts[0], surveyed, self.bands[0], timeline.span))

        norms = np.array([state.norm for state in states])
        shares = norms / (norms.max() or 1.0)
        shares[
            [bool(band.drives) or part.source is not None for part, band in zip(self._parts, self.bands)]
        ] = 1
        origins = np.flatnonzero(shares > tol / 10) if shares.any() else [0]
        self.waves = [wave for j in origins for wave in self._from(int(j), shares[j] or 1.0)]

    def _sample(self, region: AllowedRegion) -> None:
        """Sample all entries of V/ħ (times, probes), and each component's ħ/2m, on the probes of a region."""
        problem = region.probes.of(self.problem)
        self._centres = region.centres
        topology = region.probes.topology
        self._neighbours = topology.face_cells[~topology.outer]
        cells = np.arange(topology.n_cells)
        fractions, self._weights = np.zeros(1), np.ones(1)
        if problem.potential_term.is_timed:
            fractions, self._weights = self.timeline.thinned(_SAMPLED_TIMES)

        def sampled(scalar: Problem) -> Inexact[NDArray, "times probes"]:
            with np.errstate(all="ignore"):
                values = Domain(scalar).potential(self._centres, cells, self.timeline.times(fractions))
            return np.nan_to_num(values, posinf=0, neginf=0)

        self._surfaces = [sampled(part).real for part in problem.scalar_parts]
        self._couplings = {index: sampled(own) for index, own in entry_problems(problem).potential.items()}
        self._a = [Domain(part).a_along(cells).min(1) for part in problem.scalar_parts]

    def _from(self, origin: int, amplitude: float) -> Iterator[ComponentWave]:
        """The waves that one component's data causes.

        Each other component is reached by the fewest couplings.
        """
        band = self._with_growth(self._parts[origin], self.bands[origin])
        queue = deque([(ComponentWave(origin, origin, band, amplitude), "copy")])
        hops = {origin: 0}
        while queue:
            wave, kind = queue.popleft()
            j = wave.surface
            region = AllowedRegion(self.problem.scalar_parts[j], self.surveyed, wave.band, self.timeline.span)
            presence = region.presence(self.tol / wave.amplitude)
            is_present = presence >= _PRESENT * presence.max()
            effects = {k: self._effect(wave, k) for k, source in self._couplings if source == j}
            repulsion = sum((effect.repulsion for effect in effects.values()), 0 * presence)[is_present]
            wave = wave._replace(band=_lifted(wave.band, np.ptp(repulsion)), beat=repulsion.max())
            yield wave

            for k, effect in effects.items():
                mixed = wave.amplitude * effect.mixing * presence / (presence.max() or 1.0)
                if not mixed.max() > self.tol / 10:
                    continue
                yield ComponentWave(j, k, wave.band, mixed.max(), wave.beat + effect.swing[is_present].max())
                if hops.setdefault(k, hops[j] + 1) <= hops[j]:
                    continue
                # One wave of each kind is enough for a component that is reached in several ways.
                kinds = {own for other, own in queue if other.surface == k}
                if kind == "copy" and "copy" not in kinds and (copy := self._copy(origin, k, mixed)):
                    queue.append((copy, "copy"))
                if "fed" not in kinds and (fed := self._at_same_frequency(wave, k, effect, mixed)):
                    queue.append((fed, "fed"))

    def _with_growth(self, part: Problem, band: Band) -> Band:
        return BandGrowth(part, self.timeline, band, self.tol, self.nonlinear).band

    def _effect(self, wave: ComponentWave, k: int) -> _CouplingEffect:
        j = wave.surface
        coupling, gap = self._couplings[k, j], self._surfaces[j] - self._surfaces[k]
        strength = abs(coupling).max(0)
        # At one momentum, the kinetic energies differ as the masses do.
        kinetic = np.maximum(
            np.array(wave.band.edges(_PRESENT))[:, None] - self._weights @ self._surfaces[j], 0
        )
        detunings = (gap[:, None] + kinetic * (1 - self._a[k] / self._a[j])).reshape(-1, gap.shape[1])
        # Surfaces may cross between two probes.
        low, high = detunings.min(0), detunings.max(0)
        np.minimum.at(low, self._neighbours, low[self._neighbours[:, ::-1]])
        np.maximum.at(high, self._neighbours, high[self._neighbours[:, ::-1]])
        detuning = np.maximum(np.maximum(low, -high) - self.nonlinear, 1e-100)

        # Perturbation theory gives the amplitude ∫V exp(i∫detuning) dt, which integration by parts bounds.
        # The admixture also acts back on the wave, and that shift of the phase grows with the area ∫|V| dt.
        area = self.timeline.span * self._weights @ abs(coupling)
        variation = 2 * strength + abs(np.diff(coupling, axis=0)).sum(0)
        mixing = np.minimum(np.minimum(area, variation / detuning * np.maximum(area / 2, 1)), 1)
        repulsion = strength**2 / (detuning / 2 + np.hypot(detuning / 2, strength))
        return _CouplingEffect(mixing, repulsion, abs(gap - self._weights @ gap).max(0))

    def _copy(self, origin: int, k: int, mixed: PerProbe) -> ComponentWave | None:
        """The origin's initial state on the surface of component k.

        `mixed` is the amplitude that passes on each probe.
        """
        start = self.bands[origin]
        if start.roots is None:
            return None
        if not self.problem.potential_term.is_timed:
            gaps = np.maximum(start.support[0] - self._centres, self._centres - start.support[1]).max(1)
            mixed = mixed[gaps <= max(gaps.min(), 0)]
        if not mixed.max() > self.tol / 10:
            return None
        part = replaced(self._parts[k], initial=self._parts[origin].initial, source=None)
        band = replace(measure_band(part, self.timeline.clock, self.tol / 10), drives=())
        return ComponentWave(k, k, self._with_growth(part, band), mixed.max())

    def _at_same_frequency(
        self, wave: ComponentWave, k: int, effect: _CouplingEffect, mixed: PerProbe
    ) -> ComponentWave | None:
        """The wave that the coupling feeds into component k at the same frequency, if it is not negligible.

        If the mixing varies over a length ℓ, a change Δk of the wavenumber reduces its amplitude by about
        exp(−Δk ℓ).
        """
        j, band, floor = wave.surface, wave.band, self.bands[k].floor
        tail = min(self.tol / wave.amplitude, 0.1)
        core, top = band.edges(0.9)[1], band.edges(tail)[1]
        frequencies = np.linspace(core, band.edges(_PRESENT)[1], 4)[:, None]
        own, other = ((frequencies - self._weights @ self._surfaces[n]) / self._a[n] for n in (j, k))
        change = abs(np.sqrt(np.maximum(own, 0)) - np.sqrt(np.maximum(other, 0)))
        # Boundary data and sources can give any momentum.
        length = 0.0 if band.drives else self._length_of(effect)
        fed = mixed * ((other > 0) * np.exp(-change * length)).max(0)
        if top <= floor or not fed.max() > self.tol / 10:
            return None
        places = self._centres[fed > self.tol / 10]
        support = np.array([places.min(0), places.max(0)])
        roots = np.sqrt(max(core - floor, 0)), 0.0
        own_band = Band(floor, roots, (), np.ones(places.shape[1]), support, band.density)
        return ComponentWave(k, k, own_band.reaching(np.sqrt(top - floor), tail), fed.max())

    def _length_of(self, effect: _CouplingEffect) -> float:
        """The length over which a coupling's effect changes by about its own size."""
        size = np.ptp(self._centres, axis=0).max()
        distances = np.linalg.norm(np.diff(self._centres[self._neighbours], axis=1)[:, 0], axis=1)
        rates = [
            (abs(np.diff(own[self._neighbours]))[:, 0] / distances).max(initial=0) / (own.max() or 1.0)
            for own in (effect.mixing, effect.repulsion)
        ]
        return 1 / max(*rates, 1 / size)


def _lifted(band: Band, depth: float) -> Band:
    """The band of waves that may gain the kinetic energy ħ × `depth`."""
    mean, spread = band.roots or (0.0, 0.0)
    return replace(band, roots=(np.sqrt(mean**2 + depth), spread))
