"""What holds for mesh files of every format, and the means that the tests of each format share."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from trefftz_jax.exceptions import MeshWarning
from trefftz_jax.mesh import Mesh

SAMPLES = Path(__file__).parent / "data" / "meshes"
SEEDS = st.integers(0, 2**32)
# Two quadrilaterals, of areas 1 and 2.
POINTS = np.array([[0.0, 0, 0], [1, 0, 0], [3, 0, 0], [0, 1, 0], [1, 1, 0], [3, 1, 0]])
QUADS = [[0, 1, 4, 3], [1, 2, 5, 4]]
# The unit cube, in VTK's order.
CUBE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


def read(folder, data, name="mesh.msh", **options):
    (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return Mesh.read(folder / name, **options)


def measures(mesh):
    return pytest.approx({name: mesh.measure(name) for name in mesh.regions})


def bounds(mesh):
    return pytest.approx(np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)]))


def face_middles(mesh, name):
    """The mean of the distinct corners of each face of a boundary, in rising order."""
    topology = mesh.topology
    faces = topology.face_nodes[topology.boundaries[name], 0]
    return sorted(mesh.points[np.unique(face)].mean(axis=0).round(6).tolist() for face in faces)


@dataclass
class Strip:
    """A row of triangles and trapezoids, in any order, with groups and with labels that have gaps."""

    points: np.ndarray
    cells: list
    groups: np.ndarray
    node_labels: np.ndarray
    cell_labels: np.ndarray

    @classmethod
    def random(cls, rng):
        count = rng.integers(1, 6)
        xs = np.cumsum(rng.integers(1, 9, count + 1)) / 4 - 3
        tops = rng.integers(1, 9, count + 1) / 8
        points = np.array([[x, y, 0] for x, top in zip(xs, tops) for y in (-0.25, top)])
        cells = []
        for i in range(0, 2 * count, 2):
            is_cut = rng.random() < 0.5
            cells += [[i, i + 2, i + 3], [i, i + 3, i + 1]] if is_cut else [[i, i + 2, i + 3, i + 1]]
        cells = [cells[i] for i in rng.permutation(len(cells))]
        labels = [1 + rng.choice(9999, size, replace=False) for size in (len(points), len(cells))]
        return cls(points, cells, rng.integers(1, 4, len(cells)), *labels)

    def check(self, mesh, name=str):
        """Each cell has the area that the shoelace formula gives, and is in the region of its group."""
        outlines = [self.points[cell, 0] + 1j * self.points[cell, 1] for cell in self.cells]
        areas = [(z.conj() * np.roll(z, -1)).imag.sum() / 2 for z in outlines]
        assert_allclose(mesh.topology.volumes, areas)
        assert_allclose(mesh.points.min(axis=0), self.points.min(axis=0)[:2], atol=1e-12)
        regions = {key: mask.tolist() for key, mask in mesh.topology.regions.items()}
        assert regions == {name(group): (self.groups == group).tolist() for group in set(self.groups)}


@pytest.mark.parametrize(
    "name, area, regions",
    [
        ("second_block.inp", 3, {"RIGHT": 2}),
        ("set_of_sets.inp", 3, {"LEFT": 1, "RIGHT": 2, "BARRIER": 2}),
        ("set_twice.inp", 3, {"A": 3}),
        ("comment.inp", 3, {}),
        ("plane_strain.inp", 3, {}),
        ("properties.bdf", 3, {"7": 1, "8": 2}),
        ("local_axes.bdf", 3, {"7": 1, "8": 2}),
        ("group_zero.msh", 1, {"core": 0.5, "shell": 0.5}),
    ],
)
def test_small_files(name, area, regions):
    mesh = Mesh.read(SAMPLES / name)
    assert mesh.measure() == pytest.approx(area)
    assert measures(mesh) == regions


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("gmsh_*")), ids=lambda path: path.name)
def test_files_that_gmsh_wrote(path):
    mesh = Mesh.read(path)
    has_names = path.suffix in (".msh", ".inp")
    core, shell, wall = ("core", "shell", "wall") if has_names else ("7", "8", "3")
    # By its corners alone the core would have 13 % less.
    expected = (np.pi / 4, 3 * np.pi / 4) if "disc" in path.name else (1, 2)
    tolerance = 1e-6 if "quintic" in path.name else 2e-3
    assert (mesh.measure(core), mesh.measure(shell)) == pytest.approx(expected, rel=tolerance)
    assert (mesh.topology.boundaries[wall] == mesh.topology.outer).all()
    if has_names:
        assert mesh.measure("all") == pytest.approx(mesh.measure())


def test_a_curved_mesh_reads_the_same_each_time():
    first, second = (Mesh.read(SAMPLES / "gmsh_disc_41_quintic.msh") for _ in range(2))
    assert first.topology == second.topology


def with_arrays(folder, regions=None, **arrays):
    """The two quadrilaterals and the line on their left, with a value for each of the three."""
    cell_data = {name: [values[:2], values[2:]] for name, values in arrays.items()}
    cells = [("quad", QUADS), ("line", [[0, 3]])]
    meshio.write_points_cells(folder / "a.vtu", POINTS, cells, cell_data=cell_data)
    return Mesh.read(folder / "a.vtu", regions)


def test_regions_names_the_array(tmp_path):
    mesh = with_arrays(tmp_path, "zone", material=[5, 5, 5], zone=[0.0, 2.0, 4.0])
    assert measures(mesh) == {"0": 1, "2": 2}
    assert mesh.boundaries == ("4",)
    assert measures(with_arrays(tmp_path, material=[5, -1, -1], zone=[0, 2, 4])) == {"5": 1}
    assert measures(with_arrays(tmp_path, cell_tags=[0, 3, 0])) == {"3": 2}


def test_unused_groups_warn_and_fields_do_not(tmp_path):
    with pytest.warns(MeshWarning, match="'zone', 'layer'.*regions='zone'") as caught:
        assert with_arrays(tmp_path, zone=[1, 2, 0], heat=[0.5, 1, 2], layer=[1, 1, 2]).regions == ()
    assert caught[0].filename == __file__
    assert with_arrays(tmp_path, heat=[0.5, 1, 2], rank=[0, 0, 0]).regions == ()


def test_a_wrong_array_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no cell array 'Zone'.*'zone'"):
        with_arrays(tmp_path, "Zone", zone=[1, 2, 0])
    with pytest.raises(ValueError, match="'heat' holds numbers that are not whole"):
        with_arrays(tmp_path, "heat", heat=[0.5, 1, 2])
    with pytest.raises(TypeError, match="with_regions"):
        Mesh.read(SAMPLES / "comment.inp", regions={"left": [0]})


def test_the_groups_of_scikit_fem(tmp_path):
    arrays = {"skfem:s:wide": [[0, 1]], "skfem:b:ends": [[0b1000, 0b0010]]}
    meshio.write_points_cells(tmp_path / "a.vtu", POINTS, [("quad", QUADS)], cell_data=arrays)
    mesh = Mesh.read(tmp_path / "a.vtu")
    assert measures(mesh) == {"skfem:s:wide": 2}
    assert face_middles(mesh, "skfem:b:ends") == [[0, 0.5], [3, 0.5]]


def test_curves_that_fold_a_cell_are_dropped_with_a_warning(tmp_path):
    points = [[0, 0, 0], [2, 0, 0], [0, 2, 0], [1, 1.5, 0], [1, 1, 0], [0, 1, 0]]
    meshio.write_points_cells(tmp_path / "a.vtu", points, [("triangle6", [range(6)])])
    with pytest.warns(MeshWarning, match="read by their corners.*curves fail"):
        assert Mesh.read(tmp_path / "a.vtu").measure() == pytest.approx(2)


def test_other_formats_are_read_with_a_warning(tmp_path):
    path = tmp_path / "a.mesh"
    meshio.write_points_cells(path, POINTS, [("quad", QUADS)], cell_data={"medit:ref": [[4, 0]]})
    with pytest.warns(MeshWarning, match="'medit' is left to meshio"):
        assert measures(Mesh.read(path)) == {"4": 1}
    with pytest.raises(ValueError, match="meshio.*fails on it"):
        read(tmp_path, path.read_bytes()[:60], "cut.mesh")


def damaged(data, rng):
    start = rng.integers(len(data))
    patches = [b"", b"99999999999", b"-1", b"0", b"\n", b",", b'"', b"nan", b"1e300", rng.bytes(4)]
    end = len(data) if rng.random() < 0.2 else start + rng.integers(12)
    return data[:start] + patches[rng.integers(len(patches))] + data[end:]


def assert_damage_is_harmless(folder, data, name, rng):
    """A damaged file gives a sound mesh, or a message of whole sentences, which NumPy's never are."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MeshWarning)
        try:
            mesh = read(folder, damaged(data, rng), name)
        except ValueError as error:
            cause = str(error).partition(f"{name}'. ")[2]
            assert cause[0] in "`ABCIT" and cause.endswith("."), error
        else:
            assert (mesh.topology.volumes > 0).all()


@settings(max_examples=100)
@given(SEEDS)
def test_damaged_samples_are_read_or_refused(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    path = rng.choice(sorted(set(SAMPLES.glob("[a-z]*.*")) - set(SAMPLES.glob("*.py"))))
    assert_damage_is_harmless(tmp_path_factory.mktemp("damaged"), path.read_bytes(), path.name, rng)
