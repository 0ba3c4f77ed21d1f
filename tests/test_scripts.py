"""The scripts that check the library pass on a small sample, and the paper's figures are reproduced."""

import csv
import runpy
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest

SCRIPTS = Path(__file__).parent.parent / "scripts"

pytestmark = pytest.mark.long


@pytest.fixture
def run_script(tmp_path, monkeypatch, capsys):
    """Runs a command and returns what it printed. It stays in this process, to share compiled programs."""
    pool = nullcontext(SimpleNamespace(map=map))
    monkeypatch.setattr("concurrent.futures.ProcessPoolExecutor", lambda *arguments: pool)
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.chdir(tmp_path)

    def run(command):
        monkeypatch.setattr(sys, "argv", command.split())
        status = 0
        try:
            runpy.run_path(str(SCRIPTS / sys.argv[0]), run_name="__main__")
        except SystemExit as stop:
            status = stop.code
        printed = capsys.readouterr().out
        assert not status, printed
        return printed

    return run


@pytest.mark.parametrize(
    "kind, seed",
    [
        ("1d", 0),
        ("2d", 1),
        ("levels1d", 0),
        ("levels2d", 3),
        ("box2d", 0),
        ("box3d", 0),
        ("open", 1),
        ("components", 12),
    ],
)
def test_the_study_of_automatic_solves(run_script, kind, seed):
    printed = run_script(f"automatic_accuracy.py {kind} --count 1 --first {seed}")
    assert f"== {kind}: 1 runs, 0 warned, 0 quietly" in printed


def test_the_study_of_gradients(run_script):
    assert "== 1 gradients, 0 raised, 0 wrong" in run_script("gradient_accuracy.py --count 1 --first 4")


def test_the_study_of_potentials_that_change(run_script):
    assert "== 1 runs, 0 warned, 0 over tol" in run_script("forced_accuracy.py --count 1 --first 100")


def test_the_check_of_a_gpu(run_script):
    assert "All agree." in run_script("gpu_check.py --quick")


def test_the_papers_figures_and_numbers(run_script, tmp_path, monkeypatch):
    # The script would change how JAX compiles for all later tests.
    monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    run_script("reproduce_paper.py --quick")
    folder = tmp_path / "output/paper"

    def column(table, key):
        with open(folder / f"{table}.csv", encoding="utf-8") as file:
            return [float(row[key] or "nan") for row in csv.DictReader(file)]

    figures = """basis_1d basis_2d conditioning well_roots well_solutions well_convergence well_energy
        well_wavenumbers well_tuning_50 gaussian_triangles gaussian_snapshots gaussian_p"""
    assert {path.stem for path in folder.glob("*.png")} == set(figures.split())

    # The errors are those of an independent implementation in NumPy.
    assert column("well_convergence", "dg") == pytest.approx([0.7346254, 0.3706965], rel=1e-4)
    assert column("gaussian_triangles", "l2") == pytest.approx([0.2251367], rel=1e-4)
    assert column("well_convergence", "dg_rate")[-1] == pytest.approx(1, abs=0.25)
    assert column("well_convergence", "loss") == pytest.approx(column("well_convergence", "residual_squared"))
    default, papers, tuned = column("well_wavenumbers", "dg")
    assert default > papers > 100 * tuned
