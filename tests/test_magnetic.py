"""A static vector potential: in the march, in what is measured, and in the levels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from waves import approx, free_packet

import trefftz_jax as tj

SQUARE = tj.Mesh.grid(np.linspace(0, 2, 3), np.linspace(-1, 1, 3), simplices=True)


def orbit(x, y, t=0.0):
    """A packet that circles in the field B = 2."""
    return jnp.exp(-(x**2 + y**2) / 2 + 1.5 * jnp.exp(-4j * t) * (x - 1j * y) - 2j * t)


def symmetric(x, y):
    return -y, x


def test_an_orbit_is_right_and_the_same_in_every_gauge(tmp_path):
    def in_gauge(chi, gradient):
        exact = lambda x, y, t=0.0: orbit(x, y, t) * jnp.exp(-1j * chi(x, y))
        field = lambda x, y: (y + gradient(x, y)[0], -x + gradient(x, y)[1])
        problem = tj.Problem(SQUARE, exact, 0, tj.Dirichlet(exact), vector_potential=field, charge=-1)
        solution = tj.solve(problem, 0.2, 10, tj.Polynomials(7))
        flows = [solution.outflow(name) for name in SQUARE.boundaries]
        return solution, np.array(
            [solution.error(exact).relative, solution.energy(), *solution.current(1.2, 0.3), *flows]
        )

    plain, measured = in_gauge(lambda x, y: 0, lambda x, y: (0, 0))
    other, again = in_gauge(lambda x, y: 60 * x + x * y + y**3, lambda x, y: (60 + y, x + 3 * y**2))
    assert measured[0] < 1e-3
    assert_allclose(again, measured, rtol=1e-7)
    slopes = np.array(jax.jacfwd(orbit, (0, 1))(1.2, 0.3, 0.2)) - 1j * np.array([-0.3, 1.2]) * orbit(
        1.2, 0.3, 0.2
    )
    assert_allclose(measured[2:4], 2 * (orbit(1.2, 0.3, 0.2).conj() * slopes).imag, rtol=5e-3)
    assert plain.probability(0.0) - plain.probability() == approx(measured[4:].sum(), rel=1e-4)

    other.save(tmp_path / "orbit")
    loaded = tj.load(tmp_path / "orbit")
    assert_allclose([loaded.energy(), *loaded.current(1.2, 0.3)], again[1:4], rtol=1e-12)
    assert_allclose(loaded.problem.vector_potential(1.2, 0.3), other.problem.vector_potential(1.2, 0.3))


@pytest.mark.long
def test_on_a_line_it_is_a_phase_also_through_open_ends_and_with_a_field_that_changes():
    exact = lambda x, t=0.0: free_packet(x, t, k=2.0) * jnp.exp(1j * (x**2 - 9 * x - t**2))
    problem = tj.Problem(
        tj.Mesh.grid([-7, 7]), exact, lambda x, t: 2 * t, tj.Open(), vector_potential=lambda x: 2 * x - 9
    )
    assert tj.solve(problem, 2.0).error(exact).l2 < 1e-4


@pytest.mark.parametrize("field, twist", [(symmetric, 0), (lambda x, y: (-2 * y, 0), -1)])
def test_a_cyclotron_orbit_from_a_tolerance(field, twist):
    exact = lambda x, y, t=0.0: orbit(x, y, t) * jnp.exp(1j * twist * x * y)
    problem = tj.Problem(tj.Mesh.grid([-8, 8], [-8, 8]), exact, vector_potential=field)
    solution = tj.solve(problem, 1.0, tol=1e-3)
    assert solution.error(exact).relative < 1e-3 and solution.energy() == approx(11, rel=1e-3)


def test_the_levels_of_a_ring_and_of_a_dot_in_a_field():
    ring = tj.Problem(tj.Mesh.grid([0, 2 * np.pi], periodic="x"), 0, vector_potential=0.3)
    energies, states = tj.eigenstates(ring, 3)
    assert_allclose(energies, (np.array([0, 1, -1]) - 0.3) ** 2, atol=1e-9)
    assert states[1](2.0) / states[1](1.0) == approx(np.exp(1j), abs=1e-8)

    # Fock and Darwin's: with Ω = √(1 + B²/4), the levels are 2Ω(2n + |m| + 1) − Bm.
    dot = tj.Problem(
        tj.Mesh.grid([-5, 5], [-5, 5]),
        0,
        lambda x, y: x**2 + y**2,
        vector_potential=lambda x, y: (7 - 2 * y, 0),
    )
    m = np.arange(3)
    assert_allclose(tj.eigenstates(dot, 3, tol=1e-3)[0], 2 * np.sqrt(2) * (m + 1) - 2 * m, atol=1e-5)


@pytest.mark.long
def test_the_gradient_with_respect_to_the_field():
    mesh = tj.Mesh.grid([0, 1, 2], [-1, 1])

    def measured(p):
        field = lambda x, y: (-p[0] * y * x, x)
        problem = tj.Problem(mesh, orbit, 0, tj.Dirichlet(orbit), vector_potential=field, charge=p[1])
        return tj.solve(problem, 0.1, 2, tj.Polynomials(3), quadrature=5).current(0.7, 0.2)[0]

    both = jax.jit(jax.value_and_grad(measured))
    at = np.array([0.8, 1.1])
    differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_allclose(both(at)[1], differences, rtol=1e-6)


@pytest.mark.parametrize(
    "field, message",
    [
        (lambda x, y: x, "must return 2 component"),
        ([1, 2, 3], "has 3 component"),
        (lambda x, y: (1j * x, y), "is complex"),
        (lambda x, y: (jnp.sqrt(y), y), "vector potential is NaN"),
    ],
)
def test_a_wrong_field_is_named(field, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tj.solve(tj.Problem(SQUARE, orbit, vector_potential=field), 0.1, 1, tj.Polynomials(3))
