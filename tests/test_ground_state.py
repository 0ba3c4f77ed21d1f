"""`ground_state`, against known condensates and solitons."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import jn_zeros
from waves import approx, distance

import trefftz_jax as tj
from trefftz_jax.shapes import Disc

X = np.linspace(-3, 3, 25)


def trapped(nonlinearity, dim=1, side=9, potential=lambda *x: sum(own**2 for own in x) / 2, **terms):
    return tj.Problem(
        tj.Mesh.grid(*[[-side, side]] * dim), 0, potential, mass=1, nonlinearity=nonlinearity, **terms
    )


@pytest.mark.parametrize(
    "dim, g, mu, energy", [(1, 50, 8.9198186, 5.3913555), (2, 200, 8.0688836, 5.4624579)]
)
def test_a_condensate_in_a_trap(dim, g, mu, energy):
    found, state = tj.ground_state(trapped(g, dim))
    assert found == approx(mu, abs=1e-7) and state.energy() == approx(energy, abs=1e-7)


def test_a_series_of_sines_is_the_minimum_on_its_cells():
    potential = lambda x, y: (x**2 - 4) ** 2 / 8 + y**2 + x / 10
    problem = trapped(0.02, 2, 5, potential).replace(mass=tj.Anisotropic(1, 0.6), hbar=0.9)
    mu, state = tj.ground_state(problem, 500, tol=1e-3)
    on_cells, other = tj.ground_state(problem, 500, **state.settings)
    assert mu == approx(on_cells, rel=1e-5) and state.energy() == approx(other.energy(), rel=1e-5)
    assert distance(state(X, X / 2), other(X, X / 2)) < 1e-3 and state.probability() == approx(500)


def test_the_state_of_many_atoms_stands_still_and_is_saved(tmp_path):
    problem = trapped(0.05)
    mu, state = tj.ground_state(problem, 1000)
    assert mu == approx(8.9198186, abs=1e-7)
    solution = tj.solve(problem.replace(initial=state), 0.5, tol=1e-6)
    assert solution.probability() == approx(1000) and solution.energy() == approx(state.energy())
    assert distance(solution(X), np.exp(-0.5j * mu) * state(X)) < 1e-6
    state.save(tmp_path / "cloud.tj")
    loaded = tj.load(tmp_path / "cloud.tj")
    assert loaded.energy() == state.energy() and np.array_equal(loaded(X), state(X))


def test_strong_repulsion_leaves_no_node_also_from_settings():
    problem = trapped(1e4, side=40)
    mu, state = tj.ground_state(problem)
    assert mu == approx(0.5 * 1.5e4 ** (2 / 3), rel=2e-5) and (state(8 * X) > 0).all()
    assert tj.ground_state(problem, **state.settings)[0] == approx(mu, rel=1e-11)


def test_a_soliton():
    mu, state = tj.ground_state(trapped(-10.0, side=20, potential=0))
    assert mu == approx(-12.5, rel=1e-9) and state.energy() == approx(-12.5 / 3, rel=1e-9)


def test_a_logarithm_narrows_the_gaussian():
    # exp(−κx²/2) solves it for κ² = 1 + 2κ.
    kappa = 1 + np.sqrt(2)
    mu, state = tj.ground_state(trapped(tj.Nonlinear(lambda ρ: -jnp.log(ρ))))
    assert distance(state(X), (kappa / np.pi) ** 0.25 * np.exp(-kappa * X**2 / 2)) < 1e-8
    assert mu == approx(kappa / 2 - np.log(kappa / np.pi) / 2) and state.energy() == approx(mu + 1)


def test_attraction_chooses_one_of_two_equal_wells():
    _, state = tj.ground_state(trapped(-1.0, potential=lambda x: (x**2 - 4) ** 2 / 4))
    lower, higher = sorted(state(np.array([-2.0, 2.0])))
    assert 0 < lower < 0.1 * higher


def test_a_g_that_jumps_is_that_of_a_region():
    mesh = tj.Mesh.grid([-9, 0.7, 9]).with_regions(medium=lambda x: x > 0.7)
    by_region = tj.ground_state(trapped(0).replace(mesh=mesh, nonlinearity={"medium": 20.0}))[0]
    assert tj.ground_state(trapped(lambda x: 20.0 * (x > 0.7)))[0] == approx(by_region, rel=1e-9)


def test_without_a_nonlinearity_it_is_the_lowest_state_of_a_disc():
    mu, state = tj.ground_state(tj.Problem(tj.Mesh.of(Disc(1.0)), 0), tol=1e-4)
    assert mu == approx(jn_zeros(0, 1)[0] ** 2, rel=1e-6) and state.energy() == approx(mu)


@pytest.mark.long
def test_weak_repulsion_in_a_cube_shifts_the_level_to_first_order():
    problem = tj.Problem(tj.Mesh.grid(*[[0, 1]] * 3), 0, nonlinearity=0.1)
    assert tj.ground_state(problem)[0] - 3 * np.pi**2 == approx(0.1 * 1.5**3, rel=5e-3)


@pytest.mark.long
def test_fast_rotation_puts_a_vortex_at_the_centre():
    rate = 0.8
    trap = lambda x, y: (1 - rate**2) * (x**2 + y**2) / 2
    problem = trapped(9.0, 2, 5, trap, vector_potential=lambda x, y: (-rate * y, rate * x))
    _, state = tj.ground_state(problem, tol=1e-2)
    angles = np.linspace(0, 2 * np.pi, 40)
    phase = np.unwrap(np.angle(state(np.cos(angles), np.sin(angles))))
    assert phase[-1] - phase[0] == approx(2 * np.pi)


@pytest.mark.long
def test_the_derivatives_obey_the_identities_of_a_minimum():
    def results(probability, stiffness):
        mu, state = tj.ground_state(trapped(50.0, potential=lambda x: stiffness * x**2 / 2), probability)
        return probability * state.energy(), (mu, state)

    (_, (mu, state)), slopes = jax.value_and_grad(results, (0, 1), has_aux=True)(2.0, 1.0)
    x = np.linspace(-9, 9, 2001)
    assert slopes == approx([mu, np.trapezoid(x**2 / 2 * state(x) ** 2, x)], rel=1e-7)


@pytest.mark.long
def test_a_complex_state_has_derivatives_under_jit_and_vmap():
    def found(depth, **settings):
        nonlinearity = tj.Nonlinear(lambda ρ: depth * ρ / (1 + ρ))
        mesh = tj.Mesh.grid([0, 2 * np.pi], periodic="x")
        problem = tj.Problem(mesh, 0, lambda x: jnp.cos(x), nonlinearity=nonlinearity, bloch=0.3)
        mu, state = tj.ground_state(problem, 4.0, **settings)
        return mu + abs(state(1.0)) ** 2, state

    settings = found(3.0)[1].settings
    depths = np.array([2.5, 3.0, np.nan])
    slopes = jax.jit(jax.vmap(jax.grad(lambda depth: found(depth, **settings)[0])))(depths)
    differences = [(found(d + 1e-3)[0] - found(d - 1e-3)[0]) / 2e-3 for d in depths[:2]]
    assert slopes[:2] == approx(differences, rel=1e-5) and np.isnan(slopes[2])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tj.ground_state(trapped(tj.Nonlinear(lambda ρ: -9 * ρ**2))), "no ground state.*collapse"),
        pytest.param(lambda: tj.ground_state(trapped(-6.5, 2, 6)), "no ground state", marks=pytest.mark.long),
        (lambda: tj.ground_state(trapped(1.0), 0), "probability must be"),
        (lambda: tj.ground_state(trapped(tj.Nonlinear(lambda ρ: jnp.sqrt(0.1 - ρ)))), "NaN or infinite"),
        (lambda: tj.ground_state(trapped(1j)), "finite and real"),
        (lambda: tj.ground_state(trapped(lambda x, t: t)), "depends on time"),
        (lambda: tj.ground_state(trapped(1.0, boundary=tj.Robin(1.0))), "Robin"),
    ],
)
def test_what_has_no_ground_state_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
