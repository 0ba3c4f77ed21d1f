"""Bad input is refused, and a doubtful answer is never quiet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from waves import approx

import trefftz_jax as tj

MESH = tj.Mesh.grid(np.linspace(0, 4, 5)).with_regions(left=lambda x: x < 2, most=lambda x: x < 3)
PROBLEM = tj.Problem(MESH, lambda x: jnp.sin(np.pi * x / 4))
WAVES = tj.PlaneWaves(2)
SQUARE = tj.Problem(tj.Mesh.grid([0, 1, 2], [0, 1], simplices=True), 1.0)


def solve(problem=PROBLEM, t1=1.0, steps=4, basis=WAVES, **options):
    return tj.solve(problem, t1, steps, basis, **options)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tj.Mesh.grid([0, 2, 1]), "increas"),
        (lambda: solve(t1=0.0), "later than t0"),
        (lambda: solve(steps=0), "at least 1"),
        (lambda: solve(steps=2.5), "whole number"),
        (lambda: solve(steps=[0, 0.7, 0.5, 1]), "increasing"),
        (lambda: solve(steps=[0, 0.5, 0.9]), "t1 is 1"),
        (lambda: solve(save=[2.0]), "between t0"),
        (lambda: solve(save="last"), "'final'"),
        (lambda: solve(tol=1e-3), "nothing is left"),
        (lambda: solve(quadrature=(3, 4, 5)), "space, time"),
        (lambda: solve(basis=3), "must be a Basis"),
        (lambda: solve(basis=tj.PlaneWaves(2, k=[1, 2, 3])), "needs 5 in 1D"),
        (lambda: solve(basis=tj.PlaneWaves(wavevectors=np.ones((3, 2)))), "mesh is 1D"),
        (lambda: solve(basis=tj.PlaneWaves(wavevectors={"left": [1.0]})), '"default"'),
        (lambda: solve(basis=tj.Modes(3)), "span the channel"),
        (lambda: solve(SQUARE, basis=tj.Product(WAVES, WAVES)), "needs boxes"),
        (lambda: solve(tj.Problem(MESH, lambda x: jnp.sqrt(x - 1))), "NaN"),
        (lambda: solve(tj.Problem(MESH, tj.Sampled([1, 1], [0, 1]))), "covers it"),
        (lambda: solve(flux=tj.Flux(alpha=lambda h: -h)), "must be positive"),
        (lambda: tj.PlaneWaves(0), "at least 1"),
        (lambda: tj.EnergyWindow(2, 1, 3), "Swap"),
        (lambda: tj.Flux(alpha=0.0), "alpha must be positive"),
        (lambda: tj.Flux(delta=1.0), "between 0 and 1"),
        (lambda: tj.Robin(-1.0), "positive"),
        (lambda: tj.Problem(MESH, 1.0, np.nan), "NaN"),
        (lambda: tj.Problem(MESH, 1.0, np.ones(3)), "has 4 cells"),
        (lambda: tj.Problem(MESH, np.ones(4)), "Sampled"),
        (lambda: tj.Problem(MESH, lambda x, y: x), r"initial\(x\) failed"),
        (lambda: tj.Problem(MESH, lambda x: 1.0 if x > 1 else 0.0), "elementwise"),
        (lambda: tj.Problem(MESH, lambda x: jnp.stack([x, x])), "elementwise"),
        (lambda: tj.Problem(MESH, 1.0, {"lfet": 1.0}), "left"),
        (lambda: tj.Problem(MESH, 1.0, {"left": 1.0, "most": 2.0}), "two values"),
        (lambda: tj.Problem(MESH, 1.0, mass={"left": 1.0}), "missing on 2"),
        (lambda: tj.Problem(MESH, 1.0, boundary={"top": tj.Neumann()}), "xmax"),
        (lambda: tj.Problem(MESH, 1.0, boundary=tj.Neumann), "must be Dirichlet"),
        (lambda: tj.Sampled(np.ones((2, 3)), [0, 1, 2], [0, 1]), "transpose"),
        (lambda: solve()(5.0), "outside the mesh"),
        (lambda: solve()(1.0, 2.0), "outside the run"),
        (lambda: solve().probability(region="right"), "left"),
        (lambda: solve().outflow("right"), "xmin"),
    ],
)
def test_nonsense_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_64_bit_mode_is_asked_for():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        solve()


def test_a_job_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r'GB.*save="final"'):
        solve(steps=10**11)


def pulse(x, t):
    return jnp.exp(-(((t - 0.3137) / 1e-4) ** 2))


@pytest.mark.parametrize(
    "problem, warning, flag",
    [
        (
            tj.Problem(MESH, lambda x: jnp.exp(-(((x - 1.31) / 1e-3) ** 2))),
            tj.ResolutionWarning,
            "unresolved_initial",
        ),
        (
            tj.Problem(MESH, PROBLEM.initial, boundary=tj.Dirichlet(pulse)),
            tj.ResolutionWarning,
            "unresolved_boundary",
        ),
        (tj.Problem(MESH, lambda x: jnp.exp(-4 * (x - 2) ** 2 + 20j * x)), tj.DampingWarning, "damped"),
        (tj.Problem(MESH, PROBLEM.initial, lambda x: x / 100), tj.PotentialWarning, "potential_varies"),
    ],
)
def test_trouble_is_named(problem, warning, flag):
    with pytest.warns(tj.TrefftzWarning) as caught:
        solution = solve(problem)
    assert warning in [w.category for w in caught] and caught[0].filename == __file__
    assert getattr(solution.status, flag) and not solution.ok


def test_a_jump_inside_a_cell_is_named_but_one_on_a_node_is_fine():
    step = lambda at: tj.Problem(MESH, PROBLEM.initial, jax.tree_util.Partial(_step, at))
    assert solve(step(2.0), basis=tj.Polynomials(6)).ok
    with pytest.warns(tj.PotentialWarning, match="jumps inside"):
        solve(step(2.3), basis=tj.Polynomials(6))


def _step(at, x):
    return jnp.where(x > at, 0.1, 0.0)


def test_under_jit_the_facts_are_fields():
    traces = []

    @jax.jit
    def run(problem, t1):
        traces.append(t1)
        return solve(problem, t1).status

    with_potential = lambda v: tj.Problem(MESH, PROBLEM.initial, {"left": v + 0j})
    assert run(with_potential(0.1), 1.0).ok
    assert run(with_potential(3000.0), 1.0).coarse_quadrature
    assert run(with_potential(1e4j), 1.0).overflow or run(with_potential(1e4j), 1.0).damped
    assert run(with_potential(0.1), -1.0).invalid
    assert len(traces) == 1


def test_overflow_is_named():
    with pytest.warns(tj.OverflowWarning):
        solve(tj.Problem(tj.Mesh.grid([0, 4]), PROBLEM.initial, 10j), t1=100.0, steps=400, basis=tj.Modes(1))


def test_numpy_functions_and_sampled_data_give_the_same_answer():
    xs = np.linspace(0, 4, 101)
    reference = solve()(xs)
    for initial in (lambda x: np.sin(np.pi * x / 4), tj.Sampled(np.sin(np.pi * xs / 4), xs)):
        np.testing.assert_allclose(solve(tj.Problem(MESH, initial))(xs), reference, atol=1e-10)


def test_sampled_data_reproduces_polynomials_on_uneven_nodes():
    xs, ys, f = np.linspace(0, 1, 9) ** 2, np.linspace(-1, 1, 7), lambda x, y: x**5 * y - 2j * y**3
    x, y = np.random.default_rng(0).random((2, 50))
    np.testing.assert_allclose(tj.Sampled(f(xs[:, None], ys), xs, ys)(x, y), f(x, y), atol=1e-12)
    np.testing.assert_array_equal(
        tj.Sampled([1, 5, 2], [0, 1, 2], degree=0)(np.array([0.4, 0.6, 2.3])), [1, 5, 2]
    )


def test_a_changed_global_is_seen():
    amplitude = 1.0
    initial = lambda x: amplitude * jnp.sin(np.pi * x / 4)
    before = solve(tj.Problem(MESH, initial)).probability()
    amplitude = 2.0
    assert solve(tj.Problem(MESH, initial)).probability() == approx(4 * before)


def test_progress_is_shown(capsys):
    solve(steps=40, progress=True)
    assert "40/40" in capsys.readouterr().err
