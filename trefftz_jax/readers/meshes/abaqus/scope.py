"""The nodes, elements and sets of one instance, or of the model around the instances."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ...._aliases import Point
from ..frames import GLOBAL, Frame, axes_from, rotation
from ..text import SourceLine, is_integer
from .elements import AbaqusElement, is_continuum_type, listed_elements
from .keywords import GENERATORS, Keyword, canonical, fields

Member = tuple["LabelScope", int | range]
"""An entry of a set: a scope with one label, or with the range of a GENERATE line.

Ranges are not expanded, because they may span far more labels than the file defines.
"""


@dataclass
class NamedSet:
    name: str
    """The name as the file first spells it."""
    members: set[Member] = field(default_factory=set)


class LabelScope:
    """The nodes, elements and sets that share one numbering: those of an instance, or of the model.

    The model's scope also holds the `instances`, by their `canonical` names.
    """

    def __init__(self, name: str = "") -> None:
        self.name = name
        self.placement = GLOBAL
        self.nodes: dict[int, Point] = {}
        self.elements: dict[int, AbaqusElement | None] = {}
        self.sets: dict[str, dict[str, NamedSet]] = {"NSET": {}, "ELSET": {}}
        self.surfaces: list[Keyword] = []
        self.instances: dict[str, LabelScope] = {}
        self.assembly = ""
        self._system = GLOBAL

    def apply(self, keyword: Keyword) -> None:
        """Carry out a keyword if it affects the mesh, and otherwise ignore it."""
        if keyword.name in GENERATORS:
            raise keyword.line.fault(
                f"*{keyword.name} is not read. List the nodes and elements, as Abaqus/CAE does when it "
                "imports the model and writes it again"
            )
        if keyword.name == "NODE":
            self._add_nodes(keyword)
        elif keyword.name == "ELEMENT":
            self._add_elements(keyword)
        elif keyword.name in self.sets:
            self._add_to_set(keyword)
        elif keyword.name == "SURFACE":
            self.surfaces.append(keyword)
        elif keyword.name == "SYSTEM":
            self._system = _local_system(keyword)
        elif is_continuum_type(canonical(keyword.get("TYPE") or "")):
            # Unknown keywords are skipped, and a misspelt one would leave a hole in the mesh.
            raise keyword.line.fault(f"elements are listed under {keyword.name!r}. Spell it *ELEMENT")

    def place(self, keyword: Keyword) -> None:
        """Move an instance as the lines under *INSTANCE say: first a translation, then a rotation."""
        for line in keyword.data:
            origin = self.placement.origin
            if len(fields(line)) <= 3:
                self.placement = replace(self.placement, origin=origin + _reals(line, 3))
                continue
            *ends, angle = _reals(line, 7)
            start, end = np.reshape(ends, (2, 3))
            if angle:
                turn = rotation(end - start, angle, line)
                self.placement = Frame(start + (origin - start) @ turn, self.placement.axes @ turn)

    def members(self, family: str, item: str, line: SourceLine) -> set[Member]:
        """The members that `item` names: a label or a set, in this scope or in one of its instances.

        `family` is "NSET" for nodes, or "ELSET" for elements.
        """
        if is_integer(item):
            return {(self, int(item))}
        key = canonical(item).removeprefix(f"{self.assembly}.")
        if key in self.sets[family]:
            return self.sets[family][key].members
        owner, _, rest = key.partition(".")
        if rest and owner in self.instances:
            # The quotes keep any blanks that the name has.
            return self.instances[owner].members(family, rest if is_integer(rest) else f'"{rest}"', line)
        _refuse_parameters(line)
        raise line.fault(
            f"{item[:80]!r} is neither a number nor an {family}. Define the set before this line"
        )

    def _set(self, family: str, name: str) -> set[Member]:
        return self.sets[family].setdefault(canonical(name), NamedSet(name.strip('"'))).members

    def _add_nodes(self, keyword: Keyword) -> None:
        system = canonical(keyword.get("SYSTEM") or "R")
        if system[0] not in "RC":
            raise keyword.line.fault(f"SYSTEM={system} is not read. Give the nodes in Cartesian coordinates")
        lines = [line for line in keyword.data if fields(line)]
        labels = [line.integer(fields(line)[0]) for line in lines]
        # Numbers after the third coordinate give a normal.
        local = np.reshape([_reals(line, 3, start=1) for line in lines], (-1, 3))
        self.nodes.update(zip(labels, replace(self._system, system=system[0]).to_global(local)))
        if name := keyword.get("NSET"):
            self._set("NSET", name).update((self, label) for label in labels)

    def _add_elements(self, keyword: Keyword) -> None:
        for parameter in ("OFFSET", "FILE"):
            if keyword.get(parameter) is not None:
                raise keyword.line.fault(f"the parameter {parameter} is not read. List each element's nodes")
        name = keyword.get("ELSET")
        members = self._set("ELSET", name) if name else set()
        for label, element in listed_elements(keyword):
            if label in self.elements:
                line = element.line if element else keyword.line
                raise line.fault(f"element {label} is defined a second time. Give each its own number")
            self.elements[label] = element
            members.add((self, label))

    def _add_to_set(self, keyword: Keyword) -> None:
        family = keyword.name
        members = self._set(family, keyword.require(family))
        owner = self._owner(keyword)
        if family == "NSET" and (name := keyword.get("ELSET")):
            members |= _nodes_of(owner.members("ELSET", name, keyword.line))
        is_generated = keyword.get("GENERATE") is not None
        for line in keyword.data:
            items = [item for item in fields(line) if item]
            if is_generated and items:
                members.add((owner, _generated(line, items)))
                continue
            for item in items:
                members |= owner.members(family, item, line)

    def _owner(self, keyword: Keyword) -> "LabelScope":
        name = keyword.get("INSTANCE")
        if not name or canonical(name) == canonical(self.name):
            return self
        if canonical(name) not in self.instances:
            raise keyword.line.fault(f"there is no instance {name!r}. Define it before this line")
        return self.instances[canonical(name)]


def labels_in(members: set[Member], family: str) -> Iterator[tuple[LabelScope, int]]:
    """The scope and the label of each of the `members` that is defined. A generated range may have gaps."""
    for scope, labels in members:
        defined = defined_labels(scope, family)
        if isinstance(labels, int):
            labels = range(labels, labels + 1)
        few, many = (labels, defined) if len(labels) < len(defined) else (defined, labels)
        yield from ((scope, label) for label in few if label in many)


def defined_labels(scope: LabelScope, family: str) -> Collection[int]:
    return scope.nodes if family == "NSET" else scope.elements


def _nodes_of(members: set[Member]) -> set[Member]:
    elements = [(scope, scope.elements[label]) for scope, label in labels_in(members, "ELSET")]
    return {(scope, node) for scope, element in elements if element for node in element.nodes if node}


def _generated(line: SourceLine, items: list[str]) -> range:
    numbers = [line.integer(item) for item in items]
    step = numbers[2] if len(numbers) > 2 else 1
    if len(numbers) not in (2, 3) or step < 1 or numbers[1] < numbers[0]:
        raise line.fault("GENERATE needs a first number, a last that is no lower, and a step. Correct them")
    return range(numbers[0], numbers[1] + 1, step)


def _reals(line: SourceLine, count: int, start: int = 0) -> list[float]:
    """`count` numbers from the field `start` on. Those that the line omits are 0."""
    _refuse_parameters(line)
    items = fields(line)[start : start + count]
    return [line.real(item) for item in items] + [0.0] * (count - len(items))


def _refuse_parameters(line: SourceLine) -> None:
    if "<" in line.text:
        raise line.fault("a <parameter> is used, but *PARAMETER is not read. Put its value in its place")


def _local_system(keyword: Keyword) -> Frame:
    """*SYSTEM gives an origin, then perhaps a point on the x axis, then perhaps one in the xy plane."""
    if not keyword.data:
        return GLOBAL
    line = keyword.data[0]
    origin, on_axis = np.reshape(_reals(line, 6), (2, 3))
    if len(fields(line)) <= 3:
        return replace(GLOBAL, origin=origin)
    if len(keyword.data) > 1:
        return Frame(origin, axes_from(on_axis - origin, _reals(keyword.data[1], 3) - origin, line))
    # Without the third point, the z axis stays as it is.
    x, y, _ = on_axis - origin
    return Frame(origin, axes_from(np.array([x, y, 0]), np.array([-y, x, 0]), line))
