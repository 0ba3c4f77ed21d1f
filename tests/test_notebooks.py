"""Every notebook runs from top to bottom, and is stored so that it reads without running.

CI runs each notebook at the smaller sizes of `QUICK`, and in this process, so that it shares compiled
programs with the other tests. `-m slow` runs them as they are stored, each in a kernel of its own.
"""

import ast
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

NOTEBOOKS = {path.stem: path for path in (Path(__file__).parent.parent / "notebooks").glob("*.ipynb")}


class Quick(NamedTuple):
    """`check` is an expression in the notebook's final variables, which must be true.

    `smaller` maps pieces of its code, each of which must occur, to their replacements.
    """

    check: str
    smaller: dict[str, str] = {}


QUICK = {
    "1_first_solve": Quick("abs(sol.energy() - 101) < 1e-4"),
    "2_paper": Quick(
        "abs(dg['p = 3'][1] - 1.709768e-4) < 1e-8",
        {
            "for p in (2, 3)": "for p in (3,)",
            "steps=10, basis=tj.PlaneWaves(3)": "steps=10, basis=tj.PlaneWaves(2)",
        },
    ),
    "3_tuning": Quick("abs(tuned.basis.wavevectors['default'] - k).min() < 1e-3"),
    "4_own_basis": Quick("errors[0] > 3 * errors[1]", {"[20, 40, 80]": "[20, 40]"}),
    "5_resonant_tunnelling": Quick("abs(transmitted - 0.18024) < 5e-6"),
    "6_double_slit": Quick(
        "abs(sol.probability() + sum(flows.values()) - 1) < 1e-2",
        {"tol=1e-2": "tol=5e-2", "frames=24": "frames=2"},
    ),
    "7_coupler": Quick("abs(length - 4366.8) < 0.05 and power[-1] > 0.99"),
    "8_barrier_design": Quick("abs(shares[-1] - 0.5) < 1e-3", {"tol=1e-4": "tol=1e-2", "0.4, 64": "0.4, 2"}),
    "9_laser_and_control": Quick(
        "history[-1] < history[0] and abs(abs(sol.overlap(ground) / norm) ** 2 - 0.496194) < 1e-6",
        {"range(100)": "range(3)", "resolution=500": "resolution=20", "(0, 3, 121)": "(0, 3, 3)"},
    ),
    "10_y_branch": Quick(
        "abs(guided - 0.9465) < 0.01",
        {"(600, 1200)": "(1200,)", "tol=1e-3": "tol=1e-2", "resolution=400": "resolution=20"},
    ),
    "11_magnetic_fields": Quick(
        "abs(path - 1.5 * np.exp(-4j * t)).max() < 1e-2 and np.allclose(levels[0], levels[-1])",
        {
            "(0, 1, 9)": "(0, 1, 2)",
            "(0.0, 0.5)": "(0.5,)",
            "2.0, 40, tj.Polynomials(6,": "0.1, 2, tj.Polynomials(4,",
            "resolution=150": "resolution=20",
        },
    ),
    "12_diode_spectrum": Quick(
        "misses[-1] < misses[0]", {"range(50)": "range(3)", "0.0, 0.05, 0.1": "(0.1,)", ", 500)": ", 20)"}
    ),
    "13_point_contact": Quick(
        "abs(through - 2) < 0.01 and abs(through + back - modes) < 1e-2",
        {
            "(0.1, 45, 200)": "(0.1, 8, 2)",
            "tol=1e-3": "tol=1e-1",
            "(clean, energy": "(clean, energy, tol=1e-2",
        },
    ),
    "14_stadium": Quick(
        "abs(sol.probability() / sol.probability(t=0) - 1) < 0.05",
        {
            "-8 * (x**2 + y**2) + 1j * (11 * x + 4 * y)": "-4 * (x**2 + y**2) + 2j * x",
            "problem, 0.25, tol=1e-2": "problem, 0.02, 4, tj.Polynomials(11)",
            "{sol.estimate:.0e}": "unknown",
            "(0, 0.05, 0.1, 0.15, 0.25)": "(0, 0.005, 0.01, 0.015, 0.02)",
            "problem, 42": "problem, 3",
            "resolution=200": "resolution=20",
            "resolution=110": "resolution=20",
        },
    ),
    "15_fibre": Quick(
        "abs(level + 0.0106057) < 1e-6 and 0.5 < losses[0] / np.interp(bends[0], radii, marcuse) < 2",
        {
            "(straight, 1)": "(straight, 1, tol=1e-3)",
            "[4000, 5000, 6500]": "[5000]",
            "near=level, tol=1e-3": "near=level, tol=1e-1",
            "found[1][1]": "found[0][1]",
            "resolution=600": "resolution=20",
            "resolution=200": "resolution=20",
        },
    ),
    "16_vortex_and_3d": Quick(
        "abs(centre - orbit).max() < 1e-2",
        {
            "t1=3.0, tol=1e-3": "t1=0.3, tol=1e-2",
            "(0, 1, 2, 3)": "(0, 0.1, 0.2, 0.3)",
            "(0, 3, 13)": "(0, 0.3, 3)",
            "2.2": "0.4",
            "t=1.1": "t=0.2",
            "resolution=240": "resolution=20",
            "resolution=300": "resolution=20",
        },
    ),
    "17_condensate": Quick(
        "abs(sizes - mean - (sizes[0] - mean) * np.cos(2 * omega * times)).max() < 1e-2",
        {
            "t1=4.0": "t1=0.5",
            "(0, 4, 25)": "(0, 0.5, 3)",
            "(rotating, tol=1e-2)": "(rotating, degree=4)",
            "resolution=240": "resolution=20",
        },
    ),
    "18_conical_intersection": Quick(
        "abs(sol.energy() - 9) < 1e-2 and shares[0] < 1e-12 < slopes[-1]",
        {
            "t1=7": "t1=0.7, tol=1e-2",
            "(0.7, 1.5, 2.6)": "(0.7,)",
            "(0, 7, 71)": "(0, 0.7, 3)",
            "[0, 7]": "[0, 0.7]",
            "1.6).settings": "0.7, tol=1e-2).settings",
            "1.6, save": "0.7, save",
            "(0, 1, 6)": "(0, 1, 2)",
        },
    ),
    "19_rashba_wire": Quick(
        "abs(polarisation - np.cos(2 * mass * alpha * distance / hbar**2)).max() < 0.2",
        {
            "t1=1400, tol=1e-3": "t1=200, tol=1e-2",
            "(0, 1000, 201)": "(0, 200, 3)",
            "(0, 550, 56)": "(0, 200, 3)",
        },
    ),
    "20_self_consistent_diode": Quick(
        "currents[0] == 0 < currents[peak + 1] < currents[peak]",
        {"(0, 0.42, 22)": "(0, 0.42, 4)", "0.36, 500": "0.36, 20"},
    ),
    "21_filter_design": Quick(
        "found.fun < 0.8 * misfit(start)[0]",
        {'"maxiter": 120': '"maxiter": 5', ", 960)": ", 20)", ", 640)": ", 20)"},
    ),
    "22_switched_barrier": Quick(
        "abs(entered - sol.probability() + sol.probability(0.0)) < 0.1",
        {"400.0, tol=1e-4": "60.0, tol=1e-3", "(0, 400, 401)": "(0, 60, 3)"},
    ),
}


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def kinds(notebook):
    """What each output is, such as a picture or a line on stderr."""
    return {kind for output in outputs(notebook) for kind in output.get("data") or [output.get("name")]}


def run_cell(source, label, variables):
    """As Jupyter does: the value of a last expression is shown, unless a semicolon follows it."""
    tree = ast.parse(source, label)
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) and not source.endswith(";") else None
    exec(compile(tree, label, "exec"), variables)
    if last:
        value = eval(compile(ast.Expression(last.value), label, "eval"), variables)
        assert getattr(value, "_repr_html_", value.__repr__)()


@pytest.mark.parametrize("name", sorted(NOTEBOOKS))
def test_it_is_stored_with_its_pictures(name):
    notebook = nbformat.read(NOTEBOOKS[name], 4)
    assert "image/png" in kinds(notebook) and "stderr" not in kinds(notebook)
    assert NOTEBOOKS[name].stat().st_size < 600_000


@pytest.mark.long
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", sorted(NOTEBOOKS))
def test_it_runs_at_a_small_size(name, tmp_path, monkeypatch):
    sources = [cell.source for cell in nbformat.read(NOTEBOOKS[name], 4).cells if cell.cell_type == "code"]
    for old, new in QUICK[name].smaller.items():
        assert any(old in source for source in sources), f"{name} does not contain {old!r}"
        sources = [source.replace(old, new) for source in sources]
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "__main__"}
    try:
        for number, source in enumerate(sources, 1):
            run_cell(source, f"{name}, code cell {number}", variables)
        assert plt.get_fignums()
    finally:
        plt.close("all")
    holds = eval(QUICK[name].check, variables)
    assert holds, QUICK[name].check


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(NOTEBOOKS))
def test_it_runs_as_it_is_stored(name, tmp_path, monkeypatch):
    notebook = nbformat.read(NOTEBOOKS[name], 4)
    # With no folders to search, "python3" is ipykernel's own spec, which starts this interpreter.
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, kernel, resources={"metadata": {"path": tmp_path}}).execute(cleanup_kc=True)
    assert "image/png" in kinds(notebook)
    complaints = "".join(output.text for output in outputs(notebook) if output.get("name") == "stderr")
    assert "Warning:" not in complaints
