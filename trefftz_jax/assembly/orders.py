"""The quadrature orders that a basis needs on a mesh."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._host import namespace, take
from .._values import count
from ..basis import Basis, Product
from ..basis.product import along, complete
from ..quadrature import order_for
from .domain import Domain
from .plan import Plan


class Orders(NamedTuple):
    """Gauss points along each axis of a cell, and in time."""

    space: tuple[int, ...]
    time: int

    def finer(self, extra: int) -> "Orders":
        return Orders(tuple(n + extra for n in self.space), self.time + extra)


def needed(domain: Domain, plan: Plan, basis: Basis, duration: Any, digits: float, mimic: float = 1.0) -> Any:
    """The orders (space…, time), not rounded, for `digits` digits. `mimic` scales the basis's degree."""
    first = plan.cells.first
    cells = domain.cells(first, basis, duration)
    whole = complete(basis, cells)
    xp = namespace(cells, whole[:4])

    def in_space(reach: Any, radius: Any) -> Any:
        phase = 2 * reach.wavenumber * radius
        decay = 2 * reach.decay * radius + phase * abs(cells.stretch.imag).max(-1)
        return order_for(xp.maximum(phase, 0.3), decay, mimic * reach.degree, digits).max()

    if plan.split:
        assert isinstance(basis, Product)
        space = [
            in_space(complete(f, along(cells, j)), cells.radius[:, j]) for j, f in enumerate(basis.factors)
        ]
    else:
        radius = domain.diameters(first) / 2 if domain.topology.axes is None else cells.radius.max(-1)
        space = [in_space(whole, radius)] * domain.dim

    # Only a cell's own frequencies and its neighbours' meet on a face.
    pairs = [np.arange(len(first))[:, None].repeat(2, 1)]
    for part in (part for part in plan.parts if part.label < 0):
        pairs.append(plan.cells.of[part.cells[part.classes.first]])
    low, high = (take(xp.broadcast_to(end, first.shape), np.concatenate(pairs)) for end in whole.frequencies)  # type: ignore[union-attr]
    phase = (high.max(1) - low.min(1)).max() * duration / 2
    return xp.stack([*space, order_for(xp.maximum(phase, 0.3), 0.0, mimic * whole.time_degree, digits)])  # type: ignore[operator]


def choose(domain: Domain, plan: Plan, basis: Basis, duration: float, guessed: bool) -> Orders:
    """The orders for concrete values; with room to grow if some of these are `guessed`."""
    with jax.ensure_compile_time_eval():
        orders = np.asarray(needed(domain, plan, basis, duration, 12))
    if not np.isfinite(orders).all():
        raise ValueError("The potential is NaN or infinite at the centre of some cell. Give finite values.")
    room = (20, 10, 5)[domain.dim - 1] * guessed
    *space, time = np.ceil(np.hypot(orders, room)).astype(int).tolist()
    return Orders(tuple(space), time)


def given(quadrature: Any, dim: int, split: bool) -> Orders:
    """The user's `quadrature`: one order, or (space, time), with perhaps an order per axis."""
    if not isinstance(quadrature, tuple | list):
        quadrature = quadrature, quadrature
    if len(quadrature) != 2 or np.shape(quadrature[0]) not in ((), (dim,)):
        raise ValueError(
            f"quadrature must be a number of Gauss points, or (space, time), where space is one number "
            f"or {dim}; not {quadrature!r}."
        )
    space = [count(n, "A quadrature order") for n in np.broadcast_to(quadrature[0], dim).tolist()]
    return Orders(tuple(space) if split else (max(space),) * dim, count(quadrature[1], "A quadrature order"))
