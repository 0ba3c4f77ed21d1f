"""Nastran's bulk data."""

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

GRIDS = "GRID,1,,0.,0.\nGRID,2,,1.,0.\nGRID,3,,3.,0.\nGRID,4,,0.,1.\nGRID,5,,1.,1.\nGRID,6,,3.,1.\n"
FLAT = GRIDS + "CQUAD4,1,7,1,2,5,4\nCQUAD4,2,8,2,3,6,5\n"


def bdf(folder, text):
    return read(folder, text, "mesh.bdf")


def listed(points, system=""):
    return "".join(f"GRID,{i},{system},{','.join(map(str, x))}\n" for i, x in enumerate(points, 1))


def test_a_whole_deck(tmp_path):
    (tmp_path / "the grids.inc").write_text(GRIDS)
    text = """SOL 101
INCLUDE 'absent.dmap'
CEND
TITLE = GRID, and more
BEGIN BULK
INCLUDE 'the gr
   ids.inc'
cquad4\t1\t7\t1\t2\t5\t4\t30.\t0.1
CQUAD4,2,,2,3,6,5 $ no property
CBAR,3,9,1,4,0.,0.,1.
CELAS2,4,1.,1,1
PSHELL,7,1,.1
FORCE,1,1,,1.
=,*1,==
ENDDATA
CQUAD4,5,7,1,2,5,4
"""
    for name in ("mesh.nas", "mesh.dat"):
        mesh = read(tmp_path, text, name)
        assert mesh.measure() == pytest.approx(3)
        assert measures(mesh) == {"7": 1}
        assert face_middles(mesh, "9") == [[0, 0.5]]


@pytest.mark.parametrize("seven", ["7.0", ".7E1", "0.7+1", ".70+1", "7.E+0", "70.-1", "7.d0", "+7.", "7"])
def test_the_forms_of_a_real(tmp_path, seven):
    assert bdf(tmp_path, f"GRID,1\nGRID,2,,{seven}\nCROD,1,1,1,2").measure() == pytest.approx(7)


def test_local_axes():
    assert bounds(Mesh.read(SAMPLES / "local_axes.bdf")) == [[10, 0], [13, 1]]


SHIFTED = "CORD2R,5,,10.,0.,0.,10.,0.,1.\n,10.,1.,0.\n"


@pytest.mark.parametrize(
    "systems, local, expected",
    [
        (SHIFTED, [[0, 0], [2, 0], [0, 1]], [[10, 0], [10, 2], [9, 0]]),
        ("CORD2C,5,,0.,0.,0.,0.,0.,1.,1.,0.,0.\n", [[1, 0], [2, 90], [3, 180]], [[1, 0], [0, 2], [-3, 0]]),
        (
            "CORD2S,5,,0.,0.,0.,0.,0.,1.\n,1.\n",
            [[1, 90, 0], [2, 90, 90], [3, 90, 180]],
            [[1, 0], [0, 2], [-3, 0]],
        ),
        (
            "CORD2R,5,6,1.,0.,0.,1.,0.,1.\n,2.\n" + SHIFTED.replace(",5,", ",6,"),
            [[0, 0], [2, 0], [0, 1]],
            [[10, 1], [10, 3], [9, 1]],
        ),
        (
            "CORD1R,4,7,9,8,5,7,8,9\nGRID,7,0,4.,4.\nGRID,8,0,4.,4.,1.\nGRID,9,0,3.,4.\n",
            [[0, 0], [2, 0], [0, 1]],
            [[4, 4], [2, 4], [4, 3]],
        ),
    ],
    ids=["turned", "cylindrical", "spherical", "nested", "by grids"],
)
@pytest.mark.parametrize("default, own", [("", "5"), ("GRDSET,,5\n", "")])
def test_coordinate_systems(tmp_path, systems, local, expected, default, own):
    mesh = bdf(tmp_path, f"{listed(local, own)}CTRIA3,1,1,1,2,3\n{systems}{default}")
    np.testing.assert_allclose(mesh.points, expected, atol=1e-12)


@pytest.mark.parametrize("element", ["CTRIA6,1,1,1,2,3,4,5,6", "CTRIA6,1,1,1,2,3,4", "CTRIAX6,1,1,1,4,2,,3"])
def test_nodes_on_edges_curve_them_and_may_be_left_out(tmp_path, element):
    points = [[0, 0], [2, 0], [0, 2], [1, -0.3], [1, 1], [0, 1]]
    assert bdf(tmp_path, listed(points) + element).measure() == pytest.approx(2 + 2 / 3 * 2 * 0.3)


def test_continuations_may_lie_apart(tmp_path):
    points = [*CUBE, *(CUBE * [2, 1, 1] + [5, 0, 0])]
    cards = "+B,15,16\nCHEXA,1,1,1,2,3,4,5,6,+A\nCHEXA,2,2,9,10,11,12,13,14,+B\n+A,7,8\n"
    assert measures(bdf(tmp_path, listed(points) + cards)) == {"1": 1, "2": 2}


@pytest.mark.parametrize(
    "text, message",
    [
        (f"BEGIN BULK\n{FLAT}", "no ENDDATA"),
        (f"{FLAT}INCLUDE 'loads.bdf'", "'loads.bdf', which line 9 includes, is missing"),
        (f"{FLAT}CQAUD4,3,8,2,3,6,5", "CQAUD4 entries, as in line 9, are left out"),
    ],
)
def test_what_may_be_missing_warns(tmp_path, text, message):
    with pytest.warns(MeshWarning, match=message):
        assert bdf(tmp_path, text).measure() == pytest.approx(3)


@pytest.mark.parametrize(
    "more, message",
    [
        ("GRID,7,3,0.", "line 9, the coordinate system 3 is used, but is not defined"),
        ("GRID,7,3,0.\nCORD3G,3,E313", "CORD3G, which is not read"),
        ("GRID,7,3\nCORD2R,3,3,0.,0.,0.,0.,0.,1.,1.", "depends on itself"),
        ("GRID,7,3\nCORD2R,3,,0.,0.,0.,0.,0.,1.,0.,0.,2.", "lie on one line"),
        ("GRID,7,,1.\n=,*1,=,*1.", "replicated"),
        ("GRID,6,,4.,1.", "GRID 6 is defined a second time"),
        ("GRID 7 0 1. 2. 3.", "line 9, the fields are not in columns"),
        ("GRID,7,,1..2", "line 9.*'1..2'"),
        ("CPYRAM,3,1,1,2,5,4,6", "pyramids"),
        ("CHEXA1,3,1", "CHEXA1 entries"),
        ("CTRIA3,3,1,1,2,9", "line 9.*node that is missing: 9"),
        ("CTRIA3,3,1,1,2,9\nINCLUDE 'more.bdf'", "'more.bdf'.*is missing"),
        ("CTRIA3,2,1,1,2,4", "element 2 is defined a second time"),
        ("BEGIN SUPER=1", "superelement"),
    ],
)
def test_refusals_name_the_cause(tmp_path, more, message):
    with pytest.raises(ValueError, match=message):
        bdf(tmp_path, FLAT + more)


def card(name, fields, rng):
    """The lines of an entry in small or large fields, in columns or free, with or without marks."""
    is_large, is_free, is_marked = rng.random(3) < 0.5
    count, width, sign = (4, 16, "*") if is_large else (8, 8, "+")
    rows = [[str(field) for field in fields[i : i + count]] for i in range(0, len(fields), count)]
    marks = [f"{sign}{rng.integers(10**6)}" if is_marked else "*" * int(is_large) for _ in rows[1:]]
    lines = []
    for head, row, mark in zip([name + "*" * int(is_large), *marks], rows, [*marks, ""]):
        row += [""] * (count - len(row))
        if is_free:
            lines.append(",".join([head, *row, mark]).rstrip(",") or ",")
        else:
            justify = rng.choice([str.ljust, str.rjust, str.center])
            lines.append(head.ljust(8) + "".join(justify(field, width) for field in row) + mark)
    return rng.choice(["\n", "\n$ a comment, between\n"]).join(lines)


def written(strip, rng):
    def real(x):
        return rng.choice([str(x), f"{10 * x}-1", f"{x}E0"]) if x else rng.choice(["", "0."])

    cards = [card("GRID", [i, "", *map(real, x)], rng) for i, x in zip(strip.node_labels, strip.points)]
    for label, cell, group in zip(strip.cell_labels, strip.cells, strip.groups):
        # The angle, the offset and the thicknesses must not be taken for nodes.
        fields = [label, group, *strip.node_labels[cell], 3, "0.", "", "", ".1", ".1", ".1"]
        cards.append(card("CTRIA3" if len(cell) == 3 else "CQUAD4", fields, rng))
    return rng.choice([str.upper, str.lower])("\n".join(["BEGIN BULK", *cards, "ENDDATA"]))


@given(SEEDS)
def test_any_layout_reads_alike(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    folder = tmp_path_factory.mktemp("nastran")
    strip = Strip.random(rng)
    text = written(strip, rng)
    strip.check(bdf(folder, text))
    assert_damage_is_harmless(folder, text.encode(), "mesh.bdf", rng)
