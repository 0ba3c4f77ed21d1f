"""Polynomial solutions, and their extension to potentials that vary within a cell."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from numpy.typing import NDArray

from .._tracing import AnyArray, namespace, replaced
from .._tracing.arguments import count, numbers
from ..mesh import Topology
from ..mesh.labels import cell_labels, table
from .legendre import exponents, products, recurrence
from .propagator import Propagator
from .protocol import Basis, Cell, Reach

# A shift to imaginary time, of this over the degree, turns monomials into Hermite polynomials that
# oscillate across the cell, and are far better conditioned.
_SHIFT = 0.4


class Polynomials(Basis):
    """Every solution that is a polynomial of total `degree` in space at some time.

    For constant V they are e^{−iVt} times products of H₀ = 1, H₁ = x, Hⱼ₊₁ = x Hⱼ + 2ijat Hⱼ₋₁. Degree
    2p converges like plane waves of order p. If the potential is a function, they are exp(−itH) P,
    where H = −aΔ + ΠV on the polynomials P, and Π is the cell's L2 projection.

    Args:
        degree: The total degree: one number, one per cell, or a dict by region. The attribute `degree`
            is the highest.
        carrier: A wavevector k₀ (a number in 1D). The polynomials then ride on exp(i k₀·x).
    """

    _saved_as: ClassVar[str] = "polynomials"
    _follows_potential: ClassVar[bool] = True

    degree: int = eqx.field(static=True)
    carrier: Any
    _degrees: tuple | None = eqx.field(static=True, repr=False)
    """If they differ: the degree of each cell, or pairs of a region and its degree."""

    def __init__(self, degree: Any, carrier: Any = None) -> None:
        self.carrier = None if carrier is None else numbers(carrier, "carrier")
        if isinstance(degree, Mapping) and degree:
            by_region = {str(name): count(n, f"degree[{name!r}]") for name, n in degree.items()}
            self._degrees = tuple(sorted(by_region.items()))
            self.degree = max(by_region.values())
        elif np.ndim(degree) == 1 and len(degree):
            self._degrees = tuple(count(n, "Each cell's degree") for n in degree)
            self.degree = max(self._degrees)
        else:
            self._degrees = None
            self.degree = count(degree, "The degree")

    def _arguments(self) -> dict[str, Any]:
        degree: Any = self.degree
        if self._degrees is not None:
            by_region = isinstance(self._degrees[0], tuple)
            degree = (
                {name: np.array(n) for name, n in self._degrees} if by_region else np.array(self._degrees)
            )
        return {"degree": degree, "carrier": self.carrier}

    def _labels(self, topology: Topology) -> NDArray:
        """By how much each cell's degree is under the highest."""
        if self.carrier is not None and (self.carrier.ndim > 1 or self.carrier.size != topology.dim):
            raise ValueError(f"carrier has shape {self.carrier.shape}. Give {topology.dim} component(s).")
        if self._degrees is None:
            return super()._labels(topology)
        degrees = self._arguments()["degree"]
        return self.degree - table(degrees)[cell_labels(degrees, topology, "degree")]

    def _live(self, labels: NDArray, dim: int, fewer: int) -> NDArray:
        degrees = self.degree - fewer - labels * (self._degrees is not None)
        return exponents(dim, self.degree).sum(1) <= degrees[:, None]

    def _unmasked(self) -> "Polynomials":
        return replaced(self, _degrees=None)

    def prepare(self, cell: Cell) -> Cell | Propagator:
        if cell.profile is None:
            return cell
        return Propagator.on(cell, self.degree, None if self.carrier is None else self.carrier.ravel())

    def _phase(self, x: AnyArray, t: AnyArray, cell: Cell | Propagator) -> Array:
        """The carrier wave, with the phase of the cell's potential, at points (…, d)."""
        if self.carrier is None:
            return jnp.exp(-1j * cell.potential * t)
        k = self.carrier.ravel()
        return jnp.exp(-1j * (cell.a * (k * k).sum() + cell.potential) * t) * jnp.exp(1j * (k * x).sum(-1))

    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], cell: Any) -> Complex[Array, " n"]:
        phase = self._phase(x, t, cell)
        if isinstance(cell, Propagator):
            return phase * cell.values(x, t, self.degree)
        if self.carrier is not None:
            x = x - 2 * cell.a * self.carrier.ravel() * t
        scale = jax.lax.stop_gradient(cell.radius * cell.stretch)
        z = 2j * cell.a * t / scale**2 - _SHIFT / self.degree
        return phase * products(recurrence(x / scale + 0 * z, z, np.arange(self.degree)))

    def _combined(self, x: Array, t: Array, cell: Any, c: Array) -> Array:
        if isinstance(cell, Propagator):
            return self._phase(x, t[:, None], cell) * cell.combined(x, t, c, self.degree)
        return super()._combined(x, t, cell, c)

    def reach(self, cell: Cell) -> Reach:
        if self.carrier is None:
            return Reach(0.0, self.degree, 0.0, (cell.potential.real, cell.potential.real))
        k = self.carrier.ravel()
        omega = cell.a * (k * k).sum().real + cell.potential.real
        wavenumber, decay = (namespace(k).sqrt((part**2).sum() + 1e-300) for part in (k.real, k.imag))
        return Reach(wavenumber, self.degree, decay, (omega, omega), self.degree)

    def _defect(self, cell: Any) -> AnyArray:
        return cell.defect(self.degree) if isinstance(cell, Propagator) else 0.0

    def __repr__(self) -> str:
        with np.printoptions(threshold=20):
            degree = jax.tree.map(lambda n: n if np.ndim(n) else int(n), self._arguments()["degree"])
            return f"Polynomials({degree}{'' if self.carrier is None else f', carrier={self.carrier}'})"
