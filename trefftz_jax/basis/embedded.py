"""Polynomials in space and time that solve the equation weakly on a cell, whatever its potential.

Let W hold the polynomials of degree N, where t counts as x² does, times exp(−iω₀t). The functions are those
u in W whose defect iuₜ − Hu is orthogonal to the part of W two degrees lower: an *embedded* Trefftz space
(after Lehrenfeld and Stocker). For constant V = ω₀ they are the polynomial solutions. Otherwise
a defect of the top degrees is left, which goes into the form as a volume term.

Nothing is exponentiated, so a kink, a thin cell or a high wall amplifies nothing. On a carrier wave the
polynomials drift, and then t counts as x does.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Complex, Float, Inexact
from numpy.typing import NDArray

from .._tracing import AnyArray
from .legendre import exponents, legendre_derivatives, legendre_products
from .protocol import Cell
from .waves import exp_once


class Terms(NamedTuple):
    """The products ℓⱼ(t) pₐ(x) that span W. Those that are constant in time come last.

    Attributes:
        time, space: Each term's j and α.
        level: Its degree, with t counted twice, or once on a carrier.
        tests: For each term that varies in time, the one with j less by 1. The defect is orthogonal to these.
    """

    time: NDArray
    space: NDArray
    level: NDArray
    tests: NDArray


@cache
def terms_of(dim: int, degree: int, drifts: bool) -> Terms:
    weight = 1 if drifts else 2
    totals = exponents(dim, degree).sum(1)
    orders = [*range(1, degree // weight + 1), 0]
    pairs = [(j, alpha) for j in orders for alpha in np.flatnonzero(weight * j + totals <= degree)]
    place = {pair: i for i, pair in enumerate(pairs)}
    time, space = np.array(pairs).T
    tests = np.array([place[j - 1, alpha] for j, alpha in pairs if j], int)
    return Terms(time, space, weight * time + totals[space], tests)


class Embedded(NamedTuple):
    """The functions on one cell.

    Attributes:
        frequency: ω₀.
        middle, frame: The Legendre products are those of ξ = frame (x − middle), which lies in [−1, 1]ᵈ.
        half_step: Half the slab's length.
        start: The Legendre coefficients of the pₐ, which are orthonormal on the cell, times the carrier.
        hamiltonian: H/ħ − ω₀ on the pₐ.
        series: Each function's coefficients of the `Terms`.
    """

    frequency: Float[Array, ""]
    middle: Float[Array, " d"]
    frame: Float[Array, "d d"]
    stretch: Inexact[Array, " d"]
    half_step: Float[Array, ""]
    start: Float[Array, "n n"]
    hamiltonian: Inexact[Array, "n n"]
    series: Inexact[Array, "terms n"]

    @classmethod
    def on(cls, cell: Cell, degree: int, carrier: AnyArray | None, frequency: AnyArray) -> "Embedded":
        assert cell.profile is not None
        points, weights, potential, live = cell.profile
        dim = points.shape[1]
        if carrier is not None:
            weights = weights * jnp.exp(-2 * ((points * cell.stretch) @ carrier).imag)
        middle, frame = _frame(*stop_gradient((points, cell.profile.weights)))
        legendre = jax.vmap(legendre_products, (0, None))((points - middle) @ frame.T, degree)
        start, polynomials = _orthonormal(legendre, weights)

        gradient = jnp.tensordot((frame / cell.stretch).T, legendre_derivatives(dim, degree).copy(), 1)
        kinetic = -(gradient @ gradient).sum(0)
        if carrier is not None:
            kinetic += (carrier @ carrier) * np.eye(len(start)) - 2j * jnp.tensordot(carrier, gradient, 1)
        kinetic = jax.scipy.linalg.solve_triangular(start + 0 * kinetic, kinetic @ start)
        hamiltonian = cell.a * kinetic + polynomials.T * (weights * (potential - frequency)) @ polynomials

        half_step = cell.duration / 2
        terms = terms_of(dim, degree, carrier is not None)
        conditions = _operator(half_step * hamiltonian, terms, terms.tests)
        series = _null_space(_masked(conditions, terms, live))
        return cls(frequency, middle, frame, cell.stretch, half_step, start, hamiltonian, series)

    def _terms(self, degree: int) -> Terms:
        steady = terms_of(len(self.middle), degree, False)
        return steady if len(steady.time) == len(self.series) else terms_of(len(self.middle), degree, True)

    def _in_space(self, x: Inexact[Array, " d"], degree: int) -> Inexact[Array, " n"]:
        return legendre_products(self.frame @ (x / self.stretch - self.middle), degree)

    def _in_time(self, t: Float[Array, ""], degree: int) -> Complex[Array, " orders"]:
        """The ℓⱼ, and ω₀'s phase. They are Legendre's times (−i)ʲ, so that all is real for a real H."""
        j = np.arange(self._terms(degree).time.max() + 1)
        legendre = legendre_products((t / self.half_step)[None], len(j) - 1)
        return legendre * (np.sqrt(2 * j + 1) * (-1j) ** j) * exp_once(-1j * self.frequency * t)

    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], degree: int) -> Complex[Array, " n"]:
        """Every function at one point. The part in space comes first, so `vmap` shares it between times."""
        terms = self._terms(degree)
        place = np.full((terms.time.max() + 1, len(self.start)), -1)
        place[terms.time, terms.space] = np.arange(len(terms.time))
        by_order = (self._in_space(x, degree) @ self.start) @ (self.series[place] * (place >= 0)[..., None])
        in_time = self._in_time(t, degree)
        if jnp.iscomplexobj(by_order):
            return in_time @ by_order
        return jax.lax.complex(in_time.real @ by_order, in_time.imag @ by_order)

    def combined(
        self, x: Inexact[Array, "q d"], t: Float[Array, " #m"], c: Complex[Array, "m n"], degree: int
    ) -> Complex[Array, "m q"]:
        """The combinations `c` of the functions."""
        terms = self._terms(degree)
        weighted = (c @ self.series.T) * jax.vmap(self._in_time, (0, None))(t, degree)[:, terms.time]
        in_space = weighted @ (terms.space[:, None] == np.arange(len(self.start))) @ self.start.T
        return in_space @ jax.vmap(self._in_space, (0, None))(x, degree).T

    def times_hamiltonian(self) -> "Embedded":
        """The functions Hu/ħ in the place of the u."""
        return self._replace(start=self.start @ self.hamiltonian + self.frequency * self.start)

    def defects(self, degree: int) -> Inexact[Array, "n n"]:
        """∫∫ (iuₜ − Hu/ħ) s̄ over the cell and the slab."""
        operator = _operator(
            self.half_step * self.hamiltonian, self._terms(degree), np.arange(len(self.series))
        )
        return 2 * self.series.conj().T @ (operator @ self.series)


def _frame(points: Float[Array, "q d"], weights: Float[Array, " q"]) -> tuple[Array, Array]:
    """The smallest box around the points, after a shear that straightens a thin and slanting cell."""
    shares = abs(weights) / abs(weights).sum()
    centred = points - shares @ points
    spread = jnp.linalg.qr(jnp.sqrt(shares)[:, None] * centred, mode="r").T
    shear = jax.scipy.linalg.solve_triangular(spread, np.eye(len(spread)), lower=True)
    shear *= jnp.sign(jnp.diag(shear))[:, None]
    sheared = points @ shear.T
    low, high = sheared.min(0), sheared.max(0)
    return jnp.linalg.solve(shear, (low + high) / 2), shear * (2 / (high - low))[:, None]


def _orthonormal(legendre: Float[Array, "q n"], weights: Float[Array, " q"]) -> tuple[Array, Array]:
    """The triangular matrix that makes the columns orthonormal, and its product with them.

    The cell may fill little of its box, and then QR leaves round-off, which a second pass removes. Only that
    well conditioned pass carries the derivative.
    """
    identity = np.eye(legendre.shape[1])
    r = jnp.linalg.qr(stop_gradient(jnp.sqrt(abs(weights))[:, None] * legendre), mode="r")
    first = jax.scipy.linalg.solve_triangular(r, identity)
    nearly = legendre @ first
    second = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(nearly.T * weights @ nearly).T, identity)
    return first @ second, nearly @ second


def _operator(generator: Inexact[Array, "n n"], terms: Terms, rows: NDArray) -> Inexact[Array, "rows terms"]:
    """Some rows of i∂ₜ − H on the terms, times half a step. `generator` is that multiple of H."""
    lower = terms.time[rows, None]
    rise = terms.time - lower
    derivative = (
        np.sqrt((2 * lower + 1) * (2 * terms.time + 1)) * (rise > 0) * (rise % 2) * (-1.0) ** (rise // 2)
    )
    same = terms.space[rows, None] == terms.space
    return derivative * same - (rise == 0) * generator[terms.space[rows]][:, terms.space]


def _masked(conditions: Array, terms: Terms, live: Bool[Array, " n"]) -> Array:
    """The conditions of the lower degree that is `live`, and that the terms beyond it vanish."""
    used = terms.level <= (live * terms.level[len(terms.tests) :]).max()
    return jnp.where(used[: len(conditions), None], conditions * used, np.eye(len(conditions), len(used)))


@jax.custom_jvp
def _null_space(conditions: Inexact[Array, "m terms"]) -> Inexact[Array, "terms n"]:
    """An orthonormal basis. Householder's reflections keep the masked terms apart from the others."""
    return jnp.linalg.qr(conditions.conj().T, mode="complete")[0][:, len(conditions) :]


@_null_space.defjvp
def _null_space_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The least change that keeps to the conditions. Any other differs by a change of coordinates."""
    null = _null_space(*primals)
    q, r = jnp.linalg.qr(primals[0].conj().T)
    return null, -q @ jax.scipy.linalg.solve_triangular(r.conj().T, tangents[0] @ null, lower=True)
