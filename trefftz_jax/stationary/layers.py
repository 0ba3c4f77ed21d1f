"""Sizes the cells behind the open sides of a resonance problem: real padding, and then a scaled layer.

`continuation` decides where the scaling starts. This module turns that decision into cell widths.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex
from numpy.typing import NDArray

from .._tracing import replaced
from ..dg.absorbing import ANGLE
from ..dg.domain import Domain
from ..dg.padding import Padding
from ..mesh.derive.layers import on_side
from ..problem import Problem
from ..survey import Subdivision
from ..survey.aliases import LineValues
from ..survey.exterior import open_sides
from ..survey.padding import padding_behind
from .continuation import SideTreatment, treatment_of

# In 1D, 2D and 3D, the layers are made thick enough for waves this many times as long as those of the energy
# that was asked for (a heuristic).
_WAVELENGTH_MARGIN = 8, 2, 1
# The initial length of a taper, in radians (a heuristic). It is doubled until the resonances converge.
_TAPER = 20.0
# A node counts as lying at the start of the scaling if it is up to this many radians before it, by round-off.
_SLACK = 1e-9


class LayerDesign(NamedTuple):
    """The parameters of the absorbing layers around a mesh, for waves of about the frequency `near`.

    Each cell is `growth` times as wide as its depth in the layer. All wavelengths are thus treated alike, and
    doubling the thickness adds only a cell or two.

    Attributes:
        treatments: How each open side (axis, ±1) is treated.
        farthest: The resonance with the highest real part on the previous mesh.
        searched: Among how many eigenvalues the resonances were found on the previous mesh.
        thickness: A factor on the thickness of the layers.
        taper: A factor on the distance over which a term is levelled off, where that is needed.
    """

    near: complex
    tol: float
    treatments: dict[tuple[int, int], SideTreatment]
    farthest: complex | None = None
    searched: int = 0
    thickness: float = 1.0
    growth: float = 1.0
    taper: float = 1.0

    @classmethod
    def of(
        cls, problem: Problem, with_slopes: Problem, surveyed: Subdivision, near: complex, tol: float
    ) -> "LayerDesign":
        """The layers of a concrete problem. `treatment_of` describes `with_slopes` and `surveyed`."""
        treatments = {
            side: treatment_of(problem, with_slopes, surveyed.topology, side, near.real, tol)
            for side in open_sides(problem)
        }
        for (axis, sign), treatment in treatments.items():
            other = treatments.get((axis, -sign))
            if other and -(treatment.start + other.start) > 0.999 * np.ptp(treatment.behind.bounds[:, axis]):
                # V has no feature between the two sides, so nothing is gained by starting early.
                treatments[axis, sign], treatments[axis, -sign] = (
                    o._replace(start=0.0) for o in (treatment, other)
                )
        return cls(near, tol, treatments)

    def amplification(self, values: Complex[NDArray, " m"]) -> float:
        """An estimate of the most that these resonances' waves grow across the scaled part of the domain."""
        rates = [
            treatment.start * values.imag.min() / (2 * treatment.behind.a * treatment.wavenumber)
            for treatment in self.treatments.values()
            if treatment.start < 0
        ]
        return float(np.exp(min(max(rates, default=0.0), 100)))

    @property
    def are_tapered(self) -> bool:
        return any(treatment.needs_taper for treatment in self.treatments.values())

    @property
    def are_flat(self) -> bool:
        """Whether V keeps its value behind every side, as far as the tolerance can tell."""
        return all(treatment.behind.is_flat(self.tol) for treatment in self.treatments.values())

    def starting_late(self, keeps_exact: bool) -> "LayerDesign":
        """A copy in which no scaling starts within the domain.

        With `keeps_exact`, an early start is kept where it stays valid for other values of the problem's
        parameters. That is not so for a function that merely happens to be flat at the present values.
        """

        def late(treatment: SideTreatment) -> SideTreatment:
            problem = treatment.behind.problem
            is_valid = treatment.continued or not problem.potential_term.varies
            if keeps_exact and is_valid and not problem.mass_term.varies:
                return treatment
            return treatment._replace(start=max(treatment.start, 0.0))

        return self._replace(
            treatments={side: late(treatment) for side, treatment in self.treatments.items()}
        )

    def with_nodes(self, problem: Problem, subdivision: Subdivision) -> Subdivision:
        """The subdivision, with nodes added wherever the scaling starts within the domain."""
        points = np.asarray(subdivision.of(problem).mesh.points)
        places: list[list[float]] = [[] for _ in points.T]
        for (axis, sign), treatment in self.treatments.items():
            place = treatment.behind.side + sign * treatment.start
            # A node that is only just further out serves as well, and leaves no sliver.
            further = sign * (points[:, axis] - place) * treatment.wavenumber
            if treatment.start < 0 and not ((further > -_SLACK) & (further < 0.1)).any():
                places[axis].append(place)
        if len(places) == 1:
            return subdivision.at(np.array(places[0]), problem)
        return subdivision.with_nodes(list(map(np.array, places))) if any(places) else subdivision

    def around(self, problem: Problem, subdivision: Subdivision, degree: int) -> Subdivision:
        """The subdivision, with a padding and a layer behind each open side."""
        domain = Domain(subdivision.of(problem))
        found = {
            side: self._behind(domain, side, treatment, degree) for side, treatment in self.treatments.items()
        }
        sides = tuple((side, widths) for side, (widths, _) in found.items())
        paddings = tuple((side, padding) for side, (_, padding) in found.items() if padding != Padding())
        return replaced(subdivision, sides=sides or None, paddings=paddings)

    def _behind(
        self, domain: Domain, side: tuple[int, int], treatment: SideTreatment, degree: int
    ) -> tuple[tuple[float, ...], Padding]:
        """The widths of one layer's cells, and its padding."""
        topology, behind = domain.topology, treatment.behind
        size = np.ptp(topology.bounds, axis=0).max()
        cells = topology.face_cells[on_side(topology, *side), 0]
        frequencies = np.array([self.near, self.farthest or self.near])

        def wavenumbers(potential: LineValues) -> tuple[float, float]:
            """The least wavenumber at `near`, and the greatest at any frequency of interest."""
            each = behind.wavenumbers(potential.ravel(), frequencies)
            greatest = max(each[0].max() + 0.1 / size, each.max()) + behind.spin_orbit_wavenumber
            return each[0].min() + 0.1 / size, greatest

        typical, shortest = wavenumbers(behind.lines(behind.lines.just_within))
        width = self.growth * min(np.median(topology.diameters[cells]), degree / (4 * shortest))
        padding = self._padding(domain, treatment, shortest, self.growth * degree / (4 * shortest))
        if padding.widths and "potential" in padding.followed:
            typical, shortest = wavenumbers(behind.on_lines(padding.levelled(np.array([padding.depth]))[0]))
            width = min(max(padding.widths), self.growth * degree / (4 * shortest))
        needed = np.log(1 / self.tol) / (2 * np.sin(ANGLE) * typical) * _WAVELENGTH_MARGIN[domain.dim - 1]
        widths = [width]
        while sum(widths) < self.thickness * max(needed, size / 4) or len(widths) < 3:
            widths.append(max(widths[0], self.growth * sum(widths)))
        return tuple(map(float, widths)), padding

    def _padding(self, domain: Domain, treatment: SideTreatment, wavenumber: float, width: float) -> Padding:
        """The real cells behind one side, or else how far within the domain the scaling starts."""
        behind, start = treatment.behind, treatment.start
        taper = treatment.needs_taper * self.taper * _TAPER / treatment.wavenumber
        start += max(taper - _TAPER / treatment.wavenumber, 0) / 2
        padding = Padding()
        if start > 0 or taper:
            negligible = 0.01 * self.tol * behind.a * wavenumber**2
            padding = padding_behind(behind, treatment.followed, start, taper, wavenumber, width, negligible)
        elif start < 0:
            # The inset is measured on the original points, so that it names the same node if they move.
            moved = behind.sign * (np.asarray(domain.mesh.points)[:, behind.axis] - behind.side)
            built = behind.sign * domain.topology.points[:, behind.axis]
            further = (moved - start) * treatment.wavenumber > -_SLACK
            padding = Padding(inset=float(built[domain.topology.used].max() - built[further].min()))
        return padding._replace(continued=treatment.continued)
