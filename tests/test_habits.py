"""What users do in notebooks: change globals, reuse compiled solves, restart, and mix up units."""

import errno
import os
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import interp1d
from waves import approx, free_packet

import trefftz_jax as tj
from trefftz_jax.units import hbar, m_e

MESH = tj.Mesh.grid(np.linspace(-8, 8, 9))
BASIS = tj.Polynomials(12)
PACKET = tj.Problem(MESH, lambda x: free_packet(x, x0=1.0))


def test_a_problem_keeps_the_globals_that_it_was_built_with():
    constants = {"k": 1.0}
    potential = lambda x: constants["k"] * x**2
    mean = lambda problem: tj.solve(problem, 0.5, 10, BASIS).expectation(lambda x: x)
    compiled = jax.jit(mean)
    first = PACKET.replace(potential=potential)
    constants["k"] = 0.25
    softer = PACKET.replace(potential=potential)
    found = [mean(first), compiled(first), mean(first.replace(mass=0.5)), mean(softer)]
    constants["k"] = 1.0
    last = PACKET.replace(potential=potential)
    found += [mean(last), compiled(last), mean(softer)]
    np.testing.assert_allclose(found, np.cos([1, 1, 1, 0.5, 1, 1, 0.5]), atol=1e-5)


def test_numpy_functions_keep_the_values_that_they_were_built_with():
    def helper(x):
        return table["depth"][0] * np.abs(x) ** 2

    table, problems = {"depth": np.zeros(1)}, []
    for depth in 1, 4, 9:
        table["depth"][0] = depth
        problems += [PACKET.replace(potential=lambda x: depth * np.abs(x) ** 2)]  # noqa: B023
        problems += [PACKET.replace(potential=helper)]
    problems.append(pickle.loads(pickle.dumps(problems[1].replace(initial=free_packet))))
    assert [tj.eigenstates(p, 1, tol=1e-5)[0][0] for p in problems] == approx([1, 1, 2, 2, 3, 3, 1], rel=1e-6)


def test_tables_within_jitted_helpers_are_told_apart():
    def pushed(force):
        table = jnp.array([0.0, force, force])
        helper = jax.jit(lambda t: jnp.interp(t, jnp.array([-2.0, -1.0, 9.0]), table))
        many_operations = lambda x: sum(x**2 / 16 for _ in range(16))
        return tj.Problem(MESH, free_packet, lambda x, t: many_operations(x) - helper(t) * x)

    means = [tj.solve(pushed(force), 1.0, tol=1e-3).expectation(lambda x: x) for force in (1.0, 2.0)]
    assert means == approx(np.array([0.5, 1.0]) * (1 - np.cos(2)), abs=1e-3)


def test_a_table_that_is_changed_in_place_leaves_a_problem_as_it_was():
    table = np.array([1.0, 1.0])
    problem = PACKET.replace(potential=lambda x: jnp.interp(x, np.array([-9.0, 9.0]), table) * x**2)
    table *= 4
    assert tj.eigenstates(problem, 1, tol=1e-5)[0][0] == approx(1, rel=1e-6)


def test_a_potential_that_closes_over_a_random_key_has_a_gradient():
    key = jax.random.key(0)
    disorder = lambda strength, x: strength * jax.random.uniform(key) * x
    at_one = lambda strength: PACKET.replace(potential=jax.tree_util.Partial(disorder, strength)).potential(
        1.0
    )
    assert jax.grad(at_one)(0.3) == approx(jax.random.uniform(key))


def test_a_compiled_layer_that_is_outgrown_is_flagged():
    mesh = tj.Mesh.grid(np.linspace(-6, 6, 13))
    packet = lambda k: tj.Problem(mesh, jax.tree_util.Partial(_moving, k), boundary=tj.Open())
    status = jax.jit(lambda problem, t1: tj.solve(problem, t1, 4, tj.Polynomials(6)).status)
    assert not status(packet(20.0), 0.3).thin_layer
    assert status(packet(1.0), 6.0).thin_layer
    assert not status(packet(1.0), 0.01).thin_layer


def _moving(k, x):
    return free_packet(x, k=k)


@pytest.mark.long
def test_the_clock_restarts_under_jit_as_without():
    earlier = tj.solve(PACKET, 0.2, 4, BASIS)

    def later(earlier, t0):
        solution = tj.solve(PACKET.replace(initial=earlier), 0.5, 4, BASIS, t0=t0)
        return solution.t0, solution.residual, solution(0.3, 0.4), solution.ok

    for t0 in (0.0, 0.1, 0.2):
        np.testing.assert_allclose(jax.jit(later, static_argnums=1)(earlier, t0), later(earlier, t0), 1e-7)
    assert not jax.jit(later)(earlier, 0.1)[-1]


@pytest.mark.long
def test_a_continued_problem_inherits_its_units_and_tells_what_it_drops(tmp_path):
    mesh = tj.Mesh.grid([-60, 0, 60]).with_regions(heavy=lambda x: x > 0)
    mass = {"heavy": 0.092 * m_e, "default": 0.067 * m_e}
    problem = tj.Problem(mesh, lambda x: jnp.exp(-((x + 30) ** 2) / 36 + 0.4j * x), mass=mass, hbar=hbar)
    tj.solve(problem, 20, tol=1e-6).save(tmp_path / "first")
    loaded = tj.load(tmp_path / "first")
    x = np.linspace(-40, 20, 7)
    whole = tj.solve(problem, 40, tol=1e-6)(x)
    unnamed = tj.Mesh.grid([-60, -10, 0, 60])
    for later in (
        tj.Problem(loaded.mesh, loaded),
        tj.Problem(unnamed, loaded),
        problem.replace(initial=loaded),
    ):
        np.testing.assert_allclose(tj.solve(later, 40, tol=1e-5)(x), whole, atol=3e-5)
    with pytest.raises(ValueError, match="Pass `mass`"):
        tj.Problem(tj.Mesh.grid([-60, 60]), loaded)

    earlier = tj.solve(PACKET.replace(potential=1.0, boundary=tj.Neumann()), 0.1, 2, BASIS)
    with pytest.warns(tj.PotentialWarning, match="had a potential"):
        tj.Problem(MESH, earlier, boundary=tj.Dirichlet())
    with pytest.warns(tj.TrefftzWarning, match="had another boundary"):
        assert tj.Problem(MESH, earlier, 0).potential == 0


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tj.solve(PACKET, 1.0, 10**10, BASIS, save="final"), "steps is 10,000,000,000"),
        (lambda: tj.eigenstates(PACKET, 10**5), "limit is 1,000"),
        (lambda: tj.PlaneWaves(1000), "limit is 100"),
        (
            lambda: tj.solve(tj.Problem(tj.Mesh.grid(*[[0, 1]] * 3), 1.0), 1.0, 1, tj.PlaneWaves(90)),
            "functions",
        ),
        (lambda: tj.solve(PACKET.replace(mass=6e-32, hbar=hbar), 100.0), "period of .*e-.*units"),
        (
            lambda: tj.solve(PACKET.replace(potential=0.25, mass=6e-32, hbar=1.0546e-34), 1e-13),
            "joules.*wavelength",
        ),
        (lambda: tj.solve(PACKET, 1.0, save=True), "save must be"),
        (lambda: PACKET.replace(potential=lambda x: None), r"potential\(x\) returned None"),
        (lambda: PACKET.replace(potentail=0), "no argument 'potentail'"),
        (
            lambda: tj.solve(PACKET.replace(potential=interp1d([-1, 1], [0, 1])), 1.0),
            r"potential\(x\) failed",
        ),
        (
            lambda: tj.solve(PACKET.replace(potential=tj.Sampled([0, 1], [-1, 1])), 1.0, 2, BASIS),
            "The potential is",
        ),
    ],
)
def test_what_cannot_be_meant_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_read_only_folder_is_named(tmp_path, monkeypatch):
    def refuse(path, *arguments, **options):
        raise OSError(errno.EROFS, "Read-only file system", os.fspath(path))

    with (
        monkeypatch.context() as patch,
        pytest.raises(PermissionError, match="basis.tj.*folder is read-only"),
    ):
        patch.setattr(os, "open", refuse)
        patch.setattr("builtins.open", refuse)
        BASIS.save(tmp_path / "basis.tj")


@pytest.mark.parametrize("options", [dict(tol=1e-6), dict(steps=10, basis=BASIS)])
def test_a_faint_state(options):
    exact = lambda x, t=0.0: 1e-170 * free_packet(x, t, k=1.0)
    solution = tj.solve(PACKET.replace(initial=exact), 0.4, record=lambda s: s(0.0), **options)
    assert solution.error(exact).relative < 1e-5
    assert solution.expectation(lambda x: x) == approx(0.8, abs=1e-5)
    assert solution.series[-1] == approx(exact(0.0, 0.4), rel=1e-4, abs=0)


@pytest.mark.long
def test_the_settings_of_a_loaded_open_solution_repeat_it(tmp_path):
    initial = lambda x, y: free_packet(x, k=1.0) * free_packet(y)
    problem = tj.Problem(tj.Mesh.grid([-4, 4], [-4, 4]), initial, boundary=tj.Open())
    solution = tj.solve(problem, 0.3, tol=3e-2)
    solution.save(tmp_path / "open")
    again = tj.solve(problem, 0.3, **tj.load(tmp_path / "open").settings)
    assert again.unknowns == solution.unknowns
    np.testing.assert_allclose(again([0.3, 3.9], 0.2), solution([0.3, 3.9], 0.2), atol=1e-10)


def test_a_problem_can_be_sent_to_another_process():
    problem = pickle.loads(pickle.dumps(tj.Problem(MESH, free_packet, np.square)))
    assert tj.solve(problem, 0.1, 2, BASIS).energy() == approx(1, abs=1e-5)


def test_record_reads_its_globals_anew_when_the_march_is_compiled():
    label = [1.0]

    def record(solution):
        return jnp.asarray(label[0])

    def recorded(mass):
        problem = tj.Problem(
            tj.Mesh.grid(np.linspace(0, 1, 3)), initial=lambda x: jnp.sin(np.pi * x), mass=mass
        )
        return tj.solve(problem, 0.01, 1, tj.PlaneWaves(1), quadrature=4, record=record).series

    assert jax.jit(lambda mass: recorded(mass))(1.0) == 1
    label[0] = 2.0
    assert jax.jit(lambda mass: recorded(mass))(1.0) == 2
