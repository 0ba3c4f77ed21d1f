"""The arrays in VTK's XML files: as text, in base 64 or raw; in place or appended; compressed or not."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from xml.etree.ElementTree import Element

import lz4.block
import numpy as np
from jaxtyping import Real, Shaped
from numpy.typing import NDArray

from ...decoding import decoded_word
from ..contents import require_count
from ..markup import own_text, parse, whole_number
from ..stream import Stream

_TYPES = {
    "Float32": "f4",
    "Float64": "f8",
    "Bit": "u1",
    "String": "u1",
    **{f"Int{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"UInt{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
_DECOMPRESSORS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda block, size: zlib.decompressobj().decompress(block, size + 1),
    "vtkLZMADataCompressor": lambda block, size: lzma.LZMADecompressor().decompress(block, size + 1),
    # LZ4 allocates the declared size at once, so that is capped by its highest ratio of compression, 255.
    "vtkLZ4DataCompressor": lambda block, size: lz4.block.decompress(block, min(size, 255 * len(block))),
}
_APPENDED = re.compile(rb"(<AppendedData\b[^>]*>)\s*_")


class VtkDocument:
    """The XML tree of a VTK file, which decodes the arrays in it."""

    def __init__(self, data: bytes) -> None:
        self._appended = b""
        # Raw appended data are not valid XML.
        if opening := _APPENDED.search(data):
            end = data.rfind(b"</AppendedData>")
            if end < opening.end():
                raise ValueError("It is truncated: <AppendedData> is never closed. Save it again.")
            self._appended = data[opening.end() : end]
            data = data[: opening.end(1)] + data[end:]
        self.root = parse(data)
        self._byte_order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header_type = "u8" if self.root.get("header_type") == "UInt64" else "u4"
        self._compressor = self.root.get("compressor", "")
        self._is_raw = self.root.find("AppendedData[@encoding='raw']") is not None
        self._offsets = sorted(
            whole_number(array, "offset") for array in self.root.iterfind(".//*[@format='appended']")
        )

    def values(self, array: Element, count: int | None = None) -> Shaped[NDArray, " count"]:
        """The values of an array, flattened. If `count` is given, there must be exactly that many."""
        name = array.get("Name", "")
        type_name = array.get("type", "")
        if type_name not in _TYPES:
            raise ValueError(f"Its array {name!r} has the type {type_name!r}, which is not read. Remove it.")
        try:
            values = self._numbers(array, type_name)
        except (ValueError, OverflowError, zlib.error, lzma.LZMAError, lz4.block.LZ4BlockError) as error:
            cause = re.sub(r"^(In line|At byte) \d+, ", "", str(error)).split(". ")[0].rstrip(".")
            raise ValueError(f"Its array {name!r} cannot be decoded: {cause}. Save it again.") from None
        if type_name == "Bit":
            values = values[:count]
        if type_name == "String":
            strings = values.astype(np.uint8).tobytes().split(b"\0")[:-1]
            values = np.array([decoded_word(string) for string in strings], object)
        if count is not None:
            require_count(f"values in the array {name!r}", count, len(values))
        return values

    def _numbers(self, array: Element, type_name: str) -> Real[NDArray, " count"]:
        dtype = _TYPES[type_name]
        if array.get("format", "ascii") == "ascii":
            text = own_text(array).encode()
            return Stream(text).declared_numbers(dtype, len(text.split()))
        data = self._payload(Stream(self._stored(array), self._byte_order))
        if type_name == "Bit":
            return np.unpackbits(np.frombuffer(data, np.uint8))
        return Stream(data, self._byte_order).numbers(dtype, len(data) // int(dtype[1]))

    def _stored(self, array: Element) -> bytes:
        """The header and the data of a binary array."""
        if array.get("format") != "appended":
            return _from_base64(own_text(array).encode())
        start = whole_number(array, "offset")
        end = next((offset for offset in self._offsets if offset > start), None)
        stored = self._appended[start:end]
        return stored if self._is_raw else _from_base64(stored)

    def _payload(self, stream: Stream) -> bytes:
        """The bytes that follow an array's header, decompressed if the file is compressed."""
        if not self._compressor:
            return stream.raw(stream.integer(self._header_type))
        if self._compressor not in _DECOMPRESSORS:
            raise ValueError(f"only zlib, LZ4 and LZMA are read, not {self._compressor}")
        count = stream.integer(self._header_type)
        if count == 0:
            return b""
        full_size, last_size = stream.numbers(self._header_type, 2).tolist()
        blocks = []
        for i, stored_size in enumerate(stream.numbers(self._header_type, count).tolist()):
            size = last_size if i == count - 1 and last_size else full_size
            if not 0 <= size < 2**40:
                raise ValueError("a block has an impossible size")
            blocks.append(_DECOMPRESSORS[self._compressor](stream.raw(stored_size), size))
            if len(blocks[-1]) != size:
                raise ValueError("a block is truncated or damaged")
        return b"".join(blocks)


def _from_base64(text: bytes) -> bytes:
    """Decode base 64 that may have padding in the middle, where a header was encoded apart from its data."""
    parts = re.findall(rb"[^=]+=*", b"".join(text.split()))
    return b"".join(base64.b64decode(part, validate=True) for part in parts)
