"""The syntax of bulk data: cards in small, large or free fields, which may continue over several lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ..text import SourceLine, file_bytes, find_included, nonblank_lines

_BEGIN_BULK = re.compile(r"\s*BEGIN\s+BULK[\s,]*$", re.IGNORECASE)
_BEGIN_PART = re.compile(r"\s*BEGIN\b.*(BULK|SUPER|MODEL|MODULE|AFPM)", re.IGNORECASE)
_INCLUDE = re.compile(r"\s*INCLUDE\b\s*(.*)", re.IGNORECASE)
_END = re.compile(r"\s*ENDDATA", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?\.?[0-9][0-9.ED+-]*")
_NAME_END = 8
_DATA_END = 72
_LINE_END = 80
_SMALL = 8
"""The number of data fields on a line in the small format. `_LARGE` is that in the large format."""
_LARGE = 4


@dataclass(frozen=True)
class Card:
    """One entry of the bulk data. Its `fields` follow the `name`, without the continuation marks."""

    name: str
    fields: list[str]
    line: SourceLine

    def word(self, i: int) -> str:
        return self.fields[i] if i < len(self.fields) else ""

    def integer(self, i: int, default: int | None = None) -> int:
        if default is not None and not self.word(i):
            return default
        return self.line.integer(self.word(i))

    def point(self, i: int) -> list[float]:
        """The three reals from field `i` on."""
        return [self.line.real(self.word(i + j)) for j in range(3)]


@dataclass(frozen=True)
class _Row:
    """A line: its first field, its data, and the mark in its last field that a continuation repeats."""

    head: str
    data: list[str]
    mark: str
    line: SourceLine
    tenth: str = ""
    """In free format, the tenth field. It is a mark if a continuation follows, and otherwise data."""

    @property
    def is_continuation(self) -> bool:
        return not self.head or self.head[0] in "+*"


@dataclass
class Deck:
    """The bulk data of a file and of those that it includes."""

    lines: list[SourceLine] = field(default_factory=list)
    missing: list[tuple[str, SourceLine]] = field(default_factory=list)
    """The included files that were not found."""
    is_begun: bool = False
    is_ended: bool = False

    @classmethod
    def of(cls, path: Path, data: bytes) -> "Deck":
        deck = cls()
        deck._take(_uncommented(nonblank_lines(data)), [path])
        return deck

    def _take(self, lines: Iterator[SourceLine], parents: list[Path]) -> None:
        for line in lines:
            if self.is_ended or _END.match(line.text):
                self.is_ended = True
                return
            if include := _INCLUDE.match(line.text):
                self._include(_file_name(include[1], lines), line, parents)
            elif _BEGIN_BULK.match(line.text):
                self._begin()
            elif _BEGIN_PART.match(line.text):
                raise line.fault(
                    f"{line.text.strip()!r} starts a superelement or a module, which is not read. "
                    "Save the mesh as one model"
                )
            else:
                self.lines.append(line)

    def _begin(self) -> None:
        # Everything before the first BEGIN BULK is control statements, which are dropped.
        if not self.is_begun:
            self.lines.clear()
            self.missing.clear()
        self.is_begun = True

    def _include(self, name: str, line: SourceLine, parents: list[Path]) -> None:
        path = find_included(name, parents, line)
        if path is None:
            self.missing.append((name, line))
        else:
            self._take(_uncommented(nonblank_lines(file_bytes(path), name)), [*parents, path])

    def cards(self) -> list[Card]:
        rows = [_row(line) for line in self.lines]
        runs, displaced = _runs(rows)
        for run in runs:
            while run[-1].mark in displaced:
                run += displaced.pop(run[-1].mark)
        return [_card(run) for run in runs]


def _uncommented(lines: list[SourceLine]) -> Iterator[SourceLine]:
    for line in lines:
        text = line.text.partition("$")[0].rstrip()
        if text and not text.startswith(("#", "//")):
            yield line._replace(text=text)


def _file_name(text: str, lines: Iterator[SourceLine]) -> str:
    """The name after INCLUDE. Between quotes it may go on over the next `lines`."""
    quote = text[:1]
    if quote not in ("'", '"'):
        return text
    while text.count(quote) < 2 and (line := next(lines, None)):
        text += line.text.strip()
    return text.split(quote)[1]


def _row(line: SourceLine) -> _Row:
    text = line.text.upper()
    if "," in text[:_DATA_END]:
        return _free_row(text, line)
    text = text.expandtabs(_NAME_END)
    head = text[:_NAME_END].strip()
    width = (_DATA_END - _NAME_END) // _field_count(head)
    data = [text[start : start + width].strip() for start in range(_NAME_END, _DATA_END, width)]
    return _Row(head, data, _label(text[_DATA_END:_LINE_END].strip()), line)


def _free_row(text: str, line: SourceLine) -> _Row:
    """A line whose fields are separated by commas."""
    head, *data = [item.strip() for item in text.split(",")]
    count = _field_count(head)
    if len(data) == count + 1:
        return _Row(head, data[:count], _label(data[count]), line, data[count])
    # A line may have more fields than a fixed-width one, or fewer and then its continuation mark.
    is_mark = data[-1].startswith("+") and not _NUMBER.fullmatch(data[-1])
    mark = data.pop() if is_mark or data[-1] == "*" else ""
    padding = -len(data) % count if data else count
    return _Row(head, data + [""] * padding, _label(mark), line)


def _field_count(head: str) -> int:
    return _LARGE if "*" in head else _SMALL


def _label(mark: str) -> str:
    """A continuation mark without its leading + or *, which only gives the width of the fields."""
    return mark.lstrip("+*").strip()


def _runs(rows: list[_Row]) -> tuple[list[list[_Row]], dict[str, list[_Row]]]:
    """Group the rows into cards.

    Returns the consecutive rows of each card, and a dict by mark of the continuations that do not directly
    follow their card.
    """
    marks = {row.mark for row in rows} - {""}
    runs = []
    displaced = {}
    current: list[_Row] = []
    for row in rows:
        label = _label(row.head)
        if not row.is_continuation:
            current = [row]
            runs.append(current)
        elif label in marks and not (current and current[-1].mark == label):
            current = [row]
            displaced[label] = current
        else:
            current.append(row)
    return runs, displaced


def _card(run: list[_Row]) -> Card:
    fields: list[str] = []
    for row in run:
        if len(row.data) != _LARGE:
            # Large fields come in pairs of lines, of which the second may be left out.
            fields += [""] * (-len(fields) % _SMALL)
        fields += row.data
    if _NUMBER.fullmatch(run[-1].tenth):
        fields.append(run[-1].tenth)
    return Card(run[0].head.rstrip("* "), fields, run[0].line)
