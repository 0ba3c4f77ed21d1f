"""From the sections of an MSH file to its contents."""

import re
from collections import defaultdict

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from ..contents import Block, Contents, ElementValues, GroupMembers, Groups, joined_arrays, require_count
from ..stream import Stream
from . import version2, version4
from .sections import Batch, Sections

# Before version 2.1 a name had no dimension.
_NAME = re.compile(r"(?:([0-3])\s+)?(-?[0-9]{1,18})\s+(\S.*)")


def read_gmsh(data: bytes) -> Contents:
    sections = Sections(data)
    version = version4 if sections.version >= 4 else version2
    batches = [batch for batch in version.elements(sections) if len(batch.tags)]
    node_tags, points = version.nodes(sections)
    if not batches:
        return Contents(points, [])
    numbers = np.split(np.arange(sum(len(batch.tags) for batch in batches)), _starts(batches))
    names = _physical_names(sections)
    contents = Contents(points, _blocks(batches, numbers, node_tags), _groups(batches, numbers, names))
    if names and not contents.groups:
        contents.notes.append(
            "it names physical groups, but no element is in them. "
            "Save it in version 4.1, or without Mesh.SaveAll"
        )
    if "Periodic" in sections:
        contents.notes.append(
            "its $Periodic section is not applied, so those sides are ordinary boundaries. "
            "For a periodic domain use `Mesh.grid(..., periodic=...)`"
        )
    contents.arrays = _arrays(sections, batches, contents.notes)
    return contents


def _starts(batches: list[Batch]) -> Int[NDArray, "batches-1"]:
    """The number of the first element of each batch but the first."""
    return np.cumsum([len(batch.tags) for batch in batches[:-1]], dtype=int)


def _blocks(batches: list[Batch], numbers: list[GroupMembers], node_tags: Int[NDArray, " n"]) -> list[Block]:
    tags, counts = np.unique(node_tags, return_counts=True)
    for tag in tags[counts > 1][:1]:
        raise ValueError(f"It defines node {tag} twice. Renumber the nodes, or save it again.")
    blocks = []
    for kind in dict.fromkeys(batch.kind for batch in batches):
        chosen = [i for i, batch in enumerate(batches) if batch.kind == kind]
        wanted = np.concatenate([batches[i].nodes for i in chosen])
        for tag in wanted[~np.isin(wanted, node_tags)][:1]:
            raise ValueError(f"An element refers to a node that is missing: {tag}. Save it again.")
        blocks.append(
            Block(kind, _positions(node_tags, wanted), np.concatenate([numbers[i] for i in chosen]))
        )
    return blocks


def _positions(tags: Int[NDArray, " tags"], wanted: Int[NDArray, "*shape"]) -> Int[NDArray, "*shape"]:
    """The index in `tags` of each of the `wanted` tags, which must all be present."""
    order = np.argsort(tags)
    return order[np.searchsorted(tags, wanted, sorter=order)]


def _physical_names(sections: Sections) -> dict[tuple[int, int], str]:
    names = {}
    for stream in sections.every("PhysicalNames"):
        declared = version2.heading(stream)
        found = 0
        while stream.peek():
            parts = _NAME.fullmatch(f"{stream.word()} {stream.line()}")
            if parts is None:
                stream.position -= 1
                raise stream.fault('a physical name is needed, such as 2 1 "core". Correct it')
            for dim in [int(parts[1])] if parts[1] else range(4):
                names[dim, int(parts[2])] = parts[3].strip('"') or parts[2]
            found += 1
        require_count("physical names", declared, found)
    return names


def _groups(batches: list[Batch], numbers: list[GroupMembers], names: dict[tuple[int, int], str]) -> Groups:
    parts = defaultdict(list)
    for batch, members in zip(batches, numbers):
        for tag in batch.physical:
            parts[tag, batch.kind.dim].append(members)
    groups: dict[str, list[GroupMembers]] = defaultdict(list)
    for (tag, dim), found in sorted(parts.items()):
        # Gmsh writes 0 for "no group", but other programs count their groups from 0.
        if tag or (dim, tag) in names:
            groups[names.get((dim, tag), str(tag))] += found
    return {name: np.concatenate(found) for name, found in groups.items()}


def _arrays(sections: Sections, batches: list[Batch], notes: list[str]) -> dict[str, ElementValues]:
    """The entity of each element, and the scalar views on the elements."""
    element_tags = np.concatenate([batch.tags for batch in batches])
    entities = np.repeat([batch.entity for batch in batches], [len(batch.tags) for batch in batches])
    parts = [(np.arange(len(element_tags)), {"gmsh:geometrical": entities})]
    # Of a view that changes in time, the first step is wanted. The sections are read in reverse, because
    # later parts overwrite earlier ones.
    for stream in reversed(sections.every("ElementData")):
        try:
            name, tags, values = _view(stream)
        except ValueError as error:
            notes.append(f"an $ElementData section is left out. {str(error).rstrip('.')}")
            continue
        if not np.isin(tags, element_tags).all():
            notes.append(f"the view {name!r} is left out, since it is on other elements than the file has")
        elif values.shape[1] == 1:
            parts.append((_positions(element_tags, tags), {name: values[:, 0]}))
    return joined_arrays(parts, len(element_tags))


def _view(stream: Stream) -> tuple[str, Int[NDArray, " elements"], Float[NDArray, "elements components"]]:
    """The name of a view, the tags of its elements, and its values."""
    strings = [f"{stream.word()} {stream.line()}".strip().strip('"') for _ in range(stream.count())]
    _times = stream.words(stream.count())
    integers = [stream.count() for _ in range(stream.count())]
    if not strings or len(integers) < 3:
        raise stream.fault("a view lacks its name or its size. Save it again")
    stream.line()
    _step, components, count = integers[:3]
    return strings[0], *version2.tagged_rows(stream, count, components)
