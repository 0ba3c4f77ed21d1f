"""Topology and geometry, checked by measures, the divergence theorem and invariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trefftz_jax.exceptions import MeshWarning
from trefftz_jax.mesh import Mesh, geometry
from trefftz_jax.mesh.locate import locate
from trefftz_jax.mesh.quadrature import cube

X, Y, Z = np.array([0, 0.3, 0.5, 1]), np.array([0, 0.8, 2]), np.array([0, 1, 1.5])
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
HANGING = [[0, 0], [1, 0], [2, 0], [2, 1], [2, 2], [1, 2], [0, 2], [1, 1]]


def cell_lists(mesh):
    return [row[row >= 0] for row in mesh.topology.cells]


def warped_hexahedra():
    grid = Mesh.grid(*[np.linspace(0, 1, 4)] * 3)
    inner = ((grid.points > 0) & (grid.points < 1)).all(axis=1, keepdims=True)
    return Mesh(
        grid.points + inner * np.random.default_rng(0).uniform(-0.06, 0.06, (64, 3)), cell_lists(grid)
    )


def wedges():
    points = [[x, y, z] for z in (0, 2) for x, y in SQUARE]
    return Mesh(points, [[0, 1, 2, 4, 5, 6], [0, 3, 2, 4, 7, 6]])


def polygons():
    points = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [2, 2], [3, 0], [3, 2]]
    return Mesh(points, [[0, 1, 2, 3, 4, 5], [3, 4, 6, 2], [1, 7, 2], [2, 7, 8], [2, 8, 6]])


MESHES = {
    "line": (lambda: Mesh.grid(X), 1),
    "intervals": (lambda: Mesh([2.0, 0.0, 0.5], [[0, 2], [1, 2]]), 2),
    "boxes": (lambda: Mesh.grid(X, Y), 2),
    "triangles": (lambda: Mesh.grid(X, Y, simplices=True), 2),
    "polygons": (polygons, 6),
    "hanging": (lambda: Mesh(HANGING, [[0, 1, 5, 6], [1, 2, 3, 7], [7, 3, 4, 5]]), 4),
    "listed": (lambda: Mesh(HANGING, [[0, 1, 7, 5, 6], [1, 2, 3, 7], [7, 3, 4, 5]]), 4),
    "bricks": (lambda: Mesh.grid(X, Y, Z), 3),
    "tetrahedra": (lambda: Mesh.grid(X, Y, Z, simplices=True), 3),
    "wedges": (wedges, 2),
    "warped": (warped_hexahedra, 1),
}


def assert_divergence_theorem(topology):
    """Around each cell the integral of n is 0, and that of x ⊗ n is its volume times the identity."""
    dim = topology.dim
    total, moment = np.zeros((topology.n_cells, dim)), np.zeros((topology.n_cells, dim, dim))
    for side, outwards in enumerate((1, -1)):
        has = topology.face_cells[:, side] >= 0
        cells, corners = topology.face_cells[has, side], topology.points[topology.face_nodes[has, side]]
        x, tangents = geometry.mapped(corners, cube((2,) * (dim - 1))[0])
        normals = outwards * topology.face_sign[has, None, None] * geometry.natural_normal(tangents)
        np.add.at(total, cells, normals.mean(axis=1))
        np.add.at(
            moment, cells, ((x - topology.centres[cells, None])[..., None] * normals[:, :, None]).mean(1)
        )
    np.testing.assert_allclose(total / topology.diameters[:, None] ** (dim - 1), 0, atol=1e-8)
    np.testing.assert_allclose(moment / topology.volumes[:, None, None] - np.eye(dim), 0, atol=1e-8)


def outer_measure(topology, mask=True):
    corners = topology.points[topology.face_nodes[topology.outer & mask, 0]]
    return np.linalg.norm(geometry.face_frames(corners)[1], axis=1).sum()


def points_inside(topology, count=5):
    """Points in the first piece of each cell, and the cells."""
    xi = np.random.default_rng(1).uniform(0.01, 0.99, (count, topology.dim))
    x, _ = geometry.mapped(topology.points[topology.pieces[:, 0]], xi)
    return x.reshape(-1, topology.dim), np.repeat(np.arange(topology.n_cells), count)


@pytest.mark.parametrize("name", MESHES)
def test_measure_faces_and_location(name):
    make, measure = MESHES[name]
    mesh = make()
    topology = mesh.topology
    assert mesh.measure() == pytest.approx(measure)
    np.testing.assert_allclose(topology.volumes @ mesh.centres / measure, topology.bounds.mean(axis=0))
    assert_divergence_theorem(topology)
    widths = np.ptp(topology.bounds, axis=0)
    assert outer_measure(topology) == pytest.approx(2 * (widths.prod() / widths).sum())

    x, cells = points_inside(topology)
    outside = np.stack([topology.bounds[0] - 1e-6, topology.bounds[1] + 1e-6, np.full(mesh.dim, np.nan)])
    x = np.concatenate([x, outside, mesh.points])
    found = locate(mesh, x)
    np.testing.assert_array_equal(found[: len(cells) + 3], [*cells, -1, -1, -1])
    assert (found[len(cells) + 3 :] >= 0).all()
    if name in ("intervals", "boxes", "polygons", "warped"):
        traced = jax.jit(locate)(mesh, x)
        np.testing.assert_array_equal(traced[: len(cells) + 3], found[: len(cells) + 3])
        assert (traced[len(cells) + 3 :] >= 0).all()


@pytest.mark.parametrize("name", ["intervals", "triangles", "polygons", "hanging", "tetrahedra", "warped"])
@given(seed=st.integers(0, 999), scale=st.sampled_from([1e-9, 1, 1e6]), shift=st.sampled_from([0, -7.3, 1e5]))
def test_numbering_orientation_place_and_scale_do_not_matter(name, seed, scale, shift):
    mesh, rng = MESHES[name][0](), np.random.default_rng(seed)
    order, cell_order = rng.permutation(len(mesh.points)), rng.permutation(mesh.n_cells)
    rows = [np.argsort(order)[row] for row in cell_lists(mesh)]
    shuffle = {1: rng.permutation, 2: lambda row: np.roll(row, seed)[:: rng.choice([1, -1])]}.get(
        mesh.dim, lambda row: rng.permutation(row) if len(row) == 4 else np.roll(row, 4 * rng.integers(2))
    )
    other = Mesh(scale * (mesh.points[order] + shift), [shuffle(rows[i]) for i in cell_order])
    a, b = mesh.topology, other.topology
    np.testing.assert_array_equal(order[b.pieces], a.pieces[cell_order])
    assert b.cell_class.max() == a.cell_class.max() and b.side_class.max() == a.side_class.max()
    faces = np.column_stack([order[b.face_nodes[:, 0]], cell_order[b.face_cells[:, 0]], b.face_sign])
    expected = np.column_stack([a.face_nodes[:, 0], a.face_cells[:, 0], a.face_sign])
    assert sorted(faces.tolist()) == sorted(expected.tolist())


@pytest.mark.parametrize("low, high", [(0, 1), (-3e-9, 7e-9), (1e6, 1e6 + 0.7)])
def test_even_grids_have_few_classes(low, high):
    for dim, count, simplices, classes in [
        (1, 2000, False, 1),
        (2, 30, False, 1),
        (2, 30, True, 2),
        (3, 4, True, 6),
    ]:
        topology = Mesh.grid(*[np.linspace(low, high, count)] * dim, simplices=simplices).topology
        assert topology.cell_class.max() + 1 == classes
        assert topology.side_class.max() + 1 == classes * (dim + 1 if simplices else 2 * dim)


def test_slowly_growing_cells_are_not_one_class():
    topology = Mesh.grid(np.cumsum(1 + 5e-12 * np.arange(3000))).topology
    assert max(np.ptp(topology.volumes[topology.cell_class == c]) for c in set(topology.cell_class)) < 1e-10


def test_grids_are_in_c_order_with_reference_axes_along_the_coordinates():
    topology = Mesh.grid(X, Y, Z).topology
    np.testing.assert_allclose(topology.centres[:3], [[0.15, 0.4, 0.5], [0.15, 0.4, 1.25], [0.15, 1.4, 0.5]])
    np.testing.assert_allclose(
        topology.points[topology.pieces[0, 0]], geometry.lattice([0, 1], 3) * [0.3, 0.8, 1]
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("simplices", [False, True])
def test_periodic_faces_join_images(dim, count, simplices):
    mesh = Mesh.grid(*[np.linspace(0, 1, count + 1)] * dim, simplices=simplices, periodic="xyz"[:dim])
    topology = mesh.topology
    assert mesh.boundaries == () and not topology.outer.any()
    assert_divergence_theorem(topology)
    shifts = topology.points[topology.face_nodes[:, 0]] - topology.points[topology.face_nodes[:, 1]]
    assert (shifts == shifts[:, :1]).all() and set(shifts.sum(axis=-1).ravel()) <= {0, 1}


def test_names_work_while_tracing_and_in_single_precision():
    def make():
        mesh = Mesh.grid(1e9 + X, Y).with_regions(right=lambda x, y: jnp.abs(x - 1e9) > 0.5)
        return mesh.with_boundaries(top=lambda x, y: y == 2)

    with jax.enable_x64(False):
        inside = jax.jit(make)()
    assert inside.topology == make().topology and hash(inside.topology) == hash(make().topology)
    assert inside.topology != make().with_regions(right=np.arange(6) < 2).topology
    assert inside.measure("right") == pytest.approx(1)
    np.testing.assert_array_equal(inside.topology.boundary("top"), inside.topology.boundary("ymax"))


def test_moved_points_are_differentiable():
    mesh = polygons()
    area = lambda s: mesh.with_points(s * mesh.points).measure()
    assert jax.grad(area)(1.5) == pytest.approx(18) and jax.jit(jax.grad(area))(1.5) == pytest.approx(18)
    np.testing.assert_allclose(jax.vmap(area)(jnp.array([1.0, 2.0])), [6, 24])
    for measure in (geometry.centroids, geometry.diameters, geometry.extents):
        size = lambda s: measure(s * mesh.points[mesh.topology.pieces]).sum()  # noqa: B023
        assert jax.jit(jax.grad(size))(1.0) == pytest.approx(size(1.0))
    found = jax.jit(lambda s: locate(mesh.with_points(s * mesh.points), 2 * mesh.centres))(2.0)
    np.testing.assert_array_equal(found, np.arange(5))


def side_by_side(left, right):
    cells = cell_lists(left) + [row + len(left.points) for row in cell_lists(right)]
    return Mesh(np.concatenate([left.points, right.points]), cells)


@pytest.mark.parametrize("right", [Y, np.linspace(0, 2, 4)])
def test_parts_meshed_apart_are_joined(right):
    with pytest.warns(MeshWarning, match=r"doubled nodes.*\(1, 0\)"):
        mesh = side_by_side(Mesh.grid(X, Y), Mesh.grid(X + 1 + 1e-13, right, simplices=True))
    assert outer_measure(mesh.topology) == pytest.approx(8)
    assert mesh.with_points(2 * mesh.points).measure() == pytest.approx(16)


def disc_in_ring(inner, outer):
    circle = lambda n: np.column_stack([f(2 * np.pi * np.arange(n) / n) for f in (np.cos, np.sin)])
    ring = [[i, (i + 1) % outer, outer + (i + 1) % outer, outer + i] for i in range(outer)]
    points = np.concatenate([circle(outer), 2 * circle(outer), circle(inner)])
    return Mesh(points, [*ring, 2 * outer + np.arange(inner)])


BAD = {
    "must increase": lambda: Mesh.grid([0, 1, 1]),
    "two or more": lambda: Mesh.grid(5),
    "finite": lambda: Mesh.grid([0, np.nan]),
    "periodic": lambda: Mesh.grid(X, periodic="y"),
    "with_points": lambda: jax.jit(Mesh.grid)(X),
    "subtract 1": lambda: Mesh(SQUARE, [[1, 2, 3, 4]]),
    "no cells": lambda: Mesh(SQUARE, []),
    "whole node numbers": lambda: Mesh(SQUARE, [0, 1, 2]),
    r"points\[:, :2\]": lambda: Mesh(np.pad(SQUARE, ((0, 0), (0, 1))), [[0, 1, 2]]),
    "zero area": lambda: Mesh([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]]),
    "zero length": lambda: Mesh([0, 1, 1], [[0, 1], [1, 2]]),
    "crosses": lambda: Mesh([[0, 0], [3, 0], [0, 1], [1, 1]], [[0, 1, 2, 3]]),
    "same side": lambda: Mesh(SQUARE, [[0, 1, 2], [0, 1, 3]]),
    "edges cross": lambda: side_by_side(Mesh.grid(X, Y), Mesh.grid(X + 0.99, Y + 1.99)),
    "0 and 1 overlap": lambda: Mesh([0, 2, 1, 3], [[0, 1], [2, 3]]),
    "overlap": lambda: side_by_side(Mesh.grid(X, Y), Mesh.grid([0.1, 0.2], [0.1, 0.2])),
    "hanging nodes": lambda: side_by_side(Mesh.grid(X, Y, Z), Mesh.grid(X + 1, Y, [0, 1.5])),
    "hidden wall": lambda: side_by_side(Mesh.grid(X, Y), Mesh.grid(X + 1.00001, Y)),
    "sliver": lambda: disc_in_ring(8, 16),
    "reserved": lambda: Mesh.grid(X).with_regions(default=lambda x: x > 0),
    "selects no cell": lambda: Mesh.grid(X).with_regions(a=lambda x: x > 5),
    "selects no outer face": lambda: Mesh.grid(X).with_boundaries(a=lambda x: x == 0.5),
    "elementwise": lambda: Mesh.grid(X).with_regions(a=lambda x: 0 < x < 1),
    "True or False": lambda: Mesh.grid(X).with_regions(a=lambda x: x),
    "'well'": lambda: Mesh.grid(X).with_regions(well=lambda x: x > 0).measure("wel"),
    "inverted": lambda: Mesh.grid(X).with_points(X[::-1]),
    "shape of": lambda: Mesh.grid(X, Y).with_points(X),
    "image": lambda: Mesh.grid([0, 1], [0, 1], periodic="x").with_points([[0, 0], [0, 1], [1, 0], [1, 2]]),
    "off an edge": lambda: MESHES["hanging"][0]().with_points([*HANGING[:-1], [1.1, 1]]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()
