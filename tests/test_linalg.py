"""The block solvers against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from trefftz_jax.linalg import Chain, Dissection, Pattern, Single, direct_solver
from trefftz_jax.linalg.kernels import Tiling, apply, matmul, pack


def system(edges, positions, n, rng, shared=False):
    """A pattern on these edges, and blocks whose matrix is diagonally dominant."""
    size, (i, j) = len(positions), np.reshape(edges, (-1, 2)).astype(int).T
    rows, cols = np.concatenate([np.arange(size), i, j]), np.concatenate([np.arange(size), j, i])
    ids = np.unique(cols - rows, return_inverse=True)[1] if shared else np.arange(len(rows))
    blocks = rng.normal(size=(ids.max() + 1, n, n, 2)) @ [1, 1j]
    blocks[np.unique(ids[:size])] += 12j * n * np.eye(n)
    return Pattern(rows, cols, ids, positions), blocks, rng.normal(size=(size, n, 2)) @ [1, 1j]


def solve(solver, blocks, b):
    return solver.solve(blocks, solver.factor(jax.lax.stop_gradient(blocks)), b, jnp.zeros_like(b))[0]


def check(solver, blocks, b):
    """The solution and its gradient, which needs the transposed solve."""
    pattern, weights = solver.pattern, np.cos(np.arange(b.size)).reshape(b.shape)
    x, pull = jax.jit(
        lambda b: (lambda x, f: (x, f(weights + 0j)[0]))(*jax.vjp(lambda b: solve(solver, blocks, b), b))
    )(b)
    matrix = pattern.to_scipy(blocks)
    np.testing.assert_allclose(matrix @ x.ravel(), b.ravel(), atol=1e-9)
    np.testing.assert_allclose(matrix.T @ pull.ravel(), weights.ravel(), atol=1e-9)


@settings(max_examples=3)
@given(st.integers(0, 2**32), st.integers(5, 40))
def test_dissection_on_random_triangulations(seed, size):
    rng = np.random.default_rng(seed)
    points = rng.random((size, 2))
    triangles = np.sort(Delaunay(points).simplices)
    edges = np.unique(np.vstack([triangles[:, :2], triangles[:, 1:], triangles[:, ::2]]), axis=0)
    pattern, blocks, b = system(edges[rng.random(len(edges)) < 0.8], points, 2, rng)
    check(Dissection(pattern, 32), blocks, b)


def test_congruent_fronts_are_factored_once():
    index = np.arange(31 * 31).reshape(31, 31)
    edges = np.hstack(
        [[index[:-1].ravel(), index[1:].ravel()], [index[:, :-1].ravel(), index[:, 1:].ravel()]]
    ).T
    pattern, blocks, b = system(
        edges, np.argwhere(index >= 0) * 0.1, 1, np.random.default_rng(0), shared=True
    )
    solver = Dissection(pattern, 8)
    assert len(solver.levels[0].children) <= 9 < len(solver.levels[0].pivots) / 4
    check(solver, blocks, b)


@pytest.mark.parametrize(
    "edges, size, kind",
    [([[0, 0]], 1, Single), ([[2, 0], [0, 3], [3, 1]], 4, Chain), ([[0, 1], [1, 0]], 2, Dissection)],
)
def test_small_patterns(edges, size, kind):
    pattern, blocks, b = system(edges, np.arange(size)[:, None] * 1.0, 3, np.random.default_rng(1))
    solver = direct_solver(pattern, 3)
    assert isinstance(solver, kind)
    check(solver, blocks, b)


def test_real_products_equal_complex_ones():
    a, b = np.random.default_rng(2).normal(size=(2, 130, 130, 2)) @ [1, 1j]
    np.testing.assert_allclose(matmul(a, b), a @ b, atol=1e-11)
    np.testing.assert_allclose(apply(pack(a), b[:2]), b[:2] @ a.T, atol=1e-11)


@given(st.lists(st.integers(0, 5), min_size=1, max_size=60))
def test_tiles_hold_each_item_in_its_class(classes):
    classes = np.array(classes)
    tiling = Tiling(classes)
    assert (classes[tiling.members] == tiling.classes[:, None]).all()
    assert (tiling.untile(tiling.members) == np.arange(len(classes))).all()
