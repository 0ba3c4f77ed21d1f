"""The strategy for polynomials, and for a given basis: size the cells, grade them, and halve the worst."""

from collections.abc import Callable, Iterator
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
# The polynomials ride on the top of the band at one of these amplitudes.
_CARRIERS = 0.9, 0.5, 0.25, 0.1, 0.003
# The residual is aimed at this share of the tolerance, which spares a second solve to check the first.
# Boundary data is weighed less exactly, and on the safe side.
_AIM = 0.4
_DRIVEN_AIM = 1.5
# In a magnetic field the residual is so many times what the sizing expects. Fitted to a cyclotron orbit.
_MAGNETIC = 6
# One grading may add so many unknowns to a slab, or else triple them.
_ADDED = 30_000
# Under so many seconds of work, a check by masks is done before one of a lower degree has compiled.
_COMPILATION = 6.0


class PolynomialStrategy(Strategy):
    """`given` is the user's basis, if there is one. `budget` is the most work of a `Candidate`.

    Attributes:
        aim, fine: The tolerances that the cells are sized for, and graded for. Each miss lowers one of them.
        losses: The model that cells are graded by, unless the basis gains nothing from that.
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
        self.aim = self.fine = self.tol = tol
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
        carriers: list = [None] if self.given else sorted({band.edges(size)[1] for size in _CARRIERS})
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
        """Small cells cost as much as large ones, so where there are many, a lower degree may do better."""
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
        most = min(max(3 * cells, cells + _ADDED / n), self.budget / (n * order.cuts))
        return graded(start, self.losses, order.degree, self.fine, most)

    def poorer(self, choice: Choice) -> Choice:
        if self.given:
            return replace(choice, cuts=max(1, choice.cuts // 2))
        choice = replace(choice, cuts=max(1, int(0.8 * choice.cuts)))
        order = self._order_of(choice)
        if self.sizer.seconds(choice.subdivision.topology.n_cells, order) < _COMPILATION:
            return replace(choice, fewer=self._step)
        degree = order.degree - self._step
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
            self.fine /= 2 * excess
            finer = self._graded(mesh, order)
            if len(finer.small) > 1.05 * cells:
                yield self._candidate(len(finer.small), lambda: finer, order)

        marked = worst(last.losses * np.where(mesh.small, DAMPING * self.tol, 1), min(0.3 / excess**2, 0.1))
        is_widespread = marked.sum() > 0.2 * (~mesh.small).sum()
        # The first miss, unless it is in a few places, says by how much the sizing was too bold.
        if len(attempts) == 1 and is_widespread:
            self.fine /= excess
            if (resized := self.first(self.aim / (2 * excess))).work > 1.2 * last.work:
                yield resized

        higher = Order(order.degree + self._step, np.ceil(1.4 * order.cuts), order.carrier)
        can_rise = self.given is None and higher.degree <= _TOP_DEGREE[self.dim]
        # A higher degree gains less than halving does, but where the loss is spread it costs less.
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
        """Beyond 1D: by how much half as fine a rule changes each cell's ∫V."""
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
    def _step(self) -> int:
        """From one degree to the next that is tried."""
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
            basis = basis.with_fields(_parts=parts if parts > 1 else None)
        corners = np.asarray(subdivision.of(self.problem).mesh.points)[subdivision.topology.pieces[small]]
        low, high = self.allowed_region.band.support
        touched = ((corners.max((1, 2)) >= low) & (corners.min((1, 2)) <= high)).all(1)
        exact = self._exact_orders(order.degree)
        return Choice(subdivision, basis, int(order.cuts), 0, small, touched.any(), exact_orders=exact)

    def _exact_orders(self, degree: int) -> tuple[int, int] | None:
        """Gauss points in space and time, if only products of the polynomials are integrated on many cells.

        All cells ride on one frequency, so that no phase is left in a product. The default rule has room for
        one, which costs a third of the time if the cells share little work.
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
