"""Runs that go on from an earlier solution."""

import jax.numpy as jnp
import numpy as np
import pytest
from waves import approx, free_packet

import trefftz_jax as tj


def test_two_runs_equal_one():
    exact = lambda x, t=0.0: free_packet(x, t, k=2.0)
    mesh, basis, boundary = tj.Mesh.grid(np.linspace(-1, 2, 7)), tj.PlaneWaves(2), tj.Dirichlet(exact)
    problem, record = tj.Problem(mesh, exact, boundary=boundary), lambda s: s.outflow("xmax")
    whole = tj.solve(problem, 0.6, 12, basis, record=record)
    first = tj.solve(problem, 0.2, 4, basis, record=record)
    second = tj.solve(tj.Problem(mesh, first, boundary=boundary), 0.6, 8, basis, record=record)
    x, t = np.linspace(-1, 2, 8), np.linspace(0, 0.6, 7)[:, None]
    np.testing.assert_allclose(second(x, t), whole(x, t), atol=1e-12)
    np.testing.assert_allclose(second.series, whole.series, atol=1e-12)
    for measure in (lambda s: s.residual, lambda s: s.error(exact).dg, lambda s: s.probability(t)):
        np.testing.assert_allclose(measure(second), measure(whole), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::trefftz_jax.DampingWarning")
@pytest.mark.parametrize("dim", [1, 2])
def test_a_change_of_mesh_keeps_the_balance(dim):
    """Lost probability equals residual² only if the transfer is integrated exactly."""
    initial = lambda *x: jnp.prod(jnp.sin(np.pi * jnp.stack(x)), 0)
    old = tj.Mesh.grid(*[[0, 0.45, 1]] * dim, simplices=dim == 2)
    new = tj.Mesh.grid(*[[0, 0.3, 0.8, 1], [0, 1]][:dim])
    first = tj.solve(tj.Problem(old, initial), 0.02, 1, tj.PlaneWaves(1), quadrature=10)
    second = tj.solve(tj.Problem(new, first), 0.06, 2, tj.Polynomials(3), quadrature=10)
    assert second.residual > first.residual
    assert 0.5**dim - second.probability() == approx(2 * second.residual**2, rel=1e-8)


def test_a_potential_that_is_switched_with_open_ends():
    exact = lambda x, t=0.0: free_packet(x, t, k=4.0) * jnp.exp(-3j * jnp.maximum(t - 0.7, 0))
    mesh, basis = tj.Mesh.grid(np.linspace(-7, 6, 14)), tj.Polynomials(16)
    first = tj.solve(tj.Problem(mesh, exact, boundary=tj.Open()), 0.7, 20, basis, save="final")
    second = tj.solve(tj.Problem(mesh, first, 3.0, tj.Open()), 1.4, 20, basis, save="final")
    assert second.error(exact).l2 < 1e-7
    assert second.probability() + second.outflow("xmax") + second.outflow("xmin") == approx(np.sqrt(np.pi))
    with pytest.raises(ValueError, match="not kept"):
        second(0.0, 1.0)
    with pytest.raises(ValueError, match="same domain"):
        tj.solve(tj.Problem(tj.Mesh.grid([0, 1]), second), 2.0, 1, basis)


def test_going_on_with_other_cells_keeps_the_digits_of_a_window():
    """Nearly dependent waves must get their load at the points on which they were made orthonormal."""
    problem = tj.Problem(tj.Mesh.grid([-9, 9]), lambda x: jnp.exp(-((x - 1) ** 2) / 2), lambda x: x**2)
    first = tj.solve(problem, 1.0, tol=1e-7)
    later = tj.solve(problem.replace(initial=first), np.pi, tol=1e-7, budget=3e4)
    assert later.error(lambda x, t: -jnp.exp(-((x - 1) ** 2) / 2)).relative < 1e-7
