"""Waves whose total energies cover a band."""

from math import factorial
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from .._aliases import CellLabels
from .._tracing import AnyArray, concrete, namespace
from .._tracing.arguments import count, number, numbers
from ..mesh import Topology
from .protocol import MOST_FUNCTIONS, Cell, FunctionMask, MaskedBasis, Prepared, Reach, check_functions
from .waves import Waves, even_directions, safe_sqrt

# The Taylor coefficients of cos(kx) and sin(kx)/kx in powers of (kx)².
_SERIES = np.array([[(-1) ** j / factorial(2 * j + odd) for odd in (0, 1)] for j in range(6)])
# Those series are used where |k · radius|² is below this. It is not a round number, so that with round inputs
# the choice does not depend on round-off.
_SERIES_LIMIT = 0.0099
# The quadrature resolves at most this many decay lengths in a cell's radius. In a higher wall the probability
# is too small to matter.
_MOST_DECAY = 2000.0


class EnergyWindow(MaskedBasis):
    """Waves at `n` total energies (V included) that cover [low, high], evanescent where E < V.

    All cells share the frequencies, so cells can span many wavelengths and slabs many periods, and a
    high barrier costs nothing. There are 2n functions in 1D.

    Args:
        low: The lowest energy.
        high: The highest.
        n: The number of energies.
        directions: In 2D and 3D, the directions per energy; by default 2n + 2 and (n + 2)².
        spacing: The energies are Chebyshev points, or evenly spaced with `"even"`, in √E where `low`
            is positive and else in E. Even spacing wins when each cell holds many wavelengths.
    """

    low: Float[AnyArray, ""]
    high: Float[AnyArray, ""]
    n: int = eqx.field(static=True)
    directions: int | None = eqx.field(static=True)
    spacing: str = eqx.field(static=True)
    _listed: Float[AnyArray, " n"] | None
    """The energies, if they were given one by one. `low` and `high` are then None."""

    def __init__(
        self,
        low: float | Float[AnyArray, ""],
        high: float | Float[AnyArray, ""],
        n: int,
        *,
        directions: int | None = None,
        spacing: str = "chebyshev",
    ) -> None:
        self.low = number(low, "low", real=True)
        self.high = number(high, "high", real=True)
        width = concrete(self.high - self.low)
        if width is not None and (width < 0).any():
            raise ValueError(f"The window's low ({low}) is above its high ({high}). Swap them.")
        self.n = count(n, "The number of energies n", most=MOST_FUNCTIONS // 2)
        self.directions = None if directions is None else count(directions, "directions", 2, MOST_FUNCTIONS)
        if spacing not in ("chebyshev", "even"):
            raise ValueError(f'spacing must be "chebyshev" or "even", not {spacing!r}.')
        self.spacing = spacing
        self._listed = None

    @classmethod
    def at(cls, energies: ArrayLike, *, directions: int | None = None) -> Self:
        """Waves at just these energies, each of which is a parameter."""
        listed = numbers(energies, "energies", real=True)
        if listed.ndim != 1 or not listed.size:
            raise ValueError(f"energies must be a list of numbers, but it has shape {listed.shape}.")
        return cls(0, 0, len(listed), directions=directions).with_fields(low=None, high=None, _listed=listed)

    @property
    def energies(self) -> Float[Array, " n"]:
        """The energies of the waves."""
        if self._listed is not None:
            return self._listed
        if self.spacing == "even" and self.n > 1:
            s = np.linspace(0, 1, self.n)
        else:
            s = (1 - np.cos(np.pi * (np.arange(self.n) + 0.5) / self.n)) / 2
        xp, positive = namespace(self), (self.low > 0) & (self.high > 0)
        low, high = (xp.sqrt(xp.where(positive, end, 1.0)) for end in (self.low, self.high))
        return xp.where(positive, (low + (high - low) * s) ** 2, self.low + (self.high - self.low) * s)

    def __repr__(self) -> str:
        options = f", directions={self.directions}" * bool(self.directions)
        options += ", spacing='even'" * (self.spacing == "even")
        if self._listed is not None:
            return f"{type(self).__name__}.at({self._listed}{options})"
        return f"{type(self).__name__}({self.low}, {self.high}, {self.n}{options})"

    def _direction_count(self, dim: int) -> int:
        return 2 if dim == 1 else self.directions or (2 * self.n + 2 if dim == 2 else (self.n + 2) ** 2)

    def label_cells(self, topology: Topology) -> CellLabels:
        check_functions(self.n * self._direction_count(topology.dim))
        return super().label_cells(topology)

    def active_functions(self, labels: CellLabels, dim: int, fewer: int) -> FunctionMask:
        """All waves but those of the `fewer` highest energies."""
        active = np.repeat(np.arange(self.n) < self.n - fewer, self._direction_count(dim))
        return np.tile(active, (len(labels), 1))

    def prepare(self, cell: Cell) -> Prepared:
        """The `Waves` of the cell. In 1D they come with what `_in_space` needs for energies near V."""
        dim, omega = len(cell.radius), jnp.asarray(self.energies) / cell.hbar
        k_squared = (omega - cell.potential) / cell.a
        if dim > 1:
            directions = even_directions(dim, self._direction_count(dim))
            k = (safe_sqrt(k_squared)[:, None, None] * directions).reshape(-1, dim)
            return Waves.on(cell, k, jnp.repeat(omega, len(directions)))
        radius = jax.lax.stop_gradient(cell.radius[0])
        near_threshold = abs(k_squared) * radius**2 < _SERIES_LIMIT
        k = jnp.sqrt(jnp.where(near_threshold, 1 / radius**2, k_squared) + 0j)
        return (
            Waves.on(cell, k[:, None], omega),
            jnp.where(near_threshold, k_squared, 0),
            near_threshold,
            radius,
        )

    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], cell: Prepared) -> Complex[Array, " n"]:
        return self._in_space(x, cell) * self._in_time(t, cell)

    def linear_combinations(
        self, x: Inexact[Array, "q d"], t: Float[Array, " #m"], cell: Prepared, c: Complex[Array, "m n"]
    ) -> Complex[Array, "m q"]:
        in_time = jax.vmap(self._in_time, (0, None))(t, cell)
        return (c * in_time) @ jax.vmap(self._in_space, (0, None))(x, cell).T

    def _in_time(self, t: Float[Array, ""], cell: Prepared) -> Complex[Array, " n"]:
        return cell.in_time(t) if isinstance(cell, Waves) else jnp.repeat(cell[0].in_time(t), 2)

    def _in_space(self, x: Inexact[Array, " d"], cell: Prepared) -> Complex[Array, " n"]:
        if len(x) > 1:
            return cell.in_space(x)
        # The pair exp(±ikx) degenerates at E = V. cos kx and sin(kx)/k do not, and near there they
        # come from their series in k², which also keeps the derivative in E finite.
        waves, k_squared, near_threshold, radius = cell
        odd = np.array([False, True])
        pair = (waves.in_space(x)[:, None] + np.where(odd, -1, 1) * waves.in_space(-x)[:, None]) / 2
        series = jnp.where(odd, x[0] / radius, 1) * polyval(
            k_squared[:, None] * x[0] ** 2, _SERIES, tensor=False
        )
        return jnp.where(near_threshold[:, None], series, pair).ravel()

    def reach(self, cell: Cell) -> Reach:
        xp, dim = namespace(self, cell), cell.radius.shape[-1]
        ends = xp.stack([self.low, self.high]) if self._listed is None else self._listed
        low = ends.min() / cell.hbar
        high = ends.max() / cell.hbar
        loss = abs(cell.potential.imag)
        wavenumber, decay = (
            xp.sqrt((xp.maximum(excess, 0) + loss) / cell.a + 1e-300)
            for excess in (high - cell.potential.real, cell.potential.real - low)
        )
        decay = xp.minimum(decay, _MOST_DECAY / cell.radius.min(-1))
        m = self._direction_count(dim)
        degree = 2 * self.n - 2 + (1 if dim == 1 else m // 2 if dim == 2 else int(m**0.5))
        return Reach(wavenumber, degree, decay, (low, high))
