"""The syntax of an input file: keyword lines with parameters, each followed by lines of data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ..text import SourceLine, file_bytes, find_included, nonblank_lines

GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "SYMMETRICMODELGENERATION")
"""The keywords that make or move nodes and elements without listing them."""
# The keywords that affect the mesh. A file may abbreviate them.
_KNOWN = (
    *("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE", "SYSTEM", "INCLUDE", "IMPERFECTION"),
    *("PART", "ENDPART", "ASSEMBLY", "ENDASSEMBLY", "INSTANCE", "ENDINSTANCE"),
    *GENERATORS,
)
_SHORTEST_KEYWORD = 4
_FIELD = re.compile(r'(?:"[^"]*"|[^,])*')
_MORE_PARAMETERS = re.compile(r"\s*([a-z][a-z ]*=|(gen\w*|internal|unsorted)\s*(,|$))", re.IGNORECASE)


@dataclass
class Keyword:
    """A keyword line and its data. The `name` and the keys of the `parameters` are `canonical`."""

    name: str
    parameters: dict[str, str]
    line: SourceLine
    data: list[SourceLine] = field(default_factory=list)

    def get(self, parameter: str) -> str | None:
        """The value of a parameter, whose name may be abbreviated.

        It is "" without a value, None if absent.
        """
        if parameter in self.parameters:
            return self.parameters[parameter]
        return next((value for key, value in self.parameters.items() if parameter.startswith(key)), None)

    def require(self, parameter: str) -> str:
        value = self.get(parameter)
        if not value:
            raise self.line.fault(f"*{self.name} lacks its parameter {parameter}. Add it, after a comma")
        return value


def canonical(label: str) -> str:
    """The form in which labels are compared: case never matters, and blanks only between quotes."""
    parts = label.upper().split('"')
    return "".join(part if i % 2 else "".join(part.split()) for i, part in enumerate(parts))


def fields(line: SourceLine) -> list[str]:
    """The items between the commas of a line, without the empty ones at its end."""
    items = [
        item.strip() for item in (_quoted_fields(line.text) if '"' in line.text else line.text.split(","))
    ]
    while items and not items[-1]:
        items.pop()
    return items


def _quoted_fields(text: str) -> Iterator[str]:
    position = 0
    while position <= len(text) and (match := _FIELD.match(text, position)):
        yield match[0]
        position = match.end() + 1


def keywords(path: Path, data: bytes) -> list[Keyword]:
    """The keywords of a file and of those that it includes."""
    found: list[Keyword] = []
    for item in _items(nonblank_lines(data), [path]):
        if isinstance(item, Keyword):
            found.append(item)
        elif found:
            found[-1].data.append(item)
    return found


def _items(lines: list[SourceLine], parents: list[Path]) -> Iterator[Keyword | SourceLine]:
    """The keywords and the data lines in order, with included files in their places."""
    for line in _joined(lines):
        if not _is_keyword(line):
            yield line
            continue
        keyword = _keyword(line)
        if keyword.name != "INCLUDE":
            yield keyword
        if keyword.name == "INCLUDE" or (keyword.name in ("NODE", "ELEMENT") and keyword.get("INPUT")):
            name = keyword.require("INPUT").strip('"')
            path = find_included(name, parents, line)
            if path is None:
                raise line.fault(f"the file {name!r} is included, but is missing. Put it beside this one")
            yield from _items(nonblank_lines(file_bytes(path), name), [*parents, path])


def _joined(lines: list[SourceLine]) -> list[SourceLine]:
    """The lines without comments, and with each keyword's continuation lines joined to it."""
    joined: list[SourceLine] = []
    for line in lines:
        if line.text.lstrip().startswith("**"):
            continue
        # Some programs end a keyword line with a comma although data follow.
        is_open = joined and joined[-1].text.endswith(",") and _is_keyword(joined[-1])
        if is_open and _MORE_PARAMETERS.match(line.text):
            joined[-1] = joined[-1]._replace(text=joined[-1].text + line.text)
        else:
            joined.append(line)
    return joined


def _is_keyword(line: SourceLine) -> bool:
    return line.text.lstrip().startswith("*")


def _keyword(line: SourceLine) -> Keyword:
    star_name, *items = fields(line)
    name = canonical(star_name)[1:]
    if name.startswith(_KNOWN) and ("=" in name or ";" in name):
        raise line.fault(
            "a comma is needed between a keyword and its parameters. Separate all items by commas"
        )
    if len(name) >= _SHORTEST_KEYWORD:
        name = next((known for known in _KNOWN if known.startswith(name)), name)
    pairs = [item.partition("=") for item in items]
    return Keyword(name, {canonical(key): value.strip() for key, _, value in pairs if canonical(key)}, line)
