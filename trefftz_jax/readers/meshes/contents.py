"""What a mesh file holds, whatever its format."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy.typing import NDArray

from ..._aliases import PointList
from .kinds import ElementKind

ABSENT = -1
"""The node number for an edge node that an element omits. That edge is straight."""

GroupMembers = Int[NDArray, " members"]
"""The numbers of some of a file's elements, or of some of its points."""
Groups = dict[str, GroupMembers]
ElementValues = Shaped[NDArray, " elements"]
"""A number or a string for each element. NaN and "" stand for no value."""


@dataclass(frozen=True)
class Block:
    """Elements of one kind."""

    kind: ElementKind
    nodes: Int[NDArray, "elements size"]
    """The nodes of each element, as rows of the file's points."""
    numbers: Int[NDArray, " elements"]
    """The index of each among all the file's elements. The parts of a split element share its index."""

    @property
    def corners(self) -> Int[NDArray, "elements corners"]:
        return self.nodes[:, self.kind.corners]


@dataclass
class Contents:
    """The points and the elements of a file, and the sets and arrays that may name its regions."""

    points: PointList
    blocks: list[Block]
    groups: Groups = field(default_factory=dict)
    """Named sets of elements, by their numbers."""
    node_groups: Groups = field(default_factory=dict)
    """Named sets of points."""
    arrays: dict[str, ElementValues] = field(default_factory=dict)
    """Named values of the elements, by their numbers."""
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    """The names of numbered groups, by their dimension and number."""
    weights: Float[NDArray, " n"] | None = None
    """For each point, its weight in rational Bézier elements."""
    notes: list[str] = field(default_factory=list)
    """Warnings for the user. Each is shown after the file's name."""

    @property
    def dim(self) -> int:
        return max((block.kind.dim for block in self.blocks), default=0)

    def blocks_of(self, dim: int) -> list[Block]:
        return [block for block in self.blocks if block.kind.dim == dim]

    def numbers_of(self, dim: int) -> GroupMembers:
        """The numbers of the elements of one dimension, block after block."""
        return np.concatenate([np.zeros(0, int), *(block.numbers for block in self.blocks_of(dim))])


class ElementList:
    """Collects elements one at a time, and groups them into blocks by kind."""

    def __init__(self) -> None:
        self.count = 0
        self._nodes: dict[ElementKind, list[Sequence[int]]] = defaultdict(list)
        self._numbers: dict[ElementKind, list[int]] = defaultdict(list)

    def add(self, kind: ElementKind, nodes: Sequence[int]) -> int:
        """Add an element, and return its number."""
        self._nodes[kind].append(nodes)
        self._numbers[kind].append(self.count)
        self.count += 1
        return self.count - 1

    def blocks(self) -> list[Block]:
        return [
            Block(kind, np.array(nodes, np.int64), np.array(self._numbers[kind]))
            for kind, nodes in self._nodes.items()
        ]


def require_count(what: str, declared: int, found: int) -> None:
    """Refuse a file that has another number of items than it declares."""
    if declared != found:
        raise ValueError(
            f"It is truncated or damaged: it should have {declared} {what}, but has {found}. Save it again."
        )


def require_nodes(nodes: Int[NDArray, "..."], count: int) -> None:
    """Refuse elements whose `nodes` are not all among `count` points."""
    for node in nodes[(nodes < 0) | (nodes >= count)][:1]:
        raise ValueError(
            f"An element refers to a node that is missing: {node}, where the {count} nodes are numbered "
            "from 0. Save it again."
        )


def as_indices(values: Shaped[NDArray, "*shape"], what: str) -> Int[NDArray, "*shape"]:
    """Numbers of nodes or elements as integers, whatever type the file gives them."""
    if values.dtype == object or not ((abs(values) < 2**53) & (values == np.round(values))).all():
        raise ValueError(f"Its {what} should hold whole numbers, but holds others. Save it again.")
    return values.astype(np.int64)


def joined_arrays(
    parts: Sequence[tuple[GroupMembers, dict[str, ElementValues]]], count: int
) -> dict[str, ElementValues]:
    """Arrays with a value for each of `count` elements, merged from `parts`.

    Each part has the numbers of some elements and their arrays. A later part overwrites an earlier one.
    """
    arrays: dict[str, ElementValues] = {}
    for numbers, part in parts:
        for name, values in part.items():
            require_count(f"values of {name!r}", len(numbers), len(values))
            is_text = values.dtype == object
            if name not in arrays:
                arrays[name] = np.full(count, "" if is_text else np.nan, object if is_text else float)
            if is_text != (arrays[name].dtype == object):
                raise ValueError(f"Its array {name!r} holds both numbers and text. Rename one of them.")
            arrays[name][numbers] = values
    return arrays
