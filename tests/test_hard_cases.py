"""Cases that are easy to get wrong: outgrown settings, short pulses, and misleading errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from devices import diode
from waves import approx, free_packet

import trefftz_jax as tj
from trefftz_jax.shapes import Rectangle

LINE = tj.Mesh.grid([-10, 10])


def test_settings_of_a_transmission_at_a_far_higher_energy():
    barrier = tj.Problem(tj.Mesh.grid([-2, 3]), 0, lambda x: jnp.where((x > 0) & (x < 1), 6.0, 0), tj.Open())
    share, settings = tj.transmission(barrier, 4.0, return_settings=True)
    batch = jax.vmap(lambda energy: tj.transmission(barrier, energy, **settings))(jnp.array([4, 4e3]))
    assert batch[0] == approx(share, rel=1e-8) and np.isnan(batch[1])
    with pytest.warns(tj.ResolutionWarning, match="other energies"):
        tj.transmission(barrier, 4000.0, **settings)


def test_settings_of_levels_for_a_far_stiffer_well_and_for_nan(tmp_path):
    well = lambda stiffness: tj.Problem(LINE, 0, lambda x: stiffness * x**2)
    tj.eigenstates(well(1.0), 1)[1][0].save(tmp_path / "state")
    settings = tj.load(tmp_path / "state").settings
    level = lambda stiffness: tj.eigenstates(well(stiffness), 1, **settings)[0][0]
    levels = jax.vmap(level)(jnp.array([1.0, np.nan, 4.0, 1e8]))
    assert levels[::2] == approx([1, 2], rel=1e-8) and np.isnan(levels[1::2]).all()
    with pytest.warns(tj.ResolutionWarning, match="another problem"):
        level(1e8)


def test_settings_of_a_resonance_for_far_higher_barriers():
    settings = tj.resonances(diode(), 0.07, tol=1e-4)[1][0].settings
    with pytest.warns(tj.ResolutionWarning, match="another problem"):
        tj.resonances(diode(bias=8.0), -3.9, **settings)


def kicked(pulse):
    return tj.Problem(LINE, free_packet, lambda x, t: x**2 + x * pulse(t))


def gaussian(width):
    return lambda t: jnp.exp(-(((t - 0.4321) / width) ** 2)) / (width * np.sqrt(np.pi))


KICK = -np.sin(2 * (1 - 0.4321))


@pytest.mark.parametrize(
    "pulse", [gaussian(1e-6), lambda t: jnp.where((t > 0.4321) & (t < 0.432101), 1e6, 0)]
)
def test_a_pulse_of_a_millionth_of_the_run_gives_its_kick(pulse):
    assert tj.solve(kicked(pulse), 1.0).expectation(lambda x: x) == approx(KICK, abs=1e-4)


@pytest.mark.long
def test_the_gradient_with_respect_to_the_strength_of_a_short_pulse():
    mean = lambda s: tj.solve(kicked(lambda t: s * gaussian(1e-3)(t)), 1.0, tol=1e-6).expectation(lambda x: x)
    assert jax.grad(mean)(1.0) == approx(KICK, abs=1e-5)


@pytest.mark.long
def test_open_sides_that_a_screen_cuts():
    screen = Rectangle((1, 1.25), (-4, 4)) - Rectangle((0, 2), (-0.5, 0.5))
    mesh = tj.Mesh.of(Rectangle((-3, 3), (-3, 3)) - screen)
    sides = dict.fromkeys(("xmin", "xmax", "ymin", "ymax"), tj.Open())
    exact = lambda x, y, t=0.0: free_packet(x, t, x0=-1, width=0.5) * free_packet(y, t, width=0.5)
    solution = tj.solve(tj.Problem(mesh, exact, 0, sides), 0.02, 2, tj.Polynomials(8))
    assert solution.error(exact).relative < 0.05


def test_single_precision_under_jit_over_several_chunks():
    mesh = tj.Mesh.grid(*[np.linspace(-3, 3, 7)] * 2, simplices=True)

    def probability(potential):
        problem = tj.Problem(mesh, lambda x, y: jnp.exp(-(x**2) - y**2), potential)
        return tj.solve(problem, 0.1, 9, tj.PlaneWaves(2), precision="single").probability()

    assert jax.jit(probability)(1.0) == approx(np.pi / 2, rel=0.05)


def test_an_absurd_quadrature_is_refused_at_once():
    with pytest.raises(ValueError, match="quadrature order.*limit"):
        tj.solve(tj.Problem(LINE, free_packet), 0.1, 2, tj.Polynomials(4), quadrature=10**6)


@pytest.mark.parametrize("solver", [None, "direct"])
def test_nan_from_the_vector_potential_is_blamed_on_it(solver):
    with pytest.raises(ValueError, match="vector potential is NaN"):
        tj.solve(tj.Problem(LINE, free_packet, vector_potential=lambda x: (jnp.sqrt(x),)), 0.1, solver=solver)


def test_a_core_as_steep_as_lennard_jones():
    initial = lambda r: jnp.exp(-(((r - 1.25) / 0.06) ** 2))
    problem = tj.Problem(tj.Mesh.grid([0, 8]), initial, lambda r: 5000 * (r**-12 - 2 * r**-6))
    assert tj.eigenstates(problem, 1)[0][0] == approx(-4586.179779, abs=1e-5)
    assert tj.solve(problem, 0.02, tol=1e-6).expectation(lambda r: r) == approx(1.0870228, abs=1e-6)


THIN_WALLS = {
    "square": lambda x: jnp.where((x > 0.31) & (x < 0.314), 500.0, 0),
    "smooth": lambda x: 2000 / np.sqrt(np.pi) * jnp.exp(-(((x - 0.31) / 0.001) ** 2)),
}


@pytest.mark.parametrize("wall, simplices", [("square", False), ("square", True), ("smooth", False)])
def test_a_wall_between_the_points_of_the_scan_acts_as_it_does_in_1d(wall, simplices):
    along, packet = THIN_WALLS[wall], lambda x: free_packet(x, x0=-3, k=3)
    line = tj.Problem(LINE, packet, along)
    mesh = tj.Mesh.grid([-10, 10], [0, np.pi], simplices=simplices)
    channel = tj.Problem(mesh, lambda x, y: packet(x) * jnp.sin(y), lambda x, y: along(x))
    passed = tj.solve(line, 0.8, tol=1e-3).expectation(lambda x: x)
    assert tj.solve(channel, 0.8, tol=1e-2).expectation(lambda x, y: x) == approx(passed, abs=0.01)
    if not simplices:
        level = tj.eigenstates(line, 1)[0] + 1
        assert tj.eigenstates(channel, 1, tol=1e-3)[0] == approx(level, abs=1e-5)


def test_a_spot_between_the_points_of_the_scan_shifts_the_level():
    spot = lambda x, y: 1e3 * jnp.exp(-((x - 0.31) ** 2 + (y - 0.2) ** 2) / 0.002**2)
    (level,), _ = tj.eigenstates(tj.Problem(tj.Mesh.grid([-10, 10], [-10, 10]), 0, spot), 1, tol=1e-3)
    first_order = 1e3 * np.pi * 0.002**2 * (np.cos(0.031 * np.pi / 2) * np.cos(0.02 * np.pi / 2)) ** 2 / 100
    assert level - np.pi**2 / 200 == approx(first_order, rel=0.03)


def test_such_a_wall_on_triangles_is_named():
    mesh = tj.Mesh.grid([-10, 10], [0, np.pi], simplices=True)
    with pytest.raises(tj.ResolutionWarning, match=r"feature at \(0.31.*Make it a region"):
        tj.eigenstates(tj.Problem(mesh, 0, lambda x, y: THIN_WALLS["square"](x)), 1)
