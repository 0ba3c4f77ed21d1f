"""A basis seen as a list of factors, so that the assembly treats products and other bases alike.

A `Product` on a grid is *split*: it has one factor per axis, and each has a 1D quadrature rule. Any other
basis is its own single factor, which depends on all coordinates.
"""

from functools import reduce
from typing import TypeGuard

import numpy as np
from jaxtyping import Int
from numpy.typing import NDArray

from ..._aliases import CellNumbers
from ...basis import Basis, Modes, Product
from ...basis.product import kept
from ...basis.protocol import Prepared
from ...mesh.quadrature import Rule, cell_rule, gauss
from ...problem import Dirichlet
from ..domain import Domain


def splits(basis: Basis, domain: Domain) -> TypeGuard[Product]:
    """Whether the basis is kept as a factor per axis."""
    return isinstance(basis, Product) and domain.is_grid


def bases(basis: Basis, split: bool) -> tuple[Basis, ...]:
    """The factors themselves."""
    return basis.factors if split and isinstance(basis, Product) else (basis,)


def axes(j: int, split: bool) -> slice:
    """The coordinates that factor j depends on."""
    return slice(j, j + 1) if split else slice(None)


def cut(basis: Basis, split: bool) -> float | None:
    """The `cut` that must be applied to products of the factors. An unsplit basis applies its own."""
    return basis.cut if split and isinstance(basis, Product) else None


def size(basis: Basis, sizes: tuple[int, ...], split: bool) -> int:
    """The number of functions, given that of each factor."""
    return len(kept(sizes, cut(basis, split)))


def prepared(basis: Basis, cells: Prepared, split: bool) -> list[tuple[Basis, Prepared, slice]]:
    """Each factor with its part of what `basis.prepare` made of some `cells`, and its `axes`."""
    parts = cells if split else (cells,)
    return [(factor, parts[j], axes(j, split)) for j, factor in enumerate(bases(basis, split))]


def rules(
    domain: Domain, cells: CellNumbers, orders: tuple[int, ...], split: bool, parts: int = 1
) -> list[Rule]:
    """For each factor, a rule along its axes, with points from the cells' centres."""
    if not split:
        return [cell_rule(domain.patches(cells), orders, parts)]
    lines = zip(domain.topology.extents[cells].T, (gauss(order, parts) for order in orders))
    return [Rule(np.outer(r, 2 * x - 1)[..., None], np.outer(r, 2 * w)) for r, (x, w) in lines]


def joined(rules: list[Rule]) -> Rule:
    """The tensor product of the factors' rules, which is a rule on the whole cell or face."""
    return reduce(Rule.times, rules)


def decoupled_modes(domain: Domain, basis: Basis) -> int:
    """The number of independent systems that the slab's matrix falls into.

    If a product ends in `Modes` between Dirichlet walls, nothing couples the modes. Otherwise the number is
    1.
    """
    if not splits(basis, domain) or basis.cut is not None:
        return 1
    last = basis.factors[-1]
    if not isinstance(last, Modes):
        return 1
    labels = np.unique(domain.face_labels[normal_axes(domain) == domain.dim - 1])
    walls = all(label >= 0 and isinstance(domain.conditions[label], Dirichlet) for label in labels)
    return last.n if walls else 1


def normal_axes(domain: Domain) -> Int[NDArray, " faces"]:
    """The axis that each face of a grid is normal to."""
    topology = domain.topology
    return np.ptp(topology.points[topology.face_nodes[:, 0]], axis=1).argmin(-1)
