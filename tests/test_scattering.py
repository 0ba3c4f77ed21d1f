"""Scattering states, the density of states that a lead fills, and the scattering matrix."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from devices import ENDS, channel, diode, through_the_channel
from numpy.testing import assert_allclose
from pytest import approx

import trefftz_jax as tj
from trefftz_jax.shapes import Rectangle

X = np.linspace(-11, 11, 23)


def line(potential=0, nodes=(-12, 12), **options):
    return tj.Problem(tj.Mesh.grid(nodes), 0, potential, tj.Open(), **options)


def whole_matrix(problem, energy, leads, **options):
    each = [tj.scattering(problem, energy, source, **options) for source in leads]
    return np.block([[np.asarray(own.amplitudes(drain)) for own in each] for drain in leads])


@pytest.fixture(scope="module")
def barrier():
    """Across a channel, at enough energies for the reduced model. Up to two modes are open."""
    return tj.scattering(channel(), np.linspace(5, 75, 8))


def test_a_reflectionless_well():
    k = np.array([0.5, 2.0])
    found = tj.scattering(line(lambda x: -2 / jnp.cosh(x) ** 2), k**2)
    for j, own in enumerate(k):
        exact = np.exp(1j * own * (X + 12)) * (1j * own - np.tanh(X)) / (1j * own + 1)
        assert_allclose(found.state(j)(X), exact, atol=2e-9)
        assert_allclose(found.state(j).current(X), 2 * own, rtol=1e-8)
    assert_allclose(found.amplitudes()[:, 0, 0], np.exp(24j * k) * (1j * k - 1) / (1j * k + 1), atol=2e-9)


def test_each_lead_fills_half_of_a_free_lines_states():
    energies = np.array([[-1.0, 0.5], [2.0, 9.0]])
    exact = (energies > 0) / (4 * np.pi * np.sqrt(abs(energies)))
    for source in "xmin", "xmax":
        density = tj.scattering(line(), energies, source).density(X)
        assert_allclose(density, exact[..., None] * np.ones(len(X)), atol=1e-9)


def test_a_diode_in_its_own_units():
    assert abs(tj.scattering(diode(), 0.12).state()(30.0)) ** 2 == approx(0.008452, abs=1e-6)
    biased = diode(0.1)
    found = tj.scattering(biased, [0.02, 0.12])
    assert_allclose(found.transmission(), tj.transmission(biased, [0.02, 0.12]), rtol=1e-8)
    assert found.state(1).current(5.0) == approx(
        float(found.speeds[1, 0] * found.transmission()[1]), rel=1e-7
    )
    matrix = whole_matrix(biased, 0.12, ("xmin", "xmax"))
    assert_allclose(matrix.conj().T @ matrix, np.eye(2), atol=1e-9)
    assert_allclose(matrix, matrix.T, atol=1e-9)


def test_a_channels_modes_are_its_sines_and_do_not_mix(barrier):
    energies, thresholds = np.asarray(barrier.energies), (np.pi * np.arange(1, 3)) ** 2
    each = [[through_the_channel(energy, [own]) for own in thresholds] for energy in energies]
    assert_allclose(abs(barrier.amplitudes()) ** 2, np.array(each)[:, None] * np.eye(2), atol=1e-5)
    k = np.sqrt(np.maximum(energies[:, None] - thresholds, 0))
    assert_allclose(barrier.speeds, 2 * k, atol=1e-6)
    y = np.linspace(0.05, 0.95, 7)
    behind = barrier.amplitudes()[-1, 1, 1] * np.exp(-0.2j * k[-1, 1]) * np.sqrt(2) * np.sin(2 * np.pi * y)
    assert_allclose(barrier.state(-1, mode=1)(0.6, y), behind, atol=3e-5)
    filled = sum(abs(barrier.state(-1, mode)(0.1, y)) ** 2 / (4 * np.pi * k[-1, mode]) for mode in (0, 1))
    assert_allclose(barrier.density(0.1, y)[-1], filled, rtol=1e-6)


def test_the_matrix_of_three_unlike_leads_is_unitary_and_reciprocal():
    tee = tj.Mesh.of(Rectangle((-1.5, 1.5), (0, 1)) | Rectangle((-0.2, 0.5), (0, 2)), 0.8)
    problem = tj.Problem(tee, 0, 0, ENDS | {"ymax": tj.Open()})
    matrix = whole_matrix(problem, 45.0, ("xmin", "xmax", "ymax"), degree=6)
    assert matrix.shape == (5, 5) and abs(matrix[0, 1]) > 0.01
    assert_allclose(matrix.conj().T @ matrix, np.eye(5), atol=1e-9)
    assert_allclose(matrix, matrix.T, atol=1e-9)


def test_in_a_rashba_wire_each_mode_keeps_its_spin_and_its_current():
    sigma_y = np.array([[0, -1j], [1j, 0]])
    found = tj.scattering(line(nodes=(0, 2), mass=1, components=2, spin_orbit=0.8 * sigma_y), 1.0)
    speed, x = np.sqrt(2 + 0.8**2), np.linspace(0.1, 1.9, 23)
    for mode, spin in enumerate([-1, 1]):
        exact = np.exp(1j * (speed - 0.8 * spin) * x)[:, None] * np.array([1, 1j * spin]) / np.sqrt(2)
        assert_allclose(found.state(mode=mode)(x), exact, atol=1e-9)
        assert_allclose(found.state(mode=mode).current(x), speed, atol=1e-8)
    assert_allclose(found.density(x), 2 / (2 * np.pi * speed), atol=1e-9)


def test_gradients_agree_with_differences_and_outgrown_settings_give_nan():
    def measures(height, mass, energy, **options):
        problem = channel(mass=mass).replace(potential={"barrier": lambda x, y: height * (1 + y)})
        found = tj.scattering(problem, energy, **options)
        state = found.state(mode=1)
        parts = found.amplitudes()[0, 1].imag, found.density(0.1, 0.3), state(0.4, 0.2).real
        return jnp.stack([*parts, state.current(0.1, 0.3)[1]]), found.settings

    at, direction = np.array([20.0, 0.5, 50.0]), np.array([3.0, 0.1, -2.0])
    values, settings = measures(*at, tol=1e-2)
    along = jax.jit(lambda z: jax.jvp(lambda z: measures(*z, **settings)[0], (z,), (direction,)))
    above, below = (measures(*(at + step * direction), **settings)[0] for step in (1e-5, -1e-5))
    assert_allclose(along(at)[0], values, rtol=1e-8)
    assert_allclose(along(at)[1], (above - below) / 2e-5, rtol=1e-5)
    # A third mode is open here.
    assert np.isnan(along(np.array([20.0, 0.5, 90.0]))[0]).all()


def test_a_saved_state_keeps_its_current(barrier, tmp_path):
    state = barrier.state(-1)
    state.save(tmp_path / "state")
    loaded = tj.load(tmp_path / "state")
    assert np.array_equal(loaded.current(0.1, 0.3), state.current(0.1, 0.3))
    assert loaded.energy() == 75 and loaded.settings["discretisation"].modes == (2, 2)


def test_pictures(barrier):
    states = barrier.plot(log=False).collections[0].get_array()
    assert states.shape[0] == 8 and states[0].max() == 0 and states[-1].min() > 0
    assert barrier.state(-1).plot(resolution=40).collections
    assert not barrier.state(-1).plot(resolution=40, current=False).collections
    assert tj.scattering(diode(), [0.1, 0.2]).plot().lines[0].get_ydata().max() == approx(0.25)
    plt.close("all")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda found: found.state(0), "no open mode at E = 5"),
        (lambda found: found.state(1, mode=1), "no open mode 1 at E = 15.*one of the modes 0"),
        (lambda found: found.state(-1, mode=2), "no open mode 2 at E = 75.*modes 0, 1"),
        (lambda found: found.state(8), "limit is 7"),
        (lambda found: found.amplitudes("ymax"), "must be open.*the leads are 'xmin', 'xmax'"),
        (lambda found: tj.scattering(channel(), np.arange(1, 8)), "no open mode at E = 7"),
        (lambda found: tj.scattering(line(), 1.0).plot(), "two or more energies"),
    ],
)
def test_refusals(barrier, call, message):
    with pytest.raises(ValueError, match=message):
        call(barrier)
