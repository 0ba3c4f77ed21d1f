"""Sizes the axes of a grid: first from a guess of ψ's extent, and then from where ψ was in a run."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Float
from numpy.typing import NDArray

from ..._aliases import AxisPoints, Edges
from ...grid import CellAxis, End, WaveAxis
from ...grid.axis import Axis
from ...grid.waves import END_SHARE, TOP_SHARE
from ...mesh.grids import cut_evenly
from ..aliases import AxisDensity, ModeShares, NodeCounts, PerInterval

# These factors are heuristics. An axis is made this much larger than ψ was seen to need, so that the next run
# does not just miss.
_MARGIN = 1.04
# Where ψ has reached an end, the axis grows there by up to this share of its length.
_LENGTHENING = 0.8
# The least and the largest factor by which a band of wavenumbers is widened if it was too narrow.
_WIDENING = 1.15, 1.9
# Probability at the ends spills into the top modes, and the reverse. If one is this many times the other, it
# is taken to be the cause of both.
_DOMINANT = 10
_FEWEST_WAVES = 8
FEWEST_NODES = 3
"""The fewest nodes in a cell."""
# On a cell of width w, waves up to the wavenumber k need k·w/2 nodes and about this many more.
_SPARE_NODES = 4


class Extent(NamedTuple):
    """The interval (`low`, `high`) in which ψ lies along an axis, and the band of its wavenumbers."""

    low: float
    high: float
    lowest: float
    highest: float

    @property
    def wavenumber(self) -> float:
        return max(abs(self.lowest), abs(self.highest))


@dataclass(frozen=True)
class Interval:
    """The domain along one axis.

    Attributes:
        kinds: The kinds of the conditions at its two ends.
        breaks: The coordinates that need a cell edge if ψ gets there.
        most_nodes: The most nodes in one cell.
    """

    low: float
    high: float
    kinds: tuple[str, str]
    breaks: AxisPoints
    most_nodes: int

    def waves(self, extent: Extent, is_centred: bool) -> WaveAxis | None:
        """An axis of waves for the extent, or None if a break or a side's condition calls for cells.

        If the band `is_centred` on 0, it also holds the reflection of every wave.
        """
        low, high, cut = self.low, self.high, (False, False)
        if self.kinds[0] != "periodic":
            margin = (_MARGIN / (1 - 2 * END_SHARE) - 1) / 2 * (extent.high - extent.low)
            low, high = max(low, extent.low - margin), min(high, extent.high + margin)
            clear = END_SHARE * (high - low)
            cut = bool(extent.low - low >= clear), bool(high - extent.high >= clear)
        standing = self.kinds[0] != "periodic" and not all(cut)
        is_walled = all(kind == "dirichlet" or own for kind, own in zip(self.kinds, cut))
        if ((self.breaks > low) & (self.breaks < high)).any() or (standing and not is_walled):
            return None
        band = (-extent.wavenumber, extent.wavenumber) if standing or is_centred else extent[2:]
        spacing = 2 * np.pi / (high - low)
        count = ((band[1] - band[0]) / spacing + 1) * _MARGIN / (1 - TOP_SHARE)
        return WaveAxis(
            1, low, high, fast_count(count), standing, cut, round((band[0] + band[1]) / 2 / spacing)
        )

    def cells(self, extent: Extent) -> CellAxis:
        """Cells that resolve the waves within the extent, and grow beyond it. There are no layers yet."""
        width = 2 * (self.most_nodes - _SPARE_NODES) / max(extent.wavenumber, 1e-300)
        fixed = np.concatenate([[self.low], self.breaks, [self.high]])
        growing = min(width, extent.high - extent.low) * (3.0 ** np.arange(30) - 1) / 2
        edges = fixed
        for x in np.concatenate([extent.low - growing, extent.high + growing]):
            if self.low < x < self.high and abs(edges - x).min() > growing[1] / 3:
                edges = np.sort(np.append(edges, x))
        holds = (edges[1:] > extent.low + growing[1] / 3) & (edges[:-1] < extent.high - growing[1] / 3)
        needs = np.where(holds, extent.wavenumber * np.diff(edges) / 2 + _SPARE_NODES, FEWEST_NODES + 1)
        return CellAxis(1, *divided(edges, needs, self.most_nodes), (End(self.kinds[0]), End(self.kinds[1])))


def fast_count(count: float) -> int:
    """The next number of waves for which the Fourier transform is fast."""
    return scipy.fft.next_fast_len(int(np.clip(np.ceil(count), _FEWEST_WAVES, 1e12)), real=True)


def divided(edges: Edges, needs: PerInterval, most: int) -> tuple[Edges, NodeCounts]:
    """The edges and node counts of cells with the given `needs`. A cell that needs over `most` is cut."""
    pieces = np.ceil((needs - _SPARE_NODES) / (most - _SPARE_NODES) - 1e-9).clip(1, 1e6).astype(int)
    counts = (
        np.ceil((needs - _SPARE_NODES) / pieces + _SPARE_NODES - 1e-9).clip(FEWEST_NODES, most).astype(int)
    )
    return cut_evenly(edges, pieces), np.repeat(counts, pieces)


def support_of(
    places: AxisPoints, shares: Float[NDArray, " points"], negligible: float
) -> tuple[float, float]:
    """The interval of some ascending places that leaves out a `negligible` share at each end."""
    first = np.searchsorted(np.cumsum(shares), negligible)
    last = len(places) - 1 - np.searchsorted(np.cumsum(shares[::-1]), negligible)
    if first > last:
        first = last = shares.argmax()
    return float(places[first]), float(places[last])


def beyond_cells(axis: CellAxis, spectrum: ModeShares) -> float:
    """Estimate the probability in the modes that the cells lack, from the decay of their coefficients."""
    total = 0.0
    for cell in axis.physical_cells:
        shares = spectrum[axis.cell_of == cell]
        top, below = shares[-2:].sum(), shares[-4:-2].sum()
        # With very few nodes, or no decay, a cell cannot show how much is missing. Twice its top is assumed.
        total += top * (2.0 if len(shares) <= FEWEST_NODES + 1 or top >= below else top / below)
    return total


def extent_seen(axis: WaveAxis, density: AxisDensity, spectrum: ModeShares, negligible: float) -> Extent:
    """The extent that ψ had in a run. Where the axis was too small, a guess of how much more it needs."""
    share = negligible / 3
    low, high = np.array(support_of(axis.nodes, density, share)) + axis.weights[0] * np.array([-0.5, 0.5])
    # A wave that crosses an end meets a jump of V, and a wave beyond the band is aliased and runs the wrong
    # way. So each fault causes some of the other, and one alone is blamed only if it is far larger.
    at_ends, at_top = density @ axis.end_nodes, spectrum @ axis.top_modes
    in_low_half = np.arange(axis.count) < axis.count / 2
    if at_top > max(share, _DOMINANT * at_ends):
        low, high = (
            max(low, axis.low + END_SHARE * axis.length),
            min(high, axis.high - END_SHARE * axis.length),
        )
    elif density @ (axis.end_nodes & in_low_half) > share:
        low = axis.low - _lengthening(density[::-1], share) * axis.length
    if at_top <= max(share, _DOMINANT * at_ends) and density @ (axis.end_nodes & ~in_low_half) > share:
        high = axis.high + _lengthening(density, share) * axis.length
    low, high = (
        # Near a wall ψ is small because of the boundary condition, so an axis that ends on one keeps it.
        wall if axis.standing and not cut else x
        for x, wall, cut in zip((low, high), (axis.low, axis.high), axis.cut)
    )

    order = np.argsort(axis.wavenumbers)
    k, spectrum, top = axis.wavenumbers[order], spectrum[order], axis.top_modes[order]
    lowest, highest = support_of(k, spectrum, share)
    if at_ends > max(share, _DOMINANT * at_top):
        held = k[~top]
        return Extent(
            low,
            high,
            -min(highest, held[-1]) if axis.standing else max(lowest, held[0]),
            min(highest, held[-1]),
        )
    if axis.standing:
        highest = highest if spectrum @ top <= share else k[-1] * _widening(spectrum, share)
        return Extent(low, high, -highest, highest)
    middle, half = (k[0] + k[-1]) / 2, np.ptp(k) / 2
    upper = k > middle
    if spectrum @ (top & upper) > share:
        highest = middle + half * _widening(spectrum[upper], share)
    if spectrum @ (top & ~upper) > share:
        lowest = middle - half * _widening(spectrum[~upper][::-1], share)
    return Extent(low, high, lowest, highest)


def _widening(falling: Float[NDArray, " shares"], negligible: float) -> float:
    """The factor by which a range must grow for its decaying shares to become negligible at its end."""
    count = len(falling)
    zone = max(1, count // 6)
    inner, outer = (falling[count - (j + 1) * zone : count - j * zone].sum() for j in (1, 0))
    rate = np.log(max(inner, 1e-300) / max(outer, 1e-300)) * count / zone
    return float(
        np.clip(1 + np.log(max(outer, negligible) / negligible) / max(rate, 1e-9) - zone / count, *_WIDENING)
    )


def _lengthening(falling: AxisDensity, negligible: float) -> float:
    """The share by which an axis must be lengthened at one end.

    Only the nearer half of the axis is used, since a wave that leaves it comes back in at the other end.
    """
    growth = _widening(falling[len(falling) // 2 :], negligible)
    return _LENGTHENING if growth == _WIDENING[1] else (growth - 1) / 2


def refitted(
    axis: CellAxis, spectrum: ModeShares, negligible: float, interval: Interval, may_shrink: bool
) -> CellAxis:
    """The axis with the nodes that each cell was seen to need. Its padding stays, but not its layers."""
    cells = axis.physical_cells
    shares = [spectrum[axis.cell_of == cell] for cell in cells]
    each = negligible / (2 * max(2, sum(own.sum() > negligible for own in shares)))
    needs = np.array([_nodes_needed(own, each) for own in shares])
    edges = axis.edges[cells.start : cells.stop + 1]
    if may_shrink:
        edges, needs = _joined(edges, needs, interval)
    else:
        needs = np.maximum(needs, axis.counts[cells])
    return with_cells(axis, *divided(edges, needs, interval.most_nodes))


def _joined(edges: Edges, needs: PerInterval, interval: Interval) -> tuple[Edges, PerInterval]:
    """Merge neighbouring cells where one cell, at the finer of their resolutions, needs fewer nodes."""
    fixed = np.append(interval.breaks, [interval.low, interval.high])
    kept_edges, kept_needs = [edges[0], edges[1]], [needs[0]]
    for edge, need in zip(edges[2:], needs[1:]):
        widths = np.diff([*kept_edges[-2:], edge])
        pair = np.array([kept_needs[-1], need])
        together = FEWEST_NODES + ((pair - FEWEST_NODES).clip(0) / widths).max() * widths.sum()
        is_free = abs(fixed - kept_edges[-1]).min() > 1e-12 * np.ptp(fixed)
        if is_free and together <= min(pair.sum() - 2, 0.8 * interval.most_nodes):
            kept_edges[-1], kept_needs[-1] = edge, together
        else:
            kept_edges.append(edge)
            kept_needs.append(need)
    return np.array(kept_edges), np.array(kept_needs)


def _nodes_needed(shares: ModeShares, negligible: float) -> float:
    """The nodes that a cell needs for its two highest Legendre polynomials to hold a negligible share."""
    count = len(shares)
    beyond = np.cumsum(shares[::-1])[::-1]
    if beyond[-2] <= negligible:
        return int((beyond > negligible).sum()) + 2
    back = min(4, count - 2)
    rate = np.log(shares[-2 - back : count - back].sum() / beyond[-2] + 1e-300) / back
    return count + np.clip(np.log(beyond[-2] / negligible) / max(rate, 1e-9), 1, max(count, 6))


def with_cells(axis: CellAxis, edges: Edges, counts: NodeCounts) -> CellAxis:
    """The axis with other cells in its domain and its padding, and without layers."""
    (low, *_, high), _ = axis.panels
    padding = int((edges < low).sum()), int((edges > high).sum())
    first, last = (end._replace(padding=own, layer=0, continued=0) for end, own in zip(axis.ends, padding))
    return replace(axis, edges=edges, counts=counts, ends=(first, last))


def scaled(axis: Axis, factor: float) -> WaveAxis | CellAxis:
    """The axis with about `factor` times the nodes outside its layers, and at least one more or fewer."""
    rounded = np.ceil if factor > 1 else np.floor
    if isinstance(axis, CellAxis):
        counts = np.where(
            np.isin(range(len(axis.counts)), axis.physical_cells), rounded(factor * axis.counts), axis.counts
        )
        return replace(axis, counts=counts.clip(2).astype(int))
    assert isinstance(axis, WaveAxis)
    count = int(rounded(factor * axis.count))
    count = fast_count(count) if factor > 1 else scipy.fft.prev_fast_len(count)
    if factor > 1:
        return replace(axis, count=count)
    # The axis is shortened too. A wave that crosses a cut end then comes back in at another time, which a
    # comparison will show.
    low, high = (END_SHARE / 2 * axis.length * cut for cut in axis.cut)
    centre = round(axis.centre * (1 - (low + high) / axis.length))
    return replace(axis, low=axis.low + low, high=axis.high - high, count=count, centre=centre)
