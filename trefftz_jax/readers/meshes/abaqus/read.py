"""From the keywords of an input file to its contents: parts are placed as instances, and then numbered."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..contents import ABSENT, Contents, ElementList, GroupMembers, Groups
from ..kinds import usual_kind
from .elements import AbaqusElement
from .keywords import Keyword, canonical, fields, keywords
from .scope import LabelScope, Member, defined_labels, labels_in
from .surfaces import Face, Surfaces

_FACE_SHAPES = {(0, 1): "point", (1, 2): "line", (2, 3): "triangle", (2, 4): "quad"}


def read_abaqus(path: Path, data: bytes) -> Contents:
    found = keywords(path, data)
    if not any(keyword.name in ("NODE", "INSTANCE") for keyword in found):
        raise ValueError(
            "It has no *NODE keyword, so it holds no Abaqus mesh. Give the file that has the mesh."
        )
    contents = _Numbering(_model(found)).contents()
    if any(keyword.name == "IMPERFECTION" for keyword in found):
        contents.notes.append("its *IMPERFECTION is not applied. To move the nodes, use `with_points`")
    return contents


def _model(found: list[Keyword]) -> LabelScope:
    """The scope of the whole model, with a scope for each instance of a part."""
    model = LabelScope()
    parts: dict[str, tuple[str, list[Keyword]]] = {}
    remaining = iter(found)
    for keyword in remaining:
        if keyword.name == "PART":
            name = keyword.require("NAME")
            parts[canonical(name)] = (name, _body(keyword, remaining))
        elif keyword.name == "INSTANCE":
            body = _part_of(keyword, parts) + _body(keyword, remaining)
            _add_instance(model, keyword.require("NAME"), body, keyword).place(keyword)
        elif keyword.name == "ASSEMBLY":
            model.assembly = canonical(keyword.get("NAME") or "")
        else:
            model.apply(keyword)
    counts = Counter(keyword.name for keyword in found)
    if counts["ASSEMBLY"] > counts["ENDASSEMBLY"]:
        raise ValueError("It is truncated: *ASSEMBLY is never ended. Save it again.")
    if not model.instances:
        # A file without an assembly has no instances, so each part is used once, where it is defined.
        for name, body in parts.values():
            _add_instance(model, name, body, found[0])
    return model


def _body(opening: Keyword, remaining: Iterator[Keyword]) -> list[Keyword]:
    """The keywords up to the one that ends a part or an instance."""
    body: list[Keyword] = []
    for keyword in remaining:
        if keyword.name == f"END{opening.name}":
            return body
        if keyword.name in ("PART", "INSTANCE", "ASSEMBLY"):
            break
        body.append(keyword)
    raise opening.line.fault(
        f"*{opening.name} is never ended. Add *END {opening.name}, unless the file is truncated"
    )


def _part_of(instance: Keyword, parts: dict[str, tuple[str, list[Keyword]]]) -> list[Keyword]:
    if instance.get("INSTANCE") or instance.get("LIBRARY"):
        raise instance.line.fault(
            "an instance is imported from an analysis, which is not read. Give its part"
        )
    name = instance.require("PART")
    if canonical(name) not in parts:
        raise instance.line.fault(f"there is no part {name!r}. Define it before the assembly")
    return parts[canonical(name)][1]


def _add_instance(model: LabelScope, name: str, body: list[Keyword], opening: Keyword) -> LabelScope:
    if canonical(name) in model.instances:
        raise opening.line.fault(f"the instance {name!r} is defined a second time. Give each its own name")
    instance = LabelScope(name.strip('"'))
    for keyword in body:
        instance.apply(keyword)
    model.instances[canonical(name)] = instance
    return instance


class _Numbering:
    """Numbers the nodes and the elements of all instances consecutively, since their labels may repeat."""

    def __init__(self, model: LabelScope) -> None:
        self._scopes = [*model.instances.values(), model]
        self._notes: list[str] = []
        self._elements = ElementList()
        nodes = [(scope, label) for scope in self._scopes for label in scope.nodes]
        self._numbers: dict[str, dict[tuple[LabelScope, int], int]] = {
            "NSET": {node: i for i, node in enumerate(nodes)},
            "ELSET": {},
        }
        self._dim = 0
        for scope in self._scopes:
            self._add_elements(scope)

    def contents(self) -> Contents:
        points = [
            scope.placement.to_global(np.reshape([*scope.nodes.values()], (-1, 3))) for scope in self._scopes
        ]
        groups = self._sets("ELSET")
        node_groups = self._sets("NSET")
        self._add_surfaces(groups, node_groups)
        return Contents(
            np.concatenate(points), self._elements.blocks(), groups, node_groups, notes=self._notes
        )

    def _add_elements(self, scope: LabelScope) -> None:
        for label, element in scope.elements.items():
            if element:
                nodes = self._nodes(scope, element)
                self._numbers["ELSET"][scope, label] = self._elements.add(element.kind, nodes)
                self._dim = max(self._dim, element.kind.dim)

    def _nodes(self, scope: LabelScope, element: AbaqusElement) -> list[int]:
        numbers = [self._numbers["NSET"].get((scope, label), ABSENT) for label in element.nodes]
        for i, label in enumerate(element.nodes):
            if numbers[i] == ABSENT and (label or i in element.kind.corners):
                raise element.line.fault(f"the element refers to a node that is missing: {label}. Define it")
        return numbers

    def _sets(self, family: str) -> Groups:
        found = [(scope, named) for scope in self._scopes for named in scope.sets[family].values()]
        names = _distinct([(scope, named.name) for scope, named in found])
        return {name: self._resolved(named.members, family, name) for name, (_, named) in zip(names, found)}

    def _resolved(self, members: set[Member], family: str, name: str) -> GroupMembers:
        """The numbers of a set's `members`, with a warning if it lists labels that are not defined."""
        listed = [(scope, label) for scope, label in members if isinstance(label, int)]
        missing = [label for scope, label in listed if label not in defined_labels(scope, family)]
        if missing:
            self._notes.append(
                f"the {family} {name!r} lists {len(missing)} numbers that are not defined, such as "
                f"{min(missing)}, and they are left out. Check that the file is whole"
            )
        numbers = self._numbers[family]
        return np.array([numbers[key] for key in labels_in(members, family) if key in numbers], int)

    def _add_surfaces(self, groups: Groups, node_groups: Groups) -> None:
        found = [(scope, keyword) for scope in self._scopes for keyword in scope.surfaces]
        names = _distinct([(scope, keyword.require("NAME").strip('"')) for scope, keyword in found])
        surfaces = Surfaces(self._scopes)
        for name, (scope, keyword) in zip(names, found):
            try:
                if _surface_type(keyword) == "NODE":
                    _extend(node_groups, name, self._resolved(_listed_nodes(scope, keyword), "NSET", name))
                else:
                    _extend(groups, name, self._facets(surfaces.faces(scope, keyword)))
            except ValueError as error:
                # Many surfaces serve only for contact, and the cells are right without them.
                self._notes.append(f"the surface {name!r} is left out. {str(error).rstrip('.')}")

    def _facets(self, faces: list[Face]) -> GroupMembers:
        """Add an element for each of the `faces` that could be a face of a cell, and return their numbers."""
        numbers = []
        for scope, labels in faces:
            if shape := _FACE_SHAPES.get((self._dim - 1, len(labels))):
                nodes = [self._numbers["NSET"][scope, label] for label in labels]
                numbers.append(self._elements.add(usual_kind(shape), nodes))
        return np.array(numbers, int)


def _surface_type(surface: Keyword) -> str:
    cure = "is not read. Name the faces with `with_boundaries`"
    for option in ("COMBINE", "CROP"):
        if surface.get(option) is not None:
            raise surface.line.fault(f"{option} {cure}")
    surface_type = canonical(surface.get("TYPE") or "ELEMENT")
    if surface_type not in ("ELEMENT", "NODE"):
        raise surface.line.fault(f"TYPE={surface_type} {cure}")
    return surface_type


def _listed_nodes(scope: LabelScope, surface: Keyword) -> set[Member]:
    members: set[Member] = set()
    for line in surface.data:
        # A second field is an area.
        for item in fields(line)[:1]:
            members |= scope.members("NSET", item, line)
    return members


def _extend(groups: Groups, name: str, members: GroupMembers) -> None:
    groups[name] = np.union1d(groups.get(name, members), members)


def _distinct(names: list[tuple[LabelScope, str]]) -> list[str]:
    """The names of sets, as "instance.set" where another instance or the assembly has the same name."""
    owners = Counter(key for _, key in {(scope, name.upper()) for scope, name in names})
    return [
        f"{scope.name}.{name}" if scope.name and owners[name.upper()] > 1 else name for scope, name in names
    ]
