"""The discrete space of a slab: a basis on each class of cells, in orthonormal coordinates."""

from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from .._host import namespace
from ..basis import Basis
from ..functions import Held
from ..quadrature import cell_rule, gauss
from .domain import Domain
from .plan import Classes
from .tables import Table, sample, transformed, unfold


def factors_of(basis: Any, prepared: Any, split: bool) -> list[tuple[Basis, Any, slice]]:
    """Each factor of the basis, with its prepared cells and its axes. Most bases are one factor."""
    if split:
        return [(f, own, slice(j, j + 1)) for j, (f, own) in enumerate(zip(basis.factors, prepared))]
    return [(basis, prepared, slice(None))]


def factor_rules(
    domain: Domain, cells: np.ndarray, orders: tuple[int, ...], split: bool
) -> list[tuple[Any, Any]]:
    """For each factor, points from the cells' centres (cells, q, its axes), and weights (cells, q)."""
    if not split:
        return [cell_rule(domain.corners(cells), orders)]
    radii, rules = domain.topology.extents[cells].T, map(gauss, orders)
    return [(np.outer(r, 2 * x - 1)[..., None], np.outer(r, 2 * w)) for r, (x, w) in zip(radii, rules)]


def joined(rules: list[tuple[Any, Any]]) -> tuple[Float[Array, "cells q d"], Float[Array, "cells q"]]:
    """The tensor product of rules, in C order."""

    def join(a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
        xp, (k, m), n = namespace(a, b), a[1].shape, b[1].shape[1]
        points = xp.concatenate([xp.repeat(a[0], n, 1), xp.tile(b[0], (1, m, 1))], axis=-1)
        return points, (a[1][:, :, None] * b[1][:, None]).reshape(k, -1)

    return reduce(join, rules)


class Space(eqx.Module):
    """What turns coefficients into values.

    Attributes:
        prepared: The result of `basis.prepare` on each class.
        stretch: Each class's scaling of the coordinates.
        transforms: For each factor, from orthonormal coordinates to the basis's own.
    """

    basis: Held
    prepared: Any
    stretch: Inexact[Array, "classes d"]
    transforms: tuple[Complex[Array, "classes n n"], ...]
    classes: Classes = eqx.field(static=True)
    split: bool = eqx.field(static=True)

    @property
    def cut(self) -> float | None:
        return self.basis.value.cut if self.split else None

    def _map(self, f: Any) -> "Space":
        prepared, stretch, transforms = jax.tree.map(f, (self.prepared, self.stretch, self.transforms))
        return Space(self.basis, prepared, stretch, transforms, self.classes, self.split)

    def stacked(self) -> "Space":
        """With a first axis for the lengths of slab, of which this is the only one."""
        return self._map(lambda a: a[None])

    def of_length(self, length: Any) -> "Space":
        """One entry of that axis."""
        return self._map(lambda a: a[0] if len(a) == 1 else jnp.asarray(a)[length])

    def table(self, rules: list[tuple[Any, Any]], times: Float[Array, " t"]) -> Table:
        """The functions at the points of `factor_rules`, for each tile of the classes."""
        lead, *others = (
            transformed(sample(basis, cells, x * self.stretch[:, None, axes], times), transform)
            for (basis, cells, axes), (x, _), transform in zip(
                factors_of(self.basis.value, self.prepared, self.split), rules, self.transforms
            )
        )
        return Table(lead, tuple(o[:, :, 0] for o in others), 0, self.cut).pick(self.classes.tiling.classes)

    def evaluate(
        self,
        kind: Int[Array, ""],
        x: Float[Array, "q d"],
        t: Float[Array, "#q"],
        coefficients: Complex[Array, " n"],
    ) -> Complex[Array, " q"]:
        """One function on one cell of class `kind`, at points from its centre and the slab's."""
        prepared, stretch, transforms = jax.tree.map(
            lambda a: jnp.asarray(a)[kind], (self.prepared, self.stretch, self.transforms)
        )
        x, over = x * stretch, (0, 0 if jnp.ndim(t) else None, None)
        raw = [
            jax.vmap(basis.values, over)(x[:, axes], t, cell)
            for basis, cell, axes in factors_of(self.basis.value, prepared, self.split)
        ]
        if len(raw) == 1:
            return raw[0] @ (transforms[0] @ coefficients)
        # Each factor is transformed apart: the transforms' round-off must not multiply.
        first, *rest = (values @ transform for values, transform in zip(raw, transforms))
        y = jnp.tensordot(first, unfold(coefficients, tuple(len(m) for m in transforms), self.cut), 1)
        for values in rest:
            y = jnp.einsum("qj,qj...->q...", values, y)
        return y
