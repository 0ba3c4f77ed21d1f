"""Curved walls and interfaces keep the method's order, through refinement, motion and files."""

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import jn_zeros
from waves import approx, plane_waves

import trefftz_jax as tj
from trefftz_jax.shapes import Disc, Ellipse, Polygon, Rectangle

ROOT = jn_zeros(0, 1)[0]
RADII = np.array([0, 0.3, 0.7, 0.95, 0.9999])
POINTS = RADII * np.cos(7 * RADII), RADII * np.sin(7 * RADII)


def drum(x, y):
    """J₀(ROOT r), as a mean of plane waves."""
    angles = np.pi * np.arange(16) / 16
    return sum(jnp.cos(ROOT * (x * np.cos(angle) + y * np.sin(angle))) for angle in angles) / 16


def test_the_discs_levels_fall_exponentially_with_the_degree():
    disc = tj.Problem(tj.Mesh.of(Disc(1)), 0)
    assert_allclose(tj.eigenstates(disc, 3)[0], [5.78318596, 14.68197064, 14.68197064], atol=6e-9)
    errors = [abs(tj.eigenstates(disc, 1, degree=p)[0][0] - ROOT**2) for p in (3, 5, 7)]
    assert (np.diff(np.log10(errors)) < -3).all()
    assert errors[-1] < 1e-9


@pytest.mark.long
def test_the_discs_mode_keeps_its_phase():
    sol = tj.solve(tj.Problem(tj.Mesh.of(Disc(1)), drum), 1.0, tol=1e-8)
    assert_allclose(sol(*POINTS, 1.0), drum(*POINTS) * np.exp(-1j * ROOT**2), atol=1e-8)


def test_a_fibres_mode():
    mesh = tj.Mesh.of(Rectangle((-40, 40), (-40, 40)), core=Disc(4.1))
    (level,), _ = tj.eigenstates(tj.paraxial(mesh, 0, 1.55, {"core": 1.4504}, 1.4447), 1)
    assert level == approx(-0.0106057, abs=5e-8)


def test_a_ring_around_a_flux():
    field = lambda x, y: (-0.3 * y / (x**2 + y**2), 0.3 * x / (x**2 + y**2))
    problem = tj.Problem(tj.Mesh.of(Disc(2) - Disc(1)), 0, vector_potential=field)
    assert_allclose(tj.eigenstates(problem, 3)[0], [9.79519024, 9.98118236, 10.53829516], atol=6e-9)


def test_a_corner_among_curves_is_graded():
    """Three quarters of a disc, whose lowest state is J(2/3) of the radius."""
    sector = Disc(1) - Polygon([(0, 0), (2, 0), (2, -2), (0, -2)])
    (level,), _ = tj.eigenstates(tj.Problem(tj.Mesh.of(sector), 0), 1)
    assert level == approx(3.3756106526936**2, rel=1e-5)


@pytest.mark.long
def test_boundary_data_on_an_ellipse_in_a_run_that_goes_on_with_other_cells():
    vectors = [[2.0, 1.0], [-1.0, 2.5]]
    exact, slope = plane_waves(vectors, np.array([1, 0.5j]))

    def outward(x, y, t):
        return (x / 4 * slope(0)(x, y, t) + y * slope(1)(x, y, t)) / jnp.hypot(x / 4, y)

    mesh, basis = tj.Mesh.of(Ellipse(2, 1)), tj.PlaneWaves(wavevectors=vectors)
    first = tj.solve(tj.Problem(mesh, exact, 0, tj.Dirichlet(exact)), 0.1, 1, basis)
    later = tj.solve(tj.Problem(mesh.refine(), first, 0, tj.Neumann(outward)), 0.2, 1, basis)
    assert_allclose(later(*POINTS, 0.2), exact(*POINTS, 0.2), atol=1e-7)


@pytest.mark.long
def test_the_radius_has_a_derivative():
    disc = tj.Mesh.of(Disc(1))

    def phase(radius):
        mesh = disc.with_points(radius * disc.points)
        problem = tj.Problem(mesh, lambda x, y: drum(x / radius, y / radius))
        return jnp.angle(tj.solve(problem, 0.1, 2, tj.Polynomials(6), quadrature=8)(0.1, 0.2, 0.1))

    assert jax.jit(jax.jacfwd(phase))(1.0) == approx(0.2 * ROOT**2, rel=1e-2)


@pytest.mark.long
def test_files_keep_the_curves(tmp_path):
    potential = lambda x, y: x * y + x
    sol = tj.solve(tj.Problem(tj.Mesh.of(Disc(1)), drum, potential), 0.01, 1, tj.Polynomials(6))
    sol.save(tmp_path / "disc")
    loaded = tj.load(tmp_path / "disc")
    assert_allclose(loaded(*POINTS, 0.01), sol(*POINTS, 0.01), atol=1e-12)
    assert_allclose(loaded.problem.potential(*POINTS), potential(*POINTS), atol=1e-6)
    assert loaded.energy() == approx(sol.energy(), rel=1e-7)

    sol.to_vtk(tmp_path / "disc.pvd", times=[0.01])
    written = meshio.read(next(tmp_path.rglob("*.vtu")))
    radii = np.linalg.norm(written.points, axis=1)
    assert radii.max() == approx(1, abs=1e-9)
    assert len(np.unique(written.points[radii > 1 - 1e-9].round(8), axis=0)) > 24


@pytest.mark.long
def test_a_packet_leaves_a_round_cavity_through_its_lead():
    cavity = Disc(1) | Rectangle((0, 2), (-0.4, 0.4))
    packet = lambda x, y: jnp.exp(-30 * (x**2 + y**2) + 6j * x)
    problem = tj.Problem(tj.Mesh.of(cavity), packet, 0, {"xmax": tj.Open()})
    sol = tj.solve(problem, 0.15, tol=1e-1)
    left = sol.outflow("xmax") / sol.probability(t=0)
    assert left > 0.05
    assert left + sol.probability() / sol.probability(t=0) == approx(1, abs=2e-2)
