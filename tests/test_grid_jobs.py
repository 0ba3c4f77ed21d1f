"""Everyday jobs on a box, from a tolerance alone. Any warning fails a test."""

import jax.numpy as jnp
import numpy as np
import pytest
from waves import approx, distance, falling, free_packet, transmission

import trefftz_jax as tj
from trefftz_jax.grid import Grid
from trefftz_jax.shapes import Disc, Rectangle
from trefftz_jax.units import hbar, m_e


def on_grid(problem, t1, **options):
    solution = tj.solve(problem, t1, progress=False, **options)
    assert isinstance(solution.basis, Grid) and solution.estimate <= options.get("tol", 1e-4)
    return solution


def packet(x, start=0.0, k=0.0):
    return free_packet(x, x0=start, k=k)


def test_coupled_oscillators():
    problem = tj.Problem(
        tj.Mesh.grid([-7, 7], [-7, 7]),
        lambda x, y: packet(x, 2) * packet(y, 0, 1),
        lambda x, y: x**2 + y**2 + x * y / 2,
    )
    solution = on_grid(problem, 0.8)
    means = [solution.expectation(lambda x, y: x), solution.expectation(lambda x, y: y)]
    assert means == approx([-0.1630932, 0.6036717], abs=1e-5)


def test_coupled_oscillators_in_3d():
    problem = tj.Problem(
        tj.Mesh.grid(*[[-7, 7]] * 3),
        lambda x, y, z: packet(x, 2) * packet(y, 0, 1) * packet(z),
        lambda x, y, z: x**2 + y**2 + z**2 + x * y / 2 + 0.3 * y * z,
    )
    solution = on_grid(problem, 0.8)
    means = [solution.expectation(lambda *x, j=j: x[j]) for j in range(3)]
    assert means == approx([-0.1631165, 0.6050858, -0.0628305], abs=1e-5)


def test_scattering_by_a_bump_between_walls_and_with_open_sides():
    terms = lambda x, y: packet(x, -4, 4) * packet(y), lambda x, y: 20 * jnp.exp(-2 * (x**2 + y**2))
    walled = on_grid(tj.Problem(tj.Mesh.grid([-16, 16], [-16, 16]), *terms), 0.7)
    moments = [walled.expectation(lambda x, y: x), walled.expectation(lambda x, y: y**2)]
    assert moments == approx([0.9037566, 3.291883], abs=1e-4)

    opened = on_grid(tj.Problem(tj.Mesh.grid([-9, 6], [-6, 6]), *terms, tj.Open()), 0.7)
    points = np.ix_(np.linspace(-9, 6, 60), np.linspace(-6, 6, 50))
    assert distance(opened(*points), walled(*points)) < 2e-4
    left = sum(opened.outflow(name) for name in opened.mesh.boundaries)
    assert left + opened.probability() == approx(np.pi, rel=1e-5)


def test_a_free_packet_in_3d():
    def exact(x, y, z, t=0.0):
        return free_packet(x, t, k=2, a=0.5) * free_packet(y, t, a=0.5) * free_packet(z, t, a=0.5)

    solution = on_grid(tj.Problem(tj.Mesh.grid(*[[-8, 8]] * 3), exact, mass=1), 1.0, tol=1e-2)
    assert solution.error(exact).relative < 1e-2


def test_a_vortex_in_a_condensate():
    problem = tj.Problem(
        tj.Mesh.grid([-10, 10], [-10, 10]),
        lambda x, y: (x - 1 + 1j * y) * jnp.exp(-(x**2 + y**2) / 4) / np.sqrt(6 * np.pi),
        lambda x, y: (x**2 + y**2) / 2,
        mass=1,
        nonlinearity=100,
    )
    solution = on_grid(problem, 3.0, tol=1e-3)
    moments = [solution.expectation(lambda x, y: x**2 + y**2), solution.expectation(lambda x, y: x * y)]
    assert moments == approx([3.406808, 0.082439], abs=1e-3)
    assert solution.energy() == approx(solution.energy(0.0), rel=1e-4)


def test_parametric_resonance():
    problem = tj.Problem(tj.Mesh.grid([-25, 25]), packet, lambda x, t: x**2 * (1 + 0.6 * jnp.sin(4 * t)))
    assert on_grid(problem, 5.0).expectation(lambda x: x**2) == approx(6.636959, abs=1e-4)


def test_a_round_well_given_as_a_function():
    inside = lambda x, y: x**2 + y**2 < 1
    problem = tj.Problem(
        tj.Mesh.grid([-6, 6], [-6, 6]), lambda x, y: packet(x) * packet(y), lambda x, y: -10.0 * inside(x, y)
    )
    assert on_grid(problem, 0.3, tol=3e-3).expectation(inside) == approx(0.917459, abs=1e-3)


def test_a_taper_with_sharp_edges():
    index = lambda x, z: jnp.where(abs(x) < 1 + 0.03 * z, 1.5, 1.45)
    solution = on_grid(
        tj.paraxial(tj.Mesh.grid([-20, 20]), packet, 1.55, index, 1.49, tj.Open()), 100, tol=1e-2
    )
    guided = solution.expectation(lambda x: abs(x) < 2) * solution.probability()
    assert guided / solution.probability(0.0) == approx(0.735, abs=3e-3)


def test_a_launch_into_a_fibre_on_a_curved_mesh():
    mesh = tj.Mesh.of(Rectangle((-30, 30), (-30, 30)), core=Disc(4.1))
    beam = lambda x, y: jnp.exp(-((x - 2) ** 2 + y**2) / 25)
    solution = on_grid(tj.paraxial(mesh, beam, 1.55, {"core": 1.4504}, 1.4447, tj.Open()), 500, tol=1e-2)
    assert solution.probability(region="core") / solution.probability(0.0) == approx(0.665, abs=3e-3)


@pytest.mark.long
def test_a_source_fills_a_diode():
    masses = {"barriers": 0.092 * m_e, "default": 0.067 * m_e}
    mesh = tj.Mesh.grid([-10, 0, 3, 8, 11, 21]).with_regions(barriers=lambda x: abs(abs(x - 5.5) - 4) < 1.5)

    def source(x, t):
        return jnp.exp(-2 * (x + 5) ** 2 - 0.12j * t / hbar) * (1 + jnp.tanh((t - 150) / 25)) / 2

    problem = tj.Problem(mesh, 0, {"barriers": 0.25}, tj.Open(), mass=masses, hbar=hbar, source=source)
    a = hbar**2 / (2 * masses["default"])
    k = np.sqrt(0.12 / a)
    alone = np.sqrt(np.pi / 2) * np.exp(-(k**2) / 8) / (2 * a * k)
    barrier = 3.0, 0.25, masses["barriers"]
    expected = transmission(0.12, [barrier, (5.0, 0.0, masses["default"]), barrier], masses["default"], hbar)
    assert expected == approx(0.008452, abs=1e-6)
    # What the switching has put into the resonance has not quite leaked out yet.
    assert abs(on_grid(problem, 1500.0, tol=1e-3)(18.0) / alone) ** 2 == approx(expected, rel=2e-2)


@pytest.mark.long
def test_the_double_slit():
    mesh = tj.Mesh.grid([-6, 0, 0.25, 6], [-5, -1, -0.5, 0.5, 1, 5])
    mesh = mesh.with_regions(wall=lambda x, y: (x > 0) & (x < 0.25) & (abs(abs(y) - 0.75) > 0.25))
    problem = tj.Problem(
        mesh, lambda x, y: jnp.exp(-((x + 3) ** 2) - y**2 / 2 + 8j * x), {"wall": 1000}, tj.Open()
    )
    solution, total = on_grid(problem, 0.5, tol=3e-2, save="final"), np.pi / np.sqrt(2)
    x, y = np.linspace(-5.1, 5.1, 20)[:, None], np.geomspace(0.11, 3.9, 9)  # off the faces, where ψ jumps
    assert distance(solution(x, y), solution(x, -y)) < 1e-4
    finer = on_grid(problem, 0.5, tol=1e-2, save="final")
    assert finer.probability() + sum(map(finer.outflow, mesh.boundaries)) == approx(total, rel=1e-3)
    assert solution.error(finer).l2 < 3e-2 * np.sqrt(total)


@pytest.mark.parametrize(
    "potential, t1, exact",
    [
        (
            lambda x, t: -3 * x * jnp.cos(2 * t),
            2.5,
            falling(
                lambda t: 1.5 * jnp.sin(2 * t),
                lambda t: 1.5 * (1 - jnp.cos(2 * t)),
                lambda t: 2.25 * (t / 2 - jnp.sin(4 * t) / 8),
            ),
        ),
        (lambda x: -2 * x, 2.0, falling(lambda t: 2 * t, lambda t: 2 * t**2, lambda t: 4 * t**3 / 3)),
    ],
)
def test_a_field_goes_on_behind_open_sides(potential, t1, exact):
    solution = on_grid(tj.Problem(tj.Mesh.grid([-8, 8]), packet, potential, tj.Open()), t1)
    assert solution.error(exact).l2 < 1e-4 * np.pi**0.25


def test_a_lead_ends_the_field_at_the_side():
    ramp = tj.Problem(tj.Mesh.grid([-8, 8]), packet, lambda x: -2 * x, tj.Open(lead=True))
    level = tj.Problem(tj.Mesh.grid([-8, 8]), packet, lambda x: -2 * jnp.clip(x, -8, 8), tj.Open())
    x = np.linspace(-8, 8, 50)
    assert distance(tj.solve(ramp, 2.0)(x), tj.solve(level, 2.0)(x)) < 4e-4


def test_a_soliton_leaves_through_an_open_side():
    exact = lambda x, t=0.0: jnp.exp(2j * x - 3j * t) / jnp.cosh(x - 4 * t)
    solution = on_grid(tj.Problem(tj.Mesh.grid([-14, 10]), exact, 0, tj.Open(), nonlinearity=-2), 4.0)
    x, t = np.linspace(-14, 10, 100), np.linspace(2, 4, 7)[:, None]
    assert abs(solution(x, t) - exact(x, t)).max() < 1e-4
    assert solution.outflow("xmax") == approx(1 + np.tanh(6), abs=2e-4)


def test_a_wall_that_is_too_near_is_met():
    """The axes may stop short of a wall only while ψ does."""
    exact = lambda x, y, t=0.0: (
        (free_packet(x, t, x0=-7, k=6) - free_packet(-x, t, x0=-7, k=6)) * free_packet(y, t)
    )
    solution = on_grid(tj.Problem(tj.Mesh.grid([-40, 0], [-40, 40]), exact), 1.0)
    assert solution.error(exact).relative < 1e-4 and solution.unknowns < 20_000


def test_what_a_grid_cannot_do_goes_to_the_cells():
    strip = tj.Mesh.grid([0, 1], [0, 1])
    exact = lambda x, y, t=0.0: jnp.exp(1j * (x + y - 2 * t))
    solution = tj.solve(tj.Problem(strip, exact, 0, tj.Dirichlet(exact)), 0.1, tol=1e-3)
    assert not isinstance(solution.basis, Grid) and solution.error(exact).relative < 1e-3
