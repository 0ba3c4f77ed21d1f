"""Runs that start from a scattering state, which its lead goes on feeding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from devices import channel
from numpy.testing import assert_allclose
from pytest import approx

import trefftz_jax as tj

X = np.linspace(-2, 3, 21)


def barrier(height):
    return lambda x: jnp.where((x > 0) & (x < 1), height, 0.0)


def through_barrier(height, energy=4.0):
    k = np.sqrt(energy - height + 0j)
    return (1 / (1 + (height * np.sin(k)) ** 2 / (4 * energy * k**2))).real


@pytest.fixture(scope="module")
def fed():
    problem = tj.Problem(tj.Mesh.grid([-2, 3]), 0, barrier(6.0), tj.Open())
    state = tj.scattering(problem, 4.0).state()
    return problem.replace(initial=state), state


def test_an_unchanged_potential_only_turns_the_phase_in_every_stage(fed, tmp_path):
    problem, state = fed
    first = tj.solve(problem, 25.0, t0=5.0, tol=1e-8)
    assert_allclose(first(X), np.exp(-80j) * state(X), atol=1e-8)
    assert_allclose([first.outflow("xmax"), -first.outflow("xmin")], 20 * 4 * through_barrier(6), rtol=1e-8)
    first.save(tmp_path / "fed")
    restarted = tj.solve(problem.replace(initial=tj.load(tmp_path / "fed")), 1.0, t0=0.0, tol=1e-8)
    assert_allclose(restarted(X), np.exp(-84j) * state(X), atol=1e-8)


def test_behind_a_lowered_barrier_the_current_tends_to_its_transmission(fed):
    problem, state = fed
    sol = tj.solve(problem.replace(potential=barrier(3.0)), 25.0, tol=3e-3)
    assert_allclose(sol.current(2.5, np.array([0, 25.0])) / 4, through_barrier(np.array([6, 3])), atol=5e-3)
    left = sol.outflow("xmin") + sol.outflow("xmax")
    assert sol.probability() + left == approx(float(state.probability()), rel=1e-4)


def test_a_ramp_agrees_with_the_scattered_wave_from_a_source(fed):
    problem, state = fed

    def change(x, t):
        return -3 * jnp.tanh(t**2) * jnp.exp(-6 * (x - 0.5) ** 2)

    def source(x, t):
        return change(x, t) * jnp.exp(-4j * t) * state(x)

    ramped = problem.replace(potential=lambda x, t: barrier(6.0)(x) + change(x, t))
    sol = tj.solve(ramped, 2.0, tol=1e-3)
    scattered = tj.solve(ramped.replace(initial=0, source=source), 2.0, tol=1e-3)
    assert_allclose(sol(X), scattered(X) + np.exp(-8j) * state(X), atol=2e-3)
    left = sol.outflow("xmin") + sol.outflow("xmax")
    assert sol.probability() + left == approx(float(state.probability()), rel=1e-4)


@pytest.mark.long
def test_a_channel_is_fed_in_its_second_mode_with_a_gradient():
    found = tj.scattering(channel(), 60.0, tol=1e-3)
    mesh = tj.Mesh.grid([-0.5, 0, 0.3, 0.8], [0, 0.5, 1]).with_regions(
        barrier=lambda x, y: (x > 0) & (x < 0.3)
    )
    state = found.state(mode=1)
    problem = channel().replace(mesh=mesh, initial=state)

    def through(span):
        return tj.solve(problem, span, 6, tj.Polynomials(9)).outflow("xmax")

    current = (abs(found.amplitudes()[:, 1]) ** 2).sum() * found.speeds[1]
    value, slope = jax.jvp(through, (0.03,), (1.0,))
    assert_allclose([value / 0.03, slope], current, rtol=3e-3)


@pytest.mark.parametrize(
    "change, message",
    [
        (
            dict(potential=lambda x, t: 0.1 * (x > 2) * (abs(t - 0.5) < 1e-3)),
            r"potential in the lead at \(3\)",
        ),
        (dict(mass=1), "mass or hbar in the lead"),
        (dict(nonlinearity=1), "nonlinearity in the lead"),
        (dict(boundary={"xmin": tj.Open()}), "through the sides xmin, xmax"),
        (dict(mesh=tj.Mesh.grid([-2, 4])), "same domain"),
    ],
)
def test_the_leads_must_stay_those_of_the_state(fed, change, message):
    with pytest.raises(ValueError, match=message):
        tj.solve(fed[0].replace(**change), 1.0)
