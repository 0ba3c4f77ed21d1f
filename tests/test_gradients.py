"""Derivatives against central differences, and where they are apt to be NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from waves import approx

import trefftz_jax as tj

pytestmark = pytest.mark.filterwarnings("ignore::trefftz_jax.DampingWarning")
LINE = tj.Mesh.grid(np.linspace(-2, 2, 9)).with_regions(walls=lambda x: abs(x) > 1)


def packet(p, x):
    return jnp.exp(-p[0] * x**2 + 1j * p[1] * x)


def drive(p, x, t):
    return p[0] * jnp.sin(p[1] * t) ** 2 + 0 * x


def reports(solution):
    """A bit of everything that a solution reports."""
    error = solution.error(lambda *at: jnp.cos(at[0]) * jnp.exp(-1j * at[-1]))
    point = [0.3] * solution.mesh.dim
    return jnp.stack(
        [
            solution.residual,
            error.l2,
            solution(*point, 0.11).real,
            solution.probability(region="walls"),
            solution.energy(),
            solution.outflow("xmax"),
        ]
    )


def check(f, parameters, forward=False):
    """Each parameter's derivative of a random mix of the outputs."""
    x, unravel = ravel_pytree(parameters)
    mix = np.random.default_rng(0).uniform(1, 2, 6)
    scalar = lambda x: f(unravel(x)) @ mix
    both = jax.jit(jax.value_and_grad(scalar))
    gradient, steps = both(x)[1], 1e-5 * np.eye(len(x))
    differences = np.array([both(x + h)[0] - both(x - h)[0] for h in steps]) / 2e-5
    assert (abs(differences) > 1e-7).all()
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=2e-8)
    if forward:
        direction = jnp.cos(jnp.arange(len(x)))
        slope = jax.jit(lambda x: jax.jvp(scalar, (x,), (direction,))[1])(x)
        assert slope == approx(gradient @ direction, rel=1e-9)


def test_every_kind_of_parameter_in_1d():
    def f(p):
        mesh = LINE.with_points(jnp.asarray(LINE.points).at[3].add(p["node"]))
        boundary = {"xmin": tj.Dirichlet(Partial(drive, p["drive"])), "xmax": tj.Robin(p["theta"])}
        problem = tj.Problem(mesh, Partial(packet, p["packet"]), p["potential"], boundary, mass=p["mass"])
        basis, flux = tj.PlaneWaves(1, k=p["k"]), tj.Flux(*p["flux"])
        return reports(tj.solve(problem, p["t1"], 4, basis, flux=flux))

    parameters = dict(
        node=0.0,
        drive=jnp.array([0.3, 5.0]),
        theta=2.0,
        packet=jnp.array([1.5, 1.0]),
        potential=jnp.full(8, 3.0),
        mass=0.6,
        k=jnp.array([-1.5, 0.2, 2.0]),
        flux=jnp.array([2.0, 0.5, 0.4]),
        t1=0.3,
    )
    check(f, parameters, forward=True)


@pytest.mark.long
def test_a_window_and_a_potential_by_region_through_uneven_steps():
    @jax.jit
    @jax.value_and_grad
    def both(p):
        problem = tj.Problem(LINE, Partial(packet, (1.5, 1.0)), {"walls": p[0]})
        basis = tj.EnergyWindow(p[1], p[2], 2, spacing="even")
        return tj.solve(problem, 0.3, [0, 0.05, 0.1, 0.2, 0.3], basis).residual

    at = np.array([7.0, 1.0, 7.0])  # the upper energy equals V
    differences = np.array([both(at + h)[0] - both(at - h)[0] for h in 1e-5 * np.eye(3)]) / 2e-5
    assert (abs(differences) > 1e-7).all()
    np.testing.assert_allclose(both(at)[1], differences, rtol=1e-5, atol=2e-8)


@pytest.mark.long
def test_directions_and_complex_wavevectors_in_2d():
    mesh = tj.Mesh.grid([0, 0.5, 1], [0, 0.5, 1], simplices=True).with_regions(walls=lambda x, y: x > 0.5)
    initial = lambda x, y: jnp.exp(1j * x) * jnp.sin(np.pi * y)
    problem = tj.Problem(mesh, initial, {"walls": 2.0}, {"xmax": tj.Robin(1.0)})

    def f(p):
        rings = tj.PlaneWaves(1, k=p["k"], angles=p["angles"]).wavevector_table(2)[0]
        basis = tj.PlaneWaves(wavevectors={"default": rings, "walls": rings + 1j * p["imaginary"]})
        return reports(tj.solve(problem, 0.2, 2, basis, quadrature=6))

    check(
        f,
        dict(
            k=jnp.array([1.0, 3.0]), angles=jnp.array([0.1, 0.3, 2.0, 4.0]), imaginary=jnp.array([0.2, 0.1])
        ),
    )


@pytest.mark.long
def test_a_smooth_potential_and_a_carrier():
    def f(p):
        problem = tj.Problem(
            LINE, Partial(packet, (1.5, 1.0)), lambda x: p[0] * x**2, {"xmax": tj.Robin(1.0)}
        )
        return reports(tj.solve(problem, 0.3, 4, tj.Polynomials(3, p[1])))

    check(f, jnp.array([2.0, 0.7]))


def test_gradients_are_finite_at_zeros_and_coinciding_waves():
    def loss(amplitude, k):
        exact = Partial(lambda c, x, t=0.0: c * jnp.exp(1j * (x - t)), amplitude)
        solution = tj.solve(
            tj.Problem(LINE, exact, boundary=tj.Dirichlet(exact)), 0.2, 2, tj.PlaneWaves(1, k=k)
        )
        error = solution.error(exact)
        return solution.residual + error.dg + error.relative + solution.energy()

    cases = jnp.array([0.0, 1.0, 1.0]), jnp.array([[-1.0, 0.0, 1.0], [-1.0, 0.0, 1.0], [0.5, 0.5, 2.0]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1))))(*cases)
    assert all(np.isfinite(g).all() for g in gradients)
    np.testing.assert_allclose(values[:2], [0, 1], atol=1e-9)


def test_vmap_over_stacked_problems():
    problems = [tj.examples.square_well(20, depth) for depth in (20.0, 30.0)]
    problem, exact = jax.tree.map(lambda *leaves: np.stack(leaves), *[(p.problem, p.exact) for p in problems])
    errors = jax.vmap(lambda p, e: tj.solve(p, 1.0, 20, tj.PlaneWaves(3)).error(e).dg)(problem, exact)
    assert errors[0] == approx(1.580851e-3, rel=1e-5) and errors[0] < errors[1] < 0.02


@pytest.mark.long
def test_memory_of_a_long_run_and_its_gradient():
    problem = tj.examples.square_well().problem

    def memory(steps):
        loss = lambda k: tj.solve(problem, 1.0, steps, tj.PlaneWaves(1, k=k), save="final").residual
        return jax.jit(jax.grad(loss)).lower(jnp.arange(3.0)).compile().memory_analysis().temp_size_in_bytes

    assert memory(100_000) < 1.5 * memory(5_000)


@pytest.mark.long
def test_a_nested_scan_gives_the_same_gradient(monkeypatch):
    problem = tj.examples.square_well(4).problem
    loss = lambda k: tj.solve(problem, 1.0, 37, tj.PlaneWaves(1, k=k), save=[0.3])(0.1, 0.3).real
    plain = jax.jit(jax.value_and_grad(loss))(jnp.arange(3.0))
    monkeypatch.setattr("trefftz_jax.march.plan._CHUNK", 30)
    monkeypatch.setattr("trefftz_jax.march.scan._STORED", 0)
    nested = jax.jit(jax.value_and_grad(lambda k: loss(k)))(jnp.arange(3.0))
    np.testing.assert_allclose(ravel_pytree(nested)[0], ravel_pytree(plain)[0], rtol=1e-9)
