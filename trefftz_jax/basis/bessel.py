"""Circular waves in 2D."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from numpy.typing import ArrayLike

from .._aliases import CellLabels
from .._tracing import AnyArray, concrete, namespace
from .._tracing.arguments import count, numbers
from ..mesh import Topology
from .protocol import Basis, Cell, Reach

# The recurrence starts this far above the highest order, from a series of this many terms. Up to
# |kr| = _MOST_KR that series loses at most four digits to cancellation.
_DEPTH, _TERMS, _MOST_KR = 128, 36, 50.0

_ByRing = Inexact[Array, " k"]


class FourierBessel(Basis):
    """Jₗ(kr) exp(ilθ − i (a k² + V) t), in polar coordinates about the centre of each 2D cell.

    `FourierBessel(p)` has the wavenumber m + 1 and the orders l = −m, …, m on ring m = 0, …, p. Like
    `PlaneWaves(p)` it has (p + 1)² functions and converges like hᵖ, but it favours no direction.

    Args:
        p: The order.
        k: Other wavenumbers, real or complex: p + 1 of them, or any number with `orders`.
        orders: In place of `p`, the highest |l| for all of `k`, or for each.
    """

    k: Inexact[AnyArray, " rings"]
    orders: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, p: int | None = None, k: ArrayLike | None = None, *, orders: ArrayLike | None = None
    ) -> None:
        if (p is None) == (orders is None) or (p is None and k is None):
            raise ValueError("Give FourierBessel either an order p (with k, if any), or both k and orders.")
        if p is not None:
            orders = range(count(p, "The order p") + 1)
            k = np.arange(1.0, len(orders) + 1) if k is None else k
        self.k = numbers(k, "k")
        self.k = self.k if self.k.ndim else self.k[None]
        each = orders if isinstance(orders, Iterable) and np.ndim(orders) else [orders] * len(self.k)
        self.orders = tuple(count(order, "An entry of orders", 0) for order in each)
        if self.k.shape != (len(self.orders),) or not self.orders:
            raise ValueError(f"k has shape {self.k.shape}. Give {len(self.orders) or 'some'} wavenumbers.")

    def label_cells(self, topology: Topology) -> CellLabels:
        if topology.dim != 2:
            raise ValueError(f"FourierBessel is a 2D basis, but the mesh is {topology.dim}D.")
        k = concrete(self.k)
        farthest = 0.0 if k is None else abs(k).max() * np.linalg.norm(topology.extents, axis=1).max()
        if farthest > _MOST_KR:
            raise ValueError(
                f"kr reaches {farthest:.0f} within a cell, and FourierBessel is accurate up to "
                f"{_MOST_KR:.0f}. Use smaller cells, or EnergyWindow."
            )
        return super().label_cells(topology)

    def values(self, x: Inexact[Array, " 2"], t: Float[Array, ""], cell: Cell) -> Complex[Array, " n"]:
        # With w = k(x ± iy)/2, J±ₗ e^{±ilθ} = (±w)ˡ/l! · Fₗ(w₊w₋). No root or angle appears, so this is
        # smooth at the centre and holomorphic in x.
        k, top = jnp.asarray(self.k), max(self.orders)
        plus, minus = k * (x[0] + 1j * x[1]) / 2, k * (x[0] - 1j * x[1]) / 2
        radial = _entire_bessel(k**2 * (x[0] ** 2 + x[1] ** 2) / 4, top)
        powers = [jnp.ones((2, len(k)), plus.dtype)]
        for j in range(1, top + 1):
            powers.append(powers[-1] * jnp.stack([plus, -minus]) / j)
        ring = np.repeat(np.arange(len(k)), 2 * np.array(self.orders) + 1)
        order = np.concatenate([np.arange(-m, m + 1) for m in self.orders])
        in_space = (jnp.stack(powers) * radial[:, None])[abs(order), (order < 0) * 1, ring]
        return in_space * jnp.exp(-1j * (cell.a * k**2 + cell.potential) * t)[ring]

    def reach(self, cell: Cell) -> Reach:
        xp, degree = namespace(self.k), max(*self.orders, 2 * len(self.orders) - 2, 1)
        return Reach(xp.abs(self.k.real).max(), degree, xp.abs(self.k.imag).max())


def _entire_bessel(s: Inexact[Array, " k"], top: int) -> Inexact[Array, "orders k"]:
    """Fₗ(s) = l! Jₗ(z) / (z/2)ˡ at s = z²/4, for l = 0, …, `top`.

    At a high order the power series suffers little cancellation, and the recurrence down from there is
    stable.
    """
    start = top + _DEPTH
    orders = np.array([[start], [start + 1]], float)

    def horner(total: Inexact[Array, "2 k"], j: Float[AnyArray, ""]) -> tuple[Inexact[Array, "2 k"], None]:
        return 1 - total * s / (j * (orders + j)), None

    def down(
        pair: tuple[_ByRing, _ByRing], order: Float[AnyArray, ""]
    ) -> tuple[tuple[_ByRing, _ByRing], _ByRing]:
        below = pair[0] - pair[1] * s / (order * (order + 1))
        return (below, pair[0]), below

    high = jax.lax.scan(horner, jnp.ones((2, len(s)), s.dtype), np.arange(_TERMS, 0.0, -1))[0]
    low = jax.lax.scan(down, (high[0], high[1]), np.arange(start, top + 1.0, -1))[0]
    return jax.lax.scan(down, low, np.arange(top + 1.0, 0, -1))[1][::-1]
