"""Axes that hold ψ: from a guess of its extent, and from where it was seen to be in a run."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ...grid import CellAxis, End, WaveAxis
from ...grid.axis import Axis
from ...grid.waves import END_SHARE, TOP_SHARE

# An axis is made this much larger than what ψ was seen to need, so that the next run does not just miss.
_MARGIN = 1.04
# Where ψ has reached an end, the axis grows there by this share of its length.
_LENGTHENING = 0.8
# The least and the most that a band of wavenumbers which overflows is widened by.
_WIDENING = 1.15, 1.9
# One overflow of an axis may explain the other if it has so many times the probability.
_DOMINANT = 10
_FEWEST_WAVES = 8
FEWEST_NODES = 3
"""In a cell."""
# Over a cell of the width w, waves up to the wavenumber k take k·w/2 nodes and about so many more.
_SPARE_NODES = 4


class Extent(NamedTuple):
    """The interval in which ψ lies along an axis, and the band of its wavenumbers."""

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
        kinds: Of the conditions at its two ends.
        breaks: The places that need the edge of a cell if ψ gets there.
        most_nodes: In one cell.
    """

    low: float
    high: float
    kinds: tuple[str, str]
    breaks: NDArray
    most_nodes: int

    def waves(self, extent: Extent, is_centred: bool) -> WaveAxis | None:
        """The axis of waves for that extent, unless it takes cells.

        If the band `is_centred`, it holds every wave's reflection too.
        """
        low, high, cut = self.low, self.high, (False, False)
        if self.kinds[0] != "periodic":
            room = (_MARGIN / (1 - 2 * END_SHARE) - 1) / 2 * (extent.high - extent.low)
            low, high = max(low, extent.low - room), min(high, extent.high + room)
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
        """Cells that hold those waves within the extent, and ever larger ones beyond. No side is open yet."""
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
    """The next count of waves whose Fourier transform is quick."""
    return scipy.fft.next_fast_len(int(np.clip(np.ceil(count), _FEWEST_WAVES, 1e12)), real=True)


def divided(edges: NDArray, needs: NDArray, most: int) -> tuple[NDArray, NDArray]:
    """The edges and counts of cells with the nodes that each `needs`. One with over the `most` is cut."""
    pieces = np.ceil((needs - _SPARE_NODES) / (most - _SPARE_NODES) - 1e-9).clip(1, 1e6).astype(int)
    counts = (
        np.ceil((needs - _SPARE_NODES) / pieces + _SPARE_NODES - 1e-9).clip(FEWEST_NODES, most).astype(int)
    )
    cut = np.interp(np.arange(pieces.sum() + 1), np.append(0, np.cumsum(pieces)), edges)
    return cut, np.repeat(counts, pieces)


def held_between(places: NDArray, shares: NDArray, negligible: float) -> tuple[float, float]:
    """The first and the last of some rising places, but for a `negligible` share beyond each."""
    first = np.searchsorted(np.cumsum(shares), negligible)
    last = len(places) - 1 - np.searchsorted(np.cumsum(shares[::-1]), negligible)
    if first > last:
        first = last = shares.argmax()
    return float(places[first]), float(places[last])


def unresolved(axis: WaveAxis | CellAxis, density: NDArray, spectrum: NDArray) -> float:
    """The probability in an axis's top modes, and at its ends if it is cut there."""
    return float(spectrum @ axis.top_modes + density @ axis.end_nodes)


def beyond_cells(axis: CellAxis, spectrum: NDArray) -> float:
    """About the probability in the modes that each cell lacks, if its coefficients go on falling."""
    total = 0.0
    for cell in axis.physical_cells:
        shares = spectrum[axis.cell_of == cell]
        top, below = shares[-2:].sum(), shares[-4:-2].sum()
        # A cell of very few nodes that holds any of ψ has no sign of how much more there is.
        total += top * (2.0 if len(shares) <= FEWEST_NODES + 1 or top >= below else top / below)
    return total


def extent_seen(axis: WaveAxis, density: NDArray, spectrum: NDArray, negligible: float) -> Extent:
    """Where ψ was; or, if it overflowed the axis, a guess of how much further it would have gone."""
    share = negligible / 3
    low, high = np.array(held_between(axis.nodes, density, share)) + axis.weights[0] * np.array([-0.5, 0.5])
    # A wave that crosses an end meets a jump of V there, and one that overflows the band runs the wrong way.
    # So either overflow brings some of the other, and only a far larger one is believed alone.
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
    # At a wall, ψ is small because it must be. An axis that has met one keeps it.
    low, high = (
        wall if axis.standing and not cut else x
        for x, wall, cut in zip((low, high), (axis.low, axis.high), axis.cut)
    )

    order = np.argsort(axis.wavenumbers)
    k, spectrum, top = axis.wavenumbers[order], spectrum[order], axis.top_modes[order]
    lowest, highest = held_between(k, spectrum, share)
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


def _widening(falling: NDArray, negligible: float) -> float:
    """By how much a range must grow for the tail of these shares to fall to a negligible one at its end."""
    count = len(falling)
    zone = max(1, count // 6)
    inner, outer = (falling[count - (j + 1) * zone : count - j * zone].sum() for j in (1, 0))
    rate = np.log(max(inner, 1e-300) / max(outer, 1e-300)) * count / zone
    return float(
        np.clip(1 + np.log(max(outer, negligible) / negligible) / max(rate, 1e-9) - zone / count, *_WIDENING)
    )


def _lengthening(falling: NDArray, negligible: float) -> float:
    """Likewise as a share of the length. A wave that leaves a periodic axis comes back at the other end."""
    growth = _widening(falling[len(falling) // 2 :], negligible)
    return _LENGTHENING if growth == _WIDENING[1] else (growth - 1) / 2


def refitted(
    axis: CellAxis, spectrum: NDArray, negligible: float, interval: Interval, may_shrink: bool
) -> CellAxis:
    """With the nodes that each cell was seen to need. Its layers are left out, but its padding stays."""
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


def _joined(edges: NDArray, needs: NDArray, interval: Interval) -> tuple[NDArray, NDArray]:
    """With neighbours joined where one cell, at the finer resolution, takes fewer nodes than both."""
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


def _nodes_needed(shares: NDArray, negligible: float) -> float:
    """So that the two highest Legendre polynomials hold a negligible share."""
    count = len(shares)
    beyond = np.cumsum(shares[::-1])[::-1]
    if beyond[-2] <= negligible:
        return int((beyond > negligible).sum()) + 2
    back = min(4, count - 2)
    rate = np.log(shares[-2 - back : count - back].sum() / beyond[-2] + 1e-300) / back
    return count + np.clip(np.log(beyond[-2] / negligible) / max(rate, 1e-9), 1, max(count, 6))


def with_cells(axis: CellAxis, edges: NDArray, counts: NDArray) -> CellAxis:
    """An axis of the same domain with other cells in it and in its padding, and no layers."""
    (low, *_, high), _ = axis.panels
    padding = int((edges < low).sum()), int((edges > high).sum())
    first, last = (end._replace(padding=own, layer=0, continued=0) for end, own in zip(axis.ends, padding))
    return replace(axis, edges=edges, counts=counts, ends=(first, last))


def scaled(axis: Axis, factor: float) -> WaveAxis | CellAxis:
    """With about `factor` times the nodes everywhere but in the layers, and at least one more or fewer."""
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
    # A wave that crosses a cut end comes back in at the other, and so at another time on a shorter axis.
    low, high = (END_SHARE / 2 * axis.length * cut for cut in axis.cut)
    centre = round(axis.centre * (1 - (low + high) / axis.length))
    return replace(axis, low=axis.low + low, high=axis.high - high, count=count, centre=centre)
