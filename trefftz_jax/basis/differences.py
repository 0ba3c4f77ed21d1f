"""Newton's divided differences of 1D plane waves in k: the same span, without the cancellation.

By Opitz's formula, the differences f[k₀], f[k₀, k₁], … of any function are the first column of f(J),
where J has the wavenumbers on its diagonal and ones below. Here f(k) = exp(ikx) exp(−iak²t), and both
exponentials act on a vector by their Taylor series.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from .protocol import Cell
from .waves import Waves

# The Taylor series keep their digits up to these phases, k · radius and ak² · duration/2. On larger cells the
# plain waves are independent enough, and are used instead.
_SPACE_PHASE, _TIME_PHASE = 4.0, 12.0
# The exponential in time is applied in this many parts, and each series has at least this many terms.
_TIME_PARTS, _TERMS = 4, 28

_Vector = Complex[Array, " n"]


class Differences(NamedTuple):
    """One cell's functions: the divided differences if the cell is `small`, and else the plain `waves`.

    Attributes:
        nodes: The values of k · radius at which the differences are taken, smallest first.
        rate: a / radius², which turns a node's square into a frequency.
    """

    waves: Waves
    small: Bool[Array, ""]
    nodes: Inexact[Array, " n"]
    radius: Float[Array, ""]
    rate: Float[Array, ""]
    potential: Inexact[Array, ""]

    @classmethod
    def on(cls, cell: Cell, waves: Waves) -> "Differences":
        k, radius = waves.k[:, 0], jax.lax.stop_gradient(cell.radius[0])
        sizes = abs(jax.lax.stop_gradient(k))
        small = (sizes.max() * radius <= _SPACE_PHASE) & (
            cell.a * sizes.max() ** 2 * cell.duration <= 2 * _TIME_PHASE
        )
        nodes = jnp.where(small, k[jnp.argsort(sizes)] * radius, 0)
        return cls(waves, small, nodes, radius, jnp.where(small, cell.a / radius**2, 0), cell.potential)

    def values(self, x: Inexact[Array, " 1"], t: Float[Array, ""]) -> Complex[Array, " n"]:
        n = len(self.nodes)

        def times_j(v: _Vector) -> _Vector:
            return self.nodes * v + jnp.pad(v[:-1], (1, 0))

        def advance(_: int, v: _Vector) -> _Vector:
            return _exponential(
                lambda w: -1j * self.rate * t / _TIME_PARTS * times_j(times_j(w)), v, _TERMS + n // 2
            )

        in_time = jax.lax.fori_loop(0, _TIME_PARTS, advance, np.eye(n)[0] * jnp.exp(-1j * self.potential * t))
        differences = _exponential(lambda w: 1j * x[0] / self.radius * times_j(w), in_time, _TERMS + n)
        return jnp.where(self.small, differences, self.waves.in_space(x) * self.waves.in_time(t))


def _exponential(matrix: Callable[[_Vector], _Vector], v: _Vector, terms: int) -> _Vector:
    """exp(matrix) v, by Horner's rule."""
    return jax.lax.fori_loop(0, terms, lambda j, total: v + matrix(total) / (terms - j), v)
