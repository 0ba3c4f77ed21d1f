"""The paddings and the layers that resonances are found with."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._tracing import replaced
from ..dg.absorbing import ANGLE
from ..dg.domain import Domain
from ..dg.padding import Padding
from ..mesh.derive.layers import on_side
from ..problem import Problem
from ..survey import Subdivision
from ..survey.exterior import open_sides
from ..survey.padding import padding_behind
from .continuation import Outside, outside_of

# In 1D, 2D and 3D: the layers also absorb waves so many times as long as those of the energy asked for.
_LONGER = 8, 2, 1
# At first, what cannot be continued levels off over so many radians.
_TAPER = 20.0
# A node may lie so many radians before the start of the scaling, by round-off.
_SLACK = 1e-9


class Layers(NamedTuple):
    """How to lay layers around a mesh, for waves of about the frequency `near`.

    Each cell is `growth` times as wide as the layer is deep there. So all wavelengths are treated alike, and
    a layer that is twice as `thick` costs only a cell or two.

    Attributes:
        outsides: What lies behind each open side.
        taper: Multiplies the distance over which a term levels off, where one must.
        farthest, searched: An earlier trial found that resonance, after it had searched so many eigenvalues.
    """

    near: complex
    tol: float
    outsides: dict[tuple[int, int], Outside]
    farthest: complex | None = None
    searched: int = 0
    thick: float = 1.0
    growth: float = 1.0
    taper: float = 1.0

    @classmethod
    def of(
        cls, problem: Problem, seen: Problem, surveyed: Subdivision, near: complex, tol: float
    ) -> "Layers":
        """For a concrete problem, which under `grad` is `seen` with the derivatives of its V."""
        outsides = {
            side: outside_of(problem, seen, surveyed.topology, side, near.real, tol)
            for side in open_sides(problem)
        }
        for (axis, sign), own in outsides.items():
            other = outsides.get((axis, -sign))
            if other and -(own.start + other.start) > 0.999 * np.ptp(own.behind.bounds[:, axis]):
                # Nothing lies between the two sides, so nothing is gained by starting early.
                outsides[axis, sign], outsides[axis, -sign] = (o._replace(start=0.0) for o in (own, other))
        return cls(near, tol, outsides)

    def amplification(self, values: NDArray) -> float:
        """About the largest factor by which these eigenvalues' waves grow where the domain is scaled."""
        rates = [
            own.start * values.imag.min() / (2 * own.behind.a * own.wavenumber)
            for own in self.outsides.values()
            if own.start < 0
        ]
        return float(np.exp(min(max(rates, default=0.0), 100)))

    @property
    def are_tapered(self) -> bool:
        return any(own.needs_taper for own in self.outsides.values())

    @property
    def are_flat(self) -> bool:
        """Whether V keeps its value behind every side, as far as the tolerance can tell."""
        return all(own.behind.is_flat(self.tol) for own in self.outsides.values())

    def starting_late(self, keeps_exact: bool) -> "Layers":
        """With no scaling within the domain; or, if it `keeps_exact` ones, where any values allow it.

        A function that merely happens to be flat there need not be so for other values of its parameters.
        """

        def late(own: Outside) -> Outside:
            problem = own.behind.problem
            is_exact = (own.continued or not problem.potential_term.varies) and not problem.mass_term.varies
            return own if keeps_exact and is_exact else own._replace(start=max(own.start, 0.0))

        return self._replace(outsides={side: late(own) for side, own in self.outsides.items()})

    def with_nodes(self, problem: Problem, subdivision: Subdivision) -> Subdivision:
        """With nodes wherever the scaling starts within the domain."""
        points = np.asarray(subdivision.of(problem).mesh.points)
        places: list[list[float]] = [[] for _ in points.T]
        for (axis, sign), own in self.outsides.items():
            place = own.behind.side + sign * own.start
            # A node that is only just further out serves as well, and leaves no sliver.
            further = sign * (points[:, axis] - place) * own.wavenumber
            if own.start < 0 and not ((further > -_SLACK) & (further < 0.1)).any():
                places[axis].append(place)
        if len(places) == 1:
            return subdivision.at(np.array(places[0]), problem)
        return subdivision.with_nodes(list(map(np.array, places))) if any(places) else subdivision

    def around(self, problem: Problem, subdivision: Subdivision, degree: int) -> Subdivision:
        domain = Domain(subdivision.of(problem))
        found = {side: self._behind(domain, side, own, degree) for side, own in self.outsides.items()}
        sides = tuple((side, widths) for side, (widths, _) in found.items())
        paddings = tuple((side, padding) for side, (_, padding) in found.items() if padding != Padding())
        return replaced(subdivision, sides=sides or None, paddings=paddings)

    def _behind(
        self, domain: Domain, side: tuple[int, int], outside: Outside, degree: int
    ) -> tuple[tuple[float, ...], Padding]:
        """The widths of one layer's cells, and its padding."""
        topology, behind = domain.topology, outside.behind
        size = np.ptp(topology.bounds, axis=0).max()
        cells = topology.face_cells[on_side(topology, *side), 0]
        frequencies = np.array([self.near, self.farthest or self.near])

        def wavenumbers(potential: NDArray) -> tuple[float, float]:
            """The least at the energy asked for, and the greatest at any."""
            each = behind.wavenumbers(potential.ravel(), frequencies)
            return each[0].min() + 0.1 / size, max(each[0].max() + 0.1 / size, each.max()) + behind.drift

        typical, shortest = wavenumbers(behind.lines(behind.lines.just_within))
        width = self.growth * min(np.median(topology.diameters[cells]), degree / (4 * shortest))
        padding = self._padding(domain, outside, shortest, self.growth * degree / (4 * shortest))
        if padding.widths and "potential" in padding.followed:
            typical, shortest = wavenumbers(behind.on_lines(padding.levelled(np.array([padding.depth]))[0]))
            width = min(max(padding.widths), self.growth * degree / (4 * shortest))
        needed = np.log(1 / self.tol) / (2 * np.sin(ANGLE) * typical) * _LONGER[domain.dim - 1]
        widths = [width]
        while sum(widths) < self.thick * max(needed, size / 4) or len(widths) < 3:
            widths.append(max(widths[0], self.growth * sum(widths)))
        return tuple(map(float, widths)), padding

    def _padding(self, domain: Domain, outside: Outside, wavenumber: float, width: float) -> Padding:
        behind, start = outside.behind, outside.start
        taper = outside.needs_taper * self.taper * _TAPER / outside.wavenumber
        start += max(taper - _TAPER / outside.wavenumber, 0) / 2
        padding = Padding()
        if start > 0 or taper:
            negligible = 0.01 * self.tol * behind.a * wavenumber**2
            padding = padding_behind(behind, outside.followed, start, taper, wavenumber, width, negligible)
        elif start < 0:
            # The inset is measured on the points that the mesh was built on, so that it names a node.
            moved = behind.sign * (np.asarray(domain.mesh.points)[:, behind.axis] - behind.side)
            built = behind.sign * domain.topology.points[:, behind.axis]
            further = (moved - start) * outside.wavenumber > -_SLACK
            padding = Padding(inset=float(built[domain.topology.used].max() - built[further].min()))
        return padding._replace(continued=outside.continued)
