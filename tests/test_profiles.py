"""Profiles from text files, and tables with jumps."""

import csv
import io
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from waves import approx

import trefftz_jax as tj
from trefftz_jax import units

BAND_EDGE = Path(__file__).parent / "data" / "band_edge.csv"
ROWS = [[0, 0.25], [3, 0.25], [3, 0], [8.5, -1.5]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """The rows that `Sampled.read` finds in a text."""
    path = tmp_path_factory.mktemp("profiles") / "profile.txt"

    def rows(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        profile = tj.Sampled.read(path, **options)
        return np.column_stack([*profile.axes, profile.values]).tolist()

    return rows


def test_the_band_edge():
    edge = tj.Sampled.read(BAND_EDGE)
    x = np.array([1, 2.999, 3.001, 5, 7.999, 8.001, 9.75])
    assert edge(x) == approx([0.25, 0.25, 0, 0, 0, 0.25 - 0.05 / 3500, 0.225], abs=1e-14)
    scaled = tj.Sampled.read(BAND_EDGE, ("x", "Ec (eV)"), scale=(units.um, -units.meV))
    assert scaled(9750.0) == approx(-0.225e-3)


@pytest.mark.parametrize(
    "text, options",
    [
        ("0 .25\n3. 25e-2\n+3 0\n8.5 −1.5", {}),
        (" 0.0D+00 2.5D-01\n 3.0D+00 2.5d-1\n 0.3+001 0.0-100\n 8.5D+00-1.5D+00\n\x1a", {}),
        ("0 0,25\n3 0,25\n3 0\n8,5 -1,5", {}),
        ("0\t\t0.25\n3 \t0.25\n3    0\n8.5\t-1.5", {}),
        ("0,\t0.25\n3,\t0.25\n3,\t0\n8.5,\t-1.5", {}),
        ("| x | V |\n|---|---|\n| 0 | 0.25 |\n| 3 | 0.25 |\n| 3 | 0 |\n| 8.5 | -1.5 |", {}),
        ("0,0.25,wall\n3,0.25 # edge, at 3\n3,0\n% 5,7\n,,\n8.5,-1.5,end\nTotal,-1", {}),
        ("sep=;\nT;300\n;x;V;\n;0;0,25;\n;3;0,25;\n;3;0;\n;3;0;\n;8,5;-1,5;", {}),
        ("Run 3 of 5\n1D profile\n8.5 -1.5\n3 0\n3 0.25\n0 0.25\nEnd of 4 rows", {}),
        ("GaAs;0;0,25\nGaAs;3;0,25\nAl0.3Ga0.7As;3;0\nAl0.3Ga0.7As;8,5;-1,5", {}),
        ("# V (eV) n x (nm)\n0.25 1 0\n0.25 NaN 3\n0 1 3\n-1.5 1 8.5", dict(columns=("X", "V"))),
        ("x\tn\tEc\nnm\t\teV\n0\t\t0.25\n3\t7\t0.25\n3\t\t0\n8.5\t7\t-1.5", dict(columns=(0, "Ec"))),
        ("4 2\n0 0.25\n3 0.25\n3 0\n8.5 -1.5\n\n0 1\n9 1", dict(lines=(2, 5))),
        ("0:0.25\n3:0.25\n3:0\n8.5:-1.5", dict(separator=":")),
    ],
)
def test_layouts(read, text, options):
    assert read(text, **options) == ROWS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "cp1252"])
def test_columns_with_accented_names(read, encoding):
    assert read("Höhe;Tiefe (Å)\r\n1;0\r\n2;5", encoding, columns=("Tiefe (Å)", "Höhe")) == [[0, 1], [5, 2]]


def test_thousands_are_told_from_decimals(read):
    assert read("0,5;1\n1.250;2\n2\N{NO-BREAK SPACE}000,5;3") == [[0.5, 1], [1250, 2], [2000.5, 3]]
    assert read('0.5,1\n"1,250",2') == [[0.5, 1], [1250, 2]]
    assert read("1;1\n1,250;2", decimal=",") == read("1.000 1\n1.250 2") == [[1, 1], [1.25, 2]]
    assert read("1;1\n1,250;2", decimal=".") == [[1, 1], [1250, 2]]


@pytest.mark.parametrize(
    "text, options, message",
    [
        ("x,Ec,Ev\n0,1,2\n1,2,3", {}, r"columns=\(0, 1\), from 0: 'x', 1: 'Ec', 2: 'Ev'"),
        ("0,,2\n1,,3\n2,5,4", {}, "3 columns of numbers"),
        ("0,5,0,25\n1,5,0,75", {}, "commas are decimal marks"),
        ("0,0,25\n3,0\n8,0,25", dict(columns=(0, 1)), "line 2.*other columns.*commas are decimal marks"),
        ("0 1 2\n1 3\n2 3 4", dict(columns=(0, 1)), "line 2.*other columns"),
        ("1;1\n1,250;2", {}, "'1,250' on line 2 may be 1250 or 1.25. Give decimal="),
        ("1;1\n1.250;2", {}, "'1.250' on line 2 may be 1.25 or 1250"),
        ("0;0,5\n1;0.7", {}, "mixes.*'0,5' on line 1 and '0.7' on line 2"),
        ("0;0,5\n1;0,7", dict(decimal="."), "'0,5' on line 1 is not a number with decimal"),
        ("0;1\n1;#N/A\n2;3", {}, "line 2.*'#N/A' in column 1"),
        ("#DIV/0!;1\n1;2\n2;3", {}, r"line 1.*lines=\(2, 3\)"),
        ("about 0;1\n1;2\n2;3", {}, "line 1.*'about 0'"),
        ("about 0 1\n1 2\n2 3", {}, "line 1.*'about'"),
        ("Ec;Depth [nm]\n0;1\n1;2", {}, r"position seems to come second.*columns=\(1, 0\)"),
        ("0 1\n1 2\n2", {}, "line 3.*nothing in column 1"),
        ("0;1\n1 000,5;2 000,5\n3000;1", {}, "line 2.*'1 000,5'"),
        ("0 1\n1 2\nSweep two\n2 3\n3 4", {}, r"line 3.*lines=\(first, last\)"),
        ("0 1\n1 2\n2 3\n1 4", {}, "turns back at line 4"),
        ("0 1\n1 2\n1 3\n1 4", {}, "more than two values, on lines 2 to 4"),
        ("0 1\n0 2", {}, "two places"),
        ("0 nm;1 eV\n1 nm;2 eV", {}, "without units"),
        ("", {}, "no line holds two numbers"),
        ("PK\3\4\0\0", {}, "Export the table as CSV"),
        ("x V\n0 1\n1 2", dict(columns=("x", "Ec")), "no column 'Ec'.*1: 'V'"),
        ("x V V\n0 1 2\n1 2 3", dict(columns=("x", "V")), "several columns are called 'V'"),
        ("0 1\n1 2", dict(columns=(1, 2)), "no column 2"),
        ("0 1\n1 2", dict(columns=(1, 1)), "column 1 twice"),
        ("0 1\n1 2", dict(columns=1), "must be a pair"),
        ("0 1\n1 2", dict(lines=(0, 1)), "at least 1"),
        ("0 1\n1 2", dict(scale=10), "must be a pair"),
        ("0 1\n1 2", dict(scale=(-1, 1)), "scale of x must be positive"),
        ("0 1\n1 2", dict(separator="tab"), "one character"),
    ],
)
def test_doubtful_files_are_refused_for_their_cause(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@st.composite
def tables(draw):
    """Rows with jumps. Sixteenths are exact in every spelling."""
    sixteenths = st.integers(-(10**5), 10**5).map(lambda n: n / 16)
    nodes = sorted(draw(st.sets(sixteenths, min_size=2, max_size=8)))
    return [[x, draw(sixteenths)] for x in nodes for _ in range(draw(st.integers(1, 2)))]


@st.composite
def saved(draw, rows):
    """The lines of a file that holds the rows, without any that are not rows."""
    separator = draw(st.sampled_from(",;\t| "))
    decimal = draw(st.sampled_from(".,"))
    spelling = draw(st.sampled_from(["{:.4f}", "{:+.5f}", "{:.9e}", "{:.9E}"]))
    letter = draw(st.sampled_from("ED"))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    for row in rows[:: draw(st.sampled_from([1, -1]))]:
        writer.writerow(spelling.format(value).replace(".", decimal).replace("E", letter) for value in row)
    return text.getvalue().splitlines()


@pytest.mark.parametrize("separator", ",; \t")
def test_titles_with_numbers_do_not_outvote_a_short_table(read, separator):
    titles = ["Band edge, 300 K; run 2", "Sample 3 at 4 K", "Sample 3 of 12 wafers"]
    assert read("\n".join([*titles, f"0.0{separator}1.5", f"0.5{separator}2.5"])) == [[0, 1.5], [0.5, 2.5]]


TITLES = ["Band edge, 300 K; run 2", "x (µm);Ec (eV)", '"x","V"', "# 1 2", "! 0,5", "[nm] [eV]", "", "-----"]


@settings(max_examples=150)
@given(st.data(), tables(), st.lists(st.sampled_from(TITLES), max_size=4))
def test_a_table_reads_alike_however_it_is_saved(read, data, rows, titles):
    lines = data.draw(saved(rows))
    lines.insert(data.draw(st.integers(0, len(lines))), data.draw(st.sampled_from(["", "# 7 8", "  "])))
    ending = data.draw(st.sampled_from(["\n", "\r\n", "\r"]))
    encoding = data.draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]))
    assert read(ending.join(titles + lines), encoding) == rows


@settings(max_examples=150)
@given(st.data(), tables(), st.sampled_from(["", "NaN", "*****", "#VALUE!", "1.2.3", "5nm", "-"]))
def test_a_damaged_cell_is_never_passed_over(read, data, rows, damage):
    cells = [[f"{value:.4f}" for value in row] for row in rows]
    data.draw(st.sampled_from(cells))[data.draw(st.integers(0, 1))] = damage
    separator = data.draw(st.sampled_from(",;\t| "))
    with pytest.raises(ValueError, match=r"line \d"):
        read("\n".join(map(separator.join, cells)))


@pytest.mark.parametrize("degree", [None, 0, 1, 5])
def test_each_side_of_a_jump_is_a_table_of_its_own(degree):
    random = np.random.default_rng(0)
    stretches = [np.linspace(i, i + 1, n) for i, n in enumerate([3, 9, 2, 4])]
    values = [np.sin(5 * nodes) + random.normal() for nodes in stretches]
    whole = tj.Sampled(np.concatenate(values), np.concatenate(stretches), degree=degree)
    for i, own in enumerate(zip(values, stretches)):
        x = i + random.uniform(size=50)
        assert whole(x) == approx(tj.Sampled(*own, degree=degree)(x), abs=1e-12)


def test_jumps_at_the_ends_and_along_a_second_axis():
    barrier = tj.Sampled([0, 1, 1, 0], [0, 0, 2, 2])
    np.testing.assert_allclose(barrier(np.array([-2, -0.1, 0.1, 1.9, 2.1])), [np.nan, 0, 1, 1, 0])
    step = tj.Sampled(np.outer([0, 1], [1, 1, 3, 3]), [0, 1], [0, 1, 1, 2])
    assert step(0.5, np.array([0.99, 1.01])) == approx([0.5, 1.5])
    with pytest.raises(ValueError, match="twice only for a jump"):
        tj.Sampled([0, 1, 2, 3], [0, 1, 1, 1])


def test_gradients_stay_on_their_side_of_a_jump():
    at = lambda values: tj.Sampled(values, [0, 1, 2, 2, 3, 4])(1.5)
    assert jax.jit(jax.grad(at))(jnp.array([0.0, 1, 2, 9, 9, 9])) == approx([-0.125, 0.75, 0.375, 0, 0, 0])


@pytest.mark.long
def test_a_jump_is_solved_saved_and_loaded_as_regions_are(tmp_path):
    (tmp_path / "barrier.csv").write_text("-8;0\n0,3;0\n0,3;6\n0,9;6\n0,9;1\n8;1")
    packet = lambda x: jnp.exp(-((x + 4) ** 2) + 3j * x)
    table = tj.Problem(tj.Mesh.grid([-8, 8]), packet, tj.Sampled.read(tmp_path / "barrier.csv"))
    regions = tj.Problem(tj.Mesh.grid([-8, 0.3, 0.9, 8]), packet, np.array([0.0, 6, 1]))
    assert tj.eigenstates(table, 3)[0] == approx(tj.eigenstates(regions, 3)[0], rel=1e-7)

    tj.solve(table, 0.6, tol=1e-4).save(tmp_path / "barrier.tj")
    loaded = tj.load(tmp_path / "barrier.tj")
    x = np.linspace(-3, 3, 50)
    assert loaded(x, 0.6) == approx(tj.solve(regions, 0.6, tol=1e-5)(x, 0.6), abs=2e-4)
    assert loaded.problem.potential(np.array([0.299, 0.301, 0.899, 0.901])) == approx([0, 6, 6, 1], abs=1e-9)
