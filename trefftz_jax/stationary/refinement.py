"""Choosing a discretisation: try one, see which cells are in error, halve those, and try again."""

import logging
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..adapt.grading import worst
from ..dg.domain import Domain
from ..exceptions import ConvergenceWarning, warn
from ..mesh.compare import place
from ..problem import Problem
from ..survey import Corners, Subdivision, poles
from .coefficients import by_component, by_entry
from .discretisation import Discretisation
from .first_cells import PHASE, fits
from .hamiltonian import Hamiltonian
from .misfit import SMOOTH, Misfit

_log = logging.getLogger("trefftz_jax")

AIM = 0.3
_ROUNDS = 50
# No cell is halved under this share of the domain.
_FINEST = 1e-11
# The cells that stay whole may have this share of the allowed error.
_UNMARKED = 0.5
# So may the cells at all singular points together.
_AT_SINGULAR_POINTS = 0.1
# From one trial to the next, those cells shrink by up to this factor.
_MOST_SHRINKAGE = 4.0**6
# Two more degrees are not trusted to take a squared tail down by more than this.
_FASTEST = 1e-3
# A state's squared error is taken as this multiple of what its polynomials leave out, and as at least this
# share of its tail. Fitted to hydrogen in 2D, and to a round well that cuts through cells.
_OF_LEFT_OUT = 3.0
_LEAST_OF_TAIL = 0.03
# T's error over the kinetic energy of the states' errors. Fitted to a neck with sharp corners.
_OF_TAILS = 1.5


class Trial(ABC):
    """A concrete problem on one discretisation. Arrays by cell include those of a layer.

    Attributes:
        misfit: What the polynomials miss of V and of the mass.
        top: The Hamiltonian's.
        errors: Each cell's share of the error, which a subclass sets. Together they may reach `allowed`.
        frequency: The highest that is of interest.
    """

    errors: NDArray
    allowed: float
    frequency: float
    order: ClassVar[int] = 2
    """The `errors` are this power of those of an energy."""
    has_leads: ClassVar[bool] = False
    """Whether leads set the condition on the open faces, so that H itself has no terms there."""

    def __init__(
        self, problem: Problem, chosen: Discretisation, tol: float | None, coarser: "Trial | None" = None
    ) -> None:
        """With a `tol`, V is integrated as finely as that needs, and else as was `chosen`."""
        self.problem = problem
        self.subdivision = chosen.subdivision
        self.degree = chosen.degree
        self.domain = domain = chosen.domain(chosen.refined(problem))
        self.radii = domain.diameters(domain.all_cells) / 2
        self.misfit = Misfit(domain, self.degree)
        if tol is not None and Misfit.can_occur(domain):
            self.misfit.measure(self._suspects(tol, coarser), tol)
            chosen = Discretisation(self.subdivision, self.degree, self.misfit.parts)
        self.discretisation = chosen
        free = domain.open_faces if self.has_leads else None
        self.hamiltonian = Hamiltonian(domain, self.degree, chosen.parts, free)
        self.top = self.hamiltonian.top

    def _suspects(self, tol: float, coarser: "Trial | None") -> NDArray:
        """The cells in which V may be rough, given what a coarser trial has found."""
        cells = self.domain.inside
        if coarser is None:
            return cells
        before = coarser.misfit.rough[coarser.domain.inside][self.subdivision.within(coarser.subdivision)]
        return cells[before > SMOOTH * tol]

    def quadrature_errors(self) -> NDArray:
        """The error of each cell's mean of V/ħ."""
        return np.minimum(self.misfit.mean_errors, self.hamiltonian.a * (self.degree / self.radii) ** 2)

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
        misfits = squares @ self.top
        shifts = 2 * self.quadrature_errors() * probabilities
        if self.domain.dim > 1:
            left_out = beyond(misfits, squares @ self.before_top)
            shifts += self.stiffness * left_out
            # On a line more digits cost next to nothing, so there the whole tail counts.
            misfits = np.clip(_OF_LEFT_OUT * left_out, _LEAST_OF_TAIL * misfits, misfits)
        misfits += self.misfit.rough**2 * probabilities
        # These shifts all have one sign, so it is their sum that is squared.
        raised = self.misfit.stiffened * probabilities
        return (misfits + (shifts / scale) ** 2 + raised * raised.sum(-1, keepdims=True)).max(0)

    def marked(self) -> NDArray:
        """The cells to halve: where ψ is in error, and where something might have been overlooked."""
        h = self.hamiltonian
        # A well too rough for its cell could hold a state, unless it lies in a wall.
        hidden = (self.misfit.rough * self.degree**2 > 1) & (
            h.coefficients.lower_bound().min(1) < self.frequency
        )
        marked = (self.frequency - h.means) * self.radii**2 / h.least_a > (PHASE * self.degree) ** 2
        marked |= hidden & (self.radii > 1e-2 * self.radii[self.domain.inside].max())
        if self.errors.sum() > self.allowed:
            marked |= worst(self.errors, _UNMARKED * self.allowed / self.errors.sum())
        return (marked & (self.radii > _FINEST * np.ptp(self.subdivision.topology.bounds)))[
            self.domain.inside
        ]

    def finer(self) -> Subdivision:
        """The next to try, or this one if nothing is amiss."""
        marked = self.marked()
        if not (self.subdivision.halves_locally and marked.any()):
            return self.subdivision.halved(marked)
        # At a singular point the gain from smaller cells is known, so they can be graded at once.
        topology, errors = self.subdivision.topology, self.errors[self.domain.inside]
        nodes, powers = _singular_nodes(Domain(self.domain.problem))
        touches = (topology.pieces.reshape(len(marked), 1, -1) == nodes[:, None]).any(-1)
        excess = errors @ touches * len(nodes) / (_AT_SINGULAR_POINTS * self.allowed)
        is_graded = (excess > 1) & (marked @ touches)
        if not is_graded.any():
            return self.subdivision.halved(marked)
        shrinkage = np.minimum(excess ** (1 / (self.order * powers)), _MOST_SHRINKAGE)
        widths = (topology.diameters[:, None] * touches).max(0) / np.maximum(shrinkage, 1.01)
        return self.subdivision.halved(marked).graded(topology.points[nodes[is_graded]], widths[is_graded])

    @abstractmethod
    def on(self: "T", subdivision: Subdivision) -> "T":
        """The same question on other cells."""

    def complain(self, subject: str, error: float, tol: float, detail: str = "") -> None:
        cell = self.errors.argmax()
        where = place(np.asarray(self.domain.centres)[cell].astype(np.float32))
        if self.errors.sum() <= 10 * self.allowed:
            cause = "The cause is a singular point of V, or round-off in the small cells around one."
        elif max(self.misfit.rough[cell], self.misfit.stiffened[cell]) > tol:
            terms = "potential or the mass" if self.domain.mass.varies else "potential"
            cause = f"A jump or a singular point of the {terms} cuts through cells, near {where}."
        else:
            cause = f"ψ is least well resolved near {where}, and the mesh can be refined no further."
        reached = f"{subject} reached {error:.1e}, not tol = {tol:g}{detail}"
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
        if finer is trial.subdivision or not fits(finer, trial.degree, trial.problem, room):
            break
        trial = trial.on(finer)
    return trial


def _singular_nodes(domain: Domain) -> tuple[NDArray, NDArray]:
    """Their numbers, and the power of the cells' size with which the error of an energy falls at each."""
    # The rule misses a share of ∫r⁻ˢ, and the polynomials one of the kinetic energy of r^ν.
    powers = np.fmin.reduce([2 - poles(own).clip(max=1.5) for own in by_entry(domain).values()])
    corners = Corners.of(by_component(domain)[0], np.inf)
    powers[corners.nodes] = np.fmin(powers[corners.nodes], 2 * corners.exponents)
    nodes = np.flatnonzero(~np.isnan(powers))
    return nodes, powers[nodes]
