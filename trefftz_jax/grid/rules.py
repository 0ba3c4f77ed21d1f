"""Gauss rules along the axes of a grid, for integrals of ψ or |ψ|² against any function."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Shaped
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from .._tracing import AnyArray, as_known, held_fixed, is_traced, namespace
from ..mesh.quadrature import gauss
from .arrays import outer
from .motion import Motion
from .waves import WaveAxis

# In the middle of an interval, Gauss points lie π/2 times as far apart as evenly spaced ones. So this many
# for each node of an axis of waves, and a few spare ones, integrate the product of any two of its modes.
_PER_NODE = 1.6
_SPARE = 6
_HIGHEST_ORDER = 48


class LineRule(NamedTuple):
    """A composite Gauss rule with `order` points on each interval between the `edges`."""

    edges: Float[AnyArray, " edges"]
    order: int

    @classmethod
    def of(cls, motion: Motion, j: int, breaks: Float[NDArray, " breaks"]) -> "LineRule":
        """The rule for the part of axis j that lies in the domain. No interval crosses the `breaks`."""
        axis = motion.grid.axes[j]
        edges, counts = axis.panels
        order = int(counts.max()) + 2
        if isinstance(axis, WaveAxis):
            pieces = int(np.ceil(_PER_NODE * axis.count / (_HIGHEST_ORDER - _SPARE)))
            order = int(np.ceil(_PER_NODE * axis.count / pieces)) + _SPARE
            edges = np.linspace(axis.low, axis.high, pieces + 1)
        # A break that is already a cell edge is not added again, since the cells do not move there.
        breaks = np.setdiff1d(breaks[(breaks > edges[0]) & (breaks < edges[-1])], edges)
        # ψ is continuous where the cells move, so no derivative needs the rule to move with them.
        edges = as_known(held_fixed(motion.placed(j, edges)))
        return cls(namespace(edges).sort(namespace(edges).append(edges, breaks)), order)

    def extended(self, low: float, high: float) -> "LineRule":
        """The rule extended to the sides of the domain, by intervals that double in width."""
        shares = np.array([1, 3, 7]) / 7
        first, last = self.edges[0], self.edges[-1]
        pieces = first + (low - first) * shares[::-1], self.edges, last + (high - last) * shares
        edges = namespace(pieces).concatenate(pieces)
        return self._replace(edges=edges if is_traced(edges) else np.unique(edges))

    @property
    def _widths(self) -> Float[AnyArray, "intervals 1"]:
        return (self.edges[1:] - self.edges[:-1])[:, None]

    def points(self, parts: int = 1) -> Float[AnyArray, " points"]:
        return (self.edges[:-1, None] + self._widths * gauss(self.order, parts)[0]).ravel()

    def weights(self, parts: int = 1) -> Float[AnyArray, " points"]:
        return (self._widths * gauss(self.order, parts)[1]).ravel()

    @property
    def size(self) -> int:
        return (len(self.edges) - 1) * self.order


def weighted(
    values: Shaped[AnyArray, "*fine"], rules: Sequence[LineRule], parts: int
) -> Inexact[AnyArray, "*points"]:
    """Quadrature weights at the rules' points for ∫ f g, where g is smooth.

    `values` are those of f on the finer rule, which cuts each interval into `parts`. f may have jumps, since
    only its moments against each interval's polynomials are used.
    """
    xp = namespace(values)
    for j, rule in enumerate(rules):
        place = j - len(rules)
        if parts > 1 and values.shape[place] > 1:
            lines = xp.moveaxis(values, place, -1)
            fitted = lines.reshape(-1, parts * rule.order) @ _best_polynomial(rule.order, parts)
            values = xp.moveaxis(fitted.reshape(*lines.shape[:-1], -1), -1, place)
    return values * outer([rule.weights() for rule in rules])


@cache
def _best_polynomial(order: int, parts: int) -> Float[NDArray, "fine order"]:
    """The matrix from samples on an interval's `parts` to their L2 projection at its own Gauss points."""
    (fine, weights), own = gauss(order, parts), gauss(order)[0]
    series = legvander(2 * fine - 1, order - 1) * weights[:, None] * (2 * np.arange(order) + 1)
    return series @ legvander(2 * own - 1, order - 1).T
