"""From the cards of bulk data to its contents. The property numbers of the elements are their groups."""

import re
from pathlib import Path

import numpy as np

from ..contents import ABSENT, Contents, ElementList
from ..kinds import OTHER_CELLS, ElementKind, usual_kind
from .cards import Card, Deck
from .grids import GridPoints

# The entries for each kind of element. An entry has the element's number, its property number, and then its
# nodes. Nodes on edges may be omitted.
_FAMILIES = {
    usual_kind("line"): "CBAR CBEAM CBEAM3 CBEND CROD CTUBE CONROD",
    usual_kind("triangle"): "CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3",
    usual_kind("triangle", 6): "CTRIA6 CTRIAX CTRAX6 CPLSTN6 CPLSTS6",
    # This one lists its nodes in order around it.
    ElementKind(2, 6, (0, 2, 4), ((1,), (3,), (5,))): "CTRIAX6",
    usual_kind("quad"): "CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4",
    usual_kind("quad", 8): "CQUAD8 CQUADX8 CPLSTN8 CPLSTS8",
    usual_kind("quad", 9): "CQUAD CQUAD9 CQUADX",
    usual_kind("tetra", 10): "CTETRA",
    usual_kind("wedge", 15): "CPENTA",
    usual_kind("hexahedron", 20): "CHEXA",
}
_KINDS = {name: kind for kind, names in _FAMILIES.items() for name in names.split()}
# Entries that define a part of the mesh but are not supported. Skipping them would leave a hole.
_NOT_READ = re.compile(
    r"C(TRI|TRA|TRM|TRP|TRS|QUAD|QD|TETR|PENT|HEX|PYR|WEDG|PLST|IHEX|IS[23]D|[TQ]AXI|[TQ]PST|IF[HPQ])\w*"
    r"|CGEN|EGRID|GRIDG|GRIDU"
)
# Entries that start with C, as elements do, but are no cells. They are skipped without a warning.
_NO_CELLS = re.compile(
    r"C(ORD|ELAS|DAMP|MASS|ON[MSTV]|BUSH|GAP|VISC|FAST|WELD|SEAM|AERO|HBDY|SET|SSCHD|REEP|BARAO|LOAD|END|Y).*"
)


def read_nastran(path: Path, data: bytes) -> Contents:
    deck = Deck.of(path, data)
    absences = [
        f"the file {name!r}, which {line.place} includes, is missing. Put it beside this one"
        for name, line in deck.missing
    ]
    try:
        contents = _contents(deck.cards())
    except ValueError as error:
        if absences:
            raise ValueError(f"{error} Perhaps that is because {absences[0]}.") from None
        raise
    contents.notes += absences
    if deck.is_begun and not deck.is_ended:
        contents.notes.append("it has no ENDDATA, so it may be truncated. If it is whole, add that line")
    return contents


def _contents(cards: list[Card]) -> Contents:
    for card, following in zip(cards, [*cards[1:], None]):
        _refuse_unread(card, following)
    grids = GridPoints(cards)
    if not grids.numbers:
        raise ValueError(
            "It has no GRID entry, so it holds no Nastran mesh. Give the file that has the mesh."
        )
    elements = ElementList()
    properties = []
    for card in _distinct_elements(cards):
        elements.add(_KINDS[card.name], _nodes(card, grids))
        properties.append(_property(card))
    if not properties:
        raise ValueError("It has no cells. Generate the mesh before saving it.")
    arrays = {"nastran:property": np.array(properties, float)}
    return Contents(grids.points(), elements.blocks(), arrays=arrays, notes=_unknown_elements(cards))


def _unknown_elements(cards: list[Card]) -> list[str]:
    first = {card.name: card.line for card in reversed(cards)}
    return [
        f"its {name} entries, as in {line.place}, are left out. If they are cells, give them a usual type"
        for name, line in first.items()
        if name.startswith("C") and name not in _KINDS and not _NO_CELLS.fullmatch(name)
    ]


def _refuse_unread(card: Card, following: Card | None) -> None:
    first_word = re.split(r"[\s;*]", card.name)[0]
    is_wanted = first_word in _KINDS or first_word in ("GRID", "GRDSET") or first_word.startswith("CORD")
    if is_wanted and first_word != card.name:
        raise card.line.fault(
            "the fields are not in columns of 8 or 16. Align them, or separate them by commas"
        )
    is_copied = following is not None and following.name.startswith("=")
    if is_wanted and (is_copied or any(word.startswith(("=", "*")) for word in card.fields)):
        raise card.line.fault(
            "an entry is replicated with = or *, which is not read. Write each entry in full"
        )
    if not is_wanted and _NOT_READ.fullmatch(card.name):
        what = f"pyramids ({card.name})" if card.name.startswith("CPYR") else f"{card.name} entries"
        raise card.line.fault(f"there are {what}, which are not supported. {OTHER_CELLS[:-1]}")


def _distinct_elements(cards: list[Card]) -> list[Card]:
    """The elements. Nastran allows an entry to be repeated exactly."""
    elements: dict[tuple[int, int], Card] = {}
    for card in cards:
        if card.name in _KINDS:
            # Some programs number the elements of each dimension apart.
            earlier = elements.setdefault((_KINDS[card.name].dim, card.integer(0)), card)
            if (earlier.name, earlier.fields) != (card.name, card.fields):
                raise card.line.fault(
                    f"element {card.word(0)} is defined a second time. Give each its own number"
                )
    return list(elements.values())


def _nodes(card: Card, grids: GridPoints) -> list[int]:
    kind = _KINDS[card.name]
    start = 1 if card.name == "CONROD" else 2
    nodes = []
    for i in range(kind.size):
        label = card.integer(start + i, default=0)
        if label not in grids.numbers and (label or i in kind.corners):
            raise card.line.fault(
                f"the {card.name} refers to a node that is missing: {label or 'a blank'}. Correct it"
            )
        nodes.append(grids.numbers[label] if label or i in kind.corners else ABSENT)
    return nodes


def _property(card: Card) -> float:
    """An element's property number, or NaN if it is blank.

    Nastran reads a blank as the element's own number, which would make a region of each cell.
    """
    if card.name == "CONROD" or not card.word(1):
        return np.nan
    return card.integer(1)
