"""`Nonlinear(f)`, and a g that depends on position and time, on a grid and on cells."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from waves import approx, distance

import trefftz_jax as tj

LINE = tj.Mesh.grid([-9, 9])
RING = tj.Mesh.grid([0, 1], periodic="x")
BOTH = pytest.mark.parametrize("solver", [None, pytest.param("direct", marks=pytest.mark.long)])
X = np.linspace(-4, 4, 33)


def saturated(depth=6.0):
    nonlinearity = tj.Nonlinear(lambda ρ: -depth * ρ / (1 + ρ))
    return tj.Problem(LINE, lambda x: 2 * jnp.exp(-(x**2) / 2), lambda x: x**2, nonlinearity=nonlinearity)


@BOTH
def test_a_saturating_medium_conserves_its_energy_and_is_saved(solver, tmp_path):
    solution = tj.solve(saturated(), 2.0, tol=1e-6, solver=solver)
    assert solution.expectation(lambda x: x**2) == approx(0.3909052, abs=1e-6)
    times = np.array([0, 0.77, 2])
    # The kinetic and the potential energy are ½ each, and F(ρ) = −6(ρ − ln(1 + ρ)).
    x = np.linspace(-9, 9, 2001)
    density = 4 * np.exp(-(x**2))
    energy = 1 - 6 * (density - np.log1p(density)).sum() / density.sum()
    assert solution.energy(times) == approx(np.full(3, energy), abs=1e-5)
    solution.save(tmp_path / "medium.tj")
    loaded = tj.load(tmp_path / "medium.tj")
    assert distance(loaded(X, 0.77), solution(X, 0.77)) < 1e-10
    assert loaded.energy(0.77) == approx(solution.energy(0.77), abs=1e-9)


def test_waves_that_reach_the_cut_ends_of_an_axis_make_it_longer_and_not_finer():
    """The attraction throws fast waves far up the trap. More nodes alone would never meet the tolerance."""
    problem = saturated().replace(mesh=tj.Mesh.grid([-12, 12]), nonlinearity=-1.2)
    sol = tj.solve(problem, 2, budget=2e6)
    assert sol.unknowns < 500 and sol.energy() == approx(sol.energy(0), rel=1e-4)


def test_a_logarithm_keeps_its_gaussian_in_2d():
    exact = lambda x, y, t=0.0: jnp.exp(-(x**2 + y**2) / 2 - 2j * t)
    problem = tj.Problem(
        tj.Mesh.grid([-8, 8], [-8, 8]), exact, nonlinearity=tj.Nonlinear(lambda ρ: -np.log(ρ))
    )
    assert tj.solve(problem, 0.5, tol=1e-3).error(exact).relative < 1e-3


@BOTH
def test_a_gain_that_saturates_follows_its_rate_equation(solver):
    f = lambda ρ: ρ**2 + 2j / (1 + ρ)
    problem = tj.Problem(RING, 0.5, -0.4j, nonlinearity=tj.Nonlinear(f))
    exact = solve_ivp(
        lambda t, u: -1j * (f(abs(u) ** 2) - 0.4j) * u, (0, 1), [0.5 + 0j], rtol=1e-11, atol=1e-12
    )
    assert tj.solve(problem, 1.0, tol=1e-6, solver=solver)(0.3) == approx(exact.y[0, -1], abs=2e-6)


def lens(x, t):
    """A soliton through a lens: this solves the equation with g = −2/(1 + t)."""
    width = 1 + t
    return jnp.exp(1j * x**2 / (4 * width) + 1j * t / width) / (jnp.sqrt(width) * jnp.cosh(x / width))


@BOTH
def test_a_g_that_changes_in_time(solver, tmp_path):
    problem = tj.Problem(
        tj.Mesh.grid([-26, 26]), lambda x: lens(x, 0), nonlinearity=lambda x, t: -2 / (1 + t)
    )
    solution = tj.solve(problem, 0.8, tol=1e-4, solver=solver)
    assert solution.error(lens).relative < 1e-4
    solution.save(tmp_path / "lens.tj")
    loaded = tj.load(tmp_path / "lens.tj")
    assert distance(loaded(X, 0.33), solution(X, 0.33)) < 1e-9
    assert loaded.energy(0.33) == approx(solution.energy(0.33), abs=1e-8)


@BOTH
def test_a_g_that_varies_holds_a_state_still(solver):
    # The Gaussian's curvature is 1 − x², which g|ψ|² and V make up to a constant between them.
    exact = lambda x, t=0.0: jnp.exp(-(x**2) / 2 - 1j * t)
    g = lambda x: 3 * jnp.sin(2 * x)
    problem = tj.Problem(LINE, exact, lambda x: x**2 - g(x) * jnp.exp(-(x**2)), nonlinearity=g)
    assert tj.solve(problem, 1.0, tol=1e-5, solver=solver).error(exact).relative < 1e-5


def test_a_jump_in_g_is_that_of_a_region():
    packet = lambda x: jnp.exp(-((x + 2.5) ** 2) + 3j * x)
    mesh = tj.Mesh.grid([-9, 0.3, 9]).with_regions(medium=lambda x: x > 0.3)
    by_region = tj.solve(tj.Problem(mesh, packet, nonlinearity={"medium": 8.0}), 0.7, tol=1e-3)
    by_formula = tj.solve(tj.Problem(LINE, packet, nonlinearity=lambda x: 8.0 * (x > 0.3)), 0.7, tol=1e-3)
    assert distance(by_formula(X), by_region(X)) < 2e-3


@BOTH
def test_g_goes_on_behind_an_open_side(solver):
    def solved(ends, boundary, **options):
        soliton = lambda x: 2 * jnp.exp(1j * x) / jnp.cosh(2 * x)
        g = lambda x: -2 + 1.9 * jnp.exp(-(((x - 8) / 1.5) ** 2))
        return tj.solve(tj.Problem(tj.Mesh.grid(ends), soliton, 0, boundary, nonlinearity=g), 6.0, **options)(
            X
        )

    closed = solved([-120, 120], tj.Dirichlet(), tol=1e-4)
    tol = 1e-2 if solver else 1e-3
    assert distance(solved([-7, 6], tj.Open(), tol=tol, solver=solver), closed) < 2 * tol


def test_the_time_of_a_quench_has_a_derivative():
    def phase(when):
        problem = tj.Problem(RING, 1.5, nonlinearity=lambda x, t: jnp.where(t > when, 0.6, 0.1))
        return jnp.angle(tj.solve(problem, 1.0, tol=1e-6)(0.3))

    assert jax.value_and_grad(phase)(0.37) == approx([-2.25 * (0.037 + 0.378), 2.25 * 0.5], abs=1e-5)


def test_what_f_closes_over_has_a_derivative_under_jit():
    settings = tj.solve(saturated(), 0.5, tol=1e-6).settings
    spread = lambda depth: tj.solve(saturated(depth), 0.5, **settings).expectation(lambda x: x**2)
    slope = (spread(6.001) - spread(5.999)) / 0.002
    assert jax.jit(jax.grad(spread))(6.0) == approx(slope, rel=1e-5)


@pytest.mark.parametrize(
    "nonlinearity, message",
    [
        (lambda: tj.Nonlinear(2.0), "takes a function of the density"),
        (lambda: tj.Nonlinear(lambda ρ, x: ρ), "must take one array"),
        (lambda: lambda rho: rho**2, r"pass Nonlinear\(f\)"),
        (lambda: {"default": tj.Nonlinear(jnp.sqrt)}, "cannot stand in a dict"),
        (lambda: tj.Nonlinear(lambda ρ: jnp.sqrt(0.5 - ρ)), "Nonlinear is NaN or infinite at the density"),
        (lambda: lambda x: jnp.sqrt(x), "nonlinearity is NaN"),
    ],
)
def test_what_cannot_be_meant_is_refused(nonlinearity, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tj.solve(tj.Problem(LINE, lambda x: jnp.exp(-(x**2)), nonlinearity=nonlinearity()), 0.1)
