"""A first discretisation from the band of the data, and richer ones after it."""

from dataclasses import dataclass, replace
from math import comb

import numpy as np
from numpy.typing import NDArray

from ..basis import Basis, EnergyWindow, Polynomials, Product
from ..dg.domain import Domain
from ..mesh.clock import Clock, Schedule
from ..mesh.quadrature import cell_rule, misfit
from ..problem import Problem
from .band import Band
from .sizing import Sizer
from .subdivision import Subdivision

# The degrees to start from, and the highest to go on to, in 1D, 2D and 3D.
_DEGREES = range(4, 17, 2), range(2, 11, 2), range(2, 7)
_TOP_DEGREE = 22, 14, 9
_ENERGIES, _TOP_ENERGIES = range(4, 15, 2), 20


@dataclass(frozen=True)
class Choice:
    """A mesh, a basis, and into how many slabs each of the given ones is cut. `own` bases may change."""

    subdivision: Subdivision
    basis: Basis
    cuts: int
    own: bool
    sizer: Sizer

    def __str__(self) -> str:
        return f"{self.subdivision.topology.n_cells} cells, {self.cuts} cuts in time, {self.basis!r}"

    @property
    def work(self) -> float:
        """In proportion to unknowns × steps."""
        dim, basis = self.subdivision.topology.dim, self.basis
        n = comb(basis.degree + dim, dim) if isinstance(basis, Polynomials) else getattr(basis, "n", 1)
        return float(self.cuts) * self.subdivision.topology.n_cells * n

    @property
    def functions(self) -> Basis:
        """The basis to solve with: on boxes, a cheaper one of the same span if V is a step function."""
        if self.own and self.sizer.steps_on_boxes and isinstance(self.basis, Polynomials):
            return Product(*[self.basis] * self.subdivision.topology.dim, cut=1)
        return self.basis

    def clock(self, given: Clock) -> Clock:
        steps, fractions = given.schedule.steps, given.schedule.fractions
        if fractions is not None:
            fractions = np.interp(
                np.arange(steps * self.cuts + 1) / self.cuts, np.arange(steps + 1), fractions
            )
        return Clock(given.t0, given.t1, Schedule(steps * self.cuts, fractions, 1e-14))

    def enriched(self) -> "Choice":
        """A higher degree and other slabs, so that its error is independent of this one's."""
        basis, dim = self.basis, self.subdivision.topology.dim
        if self.own and isinstance(basis, EnergyWindow):
            basis = EnergyWindow(
                basis.low, basis.high + 0.05 * (basis.high - basis.low), min(basis.n + 2, _TOP_ENERGIES)
            )
        elif self.own and isinstance(basis, Polynomials):
            basis = Polynomials(min(basis.degree + (1 if dim == 3 else 2), _TOP_DEGREE[dim - 1]))
        return replace(self, basis=basis, cuts=int(1.25 * self.cuts) + 1)

    def refined(self, marked: NDArray, boost: float) -> "Choice":
        """Enriched, with the `marked` cells halved, and for frequencies `boost` times as far apart."""
        basis, subdivision = self.enriched().basis, self.subdivision.halved(marked)
        if self.own and isinstance(basis, EnergyWindow):
            # Data with a kink has a long tail of high energies, which its spread does not show.
            width, floor = basis.high - basis.low, self.sizer.band.floor * self.sizer.hbar
            low = max(basis.low - (boost - 1) * width / 2, min(basis.low, floor - width / 8))
            basis = EnergyWindow(low, low + boost * width, basis.n)
            radii = self.sizer.window_radii(basis) * subdivision.original.diameters / self.sizer.diameters
            while (large := subdivision.topology.diameters > 2.5 * radii[subdivision.parent]).any():
                subdivision = subdivision.halved(large)
        return replace(self, subdivision=subdivision, basis=basis, cuts=int(boost * self.cuts) + 1)

    @property
    def can_enrich(self) -> bool:
        if not self.own:
            return False
        if isinstance(self.basis, EnergyWindow):
            return self.basis.n < _TOP_ENERGIES
        return (
            isinstance(self.basis, Polynomials)
            and self.basis.degree < _TOP_DEGREE[self.subdivision.topology.dim - 1]
        )


def first_choice(
    problem: Problem, band: Band, clock: Clock, basis: Basis | None, tol: float, budget: float
) -> Choice:
    """The cheapest discretisation that should meet `tol`, coarsened if need be to fit the budget."""
    topology, dim, span = problem.mesh._topology, problem.mesh.dim, float(clock.t1 - clock.t0)
    sizer, longest = Sizer(problem, band, span, tol), span * clock.schedule.lengths.max()
    own = basis is None
    if basis is not None:
        degree = max(basis.reach(Domain(problem, None).cells(np.zeros(1, int), basis, longest)).degree, 2)
        options = [(comb(degree + dim, dim), basis, *sizer.polynomials(degree)[1:])]
    elif dim == 1 and not sizer.smooth:
        options = [(2 * n, *sizer.window(n)) for n in _ENERGIES]
    else:
        options = [(comb(degree + dim, dim), *sizer.polynomials(degree)) for degree in _DEGREES[dim - 1]]

    def cost(option: tuple) -> float:
        n, _, radii, duration = option
        return (
            sizer.counts(radii, topology.axes)[1]
            * (n + 8) ** 2
            * (max(span / duration, clock.schedule.steps) + n / 4)
        )

    n, basis, radii, duration = min(options, key=cost)
    # A third of the budget leaves room for the richer attempt that checks this one.
    while True:
        counts, cells = sizer.counts(radii, topology.axes)
        cuts = int(min(np.ceil(longest / duration - 1e-6), 1e12)) or 1
        if cells * n * cuts * clock.schedule.steps <= budget / 3 or (cuts == 1 and cells == topology.n_cells):
            break
        radii, duration = 1.2 * radii, 1.44 * duration
    subdivision = Subdivision(topology, digits=max(3.0, 1.5 - float(np.log10(tol))))
    if topology.axes is not None:
        subdivision = subdivision.into(counts)
    else:
        for level in range(counts.max()):
            done = np.bincount(subdivision.parent, minlength=topology.n_cells) >= 2.0 ** (dim * counts)
            subdivision = subdivision.halved(((counts > level) & ~done)[subdivision.parent])
    if sizer.smooth:
        subdivision, variation = _resolve_potential(problem, subdivision, getattr(basis, "degree", 2), tol)
        cuts = max(cuts, int(np.ceil(longest * variation / 6)))
    return Choice(subdivision, basis, cuts, own, sizer)


def _resolve_potential(
    problem: Problem, subdivision: Subdivision, degree: int, tol: float
) -> tuple[Subdivision, float]:
    """Halve the cells on which V has more detail than the polynomials. Also gives its widest range."""
    dim, orders = problem.mesh.dim, (degree + 3,) * problem.mesh.dim
    for rounds_left in range((10, 2, 1)[dim - 1], -1, -1):
        domain, cells = Domain(subdivision.of(problem), None), np.arange(subdivision.topology.n_cells)
        parts = (8, 2, 1)[dim - 1]
        v = domain.potential(
            domain.centres[:, None] + cell_rule(domain.corners(cells), orders, parts)[0], cells
        )
        rough = misfit(v, orders, parts, degree).reshape(len(cells), -1).max(1)
        marked = rough * (domain.diameters(cells) / (2 * degree)) ** 2 / domain.a(cells) > tol
        if not rounds_left or not marked.any():
            break
        subdivision = subdivision.halved(marked)
    return subdivision, float(abs(v - v.mean(1, keepdims=True)).max() * 2)
