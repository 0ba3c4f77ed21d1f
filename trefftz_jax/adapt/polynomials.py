"""The strategy for polynomials, or for a basis that the user gave.

It sizes the cells for the data's waves, and grades them where ψ will not be smooth. After an attempt has
missed, it halves the worst cells or raises the degree. The constants are heuristics, unless their comment
names a fit.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import comb

import numpy as np

from ..basis import Basis, Polynomials
from ..basis.protocol import size
from ..dg.domain import Domain
from ..mesh.clock import Clock
from ..problem import Problem
from ..survey import Roughness, Survey, with_boundary_layers
from ..survey.band import Band
from .allowed_region import AllowedRegion
from .choice import Attempt, Candidate, Choice, Strategy
from .estimate import ALLOWANCE, DAMPING
from .grading import GradedMesh, graded, worst
from .losses import LossModel
from .sizing import Order, Size, Sizer

# In 1D, 2D and 3D: the degrees to start from, and the highest to go on to.
_DEGREES = {1: range(16, 17), 2: range(4, 15, 2), 3: range(3, 8)}
_TOP_DEGREE = {1: 16, 2: 16, 3: 9}
# The carrier frequency is the band's upper edge at one of these amplitudes.
_CARRIERS = 0.9, 0.5, 0.25, 0.1, 0.003
# The residual is aimed at this share of the tolerance, so that no second solve is needed to check the first.
# The amplitude of boundary data is overestimated, so with such data the aim is the second, higher value.
_AIM = 0.4
_DRIVEN_AIM = 1.5
# In a magnetic field the residual is this many times what the sizing expects. Fitted to a cyclotron orbit.
_MAGNETIC = 6
# One grading may add this many unknowns to a slab, or triple their number if that is more.
_MOST_ADDED = 30_000
# The attempt to compare with either masks the top degrees, which reuses the compiled programs, or has a lower
# degree, which must be compiled. Masking is the quicker way for attempts of under this many seconds.
_WORTH_COMPILING = 6.0


class PolynomialStrategy(Strategy):
    """Proposes polynomials, or the `given` basis. No proposal is graded beyond the `budget` of work.

    Attributes:
        aim: The tolerance that the cells are sized for.
        grading_tol: The tolerance that they are graded for. Each miss lowers one of the two.
        losses: The model by which cells are graded. It is None in 1D, and if the basis gains nothing from
            grading.
    """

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
        self.aim = self.grading_tol = self.tol = tol
        self.clock = clock
        self._use_band(band)

    def _use_band(self, band: Band) -> None:
        """Size and grade the cells for that band from now on."""
        problem, self.band = self.problem, band
        nodes = self.survey.subdivision
        surveyed = nodes if self.given else with_boundary_layers(problem, nodes, band.top, self.tol)
        self.allowed_region = AllowedRegion(problem, surveyed, band, float(self.clock.t1 - self.clock.t0))
        self.sizer = Sizer(problem, surveyed, self.allowed_region, self.clock)
        grades = self.dim > 1 and (
            self.given is None or self.given.needs_profile(problem.varies_within_cells)
        )
        self.losses = LossModel(problem, nodes, self.allowed_region, self.tol) if grades else None

    def first(self, tol: float, slack: float = 1.0) -> Candidate:
        self.aim = tol
        band = self.allowed_region.band
        levels = self.allowed_region.levels(tol)
        residual = tol * (_DRIVEN_AIM if band.drives else _AIM)
        if self.dim > 1 and self.problem.vector_potential is not None:
            residual /= _MAGNETIC
        carriers: Sequence[float | None] = (
            [None] if self.given else sorted({band.edges(size)[1] for size in _CARRIERS})
        )
        degrees = [self._degree_of_given_basis()] if self.given else _DEGREES[self.dim]
        sizes = [
            self.sizer.cheapest(self.allowed_region.resolution_target(levels, n, residual), carriers, slack)
            for n in degrees
        ]
        best = min(sizes, key=lambda size: size.seconds)
        candidate = self._candidate(best.cells, lambda: GradedMesh.plain(best.mesh()), best.order)
        if candidate.work > self.budget or self.losses is None or slack > 1:
            return candidate
        return self._best_graded([best, *sizes[1 : sizes.index(best)][::-1]])

    def _best_graded(self, sizes: list[Size]) -> Candidate:
        """Grade the mesh of each size in turn, and return the quickest.

        Small cells cost as much as large ones. So where grading adds many, a lower degree may be quicker.
        """
        options: list[tuple[float, GradedMesh, Order]] = []
        for option in sizes:
            if options and option.seconds > options[-1][0]:
                break
            mesh = self._graded(GradedMesh.plain(option.mesh()), option.order)
            options.append((self.sizer.seconds(len(mesh.small), option.order), mesh, option.order))
        _, mesh, order = min(options, key=lambda option: option[0])
        return self._candidate(len(mesh.small), lambda: mesh, order)

    def _graded(self, start: GradedMesh, order: Order) -> GradedMesh:
        assert self.losses is not None
        n = self._functions(order.degree)
        cells = len(start.small)
        most = min(max(3 * cells, cells + _MOST_ADDED / n), self.budget / (n * order.cuts))
        return graded(start, self.losses, order.degree, self.grading_tol, most)

    def poorer(self, choice: Choice) -> Choice:
        if self.given:
            return replace(choice, cuts=max(1, choice.cuts // 2))
        choice = replace(choice, cuts=max(1, int(0.8 * choice.cuts)))
        order = self._order_of(choice)
        if self.sizer.seconds(choice.subdivision.topology.n_cells, order) < _WORTH_COMPILING:
            return replace(choice, fewer=self._degree_step)
        degree = order.degree - self._degree_step
        return replace(
            choice, basis=choice.basis.with_fields(degree=degree), exact_orders=self._exact_orders(degree)
        )

    def richer(self, attempts: list[Attempt], excess: float) -> Iterator[Candidate]:
        last = attempts[-1]
        mesh = GradedMesh.of(last.choice)
        order = self._order_of(last.choice)
        cells = len(mesh.small)
        if self.losses is not None and DAMPING * last.damping > max(
            last.regular_residual / ALLOWANCE, self.tol / 2
        ):
            self.grading_tol /= 2 * excess
            finer = self._graded(mesh, order)
            if len(finer.small) > 1.05 * cells:
                yield self._candidate(len(finer.small), lambda: finer, order)

        marked = worst(last.losses * np.where(mesh.small, DAMPING * self.tol, 1), min(0.3 / excess**2, 0.1))
        is_widespread = marked.sum() > 0.2 * (~mesh.small).sum()
        # If the first attempt loses probability all over the mesh, its excess says by how much the sizing was
        # too optimistic.
        if len(attempts) == 1 and is_widespread:
            self.grading_tol /= excess
            if (resized := self.first(self.aim / (2 * excess))).work > 1.2 * last.work:
                yield resized

        higher = Order(order.degree + self._degree_step, np.ceil(1.4 * order.cuts), order.carrier)
        can_rise = self.given is None and higher.degree <= _TOP_DEGREE[self.dim]
        # A higher degree gains less than halving does, but it costs less if most cells would have to be
        # halved.
        if can_rise and excess < 5 and is_widespread:
            yield self._candidate(cells, lambda: mesh, higher)
        shorter = order._replace(cuts=(2 if excess < 10 else 3) * order.cuts)
        yield self._candidate(mesh.cells_if_halved(marked), partial(mesh.halved, marked), shorter)
        if can_rise:
            yield self._candidate(cells, lambda: mesh, higher)

    def seconds(self, choice: Choice) -> float:
        """About how long an attempt takes."""
        cuts = choice.steps(self.clock) / self.clock.schedule.steps
        return self.sizer.seconds(
            choice.subdivision.topology.n_cells, self._order_of(choice)._replace(cuts=cuts)
        )

    def unresolved(self, attempt: Attempt) -> Survey:
        """In 2D and 3D the unresolved area of a cell is the change of its ∫V under a rule half as fine."""
        parts = attempt.choice.basis.profile_parts(self.dim)
        if self.dim == 1 or parts == 1:
            return self.survey
        domain = Domain(attempt.run.problem)
        order = max(attempt.run.orders.space)
        used, coarser = (
            Roughness.of(domain, domain.all_cells, 0, order, n).integrals for n in (parts, parts // 2)
        )
        return self.survey._replace(spots=np.asarray(domain.centres), areas=abs(coarser - used))

    @property
    def _degree_step(self) -> int:
        """The difference between one degree and the next that is tried."""
        return 2 if self.dim < 3 else 1

    def _degree_of_given_basis(self) -> int:
        assert self.given is not None
        cells = Domain(self.problem).cells(np.zeros(1, int), self.given, self.sizer.longest)
        return max(self.given.reach(cells).degree, 2)

    def _order_of(self, choice: Choice) -> Order:
        if self.given or not isinstance(choice.basis, Polynomials):
            return Order(self._degree_of_given_basis(), choice.cuts, None)
        return Order(choice.basis.degree, choice.cuts, choice.basis.energies[1] / self.problem.hbar)

    def _functions(self, degree: int) -> int:
        return comb(degree + self.dim, self.dim) if self.given is None else size(self.given, self.dim)

    def _candidate(self, cells: float, mesh: Callable[[], GradedMesh], order: Order) -> Candidate:
        return Candidate(
            cells * self._functions(order.degree) * order.cuts, lambda: self._choice(mesh(), order)
        )

    def _choice(self, mesh: GradedMesh, order: Order) -> Choice:
        subdivision, small, parts = mesh
        basis = self.given
        if basis is None:
            basis = Polynomials(order.degree, energies=np.full(2, order.carrier * self.problem.hbar))
            basis = basis.with_fields(requested_parts=parts if parts > 1 else None)
        corners = np.asarray(subdivision.of(self.problem).mesh.points)[subdivision.topology.pieces[small]]
        low, high = self.allowed_region.band.support
        touched = ((corners.max((1, 2)) >= low) & (corners.min((1, 2)) <= high)).all(1)
        exact = self._exact_orders(order.degree)
        return Choice(subdivision, basis, int(order.cuts), 0, small, touched.any(), exact_orders=exact)

    def _exact_orders(self, degree: int) -> tuple[int, int] | None:
        """The Gauss points in space and time that integrate products of the polynomials exactly, or None.

        All cells have one carrier frequency, so a product of two functions has no phase left. The default
        rule allows for such a phase, which costs a third of the time on a mesh whose cells share little work.
        """
        problem, topology = self.problem, self.problem.mesh.topology
        if (
            self.given
            or self.dim == 1
            or topology.axes is not None
            or problem.varies_within_cells
            or self.band.drives
        ):
            return None
        return degree + 2 + topology.is_curved, degree // 2 + 1
