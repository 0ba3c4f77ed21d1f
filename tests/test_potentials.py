"""The potentials that people really have: tables, kinks, narrow features, singular points and hard walls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from waves import approx, free_packet

import trefftz_jax as tj
from trefftz_jax.survey import survey


def gaussian(x0, k):
    return lambda x: jnp.exp(-((x - x0) ** 2) / 2 + 1j * k * x)


def on(half, initial, potential):
    return tj.Problem(tj.Mesh.grid([-half, half]), initial, potential)


def position(problem, t1, tol=1e-6):
    solution = tj.solve(problem, t1, tol=tol, save="final")
    assert solution.probability() == approx(
        np.trapezoid(abs(problem.initial(x := np.linspace(*problem.mesh.points[[0, -1], 0], 4001))) ** 2, x),
        rel=10 * tol,
    )
    return solution.expectation(lambda x: x)


ROWS = np.linspace(-12, 12, 121)
BUMP = 4 * np.exp(-(ROWS**2))


def spike(x):
    return 0.01 * x**2 + 2 * jnp.exp(-(((x - 0.3) / 5e-4) ** 2)) / (5e-4 * np.sqrt(np.pi))


@pytest.mark.parametrize(
    "problem, t1, tol, expected",
    [
        (on(12, gaussian(2, 0), lambda x: 5 * abs(x - 0.123)), 3, 1e-6, 1.1899096),
        (on(12, gaussian(-4, 2), tj.Sampled(BUMP, ROWS, degree=1)), 1.5, 1e-6, 0.7897374),
        (on(25, gaussian(2, 0), lambda x: x**2 + jnp.where(x > 0.3, 0.03, 0)), 10, 1e-6, 0.8070238),
        (on(15, gaussian(-4, 3), lambda x: np.where((x > 1.3) & (x < 1.7), 12, 0)), 1.5, 1e-6, 2.4707680),
        (on(100, lambda x: jnp.exp(-((x + 10) ** 2) / 20), spike), 15, 1e-4, 0.58078),
    ],
    ids=["kink", "table", "low step", "box", "spike"],
)
def test_rough_potentials(problem, t1, tol, expected):
    assert position(problem, t1, tol) == approx(expected, abs=2 * tol)


@pytest.mark.long
def test_tables_by_default_follow_their_curve():
    uneven = np.sort(np.append(np.random.default_rng(0).uniform(-4, 4, 150), np.linspace(-12, 12, 25)))
    tables = [(BUMP, ROWS), (4 * np.exp(-(uneven**2)), uneven), (BUMP.round(4), ROWS)]
    smooth = position(on(12, gaussian(-4, 2), lambda x: 4 * jnp.exp(-(x**2))), 1.5)
    for table in tables:
        assert position(on(12, gaussian(-4, 2), tj.Sampled(*table)), 1.5, 1e-4) == approx(smooth, abs=3e-4)


@given(st.integers(0, 10**6), st.integers(3, 40))
def test_a_table_of_rising_values_does_not_ring(seed, steps):
    rng = np.random.default_rng(seed)
    rows = np.cumsum(10 ** rng.uniform(-2, 1, 40))
    values = 1.0 * (np.arange(40) >= steps) + 1e3 * (np.arange(40) >= steps + 3)
    found = tj.Sampled(values, rows)(np.linspace(rows[0], rows[-1], 500))
    assert found.min() >= -1e-9 and found.max() <= values.max() + 1e-9


def test_an_absorbing_ramp():
    problem = on(12, gaussian(0, 3), lambda x: -5j * jnp.maximum(abs(x) - 8, 0) ** 2)
    assert tj.solve(problem, 2, tol=1e-6).probability() / np.sqrt(np.pi) == approx(0.1587252, abs=2e-7)


def hydrogen(r, t=0.0):
    return r * jnp.exp(-r + 1j * t) + r * (1 - r / 2) * jnp.exp(-r / 2 + 0.25j * t)


def rotor(r, t=0.0):
    return r**2 * jnp.exp(-(r**2) / 2) * (jnp.exp(-5j * t) + (2.5 - r**2) * jnp.exp(-9j * t))


@pytest.mark.parametrize(
    "exact, potential", [(hydrogen, lambda r: -2 / r), (rotor, lambda r: 2 / r**2 + r**2)]
)
def test_singular_radial_potentials(exact, potential):
    solution = tj.solve(tj.Problem(tj.Mesh.grid([0, 60]), exact, potential), 20, tol=1e-6)
    assert solution.error(exact).relative < 1e-6


def test_a_wall_of_1e12():
    potential = lambda x: jnp.where(abs(x) > 6, 1e12, x**2)
    problem = tj.Problem(tj.Mesh.grid([-7, -6, 6, 7]), gaussian(1, 0), potential)
    assert position(problem, 2, 1e-4) == approx(np.cos(4), abs=1e-4)


@given(st.floats(-0.9, 0.9), st.floats(-5.7, -1), st.floats(-3, 6))
def test_the_survey_puts_nodes_on_a_narrow_box_beside_a_high_wall(centre, width, height):
    edges = centre, centre + 2 * 10**width
    potential = lambda x: 10**height * ((x > edges[0]) & (x < edges[1])) + 1e12 * (x < -0.95) + np.sin(x)
    nodes = survey(on(1, 1.0, potential), 1e-12).subdivision.topology.points
    assert max(abs(nodes - edge).min() for edge in edges) < 1e-8 and len(nodes) < 12


def test_the_survey_of_a_grid_finds_straight_breaks_and_singular_points():
    def potential(x, y):
        box = jnp.where((abs(x - 0.3) < 0.02) & (y > 0.7), 1e12, 0)
        return box + abs(x + 4.123) - 1 / jnp.hypot(x - 2, y + 1) + 3.0 * (jnp.hypot(x - 6, y) < 2)

    xs, ys = survey(
        tj.Problem(tj.Mesh.grid([-10, 10], [-8, 8]), 1.0, potential), 1e-7
    ).subdivision.topology.axes
    np.testing.assert_allclose(xs, [-10, -4.123, 0.28, 0.32, 2, 10], atol=1e-9)
    np.testing.assert_allclose(ys, [-8, -1, 0.7, 8], atol=1e-9)


@pytest.mark.parametrize("degree, cells", [(12, 240), (20, 240)])
def test_given_polynomials_are_stable_on_small_cells(degree, cells):
    exact = lambda x, t=0.0: free_packet(x + t**2, t, k=1.0) * jnp.exp(-1j * (x * t + t**3 / 3))
    problem = tj.Problem(tj.Mesh.grid(np.linspace(-12, 12, cells + 1)), exact, lambda x: x)
    assert tj.solve(problem, 0.5, 5, tj.Polynomials(degree)).error(exact).relative < 10.0 ** (2 - degree / 2)


def test_given_polynomials_are_stable_on_a_kink():
    problem = tj.Problem(tj.Mesh.grid(np.linspace(-12, 12, 17)), gaussian(2, 0), lambda x: 5 * abs(x - 0.123))
    solution = tj.solve(problem, 3, 100, tj.Polynomials(18))
    assert solution.expectation(lambda x: x) == approx(1.1899096, abs=3e-4)


@pytest.mark.long
def test_the_gradient_where_the_potential_is_flat():
    def beyond(height):
        problem = on(14, gaussian(-2, 2), lambda x: height * ((x > 0.31) & (x < 0.43)))
        return tj.solve(problem, 1.0, tol=1e-5).expectation(lambda x: x)

    # Over a shorter step, the solves' own errors would spoil the difference.
    assert jax.grad(beyond)(0.0) == approx((beyond(0.2) - beyond(-0.2)) / 0.4, rel=1e-3)


@pytest.mark.long
def test_a_missed_tolerance_names_its_cause_and_owns_up_to_its_error():
    problem = tj.Problem(tj.Mesh.grid([0, np.pi]), 1.0)
    with pytest.warns(tj.ConvergenceWarning, match="breaks the boundary condition"):
        solution = tj.solve(problem, 0.1, tol=1e-4, budget=1e5, save="final")
    n = np.arange(1, 4000, 2)
    x = np.linspace(0, np.pi, 3001)
    exact = np.sin(x[:, None] * n) @ (4 / (np.pi * n) * np.exp(-0.1j * n**2))
    assert 1e-4 < np.sqrt(np.mean(abs(solution(x) - exact) ** 2)) <= solution.estimate < 0.5


def bound_in_a_channel(height):
    """A state between walls at |x| = 1, to first order in the decay length."""
    k = 1.5 * np.pi / (1 + height**-0.5)

    def exact(x, y, t=0.0):
        across = jnp.cos(k * jnp.clip(x, -1, 1)) * jnp.exp(-(height**0.5) * jnp.maximum(abs(x) - 1, 0))
        return across * jnp.sin(np.pi * y) * jnp.exp(-1j * (k**2 + np.pi**2) * t)

    return exact


@pytest.mark.long
@pytest.mark.parametrize("height, simplices, solver", [(1e6, False, None), (1e12, True, "direct")])
def test_hard_walls_in_2d(height, simplices, solver):
    exact = bound_in_a_channel(height)
    mesh = tj.Mesh.grid([-2, -1, 1, 2], [0, 1], simplices=simplices).with_regions(
        wall=lambda x, y: abs(x) > 1
    )
    solution = tj.solve(tj.Problem(mesh, exact, {"wall": height}), 0.5, tol=1e-3, solver=solver)
    assert solution.error(exact).relative < 1e-3 and solution.unknowns * len(solution.times) < 1e5


@pytest.mark.long
def test_hydrogen_in_2d():
    exact = lambda x, y, t=0.0: jnp.exp(-jnp.hypot(x, y) + 1j * t)
    problem = tj.Problem(tj.Mesh.grid([-11, 10], [-10, 12]), exact, lambda x, y: -1 / jnp.hypot(x, y))
    assert tj.solve(problem, 0.5, tol=2e-2).error(exact).relative < 2e-2


@pytest.mark.long
def test_a_re_entrant_corner():
    points = [[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1], [0, 2], [1, 2]]
    problem = tj.Problem(
        tj.Mesh(points, [[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4], [3, 4, 7], [3, 7, 6]]), 0
    )
    _, (state,) = tj.eigenstates(problem, 1, tol=1e-3)
    solution = tj.solve(problem.replace(initial=state), 0.2, tol=1e-2)
    assert solution.error(lambda x, y, t: state(x, y) * jnp.exp(-9.6397238j * t)).relative < 1e-2


@pytest.mark.long
def test_a_curved_jump_that_cannot_be_resolved_is_named():
    potential = lambda x, y: jnp.where(jnp.hypot(x, y) < 1, 0, 1e4)
    initial = lambda x, y: jnp.maximum(1 - x**2 - y**2, 0) ** 4
    problem = tj.Problem(tj.Mesh.grid([-1.3, 1.3], [-1.3, 1.3]), initial, potential)
    with pytest.warns(tj.TrefftzWarning) as caught:
        tj.solve(problem, 0.05, tol=1e-3, budget=3e4)
    assert any("jump or a singular point that cuts through cells" in str(w.message) for w in caught)
