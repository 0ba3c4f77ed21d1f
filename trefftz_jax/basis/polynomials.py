"""Polynomial solutions, and their extension to potentials that vary within a cell."""

from collections.abc import Mapping, Sequence
from math import comb
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int
from numpy.typing import ArrayLike, NDArray

from .._aliases import CellLabels
from .._tracing import AnyArray, namespace, replaced
from .._tracing.arguments import count, numbers
from ..mesh import Topology
from ..mesh.labels import cell_labels, table
from .embedded import Embedded
from .full_space import FullPolynomialSpace
from .legendre import exponents, products, recurrence
from .protocol import MOST_DEGREE, Cell, FunctionMask, MaskedBasis, Prepared, Reach, check_functions
from .waves import exp_once

# The polynomials are shifted in imaginary time by this over the degree. That turns monomials into Hermite
# polynomials that oscillate across the cell, and are far better conditioned. The value is a heuristic, but
# result files depend on it.
_IMAGINARY_TIME = 0.4
# In 1D samples of V are cheap, so by default each cell is cut into this many parts to integrate it.
_PARTS_IN_1D = 8


class Polynomials(MaskedBasis):
    """Every solution that is a polynomial of total `degree` in space at some time.

    For constant V they are e^{−iVt} times products of H₀ = 1, H₁ = x, Hⱼ₊₁ = x Hⱼ + 2ijat Hⱼ₋₁. Degree 2p
    converges like plane waves of order p. If the potential or the mass is a function, or the mass is
    `Anisotropic`, the basis consists of the same number of polynomials in space and time that solve the
    equation weakly. Their remaining defect goes into the form as a volume term.

    Args:
        degree: The total degree: one number, one per cell, or a dict by region. The attribute `degree` is the
            highest.
        carrier: A wavevector k₀ (a number in 1D). The polynomials are then multiplied by exp(i k₀·x).
        energies: A range (low, high). The polynomials are then multiplied by exp(−iEt/ħ), where E is the
            energy in that range which is nearest to V. So a high wall or a deep well does not shorten the
            steps. With components there may be a range for each.
    """

    follows_potential: ClassVar[bool] = True

    degree: int = eqx.field(static=True)
    carrier: Inexact[AnyArray, "*d"]
    energies: Float[AnyArray, "*components 2"]
    _degrees: tuple | None = eqx.field(static=True, repr=False)
    """If they differ: the degree of each cell, or pairs of a region and its degree."""
    requested_parts: int | None = eqx.field(static=True, repr=False)
    """The `profile_parts` that an automatic solve has asked for."""

    def __init__(
        self,
        degree: int | Sequence[int] | Int[AnyArray, " cells"] | Mapping[str, int],
        carrier: ArrayLike | None = None,
        *,
        energies: ArrayLike | None = None,
    ) -> None:
        self.carrier = None if carrier is None else numbers(carrier, "carrier")
        self.energies = None if energies is None else numbers(energies, "energies", real=True)
        if energies is not None and (self.energies.shape[-1:] != (2,) or self.energies.ndim > 2):
            raise ValueError(f"energies must be a pair (low, high), not {energies!r:.60}.")
        self.requested_parts = None
        if isinstance(degree, Mapping) and degree:
            by_region = {str(name): count(n, f"degree[{name!r}]") for name, n in degree.items()}
            self._degrees = tuple(sorted(by_region.items()))
            self.degree = max(by_region.values())
        elif not isinstance(degree, int | Mapping) and np.ndim(degree) == 1 and len(degree):
            self._degrees = tuple(count(n, "Each cell's degree") for n in degree)
            self.degree = max(self._degrees)
        else:
            self._degrees = None
            self.degree = count(degree, "The degree")
        count(self.degree, "The degree", most=MOST_DEGREE)

    @property
    def given_degree(self) -> int | Int[NDArray, " cells"] | dict[str, Int[NDArray, ""]]:
        """The degree in the form in which it was given: one number, one per cell, or a dict by region."""
        if self._degrees is None:
            return self.degree
        if isinstance(self._degrees[0], tuple):
            return {name: np.array(n) for name, n in self._degrees}
        return np.array(self._degrees)

    def label_cells(self, topology: Topology) -> CellLabels:
        """Each cell's label is the amount by which its degree is below the highest."""
        check_functions(comb(self.degree + topology.dim, topology.dim))
        if self.carrier is not None and (self.carrier.ndim > 1 or self.carrier.size != topology.dim):
            raise ValueError(f"carrier has shape {self.carrier.shape}. Give {topology.dim} component(s).")
        if self._degrees is None:
            return super().label_cells(topology)
        degrees = self.given_degree
        return self.degree - table(degrees)[cell_labels(degrees, topology, "degree")]

    def active_functions(self, labels: CellLabels, dim: int, fewer: int) -> FunctionMask:
        degrees = self.degree - fewer - labels * (self._degrees is not None)
        return exponents(dim, self.degree).sum(1) <= degrees[:, None]

    def of_component(self, j: int) -> "Polynomials":
        if np.ndim(self.energies) < 2:
            return self
        if j >= len(self.energies):
            raise ValueError(
                f"energies has {len(self.energies)} ranges. Give one, or one for each component."
            )
        return replaced(self, energies=self.energies[j])

    def without_masks(self) -> "Polynomials":
        return replaced(self, _degrees=None, requested_parts=None)

    def profile_parts(self, dim: int) -> int:
        return self.requested_parts or (_PARTS_IN_1D if dim == 1 else 1)

    @property
    def least_points(self) -> int:
        return self.degree + 1

    @property
    def wall_energy(self) -> Float[AnyArray, ""] | None:
        return None if self.energies is None else self.energies.max()

    def _frequency(self, potential: Inexact[AnyArray, "*cells"], cell: Cell) -> Float[AnyArray, "*cells"]:
        """The real frequency ω₀ of the factor exp(−iω₀t) on the polynomials."""
        frequency = potential.real
        if self.carrier is not None:
            squares = (self.carrier * self.carrier).real
            kinetic = cell.a * squares.sum() if cell.a_along is None else (cell.a_along * squares).sum(-1)
            frequency = frequency + kinetic
        if self.energies is None:
            return frequency
        xp = namespace(frequency, self.energies)
        return xp.clip(frequency, self.energies.min() / cell.hbar, self.energies.max() / cell.hbar)

    def prepare(self, cell: Cell) -> Cell | Embedded:
        if cell.profile is None:
            return cell
        mean = cell.profile.weights @ cell.profile.potential / cell.profile.weights.sum()
        return Embedded.on(cell, self.degree, self._wavevector, self._frequency(mean, cell))

    @property
    def _wavevector(self) -> Inexact[AnyArray, " d"] | None:
        return None if self.carrier is None else self.carrier.ravel()

    def full_space(self, prepared: Embedded, cell: Cell) -> FullPolynomialSpace:
        """The space of all polynomials in space and time on a prepared cell."""
        return FullPolynomialSpace(prepared.kinetic(cell, self.degree, self._wavevector))

    def in_volume(
        self, offsets: Float[Array, "q d"], cell: Embedded
    ) -> tuple[Float[Array, "q n"], Complex[AnyArray, " q"] | None]:
        """A cell's real polynomials in space, and the wave that multiplies them, if any."""
        values = cell.polynomials(offsets, self.degree)
        if self.carrier is None and cell.gauge is None:
            return values, None
        return values, self._carrier_wave(offsets * cell.stretch) * cell.gauge_at(offsets, self.degree)

    def on_sides(
        self, offsets: Float[Array, "q d"], normals: Float[Array, "q d"], cell: Embedded
    ) -> tuple[Inexact[Array, "q n"], Inexact[Array, "q n"]]:
        """The polynomials times that wave, and their fluxes along the normals divided by `Cell.a`."""

        def at(x: Inexact[Array, " d"]) -> Inexact[Array, " n"]:
            return self._carrier_wave(x) * cell.in_space(x, self.degree) @ cell.start

        x = offsets * cell.stretch
        if cell.gradient is None:
            return jax.jvp(jax.vmap(at), (x,), (normals.astype(x.dtype),))
        u = jax.vmap(at)(x)
        return u, jnp.einsum("qd,dqn->qn", normals, u @ cell.gradient)

    def _carrier_wave(self, x: Inexact[AnyArray, "*points d"]) -> Complex[AnyArray, "*points"] | int:
        """The carrier wave at some points, or 1 if there is none."""
        return 1 if self.carrier is None else exp_once(1j * (self.carrier.ravel() * x).sum(-1))

    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], cell: Prepared) -> Complex[Array, " n"]:
        if not isinstance(cell, Cell):
            return self._carrier_wave(x) * cell.values(x, t, self.degree)
        omega = cell.potential
        drifted = x
        if self.carrier is not None:
            omega = omega + cell.a * (self.carrier * self.carrier).sum()
            drifted = x - 2 * cell.a * self.carrier.ravel() * t
        scale = jax.lax.stop_gradient(cell.radius * cell.stretch)
        z = 2j * cell.a * t / scale**2 - _IMAGINARY_TIME / self.degree
        polynomials = products(recurrence(drifted / scale + 0 * z, z, np.arange(self.degree)))
        return exp_once(-1j * omega * t) * self._carrier_wave(x) * polynomials

    def linear_combinations(
        self, x: Inexact[Array, "q d"], t: Float[Array, " #m"], cell: Prepared, c: Complex[Array, "m n"]
    ) -> Complex[Array, "m q"]:
        if isinstance(cell, Cell):
            return super().linear_combinations(x, t, cell, c)
        return self._carrier_wave(x) * cell.combined(x, t, c, self.degree)

    def reach(self, cell: Cell) -> Reach:
        omega = self._frequency(cell.potential, cell)
        if self.carrier is None:
            return Reach(0.0, self.degree, 0.0, (omega, omega))
        k = self.carrier.ravel()
        wavenumber, decay = (namespace(k).sqrt((part**2).sum() + 1e-300) for part in (k.real, k.imag))
        return Reach(wavenumber, self.degree, decay, (omega, omega), self.degree)

    def __repr__(self) -> str:
        with np.printoptions(threshold=20):
            degree = jax.tree.map(lambda n: n if np.ndim(n) else int(n), self.given_degree)
            options = {"carrier": self.carrier, "energies": self.energies}
            given = [f", {name}={value}" for name, value in options.items() if value is not None]
            return f"Polynomials({degree}{''.join(given)})"
