"""The grid points of bulk data, and the coordinate systems that they are given in."""

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...._aliases import Point
from ..frames import GLOBAL, Frame, axes_from
from ..text import SourceLine
from .cards import Card

_BY_GRIDS = ("CORD1R", "CORD1C", "CORD1S")
_BY_POINTS = ("CORD2R", "CORD2C", "CORD2S")
_DEEPEST = 100
"""A longer chain of coordinate systems that refer to each other is taken to be circular."""


class GridPoints:
    """The GRID entries among some cards, numbered in their order."""

    def __init__(self, cards: list[Card]) -> None:
        self._default_system = 0
        self._grids: dict[int, Card] = {}
        self._systems: dict[int, tuple[Card, int]] = {}
        """The card that defines each system, and the field at which it does."""
        self._frames = {0: GLOBAL}
        for card in cards:
            self._add(card)
        self.numbers = {label: i for i, label in enumerate(self._grids)}

    def points(self) -> Float[NDArray, "n 3"]:
        """The coordinates in Nastran's basic (global) system."""
        cards = list(self._grids.values())
        points = np.reshape([card.point(2) for card in cards], (-1, 3))
        systems = np.array([self._system_of(card) for card in cards])
        for system, first in zip(*np.unique(systems, return_index=True)):
            chosen = systems == system
            points[chosen] = self._frame(int(system), cards[first].line, 0).to_global(points[chosen])
        return points

    def _add(self, card: Card) -> None:
        if card.name == "GRID":
            earlier = self._grids.setdefault(card.integer(0), card)
            if earlier is not card and (earlier.word(1), earlier.point(2)) != (card.word(1), card.point(2)):
                raise card.line.fault(
                    f"GRID {card.word(0)} is defined a second time. Give each its own number"
                )
        elif card.name == "GRDSET":
            self._default_system = card.integer(1, default=0)
        elif card.name.startswith("CORD"):
            self._add_system(card, 0)
            if card.name in _BY_GRIDS and card.word(4):
                self._add_system(card, 4)

    def _add_system(self, card: Card, start: int) -> None:
        earlier, _ = self._systems.setdefault(card.integer(start), (card, start))
        if (earlier.name, earlier.fields) != (card.name, card.fields):
            raise card.line.fault(
                f"the coordinate system {card.word(start)} is defined a second time. Remove one"
            )

    def _system_of(self, grid: Card) -> int:
        return grid.integer(1, default=self._default_system)

    def _frame(self, system: int, line: SourceLine, depth: int) -> Frame:
        """The coordinate system that `line` refers to. `depth` counts the systems that led to this one."""
        if system in self._frames:
            return self._frames[system]
        if system not in self._systems:
            raise line.fault(
                f"the coordinate system {system} is used, but is not defined. Add its CORD entry"
            )
        card, start = self._systems[system]
        if depth > _DEEPEST:
            raise card.line.fault(f"the coordinate system {system} depends on itself. Define it in another")
        origin, on_z, in_xz = self._defining_points(card, start, depth + 1)
        z, x, y = axes_from(on_z - origin, in_xz - origin, card.line)
        self._frames[system] = Frame(origin, np.array([x, y, z]), card.name[-1])
        return self._frames[system]

    def _defining_points(self, card: Card, start: int, depth: int) -> list[Point]:
        """The origin, a point on the z axis and a point in the xz plane, in global coordinates."""
        if card.name in _BY_POINTS:
            reference = self._frame(card.integer(1, default=0), card.line, depth)
            return [reference.to_global(card.point(i)) for i in (2, 5, 8)]
        if card.name in _BY_GRIDS:
            return [self._place(card.integer(start + i), card.line, depth) for i in (1, 2, 3)]
        raise card.line.fault(f"a coordinate system is a {card.name}, which is not read. Define it by CORD2R")

    def _place(self, label: int, line: SourceLine, depth: int) -> Point:
        if label not in self._grids:
            raise line.fault(f"the coordinate system refers to GRID {label}, which is missing. Define it")
        grid = self._grids[label]
        return self._frame(self._system_of(grid), grid.line, depth).to_global(grid.point(2))
