"""Gmsh's files, written here as its manual lays them out. Those that Gmsh wrote are among the samples."""

import numpy as np
import pytest
from hypothesis import given, settings
from test_mesh_files import SAMPLES, SEEDS, Strip, assert_damage_is_harmless, measures, read

from trefftz_jax.exceptions import MeshWarning

SQUARE = (SAMPLES / "group_zero.msh").read_text()
VIEW = '$ElementData\n1\n"my zones"\n1\n0.0\n3\n0\n1\n2\n2 5\n1 6\n$EndElementData\n'


class Writer:
    def __init__(self, version, byte_order, size_bytes):
        self.version = version
        self.byte_order = byte_order
        self.size_type = f"u{size_bytes}"
        self.data = f"$MeshFormat\n{version} {int(bool(byte_order))} {size_bytes}\n".encode()
        if byte_order:
            self.row(i4=1)
        self.text("\n$EndMeshFormat\n")

    def text(self, text):
        self.data += text.encode()

    def row(self, **groups):
        """Numbers by their type. A suffix lets a type come again."""
        for key, values in groups.items():
            values = np.array(values, self.size_type if key.startswith("size") else key[:2]).ravel()
            if self.byte_order:
                self.data += values.astype(values.dtype.newbyteorder(self.byte_order)).tobytes()
            else:
                self.text("".join(f"{value} " for value in values))
        if not self.byte_order:
            self.text("\n")


def version_2(out, strip):
    out.text(f"$Nodes\n{len(strip.points)}\n")
    for label, point in zip(strip.node_labels, strip.points):
        out.row(i4=label, f8=point)
    out.text(f"\n$EndNodes\n$Elements\n{len(strip.cells)}\n")
    for label, cell, group in zip(strip.cell_labels, strip.cells, strip.groups):
        heading = [len(cell) - 1, 1, 4, label] if out.byte_order else [label, len(cell) - 1, 4]
        out.row(i4=[*heading, group, 77, 1, 2, *strip.node_labels[cell]])
    out.text("\n$EndElements\n")


def version_4(out, strip, is_parametric):
    is_new = out.version == "4.1"
    out.text("$Entities\n")
    out.row(size=[1, 0, 3, 0])
    out.row(i4=1, f8=[0] * (3 if is_new else 6), size=0)
    for group in (1, 2, 3):
        out.row(i4=10 + group, f8=[0] * 6, size=1, i4_groups=-group, size_curves=0)
    out.text("\n$EndEntities\n$Nodes\n")
    places = np.pad(strip.points, ((0, 0), (0, 2 * is_parametric)), constant_values=0.5)
    out.row(size=[1, len(places), 1, 9999][: 4 if is_new else 2])
    out.row(i4=[2, 11, is_parametric] if is_new else [11, 2, is_parametric], size=len(places))
    if is_new:
        out.row(size=strip.node_labels, f8=places)
    else:
        for label, place in zip(strip.node_labels, places):
            out.row(i4=label, f8=place)
    out.text("\n$EndNodes\n$Elements\n")
    out.row(size=[len(strip.cells), len(strip.cells), 1, 9999][: 4 if is_new else 2])
    for label, cell, group in zip(strip.cell_labels, strip.cells, strip.groups):
        entity = [2, 10 + group] if is_new else [10 + group, 2]
        out.row(i4=[*entity, len(cell) - 1], size=1)
        out.row(**{"size" if is_new else "i4": [label, *strip.node_labels[cell]]})
    out.text("\n$EndElements\n")


@settings(max_examples=40)
@given(SEEDS)
def test_any_version_reads_alike(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    folder = tmp_path_factory.mktemp("gmsh")
    strip = Strip.random(rng)
    version = rng.choice(["2.2", "4", "4.1"])
    out = Writer(version, rng.choice(["", "<", ">"]), rng.choice([4, 8]) if version == "4.1" else 8)
    if version == "2.2":
        version_2(out, strip)
    else:
        version_4(out, strip, int(rng.integers(2)))
    strip.check(read(folder, out.data))
    assert_damage_is_harmless(folder, out.data, "mesh.msh", rng)


def test_zero_is_a_group_only_if_it_has_a_name(tmp_path):
    assert measures(read(tmp_path, SQUARE.replace('2 0 "core"', '1 0 "core"'))) == {"shell": 0.5}


def test_names_without_elements_warn(tmp_path):
    text = SQUARE.replace('2 0 "core"', '2 2 "core"').replace("2 2 2 1 2", "2 2 2 0 2")
    with pytest.warns(MeshWarning, match="no element is in them"):
        assert read(tmp_path, text).regions == ()


def test_views_and_entities_can_be_the_regions(tmp_path):
    mesh = read(tmp_path, SQUARE + VIEW, regions="my zones")
    assert {name: mask.tolist() for name, mask in mesh.topology.regions.items()} == {
        "5": [False, True],
        "6": [True, False],
    }
    assert read(tmp_path, SQUARE + VIEW).regions == ("core", "shell")
    assert read(tmp_path, SQUARE, regions="gmsh:geometrical").regions == ("1", "2")


@pytest.mark.parametrize("old, new", [("2 5\n", "2 five\n"), ("2 5\n", "3 5\n")])
def test_a_faulty_view_does_not_spoil_the_mesh(tmp_path, old, new):
    with pytest.warns(MeshWarning, match="left out"):
        assert read(tmp_path, SQUARE + VIEW.replace(old, new)).regions == ("core", "shell")


@pytest.mark.parametrize(
    "text, message",
    [
        ("$NOD\n1\n1 0 0 0\n$ENDNOD\n", "version 1 "),
        (SQUARE.replace("2.2 0 8", "3 0 8"), "version 3 "),
        (SQUARE.replace("2 2 2 1 2 1 3 4", "2 7 2 1 2 1 3 4 2 2"), "pyramids"),
        (SQUARE.replace("2 2 2 1 2 1 3 4", "2 2 2 1 2 1 3"), "line 19, the element has too few"),
        (SQUARE.replace("3 1 1 0", "3 1 1,0 0"), "line 13.*'1,0'"),
        (SQUARE.replace("4 0 1 0", "3 0 1 0"), "node 3 twice"),
        (SQUARE.replace("2.2", "4.1") + "$PartitionedEntities\n$EndPartitionedEntities", "partitioned"),
    ],
    ids=range(7),
)
def test_refusals_name_the_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
