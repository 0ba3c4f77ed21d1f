"""The spectra for a mass that varies within cells or is anisotropic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from devices import ENDS
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, newton
from waves import approx, distance

import trefftz_jax as tj
from trefftz_jax.shapes import Disc


def graded(nodes=(1, np.e), **terms):
    return tj.Problem(tj.Mesh.grid(nodes), 0, mass=lambda x: 1 / (2 * x**2), **terms)


def test_a_graded_mass_in_any_gauge():
    x, exact = np.linspace(1.01, 2.7, 30), 0.25 + (np.pi * np.arange(1, 4)) ** 2
    energies, states = tj.eigenstates(graded(), 3)
    assert_allclose(energies, exact, rtol=1e-11)
    assert distance(states[2](x), np.sqrt(2 / x) * np.sin(3 * np.pi * np.log(x))) < 1e-9
    assert_allclose(tj.eigenstates(graded(vector_potential=jnp.cos), 3)[0], exact, rtol=1e-11)


@pytest.mark.parametrize("degree", [2, 3])
def test_its_levels_converge_at_twice_the_degree(degree):
    coarse, fine = (tj.eigenstates(graded(np.linspace(1, np.e, n)), 1, degree=degree)[0][0] for n in (13, 25))
    assert np.log2((coarse - 0.25 - np.pi**2) / (fine - 0.25 - np.pi**2)) == approx(2 * degree, abs=0.2)


def test_an_anisotropic_square():
    problem = tj.Problem(tj.Mesh.grid([0, 1], [0, 1]), 0, mass=tj.Anisotropic(1, 2))
    assert_allclose(tj.eigenstates(problem, 3)[0], np.pi**2 / 2 * np.array([1.5, 3, 4.5]), rtol=1e-9)


def test_an_anisotropic_disc_is_an_ellipse():
    disc = tj.Mesh.of(Disc(1))
    ellipse = tj.Problem(disc.with_points(disc.points * np.array([1, 2.0])), 0, nonlinearity=20.0)
    mu, _ = tj.ground_state(tj.Problem(disc, 0, mass=tj.Anisotropic(0.5, 2), nonlinearity=10.0), degree=7)
    assert mu == approx(tj.ground_state(ellipse, degree=7)[0], rel=1e-6)


def test_an_anisotropic_channel_is_a_wider_one():
    def channel(width, mass):
        bump = lambda x, y: 30 * jnp.exp(-9 * x**2 - 5 * (y / width - 0.3) ** 2)
        return tj.Problem(tj.Mesh.grid(np.linspace(-1.5, 1.5, 7), [0, width]), 0, bump, ENDS, mass=mass)

    found = tj.transmission(channel(1, tj.Anisotropic(0.5, 2)), 20.0, degree=9)
    assert found == approx(tj.transmission(channel(2, 0.5), 20.0, degree=9), rel=1e-4)


def test_a_lead_whose_masses_vary_across_it_reflects_nothing():
    mass = tj.Anisotropic(lambda x, y: 0.5 + y, lambda x, y: 1 + y**2)
    channel = tj.Problem(tj.Mesh.grid([0, 0.2], [0, 0.5, 1]), 0, 0, ENDS, mass=mass)
    assert_allclose(tj.transmission(channel, [10, 40], degree=8), [1, 3], atol=1e-7)


def test_scattering_and_a_resonance_with_a_graded_mass():
    mass = lambda x, xp=jnp: 0.5 + 0.4 * xp.exp(-(x**2)) + 0.1 * xp.tanh(3 * x)
    potential = lambda x, xp=jnp: 4 * x**2 * xp.exp(-(x**2))

    def incoming(energy):
        left, right = np.sqrt(energy / (2 * mass(np.array([-6, 6]), np)) + 0j)
        rates = lambda x, y: [2 * mass(x, np) * y[1], (potential(x, np) - energy) * y[0]]
        psi, flux = solve_ivp(rates, (6, -6), [1 + 0j, 1j * right], "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
        return (psi + flux / (1j * left)) / 2 * np.sqrt(left / right)

    problem = tj.Problem(tj.Mesh.grid([-6, 6]), 0, potential, tj.Open(), mass=mass)
    assert tj.transmission(problem, 1.0) == approx(abs(incoming(1.0)) ** -2, rel=1e-9)
    (energy,), _ = tj.resonances(problem, 1.0)
    assert energy == approx(newton(incoming, energy, x1=1.0001 * energy, tol=1e-10), rel=1e-9)


def test_a_robin_side_takes_the_mass_at_the_side():
    """With s = ln x, √x ψ = sin(ks), and ψ′ = 3iψ at x = e."""
    (energy,), _ = tj.resonances(graded(boundary={"xmax": tj.Robin(3.0)}), 9.0)
    k = np.sqrt(energy - 0.25)
    assert k / np.tan(k) == approx(0.5 + 3j * np.e, rel=1e-9)


@pytest.mark.long
def test_a_jump_of_the_mass_gets_a_node_that_moves_with_it():
    def exact(place):
        mismatch = lambda k: (
            np.cos(k * place) * np.sin(2 * k * (1 - place))
            + np.sin(k * place) * np.cos(2 * k * (1 - place)) / 2
        )
        return brentq(mismatch, 1, 2.5, xtol=1e-14) ** 2

    def level(place):
        problem = tj.Problem(tj.Mesh.grid([0, 1]), 0, mass=lambda x: jnp.where(x < place, 0.5, 2.0))
        return tj.eigenstates(problem, 1)[0][0]

    found, slope = jax.value_and_grad(level)(0.37)
    assert found == approx(exact(0.37), rel=1e-10)
    assert slope == approx((exact(0.37001) - exact(0.36999)) / 2e-5, rel=1e-7)
