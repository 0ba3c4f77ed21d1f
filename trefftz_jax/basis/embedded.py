"""Polynomials in space and time that solve the equation weakly on a cell, whatever its potential and mass.

Let W hold the polynomials of degree N, where t counts as x² does, times exp(−iω₀t). The functions are those
u in W whose defect iuₜ − Hu is orthogonal to the part of W two degrees lower: an *embedded* Trefftz space
(after Lehrenfeld and Stocker). For constant V = ω₀ they are the polynomial solutions. Otherwise
a defect of the top degrees is left, which goes into the form as a volume term.

Nothing is exponentiated, so a kink, a thin cell or a high wall amplifies nothing. On a carrier wave the
polynomials drift, and then t counts as x does.

The kinetic operator is −Σₖ Dₖ aₖ Dₖ, with D = ∇ − iqA/ħ. Where a = ħ/2m varies, the flux σₖ = aₖDₖu is the
polynomial for which ∫ (σₖ/aₖ − Dₖu) p̄ = 0 for all polynomials p, as in a mixed method. The sides get the same
flux, so integration by parts stays exact, and with it the balance of probability.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from .._tracing import AnyArray
from ..linalg.kernels import qr
from ..mesh.quadrature import Rule
from .frames import frame_of, orthonormal
from .gauge import local_gauge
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

    @property
    def places(self) -> NDArray:
        """Each (j, α)'s term, or -1."""
        places = np.full((self.time.max() + 1, self.space.max() + 1), -1)
        places[self.time, self.space] = np.arange(len(self.time))
        return places


@cache
def terms_of(dim: int, degree: int, drifts: bool) -> Terms:
    weight = 1 if drifts else 2
    totals = exponents(dim, degree).sum(1)
    orders = [*range(1, degree // weight + 1), 0]
    pairs = [(j, alpha) for j in orders for alpha in np.flatnonzero(weight * j + totals <= degree)]
    place = {pair: i for i, pair in enumerate(pairs)}
    time, space = np.array(pairs).T
    tests = np.array([place[j - 1, alpha] for j, alpha in pairs if j], int)
    # JAX remembers the type of a cached array across a change of its mode, and 32 bits suit both.
    return Terms(*(part.astype(np.int32) for part in (time, space, weight * time + totals[space], tests)))


def _scales(orders: int) -> NDArray:
    """The ℓⱼ are Legendre's times these. They are orthonormal in the mean, and keep a real H real."""
    j = np.arange(orders)
    return np.sqrt(2 * j + 1) * (-1j) ** j


def in_time_at(tau: NDArray, orders: int) -> NDArray:
    """The first ℓⱼ (times, orders) at some times in [−1, 1]."""
    return legvander(tau, orders - 1) * _scales(orders)


def time_derivative(orders: int) -> NDArray:
    """The matrix of i∂/∂τ on the coefficients of the ℓⱼ."""
    j = np.arange(orders)
    rise = j - j[:, None]
    return np.sqrt(np.outer(2 * j + 1, 2 * j + 1)) * (rise > 0) * (rise % 2) * (-1.0) ** (rise // 2)


class Embedded(NamedTuple):
    """The functions on one cell.

    Attributes:
        frequency: ω₀.
        middle, frame: The Legendre products are those of ξ = frame (x − middle), which lies in [−1, 1]ᵈ.
        half_step: Half the slab's length.
        start: The Legendre coefficients of the pₐ, which are orthonormal on the cell, times the carrier.
        hamiltonian: H/ħ − ω₀ on the pₐ.
        series: Each function's coefficients of the `Terms`.
        gauge: In a magnetic field, the Legendre coefficients of χ. The functions then ride on exp(iχ).
        gradient: From u to its flux over `Cell.a` along each axis, on the pₐ; None if that is ∇.
    """

    frequency: Float[Array, ""]
    middle: Float[Array, " d"]
    frame: Float[Array, "d d"]
    stretch: Inexact[Array, " d"]
    half_step: Float[Array, ""]
    start: Float[Array, "n n"]
    hamiltonian: Inexact[Array, "n n"]
    series: Inexact[Array, "terms n"]
    gauge: Float[Array, " n"] | None = None
    gradient: Inexact[Array, "d n n"] | None = None

    @classmethod
    def on(cls, cell: Cell, degree: int, carrier: AnyArray | None, frequency: AnyArray) -> "Embedded":
        assert cell.profile is not None
        points, _, potential, live, field, _ = cell.profile
        dim = points.shape[1]
        weights = _weights(cell, carrier)
        middle, frame = frame_of(points, cell.profile.weights)
        legendre = jax.vmap(legendre_products, (0, None))((points - middle) @ frame.T, degree)
        start, polynomials = orthonormal(legendre, weights)

        def on_polynomials(matrix: Array) -> Array:
            return jax.scipy.linalg.solve_triangular(start + 0 * matrix, matrix @ start)

        gradient = jnp.tensordot(frame.T, legendre_derivatives(dim, degree).copy(), 1)
        is_plain = field is None and cell.a_along is None
        if not is_plain:
            gradient = jax.vmap(on_polynomials)(gradient)
        gauge = flux = None
        if field is not None:
            chi, gradient = local_gauge(Rule(points, weights), polynomials, gradient, field)
            gauge = start @ chi
        gradient = gradient / cell.stretch[:, None, None]
        if carrier is not None:
            gradient = gradient + 1j * carrier[:, None, None] * np.eye(len(start))
        if is_plain:
            kinetic = on_polynomials(-(gradient @ gradient).sum(0))
        else:
            flux = _flux(cell, gradient, polynomials, weights)
            kinetic = -(gradient @ flux).sum(0)
        hamiltonian = cell.a * kinetic + polynomials.T * (weights * (potential - frequency)) @ polynomials

        half_step = cell.duration / 2
        terms = terms_of(dim, degree, carrier is not None)
        series = _null_space(_conditions(half_step * hamiltonian, terms, live))
        return cls(frequency, middle, frame, cell.stretch, half_step, start, hamiltonian, series, gauge, flux)

    def particular(self, degree: int, live: Bool[Array, " n"]) -> Inexact[Array, "terms tests"]:
        """From the moments of half a step's defect against the tests, to the least u that has them."""
        terms = self._terms(degree)
        inverse = _right_inverse(_conditions(self.half_step * self.hamiltonian, terms, live))
        return inverse * _used(terms, live)[: len(terms.tests)]

    def kinetic(self, cell: Cell, degree: int, carrier: AnyArray | None) -> "Embedded":
        """With V taken out of the `hamiltonian` again, and no functions."""
        assert cell.profile is not None
        polynomials = self.polynomials(cell.profile.points, degree)
        potential = polynomials.T * (_weights(cell, carrier) * cell.profile.potential) @ polynomials
        return self._replace(hamiltonian=self.hamiltonian - potential, series=self.series[:, :0])

    def _terms(self, degree: int) -> Terms:
        steady = terms_of(len(self.middle), degree, False)
        return steady if len(steady.time) == len(self.series) else terms_of(len(self.middle), degree, True)

    def in_space(self, x: Inexact[Array, " d"], degree: int) -> Inexact[Array, " n"]:
        legendre = legendre_products(self.frame @ (x / self.stretch - self.middle), degree)
        return legendre if self.gauge is None else legendre * exp_once(1j * (legendre @ self.gauge))

    def _legendre(self, offsets: Float[Array, "q d"], degree: int) -> Float[Array, "q n"]:
        return jax.vmap(legendre_products, (0, None))((offsets - self.middle) @ self.frame.T, degree)

    def polynomials(self, offsets: Float[Array, "q d"], degree: int) -> Float[Array, "q n"]:
        """The pₐ at points that are not stretched."""
        return self._legendre(offsets, degree) @ self.start

    def gauge_at(self, offsets: Float[Array, "q d"], degree: int) -> Complex[Array, " q"] | int:
        """exp(iχ) at such points."""
        return 1 if self.gauge is None else jnp.exp(1j * (self._legendre(offsets, degree) @ self.gauge))

    def _in_time(self, t: Float[Array, ""], degree: int) -> Complex[Array, " orders"]:
        """The ℓⱼ, and ω₀'s phase."""
        orders = self._terms(degree).time.max() + 1
        legendre = legendre_products((t / self.half_step)[None], orders - 1)
        return legendre * _scales(orders) * exp_once(-1j * self.frequency * t)

    def values(self, x: Inexact[Array, " d"], t: Float[Array, ""], degree: int) -> Complex[Array, " n"]:
        """Every function at one point. The part in space comes first, so `vmap` shares it between times."""
        place = self._terms(degree).places
        by_order = (self.in_space(x, degree) @ self.start) @ (self.series[place] * (place >= 0)[..., None])
        in_time = self._in_time(t, degree)
        if jnp.iscomplexobj(by_order):
            return in_time @ by_order
        return jax.lax.complex(in_time.real @ by_order, in_time.imag @ by_order)

    def combined(
        self, x: Inexact[Array, "q d"], t: Float[Array, " #m"], c: Complex[Array, "m n"], degree: int
    ) -> Complex[Array, "m q"]:
        """The combinations `c` of the functions."""
        return self.of_terms(x, t, c @ self.series.T, degree)

    def of_terms(
        self, x: Inexact[Array, "q d"], t: Float[Array, " #m"], c: Complex[Array, "m terms"], degree: int
    ) -> Complex[Array, "m q"]:
        """The combinations `c` of the `Terms`."""
        terms = self._terms(degree)
        weighted = c * jax.vmap(self._in_time, (0, None))(t, degree)[:, terms.time]
        in_space = weighted @ (terms.space[:, None] == np.arange(len(self.start))) @ self.start.T
        return in_space @ jax.vmap(self.in_space, (0, None))(x, degree).T

    def times_hamiltonian(self) -> "Embedded":
        """The functions Hu/ħ in the place of the u."""
        return self._replace(start=self.start @ self.hamiltonian + self.frequency * self.start)

    def fluxes(self) -> "list[Embedded] | None":
        """For each axis, the fluxes over `Cell.a` in the place of the u; None if those are ∂u."""
        if self.gradient is None:
            return None
        return [self._replace(start=self.start @ along) for along in self.gradient]

    def defects(self, degree: int) -> Inexact[Array, "n n"]:
        """∫∫ (iuₜ − Hu/ħ) s̄ over the cell and the slab."""
        operator = _operator(
            self.half_step * self.hamiltonian, self._terms(degree), np.arange(len(self.series))
        )
        return 2 * self.series.conj().T @ (operator @ self.series)


def _weights(cell: Cell, carrier: AnyArray | None) -> Float[Array, " q"]:
    """Those of the cell's profile, times the square of the carrier's modulus."""
    assert cell.profile is not None
    if carrier is None:
        return cell.profile.weights
    return cell.profile.weights * jnp.exp(-2 * ((cell.profile.points * cell.stretch) @ carrier).imag)


def _flux(
    cell: Cell, gradient: Inexact[Array, "d n n"], polynomials: Float[Array, "q n"], weights: AnyArray
) -> Inexact[Array, "d n n"]:
    """The matrices of aₖDₖ over `cell.a`, from those of the Dₖ."""
    assert cell.profile is not None
    if cell.profile.mass is None:
        return gradient if cell.a_along is None else (cell.a_along / cell.a)[:, None, None] * gradient
    masses = polynomials.T * (weights * cell.a * cell.profile.mass.T)[:, None] @ polynomials
    return jnp.linalg.inv(masses) @ gradient


def _operator(generator: Inexact[Array, "n n"], terms: Terms, rows: NDArray) -> Inexact[Array, "rows terms"]:
    """Some rows of i∂ₜ − H on the terms, times half a step. `generator` is that multiple of H."""
    lower = terms.time[rows, None]
    derivative = time_derivative(terms.time.max() + 1)[lower, terms.time]
    same = terms.space[rows, None] == terms.space
    return derivative * same - (terms.time == lower) * generator[terms.space[rows]][:, terms.space]


def _used(terms: Terms, live: Bool[Array, " n"]) -> AnyArray:
    """The terms up to the degree that is `live`."""
    return terms.level <= (live * terms.level[len(terms.tests) :]).max()


def _conditions(generator: Array, terms: Terms, live: Bool[Array, " n"]) -> Inexact[Array, "tests terms"]:
    """The conditions of the lower degree that is `live`, and that the terms beyond it vanish."""
    conditions = _operator(generator, terms, terms.tests)
    used = _used(terms, live)
    return jnp.where(used[: len(conditions), None], conditions * used, np.eye(len(conditions), len(used)))


@jax.custom_jvp
def _null_space(conditions: Inexact[Array, "m terms"]) -> Inexact[Array, "terms n"]:
    """An orthonormal basis. Householder's reflections keep the masked terms apart from the others."""
    return qr(conditions.conj().T, complete=True)[0][:, len(conditions) :]


@_null_space.defjvp
def _null_space_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The least change that keeps to the conditions. Any other differs by a change of coordinates."""
    null = _null_space(*primals)
    return null, -_right_inverse(*primals) @ (tangents[0] @ null)


@jax.custom_jvp
def _right_inverse(conditions: Inexact[Array, "m terms"]) -> Inexact[Array, "terms m"]:
    q, r = qr(conditions.conj().T)
    return jax.scipy.linalg.solve_triangular(r, q.conj().T).conj().T


@_right_inverse.defjvp
def _right_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Any other differs by functions of the null space, which the slab's solve takes back."""
    inverse = _right_inverse(*primals)
    return inverse, -inverse @ (tangents[0] @ inverse)
