"""Overlaps and Fourier transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from waves import approx, free_packet, plane_waves

import trefftz_jax as tj


def spectrum(k, t):
    """That of `free_packet` with k = 2."""
    return np.exp(-((k - 2) ** 2) / 2 - 1j * k**2 * t)


@pytest.fixture(scope="module")
def moving():
    problem = tj.Problem(tj.Mesh.grid([-14, 14]), lambda x: free_packet(x, k=2.0))
    return tj.solve(problem, 0.5, tol=1e-9, record=lambda s: (s.fourier(1.0), s.overlap(free_packet)))


def test_the_transform_at_several_times_also_far_beyond_the_waves(moving):
    k = np.array([[0.0, 1.5, 2.0], [-3.0, 40.0, 700.0]])
    times = np.array([0.0, 0.2])
    assert_allclose(moving.fourier(k, times), spectrum(k, times[:, None, None]), atol=1e-8)
    assert_allclose(moving.series[0], spectrum(1.0, moving.times), atol=1e-8)
    traced = jax.jit(moving.fourier)(np.array([2.0, 700.0]))
    assert traced[0] == approx(spectrum(2.0, 0.5), abs=1e-8) and np.isnan(traced[1])
    with pytest.raises(ValueError, match="far beyond"):
        moving.fourier(1e10)


@given(st.floats(-3, 3), st.floats(-8, 8), st.floats(-2.5, 0))
def test_the_overlap_with_any_gaussian_however_narrow(moving, centre, k, size):
    width = 10**size
    state = lambda x: np.exp(-(((x - centre) / width) ** 2) / 2 + 1j * k * x)
    x = centre + width * np.linspace(-10, 10, 801)
    exact = np.trapezoid(state(x).conj() * free_packet(x, 0.5, k=2.0), x)
    assert moving.overlap(state) == approx(exact, abs=1e-7 * width)


def test_overlaps_with_an_eigenstate_and_a_solution(moving):
    assert moving.overlap(moving) == approx(moving.probability())
    assert moving.series[1][-1] == approx(moving.overlap(free_packet))
    _, (state,) = tj.eigenstates(tj.Problem(tj.Mesh.grid([-8, 8]), 0, lambda x: x**2), 1)
    assert moving.overlap(state, t=0.0) == approx(np.pi**0.25 / np.e, abs=1e-8)
    with pytest.warns(tj.ResolutionWarning, match="jump or a narrow feature"):
        moving.overlap(lambda x: (abs(x - 0.1) < 0.0123) * 1.0)


@pytest.mark.parametrize("simplices", [False, True])
def test_the_transform_in_2d(simplices):
    psi, _ = plane_waves([[1.0, 0.0]], np.array([1.0]))
    mesh = tj.Mesh.grid([0, 0.5, 2], [0, 0.3, 0.6, 1], simplices=simplices)
    solution = tj.solve(tj.Problem(mesh, psi, 0, tj.Dirichlet(psi)), 0.1, 1, tj.PlaneWaves(1))
    kx, ky = np.array([[0.5], [30.0]]), np.array([-2.0, 1.0, 7.0])
    along = lambda q, length: (jnp.exp(1j * q * length) - 1) / (1j * q)
    exact = along(1 - kx, 2) * along(-ky, 1) / (2 * np.pi)
    assert_allclose(solution.fourier(kx, ky, t=[0.0, 0.1]), [exact, exact * np.exp(-0.1j)], atol=1e-10)
