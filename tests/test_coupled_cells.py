"""Components, and a vector potential that changes, in the march on cells."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import j0, jn_zeros

import trefftz_jax as tj
from trefftz_jax.shapes import Disc

MASSES = np.array([0.5, 1.0])
MATRIX = np.array([[0, 1j], [-1j, 0.7]])
BASIS = tj.Polynomials(6)
X = np.linspace(0.1, 3.0)


def line(cells, length=np.pi):
    return tj.Mesh.grid(np.linspace(0, length, cells + 1))


def mode(t):
    """The amplitudes of cos x in both components, if it starts in the first."""
    return expm(-1j * t * (np.diag(1 / (2 * MASSES)) + MATRIX))[:, 0]


def gauge(x, t):
    return jnp.sin(2 * t) * jnp.cos(x) + 3 * t * x


def regauged(cells):
    """That mode between Neumann walls, with A = ∂χ/∂x and −∂χ/∂t added to V for the χ of `gauge`."""

    def surface(x, t):
        return -2 * jnp.cos(2 * t) * jnp.cos(x) - 3 * x

    return tj.Problem(
        line(cells),
        [jnp.cos, 0],
        [[surface, MATRIX[0, 1]], [MATRIX[1, 0], lambda x, t: surface(x, t) + MATRIX[1, 1].real]],
        tj.Neumann(),
        mass=list(MASSES),
        vector_potential=lambda x, t: 3 * t - jnp.sin(2 * t) * jnp.sin(x),
        components=("a", "b"),
    )


def exact(x, t):
    return (np.exp(1j * gauge(x, t)) * np.cos(x))[:, None] * mode(t)


@pytest.fixture(scope="module")
def solutions():
    coarse = tj.solve(regauged(6), 1.0, 12, BASIS, record=lambda s: s.probability())
    return coarse, tj.solve(regauged(12), 1.0, 24, BASIS)


def test_a_change_of_gauge_multiplies_psi_by_its_phase_at_the_order_of_the_degree(solutions):
    coarse, fine = (abs(sol(X, 1.0) - exact(X, 1.0)).max() for sol in solutions)
    assert fine < 3e-6 and coarse / fine > 2**3


def test_probability_is_conserved_and_the_populations_oscillate(solutions):
    sol = solutions[1]
    assert isinstance(sol.flux, tj.Flux)
    assert_allclose(solutions[0].series, np.pi / 2, atol=2e-5)
    assert_allclose(sol.populations(0.4), np.pi / 2 * abs(mode(0.4)) ** 2, atol=1e-5)
    states = np.linalg.eigh(MATRIX)[1]
    shares = abs(states.conj().T @ mode(1.0)) ** 2
    assert_allclose(sol.populations(adiabatic=True), np.pi / 2 * shares, atol=1e-5)


def test_current_and_energy_use_the_vector_potential_of_their_own_time(solutions):
    sol = solutions[1]
    assert abs(sol.current(X, 0.4)).max() < 1e-3
    # The mean of cos x under cos²x vanishes, and that of x is π/2.
    assert_allclose(sol.energy([0.4, 1.0]), 1 - 3 * np.pi / 2, atol=1e-4)


def test_a_loaded_run_has_the_same_measures_and_goes_back_to_its_start(solutions, tmp_path):
    sol = solutions[1]
    sol.save(tmp_path / "run")
    loaded = tj.load(tmp_path / "run")
    assert_allclose(loaded["b"](X, 0.4), sol(X, 0.4)[:, 1], atol=1e-13)
    assert_allclose(loaded.energy(), sol.energy(), atol=1e-7)
    back = tj.solve(regauged(12).replace(initial=loaded), 0.0, 24, BASIS)
    assert_allclose(back(X), exact(X, 0.0), atol=2e-5)


def test_each_component_has_its_own_source_data_and_theta_and_feels_the_others_density():
    waves = [lambda x, t: jnp.exp(2j * x - 3j * t), lambda x, t: t * jnp.exp(-1j * x)]
    sources = [
        lambda x, t: (3 - 4 - 1 - 2 * t**2) * waves[0](x, t) - x * waves[1](x, t),
        lambda x, t: 1j * jnp.exp(-1j * x) - (0.5 - 1) * waves[1](x, t) - x * waves[0](x, t),
    ]
    boundary = {
        "xmin": [tj.Dirichlet(wave) for wave in waves],
        "xmax": [tj.Robin(2.0), tj.Robin(3.0, lambda x, t: -4j * waves[1](x, t))],
    }
    problem = tj.Problem(
        line(6, 2.0),
        [lambda x: waves[0](x, 0), 0],
        [[0, lambda x: x], [lambda x: x, 0]],
        boundary,
        mass=list(MASSES),
        source=sources,
        nonlinearity=[[1, 2], [-1, 0]],
        components=2,
    )
    sol = tj.solve(problem, 1.0, 16, BASIS)
    assert sol.error(waves).relative < 1e-5
    assert_allclose([sol[j].outflow("xmax") for j in (0, 1)], [4, -1 / 3], atol=1e-5)


def packet(x, t=0.0):
    return jnp.exp(-((x - 4 * t) ** 2) / (2 + 4j * t) + 2j * x - 4j * t) / jnp.sqrt(1 + 2j * t)


def driven(matrix, amplitude):
    """From `packet` in the first component, in a laser's velocity gauge. All such problems share programs."""
    entries = [[lambda x, j=j, k=k: matrix(x)[j][k] + 0 * x for k in (0, 1)] for j in (0, 1)]
    terms = dict(mass=list(MASSES), vector_potential=lambda x, t: amplitude * jnp.sin(3 * t))
    return tj.Problem(tj.Mesh.grid([-16, 20]), [packet, 0], entries, **terms, components=2)


def split_step(matrix, amplitude):
    """That problem up to t = 1, by Strang's splitting with Richardson's extrapolation."""
    x = np.linspace(-32, 32, 512, endpoint=False)
    k = 2 * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])
    levels, states = np.linalg.eigh(np.array([[own + 0 * x for own in row] for row in matrix(x)]).T)

    def march(steps):
        kick = (states * np.exp(-0.5j / steps * levels)[:, None]) @ states.mT
        psi = np.array([packet(x), 0 * x])
        for t in (np.arange(steps) + 0.5) / steps:
            kinetic = (k - amplitude * np.sin(3 * t)) ** 2 / (2 * MASSES[:, None])
            waves = np.exp(-1j / steps * kinetic) * np.fft.fft(np.einsum("xjl,lx->jx", kick, psi))
            psi = np.einsum("xjl,lx->jx", kick, np.fft.ifft(waves))
        return psi.T

    return x, (4 * march(800) - march(400)) / 3


@pytest.mark.parametrize(
    ("matrix", "amplitude"),
    [
        (lambda x: [[0, 0.5], [0.5, 8 - 8 * x]], 3.0),
        (lambda x: [[0, 30], [30, 0]], 0.0),
        (lambda x: [[0, 2 * jnp.exp(-2 * x**2)], [2 * jnp.exp(-2 * x**2), -25]], 0.0),
    ],
    ids=["fed and accelerated in a laser", "strongly coupled", "fed at a high kinetic energy"],
)
def test_a_tolerance_holds_for_a_component_that_starts_empty(matrix, amplitude):
    sol = tj.solve(driven(matrix, amplitude), 1.0, tol=1e-4, solver="direct")
    x, psi = split_step(matrix, amplitude)
    inside = (x > -16) & (x < 20)
    assert np.linalg.norm(sol(x[inside]) - psi[inside]) < 1e-4 * np.linalg.norm(psi)
    assert len(sol.times) < 80


def test_a_wide_splitting_costs_no_steps_where_the_coupling_cannot_bridge_it():
    sol = tj.solve(driven(lambda x: [[1e6, 1], [1, 0]], 0.0), 1.0, tol=1e-4, solver="direct")
    assert sol.error([lambda x, t: jnp.exp(-1e6j * t) * packet(x, t), 0]).relative < 1e-4
    assert len(sol.times) < 20


def test_norms_that_need_the_flux_on_the_faces_are_refused_if_the_vector_potential_changes():
    problem = tj.Problem(line(2), jnp.sin, 0, tj.Robin(1.0), vector_potential=lambda x, t: t)
    error = tj.solve(problem, 0.1, 2, tj.Polynomials(4)).error(lambda x, t: jnp.sin(x))
    assert "dg" not in repr(error)
    for name in "dg", "dg_plus":
        with pytest.raises(ValueError, match="vector potential that depends on time"):
            getattr(error, name)


def test_spin_orbit_is_refused_on_cells():
    problem = tj.Problem(line(4), [jnp.sin, 0], components=2, spin_orbit=[[[0, 1], [1, 0]]])
    for options in dict(steps=4, basis=BASIS), dict(solver="direct"):
        with pytest.raises(ValueError, match="spin_orbit is not supported in a march on cells"):
            tj.solve(problem, 1.0, **options)


@pytest.mark.long
def test_gradients_agree_with_differences_where_the_surfaces_touch_and_nothing_couples_them():
    def measure(coupling, slope, field):
        entries = [[lambda x: slope * (x - 1), coupling], [coupling, 0]]
        potential = dict(potential=entries, vector_potential=lambda x, t: field * t * x)
        problem = tj.Problem(line(2), [jnp.sin, 0], **potential, components=2)
        return tj.solve(problem, 0.3, 3, tj.Polynomials(4), save="final")(1.2).imag.sum()

    both = jax.jit(jax.value_and_grad(lambda z: measure(*z)))
    z = np.array([0.0, 1.0, 0.5])
    differences = [(both(z + step)[0] - both(z - step)[0]) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert np.min(np.abs(differences)) > 1e-3
    assert_allclose(both(z)[1], differences, atol=1e-7)


@pytest.mark.long
def test_the_discs_lowest_mode_oscillates_between_two_components():
    root = jn_zeros(0, 1)[0]

    def lowest(x, y):
        return j0(root * np.hypot(x, y))

    problem = tj.Problem(tj.Mesh.of(Disc(1)), [lowest, 0], [[0, 1], [1, 0]], components=2)
    sol = tj.solve(problem, 0.5, tol=1e-3)
    amplitudes = np.exp(-0.5j * root**2) * np.array([np.cos(0.5), -1j * np.sin(0.5)])
    assert sol.error([lambda x, y, t, own=own: own * lowest(x, y) for own in amplitudes]).relative < 1e-3
