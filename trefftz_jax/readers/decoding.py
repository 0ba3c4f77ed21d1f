"""Turning bytes into text, for the mesh readers and the table reader alike."""

from functools import lru_cache

import chardet

# Windows-1252 is the only 8-bit code page on offer. These files are nearly all digits, and their few accented
# letters are too little evidence for a choice among many code pages.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "cp1252"),
    *("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
)


def decoded(data: bytes) -> str:
    """The text in `data`, without a byte-order mark and without the Ctrl-Z with which DOS ends a file.

    chardet names no encoding for binary data. Their NUL bytes stay in the result, where callers can see them.
    """
    encoding = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=len(data) + 1)["encoding"]
    return data.decode(encoding or "utf-8", errors="replace").rstrip("\x1a")


decoded_word = lru_cache(maxsize=4096)(decoded)
"""`decoded` with a cache, for keywords and names. A file may repeat one name for each of its cells."""
