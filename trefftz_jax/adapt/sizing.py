"""The cheapest cells and slabs on which polynomials of a given degree meet a `ResolutionTarget`.

The constants are heuristics, unless their comment names a fit.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from math import prod
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._aliases import Edges
from ..dg.domain import Domain
from ..march.cost import attempt_seconds
from ..mesh.clock import Clock
from ..problem import Open, Problem
from ..survey import Subdivision
from .aliases import PerInterval, PerProbe
from .allowed_region import AllowedRegion, ResolutionTarget
from .intervals import equal_shares

# The lengths of slab that are tried, as shares of the longest possible one.
_DURATIONS = 0.8, 0.55, 0.35, 0.27, 0.2, 0.15, 0.1
# In 1D, 2D and 3D, a cell that is no box may have a diameter of this multiple of the wanted width. In 2D that
# is fitted to the residuals of packets in a disc and in a stadium, at degrees 6 to 14. In 3D halving gives
# eight times the cells, so it is put off.
_OVERSIZE = 1.0, 1.05, 1.7
# Equal cells share their assembly. So graded cells are used only if they bring the count down to this share.
_GRADING = 0.8
# How fast cells may grow outside the allowed region; see `_widened`. The second value is for iterated slabs,
# whose terms may drive waves out of that region.
_FALLOFF = 2.0, 0.6


class Order(NamedTuple):
    """The polynomials' degree, the cuts of each of the user's slabs, and the carrier frequency.

    A `carrier` of None means V/ħ on each cell.
    """

    degree: int
    cuts: float
    carrier: float | None


class Size(NamedTuple):
    """An order, the number of cells that it needs, and the predicted time. `mesh` builds these cells."""

    seconds: float
    order: Order
    cells: float
    mesh: Callable[[], Subdivision]


class Sizer:
    """Sizes the cells and slabs for the waves of an allowed region. It subdivides the mesh `surveyed`.

    Attributes:
        fewest: The least number of cuts of each of the user's slabs.
        longest: The length of the longest of the user's slabs.
    """

    def __init__(self, problem: Problem, surveyed: Subdivision, region: AllowedRegion, clock: Clock) -> None:
        self.problem = problem
        self.surveyed = surveyed
        self.allowed_region = region
        self.dim = problem.mesh.dim
        self._oversize = _OVERSIZE[self.dim - 1]
        self.fewest = 1.0
        self.falloff = _FALLOFF[bool(problem.iterated_terms)]
        self.steps = clock.schedule.steps
        self.longest = region.span * clock.schedule.lengths.max()
        opens = [isinstance(condition, Open) for condition in problem.boundary.values()]
        self.open_sides = 2 * self.dim if all(opens) else sum(opens)

    def cheapest(self, target: ResolutionTarget, carriers: Sequence[float | None], slack: float) -> Size:
        """The quickest size over all `carriers`.

        With a `slack` over 1, its cells are larger by that factor.
        """
        sizes = (size for carrier in carriers for size in self._sizes(target, carrier, slack))
        return min(sizes, key=lambda size: size.seconds)

    def _sizes(self, target: ResolutionTarget, carrier: float | None, slack: float) -> Iterator[Size]:
        duration = self.longest / slack**2
        least = duration / target.longest(carrier)
        for cuts in sorted({np.ceil(max(least / share, self.fewest, 1)) for share in _DURATIONS}):
            order = Order(target.degree, cuts, carrier)
            cells, mesh = self._mesh(target.density(carrier, duration / cuts) / slack)
            yield Size(self.seconds(cells, order), order, cells, mesh)

    def seconds(self, cells: float, order: Order) -> float:
        """The predicted time of a solve on that many cells."""
        return attempt_seconds(self.problem, cells, order.degree, order.cuts * self.steps, self.open_sides)

    def _mesh(self, density: Float[NDArray, "probes d"]) -> tuple[float, Callable[[], Subdivision]]:
        """The number of cells, and a function that makes them, for the cells per length."""
        if self.surveyed.topology.axes is None:
            density = density.max(1)
            return self._count_halved(density), partial(self._halved, density)
        counts, cuts = zip(*(self._axis(axis, density[:, axis]) for axis in range(self.dim)))
        return prod(counts), lambda: self.surveyed.on_axes([cut() for cut in cuts])

    def _axis(self, axis: int, density: PerProbe) -> tuple[float, Callable[[], Edges]]:
        """The number of intervals along one axis of a grid, and a function that makes their nodes."""
        region = self.allowed_region
        axes = region.probes.topology.axes
        assert axes is not None and self.surveyed.topology.axes is not None
        shape = [len(nodes) - 1 for nodes in axes]
        shares = density * region.widths[:, axis] * region.directions[axis]
        shares = np.moveaxis(shares.reshape(shape), axis, 0).reshape(shape[axis], -1).max(1)
        segments = (
            np.searchsorted(self.surveyed.topology.axes[axis], (axes[axis][1:] + axes[axis][:-1]) / 2) - 1
        )
        starts = np.flatnonzero(np.diff(segments, prepend=-1))
        even = equal_shares(axes[axis], np.maximum.reduceat(shares, starts)[segments], segments)
        # A cell reaches beyond the probes that size it, so each probe also takes on its neighbours' needs.
        graded = equal_shares(axes[axis], _widened(shares, segments, self.falloff), segments)
        return graded if graded[0] < (1 if self.problem.varies_within_cells else _GRADING) * even[0] else even

    def _count_halved(self, density: PerProbe) -> float:
        """About how many cells `_halved` makes.

        Sizes change in factors of two, so the count rises in steps.
        """
        topology, owners = self.surveyed.topology, self._owners_of_probes
        halvings = np.ceil(np.log2(np.maximum(density * topology.diameters[owners] / self._oversize, 1)))
        shares = self.allowed_region.probes.topology.volumes / topology.volumes[owners]
        return float(shares @ 2 ** (self.dim * halvings))

    @cached_property
    def _owners_of_probes(self) -> Int[NDArray, " probes"]:
        return self.allowed_region.probes.within(self.surveyed)

    def _halved(self, density: PerProbe) -> Subdivision:
        """Halve each cell until it is small enough for the probes at its centre and its corners."""
        subdivision = self.surveyed
        tree = KDTree(self.allowed_region.centres)
        while True:
            domain = Domain(subdivision.of(self.problem))
            corners = domain.corners(domain.all_cells).reshape(len(domain.all_cells), -1, self.dim)
            places = np.asarray(domain.centres)[:, None] + np.hstack([0.9 * corners, 0.4 * corners])
            needed = density[tree.query(places)[1]].max(1)
            large = needed * domain.diameters(domain.all_cells) > self._oversize
            if not large.any():
                return subdivision
            subdivision = subdivision.halved(large)


def _widened(shares: PerInterval, segments: Int[NDArray, " intervals"], falloff: float) -> PerInterval:
    """Extend each probe's need to its neighbours, falling like 1 / distance.

    Each cell is then at most about exp(falloff) times as wide as the one before it.
    """
    distance = abs(np.arange(len(shares))[:, None] - np.arange(len(shares)))
    reached = segments[:, None] == segments
    return (shares / (1 + falloff * shares * distance) * reached).max(1)
