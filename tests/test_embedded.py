"""Polynomials that follow a potential: their space, their balance and their derivatives."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from waves import approx, free_packet

import trefftz_jax as tj

TRIANGLES = tj.Mesh.grid([0, 0.4, 1], [0, 1], simplices=True)


def standing(x, y):
    return jnp.sin(np.pi * x) * jnp.sin(np.pi * y)


@pytest.mark.parametrize("carrier", [None, 1.5])
def test_for_a_constant_potential_they_are_the_polynomial_solutions(carrier):
    problem = tj.Problem(tj.Mesh.grid(np.linspace(-6, 6, 7)), lambda x: free_packet(x, k=1.0), 2.0)
    x = np.linspace(-2.5, 2.5, 6)
    exactly, weakly = (
        tj.solve(problem.replace(potential=potential), 0.3, 3, tj.Polynomials(7, carrier), quadrature=16)(x)
        for potential in (2.0, lambda x: 2.0 + 0 * x)
    )
    np.testing.assert_allclose(weakly, exactly, atol=1e-10)


@pytest.mark.filterwarnings("ignore::trefftz_jax.TrefftzWarning")
@given(st.floats(-2, 8), st.floats(0.1, 0.9), st.floats(-50, 50))
def test_any_real_potential_keeps_the_balance_of_probability(height, edge, energy):
    potential = lambda x, y: 10**height * np.sign(x + 0.3 * y - edge) + 20 * abs(y - edge)
    basis = tj.Polynomials([5, 4, 5, 3], energies=(energy, energy))
    solution = tj.solve(tj.Problem(TRIANGLES, standing, potential), 0.05, 2, basis, quadrature=14)
    assert 0.25 - solution.probability() == approx(2 * solution.residual**2, abs=1e-7)


@pytest.mark.long
def test_gradients_with_respect_to_the_potential_the_mesh_and_the_time():
    def measured(p):
        mesh = TRIANGLES.with_points(TRIANGLES.points + p[0] * (TRIANGLES.points == 0.4))
        problem = tj.Problem(mesh, standing, lambda x, y: p[1] * x * y)
        basis = tj.Polynomials([4, 3, 4, 4], energies=(20, 20))
        return tj.solve(problem, p[2], 2, basis, quadrature=7, flux=tj.Flux(5.0, 0.05)).energy()

    both = jax.jit(jax.value_and_grad(measured))
    at = np.array([0.03, 8.0, 0.05])
    differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(both(at)[1], differences, rtol=1e-5)


def test_the_polynomials_of_format_1_have_a_current():
    solution = tj.load(Path(__file__).parent / "data/format_1/oscillator.tj")
    before, psi, after = solution(0.3 + 1e-5 * np.arange(-1, 2))
    velocity = solution.problem.hbar / solution.problem.mass
    assert solution.current(0.3) == approx(velocity * (psi.conj() * (after - before) / 2e-5).imag, abs=1e-8)
