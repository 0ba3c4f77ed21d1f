"""The mesh, degree and quadrature chosen for a stationary problem, which users pass on as `settings`."""

from math import comb, prod
from typing import TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._tracing import AnyArray, Static, compiling, is_traced, replaced
from ..breaks import Origin, follow_breaks
from ..dg.absorbing import layer_on
from ..dg.domain import Domain
from ..exceptions import ResolutionWarning, warn
from ..problem import Problem
from ..survey import Subdivision
from .hamiltonian import Hamiltonian

# The largest problem that is accepted with a given degree or given settings.
_MOST_UNKNOWNS = 500_000
# Settings whose edges were fitted to a curved jump integrate V in at least this many parts per axis.
_PARTS_IF_FITTED = 4
# Settings no longer suit a state once its tail is `_TAIL_GROWTH` times the one that they were chosen for, and
# is also above `_HARMLESS_TAIL`. Both are heuristics. The error of a level or of T is about the square of the
# tail, times the square of the degree.
_TAIL_GROWTH = 10
_HARMLESS_TAIL = 1e-3

Results = TypeVar("Results")


class StationarySettings(TypedDict):
    """The keyword arguments that repeat a stationary call on the same discretisation."""

    discretisation: "Discretisation"


class Discretisation(Static):
    """Everything that fixes the array shapes of a stationary problem. It is static under `jit`.

    Attributes:
        subdivision: The refined mesh, with any absorbing layers.
        degree: The degree of the polynomials.
        parts: Into how many parts per axis each cell is split to integrate V.
        tail: The largest `Hamiltonian.tails` of the states for which it was chosen, or None if it was given.
        modes: If `scattering` chose it, the most modes that were open in each lead.
    """

    def __init__(
        self,
        subdivision: Subdivision,
        degree: int,
        parts: int = 1,
        tail: float | None = None,
        modes: tuple[int, ...] | None = None,
    ) -> None:
        self.subdivision = subdivision
        self.degree = degree
        self.parts = parts
        self.tail = tail
        self.modes = modes
        derived = subdivision.derived and subdivision.derived.digest
        self.identify(
            subdivision.original.digest,
            derived,
            subdivision.sides,
            subdivision.paddings,
            degree,
            parts,
            tail,
            modes,
        )

    def chosen_for(
        self, problem: Problem, tails: Float[AnyArray, "..."], modes: tuple[int, ...] | None = None
    ) -> "Discretisation":
        """A copy to hand out as settings. It records the concrete problem and its states' `tails`."""
        subdivision = replaced(self.subdivision, origin=Origin(problem))
        # The settings may be reused for a problem whose jump lies slightly off the fitted edges.
        is_fitted = subdivision.topology.is_curved and not subdivision.original.is_curved
        parts = max(self.parts, _PARTS_IF_FITTED) if is_fitted else self.parts
        return Discretisation(subdivision, self.degree, parts, float(np.max(tails)), modes)

    def checked(self, values: Results, tails: Float[AnyArray, "..."]) -> Results:
        """Check that these settings still resolve states with the given `tails`, and return the `values`.

        Where they do not, traced values become NaN, and concrete ones give a warning.
        """
        if self.tail is None:
            return values
        is_unresolved = tails > max(_TAIL_GROWTH * self.tail, _HARMLESS_TAIL)
        if is_traced(values) or compiling():
            return jax.tree.map(lambda value: value * jnp.where(is_unresolved, np.nan, 1), values)
        if is_unresolved.any():
            message = (
                "These settings were chosen for another problem or other energies, and their cells cannot "
                "hold the present states. Leave them out, or take them from the hardest case."
            )
            warn(ResolutionWarning(message))
        return values

    def refined(self, problem: Problem) -> Problem:
        """The problem on the refined mesh, with the nodes moved to follow the breaks of its V."""
        return follow_breaks(problem, None, self.subdivision).problem

    def domain(self, refined: Problem) -> Domain:
        """The domain of a problem that is already on the refined mesh, with any absorbing layers."""
        topology, sides, paddings = (
            self.subdivision.topology,
            self.subdivision.sides,
            self.subdivision.paddings,
        )
        return Domain(refined, layer_on(topology, sides, paddings) if sides else None)

    def hamiltonian(self, refined: Problem, has_leads: bool = False) -> Hamiltonian:
        """The Hamiltonian on that domain. If it `has_leads`, it gets no terms on the open faces."""
        domain = self.domain(refined)
        return Hamiltonian(domain, self.degree, self.parts, domain.open_faces if has_leads else None)

    def unknowns(self, problem: Problem) -> int:
        topology = self.subdivision.topology
        return prod(problem.value_shape) * topology.n_cells * comb(self.degree + topology.dim, self.degree)

    def check_size(self, problem: Problem, states: int, layered: bool) -> None:
        """Raise if there are too few unknowns for that many `states`, or too many to solve for.

        Also raise unless there are absorbing layers exactly if the call is `layered`.
        """
        unknowns = self.unknowns(problem)
        if not states <= unknowns <= _MOST_UNKNOWNS:
            raise ValueError(
                f"This mesh and degree give {unknowns:,} unknowns, but from {states} to {_MOST_UNKNOWNS:,} "
                "are needed. Change either, or leave out `degree`."
            )
        if bool(self.subdivision.sides) != layered:
            raise ValueError("These settings were chosen by another function, or for other open sides.")

    def __repr__(self) -> str:
        return f"Discretisation({self.subdivision.topology.n_cells} cells, degree {self.degree})"
