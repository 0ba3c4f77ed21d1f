"""Gauss rules along the axes of a grid, for integrals of ψ or |ψ|² against any function."""

from collections.abc import Sequence
from functools import cache
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace
from ..mesh.quadrature import gauss
from .arrays import lying
from .axis import Axis
from .waves import WaveAxis

# Gauss points lie π/2 times as far apart in the middle of a piece as even ones would. So with this many for
# each node of an axis of waves, and some to spare, they integrate the product of any two of its modes.
_PER_NODE = 1.6
_SPARE = 6
_HIGHEST_ORDER = 48


class LineRule(NamedTuple):
    """The Gauss rule of one `order` on each of the pieces between some `edges`."""

    edges: NDArray
    order: int

    @classmethod
    def of(cls, axis: Axis, breaks: NDArray) -> "LineRule":
        """For the part of the axis that lies in the domain. No piece reaches across one of the `breaks`."""
        edges, counts = axis.panels
        order = int(counts.max()) + 2
        if isinstance(axis, WaveAxis):
            pieces = int(np.ceil(_PER_NODE * axis.count / (_HIGHEST_ORDER - _SPARE)))
            order = int(np.ceil(_PER_NODE * axis.count / pieces)) + _SPARE
            edges = np.linspace(axis.low, axis.high, pieces + 1)
        return cls(np.union1d(edges, breaks[(breaks > edges[0]) & (breaks < edges[-1])]), order)

    def extended(self, low: float, high: float) -> "LineRule":
        """Out to the sides of the domain, with pieces that grow as they go."""
        shares = np.array([1, 3, 7]) / 7
        first, last = self.edges[[0, -1]]
        beyond = np.append(first + (low - first) * shares, last + (high - last) * shares)
        return self._replace(edges=np.union1d(self.edges, beyond))

    def points(self, parts: int = 1) -> NDArray:
        return (self.edges[:-1, None] + np.diff(self.edges)[:, None] * gauss(self.order, parts)[0]).ravel()

    def weights(self, parts: int = 1) -> NDArray:
        return np.outer(np.diff(self.edges), gauss(self.order, parts)[1]).ravel()

    @property
    def size(self) -> int:
        return (len(self.edges) - 1) * self.order


def weighted(values: AnyArray, rules: Sequence[LineRule], parts: int) -> AnyArray:
    """Weights at the rules' points for ∫ f g, where g is smooth, from f at the points of so many `parts`.

    f may have jumps, since only its moments against each piece's polynomials enter.
    """
    xp = namespace(values)
    for j, rule in enumerate(rules):
        place = j - len(rules)
        if parts > 1 and values.shape[place] > 1:
            lines = xp.moveaxis(values, place, -1)
            fitted = lines.reshape(-1, parts * rule.order) @ _best_polynomial(rule.order, parts)
            values = xp.moveaxis(fitted.reshape(*lines.shape[:-1], -1), -1, place)
    return values * prod(lying(rule.weights(), j - len(rules)) for j, rule in enumerate(rules))


@cache
def _best_polynomial(order: int, parts: int) -> NDArray:
    """From samples in so many parts of a piece to the values of their best polynomial at its Gauss points."""
    (fine, weights), own = gauss(order, parts), gauss(order)[0]
    series = legvander(2 * fine - 1, order - 1) * weights[:, None] * (2 * np.arange(order) + 1)
    return series @ legvander(2 * own - 1, order - 1).T
