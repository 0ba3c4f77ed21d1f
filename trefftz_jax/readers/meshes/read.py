"""Choosing the reader for a file."""

import os
import re
from pathlib import Path

from ...exceptions import MeshWarning, warn
from ...mesh.topology import Topology
from .abaqus import read_abaqus
from .assemble import assemble
from .contents import Contents
from .gmsh import read_gmsh
from .meshio_formats import read_with_meshio
from .nastran import read_nastran
from .text import file_bytes
from .vtk import read_legacy, read_xml
from .xdmf import read_xdmf

_READERS = {
    ".inp": read_abaqus,
    ".bdf": read_nastran,
    ".fem": read_nastran,
    ".nas": read_nastran,
    ".vtk": read_legacy,
    ".vtp": read_xml,
    ".vtu": read_xml,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
}
_GMSH_START = re.compile(rb"\s*\$(MeshFormat|Comments|NOD)\s")
_GMSH_HEADER = re.compile(rb"(?m)^\s{0,80}\$(MeshFormat|Nodes)")
_BULK_DATA = re.compile(rb"(?im)^[ \t]*BEGIN +BULK|^GRID[*, \t]")


def read_mesh(path: str | os.PathLike, regions: str | None = None) -> Topology:
    """The mesh in a file, with its groups of cells as regions and its groups of faces as boundaries."""
    if regions is not None and not isinstance(regions, str):
        raise TypeError(
            f"`regions` must be the name of a cell array in the file, not {type(regions).__name__}. "
            "To name regions yourself, call `with_regions` on the mesh."
        )
    path = Path(path).expanduser()
    data = file_bytes(path)
    try:
        contents = _contents(path, data)
        topology = assemble(contents, regions)
    except ValueError as error:
        raise ValueError(f"Cannot read the mesh {str(path)!r}. {error}") from None
    for note in dict.fromkeys(contents.notes):
        warn(MeshWarning(f"{path.name}: {note}."))
    return topology


def _contents(path: Path, data: bytes) -> Contents:
    if not data.strip():
        raise ValueError("It is empty. Save it again.")
    if data.startswith(b"version https://git-lfs"):
        raise ValueError("It is only a Git LFS pointer to a mesh. Run `git lfs pull`.")
    suffix = path.suffix.lower()
    # Fluent also uses .msh, and Tecplot also uses .dat.
    if suffix == ".msh" and _GMSH_HEADER.search(data):
        return read_gmsh(data)
    if suffix == ".dat" and _BULK_DATA.search(data):
        return read_nastran(path, data)
    # In Nastran's files a dollar starts a comment, which may look like a section of Gmsh's.
    if _GMSH_START.match(data) and _READERS.get(suffix) is not read_nastran:
        return read_gmsh(data)
    return _READERS.get(suffix, read_with_meshio)(path, data)
