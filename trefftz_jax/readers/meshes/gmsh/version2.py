"""The nodes and elements of version 2, in which each element lists its own group."""

from itertools import groupby

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import NDArray

from ..contents import require_count
from ..stream import Stream
from .kinds import kind_of
from .sections import Batch, Sections, finish


def nodes(sections: Sections) -> tuple[Int[NDArray, " n"], Float[NDArray, "n 3"]]:
    """The tags and the places of the nodes."""
    is_parametric = "ParametricNodes" in sections
    stream = sections.only("ParametricNodes" if is_parametric else "Nodes")
    count = heading(stream)
    tags, places = _parametric_rows(stream, count) if is_parametric else tagged_rows(stream, count, 3)
    finish(stream, f"{count} nodes")
    return tags, places


def heading(stream: Stream) -> int:
    """Read a count on a line of its own. It is text in binary files too."""
    count = stream.count()
    stream.line()
    return count


def tagged_rows(
    stream: Stream, count: int, width: int
) -> tuple[Int[NDArray, " count"], Float[NDArray, "count width"]]:
    """The tags and the values of rows that hold an integer and then reals."""
    if stream.byte_order:
        rows = np.frombuffer(stream.raw(count * (4 + 8 * width)), np.uint8).reshape(count, 4 + 8 * width)
        tags = rows[:, :4].copy().view(stream.byte_order + "i4")
        values = rows[:, 4:].copy().view(stream.byte_order + "f8")
        return tags[:, 0].astype(np.int64), values.astype(float)
    rows = stream.numbers("f8", count * (1 + width)).reshape(count, 1 + width)
    tags = rows[:, 0]
    if not ((tags == np.round(tags)) & (abs(tags) < 2**53)).all():
        raise stream.fault("some row of the list that ends here does not start with a tag. Save it again")
    return tags.astype(np.int64), rows[:, 1:]


def _parametric_rows(stream: Stream, count: int) -> tuple[Int[NDArray, " n"], Float[NDArray, "n 3"]]:
    tags = []
    places = []
    for _ in range(count):
        tags.append(stream.integer("i4"))
        places.append(stream.numbers("f8", 3))
        dim, _entity = stream.numbers("i4", 2)
        # Nodes on curves and surfaces have parameters; those in volumes have none.
        stream.numbers("f8", int(dim) % 3)
    return np.array(tags, np.int64), np.reshape(places, (-1, 3))


def elements(sections: Sections) -> list[Batch]:
    stream = sections.only("Elements")
    count = heading(stream)
    rows = _binary_rows(stream, count) if stream.byte_order else _text_rows(stream, count)
    finish(stream, f"{count} elements")
    batches = []
    for (type_number, physical, entity), run in groupby(rows, _type_and_groups):
        kind = kind_of(type_number)
        table = np.array([[row[0], *row[-kind.size :]] for row in run], np.int64)
        batches.append(Batch(kind, table[:, 0], table[:, 1:], entity, (physical,)))
    return batches


def _type_and_groups(row: list[int]) -> tuple[int, int, int]:
    """The type, the physical group and the entity of an element.

    A row holds the element's tag, its type, a count of labels, the labels and the nodes.
    """
    physical = row[3] if row[2] > 0 else 0
    entity = row[4] if row[2] > 1 else 0
    return row[1], physical, entity


def _text_rows(stream: Stream, count: int) -> list[list[int]]:
    first_line = stream.data.count(b"\n", 0, stream.position) + 1
    start = stream.position
    numbers = stream.numbers("i8", len(stream.data[start : stream.end].split())).tolist()
    rows = []
    position = 0
    for line_number, line in enumerate(stream.data[start : stream.end].split(b"\n"), first_line):
        size = len(line.split())
        row = numbers[position : position + size]
        position += size
        if not row:
            continue
        if size < 4 or row[2] < 0 or size != 3 + row[2] + kind_of(row[1]).size:
            raise ValueError(
                f"In line {line_number}, the element has too few or too many numbers. Correct it."
            )
        rows.append(row)
    require_count("elements", count, len(rows))
    return rows


def _binary_rows(stream: Stream, count: int) -> list[list[int]]:
    rows: list[list[int]] = []
    while len(rows) < count:
        type_number, length, labels = stream.numbers("u4", 3).tolist()
        width = 1 + labels + kind_of(type_number).size
        for row in stream.numbers("i4", length * width).reshape(length, width).tolist():
            rows.append([row[0], type_number, labels, *row[1:]])
    require_count("elements", count, len(rows))
    return rows
