"""The functions of a problem that may have breaks, and the part of space and time in which each holds."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, as_known, held_fixed, is_traced, namespace, take
from ..dg.padding import FOLLOWABLE
from ..mesh import Mesh
from ..mesh.clock import Clock
from ..problem import Function, Problem
from ..problem.components import entries
from ..problem.switching import SwitchingFunctions

# A jump of V cannot matter if it is under the first share of the kinetic energy of a wave as long as the
# domain. Nor can a jump of any other function that is under the second share of its largest value.
_OF_KINETIC = 1e-6
_OF_LARGEST = 1e-7


class Scope(NamedTuple):
    """Where a formula holds, and which jumps count there.

    Attributes:
        bounds: The lowest and the highest value of each of its arguments, (2, arity).
        floor, share: A jump must be over the `floor`, and over that `share` of the largest value.
    """

    bounds: AnyArray
    floor: AnyArray = 0.0
    share: AnyArray = _OF_LARGEST


class Formula(NamedTuple):
    """One of the user's functions. Its arguments are the coordinates, and perhaps the time after them."""

    function: Function
    switching: SwitchingFunctions
    inputs: list
    scope: Scope

    @classmethod
    def of(cls, function: Function, scope: Scope) -> "Formula | None":
        """None if it can have no break, or if JAX cannot trace it."""
        if (found := function.switching()) is None:
            return None
        switching, inputs = found
        # The other inputs move no break, so no node needs a derivative with respect to them.
        inputs = [own if used else held_fixed(own) for own, used in zip(inputs, switching.uses.any(0))]
        return cls(function, switching, inputs, as_known(held_fixed(scope)))

    def at(self, points: AnyArray) -> tuple[AnyArray, AnyArray]:
        """See `SwitchingFunctions.at`."""
        return self.switching.at(self.inputs, points)

    def without_derivatives(self) -> "Formula":
        """With NumPy's arrays in the place of all that `grad` traces."""
        return self._replace(inputs=as_known(held_fixed(self.inputs)))

    @property
    def moving(self) -> NDArray:
        """Which of the switching functions depend on a traced value."""
        return self.switching.uses[:, [j for j, own in enumerate(self.inputs) if is_traced(own)]].any(1)


class Holder(NamedTuple):
    """A function, the `name` of the problem's argument, and the `cells` on which it holds, if not all."""

    function: Function
    name: str
    cells: NDArray | None = None


def _holders(problem: Problem, in_time: bool) -> Iterator[tuple[str, Holder]]:
    counts: Counter[str] = Counter()
    for name, term in problem.terms:
        counts[name] += 1
        key = f"{name} {counts[name]}"
        if isinstance(term.given, Mapping):
            for label, (region, item) in enumerate(sorted(term.given.items())):
                if callable(item):
                    yield f"{key} {region}", Holder(item, name, np.flatnonzero(term.regions == label))
        elif callable(term.given) and (in_time or name != "source"):
            yield key, Holder(term.given, name)
    if in_time:
        data = {"initial": problem.initial_function} | {
            f"boundary {k}": c.g for k, c in problem.boundary.items()
        }
        for key, given in data.items():
            for index, function in entries(given).items():
                yield f"{key} {index}", Holder(function, "data")


def functions_of(problem: Problem, in_time: bool) -> Iterator[tuple[str, Function]]:
    """Each with a key. The data counts only for a run `in_time`, and not for a spectrum."""
    return ((key, holder.function) for key, holder in _holders(problem, in_time))


def formulas_of(problem: Problem, clock: Clock | None, reach: NDArray) -> dict[str, Formula]:
    """By their keys. What is computed may `reach` beyond each side, or stop short of it: (2, d)."""
    formulas = {}
    for key, (function, name, cells) in _holders(problem, clock is not None):
        if function.switching() is None:
            continue
        whole = box_around(problem.mesh)
        computed = whole + np.array([[-1], [1]]) * (reach if name in FOLLOWABLE else np.minimum(reach, 0))
        bounds = computed if cells is None else _within_region(problem, cells, computed)
        xp = namespace(bounds, clock)
        if function.is_timed:
            assert clock is not None
            bounds = xp.concatenate([bounds, xp.stack([clock.t0, clock.t1])[:, None]], 1)
        scope = Scope(bounds)
        if name == "potential":
            kinetic = problem.hbar**2 / (problem.mass_term.heaviest * (whole[1] - whole[0]).max() ** 2)
            scope = Scope(bounds, _OF_KINETIC * kinetic, 0.0)
        formulas[key] = Formula.of(function, scope)
    return {key: formula for key, formula in formulas.items() if formula is not None}


def box_around(mesh: Mesh, cells: NDArray | None = None) -> AnyArray:
    """The lowest and the highest corner (2, d) of the box around the mesh, or around some of its cells."""
    topology = mesh.topology
    nodes = topology.used if cells is None or topology.is_curved else np.unique(topology.pieces[cells])
    points = take(mesh.points, nodes)
    return namespace(points).stack([points.min(0), points.max(0)])


def _within_region(problem: Problem, cells: NDArray, computed: AnyArray) -> AnyArray:
    """The part of the `computed` box that the cells of a region span. It goes on behind the sides."""
    if not len(cells):
        return computed
    built = Mesh.from_topology(problem.mesh.topology)
    at_side = box_around(built, cells) == box_around(built)
    own = box_around(problem.mesh, cells)
    xp = namespace(own, computed)
    return xp.clip(xp.where(at_side, computed, own), computed[0], computed[1])
