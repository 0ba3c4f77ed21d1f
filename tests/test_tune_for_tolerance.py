"""`tune(problem, t1, tol=…)`, against closed forms that it is not told of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from waves import approx

import trefftz_jax as tj
from trefftz_jax.basis import LocalStates
from trefftz_jax.mesh.clock import Clock, Schedule
from trefftz_jax.survey import Subdivision
from trefftz_jax.survey.band import measure_band
from trefftz_jax.survey.spectrum import LineSpectrum
from trefftz_jax.tune import cheapest
from trefftz_jax.tune.axes import axes_of_box
from trefftz_jax.tune.carrier import CarrierFamily
from trefftz_jax.tune.waves import WaveFamily


def free(x, t=0.0, x0=-3.0, k=6.0):
    spread = 1 + 2j * t
    return jnp.exp(-((x - x0 - 2 * k * t) ** 2) / (2 * spread) + 1j * k * (x - k * t)) / jnp.sqrt(spread)


def worst(solution, exact):
    """The error over the first norm, at times of which the tuner knows nothing."""
    times = np.linspace(solution.t0, solution.t1, 14)
    return float(solution.error(exact).l2_at(times).max() / np.sqrt(solution.probability(t=solution.t0)))


@given(st.integers(0, 2**32), st.integers(1, 6))
def test_lines_are_found_from_a_short_record(seed, count):
    rng = np.random.default_rng(seed)
    lines = (
        np.sort(rng.choice(np.linspace(-2, 2, 9), count, replace=False)) + 7 + rng.uniform(-0.1, 0.1, count)
    )
    amplitudes = 10 ** rng.uniform(-3, 0, count)
    spectrum = LineSpectrum.of(
        amplitudes[:, None] * np.exp(1j * np.outer(lines, np.arange(12))), 1.0, 7.0, 1e-9, 8
    )
    np.testing.assert_allclose(spectrum.lines, lines, atol=1e-6)
    np.testing.assert_allclose(spectrum.shares, amplitudes**2 / (amplitudes**2).sum(), rtol=1e-5)
    assert spectrum.longest(count, 1e-12) == np.inf


def test_a_gaussian_gives_hermites_points_also_from_a_filter_that_is_too_short():
    x = np.arange(-12, 12, 0.25)
    spectrum = LineSpectrum.of(np.exp(-(x**2) / 2 + 3j * x)[None], 0.25, 0.0, 1e-12, 5)
    np.testing.assert_allclose(
        np.sort(spectrum.gauss(9)), 3 + np.polynomial.hermite.hermgauss(9)[0], atol=1e-3
    )
    length = spectrum.longest(9, 1e-5)
    assert spectrum.misfit(spectrum.waves(9, length), length) == approx(1e-5, rel=0.3)


def test_listed_energies_must_be_a_list():
    with pytest.raises(ValueError, match="list of numbers"):
        tj.EnergyWindow.at(3.0)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (dict(steps=10), "neither"),
        (dict(steps=10, basis=tj.PlaneWaves(1), tol=1e-3), "neither"),
        (dict(tol=0.0), "positive"),
        (dict(flux=tj.Flux()), "`flux` is for tuning a given basis"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        tj.tune(tj.examples.square_well(4).problem, 1.0, **arguments)


@pytest.mark.long
def test_an_open_line_and_its_settings_from_a_file_under_every_transformation(tmp_path):
    mesh = tj.Mesh.grid([-10, 0, 1, 4]).with_regions(bump=lambda x: (x > 0) & (x < 1))
    problem = tj.Problem(mesh, free, {"bump": 0.0}, tj.Open())
    tuned = tj.tune(problem, 1.0, tol=1e-4, progress=False)
    tuned.save(tmp_path / "tuned.tj")
    loaded = tj.load(tmp_path / "tuned.tj")
    solution = tj.solve(problem, 1.0, **loaded.settings)
    assert loaded.estimate == tuned.estimate <= 1e-4 and 1e-5 < worst(solution, free) < 1e-4
    assert solution.residual == approx(tuned.history[-1], rel=1e-6) and min(tuned.history) < tuned.history[0]
    automatic = tj.solve(problem, 1.0, tol=1e-4)
    assert solution.unknowns * len(solution.times) < automatic.unknowns * len(automatic.times) / 2

    def passed(height):
        solution = tj.solve(problem.replace(potential={"bump": height}), 1.0, **loaded.settings, save="final")
        return solution.outflow("xmax"), solution.ok

    (values, ok), slopes = jax.jit(jax.vmap(jax.value_and_grad(passed, has_aux=True)))(
        np.array([1.99, 2, 2.01])
    )
    assert ok.all() and slopes[1] == approx((values[2] - values[0]) / 0.02, rel=1e-4)


def whole_run(t1):
    return Clock(np.zeros(()), np.array(t1), Schedule(1))


@pytest.mark.long
def test_the_levels_of_a_superposition_in_a_smooth_potential_are_found():
    levels = lambda x: np.exp(-(x**2) / 2) * (1 + x + (x**3 - 1.5 * x))
    problem = tj.Problem(tj.Mesh.grid([-8, 8]), levels, lambda x: x**2)
    reference = tj.solve(problem, 2.0, tol=1e-7).runs[-1]
    basis = next(cheapest._families(problem, whole_run(2.0), reference, 1e-6)).design(1e-6).basis
    assert isinstance(basis, LocalStates)
    np.testing.assert_allclose(np.sort(basis.energies), [1, 3, 7], atol=1e-5)


@pytest.mark.long
def test_a_plane_gets_a_product_of_waves(monkeypatch):
    # The search on a grid has its own tests.
    monkeypatch.setattr(cheapest, "suits_grid", lambda *arguments: False)
    problem = tj.Problem(tj.Mesh.grid([0, np.pi], [0, np.pi]), lambda x, y: np.sin(x) * np.sin(2 * y))
    tuned = tj.tune(problem, 0.01, tol=1e-6, progress=False)
    assert [factor.n for factor in tuned.basis.factors] == [1, 2] and tuned.settings["steps"] == 1
    assert tuned.estimate < 1e-10


def proposed_product(problem, t1, tol):
    axes = axes_of_box(problem, whole_run(t1), measure_band(problem, whole_run(t1), tol / 20), tol / 20)
    return WaveFamily(problem, Subdivision(problem.mesh.topology), axes, t1, tol / 4).design(tol)


@pytest.mark.long
def test_layers_are_offered_energies_across_them_and_that_product_is_saved(tmp_path):
    well = tj.examples.square_well(4, 50.0).exact
    exact = lambda x, y, t=0.0: well(y, t) * jnp.sin(x) * jnp.exp(-1j * t)
    mesh = tj.Mesh.grid([0, np.pi], [-2, -1, 1, 2]).with_regions(walls=lambda x, y: abs(y) > 1)
    problem = tj.Problem(mesh, exact, {"walls": 50.0})
    tj.solve(problem, 0.1, **proposed_product(problem, 0.1, 1e-3).settings).save(tmp_path / "run.tj")
    loaded = tj.load(tmp_path / "run.tj")
    assert loaded.basis.potential_axis == 1 and loaded.error(exact).relative < 1e-3


def test_a_packet_that_leaves_a_plane_is_offered_waves_or_a_carrier_at_its_wavevector():
    initial = lambda x, y: np.exp(-(x**2 + y**2) / 2 + 1j * (3 * x - 2 * y))
    problem = tj.Problem(tj.Mesh.grid([-5, 5], [-5, 5]), initial, boundary=tj.Open())
    design = proposed_product(problem, 0.6, 1e-2)
    assert [own.wavevectors.mean() for own in design.basis.factors] == approx([3, -2], abs=0.3)
    assert len(design.subdivision.sides) == 4

    problem = tj.Problem(tj.Mesh.grid([-5, 5], [-5, 5], simplices=True), initial, boundary=tj.Open())
    packet = measure_band(problem, whole_run(0.6), 0.0).packet
    assert CarrierFamily.suits(problem, packet)
    design = CarrierFamily(problem, Subdivision(problem.mesh.topology), packet, 0.6).design(1e-2)
    np.testing.assert_allclose(design.basis.carrier, [3, -2], atol=1e-3)
