"""Mesh files: clean, as people save them, and damaged."""

import os
import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_mesh import X, Y, assert_divergence_theorem
from test_mesh_files import CUBE, POINTS, QUADS, face_middles, measures, read

from trefftz_jax.exceptions import MeshWarning
from trefftz_jax.mesh import Mesh

# Node 9 is unused, the second triangle is clockwise, and the first is listed for two groups.
GMSH2 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "entrée gauche"
2 1 "entrée gauche"
2 2 "all"
$EndPhysicalNames
$Nodes
5
1 0 0 0
2 2 0 0
9 7 7 7
3 2 1 0
4 0 1 0
$EndNodes
$Elements
5
1 1 2 1 1 4 1
2 1 2 5 2 1 3
3 2 2 1 1 1 3 4
4 2 2 2 1 1 3 4
5 2 2 2 2 1 3 2
$EndElements
"""

# The same mesh. One curve is in no group, as when Gmsh is told to save everything.
GMSH4 = (
    GMSH2.split("$Nodes")[0].replace("2.2", "4.1")
    + """$Entities
0 3 2 0
1 0 0 0 0 1 0 1 1 0
2 0 0 0 2 1 0 1 -5 0
3 0 0 0 2 0 0 0 0
1 0 0 0 2 1 0 2 1 2 0
2 0 0 0 2 1 0 1 2 0
$EndEntities
$Nodes
1 4 1 4
2 1 0 4
1
2
3
4
0 0 0
2 0 0
2 1 0
0 1 0
$EndNodes
$Elements
5 5 1 5
1 1 1 1
1 4 1
1 2 1 1
2 1 3
1 3 1 1
3 1 2
2 1 2 1
4 1 3 4
2 2 2 1
5 1 3 2
$EndElements
"""
)


def written(folder, name, **options):
    grid = Mesh.grid(X, Y, simplices=True)
    tags = 1 + (grid.centres[:, 0] > 0.5).astype(np.int32)
    data = {"gmsh:physical": [tags], "gmsh:geometrical": [tags]}
    points = np.pad(grid.points, ((0, 0), (0, 1)))
    meshio.write_points_cells(
        folder / name, points, [("triangle", grid.topology.cells.copy())], cell_data=data, **options
    )
    return (folder / name).read_bytes()


@pytest.mark.parametrize(
    "data, name",
    [
        (GMSH2, "mesh.msh"),
        (GMSH4, "mesh.msh"),
        ("\ufeff" + GMSH4.replace("\n", " \r\n\r\n").rstrip(), "ma pièce.MSH"),
        (GMSH2.encode("cp1252"), "mesh.msh"),
        (GMSH2.replace("\n", "\r\n").encode("utf-16"), "mesh.msh"),
        (GMSH2.replace("\n", "\r").encode("utf-16-le"), "mesh.msh"),
    ],
    ids=["2.2", "4.1", "windows", "cp1252", "utf-16", "utf-16 without a mark"],
)
def test_gmsh_groups(tmp_path, data, name):
    expected = Mesh([[0, 0], [2, 0], [2, 1], [0, 1]], [[0, 2, 3], [0, 1, 2]]).topology
    mesh = read(tmp_path, data, name)
    topology = mesh.topology
    np.testing.assert_array_equal(mesh.points, expected.points)
    np.testing.assert_array_equal(topology.cells, expected.cells)
    assert {name: mesh.measure(name) for name in mesh.regions} == pytest.approx(
        {"entrée gauche": 1, "all": 2}
    )
    faces = {name: topology.face_nodes[mask, 0].tolist() for name, mask in topology.boundaries.items()}
    assert faces == {"entrée gauche": [[0, 3]], "5": [[0, 2]]}


FORMATS = [
    ("a.msh", dict(file_format="gmsh22", binary=True)),
    ("a.vtk", dict(binary=False)),
    ("a.VTK", dict(file_format="vtk42", binary=True)),
    ("a.vtu", dict()),
]


@pytest.mark.parametrize("name, options", FORMATS)
def test_formats_whole_and_truncated(tmp_path, name, options):
    data = written(tmp_path, name, **options)
    mesh = read(tmp_path, data, name)
    assert (mesh.measure("1"), mesh.measure("2")) == pytest.approx((1, 1))
    cut = data.find(b"CELL_TYPES") + 24 if b"CELL_TYPES" in data else len(data) - 30
    with pytest.raises(ValueError, match="truncated"):
        read(tmp_path, data[:cut], name)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("$Elements\n5", "$Elements\n4", "should have 4 elements"),
        ("$Nodes\n5", "$Nodes\n5000000000", "too large"),
        ("1 3 2\n", "1 3 8\n", "node that is missing"),
        ("4 2 2 2 1", "4 2 2 1 1", "overlap"),
        ("3 2 1 0", "3 2 1 1", "extend along 3 axes"),
        ("3 2 1 0", "3 2 0 0", "zero area"),
    ],
)
def test_faults_are_named(tmp_path, capfd, old, new, message):
    with pytest.raises(ValueError, match=f"mesh.msh.*{message}"):
        read(tmp_path, GMSH2.replace(old, new))
    assert capfd.readouterr() == ("", "")


def test_missing_and_foreign_files(tmp_path):
    with pytest.raises(FileNotFoundError):
        Mesh.read(tmp_path / "absent.msh")
    with pytest.raises(ValueError, match="suffix"):
        read(tmp_path, "Point(1) = {0, 0, 0};", "shape.geo")


def test_second_order_cells_keep_their_curves(tmp_path):
    def triangle(bulge):
        points = [[0, 0, 0], [2, 0, 0], [0, 2, 0], [1, -bulge, 0], [1, 1, 0], [0, 1, 0]]
        meshio.write_points_cells(tmp_path / "a.vtu", np.array(points, float), [("triangle6", [range(6)])])
        return Mesh.read(tmp_path / "a.vtu")

    assert not triangle(0).topology.is_curved
    # A parabola encloses two thirds of its box.
    assert triangle(0.1).measure() == pytest.approx(2 + 2 / 3 * 2 * 0.1)


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_damaged_files_are_read_or_refused(tmp_path_factory, seed):
    folder, rng = tmp_path_factory.mktemp("damaged"), np.random.default_rng(seed)
    name, options = FORMATS[rng.integers(len(FORMATS))]
    name, data = ("a.msh", GMSH4.encode()) if rng.random() < 0.3 else (name, written(folder, name, **options))
    start = rng.integers(len(data))
    patch = [b"", b"99999999", b"-", b"\n", rng.bytes(4)][rng.integers(5)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MeshWarning)
        try:
            mesh = read(folder, data[:start] + patch + data[start + rng.integers(1, 20) :], name)
        except ValueError as error:
            assert name in str(error)
        else:
            assert (mesh.topology.volumes > 0).all()


def gmsh2(points, elements, more=""):
    """A file of version 2.2, whose elements are given as (Gmsh's type, physical group, nodes from 0)."""
    nodes = "".join(f"{i} {x} {y} {z}\n" for i, (x, y, z) in enumerate(points, 1))
    rows = "".join(
        f"{i} {kind} 2 {group} 1 {' '.join(str(node + 1) for node in own)}\n"
        for i, (kind, group, own) in enumerate(elements, 1)
    )
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(points)}\n{nodes}$EndNodes\n"
        f"$Elements\n{len(elements)}\n{rows}$EndElements\n{more}"
    )


def test_overlapping_boundaries_a_group_of_points_and_a_periodic_section(tmp_path):
    elements = [(15, 9, [0]), (1, 1, [0, 3]), (1, 2, [0, 3]), (1, 2, [2, 5]), *((3, 1, q) for q in QUADS)]
    periodic = "$Periodic\n1\n1 2 1\n2\n3 1\n6 4\n$EndPeriodic\n"
    with pytest.warns(MeshWarning, match="Periodic section is not applied"):
        mesh = read(tmp_path, gmsh2(POINTS, elements, periodic))
    assert measures(mesh) == {"1": 3}
    assert {name: face_middles(mesh, name) for name in mesh.boundaries} == {
        "1": [[0, 0.5]],
        "2": [[0, 0.5], [3, 0.5]],
    }
    assert mesh.topology.outer.sum() == 6


def test_tetrahedra_with_an_outer_and_an_interior_boundary(tmp_path):
    elements = [(2, 1, [0, 1, 3]), (2, 2, [1, 3, 4]), (4, 1, [0, 1, 3, 4]), (4, 2, [1, 3, 4, 6])]
    mesh = read(tmp_path, gmsh2(CUBE, elements))
    assert measures(mesh) == {"1": 1 / 6, "2": 1 / 3}
    assert {name: mesh.topology.outer[mask].tolist() for name, mask in mesh.topology.boundaries.items()} == {
        "1": [True],
        "2": [False],
    }
    assert_divergence_theorem(mesh.topology)


def test_second_order_gmsh_elements_in_no_group(tmp_path):
    corners = 2 * CUBE[[0, 1, 3, 4]]
    edges = [(0, 1), (1, 2), (2, 0), (0, 3), (2, 3), (1, 3)]
    points = np.vstack([corners, corners[edges].mean(axis=1)])
    points[4, 1] = -0.3
    elements = [(15, 0, [0]), (8, 0, [0, 1, 4]), (9, 0, [0, 1, 2, 4, 5, 6])]
    mesh = read(tmp_path, gmsh2(points, elements))
    assert mesh.measure() == pytest.approx(2 + 2 / 3 * 2 * 0.3)
    assert mesh.regions == mesh.boundaries == ()
    with pytest.warns(MeshWarning, match="curved cells are read by their corners"):
        mesh = read(tmp_path, gmsh2(points, [*elements, (11, 0, range(10))]))
    assert mesh.measure() == pytest.approx(8 / 6)


def test_the_views_of_scikit_fem_in_a_binary_file(tmp_path):
    # The second triangle is clockwise. The bits mark the left edge of the first, and the lower of the second.
    views = {"skfem:s:Wärme": [[0.0, 1]], "skfem:b:wall": [[0b100, 0b100]]}
    cells = [("triangle", [[0, 4, 3], [0, 4, 1]])]
    meshio.write_points_cells(tmp_path / "a.msh", POINTS, cells, cell_data=views, file_format="gmsh")
    data = (tmp_path / "a.msh").read_bytes()
    assert b"4.1 1 8" in data
    for encoding in "utf-8", "cp1252":
        mesh = read(tmp_path, data.replace("Wärme".encode(), "Wärme".encode(encoding)))
        assert measures(mesh) == {"skfem:s:Wärme": 0.5}
        assert face_middles(mesh, "skfem:b:wall") == [[0, 0.5], [0.5, 0]]


@pytest.mark.parametrize("binary", [False, True])
def test_mixed_second_order_vtk_cells_beside_lines_and_vertices(tmp_path, binary):
    # A square with nine nodes, whose lower edge bulges, and a clockwise triangle with six on its right.
    square = [[0, 0], [2, 0], [2, 2], [0, 2], [1, -0.3], [2, 1], [1, 2], [0, 1], [1, 1]]
    points = np.pad([*square, [4, 0], [3, 1], [3, 0]], ((0, 0), (0, 1)))
    cells = dict(vertex=[[0]], line=[[0, 3]], quad9=[range(9)], triangle6=[[1, 2, 9, 5, 10, 11]])
    options = dict(cell_data={"material": [[-1], [-1], [1], [2]]}, file_format="vtk42", binary=binary)
    meshio.write_points_cells(tmp_path / "a.vtk", points, list(cells.items()), **options)
    mesh = Mesh.read(tmp_path / "a.vtk")
    assert measures(mesh) == {"1": 4 + 2 / 3 * 2 * 0.3, "2": 2}
    assert mesh.boundaries == ()


# The public files are optional. The tests above have a small case of each feature that they show.
# Measure, cells per region, faces per boundary, and the warning expected.
# The measure of a curved plane mesh is that of its polygons, plus the parabolic segments on their edges.
PUBLIC = {
    "insulated-2.2.msh": (27.8543639818, {"wire": 45, "insulation": 66}, {"convection": 21}, None),
    "insulated-4.1.msh": (27.8543639818, {"wire": 45, "insulation": 66}, {"convection": 21}, None),
    "annulus.msh": (0.735267103881, {"all": 98}, {"exter": 15, "inter": 7}, None),
    "oriented_squares.msh": (
        1,
        {"poly_box": 16, "background": 250},
        {"poly_exterior": 8, "poly_box___background": 8},
        None,
    ),
    "tagged_gmsh4.msh": (0.55, {"all": 80}, {"tagged": 8, "test": 8}, None),
    "mixedtriquad.msh": (0.386444076504, {"domain": 52}, {"boundary": 22}, None),
    "ex28.msh": (
        30,
        {"skfem:s:fluid": 760, "skfem:s:solid": 418},
        {
            "skfem:b:fluid-inlet": 8,
            "skfem:b:fluid-outlet": 8,
            "skfem:b:solid-inlet": 4,
            "skfem:b:solid-outlet": 4,
            "skfem:b:heated": 40,
        },
        None,
    ),
    "quadratic_tri.msh": (0.785389070712, {}, {}, None),
    "quadratic_sphere_tet.msh": (0.505397058897, {}, {}, "curved"),
    "beams.msh": (0.12, {"all": 851}, {"fixed": 8}, None),
    "troublesome_mesh.vtk": (2.64, {}, {}, None),
    "nested_cubes.msh": (1, {"1": 350, "2": 170}, {str(i): 26 if i < 7 else 14 for i in range(1, 13)}, None),
    "periodic-square.msh": (1, {"1": 16}, {"1": 16}, "Periodic"),
    "star-mixed-p2.vtk": (4.75527981098, {"1": 30}, {}, None),
    "quad_binary_compress.vtu": (9, {}, {}, None),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_files(name):
    """Files from meshio, scikit-fem and MFEM, in the folder named by TREFFTZ_JAX_MESHES."""
    folder = os.environ.get("TREFFTZ_JAX_MESHES")
    if not folder or not Path(folder, name).exists():
        pytest.skip("TREFFTZ_JAX_MESHES does not name a folder with this file")
    measure, regions, boundaries, warning = PUBLIC[name]
    with pytest.warns(MeshWarning, match=warning) if warning else warnings.catch_warnings():
        topology = Mesh.read(Path(folder, name)).topology
    assert topology.volumes.sum() == pytest.approx(measure, rel=1e-10)
    assert {name: mask.sum() for name, mask in topology.regions.items()} == regions
    assert {name: mask.sum() for name, mask in topology.boundaries.items()} == boundaries
    if not topology.is_curved:
        assert_divergence_theorem(topology)
