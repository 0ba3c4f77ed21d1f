"""Identities of a grid's axes and slab maps, and of the quick ways to evaluate a function on a lattice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy.linalg import expm

import trefftz_jax as tj
from trefftz_jax.grid import CellAxis, End, WaveAxis
from trefftz_jax.grid.arrays import along, phase_factor
from trefftz_jax.grid.kinetic import kinetic
from trefftz_jax.grid.slab_maps import halvings_for, slab_maps
from trefftz_jax.problem import Function

generators = st.integers(0, 2**32).map(np.random.default_rng)
WALLS = End("dirichlet"), End("dirichlet")


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@st.composite
def wave_axes(draw, parts=1):
    counts = st.integers(2, 40) | st.integers(99, 130)
    low, length = draw(st.floats(-20, 20)), draw(st.floats(0.1, 30))
    standing = draw(st.booleans())
    centre = 0 if standing else draw(st.integers(-30, 30))
    return WaveAxis(parts, low, low + length, draw(counts), standing, (False, False), centre)


@st.composite
def cell_axes(draw, parts=1, ends=WALLS, counts=(2, 24), fewest=1):
    cells = draw(st.lists(st.tuples(st.floats(0.05, 3), st.integers(*counts)), min_size=fewest, max_size=5))
    widths, counts = map(np.array, zip(*cells))
    return CellAxis(parts, draw(st.floats(-20, 20)) + np.append(0, widths.cumsum()), counts, ends)


def points_on(axis, rng):
    return rng.uniform(*axis.panels[0][[0, -1]], 7)


@given(wave_axes() | cell_axes(), generators)
def test_the_modes_interpolate_the_nodes_and_keep_the_norm(axis, rng):
    values = noise(rng, axis.size, 2)
    coefficients = axis.coefficients(values, -2)
    assert_allclose(axis.modes(axis.nodes) @ coefficients, values, atol=1e-10)
    assert_allclose((abs(coefficients) ** 2).sum(0), axis.weights @ abs(values) ** 2, rtol=1e-11)
    assert not axis.modes(axis.panels[0][[0, -1]] + [-1e-3, 1e-3]).any()


@given(wave_axes(), st.floats(-2, 2), generators)
def test_an_axis_of_waves_holds_each_wave_and_its_slope(axis, bloch, rng):
    x, number = points_on(axis, rng), rng.integers(axis.count)
    if axis.standing:
        k, bloch = np.pi * (number + 1) / axis.length, None
        wave, slope = lambda x: np.sin(k * (x - axis.low)), k * np.cos(k * (x - axis.low))
    else:
        k = bloch + 2 * np.pi * (axis.centre - axis.count // 2 + number) / axis.length
        wave, slope = lambda x: np.exp(1j * k * x), 1j * k * np.exp(1j * k * x)
    coefficients = axis.coefficients(wave(axis.nodes), -1, bloch)
    assert_allclose(axis.modes(x, bloch) @ coefficients, wave(x), atol=1e-9)
    assert_allclose(axis.modes(x, bloch, slope=True) @ coefficients, slope, atol=1e-9 * (1 + abs(k)))


@pytest.mark.parametrize("count", [7, 104])
def test_sines_in_both_libraries(count):
    axis, rng = WaveAxis(1, -1.0, 2.0, count, standing=True), np.random.default_rng(0)
    sines = np.sin(np.pi * np.outer(axis.nodes + 1, np.arange(1, count + 1)) / 3)
    amplitudes, factors = noise(rng, count, 3), noise(rng, count, 1)
    both = lambda values: (axis.in_sines(values, factors, -2), axis.coefficients(values, -2))
    for turned, coefficients in both(sines @ amplitudes), jax.jit(both)(sines @ amplitudes):
        assert_allclose(turned, sines @ (factors * amplitudes), atol=1e-10)
        assert_allclose(coefficients[:-1], np.sqrt(3 / 2) * amplitudes[:-1], atol=1e-10)


@given(cell_axes() | wave_axes(), generators)
def test_polynomials_are_differentiated_exactly(axis, rng):
    degree = min(axis.panels[1].min() - 1, 6)
    p = Polynomial(rng.normal(size=degree + 1), axis.panels[0][[0, -1]])
    assert_allclose(axis.derivative @ p(axis.nodes), p.deriv()(axis.nodes), atol=1e-6)
    if isinstance(axis, CellAxis):
        x = points_on(axis, rng)
        slopes = axis.modes(x, slope=True) @ axis.coefficients(p(axis.nodes), -1)
        assert_allclose(slopes, p.deriv()(x), atol=1e-6)


@given(wave_axes(8) | cell_axes(8), generators)
def test_local_means_keep_a_constant_and_the_integral_of_a_jump(axis, rng):
    (low, high), jump = axis.panels[0][[0, -1]], points_on(axis, rng)[0]
    assert_allclose(axis.from_samples(np.ones(len(axis.samples)), -1), 1, atol=1e-12)
    area = axis.weights @ axis.from_samples(1.0 * (axis.samples < jump), -1)
    assert abs(area - (jump - low)) < np.diff(axis.samples, prepend=low, append=high).max()


@given(cell_axes(ends=(End("dirichlet"), End("open", 0, 1, ("potential",), 1)), fewest=2), generators)
def test_a_polynomial_is_continued_into_the_layer(axis, rng):
    side = axis.edges[-2]
    p = Polynomial(rng.normal(size=5), [side, axis.edges[-1]])
    z = np.where(axis.physical, axis.nodes, side + (axis.nodes - side) * axis.stretches[-1])
    assert_allclose(axis.from_samples(p(axis.samples), -1), p(z), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "kinds, wavenumbers",
    [
        (("dirichlet", "dirichlet"), np.pi * np.array([1, 2, 3])),
        (("neumann", "dirichlet"), np.pi * np.array([0.5, 1.5, 2.5])),
        (("neumann", "neumann"), np.pi * np.array([0, 1, 2])),
        (("periodic", "periodic"), 0.7 + 2 * np.pi * np.array([0, -1, 1])),
    ],
)
@given(data=st.data())
def test_the_lowest_kinetic_energies(kinds, wavenumbers, data):
    """No spurious mode lies among them."""
    axis = data.draw(cell_axes(ends=tuple(map(End, kinds)), counts=(18, 22)))
    length = np.ptp(axis.edges)
    matrix = kinetic(axis, np.ones(1), 1.0, np.zeros(2), 0.7 / length).matrix
    assert_allclose(np.sort_complex(np.linalg.eigvals(matrix))[:3] * length**2, wavenumbers**2, atol=1e-4)


@given(cell_axes(ends=(End("robin"), End("open", 0, 1)), fewest=2), st.sampled_from([1, 3]), generators)
def test_no_free_wave_grows_however_the_cells_and_the_step_are_chosen(axis, degree, rng):
    matrix = kinetic(axis, rng.uniform(0.2, 2, axis.size), 1.0, rng.uniform(0, 9, 2), None).matrix
    scale = np.sqrt(axis.weights * axis.stretches[axis.cell_of])
    (half,), *_ = slab_maps(matrix[None], 10 ** rng.uniform(-3, 1), 3, degree)
    assert abs(np.linalg.eigvals(scale[:, None] * half / scale)).max() < 1 + 1e-9


def hamiltonian(rng, size=6):
    """It absorbs, and its norm is 1."""
    real, loss = noise(rng, size, size), noise(rng, size, 2)
    matrix = real + real.conj().T - 0.1j * loss @ loss.conj().T
    return matrix / np.linalg.norm(matrix, 2)


in_jax = jax.jit(slab_maps, static_argnums=(2, 3))


@given(generators, st.sampled_from([1, 3]), st.floats(0.1, 30), st.sampled_from([1e-3, 1e-7]))
def test_slab_maps_are_the_exponential_to_the_error_that_was_asked(rng, degree, duration, error):
    matrix = hamiltonian(rng)
    maps = slab_maps(matrix[None], duration, max(1, halvings_for(duration, duration, degree, error)), degree)
    for j, (found,) in enumerate(maps, 1):
        assert np.linalg.norm(found - expm(-1j * duration / 2**j * matrix), 2) < error


@given(generators, st.floats(-2, 6))
def test_slab_maps_are_contractions_in_both_libraries(rng, digits):
    matrices = np.stack([hamiltonian(rng), hamiltonian(rng)])
    for degree in 1, 3:
        maps = slab_maps(matrices, 10**digits, 3, degree)
        assert np.linalg.norm(maps, 2, axis=(-2, -1)).max() < 1 + 1e-11
        assert_allclose(in_jax(matrices, 10**digits, 3, degree), maps, atol=1e-11)


phase_and_slope = jax.jit(lambda angle: jax.jvp(phase_factor, (angle,), (jnp.ones_like(angle),)))


@given(st.floats(-1e4, 1e4), st.floats(-30, 3))
def test_the_phase_factor_is_the_exponential(angle, growth):
    angles = np.array([angle, angle / 1e3, angle * 1e-30, np.pi * round(angle), np.pi / 2 * round(angle)])
    for own in angles, angles + 1j * growth:
        exact, tolerance = np.exp(-1j * own), 1e-15 * (4 + abs(angles))
        value, slope = phase_and_slope(own)
        for found in phase_factor(own), value, 1j * slope:
            assert (abs(found / exact - 1) < tolerance).all()


def test_the_phase_factor_keeps_single_precision_and_nan():
    angles = np.float32([0.3, np.pi, -40, np.nan])
    for found in phase_factor(angles), phase_and_slope(angles)[0]:
        assert found.dtype == np.complex64
        assert_allclose(found, np.exp(-1j * angles), atol=1e-5)


@given(generators, st.integers(-3, -1))
def test_a_product_along_an_axis(rng, place):
    values = noise(rng, 2, 3, 4, 5)
    matrix = noise(rng, 6, values.shape[place])
    expected = np.apply_along_axis(lambda line: matrix @ line, place, values)
    assert_allclose(along(matrix, values, place), expected, atol=1e-12)


ELEMENTWISE = [
    lambda x, y: jnp.exp(-(x**2) + 2j * y) / jnp.cosh(y) + jnp.sinc(x) * jnp.tanh(y) ** 3,
    lambda x, y: jnp.where((x > 0) & ~(y <= 1) | (x == y), x % 0.7, y // 0.3) + jnp.round(x),
    lambda x, y: jnp.sign(x) * jnp.clip(y, -1, 2) + jnp.heaviside(x, 0.5) + jnp.ceil(y) + (x > y),
    lambda x, y: jnp.arctan2(y, x) + jnp.hypot(x, y) + jnp.angle(x + 1j * y) + jnp.log1p(x**2) ** 1.5,
    lambda x, y: jnp.sqrt(x + 0j) * jnp.sign(x + 1j * y) + jnp.conj(x + 1j * y) ** 2 + abs(x - 1j),
    lambda x, y: jax.nn.sigmoid(x) + jax.scipy.special.erf(y) + jax.nn.relu(x) + jnp.logaddexp(x, y),
    lambda x, y: jnp.sqrt(x) + jnp.log(y),
    lambda x, y: jnp.maximum(x**-2, y**y) + jnp.fmod(x, y),
    lambda x, y: x.astype(int) % 3 + jnp.floor(y).astype(int) ** 2 + (x > 0) * 2,
    lambda x, y: ((x > 0) + (y > 0)) * 2.0 + (x > 1) * (y > 1) + x.astype(bool),
    lambda x, y: jax.scipy.special.erfc(x) * jnp.cbrt(y) + jnp.arcsinh(x) + jnp.expm1(y) + 2**x,
    lambda x, y: jnp.arccos(x + 0j) + jnp.log(y + 0.1 + 0j) + (x + 1j) ** 0.3,
    lambda x, y: jnp.sin(y),
]
coordinates = st.lists(st.integers(-40, 40).map(lambda n: n / 8), min_size=4, max_size=4).map(np.array)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("f", ELEMENTWISE)
def test_numpy_gives_a_function_the_values_that_jax_does(f):
    function, reference = Function(f, "xy", "f"), jax.jit(f)

    @given(coordinates, coordinates)
    def check(x, y):
        expected = np.broadcast_to(reference(x[:, None], y), (4, 4))
        for found in function(x[:, None], y), function.on_lattice([x, y], np.zeros(1))[0]:
            assert_allclose(np.broadcast_to(found, (4, 4)), expected, rtol=1e-12, atol=1e-12)

    check()


@pytest.mark.parametrize("shape, degree", [((9, 7), None), ((9, 2), 3), ((4, 3, 5), 0)])
@given(rng=generators)
def test_a_table_on_a_lattice_equals_its_values_point_by_point(shape, degree, rng):
    """With uneven nodes, a jump, and points beyond the table."""
    nodes = [np.sort(rng.uniform(0, 1, count)) for count in shape]
    nodes[0][2] = nodes[0][1]
    table = tj.Sampled(noise(rng, *shape), *nodes, degree=degree)
    lines = [np.append(rng.uniform(-0.2, 1.2, 4 + j), own[1]) for j, own in enumerate(nodes)]
    found = Function(table, "xyz"[: len(shape)], "V").on_lattice(lines, np.zeros(1))[0]
    assert_allclose(found, table(*np.ix_(*lines)), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("parts", [2, 3, 8])
@pytest.mark.parametrize("cut", [False, True])
def test_the_local_means_of_one_long_line_are_those_of_many(parts, cut):
    axis = WaveAxis(parts, 0.0, 1.0, 45, cut=(cut, cut))
    lines = np.random.default_rng(0).normal(size=(45 * parts, 20))
    assert_allclose(axis.from_samples(lines[:, :1], -2), axis.from_samples(lines, -2)[:, :1], atol=1e-13)
