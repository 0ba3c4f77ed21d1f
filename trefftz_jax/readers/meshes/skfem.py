"""The regions and boundaries that scikit-fem saves, each as a cell array of its own."""

from dataclasses import replace

import numpy as np

from .contents import Block, Contents, joined_arrays
from .kinds import usual_kind

_REGION = "skfem:s:"
_BOUNDARY = "skfem:b:"
# The shape and the corners of a cell's faces, by its dimension and its number of corners. Bit i of a
# boundary's array is set if the cell's face i belongs to that boundary.
_FACES = {
    (1, 2): ("point", [[0], [1]]),
    (2, 3): ("line", [[0, 1], [1, 2], [2, 0]]),
    (2, 4): ("line", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    (3, 4): ("triangle", [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]),
}


def with_skfem_groups(contents: Contents) -> Contents:
    """The `contents` with a group for each of scikit-fem's arrays, and with facets for its boundaries."""
    groups = dict(contents.groups)
    facets: list[Block] = []
    count = max(map(len, contents.arrays.values()), default=0)
    numbers = np.arange(count)
    for name, values in contents.arrays.items():
        if name.startswith(_REGION) and values.dtype != object:
            groups[name] = np.flatnonzero(values > 0)
        elif name.startswith(_BOUNDARY) and values.dtype != object:
            # All facets of one boundary share one new element number, as the parts of a split element do.
            groups[name] = np.array([count])
            facets += _marked_faces(contents, name, count)
            count += 1
    arrays = joined_arrays([(numbers, contents.arrays)], count)
    return replace(contents, blocks=contents.blocks + facets, groups=groups, arrays=arrays)


def _marked_faces(contents: Contents, name: str, number: int) -> list[Block]:
    facets = []
    for block in contents.blocks_of(contents.dim):
        key = (block.kind.dim, len(block.kind.corners))
        if key not in _FACES:
            contents.notes.append(
                "scikit-fem's boundaries are not read on such cells. Name them with `with_boundaries`"
            )
            continue
        shape, faces = _FACES[key]
        bits = np.nan_to_num(contents.arrays[name][block.numbers])
        for i, face in enumerate(faces):
            nodes = block.corners[bits // 2**i % 2 == 1][:, face]
            facets.append(Block(usual_kind(shape), nodes, np.full(len(nodes), number)))
    return facets
