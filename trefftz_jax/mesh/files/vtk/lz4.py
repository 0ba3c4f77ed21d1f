"""LZ4's block format, which VTK offers and Python's library lacks."""

_SHORTEST_MATCH = 4
_EXTENDED = 15


def decompress(block: bytes, size: int) -> bytes:
    """The at most `size` bytes in a `block`, which alternates new bytes with repeats of earlier ones."""
    output = bytearray()
    position = 0
    while position < len(block):
        token = block[position]
        count, position = _length(block, position + 1, token >> 4)
        output += block[position : position + count]
        position += count
        if position >= len(block):
            break
        distance = int.from_bytes(block[position : position + 2], "little")
        count, position = _length(block, position + 2, token & _EXTENDED)
        count += _SHORTEST_MATCH
        if not 0 < distance <= len(output) or len(output) + count > size:
            raise ValueError("a repeat lies outside the data")
        # A repeat may be longer than its distance, and then goes round again.
        start = len(output) - distance
        pattern = output[start : start + count]
        output += (pattern * (count // len(pattern) + 1))[:count]
    return bytes(output)


def _length(block: bytes, position: int, length: int) -> tuple[int, int]:
    """A length whose first four bits are known, and the position after the rest of it."""
    goes_on = length == _EXTENDED
    while goes_on:
        if position >= len(block):
            raise ValueError("the data end within a length")
        length += block[position]
        goes_on = block[position] == 255
        position += 1
    return length, position
