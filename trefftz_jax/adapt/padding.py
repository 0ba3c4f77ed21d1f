"""The depth of the padding behind each open side, for a march on cells.

A padding is a stretch of real cells between an open side and its absorbing layer. It is needed where V, A or
g can still send waves back into the domain. The constants are heuristics.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._tracing import as_known, eagerly, is_traced, on_host
from ..dg.domain import Domain
from ..dg.padding import Padding, Paddings, with_paddings
from ..march.reference import with_reference
from ..mesh.clock import SAMPLE_FRACTIONS, Clock, Schedule
from ..mesh.derive.layers import on_side
from ..problem import Problem
from ..problem.initial import mean_wavenumber
from ..solution import Run
from ..survey.band import Band, measure_band
from ..survey.exterior import Exterior, ExteriorSampler, open_sides
from ..survey.padding import padding_behind
from .axes import Depths
from .axes.sides import earlier_padding

# The first padding follows V for at least this many radians of the shortest waves. V then levels off over
# this many more.
_LEAST_REACH = 10.0
_TAPER = 30.0
# A solve with given steps and basis has no error estimate. Its padding aims at this error, and is this
# multiple of the first padding in 1D, 2D and 3D.
_GIVEN_TOL = 1e-7
_GIVEN_SIZE = 6.0, 1.5, 1.0
# The error of a padding is estimated from a run whose padding has this share of the depth.
_POORER = 0.5
# Stages that are solved again get this multiple of the padding that is needed, since more stages may follow.
_SPARE = 2.0


def _samplers(problem: Problem, clock: Clock) -> dict[tuple[int, int], ExteriorSampler]:
    times = clock.t0 + (clock.t1 - clock.t0) * SAMPLE_FRACTIONS
    return {
        side: ExteriorSampler(problem, clock, times, *side, own) for side, own in open_sides(problem).items()
    }


def _typical_wavenumber(problem: Problem) -> float:
    return mean_wavenumber(problem) or 10 / np.ptp(problem.mesh.topology.bounds, axis=0).max()


def _top_wavenumber(behind: ExteriorSampler, part: Problem, band: Band, amplitude: float) -> float:
    """The largest wavenumber with which one component's waves of that amplitude arrive at a side."""
    lowest = band.floor
    if not part.iterated_terms:
        lowest = np.nan_to_num(behind.on_lines(np.array([-1e-9 * np.ptp(behind.bounds)])).real).min()
    a = part.hbar / (2 * part.mass_term.lightest)
    return float(np.sqrt(max(band.edges(amplitude)[1] - lowest, 0) / a))


def goes_on_behind_sides(problem: Problem, clock: Clock, tol: float) -> bool:
    """Whether V, A or g changes how waves move behind some open side."""
    if not problem.varies_within_cells or not (sides := _samplers(problem, clock).values()):
        return False
    wavenumber, negligible = 3 * _typical_wavenumber(problem), tol / (100 * float(clock.t1 - clock.t0))
    return not all(behind.exterior(wavenumber, negligible).is_flat for behind in sides)


@dataclass(frozen=True)
class PaddedSide:
    """An open side behind which some term varies, or at which an earlier stage has left waves in a padding.

    Attributes:
        wavenumber: The wavenumber of the shortest waves that arrive.
        negligible: A change of V/ħ that is too small to matter.
        size: Its padding as a multiple of the first one. It is 0 while no wave is known to get there.
        fixed: The depth of the padding, if another stage has fixed it.
    """

    behind: ExteriorSampler
    exterior: Exterior
    wavenumber: float
    negligible: float
    size: float
    fixed: float | None

    @property
    def place(self) -> tuple[int, int]:
        """Its axis, and 0 for the low side or 1 for the high one."""
        return self.behind.axis, int(self.behind.sign > 0)

    @property
    def wanted(self) -> tuple[float, float]:
        """How far V should be followed, and over what distance it should then level off."""
        exterior = self.exterior
        reach = (
            max(exterior.padding, _LEAST_REACH / self.wavenumber) + (self.size - 1) * _TAPER / self.wavenumber
        )
        reach, taper = (reach * min(self.size, 1), self.size * _TAPER / self.wavenumber)
        return (exterior.horizon, 0.0) if reach + taper / 2 >= exterior.horizon else (reach, taper)

    @property
    def extent(self) -> tuple[float, float]:
        """The two distances of `wanted`, scaled to the `fixed` depth if there is one."""
        reach, taper = self.wanted
        if self.fixed is None:
            return reach, taper
        reach = self.fixed * reach / (reach + taper)
        return reach, self.fixed - reach

    @property
    def is_complete(self) -> bool:
        """Whether no wave can get beyond the padding and back."""
        return self.exterior.is_flat or self.extent[0] >= self.exterior.horizon

    def padding(self, refined: Problem, share: float = 1.0) -> Padding:
        """The padding for the `refined` problem. A `share` under 1 gives a shorter one to compare with."""
        reach, taper = self.extent
        if share < 1 and not self.is_complete:
            reach, taper = share * reach, share * taper if self.fixed is None else taper + (1 - share) * reach
        if not reach + taper:
            return Padding()
        behind, domain = self.behind, Domain(refined)
        widths = np.ptp(domain.corners(domain.all_cells)[..., behind.axis], axis=(1, 2))
        at_side = domain.topology.face_cells[on_side(domain.topology, behind.axis, behind.sign), 0]
        # The cells at the side may be thin for a reason of their own, such as a jump nearby.
        width = max(
            np.median(widths[at_side]), 0.3 * np.average(widths, weights=domain.volumes(domain.all_cells))
        )
        followed = self.exterior.followed
        terms = tuple(name.partition("[")[0] for name in followed)
        padding = padding_behind(behind, terms, reach, taper, self.wavenumber, width, self.negligible)
        return padding._replace(followed=followed)

    def lost(self, runs: tuple[Run, ...]) -> float:
        """The relative amplitude that has entered the layer, if the padding is clearly too short."""
        reach = self.extent[0]
        if self.is_complete or (reach and 1.2 * reach + 2 * np.pi / self.wavenumber > self.exterior.padding):
            return 0.0
        return float(np.sqrt(max(run.share_in_layer(*self.place) for run in runs)))


class PaddedSides:
    """All sides of a concrete problem that may need a padding, for the relative error `tol`.

    Args:
        bands: The bands of frequencies, each with the number of the component that has it.
        size: The `PaddedSide.size` that each side starts with.
        depths: The paddings that a later stage needs.
    """

    def __init__(
        self,
        problem: Problem,
        clock: Clock,
        bands: list[tuple[int, Band]],
        tol: float,
        size: float,
        depths: Depths,
    ) -> None:
        self.earlier = (
            on_host(problem.initial.runs) if problem.initial_function is None and problem.initial else ()
        )
        self.sides: list[PaddedSide] = []
        negligible = tol / (100 * float(clock.t1 - clock.t0))
        glances = clock.t0 + (clock.t1 - clock.t0) * SAMPLE_FRACTIONS
        for (axis, sign), condition in open_sides(problem).items():
            place = axis, int(sign > 0)
            fixed = depths.get(place) or (
                earlier_padding(problem, *place, tol / 10) if self.earlier else None
            )
            if not (problem.varies_within_cells or fixed):
                continue
            # Waves that earlier stages have sent out belong to this run too.
            before = sum(float(run.clock.t1 - run.clock.t0) for run in self.earlier if fixed is not None)
            whole = Clock(clock.t0 - before, clock.t1, Schedule(1))
            behind = ExteriorSampler(problem, whole, glances, axis, sign, condition)
            tops = [_top_wavenumber(behind, problem.scalar_parts[j], band, tol / 10) for j, band in bands]
            wavenumber = max(*tops, 3 * _typical_wavenumber(problem))
            exterior = behind.exterior(wavenumber, negligible, reached=2 * behind.a * wavenumber * before)
            if fixed or not exterior.is_flat:
                own = size if fixed is None else max(size, 1)
                self.sides.append(PaddedSide(behind, exterior, wavenumber, negligible, own, fixed))

    def paddings(self, refined: Problem, poorer: bool = False) -> Paddings:
        """The paddings for the `refined` problem; or `poorer` ones, to compare with."""
        found = {
            (s.behind.axis, s.behind.sign): s.padding(refined, _POORER if poorer else 1) for s in self.sides
        }
        return tuple((side, own) for side, own in found.items() if own.widths)

    def lost(self, run: Run) -> float:
        return max((side.lost((*self.earlier, run)) for side in self.sides), default=0.0)

    def pad_those_reached(self, run: Run, amplitude: float) -> bool:
        """Give a padding to each side without one that waves of that amplitude have passed.

        True if there was any.
        """
        reached = [not side.size and side.lost((run,)) > amplitude for side in self.sides]
        self.sides = [replace(side, size=1.0) if own else side for side, own in zip(self.sides, reached)]
        return any(reached)

    def widen(self, factor: float) -> bool:
        """Deepen every padding that is free to grow by a factor. True if there was any."""
        grows = [side.size and side.fixed is None and not side.is_complete for side in self.sides]
        self.sides = [replace(s, size=factor * s.size) if own else s for s, own in zip(self.sides, grows)]
        return any(grows)

    def depths_for_earlier_runs(self) -> Depths:
        """The depths with which earlier stages would have kept every wave that this stage can bring back."""
        fixed = [side for side in self.sides if side.fixed is not None and not side.is_complete]
        return {side.place: _SPARE * max(sum(side.wanted), sum(side.extent)) for side in fixed}


def with_default_paddings(problem: Problem, clock: Clock) -> Problem:
    """The problem with paddings for a solve with given steps and basis.

    It gets none if the values that they are chosen from are traced by `jit`.
    """
    if not open_sides(problem) or not (problem.varies_within_cells or problem.initial_function is None):
        return problem
    known, ends = as_known((problem.with_known_values(), (clock.t0, clock.expected_end)))
    if ends[1] is None or np.ndim(ends[1]) or is_traced((known, ends)):
        return with_paddings(problem, ())
    with eagerly():
        whole = Clock(*ends, Schedule(1))
        known = with_reference(known, whole)
        if known.initial_function is not None and not goes_on_behind_sides(known, whole, _GIVEN_TOL):
            return with_paddings(problem, ())
        bands = [(j, measure_band(part, whole, _GIVEN_TOL)) for j, part in enumerate(known.scalar_parts)]
        sides = PaddedSides(known, whole, bands, _GIVEN_TOL, _GIVEN_SIZE[problem.mesh.dim - 1], {})
        return with_paddings(problem, sides.paddings(known))
