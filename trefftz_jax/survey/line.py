"""Cut a line into pieces on which a function is a polynomial, to within a negligible area.

Pieces are split until each passes a test, which closes in on every jump, kink and singular point. They are
then joined again as far as possible. A piece passes if its interpolant meets the function at some probes, and
also at the witnesses, which are the most irregular points of one very fine scan. All thresholds are local, so
a high wall does not hide a small feature elsewhere.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy.ndimage import binary_dilation

from .aliases import Intervals, PlaceMask, Places

SCAN = 2**20
"""The points of a full scan. It sees any feature that is wider than their spacing."""
# The scan is divided into runs of this many points, and each run gives one witness with its two neighbours.
_PER_WITNESS = 64
# At one of every this many points of the scan, `may_hide` is asked whether a narrow feature may be near.
_PER_COARSE = 256
_DEGREE = 20
# Pieces are split at this share. It is not a half, so that no break at a round number falls on a cut
# unnoticed.
_SPLIT = 0.4871
# A piece that holds rows of a table is cut at rows, into at most this many parts.
_PARTS = 8
# Pieces are split down to the first share of the line. In the result none is thinner than the second.
_FINEST = 1e-14
_THINNEST = 1e-10
# Pieces are split until their area is under this share of the negligible one. That leaves room to join them.
_STRICTER = 1e-3
_MOST_SPLIT = 2**16
MOST_PIECES = 3000
# A jump is sought in each piece under this share of the line. The search zooms in this many times, each time
# into one of this many parts.
_CLOSED_IN = 1e-4
_ZOOMS = 9
_PER_ZOOM = 32

_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
# The interpolant is tested between its nodes, and next to the ends.
_PROBES = chebyshev.chebpts2(_DEGREE + 2)
_AT_PROBES = chebyshev.chebvander(_PROBES, _DEGREE)
_PROBE_SHARES = np.gradient(_PROBES) / 2
_NO_ROWS = np.zeros(0)

LineFunction = Callable[[Places], Inexact[NDArray, " places"]]
LineTest = Callable[[Places], PlaceMask]
_Indices = Int[NDArray, " places"]
_ByPiece = Float[NDArray, " pieces"]


class SampledValues(NamedTuple):
    """Values at rising points x. Each point represents an interval of one of the `lengths`."""

    x: Float[NDArray, "..."]
    values: Inexact[NDArray, "..."]
    lengths: Float[NDArray, "..."]


class Pieces(NamedTuple):
    """Intervals in rising order, with the area between the function and its polynomial on each."""

    lows: Float[NDArray, " pieces"]
    highs: Float[NDArray, " pieces"]
    areas: Float[NDArray, " pieces"]


def pieces_of(
    f: LineFunction,
    cells: Intervals,
    joints: Places,
    negligible: float,
    scan: int = SCAN,
    may_hide: LineTest | None = None,
    rows: Places = _NO_ROWS,
) -> Pieces:
    """Cut the `cells` into pieces on which `f` is a polynomial.

    Args:
        cells: The ends of intervals in rising order. No piece spans two of them.
        joints: Points at which `f` is known not to be smooth.
        negligible: The area that may be left on a piece. It is raised if there would be too many pieces.
        scan: The number of points in the scan.
        may_hide: Given evenly spaced points, it says near which of them `f` may have a narrower feature. The
            scan then leaves the others out.
        rows: The coordinates of the rows of tables. A piece is cut at a row only if it must be, so a smooth
            table needs few cuts.
    """
    witnesses = _witnesses(f, cells, scan, may_hide)
    edges = np.union1d(cells, joints if len(joints) <= _MOST_SPLIT / 8 else [])
    length, rows = cells[-1, 1] - cells[0, 0], np.unique(rows)

    def split_from(edges: Places) -> tuple[Pieces, SampledValues] | None:
        inside = _cell_of((edges[1:] + edges[:-1]) / 2, cells) >= 0
        return _split(f, edges[:-1][inside], edges[1:][inside], witnesses, rows, negligible, length)

    while True:
        split = split_from(edges)
        # A cut that only comes near a jump would leave a sliver beside it, which amplifies round-off.
        if split is not None and len(jumps := _jumps(f, split[0], length)):
            split = split_from(np.union1d(edges, jumps))
        if split is not None:
            pieces = _joined(f, *split, cells, negligible)
            if len(pieces.lows) <= MOST_PIECES + len(cells):
                return _without_slivers(pieces, cells, _THINNEST * length)
        negligible *= 30


def _jumps(f: LineFunction, pieces: Pieces, length: float) -> Places:
    """The exact places of the jumps within the thinnest pieces."""
    is_thin = pieces.highs - pieces.lows < _CLOSED_IN * length
    if not is_thin.any():
        return np.zeros(0)
    ends = _across(pieces.lows[is_thin], pieces.highs[is_thin], np.array([-1.0, 1.0]))
    rises = []
    for _ in range(_ZOOMS):
        x = np.linspace(ends[:, 0], ends[:, 1], _PER_ZOOM + 1, axis=1)
        values = f(x.ravel()).reshape(x.shape)
        steps = abs(np.diff(values))
        ends = np.take_along_axis(x, steps.argmax(1)[:, None] + np.arange(2), 1)
        rises.append(steps.max(1))
    # Where `f` is smooth or has a pole, the largest step changes from the first zoom to the last.
    stays = abs(rises[-1] - rises[0]) < 0.1 * rises[0]
    return ends[stays & (rises[0] > 1e-9 * abs(values).max(1)), 1]


def rejoined(f: LineFunction, edges: Places, breaks: Places, clearance: float, negligible: float) -> Places:
    """The `edges` of pieces, without those that are needless once the `breaks` among them are known exactly.

    `f` is not sampled within the `clearance` of a break.
    """
    margins = np.minimum(clearance, np.diff(edges) / 4)
    lows = edges[:-1] + margins * np.isin(edges[:-1], breaks)
    highs = edges[1:] - margins * np.isin(edges[1:], breaks)
    areas, probes = _areas(f, lows, highs, SampledValues(*np.zeros((3, 0))))
    ends = highs[np.isin(edges[1:], [*breaks, edges[-1]])]
    evidence = SampledValues(*(part.ravel() for part in probes))
    joined = _joined(f, Pieces(lows, highs, areas), evidence, ends, negligible)
    return edges[np.append(True, np.isin(highs, joined.highs))]


def _cell_of(x: Places, cells: Intervals) -> _Indices:
    cell = np.searchsorted(cells[:, 0], x) - 1
    return np.where(x < cells[cell, 1], cell, -1)


def _witnesses(f: LineFunction, cells: Intervals, count: int, may_hide: LineTest | None) -> SampledValues:
    """From each run of the scan's points, the one with the largest fourth difference and its two neighbours.

    Where no narrow feature can be, a single point represents several runs.
    """
    spacing = np.diff(cells).sum() / count
    starts = np.append(0, np.cumsum(np.diff(cells)))[:-1]
    gaps = cells[:, 0] - starts

    def place(index: _Indices) -> Places:
        along = (index + 0.382) * spacing
        return along + (gaps[np.searchsorted(starts, along) - 1] if np.ptp(gaps) > spacing / 4 else gaps[0])

    coarse = np.arange(_PER_COARSE // 2, count, _PER_COARSE)
    is_scanned = np.ones(len(coarse), bool)
    if may_hide is not None:
        is_scanned = binary_dilation(np.pad(may_hide(place(coarse))[1:-1], 1, constant_values=True))
    firsts = np.arange(0, count, _PER_WITNESS)[is_scanned.repeat(_PER_COARSE // _PER_WITNESS)]
    runs = (firsts - 2).clip(0, count - _PER_WITNESS - 4)[:, None] + np.arange(_PER_WITNESS + 4)
    values = f(place(np.append(runs, coarse[~is_scanned])))
    roughest = 2 + abs(np.diff(values[: runs.size].reshape(runs.shape), 4)).argmax(1)
    # The largest difference may lie just beside a narrow feature, so the neighbours are kept too.
    triples = (np.arange(0, runs.size, runs.shape[1]) + roughest)[:, None] + [-1, 0, 1]
    chosen = np.append(triples, np.arange(runs.size, len(values)))
    index, distinct = np.unique(np.append(runs.ravel()[triples], coarse[~is_scanned]), return_index=True)
    lengths = spacing * np.where(distinct < triples.size, _PER_WITNESS / 3, _PER_COARSE)
    return SampledValues(place(index), values[chosen[distinct]], lengths)


def _across(lows: _ByPiece, highs: _ByPiece, xi: Float[NDArray, " xi"]) -> Float[NDArray, "pieces xi"]:
    """Points that keep a tiny margin from the ends, where `f` may jump or diverge."""
    margin = np.minimum(
        8 * np.spacing(np.maximum(abs(lows), abs(highs))) + 1e-13 * (highs - lows), (highs - lows) / 4
    )
    x = (lows + highs)[:, None] / 2 + (highs - lows)[:, None] / 2 * xi
    return x.clip((lows + margin)[:, None], (highs - margin)[:, None])


def _areas(
    f: LineFunction, lows: _ByPiece, highs: _ByPiece, evidence: SampledValues
) -> tuple[_ByPiece, SampledValues]:
    """The area between `f` and its interpolant on each piece, beyond round-off; and the probes used."""
    widths = highs - lows
    x = _across(lows, highs, np.append(_NODES, _PROBES))
    values = f(x.ravel()).reshape(x.shape)
    series = _TO_SERIES @ values[:, : len(_NODES)].T
    x = x[:, len(_NODES) :]
    values = values[:, len(_NODES) :]
    # The round-off of a steep function includes the effect of the round-off in its argument.
    slope = abs(values - values[:, :1]).max(1) / widths
    noise = 100 * np.finfo(float).eps * (abs(values).max(1) + slope * abs(x).max(1))
    lengths = np.outer(widths, _PROBE_SHARES)
    misses = abs(values - (_AT_PROBES @ series).T)
    areas = (lengths * np.maximum(misses - noise[:, None], 0)).sum(1)

    first = np.searchsorted(evidence.x, lows, "right")
    counts = np.maximum(np.searchsorted(evidence.x, highs) - first, 0)
    piece = np.repeat(np.arange(len(lows)), counts)
    seen = first[piece] + np.arange(len(piece)) - np.repeat(np.cumsum(counts) - counts, counts)
    xi = (2 * evidence.x[seen] - (lows + highs)[piece]) / widths[piece]
    misses = abs(evidence.values[seen] - _piecewise_series(series, counts, xi))
    shares = np.minimum(evidence.lengths[seen], widths[piece]) * np.maximum(misses - noise[piece], 0)
    return np.maximum(areas, np.bincount(piece, shares, len(lows))), SampledValues(x, values, lengths)


def _piecewise_series(
    series: Inexact[NDArray, "terms pieces"], counts: Int[NDArray, " pieces"], xi: Float[NDArray, " xi"]
) -> Inexact[NDArray, " xi"]:
    """The Chebyshev series in each column, at its `counts` of the points xi, by Clenshaw's recurrence.

    NumPy's `chebval` would first copy all coefficients for every point, which takes longer than the sums.
    """
    doubled, current, previous = 2 * xi, 0.0, 0.0
    for coefficients in series[:0:-1]:
        current, previous = coefficients.repeat(counts) + doubled * current - previous, current
    return series[0].repeat(counts) + xi * current - previous


def _split(
    f: LineFunction,
    lows: _ByPiece,
    highs: _ByPiece,
    witnesses: SampledValues,
    rows: Places,
    negligible: float,
    length: float,
) -> tuple[Pieces, SampledValues] | None:
    """Pieces that pass or can be split no further, and all their probes. None if there are too many."""
    done = []
    count = len(lows)
    while len(lows):
        areas, probes = _areas(f, lows, highs, witnesses)
        finest = _FINEST * length + 64 * np.spacing(abs(lows))
        first, stop = np.searchsorted(rows, lows + finest), np.searchsorted(rows, highs - finest)
        has_rows = stop > first
        fails = (areas > negligible * np.where(has_rows, 1 / _PARTS, _STRICTER)) & (highs - lows > finest)
        done.append([part[~fails] for part in (lows, highs, areas, *probes)])
        count += fails.sum()
        if count > _MOST_SPLIT + len(done[0][0]):
            return None
        at_rows = (first + np.arange(1, _PARTS)[:, None] * (stop - first) // _PARTS)[:, fails & has_rows]
        cuts = np.union1d(rows[at_rows], (lows + _SPLIT * (highs - lows))[fails & ~has_rows])
        lows, highs = np.sort(np.append(lows[fails], cuts)), np.sort(np.append(cuts, highs[fails]))
    parts = [np.concatenate(part) for part in zip(*done)]
    order = np.argsort(parts[0])
    return Pieces(*(part[order] for part in parts[:3])), SampledValues(
        *(part[order].ravel() for part in parts[3:])
    )


def _joined(
    f: LineFunction, pieces: Pieces, evidence: SampledValues, cells: Float[NDArray, "..."], negligible: float
) -> Pieces:
    """Join neighbours in pairs, again and again, wherever one polynomial still meets the `evidence`."""
    lows, highs, areas = (part.copy() for part in pieces)
    # Which cuts have not been tested yet. A cut that was needed once is also needed between larger pieces.
    untried = ~np.isin(highs, cells)
    while untried.any():
        index = np.arange(len(lows))
        run_start = np.maximum.accumulate(np.where(untried, -1, index)) + 1
        left = np.flatnonzero(untried & ((index - run_start) % 2 == 0))
        union = _areas(f, lows[left], highs[left + 1], evidence)[0]
        untried[left] = False
        passes = union <= negligible
        left = left[passes]
        lows[left + 1] = lows[left]
        areas[left + 1] = union[passes]
        lows, highs, areas, untried = (np.delete(part, left) for part in (lows, highs, areas, untried))
    return Pieces(lows, highs, areas)


def _without_slivers(pieces: Pieces, cells: Intervals, thinnest: float) -> Pieces:
    """Pieces that a mesh can hold. A run of slivers becomes one piece, or else part of a neighbour."""
    ends = np.unique(cells)
    cuts = np.setdiff1d(pieces.highs, ends)
    nearest = np.searchsorted(ends, cuts)
    cuts = cuts[np.minimum(ends[nearest] - cuts, cuts - ends[nearest - 1]) > thinnest]
    kept: list[float] = []
    for cut in cuts:
        if not kept or cut - kept[-1] > thinnest:
            kept.append(cut)
    edges = np.union1d(ends, kept)
    inside = _cell_of((edges[1:] + edges[:-1]) / 2, cells) >= 0
    lows = edges[:-1][inside]
    areas = np.bincount(np.searchsorted(lows, pieces.lows, "right") - 1, pieces.areas, len(lows))
    return Pieces(lows, edges[1:][inside], areas)
