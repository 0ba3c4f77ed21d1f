"""`tune(problem, t1, steps, basis)`. Each call compiles a gradient, so its starts are tested on their own."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from waves import approx

import trefftz_jax as tj
from trefftz_jax.mesh.clock import Clock, Schedule
from trefftz_jax.tune.guesses import guesses
from trefftz_jax.tune.loss import Loss
from trefftz_jax.tune.parameters import Parameters

pytestmark = pytest.mark.filterwarnings("ignore::trefftz_jax.DampingWarning")


def starting_bases(problem, basis, form="free", real=False, per=None):
    parameters = Parameters(problem, basis, form, real, per, 1.0)
    clock = Clock(np.zeros(()), np.ones(()), Schedule(1))
    return [parameters.basis(parameters.guessed(guess)) for guess in guesses(problem, clock)]


@pytest.mark.long
def test_the_deep_well_and_a_second_tuning_that_cannot_make_it_worse(monkeypatch):
    problem, t1, exact = tj.examples.square_well(20, 50.0)
    tuned = tj.tune(problem, t1, 20, tj.PlaneWaves(1), exact=exact)
    assert tuned.history[0] == approx(1.178, abs=1e-3) and tuned.history[-1] < 1e-4
    assert tj.solve(tj.examples.square_well(24, 50.0).problem, 3.0, 60, tuned.basis).error(exact).dg < 1e-4

    # This loss leads the descent away from the good waves.
    monkeypatch.setattr(Loss, "with_gradient", lambda self, x, slabs: (x.mean(), np.ones_like(x)))
    monkeypatch.setattr(Loss, "norm", lambda self, x: 1.0)
    options = dict(flux=tuned.flux, optimizer=optax.sgd(1e-2), iterations=3, starts=1)
    again = tj.tune(problem, t1, 20, tuned.basis, **options)
    assert again.basis is tuned.basis and again.history[-1] == again.history[0] and len(again.path) > 3


@pytest.mark.long
def test_the_papers_parameters_find_an_unknown_plane_wave_with_any_optimiser():
    k = np.array([-0.9, 1.7])
    exact = lambda x, y, t=0.0: jnp.exp(1j * (k[0] * x + k[1] * y - k @ k * t))
    problem = tj.Problem(tj.Mesh.grid([0, 1], [0, 1]), exact, boundary=tj.Dirichlet(exact))
    options = dict(form="paper", real=True, per="mesh", starts=1, iterations=200)
    adam = optax.adam(optax.cosine_decay_schedule(0.05, 200))
    tuned = tj.tune(problem, 0.2, 1, tj.PlaneWaves(1), optimizer=adam, **options)
    assert tuned.basis.k.shape == (2,) and np.isrealobj(tuned.basis.k)
    assert tuned.history[-1] < tuned.history[0] / 10


@pytest.mark.parametrize(
    "depth, state, width", [(30.0, 0, 1.0), (300.0, -1, 1.0), (200.0, 2, 0.1), (70.0, -1, 5.0)]
)
def test_each_cell_starts_with_the_waves_of_a_bound_state_if_no_region_is_named(depth, state, width):
    psi = tj.examples.square_well(4, depth, state).exact
    energy = float(-np.angle(psi(0.3, 1e-3) / psi(0.3, 0.0)) / 1e-3)
    mesh = tj.Mesh.grid(width * np.linspace(-2, 2, 5))
    problem = tj.Problem(mesh, lambda x: psi(x / width, 0.0), lambda x: depth / width**2 * (abs(x) > width))
    k = width * starting_bases(problem, tj.PlaneWaves(1))[-1].wavevectors[..., 0]
    local = np.sqrt(energy - depth * np.array([1, 0, 0, 1]) + 0j)
    np.testing.assert_allclose(k, np.outer(local, [1, 1, -1]), rtol=1e-2)


def test_a_fast_packet_starts_on_its_spectrum_with_and_without_its_reflection():
    problem = tj.Problem(tj.Mesh.grid([-12, 0]), lambda x: np.exp(-((x + 6) ** 2) / 2 + 20j * x))
    direct, _, _, reflected, _, _ = starting_bases(problem, tj.PlaneWaves(3))
    hermite = np.polynomial.hermite.hermgauss(7)[0]
    np.testing.assert_allclose(direct.wavevectors[:, 0], 20 + hermite, atol=1e-3)
    np.testing.assert_allclose(reflected.wavevectors[:, 0], [20] * 4 + [-20] * 3, atol=2)


def test_a_carrier_and_the_factors_of_a_product_start_on_the_mean_wavevector():
    packet = lambda x, y: np.exp(-(x**2 + y**2) / 2 + 1j * (4 * x + 2 * y))
    problem = tj.Problem(tj.Mesh.grid([-6, 6], [-6, 6]), packet)
    np.testing.assert_allclose(starting_bases(problem, tj.Polynomials(3))[0].carrier, [4, 2], atol=1e-3)
    product = tj.Product(tj.EnergyWindow.at([1.0]), tj.PlaneWaves(1))
    window, waves = starting_bases(problem, product)[0].factors
    assert window.energies[0] == approx(4**2 + 1 / 2, rel=1e-3)
    assert waves.wavevectors.mean() == approx(2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options, goal", [({}, 0.2), (dict(form="paper", real=True, per="mesh"), 0.25)])
def test_the_gaussian(options, goal):
    problem, t1, exact = tj.examples.gaussian(6)
    history = tj.tune(problem, t1, 6, tj.PlaneWaves(2), exact=exact, **options).history
    assert history[0] == approx(0.719, abs=1e-3) and history[-1] < goal


@pytest.mark.slow
def test_nine_waves_beat_ten_polynomials_on_the_right_carrier():
    def exact(x, y, t=0.0):
        envelope = -((x + 1 - 8 * t) ** 2 + (y + 0.5 - 4 * t) ** 2) / (2 + 4j * t)
        return jnp.exp(envelope + 1j * (4 * x + 2 * y - 20 * t)) / (1 + 2j * t)

    mesh = tj.Mesh.grid(*[np.linspace(-4, 4, 11)] * 2, simplices=True)
    problem = tj.Problem(mesh, exact, boundary=tj.Dirichlet(exact))
    guess = tj.solve(problem, 0.25, 10, tj.Polynomials(3, carrier=[4, 2]))
    tuned = tj.solve(problem, 0.25, **tj.tune(problem, 0.25, 10, tj.PlaneWaves(2)).settings)
    assert tuned.error(exact).relative < guess.error(exact).relative == approx(2.2e-3, rel=0.02)
