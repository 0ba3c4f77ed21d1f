"""An axis of cells with polynomials. It handles jumps of V, varying masses, and every kind of side."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.linalg import block_diag

from .._aliases import Scalar
from .._tracing import AnyArray, namespace, take
from ..basis.legendre import legendre_table
from ..dg.absorbing import ANGLE
from ..mesh.quadrature import gauss
from ..problem.components import entry_name
from .arrays import AtNodes, Coordinates, along, part
from .axis import Axis, Panels, low_pass

# An absorbing layer needs V at complex coordinates. It takes that from the polynomial of this degree which
# interpolates V at real points behind the start of the layer.
_CONTINUATION_DEGREE = 4
# V may jump at a side, so it is sampled this share of the axis's length away from it.
_CLEARANCE = 1e-12


class End(NamedTuple):
    """One end of an axis of cells.

    Attributes:
        kind: "dirichlet", "neumann", "robin", "periodic" or "open".
        padding, layer: Behind an open side come `padding` cells with real coordinates, then `layer` cells
            whose coordinate is scaled into the complex plane, and then a wall.
        followed: The `FOLLOWABLE` terms that go on behind the side as the user wrote them. The others keep
            their values at the side. If only some entries of a matrix go on, they are listed by their
            `entry_name`. "spin_orbit" is listed if the layer continues that term analytically.
        continued: The number of the layer's cells in which V is continued analytically. Beyond them it is
            constant.
    """

    kind: str
    padding: int = 0
    layer: int = 0
    followed: tuple[str, ...] = ()
    continued: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class CellAxis(Axis):
    """Cells between the `edges`. The nodes of a cell are its Gauss points, and `counts` says how many.

    The modes are each cell's Legendre polynomials, so a function may jump from cell to cell.
    """

    edges: Float[NDArray, " cells+1"]
    counts: Int[NDArray, " cells"]
    ends: tuple[End, End]

    @cached_property
    def cell_of(self) -> Int[NDArray, " nodes"]:
        """The cell of each node, and also of the mode with the same index."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def degrees(self) -> Int[NDArray, " modes"]:
        """The polynomial degree of each mode."""
        return np.concatenate([np.arange(count) for count in self.counts])

    @property
    def physical_cells(self) -> range:
        """The cells with real coordinates: those in the domain, and those of the padding."""
        return range(self.ends[0].layer, len(self.counts) - self.ends[1].layer)

    @property
    def inside_cells(self) -> range:
        """The cells in the problem's domain."""
        cells = self.physical_cells
        return range(cells.start + self.ends[0].padding, cells.stop - self.ends[1].padding)

    @cached_property
    def stretches(self) -> Inexact[NDArray, " cells"]:
        """The complex scaling of each cell's coordinate: exp(i·ANGLE) in a layer, and 1 elsewhere."""
        if not any(end.layer for end in self.ends):
            return np.ones(len(self.counts))
        return np.where(np.isin(np.arange(len(self.counts)), self.physical_cells), 1, np.exp(1j * ANGLE))

    def _rule(
        self, cells: range, parts: int = 1
    ) -> tuple[Float[NDArray, " points"], Float[NDArray, " points"]]:
        widths = np.diff(self.edges)
        rules = [(cell, *gauss(int(self.counts[cell]), parts)) for cell in cells]
        points = np.concatenate([self.edges[cell] + widths[cell] * s for cell, s, _ in rules])
        return points, np.concatenate([widths[cell] * w for cell, _, w in rules])

    @cached_property
    def nodes(self) -> Float[NDArray, " nodes"]:
        return self._rule(range(len(self.counts)))[0]

    @cached_property
    def weights(self) -> Float[NDArray, " nodes"]:
        return self._rule(range(len(self.counts)))[1]

    @property
    def panels(self) -> Panels:
        cells = self.inside_cells
        return self.edges[cells.start : cells.stop + 1], self.counts[cells]

    @property
    def reach(self) -> Float[NDArray, " panels"]:
        edges, counts = self.panels
        return 2 * counts / np.diff(edges)

    @cached_property
    def physical(self) -> Bool[NDArray, " nodes"]:
        return np.isin(self.cell_of, self.physical_cells)

    @cached_property
    def _to_coefficients(self) -> Float[NDArray, "modes nodes"]:
        blocks = [reference_cell(int(count)).to_coefficients for count in self.counts]
        return np.sqrt(np.diff(self.edges))[self.cell_of, None] * block_diag(*blocks)

    def coefficients(self, values: AtNodes, place: int, bloch: Scalar | None = None) -> AtNodes:
        return along(self._to_coefficients, values, place)

    def modes(
        self, x: Coordinates, bloch: Scalar | None = None, slope: bool = False
    ) -> Inexact[AnyArray, "points modes"]:
        xp = namespace(x)
        cell = xp.searchsorted(self.edges[1:-1], x, side="right")
        low, width = (xp.asarray(values)[cell] for values in (self.edges, np.diff(self.edges)))
        xi = 2 * (x - low) / width - 1
        within = abs(xi) <= 1 + 1e-8
        table = _legendre(xp.where(within, xi, 0), int(self.counts.max()), slope)
        factor = within / xp.sqrt(width)
        if slope:
            factor = factor * 2 / (width * xp.asarray(self.stretches)[cell])
        return (table * factor[:, None])[:, self.degrees] * (cell[:, None] == self.cell_of)

    @cached_property
    def top_modes(self) -> Bool[NDArray, " modes"]:
        """The two highest of each cell, since symmetry may leave every second mode empty."""
        return self.physical & (self.degrees >= self.counts[self.cell_of] - 2)

    @cached_property
    def derivative(self) -> Inexact[NDArray, "nodes nodes"]:
        blocks = [reference_cell(int(count)).derivative for count in self.counts]
        return block_diag(*blocks) / (np.diff(self.edges) * self.stretches)[self.cell_of, None]

    def limits(self, term: str, index: tuple[int, ...] = ()) -> tuple[float, float]:
        sides, _ = self.panels
        clearance = _CLEARANCE * np.ptp(sides)
        furthest = -np.inf, np.inf
        if term == "nonlinearity":
            # |ψ|² has no analytic continuation, so there is no point in continuing g into the layer.
            furthest = tuple(self.edges[[self.physical_cells.start, self.physical_cells.stop]])
        low, high = (term in end.followed or entry_name(term, index) in end.followed for end in self.ends)
        return furthest[0] if low else sides[0] + clearance, furthest[1] if high else sides[-1] - clearance

    @cached_property
    def samples(self) -> Float[NDArray, " samples"]:
        (before, _), (after, _) = self._continuations
        return np.concatenate([before, self._rule(self.physical_cells, self.parts)[0], after])

    def from_samples(self, values: AtNodes, place: int) -> AtNodes:
        (before, into_low), (after, into_high) = self._continuations
        stop = values.shape[place] - len(after)
        pieces = [part(values, slice(len(before), stop), place)]
        if self.parts > 1:
            pieces = [self._smoothed(pieces[0], place)]
        if len(before):
            pieces.insert(0, along(into_low, part(values, slice(len(before)), place), place))
        if len(after):
            pieces.append(along(into_high, part(values, slice(stop, None), place), place))
        return namespace(pieces).concatenate(pieces, place)

    def _smoothed(self, values: AtNodes, place: int) -> AtNodes:
        """Filter the samples of each cell, in one batched product with matrices padded to the same size."""
        samples, matrices, nodes = self._smoothing
        xp = namespace(values)
        lines = xp.moveaxis(values, place, 0)
        smoothed = matrices @ take(lines.reshape(len(lines), -1), samples)
        return xp.moveaxis(take(smoothed.reshape(-1, *lines.shape[1:]), nodes), 0, place)

    @cached_property
    def _smoothing(
        self,
    ) -> tuple[Int[NDArray, "cells samples"], Float[NDArray, "cells most samples"], Int[NDArray, " nodes"]]:
        """Each cell's sample indices and filter matrix, and the nodes' indices among the padded results."""
        counts = self.counts[self.physical_cells]
        most = counts.max()
        matrices = np.zeros((len(counts), most, most * self.parts))
        for matrix, count in zip(matrices, counts.tolist()):
            matrix[:count, : count * self.parts] = _smoothing(count, self.parts)
        offsets = np.minimum(np.arange(most * self.parts), counts[:, None] * self.parts - 1)
        samples = self.parts * (np.cumsum(counts) - counts)[:, None] + offsets
        return samples, matrices, np.flatnonzero(np.arange(most) < counts[:, None])

    @cached_property
    def _continuations(self) -> list[tuple[Float[NDArray, " _samples"], Inexact[NDArray, "_nodes _samples"]]]:
        """For each layer, real sample points, and the matrix from V at these to V at the layer's nodes."""
        cells = self.physical_cells
        found = []
        for end, first, sign in zip(self.ends, (cells.start, cells.stop), (-1, 1)):
            start = self.edges[first] + sign * _CLEARANCE * np.ptp(self.edges)
            depths = sign * (self.nodes - self.edges[first])
            depths = depths[depths > 0]
            if not end.continued:
                found.append((np.full(min(len(depths), 1), start), np.ones((len(depths), 1))))
                continue
            reach = abs(self.edges[first + sign * end.continued] - start)
            real, lagrange = continuation(reach, np.minimum(depths, reach))
            found.append((start + sign * real, lagrange))
        return found

    def __repr__(self) -> str:
        cells = f"{len(self.counts)} cell{'s' * (len(self.counts) > 1)}"
        return f"{self.size} nodes in {cells} on [{self.edges[0]:.4g}, {self.edges[-1]:.4g}]"


def continuation(
    reach: float, depths: Float[NDArray, " depths"]
) -> tuple[Float[NDArray, " samples"], Complex[NDArray, "depths samples"]]:
    """Continue V analytically into an absorbing layer.

    Returns real distances from 0 to `reach`, and the matrix from V at those distances to V at the complex
    points that lie at the given `depths` in the layer.
    """
    real = np.polynomial.chebyshev.chebpts2(_CONTINUATION_DEGREE + 1)
    scaled = 2 * depths / reach * np.exp(1j * ANGLE) - 1
    return reach * (real + 1) / 2, np.vander(scaled, len(real)) @ np.linalg.inv(np.vander(real))


class ReferenceCell(NamedTuple):
    """Matrices that act on the values at the Gauss points of [0, 1].

    Attributes:
        to_coefficients: Gives the coefficients of the orthonormal Legendre polynomials.
        derivative: Gives the slopes at the same points.
        traces: Gives the values at 0 and at 1.
    """

    to_coefficients: Float[NDArray, "modes nodes"]
    derivative: Float[NDArray, "nodes nodes"]
    traces: Float[NDArray, "2 nodes"]


@cache
def reference_cell(count: int) -> ReferenceCell:
    s, weights = gauss(count)
    to_coefficients = _legendre(2 * s - 1, count).T * weights
    slopes = 2 * _legendre(2 * s - 1, count, slope=True)
    ends = _legendre(np.array([-1.0, 1.0]), count)
    return ReferenceCell(to_coefficients, slopes @ to_coefficients, ends @ to_coefficients)


def _legendre(
    xi: Float[AnyArray, " points"], count: int, slope: bool = False
) -> Float[AnyArray, "points count"]:
    """√(2j + 1) Pⱼ(ξ) for j < `count`, or their derivatives."""
    table = legendre_table(xi[:, None], count - 1)
    if slope:
        table = table[:, :-1] @ legendre.legder(np.eye(count))
    return table * np.sqrt(2 * np.arange(count) + 1)


@cache
def _smoothing(count: int, parts: int) -> Float[NDArray, "nodes samples"]:
    """The matrix from a cell's samples to the values of their filtered Legendre series at its nodes."""
    s, weights = gauss(count, parts)
    terms = 2 * count
    series = _legendre(2 * s - 1, terms).T * weights
    matrix = _legendre(2 * gauss(count)[0] - 1, terms) * low_pass(np.arange(terms) / count) @ series
    # The rule is not quite exact for the highest terms, but a constant must stay as it is.
    return matrix / matrix.sum(1, keepdims=True)
