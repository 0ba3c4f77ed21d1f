"""Refined and extruded meshes, and overlays."""

import jax
import numpy as np
import pytest
from test_mesh import MESHES, X, Y, Z, assert_divergence_theorem, cell_lists, outer_measure

from trefftz_jax.mesh import Mesh, geometry
from trefftz_jax.mesh.derive import box_sides, extrude, refine, regrid
from trefftz_jax.mesh.locate import locate
from trefftz_jax.mesh.overlay import overlay


def named(name):
    mesh = MESHES[name][0]()
    mesh = mesh.with_regions(first=np.arange(mesh.n_cells) == 0)
    return mesh.with_boundaries(left=lambda x, *_: x == 0, floor=lambda *x: x[-1] == 0)


def face_measure(topology, name):
    corners = topology.points[topology.face_nodes[topology.boundary(name), 0]]
    return np.linalg.norm(geometry.face_frames(corners)[1], axis=1).sum()


def assert_consistent(derived, old):
    assert_divergence_theorem(derived.topology)
    points = (derived.weights[..., None] * old.points[derived.nodes]).sum(axis=1) + derived.offsets
    np.testing.assert_allclose(points, derived.topology.points, atol=1e-14)


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("partly", [False, True])
def test_children_fill_their_parents_and_keep_their_names(name, partly):
    mesh, rng = named(name), np.random.default_rng(0)
    old = mesh.topology
    derived = refine(old, [0] if partly else None)
    for _ in range(3 * (partly and mesh.dim < 3)):
        derived = derived.then(refine(derived.topology, rng.random(derived.topology.n_cells) < 0.4))
    new = derived.topology
    assert new.n_cells > old.n_cells
    assert_consistent(derived, old)
    np.testing.assert_allclose(np.bincount(derived.parent, new.volumes), old.volumes)
    np.testing.assert_array_equal(locate(mesh, new.centres), derived.parent)
    assert outer_measure(new) == pytest.approx(outer_measure(old))
    assert derived.apply(mesh).measure("first") == pytest.approx(mesh.measure("first"))
    for boundary in mesh.boundaries:
        assert face_measure(new, boundary) == pytest.approx(face_measure(old, boundary))


def test_refinement_keeps_grids_and_few_classes():
    x = np.linspace(0, 1, 3)
    assert Mesh.grid(x, x).refine().topology == Mesh.grid(*[np.linspace(0, 1, 5)] * 2).topology
    tetrahedra = Mesh.grid(x, x, 0.3 * x, simplices=True, periodic="xy").refine().refine().topology
    assert tetrahedra.cell_class.max() == 5 and outer_measure(tetrahedra) == pytest.approx(2)
    topology = Mesh.grid(x, x).topology
    for _ in range(10):
        topology = refine(
            topology, np.linalg.norm(topology.centres - 0.3, axis=1) < topology.diameters
        ).topology
    assert topology.cell_class.max() <= 10 and outer_measure(topology) == pytest.approx(4)


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("axes", [[np.geomspace(1e-9, 1, 12)] * 2, [X, 1e-7 * Y], [1e-7 * X, Y, Z]])
def test_names_survive_on_graded_and_stretched_cells(axes, simplices):
    old = Mesh.grid(*axes, simplices=simplices).topology
    new = refine(old).topology
    for name, mask in old.boundaries.items():
        assert new.boundary(name).sum() == 2 ** (old.dim - 1) * mask.sum()


def test_regrid():
    old = named("boxes").topology
    derived = regrid(old, [np.linspace(0, 1, 11), Y])
    assert_consistent(derived, old)
    np.testing.assert_allclose(np.bincount(derived.parent, derived.topology.volumes), old.volumes)
    with pytest.raises(ValueError, match="contain the old"):
        regrid(old, [np.linspace(0, 1, 5), Y])


@pytest.mark.parametrize("name", MESHES)
def test_layers_make_a_larger_box(name):
    mesh = named(name)
    old, dim = mesh.topology, mesh.dim
    sides = {(0, -1): [0.1, 0.2], (0, 1): [0.5]} | ({(1, 1): [0.25, 0.25]} if dim > 1 else {})
    derived = extrude(old, sides)
    new, widths = derived.topology, np.ptp(old.bounds, axis=0) + [0.8, 0.5, 0][:dim]
    assert_consistent(derived, old)
    assert (new.axes is None) == (old.axes is None)
    assert new.volumes.sum() == pytest.approx(widths.prod())
    assert outer_measure(new) == pytest.approx(2 * (widths.prod() / widths).sum())
    assert face_measure(new, "left") == pytest.approx(face_measure(old, "left"))
    assert not (new.boundary("left") & new.outer).any()
    if dim > 1:
        assert face_measure(new, "floor") == pytest.approx(widths[:-1].prod())
    np.testing.assert_array_equal(new.region("first"), derived.parent == 0)


@pytest.mark.parametrize("simplices", [False, True])
def test_layers_keep_periodicity_and_gradients(simplices):
    mesh = Mesh.grid(X, Y, Z, simplices=simplices, periodic="xy")
    finer = refine(mesh.topology)
    derived = finer.then(extrude(finer.topology, {(2, 1): [0.5, 0.5]}))
    assert outer_measure(derived.topology) == pytest.approx(4)
    assert hash(derived) == hash(finer.then(extrude(finer.topology, {(2, 1): [0.5, 0.5]})))
    volume = lambda s: derived.apply(mesh.with_points(s * mesh.points)).measure()
    assert jax.jit(jax.grad(volume))(1.0) == pytest.approx(3 * 3 + 2 * 2)


def test_only_whole_sides_can_be_open():
    topology = Mesh.grid(X, Y, simplices=True).with_boundaries(part=lambda x, y: (x == 0) & (y < 1)).topology
    assert box_sides(topology, topology.boundary("xmin") | topology.boundary("ymax")) == [(0, -1), (1, 1)]
    wedge = Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]).topology
    for case in ((topology, topology.boundary("part")), (wedge, wedge.outer)):
        with pytest.raises(ValueError, match="whole sides"):
            box_sides(*case)


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("simplices", [False, True])
def test_overlay_pieces_fill_the_cells_of_both_meshes(name, simplices):
    a = MESHES[name][0]()
    b = Mesh.grid(*[np.linspace(*ends, 5) for ends in a.topology.bounds.T], simplices=simplices)
    for new, old in ((a, b), (b, a), (a, a), (a.refine(), a)):
        new_cells, old_cells, corners = overlay(new.topology, old.topology)
        volumes = geometry.volumes(corners[:, None])
        jacobians = geometry.determinant(geometry.mapped(corners, geometry.lattice([0, 1], a.dim))[1])
        assert jacobians.min() > -1e-14
        np.testing.assert_allclose(np.bincount(new_cells, volumes), new.topology.volumes)
        np.testing.assert_array_equal(locate(old, corners.mean(axis=1)), old_cells)
        if a.dim < 3 or b not in (new, old) or (name == "bricks" and not simplices):
            np.testing.assert_allclose(np.bincount(old_cells, volumes), old.topology.volumes)


def test_overlay_of_different_domains():
    square = Mesh.grid(X - 0.5, X - 0.5, simplices=True)
    turned = Mesh(square.points @ np.array([[1, 1], [-1, 1]]) / np.sqrt(2), cell_lists(square))
    corners = overlay(square.topology, turned.topology)[2]
    assert geometry.volumes(corners[:, None]).sum() == pytest.approx(2 * (np.sqrt(2) - 1))
    assert len(overlay(square.topology, Mesh.grid(X + 5, X).topology)[0]) == 0
