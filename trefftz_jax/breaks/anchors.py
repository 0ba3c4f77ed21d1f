"""Which breaks lie on nodes, for the values for which those nodes were chosen."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._tracing import replaced
from ..grid import Grid
from ..mesh.clock import Clock
from ..problem import Problem
from ..problem.switching import Kind
from .crossings import Breaks, breaks_of
from .formulas import Formula

# A break lies on a node if it is within the first share of the axis. A search places nodes only as exactly as
# its tolerance needs, so there the second share of the smaller cell beside the node will do too.
_ON_NODE = 1e-7
_ON_CHOSEN_NODE = 0.05


@dataclass(frozen=True, eq=False)
class Origin:
    """The concrete problem, on the user's mesh, for which some settings were chosen.

    Attributes:
        clock: None for a spectrum.
        breaks: Those of its formulas by their keys, as far as they have been needed.
    """

    problem: Problem
    clock: Clock | None = None
    tol: float | None = None
    breaks: dict[str, list[Breaks]] = field(default_factory=dict)

    def breaks_of(self, key: str, formula: Formula) -> list[Breaks]:
        if key not in self.breaks:
            self.breaks[key] = breaks_of(formula)
        return self.breaks[key]

    def __reduce__(self) -> tuple:
        """Pickled settings do without it, as those in a file do, since few functions can be pickled."""
        return type(None), ()

    def __deepcopy__(self, memo: dict) -> "Origin":
        return self


def remembering(settings: dict[str, Any], origin: Origin) -> dict[str, Any]:
    """The settings of a solve, with their grid or their subdivision told what they were chosen for."""
    if isinstance(settings["basis"], Grid):
        return settings | {"basis": replace(settings["basis"], origin=origin)}
    return settings | {"subdivision": replaced(settings["subdivision"], origin=origin)}


class Anchor(NamedTuple):
    """A break on a node.

    Attributes:
        key: That of its formula.
        function, rank, zeros: It is at the change of sign of that rank, among so many of that function.
        point: Where it is on one of the lines that cross it.
    """

    node: int
    key: str
    function: int
    rank: int
    zeros: int
    point: NDArray


def anchors_on(
    nodes: NDArray, axis: int, breaks: dict[str, Breaks], formulas: dict[str, Formula], are_chosen: bool
) -> dict[int, Anchor]:
    """By the numbers of some rising `nodes`, from each formula's `breaks` along that axis.

    Where several meet, the node goes with a jump before a pole and a pole before a kink, and then with one
    that can move. `are_chosen` says whether a search has placed the nodes.
    """
    gaps = np.diff(nodes, prepend=-np.inf, append=np.inf)
    slack = _ON_NODE * np.ptp(nodes) + are_chosen * _ON_CHOSEN_NODE * np.minimum(gaps[1:], gaps[:-1])
    best: dict[int, tuple[tuple, Anchor]] = {}
    for key, own in breaks.items():
        kinds, moving = formulas[key].switching.kinds, formulas[key].moving
        for j in np.flatnonzero(own.is_break):
            function, point = int(own.functions[j]), own.points[j]
            node = int(abs(nodes - point[axis]).argmin())
            if abs(nodes[node] - point[axis]) > slack[node] or kinds[function] == Kind.HIDDEN:
                continue
            merit = own.is_jump[j], own.is_pole[j], moving[function], -kinds[function]
            if node not in best or merit > best[node][0]:
                alike = (own.functions == function) & (own.lines == own.lines[j])
                best[node] = merit, Anchor(node, key, function, alike[:j].sum(), alike.sum(), point)
    return {node: anchor for node, (_, anchor) in best.items()}
