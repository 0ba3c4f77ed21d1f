"""Pair breaks with the nodes that they lay on, in the problem for which those nodes were chosen."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from .._tracing import replaced
from ..grid import Grid
from ..mesh.clock import Clock
from ..problem import Problem
from ..problem.switching import BreakKind
from .crossings import Breaks, breaks_of
from .formulas import Formula

# A break lies on a node if their distance is under `_ON_NODE` times the length of the axis. An automatic
# solve places nodes only as exactly as its tolerance needs, so its nodes get a further `_ON_CHOSEN_NODE`
# times the smaller adjacent cell. Both are heuristics.
_ON_NODE = 1e-7
_ON_CHOSEN_NODE = 0.05


@dataclass(frozen=True, eq=False)
class Origin:
    """The concrete problem, on the user's mesh, for which some settings were chosen.

    Attributes:
        clock: The times of the run; None for a stationary problem.
        tol: The tolerance for which the settings were chosen, if any.
        breaks: A cache of the breaks of its formulas, by their keys.
    """

    problem: Problem
    clock: Clock | None = None
    tol: float | None = None
    breaks: dict[str, list[Breaks]] = field(default_factory=dict)

    def breaks_of(self, key: str, formula: Formula) -> list[Breaks]:
        """The breaks of one of its formulas along each axis, which are computed only once."""
        if key not in self.breaks:
            self.breaks[key] = breaks_of(formula)
        return self.breaks[key]

    def __reduce__(self) -> tuple:
        """Pickle as None, since few functions can be pickled. Settings in a file have no origin either."""
        return type(None), ()

    def __deepcopy__(self, memo: dict) -> "Origin":
        return self


def with_origin(settings: dict[str, Any], origin: Origin) -> dict[str, Any]:
    """The settings of a solve, with the `origin` stored in their grid or their subdivision."""
    if isinstance(settings["basis"], Grid):
        return settings | {"basis": replace(settings["basis"], origin=origin)}
    return settings | {"subdivision": replaced(settings["subdivision"], origin=origin)}


class Anchor(NamedTuple):
    """A break that lies on a node.

    Attributes:
        node: The index of the node along its axis.
        key: The key of the break's formula.
        function: The index of its switching function.
        rank: Which of that function's sign changes along the line it is, counted from 0.
        zeros: How many sign changes that function has along the line.
        point: Where the break is, on one of the lines that cross it.
    """

    node: int
    key: str
    function: int
    rank: int
    zeros: int
    point: Float[NDArray, " arity"]


def anchors_on(
    nodes: Float[NDArray, " nodes"],
    axis: int,
    breaks: dict[str, Breaks],
    formulas: dict[str, Formula],
    are_chosen: bool,
) -> dict[int, Anchor]:
    """The anchors on the increasing `nodes` of one axis, by the index of the node.

    `breaks` holds each formula's breaks along that axis, and `are_chosen` says whether an automatic solve
    placed the nodes. If several breaks lie on one node, it follows a jump rather than a pole, and a pole
    rather than a kink. Among equals it follows one that depends on a traced value.
    """
    gaps = np.diff(nodes, prepend=-np.inf, append=np.inf)
    slack = _ON_NODE * np.ptp(nodes) + are_chosen * _ON_CHOSEN_NODE * np.minimum(gaps[1:], gaps[:-1])
    best: dict[int, tuple[tuple, Anchor]] = {}
    for key, own in breaks.items():
        kinds, moving = formulas[key].switching.kinds, formulas[key].moving
        for j in np.flatnonzero(own.is_break):
            function, point = int(own.functions[j]), own.points[j]
            node = int(abs(nodes - point[axis]).argmin())
            if abs(nodes[node] - point[axis]) > slack[node] or kinds[function] == BreakKind.HIDDEN:
                continue
            priority = own.is_jump[j], own.is_pole[j], moving[function], -kinds[function]
            if node not in best or priority > best[node][0]:
                alike = (own.functions == function) & (own.lines == own.lines[j])
                best[node] = priority, Anchor(node, key, function, alike[:j].sum(), alike.sum(), point)
    return {node: anchor for node, (_, anchor) in best.items()}
