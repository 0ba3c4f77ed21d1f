"""Products of 1D bases on boxes, and the sine modes of a channel."""

from collections.abc import Mapping
from functools import cache, reduce
from math import prod

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import CellLabels
from .._tracing import AnyArray, classify, namespace, replaced
from .._tracing.arguments import count, number
from ..mesh import Topology
from .plane_waves import PlaneWaves
from .protocol import (
    MOST_FUNCTIONS,
    Basis,
    Cell,
    FunctionMask,
    MaskedBasis,
    Reach,
    active_functions,
    check_functions,
    complete,
    size,
    without_masks,
)
from .waves import exp_once


class Product(MaskedBasis):
    """Products X(x, t) Y(y, t) … of one 1D basis per axis, on boxes. One of the factors accounts for V.

    On a grid every integral splits into 1D integrals, so even large bases are cheap to assemble.

    Args:
        factors: A 1D basis for each axis.
        cut: An exponent q that drops the products of two fast functions. With the functions (i, j) counted
            from the slowest, it keeps those with (i/nₓ)^q + (j/n_y)^q < 1. So 2 keeps a quarter disc, and 1 a
            triangle.
        potential_axis: The factor that sees V. The others see none, so their energies are kinetic.
    """

    factors: tuple[Basis, ...]
    cut: float | None = eqx.field(static=True)
    potential_axis: int = eqx.field(static=True)

    def __init__(self, *factors: Basis, cut: float | None = None, potential_axis: int = 0) -> None:
        if not factors or any(not isinstance(f, Basis) or isinstance(f, Product) for f in factors):
            raise TypeError("Product takes one 1D basis per axis, as in Product(Polynomials(8), Modes(4)).")
        if any(factor.wall_energy is not None for factor in factors):
            raise ValueError("A Product's factors cannot have `energies`. Use Polynomials on their own.")
        self.cut = None if cut is None else float(number(cut, "cut", positive=True))
        self.potential_axis = count(potential_axis, "potential_axis", 0, len(factors) - 1)
        self.factors = factors if cut is None else tuple(map(_slowest_first, factors))

    def label_cells(self, topology: Topology) -> CellLabels:
        if len(self.factors) != topology.dim:
            raise ValueError(
                f"This Product has {len(self.factors)} factors. Give {topology.dim}, one per axis."
            )
        if not np.allclose(np.prod(2 * topology.extents, axis=1), topology.volumes, rtol=1e-8, atol=0):
            raise ValueError(
                "Product needs boxes along the axes. Use Mesh.grid, or Polynomials on this mesh."
            )
        labels = [f.label_cells(_AxisTopology(topology, axis)) for axis, f in enumerate(self.factors)]  # type: ignore[arg-type]
        # The functions that a cut keeps are counted later, by listing all products. This check only refuses a
        # product that is too large to list.
        products = prod(size(factor, 1) for factor in self.factors)
        check_functions(products if self.cut is None else products // 100)
        varied = [own for own in labels if own.any()]
        if any(not np.array_equal(own, varied[0]) for own in varied):
            raise ValueError("The factors of a Product must vary over the same regions, or be shared.")
        return varied[0] if varied else classify(labels[0])[0]

    def active_functions(self, labels: CellLabels, dim: int, fewer: int) -> FunctionMask | None:
        masks = [active_functions(factor, labels, 1, fewer) for factor in self.factors]
        if all(mask is None for mask in masks):
            return None
        sizes = [size(factor, 1) for factor in self.factors]
        indices = np.unravel_index(kept(tuple(sizes), self.cut), sizes)
        return np.all([mask[:, i] for mask, i in zip(masks, indices) if mask is not None], axis=0)

    def without_masks(self) -> "Product":
        return replaced(self, factors=tuple(map(without_masks, self.factors)))

    def along(self, cell: Cell, axis: int) -> Cell:
        """The 1D cell, or cells, that the factor on one axis is given."""
        return cell._replace(
            potential=cell.potential * (axis == self.potential_axis),
            radius=cell.radius[..., axis, None],
            stretch=cell.stretch[..., axis, None],
        )

    def prepare(self, cell: Cell) -> tuple:
        return tuple(f.prepare(self.along(cell, axis)) for axis, f in enumerate(self.factors))

    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], cell: tuple) -> Complex[Array, " n"]:
        parts = [f.values(x[axis, None], t, own) for axis, (f, own) in enumerate(zip(self.factors, cell))]
        return reduce(jnp.kron, parts)[kept(tuple(map(len, parts)), self.cut)]

    def reach(self, cell: Cell) -> Reach:
        parts = [complete(f, self.along(cell, axis)) for axis, f in enumerate(self.factors)]
        xp = namespace([part[:4] for part in parts])
        return Reach(
            reduce(xp.maximum, [part.wavenumber for part in parts]),
            max(part.degree for part in parts),
            reduce(xp.maximum, [part.decay for part in parts]),
            (sum(part.frequencies[0] for part in parts), sum(part.frequencies[1] for part in parts)),  # type: ignore[index]
            int(np.linalg.norm([part.time_degree for part in parts], 2 if (self.cut or 3) <= 2 else 1)),  # type: ignore[arg-type]
        )

    def __repr__(self) -> str:
        given = {"cut": self.cut, "potential_axis": self.potential_axis}
        options = [f"{name}={value:g}" for name, value in given.items() if value]
        return f"Product({', '.join([*map(repr, self.factors), *options])})"


def _slowest_first(factor: Basis) -> Basis:
    """A 1D basis of the same span with its slowest functions first, so that a cut drops the fastest.

    Only plane waves need sorting. The other bases are taken in the order that they have.
    """
    if not isinstance(factor, PlaneWaves):
        return factor
    if isinstance(factor.wavevectors, Mapping):
        return PlaneWaves(wavevectors={name: _by_size(k) for name, k in factor.wavevectors.items()})
    return PlaneWaves(wavevectors=_by_size(factor.rings(1)[0] if factor.p else factor.wavevectors))


def _by_size(k: Inexact[AnyArray, "..."]) -> Inexact[AnyArray, "... n 1"]:
    xp = namespace(k)
    k = k[:, None] if k.ndim == 1 else k
    return xp.take_along_axis(k, xp.argsort(abs(k), axis=-2), axis=-2)


class _AxisTopology:
    """A mesh as a 1D factor sees it: the same cells and regions, along one axis."""

    dim = 1

    def __init__(self, topology: Topology, axis: int) -> None:
        self.n_cells, self.region = topology.n_cells, topology.region
        self.points, self.extents = topology.points[:, axis, None], topology.extents[:, axis, None]


@cache
def kept(sizes: tuple[int, ...], cut: float | None) -> Int[NDArray, " n"]:
    """The flat indices of the products that `cut` keeps. With any product, all slower ones are kept too."""
    distance = reduce(np.add.outer, [(np.arange(n) / n) ** (cut or 1) for n in sizes])
    return np.flatnonzero(distance < (np.inf if cut is None else 1 - 1e-12))


class Modes(Basis):
    """The first `n` sine modes of a cell that spans a channel from wall to wall, where ψ = 0."""

    n: int = eqx.field(static=True)

    def __init__(self, n: int) -> None:
        self.n = count(n, "The number of modes n", most=MOST_FUNCTIONS)

    def label_cells(self, topology: Topology) -> CellLabels:
        if topology.dim != 1:
            raise ValueError("Modes is a 1D basis. In 2D use it as a factor: Product(basis_x, Modes(n)).")
        if not np.allclose(2 * topology.extents, np.ptp(topology.points), rtol=1e-8, atol=0):
            raise ValueError("Modes needs cells that span the channel. Give the mesh one cell on that axis.")
        return super().label_cells(topology)

    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], cell: Cell) -> Complex[Array, " n"]:
        k = np.pi * np.arange(1, self.n + 1) / (2 * cell.radius[0])
        return jnp.sin(k * (x[0] + cell.radius[0])) * exp_once(-1j * (cell.a * k**2 + cell.potential) * t)

    def reach(self, cell: Cell) -> Reach:
        return Reach(np.pi * self.n / (2 * cell.radius[:, 0]), 0)
