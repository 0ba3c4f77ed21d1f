"""Several components on a grid: reference values, closed forms, conservation, symmetries and the order."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from waves import approx, distance, free_packet

import trefftz_jax as tj
from trefftz_jax.grid import Grid, matrices

SX, SY, SZ = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.array([[1, 0], [0, -1]])
SQUARE = tj.Mesh.grid([-9, 9], [-9, 9])
LINE = tj.Mesh.grid([-12, 12])


def bowl(x, y):
    return (x**2 + y**2) / 2


def cone(slope=1.0, coupling=0.5, mass=1.0):
    off = lambda x, y: coupling * y
    potential = [[lambda x, y: bowl(x, y) + slope * x, off], [off, lambda x, y: bowl(x, y) - slope * x]]
    return tj.Problem(SQUARE, [lambda x, y: jnp.exp(-bowl(x - 1, y)), 0], potential, mass=mass, components=2)


def rashba(strength=0.5, **more):
    arguments = dict(initial=[lambda x, y: jnp.exp(-bowl(x, y)), 0], potential=bowl, mass=1)
    spin_orbit = [-strength * SY, strength * SX]
    return tj.Problem(SQUARE, **arguments | more, components=("up", "down"), spin_orbit=spin_orbit)


@cache
def through_the_cone():
    return tj.solve(cone(), 5)


def test_tullys_single_crossing():
    surface = lambda x: 0.01 * jnp.sign(x) * (1 - jnp.exp(-1.6 * abs(x)))
    coupling = lambda x: 0.005 * jnp.exp(-(x**2))
    problem = tj.Problem(
        tj.Mesh.grid([-30, 30]),
        [lambda x: jnp.exp(-((x + 8) ** 2) + 20j * x), 0],
        [[surface, coupling], [coupling, lambda x: -surface(x)]],
        mass=2000,
        components=2,
    )
    sol = tj.solve(problem, 1600)
    assert sol.populations() / sol.probability() == approx([0.492344, 0.507656], abs=2e-5)
    # Beyond the crossing the first component is the upper surface.
    assert sol.populations(adiabatic=True) == approx(sol.populations()[::-1], abs=1e-6)


def test_a_conical_intersection():
    sol = through_the_cone()
    assert sol[0].probability() / sol.probability() == approx(0.883179, abs=2e-5)
    assert sol.probability([0, 2.2, 5]) == approx([np.pi] * 3, rel=1e-5)
    assert sol.energy([0, 2.2, 5]) == approx([2.5] * 3, rel=1e-5)


def test_the_adiabatic_populations_at_the_start():
    """The first component has the share cos²(θ/2) of the upper surface, where θ is the angle of (x, y/2)."""
    nodes, weights = np.polynomial.legendre.leggauss(80)
    r, angle = 4 * (nodes[:, None] + 1), 2 * np.pi * (np.arange(400) + 0.5) / 400
    x, y = r * np.cos(angle), r * np.sin(angle)
    upper = 4 * weights @ (r * np.exp(-2 * bowl(x - 1, y)) * (1 + x / np.hypot(x, y / 2))).mean(1) * np.pi
    assert through_the_cone().populations(0, adiabatic=True) == approx([np.pi - upper, upper], abs=1e-4)


def test_the_measures_of_the_whole_are_made_of_the_components():
    sol, t = through_the_cone(), np.array([1.3, 5.0])
    first, second = sol
    x, y = np.array([[0.3], [-1.0], [0.7]]), 0.4
    assert sol(x, y, t) == approx(np.stack([first(x, y, t), second(x, y, t)], -1), abs=1e-13)
    assert sol.current(x, y, t) == approx(first.current(x, y, t) + second.current(x, y, t), abs=1e-13)
    assert sol.fourier(x, y, t)[..., 1] == approx(second.fourier(x, y, t), abs=1e-13)
    assert sol.overlap(sol) == approx(sol.probability(), rel=1e-6)
    assert sol.overlap([first, 0]) == approx(first.probability(), rel=1e-6)
    polarisation = sol.populations(t) @ np.array([1, -1]) / sol.probability(t)
    assert sol.expectation([1, -1], t) == approx(polarisation, abs=1e-6)


def test_a_soliton_that_passes_from_one_component_to_the_other():
    soliton = lambda x, t=0.0: jnp.exp(1j * x) / jnp.cosh(x - 2 * t)
    problem = tj.Problem(tj.Mesh.grid([-25, 25]), [soliton, 0], SX, nonlinearity=-2, components=2)
    sol = tj.solve(problem, 2)
    exact = [lambda x, t: jnp.cos(t) * soliton(x, t), lambda x, t: -1j * jnp.sin(t) * soliton(x, t)]
    assert sol.error(exact).relative < 1e-4 and sol.energy([0.7, 2]) == approx([2 / 3] * 2, rel=1e-5)
    saturable = problem.replace(nonlinearity=tj.Nonlinear(lambda density: -2 * density))
    assert tj.solve(saturable, 2, **sol.settings).error(exact).relative < 1e-4


def test_a_matrix_of_g_acts_by_its_rows_and_each_component_has_its_own_mass_and_source():
    """Plane waves only turn their phases, and the uniform third component grows at the rate of its source."""
    g = np.array([[1.0, 2.0, 0.0], [-3.0, 0.5, 0.0], [0.0, 0.0, 0.0]])
    problem = tj.Problem(
        tj.Mesh.grid([0, 2 * np.pi], periodic="x"),
        [lambda x: jnp.exp(2j * x), lambda x: 0.5 * jnp.exp(-1j * x), 0],
        mass=[1, 4, 1],
        nonlinearity=g,
        source=[0, 0, lambda x, t: 1j + 0 * x],
        components=3,
    )
    rates = np.array([2, 1 / 8, 0]) + g @ [1, 0.25, 0]
    exact = np.array([np.exp(2j * 0.3), 0.5 * np.exp(-0.3j), 1.5]) * np.exp(-1.5j * rates)
    assert tj.solve(problem, 1.5, tol=1e-7)(0.3) == approx(exact, abs=1e-6)


def test_a_spin_in_a_rashba_dot():
    sol = tj.solve(rashba(), 2)
    assert sol["up"].probability() / sol.probability() == approx(0.578583, abs=1e-5)
    assert sol.energy([0, 1.1, 2]) == approx([1, 1, 1], rel=1e-5)


@pytest.mark.parametrize("strength, t1", [(0.8, 1.5), (7.0, 1.2)])
def test_a_spin_precesses_on_its_way_out_of_a_wire(strength, t1):
    """With a = 1, exp(−iMx/2) takes the term Mp out. The stronger term needs the other kind of layer."""
    packet = lambda x, t=0.0: free_packet(x, t, k=2.5) * jnp.exp(0.25j * strength**2 * t)
    turned = [lambda x, t=0.0, f=f: f(strength * x / 2) * packet(x, t) for f in (jnp.cos, jnp.sin)]
    problem = tj.Problem(tj.Mesh.grid([-7, 6]), turned, 0, tj.Open(), components=2, spin_orbit=strength * SY)
    sol = tj.solve(problem, t1)
    assert sol.error(turned).l2 < 1e-4 * sol.probability(0) ** 0.5
    assert sol.probability() + sol.outflow("xmin") + sol.outflow("xmax") == approx(np.pi**0.5, rel=1e-4)
    assert sol[0].outflow("xmax") + sol[1].outflow("xmax") == approx(sol.outflow("xmax"), rel=1e-12)
    scalar, slope = jax.jvp(lambda x: packet(x, 0.6), (3.0,), (1.0,))
    assert sol.current(3.0, 0.6) == approx(2 * (scalar.conj() * slope).imag, rel=1e-3)


def by_sines(potential, initial, t1, length=24.0, count=400):
    """ψ of a static problem with a = 1 between walls, from its levels: x, and ψ (components, x)."""
    x = length * (np.arange(count) + 0.5) / count - length / 2
    k = np.pi / length * np.arange(1, count + 1)
    sines = np.sin(np.outer(x + length / 2, k))
    sines /= np.linalg.norm(sines, axis=0)
    matrix = np.block([[np.diag(entry(x) + 0 * x) for entry in row] for row in potential])
    levels, states = np.linalg.eigh(matrix + np.kron(np.eye(len(initial)), sines * k**2 @ sines.T))
    start = np.concatenate([own(x) + 0 * x for own in initial])
    return x, (states @ (np.exp(-1j * levels * t1) * (states.conj().T @ start))).reshape(len(initial), -1)


def test_a_coupling_whose_recoil_is_far_beyond_the_initial_waves():
    """The detuning makes up for the recoil energy, so the transfer is resonant."""
    raman = lambda x, sign=1: 0.8 * np.exp(-(x**2) / 8 + sign * 16j * x)
    potential = [[lambda x: 0 * x, lambda x: raman(x, -1)], [raman, lambda x: 0 * x - 256]]
    initial = [lambda x: np.exp(-(x**2) / 2), lambda x: 0 * x]
    x, exact = by_sines(potential, initial, 0.15, count=250)
    sol = tj.solve(tj.Problem(LINE, initial, potential, components=2), 0.15)
    assert np.linalg.norm(exact[1]) > 0.05 * np.linalg.norm(exact) and distance(sol(x).T, exact) < 1e-4


def test_a_coupling_on_a_region_beside_a_hard_wall_for_one_component():
    """The wall holds the second component in x < 2. So its ground state there is coupled to nothing else."""
    mesh = tj.Mesh.grid([0, 2, 5]).with_regions(wall=lambda x: x > 2)
    inside = lambda x: jnp.where(x < 2, jnp.sin(np.pi * x / 2), 0)
    potential = {"wall": [[0, 0.3], [0.3, 1e12]], "default": [0, 1]}
    sol = tj.solve(tj.Problem(mesh, [0, inside], potential, components=2), 1, tol=1e-3)
    exact = [0, lambda x, t: inside(x) * jnp.exp(-1j * (1 + np.pi**2 / 4) * t)]
    assert sol.error(exact).relative < 1e-3 and sol.populations(region="wall") == approx([0, 0], abs=1e-6)


@pytest.mark.parametrize("scheme, order", [("Strang", 2), ("Richardson", 4), ("Blanes-Moan", 4)])
def test_the_order_in_time(scheme, order):
    grid = replace(through_the_cone().basis, scheme=scheme, calibration=Grid.calibration)
    x = np.linspace(-3, 3, 9)
    coarse, middle, fine = (tj.solve(cone(), 2, n, grid, save="final")(x, x[:, None]) for n in (16, 32, 64))
    assert np.log2(distance(coarse, middle) / distance(middle, fine)) == approx(order, abs=0.3)


def test_a_gauge_that_changes_only_turns_the_phase():
    chi = lambda x, y, t: jnp.sin(2 * t) * (0.5 * x + 0.2 * x * y)
    plain = rashba(vector_potential=lambda x, y: (-0.3 * y, 0.3 * x), charge=-2)
    gauged = plain.replace(
        vector_potential=lambda x, y, t: (
            -0.3 * y + jnp.sin(2 * t) * (0.5 + 0.2 * y),
            0.3 * x + jnp.sin(2 * t) * 0.2 * x,
        ),
        potential=lambda x, y, t: bowl(x, y) + 2 * 2 * jnp.cos(2 * t) * (0.5 * x + 0.2 * x * y),
    )
    first, second = (tj.solve(problem, 0.6, tol=3e-4) for problem in (plain, gauged))
    x, y = np.linspace(-3, 3, 9), np.linspace(-2, 2, 7)[:, None]
    for t in 0.31, 0.6:
        assert distance(second(x, y, t), first(x, y, t) * np.exp(-2j * chi(x, y, t))[..., None]) < 6e-4
        assert distance(second.current(x, y, t), first.current(x, y, t)) < 3e-3


def test_a_run_backward_undoes_the_run_forward():
    pulse = lambda x, t, sign=1: jnp.exp(sign * 1j * (3 * t + x) - x**2 / 4)
    problem = tj.Problem(
        LINE,
        [free_packet, 0],
        [[lambda x: x**2, pulse], [lambda x, t: pulse(x, t, -1), lambda x: x**2 + 2]],
        mass=[0.5, 0.8],
        nonlinearity=[[1, 2], [2, -1]],
        vector_potential=lambda x, t: jnp.sin(2 * t) + 0 * x,
        components=2,
        spin_orbit=0.6 * SY + 0.2 * SZ,
    )
    there = tj.solve(problem, 1, tol=1e-6)
    back = tj.solve(problem.replace(initial=there), 0, tol=1e-6)
    assert there.populations()[1] > 0.1 and back.error([lambda x, t: free_packet(x), 0]).relative < 3e-6
    assert back[1](0.3, 0.4) == approx(there(0.3, 0.4)[1], abs=1e-5)
    with pytest.raises(ValueError, match="potential that absorbs"):
        tj.solve(problem.replace(potential=[[0, 1], [0, 0]]), -1)


def test_a_run_goes_on_with_its_records_and_one_component_can_go_on_alone():
    problem = tj.Problem(LINE, [free_packet, 0], SX, components=("a", "b"))
    record = lambda s: s.populations()
    first = tj.solve(problem, 0.3, record=record)
    second = tj.solve(problem.replace(initial=first), 0.7, record=record, save="final")
    assert second.series[:, 0] == approx(np.pi**0.5 * np.cos(second.times) ** 2, abs=1e-4)
    alone = tj.solve(tj.Problem(LINE, first["b"], vector_potential=0.0), 0.7)
    assert alone.error(lambda x, t: -1j * np.sin(0.3) * free_packet(x, t)).relative < 2e-4
    swapped = tj.Problem(LINE, [first["b"], 0], components=2)
    assert tj.solve(swapped, 0.1)[0](0.5) == approx(-1j * np.sin(0.3) * free_packet(0.5, 0.4), abs=1e-4)


def test_a_faint_state():
    problem = tj.Problem(LINE, [lambda x: 1e-170 * free_packet(x), 0], SX, components=2)
    sol = tj.solve(problem, 0.5)
    assert sol[1](0.5) * 1e170 == approx(-1j * np.sin(0.5) * free_packet(0.5, 0.5), abs=1e-4)
    assert sol.energy() == approx(0.5, rel=1e-4)


def test_gradients_where_two_surfaces_touch_everywhere():
    """At these values V is a multiple of the identity, and the spin–orbit term is 0."""

    def problem(slope, coupling, strength, mass, g):
        off = lambda x: coupling * jnp.exp(-(x**2) / 4)
        return tj.Problem(
            LINE,
            [lambda x: free_packet(x, x0=1.0), lambda x: 0.5j * free_packet(x, k=1.0)],
            [[lambda x: x**2 + slope * x, off], [off, lambda x: x**2 - slope * x]],
            mass=[0.5, mass],
            nonlinearity=[[0, g], [g, 0]],
            components=2,
            spin_orbit=strength * SX,
        )

    settings = tj.solve(problem(0.3, 0.3, 0.3, 0.6, 0.3), 0.8, tol=1e-3).settings

    def moment(parameters):
        return tj.solve(problem(*parameters), 0.8, save="final", **settings).expectation(
            [lambda x: x, lambda x: x**2]
        )

    at = np.array([0, 0, 0, 0.5, 0])
    differences = [(moment(at + step) - moment(at - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert min(map(abs, differences)) > 1e-3
    assert jax.jit(jax.grad(moment))(at) == approx(differences, rel=1e-6)


@pytest.mark.long
def test_the_gradient_of_an_adiabatic_population_under_vmap():
    settings = through_the_cone().settings

    def lower(slope):
        return tj.solve(cone(slope), 5, save="final", **settings).populations(adiabatic=True)[0]

    slopes = np.array([0.95, 1.0])
    differences = [(lower(own + 1e-5) - lower(own - 1e-5)) / 2e-5 for own in slopes]
    assert jax.jit(jax.vmap(jax.grad(lower)))(slopes) == approx(differences, rel=1e-5)


@pytest.mark.long
def test_the_gradient_from_a_tolerance_follows_the_edge_of_a_coupling():
    def transferred(edge):
        coupling = lambda x: jnp.where(x > edge, 1.0, 0.0)
        problem = tj.Problem(LINE, [free_packet, 0], [[0, coupling], [coupling, 1]], components=2)
        return tj.solve(problem, 0.4, tol=1e-3, save="final").populations()[1]

    difference = (transferred(0.32) - transferred(0.28)) / 0.04
    assert jax.grad(transferred)(0.3) == approx(difference, rel=3e-3)


@pytest.mark.long
def test_single_precision_and_tuned_settings():
    sol = through_the_cone()
    single = tj.solve(cone(), 5, precision="single", **sol.settings)
    assert single.populations() == approx(sol.populations(), abs=1e-4)
    tuned = tj.tune(cone(), 5, tol=1e-2)
    cheap = tj.solve(cone(), 5, **tuned.settings)
    assert cheap.unknowns < sol.unknowns and cheap.overlap(sol) / sol.probability() == approx(1, abs=1e-2)


@pytest.mark.parametrize("n", [2, 3])
@given(seed=st.integers(0, 999), size=st.sampled_from([0, 1e-9, 0.02, 1, 30]), is_hermitian=st.booleans())
def test_the_exponential_at_each_node(n, seed, size, is_hermitian):
    rng = np.random.default_rng(seed)
    angles = rng.normal(size=(5, n, n)) + 1j * rng.normal(size=(5, n, n))
    angles = size * (angles + angles.conj().mT if is_hermitian else angles / 10) + rng.normal() * np.eye(n)
    for function in exponential_of(n), compiled_exponential_of(n):
        assert function(angles) == approx(expm(-1j * angles), rel=1e-11, abs=1e-11)


def exponential_of(n):
    grid = Grid(None, (None,), (), "Strang", 0, components=(n,))
    return lambda angles: matrices.exponential(angles.reshape(-1, n * n).T, grid).T.reshape(-1, n, n)


@cache
def compiled_exponential_of(n):
    return jax.jit(exponential_of(n))


@pytest.mark.parametrize("n", [2, 3])
def test_a_wall_in_one_component_costs_the_others_no_digits(n):
    angles = np.diag([0.3, 1e12, -0.2][:n]) + 0.1 * (1 - np.eye(n))
    others = np.ix_(*[np.arange(n) != 1] * 2)
    assert exponential_of(n)(angles)[0][others] == approx(expm(-1j * angles[others]), abs=1e-12)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (dict(initial=[1, 0, 0]), "initial is a list of 3, but there are 2 components"),
        (dict(potential=[[0, 1], [1]]), r"potential\[1\] is a list of 1"),
        (dict(potential=[[0, 1], 1]), r"potential\[1\] is a single entry"),
        (dict(potential=[[0, np.nan], [1, 0]]), r"potential\[0\]\[1\] holds NaN"),
        (dict(mass=[1, -2]), r"mass\[1\] must be positive"),
        (dict(mass=[1, lambda x: x]), r"mass\[1\] must be positive"),
        (dict(mass=[tj.Anisotropic(1, 2), 1]), r"mass\[0\] is Anisotropic with 2"),
        (dict(spin_orbit=[[[0, 1], [0, 0]]]), r"spin_orbit\[0\] is not Hermitian"),
        (dict(spin_orbit=[np.eye(3)]), r"spin_orbit\[0\] has shape \(3, 3\)"),
        (dict(spin_orbit=SX, components=None, initial=1), "Give the Problem `components`"),
        (dict(boundary=[tj.Open(), tj.Dirichlet()]), "different kinds of condition"),
        (dict(components=("a", "a")), "different names"),
        (dict(components=None), "give the Problem `components`"),
    ],
)
def test_bad_input_names_the_entry(arguments, message):
    with pytest.raises(ValueError, match=message):
        tj.Problem(LINE, **dict(initial=[free_packet, 0], components=2) | arguments)


def test_what_cannot_be_asked_of_components_is_refused_by_name():
    sol = through_the_cone()
    with pytest.raises(KeyError, match="They are '0', '1'"):
        sol["up"]
    with pytest.raises(TypeError, match="no components"):
        sol[0].populations()
    with pytest.raises(ValueError, match="another number of components"):
        tj.solve(tj.Problem(SQUARE, 1), 5, **sol.settings)
    with pytest.raises(ValueError, match="PlaneWaves does not support components"):
        tj.solve(cone(), 1, 4, tj.PlaneWaves(1))


@given(st.integers(1, 4), st.integers(0, 99))
def test_lists_arrays_and_dicts_state_the_same_matrix(n, seed):
    values = np.random.default_rng(seed).normal(size=(n, n))
    mesh = tj.Mesh.grid(np.arange(7.0)).with_regions(all=lambda x: x > 0)
    for given_as in values, values.tolist(), {"all": values.tolist()}, [list(row) for row in values]:
        problem = tj.Problem(mesh, 1, given_as, components=n).replace(hbar=2)
        found = {
            index: own.at(np.ones((1, 1)), np.ones(1, int))
            for index, own in problem.potential_term.entries.items()
        }
        assert np.reshape([found[index] for index in np.ndindex(n, n)], (n, n)) == approx(values)
