"""A script that decodes a mesh file with meshio: `python decode.py FILE FOLDER MEGABYTES`.

It runs in a process of its own, since on damaged files meshio may print, exit, loop for ever or fill the
memory. It imports nothing from the package, which would load JAX. Into FOLDER it writes either
`error.txt`, or `mesh.npz` with these arrays:

- `points` (n, d), and `block0`, `block1`, …: the nodes of the elements of each block;
- `group0`, `group1`, …: element numbers, counted through all blocks;
- `index`: JSON with the `blocks` as [type, dimension], the names of the `groups`, and `notes` for the user.
"""

import codecs
import contextlib
import io
import json
import os
import re
import sys
from collections import defaultdict
from pathlib import Path

import meshio
import numpy as np
from meshio._helpers import _filetypes_from_path, reader_map
from numpy.typing import NDArray

Groups = dict[str, list[NDArray]]
Names = dict[tuple[int, int], str]
"""The names of groups, by dimension and number."""

# The cell arrays in which mesh generators keep group numbers, each with its number for "no group".
_TAG_ARRAYS = {"gmsh:physical": 0, "medit:ref": 0, "cell_tags": 0, "cellentityids": -1} | dict.fromkeys(
    ["material", "materialid", "materialids", "attribute", "region", "regionid", "subdomain", "subdomains"],
    -1,
)


class Refusal(Exception):
    """A fault in the file, in words meant for the user."""


def decode(path: Path, folder: Path) -> dict[str, NDArray]:
    """The arrays that describe the file at `path`. Scratch files go to `folder`."""
    original = path.read_bytes()
    data, notes = _without_marks(original), list[str]()
    if not data.strip():
        raise Refusal("it is empty")
    if data.startswith(b"version https://git-lfs"):
        raise Refusal("it is only a Git LFS pointer to a mesh; run `git lfs pull`")
    if data.lstrip().startswith((b"$MeshFormat", b"$Comments")):
        mesh, groups = _read_gmsh(data, folder, notes)
    else:
        if data != original:  # Otherwise it stays beside any files that it refers to.
            path = folder / f"copy-{path.name}"
            path.write_bytes(data)
        mesh = _read_any(path)
        _check_complete(mesh, data, path.suffix.lower(), notes)
        groups = _tagged(mesh, _field_names(mesh)) or _sets(mesh)
    for block in mesh.cells:
        if block.type.startswith("polyhedron"):
            raise Refusal("it has general polyhedra; use tetrahedra, wedges or hexahedra")
    index = dict(blocks=[(block.type, block.dim) for block in mesh.cells], groups=list(groups), notes=notes)
    return (
        {"index": np.array(json.dumps(index)), "points": np.asarray(mesh.points, float)}
        | {f"block{i}": np.asarray(block.data, np.int64) for i, block in enumerate(mesh.cells)}
        | {f"group{i}": np.concatenate(parts).astype(np.int64) for i, parts in enumerate(groups.values())}
    )


def _without_marks(data: bytes) -> bytes:
    """The data without a byte-order mark, as UTF-8 if it was UTF-16, and with line feeds if it had none."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    if b"\n" not in data and b"\0" not in data:
        data = data.replace(b"\r", b"\n")
    return data.removeprefix(codecs.BOM_UTF8)


def _read_any(path: Path) -> meshio.Mesh:
    try:
        formats = [name for name in _filetypes_from_path(path) if name in reader_map]
    except meshio.ReadError:
        raise Refusal(
            f"{path.suffix!r} is not the suffix of a mesh format, such as .msh, .vtk or .vtu"
        ) from None
    for name in formats[:-1]:
        with contextlib.suppress(meshio.ReadError):
            return reader_map[name](str(path))
    # Unlike `meshio.read`, the readers themselves say what went wrong.
    return reader_map[formats[-1]](str(path))


def _require_count(what: str, declared: int, found: int) -> None:
    if declared != found:
        raise Refusal(
            f"it is truncated or damaged: it should have {declared} {what}, but has {found}; save it again"
        )


def _check_complete(mesh: meshio.Mesh, data: bytes, suffix: str, notes: list[str]) -> None:
    """meshio stops quietly at the end of a file, and skips cells of types that it does not know."""
    count = sum(map(len, mesh.cells))
    if suffix == ".vtu":
        declared = sum(map(int, re.findall(rb"""NumberOfCells\s*=\s*["']\s*(\d+)""", data)))
        _require_count("cells of known types", declared, count)
    if suffix == ".vtk":
        if cells := re.search(rb"(?im)^\s*CELLS +(\d+) +(\d+)\s*(OFFSETS)?", data):
            _require_count("cells of known types", int(cells[1]) - bool(cells[3]), count)
            entries = sum(block.data.size for block in mesh.cells) + (0 if cells[3] else count)
            _require_count("entries under CELLS", int(cells[2]), entries)
        if re.search(rb"(?i)\nCELL_DATA\s*\d*\s*\Z", data):
            raise Refusal("it is truncated: nothing follows CELL_DATA")
        if re.search(rb"(?i)\nCELL_DATA ", data) and not mesh.cell_data:
            notes.append(
                "its cell data could not be read, so it has no regions. Save it as .vtu to keep them"
            )
    if suffix == ".mesh" and not re.search(rb"(?im)^\s*End\s*$", data):
        raise Refusal("it is truncated: the closing End is missing")


def _element_numbers(mesh: meshio.Mesh) -> list[NDArray]:
    sizes = [len(block) for block in mesh.cells]
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


def _field_names(mesh: meshio.Mesh) -> Names:
    pairs = {name: np.ravel(value) for name, value in mesh.field_data.items()}
    return {(v[1], v[0]): name for name, v in pairs.items() if len(v) == 2 and v.dtype.kind in "iu"}


def _tagged(mesh: meshio.Mesh, names: Names) -> Groups:
    """The groups given by a number for each element."""
    groups: Groups = defaultdict(list)
    arrays = {key.lower(): values for key, values in mesh.cell_data.items()}
    for key in [key for key in _TAG_ARRAYS if key in arrays][:1]:
        for block, numbers, values in zip(mesh.cells, _element_numbers(mesh), arrays[key]):
            tags = np.ravel(values)
            if len(tags) != len(numbers) or (tags != np.round(tags)).any():
                return {}
            for tag in map(int, np.unique(tags[tags != _TAG_ARRAYS[key]])):
                groups[names.get((block.dim, tag), str(tag))].append(numbers[tags == tag])
    return groups


def _sets(mesh: meshio.Mesh) -> Groups:
    """The groups given as lists of elements."""
    blocks = _element_numbers(mesh)
    return {
        name: [numbers[np.asarray([] if part is None else part, int)] for numbers, part in zip(blocks, parts)]
        for name, parts in mesh.cell_sets.items()
        if len(parts)
    }


def _read_gmsh(data: bytes, folder: Path, notes: list[str]) -> tuple[meshio.Mesh, Groups]:
    """meshio reads the nodes and elements. It loses groups that overlap, so groups are read here."""
    sections = _gmsh_sections(data)
    version, mode, width = sections["MeshFormat"].split()[:3]
    is_text, has_entities = mode == b"0", float(version) > 4
    if "PartitionedEntities" in sections:
        raise Refusal("it is partitioned; save it in one part")
    if "Periodic" in sections:
        notes.append(
            "its $Periodic section is not applied, so those sides are ordinary boundaries. "
            "For a periodic domain use `Mesh.grid(..., periodic=...)`"
        )
    if version == b"4":  # Gmsh wrote this for 4.0, and meshio takes it for 4.1.
        sections["MeshFormat"] = sections["MeshFormat"].replace(b"4", b"4.0", 1)
    wanted = [
        "MeshFormat",
        *["Entities"] * ("Entities" in sections and not has_entities),
        "Nodes",
        "Elements",
    ]
    if is_text:
        sections |= {key: re.sub(rb"\n\s*\n", b"\n", sections[key]).lstrip() for key in wanted}
    copy = folder / "copy.msh"
    copy.write_bytes(
        b"".join(b"$%b\n%b$End%b\n" % (key.encode(), sections[key], key.encode()) for key in wanted)
    )
    mesh = meshio.gmsh.read(copy)
    if is_text:
        _check_gmsh_text(mesh, sections, float(version))

    lines = re.findall(rb"(?m)^\s*(\d)[ \t]+(\d+)[ \t]+(\S.*?)\s*$", sections.get("PhysicalNames", b""))
    if "PhysicalNames" in sections:
        _require_count("physical names", int(sections["PhysicalNames"].split()[0]), len(lines))
    names = {(int(dim), int(tag)): _text(name.strip(b'"')) or str(int(tag)) for dim, tag, name in lines}
    if not has_entities or "Entities" not in sections:
        return mesh, _tagged(mesh, names)
    tags = _physical_tags(sections["Entities"], is_text, int(width))
    groups: Groups = defaultdict(list)
    for block, numbers, entity in zip(mesh.cells, _element_numbers(mesh), mesh.cell_data["gmsh:geometrical"]):
        for tag in tags[block.dim, entity[0]] if len(entity) else ():
            groups[names.get((block.dim, tag), str(tag))].append(numbers)
    return mesh, groups


def _text(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def _gmsh_sections(data: bytes) -> dict[str, bytes]:
    """What lies between each $Name and $EndName."""
    sections, position = {}, 0
    opening = re.compile(rb"\$(\w+)[ \t\r]*\n")
    while start := opening.search(data, position):
        name, end = start[1].decode(), data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise Refusal(f"it is truncated or damaged: ${name} is never closed; save it again")
        if name in sections and name in ("Nodes", "Elements"):
            raise Refusal(f"it has several ${name} sections; save it as one mesh")
        sections[name], position = data[start.end() : end], end + len(f"$End{name}")
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise Refusal(f"it is truncated or holds no mesh: the ${name} section is missing")
    return sections


def _check_gmsh_text(mesh: meshio.Mesh, sections: dict[str, bytes], version: float) -> None:
    """meshio reads as much as the counts say, and skips the rest."""
    nodes, elements = sections["Nodes"].split(), sections["Elements"]
    count = sum(map(len, mesh.cells))
    if version < 4:
        _require_count("numbers under $Nodes", 1 + 4 * len(mesh.points), len(nodes))
        _require_count("elements", count, len(elements.strip().splitlines()) - 1)
    else:
        header = 4 if version > 4 else 2
        _require_count("numbers under $Nodes", header + 4 * (int(nodes[0]) + len(mesh.points)), len(nodes))
        entries = header + count + sum(4 + block.data.size for block in mesh.cells)
        _require_count("numbers under $Elements", entries, len(elements.split()))


def _physical_tags(entities: bytes, is_text: bool, width: int) -> dict[tuple[int, int], list[int]]:
    """The groups of each entity of a Gmsh 4.1 file, by its dimension and number."""
    words, stream, size = iter(entities.split()), io.BytesIO(entities), f"u{width}"

    def take(kind: str, count: int = 1) -> list[int]:
        if is_text:
            values = [next(words) for _ in range(count)]
            return [] if kind == "f8" else list(map(int, values))
        return np.frombuffer(stream.read(count * np.dtype(kind).itemsize), kind, count).tolist()

    tags = {}
    for dim, count in enumerate(take(size, 4)):
        for _ in range(count):
            (entity,) = take("i4")
            take("f8", 6 if dim else 3)  # Its bounding box.
            tags[dim, entity] = [abs(tag) for tag in take("i4", *take(size))]  # The sign is an orientation.
            if dim:
                take("i4", *take(size))  # The entities around it.
    return tags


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
        np.savez(folder / "mesh.npz", **decode(path, folder))  # type: ignore[arg-type]
        return
    except Refusal as error:
        cause = str(error)
    except ImportError as error:
        cause = f"its format needs a package that is missing; run `pip install {error.name}`"
    except MemoryError:
        cause = "it holds a count or a node number far too large for its size; renumber it, or save it again"
    except (Exception, SystemExit) as error:
        detail = f"{type(error).__name__}: {str(error)[:200]}".rstrip(": ")
        cause = f"it is truncated, damaged or not what its suffix says ({detail}); save it again"
    (folder / "error.txt").write_text(cause, encoding="utf-8", errors="replace")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]))
