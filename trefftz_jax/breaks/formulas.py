"""The functions of a problem that may have breaks, and the part of space and time in which each holds."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.typing import NDArray

from .._tracing import AnyArray, as_known, held_fixed, is_traced, namespace, take
from ..dg.padding import FOLLOWABLE
from ..mesh import Mesh
from ..mesh.clock import Clock
from ..problem import Function, Problem
from ..problem.components import entries
from ..problem.switching import SwitchingFunctions

# A jump of V is ignored if it is under `_OF_KINETIC` times the kinetic energy ħ²/mL², where L is the size of
# the domain. A jump of any other function is ignored if it is under `_OF_LARGEST` times that function's
# largest value. Both are heuristics.
_OF_KINETIC = 1e-6
_OF_LARGEST = 1e-7


class FormulaScope(NamedTuple):
    """Where a formula holds, and how large a jump must be to count.

    Attributes:
        bounds: The lowest and the highest value of each of its arguments.
        floor: The smallest jump that counts.
        share: The smallest jump that counts, as a fraction of the formula's largest value.
    """

    bounds: Float[AnyArray, "2 arity"]
    floor: Float[AnyArray, ""] = 0.0
    share: Float[AnyArray, ""] = _OF_LARGEST


class Formula(NamedTuple):
    """One of the user's functions, with its switching functions, their `inputs`, and its scope.

    Its arguments are the coordinates, perhaps followed by the time.
    """

    function: Function
    switching: SwitchingFunctions
    inputs: list
    scope: FormulaScope

    @classmethod
    def of(cls, function: Function, scope: FormulaScope) -> "Formula | None":
        """Returns None if the function can have no break, or if JAX cannot trace it."""
        if (found := function.switching()) is None:
            return None
        switching, inputs = found
        # Inputs that no switching function uses cannot move a break, so the nodes need no derivative in them.
        inputs = [own if used else held_fixed(own) for own, used in zip(inputs, switching.uses.any(0))]
        return cls(function, switching, inputs, as_known(held_fixed(scope)))

    def at(
        self, points: Float[AnyArray, "*batch arity"]
    ) -> tuple[Inexact[AnyArray, "*batch"], Float[AnyArray, "*batch functions"]]:
        """See `SwitchingFunctions.at`."""
        return self.switching.at(self.inputs, points)

    def without_derivatives(self) -> "Formula":
        """A copy in which the inputs that `grad` traces are replaced by their NumPy values."""
        return self._replace(inputs=as_known(held_fixed(self.inputs)))

    @property
    def moving(self) -> Bool[NDArray, " functions"]:
        """Which of the switching functions depend on a traced value."""
        return self.switching.uses[:, [j for j, own in enumerate(self.inputs) if is_traced(own)]].any(1)


class _ProblemFunction(NamedTuple):
    """A function, its `key`, the `name` of its argument of `Problem`, and its `cells` (None for all)."""

    key: str
    function: Function
    name: str
    cells: Int[NDArray, " m"] | None = None


def _problem_functions(problem: Problem, in_time: bool) -> Iterator[_ProblemFunction]:
    counts: Counter[str] = Counter()
    for name, term in problem.terms:
        counts[name] += 1
        key = f"{name} {counts[name]}"
        if isinstance(term.given, Mapping):
            for label, (region, item) in enumerate(sorted(term.given.items())):
                if callable(item):
                    yield _ProblemFunction(
                        f"{key} {region}", item, name, np.flatnonzero(term.regions == label)
                    )
        elif callable(term.given) and (in_time or name != "source"):
            yield _ProblemFunction(key, term.given, name)
    if in_time:
        data = {"initial": problem.initial_function} | {
            f"boundary {k}": c.g for k, c in problem.boundary.items()
        }
        for key, given in data.items():
            for index, function in entries(given).items():
                yield _ProblemFunction(f"{key} {index}", function, "data")


def functions_of(problem: Problem, clock: Clock | None) -> dict[str, Function]:
    """All functions of a problem, by keys that identify them.

    The initial state, the boundary data and a source do not count for a stationary problem, which has no
    `clock`.
    """
    return {own.key: own.function for own in _problem_functions(problem, clock is not None)}


def formulas_of(problem: Problem, clock: Clock | None, reach: Float[NDArray, "2 d"]) -> dict[str, Formula]:
    """The problem's functions that may have breaks, by their keys.

    `reach` says how far beyond each side ψ is computed. It is negative where the computation stops
    short of the side.
    """
    formulas = {}
    for key, function, name, cells in _problem_functions(problem, clock is not None):
        if function.switching() is None:
            continue
        whole = box_around(problem.mesh)
        computed = whole + np.array([[-1], [1]]) * (reach if name in FOLLOWABLE else np.minimum(reach, 0))
        bounds = computed if cells is None else _within_region(problem, cells, computed)
        xp = namespace(bounds, clock)
        if function.is_timed:
            assert clock is not None
            bounds = xp.concatenate([bounds, xp.stack([clock.t0, clock.t1])[:, None]], 1)
        scope = FormulaScope(bounds)
        if name == "potential":
            kinetic = problem.hbar**2 / (problem.mass_term.heaviest * (whole[1] - whole[0]).max() ** 2)
            scope = FormulaScope(bounds, _OF_KINETIC * kinetic, 0.0)
        formulas[key] = Formula.of(function, scope)
    return {key: formula for key, formula in formulas.items() if formula is not None}


def box_around(mesh: Mesh, cells: Int[NDArray, " m"] | None = None) -> Float[AnyArray, "2 d"]:
    """The lowest and the highest corner of the box around the mesh, or around some of its cells."""
    topology = mesh.topology
    nodes = topology.used if cells is None or topology.is_curved else np.unique(topology.pieces[cells])
    points = take(mesh.points, nodes)
    return namespace(points).stack([points.min(0), points.max(0)])


def _within_region(
    problem: Problem, cells: Int[NDArray, " m"], computed: Float[AnyArray, "2 d"]
) -> Float[AnyArray, "2 d"]:
    """The part of the `computed` box that a region's cells span.

    Where the region touches a side of the mesh, it extends behind that side.
    """
    if not len(cells):
        return computed
    built = Mesh.from_topology(problem.mesh.topology)
    at_side = box_around(built, cells) == box_around(built)
    own = box_around(problem.mesh, cells)
    xp = namespace(own, computed)
    return xp.clip(xp.where(at_side, computed, own), computed[0], computed[1])
