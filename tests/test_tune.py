import jax.numpy as jnp
import numpy as np
import optax
import pytest
from waves import approx

import trefftz_jax as tj

pytestmark = pytest.mark.filterwarnings("ignore::trefftz_jax.DampingWarning")


def dg(example, steps, tuned, t1=None):
    problem, end, exact = example
    return tj.solve(problem, t1 or end, steps, tuned.basis, flux=tuned.flux).error(exact).dg


@pytest.mark.long
def test_the_deep_well_and_then_a_finer_mesh_and_a_longer_time():
    problem, t1, exact = tj.examples.square_well(20, 50.0)
    tuned = tj.tune(problem, t1, 20, tj.PlaneWaves(1), exact=exact)
    assert tuned.history[0] == approx(1.178, abs=1e-3) and tuned.history[-1] < 1e-4
    assert dg(tj.examples.square_well(40, 50.0), 120, tuned, t1=3.0) < 1e-4


@pytest.mark.slow
def test_a_deeper_well_without_the_exact_solution():
    example = tj.examples.square_well(40, 100.0)
    assert dg(example, 40, tj.tune(example.problem, 1.0, 40, tj.PlaneWaves(1), progress=False)) < 1e-4


@pytest.mark.long
def test_the_papers_parameters_alone():
    problem, t1, exact = tj.examples.square_well(20, 50.0)
    tuned = tj.tune(problem, t1, 20, tj.PlaneWaves(1), exact=exact, form="paper", real=True, per="mesh")
    assert tuned.basis.k.shape == (3,) and np.isrealobj(tuned.basis.k) and tuned.history[-1] < 1.05


@pytest.mark.slow
def test_an_unknown_plane_wave_is_found():
    k = np.array([-2.9, 3.7])
    exact = lambda x, y, t=0.0: jnp.exp(1j * (k[0] * x + k[1] * y - k @ k * t))
    mesh = tj.Mesh.grid(np.linspace(0, 1, 5), np.linspace(0, 1, 5), simplices=True)
    tuned = tj.tune(
        tj.Problem(mesh, exact, boundary=tj.Dirichlet(exact)), 0.2, 5, tj.PlaneWaves(1), exact=exact
    )
    assert tuned.history[-1] < 1e-4
    assert np.linalg.norm(tuned.basis.wavevectors - k, axis=1).min() < 1e-2


@pytest.mark.slow
def test_each_cell_gets_waves_if_no_region_is_named():
    problem, t1, _ = tj.examples.square_well(8, 50.0)
    unnamed = tj.Problem(tj.Mesh.grid(np.linspace(-2, 2, 9)), problem.initial, lambda x: 50.0 * (abs(x) > 1))
    tuned = tj.tune(unnamed, t1, 10, tj.PlaneWaves(1), starts=1)
    assert tuned.basis.wavevectors.shape == (8, 3, 1) and tuned.history[-1] < 1e-4


@pytest.mark.slow
def test_any_optimiser_and_basis_and_never_worse():
    problem, t1, _ = tj.examples.square_well(4, 50.0)
    window = tj.EnergyWindow(30.0, 40.0, 2)
    options = dict(iterations=60, starts=1, progress=False)
    tuned = tj.tune(problem, t1, 10, window, optimizer=optax.adam(1e-2), **options)
    assert tuned.history[-1] < tuned.history[0] / 10 and abs(tuned.basis.energies - 44.08).min() < 0.5
    uphill = tj.tune(problem, t1, 10, window, optimizer=optax.sgd(-1e-3), **options)
    assert uphill.basis is window and uphill.history[-1] == uphill.history[0]


@pytest.mark.slow
@pytest.mark.parametrize("options, goal", [({}, 0.2), (dict(form="paper", real=True, per="mesh"), 0.25)])
def test_the_gaussian(options, goal):
    problem, t1, exact = tj.examples.gaussian(6)
    history = tj.tune(problem, t1, 6, tj.PlaneWaves(2), exact=exact, **options).history
    assert history[0] == approx(0.719, abs=1e-3) and history[-1] < goal


@pytest.mark.slow
@pytest.mark.parametrize(
    "depth, state, width", [(30.0, 0, 1.0), (300.0, -1, 1.0), (200.0, 2, 0.1), (70.0, -1, 5.0)]
)
def test_other_wells(depth, state, width):
    psi = tj.examples.square_well(4, depth, state).exact
    exact = lambda x, t=0.0: psi(x / width, t / width**2) / np.sqrt(width)
    mesh = tj.Mesh.grid(width * np.linspace(-2, 2, 41)).with_regions(walls=lambda x: abs(x) > width)
    problem = tj.Problem(mesh, exact, {"walls": depth / width**2})
    assert dg((problem, width**2, exact), 40, tj.tune(problem, width**2, 40, tj.PlaneWaves(1))) < 1e-4


@pytest.mark.slow
@pytest.mark.long
def test_a_fast_packet_is_found_from_its_spectrum_and_its_reflection_too():
    """The default waves damp it away at once, and on the first slab it has not met the wall."""
    packet = lambda x, t: (
        jnp.exp(-((x + 5 - 40 * t) ** 2) / (2 + 4j * t) + 20j * (x - 20 * t)) / jnp.sqrt(1 + 2j * t)
    )
    exact = lambda x, t=0.0: packet(x, t) - packet(-x, t)
    problem = tj.Problem(tj.Mesh.grid(np.linspace(-10, 0, 31)), exact)
    tuned = tj.tune(problem, 0.25, 30, tj.PlaneWaves(3), flux=tj.Flux(10, 1 / 40), starts=2, iterations=30)
    assert tuned.history[0] > 0.9 and tj.solve(problem, 0.25, **tuned.settings).error(exact).relative < 5e-3


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_nine_waves_beat_ten_polynomials_on_the_right_carrier():
    def exact(x, y, t=0.0):
        envelope = -((x + 1 - 8 * t) ** 2 + (y + 0.5 - 4 * t) ** 2) / (2 + 4j * t)
        return jnp.exp(envelope + 1j * (4 * x + 2 * y - 20 * t)) / (1 + 2j * t)

    mesh = tj.Mesh.grid(*[np.linspace(-4, 4, 11)] * 2, simplices=True)
    problem = tj.Problem(mesh, exact, boundary=tj.Dirichlet(exact))
    guess = tj.solve(problem, 0.25, 10, tj.Polynomials(3, carrier=[4, 2]))
    tuned = tj.solve(problem, 0.25, **tj.tune(problem, 0.25, 10, tj.PlaneWaves(2)).settings)
    assert tuned.error(exact).relative < guess.error(exact).relative == approx(2.2e-3, rel=0.02)
