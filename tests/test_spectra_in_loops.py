"""What makes the spectra quick: it must give what the plain way gives, on few cells."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from devices import ENDS
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, special

import trefftz_jax as tj
from trefftz_jax.dg.domain import Domain
from trefftz_jax.mesh import derive
from trefftz_jax.shapes import Disc, Polygon, Rectangle
from trefftz_jax.stationary.condensed import CondensedLine
from trefftz_jax.stationary.device import Device
from trefftz_jax.stationary.hamiltonian import Hamiltonian
from trefftz_jax.stationary.reduced import ReducedModel


def device(problem, degree):
    domain = Domain(problem)
    return Device(Hamiltonian(domain, degree, 1, domain.open_faces), "xmin", None)


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.integers(1, 2), st.sampled_from([tj.Open(), tj.Neumann()]))
def test_a_condensed_line_gives_the_states_of_a_direct_solve(seed, components, right):
    """Also on a cell's own level, and relative to each cell's amplitude behind a thick barrier."""
    random = np.random.default_rng(seed)
    mesh = tj.Mesh.grid(np.cumsum(random.uniform(0.5, 1, 9)))
    potential = np.pad(random.uniform(-5, 60, 6), 1)
    options = dict(components=2, spin_orbit=np.array([[0, -1j], [1j, 0]])) if components == 2 else {}
    own = device(tj.Problem(mesh, 0, potential, {"xmin": tj.Open(), "xmax": right}, **options), 10)
    line = CondensedLine(own)
    frequencies = np.append(random.uniform(0.1, 30, 6), line.levels[0, 0])
    modes, leads = own.eigenmodes(frequencies), own.drains
    found, expected = (solver.scattered(frequencies, modes, leads).states for solver in (line, own))
    errors, sizes = (
        np.linalg.norm(a.reshape(7, 8, 11 * components, -1), axis=2) for a in (found - expected, expected)
    )
    assert (errors < 1e-8 * sizes).all()


@pytest.mark.parametrize(
    "terms",
    [{}, dict(potential=lambda x, y: -3j * (abs(x) < 0.5)), dict(vector_potential=lambda x, y: (0, x))],
)
def test_a_reduced_model_gives_the_amplitudes_of_a_direct_solve(terms):
    mesh = tj.Mesh.grid([-1, -0.5, 0, 0.5, 1], [0, 0.5, 1])
    own = device(tj.Problem(mesh, 0, boundary=ENDS, **terms), 8)
    # The first energy is a level of this channel if its ends are closed by Neumann's condition.
    for frequencies in np.array([2 * np.pi**2, 50]), np.linspace(12, 60, 7):
        model, modes = ReducedModel(own, needs_states=False), own.eigenmodes(frequencies, (2, 2))
        model.fit(frequencies, (2, 2), 1e-8)
        found, expected = (solver.scattered(frequencies, modes, (0,)).amplitudes for solver in (model, own))
        assert_allclose(found, expected, atol=1e-8)


def test_a_smooth_table_needs_few_cells_and_a_spike_in_one_row_is_found():
    x = np.linspace(-8, 8, 601)

    def lowest(values):
        table = tj.Sampled(values, x, degree=1 if values.max() > 100 else None)
        energies, states = tj.eigenstates(tj.Problem(tj.Mesh.grid([-8, 8]), 0, lambda x: x**2 + table(x)), 1)
        return energies[0], states[0].mesh.n_cells

    energy, cells = lowest(-2 / np.cosh(x) ** 2 - x**2)
    assert energy == approx(-1, abs=2e-6) and cells < 40
    # A narrow spike of area s at 0 raises the lowest level to the root of this.
    s = 150 * (x[1] - x[0])
    exact = optimize.brentq(
        lambda e: s + 4 * special.gamma(0.75 - e / 4) / special.gamma(0.25 - e / 4), 1.1, 2.9
    )
    assert lowest(150.0 * (x == 0))[0] == approx(exact, abs=0.02)


@pytest.mark.parametrize(
    "bump",
    [
        lambda x: jnp.exp(-((jnp.sin(x - 0.3) / 1e-4) ** 2)) / (1e-4 * np.sqrt(np.pi)),
        lambda x: (jnp.cos(x - 0.3) > np.cos(1e-4)) / 2e-4,
        lambda x: (jnp.fmod(x + 3.7, 4) < 2e-4) / 2e-4,
    ],
)
def test_a_narrow_feature_is_found_where_no_difference_changes_sign(bump):
    """Each is a δ of area 1."""
    problem = tj.Problem(tj.Mesh.grid([-1, 2]), 0, lambda x: bump(x), tj.Open())
    assert tj.transmission(problem, 1.0, tol=1e-5) == approx(0.8, abs=1e-4)


def test_a_table_is_one_function_in_numpy_and_under_every_transformation():
    random = np.random.default_rng(0)
    nodes = np.sort(np.append(random.uniform(0, 1, 12), [0, 0.5, 0.5, 1]))
    values, x = random.normal(size=(3, 16)), np.linspace(0, 1, 50)

    def at(values):
        return tj.Sampled(values, nodes)(x)

    assert_allclose(jax.jit(jax.vmap(at))(values), [at(own) for own in values], atol=1e-12)
    change = (at(values[0] + 1e-7 * values[1]) - at(values[0])) / 1e-7
    assert_allclose(jax.jvp(at, (values[0],), (values[1],))[1], change, atol=1e-5)
    gradient = jax.jit(jax.grad(lambda values: x @ at(values)))(values[0])
    assert gradient @ values[1] == approx(float(x @ change), abs=1e-4)


@pytest.mark.parametrize(
    "shape", [Rectangle((0, 2), (0, 1)), Polygon([(0, 0), (3, 0), (0, 1)]), Disc(1, (1, 0))]
)
def test_grading_keeps_the_domain_and_shrinks_the_cells_at_a_node(shape):
    topology = tj.Mesh.of(shape).topology
    node = np.linalg.norm(topology.points[topology.cells[:, :3].ravel()], axis=1).argmin()
    node = topology.cells[:, :3].ravel()[node]
    graded = topology
    for _ in range(6):
        graded = derive.grade(graded, np.where(np.arange(len(graded.points)) == node, 0.01, np.inf)).topology
    assert graded.volumes.min() > 0 and graded.volumes.sum() == approx(topology.volumes.sum(), rel=1e-12)
    assert graded.diameters[(graded.cells == node).any(1)].max() <= 0.01
    assert graded.n_cells < topology.n_cells + 20


def test_hydrogen_in_a_plane():
    problem = tj.Problem(tj.Mesh.grid([-8, 8], [-8, 8]), 0, lambda x, y: -1 / jnp.hypot(x, y), mass=1)
    (energy,), (state,) = tj.eigenstates(problem, 1, tol=1e-4)
    assert energy == approx(-2, abs=2e-4) and state.mesh.n_cells < 130
    assert state(0.3, 0.4) == approx(np.sqrt(8 / np.pi) / np.e, abs=1e-4)


@pytest.mark.parametrize(
    "regions, tol, error", [({}, 1e-4, 1e-6), (dict(all=lambda x, y: x < 9), 1e-2, 3e-3)]
)
def test_a_round_well_written_with_where(regions, tol, error):
    """A plain box gets edges on the circle. With a region the jump cuts through its cells."""

    def mismatch(energy):
        k, decay = np.sqrt(30 + energy), np.sqrt(-energy)
        return k * special.j1(k) / special.j0(k) - decay * special.k1(decay) / special.k0(decay)

    mesh = tj.Mesh.grid([-3, 3], [-3, 3]).with_regions(**regions)
    problem = tj.Problem(mesh, 0, lambda x, y: jnp.where(jnp.hypot(x - 0.2, y) < 1, -30.0, 0))
    (energy,), (state,) = tj.eigenstates(problem, 1, tol=tol)
    assert energy == approx(optimize.brentq(mismatch, -29, -25), rel=error)
    assert state.mesh.topology.is_curved == (not regions)
