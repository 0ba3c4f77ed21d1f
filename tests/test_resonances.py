"""Complex levels, against the roots of matching conditions."""

import jax.numpy as jnp
import numpy as np
import pytest
from devices import channel, diode, incoming_to_the_diode
from numpy.testing import assert_allclose
from scipy.optimize import newton
from scipy.special import h1vp, hankel1, iv, ivp, jv, jvp
from waves import approx

import trefftz_jax as tj
from trefftz_jax.shapes import Disc, Rectangle


def root(function, start):
    return newton(function, complex(start), x1=start * (1 + 1e-4), tol=1e-13)


def test_the_diodes_lowest():
    (energy,), _ = tj.resonances(diode(), 0.07)
    assert energy == approx(0.07527276 - 0.00180557j, abs=7e-9)


@pytest.mark.long
def test_several_of_a_diode_and_their_outgoing_waves():
    bias = 0.1
    energies, states = tj.resonances(diode(bias), 0.07, 3)
    exact = [root(lambda e: incoming_to_the_diode(e, bias), energy) for energy in energies]
    assert_allclose(energies, exact, rtol=1e-7)
    assert (np.diff(abs(energies - 0.07)) > 0.05).all()
    k = np.sqrt(2 * diode().mass["default"] * energies[0]) / tj.units.hbar
    assert states[0](-100.0) / states[0](-10.0) == approx(np.exp(90j * k), rel=1e-6)


def test_a_width_far_under_the_round_off_of_its_energy():
    """Behind a wall at 0: a well of width 1, and a barrier of width 2."""
    boundary = {"xmax": tj.Open()}
    problem = tj.Problem(tj.Mesh.grid([0, 1, 3, 4]), 0, np.array([0, 100.0, 0]), boundary)
    (energy,), _ = tj.resonances(problem, 8)
    level = root(lambda e: np.sqrt(e) / np.tan(np.sqrt(e)) + np.sqrt(100 - e), 8).real
    k, kappa = np.sqrt([level, 100 - level])
    width = 8 * k**3 * kappa**3 * np.exp(-4 * kappa) / (100**2 * (1 + kappa))
    assert energy.real == approx(level, rel=1e-10)
    assert -energy.imag == approx(width, rel=1e-4, abs=0)
    assert width < 1e-15


def test_bound_states_and_other_losses():
    well = tj.Problem(tj.Mesh.grid([-14, 14]), 0, lambda x: -6 / jnp.cosh(x) ** 2, tj.Open())
    assert_allclose(tj.resonances(well, -3.5, 2)[0], [-4, -1], atol=1e-8)
    box = tj.Problem(tj.Mesh.grid([0, np.pi]), 0, -0.25j)
    assert_allclose(tj.resonances(box, 4.2, 2)[0], [4 - 0.25j, 1 - 0.25j], atol=1e-9)
    (energy,), _ = tj.resonances(box.replace(potential=0, boundary={"xmax": tj.Robin(9.0)}), 4)
    assert energy == approx(root(lambda k: k / np.tan(np.pi * k) - 9j, 2 - 0.07j) ** 2, abs=1e-9)


def test_a_channels_resonance_is_that_of_a_line_above_the_threshold():
    heights = np.array([0, 80, 0, 80, 0.0])
    nodes = [-1, -0.7, -0.5, 0.5, 0.7, 1]
    (along,), _ = tj.resonances(tj.Problem(tj.Mesh.grid(nodes), 0, heights, tj.Open()), 6)
    problem = tj.Problem(tj.Mesh.grid(nodes, [0, 1]), 0, heights, channel().boundary)
    assert tj.resonances(problem, 16)[0][0] == approx(along + np.pi**2, abs=1e-5)


def in_a_round_trap(order, start):
    """V = 60 on 1 < r < 1.3."""

    def mismatch(energy):
        k, q = np.sqrt(energy), np.sqrt(60 - energy)
        grows = lambda r: np.array([iv(order, q * r), q * ivp(order, q * r)])
        other = lambda r: np.array([hankel1(order, 1j * q * r), 1j * q * h1vp(order, 1j * q * r)])
        inner = np.linalg.solve(np.c_[grows(1), other(1)], [jv(order, k), k * jvp(order, k)])
        value, slope = np.c_[grows(1.3), other(1.3)] @ inner
        return slope * hankel1(order, 1.3 * k) - value * k * h1vp(order, 1.3 * k)

    return root(mismatch, start)


@pytest.mark.long
def test_a_degenerate_pair_leaks_from_a_round_trap():
    mesh = tj.Mesh.of(Rectangle((-2, 2), (-2, 2)), wall=Disc(1.3) - Disc(1))
    energies, _ = tj.resonances(tj.Problem(mesh, 0, {"wall": 60}, tj.Open()), 11, 2, tol=1e-3)
    assert_allclose(energies, in_a_round_trap(1, 11.3 - 0.1j), atol=1e-4)


def test_a_field_that_is_a_gauge_changes_nothing():
    problem = diode().replace(vector_potential=lambda x: (0.2 * jnp.exp(-((x - 5) ** 2) / 9),))
    assert tj.resonances(problem, 0.07)[0][0] == approx(0.07527276 - 0.00180557j, abs=7e-9)


def test_refusals():
    box = tj.Problem(tj.Mesh.grid([0, 1]), 0)
    with pytest.raises(ValueError, match="Nothing can leak"):
        tj.resonances(box, 10)
    with pytest.raises(ValueError, match="these were found: none"):
        tj.resonances(box.replace(boundary=tj.Open()), 10, degree=6)
    with pytest.raises(ValueError, match="chosen by another function"):
        tj.resonances(diode(), 0.07, **tj.eigenstates(diode(), 1)[1][0].settings)


def test_a_state_is_drawn_with_its_labels_and_its_settings_are_saved(tmp_path):
    problem = diode().replace(labels={"x": "x (nm)"})
    energies, (state,) = tj.resonances(problem, 0.07)
    state.save(tmp_path / "state")
    loaded = tj.load(tmp_path / "state")
    assert_allclose(tj.resonances(problem, 0.07, **loaded.settings)[0], energies, rtol=1e-9)
    ax = loaded.plot()
    x, density = ax.lines[0].get_data()
    assert ax.get_xlabel() == "x (nm)"
    assert np.trapezoid(density, x) == approx(1, abs=2e-3)
    assert x[density.argmax()] == approx(5.5, abs=0.1)
