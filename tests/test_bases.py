"""Every basis solves the equation; the rich ones reach their accuracy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from waves import approx, free_packet

import trefftz_jax as tj
from trefftz_jax.basis import Cell, LocalStates

BASES = [
    (1, tj.PlaneWaves(2)),
    (2, tj.PlaneWaves(wavevectors=[[1 + 2j, 0.5], [0, -3j]])),
    (3, tj.PlaneWaves(1)),
    (1, tj.Polynomials(7, carrier=2.0)),
    (3, tj.Polynomials(3, carrier=[1.0, -2.0, 0.5])),
    (1, tj.EnergyWindow(-2.0, 2.0, 3, spacing="even")),
    (2, tj.EnergyWindow(1.0, 9.0, 2)),
    (2, tj.Product(tj.EnergyWindow(1.0, 9.0, 3), tj.Modes(3), cut=2)),
]


@pytest.mark.parametrize("dim, basis", BASES, ids=lambda v: type(v).__name__)
def test_each_function_solves_the_equation(dim, basis):
    @jax.jit
    def terms(x, t, potential, a):
        one = jnp.ones(dim)
        cell = basis.prepare(Cell(potential, a, 0.7 * one, 0.4, 1.3, one, 0))
        u = lambda x, t: basis.values(x, t, cell)
        laplacian = jnp.trace(jax.jacfwd(jax.jacfwd(u))(x, t), axis1=1, axis2=2)
        return 1j * jax.jacfwd(u, 1)(x, t) + a * laplacian, potential * u(x, t)

    @given(st.lists(st.floats(-0.7, 0.7), min_size=4, max_size=4), st.floats(-5, 5), st.floats(0.2, 2))
    def check(point, potential, a):
        left, right = terms(np.array(point[:dim]), point[3] / 3, potential * (1 - 0.2j), a)
        assert abs(left).max() > 0 or abs(potential) < 1e-100
        np.testing.assert_allclose(left, right, atol=1e-9 * (1 + abs(left).max()))

    check()


def test_a_window_spans_many_wavelengths_and_periods():
    problem, t1, exact = tj.examples.square_well(4, 50.0)
    assert tj.solve(problem, t1, 10, tj.EnergyWindow(41, 51, 5)).error(exact).relative < 1e-6


def test_a_carrier_takes_the_oscillation_out():
    exact = lambda x, t=0.0: free_packet(x, t, x0=-2, k=30.0)
    problem = tj.Problem(tj.Mesh.grid(np.linspace(-10, 12, 12)), exact)
    solution = tj.solve(problem, 0.1, 8, tj.Polynomials(14, carrier=30.0))
    assert solution.error(exact).relative < 1e-6
    assert solution.energy() == approx(900.5, rel=1e-7)
    assert solution.current(4.0) == approx(60 * abs(exact(4.0, 0.1)) ** 2, rel=1e-5)


def test_a_smooth_potential_converges_at_high_order():
    def coherent(x, t=0.0):
        return jnp.exp(
            -((x - 2 * jnp.cos(2 * t)) ** 2) / 2 - 1j * (t + 2 * x * jnp.sin(2 * t) - jnp.sin(4 * t))
        )

    problem = tj.Problem(tj.Mesh.grid(np.linspace(-10, 10, 21)), coherent, lambda x: x**2)
    assert tj.solve(problem, 1.0, 40, tj.Polynomials(16)).error(coherent).relative < 1e-9


def test_a_complex_potential_absorbs():
    exact = lambda x, t=0.0: jnp.sin(x) * jnp.exp(-1j * (3 - 0.5j) * t)
    problem = tj.Problem(tj.Mesh.grid([0, np.pi]), exact, 2 - 0.5j)
    solution = tj.solve(problem, 2.0, 2, tj.Modes(3))
    assert solution.probability() == approx(np.pi / 2 * np.exp(-2), rel=1e-10)


@pytest.mark.long
def test_sum_factorisation_equals_plain_assembly():
    """Moved points switch the factorisation off, so the two runs share only the basis."""
    exact = lambda x, y, t=0.0: free_packet(x, t, k=1.0) * free_packet(y, t, width=0.8)
    mesh = tj.Mesh.grid([-1, 0.2, 1], [-1, 0, 0.7]).with_regions(right=lambda x, y: x > 0.2)
    basis = tj.Product(tj.PlaneWaves(2), tj.Polynomials(4), cut=2)
    boundary = {"default": tj.Dirichlet(exact), "ymax": tj.Robin(1.0, exact)}
    fast, plain = (
        tj.solve(tj.Problem(m, exact, {"right": 2.0}, boundary), 0.1, 3, basis)
        for m in (mesh, mesh.with_points(mesh.points))
    )
    assert fast.runs[0].space.split and not plain.runs[0].space.split
    x = np.linspace(-0.9, 0.6, 7)
    np.testing.assert_allclose(fast(x, x[::-1]), plain(x, x[::-1]), atol=1e-8)
    np.testing.assert_allclose(
        [fast.residual, fast.outflow("ymax")], [plain.residual, plain.outflow("ymax")], 1e-6
    )


@pytest.mark.long
def test_modes_march_side_by_side():
    across = lambda y, t: jnp.sin(y) * jnp.exp(-1j * t) + jnp.sin(3 * y) * jnp.exp(-9j * t)
    exact = lambda x, y, t=0.0: free_packet(x, t, k=2.0) * across(y, t)
    problem = tj.Problem(tj.Mesh.grid(np.linspace(-8, 10, 10), [0, np.pi]), exact)
    solution = tj.solve(problem, 0.4, 8, tj.Product(tj.EnergyWindow(0, 45, 9), tj.Modes(3)))
    assert solution.error(exact).relative < 1e-6


class Cosines(tj.Basis):
    """A user's basis, with an integer field and a parameter."""

    n: int
    step: float

    def values(self, x, t, cell):
        k = self.step * jnp.arange(1, self.n + 1)
        waves = jnp.concatenate([jnp.cos(k * x[0]), jnp.sin(k * x[0])])
        return waves * jnp.tile(jnp.exp(-1j * (cell.a * k**2 + cell.potential) * t), 2)

    def reach(self, cell):
        return tj.Reach(wavenumber=self.n * self.step, degree=2 * self.n - 1)


def test_a_basis_of_ones_own_crosses_jit():
    problem, t1, exact = tj.examples.square_well(20)
    solution = jax.jit(lambda problem: tj.solve(problem, t1, 20, Cosines(4, 1.0)))(problem)
    assert solution.ok and solution.error(exact).relative < 1e-4


@pytest.mark.parametrize("x64, floor", [(True, 1e-5), (False, 1e-3)])
def test_single_precision(x64, floor):
    problem, t1, exact = tj.examples.square_well(20)
    jax.clear_caches()  # JAX remembers the type of a constant across a change of mode
    with jax.enable_x64(x64):
        solution = tj.solve(problem, t1, 20, tj.PlaneWaves(6), precision="single")
        assert solution.runs[0].coefficients.dtype == np.complex64
        assert solution.error(exact).relative < floor


@pytest.mark.parametrize("kind", [tj.EnergyWindow, LocalStates])
def test_a_window_prints_the_call_that_builds_it(kind):
    assert repr(kind(1, 2, 3)) == f"{kind.__name__}(1.0, 2.0, 3)"
