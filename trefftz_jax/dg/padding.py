"""Real cells between an open side and its absorbing layer, in which V, A and g go on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._tracing import AnyArray, namespace, replaced
from ..problem import Open, Problem

FOLLOWABLE = "potential", "vector_potential", "nonlinearity"
"""The terms that may go on behind an open side."""

# The slope with which the coordinate levels off, from 1 to 0. Three of its derivatives vanish at both ends,
# so it reflects hardly any of a wave that is much shorter than that stretch.
_SLOPE = np.polynomial.Polynomial([1, 0, 0, 0, -35, 84, -70, 20])
_LEVELLING = _SLOPE.integ()

_Distances = Float[AnyArray, "*points"]


class Padding(NamedTuple):
    """The padding behind one open side. Distances are measured outwards from that side.

    Attributes:
        widths: The widths of its cells.
        followed: Which of the `FOLLOWABLE` terms hold as the user wrote them, out to the distance `reach`.
            From there they level off, up to the layer. The other terms keep their values at the side.
        continued: For resonances, how deep into the scaled cells V is continued analytically.
        inset: For resonances, how far inside the side the scaling of the coordinate starts.
    """

    widths: tuple[float, ...] = ()
    followed: tuple[str, ...] = ()
    reach: float = 0.0
    continued: float = 0.0
    inset: float = 0.0

    @property
    def depth(self) -> float:
        return sum(self.widths)

    def levelled(self, distances: _Distances) -> tuple[_Distances, _Distances]:
        """The distances at which a followed term is sampled in place of these, and the slopes of that map."""
        return levelled(distances, self.reach, self.depth - self.reach)


Paddings = tuple[tuple[tuple[int, int], Padding], ...]
"""Pairs of an open side (axis, ±1) and its padding. Sides without one are left out."""


def levelled(distances: _Distances, reach: float, taper: float) -> tuple[_Distances, _Distances]:
    """Distances that stay as they are up to a `reach`, and level off over a `taper`; and their slopes."""
    xp = namespace(distances)
    if taper <= 1e-9 * reach:
        return xp.minimum(distances, reach), 1.0 * (distances < reach)
    share = xp.clip((distances - reach) / taper, 0, 1)
    further, slope = (xp.polyval(own.coef[::-1], share) for own in (_LEVELLING, _SLOPE))
    return xp.minimum(distances, reach) + taper * further, slope


def with_paddings(problem: Problem, paddings: Paddings) -> Problem:
    boundary = {
        name: replaced(condition, paddings=paddings) if isinstance(condition, Open) else condition
        for name, condition in problem.boundary.items()
    }
    return replaced(problem, boundary=boundary)


def paddings_of(problem: Problem) -> Paddings:
    """The paddings that have been chosen for a problem's open sides."""
    return next((own.paddings for own in problem.boundary.values() if isinstance(own, Open)), ())
