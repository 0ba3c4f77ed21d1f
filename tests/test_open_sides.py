"""Behind an open side V, A and g go on as they are written: in a march on cells, and in resonances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from waves import approx, distance, falling, free_packet

import trefftz_jax as tj

OPEN = tj.Open()
CELLS = tj.Mesh.grid(np.linspace(-8, 8, 21))
IN_A_LASER = falling(
    lambda t: 1.5 * jnp.sin(2 * t),
    lambda t: 1.5 * (1 - jnp.cos(2 * t)),
    lambda t: 2.25 * (t / 2 - jnp.sin(4 * t) / 8),
)
ON_A_SLOPE = falling(lambda t: 2 * t, lambda t: 2 * t**2, lambda t: 4 * t**3 / 3)


def soliton(x, t=0.0):
    return jnp.exp(2j * x - 3j * t) / jnp.cosh(x - 4 * t)


def largest_error(solution, exact):
    times = np.linspace(float(solution.t0), float(solution.t1), 6)
    return solution.error(exact).l2_at(times).max() / solution.probability(solution.t0) ** 0.5


@pytest.mark.parametrize(
    "ends, terms, t1, exact",
    [
        pytest.param(
            [-8, 8],
            {"potential": lambda x, t: -3 * x * jnp.cos(2 * t)},
            2.5,
            IN_A_LASER,
            marks=pytest.mark.long,
        ),
        ([-8, 8], {"potential": lambda x: -2 * x}, 2.0, ON_A_SLOPE),
        pytest.param([-14, 10], {"nonlinearity": -2}, 4.0, soliton, marks=pytest.mark.long),
    ],
)
def test_an_automatic_solve_on_cells_is_that_of_free_space(ends, terms, t1, exact):
    problem = tj.Problem(tj.Mesh.grid(ends), lambda x: exact(x, 0.0), boundary=OPEN, **terms)
    solution = tj.solve(problem, t1, solver="direct")
    assert largest_error(solution, exact) < min(1e-4, 3 * solution.estimate)


def test_given_steps_and_basis_follow_the_slope_also_in_stages_and_after_loading(tmp_path):
    problem = tj.Problem(CELLS, free_packet, lambda x: -2 * x, OPEN)
    first = tj.solve(problem, 2.0, 200, tj.Polynomials(12))
    assert largest_error(first, ON_A_SLOPE) < 1e-4
    first.save(tmp_path / "slope.npz")
    loaded = tj.load(tmp_path / "slope.npz")
    x = np.linspace(-8, 8, 30)
    assert np.array_equal(loaded(x), first(x)) and loaded.outflow("xmax") == approx(first.outflow("xmax"))
    later = tj.solve(problem.replace(initial=loaded), 2.2, 20, tj.Polynomials(12))
    assert abs(later(x) - ON_A_SLOPE(x, 2.2)).max() < 1e-4


@pytest.mark.long
def test_a_compiled_run_that_ends_a_field_at_the_side_is_flagged():
    @jax.jit
    def status(force):
        problem = tj.Problem(CELLS, free_packet, lambda x: -force * x, OPEN)
        return tj.solve(problem, 2.0, 40, tj.Polynomials(8), save="final").status

    assert status(2.0).cut_off and not status(0.0).cut_off


@pytest.mark.long
def test_a_slope_goes_on_behind_triangles():
    pushed = falling(lambda t: 4 * t, lambda t: 4 * t**2, lambda t: 16 * t**3 / 3)
    exact = lambda x, y, t=0.0: pushed(x, t) * jnp.sin(y) * jnp.exp(-1j * t)
    mesh = tj.Mesh.grid(np.linspace(-5, 4, 5), [0, np.pi], simplices=True)
    problem = tj.Problem(mesh, exact, lambda x, y: -4 * x, {"xmin": OPEN, "xmax": OPEN})
    assert largest_error(tj.solve(problem, 1.0, tol=3e-3, solver="direct"), exact) < 3e-3


def test_a_state_that_open_sides_cut_off_asks_for_a_wider_domain():
    with pytest.warns(tj.ConvergenceWarning, match="cut off by the open side.*Widen the domain"):
        tj.solve(tj.Problem(tj.Mesh.grid([-3, 3]), free_packet, 0, OPEN), 0.2, budget=2e4, solver="direct")


@pytest.mark.parametrize("end", [6, 2])
def test_the_decay_of_a_cubic_well(end):
    problem = tj.Problem(tj.Mesh.grid([-8, end]), 0, lambda x: x**2 / 2 - 0.1 * x**3, {"xmax": OPEN}, mass=1)
    (energy,), _ = tj.resonances(problem, 0.48)
    assert energy.real == approx(0.484315997, abs=2e-9) and energy.imag == approx(-8.06021e-6, rel=1e-5)


@pytest.mark.parametrize("buffer, loss", [(1.5, 4.1681e-14), (2.0, 1.9482e-18)])
def test_a_slab_leaks_into_its_substrate_far_below_round_off(buffer, loss):
    mesh = tj.Mesh.grid([-1, 0, 0.22, 0.22 + buffer, 1.22 + buffer])
    k, reference = 2 * np.pi / 1.55, 2.8
    (energy,), _ = tj.resonances(
        tj.paraxial(mesh, 0, 1.55, np.array([1, 3.5, 1.45, 3.5]), reference, OPEN), -0.2
    )
    index = np.sqrt(reference**2 - 2 * reference * complex(energy) / k)
    assert index.imag == approx(loss, rel=1e-4, abs=0)


def sech_barrier(side, height=10.0):
    return tj.Problem(tj.Mesh.grid([-side, side]), 0, lambda x: height / jnp.cosh(x) ** 2, OPEN)


@pytest.mark.parametrize("side", [3, 10, 20, 40])
def test_a_broad_resonance_on_any_domain(side):
    (energy,), (state,) = tj.resonances(sech_barrier(side), 9.5)
    assert energy == approx(9.5 - 1j * np.sqrt(9.75), abs=1e-6)
    x = np.linspace(-side, side, 9)
    ratio = state(x) / np.cosh(x) ** (1j * np.sqrt(complex(energy)))
    assert distance(ratio, np.full(9, ratio[4])) < 1e-4


def test_the_broad_resonance_of_bain_and_others():
    problem = tj.Problem(tj.Mesh.grid([0, 25]), 0, lambda r: 7.5 * r**2 * jnp.exp(-r), {"xmax": OPEN}, mass=1)
    assert tj.resonances(problem, 4.8 - 1j)[0][0] == approx(4.8348068 - 1.1178767j, abs=2e-7)


def test_a_barrier_that_lies_behind_the_side_makes_the_same_resonance():
    barrier = lambda x: jnp.where((x > 4) & (x < 4.5), 10.0, 0)
    short, long = (tj.Problem(tj.Mesh.grid([0, end]), 0, barrier, {"xmax": OPEN}) for end in (2, 8))
    assert tj.resonances(short, 0.5)[0] == approx(tj.resonances(long, 0.5)[0], rel=1e-7)


@pytest.mark.long
def test_the_derivative_of_a_broad_resonance():
    _, slope = jax.jvp(lambda height: tj.resonances(sech_barrier(20, height), 9.5)[0][0], (10.0,), (1.0,))
    assert slope == approx(1 - 0.5j / np.sqrt(9.75), abs=1e-5)
