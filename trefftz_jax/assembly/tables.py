"""Sampled basis functions, kept as one factor per axis where the basis is a product."""

from functools import reduce
from math import prod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from numpy.typing import NDArray

from .._host import take
from ..basis import Basis
from ..basis.product import kept
from ..linalg.kernels import matmul


def sample(
    basis: Basis,
    cells: Any,
    x: Inexact[Array, "cells q d"],
    times: Float[Array, " t"],
    normals: Float[Array, "cells q d"] | None = None,
) -> Complex[Array, "cells t c q n"]:
    """Values (c = 1), or values and normal derivatives (c = 2), on prepared cells.

    Nested `vmap`s keep apart what depends on x alone and on t alone, so each is computed once.
    """

    def at(cell: Any, t: Array, x: Array, normal: Array | None) -> Array:
        if normal is None:
            return basis.values(x, t, cell)[None] + 0j
        if type(basis).gradients is not Basis.gradients:
            return jnp.stack([basis.values(x, t, cell), basis.gradients(x, t, cell) @ normal]) + 0j
        return jnp.stack(jax.jvp(lambda y: basis.values(y, t, cell), (x,), (normal.astype(x.dtype),))) + 0j

    over_points = jax.vmap(at, (None, None, 0, 0), 1)
    return jax.vmap(jax.vmap(over_points, (None, 0, None, None)), (0, None, 0, 0))(cells, times, x, normals)


def transformed(samples: Complex[Array, "k *points n"], transform: Complex[Array, "k n n"]) -> Array:
    """The samples of the orthonormal functions."""
    return (samples.reshape(len(samples), -1, samples.shape[-1]) @ transform).reshape(samples.shape)


def unfold(coefficients: Array, sizes: tuple[int, ...], cut: float | None) -> Array:
    """Coefficients (…, n) of a product as a full tensor (…, *sizes)."""
    index = kept(sizes, cut)
    if len(index) < prod(sizes):
        place = np.minimum(np.searchsorted(index, np.arange(prod(sizes))), len(index) - 1)
        coefficients = jnp.where(index[place] == np.arange(prod(sizes)), coefficients[..., place], 0)
    return coefficients.reshape(*coefficients.shape[:-1], *sizes)


class Table(eqx.Module):
    """A linear map from a cell's coefficients to samples, for each of k classes.

    The samples of function (i, j, …) are lead[t, c, q, i] · others[0][t, p, j] · …, where `lead` is the
    factor of `axis` and holds the c components. A basis that is no product has no `others`.
    """

    lead: Complex[Array, "k t c q n"]
    others: tuple[Complex[Array, "k t q n"], ...] = ()
    axis: int = eqx.field(static=True, default=0)
    cut: float | None = eqx.field(static=True, default=None)

    @property
    def sizes(self) -> tuple[int, ...]:
        sizes = [other.shape[-1] for other in self.others]
        return (*sizes[: self.axis], self.lead.shape[-1], *sizes[self.axis :])

    @property
    def kept(self) -> NDArray:
        """The flat indices of the products that are in the basis."""
        return kept(self.sizes, self.cut)

    def pick(self, index: NDArray) -> "Table":
        return jax.tree.map(lambda factor: take(factor, index), self)

    def at_time(self, j: int) -> "Table":
        return jax.tree.map(lambda factor: factor[:, j, None], self)

    def apply(self, coefficients: Complex[Array, "k *batch n"]) -> Complex[Array, "k *batch t c q"]:
        """The samples of a batch of functions per class, one axis at a time."""
        (k, t, c, q, n), batch = self.lead.shape, coefficients.shape[:-1]
        x = coefficients.reshape(k, -1, coefficients.shape[-1])
        if not self.others:
            return (x @ self.lead.reshape(k, -1, n).mT).reshape(*batch, t, c, q)
        b, x = x.shape[1], jnp.moveaxis(unfold(x, self.sizes, self.cut), 2 + self.axis, 1)
        y = (self.lead.reshape(k, -1, n) @ x.reshape(k, n, -1)).reshape(k, t, c * q * b, -1)
        for other in self.others:
            y = y.reshape(*y.shape[:3], other.shape[-1], -1)
            y = jnp.einsum("ktxjr,ktpj->ktxpr", y, other).reshape(k, t, -1, y.shape[-1])
        return y.reshape(k, t, c, q, b, -1).transpose(0, 4, 1, 2, 3, 5).reshape(*batch, t, c, -1)

    def adjoint(self, samples: Complex[Array, "k *batch t c q"]) -> Complex[Array, "k *batch n"]:
        """The sum of the samples against each conjugated function."""
        shape = jax.ShapeDtypeStruct((*samples.shape[:-3], len(self.kept)), samples.dtype)
        return jax.linear_transpose(jax.tree.map(jnp.conj, self).apply, shape)(samples)[0]


def gram(test: Complex[Array, "k t q n"], trial: Complex[Array, "k t q n"]) -> Complex[Array, "k t n n"]:
    """Σ_q conj(test) trial, at each time; `trial` carries the weights."""
    return test.conj().mT @ trial


def kron_sum(factors: list[Complex[Array, "k t n n"]], cut: float | None) -> Complex[Array, "k n n"]:
    """Σ_t of the Kronecker product of the factors, on the functions that `cut` keeps."""
    if len(factors) == 1:
        return factors[0].sum(1)
    sizes = tuple(factor.shape[-1] for factor in factors)
    first, *rest = (factor.reshape(*factor.shape[:2], -1) for factor in factors)
    tail = reduce(lambda a, b: (a[..., None] * b[..., None, :]).reshape(*a.shape[:2], -1), rest)
    full = matmul(first.mT, tail)
    if cut is None:
        d = len(sizes)
        full = full.reshape(-1, *np.repeat(sizes, 2)).transpose(
            0, *range(1, 2 * d, 2), *range(2, 2 * d + 1, 2)
        )
        return full.reshape(-1, prod(sizes), prod(sizes))
    index = np.unravel_index(kept(sizes, cut), sizes)
    flat = np.ravel_multi_index([i[:, None] * n + i for i, n in zip(index, sizes)], [n * n for n in sizes])
    return jax.vmap(lambda block: take(block.ravel(), flat))(full)
