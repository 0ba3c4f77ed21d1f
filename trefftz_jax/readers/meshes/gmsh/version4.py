"""The nodes and elements of versions 4.0 and 4.1, in which physical groups are sets of entities."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from ..contents import require_count
from ..stream import Stream
from .kinds import kind_of
from .sections import Batch, Sections, finish
from .version2 import tagged_rows


def nodes(sections: Sections) -> tuple[Int[NDArray, " n"], Float[NDArray, "n 3"]]:
    """The tags and the places of the nodes."""
    stream = sections.only("Nodes")
    blocks, total = _totals(stream, sections)
    all_tags = [np.zeros(0, np.int64)]
    all_places = [np.zeros((0, 3))]
    for _ in range(blocks):
        dim, _entity, is_parametric, count = _block_heading(stream, sections)
        width = 3 + (dim if is_parametric else 0)
        if sections.version > 4:
            tags = stream.numbers(sections.size_type, count)
            places = stream.numbers("f8", count * width).reshape(count, width)
        else:
            tags, places = tagged_rows(stream, count, width)
        all_tags.append(tags)
        all_places.append(places[:, :3])
    finish(stream, f"{total} nodes")
    require_count("nodes", total, sum(map(len, all_tags)))
    return np.concatenate(all_tags), np.concatenate(all_places)


def elements(sections: Sections) -> list[Batch]:
    if "PartitionedEntities" in sections:
        raise ValueError("It is partitioned, which is not supported. Save it in one part.")
    physical = _physical_groups(sections) if "Entities" in sections else {}
    stream = sections.only("Elements")
    blocks, total = _totals(stream, sections)
    tag_type = sections.size_type if sections.version > 4 else "i4"
    batches = []
    for _ in range(blocks):
        dim, entity, type_number, count = _block_heading(stream, sections)
        kind = kind_of(type_number)
        table = stream.numbers(tag_type, count * (1 + kind.size)).reshape(count, 1 + kind.size)
        batches.append(Batch(kind, table[:, 0], table[:, 1:], entity, physical.get((dim, entity), ())))
    finish(stream, f"{total} elements")
    return batches


def _totals(stream: Stream, sections: Sections) -> tuple[int, int]:
    """The number of blocks in a section, and that of the items in them."""
    numbers = stream.numbers(sections.size_type, 4 if sections.version > 4 else 2)
    return int(numbers[0]), int(numbers[1])


def _block_heading(stream: Stream, sections: Sections) -> tuple[int, int, int, int]:
    """The dimension and the tag of a block's entity, the type of its items, and their number."""
    first, second, item_type = stream.numbers("i4", 3).tolist()
    dim, entity = (first, second) if sections.version > 4 else (second, first)
    if not 0 <= dim <= 3:
        raise stream.fault(f"a block has the dimension {dim}. Correct it, or the count before it")
    return dim, entity, item_type, stream.integer(sections.size_type)


def _physical_groups(sections: Sections) -> dict[tuple[int, int], tuple[int, ...]]:
    """The groups of each entity, by its dimension and tag."""
    stream = sections.only("Entities")
    groups = {}
    for dim, count in enumerate(stream.numbers(sections.size_type, 4)):
        box_size = 3 if dim == 0 and sections.version > 4 else 6
        for _ in range(count):
            entity = stream.integer("i4")
            stream.numbers("f8", box_size)
            tags = stream.numbers("i4", stream.integer(sections.size_type))
            # The sign is an orientation.
            groups[dim, entity] = tuple(abs(tags).tolist())
            if dim:
                _bounding_entities = stream.numbers("i4", stream.integer(sections.size_type))
    finish(stream, f"{len(groups)} entities")
    return groups
