"""Reading the formats that are left to meshio, which `meshio_process.py` runs in a child process."""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .contents import Block, Contents, require_nodes
from .kinds import OTHER_CELLS, ElementKind, polygon, usual_kind

_SHAPES = ("line", "triangle", "quad", "tetra", "wedge", "hexahedron")
_OTHER_VTK = (".vti", ".vtr", ".vts", ".vtm", ".pvd", ".pvtu", ".pvtp", ".vtkhdf")
_CONVERT = "save it as .msh from Gmsh, or as .vtu from ParaView"


def read_with_meshio(path: Path, data: bytes) -> Contents:
    suffix = path.suffix.lower()
    if suffix in _OTHER_VTK:
        raise ValueError(
            f"VTK's {suffix} files are not read. In ParaView, merge its blocks and save it as .vtu."
        )
    with tempfile.TemporaryDirectory() as scratch:
        arrays = _run_meshio(path, data, Path(scratch))
    index = json.loads(arrays["index"].item())
    points = arrays["points"]
    contents = Contents(points[:, None] if points.ndim == 1 else points, _blocks(index["blocks"], arrays))
    contents.groups = {name: arrays[f"group{i}"] for i, name in enumerate(index["groups"])}
    contents.arrays = {name: arrays[f"array{i}"] for i, name in enumerate(index["arrays"])}
    contents.names = {(dim, number): name for dim, number, name in index["names"]}
    contents.notes.append(
        f"the format {index['format']!r} is left to meshio, which may skip or misread parts of a file. "
        f"Check the mesh with `mesh.plot()` and `mesh.measure()`, or {_CONVERT}"
    )
    if suffix == ".mesh" and not re.search(rb"(?im)^\s*End\s*$", data):
        contents.notes.append("it has no End, so it may be truncated. If it is whole, add that line")
    return contents


def _run_meshio(path: Path, data: bytes, folder: Path) -> dict[str, NDArray]:
    """The arrays that the child process writes into the scratch `folder`."""
    # Some formats keep their data in a second file of the same name.
    files = {path, *filter(Path.is_file, (path.with_suffix(s) for s in (".h5", ".node", ".ele")))}
    megabytes = sum(file.stat().st_size for file in files) / 2**20
    if data != path.read_bytes():
        # meshio fails on byte-order marks and on encodings other than UTF-8, and `data` has neither.
        path = folder / f"copy-{path.name}"
        path.write_bytes(data)
    script = Path(__file__).with_name("meshio_process.py")
    command = [sys.executable, "-P", str(script), str(path), str(folder), str(megabytes)]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "OPENBLAS_NUM_THREADS": "1",
    }
    try:
        run = subprocess.run(
            command, env=environment, input=b"", capture_output=True, timeout=60 + 10 * megabytes
        )
    except subprocess.TimeoutExpired:
        run = None
    if run is None or run.returncode < 0:
        raise ValueError(
            f"meshio crashed or ran out of time on it. Check that it is complete, or {_CONVERT}."
        )
    if run.returncode:
        raise RuntimeError(f"The mesh reader failed to run:\n{run.stderr.decode(errors='replace')[-2000:]}")
    if (folder / "error.txt").exists():
        raise ValueError((folder / "error.txt").read_text(encoding="utf-8"))
    with np.load(folder / "mesh.npz") as archive:
        return dict(archive)


def _blocks(types: list[str], arrays: dict[str, NDArray]) -> list[Block]:
    blocks = []
    count = 0
    for i, cell_type in enumerate(types):
        nodes = arrays[f"block{i}"]
        if nodes.ndim == 2 and len(nodes):
            require_nodes(nodes, len(arrays["points"]))
            blocks.append(Block(_kind(cell_type, nodes.shape[1]), nodes, count + np.arange(len(nodes))))
        count += len(nodes)
    return blocks


def _kind(cell_type: str, size: int) -> ElementKind:
    family = cell_type.rstrip("0123456789")
    if family == "polygon":
        return polygon(size)
    if family == "vertex":
        return usual_kind("point")
    if family not in _SHAPES:
        raise ValueError(f"It has cells of the type {cell_type!r}, which are not supported. {OTHER_CELLS}")
    return usual_kind(family, size)
