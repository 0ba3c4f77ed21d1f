"""The strategy in 2D and 3D, and for a given basis: size the cells by the band, then halve the worst."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import comb, prod

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..basis import Basis, Polynomials, Product
from ..basis.protocol import size
from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..problem import Problem
from ..survey import Subdivision
from .band import Band
from .choice import Attempt, Choice, Draft, Strategy, equal_shares
from .habitat import Habitat

# The degrees to start from, and the highest to go on to, in 2D and 3D.
_DEGREES = {2: range(4, 13, 2), 3: range(3, 8)}
_TOP_DEGREE = {2: 14, 3: 9}
# The shares of the longest possible slab that are tried.
_DURATIONS = 0.7, 0.5, 0.35, 0.25, 0.17, 0.1, 0.05
# The error is some five times smaller than the residual, which may so be this multiple of the tolerance.
# Boundary data is weighed less exactly, and on the safe side.
_AIM = 1.8
_DRIVEN_AIM = 5.0
# Halving overshoots, so a cell whose diameter is up to this multiple of the wanted width stays whole.
_OVERSIZE = 1.7
# Equal cells share their work, so unequal ones must be fewer by this factor.
_GRADING = 0.8


class Cells(Strategy):
    """`given` is the user's basis, if there is one."""

    def __init__(
        self, problem: Problem, surveyed: Subdivision, band: Band, clock: Clock, given: Basis | None
    ) -> None:
        self.problem = problem
        self.surveyed = surveyed
        self.given = given
        self.dim = problem.mesh.dim
        self.steps = clock.schedule.steps
        span = float(clock.t1 - clock.t0)
        self.longest = span * clock.schedule.lengths.max()
        self.habitat = Habitat(problem, surveyed, band, span)

    def first(self, tol: float, slack: float = 1.0) -> Draft:
        self.aim = tol
        levels = self.habitat.levels(tol)
        residual = tol * (_DRIVEN_AIM if self.habitat.band.drives else _AIM)
        options = []
        for degree in _DEGREES[self.dim] if self.given is None else [self._given_degree()]:
            k, phase, rate = self.habitat.limits(levels, degree, residual)
            for cuts in {
                np.ceil(self.longest * rate.max() / (share * slack**2)).clip(1) for share in _DURATIONS
            }:
                room = slack * phase * (1 - rate * self.longest / (cuts * slack**2))
                cells, mesh = self._mesh((k / (2 * room)).max(0))
                options.append((self._seconds(cells, degree, cuts), cells, degree, cuts, mesh))
        _, cells, degree, cuts, mesh = min(options, key=lambda option: option[0])
        return self._draft(cells, mesh, degree, cuts)

    def poorer(self, choice: Choice) -> Choice:
        if self.given is not None:
            return replace(choice, cuts=max(1, choice.cuts // 2))
        basis = self._basis(_degree_of(choice.basis) - (2 if self.dim == 2 else 1), choice.subdivision)
        return replace(choice, basis=basis, cuts=max(1, int(0.8 * choice.cuts)))

    def richer(self, attempts: list[Attempt], excess: float) -> Iterator[Draft]:
        choice = attempts[-1].choice
        subdivision = choice.subdivision
        cells = subdivision.topology.n_cells
        marked = _worst(attempts[-1].losses, min(0.3 / excess**2, 0.1))
        halved = cells + (2**self.dim - 1) * marked.sum(), partial(subdivision.halved, marked)
        degree = _degree_of(choice.basis) if self.given is None else 0
        higher = degree + (2 if self.dim == 2 else 1)
        can_rise = self.given is None and higher <= _TOP_DEGREE[self.dim]
        enriched = self._draft(cells, lambda: subdivision, higher, np.ceil(1.4 * choice.cuts))
        # The first miss, unless it is in a few places, says by how much the sizing was too bold.
        if len(attempts) == 1 and marked.mean() > 0.2:
            resized = self.first(self.aim / (2 * excess))
            if resized.work > 1.2 * cells * size(choice.basis, self.dim) * choice.cuts:
                yield resized
        # A higher degree gains less than halving does, but where the loss is spread it costs less.
        if can_rise and excess < 5 and marked.mean() > 0.2:
            yield enriched
        yield self._draft(*halved, degree, np.ceil((2 if excess < 10 else 3) * choice.cuts))
        if can_rise:
            yield enriched

    def _given_degree(self) -> int:
        assert self.given is not None
        cells = Domain(self.problem).cells(np.zeros(1, int), self.given, self.longest)
        return max(self.given.reach(cells).degree, 2)

    def _draft(self, cells: float, mesh: Callable[[], Subdivision], degree: int, cuts: float) -> Draft:
        def make() -> Choice:
            subdivision = mesh()
            return Choice(subdivision, self._basis(degree, subdivision), int(cuts))

        n = comb(degree + self.dim, self.dim) if self.given is None else size(self.given, self.dim)
        return Draft(cells * n * cuts, make)

    def _basis(self, degree: int, subdivision: Subdivision) -> Basis:
        return Polynomials(degree) if self.given is None else self.given

    def _seconds(self, cells: float, degree: int, cuts: float) -> float:
        """To assemble, to factor and to march. Fitted to two cores of a server."""
        n = comb(degree + self.dim, self.dim)
        assembled = cells if self.problem._potential.varies else min(cells, 10)
        factored = cells ** (1.5 if self.dim == 2 else 2)
        return (
            4e-9 * (n + 10) ** 3 * (10 * assembled + factored)
            + 6e-8 * (n + 10) ** 2 * cells * cuts * self.steps
        )

    def _mesh(self, density: NDArray) -> tuple[float, Callable[[], Subdivision]]:
        """The number of cells, and a function that makes them, for the cells per length on each probe."""
        if self.surveyed.topology.axes is None:
            volumes = self.habitat.probes.topology.volumes
            cells = max(self.surveyed.topology.n_cells, (volumes * density**self.dim).sum() * 2**self.dim)
            return cells, partial(self._halved, density)
        counts, cuts = zip(*(self._axis(axis, density) for axis in range(self.dim)))
        return prod(counts), lambda: self.surveyed.on_axes([cut() for cut in cuts])

    def _axis(self, axis: int, density: NDArray) -> tuple[float, Callable[[], NDArray]]:
        habitat = self.habitat
        axes = habitat.probes.topology.axes
        assert axes is not None and self.surveyed.topology.axes is not None
        shape = [len(nodes) - 1 for nodes in axes]
        shares = density * habitat.widths[:, axis] * habitat.directions[axis]
        shares = np.moveaxis(shares.reshape(shape), axis, 0).reshape(shape[axis], -1).max(1)
        segments = (
            np.searchsorted(self.surveyed.topology.axes[axis], (axes[axis][1:] + axes[axis][:-1]) / 2) - 1
        )
        starts = np.flatnonzero(np.diff(segments, prepend=-1))
        even = equal_shares(axes[axis], np.maximum.reduceat(shares, starts)[segments], segments)
        # A cell reaches beyond the probes that size it, so each takes on its neighbours' needs.
        graded = equal_shares(axes[axis], _widened(shares, segments), segments)
        return graded if graded[0] < (1 if self.problem._potential.varies else _GRADING) * even[0] else even

    def _halved(self, density: NDArray) -> Subdivision:
        """Halve each cell until it is small enough for the probes at its centre and its corners."""
        subdivision = self.surveyed
        tree = KDTree(self.habitat.centres)
        while True:
            domain = Domain(subdivision.of(self.problem))
            corners = domain.corners(domain.all_cells).reshape(len(domain.all_cells), -1, self.dim)
            places = np.asarray(domain.centres)[:, None] + np.hstack([0.9 * corners, 0.4 * corners])
            needed = density[tree.query(places)[1]].max(1)
            large = needed * domain.diameters(domain.all_cells) > _OVERSIZE
            if not large.any():
                return subdivision
            subdivision = subdivision.halved(large)


def _degree_of(basis: Basis) -> int:
    basis = basis.factors[0] if isinstance(basis, Product) else basis
    assert isinstance(basis, Polynomials)
    return basis.degree


def _widened(shares: NDArray, segments: NDArray) -> NDArray:
    """Let each probe's need fall off no faster than a cell of its size can feel: as 1 / distance."""
    distance = abs(np.arange(len(shares))[:, None] - np.arange(len(shares)))
    return (shares / (1 + 2 * shares * distance) * (segments[:, None] == segments)).max(1)


def _worst(losses: NDArray, spared: float) -> NDArray:
    """All cells but those with the least losses, up to the share `spared` of the total."""
    ranked = np.sort(losses)
    if not 0 < ranked[-1] < np.inf:
        return np.ones(len(losses), bool)
    return losses >= ranked[np.searchsorted(np.cumsum(ranked), max(spared, 1e-3) * ranked.sum())] * (1 - 1e-6)
