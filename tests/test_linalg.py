"""The block solvers against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial import Delaunay

from trefftz_jax._tracing import SizeRounding, padded
from trefftz_jax.linalg import (
    Banded,
    CyclicReduction,
    Dissection,
    Factored,
    MinimumDegree,
    Pattern,
    Single,
    Tiling,
)
from trefftz_jax.linalg.devices import Halo
from trefftz_jax.linalg.kernels import _qr_by_products, apply, matmul, pack
from trefftz_jax.stationary.fronts import hermitian_factors


def system(edges, positions, n, rng, shared=False):
    """A pattern on these edges, and blocks whose matrix is diagonally dominant."""
    size, (i, j) = len(positions), np.reshape(edges, (-1, 2)).astype(int).T
    rows, cols = np.concatenate([np.arange(size), i, j]), np.concatenate([np.arange(size), j, i])
    ids = np.unique(cols - rows, return_inverse=True)[1] if shared else np.arange(len(rows))
    blocks = rng.normal(size=(ids.max() + 1, n, n, 2)) @ [1, 1j]
    blocks[np.unique(ids[:size])] += 12j * n * np.eye(n)
    return Pattern(rows, cols, ids, positions), blocks, rng.normal(size=(size, n, 2)) @ [1, 1j]


def solve(solver, pattern, blocks, b):
    matrix = Factored(solver, solver.factor(jnp.asarray(blocks)), blocks, pattern)
    return matrix.solve_in_turn(b[None], 1, b, jnp.zeros_like)[0][0]


def check(solver, pattern, blocks, b):
    """The solution and its gradient, which needs the transposed solve."""
    weights = np.cos(np.arange(b.size)).reshape(b.shape)
    x, pull = jax.jit(
        lambda b: (lambda x, f: (x, f(weights + 0j)[0]))(
            *jax.vjp(lambda b: solve(solver, pattern, blocks, b), b)
        )
    )(b)
    matrix = pattern.to_scipy(blocks)
    np.testing.assert_allclose(matrix @ x.ravel(), b.ravel(), atol=1e-9)
    np.testing.assert_allclose(matrix.T @ pull.ravel(), weights.ravel(), atol=1e-9)


@settings(max_examples=3)
@given(st.integers(0, 2**32), st.integers(5, 40))
def test_direct_solvers_on_random_triangulations(seed, size):
    rng = np.random.default_rng(seed)
    points = rng.random((size, 2))
    triangles = np.sort(Delaunay(points).simplices)
    edges = np.unique(np.vstack([triangles[:, :2], triangles[:, 1:], triangles[:, ::2]]), axis=0)
    pattern, blocks, b = system(edges[rng.random(len(edges)) < 0.8], points, 2, rng)
    check(Dissection.of(pattern, 32), pattern, blocks, b)
    check(Banded.of(pattern), pattern, blocks, b)
    # This one serves only the host's loop, which takes no derivative.
    solver = MinimumDegree.of(pattern, SizeRounding(1, 8))
    x = jax.jit(lambda b: solver.substitute(solver.factor(jnp.asarray(blocks)), b))(padded(b, solver.rows))
    np.testing.assert_allclose(pattern.to_scipy(blocks) @ x[:size].ravel(), b.ravel(), atol=1e-9)


def test_congruent_fronts_are_factored_once():
    index = np.arange(31 * 31).reshape(31, 31)
    edges = np.hstack(
        [[index[:-1].ravel(), index[1:].ravel()], [index[:, :-1].ravel(), index[:, 1:].ravel()]]
    ).T
    pattern, blocks, b = system(
        edges, np.argwhere(index >= 0) * 0.1, 1, np.random.default_rng(0), shared=True
    )
    solver = Dissection.of(pattern, 8)
    assert len(solver.levels[0].children) <= 9 < len(solver.levels[0].pivots) / 4
    check(solver, pattern, blocks, b)


@pytest.mark.parametrize(
    "edges, size, solver",
    [
        ([[0, 0]], 1, lambda pattern: Single(pattern.ids)),
        ([[0, 0]], 1, Banded.of),
        ([[2, 0], [0, 3], [3, 1]], 4, Banded.of),
        ([[0, 1], [1, 0]], 2, Banded.of),
        ([[0, 1], [1, 0]], 2, lambda pattern: Dissection.of(pattern, 3)),
    ],
)
def test_small_patterns(edges, size, solver):
    pattern, blocks, b = system(edges, np.arange(size)[:, None] * 1.0, 3, np.random.default_rng(1))
    check(solver(pattern), pattern, blocks, b)


@pytest.mark.parametrize("ring, width", [(False, 1), (True, 2)])
def test_a_shuffled_line_is_a_narrow_band_whose_spare_rows_change_nothing(ring, width):
    rng = np.random.default_rng(3)
    order = rng.permutation(11)
    edges = np.stack([order, np.roll(order, 1)], 1)[1 - ring :]
    pattern, blocks, b = system(edges, np.argsort(order)[:, None] * 1.0, 2, rng)
    solver = Banded.of(pattern, SizeRounding(1))
    assert (solver.rows, solver.width) == (16, width)
    x = solver.substitute(solver.factor(jnp.asarray(blocks)), jnp.pad(b, ((0, 5), (0, 0)), "edge"))
    np.testing.assert_allclose(pattern.to_scipy(blocks) @ x[:11].ravel(), b.ravel(), atol=1e-12)


@pytest.mark.parametrize("size, room, rows", [(11, SizeRounding(1), 16), (11, SizeRounding(0), 11)])
def test_cyclic_reduction_of_a_shuffled_line(size, room, rows):
    rng = np.random.default_rng(5)
    order = rng.permutation(size)
    edges = np.stack([order[:-1], order[1:]], 1)
    pattern, blocks, b = system(edges, np.argsort(order)[:, None] * 1.0, 2, rng)
    solver = CyclicReduction.of(pattern, room)
    padded = np.pad(b, ((0, rows - size), (0, 0)), "edge")
    x = jax.jit(lambda blocks: solver.substitute(solver.factor(blocks), padded))(blocks)
    np.testing.assert_allclose(pattern.to_scipy(blocks) @ x[:size].ravel(), b.ravel(), atol=1e-12)


@given(st.integers(0, 2**32), st.booleans())
def test_q_from_products_is_that_of_lapack(seed, triangular):
    a = np.random.default_rng(seed).normal(size=(7, 4, 2)) @ [1, 1j]
    # A column that is already reduced needs no reflection.
    a[:, 0] = np.eye(7)[0] if triangular else a[:, 0]
    q, r = np.linalg.qr(a, mode="complete")
    ours = jax.jit(_qr_by_products, static_argnums=1)(a, 7)
    np.testing.assert_allclose(ours[0], q, atol=1e-12)
    np.testing.assert_allclose(ours[1], r[:4], atol=1e-12)


@given(st.integers(0, 2**32), st.integers(2, 5), st.integers(1, 7))
def test_a_halo_brings_each_device_its_rows_and_each_only_once(seed, devices, share):
    wanted = np.random.default_rng(seed).integers(devices * share, size=(devices, 9))
    halo = Halo.of(wanted, share)
    for device in range(devices):
        held = [device * share + np.arange(share)]
        for distance, sent in sorted(halo.sent.items()):
            sender = (device - distance) % devices
            held.append(sender * share + sent[sender])
            assert sent.shape[1] <= share
        np.testing.assert_array_equal(np.concatenate(held)[halo.places[device]], wanted[device])


def test_real_products_equal_complex_ones():
    a, b = np.random.default_rng(2).normal(size=(2, 130, 130, 2)) @ [1, 1j]
    np.testing.assert_allclose(matmul(a, b), a @ b, atol=1e-11)
    np.testing.assert_allclose(apply(pack(a), b[:2]), b[:2] @ a.T, atol=1e-11)
    np.testing.assert_allclose(apply(pack(a[:7, :5], 4), b[:4, :5]), b[:4, :5] @ a[:7, :5].T, atol=1e-11)


@given(st.lists(st.integers(0, 5), min_size=1, max_size=60))
def test_tiles_hold_each_item_in_its_class(classes):
    classes = np.array(classes)
    tiling = Tiling.of(classes)
    assert (classes[tiling.members] == tiling.classes[:, None]).all()
    assert (tiling.untile(tiling.members) == np.arange(len(classes))).all()


@given(st.integers(1, 5), st.integers(1, 4), st.integers(1, 2), st.booleans(), st.floats(-12, 3))
def test_hermitian_factors_solve_and_count_the_eigenvalues_below_the_shift(
    cells, n, reach, is_complex, shift
):
    random = np.random.default_rng(cells * n)
    entries = random.normal(size=(cells * n, cells * n, 2)) @ ([1, 1j] if is_complex else [1, 0])
    cell = np.arange(cells * n) // n
    matrix = (entries + entries.conj().T) * (abs(cell[:, None] - cell) <= reach)
    loads = random.normal(size=(cells * n, 2))
    factors = hermitian_factors(sparse.bsr_array(matrix, blocksize=(n, n)), cells, shift)
    assert factors.negative == (np.linalg.eigvalsh(matrix) < shift).sum()
    assert np.allclose((matrix - shift * np.eye(cells * n)) @ factors.solve(loads), loads, atol=1e-7)
