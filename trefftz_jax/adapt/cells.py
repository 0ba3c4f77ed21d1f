"""The strategy in 2D and 3D, and for a given basis: size the cells by the band, then halve the worst."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import comb, prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..basis import Basis, Polynomials
from ..basis.protocol import size
from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..problem import Open, Problem
from ..survey import Roughness, Subdivision, Survey, with_skins
from .band import Band
from .choice import Attempt, Choice, Draft, Strategy, equal_shares
from .estimate import ALLOWANCE, DAMPING
from .grading import Graded, Grader, worst
from .habitat import Habitat

# The degrees to start from, and the highest to go on to, in 2D and 3D.
_DEGREES = {2: range(4, 13, 2), 3: range(3, 8)}
_TOP_DEGREE = {2: 14, 3: 9}
# The shares of the longest possible slab that are tried.
_DURATIONS = 0.8, 0.55, 0.35, 0.2, 0.1
# The polynomials ride on the top of the band at one of these amplitudes.
_CARRIERS = 0.9, 0.1, 0.003
# The residual is aimed at this share of the tolerance, which spares a second solve to check the first.
# Boundary data is weighed less exactly, and on the safe side.
_AIM = 0.4
_DRIVEN_AIM = 1.5
# Halving overshoots, so a cell whose diameter is up to this multiple of the wanted width stays whole.
_OVERSIZE = 1.7
# Equal cells share their work, so unequal ones must be fewer by this factor.
_GRADING = 0.8
# One grading may add so many unknowns to a slab, or else triple them.
_ADDED = 30_000
# About so many cells deep is an absorbing layer.
_LAYER = 3
# Under so many seconds of work, a check by masks is done before one of a lower degree has compiled.
_COMPILATION = 6.0


class _Size(NamedTuple):
    """A first choice before it is graded."""

    seconds: float
    cells: float
    degree: int
    cuts: float
    carrier: float | None
    mesh: Callable[[], Subdivision]


class Cells(Strategy):
    """`given` is the user's basis, if there is one. `budget` is the most work of a `Draft`."""

    def __init__(
        self,
        problem: Problem,
        survey: Survey,
        band: Band,
        clock: Clock,
        tol: float,
        given: Basis | None,
        budget: float,
    ) -> None:
        self.problem = problem
        self.survey = survey
        self.given = given
        self.budget = budget
        self.dim = problem.mesh.dim
        opens = [isinstance(condition, Open) for condition in problem.boundary.values()]
        self.open_sides = 2 * self.dim if all(opens) else sum(opens)
        self.steps = clock.schedule.steps
        span = float(clock.t1 - clock.t0)
        self.longest = span * clock.schedule.lengths.max()
        # The tolerances that the cells are sized for, and graded for. Each miss lowers one of them.
        self.aim = self.fine = self.tol = tol
        self.surveyed = (
            survey.subdivision if given else with_skins(problem, survey.subdivision, band.top, tol)
        )
        self.habitat = Habitat(problem, self.surveyed, band, span)
        grades = self.dim > 1 and (given is None or (given._follows_potential and problem._potential.varies))
        self.grader = Grader(problem, survey.subdivision, self.habitat, tol) if grades else None

    def first(self, tol: float, slack: float = 1.0) -> Draft:
        self.aim = tol
        levels = self.habitat.levels(tol)
        residual = tol * (_DRIVEN_AIM if self.habitat.band.drives else _AIM)
        degrees = _DEGREES[self.dim] if self.given is None else [self._given_degree()]
        sizes = [
            min(self._sizes(levels, degree, residual, slack), key=lambda s: s.seconds) for degree in degrees
        ]
        best = min(sizes, key=lambda s: s.seconds)
        draft = self._draft(
            best.cells, lambda: Graded.plain(best.mesh()), best.degree, best.cuts, best.carrier
        )
        if draft.work > self.budget or self.grader is None or slack > 1:
            return draft
        # Small cells cost as much as large ones, so where there are many a lower degree may do better.
        options: list[tuple[float, Draft]] = []
        for option in sizes[sizes.index(best) :: -1]:
            if options and (option.seconds > options[-1][0] or option.degree < degrees[1]):
                break
            graded = self._graded(Graded.plain(option.mesh()), option.degree, option.cuts, option.carrier)
            options.append(
                (
                    self._seconds(
                        graded.work / option.cuts / self._functions(option.degree), option.degree, option.cuts
                    ),
                    graded,
                )
            )
        return min(options, key=lambda option: option[0])[1]

    def _sizes(self, levels: list, degree: int, residual: float, slack: float) -> Iterator[_Size]:
        carriers = [None] if self.given else {self.habitat.band.edges(size)[1] for size in _CARRIERS}
        demand = self.habitat.demand(levels, degree, residual)
        for carrier in carriers:
            least = self.longest / (demand.longest(carrier) * slack**2)
            for cuts in {np.ceil(least / share).clip(1) for share in _DURATIONS}:
                cells, mesh = self._mesh(demand.density(carrier, self.longest / (cuts * slack**2)) / slack)
                yield _Size(self._seconds(cells, degree, cuts), cells, degree, cuts, carrier, mesh)

    def _graded(self, start: Graded, degree: int, cuts: float, carrier: float | None) -> Draft:
        assert self.grader is not None
        n = self._functions(degree)
        cells = len(start.small)
        most = min(max(3 * cells, cells + _ADDED / n), self.budget / (n * cuts))
        graded = self.grader.graded(start, degree, self.fine, most)
        return self._draft(len(graded.small), lambda: graded, degree, cuts, carrier)

    def poorer(self, choice: Choice) -> Choice:
        if not isinstance(choice.basis, Polynomials) or self.given is not None:
            return replace(choice, cuts=max(1, choice.cuts // 2))
        fewer = 2 if self.dim == 2 else 1
        choice = replace(choice, cuts=max(1, int(0.8 * choice.cuts)))
        if (
            self._seconds(choice.subdivision.topology.n_cells, choice.basis.degree, choice.cuts)
            < _COMPILATION
        ):
            return replace(choice, fewer=fewer)
        return replace(choice, basis=choice.basis._amended(degree=choice.basis.degree - fewer))

    def richer(self, attempts: list[Attempt], excess: float) -> Iterator[Draft]:
        last = attempts[-1]
        basis, cuts = last.choice.basis, last.choice.cuts
        assert last.choice.small is not None
        mesh = Graded(last.choice.subdivision, last.choice.small, basis._profile_parts(self.dim))
        cells = len(mesh.small)
        work = cells * size(basis, self.dim) * cuts
        degree = (
            basis.degree if self.given is None and isinstance(basis, Polynomials) else self._given_degree()
        )
        carrier = None if self.given else basis._ceiling / self.problem.hbar  # type: ignore[operator]

        if self.grader is not None and DAMPING * last.damping > max(last.regular / ALLOWANCE, self.tol / 2):
            self.fine /= 2 * excess
            if (finer := self._graded(mesh, degree, cuts, carrier)).work > 1.05 * work:
                yield finer
        marked = worst(last.losses * np.where(mesh.small, DAMPING * self.tol, 1), min(0.3 / excess**2, 0.1))
        spread = marked.sum() > 0.2 * (~mesh.small).sum()
        # The first miss, unless it is in a few places, says by how much the sizing was too bold.
        if len(attempts) == 1 and spread:
            self.fine /= excess
            if (resized := self.first(self.aim / (2 * excess))).work > 1.2 * work:
                yield resized
        higher = degree + (2 if self.dim == 2 else 1)
        can_rise = self.given is None and higher <= _TOP_DEGREE[self.dim]
        enriched = self._draft(cells, lambda: mesh, higher, np.ceil(1.4 * cuts), carrier)
        # A higher degree gains less than halving does, but where the loss is spread it costs less.
        if can_rise and excess < 5 and spread:
            yield enriched
        halved = cells + (2**self.dim - 1) * (marked.sum() if mesh.subdivision.halves_locally else cells)
        yield self._draft(
            halved, partial(mesh.halved, marked), degree, (2 if excess < 10 else 3) * cuts, carrier
        )
        if can_rise:
            yield enriched

    def unresolved(self, attempt: Attempt) -> Survey:
        """Beyond 1D: by how much half as fine a rule changes each cell's ∫V."""
        parts = attempt.choice.basis._profile_parts(self.dim)
        if self.dim == 1 or parts == 1:
            return self.survey
        domain = Domain(attempt.run.problem)
        order = max(attempt.run.orders.space)
        used, coarser = (
            Roughness.of(domain, domain.all_cells, 0, order, n).integrals for n in (parts, parts // 2)
        )
        return self.survey._replace(spots=np.asarray(domain.centres), areas=abs(coarser - used))

    def _given_degree(self) -> int:
        assert self.given is not None
        cells = Domain(self.problem).cells(np.zeros(1, int), self.given, self.longest)
        return max(self.given.reach(cells).degree, 2)

    def _functions(self, degree: int) -> int:
        return comb(degree + self.dim, self.dim) if self.given is None else size(self.given, self.dim)

    def _draft(
        self, cells: float, mesh: Callable[[], Graded], degree: int, cuts: float, carrier: float | None
    ) -> Draft:
        def make() -> Choice:
            subdivision, small, parts = mesh()
            basis = self.given
            if basis is None:
                basis = Polynomials(degree, energies=np.full(2, carrier * self.problem.hbar))
                basis = basis._amended(_parts=parts if parts > 1 else None)
            corners = np.asarray(subdivision.of(self.problem).mesh.points)[subdivision.topology.pieces[small]]
            low, high = self.habitat.band.support
            touched = ((corners.max((1, 2)) >= low) & (corners.min((1, 2)) <= high)).all(1)
            return Choice(subdivision, basis, int(cuts), small=small, starts_rough=touched.any())

        return Draft(cells * self._functions(degree) * cuts, make)

    def _seconds(self, cells: float, degree: int, cuts: float) -> float:
        """To assemble, to factor and to march. Fitted to two cores of a server."""
        n = comb(degree + self.dim, self.dim)
        cells = (cells ** (1 / self.dim) + _LAYER * self.open_sides / self.dim) ** self.dim
        assembled = cells if self.problem._potential.varies else min(cells, 30)
        factored = cells ** (1.5 if self.dim == 2 else 2)
        return (
            5e-9 * (n + 10) ** 3 * (10 * assembled + factored)
            + 9e-8 * (n + 10) ** 2 * cells * cuts * self.steps
        )

    def _mesh(self, density: NDArray) -> tuple[float, Callable[[], Subdivision]]:
        """The number of cells, and a function that makes them, for the cells per length (probes, d)."""
        if self.surveyed.topology.axes is None:
            density = density.max(1)
            volumes = self.habitat.probes.topology.volumes
            cells = max(self.surveyed.topology.n_cells, (volumes * density**self.dim).sum() * 2**self.dim)
            return cells, partial(self._halved, density)
        counts, cuts = zip(*(self._axis(axis, density[:, axis]) for axis in range(self.dim)))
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


def _widened(shares: NDArray, segments: NDArray) -> NDArray:
    """Let each probe's need fall off no faster than a cell of its size can feel: as 1 / distance."""
    distance = abs(np.arange(len(shares))[:, None] - np.arange(len(shares)))
    return (shares / (1 + 2 * shares * distance) * (segments[:, None] == segments)).max(1)
