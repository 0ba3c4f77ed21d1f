"""Levels of wells that are narrow, singular, hard or crowded."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import brentq
from waves import approx

import trefftz_jax as tj
from trefftz_jax.stationary.fronts import hermitian_factors


def levels(ends, potential, n=1, **options):
    return tj.eigenstates(tj.Problem(tj.Mesh.grid(ends), 0, potential), n, **options)[0]


def ground_of_a_box(depth, width):
    k = brentq(
        lambda k: k * np.tan(k * width / 2) - np.sqrt(depth - k**2), 0, min(np.pi / width, depth**0.5) - 1e-9
    )
    return k**2 - depth


@pytest.mark.parametrize("half", [5, 17, 100])
def test_a_box_is_found_in_any_domain(half):
    (level,) = levels([-half, half], lambda x: jnp.where((x > 2) & (x < 3), -20, 0))
    assert level == approx(-15.4100185, abs=2e-6 if half == 5 else 1e-7)


@pytest.mark.parametrize("unit", [0, 1j])
def test_block_factors_invert_a_matrix_and_count_its_negative_eigenvalues(unit):
    random = np.random.default_rng(0)
    mask = np.kron(np.eye(12) + (random.random((12, 12)) < 0.12), np.ones((40, 40)))
    matrix = mask * (random.normal(size=mask.shape) + unit * random.normal(size=mask.shape))
    matrix, load = matrix + matrix.conj().T, random.normal(size=len(mask))
    values = np.linalg.eigvalsh(matrix)
    for shift in values[0] - 1, values[4:6].mean(), 0.0:
        factors = hermitian_factors(sparse.csc_array(matrix), 12, shift)
        x = factors.solve(load)
        assert factors.negative == (values < shift).sum() and abs(matrix @ x - shift * x - load).max() < 1e-7


def test_narrow_wells():
    gaussian = lambda x: -2 * jnp.exp(-(((x - 3) / 0.05) ** 2)) / (0.05 * np.sqrt(np.pi))
    assert levels([-20, 20], gaussian)[0] == approx(-0.92716, abs=1e-5)
    np.testing.assert_allclose(
        levels([-50, 50], lambda x: -600 / jnp.cosh(10 * x) ** 2, 2), [-400, -100], 1e-10
    )


@pytest.mark.parametrize("n", [1, 10, 30, pytest.param(35, marks=pytest.mark.long)])
def test_thirty_equal_wells(n):
    potential = lambda x: jnp.where(abs(x % 10 - 5) < 0.5, -20.0, 0)
    energies, states = tj.eigenstates(tj.Problem(tj.Mesh.grid([0, 300]), 0, potential), n)
    np.testing.assert_allclose(energies[:30], ground_of_a_box(20, 1), atol=1e-8)
    assert (energies[30:] > -5).all()
    x = np.linspace(0, 300, 30001)
    values = np.array([state(x) for state in states[:4]])
    np.testing.assert_allclose(values @ values.T * 0.01, np.eye(len(values)), atol=1e-5)


def test_singular_potentials():
    np.testing.assert_allclose(levels([0, 120], lambda r: -2 / r, 3), [-1, -1 / 4, -1 / 9], atol=1e-9)
    np.testing.assert_allclose(levels([0, 9], lambda r: r**2 + 0.75 / r**2, 2), [4, 8], atol=1e-8)
    with pytest.raises(ValueError, match="radial equation in 2D"):
        levels([0, 9], lambda r: r**2 - 0.25 / r**2)


def test_a_nearly_critical_singularity_is_not_passed_quietly():
    with pytest.warns(tj.ConvergenceWarning, match="singular point"):
        (level,) = levels([0, 9], lambda r: r**2 - 0.24 / r**2)
    assert level == approx(2.2, abs=0.02)


@pytest.mark.parametrize("height", [1e4, 1e8, 1e12, 1e20])
def test_hard_walls(height):
    k = brentq(lambda k: k + np.arcsin(k / height**0.5) - np.pi / 2, 1, 2, xtol=1e-15)
    assert levels([-2, 2], lambda x: jnp.where(abs(x) > 1, height, 0))[0] == approx(k**2, abs=2e-9)


@pytest.mark.parametrize("simplices", [False, True])
def test_hard_walls_in_2d(simplices):
    mesh = tj.Mesh.grid([-2, -1, 1, 2], [0, 1], simplices=simplices).with_regions(
        wall=lambda x, y: abs(x) > 1
    )
    (level,), _ = tj.eigenstates(tj.Problem(mesh, 0, {"wall": 1e10}), 1)
    assert level == approx(np.pi**2 * (1 + 0.25 / (1 + 1e-5) ** 2), abs=2e-6)


@pytest.mark.long
def test_a_narrow_well_in_2d():
    mesh = tj.Mesh.grid([-12, 13], [-14, 12])
    well = lambda x, y: jnp.minimum(1e6 * ((x - 3.1) ** 2 + (y + 0.7) ** 2) - 2e4, 0)
    (level,), _ = tj.eigenstates(tj.Problem(mesh, 0, well), 1, tol=1e-3)
    assert level == approx(-18_000, abs=0.1)


def test_many_levels_and_a_mesh_that_is_no_grid():
    np.testing.assert_allclose(levels([-22, 22], lambda x: x**2, 100), np.arange(1, 200, 2), rtol=1e-10)
    mesh = tj.Mesh([[30.0], [-30.0], [0.4]], [[2, 0], [1, 2]])
    problem = tj.Problem(mesh, 0, lambda x: jnp.where((x > 2) & (x < 3), -20, 0))
    assert tj.eigenstates(problem, 1)[0][0] == approx(ground_of_a_box(20, 1), abs=1e-8)


def test_a_wall_that_only_the_tail_of_a_state_meets():
    """From the wall at 1.5 the logarithmic derivative is carried back to the well's edge."""

    def mismatch(level):
        k, kappa, wall = np.sqrt([level + 4, -level, 1e8 - level])
        outside = kappa * (wall + kappa * np.tanh(kappa / 2)) / (kappa + wall * np.tanh(kappa / 2))
        return k * np.tan(k) - outside

    potential = lambda x: jnp.where(abs(x) > 1.5, 1e8, jnp.where(abs(x) < 1, -4, 0))
    assert levels([-9, 9], potential, tol=1e-7)[0] == approx(brentq(mismatch, -3.9, -1.6), abs=1e-8)
