"""Adaptive refinement for stationary problems: solve on one mesh, estimate each cell's error, split, repeat.

Each stationary function has a subclass of `DiscreteProblem` that solves and estimates. `refine` is the loop.
"""

import logging
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, Self, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import CellMask, CellNumbers, PerCell
from ..adapt.grading import worst
from ..dg.domain import Domain
from ..exceptions import ConvergenceWarning, warn
from ..mesh.compare import place
from ..problem import Problem
from ..survey import Corners, Subdivision, poles
from .coefficients import by_component, by_entry
from .discretisation import Discretisation
from .first_cells import PHASE_PER_DEGREE, is_within_limit
from .hamiltonian import Hamiltonian
from .misfit import SMOOTH, CoefficientMisfit

_log = logging.getLogger("trefftz_jax")

# A nearby level amplifies the error of a state, so refinement aims at this fraction of the tolerance. This
# and the constants below are heuristics, except where a fit is named.
AIM = 0.3
_MOST_REFINEMENTS = 50
# No cell is halved once it is smaller than this fraction of the domain.
_FINEST = 1e-11
# The cells that are not halved may together have this fraction of the allowed error.
_UNMARKED = 0.5
# The cells that touch singular points are graded for this fraction of the allowed error. The rings of cells
# around them add about four times as much. It was fitted to channels with sharp steps and necks.
_AT_SINGULAR_POINTS = 0.03
# In one refinement, the cells at a singular point shrink by at most this factor.
_MOST_SHRINKAGE = 4.0**6
# Two more degrees are assumed to reduce a squared tail by no more than this factor.
_FASTEST_DECAY = 1e-3
# A state's squared error is estimated as `_TRUNCATION_FACTOR` times its `truncation_error`, and as at least
# `_LEAST_OF_TAIL` times its squared tail. Both were fitted to the hydrogen atom in 2D, and to a round well
# that cuts through cells.
_TRUNCATION_FACTOR = 3.0
_LEAST_OF_TAIL = 0.03
# The ratio of the error of T to the kinetic energy of the states' errors. It was fitted to a channel with a
# neck that has sharp corners.
_STIFFNESS_FACTOR = 1.5


class DiscreteProblem(ABC):
    """A concrete problem on one discretisation, with an estimate of each cell's error.

    A subclass solves the problem in its constructor, and sets `errors`, `allowed` and `frequency`. Arrays
    over the cells include the cells of any absorbing layer.

    Attributes:
        misfit: The part of V and of the mass that the polynomials cannot represent.
        is_tail: Which of a cell's unknowns have the highest degrees.
        errors: Each cell's contribution to the error.
        allowed: The largest sum of the `errors` that needs no refinement.
        frequency: The highest frequency whose waves the cells must resolve.
    """

    errors: PerCell
    allowed: float
    frequency: float
    order: ClassVar[int] = 2
    """The `errors` scale like this power of the error of an energy."""
    has_leads: ClassVar[bool] = False
    """Whether leads set the condition on the open faces, so that H itself has no terms there."""

    def __init__(
        self,
        problem: Problem,
        chosen: Discretisation,
        tol: float | None,
        coarser: "DiscreteProblem | None" = None,
    ) -> None:
        """With a `tol`, V is integrated as finely as it needs. Otherwise `chosen.parts` is used."""
        self.problem = problem
        self.subdivision = chosen.subdivision
        self.degree = chosen.degree
        self.domain = domain = chosen.domain(chosen.refined(problem))
        self.radii = domain.diameters(domain.all_cells) / 2
        self.misfit = CoefficientMisfit(domain, self.degree)
        if tol is not None and CoefficientMisfit.can_occur(domain):
            self.misfit.measure(self._possibly_rough_cells(tol, coarser), tol)
            chosen = Discretisation(self.subdivision, self.degree, self.misfit.parts)
        self.discretisation = chosen
        free = domain.open_faces if self.has_leads else None
        self.hamiltonian = Hamiltonian(domain, self.degree, chosen.parts, free)
        self.is_tail = self.hamiltonian.is_tail

    def _possibly_rough_cells(self, tol: float, coarser: "DiscreteProblem | None") -> CellNumbers:
        """The cells in which V may be rough: all of them, or those whose parent in the `coarser` mesh was."""
        cells = self.domain.inside
        if coarser is None:
            return cells
        before = coarser.misfit.rough[coarser.domain.inside][self.subdivision.within(coarser.subdivision)]
        return cells[before > SMOOTH * tol]

    def quadrature_errors(self) -> PerCell:
        """The error of each cell's mean of V/ħ."""
        return np.minimum(
            self.misfit.mean_errors, self.hamiltonian.largest_a * (self.degree / self.radii) ** 2
        )

    @property
    def is_before_tail(self) -> Bool[NDArray, " n"]:
        """Which of a cell's unknowns have the two degrees just below those of the tail."""
        return (self.hamiltonian.degrees >= self.degree - 3) & ~self.is_tail

    @cached_property
    def stiffness(self) -> PerCell:
        """For each cell, the kinetic frequency of an error of ψ, which varies on the scale size/degree."""
        h = self.hamiltonian
        return _STIFFNESS_FACTOR * h.largest_a * (self.degree / self.domain.thicknesses(h.cells)) ** 2

    def state_errors(self, vectors: Inexact[NDArray, "m cells n"], scale: float) -> PerCell:
        """Each cell's largest squared L2 error in the states, with levels about `scale` apart.

        An error that shifts a level also changes its state everywhere, by about the shift over `scale`. At a
        re-entrant corner that is the larger part of the error.
        """
        squares = abs(vectors) ** 2
        probabilities = squares.sum(-1)
        misfits = squares @ self.is_tail
        shifts = 2 * self.quadrature_errors() * probabilities
        if self.domain.dim > 1:
            left_out = truncation_error(misfits, squares @ self.is_before_tail)
            shifts += self.stiffness * left_out
            # In 1D more digits cost almost nothing, so there the whole tail is counted as the error.
            misfits = np.clip(_TRUNCATION_FACTOR * left_out, _LEAST_OF_TAIL * misfits, misfits)
        misfits += self.misfit.rough**2 * probabilities
        # These shifts all have one sign, so it is their sum that is squared.
        raised = self.misfit.stiffened * probabilities
        return (misfits + (shifts / scale) ** 2 + raised * raised.sum(-1, keepdims=True)).max(0)

    def marked(self) -> CellMask:
        """Which cells to halve: those with the largest errors, and those too coarse to show every state."""
        h = self.hamiltonian
        # A well that its cell does not resolve could hold a state, unless V lies above all levels there.
        hidden = (self.misfit.rough * self.degree**2 > 1) & (
            h.coefficients.lower_bound().min(1) < self.frequency
        )
        squared_phases = (self.frequency - h.mean_potential) * self.radii**2 / h.least_a
        marked = squared_phases > (PHASE_PER_DEGREE * self.degree) ** 2
        marked |= hidden & (self.radii > 1e-2 * self.radii[self.domain.inside].max())
        if self.errors.sum() > self.allowed:
            marked |= worst(self.errors, _UNMARKED * self.allowed / self.errors.sum())
        return (marked & (self.radii > _FINEST * np.ptp(self.subdivision.topology.bounds)))[
            self.domain.inside
        ]

    def finer(self) -> Subdivision:
        """The next mesh to try, or the present `subdivision` itself if no cell needs refining."""
        marked = self.marked()
        if not (self.subdivision.halves_locally and marked.any()):
            return self.subdivision.halved(marked)
        # At a singular point the rate of convergence is known, so the cells can be graded in one step.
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
    def on(self, subdivision: Subdivision) -> Self:
        """The same problem, solved on another mesh."""

    def warn_unconverged(self, subject: str, error: float, tol: float, detail: str = "") -> None:
        """Warn that the `subject` reached only this `error`, and name the likely cause and its place."""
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


T = TypeVar("T", bound=DiscreteProblem)


def truncation_error(
    tails: Float[NDArray, "... cells"], before: Float[NDArray, "... cells"]
) -> Float[NDArray, "... cells"]:
    """The squared error of ψ, from the squared norms of its tail and of the two degrees `before` that.

    The tail is the error that a lower degree would have. The coefficients beyond it are assumed to go on
    falling at the rate at which the last ones did.
    """
    return tails * np.clip(tails / (before + 1e-300), _FASTEST_DECAY, 1)


def refine(current: T, size_factor: float = 1) -> T:
    """Refine until no cell is marked, or the next mesh would exceed `size_factor` times the size limit."""
    for _ in range(_MOST_REFINEMENTS):
        _log.info("%s: error %.1e of %.1e", current.discretisation, current.errors.sum(), current.allowed)
        finer = current.finer()
        if finer is current.subdivision:
            break
        if not is_within_limit(finer, current.degree, current.problem, size_factor):
            break
        current = current.on(finer)
    return current


def _singular_nodes(domain: Domain) -> tuple[Int[NDArray, " nodes"], Float[NDArray, " nodes"]]:
    """The nodes at poles of V or singular corners, and for each the power of h in an energy's error."""
    # At a pole r⁻ˢ the quadrature error falls like h^(2−s). At a corner where ψ ~ r^ν, the error of the
    # kinetic energy falls like h^(2ν).
    powers = np.fmin.reduce([2 - poles(entry).clip(max=1.5) for entry in by_entry(domain).values()])
    corners = Corners.of(by_component(domain)[0], np.inf)
    powers[corners.nodes] = np.fmin(powers[corners.nodes], 2 * corners.exponents)
    nodes = np.flatnonzero(~np.isnan(powers))
    return nodes, powers[nodes]
