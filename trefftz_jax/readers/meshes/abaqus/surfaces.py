"""The faces that *SURFACE names."""

from collections import Counter
from functools import cached_property

from ..text import SourceLine
from .elements import AbaqusElement
from .keywords import Keyword, canonical, fields
from .scope import LabelScope, labels_in

Face = tuple[LabelScope, tuple[int, ...]]
"""A face's scope, and the labels of its corners."""


class Surfaces:
    """Finds the faces of surfaces among the elements of some `scopes`."""

    def __init__(self, scopes: list[LabelScope]) -> None:
        self._scopes = scopes

    def faces(self, scope: LabelScope, keyword: Keyword) -> list[Face]:
        """The faces of a *SURFACE. Each line names elements and a face; a blank means all elements."""
        found = []
        for line in keyword.data:
            item, side = [*fields(line), "", ""][:2]
            for owner, element in self._elements(scope, item, line):
                found += [(owner, face) for face in self._sides(owner, element, canonical(side), line)]
        return found

    def _elements(
        self, scope: LabelScope, item: str, line: SourceLine
    ) -> list[tuple[LabelScope, AbaqusElement]]:
        if item:
            labels = list(labels_in(scope.members("ELSET", item, line), "ELSET"))
        else:
            labels = [
                (owner, label) for owner in (scope, *scope.instances.values()) for label in owner.elements
            ]
        return [(owner, element) for owner, label in labels if (element := owner.elements[label])]

    def _sides(
        self, owner: LabelScope, element: AbaqusElement, side: str, line: SourceLine
    ) -> list[tuple[int, ...]]:
        """The faces that `side` names. Without a name, a continuum element gives its outer faces."""
        faces = element.faces
        if side == "EDGE" or (not side and element.is_continuum):
            return [face for face in faces if self._uses[owner, frozenset(face)] == 1]
        corners = tuple(element.nodes[i] for i in element.kind.corners)
        if side in ("", "SPOS", "SNEG"):
            return [corners]
        named = {f"{letter}{i}": face for letter in "SE" for i, face in enumerate(faces, 1)}
        if element.kind.dim == 1:
            named = {"END1": corners[:1], "END2": corners[1:]}
        if side not in named:
            raise line.fault(f"the face {side} is not read on such elements. Name a face such as S1")
        return [named[side]]

    @cached_property
    def _uses(self) -> Counter[tuple[LabelScope, frozenset[int]]]:
        """How many elements have each face."""
        return Counter(
            (scope, frozenset(face))
            for scope in self._scopes
            for element in scope.elements.values()
            if element
            for face in element.faces
        )
