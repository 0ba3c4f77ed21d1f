"""Levels, resonances and T(E) under `grad`, `jit` and `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from devices import ALGAAS, ENDS, GAAS, channel, diode, through_the_channel
from numpy.testing import assert_allclose
from waves import approx, transmission

import trefftz_jax as tj
from trefftz_jax.shapes import Disc
from trefftz_jax.units import hbar


def differences(function, parameters, step=1e-5):
    steps = step * np.diag(parameters)
    changes = [function(parameters + h) - function(parameters - h) for h in steps]
    return (np.transpose(changes) / (2 * step * parameters)).T


def wider_diode(parameters):
    height, mass, well = parameters
    problem = diode(height=0.0, mass=mass)
    points = problem.mesh.points + (well - 5) * (problem.mesh.points > 5)
    return problem.replace(mesh=problem.mesh.with_points(points), potential={"barriers": height})


DIODE = np.array([0.25, ALGAAS, 5.0])


def test_transmission_by_height_mass_width_and_energy():
    def exact(parameters, energy):
        barrier = 3, *parameters[:2]
        return transmission(energy, [barrier, (parameters[2], 0, GAAS), barrier], GAAS, hbar)

    found = jax.grad(lambda p, energy: tj.transmission(wider_diode(p), energy), (0, 1))(DIODE, 0.08)
    assert_allclose(np.hstack(found), np.hstack(jax.grad(exact, (0, 1))(DIODE, 0.08)), rtol=1e-7)


def test_transmission_over_a_batch_of_biases():
    energies = np.linspace(0.01, 0.2, 150)
    shares, settings = tj.transmission(diode(0.1), energies, return_settings=True)
    batch = jax.jit(jax.vmap(lambda bias: tj.transmission(diode(bias), energies, **settings)))
    assert_allclose(batch(jnp.array([0.1, 0.05])), [shares, tj.transmission(diode(0.05), energies)], 1e-8)
    with pytest.raises(TypeError, match="once outside"):
        jax.jit(lambda bias: tj.transmission(diode(bias), 0.1))(0.1)


@pytest.mark.long
def test_a_channels_transmission_by_height_mass_and_width():
    def found(parameters):
        height, mass, width = parameters
        problem = channel(height, mass={"barrier": mass, "default": 0.5})
        mesh = problem.mesh.with_points(problem.mesh.points * jnp.array([1, width]))
        return tj.transmission(problem.replace(mesh=mesh), 60.0)

    def exact(parameters):
        height, mass, width = parameters
        return through_the_channel(60, (np.pi * np.arange(1, 5) / width) ** 2, mass, height)

    parameters = np.array([30, 0.6, 1.1])
    assert_allclose(jax.grad(found)(parameters), differences(exact, parameters), rtol=1e-4)


@pytest.mark.long
def test_a_resonance_and_its_state_by_height_mass_width_and_bias():
    def measures(parameters):
        height, mass, well, bias = parameters
        problem = wider_diode((height, mass, well))
        ramp = lambda x: -bias * jnp.clip(x / (6 + well), 0, 1)
        potential = {"barriers": lambda x: height + ramp(x), "default": ramp}
        (energy,), (state,) = tj.resonances(problem.replace(potential=potential), 0.05)
        return jnp.stack([energy.real, energy.imag, abs(state(5.0) / state(20.0)) ** 2])

    at = np.append(DIODE, 0.05)
    assert_allclose(jax.jacrev(measures)(at).T, differences(measures, at, 1e-4), rtol=1e-5)


def test_an_oscillators_levels_and_states():
    def measures(parameters):
        stiffness, mass = parameters
        problem = tj.Problem(tj.Mesh.grid([-9, 9]), 0, lambda x: stiffness * x**2 / 2, mass=mass)
        energies, states = tj.eigenstates(problem, 2)
        return jnp.append(energies, states[0](0.7))

    def exact(parameters):
        frequency, inverse_area = jnp.sqrt(parameters[0] / parameters[1]), jnp.sqrt(parameters.prod())
        state = (inverse_area / np.pi) ** 0.25 * jnp.exp(-inverse_area * 0.7**2 / 2)
        return jnp.array([frequency / 2, 1.5 * frequency, state])

    parameters = jnp.array([2.0, 0.7])
    assert_allclose(jax.jacrev(measures)(parameters), jax.jacrev(exact)(parameters), rtol=1e-7)


@pytest.mark.long
def test_a_degenerate_level_moves_as_its_mean():
    """Stretching a disc along x parts the pair; the mean moves as if the disc grew by half as much."""
    disc = tj.Mesh.of(Disc(1))

    def levels(stretch):
        problem = tj.Problem(disc.with_points(disc.points * jnp.array([stretch, 1])), 0)
        return tj.eigenstates(problem, 2, tol=1e-4)[0]

    assert_allclose(jax.jacfwd(levels)(1.0), [-5.78318596, -14.68197064], rtol=1e-6)


def test_a_band_and_its_slope_in_one_batch():
    def band(k, **settings):
        mesh = tj.Mesh.grid([0, np.pi], periodic="x")
        return tj.eigenstates(tj.Problem(mesh, 0, lambda x: 2 * jnp.cos(2 * x), bloch=k), 1, **settings)

    settings = band(0.5)[1][0].settings
    level = lambda k: band(k, **settings)[0][0]
    levels, slopes = jax.jit(jax.vmap(jax.value_and_grad(level)))(jnp.array([0, 0.5, 1]))
    assert_allclose(levels, [-0.45513860, -0.30728535, -0.11024882], atol=1e-8)
    assert_allclose(slopes, [0, (level(0.5001) - level(0.4999)) / 2e-4, 0], atol=1e-7)


@pytest.mark.long
def test_a_gate_that_is_off_still_has_a_gradient():
    """V is flat, so only its derivative can show where cells are needed."""
    gate = lambda x: jnp.where(abs(x - 0.3) < 0.01, 1.0, 0)
    box = lambda strength: tj.Problem(tj.Mesh.grid([0, 1]), 0, lambda x: strength * gate(x))
    slope = jax.grad(lambda strength: tj.eigenstates(box(strength), 1)[0][0])(0.0)
    assert slope == approx(0.02 - np.cos(0.6 * np.pi) * np.sin(0.02 * np.pi) / np.pi, rel=1e-6)
    lead = lambda strength: box(strength).replace(potential=lambda x: -1j * strength * gate(x), boundary=ENDS)
    assert jax.grad(lambda strength: tj.transmission(lead(strength), 4.0))(0.0) == approx(-0.01, rel=1e-6)
