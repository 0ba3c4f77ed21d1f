"""How far the potential is from a polynomial on each cell of a mesh."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.typing import NDArray

from ..dg.domain import Domain
from ..mesh.quadrature import cell_rule, detail
from .survey import finite_potential

# About this many points are sampled at once.
_BATCH = 2**16

JUMP_RULE = 4, 6, 3
"""The degree, the order and the parts with which `Roughness.of` looks for jumps."""


class Roughness(NamedTuple):
    """The part δV of V/ħ that polynomials of some degree miss, on each of some cells.

    Attributes:
        squares: ∫|δV|², for the degree along each of the cell's own axes.
        integrals: ∫V/ħ.
        jumps: Whether δV is as large as it is at a jump.
    """

    squares: Float[NDArray, "cells d"]
    integrals: Inexact[NDArray, " cells"]
    jumps: Bool[NDArray, " cells"]

    @classmethod
    def of(
        cls, domain: Domain, cells: Int[NDArray, " cells"], degree: int, order: int, parts: int
    ) -> "Roughness":
        """Measure it by a composite Gauss rule, with `order` points in each of the `parts` along an axis."""
        batches = min(len(cells), -(-len(cells) * (order * parts) ** domain.dim // _BATCH))
        found = [cls._of_batch(domain, some, degree, order, parts) for some in np.array_split(cells, batches)]
        return cls(*map(np.concatenate, zip(*found)))

    @classmethod
    def _of_batch(
        cls, domain: Domain, cells: Int[NDArray, " cells"], degree: int, order: int, parts: int
    ) -> "Roughness":
        orders = (order,) * domain.dim
        offsets, weights = cell_rule(domain.patches(cells), orders, parts)
        points = domain.place(cells, offsets)
        # Points of zero weight only fill up the array. They may lie on a singular point of V.
        if not weights.all():
            points = np.where(weights[..., None] == 0, points[:, :1], points)
        values = finite_potential(domain.problem, points, domain.parent[cells])
        noise = 1e-12 * abs(values).max(1, keepdims=True)
        misses = [
            np.maximum(abs(detail(values, orders, parts, degree, j)) - noise, 0) for j in range(domain.dim)
        ]
        squares = np.stack([(weights * miss**2).sum(1) for miss in misses], -1)
        jumps = np.max(misses, axis=(0, 2)) > 0.1 * abs(values - values[:, :1]).max(1)
        return cls(squares, (weights * values).sum(1), jumps)


def cells_with_jumps(domain: Domain) -> Bool[NDArray, " cells"]:
    """Which cells a jump of V cuts through."""
    return Roughness.of(domain, domain.all_cells, *JUMP_RULE).jumps
