"""Robin's condition with a complex θ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from waves import approx

import trefftz_jax as tj

X = np.linspace(0, 3, 13)


def surface(theta=-2j, **options):
    """ψ′ = −2ψ at x = 0 binds exp(−2x), at the energy −4."""
    return tj.Problem(
        tj.Mesh.grid([0, 20]), lambda x: jnp.exp(-2 * x), 0, {"xmin": tj.Robin(theta)}, **options
    )


def bound(x, t):
    return jnp.exp(-2 * x + 4j * t)


def test_an_imaginary_theta_binds_a_state_whose_level_has_a_derivative():
    (level,), (state,) = tj.eigenstates(surface(), 1)
    assert level == approx(-4, abs=1e-9)
    assert_allclose(state(X), 2 * np.exp(-2 * X), atol=1e-8)
    lowest = lambda rate: tj.eigenstates(surface(-1j * rate), 1, **state.settings)[0][0]
    assert jax.grad(lowest)(2.0) == approx(-4, abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"nonlinearity": 1e-9}], ids=["on cells", "on a grid"])
def test_that_state_only_turns_its_phase_also_when_loaded(options, tmp_path):
    tj.solve(surface(**options), 1.0, tol=1e-5).save(tmp_path / "run")
    sol = tj.load(tmp_path / "run")
    assert sol.error(bound).relative < 1e-5 and abs(sol.outflow("xmin")) < 1e-12


def test_an_attraction_lowers_that_states_chemical_potential():
    """The state is a tail of the soliton b sech b(x + x₀), with g = −2 and μ = −b²."""
    mu, _ = tj.ground_state(surface(nonlinearity=-2.0), probability=0.5)
    # The wall needs b tanh bx₀ = 2, and the probability is b − 2.
    assert mu == approx(-(2.5**2), abs=1e-8)


def test_a_closed_wall_can_be_run_backward():
    assert tj.solve(surface(nonlinearity=1e-9), -1.0, tol=1e-5).error(bound).relative < 1e-5


def test_a_complex_theta_takes_in_a_wave_that_grows_towards_it():
    theta = 3 - 0.5j
    wave = lambda x, t=0.0: jnp.exp(1j * theta * x - 1j * theta**2 * t)
    ends = {"xmin": tj.Dirichlet(wave), "xmax": tj.Robin(theta)}
    problem = tj.Problem(tj.Mesh.grid(np.linspace(0, 1, 9)), wave, 0, ends)
    sol = tj.solve(problem, 0.2, 16, tj.Polynomials(8))
    assert sol.error(wave).relative < 1e-7
    assert sol.outflow("xmax") == approx(np.e * (1 - np.exp(-1.2)), rel=1e-6)
    with pytest.raises(ValueError, match="complex theta"):
        _ = sol.error(wave).dg


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tj.Robin(-1 + 2j), "real part that is not negative"),
        (lambda: tj.Robin(0.0), "Neumann"),
        (lambda: tj.eigenstates(surface(1 - 2j), 1), "real part"),
        (lambda: tj.solve(surface(1 - 2j), -1.0), "Robin sides"),
        (lambda: tj.resonances(surface(), -4), "Nothing can leak"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
