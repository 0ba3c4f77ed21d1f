"""Derivatives with respect to the place of a jump, a kink or a pole, and to the time of a switch."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import trefftz_jax as tj
from trefftz_jax.breaks.crossings import breaks_of
from trefftz_jax.breaks.formulas import Formula, FormulaScope
from trefftz_jax.problem import Function

LINE = tj.Mesh.grid([-5, 5])
REFUSAL = "no node follows"


def packet(x, centre, k=0.0):
    return jnp.exp(-((x - centre) ** 2) / 2 + 1j * k * x)


def slope(f, a, step=1e-5):
    return (f(a + step) - f(a - step)) / (2 * step)


def barrier(width):
    return tj.Problem(LINE, 0, lambda x: jnp.where((x > 0) & (x < width), 6.0, 0), tj.Open())


def through_a_barrier(width):
    """T(4) in closed form."""
    return 1 / (1 + 36 * np.sinh(np.sqrt(2) * width) ** 2 / (4 * 4 * 2))


def level_of_a_well(a, depth, wall):
    """The lowest, over the bottom of a well of the half width a between walls at ±wall."""

    def mismatch(energy):
        k, decay = np.sqrt(energy), np.sqrt(depth - energy)
        return k * np.sin(k * a) - decay * np.cos(k * a) / np.tanh(decay * (wall - a))

    return brentq(mismatch, 1e-9, min(depth - 1e-9, (np.pi / 2 / a) ** 2), xtol=1e-14)


def severe_places(f, low=-5.0, high=5.0):
    (found,) = breaks_of(Formula.of(Function(f, "x", "f"), FormulaScope(np.array([[low], [high]]))))
    return np.unique(found.points[found.is_jump | found.is_pole, 0].round(9))


@given(st.floats(-3, 3), st.floats(1e-5, 1))
def test_the_jumps_and_poles_of_a_formula_are_found_however_it_is_written(a, w):
    for f in (
        lambda x: jnp.where(abs(x - a) < w, 2.0, 0) + x**2,
        lambda x: ((x - a) ** 2 < w**2) * jnp.cosh(x),
        lambda x: jnp.sign(x - a + w) - jnp.heaviside(x - a - w, 0.5) + abs(x - 4),
    ):
        assert severe_places(f) == pytest.approx([a - w, a + w], abs=1e-8)
    assert severe_places(lambda x: abs(x - a) ** -0.5 + jnp.maximum(x - 4, 0)) == pytest.approx([a], abs=1e-8)
    assert not len(severe_places(lambda x: jnp.where(x > a, (x - a) ** 2, 0) + 1 / jnp.hypot(x, 1)))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.floor(x / 2 + 0.25).clip(-1, 1),
        lambda x: jnp.array([1.0, 2, 4])[jnp.searchsorted(jnp.array([-0.5, 1.5]), x)],
        lambda x: jnp.where(x[:, None] > jnp.array([-0.5, 1.5]), 1.0, 0).sum(-1),
        lambda x: 1.0 * abs(x[:, None] - jnp.array([-1.5, 0.5, 2.5])).argmin(-1),
        lambda x: jax.lax.fori_loop(0, 2, lambda j, v: v + (x > 2 * j - 0.5), 0 * x),
        lambda x: tj.Sampled([0, 1, 3, 2, 5, 4.0], [-9, -1, -1, 1, 1, 9])(x - 0.5),
    ],
)
def test_so_are_those_in_loops_sums_and_tables(f):
    assert severe_places(f) == pytest.approx([-0.5, 1.5], abs=1e-8)


def test_the_width_of_a_barrier():
    assert slope(through_a_barrier, 1.0) == pytest.approx(-0.49362, abs=1e-5)
    settings = tj.transmission(barrier(1.0), 4.0, return_settings=True)[1]

    def share(width):
        return tj.transmission(barrier(width), 4.0, **settings)

    both = jax.jit(jax.value_and_grad(share))
    for width in 1.0, 1.5:
        expected = through_a_barrier(width), slope(through_a_barrier, width)
        assert both(width) == pytest.approx(expected, rel=1e-7)
        assert share(width) == pytest.approx(expected[0], rel=1e-7)
    # The two jumps have changed places.
    assert np.isnan(both(-1.0)[0])
    assert pickle.loads(pickle.dumps(settings)) == settings


def test_the_width_and_the_depth_of_a_well_from_a_tolerance():
    def level(a):
        return tj.eigenstates(tj.Problem(LINE, 0, lambda x: jnp.where(abs(x) < a, -4 / a, 0)), 1)[0][0]

    def exact(a, wall=5):
        return level_of_a_well(a, 4 / a, wall) - 4 / a

    assert slope(lambda a: exact(a, 50), 1.0) == pytest.approx(2.269, abs=1e-3)
    assert jax.grad(level)(1.0) == pytest.approx(slope(exact, 1.0), rel=1e-6)


def test_the_place_of_a_pole():
    """A shift of all of V changes no level, so dE/da = 2⟨x⟩, which on 800 sines is 0.49605."""
    mesh = tj.Mesh.grid([-9, 9])

    def level(a):
        return tj.eigenstates(tj.Problem(mesh, 0, lambda x: x**2 - abs(x - a) ** -0.5), 1, tol=1e-5)[0][0]

    assert jax.grad(level)(0.4) == pytest.approx(0.49605, abs=2e-4)


def switched(time):
    return tj.Problem(tj.Mesh.grid([-10, 10]), lambda x: packet(x, 2), lambda x, t: x**2 + 3 * x * (t < time))


def classical_end(time, t1):
    """⟨x⟩ in that oscillator, whose centre is at −1.5 until the switch."""
    x, v = -1.5 + 3.5 * np.cos(2 * time), -7 * np.sin(2 * time)
    return x * np.cos(2 * (t1 - time)) + v / 2 * np.sin(2 * (t1 - time))


@pytest.mark.parametrize("solver", [None, pytest.param("direct", marks=pytest.mark.long)])
def test_the_time_of_a_switch_and_of_the_end(solver):
    settings = tj.solve(switched(0.7), 2.0, solver=solver).settings

    def position(time, t1):
        return tj.solve(switched(time), t1, save="final", **settings).expectation(lambda x: x)

    both = jax.jit(jax.value_and_grad(position, (0, 1)))
    for time, t1 in (0.7, 2.0), (0.8, 2.1):
        value, slopes = both(time, t1)
        expected = slope(lambda s: classical_end(s, t1), time), slope(lambda s: classical_end(time, s), t1)  # noqa: B023
        assert (value, *slopes) == pytest.approx((classical_end(time, t1), *expected), abs=1e-3)


def wire(width):
    """The barrier's edges along both axes move with the width."""
    mesh = tj.Mesh.grid([-8, 3, 6], [-2, 2]).with_regions(behind=lambda x, y: x > 3)

    def initial(x, y):
        return packet(x, -3.5, 3) * jnp.cos(np.pi * y / 4)

    def potential(x, y):
        return jnp.where((x > 0) & (x < width) & (y < width - 0.5), 8.0, 0)

    return tj.Problem(mesh, initial, potential, {"xmax": tj.Open()})


def measures(sol):
    step = sol.expectation(lambda x, y: 1.0 * (x > 2))
    own = sol.outflow("xmax"), sol.probability(region="behind"), sol.energy(), abs(sol(0.5, 0.2, 0.7))
    return jnp.stack([*own, step])


def test_jumps_across_the_axes_of_a_grid(tmp_path):
    settings = tj.solve(wire(1.0), 1.2, tol=3e-3).settings

    def found(width):
        return measures(tj.solve(wire(width), 1.2, **settings))

    def afresh(width):
        return np.asarray(measures(tj.solve(wire(width), 1.2, tol=2e-3)))

    values, slopes = jax.jit(lambda width: jax.jvp(found, (width,), (1.0,)))(1.2)
    assert values == pytest.approx(afresh(1.2), rel=3e-3)
    assert slopes == pytest.approx(slope(afresh, 1.2, 0.04), rel=0.02, abs=0.01)

    moved = tj.solve(wire(1.2), 1.2, **settings)
    moved.save(tmp_path / "moved.tj")
    assert measures(tj.load(tmp_path / "moved.tj")) == pytest.approx(np.asarray(values), rel=1e-7)


def test_a_run_whose_switch_has_moved_is_saved(tmp_path):
    moved = tj.solve(switched(0.8), 2.0, **tj.solve(switched(0.7), 2.0).settings)
    moved.save(tmp_path / "moved.tj")
    times = np.array([0.8, 0.9, 2.0])
    found = tj.load(tmp_path / "moved.tj").expectation(lambda x: x, times)
    assert found == pytest.approx(classical_end(0.8, times), abs=1e-3)


@pytest.mark.long
def test_an_outflow_on_cells():
    def passed(width):
        potential = barrier(width).potential
        problem = tj.Problem(tj.Mesh.grid([-12, 5]), lambda x: packet(x, -6, 3), potential, tj.Open())
        sol = tj.solve(problem, 1.5, tol=1e-5)
        return sol.outflow("xmax") + sol.expectation(lambda x: 1.0 * (x > 2))

    assert jax.grad(passed)(1.0) == pytest.approx(float(slope(passed, 1.0, 0.02)), rel=5e-3)


SQUARE = tj.Mesh.grid([-4, 4], [-4, 4])
WITH_REGION = tj.Mesh.grid([-5, 1, 5]).with_regions(heavy=lambda x: x > 1)


def blob(x, y):
    return packet(x, 0) * packet(y, 0)


@pytest.mark.parametrize(
    "problem",
    [
        lambda a: tj.Problem(SQUARE, blob, lambda x, y: 1.0 * (x**2 + y**2 < a**2)),
        lambda a: tj.Problem(SQUARE, blob, lambda x, y: 1.0 * (x > (a - 1) * y)),
        lambda a: tj.Problem(SQUARE, blob, lambda x, y: 1.0 * (x > jnp.where(y > 0, a, 1))),
        lambda a: tj.Problem(LINE, lambda x: packet(x, 0), lambda x, t: 1.0 * (x > a * t)),
        lambda a: tj.Problem(WITH_REGION, lambda x: packet(x, 0), lambda x, t: t * (x > a)),
    ],
    ids=["curved", "tilting", "parting", "moving", "on a region's edge"],
)
def test_a_jump_that_no_node_can_follow_is_refused(problem):
    with pytest.raises(ValueError, match=REFUSAL):
        jax.grad(lambda a: tj.solve(problem(a), 0.1, tol=3e-2).energy())(1.0)


def test_so_is_a_jump_in_a_measure():
    sol = tj.solve(switched(0.7), 1.0, tol=1e-2)
    with pytest.raises(ValueError, match=REFUSAL):
        jax.grad(lambda a: sol.expectation(lambda x: 1.0 * (x > a)))(1.0)


def test_under_jit_without_settings_a_jump_is_refused_and_a_kink_is_not():
    mesh = tj.Mesh.grid([-5, -1, 1, 5])

    @jax.jit
    @jax.grad
    def level(a, step):
        problem = tj.Problem(mesh, 0, lambda x: jnp.where(x > a, step + 2 * (x - a), 0))
        return tj.eigenstates(problem, 1, degree=12)[0][0]

    def plain(a):
        return tj.eigenstates(tj.Problem(mesh, 0, lambda x: 2 * jnp.maximum(x - a, 0)), 1)[0][0]

    assert level(1.0, 0.0) == pytest.approx(slope(plain, 1.0, 1e-3), rel=1e-4)
    with pytest.raises(Exception, match=REFUSAL):
        jax.block_until_ready(level(1.0, 3.0))


def test_a_jump_may_move_with_a_node_of_the_user_or_stay_while_others_move():
    mesh = tj.Mesh.grid([-5, 1, 5]).with_regions(right=lambda x: x > 1)

    def level(p):
        a, wall = p
        moved = mesh.with_points(jnp.stack([-wall, a, wall]))
        return tj.eigenstates(tj.Problem(moved, 0, lambda x: 3.0 * ((x > a) | (x < -1))), 1)[0][0]

    def exact(a, wall):
        return tj.eigenstates(
            tj.Problem(tj.Mesh.grid([-wall, wall]), 0, lambda x: 3.0 * ((x > a) | (x < -1))), 1
        )[0][0]

    expected = slope(lambda a: exact(a, 2.0), 1.0, 1e-4), slope(lambda wall: exact(1.0, wall), 2.0, 1e-4)
    assert jax.grad(level)(jnp.array([1.0, 2.0])) == pytest.approx(expected, rel=1e-5)
