"""The names and units with which pictures label the axes."""

import re
from collections.abc import Iterator, Mapping

_AXES = "x", "y", "z", "t", "V"
_WITH_UNIT = re.compile(r"(.*\S)\s+[(\[](.+)[)\]]", re.S)


class Labels(Mapping[str, str]):
    """The labels that the user gave, such as {"t": "t (fs)"}. Unlike a dict, this is hashable."""

    def __init__(self, given: Mapping[str, str] | None = None) -> None:
        given = {} if given is None else given
        valid = isinstance(given, Mapping) and all(isinstance(text, str) for text in given.values())
        if not valid or not set(given) <= set(_AXES):
            raise ValueError(
                f"labels must be a dict from {', '.join(map(repr, _AXES))} to text, such as "
                f'{{"x": "depth (nm)"}}; not {given!r:.60}.'
            )
        self._given = dict(given)

    def __getitem__(self, axis: str) -> str:
        return self._given[axis]

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return repr(self._given)

    def of(self, axis: str) -> str:
        """The label of an axis, which by default is its own letter."""
        return self.get(axis, axis)

    def at(self, axis: str, value: float) -> str:
        """A caption for one value on an axis, such as "t = 2 fs"."""
        if parts := _WITH_UNIT.fullmatch(self.of(axis)):
            return f"{parts[1]} = {value:.4g} {parts[2]}"
        return f"{self.of(axis)} = {value:.4g}"
