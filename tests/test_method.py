"""The paper's tables, identities and rates."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from waves import approx, plane_waves

import trefftz_jax as tj
from trefftz_jax._tracing import Held
from trefftz_jax.dg.assemble import assemble
from trefftz_jax.dg.domain import Domain
from trefftz_jax.dg.inputs import Inputs
from trefftz_jax.march import Options, make_plan
from trefftz_jax.mesh.clock import Clock, Schedule
from trefftz_jax.mesh.quadrature import cell_rule

pytestmark = pytest.mark.filterwarnings("ignore::trefftz_jax.DampingWarning")


@cache
def well(n, p):
    problem, t1, exact = tj.examples.square_well(n)
    solution = tj.solve(problem, t1, n, tj.PlaneWaves(p))
    return solution, solution.error(exact)


@cache
def gaussian(n, p):
    problem, t1, exact = tj.examples.gaussian(n)
    return tj.solve(problem, t1, n // 2, tj.PlaneWaves(p), save="final").error(exact)


def initial_probability():
    k = tj.examples.well_wavenumbers(20.0)[-1]
    kappa = np.sqrt(20 - k**2)
    return (
        1 + np.sin(2 * k) / (2 * k) + np.cos(k) ** 2 * (1 / (kappa * np.tanh(kappa)) - np.sinh(kappa) ** -2)
    )


@pytest.mark.parametrize(
    "n, p, dg, l2",
    [
        (20, 1, 7.346254e-1, 4.915600e-1),
        (40, 2, 1.070007e-2, 7.019885e-4),
        (80, 2, 2.663246e-3, 8.632282e-5),
        (40, 3, 1.709768e-4, 1.123246e-5),
        (80, 3, 1.902866e-5, 7.055567e-7),
    ],
)
def test_square_well_table(n, p, dg, l2):
    error = well(n, p)[1]
    np.testing.assert_allclose([error.dg, error.l2], [dg, l2], rtol=5e-5)


@pytest.mark.parametrize("p", [2, 3])
def test_rates_in_1d(p):
    (coarse, a), (fine, b) = well(40, p), well(80, p)
    losses = [initial_probability() - s.probability() for s in (coarse, fine)]
    rates = np.log2([a.dg / b.dg, a.l2 / b.l2, losses[0] / losses[1]])
    np.testing.assert_allclose(rates / [p, p + 1, 2 * p], 1, atol=0.07)


def test_gaussian_table_and_rate():
    coarse, fine = gaussian(20, 1), gaussian(40, 1)
    expected = [5.155811e-1, 2.251367e-1, 2.687827e-1, 8.055434e-2]
    np.testing.assert_allclose([coarse.dg, coarse.l2, fine.dg, fine.l2], expected, rtol=5e-5)
    assert np.log2(coarse.dg / fine.dg) == approx(1, abs=0.1)


@pytest.mark.parametrize("p, bound", [(5, 1e-6), (12, 1e-12)])
def test_high_orders_are_stable(p, bound):
    assert well(20, p)[1].relative < bound


def test_the_residual_is_the_lost_probability():
    solution = well(20, 1)[0]
    lost = initial_probability() - solution.probability()
    assert lost / 2 == approx(solution.residual**2, rel=1e-9)


def test_norms_against_their_definitions():
    """Every term of the DG and DG+ norms, from point values on both sides of each face."""
    solution, error = well(20, 1)
    exact, h, tiny = tj.examples.square_well().exact, 0.2, 1e-9
    s, w = np.polynomial.legendre.leggauss(10)
    nodes, edges = np.linspace(-2, 2, 21), np.linspace(0, 1, 21)
    x, wx = (nodes[:-1, None] + h * (s + 1) / 2).ravel(), np.tile(w, 20) * h / 2
    t, wt = (edges[:-1, None] + (s + 1) / 40).ravel(), np.tile(w, 20) / 40

    def e(x, t):
        return exact(x, t) - solution(x, t)

    def trace(x):
        x = jnp.broadcast_to(x[:, None], (len(x), len(t)))
        return np.array(jax.jvp(lambda y: e(y, t), (x,), (jnp.ones_like(x),)))

    below, above = e(x, edges[1:, None]), e(x, edges[:-1, None] + tiny)
    left, right = trace(nodes[1:] - tiny), trace(nodes[:-1] + tiny)
    jump, mean = left[:, :-1] - right[:, 1:], (left[:, :-1] + right[:, 1:]) / 2
    wall = np.stack([right[:, 0], left[:, -1]], 1)
    in_space = lambda v: (abs(v) ** 2 @ wx).sum()
    in_time = lambda v: (abs(v) ** 2 @ wt).sum()
    dg = (in_space(below[:-1] - above[1:]) + in_space(above[0]) + in_space(below[-1])) / 2
    dg += (in_time(jump[0]) + in_time(wall[0])) / h + h * in_time(jump[1])
    plus = dg + in_space(below[:-1]) + h * (in_time(mean[1]) + in_time(wall[1])) + in_time(mean[0]) / h
    assert error.dg**2 == approx(dg, rel=1e-6)
    assert error.dg_plus**2 == approx(plus, rel=1e-6)
    assert error.l2_spacetime**2 == approx(wt @ abs(e(x, t[:, None])) ** 2 @ wx, rel=1e-6)
    assert error.l2_at(0.5) ** 2 == approx(in_space(below[9]), rel=1e-6)


POLYGONS = tj.Mesh(
    [[0, 0], [1, 0], [2, 0], [2, 0.5], [2, 1], [1, 1], [0, 1], [1, 0.5], [0.5, 1.4], [1.5, 0.6]],
    [[0, 1, 5, 8, 6], [1, 2, 3, 9, 7], [7, 9, 3, 4], [7, 4, 5]],
).with_boundaries(left=lambda x, y: x < 1e-9, right=lambda x, y: x > 2 - 1e-9)


@cache
def slab_and_norm():
    """The matrix of one slab on mixed polygons, and the DG norm from samples."""
    boundary = {"left": tj.Neumann(), "right": tj.Robin(1.5)}
    problem = tj.Problem(
        POLYGONS, 0.0, np.array([0.0, 3.0, -2.0, 1.0]), boundary, mass=np.array([0.5, 1, 0.3, 2])
    )
    basis, flux, clock = tj.PlaneWaves(1), tj.Flux(2.0, 0.3, 0.4), Clock(0.0, 0.2, Schedule(1))
    plan, domain = make_plan(problem, basis, clock, Options()), Domain(problem)
    inputs = Inputs.of(domain, plan.sharing, basis, flux, plan.orders)
    slab = assemble(plan.layout, Held(basis), inputs, 0.2, time_points=plan.orders.time)
    a, topology, (s, w) = domain.a(np.arange(4)), domain.topology, np.polynomial.legendre.leggauss(10)
    k = np.asarray(basis.wavevector_table(2)[0])

    def sample(cell, c, x, t):
        c = np.asarray(slab.transforms[0][cell]) @ c[cell]
        omega = a[cell] * (k**2).sum(1) + problem.potential[cell]
        waves = np.exp(1j * (x @ k.T - omega * np.reshape(t, (-1, 1, 1)))) * c
        return waves.sum(-1), 1j * a[cell] * waves @ k

    def norm(c):
        x, weights = cell_rule(domain.corners(np.arange(4)), (12, 12))
        total = sum((weights[i] * abs(sample(i, c, x[i], [-0.1, 0.1])[0]) ** 2).sum() / 2 for i in range(4))
        for face, cells in enumerate(topology.face_cells):
            u = q = 0
            for side, cell in enumerate(cells[cells >= 0]):
                (x,), (weights,), (normals,) = domain.side_rule(np.array([face]), side, (12,))
                values, gradients = sample(cell, c, x, s / 10)
                u, q = u + (1 - 2 * side) * values, q + (gradients * normals).sum(-1)
            z = 1.5 * a[cells[0]]
            on_u, on_q = (2.0, 0.3) if cells[1] >= 0 else (2.0, 0.0)
            on_u, on_q = (0.0, 0.3) if topology.boundary("left")[face] else (on_u, on_q)
            on_u, on_q = (0.6 * z, 0.4 / z) if topology.boundary("right")[face] else (on_u, on_q)
            total += w / 10 @ (on_u * abs(u) ** 2 + on_q * abs(q) ** 2) @ weights
        return total

    return plan.sharing.pattern.to_scipy(slab.blocks), norm


@given(st.integers(0, 2**32))
def test_the_form_is_coercive_in_the_dg_norm(seed):
    matrix, norm = slab_and_norm()
    c = np.random.default_rng(seed).normal(size=(4, 4, 2)) @ [1, 1j]
    assert np.vdot(c, matrix @ c.ravel()).imag == approx(norm(c), rel=1e-9)


@pytest.mark.parametrize("left, right", [("dirichlet", "robin"), ("neumann", "dirichlet")])
def test_a_solution_in_the_space_is_reproduced_in_1d(left, right):
    psi, slope = plane_waves([-2.0, 1.0, 0.0], np.array([1, 2j, 0.5]), 3.0)

    def condition(kind, sign):
        return {
            "dirichlet": tj.Dirichlet(psi),
            "neumann": tj.Neumann(lambda x, t: sign * slope(0)(x, t)),
            "robin": tj.Robin(2.0, lambda x, t: sign * slope(0)(x, t) - 2j * psi(x, t)),
        }[kind]

    boundary = {"xmin": condition(left, -1), "xmax": condition(right, 1)}
    problem = tj.Problem(tj.Mesh.grid([0, 0.3, 0.7, 1.5, 2]), psi, 3.0, boundary)
    solution = tj.solve(problem, 1.0, [0, 0.1, 0.2, 0.45, 0.7, 0.8, 1.0], tj.PlaneWaves(2))
    x, t = np.linspace(0, 2, 9), np.linspace(0, 1, 7)[:, None]
    np.testing.assert_allclose(solution(x, t), psi(x, t), atol=1e-10)
    assert solution.error(psi).dg < 1e-10
    change = solution.probability() - solution.probability(0.0)
    assert change + solution.outflow("xmin") + solution.outflow("xmax") == approx(0, abs=1e-10)


def test_a_solution_in_the_space_is_reproduced_on_polygons():
    psi, slope = plane_waves([[1.0, 0.0], [-1.0, np.sqrt(3)]], np.array([1, 2j]))
    boundary = {
        "left": tj.Neumann(lambda *at: -slope(0)(*at)),
        "right": tj.Robin(3.0, lambda *at: slope(0)(*at) - 3j * psi(*at)),
        "default": tj.Dirichlet(psi),
    }
    error = tj.solve(tj.Problem(POLYGONS, psi, boundary=boundary), 0.5, 3, tj.PlaneWaves(1)).error(psi)
    assert error.dg < 1e-10


def test_the_solve_lowers_for_cuda_and_never_calls_the_host():
    problem = tj.examples.gaussian(4).problem
    solve = jax.jit(lambda problem: tj.solve(problem, 2.0, 50, tj.PlaneWaves(1)).residual)
    leaves, structure = jax.tree.flatten(problem)
    flat = jax.jit(lambda *leaves: solve(jax.tree.unflatten(structure, leaves)))
    module = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in module and "callback" not in module


def test_the_program_does_not_grow_with_the_steps():
    problem = tj.examples.square_well().problem

    def lines(steps):
        solve = jax.jit(lambda problem: tj.solve(problem, 1.0, steps, tj.PlaneWaves(1)).residual)
        return solve.lower(problem).as_text().count("\n")

    assert lines(100_000) < 1.05 * lines(5_000)
