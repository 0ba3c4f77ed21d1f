"""XDMF, with its data in the XML, in binary files and in HDF5."""

import sys

import h5py
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from test_mesh_files import (
    POINTS,
    QUADS,
    SAMPLES,
    SEEDS,
    Strip,
    assert_damage_is_harmless,
    face_middles,
    measures,
    read,
)

from trefftz_jax.exceptions import MeshWarning
from trefftz_jax.mesh import Mesh


def item(values, content=None, **attributes):
    values = np.asarray(values)
    defaults = dict(
        Dimensions=" ".join(map(str, values.shape)),
        NumberType="Float" if values.dtype.kind == "f" else "Int",
        Precision=values.itemsize,
    )
    listed = " ".join(f'{key}="{value}"' for key, value in (defaults | attributes).items())
    return f"<DataItem {listed}>{content or ' '.join(map(str, values.ravel()))}</DataItem>"


def topology(cell_type, cells):
    return f'<Topology TopologyType="{cell_type}">{item(cells)}</Topology>'


def attribute(name, values):
    return f'<Attribute Name="{name}" Center="Cell">{item(values)}</Attribute>'


def grid(name, *parts):
    return f'<Grid Name="{name}" GridType="Uniform">{"".join(parts)}</Grid>'


def document(*grids):
    namespace = 'xmlns:xi="https://www.w3.org/2001/XInclude"'
    heading = '<?xml version="1.0"?>\n<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>\n'
    return f'{heading}<Xdmf Version="3.0" {namespace}><Domain>{"".join(grids)}</Domain></Xdmf>'


def xdmf(folder, *grids, **options):
    return read(folder, document(*grids), "mesh.xdmf", **options)


GEOMETRY = f"<Geometry>{item(POINTS)}</Geometry>"
TOPOLOGY = topology("Quadrilateral", QUADS)
SHARED = """<xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]/Geometry)"/>"""
# As FEniCSx saves the tags of some cells and facets beside a mesh.
TAGGED = [
    grid("mesh", TOPOLOGY, GEOMETRY),
    grid("cells", SHARED, topology("Quadrilateral", [[2, 5, 4, 1]]), attribute("Cell tags", [8])),
    grid("facets", SHARED, topology("PolyLine", [[0, 3], [2, 5]]), attribute("Facet tags", [1, 2])),
]


@pytest.mark.parametrize("encoding", ["iso-8859-2", "utf-8", "utf-16"])
def test_names_are_read_in_the_declared_encoding(tmp_path, encoding):
    text = document(grid("mesh", TOPOLOGY, GEOMETRY, attribute("Łódź", [1, 2])))
    data = text.replace('"1.0"?>', f'"1.0" encoding="{encoding}"?>').encode(encoding)
    assert read(tmp_path, data, "mesh.xdmf", regions="Łódź").regions == ("1", "2")


def test_an_array_with_a_name_of_its_own():
    assert measures(Mesh.read(SAMPLES / "own_tags.xdmf", regions="my_tags")) == {"1": 0.5, "2": 0.5}
    with pytest.warns(MeshWarning, match="regions='my_tags'"):
        assert Mesh.read(SAMPLES / "own_tags.xdmf").regions == ()


def test_tags_in_grids_of_their_own(tmp_path):
    mesh = xdmf(tmp_path, *TAGGED, regions="Cell tags")
    assert mesh.n_cells == 2
    assert measures(mesh) == {"8": 2}
    assert face_middles(mesh, "1") == [[0, 0.5]]
    assert face_middles(mesh, "2") == [[3, 0.5]]
    with pytest.warns(MeshWarning, match="regions='Cell tags'"):
        xdmf(tmp_path, *TAGGED)


def test_grids_with_their_own_cells_are_regions(tmp_path):
    far = f"<Geometry>{item(POINTS + [9, 0, 0])}</Geometry>"
    parts = grid("near", topology("Quadrilateral", QUADS[:1]), GEOMETRY) + grid("far", TOPOLOGY, far)
    assert measures(xdmf(tmp_path, parts)) == {"near": 1, "far": 3}
    spatial = f'<Grid GridType="Collection" CollectionType="Spatial">{parts}</Grid>'
    assert measures(xdmf(tmp_path, spatial)) == {"near": 1, "far": 3}
    with pytest.warns(MeshWarning, match="several times"):
        assert xdmf(tmp_path, spatial.replace("Spatial", "Temporal")).measure() == pytest.approx(1)


def test_a_time_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(POINTS, [("quad", np.array(QUADS))])
        for time in (0, 1):
            writer.write_data(time, cell_data={"material": [np.array([1, 2]) + 5 * time]})
    assert measures(Mesh.read("a.xdmf")) == {"1": 1, "2": 2}


def test_sets_and_names(tmp_path):
    sets = (
        f'<Set Name="wide" SetType="Cell">{item([1])}</Set><Set Name="left" Type="Node">{item([0, 3])}</Set>'
    )
    mesh = xdmf(tmp_path, grid("mesh", TOPOLOGY, GEOMETRY, sets))
    assert measures(mesh) == {"wide": 2}
    assert face_middles(mesh, "left") == [[0, 0.5]]
    names = '<Information><![CDATA[<main><map key="core" dim="2">4</map></main>]]></Information>'
    mesh = xdmf(tmp_path, grid("mesh", TOPOLOGY, GEOMETRY, attribute("gmsh:physical", [4, 5]), names))
    assert measures(mesh) == {"core": 1, "5": 2}


def test_second_order_cells_are_curved(tmp_path):
    points = f'<Geometry Type="XY">{item([[0, 0], [2, 0], [0, 2], [1, -0.3], [1, 1], [0, 1]])}</Geometry>'
    for cells in (topology("Tri_6", range(6)), topology("Mixed", [36, *range(6)])):
        assert xdmf(tmp_path, grid("mesh", cells, points)).measure() == pytest.approx(2.4)


def test_only_hdf5_needs_the_extra(tmp_path, monkeypatch):
    meshio.write_points_cells(tmp_path / "a.xdmf", POINTS, [("quad", QUADS)])
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert xdmf(tmp_path, TAGGED[0]).measure() == pytest.approx(3)
    with pytest.raises(ValueError, match=r"trefftz-jax\[xdmf\]"):
        Mesh.read(tmp_path / "a.xdmf")


@pytest.mark.parametrize(
    "parts, message",
    [
        (['<Topology Type="2DCoRectMesh"/>', GEOMETRY], "structured grid.*Mesh.grid"),
        ([topology("Pyramid", range(5)), GEOMETRY], "'pyramid'"),
        ([TOPOLOGY, GEOMETRY.replace("<DataItem", '<DataItem ItemType="HyperSlab"')], "'hyperslab'"),
        ([TOPOLOGY, '<xi:include href="other.xmf"/>'], "'other.xmf' by XInclude"),
        (
            [TOPOLOGY, f"<Geometry>{item(POINTS, 'gone.h5:/x', Format='HDF')}</Geometry>"],
            "'gone.h5'.*missing",
        ),
        ([topology("Triangle", [0, 1, 6]), GEOMETRY], "node that is missing: 6"),
        ([TOPOLOGY, GEOMETRY, attribute("material", [1, 2, 3])], "2 values of 'material', but has 3"),
    ],
)
def test_refusals_name_the_cause(tmp_path, parts, message):
    with pytest.raises(ValueError, match=message):
        xdmf(tmp_path, grid("mesh", *parts))


def written(strip, folder, rng):
    """The strip, with each array stored in a way that is left to chance."""
    shelf = []

    def stored(values, name):
        values = np.asarray(values)
        way = rng.integers(4)
        if way == 1:
            with h5py.File(folder / "heavy data.h5", "a") as file:
                file[f"mesh/{name}"] = values
            return item(values, f"\n heavy data.h5:/mesh/{name}\n", Format="HDF")
        if way == 2:
            (folder / name).write_bytes(b"12345" + values.astype(values.dtype.newbyteorder(">")).tobytes())
            return item(values, name, Format="Binary", Endian="Big", Seek=5)
        if way == 3:
            shelf.append(item(values, Name=name))
            return f'<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="{name}"]</DataItem>'
        return item(values)

    layout = rng.choice(["XY", "XYZ", "X_Y", "X_Y_Z"])
    points = strip.points[:, : len(layout.replace("_", ""))]
    axes = "".join(map(stored, points.T, "xyz")) if "_" in layout else stored(points, "points")
    base = rng.integers(2)
    entries = []
    for cell in strip.cells:
        entries += [3, len(cell)] if rng.random() < 0.3 else [len(cell) + 1]
        entries += [node + base for node in cell]
    parts = [
        f'<Geometry GeometryType="{layout}">{axes}</Geometry>',
        f'<Topology Type="Mixed" BaseOffset="{base}">{stored(entries, "cells")}</Topology>',
        f'<Attribute Name="region" Center="Cell">{stored(strip.groups, "groups")}</Attribute>',
        attribute("flow", rng.random((len(strip.cells), 3))),
    ]
    return document(*shelf, grid("strip", *rng.permutation(parts)))


@settings(max_examples=30)
@given(SEEDS)
def test_any_storage_reads_alike(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    folder = tmp_path_factory.mktemp("xdmf")
    strip = Strip.random(rng)
    text = written(strip, folder, rng)
    strip.check(read(folder, text, "mesh.xmf"))
    assert_damage_is_harmless(folder, rng.choice([text, document(*TAGGED)]).encode(), "mesh.xmf", rng)
