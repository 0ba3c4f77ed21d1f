"""Splitting a text file into lines and fields, and detecting the separator between the fields."""

import csv
import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

from ..decoding import decoded
from .numerals import is_number, starts_as_number

BLANKS = " "
"""The separator that stands for any run of spaces and tabs."""

# A spreadsheet's #N/A and #DIV/0! are missing values, and must not be taken for comments.
_COMMENT_MARK = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|[%!]|//)+')
_COMMENT_AFTER_ROW = re.compile(r"(?<=[\d.])\s+(#(?!N/A)|!|//).*")
# In Fortran's fixed widths a minus sign can take the place of the only blank.
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.\d)")
_MOST_VOTERS = 1000
"""The separator is detected from about this many lines at most, spread evenly over the file."""


@dataclass(frozen=True)
class TableLine:
    """A line of the file, whose `number` counts from 1 as an editor's does."""

    number: int
    text: str
    separator: str

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT_MARK.match(self.text))

    @cached_property
    def fields(self) -> list[str]:
        """The fields, without quotes or padding. A comment has fields too, since it may name the columns."""
        mark = _COMMENT_MARK.match(self.text)
        text = self.text[mark.end() :] if mark else _COMMENT_AFTER_ROW.sub("", self.text)
        if self.separator == BLANKS:
            text = _TOUCHING.sub(" ", text.replace("\t", " ").strip())
        cells = next(csv.reader([text], delimiter=self.separator, skipinitialspace=True))
        return [cell.strip() for cell in cells]

    @cached_property
    def numeric(self) -> tuple[int, ...]:
        """The columns that hold numbers."""
        return tuple(column for column, field in enumerate(self.fields) if is_number(field))

    @property
    def weight(self) -> float:
        """The share of the filled fields that start as numbers, by which the line counts as a row.

        A title such as "Sample 3 at 300 K" holds two numbers too, but counts for less than a row does.
        """
        filled = [field for field in self.fields if field]
        return sum(map(starts_as_number, filled)) / max(1, len(filled))

    def __getitem__(self, column: int) -> str:
        return self.fields[column] if column < len(self.fields) else ""

    def __str__(self) -> str:
        return f"line {self.number} ({self.text.strip()[:60]!r})"


def texts_of(data: bytes) -> list[str]:
    """The lines of a text file, whichever line ends it has."""
    text = decoded(data)
    if "\0" in text:
        raise ValueError("it is not a text file. Export the table as CSV.")
    return re.split(r"\r\n|\r|\n", text)


def find_separator(texts: list[str]) -> str:
    """The separator that most rows use."""
    texts = [text for text in texts if not _COMMENT_MARK.match(text)]
    voters = texts[:: 1 + len(texts) // _MOST_VOTERS]
    votes: dict[str, float] = defaultdict(float)
    for line in map(_likeliest_reading, voters):
        if line is not None:
            votes[line.separator] += line.weight
    winner = max(votes, key=votes.__getitem__, default=BLANKS)
    return BLANKS if winner == "\t" and _tabs_only_align(voters) else winner


def _likeliest_reading(text: str) -> TableLine | None:
    """One line, split at the separator that it seems to use, or None if it does not hold two numbers."""
    for separator in ";|":
        line = TableLine(0, text, separator)
        if sum(map(starts_as_number, line.fields)) > 1:
            return line
    readings = [TableLine(0, text, separator) for separator in ("\t", ",", BLANKS)]
    readings = [line for line in readings if len(line.numeric) > 1]
    if not readings:
        return None
    if readings[0].separator == "\t":
        return readings[0]
    # Split at its commas, "0,5 1,25" also has two numbers, but these use fewer of its digits.
    return max(readings, key=_digits_in_numbers)


def _digits_in_numbers(line: TableLine) -> int:
    return sum(character.isdigit() for column in line.numeric for character in line[column])


def _tabs_only_align(texts: list[str]) -> bool:
    """Whether tabs only align the columns, as spaces do. Otherwise two in a row enclose an empty cell."""
    lines = [TableLine(0, text, "\t") for text in texts]
    widths = {len(line.fields) for line in lines if len(line.numeric) > 1}
    spaced = [field.split(" ") for line in lines for field in line.fields if " " in field]
    return len(widths) > 1 or any(all(map(is_number, filter(None, words))) for words in spaced)
