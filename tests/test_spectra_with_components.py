"""The spectra of several components, against closed forms, oscillator states and transfer matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import newton
from waves import approx, distance

import trefftz_jax as tj

SX, SY, SZ = np.array([[0, 1.0], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])
ONE = np.eye(2)
X = np.linspace(-3, 3, 25)


def well(*x):
    return sum(own**2 for own in x) / 2


def trapped(potential=well, dim=1, side=9, **terms):
    mesh = tj.Mesh.grid(*[[-side, side]] * dim)
    return tj.Problem(mesh, 0, potential, components=("up", "down"), **{"mass": 1} | terms)


def oscillator(count):
    """The matrices of H, x and p on the lowest states."""
    lowering = np.diag(np.arange(1, count) ** 0.5, 1) / np.sqrt(2)
    return np.diag(np.arange(count) + 0.5), lowering.T + lowering, 1j * (lowering.T - lowering)


def test_levels_with_two_masses_a_coupling_and_spin_orbit_in_any_gauge():
    h, x, p = oscillator(120)
    matrix = np.kron(ONE, h) + np.kron(np.diag([0, 0.5]), p @ p) + np.kron(0.3 * SX, x) + np.kron(0.6 * SY, p)
    coupling = lambda x: 0.3 * x
    problem = trapped([[well, coupling], [coupling, well]], side=11, mass=[1, 0.5], spin_orbit=0.6 * SY)
    energies, (state, *_) = tj.eigenstates(problem, 4)
    assert_allclose(energies, np.linalg.eigvalsh(matrix)[:4], rtol=1e-10)
    gauged, (turned, *_) = tj.eigenstates(problem.replace(vector_potential=jnp.cos), 4)
    assert_allclose(gauged, energies, rtol=1e-10)
    unturned = np.exp(-1j * np.sin(X))[:, None] * turned(X)
    assert distance(unturned * state(0.0)[1] / turned(0.0)[1], state(X)) < 1e-8


@pytest.mark.parametrize("degree", [2, 3])
def test_levels_converge_at_twice_the_degree(degree):
    """On a ring, the states are plane waves with H = k²/2 + (k σy + σz)/2."""

    def error(cells):
        mesh = tj.Mesh.grid(np.linspace(0, 2 * np.pi, cells + 1), periodic="x")
        problem = tj.Problem(mesh, 0, [0.5, -0.5], mass=1, components=2, spin_orbit=SY / 2, bloch=0.3)
        return abs(tj.eigenstates(problem, 2, degree=degree)[0][1] - 0.49 / 2 + np.hypot(0.7, 1) / 2)

    assert np.log2(error(8) / error(16)) == approx(2 * degree, abs=0.2)


def test_a_rashba_dot_has_kramers_pairs_and_a_panel_for_each_spin():
    h, _, p = oscillator(14)
    one = np.eye(14)
    matrix = np.kron(ONE, np.kron(h, one) + np.kron(one, h))
    matrix = matrix + (np.kron(SX, np.kron(one, p)) - np.kron(SY, np.kron(p, one))) / 2
    energies, states = tj.eigenstates(trapped(dim=2, side=4.5, spin_orbit=[-SY / 2, SX / 2]), 2, tol=1e-3)
    assert_allclose(energies, np.linalg.eigvalsh(matrix)[:2], rtol=1e-6)
    assert_allclose(states[0].populations() + states[1].populations(), 1, rtol=1e-4)
    assert [panel.get_title() for panel in states[0].plot(resolution=20)] == ["up", "down"]


def test_a_state_has_components_and_populations_also_from_a_file(tmp_path):
    mesh = tj.Mesh.grid([-9, 0, 9]).with_regions(right=lambda x: x > 0)
    problem = trapped([[lambda x: well(x) + 3, 4], [4, lambda x: well(x) - 3]]).replace(mesh=mesh)
    (energy,), (state,) = tj.eigenstates(problem, 1)
    state.save(tmp_path / "spinor.tj")
    exact = np.outer(np.exp(-(X**2) / 2) / np.pi**0.25, [1, -2]) / np.sqrt(5)
    for own in state, tj.load(tmp_path / "spinor.tj"):
        assert own.components == ("up", "down") and own.energy() == approx(-4.5) == energy
        assert distance(own(X), -exact) < 1e-9 and np.array_equal(own["down"](X), own[1](X))
        assert_allclose(own.populations("right"), [0.1, 0.4])
        assert_allclose(own.populations(adiabatic=True), [1, 0], atol=1e-12)
    assert [line.get_label() for line in state.plot().lines] == ["up", "down"]


def test_kramers_pairs_have_derivatives_in_a_batch():
    found = lambda strength, **settings: tj.eigenstates(trapped(spin_orbit=strength * SY), 2, **settings)
    settings = found(0.7, tol=1e-6)[1][0].settings
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda s: found(s, **settings)[0])))(np.array([0, 0.7]))
    assert_allclose(slopes, [[0, 0], [-0.7, -0.7]], atol=1e-9)


def test_a_coupling_of_zero_mixes_in_the_other_surface_also_where_they_touch():
    """V = x²/2 + x σz/2 + 1/2 on the second. The surfaces cross at x = 1/2."""

    def admixture(coupling):
        surfaces = lambda x: well(x) + x / 2, lambda x: well(x) - x / 2 + 0.5
        problem = trapped([[surfaces[0], coupling], [coupling, surfaces[1]]])
        return tj.eigenstates(problem, 1, tol=1e-6)[1][0](0.5)[1]

    assert jax.grad(admixture)(0.0) == approx((admixture(1e-4) - admixture(-1e-4)) / 2e-4, rel=1e-6)


# The energies of the mixtures below were found by L-BFGS on 256 plane waves, from six random starts.
@pytest.mark.parametrize(
    "g, probability, energy",
    [
        ([[50, 30], [30, 40]], [1, 0.5], 6.04338847),
        ([[50, 80], [80, 50]], [1, 1], 8.75537515),
        ([[50, 70], [70, 30]], [1, 0.3], 6.29740741),
        ([[50, 80], [80, 40]], 1, 4.66055348),
    ],
    ids=["mixed", "side by side", "just under another minimum", "polarised"],
)
def test_a_mixture_has_its_least_energy(g, probability, energy):
    problem = trapped(side=10, nonlinearity=g)
    mu, state = tj.ground_state(problem, probability, tol=1e-6)
    assert state.energy() == approx(energy, abs=1e-8) and mu.shape == np.shape(probability)
    assert_allclose(state.populations(), probability if mu.shape else [0, 1], atol=1e-9)


def test_spin_orbit_coupling_gives_stripes():
    problem = trapped(
        [[well, 0.3], [0.3, well]], side=10, nonlinearity=[[50, 30], [30, 50]], spin_orbit=2 * SZ
    )
    _, state = tj.ground_state(problem, tol=1e-5)
    assert state.energy() == approx(2.65148387, abs=1e-8)
    assert_allclose(state.populations(), 0.5, atol=1e-5)


def test_a_function_of_the_whole_density_sees_one_cloud():
    problem = trapped([[well, 1], [1, well]], nonlinearity=tj.Nonlinear(lambda ρ: 50 * ρ))
    mu, state = tj.ground_state(problem, tol=1e-6)
    assert mu == approx(8.9198186 - 1, abs=1e-7) and state.energy() == approx(5.3913555 - 1, abs=1e-7)


def test_a_mixtures_derivatives_under_jit():
    def found(between, probability, **settings):
        problem = trapped(nonlinearity=[[50, between], [between, 40]])
        mu, state = tj.ground_state(problem, probability, **settings)
        return probability.sum() * state.energy() + mu[1], mu, state

    atoms = np.array([1, 0.5])
    _, mu, state = found(70.0, atoms, tol=1e-6)
    result = lambda *arguments: found(*arguments, **state.settings)[0]
    slopes = jax.jit(jax.grad(result, (0, 1)))(70.0, atoms)
    assert slopes[0] == approx((result(70.01, atoms) - result(69.99, atoms)) / 0.02, rel=1e-6)
    assert slopes[1][0] == approx((result(70, atoms + [1e-4, 0]) - result(70, atoms - [1e-4, 0])) / 2e-4)


class Stack:
    """Layers (width, V) between two leads, by transfer matrices for ψ and its flux."""

    def __init__(self, lead, inner, masses, spin_orbit):
        barrier = lead + 6 * ONE
        self.layers = [(1, lead), (0.5, barrier), (2, lead + inner), (0.5, barrier + 0.3 * SX), (1, lead)]
        self.masses, self.spin_orbit = masses, spin_orbit

    @property
    def problem(self):
        widths, potentials = map(np.array, zip(*self.layers))
        rows = [[potentials[:, j, k] for k in range(2)] for j in range(2)]
        terms = dict(
            mass=self.masses, components=2, spin_orbit=self.spin_orbit if self.spin_orbit.any() else None
        )
        return tj.Problem(tj.Mesh.grid(np.append(0, widths.cumsum())), 0, rows, tj.Open(), **terms)

    def rates(self, potential, energy):
        inverse_a, half = 2 * np.diag(self.masses), self.spin_orbit / 2
        lower = potential - energy * ONE - half @ inverse_a @ half
        return np.block([[-1j * inverse_a @ half, inverse_a], [lower, -1j * half @ inverse_a]])

    def modes(self, energy):
        """Those to the right and the left, the open ones first and with unit currents; and which are open."""
        rates, vectors = np.linalg.eig(self.rates(self.layers[0][1], energy.real))
        currents = 2 * (vectors[:2].conj() * vectors[2:]).sum(0).imag
        is_open = abs(rates.real) < 1e-9
        signs = np.sign(np.where(is_open, currents, -rates.real))
        order = np.lexsort((np.where(is_open, -signs * rates.imag, np.inf), -signs))
        for share in np.linspace(0, 1, 6)[1:] if energy.imag else ():
            later, vectors = np.linalg.eig(
                self.rates(self.layers[0][1], energy.real + 1j * share * energy.imag)
            )
            nearest = abs(rates[:, None] - later).argmin(1)
            rates, vectors = later[nearest], vectors[:, nearest]
        vectors = (vectors / np.where(is_open, abs(currents), 1) ** 0.5)[:, order]
        return vectors[:, :2], vectors[:, 2:], is_open[order[:2]]

    def transfer(self, energy):
        return np.linalg.multi_dot([expm(width * self.rates(v, energy)) for width, v in self.layers[::-1]])

    def transmission(self, energy):
        (right, left, is_open), transfer = self.modes(energy), self.transfer(energy)
        amplitudes = np.linalg.solve(np.hstack([right, -transfer @ left]), transfer @ right)[:2]
        return abs(amplitudes) ** 2 * np.outer(is_open, is_open)

    def resonance(self, start):
        def mismatch(energy):
            right, left = (own @ np.linalg.inv(own[:2]) for own in self.modes(energy)[:2])
            return np.linalg.det(np.hstack([right, self.transfer(energy) @ left]))

        return newton(mismatch, start * (1 + 1e-6), x1=start * (1 - 1e-6), tol=1e-12)


MIXED = Stack(0.4 * SZ + 0.3 * SX, SY / 2, [1, 1.6], 0 * ONE)
RASHBA = Stack(0 * ONE, 0.3 * SZ, [1, 1], 0.8 * SY)
HELICAL = Stack(0.2 * SZ, -ONE, [1, 1], SY)
# Under −0.2, one of its waves leaves against its wavenumber.
BACKWARD = Stack(0.2 * SZ, -0.55 * ONE, [1, 1], SY)


@pytest.mark.parametrize(
    "stack, channels", [(MIXED, [0, 1, 1, 2]), (RASHBA, [0, 2, 2, 2]), (HELICAL, [0, 2, 1, 2])]
)
def test_transmission_by_channel(stack, channels):
    energies = np.array([-0.9, -0.3, 0.1, 2])
    shares, settings = tj.transmission(stack.problem, energies, by="channel", return_settings=True)
    assert_allclose(shares, [stack.transmission(energy) for energy in energies], atol=1e-10)
    through = tj.transmission(stack.problem, energies, **settings)
    assert_allclose(through, shares.sum((1, 2)), atol=1e-12)
    assert_allclose(through + tj.transmission(stack.problem, energies, drain="xmin"), channels, atol=1e-10)


def test_a_spin_precesses_in_a_rashba_wire_also_where_the_bands_cross():
    wire = tj.Problem(tj.Mesh.grid([0, 1.5]), 0, 0, tj.Open(), mass=1, components=2, spin_orbit=0.8 * SY)
    kept = np.cos(0.8 * 1.5) ** 2
    shares = tj.transmission(wire, [-0.2, 0, 1], by="component")
    assert_allclose(shares, 3 * [[[kept, 1 - kept], [1 - kept, kept]]], atol=1e-8)


def test_transmission_by_spin_orbit_coupling_field_and_energy():
    def found(parameters):
        strength, field, energy = parameters
        problem = HELICAL.problem.replace(spin_orbit=strength * SY)
        (up, coupling), (_, down) = problem.potential
        return tj.transmission(
            problem.replace(potential=[[up + field, coupling], [coupling, down - field]]), energy
        )

    def exact(parameters):
        strength, field, energy = parameters
        return Stack((0.2 + field) * SZ, -ONE, [1, 1], strength * SY).transmission(energy).sum()

    parameters = np.array([1, 0, -0.3])
    differences = [(exact(parameters + h) - exact(parameters - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(jax.grad(found)(parameters), differences, rtol=1e-6)


@pytest.mark.parametrize("stack, near", [(MIXED, 1.37), (RASHBA, 0.16), (BACKWARD, -0.27)])
def test_a_resonance_of_a_stack(stack, near):
    (energy,), _ = tj.resonances(stack.problem, near)
    assert (
        energy == approx(stack.resonance(energy), rel=1e-10) and abs(energy - near) < 0.1 < -1e3 * energy.imag
    )


@pytest.mark.long
def test_a_resonance_with_a_backward_wave_by_spin_orbit_coupling():
    found = lambda strength: tj.resonances(
        BACKWARD.problem.replace(spin_orbit=strength * SY), -0.27, degree=12
    )[0][0]
    exact = [Stack(0.2 * SZ, -0.55 * ONE, [1, 1], s * SY).resonance(found(1.0)) for s in (1.00001, 0.99999)]
    assert jax.jacfwd(found)(1.0) == approx((exact[0] - exact[1]) / 2e-5, rel=1e-6)


@pytest.mark.long
def test_spin_orbit_coupling_only_shifts_the_resonances_of_a_scalar_potential():
    def found(strength, **settings):
        problem = trapped(lambda x: 4 * x**2 * jnp.exp(-(x**2)), side=6, boundary=tj.Open())
        return tj.resonances(problem.replace(spin_orbit=strength * SY), 0.9, 2, **settings)

    energies, (state, _) = found(0.5, tol=1e-6)
    scalar = tj.Problem(tj.Mesh.grid([-6, 6]), 0, lambda x: 4 * x**2 * jnp.exp(-(x**2)), tj.Open(), mass=1)
    assert_allclose(energies, tj.resonances(scalar, 1.0)[0][0] - 0.125, rtol=1e-7)
    assert_allclose(jax.jacfwd(lambda strength: found(strength, **state.settings)[0])(0.5), -0.5, rtol=1e-6)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tj.eigenstates(trapped([[0, 1j], [1j, 0]]), 1), r"potential\[0\]\[1\].*not Hermitian"),
        (
            lambda: tj.eigenstates(trapped(vector_potential=lambda x, t: t), 1),
            "vector potential depends on time",
        ),
        (lambda: tj.resonances(trapped(dim=2), 1.0), "components only in 1D"),
        (lambda: tj.transmission(trapped(dim=2), 1.0), "components only in 1D"),
        (
            lambda: tj.transmission(trapped([0, -1j], boundary=tj.Open()), 1.0),
            "not Hermitian at the open side",
        ),
        (lambda: tj.ground_state(trapped([[0, 1], [1, 0]]), [1, 1]), r"potential\[0\]\[1\] couples"),
        (lambda: tj.ground_state(trapped(spin_orbit=SY), [1, 1]), r"spin_orbit\[0\] couples"),
        (lambda: tj.ground_state(trapped(), [1, 1, 1]), "there are 2 components"),
        (lambda: tj.ground_state(trapped(nonlinearity=[[1, 2], [3, 1]])), "symmetric"),
        (
            lambda: tj.ground_state(trapped(nonlinearity=tj.Nonlinear(lambda ρ: -9 * ρ**2)), [1, 1]),
            "collapse",
        ),
    ],
)
def test_what_is_not_supported_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
