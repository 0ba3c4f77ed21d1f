"""The strategy for components. They share their cells and slabs, which must resolve the waves of all of them.

Each component's polynomials have a carrier frequency of their own. So a difference between the components'
energies needs more steps only as far as a coupling mixes them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from .._aliases import CellMask, CellNumbers, PerCell
from .._tracing import replaced
from ..basis import Basis
from ..dg.couplings import scalar_problems
from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..problem import Problem
from ..survey import Subdivision, Survey, Timeline, with_boundary_layers
from ..survey.band import Band
from .allowed_region import AllowedRegion, FrequencySample, ResolutionTarget
from .choice import Attempt, Choice
from .forced import ForcedStrategy
from .grading import GradedMesh
from .losses import LossModel
from .sizing import Order, Sizer
from .transfers import ComponentWave, Transfers

# The slab that polynomials allow for a wave grows about like this power of the error that is allowed.
_TIME_RATE = 0.2


class JointAllowedRegion:
    """The allowed regions of several waves, with the part of `AllowedRegion`'s interface that a `Sizer` uses.

    Attributes:
        each: The allowed region of each wave.
        band: The band of the strongest wave, with a support that holds all waves.
        offsets: Each component's carrier frequency, less the common one that the sizer chooses.
    """

    def __init__(
        self,
        problem: Problem,
        surveyed: Subdivision,
        waves: list[ComponentWave],
        offsets: Float[NDArray, " components"],
        span: float,
    ) -> None:
        parts = problem.scalar_parts
        self.waves = waves
        self.offsets = offsets
        self.span = span
        distinct = {(wave.surface, id(wave.band)): wave for wave in waves}
        made = {
            key: AllowedRegion(parts[own.surface], surveyed, own.band, span) for key, own in distinct.items()
        }
        self.each = [made[wave.surface, id(wave.band)] for wave in waves]
        first = self.each[0]
        self.probes, self.centres, self.widths = first.probes, first.centres, first.widths
        self.directions = np.max([own.directions for own in self.each], axis=0)
        corners = np.concatenate([wave.band.support for wave in waves])
        self.band = replace(_strongest(waves).band, support=np.array([corners.min(0), corners.max(0)]))

    def levels(self, tol: float) -> list[list[FrequencySample]]:
        return [own.levels(tol / wave.amplitude) for own, wave in zip(self.each, self.waves)]

    def resolution_target(
        self, levels: list[list[FrequencySample]], degree: int, tol: float
    ) -> ResolutionTarget:
        targets = []
        for region, wave, own in zip(self.each, self.waves, levels):
            beat = wave.beat + abs(self.offsets[wave.holder] - self.offsets[wave.surface])
            # The losses of successive periods of the beat add up.
            periods = 1 + beat / (1 / self.span + abs(wave.band.top - wave.band.floor))
            target = region.resolution_target(own, degree, tol / wave.amplitude)
            frequency = target.frequency - self.offsets[wave.holder]
            target = target._replace(
                kinetic=target.kinetic + beat, log_error=target.log_error - np.log(periods) / 2
            )
            targets += [target._replace(frequency=frequency + shift) for shift in {-wave.beat, wave.beat}]
        return ResolutionTarget(*targets[0][:2], *map(np.concatenate, zip(*(own[2:] for own in targets))))


class JointLossModel:
    """The losses of all waves of a `JointAllowedRegion`, with the interface of a `LossModel`."""

    def __init__(
        self, problem: Problem, surveyed: Subdivision, region: JointAllowedRegion, tol: float
    ) -> None:
        self.problem = problem
        self.allowed_region = region
        parts = problem.scalar_parts
        self._each = [
            (wave, LossModel(parts[wave.surface], surveyed, own, tol / wave.amplitude))
            for wave, own in zip(region.waves, region.each)
            if not wave.is_admixture
        ]

    def walls(self, domain: Domain) -> CellMask:
        parts = domain.problem.scalar_parts
        return np.all([own.walls(Domain(parts[wave.surface])) for wave, own in self._each], axis=0)

    def squares(
        self, domain: Domain, cells: CellNumbers, degree: int, parts: int
    ) -> Float[NDArray, "cells d"]:
        """The sum of `LossModel.squares` over all entries of V."""
        model = self._each[0][1]
        problems = [own for _, own in scalar_problems(domain.problem)]
        each = [replaced(model, problem=own).squares(Domain(own), cells, degree, parts) for own in problems]
        return np.sum(each, axis=0)

    def of_cells(self, domain: Domain, squares: PerCell, degree: int) -> tuple[PerCell, PerCell]:
        parts = domain.problem.scalar_parts
        each = [
            wave.amplitude**2 * np.array(own.of_cells(Domain(parts[wave.surface]), squares, degree))
            for wave, own in self._each
        ]
        return tuple(np.max(each, axis=0))


class CoupledStrategy(ForcedStrategy):
    """Proposes polynomials for a `problem` that has components, and the static part of V."""

    def __init__(
        self,
        problem: Problem,
        survey: Survey,
        transfers: Transfers,
        clock: Clock,
        tol: float,
        given: Basis | None,
        budget: float,
        timeline: Timeline,
    ) -> None:
        self.waves = transfers.waves
        band = _strongest(self.waves).band
        self.offsets = np.array([_offset(self.waves, j, band.top) for j in range(*problem.value_shape)])
        if given is not None:
            # The carrier of a given basis is each component's own V.
            self.offsets = np.array([own.floor for own in transfers.bands])
        super().__init__(problem, survey, band, clock, tol, given, budget, timeline, transfers.nonlinear)

    @property
    def bands(self) -> list[tuple[int, Band]]:
        return [(wave.surface, wave.band) for wave in self.waves if not wave.is_admixture]

    def _use_band(self, band: Band) -> None:
        problem, parts, self.band = self.problem, self.problem.scalar_parts, band
        nodes = surveyed = self.survey.subdivision
        for j, own in () if self.given else self.bands:
            surveyed = with_boundary_layers(parts[j], surveyed, own.top, self.tol)
        joint = JointAllowedRegion(problem, surveyed, self.waves, self.offsets, self.timeline.span)
        self.allowed_region = joint  # type: ignore[assignment]
        self.sizer = Sizer(problem, surveyed, self.allowed_region, self.clock)
        self.losses = JointLossModel(problem, nodes, joint, self.tol) if self.dim > 1 else None  # type: ignore[assignment]

    def _widening(self) -> Callable[[float], None]:
        waves = self.waves

        def widen(growth: float) -> None:
            # An admixture shares its band with the wave that causes it. That wave comes first in the list, so
            # in the reversed list its amplitude decides.
            bands = {id(own.band): own.band.widened(growth, self.tol / own.amplitude) for own in waves[::-1]}
            self.waves = [own._replace(band=bands[id(own.band)]) for own in waves]
            self._use_band(_strongest(self.waves).band)

        return widen

    def overlooked(self, attempt: Attempt) -> float:
        """The amplitude of any admixture that oscillates too fast for the slabs.

        It averages out in the solve, and so does the shift of energy that it causes.
        """
        longest = float(attempt.run.clock.durations.max())
        order = self._order_of(attempt.choice)
        lost = [
            wave.amplitude
            for wave in self.waves
            if wave.is_admixture
            and abs(self.offsets[wave.surface] - self.offsets[wave.holder]) * longest > order.degree + 2
        ]
        return max(lost, default=0.0)

    def unresolved(self, attempt: Attempt) -> Survey:
        surveys = [super(CoupledStrategy, self).unresolved(own) for own in attempt.scalar_views()]
        return max(surveys, key=lambda survey: survey.areas.sum())

    def seconds(self, choice: Choice) -> float:
        return len(self.offsets) * super().seconds(choice)

    def _functions(self, degree: int) -> int:
        return len(self.offsets) * super()._functions(degree)

    def _degree_of_given_basis(self) -> int:
        assert self.given is not None
        return max(self.given.degree, 2)  # type: ignore[attr-defined]

    def _order_of(self, choice: Choice) -> Order:
        order = super()._order_of(replace(choice, basis=choice.basis.of_component(0)))
        return order if order.carrier is None else order._replace(carrier=order.carrier - self.offsets[0])

    def _choice(self, mesh: GradedMesh, order: Order) -> Choice:
        choice = super()._choice(mesh, order)
        if self.given:
            return choice
        energies = self.problem.hbar * (order.carrier + self.offsets)
        return replace(choice, basis=choice.basis.with_fields(energies=np.stack([energies, energies], -1)))


def _strongest(waves: list[ComponentWave]) -> ComponentWave:
    return max(waves, key=lambda wave: (not wave.is_admixture, wave.amplitude))


def _offset(waves: list[ComponentWave], component: int, reference: float) -> float:
    """The carrier frequency that allows the longest slabs for one component's waves, less the `reference`."""
    own = [wave for wave in waves if wave.holder == component]
    if not own:
        return 0.0
    tops = np.array([wave.band.top - reference for wave in own])
    weights = np.array([wave.amplitude**_TIME_RATE for wave in own])
    candidates = np.linspace(tops.min(), tops.max(), 65)
    return float(candidates[(weights * abs(tops - candidates[:, None])).max(1).argmin()])
