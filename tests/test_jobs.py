"""Physicists' jobs, from a tolerance alone."""

from math import gamma

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from waves import approx, free_packet, transmission

import trefftz_jax as tj
from trefftz_jax.units import hbar, m_e

GAAS = 0.067 * m_e


def packet(energy, sigma, x0):
    k = np.sqrt(2 * GAAS * energy) / hbar
    return lambda x: jnp.exp(-((x - x0) ** 2) / (4 * sigma**2) + 1j * k * x)


def packet_transmission(energy, sigma, layers):
    k0 = np.sqrt(2 * GAAS * energy) / hbar
    k = k0 + np.linspace(-4, 4, 2000) / sigma
    weights = np.exp(-2 * sigma**2 * (k - k0) ** 2)
    shares = jax.vmap(lambda k: transmission((hbar * k) ** 2 / (2 * GAAS), layers, GAAS, hbar))(k)
    return weights @ shares / weights.sum()


def test_a_free_packet_in_any_units():
    def job(length, time, energy):
        initial = lambda x: packet(0.1, 10, 0)(x / length)
        mass = GAAS * energy * time**2 / length**2
        problem = tj.Problem(
            tj.Mesh.grid([-100 * length, 200 * length]), initial, mass=mass, hbar=hbar * energy * time
        )
        solution = tj.solve(problem, 100 * time, tol=1e-7)
        mean = solution.expectation(lambda x: x / length)
        width = np.sqrt(solution.expectation(lambda x: (x / length) ** 2) - mean**2)
        return mean, width, solution.energy() / energy, solution.unknowns, len(solution.times)

    result = job(1, 1, 1)
    np.testing.assert_allclose(result[:2], [72.4583, 13.2151], atol=1e-4)
    np.testing.assert_allclose(job(1e-9, 1e-15, 1.602e-19), result, rtol=1e-8)


def test_resonant_tunnelling():
    mesh = tj.Mesh.grid([-300, 0, 3, 8, 11, 60]).with_regions(barriers=lambda x: abs(abs(x - 5.5) - 4) < 1.5)
    mass = {"barriers": 0.092 * m_e, "default": GAAS}
    problem = tj.Problem(mesh, packet(0.08, 20, -150), {"barriers": 0.25}, tj.Open(), mass=mass, hbar=hbar)
    solution = tj.solve(problem, 4000, tol=1e-6, save="final")
    total = 20 * np.sqrt(2 * np.pi)
    transmitted, reflected = solution.outflow("xmax") / total, solution.outflow("xmin") / total
    barrier = 3, 0.25, 0.092 * m_e
    assert transmitted == approx(packet_transmission(0.08, 20, [barrier, (5, 0, GAAS), barrier]), abs=5e-6)
    assert transmitted == approx(0.18024, abs=5e-6)
    assert transmitted + reflected + solution.probability() / total == approx(1, abs=1e-6)


@pytest.mark.long
def test_a_barrier_and_its_gradients():
    mesh = tj.Mesh.grid([-300, 0, 3, 60]).with_regions(barrier=lambda x: (x > 0) & (x < 3))

    def solve(height, width, **options):
        moved = mesh.with_points(jnp.array([-300, 0, width, 60.0]))
        problem = tj.Problem(
            moved, packet(0.1, 20, -150), {"barrier": height}, tj.Open(), mass=GAAS, hbar=hbar
        )
        return tj.solve(problem, 1000, save="final", **options)

    settings = solve(0.25, 3.0, tol=1e-6).settings
    share = lambda *p: solve(*p, **settings).outflow("xmax") / (20 * np.sqrt(2 * np.pi))
    both = jax.jit(jax.value_and_grad(share, (0, 1)))
    expected = jax.value_and_grad(lambda h, w: packet_transmission(0.1, 20, [(w, h, GAAS)]), (0, 1))(
        0.25, 3.0
    )
    np.testing.assert_allclose(jax.tree.leaves(both(0.25, 3.0)), jax.tree.leaves(expected), rtol=3e-6)
    np.testing.assert_allclose(jax.tree.leaves(expected), [0.163333, -1.71481, -0.152559], rtol=4e-6)
    assert both(0.142397, 3.0)[0] == approx(0.5, abs=3e-6)


def test_a_paraxial_beam_spreads():
    problem = tj.paraxial(
        tj.Mesh.grid([-500, 500]), lambda x: jnp.exp(-((x / 50) ** 2)), 0.633, 1.0, 1.0, tj.Open()
    )
    solution = tj.solve(problem, 20_000, tol=1e-7)
    width = 50 * np.hypot(1, 20_000 * 0.633 / (np.pi * 50**2))
    assert 2 * np.sqrt(solution.expectation(lambda x: x**2)) == approx(width, abs=1e-5)
    assert solution.probability() == approx(50 * np.sqrt(np.pi / 2), rel=1e-9)


def test_a_directional_coupler():
    mesh = tj.Mesh.grid([-60, -9, -3, 0, 3, 9, 60]).with_regions(
        left=lambda x: abs(x + 6) < 3, right=lambda x: abs(x - 6) < 3, right_half=lambda x: x > 0
    )
    guide = lambda initial, index: tj.paraxial(mesh, initial, 1.55, index, 1.444)
    both = {"left": 1.45, "right": 1.45}
    energies, _ = tj.eigenstates(guide(0, both), 2)
    length = np.pi / (energies[1] - energies[0])
    assert length == approx(4366.8, abs=0.05)
    _, (mode,) = tj.eigenstates(guide(0, {"left": 1.45}), 1)
    solution = tj.solve(guide(mode, both), length, tol=1e-3)
    assert solution.probability(region="right_half") == approx(1, abs=0.01)


def test_the_oscillator():
    problem = tj.Problem(tj.Mesh.grid([-10, 10]), lambda x: jnp.exp(-((x - 2) ** 2) / 2), lambda x: x**2)
    record = lambda s: {"x": s.expectation(lambda x: x), "energy": s.energy()}
    solution = tj.solve(problem, 2.0, tol=1e-6, save="final", record=record)
    np.testing.assert_allclose(solution.series["x"], 2 * np.cos(2 * solution.times), atol=1e-6)
    np.testing.assert_allclose(solution.series["energy"], 5, atol=1e-6)
    energies, states = tj.eigenstates(problem, 5)
    np.testing.assert_allclose(energies, [1, 3, 5, 7, 9], atol=1e-9)
    x = np.linspace(-3, 3, 7)
    np.testing.assert_allclose(states[0](x), np.exp(-(x**2) / 2) / np.pi**0.25, atol=1e-8)


def test_the_l_shaped_billiard():
    points = [[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1], [0, 2], [1, 2]]
    mesh = tj.Mesh(points, [[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4], [3, 4, 7], [3, 7, 6]])
    energies, _ = tj.eigenstates(tj.Problem(mesh, 0), 3)
    assert energies[0] == approx(9.63972, abs=2e-4)
    assert energies[2] == approx(2 * np.pi**2, abs=1e-7)


def test_periodic_in_x_between_walls_in_y():
    exact = lambda x, y, t=0.0: jnp.exp(2j * np.pi * x - 5j * np.pi**2 * t) * jnp.sin(np.pi * y)
    problem = tj.Problem(tj.Mesh.grid([0, 1], [0, 1], periodic="x"), exact)
    assert tj.solve(problem, 0.1, tol=1e-5).error(exact).relative < 1e-5
    np.testing.assert_allclose(tj.eigenstates(problem, 4)[0] / np.pi**2, [1, 4, 5, 5], atol=1e-7)


def test_a_hard_wall_costs_nothing():
    problem, _, exact = tj.examples.square_well(4, 1e6, state=1)
    solution = tj.solve(problem, 1.0, tol=1e-8)
    assert solution.error(exact).relative < 1e-8 and solution.unknowns * len(solution.times) < 2000


def test_a_short_pulse_comes_in_and_leaves():
    """A Dirichlet datum g sends in ∫ 2√ω |ĝ(ω)|² dω / 2π."""
    pulse = tj.Dirichlet(lambda x, t: jnp.exp(-(((t - 0.3137) / 0.005) ** 2)))
    solution = tj.solve(tj.Problem(tj.Mesh.grid([0, 4]), 0, boundary={"xmin": pulse, "xmax": tj.Open()}), 1.0)
    assert -solution.outflow("xmin") == approx(2**0.75 * gamma(0.75) * np.sqrt(0.005) / 2, rel=1e-4)


def test_a_missed_tolerance_is_reported():
    problem = tj.Problem(tj.Mesh.grid([0, 1]), 1.0)  # the initial state breaks the boundary condition
    with pytest.warns(tj.TrefftzWarning) as caught:
        solution = tj.solve(problem, 0.1, tol=1e-6, budget=500)
    assert solution.status.tolerance_missed and tj.ConvergenceWarning in [w.category for w in caught]


def test_the_automatic_solve_refuses_to_be_traced():
    with pytest.raises(TypeError, match="sol.settings"):
        jax.jit(lambda problem: tj.solve(problem, 1.0))(tj.examples.square_well().problem)


def test_open_ends_reflect_nothing_over_the_band_and_stay_quiet():
    mesh, basis = tj.Mesh.grid(np.linspace(-14, 14, 57)), tj.Polynomials(20)

    @jax.jit
    def run(k):
        exact = lambda x, t=0.0: free_packet(x, t, k=k, width=2.0)
        problem = tj.Problem(mesh, exact, boundary=tj.Open(wavenumber=6.0))
        solution = tj.solve(problem, 15 / k, 200, basis)
        return solution.error(exact).l2_at(np.array([8, 11, 15]) / k).max() / np.sqrt(2 * np.sqrt(np.pi))

    assert max(run(k) for k in (2.0, 6.0, 18.0)) < 1e-6


def test_nothing_grows_in_a_long_open_run():
    problem = tj.Problem(
        tj.Mesh.grid(np.linspace(-6, 6, 7)), lambda x: free_packet(x, k=6.0), boundary=tj.Open()
    )
    record = lambda s: s.probability()
    series = tj.solve(problem, 100.0, 2000, tj.EnergyWindow(0, 130, 12), save="final", record=record).series
    assert series[100:].max() < 1e-12 and series[-1] <= series[1000]


@pytest.mark.long
def test_a_packet_leaves_through_a_corner():
    exact = lambda x, y, t=0.0: free_packet(x, t, k=2.5, width=0.8) * free_packet(y, t, k=2.5, width=0.8)
    nodes = np.linspace(-3, 3, 5)
    problem = tj.Problem(tj.Mesh.grid(nodes, nodes), exact, boundary=tj.Open())
    solution = tj.solve(problem, 0.8, 20, tj.Polynomials(10), save=[0.5])
    assert solution.error(exact).l2_at(np.array([0.5, 0.8])).max() < 1e-2 * np.sqrt(0.64 * np.pi)
    left = solution.probability() + sum(solution.outflow(name) for name in problem.mesh.boundaries)
    assert left == approx(0.64 * np.pi, rel=1e-3)
