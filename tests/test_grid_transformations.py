"""A march along the axes under jit, vmap and grad, in single precision, and tuned."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from waves import approx, distance, free_packet

import trefftz_jax as tj
from trefftz_jax.grid import Grid
from trefftz_jax.march import grid_stepper, memory

STRIP = tj.Mesh.grid([-7, 0, 0.4, 4], [0, 2]).with_regions(barrier=lambda x, y: (x > 0) & (x < 0.4))


def trap(stiffness, mass=0.5, g=0.0):
    return tj.Problem(
        tj.Mesh.grid([-8, 8], [-7, 7]),
        lambda x, y: jnp.exp(-((x - 1) ** 2 + y**2) / 2),
        lambda x, y: stiffness * x**2 + y**2,
        mass=mass,
        nonlinearity=g,
    )


def channel(height):
    initial = lambda x, y: free_packet(x, x0=-3.0, k=4.0, width=0.6) * jnp.sin(np.pi * y / 2)
    return tj.Problem(STRIP, initial, {"barrier": height}, {"xmin": tj.Open(), "xmax": tj.Open()})


def driven(force):
    return tj.Problem(tj.Mesh.grid([-9, 9]), free_packet, lambda x, t: x**2 - force * x * (t > 0.3))


def slope(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


def test_the_gradient_with_respect_to_a_potential_the_mass_and_the_time():
    """⟨x⟩ = cos ωt, with ω² = 2k/m."""
    settings = tj.solve(trap(1.0), 0.7, tol=1e-5).settings

    def centre(stiffness, mass, t1):
        return tj.solve(trap(stiffness, mass), t1, **settings).expectation(lambda x, y: x, 0.9 * t1)

    exact = lambda stiffness, mass, t1: jnp.cos(jnp.sqrt(2 * stiffness / mass) * 0.9 * t1)
    found, expected = (jax.jit(jax.value_and_grad(f, (0, 1, 2)))(1.1, 0.52, 0.68) for f in (centre, exact))
    assert jax.tree.leaves(found) == approx(jax.tree.leaves(expected), abs=1e-4)


@pytest.mark.long
def test_the_gradient_of_an_outflow_through_a_barrier():
    settings = tj.solve(channel(15.0), 1.2, tol=1e-3).settings
    passed = lambda height: tj.solve(channel(height), 1.2, save="final", **settings).outflow("xmax")
    value, gradient = jax.jit(jax.value_and_grad(passed))(16.0)
    assert value == approx(passed(16.0), rel=1e-9) and gradient == approx(slope(passed, 16.0), rel=1e-5)


@pytest.mark.long
def test_a_batch_of_nonlinearities():
    settings = tj.solve(trap(1.0, g=3.0), 0.5, tol=1e-3).settings
    width = lambda g: tj.solve(trap(1.0, g=g), 0.5, save="final", **settings).expectation(lambda x, y: y**2)
    values, slopes = jax.jit(jax.vmap(lambda g: jax.jvp(width, (g,), (1.0,))))(jnp.array([2.0, 3.0]))
    assert values == approx([width(2.0), width(3.0)], rel=1e-9) and slopes[1] == approx(
        slope(width, 3.0), rel=1e-6
    )


def test_the_gradient_of_an_automatic_solve_where_the_force_is_zero():
    centre = lambda force: tj.solve(driven(force), 1.0, tol=1e-5).expectation(lambda x: x)
    assert jax.grad(centre)(0.0) == approx((1 - np.cos(1.4)) / 2, abs=1e-4)


@pytest.mark.long
def test_the_gradient_of_an_automatic_solve_where_a_barrier_is_zero():
    passed = lambda height: tj.solve(channel(height), 0.6, tol=1e-3).expectation(lambda x, y: x)
    assert jax.grad(passed)(0.0) == approx(slope(passed, 0.0, 0.3), rel=2e-2)


@pytest.mark.long
def test_checkpoints_record_and_a_flag_under_jit(monkeypatch):
    plain = tj.solve(driven(2.0), 1.0)
    monkeypatch.setattr(memory, "_CHECKPOINT_BYTES", 0)
    monkeypatch.setattr(memory, "_FEWEST_CHECKPOINTS", 3)
    t = np.array([0.11, 0.62, 1.0])

    @jax.jit
    def job(force):
        solution = tj.solve(driven(force), 1.0, record=lambda s: s.energy(), **plain.settings)
        assert solution.runs[0].stride > 1
        return solution(0.4, t), solution.series, solution.ok

    values, energies, ok = job(2.0)
    assert ok and values == approx(plain(0.4, t), abs=1e-10)
    assert energies[-5:] == approx(plain.energy(plain.times[-5:]), rel=1e-9)
    assert not job(60.0)[2]


def test_a_compiled_march_on_the_host_equals_that_in_numpy(monkeypatch):
    plain = tj.solve(channel(15.0), 1.0, tol=1e-2)
    monkeypatch.setattr(grid_stepper, "_WORTH_COMPILING", (0.0, 0.0))
    compiled = tj.solve(channel(15.0), 1.0, **plain.settings)
    assert compiled(1.0, 0.7, 0.63) == approx(plain(1.0, 0.7, 0.63), abs=1e-10)
    assert compiled.outflow("xmax") == approx(plain.outflow("xmax"), abs=1e-10)


@pytest.mark.long
def test_the_memory_of_a_gradient_grows_far_more_slowly_than_the_steps():
    grid = tj.solve(trap(1.0), 0.7, tol=1e-3).basis

    def temporaries(steps):
        loss = lambda k: tj.solve(trap(k), 0.7, steps, grid, save="final").expectation(lambda x, y: x)
        return jax.jit(jax.grad(loss)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert temporaries(40_000) < 4 * temporaries(4000)


@pytest.mark.parametrize("problem, t1", [(trap(1.0, g=3.0), 0.5), (channel(15.0), 1.0)])
@pytest.mark.parametrize("transformation", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.long)])
def test_single_precision(problem, t1, transformation):
    double = tj.solve(problem, t1, tol=1e-3)
    single = transformation(partial(tj.solve, t1=t1, precision="single", **double.settings))(problem)
    x = np.linspace(-3, 3, 20)
    assert single.runs[0].coefficients.dtype == np.complex64
    assert distance(single(x, 0.7, 0.9 * t1), double(x, 0.7, 0.9 * t1)) < 1e-4
    assert tj.solve(problem, t1, tol=1e-3, precision="single").estimate < 1e-3


def test_without_64_bit_mode():
    with jax.enable_x64(False):
        solution = tj.solve(trap(1.0), 0.7, tol=1e-3, precision="single")
        assert solution.expectation(lambda x, y: x) == approx(np.cos(1.4), abs=1e-3)


@pytest.mark.long
def test_moved_points_fall_back_on_cells():
    mesh = tj.Mesh.grid([0, 1], [0, 1])
    mode = lambda width: lambda x, y: jnp.sin(np.pi * x / width) * jnp.sin(np.pi * y)
    settings = tj.solve(tj.Problem(mesh, mode(1.0)), 0.05, tol=1e-3).settings

    def energy(width):
        moved = mesh.with_points(mesh.points * jnp.array([width, 1.0]))
        return tj.solve(tj.Problem(moved, mode(width)), 0.05, **settings).energy()

    assert isinstance(settings["basis"], Grid) and jax.grad(energy)(1.0) == approx(-2 * np.pi**2, rel=1e-2)


@pytest.mark.parametrize("problem", [trap(1.0, g=3.0), driven(2.0)])
def test_tuning_finds_a_cheaper_grid_that_meets_the_tolerance(problem, tmp_path):
    automatic, reference = (tj.solve(problem, 0.6, tol=tol) for tol in (1e-3, 1e-6))
    tj.tune(problem, 0.6, tol=1e-3, progress=False).save(tmp_path / "tuned")
    tuned = tj.load(tmp_path / "tuned")
    solution = tj.solve(problem, 0.6, **tuned.settings)
    points = np.ix_(*[np.linspace(-6, 6, 50)] * problem.mesh.dim)
    assert distance(solution(*points), reference(*points)) < 1e-3 and tuned.plot() is not None
    assert solution.unknowns * len(solution.times) < 0.5 * automatic.unknowns * len(automatic.times)
