"""Runs backward in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from waves import approx, distance, falling, free_packet, source_for

import trefftz_jax as tj

LINE = tj.Mesh.grid([-14, 14])
X = np.linspace(-5, 5, 41)
SHAKEN = tj.Problem(
    LINE, lambda x: jnp.exp(-((x - 2) ** 2) / 2), lambda x, t: x**2 + 3 * x * jnp.sin(1.3 * t)
)


def moving(x, t=0.0):
    return free_packet(x, t, k=1.5)


def test_there_and_back_and_there_again():
    there = tj.solve(SHAKEN, 2.0, tol=1e-7)
    back = tj.solve(SHAKEN.replace(initial=there), 0.0, tol=1e-6)
    assert (back.t0, back.t1) == (2, 0) and distance(back(X), SHAKEN.initial(X)) < 2e-6
    assert distance(back(X, 0.7), there(X, 0.7)) < 2e-6
    assert back.problem.potential(1.0, 0.5) == approx(SHAKEN.potential(1.0, 0.5))
    assert distance(tj.solve(SHAKEN.replace(initial=back), 0.7, tol=1e-5)(X), there(X, 0.7)) < 2e-5


@pytest.mark.parametrize("solver", [None, pytest.param("direct", marks=pytest.mark.long)])
def test_every_measure_in_stages_and_after_loading(solver, tmp_path):
    exact = falling(lambda t: t**2, lambda t: 2 * t**3 / 3, lambda t: t**5 / 5)
    problem = tj.Problem(LINE, free_packet, lambda x, t: -2 * t * x)
    options = dict(tol=1e-5, solver=solver, record=lambda s: s.expectation(lambda x: x))
    solution = tj.solve(problem.replace(initial=tj.solve(problem, -0.4, **options)), -1.0, **options)
    assert solution.series == approx(2 * solution.times**3 / 3, abs=1e-4) and solution.times[-1] == -1
    solution.save(tmp_path / "back.tj")
    for own in solution, tj.load(tmp_path / "back.tj"):
        times = np.array([0, -0.3, -0.8])
        assert own.error(exact).l2_at(times).max() < 3e-5 and 0 < own.error(exact).l2_spacetime < 3e-5
        assert own.overlap(lambda x: exact(x, -0.8), -0.8) == approx(np.sqrt(np.pi), abs=1e-4)
        assert abs(own.fourier(1.0)) == approx(1, abs=1e-4)
        assert own.current(-2 / 3) == approx(2 * abs(exact(-2 / 3, -1.0)) ** 2, abs=1e-3)
        assert own.energy(-0.5) == approx(0.5 + 0.5**4 - 2 * 0.5**4 * 2 / 3, abs=1e-3)
    assert solution.plot().get_ylim() == (0, -1) and solution.to_vtk(tmp_path / "back.pvd", frames=2).exists()


def test_a_magnetic_field_a_source_and_a_nonlinearity():
    wave = lambda x, t: jnp.exp(-((x - t) ** 2) + 1j * t * x)
    source = source_for(wave, g=2.0)
    problem = tj.Problem(
        tj.Mesh.grid([-8, 8]),
        lambda x: jnp.exp(1j * jnp.sin(x)) * wave(x, 1.0),
        source=lambda x, t: jnp.exp(1j * jnp.sin(x)) * source(x, t),
        nonlinearity=2.0,
        vector_potential=lambda x: (jnp.cos(x),),
    )
    solution = tj.solve(problem, 0.5, t0=1.0, save=[0.8])
    assert distance(solution(X, 0.8), jnp.exp(1j * jnp.sin(X)) * wave(X, 0.8)) < 2e-4


@pytest.mark.long
def test_boundary_data_and_falling_edges_on_cells():
    problem = tj.Problem(tj.Mesh.grid(np.linspace(-2, 2, 5)), moving, 0, tj.Dirichlet(moving))
    solution = tj.solve(problem, -0.5, np.linspace(0, -0.5, 21), tj.Polynomials(10))
    assert solution.error(moving).relative < 1e-5
    lost = solution.probability(0.0) - solution.probability()
    assert solution.outflow("xmin") + solution.outflow("xmax") == approx(lost, abs=1e-5)
    with pytest.raises(ValueError, match="forward in time"):
        _ = solution.error(moving).dg


@pytest.mark.long
def test_settings_and_the_time_of_a_switch_under_jit():
    def kicked(when):
        return tj.Problem(LINE, free_packet, lambda x, t: -x * (t < when))

    settings = tj.solve(kicked(-0.37), -1.0, tol=1e-6).settings
    centre = jax.jit(
        jax.value_and_grad(lambda w: tj.solve(kicked(w), -1.0, **settings).expectation(lambda x: x))
    )
    assert centre(-0.4) == approx([0.6**2, 2 * 0.6], abs=1e-5)


@pytest.mark.parametrize(
    "terms, message",
    [
        ({"boundary": tj.Open()}, "Open sides"),
        ({"boundary": {"xmax": tj.Robin(1.0)}}, "Robin sides"),
        ({"potential": lambda x: -1j * (x > 5)}, "potential that absorbs"),
        ({"nonlinearity": -1j}, "nonlinearity that absorbs"),
    ],
)
def test_what_loses_probability_is_refused(terms, message):
    with pytest.raises(ValueError, match=f"backward in time is ill posed with.*{message}"):
        tj.solve(tj.Problem(LINE, free_packet, **terms), -1.0)


def test_times_outside_a_backward_run_are_named_with_their_own_signs():
    with pytest.raises(ValueError, match="t0 = 2.0 and t1 = 0.5"):
        tj.solve(tj.Problem(tj.Mesh.grid([0, 1]), 1.0), 0.5, t0=2, save=[0.2, 1.0])


def test_a_backward_run_on_cells_has_the_given_flux():
    problem = tj.Problem(tj.Mesh.grid(np.linspace(0, np.pi, 4)), jnp.sin)
    solution = tj.solve(problem, -0.1, 2, tj.Polynomials(4), flux=tj.Flux(alpha=3.0))
    assert solution.flux.alpha == 3.0
