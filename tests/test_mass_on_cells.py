"""A mass that varies within cells or is anisotropic, in the march on cells."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from waves import approx, free_packet

import trefftz_jax as tj

LEVEL = 0.25 + 4 * np.pi**2


def graded(x):
    return 1 / (2 * x**2)


def mode(x, t=0.0):
    """The second state of the `graded` mass on (1, e)."""
    return jnp.sin(2 * np.pi * jnp.log(x)) / jnp.sqrt(x) * jnp.exp(-1j * LEVEL * t)


def test_the_order_is_that_of_a_constant_mass_and_only_jumps_take_probability():
    errors = []
    for cells in (16, 32):
        problem = tj.Problem(tj.Mesh.grid(np.linspace(1, np.e, cells + 1)), mode, mass=graded)
        sol = tj.solve(problem, 0.1, 2 * cells, tj.Polynomials(6))
        errors.append((sol.error(mode).dg, sol.error(mode).l2))
        assert sol.probability() + 2 * sol.residual**2 == approx(0.5, abs=1e-11)
    assert np.log2(np.divide(*errors)) == approx([3, 4], abs=0.15)


def test_a_graded_mass_from_a_tolerance():
    sol = tj.solve(tj.Problem(tj.Mesh.grid([1, np.e]), mode, mass=graded), 1.0, tol=1e-8, solver="direct")
    assert sol.error(mode).relative < 1e-8
    assert sol.energy() == approx(LEVEL, rel=1e-8)


def test_the_jumps_of_a_function_are_found_or_else_flagged():
    def packet(x):
        return free_packet(x, x0=-4, k=3)

    def thin_and_heavy(x):
        return jnp.where((x > 0.3) & (x < 0.31), 20.0, 0.5)

    by_cell = tj.Problem(tj.Mesh.grid([-10, 0.3, 0.31, 10]), packet, mass=[0.5, 20.0, 0.5])
    problem = tj.Problem(tj.Mesh.grid([-10, 10]), packet, mass=thin_and_heavy)
    reference, sol = (tj.solve(own, 1.0, tol=1e-5, solver="direct") for own in (by_cell, problem))
    x = np.linspace(-10, 10, 1001)
    assert_allclose(sol(x), reference(x), atol=2e-5)
    assert abs(sol(x) - free_packet(x, 1.0, x0=-4, k=3)).max() > 0.1

    with pytest.warns(tj.PotentialWarning, match="mass"):
        tj.solve(problem.replace(mesh=tj.Mesh.grid(np.linspace(-10, 10, 21))), 0.01, 1, sol.basis)
    with pytest.raises(ValueError, match="PlaneWaves does not support a mass that varies"):
        tj.solve(problem, 1.0, 4, tj.PlaneWaves(3))


def test_a_wave_along_a_graded_channel_enters_and_leaves_as_it_should(tmp_path):
    """ħ/2m is x² across the channel and x along it, so it varies on the faces at the ends."""
    k, t1 = 2.0, 0.1

    def wave(x, y, t=0.0):
        return mode(x, t) * jnp.exp(1j * k * y)

    mesh = tj.Mesh.grid(np.geomspace(1, np.e, 5), [0, 0.3, 0.6], simplices=True)
    ends = {"ymin": tj.Neumann(lambda x, y, t: -1j * k * wave(x, y, t)), "ymax": tj.Robin(k)}
    mass = tj.Anisotropic(lambda x, y: graded(x), lambda x, y: 1 / (2 * x))
    problem = tj.Problem(mesh, wave, lambda x, y: -(k**2) * x, ends, mass=mass)
    sol = tj.solve(problem, t1, 4, tj.Polynomials(7, energies=(LEVEL, LEVEL)))
    assert sol.error(wave).relative < 2e-5
    passed = t1 * k * (np.e - 1) * (1 - 1 / (1 + 16 * np.pi**2))
    assert (sol.outflow("ymin"), sol.outflow("ymax")) == approx([-passed, passed], rel=1e-5)

    sol.save(tmp_path / "channel.tj")
    for own in (sol, tj.load(tmp_path / "channel.tj")):
        assert own.current(1.3, 0.2) == approx([0, 2 * 1.3 * k * abs(mode(1.3)) ** 2], abs=1e-3)


def test_the_gradient_with_respect_to_a_mass_between_open_ends():
    @jax.jit
    @jax.value_and_grad
    def passed(excess):
        problem = tj.Problem(
            tj.Mesh.grid(np.linspace(-8, 3, 12)),
            lambda x: free_packet(x, x0=-3, k=2),
            boundary=tj.Open(),
            mass=lambda x: 0.5 + excess * jnp.exp(-(x**2)),
        )
        return tj.solve(problem, 1.5, 30, tj.Polynomials(8), save="final").outflow("xmax")

    slope = passed(0.5)[1]
    assert abs(slope) > 0.05
    assert slope == approx((passed(0.5001)[0] - passed(0.4999)[0]) / 2e-4, rel=1e-6)


@pytest.mark.long
def test_a_state_of_an_anisotropic_square_from_a_tolerance():
    def state(x, y, t=0.0):
        return jnp.sin(np.pi * x) * jnp.sin(2 * np.pi * y) * jnp.exp(-1.5j * np.pi**2 * t)

    problem = tj.Problem(tj.Mesh.grid([0, 1], [0, 1]), state, mass=tj.Anisotropic(1, 2))
    assert tj.solve(problem, 1.0, tol=1e-4, solver="direct").error(state).relative < 1e-4


@pytest.mark.long
def test_the_order_with_a_field_a_carrier_and_every_forcing():
    masses = lambda x, y: 0.5 + 0.2 * jnp.sin(x + 2 * y), lambda x, y: 1 + 0.4 * x * y

    def psi(x, y, t=0.0):
        return jnp.exp(1j * (2 * x - y - 3 * t)) * (1 + 0.5 * jnp.sin(x * y + t))

    def field(x, y):
        return -y, x**2 / 2

    def potential(x, y, t):
        return x * jnp.cos(t)

    def slope(f, axis, x):
        x = jnp.broadcast_arrays(*x)
        return jax.jvp(f, tuple(x), tuple(jnp.full_like(own, j == axis) for j, own in enumerate(x)))[1]

    def covariant(f, axis):
        return lambda *x: slope(f, axis, x) - 1j * field(*x[:2])[axis] * f(*x)

    def flux(axis):
        return lambda *x: covariant(psi, axis)(*x) / (2 * masses[axis](*x[:2]))

    def source(*x):
        kinetic = -sum(covariant(flux(axis), axis)(*x) for axis in (0, 1))
        return 1j * slope(psi, 2, x) - kinetic - (potential(*x) + abs(psi(*x)) ** 2) * psi(*x)

    boundary = {
        "default": tj.Dirichlet(psi),
        "xmax": tj.Neumann(covariant(psi, 0)),
        "ymax": tj.Robin(2.0, lambda *x: covariant(psi, 1)(*x) - 2j * psi(*x)),
    }
    terms = dict(mass=tj.Anisotropic(*masses), source=source, nonlinearity=1.0, vector_potential=field)
    errors = []
    for cells in (3, 4):
        nodes = np.linspace(0, 1, cells + 1)
        problem = tj.Problem(tj.Mesh.grid(nodes, nodes), psi, potential, boundary, **terms)
        errors.append(tj.solve(problem, 0.3, cells**2, tj.Polynomials(4, carrier=(2, -1))).error(psi).l2)
    assert np.log(errors[0] / errors[1]) / np.log(4 / 3) == approx(5, abs=0.4)
