"""The basis of a `Hamiltonian`: orthonormal polynomials on each cell, built from products of Legendre's."""

import numpy as np
from jaxtyping import Float

from .._aliases import CellNumbers, CellPoints
from .._tracing import AnyArray, namespace, take
from ..basis.frames import frame_of, orthonormal
from ..basis.gauge import local_gauge
from ..basis.legendre import exponents, legendre_derivatives, legendre_table
from ..mesh.quadrature import Rule
from .aliases import BasisValues


class CellPolynomials:
    """Polynomials that are orthonormal under each cell's quadrature `rule`, in order of degree.

    Attributes:
        middle, frame: The Legendre products are evaluated at ξ = frame (x − middle), where x is measured from
            the cell's centre.
        transform: The polynomials' coefficients in those products, (cells, n, n).
        gauge: If a `field` qA/ħ is given at the rule's points, the Legendre coefficients of a phase χ on each
            cell. The basis functions are then the polynomials times exp(iχ).
    """

    def __init__(self, rule: Rule, degree: int, field: Float[AnyArray, "cells q d"] | None) -> None:
        self.degree = degree
        self.powers = exponents(rule.points.shape[-1], degree)
        self.middle, self.frame = frame_of(*rule)
        self.transform, values = orthonormal(
            self._legendre(np.arange(len(self.frame)), rule.points), rule.weights
        )
        xp = namespace(self.transform)
        derivatives = xp.tensordot(
            self.frame.mT, legendre_derivatives(self.powers.shape[1], degree).copy(), 1
        )
        # From the polynomials to the Legendre coefficients of their derivatives, (cells, d, n, n).
        self._gradient = derivatives @ self.transform[:, None]
        self.gauge: Float[AnyArray, "cells n"] | None = None
        if field is not None:
            gradient = xp.linalg.solve(self.transform[:, None], self._gradient)
            chi, covariant = local_gauge(rule, values, gradient, field)
            self.gauge = (self.transform @ chi[..., None])[..., 0]
            self._gradient = self.transform[:, None] @ covariant

    def _legendre(self, cells: CellNumbers, offsets: CellPoints) -> Float[AnyArray, "cells q n"]:
        xi = (offsets - take(self.middle, cells)[:, None]) @ take(self.frame, cells).mT
        return legendre_table(xi, self.degree)

    def _gauged(self, cells: CellNumbers, offsets: CellPoints) -> BasisValues:
        raw = self._legendre(cells, offsets)
        if self.gauge is None:
            return raw
        angles = raw @ take(self.gauge, cells)[..., None]
        return raw * namespace(angles).exp(1j * angles)

    def values(self, cells: CellNumbers, offsets: CellPoints) -> BasisValues:
        """The basis functions at `offsets` from the centres of some cells."""
        return self._gauged(cells, offsets) @ take(self.transform, cells)

    def without_gauge(self, cells: CellNumbers, offsets: CellPoints) -> Float[AnyArray, "cells q n"]:
        """Like `values`, but the real polynomials alone, without the factor exp(iχ)."""
        return self._legendre(cells, offsets) @ take(self.transform, cells)

    def sample(self, cells: CellNumbers, offsets: CellPoints) -> tuple[BasisValues, list[BasisValues]]:
        """The `values`, and their covariant derivative along each axis."""
        raw = self._gauged(cells, offsets)
        gradient = take(self._gradient, cells)
        return raw @ take(self.transform, cells), [raw @ gradient[:, j] for j in range(gradient.shape[1])]
