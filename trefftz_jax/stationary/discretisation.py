"""What is chosen for a stationary problem, and the arguments that the calls have in common."""

from math import comb, prod
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing import AnyArray, Static, compiling, concrete, is_traced, replaced
from .._tracing.arguments import count, number
from ..breaks import Origin, follow_breaks
from ..dg.absorbing import layer_on
from ..dg.domain import Domain
from ..exceptions import ResolutionWarning, warn
from ..march.arguments import check_call
from ..mesh.clock import Clock, Schedule
from ..problem import Problem
from ..problem.functions import as_built
from ..survey import Subdivision, with_changes, with_slopes

_MOST_DEGREE = 40, 20, 12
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


class Request(NamedTuple):
    """A call's checked arguments.

    Attributes:
        name: The function's.
        degree: The user's, if any.
        fixed: The discretisation, unless it is to be chosen.
    """

    name: str
    problem: Problem
    tol: float
    degree: int | None
    fixed: Discretisation | None

    @classmethod
    def of(
        cls,
        name: str,
        problem: Problem,
        tol: Any,
        degree: Any,
        fixed: Any,
        tols: tuple,
        is_linear: bool = True,
    ) -> "Request":
        """`tols` are the default tolerances by dimension."""
        check_call(problem, None, None, "double")
        if problem.potential_term.is_timed:
            raise ValueError(
                f"The potential depends on time, so {name} has no fixed H. Ask for that of one time: "
                "problem.replace(potential=lambda x: V(x, 0.0))."
            )
        if problem.field_is_timed:
            raise ValueError(
                f"The vector potential depends on time, so {name} has no fixed H. Ask for that of one time: "
                "problem.replace(vector_potential=lambda x: A(x, 0.0))."
            )
        if is_linear and problem.nonlinearity is not None:
            raise ValueError(
                f"{name} does not support a nonlinearity. Use problem.replace(nonlinearity=0), or "
                "ground_state."
            )
        if problem.nonlinearity_term.is_timed:
            raise ValueError(
                f"The nonlinearity depends on time, so {name} has no fixed energy. Ask for that of one time: "
                "problem.replace(nonlinearity=lambda x: g(x, 0.0))."
            )
        dim = problem.mesh.dim
        if fixed is not None and (not isinstance(fixed, Discretisation) or (tol, degree) != (None, None)):
            raise ValueError(
                "`discretisation` comes from a result's settings, and replaces `tol` and `degree`."
            )
        if degree is not None:
            degree = count(degree, "The degree", most=_MOST_DEGREE[dim - 1])
            if tol is None:
                fixed = Discretisation(Subdivision(problem.mesh.topology), degree)
        tol = tols[dim - 1] if tol is None else float(number(tol, "tol", positive=True))
        return cls(name, as_built(problem), tol, degree, fixed)

    def known(self, *others: Any) -> tuple:
        """The problem and some other values, with their numbers in the place of what `grad` traces."""
        values = self.problem, *others
        if compiling() or any(map(_is_batched, jax.tree.leaves(values))):
            raise TypeError(
                f"{self.name} chooses array shapes, so it cannot run under jit or vmap from a tolerance. "
                "Call it once outside, and inside pass on the settings that it chose; or give `degree`."
            )
        return jax.tree.map(concrete, values)

    def is_traced(self, *others: Any) -> bool:
        return compiling() or is_traced((self.problem, others))

    def surveyed(self, known: Problem, frequency: float) -> Problem:
        """A scalar problem whose V is rough wherever a term of H is, or a derivative that `grad` takes."""
        masses = [
            with_slopes(replaced(known, potential=own.given), replaced(known, potential=traced.given), 0, 1)
            for own, traced in zip(known.mass_term.terms, self.problem.mass_term.terms)
            if own.varies and is_traced(traced.given)
        ]
        # H has no source, so the masses' derivatives can be shown in its place.
        slopes = *(own.potential for own in masses), *[None] * prod(known.value_shape)
        shown = replaced(self.with_slopes(known, frequency), source=slopes)
        return replaced(with_changes(shown, Clock(0.0, 1 / frequency, Schedule(1)), np.zeros(0)), source=None)

    def with_slopes(self, known: Problem, frequency: float) -> Problem:
        """The concrete problem, with what `grad` adds to V as an absorption of about that frequency."""
        return with_slopes(known, self.problem, 0.0, 1 / frequency)

    def check_line(self) -> None:
        """Raise if the problem has components, and is not 1D."""
        if self.problem.components is not None and self.problem.mesh.dim > 1:
            raise ValueError(
                f"{self.name} supports components only in 1D, and this mesh is {self.problem.mesh.dim}D. "
                "Follow a packet with `solve`, or give one scalar problem at a time."
            )


def _is_batched(leaf: Any) -> bool:
    known = concrete(leaf)
    return known is None or np.shape(known) != np.shape(leaf)
