"""Choosing a discretisation: try one, see which cells are in error, halve those, and try again."""

import logging
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import spherical_jn

from .._tracing import replaced
from ..adapt.grading import worst
from ..dg.domain import Domain
from ..exceptions import ConvergenceWarning, warn
from ..mesh.compare import place
from ..mesh.quadrature import parts_for
from ..problem import Problem
from ..problem.mass import Mass
from ..survey import Corners, Roughness, Subdivision, survey, with_skins
from .coefficients import Coefficients, by_component, by_entry
from .discretisation import Discretisation, Request
from .hamiltonian import Hamiltonian

_log = logging.getLogger("trefftz_jax")

# The most unknowns in 1D, 2D and 3D.
_UNKNOWNS = 120_000, 120_000, 24_000
_ROUNDS = 50
# On a line, a cell is cut into up to so many at once.
_MOST_PARTS = 64
# No cell is halved under this share of the domain.
_FINEST = 1e-11
# Beyond 1D, V is sampled at about so many points to find its roughness.
_SURVEYED = 2**20
# A cell is not looked at again if it was cut from one whose roughness is under this share of the tolerance.
_SMOOTH = 1e-3
# Polynomials hold a wave that turns by up to so many radians for each degree, from a cell's centre.
_PHASE = 0.6
# The cells that stay whole may have this share of the allowed error.
_UNMARKED = 0.5
# The most halvings at a corner from one trial to the next.
_AT_ONCE = 6
# Two more degrees are not trusted to take a squared tail down by more than this.
_FASTEST = 1e-3
# T's error over the kinetic energy of the states' errors. Fitted to a neck with sharp corners.
_OF_TAILS = 1.5


class Trial(ABC):
    """A concrete problem on one discretisation. Arrays by cell include those of a layer.

    Attributes:
        rough: The relative change of ψ on each cell by the part of V and of the mass that its polynomials
            cannot follow.
        stiffened: The share by which that part of the mass raises each cell's kinetic energy, as the
            polynomials lack the kinks that it gives to ψ.
        top: The Hamiltonian's.
        errors: Each cell's share of the error, which a subclass sets. Together they may reach `allowed`.
        frequency: The highest that is of interest.
    """

    errors: NDArray
    allowed: float
    frequency: float
    order: ClassVar[int] = 2
    """A corner's error falls like the cells' size to this power, plus 2ν."""

    def __init__(
        self, problem: Problem, chosen: Discretisation, tol: float | None, coarser: "Trial | None" = None
    ) -> None:
        """With a `tol`, V is integrated as finely as that needs, and else as was `chosen`."""
        self.problem = problem
        self.subdivision = chosen.subdivision
        self.degree = chosen.degree
        self.domain = domain = chosen.domain(chosen.refined(problem))
        self.radii = domain.diameters(domain.all_cells) / 2
        self.rough, self.stiffened = np.zeros((2, len(self.radii)))
        if tol is not None:
            self._measure_roughness(tol, coarser)
        if tol is not None and self.rough.max() >= tol:
            parts = parts_for(4 * _SURVEYED, len(self.radii), domain.dim, self.degree + 3)
            chosen = Discretisation(self.subdivision, self.degree, int(np.clip(parts, 2, 6)))
        self.discretisation = chosen
        self.hamiltonian = Hamiltonian(domain, self.degree, chosen.parts, self._free_faces())
        self.top = self.hamiltonian.top

    def _free_faces(self) -> NDArray | None:
        return None

    def _measure_roughness(self, tol: float, coarser: "Trial | None") -> None:
        domain, degree, rough = self.domain, self.degree, self.rough
        if domain.dim == 1 or not (domain.problem._potential.varies or domain.mass.varies):
            return
        cells = domain.inside
        parts = max(2, parts_for(_SURVEYED, len(cells), domain.dim, degree + 1))
        if coarser is not None:
            before = coarser.rough[coarser.domain.inside][self.subdivision.within(coarser.subdivision)]
            cells = cells[before > _SMOOTH * tol]
        if not len(cells):
            return

        def misfit(term: Domain) -> NDArray:
            squares = Roughness.of(term, cells, degree, degree + 1, parts).squares.sum(1)
            return np.sqrt(squares / domain.volumes(cells))

        kinetic = self._least_a(cells) * (degree / domain.thicknesses(cells)) ** 2
        rough[cells] += sum(misfit(term) / kinetic for term in self._varying_entries())
        for term, least in self._varying_masses(cells):
            # ψ's slope changes in proportion to the mass. It is taken to be about that of one wave per cell.
            relative = misfit(term) / least
            rough[cells] += relative / degree**2
            self.stiffened[cells] += np.minimum(relative**2, 1)
        self.rough = np.minimum(rough, 1)

    def _least_a(self, cells: NDArray) -> NDArray:
        return self.problem.hbar / (2 * self.domain.mass.ranges[1][self.domain.parent[cells]])

    def _varying_entries(self) -> list[Domain]:
        return [own for own in by_entry(self.domain).values() if own.problem._potential.varies]

    def _varying_masses(self, cells: NDArray) -> list[tuple[Domain, NDArray]]:
        """For each, a domain with it in the place of V, and about its least value over ħ on some cells."""
        scalar = by_component(self.domain)[0]
        return [
            (
                replaced(scalar, problem=replaced(scalar.problem, potential=term.given)),
                Mass(term.given, term.topology).on(scalar.parent[cells]) / self.problem.hbar,
            )
            for term in self.domain.mass.terms
            if term.varies
        ]

    def quadrature_errors(self) -> NDArray:
        """By how much half as fine a rule changes each cell's mean of V."""
        changes = np.zeros(len(self.radii))
        h, cells, parts = self.hamiltonian, self.domain.inside, self.discretisation.parts
        for index, term in by_entry(self.domain).items():
            if parts > 1 and term.problem._potential.varies:
                coarser = Roughness.of(term, cells, 0, h.orders[0], parts // 2).integrals.real
                means = h.coefficients.mean(h.coefficients.potential[index].real)
                changes[cells] += abs(coarser / h.rule.weights[cells].sum(1) - means[cells])
        return np.minimum(changes, h.a * (h.degree / self.radii) ** 2)

    @property
    def before_top(self) -> NDArray:
        """Which of a cell's unknowns have the degrees just under those of the tail."""
        return (self.hamiltonian.degrees >= self.degree - 3) & ~self.top

    @cached_property
    def stiffness(self) -> NDArray:
        """The kinetic frequency of an error on each cell."""
        h = self.hamiltonian
        return _OF_TAILS * h.a * (self.degree / self.domain.thicknesses(h.cells)) ** 2

    def state_errors(self, vectors: NDArray, scale: float) -> NDArray:
        """The squares by cell, for states (m, cells, n) whose levels are about `scale` apart.

        An error that shifts a level also changes its state everywhere. At a corner that is the larger part.
        """
        squares = abs(vectors) ** 2
        probabilities = squares.sum(-1)
        misfits = squares[..., self.top].sum(-1) + self.rough**2 * probabilities
        shifts = 2 * self.quadrature_errors() * probabilities
        if self.domain.dim > 1:
            shifts += self.stiffness * beyond(squares @ self.top, squares @ self.before_top)
        # These shifts all have one sign, so it is their sum that is squared.
        raised = self.stiffened * probabilities
        return (misfits + (shifts / scale) ** 2 + raised * raised.sum(-1, keepdims=True)).max(0)

    def marked(self) -> NDArray:
        """The cells to halve: where ψ is in error, and where something might have been overlooked."""
        h = self.hamiltonian
        # A well too rough for its cell could hold a state, unless it lies in a wall.
        hidden = (self.rough * self.degree**2 > 1) & (h.coefficients.lower_bound().min(1) < self.frequency)
        marked = (self.frequency - h.means) * self.radii**2 / h.least_a > (_PHASE * self.degree) ** 2
        marked |= hidden & (self.radii > 1e-2 * self.radii[self.domain.inside].max())
        if self.errors.sum() > self.allowed:
            marked |= worst(self.errors, _UNMARKED * self.allowed / self.errors.sum())
        return (marked & (self.radii > _FINEST * np.ptp(self.subdivision.topology.bounds)))[
            self.domain.inside
        ]

    def finer(self) -> Subdivision:
        """The next to try, or this one if nothing is amiss."""
        marked = self.marked()
        finer = self.subdivision.halved(marked)
        if not (self.subdivision.halves_locally and marked.any()):
            return finer
        # At a corner ψ goes like r^ν, so each halving's gain is known, and several can be done at once.
        domain = Domain(self.domain.problem)
        corners = Corners.of(by_component(domain)[0], np.inf)
        errors = np.array(
            [self.errors[self.domain.inside][_touching(domain, p)].sum() for p in corners.points]
        )
        excess = errors * len(errors) / (_UNMARKED * self.allowed)
        halvings = np.log2(excess.clip(1)) / (2 * corners.exponents + self.order)
        for done in range(1, int(np.ceil(halvings.max(initial=0).clip(0, _AT_ONCE)))):
            domain = Domain(finer.of(self.problem))
            finer = finer.halved(
                np.any([_touching(domain, p) for p in corners.points[halvings > done]], axis=0)
            )
        return finer

    @abstractmethod
    def on(self: "T", subdivision: Subdivision) -> "T":
        """The same question on other cells."""

    def complain(self, reached: str, tol: float) -> None:
        cell = self.errors.argmax()
        where = place(np.asarray(self.domain.centres)[cell].astype(np.float32))
        if self.errors.sum() <= 10 * self.allowed:
            cause = "The cause is a singular point of V, or round-off in the small cells around one."
        elif max(self.rough[cell], self.stiffened[cell]) > tol:
            terms = "potential or the mass" if self.domain.mass.varies else "potential"
            cause = f"A jump or a singular point of the {terms} cuts through cells, near {where}."
        else:
            cause = f"ψ is least well resolved near {where}, and the mesh can be refined no further."
        warn(ConvergenceWarning(f"{reached}. {cause} Raise `tol`, or ask for less."))


T = TypeVar("T", bound=Trial)


def beyond(tails: NDArray, before: NDArray) -> NDArray:
    """The square of ψ's error, from those of its tail and of the degrees before that.

    The tail is the error of a lower degree. What is left falls on as the last coefficients did.
    """
    return tails * np.clip(tails / (before + 1e-300), _FASTEST, 1)


def refined(trial: T, room: float = 1) -> T:
    """Try finer and finer cells, until nothing is amiss or they exceed `room` times the usual limit."""
    for _ in range(_ROUNDS):
        _log.info("%s: error %.1e of %.1e", trial.discretisation, trial.errors.sum(), trial.allowed)
        finer = trial.finer()
        if finer is trial.subdivision or not _fits(finer, trial.degree, trial.problem, room):
            break
        trial = trial.on(finer)
    return trial


def slowest(problem: Problem) -> float:
    """The scale of the lowest kinetic frequency that the domain allows."""
    return problem.hbar / (
        2 * problem._mass.heaviest * np.ptp(problem.mesh._topology.bounds, axis=0).max() ** 2
    )


def first_cells(
    request: Request, known: Problem, degrees: tuple[int, ...], states: int = 1
) -> Discretisation:
    """With nodes on the breaks of V, g and the mass, and with room for so many states.

    `degrees` are the defaults by dimension.
    """
    dim = known.mesh.dim
    frequency = slowest(known)
    subdivision = survey(request.surveyed(known, frequency), 100 * request.tol * frequency).subdivision
    degree = request.degree or degrees[dim - 1]

    def unknowns() -> int:
        return Discretisation(subdivision, degree).unknowns(known)

    def is_too_high() -> bool:
        """In 3D a high degree must leave room to halve every cell."""
        is_cramped = dim == 3 and degree > 5 and 8 * unknowns() > _UNKNOWNS[2]
        return is_cramped or (degree > 2 and unknowns() > _UNKNOWNS[0] / (2 * dim))

    while request.degree is None and is_too_high():
        degree -= 1
    while unknowns() < 6 * states + 20:
        subdivision = subdivision.halved(np.ones(subdivision.topology.n_cells, bool))
    return Discretisation(subdivision, degree)


def skinned(problem: Problem, subdivision: Subdivision, frequency: float, tol: float) -> Subdivision:
    """With thin cells inside the walls of each component's own V."""
    for part in problem._parts:
        subdivision = with_skins(part, subdivision, frequency, tol)
    return subdivision


def holding(
    problem: Problem, subdivision: Subdivision, degree: int, frequency: float, error: float = np.inf
) -> Subdivision:
    """Cut until the cells can hold the waves of a frequency; on a line, to about that relative `error`."""
    phase = _PHASE * degree
    if problem.mesh.dim == 1:
        # A wave exp(iθξ) has the coefficient √(2n + 1) jₙ(θ) on the normalised Legendre polynomial n.
        phases = np.linspace(0.1, 1, 91) * phase
        first_missed = np.sqrt(2 * degree + 3) * spherical_jn(degree + 1, phases)
        phase = phases[first_missed <= max(error, first_missed[0])].max()
    while True:
        domain = Domain(subdivision.of(problem))
        cells, sampled = domain.all_cells, Coefficients(domain, (2,) * domain.dim, 1)
        wavenumbers = np.sqrt(np.maximum(frequency - sampled.lowest_means, 0) / sampled.least_a.min(0))
        parts = np.ceil(wavenumbers * domain.diameters(cells) / (2 * phase)).clip(1)
        if parts.max() == 1:
            return subdivision
        if domain.dim > 1:
            subdivision = subdivision.halved(parts > 1)
        else:
            subdivision = subdivision.in_parts(np.minimum(parts, _MOST_PARTS).astype(int), problem)
        if not _fits(subdivision, degree, problem):
            raise ValueError(
                f"At the energy {frequency * problem.hbar:g} the wavelength is "
                f"{2 * np.pi / wavenumbers.max():.2g}, and the domain holds too many of them. Check that "
                "lengths, energies, `mass` and `hbar` belong to one system of units."
            )


def _touching(domain: Domain, point: NDArray) -> NDArray:
    """Which cells have a corner at a point."""
    nodes = np.asarray(domain.mesh.points)[domain.topology.pieces]
    return np.linalg.norm(nodes - point, axis=-1).min((1, 2)) < 1e-6 * domain.diameters(domain.all_cells)


def _fits(subdivision: Subdivision, degree: int, problem: Problem, room: float = 1) -> bool:
    return Discretisation(subdivision, degree).unknowns(problem) <= room * _UNKNOWNS[problem.mesh.dim - 1]
