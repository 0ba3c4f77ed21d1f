"""Parsing numbers in the forms that instruments, Fortran and spreadsheets write."""

import re

MARKS = (".", ",")
"""The decimal marks. The one that a file does not use as such may separate its thousands."""

# Other characters that separate thousands. An ordinary space is not one, since it separates columns.
_GROUPING = "'’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"


def _spelling(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{grouping}{_GROUPING}]\d{{3}})+|\d+"
    # "5." and ".5" are numbers, but a comma at either end is a separator.
    mantissa = rf"(?:{whole})(?:\.\d*)?|\.\d+" if decimal == "." else rf"(?:{whole})(?:,\d+)?"
    # Fortran drops the letter from an exponent of three digits: 0.25-100.
    exponent = r"[eEdDqQ](?P<exponent>[-+]?\d+)|(?P<bare>[-+]\d{3})"
    return re.compile(rf"(?P<mantissa>[-+]?(?:{mantissa}))(?:{exponent})?", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def value_of(field: str, decimal: str) -> float | None:
    """The value of a field with this `decimal` mark, or None if it is not a number."""
    found = _SPELLINGS[decimal].fullmatch(field.replace("\N{MINUS SIGN}", "-"))
    if not found or (found["bare"] and decimal not in field):
        return None
    mantissa = re.sub(rf"[^-\d{decimal}]", "", found["mantissa"]).replace(decimal, ".")
    return float(f"{mantissa}e{found['exponent'] or found['bare'] or 0}")


def is_number(field: str) -> bool:
    """Whether a field is a number with either decimal mark."""
    return any(value_of(field, mark) is not None for mark in MARKS)


def starts_as_number(field: str) -> bool:
    """Whether a field starts like a number. It may be misspelt, or have its unit attached."""
    return bool(re.match(r"\W*\d", field))
