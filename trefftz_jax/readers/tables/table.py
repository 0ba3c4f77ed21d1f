"""Finding the columns of x and of the values in a text table.

The messages about a file start in lower case, because `read_profile` puts "Cannot read <file>: " before them.
"""

import csv
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray

from ..._tracing import AnyArray
from ..._tracing.arguments import check_choice, count, numbers
from .fields import BLANKS, TableLine, find_separator, texts_of
from .numerals import MARKS, is_number, starts_as_number, value_of

Columns = tuple[int, int]

_UNIT = re.compile(r"\s*[(\[].*")
_MISSING = re.compile(r"\W*(nan|inf|infinity|n/?a|null|none|#.*)?", re.IGNORECASE)
_PLACE = re.compile(r"[xz]|pos|position|depth|distance", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d]{3}")


def read_profile(
    path: str | os.PathLike,
    columns: tuple[int | str, int | str] | None,
    scale: tuple[ArrayLike, ArrayLike],
    lines: tuple[int, int | None] | None,
    separator: str | None,
    decimal: str | None,
) -> tuple[Float[AnyArray, " rows"], Float[AnyArray, " rows"]]:
    """The scaled values, and the scaled x in rising order. The arguments are those of `Sampled.read`."""
    factors = numbers(scale, "scale", real=True)
    if factors.shape != (2,):
        raise ValueError(f"scale must be a pair of factors, on x and on the values; not {scale!r}.")
    length = numbers(factors[0], "The scale of x", positive=True)
    check_choice("decimal", decimal, (None, *MARKS))
    if separator is not None and not re.fullmatch(r'[^\w"\r\n.+-]', str(separator)):
        raise ValueError(
            f'separator must be one character, such as ";", or " " for blanks; not {separator!r}.'
        )
    span = _checked_span(lines)
    requested = _checked_columns(columns)
    data = Path(path).read_bytes()
    try:
        texts = texts_of(data)
        separator = separator or find_separator(texts[span])
        everything = [TableLine(number, text, separator) for number, text in enumerate(texts, 1)]
        rows, chosen = _table(everything, span, requested)
        xs, values = _rising(_numbers(rows, chosen, decimal), rows)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {os.fspath(path)}: {error}") from None
    return factors[1] * values, length * xs


def _checked_span(lines: object) -> slice:
    if lines is None:
        return slice(None)
    if not isinstance(lines, tuple | list) or len(lines) != 2:
        raise ValueError(f"lines must be (first, last), such as (5, 80) or (5, None); not {lines!r}.")
    first = count(lines[0], "The first of lines")
    last = None if lines[1] is None else count(lines[1], "The last of lines", first)
    return slice(first - 1, last)


def _checked_columns(columns: object) -> list[int | str] | None:
    if columns is None:
        return None
    if not isinstance(columns, tuple | list) or len(columns) != 2:
        raise ValueError(f'columns must be a pair, such as (0, 2) or ("x", "Ec"); not {columns!r}.')
    return [column if isinstance(column, str) else count(column, "A column", 0) for column in columns]


def _table(
    everything: list[TableLine], span: slice, columns: list[int | str] | None
) -> tuple[list[TableLine], Columns]:
    """The rows, and the columns of x and of the values."""
    lines = [line for line in everything[span] if not line.is_comment and any(line.fields)]
    model = _model_row(lines)
    headers = _headers(everything[: model.number - 1], model)
    x, value = [_position(column, model, headers) for column in columns or model.numeric[:2]]
    if x == value:
        raise ValueError(f"columns names column {x} twice. Give that of x, and that of the values.")
    rows = _rows(lines, model, (x, value))
    if columns is None:
        _check_obvious(rows, model, headers)
    return rows, (x, value)


def _check_obvious(rows: list[TableLine], model: TableLine, headers: list[list[str]]) -> None:
    """Refuse a table in which the first two columns of numbers may not be x and the values."""
    x, value = model.numeric[:2]
    numeric = sorted({column for row in rows for column in row.numeric})
    if len(numeric) > 2:
        raise ValueError(
            f"it has {len(numeric)} columns of numbers. Choose x and the values, as in "
            f"columns=({x}, {value}), from {_listing(numeric, model, headers)}.{_comma_hint(rows)}"
        )
    for names in headers:
        first, second = (_UNIT.sub("", names[column]) for column in (x, value))
        if _PLACE.fullmatch(second) and first and not _PLACE.fullmatch(first):
            raise ValueError(
                f"the position seems to come second, as {second!r}. If it does, give columns=({value}, {x}); "
                f"if not, columns=({x}, {value})."
            )


def _model_row(lines: list[TableLine]) -> TableLine:
    """The first line whose numbers are in the columns in which most rows have theirs.

    A tie goes to the pattern that ends later in the file, since titles come before the table.
    """
    patterns: dict[tuple[int, ...], float] = defaultdict(float)
    for line in reversed(lines):
        if len(line.numeric) > 1:
            patterns[line.numeric] += line.weight
    if not patterns:
        last = f", not even {lines[-1]}" if lines else ""
        raise ValueError(
            f"no line holds two numbers{last}. A profile has x and the value on each line, without units. "
            "If something unusual stands between them, give it as separator=."
        )
    usual = max(patterns, key=patterns.__getitem__)
    return next(line for line in lines if line.numeric == usual)


def _headers(above: list[TableLine], model: TableLine) -> list[list[str]]:
    """The fields of the lines above the table that may name its columns, the nearest line first."""
    headers = []
    for line in reversed(above):
        names = line.fields
        if line.separator == BLANKS:
            names = [name for name in names if not _UNIT.match(name)]
        fits = len(names) == len(model.fields) or _width(names) == _width(model.fields)
        if fits and len(line.numeric) < len(model.numeric):
            headers.append(names)
    return headers


def _width(fields: list[str]) -> int:
    """The number of fields, without the empty ones at the end."""
    return max((column + 1 for column, field in enumerate(fields) if field), default=0)


def _position(column: int | str, model: TableLine, headers: list[list[str]]) -> int:
    """The index of a column. A name may be given with or without its unit."""
    if isinstance(column, int):
        places = [column] if column < len(model.fields) else []
    else:
        places = next(filter(None, (_named(column, names) for names in headers)), [])
    if len(places) != 1:
        cause = "several columns are called" if places else "it has no column"
        raise ValueError(
            f"{cause} {column!r}. Choose columns= from {_listing(model.numeric, model, headers)}."
        )
    return places[0]


def _named(name: str, names: list[str]) -> list[int]:
    """The columns that have this name.

    Case is ignored unless there is an exact match, so N differs from n.
    """
    forms = [(own, _UNIT.sub("", own)) for own in names]
    exact = [column for column, own in enumerate(forms) if name in own]
    return exact or [column for column, own in enumerate(forms) if name.lower() in map(str.lower, own)]


def _listing(columns: Sequence[int], model: TableLine, headers: list[list[str]]) -> str:
    """The columns for a message, each with its index and its name, or else its first entry."""
    # The two nearest headers are joined, since one may have the names and the other the units.
    labels = [" ".join(filter(None, words)) for words in zip(*reversed(headers[:2]))]
    return ", ".join(f"{i}: {labels[i] if i < len(labels) else model[i]!r}" for i in columns)


def _comma_hint(rows: list[TableLine]) -> str:
    if rows[0].separator != "," or any("." in row.text for row in rows):
        return ""
    return " If some of the commas are decimal marks, save the table with semicolons or quotes."


def _rows(lines: list[TableLine], model: TableLine, columns: Columns) -> list[TableLine]:
    """The lines with numbers in both columns. Text may stand above and below them, but not between."""
    lines = [line for line in lines if starts_as_number(line.text) or any(line[i] for i in columns)]
    places = [place for place, line in enumerate(lines) if set(columns) <= set(line.numeric)]
    if not places:
        raise _not_a_row(model, columns, "Mend the column, or choose another with columns=.")
    first, last = places[0], places[-1]
    rows = lines[first : last + 1]
    for row in rows:
        _check_row(row, model, columns)
    for line in lines[:first][-1:] + lines[last + 1 :][:1]:
        if _is_damaged_row(line, columns):
            span = rows[0].number, rows[-1].number
            raise _not_a_row(line, columns, f"Mend it; or, if it is no part of the table, give lines={span}.")
    return rows


def _check_row(row: TableLine, model: TableLine, columns: Columns) -> None:
    cure = "Mend it, put # before it, or choose one table with lines=(first, last)."
    if not set(columns) <= set(row.numeric):
        raise _not_a_row(row, columns, cure)
    # An empty cell or a note leaves the other cells in their columns, but a missing cell shifts them.
    if row.numeric != model.numeric and len(row.fields) != len(model.fields):
        raise ValueError(f"{row} has other columns than {model}. {cure}{_comma_hint([row, model])}")


def _not_a_row(line: TableLine, columns: Columns, cure: str) -> ValueError:
    column = next(column for column in columns if column not in line.numeric)
    found = repr(line[column][:30]) if line[column] else "nothing"
    return ValueError(f"{line} has {found} in column {column}, where a number belongs. {cure}")


def _is_damaged_row(line: TableLine, columns: Columns) -> bool:
    """Whether a line next to the table is more like a row than like a title or a total."""
    x, value = (line[column] for column in columns)
    if is_number(x) or any(column + 1 in line.numeric for column in line.numeric):
        return True
    if is_number(value):
        return any(map(starts_as_number, x.split())) or bool(_MISSING.fullmatch(x))
    return starts_as_number(line.text) and not _WORD.search(line.text)


def _numbers(rows: list[TableLine], columns: Columns, decimal: str | None) -> Float[NDArray, "rows 2"]:
    """The table, read with the decimal mark that suits every cell. An ambiguous cell is refused."""
    cells = [(row, row[column]) for row in rows for column in columns]
    marks = (decimal,) if decimal else MARKS
    readings = {mark: [value_of(field, mark) for _, field in cells] for mark in marks}
    whole = [values for values in readings.values() if None not in values]
    if not whole:
        misfits = [cells[values.index(None)] for values in readings.values()]
        found = " and ".join(f"{field!r} on line {row.number}" for row, field in misfits)
        if decimal:
            raise ValueError(f"{found} is not a number with decimal={decimal!r}. Give the other mark.")
        raise ValueError(f"it mixes decimal commas and points: {found}. Use one of them throughout.")
    for (row, field), by_point, by_comma in zip(cells, whole[0], whole[-1]):
        # A field such as 1.250 is not ambiguous if commas or spaces separate the cells: spreadsheets that
        # group thousands by points use other separators.
        if by_point != by_comma and ("," in field or row.separator not in (",", BLANKS)):
            raise ValueError(
                f'{field!r} on line {row.number} may be {by_point:g} or {by_comma:g}. Give decimal="." '
                'for the first, or decimal="," for the second.'
            )
    return np.array(whole[0]).reshape(-1, 2)


def _rising(
    table: Float[NDArray, "rows 2"], rows: list[TableLine]
) -> tuple[Float[NDArray, " kept"], Float[NDArray, " kept"]]:
    """x in rising order, and the values. Falling rows are reversed.

    Rows are never sorted, since that would interleave two sweeps of a measurement.
    """
    steps = np.sign(np.diff(table[:, 0]))
    if not steps.any():
        raise ValueError(f"x is {table[0, 0]:g} on every row. A profile needs two places; check columns=.")
    direction = steps[steps != 0][0]
    if (turns := np.flatnonzero(steps == -direction)).size:
        raise ValueError(
            f"x must rise or fall throughout, but it turns back at {rows[turns[0] + 1]}. Sort the rows, "
            "choose one sweep with lines=(first, last), or give the column of x first in columns=."
        )
    return tuple(_without_third_rows(table, rows)[:: int(direction)].T)


def _without_third_rows(table: Float[NDArray, "rows 2"], rows: list[TableLine]) -> Float[NDArray, "kept 2"]:
    """Keep at most two rows at each x, which make a jump. A further row must repeat one of those two."""
    x, values = table.T
    between = 1 + np.flatnonzero(x[:-2] == x[2:])
    distance = abs(x - x[0])
    for i in between:
        first = np.searchsorted(distance, distance[i])
        last = np.searchsorted(distance, distance[i], "right") - 1
        if values[i] not in (values[first], values[last]):
            raise ValueError(
                f"x = {x[i]:g} has more than two values, on lines {rows[first].number} to "
                f"{rows[last].number}. A jump takes two. Check columns=, or save x with more digits."
            )
    return np.delete(table, between, axis=0)
