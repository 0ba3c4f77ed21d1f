"""V(x, t), sources and the nonlinear term, from a tolerance alone."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy.integrate import solve_ivp
from waves import approx, distance, source_for, split_step

import trefftz_jax as tj
from trefftz_jax.march.reference import with_reference
from trefftz_jax.mesh.clock import Clock, Schedule
from trefftz_jax.survey import Timeline

BOX = tj.Mesh.grid([-12, 12])


def packet(x):
    return jnp.exp(-((x - 2) ** 2) / 2)


def sech(x):
    return 1 / jnp.cosh(x)


# Naming a solver keeps the automatic solve on cells, where each slab is iterated.
@pytest.mark.parametrize("solver", [None, "direct"])
def test_a_driven_oscillator_follows_the_classical_path(solver):
    problem = tj.Problem(tj.Mesh.grid([-10, 10]), packet, lambda x, t: x**2 + 3 * x * jnp.sin(1.3 * t))
    solution = tj.solve(problem, 2.0, tol=1e-6, solver=solver)
    forced = 6 / (1.3**2 - 4)
    centre = 2 * np.cos(4) + forced * (np.sin(2.6) - 0.65 * np.sin(4))
    assert centre == approx(-3.92397034) and solution.expectation(lambda x: x) == approx(centre, abs=1e-7)
    x = np.linspace(-8, 2, 30)
    assert distance(abs(solution(x)), packet(x + 2 - centre)) < 1e-6


@pytest.mark.parametrize("side, boundary", [(200, tj.Dirichlet()), (30, tj.Open())])
def test_an_atom_in_a_pulse(side, boundary):
    span = 4 * np.pi / 0.114
    r = lambda x: jnp.sqrt(x**2 + 2)
    ground = lambda x: (1 + r(x)) * jnp.exp(-r(x))
    potential = lambda x, t: -1 / r(x) + 0.08 * x * jnp.sin(np.pi * t / span) ** 2 * jnp.cos(0.114 * t)
    solution = tj.solve(tj.Problem(tj.Mesh.grid([-side, side]), ground, potential, boundary, mass=1), span)
    assert abs(solution.overlap(ground) / solution.probability(0.0)) ** 2 == approx(0.496194, abs=1e-6)


def test_a_bent_guide_also_as_a_beam():
    s = lambda t: 2 * (1 - jnp.cos(t))
    potential = lambda x, t: -2 * sech(x - s(t)) ** 2 - jnp.cos(t) * x
    mesh = tj.Mesh.grid([-25, 25])
    # With k = 1/200 and n₀ = 100 the mass is ½.
    beam = tj.paraxial(
        mesh, sech, 400 * np.pi, lambda x, z: jnp.sqrt(1e4 - 4e4 * potential(x, z) + 0j), 100.0
    )
    x = np.linspace(-10, 15, 50)
    for problem in tj.Problem(mesh, sech, potential), beam:
        solution = tj.solve(problem, 3.0)
        assert distance(abs(solution(x)), sech(x - s(3.0))) < 1e-4
    assert solution.plot(resolution=20).get_ylabel() == "z"


@pytest.mark.parametrize("solver", [None, pytest.param("direct", marks=pytest.mark.long)])
def test_a_soliton_keeps_its_shape_and_its_energy(solver):
    soliton = lambda x, t=0.0: jnp.exp(1j * x) * sech(x - 2 * t)
    solution = tj.solve(tj.Problem(tj.Mesh.grid([-25, 25]), soliton, nonlinearity=-2), 2.0, solver=solver)
    assert solution.error(soliton).relative < 1e-4
    assert solution.energy([0.0, 2.0]) == approx([2 / 3, 2 / 3], abs=1e-4)


@pytest.mark.long
def test_a_source_alone():
    psi = lambda x, t: jnp.sin(3 * t) * jnp.exp(-((x - t) ** 2) + 2j * x)
    solution = tj.solve(tj.Problem(BOX, 0, source=source_for(psi)), 2.0)
    assert solution.error(psi).l2 < 1e-4


@pytest.mark.parametrize(
    "potential, edges",
    [
        (lambda x, t: x**2 + 400 * jnp.exp(-(((t - 0.6137) / 1e-3) ** 2)) * jnp.sin(x), [0, 0.607, 0.62, 1]),
        (lambda x, t: x**2 + 1e4 * ((t > 0.3) & (t < 0.3002)) * jnp.tanh(x), [0, 0.3, 0.3002, 1]),
        (lambda x, t: jnp.where(t < 0.5, 3.0, 0.5) * x**2, [0, 0.5, 1]),
    ],
    ids=["short pulse", "box pulse", "quench"],
)
def test_pulses_and_switches_are_found(potential, edges):
    solution = tj.solve(tj.Problem(BOX, packet, potential), 1.0)
    x, exact = split_step(potential, packet, 12, edges)
    assert distance(solution(x), exact) < 1e-4 and len(solution.times) < 150


@pytest.mark.long
def test_a_short_pulse_is_found_on_cells():
    potential = lambda x, t: x**2 + 400 * jnp.exp(-(((t - 0.6137) / 1e-3) ** 2)) * jnp.sin(x)
    solution = tj.solve(tj.Problem(BOX, packet, potential), 1.0, solver="direct")
    x, exact = split_step(potential, packet, 12, [0, 0.607, 0.62, 1])
    assert distance(solution(x), exact) < 1e-4 and len(solution.times) < 150


@given(st.lists(st.integers(1, 2499), min_size=1, max_size=4, unique=True), st.booleans())
@settings(max_examples=6)
def test_the_timeline_has_every_switch_and_kink_and_nothing_else(ticks, switches):
    times = np.sort(ticks) / 2503

    def potential(x, t):
        after = t[:, None] - times
        return (
            np.sin(x + 5 * t)
            + (x + 20) * ((after > 0) if switches else abs(after)).sum(1)
            + (x > 20 * t - 10)
        )

    clock = Clock(0.0, 1.0, Schedule(1))
    timeline = Timeline(with_reference(tj.Problem(BOX, packet, potential), clock), clock)
    assert timeline.breaks == approx(times, abs=1e-8)
    assert len(timeline.switches) == switches * len(times)


def test_the_timeline_of_a_pulse_with_many_kinks_has_only_those():
    knots = np.linspace(0, 3, 30)
    values = np.random.default_rng(0).normal(size=30)
    problem = tj.Problem(tj.Mesh.grid([-1, 1]), packet, lambda x, t: x * jnp.interp(t, knots, values))
    clock = Clock(0.0, 3.0, Schedule(1))
    assert Timeline(with_reference(problem, clock), clock).breaks == approx(knots[1:-1] / 3, abs=1e-7)


def test_a_taper_with_sharp_edges():
    potential = lambda x, t: -3.0 * (abs(x) < 1 + t / 3)
    solution = tj.solve(tj.Problem(tj.Mesh.grid([-25, 25]), sech, potential), 3.0, tol=1e-2)
    x, exact = split_step(
        lambda x, t: -3 * np.clip((1 + t / 3 - abs(x)) * 4096 / 50 + 0.5, 0, 1), sech, 25, [0, 3], 4096, 3000
    )
    assert distance(solution(x), exact) < 1e-2


def test_a_driven_oscillator_in_2d():
    potential = lambda x, y, t: x**2 + y**2 + (2 * x + y) * jnp.sin(1.3 * t)
    problem = tj.Problem(tj.Mesh.grid([-6, 6], [-6, 6]), lambda x, y: jnp.exp(-(x**2 + y**2) / 2), potential)
    solution = tj.solve(problem, 1.0, tol=1e-3)
    shift = 2 / (1.3**2 - 4) * (np.sin(1.3) - 0.65 * np.sin(2))
    assert solution.expectation(lambda x, y: x + 1j * y) == approx((2 + 1j) * shift, abs=1e-4)


@pytest.mark.long
def test_control_moves_the_state_to_the_second_level():
    knots = np.linspace(0, 3, 30)
    level = lambda n: lambda x: jnp.sin(n * np.pi * (x + 1) / 2)
    field = lambda pulse, x, t: x * jnp.interp(t, knots, pulse)
    problem = lambda pulse: tj.Problem(tj.Mesh.grid([-1, 1]), level(1), Partial(field, pulse))
    pulse = np.full(30, 0.1)
    chosen = tj.solve(problem(pulse), 3.0).settings
    gradient = jax.jit(jax.grad(lambda p: -(abs(tj.solve(problem(p), 3.0, **chosen).overlap(level(2))) ** 2)))
    optimizer = optax.adam(0.1)
    state = optimizer.init(pulse)
    for _ in range(150):
        change, state = optimizer.update(gradient(pulse), state)
        pulse = pulse + change

    x, weights = np.polynomial.legendre.leggauss(80)
    modes = np.array([level(n)(x) for n in range(1, 21)])
    free, dipole = (np.pi * np.arange(1, 21) / 2) ** 2, modes * x * weights @ modes.T
    rate = lambda t, c: -1j * (free * c + np.interp(t, knots, pulse) * dipole @ c)
    assert abs(solve_ivp(rate, (0, 3), np.eye(20)[0] + 0j, rtol=1e-8, atol=1e-8).y[1, -1]) ** 2 > 0.99


def test_a_high_wall_that_moves_is_refused_at_once():
    with pytest.raises(ValueError, match="Lower any wall that moves"):
        tj.solve(tj.Problem(BOX, packet, lambda x, t: 1e7 * (x > 9 - t)), 1.0)


@pytest.mark.long
def test_fifty_switches_at_random_times():
    times = np.sort(np.random.default_rng(0).random(50))
    potential = lambda x, t: x**2 + 3 * jnp.sin(x) * (jnp.searchsorted(times, t) % 2)
    solution = tj.solve(tj.Problem(BOX, packet, potential), 1.0)
    x, exact = split_step(potential, packet, 12, [0, *times, 1], steps=20)
    assert distance(solution(x), exact) < 1e-4
