"""T(E), against ordinary differential equations, separated modes and conservation laws."""

import jax.numpy as jnp
import numpy as np
import pytest
from devices import ENDS, GAAS, channel, diode, incoming_to_the_diode, through_the_channel
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from waves import approx, transmission

import trefftz_jax as tj
from trefftz_jax.shapes import Disc, Rectangle
from trefftz_jax.units import hbar

WALLED = (np.pi * np.arange(1, 9)) ** 2


def line(potential, nodes=(-9, 9), **options):
    return tj.Problem(tj.Mesh.grid(nodes), 0, potential, tj.Open(), **options)


def test_a_diode_under_bias():
    energies = np.array([0.02, 0.04, 0.1, 0.2])
    through = tj.transmission(diode(0.1), energies)
    assert_allclose(through, [0.0844953, 0.0188731, 0.00855369, 0.185716], rtol=3e-6)
    assert_allclose(through, [abs(incoming_to_the_diode(e, 0.1)) ** -2 for e in energies], rtol=2e-9)
    assert_allclose(through + tj.transmission(diode(0.1), energies, drain="xmin"), 1, atol=1e-10)
    assert_allclose(tj.transmission(diode(0.1), energies, "xmax", "xmin"), through, rtol=1e-9)


def test_the_result_has_the_shape_of_the_energies_and_is_zero_under_the_band():
    assert np.shape(tj.transmission(diode(), 0.1)) == ()
    shares = tj.transmission(diode(0.1), [[-0.2, -0.05], [0.0, 0.1]])
    assert_allclose(shares, [[0, 0], [0, 0.00855369]], atol=1e-7)
    assert tj.transmission(diode(0.1), -0.05, "xmax", "xmax") == approx(1, abs=1e-10)


@pytest.mark.long
def test_the_average_over_a_packet_is_what_the_march_gives():
    k0, sigma = np.sqrt(2 * GAAS * 0.08) / hbar, 6
    problem = diode(0.1, initial=lambda x: jnp.exp(-((x + 60) ** 2) / (4 * sigma**2) + 1j * k0 * x))
    k = np.linspace(1e-3, k0 + 4 / sigma, 1500)
    density = np.exp(-2 * sigma**2 * (k - k0) ** 2) * sigma * np.sqrt(2 / np.pi)
    average = np.trapezoid(density * tj.transmission(problem, (hbar * k) ** 2 / (2 * GAAS)), k)
    sol = tj.solve(problem, 3000, tol=1e-6, save="final")
    assert sol.outflow("xmax") / (sigma * np.sqrt(2 * np.pi)) == approx(average, abs=1e-5)
    assert average == approx(0.022837, abs=2e-6)


layers = st.lists(
    st.tuples(st.floats(0.05, 2), st.floats(-20, 20), st.floats(0.2, 2)), min_size=1, max_size=5
)


@given(layers, st.floats(0.1, 30))
@settings(max_examples=12)
def test_any_stack_of_layers(layers, energy):
    widths, heights, masses = np.array([(1, 0, 0.5), *layers, (1, 0, 0.5)]).T
    problem = line(heights, np.append(0, np.cumsum(widths)), mass=masses)
    exact = transmission(energy + 1e-7, layers, 0.5, 1)
    assert tj.transmission(problem, energy + 1e-7) == approx(exact, rel=1e-8, abs=0)


def test_smooth_rough_and_thick_barriers():
    k = np.sqrt(np.array([0.3, 2.0, 9.0]))
    waves = np.sinh(np.pi * k) ** 2
    exact = waves / (waves + np.cosh(np.pi * np.sqrt(4 - 0.25)) ** 2)
    assert_allclose(tj.transmission(line(lambda x: 4 / jnp.cosh(x) ** 2, [-16, 16]), k**2), exact, 1e-8)
    for width, height in (0.01, 300), (4, 200):
        hidden = line(lambda x: jnp.where(abs(x - 1.234) < width / 2, height, 0))  # noqa: B023
        exact = transmission(2.0, [(width, height, 0.5)], 0.5, 1)
        assert tj.transmission(hidden, 2.0) == approx(exact, rel=1e-7, abs=0)
    assert exact < 1e-49


def test_absorption_takes_its_share():
    problem = line(np.array([0, 2 - 1j, 0]), [-1, 0, 1, 2])
    assert tj.transmission(problem, 3.0) == approx(transmission(3.0, [(1, 2 - 1j, 0.5)], 0.5, 1), rel=1e-9)


def test_a_barrier_across_a_channel():
    assert_allclose(tj.transmission(channel(), [20, 60, 100]), [0.221537, 1.259701, 2.114681], atol=1e-6)
    energies = np.linspace(1, 120, 60)
    exact = [through_the_channel(energy, WALLED) for energy in energies]
    assert_allclose(tj.transmission(channel(), energies), exact, atol=1e-5)


@pytest.mark.parametrize(
    "options, thresholds, mass",
    [
        (dict(mass={"barrier": 0.8, "default": 0.5}), WALLED, 0.8),
        (dict(boundary=ENDS | {"default": tj.Neumann()}), np.append(0, WALLED), 0.5),
        (dict(periodic="y", bloch=[0, 1.0]), (1 + 2 * np.pi * np.arange(-3, 4)) ** 2, 0.5),
        (dict(vector_potential=lambda x, y: (0 * x, 0 * y + 2)), WALLED, 0.5),
        (dict(vector_potential=lambda x, y: (0 * x + 2, 0 * y)), WALLED, 0.5),
    ],
    ids=["mass", "neumann", "bloch", "gauge across", "gauge along"],
)
def test_other_channels(options, thresholds, mass):
    exact = [through_the_channel(energy, thresholds, mass) for energy in (20, 60)]
    assert_allclose(tj.transmission(channel(**options), [20, 60]), exact, atol=1e-5)


def test_a_lead_with_two_masses_passes_each_of_its_modes_whole():
    mesh = tj.Mesh.grid([0, 1], [0, 0.4, 1]).with_regions(heavy=lambda x, y: y < 0.4)
    problem = tj.Problem(mesh, 0, 0, ENDS, mass={"heavy": 1.5, "default": 0.5})
    across = tj.Problem(tj.Mesh.grid([0, 0.4, 1]), 0, mass=np.array([1.5, 0.5]))
    thresholds = tj.eigenstates(across, 3)[0]
    energies = np.outer(thresholds, [0.99, 1.01])
    assert_allclose(tj.transmission(problem, energies), [[0, 1], [1, 2], [2, 3]], atol=1e-5)


def test_a_neck_gives_steps():
    neck = Rectangle((-1, 1), (0, 1)) - Disc(0.7, (0, -0.45)) - Disc(0.7, (0, 1.45))
    problem = tj.Problem(tj.Mesh.of(neck), 0, 0, ENDS)
    energies = np.array([20, 90, 240])
    through, back = (tj.transmission(problem, energies, drain=end, tol=1e-3) for end in ("xmax", "xmin"))
    assert_allclose(through, [0, 1, 2], atol=0.03)
    assert_allclose(through + back, [1, 3, 4], atol=1e-3)


def test_three_leads_in_a_field_obey_onsager_and_lose_nothing():
    tee = tj.Mesh.of(Rectangle((-1.5, 1.5), (0, 1)) | Rectangle((-0.5, 0.5), (0, 2)), 0.8)

    def through(strength, source, drain):
        """A vanishes at the leads' mouths."""
        bump = lambda x, y: strength * jnp.exp(-16 * (x**2 + (y - 0.5) ** 2))
        field = lambda x, y: ((0.5 - y) * bump(x, y), x * bump(x, y))
        problem = tj.Problem(tee, 0, 0, ENDS | {"ymax": tj.Open()}, vector_potential=field)
        return tj.transmission(problem, 25.0, source, drain, degree=6)

    shares = [through(30, "xmin", drain) for drain in ("xmin", "xmax", "ymax")]
    assert sum(shares) == approx(1, abs=1e-9)
    assert through(-30, "ymax", "xmin") == approx(shares[2], abs=1e-9)
    assert abs(through(30, "ymax", "xmin") - shares[2]) > 0.02


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tj.transmission(diode(), []), "empty"),
        (lambda: tj.transmission(diode(), [np.nan]), "energies"),
        (lambda: tj.transmission(diode(), 0.1, "left"), "'left'"),
        (lambda: tj.transmission(diode(), 1e9), "units"),
        (lambda: tj.transmission(diode().replace(boundary={"xmin": tj.Open()}), 0.1), "must be open"),
        (lambda: tj.transmission(channel(boundary=tj.Open()), 20), "channel with walls"),
        (lambda: tj.transmission(channel(boundary=ENDS | {"default": tj.Robin(1)}), 20), "Robin"),
        (lambda: tj.transmission(line(-1j), 1), "complex at the open side"),
        (lambda: tj.transmission(line(lambda x, t: x * t), 1), "depends on time"),
        (lambda: tj.transmission(line(0, nonlinearity=1), 1), "nonlinearity"),
        (lambda: tj.transmission(tj.Problem(tj.Mesh.grid(*[[0, 1]] * 3), 0, 0, ENDS), 1), "3D"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
