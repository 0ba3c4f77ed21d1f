"""VTK's files, as VTK writes them. Where it can, VTK also says what is in them."""

import numpy as np
import pytest
from hypothesis import given, settings
from test_mesh_files import (
    CUBE,
    POINTS,
    QUADS,
    SEEDS,
    Strip,
    assert_damage_is_harmless,
    bounds,
    measures,
    read,
)
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkFiltersSources import vtkCellTypeSource

from trefftz_jax.exceptions import MeshWarning
from trefftz_jax.mesh import Mesh


def filled(data_set, points, cells):
    data_set.SetPoints(core.vtkPoints())
    data_set.GetPoints().SetData(numpy_to_vtk(np.array(points, float), deep=True))
    data_set.AllocateEstimate(8, 8)
    for cell_type, nodes in cells:
        data_set.InsertNextCell(cell_type, len(nodes), list(nodes))
    return data_set


def grid(points, cells):
    return filled(model.vtkUnstructuredGrid(), points, cells)


def add(data, name, values, array=None):
    if array is None:
        array = numpy_to_vtk(np.asarray(values), deep=True)
    else:
        for value in values:
            array.InsertNextValue(value)
    array.SetName(name)
    data.AddArray(array)
    return array


def save(data_set, path, **options):
    is_polygonal = isinstance(data_set, model.vtkPolyData)
    writer = {
        ".vtk": vtkIOLegacy.vtkPolyDataWriter if is_polygonal else vtkIOLegacy.vtkDataSetWriter,
        ".vtu": vtkIOXML.vtkXMLUnstructuredGridWriter,
        ".vtp": vtkIOXML.vtkXMLPolyDataWriter,
    }[path.suffix]()
    writer.SetInputData(data_set)
    writer.SetFileName(str(path))
    for name, value in options.items():
        getattr(writer, f"Set{name}")(int(value))
    assert writer.Write()
    return path


def add_clutter(data_set, rng):
    """Arrays of every sort, none of which holds groups."""
    count = data_set.GetNumberOfCells()
    add(data_set.GetFieldData(), "history", ["made by", "", "x" * 100], core.vtkStringArray())
    add(data_set.GetCellData(), "a note", ["to be read"] * count, core.vtkStringArray())
    add(data_set.GetCellData(), "flags", [1] * count, core.vtkBitArray())
    add(data_set.GetCellData(), "ids", [7] * count, core.vtkIdTypeArray())
    add(data_set.GetCellData(), "flow", rng.random((count, 3))).SetComponentName(1, "across")
    add(data_set.GetCellData(), "stress", rng.random((count, 9)).astype("f4")).GetRange(-1)
    add(data_set.GetPointData(), "colour", np.ones((data_set.GetNumberOfPoints(), 3), "u1"))
    add(data_set.GetPointData(), "uv", np.ones((data_set.GetNumberOfPoints(), 2)))
    data_set.GetCellData().SetActiveVectors("flow")
    data_set.GetCellData().SetActiveTensors("stress")
    data_set.GetCellData().SetActiveGlobalIds("ids")
    data_set.GetPointData().SetActiveScalars("colour")
    data_set.GetPointData().SetActiveTCoords("uv")
    data_set.GetPoints().GetData().GetRange(-1)


@settings(max_examples=40)
@given(seed=SEEDS)
@pytest.mark.parametrize("is_legacy", [True, False], ids=["legacy", "xml"])
def test_any_encoding_reads_alike(tmp_path_factory, is_legacy, seed):
    rng = np.random.default_rng(seed)
    strip = Strip.random(rng)
    is_polygonal = rng.random() < 0.3
    cells = [(rng.choice([7, 5 if len(cell) == 3 else 9]), cell) for cell in strip.cells]
    data_set = filled(
        model.vtkPolyData() if is_polygonal else model.vtkUnstructuredGrid(), strip.points, cells
    )
    add(data_set.GetCellData(), "Material", strip.groups.astype(rng.choice(["i1", "u1", "i4", "u8", "f4"])))
    if rng.random() < 0.5:
        data_set.GetCellData().SetActiveScalars("Material")
    add_clutter(data_set, rng)
    if is_legacy:
        name = "a.vtk"
        choices = dict(FileType=[1, 2], FileVersion=[42, 51])
    else:
        name = "a.vtp" if is_polygonal else "a.vtu"
        choices = dict(
            DataMode=[0, 1, 2, 2],
            EncodeAppendedData=[0, 1],
            CompressorType=[0, 1, 2, 3],
            HeaderType=[32, 64],
            ByteOrder=[0, 1],
            BlockSize=[64, 2**15],
        )
    folder = tmp_path_factory.mktemp("vtk")
    path = save(data_set, folder / name, **{key: rng.choice(values) for key, values in choices.items()})
    strip.check(Mesh.read(path))
    assert_damage_is_harmless(folder, path.read_bytes(), name, rng)


@pytest.mark.parametrize("compressor", [1, 2, 3], ids=["zlib", "LZ4", "LZMA"])
def test_compressed_single_precision_points_whole_and_damaged(tmp_path, compressor):
    data_set = grid(POINTS, [(9, quad) for quad in QUADS])
    data_set.GetPoints().SetData(numpy_to_vtk(POINTS.astype("f4"), deep=True))
    path = save(data_set, tmp_path / "a.vtu", CompressorType=compressor, EncodeAppendedData=0, HeaderType=32)
    assert Mesh.read(path).topology.volumes.tolist() == [1, 2]
    data = path.read_bytes()
    # The first array starts with four counts: its blocks, their size, that of the last, and its stored size.
    start = data.index(b"_", data.index(b"<AppendedData")) + 1
    for place in start + 8, start + 16:
        with pytest.raises(ValueError, match="cannot be decoded"):
            read(tmp_path, data[:place] + b"\xff" * 4 + data[place + 4 :], "a.vtu")


BOTH = pytest.mark.parametrize("name", ["a.vtk", "a.vtu"])


@BOTH
@pytest.mark.parametrize(
    "points, cell_type, nodes, measure, count",
    [
        (POINTS, model.VTK_PIXEL, [1, 2, 4, 5], 2, 1),
        (CUBE, model.VTK_VOXEL, [0, 1, 3, 2, 4, 5, 7, 6], 1, 1),
        (POINTS, model.VTK_TRIANGLE_STRIP, [0, 3, 1, 4, 2, 5, 5], 3, 4),
        (POINTS, model.VTK_POLY_LINE, [0, 1, 2], 3, 2),
        ([*POINTS, [0.5, 0, 0], [0.5, 1.3, 0]], model.VTK_QUADRATIC_LINEAR_QUAD, [0, 1, 4, 3, 6, 7], 1.2, 1),
        ([*POINTS, [1.5, 0.8, 0], [0, 0.5, 0]], model.VTK_QUADRATIC_POLYGON, [0, 2, 3, 1, 6, 7], 2.1, 1),
    ],
)
def test_unusual_cells(tmp_path, name, points, cell_type, nodes, measure, count):
    data_set = grid(points, [(model.VTK_EMPTY_CELL, []), (cell_type, nodes)])
    add(data_set.GetCellData(), "region", ["", "my core"], core.vtkStringArray())
    mesh = Mesh.read(save(data_set, tmp_path / name))
    assert measures(mesh) == {"my core": measure}
    assert mesh.n_cells == count


def block_of(cell_type, order):
    source = vtkCellTypeSource()
    source.SetCellType(cell_type)
    source.SetCellOrder(order)
    source.SetBlocksDimensions(1, 1, 1)
    source.SetOutputPrecision(1)
    source.Update()
    return source.GetOutput()


def area_by_vtk(data_set):
    """Green's theorem on the edges, as VTK evaluates them."""
    total = 0
    for i in range(data_set.GetNumberOfCells()):
        cell = data_set.GetCell(i)
        corners = np.reshape(cell.GetParametricCoords(), (-1, 3))[: cell.GetNumberOfEdges()]
        steps = np.linspace(0, 1, 200, endpoint=False)[:, None]
        outline = []
        for start, end in zip(corners, np.roll(corners, -1, axis=0)):
            for place in start + steps * (end - start):
                x = [0.0] * 3
                cell.EvaluateLocation(core.reference(0), place, x, [0.0] * cell.GetNumberOfPoints())
                outline.append(complex(*x[:2]))
        total += abs((np.conj(outline) * np.roll(outline, -1)).imag.sum()) / 2
    return total


@BOTH
@pytest.mark.parametrize("cell_type, order", [(22, 2), (23, 2), (69, 3), (69, 4), (70, 3), (76, 3), (77, 4)])
def test_plane_cells_keep_their_curves(tmp_path, name, cell_type, order):
    data_set = block_of(cell_type, order)
    straight = Mesh.read(save(data_set, tmp_path / name))
    assert not straight.topology.is_curved
    points = vtk_to_numpy(data_set.GetPoints().GetData())
    points[:, :2] += np.random.default_rng(0).uniform(-0.02, 0.02, (len(points), 2))
    mesh = Mesh.read(save(data_set, tmp_path / name))
    assert mesh.measure() == pytest.approx(area_by_vtk(data_set), abs=2e-5)


def test_a_rational_sector_is_round(tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, 0, 0], [1, 1, 0], [0, 0.5, 0]]
    data_set = grid(points, [(model.VTK_BEZIER_TRIANGLE, range(6))])
    add(data_set.GetPointData(), "RationalWeights", [1, 1, 1, 1, 0.5**0.5, 1])
    data_set.GetPointData().SetActiveRationalWeights("RationalWeights")
    assert Mesh.read(save(data_set, tmp_path / "a.vtu")).measure() == pytest.approx(np.pi / 4, rel=1e-7)


def test_degrees_may_differ_between_the_axes(tmp_path):
    data_set = grid([*POINTS, [1.3, 0.5, 0], [0, 0.5, 0]], [(70, [0, 1, 4, 3, 6, 7])])
    add(data_set.GetCellData(), "orders", [[1, 2, 0]])
    data_set.GetCellData().SetActiveHigherOrderDegrees("orders")
    assert Mesh.read(save(data_set, tmp_path / "a.vtu")).measure() == pytest.approx(1.2)
    # VTK leaves them out of its legacy files.
    with pytest.raises(ValueError, match="not their degrees"):
        Mesh.read(save(data_set, tmp_path / "a.vtk"))


@pytest.mark.parametrize("cell_type", [24, 25, 26, 29, 71, 72, 73, 79])
def test_solids_warn_only_if_curved(tmp_path, cell_type):
    data_set = block_of(cell_type, 3)
    assert Mesh.read(save(data_set, tmp_path / "a.vtu")).measure() == pytest.approx(1)
    # This node lies on an edge or on a face.
    node = data_set.GetCell(0).GetPointId({29: 21, 72: 33}.get(cell_type, 9))
    vtk_to_numpy(data_set.GetPoints().GetData())[node] += [0.03, 0.02, 0.01]
    with pytest.warns(MeshWarning, match="curved"):
        Mesh.read(save(data_set, tmp_path / "a.vtu"))


@pytest.mark.parametrize("file_type", [1, 2])
def test_structured_grids(tmp_path, file_type):
    image = model.vtkImageData()
    image.SetExtent(1, 3, 0, 1, 0, 2)
    image.SetOrigin(10, 0, 0)
    image.SetSpacing(2, 1, 0.5)
    rectilinear = model.vtkRectilinearGrid()
    rectilinear.SetDimensions(3, 2, 1)
    for axis, values in zip("XYZ", ([0.0, 1, 3], [0.0, 1], [4.0])):
        getattr(rectilinear, f"Set{axis}Coordinates")(numpy_to_vtk(np.array(values), deep=True))
    curvilinear = model.vtkStructuredGrid()
    curvilinear.SetDimensions(3, 2, 1)
    curvilinear.SetPoints(grid(POINTS, []).GetPoints())
    for data_set, expected in [
        (image, {"0": 2, "1": 2}),
        (rectilinear, {"0": 1, "1": 2}),
        (curvilinear, {"0": 1, "1": 2}),
    ]:
        add(data_set.GetCellData(), "material", np.arange(data_set.GetNumberOfCells()) % 2)
        mesh = Mesh.read(save(data_set, tmp_path / "a.vtk", FileType=file_type))
        assert measures(mesh) == expected
        assert bounds(mesh) == np.reshape(data_set.GetBounds(), (3, 2)).T[:, : mesh.dim]


def test_polygonal_data_number_their_lines_first(tmp_path):
    data_set = filled(model.vtkPolyData(), POINTS, [(3, [0, 3]), (9, QUADS[0]), (6, [1, 4, 2, 5])])
    add(data_set.GetCellData(), "material", [4, 5, 6])
    for name in ("a.vtk", "a.vtp"):
        mesh = Mesh.read(save(data_set, tmp_path / name))
        assert measures(mesh) == {"5": 1, "6": 2}
        assert mesh.boundaries == ("4",)


def test_pieces_are_joined_without_their_ghosts(tmp_path):
    texts = []
    for ghosts in ([0, 1], [1, 0]):
        data_set = grid(POINTS, [(9, quad) for quad in QUADS])
        add(data_set.GetCellData(), "vtkGhostType", np.array(ghosts, "u1"))
        texts.append(save(data_set, tmp_path / "a.vtu", DataMode=0).read_text())
    both = texts[0].partition("</UnstructuredGrid>")[0] + texts[1].partition("<UnstructuredGrid>")[2]
    with pytest.warns(MeshWarning, match="doubled nodes"):
        assert read(tmp_path, both, "a.vtu").topology.volumes.tolist() == [1, 2]


def test_refusals_name_the_cause(tmp_path):
    with pytest.raises(ValueError, match="pyramids"):
        Mesh.read(save(grid(CUBE, [(model.VTK_PYRAMID, range(5))]), tmp_path / "a.vtk"))
    with pytest.raises(ValueError, match="general polyhedra"):
        Mesh.read(save(block_of(model.VTK_POLYHEDRON, 1), tmp_path / "a.vtu"))
    with pytest.raises(ValueError, match="general polyhedra"):
        Mesh.read(save(block_of(model.VTK_POLYHEDRON, 1), tmp_path / "a.vtk"))
    with pytest.raises(ValueError, match=".pvtu files are not read.*merge"):
        read(tmp_path, "<VTKFile/>", "a.pvtu")
    text = save(grid(POINTS, [(9, QUADS[0])]), tmp_path / "a.vtk").read_text()
    with pytest.raises(ValueError, match="line 6.*'3,0'"):
        read(tmp_path, text.replace("3 0 0", "3,0 0 0"), "a.vtk")
