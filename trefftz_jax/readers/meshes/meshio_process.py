"""A script that decodes a mesh file with meshio: `python meshio_process.py FILE FOLDER MEGABYTES`.

It runs in a process of its own, since on damaged files meshio may print, exit, loop for ever or fill the
memory. It imports nothing from the package, which would load JAX. Into FOLDER it writes either
`error.txt`, or `mesh.npz` with these arrays:

- `points` (n, d), and `block0`, `block1`, …: the nodes of the elements of each block;
- `group0`, `group1`, …: element numbers, counted through all blocks;
- `array0`, `array1`, …: a value for each element;
- `index`: JSON with the `format`, the types of the `blocks`, the names of the `groups` and of the `arrays`,
  and the `names` of numbered groups as [dimension, number, name].
"""

import contextlib
import json
import os
import sys
from pathlib import Path

import meshio
import numpy as np
from jaxtyping import Float, Int
from meshio._helpers import _filetypes_from_path, reader_map
from numpy.typing import NDArray


class UnreadableFile(Exception):
    """A fault in the file, in words meant for the user."""


def decode(path: Path) -> dict[str, NDArray]:
    """The arrays that describe the file at `path`."""
    file_format = _format_of(path)
    # Unlike `meshio.read`, the readers themselves say what went wrong.
    mesh = reader_map[file_format](str(path))
    if any(block.type.startswith("polyhedron") for block in mesh.cells):
        raise UnreadableFile("It has general polyhedra. Mesh it with tetrahedra, wedges or hexahedra.")
    groups = _sets(mesh)
    arrays = _scalars(mesh)
    index = dict(
        format=file_format,
        blocks=[block.type for block in mesh.cells],
        groups=list(groups),
        arrays=list(arrays),
        names=_group_names(mesh),
    )
    return (
        {"index": np.array(json.dumps(index)), "points": np.asarray(mesh.points, float)}
        | {f"block{i}": np.asarray(block.data, np.int64) for i, block in enumerate(mesh.cells)}
        | {f"group{i}": members for i, members in enumerate(groups.values())}
        | {f"array{i}": values for i, values in enumerate(arrays.values())}
    )


def _format_of(path: Path) -> str:
    with contextlib.suppress(meshio.ReadError):
        for name in _filetypes_from_path(path):
            # A .msh file that comes here is not Gmsh's.
            if name in reader_map and name != "gmsh":
                return name
    raise UnreadableFile(f"{path.suffix!r} is not the suffix of a mesh format, such as .msh, .vtk or .vtu.")


def _sets(mesh: meshio.Mesh) -> dict[str, Int[NDArray, " members"]]:
    """The numbers of the elements in each of meshio's cell sets."""
    sizes = [len(block) for block in mesh.cells]
    blocks = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    groups = {}
    for name, parts in mesh.cell_sets.items():
        members = [numbers[np.asarray(part, int)] for numbers, part in zip(blocks, parts) if part is not None]
        if members:
            groups[name] = np.concatenate(members)
    return groups


def _scalars(mesh: meshio.Mesh) -> dict[str, Float[NDArray, " elements"]]:
    """The cell arrays with one number for each element."""
    sizes = [len(block) for block in mesh.cells]
    arrays = {}
    for name, parts in mesh.cell_data.items():
        columns = [np.ravel(part) for part in parts]
        is_numeric = all(column.dtype.kind in "biuf" for column in columns)
        if columns and is_numeric and list(map(len, columns)) == sizes:
            arrays[name] = np.concatenate(columns).astype(float)
    return arrays


def _group_names(mesh: meshio.Mesh) -> list[tuple[int, int, str]]:
    """The dimension, number and name of each group, which meshio keeps as field data."""
    pairs = {name: np.ravel(value) for name, value in mesh.field_data.items()}
    return [
        (int(pair[1]), int(pair[0]), name)
        for name, pair in pairs.items()
        if len(pair) == 2 and pair.dtype.kind in "iu"
    ]


def _limit_resources(megabytes: float) -> None:
    """Allow far more time and memory than a sound file of this size needs, where the system has limits."""
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        seconds = int(sum(os.times()[:2]) + 4 + 3 * megabytes)
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        allowed = in_use + int(2**20 * (512 + 200 * megabytes))
        resource.setrlimit(resource.RLIMIT_AS, (allowed, allowed))


def main(path: Path, folder: Path, megabytes: float) -> None:
    _limit_resources(megabytes)
    try:
        np.savez(folder / "mesh.npz", **decode(path))  # type: ignore[arg-type]
        return
    except UnreadableFile as error:
        message = str(error)
    except ImportError as error:
        message = f"Its format needs a package that is missing. Run `pip install {error.name}`."
    except (Exception, SystemExit) as error:
        detail = f"{type(error).__name__}: {str(error)[:200]}".rstrip(": ")
        message = (
            f"meshio, to which this format is left, fails on it ({detail}). It may be truncated, use what "
            "meshio lacks, or not be what its suffix says. "
            "Save it as .msh from Gmsh, or as .vtu from ParaView."
        )
    (folder / "error.txt").write_text(message, encoding="utf-8", errors="replace")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]))
