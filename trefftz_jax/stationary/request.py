"""The arguments."""

from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np

from .._tracing import compiling, concrete, is_traced, replaced
from .._tracing.arguments import count, number
from ..march.arguments import check_call
from ..mesh.clock import Clock, Schedule
from ..problem import Problem, Robin
from ..problem.functions import as_built
from ..survey import Subdivision, with_changes, with_slopes
from .discretisation import Discretisation

TOLS = 1e-9, 1e-5, 1e-3
_MOST_DEGREE = 40, 20, 12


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
        tol: float | None,
        degree: int | None,
        fixed: Discretisation | None,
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
        tol = TOLS[dim - 1] if tol is None else float(number(tol, "tol", positive=True))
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


def robin_walls(problem: Problem) -> list[Robin]:
    """Without their data, which the spectra ignore."""
    return [replaced(own, g=None) for own in problem.boundary.values() if isinstance(own, Robin)]


def check_walls(walls: list[Robin], name: str) -> None:
    """Raise unless they are closed. A traced θ is only known, and so checked, in a callback."""
    if not all(wall.is_closed for wall in walls):
        raise ValueError(
            f"With a Robin condition whose theta has a real part, H is not Hermitian. For {name}, use an "
            "imaginary theta, Dirichlet or Neumann; or ask for `resonances`."
        )
