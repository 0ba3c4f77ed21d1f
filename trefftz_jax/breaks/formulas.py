"""The functions of a problem that may have breaks, and the part of space and time in which each holds."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, as_known, held_fixed, is_traced, namespace, take
from ..mesh import Mesh
from ..mesh.clock import Clock
from ..mesh.labels import table
from ..problem import Function, Problem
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


def functions_of(problem: Problem, in_time: bool) -> Iterator[tuple[str, Function]]:
    """Each with a key. The data counts only for a run `in_time`, and not for a spectrum."""
    named = {}
    for term, given in ("potential", problem.potential), ("nonlinearity", problem.nonlinearity):
        named[term] = given
        if isinstance(given, Mapping):
            named |= {f"{term} {name}": item for name, item in given.items()}
    if problem.vector_potential is not None:
        named |= {f"field {j}": own for j, own in enumerate(problem.vector_potential.components)}
    if in_time:
        named |= {"initial": problem.initial, "source": problem.source}
        named |= {f"boundary {name}": condition.g for name, condition in problem.boundary.items()}
    return ((key, item) for key, item in named.items() if isinstance(item, Function))


def formulas_of(problem: Problem, clock: Clock | None, reach: NDArray) -> dict[str, Formula]:
    """By their keys. What is computed may `reach` beyond each side, or stop short of it: (2, d)."""
    formulas = {}
    for key, function in functions_of(problem, clock is not None):
        if function.switching() is None:
            continue
        kind, _, region = key.partition(" ")
        whole = box_around(problem.mesh)
        goes_on = kind in ("potential", "field", "nonlinearity")
        computed = whole + np.array([[-1], [1]]) * (reach if goes_on else np.minimum(reach, 0))
        bounds = _within_region(problem, region, computed) if kind == "potential" and region else computed
        xp = namespace(bounds, clock)
        if function.is_timed:
            assert clock is not None
            bounds = xp.concatenate([bounds, xp.stack([clock.t0, clock.t1])[:, None]], 1)
        scope = Scope(bounds)
        if kind == "potential":
            kinetic = problem.hbar**2 / (table(problem.mass).max() * (whole[1] - whole[0]).max() ** 2)
            scope = Scope(bounds, _OF_KINETIC * kinetic, 0.0)
        formulas[key] = Formula.of(function, scope)
    return {key: formula for key, formula in formulas.items() if formula is not None}


def box_around(mesh: Mesh, cells: NDArray | None = None) -> AnyArray:
    """The lowest and the highest corner (2, d) of the box around the mesh, or around some of its cells."""
    topology = mesh._topology
    nodes = topology.used if cells is None or topology.is_curved else np.unique(topology.pieces[cells])
    points = take(mesh.points, nodes)
    return namespace(points).stack([points.min(0), points.max(0)])


def _within_region(problem: Problem, region: str, computed: AnyArray) -> AnyArray:
    """The part of the `computed` box that a region of the potential spans. It goes on behind the sides."""
    cells = np.flatnonzero(problem._potential.regions == sorted(problem.potential).index(region))
    if not len(cells):
        return computed
    built = Mesh._of(problem.mesh._topology)
    at_side = box_around(built, cells) == box_around(built)
    own = box_around(problem.mesh, cells)
    xp = namespace(own, computed)
    return xp.clip(xp.where(at_side, computed, own), computed[0], computed[1])
