"""Checks the arguments that all five stationary functions have in common."""

from math import prod
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from .._tracing import compiling, concrete, is_traced, replaced
from .._tracing.arguments import count, number
from ..march.arguments import check_call
from ..mesh.clock import Clock, Schedule
from ..problem import Problem, Robin
from ..problem.functions import as_built
from ..survey import Subdivision, with_changes, with_slopes
from .discretisation import Discretisation

# The default tolerance, and the highest degree that may be given, in 1D, 2D and 3D.
TOLS = 1e-9, 1e-5, 1e-3
_MOST_DEGREE = 40, 20, 12


class StationaryRequest(NamedTuple):
    """The checked arguments of one call.

    Attributes:
        name: The name of the function that was called, for messages.
        tol: The user's tolerance, or the default.
        degree: The user's degree, if any.
        fixed: The discretisation, or None if it is to be chosen from the tolerance.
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
        tol: float | None,
        degree: int | None,
        fixed: Discretisation | None,
        is_linear: bool = True,
    ) -> "StationaryRequest":
        """Check a call's arguments. A nonlinearity is refused if the function `is_linear`."""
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
        tol = TOLS[dim - 1] if tol is None else float(number(tol, "tol", positive=True))
        return cls(name, as_built(problem), tol, degree, fixed)

    def concrete_values(self, *others: PyTree) -> tuple:
        """The problem and some other values, with concrete numbers in place of those that `grad` traces.

        Raises under `jit` and `vmap`, where there are no such numbers.
        """
        values = self.problem, *others
        if compiling() or any(map(_is_batched, jax.tree.leaves(values))):
            raise TypeError(
                f"{self.name} chooses array shapes, so it cannot run under jit or vmap from a tolerance. "
                "Call it once outside, and inside pass on the settings that it chose; or give `degree`."
            )
        return jax.tree.map(concrete, values)

    def is_traced(self, *others: PyTree) -> bool:
        """Whether the call runs under `jit`, or the problem or any of the other values is traced."""
        return compiling() or is_traced((self.problem, others))

    def for_survey(self, known: Problem, frequency: float) -> Problem:
        """The problem in which to search for breaks and narrow features.

        It is scalar, and its V has a feature wherever a term of H has one, or a derivative that `grad` takes.
        """
        masses = [
            with_slopes(replaced(known, potential=term.given), replaced(known, potential=traced.given), 0, 1)
            for term, traced in zip(known.mass_term.terms, self.problem.mass_term.terms)
            if term.varies and is_traced(traced.given)
        ]
        # H ignores the source, so that field can carry the derivatives of the masses.
        slopes = *(term.potential for term in masses), *[None] * prod(known.value_shape)
        combined = replaced(self.with_slopes(known, frequency), source=slopes)
        return replaced(
            with_changes(combined, Clock(0.0, 1 / frequency, Schedule(1)), np.zeros(0)), source=None
        )

    def with_slopes(self, known: Problem, frequency: float) -> Problem:
        """The concrete problem, with the derivatives that `grad` takes of V added as an imaginary part.

        They are scaled to about the given frequency, so that a mesh that resolves this V resolves them too.
        """
        return with_slopes(known, self.problem, 0.0, 1 / frequency)

    def check_components(self) -> None:
        """Raise if the problem has components, and is not 1D."""
        if self.problem.components is not None and self.problem.mesh.dim > 1:
            raise ValueError(
                f"{self.name} supports components only in 1D, and this mesh is {self.problem.mesh.dim}D. "
                "Follow a packet with `solve`, or give one scalar problem at a time."
            )


def _is_batched(leaf: ArrayLike) -> bool:
    known = concrete(leaf)
    return known is None or np.shape(known) != np.shape(leaf)


def robin_walls(problem: Problem) -> list[Robin]:
    """The problem's Robin conditions, without the boundary data that stationary problems ignore."""
    return [
        replaced(condition, g=None) for condition in problem.boundary.values() if isinstance(condition, Robin)
    ]


def check_walls(walls: list[Robin], name: str) -> None:
    """Raise if a Robin wall absorbs. A traced θ is not known here, so callbacks repeat this check."""
    if not all(wall.is_closed for wall in walls):
        raise ValueError(
            f"With a Robin condition whose theta has a real part, H is not Hermitian. For {name}, use an "
            "imaginary theta, Dirichlet or Neumann; or ask for `resonances`."
        )
