"""The rank condition, the paper's hypotheses, condition numbers and the Fourier–Bessel basis."""

from math import comb

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import jv

import trefftz_jax as tj
from trefftz_jax import FourierBessel, theory

ANGLES = np.array([0, 0, 2, 4, 0, 1, 2, 3, 4.0])


@pytest.mark.parametrize("p", [1, 2, 3, 4])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_default_waves_match_every_taylor_polynomial(dim, p):
    # All polynomials of degree p in space and time, less one relation for each of degree p − 2.
    needed = comb(p + dim + 1, p) - comb(p + dim - 1, dim + 1)
    result = theory.taylor_rank(tj.PlaneWaves(p), dim)
    assert result == (p, needed, needed) and result.ok


@pytest.mark.parametrize(
    "basis, dim, p, rank",
    [
        (tj.PlaneWaves(2, k=[-2, 1, 0, 1, 2]), 1, None, 4),
        (tj.PlaneWaves(2, k=[-2e3, 1e3, 0, 3e3j, 2e3]), 1, None, 5),
        (tj.PlaneWaves(wavevectors={"a": [1, 2, 3], "default": [1, 2, 2]}), 1, None, 2),
        # Waves of one frequency cannot tell ψₜ from ψ.
        (tj.PlaneWaves(1, k=[2, 2], angles=[0.5, 0, 2, 4]), 2, None, 3),
        # Waves along x only know the 2p + 1 polynomials of 1D.
        (tj.PlaneWaves(wavevectors=np.outer(np.arange(-4, 5), [1, 0])), 2, None, 5),
        (tj.Polynomials(4), 1, None, 5),
        (tj.Polynomials(3), 2, 2, 8),
        (FourierBessel(3), 2, None, 16),
    ],
)
def test_rank_of_other_choices(basis, dim, p, rank):
    assert theory.taylor_rank(basis, dim, p).rank == rank


def test_rank_refuses_functions_that_are_no_solutions():
    class Wrong(tj.Basis):
        def values(self, x, t, cell):
            return jnp.exp(1j * jnp.arange(3.0) * (x[0] - t))

        def reach(self, cell):
            return tj.Reach(2.0, 2)

    with pytest.raises(ValueError, match="do not all solve"):
        theory.taylor_rank(Wrong(), 1)


@pytest.mark.parametrize(
    "basis, dim, fault",
    [
        (tj.PlaneWaves(1, k=[1, 0, 1]), 1, "two wavenumbers are equal"),
        (tj.PlaneWaves(2, k=[1, 2, -2]), 2, "up to their sign"),
        (tj.PlaneWaves(1, k=[1, 0]), 3, "a wavenumber is 0"),
        (tj.PlaneWaves(2, angles=[*ANGLES[:-1], 2 * np.pi]), 2, "two angles of ring 2"),
    ],
)
def test_broken_hypotheses_warn(basis, dim, fault):
    with pytest.warns(tj.BasisWarning, match=fault):
        theory.check_hypotheses(basis, dim)


@pytest.mark.filterwarnings("error")
def test_sound_or_unknown_choices_do_not_warn():
    theory.check_hypotheses(tj.PlaneWaves(1, k=[-3, 0, 3]), 1)
    theory.check_hypotheses(tj.PlaneWaves(2, k=[1, 2j, 3], angles=ANGLES), 2)
    theory.check_hypotheses(tj.PlaneWaves(wavevectors=[1, 1]), 1)
    theory.check_hypotheses(tj.Polynomials(3), 3)
    jax.eval_shape(lambda k: theory.check_hypotheses(tj.PlaneWaves(1, k=k), 1), np.ones(3))


def test_raw_condition_grows_as_the_paper_says_and_ours_stays_small():
    def condition(n, raw):
        problem = tj.Problem(tj.Mesh.grid(np.linspace(-2, 2, n + 1)), 1.0)
        return theory.condition_number(problem, 1.0, n, tj.PlaneWaves(1), raw=raw)

    # The coarse matrix is small enough for a dense SVD, and the fine one is not.
    raw = condition(30, True), condition(60, True)
    assert np.log2(raw[1] / raw[0]) == pytest.approx(3, abs=0.25)
    assert 1 < condition(30, False) < 100


@pytest.mark.parametrize("stretch", [1, np.exp(0.6j)])
def test_fourier_bessel_is_scipys(stretch):
    k, cell = np.array([0.01, 3 + 1j, 49]), theory.lone_cell(2, potential=5.0)
    r, theta = np.linspace(0, 1, 30) * stretch, np.linspace(0, 20, 30)
    x = np.stack([r * np.cos(theta), r * np.sin(theta)], -1)
    found = jax.vmap(FourierBessel(k=k, orders=6).values, (0, None, None))(x, 0.01, cell)
    k, order = k.repeat(13), np.tile(np.arange(-6, 7), 3)
    exact = jv(order, k * r[:, None]) * np.exp(1j * order * theta[:, None] - 0.01j * (k**2 + 5))
    assert (abs(found - exact).max(0) < 1e-10 * abs(exact).max(0)).all()


def test_fourier_bessel_is_smooth_at_the_centre():
    # J±₁(kr) e^{±iθ} ≈ ±k (x ± iy)/2, so the gradient is linear in k.
    def slopes(k):
        return FourierBessel(k=k, orders=1).gradients(jnp.zeros(2), 0.0, theory.lone_cell(2))

    value, derivative = jax.jit(lambda k: jax.jvp(slopes, (k,), (1.0,)))(3.0)
    expected = np.array([[-1, 1j], [0, 0], [1, 1j]]) / 2
    np.testing.assert_allclose([value, derivative], [3 * expected, expected], atol=1e-14)


def test_fourier_bessel_solves_a_problem_in_its_span():
    def exact(x, y, t=0.0):
        return jnp.exp(1j * (1.2 * x + 1.6 * y - 7 * t))

    mesh = tj.Mesh.grid([0, 0.5, 1], [0, 0.5])
    problem = tj.Problem(mesh, exact, 3.0, tj.Dirichlet(exact))
    sol = tj.solve(problem, 1.0, 1, FourierBessel(k=2.0, orders=9))
    assert abs(sol(0.3, 0.2) - exact(0.3, 0.2, 1.0)) < 1e-9


def test_fourier_bessel_refuses_what_it_cannot_do():
    for arguments in [{}, {"k": [1.0]}, {"p": 2, "k": [1, 2]}, {"k": [1, 2], "orders": [1]}]:
        with pytest.raises(ValueError, match="Give"):
            FourierBessel(**arguments)
    for axes, message in [([[0, 1]], "2D basis"), ([[0, 99], [0, 99]], "smaller cells")]:
        with pytest.raises(ValueError, match=message):
            tj.solve(tj.Problem(tj.Mesh.grid(*axes), 1.0), 1.0, 1, FourierBessel(1))
