"""Polynomials in space and time that solve the equation weakly on a cell, whatever its potential and mass.

Let W be the polynomials of degree N, where t counts as x² does, times exp(−iω₀t). The basis functions are
those u in W whose defect iuₜ − Hu is orthogonal to the part of W two degrees lower. This is an *embedded*
Trefftz space (after Lehrenfeld and Stocker). For constant V = ω₀ they are the polynomial solutions. Otherwise
a defect of the top degrees is left, which goes into the form as a volume term.

No matrix is exponentiated, so the construction stays stable at a kink, on a thin cell and in a high wall.
Polynomials that multiply a carrier wave travel at its group velocity, so then t counts as x does.

The kinetic operator is −Σₖ Dₖ aₖ Dₖ, with D = ∇ − iqA/ħ. Where a = ħ/2m varies, the flux σₖ = aₖDₖu is the
polynomial for which ∫ (σₖ/aₖ − Dₖu) p̄ = 0 for all polynomials p, as in a mixed method. The faces use the
same flux, so integration by parts stays exact, and with it the balance of probability.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int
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

_Carrier = Inexact[AnyArray, " d"] | None
_Conditions = Inexact[Array, "tests terms"]
_Columns = Inexact[Array, "terms columns"]


class SpaceTimeTerms(NamedTuple):
    """The products ℓⱼ(t) pₐ(x) that span W. Those that are constant in time come last.

    Attributes:
        time, space: Each term's j and α.
        level: Each term's degree, with t counted twice, or once if there is a carrier.
        tests: For each term that varies in time, the index of the term with j − 1 in place of j. The defect
            is orthogonal to these test functions.
    """

    time: Int[NDArray, " terms"]
    space: Int[NDArray, " terms"]
    level: Int[NDArray, " terms"]
    tests: Int[NDArray, " tests"]

    @property
    def places(self) -> Int[NDArray, "orders n"]:
        """The index of the term for each pair (j, α), or -1 if W has no such term."""
        places = np.full((self.time.max() + 1, self.space.max() + 1), -1)
        places[self.time, self.space] = np.arange(len(self.time))
        return places


@cache
def terms_of(dim: int, degree: int, drifts: bool) -> SpaceTimeTerms:
    """The terms of W. `drifts` says that there is a carrier wave, so that t counts as x does."""
    weight = 1 if drifts else 2
    totals = exponents(dim, degree).sum(1)
    orders = [*range(1, degree // weight + 1), 0]
    pairs = [(j, alpha) for j in orders for alpha in np.flatnonzero(weight * j + totals <= degree)]
    place = {pair: i for i, pair in enumerate(pairs)}
    time, space = np.array(pairs).T
    tests = np.array([place[j - 1, alpha] for j, alpha in pairs if j], int)
    # JAX remembers the type of a cached array across a change of its mode, and 32 bits suit both.
    return SpaceTimeTerms(
        *(part.astype(np.int32) for part in (time, space, weight * time + totals[space], tests))
    )


def _scales(orders: int) -> Complex[NDArray, " orders"]:
    """The factors that turn Legendre's polynomials into the ℓⱼ.

    They make the ℓⱼ orthonormal in the mean, and the matrix of i∂ₜ real, so that a real H needs only real
    arithmetic.
    """
    j = np.arange(orders)
    return np.sqrt(2 * j + 1) * (-1j) ** j


def in_time_at(tau: Float[NDArray, " times"], orders: int) -> Complex[NDArray, "times orders"]:
    """The first ℓⱼ at some times in [−1, 1]."""
    return legvander(tau, orders - 1) * _scales(orders)


def time_derivative(orders: int) -> Float[NDArray, "orders orders"]:
    """The matrix of i∂/∂τ on the coefficients of the ℓⱼ."""
    j = np.arange(orders)
    rise = j - j[:, None]
    return np.sqrt(np.outer(2 * j + 1, 2 * j + 1)) * (rise > 0) * (rise % 2) * (-1.0) ** (rise // 2)


class Embedded(NamedTuple):
    """The embedded Trefftz functions on one cell.

    Attributes:
        frequency: ω₀.
        middle, frame: The Legendre products are functions of ξ = frame (x − middle), which lies in [−1, 1]ᵈ.
        half_step: Half the slab's length.
        start: The Legendre coefficients of the pₐ. Times the carrier wave, these are orthonormal on the cell.
        hamiltonian: The matrix of H/ħ − ω₀ on the pₐ.
        series: Each function's coefficients of the `SpaceTimeTerms`.
        gauge: In a magnetic field, the Legendre coefficients of χ. The functions are multiplied by exp(iχ).
        gradient: For each axis, the matrix on the pₐ that takes u to its flux divided by `Cell.a`. None if
            that is the plain derivative.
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
    def on(cls, cell: Cell, degree: int, carrier: _Carrier, frequency: Float[AnyArray, ""]) -> "Embedded":
        assert cell.profile is not None
        points, _, potential, active, field, _ = cell.profile
        assert active is not None
        dim = points.shape[1]
        weights = _weights(cell, carrier)
        middle, frame = frame_of(points, cell.profile.weights)
        legendre = jax.vmap(legendre_products, (0, None))((points - middle) @ frame.T, degree)
        start, polynomials = orthonormal(legendre, weights)

        def on_polynomials(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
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
        series = _null_space(_conditions(half_step * hamiltonian, terms, active))
        return cls(frequency, middle, frame, cell.stretch, half_step, start, hamiltonian, series, gauge, flux)

    def particular(self, degree: int, active: Bool[Array, " n"]) -> Inexact[Array, "terms tests"]:
        """The matrix that gives a particular solution for a right-hand side.

        It takes the moments of the defect against the test functions, times half a step, to the terms of the
        smallest u that has this defect.
        """
        terms = self._terms(degree)
        inverse = _right_inverse(_conditions(self.half_step * self.hamiltonian, terms, active))
        return inverse * _used(terms, active)[: len(terms.tests)]

    def kinetic(self, cell: Cell, degree: int, carrier: _Carrier) -> "Embedded":
        """A copy whose `hamiltonian` leaves out V, and whose `series` holds no functions."""
        assert cell.profile is not None
        polynomials = self.polynomials(cell.profile.points, degree)
        potential = polynomials.T * (_weights(cell, carrier) * cell.profile.potential) @ polynomials
        return self._replace(hamiltonian=self.hamiltonian - potential, series=self.series[:, :0])

    def _terms(self, degree: int) -> SpaceTimeTerms:
        steady = terms_of(len(self.middle), degree, False)
        return steady if len(steady.time) == len(self.series) else terms_of(len(self.middle), degree, True)

    def in_space(self, x: Inexact[Array, " d"], degree: int) -> Inexact[Array, " n"]:
        """The Legendre products at one point, times exp(iχ) in a magnetic field."""
        legendre = legendre_products(self.frame @ (x / self.stretch - self.middle), degree)
        return legendre if self.gauge is None else legendre * exp_once(1j * (legendre @ self.gauge))

    def _legendre(self, offsets: Float[Array, "q d"], degree: int) -> Float[Array, "q n"]:
        return jax.vmap(legendre_products, (0, None))((offsets - self.middle) @ self.frame.T, degree)

    def polynomials(self, offsets: Float[Array, "q d"], degree: int) -> Float[Array, "q n"]:
        """The pₐ at real offsets from the cell's centre, to which no layer's stretch has been applied."""
        return self._legendre(offsets, degree) @ self.start

    def gauge_at(self, offsets: Float[Array, "q d"], degree: int) -> Complex[Array, " q"] | int:
        """exp(iχ) at real offsets from the cell's centre."""
        return 1 if self.gauge is None else jnp.exp(1j * (self._legendre(offsets, degree) @ self.gauge))

    def _in_time(self, t: Float[Array, ""], degree: int) -> Complex[Array, " orders"]:
        """The ℓⱼ at one time, multiplied by exp(−iω₀t)."""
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
        """The m linear combinations of the functions with the coefficients `c`, at the points x."""
        return self.of_terms(x, t, c @ self.series.T, degree)

    def of_terms(
        self, x: Inexact[Array, "q d"], t: Float[Array, " #m"], c: Complex[Array, "m terms"], degree: int
    ) -> Complex[Array, "m q"]:
        """The m linear combinations of the `SpaceTimeTerms` with the coefficients `c`, at the points x."""
        terms = self._terms(degree)
        weighted = c * jax.vmap(self._in_time, (0, None))(t, degree)[:, terms.time]
        in_space = weighted @ (terms.space[:, None] == np.arange(len(self.start))) @ self.start.T
        return in_space @ jax.vmap(self.in_space, (0, None))(x, degree).T

    def times_hamiltonian(self) -> "Embedded":
        """A copy that evaluates to Hu/ħ where this one evaluates to u."""
        return self._replace(start=self.start @ self.hamiltonian + self.frequency * self.start)

    def fluxes(self) -> "list[Embedded] | None":
        """For each axis, a copy that evaluates to the flux of u divided by `Cell.a`. None if that is ∂u."""
        if self.gradient is None:
            return None
        return [self._replace(start=self.start @ along) for along in self.gradient]

    def defects(self, degree: int) -> Inexact[Array, "n n"]:
        """The matrix of ∫∫ (iuₜ − Hu/ħ) s̄ over the cell and the slab, for the functions u and s."""
        operator = _operator(
            self.half_step * self.hamiltonian, self._terms(degree), np.arange(len(self.series))
        )
        return 2 * self.series.conj().T @ (operator @ self.series)


def _weights(cell: Cell, carrier: _Carrier) -> Float[Array, " q"]:
    """The quadrature weights of the cell's profile, times the square of the carrier's modulus."""
    assert cell.profile is not None
    if carrier is None:
        return cell.profile.weights
    return cell.profile.weights * jnp.exp(-2 * ((cell.profile.points * cell.stretch) @ carrier).imag)


def _flux(
    cell: Cell,
    gradient: Inexact[Array, "d n n"],
    polynomials: Float[Array, "q n"],
    weights: Float[Array, " q"],
) -> Inexact[Array, "d n n"]:
    """The matrices of aₖDₖ divided by `cell.a`, given the matrices of the Dₖ."""
    assert cell.profile is not None
    if cell.profile.mass is None:
        return gradient if cell.a_along is None else (cell.a_along / cell.a)[:, None, None] * gradient
    masses = polynomials.T * (weights * cell.a * cell.profile.mass.T)[:, None] @ polynomials
    return jnp.linalg.inv(masses) @ gradient


def _operator(
    generator: Inexact[Array, "n n"], terms: SpaceTimeTerms, rows: Int[NDArray, " rows"]
) -> Inexact[Array, "rows terms"]:
    """Some rows of the matrix of i∂ₜ − H on the terms. It is scaled by half a step, as `generator` is."""
    lower = terms.time[rows, None]
    derivative = time_derivative(terms.time.max() + 1)[lower, terms.time]
    same = terms.space[rows, None] == terms.space
    return derivative * same - (terms.time == lower) * generator[terms.space[rows]][:, terms.space]


def _used(terms: SpaceTimeTerms, active: Bool[Array, " n"]) -> Bool[AnyArray, " terms"]:
    """The mask of the terms up to the highest degree among the `active` functions."""
    return terms.level <= (active * terms.level[len(terms.tests) :]).max()


def _conditions(
    generator: Inexact[Array, "n n"], terms: SpaceTimeTerms, active: Bool[Array, " n"]
) -> _Conditions:
    """The matrix whose null space is the embedded space.

    Up to the `active` degree, its rows make the defect orthogonal to the test functions. The other rows make
    the terms of higher degree vanish.
    """
    conditions = _operator(generator, terms, terms.tests)
    used = _used(terms, active)
    return jnp.where(used[: len(conditions), None], conditions * used, np.eye(len(conditions), len(used)))


@jax.custom_jvp
def _null_space(conditions: _Conditions) -> Inexact[Array, "terms n"]:
    """An orthonormal basis of the null space. Householder's QR does not mix masked terms with the others."""
    return qr(conditions.conj().T, complete=True)[0][:, len(conditions) :]


@_null_space.defjvp
def _null_space_jvp(primals: tuple[_Conditions], tangents: tuple[_Conditions]) -> tuple[_Columns, _Columns]:
    """The smallest change that keeps the conditions satisfied. Any other differs by a change of basis."""
    null = _null_space(*primals)
    return null, -_right_inverse(*primals) @ (tangents[0] @ null)


@jax.custom_jvp
def _right_inverse(conditions: _Conditions) -> Inexact[Array, "terms tests"]:
    q, r = qr(conditions.conj().T)
    return jax.scipy.linalg.solve_triangular(r, q.conj().T).conj().T


@_right_inverse.defjvp
def _right_inverse_jvp(
    primals: tuple[_Conditions], tangents: tuple[_Conditions]
) -> tuple[_Columns, _Columns]:
    """One valid derivative. Any other differs by basis functions, which the slab's solve compensates for."""
    inverse = _right_inverse(*primals)
    return inverse, -inverse @ (tangents[0] @ inverse)
