"""Series for ParaView, as VTK's own reader sees them."""

import os
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import jax.numpy as jnp
import numpy as np
import pytest
from data.make_format_1 import ODD, wave
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import trefftz_jax as tj


@cache
def old(name):
    return tj.load(Path(__file__).parent / "data" / "format_1" / f"{name}.tj")


def read(path):
    """Every array of a frame by name, with the points, and the cells' sizes as VTK measures them."""
    reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(str(path))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid = sizes.GetOutput()
    arrays = {"points": vtk_to_numpy(grid.GetPoints().GetData())}
    for data in grid.GetPointData(), grid.GetCellData(), grid.GetFieldData():
        arrays |= {
            data.GetArrayName(j): vtk_to_numpy(data.GetArray(j)) for j in range(data.GetNumberOfArrays())
        }
    arrays["size"] = arrays["Length"] + arrays["Area"] + arrays["Volume"]
    arrays["psi"] = arrays["real"] + 1j * arrays["imag"]
    return {name: values.copy() for name, values in arrays.items()}


def series(path):
    sets = ElementTree.parse(path).iter("DataSet")
    return {float(entry.get("timestep")): read(path.parent / entry.get("file")) for entry in sets}


@pytest.mark.parametrize("name", ["hanging", "solid"])
def test_small_cells_fill_the_domain_and_carry_the_wave(name, tmp_path):
    sol = old(name)
    frames = series(sol.to_vtk(tmp_path / "wave", frames=3))
    assert_allclose(list(frames), np.linspace(0, sol.t1, 3))
    for t, frame in frames.items():
        assert frame["TimeValue"] == t and frame["size"].min() > 0
        assert_allclose(frame["size"].sum(), sol.mesh.measure())
        assert_allclose(frame["psi"], wave(*frame["points"].T[: sol.mesh.dim], t), atol=5e-3)
        assert_allclose(np.sqrt(frame["density"]) * np.exp(1j * frame["phase"]), frame["psi"])
        assert set(frame["cell"]) == set(range(sol.mesh.n_cells))


def test_a_continued_run_shows_the_kept_times_without_its_layer(tmp_path):
    path = old("continued").to_vtk(tmp_path / "l'été & co; 50%.PVD")
    frames = series(path)
    assert path.name == "l'été & co; 50%.PVD"
    assert_allclose(list(frames), [0, 0.02, 0.04, 0.07, 0.1, 0.14, 0.2])
    first, last = frames[0], frames[max(frames)]
    for frame, cells in (first, 8), (last, 6):
        assert_allclose(frame["size"].sum(), 4)
        assert frame["cell"].max() == cells - 1 and abs(frame["points"]).max() == pytest.approx(2)
    assert_array_equal(first[f"region {ODD}"], first["cell"] >= 6)
    assert_array_equal(first["region"], np.where(first["cell"] >= 6, 0, -1))
    x = first["points"][:, 0]
    assert_allclose(
        (first["potential"] + 1j * first["potential_imag"])[x != 1], ((1 - 0.5j) * (x > 1))[x != 1]
    )
    assert_allclose(first["psi"], np.exp(-2 * x**2 + 3j * x), atol=1e-2)
    assert "potential_imag" not in last


def test_a_cell_of_many_wavelengths_is_cut_finely_enough(tmp_path):
    problem = tj.Problem(tj.Mesh.grid([0, 1]), lambda x: jnp.sin(20 * np.pi * x))
    frame = read(tj.solve(problem, 1e-4, 1, tj.Modes(20)).to_vtk(tmp_path / "one.vtu"))
    x = np.linspace(0, 1, 2001)
    drawn = np.interp(x, frame["points"][:, 0], frame["psi"])
    assert_allclose(drawn, np.sin(20 * np.pi * x) * np.exp(-0.04j * np.pi**2), atol=1e-2)
    assert len(frame["points"]) < 300 and os.listdir(tmp_path) == ["one.vtu"]


def test_a_product_is_cut_along_each_axis_for_its_own_factor(tmp_path):
    (frame,) = series(old("channel").to_vtk(tmp_path / "channel.pvd")).values()
    x, y, _ = frame["points"].T
    assert_allclose(frame["psi"], np.exp(2j * x - 1.5j) * np.sin(y), atol=1e-4)
    assert len(np.unique(y.round(9))) == 16


def test_a_potential_function_is_shown(tmp_path):
    frame = read(old("bowl").to_vtk(tmp_path / "bowl.vtu", 0.01, subdivisions=2))
    assert_allclose(frame["potential"], (frame["points"] ** 2).sum(1), atol=1e-5)
    assert_allclose(frame["size"].sum(), old("bowl").mesh.measure())
    assert_array_equal(np.bincount(frame["cell"]), [8, 4])


@pytest.mark.parametrize(
    "name, options, message",
    [
        ("a.pvd", {"times": [0.1, 0.17]}, "not kept"),
        ("a.pvd", {"times": [0.3]}, "outside the run"),
        ("a.pvd", {"times": []}, "0 times"),
        ("a.vtu", {"times": [0.1, 0.2]}, "takes one"),
        ("a.pvd", {"resolution": 1e12}, "lower `resolution`"),
        ("a.pvd", {"resolution": 4, "subdivisions": 2}, "not both"),
        ("a\x01.pvd", {}, "control characters"),
    ],
)
def test_bad_requests_write_nothing(name, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        old("continued").to_vtk(tmp_path / name, **options)
    assert not os.listdir(tmp_path)


def test_a_potential_that_changes_is_shown_at_each_time(tmp_path):
    solution = tj.load(Path(__file__).parent / "data" / "format_2" / "forced.tj")
    for t in 0.005, 0.02:
        frame = read(solution.to_vtk(tmp_path / "frame.vtu", t, subdivisions=2))
        assert_allclose(frame["potential"], (300 + 100 * frame["points"][:, 0]) * t, rtol=1e-5)
