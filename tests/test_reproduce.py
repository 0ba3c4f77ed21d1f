"""The script that reproduces the paper, in its quick mode."""

import csv
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_quick_mode_makes_the_figures_and_the_right_numbers(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts/reproduce_paper.py", "--quick"], cwd=tmp_path, check=True)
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
