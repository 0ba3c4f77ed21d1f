"""What is chosen for a stationary problem, and the arguments that the calls have in common."""

from math import comb, prod
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing import AnyArray, Static, compiling, is_traced, replaced
from ..breaks import Origin, follow_breaks
from ..dg.absorbing import layer_on
from ..dg.domain import Domain
from ..exceptions import ResolutionWarning, warn
from ..problem import Problem
from ..survey import Subdivision
from .hamiltonian import Hamiltonian

_MOST_UNKNOWNS = 500_000
_PARTS_IF_FITTED = 4
# Settings no longer fit once a state's tail has grown by this factor, and is over the second number. Levels
# and T are then wrong by about the tail's square, times the square of the degree.
_LEEWAY = 10
_HARMLESS_TAIL = 1e-3

Results = TypeVar("Results")


class Discretisation(Static):
    """A finer mesh with its layers, the polynomials' degree, and the `parts` per axis that integrate V.

    If a search has chosen it, `tail` is the largest `Hamiltonian.tails` of the states that it was chosen for.
    If that was for `scattering`, `modes` are the most that were open in each lead.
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
        self, problem: Problem, tails: AnyArray, modes: tuple[int, ...] | None = None
    ) -> "Discretisation":
        """As the settings of a concrete problem whose states have these `tails`."""
        subdivision = replaced(self.subdivision, origin=Origin(problem))
        # Another problem's jump may lie beside the edges that were fitted to this one's.
        is_fitted = subdivision.topology.is_curved and not subdivision.original.is_curved
        parts = max(self.parts, _PARTS_IF_FITTED) if is_fitted else self.parts
        return Discretisation(subdivision, self.degree, parts, float(np.max(tails)), modes)

    def checked(self, values: Results, tails: AnyArray) -> Results:
        """Results whose states have these `tails`. One that no longer fits is NaN if traced, or warns."""
        if self.tail is None:
            return values
        outgrown = tails > max(_LEEWAY * self.tail, _HARMLESS_TAIL)
        if is_traced(values) or compiling():
            return jax.tree.map(lambda own: own * jnp.where(outgrown, np.nan, 1), values)
        if outgrown.any():
            message = (
                "These settings were chosen for another problem or other energies, and their cells cannot "
                "hold the present states. Leave them out, or take them from the hardest case."
            )
            warn(ResolutionWarning(message))
        return values

    def refined(self, problem: Problem) -> Problem:
        """A problem on the finer mesh, whose nodes have followed the breaks of its V."""
        return follow_breaks(problem, None, self.subdivision).problem

    def domain(self, refined: Problem) -> Domain:
        topology, sides, paddings = (
            self.subdivision.topology,
            self.subdivision.sides,
            self.subdivision.paddings,
        )
        return Domain(refined, layer_on(topology, sides, paddings) if sides else None)

    def hamiltonian(self, refined: Problem, has_leads: bool = False) -> Hamiltonian:
        domain = self.domain(refined)
        return Hamiltonian(domain, self.degree, self.parts, domain.open_faces if has_leads else None)

    def unknowns(self, problem: Problem) -> int:
        topology = self.subdivision.topology
        return prod(problem.value_shape) * topology.n_cells * comb(self.degree + topology.dim, self.degree)

    def check_room(self, problem: Problem, states: int, layered: bool) -> None:
        """Raise unless it has unknowns for so many states, and has layers just if the call needs them."""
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
