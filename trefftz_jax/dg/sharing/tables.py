"""Sampled functions and their products, kept as one factor per axis where the basis is a product."""

from functools import reduce
from math import prod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int
from numpy.typing import NDArray

from ..._tracing import AnyArray, take
from ...basis.product import kept
from ...linalg.kernels import PackedMatrices, apply, matmul, pack


def unfold(
    coefficients: Complex[Array, "... n"], sizes: tuple[int, ...], cut: float | None
) -> Complex[Array, "..."]:
    """A product's coefficients as a full tensor (…, *sizes), with zeros for those that are cut."""
    index = kept(sizes, cut)
    if len(index) < prod(sizes):
        place = np.minimum(np.searchsorted(index, np.arange(prod(sizes))), len(index) - 1)
        coefficients = jnp.where(index[place] == np.arange(prod(sizes)), coefficients[..., place], 0)
    return coefficients.reshape(*coefficients.shape[:-1], *sizes)


class Table(eqx.Module):
    """A linear map from a cell's coefficients to samples, for each of k classes.

    The samples of function (i, j, …) are lead[t, c, q, i] · others[0][t, p, j] · …. Here t runs over times, q
    and p over each factor's points, and c over u alone or u and its flux. `lead` is the factor on `axis`. A
    basis that is not split has no `others`.
    """

    lead: Complex[Array, "k t c q n"]
    others: tuple[Complex[Array, "k t q n"], ...]
    axis: int = eqx.field(static=True)
    cut: float | None = eqx.field(static=True)

    @property
    def sizes(self) -> tuple[int, ...]:
        sizes = [other.shape[-1] for other in self.others]
        return (*sizes[: self.axis], self.lead.shape[-1], *sizes[self.axis :])

    @property
    def kept(self) -> Int[NDArray, " n"]:
        """The flat indices of the products that are in the basis."""
        return kept(self.sizes, self.cut)

    def pick(self, index: Int[AnyArray, " k"]) -> "Table":
        return jax.tree.map(lambda factor: take(factor, index), self)

    def at_time(self, j: int) -> "Table":
        return jax.tree.map(lambda factor: factor[:, j, None], self)

    def apply(self, coefficients: Complex[Array, "k *batch n"]) -> Complex[Array, "k *batch t c q"]:
        """The samples of a batch of functions for each class.

        The factors are applied one axis at a time (sum factorisation), so their product is never formed.
        """
        k, t, c, q, n = self.lead.shape
        batch = coefficients.shape[:-1]
        x = coefficients.reshape(k, -1, coefficients.shape[-1])
        if not self.others:
            return matmul(x, self.lead.reshape(k, -1, n).mT).reshape(*batch, t, c, q)
        b = x.shape[1]
        x = jnp.moveaxis(unfold(x, self.sizes, self.cut), 2 + self.axis, 1)
        y = matmul(self.lead.reshape(k, -1, n), x.reshape(k, n, -1)).reshape(k, t, c * q * b, -1)
        for other in self.others:
            # j is this factor's function and p its point; x holds the axes that are done, and r the rest.
            y = y.reshape(*y.shape[:3], other.shape[-1], -1)
            y = jnp.einsum("ktxjr,ktpj->ktxpr", y, other).reshape(k, t, -1, y.shape[-1])
        return y.reshape(k, t, c, q, b, -1).transpose(0, 4, 1, 2, 3, 5).reshape(*batch, t, c, -1)

    def adjoint(self, samples: Complex[Array, "k *batch t c q"]) -> Complex[Array, "k *batch n"]:
        """The sum of the samples against each conjugated function."""
        zeros = jnp.zeros((*samples.shape[:-3], len(self.kept)), samples.dtype)
        return jax.vjp(lambda x: self.apply(x), zeros)[1](samples.conj())[0].conj()


class Packed(eqx.Module):
    """A dense matrix for each of k classes, stored by `linalg.kernels.pack`."""

    matrices: PackedMatrices

    def apply(self, x: Complex[Array, "k batch n"]) -> Complex[Array, "k batch n"]:
        return apply(self.matrices, x)


class Blocks(eqx.Module):
    """A matrix for each of k classes, as the sum over t of Kronecker products of `factors`."""

    factors: tuple[Complex[Array, "k t n n"], ...]
    cut: float | None = eqx.field(static=True)

    def __add__(self, other: "Blocks") -> "Blocks":
        if len(self.factors) == 1:
            return Blocks((self.factors[0] + other.factors[0],), self.cut)
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=1), self, other)

    def __mul__(self, scale: complex) -> "Blocks":
        return Blocks((scale * self.factors[0], *self.factors[1:]), self.cut)

    def pick(self, index: Int[AnyArray, " k"]) -> "Blocks":
        return jax.tree.map(lambda factor: take(factor, index), self)

    def packed(self, batch: int) -> "Blocks | Packed":
        """The form that is fastest for many calls of `apply`, each with `batch` vectors per class."""
        return self if len(self.factors) > 1 else Packed(pack(self.factors[0][:, 0], batch))

    def apply(self, x: Complex[Array, "k batch n"]) -> Complex[Array, "k batch n"]:
        """The products with a batch of vectors per class, if there is only one Kronecker product."""
        table = Table(self.factors[0][:, :, None], self.factors[1:], 0, self.cut)
        y = table.apply(x).reshape(*x.shape[:2], -1)
        return y if y.shape == x.shape else y[..., table.kept]

    def mode_blocks(self) -> Complex[Array, "k modes n n"]:
        """The blocks of each decoupled mode, if the last factor is diagonal.

        The block of mode l is the sum of products of the other factors, weighted with the last one's entry
        (l, l).
        """
        first, *middle, last = self.factors
        scales = jnp.diagonal(last, 0, 2, 3)
        if not middle:
            return jnp.einsum("ktl,ktij->klij", scales, first)

        def of_mode(scale: Complex[Array, "k t"]) -> Complex[Array, "k n n"]:
            return Blocks((first * scale[..., None, None], *middle), None).dense()

        return jax.vmap(of_mode, 2, 1)(scales)

    def dense(self) -> Complex[Array, "k n n"]:
        """The blocks as dense matrices, on the functions that `cut` keeps."""
        if len(self.factors) == 1:
            return self.factors[0][:, 0]
        sizes = tuple(factor.shape[-1] for factor in self.factors)
        # With each factor's (row, column) as one index, the sum over t is a matrix product. Its result has
        # the indices in the order (row, column, row, column, …), which the rest of this method sorts.
        first, *rest = (factor.reshape(*factor.shape[:2], -1) for factor in self.factors)
        tail = reduce(lambda a, b: (a[..., None] * b[..., None, :]).reshape(*a.shape[:2], -1), rest)
        full = matmul(first.mT, tail)
        if self.cut is None:
            rows_first = 0, *range(1, 2 * len(sizes), 2), *range(2, 2 * len(sizes) + 1, 2)
            full = full.reshape(-1, *np.repeat(sizes, 2)).transpose(rows_first)
            return full.reshape(-1, prod(sizes), prod(sizes))
        index = np.unravel_index(kept(sizes, self.cut), sizes)
        pairs = [i[:, None] * n + i for i, n in zip(index, sizes)]
        flat = np.ravel_multi_index(pairs, [n * n for n in sizes])
        return jax.vmap(lambda block: take(block.ravel(), flat))(full)
