"""The quadrature orders that a basis needs on a mesh."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from .._aliases import Scalar
from .._tracing import AnyArray, classify, eagerly, namespace, take
from .._tracing.arguments import count
from ..basis import Basis, Reach
from ..basis.protocol import complete
from ..mesh.quadrature import order_for
from .domain import Domain
from .sharing import Classes, factors

_DIGITS = 12
# If some values are traced, and so unknown, an order n is raised to √(n² + m²), with this margin m for 1D, 2D
# and 3D. The margins are heuristics.
_MARGIN = 20, 10, 5
# Even a basis that hardly varies is given the order for this phase.
_LEAST_PHASE = 0.3
# An order above this points to inputs in mixed units.
_MOST_NEEDED = 1e6
# The limit on a user's `quadrature`. A Gauss rule of a higher order takes minutes to find.
_MOST_GIVEN = 5000
# A curved map raises the degree of what is integrated. Fitted to the balance of probability on a disc.
_CURVED = 1.2


class Orders(NamedTuple):
    """Gauss points along each axis of a cell, and in time."""

    space: tuple[int, ...]
    time: int

    def finer(self, extra: int) -> "Orders":
        return Orders(tuple(n + extra for n in self.space), self.time + extra)


def needed(
    domain: Domain, classes: Classes, basis: Basis, duration: Scalar, digits: float, mimic: float = 1.0
) -> Float[AnyArray, "d+1"]:
    """The orders (space…, time), not rounded, that integrate products of the functions to `digits` digits.

    `mimic` scales the polynomial degree that the basis's reach states.
    """
    cells = domain.cells(classes.first, basis, duration)
    whole = complete(basis, cells)
    xp = namespace(cells, whole[:4])

    def in_space(reach: Reach, radius: Float[AnyArray, " classes"]) -> Scalar:
        phase = 2 * reach.wavenumber * radius
        decay = 2 * reach.decay * radius + phase * abs(cells.stretch.imag).max(-1)
        return order_for(xp.maximum(phase, _LEAST_PHASE), decay, mimic * reach.degree, digits).max()

    if factors.splits(basis, domain):
        lines = [basis.along(cells, axis) for axis in range(domain.dim)]
        space = [in_space(complete(f, own), own.radius[:, 0]) for f, own in zip(basis.factors, lines)]
    else:
        radius = domain.diameters(classes.first) / 2 if domain.topology.axes is None else cells.radius.max(-1)
        space = [in_space(whole, radius) * (_CURVED if domain.topology.is_curved else 1)] * domain.dim

    # Only a cell's own frequencies and its neighbours' meet on a face.
    assert whole.frequencies is not None and whole.time_degree is not None
    pairs = _neighbouring_classes(domain, classes)
    low, high = (take(xp.broadcast_to(end, classes.first.shape), pairs) for end in whole.frequencies)
    phase = (high.max(1) - low.min(1)).max() * duration / 2
    time = order_for(xp.maximum(phase, _LEAST_PHASE), 0.0, mimic * whole.time_degree, digits)
    return xp.stack([*space, time])


def _neighbouring_classes(domain: Domain, classes: Classes) -> Int[NDArray, "pairs 2"]:
    """The pairs of classes that meet on some face. On an outer face a class meets itself."""
    cells = domain.topology.face_cells
    pairs = classes.of[np.where(cells < 0, cells[:, :1], cells)]
    return pairs[classify(pairs @ [len(classes.first), 1])[1]]


def choose(domain: Domain, classes: Classes, basis: Basis, duration: float, guessed: bool) -> Orders:
    """The orders for concrete values. If some of these are `guessed`, the orders get a margin."""
    with eagerly(), np.errstate(invalid="ignore"):
        orders = np.asarray(needed(domain, classes, basis, duration, _DIGITS))
    if not np.isfinite(orders).all():
        raise ValueError("The potential is NaN or infinite at the centre of some cell. Give finite values.")
    if orders.max() > _MOST_NEEDED:
        raise ValueError(
            f"A cell or a slab holds some {orders.max():.0e} wavelengths or periods of the basis. Check that "
            "lengths, times, V, `mass` and `hbar` belong to one system of units; or use more cells and steps."
        )
    *space, time = np.ceil(np.hypot(orders, _MARGIN[domain.dim - 1] * guessed)).astype(int).tolist()
    return Orders(tuple(space), time)


def given(quadrature: int | Sequence, dim: int, split: bool) -> Orders:
    """The user's `quadrature`: one order, or (space, time), with perhaps an order per axis."""
    if not isinstance(quadrature, tuple | list):
        quadrature = quadrature, quadrature
    if len(quadrature) != 2 or np.shape(quadrature[0]) not in ((), (dim,)):
        raise ValueError(
            f"quadrature must be a number of Gauss points, or (space, time), where space is one number "
            f"or {dim}; not {quadrature!r}."
        )
    orders = *np.broadcast_to(quadrature[0], dim).tolist(), quadrature[1]
    *space, time = (count(n, "A quadrature order", most=_MOST_GIVEN) for n in orders)
    return Orders(tuple(space) if split else (max(space),) * dim, time)
