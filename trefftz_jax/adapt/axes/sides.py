"""The padding and the absorbing layers that an axis of cells gets behind its open sides."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ..._aliases import Edges
from ..._tracing import on_host
from ...dg.absorbing import depth_for_time, depth_for_waves
from ...grid import CellAxis
from ...problem import Problem
from ...survey.exterior import Exterior, ExteriorSampler
from ..aliases import NodeCounts
from .resize import FEWEST_NODES, divided, with_cells

# The first cell of a layer spans this many radians of the shortest wave, and each further cell ends up to
# `_GROWTH` times as deep. Each has `_NODES` nodes, and `_NODES_PER_DIGIT` more for each digit. These are the
# cheapest values that a search found to give reflections of 10^−digits, for 2.5 to 9 digits and for bands
# that reach 6 to 100 times the lowest wavenumber.
_FIRST_CELL = 14.0
_GROWTH = 4.5
_NODES = 1.5
_NODES_PER_DIGIT = 1.5

Depths = dict[tuple[int, int], float]
"""The width of the padding behind open sides. A key is an axis, and 0 for its low side or 1 for its high."""


@dataclass(frozen=True)
class OpenSide:
    """The design of the padding and the absorbing layer behind one open side.

    Attributes:
        behind: Samples the problem's terms behind the side.
        exterior: What those samples showed.
        padding: How far cells with real coordinates reach behind the side.
        digits: The layer reflects less than 10^−digits of any wave during the run.
        lowest: For wavenumbers from this one up, that holds in a run of any length.
        highest: The wavenumber of the shortest waves that arrive.
        is_inherited: Whether another stage has fixed the padding. If an earlier run has left waves behind the
            side, the layer must start where that run's did.
    """

    behind: ExteriorSampler
    exterior: Exterior
    padding: float
    digits: float
    lowest: float
    highest: float
    is_inherited: bool

    def layer(self) -> tuple[Float[NDArray, " cells"], NodeCounts, int]:
        """The depths at which the layer's cells end, their node counts, and how many of them continue V."""
        behind = self.behind
        depth = depth_for_time(behind.a * behind.span, self.digits)
        if self.lowest:
            depth = max(depth, depth_for_waves(self.lowest, self.digits))
        continued = (
            behind.continued_depth(self.padding, depth) if "potential" in self.exterior.followed else 0.0
        )
        first = min(_FIRST_CELL / self.highest, depth / 2)
        if continued < first / 8:
            continued = 0.0
        stops = sorted({continued, depth} - {0.0})
        if stops[0] > 1.5 * first:
            stops.insert(0, first)
        depths = [stops[0]]
        for start, stop in zip(stops, stops[1:]):
            depths += [
                *np.geomspace(start, stop, int(np.ceil(np.log(stop / start) / np.log(_GROWTH))) + 1)[1:]
            ]
        counts = np.full(len(depths), int(np.ceil(_NODES + _NODES_PER_DIGIT * self.digits)))
        return np.array(depths), counts, int((np.array(depths) <= continued * (1 + 1e-9)).sum())

    @property
    def falls_short(self) -> bool:
        """Whether waves could travel well beyond the padding and still come back."""
        return self.exterior.padding > 1.2 * self.padding + 2 * np.pi / self.highest

    def degraded(self) -> "OpenSide":
        """With about ten times the reflection, and with half the padding unless that is known to suffice."""
        is_complete = self.exterior.is_flat or self.is_inherited or self.padding >= self.exterior.horizon
        return replace(self, digits=self.digits - 1, padding=self.padding / (1 if is_complete else 2))

    def improved(self, growth: float) -> "OpenSide":
        """With about a tenth of the reflection, and with `growth` times the padding unless that is fixed."""
        is_fixed = self.exterior.is_flat or self.is_inherited
        padding = self.padding if is_fixed else min(growth * self.padding, self.exterior.horizon)
        return replace(self, digits=self.digits + 1, padding=max(padding, self.padding))


SidePair = Sequence[OpenSide | None]
"""The low and the high end of an axis. An end without a layer is None."""


def opened(axis: CellAxis, sides: SidePair, most_nodes: int) -> CellAxis:
    """The axis with the padding and the layer of each open side, in place of any that it had."""
    cells = axis.physical_cells
    edges, counts = axis.edges[cells.start : cells.stop + 1], axis.counts[cells]
    (low, *_, high), _ = axis.panels
    # The low side is treated as the high side of the mirrored axis.
    for side, end in zip(sides, (-low, high)):
        edges, counts = -edges[::-1], counts[::-1]
        if side is not None:
            edges, counts = _padded(edges, counts, end + side.padding, side.highest, most_nodes)
    axis = with_cells(axis, edges, counts)

    ends = []
    for side, end in zip(sides, axis.ends):
        edges, counts = -edges[::-1], counts[::-1]
        if side is not None:
            depths, nodes, continued = side.layer()
            edges, counts = np.append(edges, edges[-1] + depths), np.append(counts, nodes)
            end = end._replace(layer=len(depths), continued=continued, followed=side.exterior.followed)
        ends.append(end)
    return replace(axis, edges=edges, counts=counts, ends=(ends[0], ends[1]))


def _padded(
    edges: Edges, counts: NodeCounts, end: float, wavenumber: float, most: int
) -> tuple[Edges, NodeCounts]:
    """Add or trim cells so that the last ends exactly at `end`. New cells resolve that wavenumber."""
    if np.isclose(edges[-1], end, rtol=0, atol=1e-9 * np.ptp(edges)):
        return edges, counts
    if edges[-1] < end:
        more = divided(np.array([edges[-1], end]), np.array([wavenumber * (end - edges[-1]) / 2 + 5]), most)
        return np.append(edges, more[0][1:]), np.append(counts, more[1])
    last = np.searchsorted(edges, end - 1e-9 * np.ptp(edges)) - 1
    share = (end - edges[last]) / (edges[last + 1] - edges[last])
    shortened = min(counts[last], int(np.ceil(np.sqrt(share) * counts[last])) + FEWEST_NODES)
    return np.append(edges[: last + 1], end), np.append(counts[:last], shortened)


def earlier_padding(problem: Problem, j: int, side: int, negligible: float) -> float | None:
    """The padding of the run that the problem continues, if its waves have passed that open side.

    Waves with a `negligible` relative amplitude do not count.
    """
    if problem.initial_function is not None:
        return None
    runs = on_host(problem.initial.runs)
    passed = sum(run.outflow_through(j, side) for run in runs)
    if passed <= negligible**2 * max(run.tally.peak for run in runs):
        return None
    return runs[-1].padding(j, side)
