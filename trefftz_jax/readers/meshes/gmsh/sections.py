"""Splitting an MSH file into its sections, and reading its version and byte order."""

import re
from collections import defaultdict
from dataclasses import dataclass

from jaxtyping import Int
from numpy.typing import NDArray

from ..kinds import ElementKind
from ..stream import Stream

_OPENING = re.compile(rb"\$(\w+)[ \t\r]*(?:\n|\Z)")
_ONE = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
"""A binary file writes the integer 1 after its header, which shows its byte order."""
_SAVE_AS = "Save it from Gmsh in version 4.1 or 2.2."


@dataclass(frozen=True)
class Batch:
    """Elements of one kind that follow each other, with the same entity and the same physical groups."""

    kind: ElementKind
    tags: Int[NDArray, " elements"]
    nodes: Int[NDArray, "elements size"]
    """The tags of the nodes."""
    entity: int
    physical: tuple[int, ...]


class Sections:
    """The data between each $Name and its $EndName."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._spans = _spans(data)
        if "NOD" in self:
            raise ValueError(f"It is in version 1 of Gmsh's format, which is not read. {_SAVE_AS}")
        self.byte_order = ""
        header = self.only("MeshFormat")
        self.version = float(header.numbers("f8", 1)[0])
        if not (2 <= self.version < 3 or 4 <= self.version <= 4.1):
            raise ValueError(
                f"It is in version {self.version:g} of Gmsh's format, which is not read. {_SAVE_AS}"
            )
        is_binary = header.count()
        # Version 4.1 gives the width of its counts here, and the others that of their reals.
        self.size_type = "u4" if header.count() == 4 else "u8"
        if is_binary:
            header.line()
            one = header.raw(4)
            if one not in _ONE:
                raise header.fault(
                    "the mark of the byte order is damaged. Copy the file as binary, not as text"
                )
            self.byte_order = _ONE[one]

    def __contains__(self, name: str) -> bool:
        return name in self._spans

    def every(self, name: str) -> list[Stream]:
        """A stream for each section of this name."""
        byte_order = "" if name == "PhysicalNames" else self.byte_order
        return [Stream(self._data, byte_order, *span) for span in self._spans.get(name, [])]

    def only(self, name: str) -> Stream:
        """The stream of a section that must occur exactly once."""
        streams = self.every(name)
        if not streams:
            raise ValueError(
                f"It is truncated or holds no mesh: the ${name} section is missing. Save it again."
            )
        if len(streams) > 1 and name != "MeshFormat":
            raise ValueError(f"It has several ${name} sections, which is not supported. Save it as one mesh.")
        return streams[0]


def finish(stream: Stream, what: str) -> None:
    """Refuse a section that has data left after all the items that it declares."""
    if stream.word():
        raise stream.fault(
            f"the section should have {what}, but has more. Correct its count, or save it again"
        )


def _spans(data: bytes) -> dict[str, list[tuple[int, int]]]:
    spans = defaultdict(list)
    position = 0
    while opening := _OPENING.search(data, position):
        name = opening[1].decode()
        closing = b"$ENDNOD" if name == "NOD" else b"$End" + opening[1]
        end = data.find(closing, opening.end())
        if end < 0:
            raise ValueError(f"It is truncated or damaged: ${name} is never closed. Save it again.")
        spans[name].append((opening.end(), end))
        position = len(data) if name == "NOD" else end + len(closing)
    return spans
