"""V(x, t), sources and the nonlinear term, with given steps and basis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from waves import approx, free_packet, source_for

import trefftz_jax as tj

BASIS = tj.Polynomials(10)
LINE = tj.Mesh.grid(np.linspace(-9, 9, 25))


def falling(x, t=0.0):
    """A packet in V = −2tx, by Avron and Herbst's formula."""
    return free_packet(x - 2 * t**3 / 3, t) * jnp.exp(1j * (x * t**2 - t**5 / 5))


def ramp(x, t):
    return -2 * t * x


def test_what_counts_as_a_function_of_time():
    def is_timed(potential):
        return "of time" in repr(tj.Problem(LINE, 1.0, potential))

    table = tj.Sampled(np.ones((3, 2)), [-9, 0, 9], [0, 1])
    assert all(map(is_timed, [ramp, jax.jit(ramp), Partial(lambda c, x, t: c * t, 2.0), table]))
    assert not any(
        map(is_timed, [lambda x, k=3: k * x, lambda *x: x[0], np.sin, jnp.sin, Partial(ramp, 1.0)])
    )
    with pytest.raises(TypeError, match=r"potential\(x\) failed"):
        tj.Problem(LINE, 1.0, lambda x, y, t: x)


def test_the_order_of_convergence_is_half_the_degree():
    def error(cells):
        mesh = tj.Mesh.grid(np.linspace(-1, 1, cells + 1))
        problem = tj.Problem(mesh, falling, ramp, tj.Dirichlet(falling))
        return tj.solve(problem, 1.0, 4 * cells, tj.Polynomials(6)).error(falling)

    coarse, fine = error(4), error(8)
    assert np.log2(coarse.dg / fine.dg) > 2.9 and np.log2(coarse.l2 / fine.l2) > 3.5 and fine.l2 < 1e-6


@pytest.mark.long
def test_a_potential_that_only_pretends_to_change_gives_the_static_answer():
    problem = tj.Problem(LINE, falling, lambda x: x**2 - 0.1j)
    static = tj.solve(problem, 0.5, 10, BASIS)
    timed = tj.solve(problem.replace(potential=lambda x, t: x**2 - 0.1j + 0 * t), 0.5, 10, BASIS)
    x = np.linspace(-3, 3, 8)
    assert_allclose(timed(x, 0.31), static(x, 0.31), atol=1e-10)
    assert_allclose([timed.residual, timed.energy()], [static.residual, static.energy()], rtol=1e-6)
    assert timed.unknowns == static.unknowns


@pytest.mark.long
def test_a_field_over_a_wide_domain_a_record_and_a_continued_run():
    """V changes by 36 across the domain, which is 3.6 radians in a slab."""
    problem = tj.Problem(LINE, falling, ramp, tj.Dirichlet(falling))
    first = tj.solve(problem, 0.6, 12, BASIS, save="final", record=lambda s: s.energy())
    finer = problem.replace(mesh=tj.Mesh.grid(np.linspace(-9, 9, 30)), initial=first)
    later = tj.solve(finer, 1.0, np.array([0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 1.0]), BASIS)
    assert first.error(falling).relative < 1e-5 and later.error(falling).relative < 1e-4
    t = first.times
    assert_allclose(first.series, 0.5 + t**4 - 2 * t * 2 * t**3 / 3, atol=1e-5)
    assert later.current(0.7) == approx(
        (2 * falling(0.7, 1.0).conj() * jax.jacfwd(falling)(0.7, 1.0)).imag, rel=1e-3
    )


def test_a_uniform_change_is_only_a_phase_however_large():
    problem = tj.Problem(LINE, falling, lambda x, t: 3000 * t**2 + 0 * x)
    solution = tj.solve(problem, 0.5, 10, BASIS)
    assert solution.error(lambda x, t: free_packet(x, t) * jnp.exp(-1000j * t**3)).l2_at(0.33) < 1e-5


@pytest.mark.long
def test_all_terms_with_every_kind_of_side_and_two_masses():
    """ψ is even about the jump of the mass, so its flux is continuous there."""

    def psi(x, y, t=0.0):
        return jnp.cos(x - 0.5) * (1 + 0.3 * jnp.sin(2 * np.pi * y / 3)) * jnp.exp(-1j * t) * (1 + t / 2)

    def potential(x, y, t):
        return x * jnp.sin(3 * t) + jnp.cos(2 * np.pi * y / 3)

    def slope(x, y, t):
        return -jnp.tan(x - 0.5) * psi(x, y, t)

    left, right = source_for(psi, potential, 0.7, 1.0), source_for(psi, lambda *x: 2.0, 0.0, 0.5)
    mesh = tj.Mesh.grid([0, 0.5, 1], [0, 1, 2, 3], periodic="y").with_regions(left=lambda x, y: x < 0.5)
    problem = tj.Problem(
        mesh,
        psi,
        {"left": potential, "default": 2.0},
        {
            "xmin": tj.Neumann(lambda x, y, t: -slope(x, y, t)),
            "xmax": tj.Robin(2.0, lambda x, y, t: slope(x, y, t) - 2j * psi(x, y, t)),
        },
        mass={"left": 0.5, "default": 1.0},
        source=lambda x, y, t: jnp.where(x < 0.5, left(x, y, t), right(x, y, t)),
        nonlinearity={"left": 0.7},
    )
    assert tj.solve(problem, 0.3, 6, tj.Polynomials(7)).error(psi).relative < 1e-5


def test_what_leaves_through_open_ends_is_counted():
    mesh = tj.Mesh.grid(np.linspace(-6, 6, 17))
    problem = tj.Problem(
        mesh, lambda x: free_packet(x, k=2.0), lambda x, t: jnp.exp(-(x**2)) * jnp.sin(3 * t), tj.Open()
    )
    solution = tj.solve(problem, 2.0, 60, BASIS)
    left = solution.outflow("xmin") + solution.outflow("xmax")
    assert left > 1 and left + solution.probability() == approx(np.sqrt(np.pi), abs=1e-5)


@pytest.mark.long
def test_in_3d_on_a_carrier_with_the_iterative_solver_and_in_single_precision():
    def psi(x, y, z, t=0.0):
        return jnp.exp(1j * (3 * x + y * t - 9 * t - t**3 / 3))

    problem = tj.Problem(
        tj.Mesh.grid([0, 0.5, 1], [0, 1], [0, 1]),
        psi,
        lambda x, y, z, t: -y + 0 * t,
        tj.Dirichlet(psi),
        source=lambda x, y, z, t: 0 * t,
    )
    basis = tj.Polynomials(3, carrier=[3, 0, 0])
    solution = tj.solve(problem, 0.2, 4, basis, solver="iterative", precision="single")
    assert solution.error(psi).relative < 1e-4


@pytest.mark.filterwarnings("ignore::trefftz_jax.PotentialWarning")
def test_rounds_that_do_not_settle_and_a_switch_within_a_slab_are_reported():
    with pytest.warns(tj.ConvergenceWarning, match="shorter steps"):
        assert tj.solve(tj.Problem(LINE, falling, nonlinearity=1e3), 0.5, 10, BASIS).status.raised == [
            "unconverged"
        ]
    for potential in (
        (lambda x, t: 5.0 * x * (t > 0.23) / 9),
        (lambda x, t: 200 * jnp.exp(-(((t - 0.2212) / 2e-4) ** 2))),
    ):
        with pytest.warns(tj.ResolutionWarning, match="switch within a slab"):
            tj.solve(tj.Problem(LINE, falling, potential), 0.5, 10, BASIS)


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda p: tj.solve(p, 1.0, 4, tj.PlaneWaves(2)),
            "PlaneWaves does not support a potential that depends",
        ),
        (
            lambda p: tj.tune(p, 1.0, 4, tj.Polynomials(4)),
            "given basis does not support a potential that depends",
        ),
        (lambda p: tj.eigenstates(p, 1), "depends on time"),
        (lambda p: tj.eigenstates(p.replace(potential=0, nonlinearity=1), 1), "nonlinearity"),
        (lambda p: p.replace(nonlinearity={"core": 1.0}), "core"),
        (
            lambda p: tj.solve(p.replace(source=lambda x, t: jnp.sqrt(0.5 - t)), 1.0, 4, BASIS),
            "source is NaN",
        ),
        (
            lambda p: tj.solve(p.replace(potential=lambda x, t: jnp.sqrt(0.9 - t)), 1.0),
            "NaN or infinite at t = 0.9",
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(tj.Problem(LINE, falling, ramp))


def small(p, steps=4):
    """Every new parameter, and some old ones, on a few cells."""
    mesh = tj.Mesh.grid(np.linspace(-1, 1, 8))
    problem = tj.Problem(
        mesh,
        lambda x: jnp.cos(np.pi * x / 2),
        lambda x, t: p[0] * x * jnp.sin(p[1] * t),
        source=lambda x, t: p[2] * t * (1 - x**2),
        nonlinearity=p[3],
        mass=p[4],
    )
    return tj.solve(problem, p[5], steps, tj.Polynomials(4), quadrature=6, save="final")


@pytest.mark.long
def test_gradients_against_differences_and_a_failure_under_jit():
    def measured(p):
        solution = small(p)
        value = (
            solution.overlap(lambda x: jnp.sin(p[6] * x)).imag
            + solution.fourier(p[7]).real
            + solution.energy()
        )
        return value, solution.status

    both = jax.jit(jax.value_and_grad(measured, has_aux=True))
    at = np.array([6.0, 3.0, 0.8, 1.5, 0.5, 0.3, 3.0, 1.2])
    (_, status), gradient = both(at)
    differences = [(both(at + step)[0][0] - both(at - step)[0][0]) / 2e-5 for step in 1e-5 * np.eye(len(at))]
    assert status.ok
    assert_allclose(gradient, differences, rtol=1e-6)
    at[3] = 1e4
    assert both(at)[0][1].unconverged


@pytest.mark.long
def test_what_a_gradient_keeps_of_the_march_grows_far_more_slowly_than_the_steps():
    def kept_bytes(steps):
        pullback = jax.eval_shape(lambda p: jax.vjp(lambda p: small(p, steps).residual, p)[1], np.ones(6))
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(pullback))

    assert kept_bytes(100_000) < 5 * kept_bytes(5_000)


@pytest.mark.long
def test_a_saved_solution_keeps_its_potential_its_terms_and_its_labels(tmp_path):
    mesh = LINE.with_regions(core=lambda x: abs(x) < 3)
    potential = {"core": lambda x, t: t * jnp.cos(np.pi * x / 6) ** 2}
    problem = tj.Problem(
        mesh,
        falling,
        potential,
        nonlinearity=-1,
        source=lambda x, t: falling(x, t) / 9,
        labels={"t": "t (fs)"},
    )
    solution = tj.solve(problem, 0.5, 10, BASIS, save=[0.12])
    solution.save(tmp_path / "run")
    tj.load(tmp_path / "run").save(tmp_path / "again")
    loaded = tj.load(tmp_path / "again")
    x = np.linspace(-4, 4, 7)
    assert_allclose(loaded(x, 0.12), solution(x, 0.12), atol=1e-13)
    assert_allclose(loaded.energy([0.12, 0.5]), solution.energy([0.12, 0.5]), rtol=1e-10)
    assert loaded.plot(t=0.12).get_title() == "t = 0.12 fs"
    later = [tj.solve(problem.replace(initial=start), 0.6, 2, BASIS)(x) for start in (solution, loaded)]
    assert_allclose(*later, atol=1e-12)
    with pytest.raises(ValueError, match="known only where ψ was kept"):
        tj.solve(loaded.problem.replace(initial=loaded, source=None), 0.6)
    with pytest.warns(tj.TrefftzWarning, match="had a (source|nonlinearity)"):
        tj.Problem(mesh, loaded, potential)
