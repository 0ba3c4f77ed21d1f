"""Every notebook runs from top to bottom, and is stored so that it reads without running."""

from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
# The others are left to `-m slow`.
SHORT = ("1_first_solve",)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def kinds(notebook):
    """What each output is, such as a picture or a line on stderr."""
    return {kind for output in outputs(notebook) for kind in output.get("data") or [output.get("name")]}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_stored_with_its_pictures(path):
    notebook = nbformat.read(path, 4)
    assert "image/png" in kinds(notebook) and "stderr" not in kinds(notebook)
    assert path.stat().st_size < 600_000


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=[pytest.mark.slow] * (path.stem not in SHORT), id=path.stem)
        for path in NOTEBOOKS
    ],
)
@pytest.mark.long
def test_notebook(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, 4)
    # With no folders to search, "python3" is ipykernel's own spec, which starts this interpreter.
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, kernel, resources={"metadata": {"path": tmp_path}}).execute(cleanup_kc=True)
    assert "image/png" in kinds(notebook)
    complaints = "".join(output.text for output in outputs(notebook) if output.get("name") == "stderr")
    assert "Warning:" not in complaints
