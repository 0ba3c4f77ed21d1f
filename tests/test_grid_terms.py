"""On a grid: a vector potential that changes, a mass that varies or is anisotropic, and their files."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from waves import approx, distance, free_packet

import trefftz_jax as tj
from trefftz_jax.grid import Grid

SY = np.array([[0, -1j], [1j, 0]])


def pushed(amplitude=1.5, **more):
    field = lambda x, t: amplitude * jnp.sin(3 * t) + 0 * x
    return tj.Problem(
        **dict(mesh=tj.Mesh.grid([-16, 16]), initial=free_packet, vector_potential=field) | more
    )


def volkov(x, t, amplitude=1.5):
    """A free packet that is shifted by −2∫A, with the phase −∫A²."""
    shift, phase = 2 * amplitude * (1 - jnp.cos(3 * t)) / 3, amplitude**2 * (t / 2 - jnp.sin(6 * t) / 12)
    return free_packet(x + shift, t) * jnp.exp(-1j * phase)


def graded(power=2.0):
    """For the power 2 its modes are sin(nπ ln x)/√x."""
    return tj.Problem(tj.Mesh.grid([1, np.e]), graded_mode, mass=lambda x: 1 / (2 * x**power))


def graded_mode(x, t=0.0):
    return jnp.sin(np.pi * jnp.log(x)) / jnp.sqrt(x) * jnp.exp(-1j * (0.25 + np.pi**2) * t)


def test_an_atom_in_the_velocity_gauge():
    omega = 0.114
    t1, ground = 4 * np.pi / omega, lambda x: (1 + jnp.sqrt(x**2 + 2)) * jnp.exp(-jnp.sqrt(x**2 + 2))
    integral = lambda multiple, t: jnp.sin(multiple * omega * t) / (multiple * omega)
    field = lambda x, t: 0.04 * integral(1, t) - 0.02 * (integral(1.5, t) + integral(0.5, t))
    problem = tj.Problem(
        tj.Mesh.grid([-200, 200]), ground, lambda x: -1 / jnp.sqrt(x**2 + 2), mass=1, vector_potential=field
    )
    sol = tj.solve(problem, t1, save=[0])
    assert abs(sol.overlap(ground) / sol.probability(0)) ** 2 == approx(0.496194, abs=2e-5)


def test_a_uniform_field_its_order_and_its_gradient():
    sol = tj.solve(pushed(), 0.8, tol=1e-6)
    assert sol.error(volkov).l2_at([0.37, 0.8]).max() < 1e-6
    assert sol.energy(0.37) == approx(0.5 + (1.5 * np.sin(3 * 0.37)) ** 2, rel=1e-6)
    grid = replace(sol.basis, calibration=Grid.calibration)
    coarse, fine = (tj.solve(pushed(), 0.8, steps, grid).error(volkov).l2 for steps in (4, 8))
    assert np.log2(coarse / fine) == approx(4, abs=0.3)
    centre = lambda amplitude: tj.solve(pushed(amplitude), 0.8, 12, grid).expectation(lambda x: x, 0.7)
    assert jax.jit(jax.grad(centre))(1.5) == approx(-2 * (1 - np.cos(2.1)) / 3, rel=1e-5)


def test_a_field_that_is_switched_and_brings_waves_back_through_an_open_side():
    field = lambda x, t: jnp.where(t < 0.75, -3.0, 3.0) + 0 * x
    sol = tj.solve(
        pushed(mesh=tj.Mesh.grid([-6, 5]), boundary=tj.Open(), vector_potential=field), 1.5, tol=1e-3
    )
    assert sol.probability(0.75) < 0.7 * sol.probability(0)
    assert sol.error(lambda x, t: free_packet(x, t) * jnp.exp(-9j * t)).relative < 1e-3


def test_a_graded_mass_and_its_gradient():
    sol = tj.solve(graded(), 0.5, tol=1e-7)
    assert sol.error(graded_mode).relative < 1e-7 and sol.energy() == approx(0.25 + np.pi**2, rel=1e-8)
    settings = tj.solve(graded(), 0.1, tol=1e-3).settings
    centre = lambda power: tj.solve(graded(power), 0.1, save="final", **settings).expectation(lambda x: x)
    assert jax.jit(jax.grad(centre))(2.0) == approx((centre(2.0001) - centre(1.9999)) / 2e-4, rel=1e-5)


def test_a_mass_with_a_jump_is_the_same_as_a_function_and_by_region():
    initial = lambda x: free_packet(x, x0=-3.0, k=3.0, width=0.6)
    mesh = tj.Mesh.grid([-7, 0.3, 4]).with_regions(heavy=lambda x: x > 0.3)
    by_region = tj.Problem(mesh, initial, 0, tj.Open(), mass={"heavy": 2, "default": 0.5})
    function = by_region.replace(mesh=tj.Mesh.grid([-7, 4]), mass=lambda x: jnp.where(x > 0.3, 2, 0.5))
    first, second = (tj.solve(own.replace(vector_potential=0.0), 0.7) for own in (by_region, function))
    x = np.linspace(-6, 3.5, 40)
    assert distance(second(x), first(x)) < 2e-4
    assert second.current(0.3 - 1e-9) == approx(second.current(0.3 + 1e-9), rel=1e-2)


def test_an_anisotropic_packet_between_open_sides():
    exact = lambda x, y, t=0.0: free_packet(x, t, k=2.0, a=0.5) * free_packet(y, t, k=-1.0, a=2.0)
    problem = tj.Problem(tj.Mesh.grid([-6, 6], [-6, 6]), exact, 0, tj.Open(), mass=tj.Anisotropic(1, 0.25))
    sol = tj.solve(problem, 1)
    assert sol.error(exact).relative < 2e-4 and sol.energy(0) == approx(0.5 * 4.5 + 2 * 1.5, rel=1e-4)
    assert sol.current(0.0, 0.0, 0.0) == approx([2, -4], rel=1e-3)


def spinor():
    coupling = lambda x, t: jnp.exp(-(x**2)) * jnp.cos(3 * t)
    return tj.Problem(
        tj.Mesh.grid([-7, 5]),
        [lambda x: free_packet(x, k=3.0), 0.0],
        [[lambda x: jnp.exp(-(x**2)), coupling], [coupling, 2.0]],
        {"xmax": [tj.Robin(3), tj.Robin(2)]},
        mass=[lambda x: 0.5 + 0.1 * jnp.tanh(x), 0.7],
        nonlinearity=[[0.5, 0], [0, lambda x: jnp.exp(-(x**2))]],
        vector_potential=lambda x, t: 0.3 * jnp.sin(t + x),
        components=("up", "$down"),
        spin_orbit=0.5 * SY,
    )


def anisotropic():
    initial = lambda x, y: free_packet(x, k=1.0) * free_packet(y)
    return tj.Problem(tj.Mesh.grid([-9, 9], [-9, 9]), initial, mass=tj.Anisotropic(1, 2))


@pytest.mark.parametrize("problem", [spinor, anisotropic])
def test_a_file_holds_these_terms(problem, tmp_path):
    sol = tj.solve(problem(), 0.5, tol=1e-2)
    points, t = [np.array([[0.3], [-1.2]])] * sol.mesh.dim, np.array([0.21, 0.5])
    for own in [sol, *(sol if sol.components else ())][:3:2]:
        own.save(tmp_path / "first.tj")
        tj.load(tmp_path / "first.tj").save(tmp_path / "second.tj")
        loaded = tj.load(tmp_path / "second.tj")
        assert loaded.components == own.components and loaded(*points, t) == approx(own(*points, t), abs=1e-9)
        assert loaded.current(*points, t) == approx(own.current(*points, t), abs=1e-6)
        assert (loaded.energy(t), loaded.outflow("xmax")) == (
            approx(own.energy(t)),
            approx(own.outflow("xmax")),
        )
    sol.save(tmp_path / "whole.tj")
    again = tj.solve(problem(), 0.5, **tj.load(tmp_path / "whole.tj").settings)
    assert again(*points) == approx(sol(*points), abs=1e-12)
