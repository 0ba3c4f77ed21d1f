"""Numbers as instruments, Fortran and spreadsheets spell them."""

import re

MARKS = (".", ",")
"""The decimal marks. Whichever a file does not use may group its thousands."""

# An ordinary space is not among these, since it also separates columns.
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
    """The number that a field spells with this `decimal` mark, if any."""
    found = _SPELLINGS[decimal].fullmatch(field.replace("\N{MINUS SIGN}", "-"))
    if not found or (found["bare"] and decimal not in field):
        return None
    mantissa = re.sub(rf"[^-\d{decimal}]", "", found["mantissa"]).replace(decimal, ".")
    return float(f"{mantissa}e{found['exponent'] or found['bare'] or 0}")


def is_number(field: str) -> bool:
    """Whether it is one with either decimal mark."""
    return any(value_of(field, mark) is not None for mark in MARKS)


def starts_as_number(field: str) -> bool:
    """True also of a number that is misspelt, or has its unit attached."""
    return bool(re.match(r"\W*\d", field))
