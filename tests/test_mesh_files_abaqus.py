"""Abaqus input files."""

import numpy as np
import pytest
from hypothesis import given
from test_mesh_files import (
    CUBE,
    SAMPLES,
    SEEDS,
    Strip,
    assert_damage_is_harmless,
    bounds,
    face_middles,
    measures,
    read,
)

from trefftz_jax.exceptions import MeshWarning
from trefftz_jax.mesh import Mesh

NODES = "*NODE\n1,0,0\n2,1,0\n3,3,0\n4,0,1\n5,1,1\n6,3,1\n"
FLAT = NODES + "*ELEMENT,TYPE=CPS4,ELSET=Both\n1,1,2,5,4\n2,2,3,6,5\n"
ASSEMBLY = f"""*Heading
 A model, as Abaqus/CAE writes it
*Part, name=Plate
{FLAT}*Elset, elset=Core
1,
*Nset, nset=Left
1, 4
*End Part
*Part, name=Unused
{FLAT}*End Part
*Part, name=Empty
*End Part
*Assembly, name=Model
*Instance, name=One, part=plate
*End Instance
*Instance, name="Two up", part=Empty
0., 5., 0.
{FLAT}*Elset, elset=Own
2
*End Instance
*Node
1, 50., 50., 50.
*Element, type=MASS, elset=Weight
1, 1
*Elset, elset=core, instance=One
2,
*Elset, elset=Mixed
One.1, "Two up".Own
*Elset, elset=_Top_S3, internal, instance="Two up", generate
1, 2, 1
*Surface, type=ELEMENT, name=Top
_Top_S3, S3
*End Assembly
*Step
*Node Output
U,
*Elset, elset=Late
Model.One.Core
*End Step
"""


def inp(folder, text):
    return read(folder, text, "mesh.inp")


def listed(points):
    return "*NODE\n" + "".join(f"{i},{','.join(map(str, point))}\n" for i, point in enumerate(points, 1))


def test_an_assembly(tmp_path):
    mesh = inp(tmp_path, ASSEMBLY)
    assert bounds(mesh) == [[0, 0], [3, 6]]
    assert measures(mesh) == {
        "One.Both": 3,
        "One.Core": 1,
        "Two up.Both": 3,
        "Own": 2,
        "core": 2,
        "Mixed": 3,
        "_Top_S3": 3,
        "Late": 1,
    }
    assert face_middles(mesh, "Top") == [[0.5, 6], [2, 6]]
    assert face_middles(mesh, "Left") == [[0, 0.5]]


def test_instances_that_touch_are_joined():
    with pytest.warns(MeshWarning, match="doubled nodes") as caught:
        mesh = Mesh.read(SAMPLES / "placed_twice.inp")
    assert caught[0].filename == __file__
    assert bounds(mesh) == [[10, 0], [12, 1]]
    assert mesh.measure() == pytest.approx(2)


def test_an_instance_is_shifted_and_then_turned(tmp_path):
    placing = "*Instance,name=I,part=P\n10,0,0\n10,-1,0, 10,-1,7, 90\n*End Instance\n"
    mesh = inp(tmp_path, f"*Part,name=P\n{FLAT}*End Part\n*Assembly,name=A\n{placing}*End Assembly")
    assert bounds(mesh) == [[8, -1], [9, 2]]
    assert mesh.regions == ("Both",)


def test_a_part_without_an_assembly(tmp_path):
    assert measures(inp(tmp_path, f"*Part,name=P\n{FLAT}*End Part")) == {"Both": 3}


@pytest.mark.parametrize(
    "system, expected",
    [
        ("5,6", [[5, 6], [8, 7]]),
        ("5,6,0, 5,8,3", [[4, 6], [5, 9]]),
        ("5,6,0, 4,6,0\n0,9,0", [[2, 6], [5, 7]]),
        ("5,6\n*SYSTEM", [[0, 0], [3, 1]]),
    ],
)
def test_local_systems(tmp_path, system, expected):
    assert bounds(inp(tmp_path, f"*SYSTEM\n{system}\n{FLAT}")) == expected


def test_cylindrical_nodes(tmp_path):
    text = "*NODE,SYSTEM=C\n1,2,0\n2,2,90\n3,1,180\n*ELEMENT,TYPE=CPS3\n1,1,2,3"
    assert inp(tmp_path, text).points.tolist() == [[2, 0], [0, 2], [-1, 0]]


def test_included_files(tmp_path):
    (tmp_path / "my parts").mkdir()
    (tmp_path / "my parts" / "Nodes.txt").write_text(NODES.removeprefix("*NODE\n"))
    (tmp_path / "my parts" / "all.inp").write_text("*NODE,INPUT=Nodes.txt\n*ELEMENT,TYPE=S4R,ELSET=A\n")
    (tmp_path / "second.txt").write_text("2,2,3,6,5\n")
    text = '*INCLUDE, INPUT="my parts\\all.inp"\n1,1,2,5,4\n*include,input=second.txt\n'
    assert measures(inp(tmp_path, text)) == {"A": 3}
    (tmp_path / "second.txt").write_text("\n2,2,3,6,x\n")
    with pytest.raises(ValueError, match="line 2 of 'second.txt'.*'x'"):
        inp(tmp_path, text)


def test_a_set_of_sets_holds_what_they_held_then(tmp_path):
    sets = "*ELSET,ELSET=A\n1\n*ELSET,ELSET=B\nA\n*ELSET,ELSET=a\n2\n*ELSET,ELSET=C,GEN\n2,999999999999,2\n"
    assert measures(inp(tmp_path, FLAT + sets)) == {"Both": 3, "A": 3, "B": 1, "C": 2}


@pytest.mark.parametrize("name", ["CPS8R", "CPE8RH", "CAX8", "S8R5", "DC2D8", "AC2D8", "M3D8R", "S9R5"])
def test_second_order_quadrilaterals_are_curved(tmp_path, name):
    points = [[0, 0], [2, 0], [2, 2], [0, 2], [1, 0], [2.3, 1], [1, 2], [0, 1]]
    mesh = inp(tmp_path, f"{listed(points)}*ELEMENT,TYPE={name}\n1,1,2,3,4,\n5,6,7,8")
    # Archimedes: a parabola encloses two thirds of its box.
    assert mesh.measure() == pytest.approx(4 + 2 / 3 * 2 * 0.3)


@pytest.mark.parametrize(
    "name, nodes", [("T2D3", "1,2,3"), ("B32", "1,2,3,4"), ("B33", "1,3,4"), ("B21", "1,3")]
)
def test_lines_run_from_end_to_end(tmp_path, name, nodes):
    assert inp(tmp_path, f"{NODES}*ELEMENT,TYPE={name}\n1,{nodes}").measure() == pytest.approx(3)


def test_curved_solids_warn(tmp_path):
    corners = CUBE[[0, 1, 3, 4]]
    middles = [(corners[a] + corners[b]) / 2 for a, b in [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]]
    element = "*ELEMENT,TYPE=C3D10\n1,1,2,3,4,5,6,7,8,9,10"
    assert inp(tmp_path, listed([*corners, *middles]) + element).measure() == pytest.approx(1 / 6)
    middles[5] += 0.05
    with pytest.warns(MeshWarning, match="curved cells are read by their corners"):
        inp(tmp_path, listed([*corners, *middles]) + element)


@pytest.mark.parametrize(
    "name, corners, sixths",
    [
        ("C3D4", [0, 1, 3, 4], [[2, 2, 0], [2, 0, 2], [2, 2, 2], [0, 2, 2]]),
        ("C3D6", [0, 1, 3, 4, 5, 7], [[2, 2, 0], [2, 2, 6], [3, 0, 3], [3, 3, 3], [0, 3, 3]]),
        ("C3D8R", range(8), [[3, 3, 0], [3, 3, 6], [3, 0, 3], [6, 3, 3], [3, 6, 3], [0, 3, 3]]),
    ],
)
def test_the_faces_of_solids(tmp_path, name, corners, sixths):
    nodes = ",".join(str(corner + 1) for corner in corners)
    surfaces = "".join(f"*SURFACE,NAME=F{i}\n1,S{i + 1}\n" for i in range(len(sixths)))
    mesh = inp(tmp_path, f"{listed(CUBE)}*ELEMENT,TYPE={name}\n1,{nodes}\n{surfaces}")
    middles = [face_middles(mesh, f"F{i}")[0] for i in range(len(sixths))]
    np.testing.assert_allclose(6 * np.array(middles), sixths, atol=1e-5)


def test_boundaries(tmp_path):
    text = """*SURFACE,NAME=Free\nBoth,
*SURFACE,NAME=Between\n1,S2
*NSET,NSET=Bottom,GENERATE\n1,3
*SURFACE,NAME=Right,TYPE=NODE\n3,1.\n6,1.
*NSET,NSET=Both,ELSET=Both
*NSET,NSET=Pin\n1
"""
    mesh = inp(tmp_path, FLAT + text)
    assert set(mesh.boundaries) == {"Free", "Between", "Bottom", "Right"}
    assert (mesh.topology.boundaries["Free"] == mesh.topology.outer).all()
    assert face_middles(mesh, "Between") == [[1, 0.5]]
    assert face_middles(mesh, "Bottom") == [[0.5, 0], [2, 0]]
    assert face_middles(mesh, "Right") == [[3, 0.5]]


@pytest.mark.parametrize(
    "more, message",
    [
        ("*ELSET,ELSET=A\n1,7", "'A' lists 1 numbers that are not defined, such as 7"),
        ("*SURFACE,NAME=Die,TYPE=SEGMENTS\nSTART,0,0", "'Die' is left out.*SEGMENTS"),
        ("*SURFACE,NAME=Far\n1,S5", "'Far' is left out.*line 12.*S5"),
        ("*IMPERFECTION,FILE=modes", "IMPERFECTION is not applied"),
    ],
)
def test_what_is_left_out_warns(tmp_path, more, message):
    with pytest.warns(MeshWarning, match=message):
        assert inp(tmp_path, FLAT + more).measure() == pytest.approx(3)


@pytest.mark.parametrize(
    "more, message",
    [
        ("*NGEN\n1,3", r"line 11, \*NGEN is not read"),
        ("*El gen\n1,3", r"\*ELGEN is not read"),
        ("*NODE,SYSTEM=S\n7,1,0,0", "SYSTEM=S is not read"),
        ("*NODE\n7,<width>,0", r"line 12.*\*PARAMETER"),
        ("*ELEMENT,TYPE=COH2D4\n3,1,2,5,4", "type COH2D4 is not read"),
        ("*ELEMENT,TYPE=C3D5\n3,1,2,5,4,6", "pyramids"),
        ("*ELEMENT,TYPE=CPS4\n3,1,2,5", "line 12, element 3 has 3 nodes, but a CPS4 has 4"),
        ("*ELEMENT,TYPE=CPS3\n3,1,2,9", "line 12.*node that is missing: 9"),
        ("*ELEMENT,TYPE=CPS3\n2,1,2,4", "element 2 is defined a second time"),
        ("*ELEMENT\n3,1,2,4", "lacks its parameter TYPE"),
        ("*ELEMNET,TYPE=CPS3\n3,1,2,4", "listed under 'ELEMNET'"),
        ("*ELSET ELSET=A\n1", "a comma is needed"),
        ("*ELSET,ELSET=A\nB", "'B' is neither a number nor an ELSET"),
        ("*INCLUDE,INPUT=absent.inp", "'absent.inp' is included, but is missing"),
        ("*INCLUDE,INPUT=mesh.inp", "include itself"),
        ("*PART,NAME=P", "never ended"),
        ("*INSTANCE,NAME=I,PART=P\n*END INSTANCE", "no part 'P'"),
        ("*INSTANCE,INSTANCE=I,LIBRARY=old\n*END INSTANCE", "imported"),
    ],
)
def test_refusals_name_the_cause(tmp_path, more, message):
    with pytest.raises(ValueError, match=message):
        inp(tmp_path, FLAT + more)


def written(strip, rng):
    """The strip as an input file, with each choice of spelling left to chance."""

    def keyword(*items):
        separator = rng.choice([",", " , ", ",\n", ",\n** between\n "])
        return rng.choice([str.upper, str.lower, str.title])(separator.join(items).replace("=", " = "))

    def data(*items):
        return rng.choice([",", ", ", " ,\t"]).join(map(str, items)) + rng.choice(
            ["", ",", "\n", "\n** 1, 2"]
        )

    def real(x):
        return rng.choice([str(x), f"{x:E}", f"{x:E}".replace("E", "d")]) if x else rng.choice(["", "0."])

    blocks = []
    for label, point in zip(strip.node_labels, strip.points):
        blocks.append([keyword("*node"), data(label, *map(real, point[: rng.integers(2, 4)]))])
    sets = []
    for label, cell, group in zip(strip.cell_labels, strip.cells, strip.groups):
        family = rng.choice(["CPS{}", "CPE{}H", "S{}R", "DC2D{}", "CAX{}T"]).format(len(cell))
        nodes = strip.node_labels[cell]
        body = [data(label, *nodes)] if rng.random() < 0.5 else [f"{label},{nodes[0]},", data(*nodes[1:])]
        way = rng.integers(3)
        blocks.append([keyword("*element", f"type={family}", *[f"elset=_{group}"] * int(way == 0)), *body])
        if way == 1:
            sets.append([keyword("*elset", f"elset=_{group}"), data(label)])
        if way == 2:
            sets.append([keyword("*elset", f"elset=_{group}", "generate"), data(label, label + 9999, 10000)])
    return rng.choice(["\n", "\r\n"]).join(line for block in blocks + sets for line in block)


@given(SEEDS)
def test_any_spelling_reads_alike(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    folder = tmp_path_factory.mktemp("abaqus")
    strip = Strip.random(rng)
    strip.check(inp(folder, written(strip, rng)), "_{}".format)
    assert_damage_is_harmless(folder, ASSEMBLY.encode(), "mesh.inp", rng)
