"""Reading a file's bytes and lines, and finding the files that it includes."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..decoding import decoded
from .markup import declares_code_page

_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
# Fortran may mark an exponent with D, or with its sign alone.
_REAL = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[ED]([+-]?[0-9]+)|([+-][0-9]+))?", re.IGNORECASE)


class SourceLine(NamedTuple):
    """A line with its number and its file's name, for error messages. The main file's name is ""."""

    text: str
    number: int
    file: str

    @property
    def place(self) -> str:
        return f"line {self.number}" + (f" of {self.file!r}" if self.file else "")

    def fault(self, message: str) -> ValueError:
        """An error that names this line."""
        return ValueError(f"In {self.place}, {message}.")

    def integer(self, word: str) -> int:
        """Parse `word`, which is a part of this line, as a whole number."""
        if not is_integer(word):
            raise self.fault(f"a whole number is needed in place of {word[:40]!r}. Correct that field")
        return int(word)

    def real(self, word: str) -> float:
        """Parse `word`, which is a part of this line, as a real number. An empty field is 0."""
        if not word:
            return 0.0
        parts = _REAL.fullmatch(word)
        value = float(f"{parts[1]}e{parts[2] or parts[3] or 0}") if parts else math.nan
        if not math.isfinite(value):
            raise self.fault(f"a finite number is needed in place of {word[:40]!r}. Correct that field")
        return value


def is_integer(word: str) -> bool:
    return _INTEGER.fullmatch(word) is not None


def file_bytes(path: Path) -> bytes:
    """A text file as UTF-8, with line feeds between its lines.

    A binary file is returned as it is, and so is XML that declares its own code page.
    """
    data = path.read_bytes()
    text = decoded(data)
    if "\0" in text or declares_code_page(data):
        return data
    return (text if "\n" in text else text.replace("\r", "\n")).encode()


def nonblank_lines(data: bytes, file: str = "") -> list[SourceLine]:
    """The lines that are not blank, without trailing whitespace."""
    texts = map(str.rstrip, decoded(data).split("\n"))
    return [SourceLine(text, number, file) for number, text in enumerate(texts, 1) if text]


def find_included(name: str, parents: Sequence[Path], line: SourceLine) -> Path | None:
    """The file that `line` includes, or None. `parents` are the files being read, the main one first."""
    for folder in (parents[-1].parent, parents[0].parent, Path()):
        path = folder / name.replace("\\", "/")
        if not is_file(path):
            continue
        if any(path.samefile(parent) for parent in parents):
            raise line.fault(f"the file {name!r} would include itself. Remove that line")
        return path
    return None


def is_file(path: Path) -> bool:
    """Whether there is such a file. The name comes from another file, and may be too long to look up."""
    try:
        return path.is_file()
    except OSError:
        return False
