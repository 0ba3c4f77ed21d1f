"""Periodic sides with a phase: ψ(x + L) = exp(ik·L) ψ(x)."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from waves import plane_waves

import trefftz_jax as tj

LINE = tj.Mesh.grid([0, np.pi], periodic="x")
X = np.linspace(0, np.pi, 7)


def test_mathieus_bands():
    problem = tj.Problem(LINE, 0, lambda x: 2 * jnp.cos(2 * x), bloch=0.5)
    energies, states = tj.eigenstates(problem, 2)
    assert_allclose(energies, [-0.30728535, 2.53718009], atol=6e-9)
    assert_allclose(states[1](np.pi), 1j * states[1](0.0), atol=1e-8)
    sol = tj.solve(problem.replace(initial=states[1]), 0.5, tol=1e-7)
    assert_allclose(sol(X, 0.5), states[1](X) * np.exp(-0.5j * energies[1]), atol=1e-7)


@pytest.mark.parametrize("simplices", [False, True])
def test_the_empty_lattice(simplices):
    mesh = tj.Mesh.grid([0, 1], [0, 2], simplices=simplices, periodic="xy")
    m, n = np.mgrid[-3:4, -3:4]
    exact = np.sort(((0.7 + 2 * np.pi * m) ** 2 + (np.pi * n - 0.4) ** 2).ravel())
    assert_allclose(tj.eigenstates(tj.Problem(mesh, 0, bloch=[0.7, -0.4]), 4)[0], exact[:4], atol=1e-7)


@pytest.mark.long
def test_a_march_on_triangles_that_is_saved_and_goes_on(tmp_path):
    vectors = [[0.7, -0.4], [0.7 - 2 * np.pi, np.pi - 0.4]]
    exact, _ = plane_waves(vectors, np.array([1, 0.3]))
    mesh, basis = (
        tj.Mesh.grid([0, 1], [0, 2], simplices=True, periodic="xy"),
        tj.PlaneWaves(wavevectors=vectors),
    )
    tj.solve(tj.Problem(mesh, exact, bloch=[0.7, -0.4]), 0.05, 2, basis).save(tmp_path / "run")
    loaded = tj.load(tmp_path / "run")
    sol = tj.solve(loaded.problem.replace(initial=loaded), 0.1, 2, basis)
    assert_allclose(sol(X / 4, X / 2, 0.1), exact(X / 4, X / 2, 0.1), atol=1e-8)


@pytest.mark.long
def test_with_a_pulse_and_a_nonlinearity():
    problem = tj.Problem(
        LINE, lambda x: jnp.exp(2.5j * x), lambda x, t: 0 * x + t, nonlinearity=1.5, bloch=0.5
    )
    sol = tj.solve(problem, 0.4, tol=1e-6)
    assert_allclose(sol(X, 0.4), np.exp(1j * (2.5 * X - (6.25 + 1.5) * 0.4 - 0.08)), atol=2e-6)


def test_refusals():
    with pytest.raises(ValueError, match="periodic"):
        tj.Problem(tj.Mesh.grid([0, 1]), 0, bloch=0.5)
    with pytest.raises(ValueError, match="bloch"):
        tj.Problem(LINE, 0, bloch=[0.5, 1])
