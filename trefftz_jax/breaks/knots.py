"""How the nodes of one axis move.

A *knot* is a node that is either pinned or anchored to a break. The shifts of all other nodes are
interpolated linearly between those of the knots.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Num
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace, take
from .anchors import Anchor
from .axes import Nodes
from .crossings import located, with_derivatives
from .formulas import Formula


class Knots(NamedTuple):
    """The nodes along one axis that are pinned or anchored.

    Attributes:
        nodes: All nodes of the axis.
        numbers: The indices of the knots among them.
        anchors: The anchors of the knots that are not pinned.
        points: Where the anchors are for the present inputs, as an array for each formula.
        zeros: How many zeros each anchor's switching function has for the present inputs.
    """

    axis: int
    nodes: Nodes
    numbers: Int[NDArray, " knots"]
    anchors: list[Anchor]
    points: list[Float[AnyArray, "_ arity"]]
    zeros: Int[AnyArray, " anchors"]

    @classmethod
    def of(
        cls, axis: int, nodes: Nodes, anchors: dict[int, Anchor], formulas: dict[str, Formula]
    ) -> "Knots | None":
        """Locate the anchors for the present inputs. Returns None if no node is free to follow its anchor."""
        free = [anchors[node] for node in sorted(anchors) if not nodes.is_pinned[node]]
        if not free:
            return None
        points, zeros = [], []
        for key, members in _by_formula(free).items():
            _, _, functions, ranks, _, before = map(np.array, zip(*(free[j] for j in members)))
            starts = before * (np.arange(before.shape[1]) != axis)
            found = located(formulas[key].without_derivatives(), axis, starts, functions, ranks)
            points.append(found[0])
            zeros.append(found[1])
        numbers = np.union1d(np.flatnonzero(nodes.is_pinned), [own.node for own in free]).astype(int)
        return cls(axis, nodes, numbers, free, points, _in_order(zeros, free))

    @property
    def chosen(self) -> Float[NDArray, " knots"]:
        """Where the knots were when they were chosen."""
        return self.nodes.chosen[self.numbers]

    @property
    def is_anchored(self) -> Bool[NDArray, " knots"]:
        return ~self.nodes.is_pinned[self.numbers]

    def shifts(self, formulas: dict[str, Formula]) -> Float[AnyArray, " knots"]:
        """How far each knot must move from its present place.

        All shifts are NaN if two knots would meet or cross, or if the number of breaks has changed.
        """
        present = take(self.nodes.present, self.numbers)
        moves, counts = self._moves_of_anchors(formulas), self.zeros
        xp = namespace(moves, present, counts)
        row = np.maximum(np.cumsum(self.is_anchored) - 1, 0)
        # A break that has left the axis no longer needs its node.
        is_held = ~self.is_anchored | (counts[row] > 0)
        shifts = xp.where(self.is_anchored & is_held, self.chosen + moves[row] - present, 0)
        shifts = _between(self.chosen, shifts, is_held)
        are_alike = ((counts == 0) | (counts == np.array([own.zeros for own in self.anchors]))).all()
        return shifts * xp.where(are_alike & (xp.diff(present + shifts) > 0).all(), 1, np.nan)

    def _moves_of_anchors(self, formulas: dict[str, Formula]) -> Float[AnyArray, " anchors"]:
        """How far each anchor's break has moved since the nodes were chosen, with its derivatives."""
        places = []
        for (key, members), points in zip(_by_formula(self.anchors).items(), self.points):
            formula, functions = formulas[key], np.array([self.anchors[j].function for j in members])
            places.append(points[:, self.axis])
            if formula.moving.any():
                static = dict(switching=formula.switching, axis=self.axis)
                places[-1] = with_derivatives(formula.inputs, points, functions, **static, quick=True)
        return _in_order(places, self.anchors) - np.array([own.point[self.axis] for own in self.anchors])

    def interpolated(
        self, values: Float[AnyArray, " knots"], places: Float[NDArray, " places"]
    ) -> Float[AnyArray, " places"]:
        """Interpolate `values` at the knots linearly to nodes that were chosen at `places`."""
        return namespace(values).interp(places, self.chosen, values)


def _by_formula(anchors: list[Anchor]) -> dict[str, list[int]]:
    """For each formula's key, the indices of its anchors in the list."""
    keys = sorted({own.key for own in anchors})
    return {key: [j for j, own in enumerate(anchors) if own.key == key] for key in keys}


def _in_order(parts: list[Num[AnyArray, " _"]], anchors: list[Anchor]) -> Num[AnyArray, " anchors"]:
    """Join arrays, one for each formula, into a single array in the order of the anchors."""
    return take(
        namespace(parts).concatenate(parts), np.argsort(np.concatenate([*_by_formula(anchors).values()]))
    )


def _between(
    places: Float[NDArray, " knots"], values: Float[AnyArray, " knots"], is_known: Bool[AnyArray, " knots"]
) -> Float[AnyArray, " knots"]:
    """Replace the values that are not known by linear interpolation between their known neighbours."""
    xp = namespace(values, is_known)
    running_maximum = jax.lax.cummax if xp is jnp else np.maximum.accumulate
    numbers = np.arange(len(places))
    before = running_maximum(numbers * is_known)
    after = numbers[-1] - running_maximum(numbers * is_known[::-1])[::-1]
    low, high = (xp.asarray(places)[own] for own in (before, after))
    share = (places - low) / xp.where(is_known, 1, high - low)
    return values[before] + share * (values[after] - values[before])
