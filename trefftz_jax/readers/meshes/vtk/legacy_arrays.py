"""The arrays in a legacy VTK file.

Their headings are text, and their values are text or big-endian binary.
"""

from dataclasses import dataclass
from urllib.parse import unquote

import numpy as np
from jaxtyping import Real, Shaped
from numpy.typing import NDArray

from ...decoding import decoded_word
from ..stream import Stream

_TYPES = {
    "char": "i1",
    "signed_char": "i1",
    "unsigned_char": "u1",
    "short": "i2",
    "unsigned_short": "u2",
    "int": "i4",
    "unsigned_int": "u4",
    "long": "i8",
    "unsigned_long": "u8",
    "vtkidtype": "i4",
    "float": "f4",
    "double": "f8",
    "vtktypefloat32": "f4",
    "vtktypefloat64": "f8",
    **{f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}
# The first two bits of a binary string say how many bytes hold its length.
_LENGTH_BYTES = (8, 4, 2, 1)

Tuples = Shaped[NDArray, "count components"]
"""Numbers or strings, with a row for each of VTK's tuples."""


@dataclass(frozen=True)
class NamedArray:
    name: str
    values: Tuples


def attribute(stream: Stream, keyword: str, count: int) -> list[NamedArray]:
    """The arrays under a `keyword` in the data of `count` points or cells."""
    if keyword == "FIELD":
        return field(stream)
    if keyword not in {*_COMPONENTS, "SCALARS", "COLOR_SCALARS", "LOOKUP_TABLE", "TEXTURE_COORDINATES"}:
        raise unknown_keyword(stream, keyword)
    name = unquote(stream.word())
    if keyword == "LOOKUP_TABLE":
        _colours(stream, stream.count(), 4)
        return []
    if keyword == "COLOR_SCALARS":
        return [NamedArray(name, _colours(stream, count, stream.count()))]
    if keyword == "SCALARS":
        return [NamedArray(name, _scalars(stream, count))]
    components = _COMPONENTS.get(keyword) or stream.count()
    return [NamedArray(name, typed_values(stream, count, components))]


def unknown_keyword(stream: Stream, keyword: str) -> ValueError:
    return stream.fault(
        f"{keyword[:40]!r} is not a keyword that is read here. "
        "Correct the count before it, or save the file as .vtu"
    )


def field(stream: Stream) -> list[NamedArray]:
    """The arrays of a FIELD."""
    _field_name = stream.word()
    arrays = []
    for _ in range(stream.count()):
        name = unquote(stream.word())
        if name != "NULL_ARRAY":
            components = stream.count()
            arrays.append(NamedArray(name, typed_values(stream, stream.count(), components)))
    return arrays


def typed_values(stream: Stream, count: int, components: int) -> Tuples:
    """The values after the name of their type, which ends a heading."""
    return values(stream, stream.word(), count, components)


def values(stream: Stream, type_name: str, count: int, components: int) -> Tuples:
    """The values after the current heading."""
    type_name = type_name.lower()
    size = count * components
    is_text = type_name in ("string", "utf8_string")
    if size and (stream.byte_order or is_text):
        stream.line()
    if is_text:
        found = np.array([_string(stream) for _ in range(size)], object)
    elif type_name == "variant":
        found = np.array([unquote(decoded_word(word)) for word in stream.words(2 * size)[1::2]], object)
    elif type_name == "bit" and stream.byte_order:
        found = np.unpackbits(np.frombuffer(stream.raw((size + 7) // 8), np.uint8), count=size)
    else:
        found = _numbers(stream, "char" if type_name == "bit" else type_name, size)
    _skip_metadata(stream, components)
    return found.reshape(count, components)


def _numbers(stream: Stream, type_name: str, size: int) -> Real[NDArray, " size"]:
    if type_name not in _TYPES:
        raise stream.fault(
            f"{type_name[:40]!r} is not a type of VTK's: the heading is truncated or wrong. Correct it"
        )
    return stream.declared_numbers(_TYPES[type_name], size)


def _scalars(stream: Stream, count: int) -> Tuples:
    type_name = stream.word()
    heading_end = stream.position
    rest = stream.line()
    stream.position = heading_end
    components = stream.count() if rest else 1
    if stream.peek().upper() == "LOOKUP_TABLE":
        stream.words(2)
    return values(stream, type_name, count, components)


def _colours(stream: Stream, count: int, components: int) -> Real[NDArray, "count components"]:
    """Colour values from 0 to 255. Text files give them as fractions from 0 to 1."""
    if stream.byte_order:
        return values(stream, "unsigned_char", count, components)
    return np.round(255 * values(stream, "float", count, components))


def _string(stream: Stream) -> str:
    if not stream.byte_order:
        return unquote(stream.line())
    first = stream.raw(1)[0]
    rest = stream.raw(_LENGTH_BYTES[first >> 6] - 1)
    return decoded_word(stream.raw(int.from_bytes(bytes([first & 0b111111]) + rest, "big")))


def _skip_metadata(stream: Stream, components: int) -> None:
    """Skip a METADATA block. An empty line ends it, unless that line is the name of a component."""
    if stream.peek().upper() != "METADATA":
        return
    stream.word()
    stream.line()
    while stream.peek() and (line := stream.line()):
        if line.upper() == "COMPONENT_NAMES":
            for _ in range(components):
                stream.line()
