"""What the march needs to know of one axis of a grid."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Static

# A rough function keeps its components up to the first share of the highest wavenumber that the nodes hold,
# and loses those beyond the second.
_PASSED = 0.75
_STOPPED = 1.25


@dataclass(frozen=True, eq=False, repr=False)
class Axis(Static, ABC):
    """A space of functions on an interval, each of which is known by its values at the `nodes`.

    The space has orthonormal modes, and the quadrature with the `weights` integrates their products exactly.

    Attributes:
        parts: V, g and the source are sampled at so many points for each node. With more than one, the nodes
            get local means of these samples, as they must where such a function has jumps.
    """

    parts: int

    def _content(self) -> Iterable[object]:
        return [plain(getattr(self, field.name)) for field in fields(self)]

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    @abstractmethod
    def nodes(self) -> NDArray: ...

    @property
    @abstractmethod
    def weights(self) -> NDArray: ...

    @property
    @abstractmethod
    def panels(self) -> tuple[NDArray, NDArray]:
        """Within the domain, the edges of the intervals on which the modes are smooth, and their nodes."""

    @property
    @abstractmethod
    def reach(self) -> NDArray:
        """About the highest wavenumber that each of those intervals holds."""

    @property
    def inside(self) -> NDArray:
        """The mask of the nodes that lie in the problem's domain."""
        edges, _ = self.panels
        return (self.nodes > edges[0]) & (self.nodes < edges[-1])

    @property
    def physical(self) -> NDArray:
        """The mask of the nodes that lie in no absorbing layer, so that their values are those of ψ."""
        return np.ones(self.size, bool)

    @abstractmethod
    def coefficients(self, values: AnyArray, place: int, bloch: AnyArray | None = None) -> AnyArray:
        """From values at the nodes to the coefficients of the modes, along one axis of an array."""

    @abstractmethod
    def modes(self, x: AnyArray, bloch: AnyArray | None = None, slope: bool = False) -> AnyArray:
        """The modes, or their slopes, at some points: (points, size). They are zero beyond the axis."""

    @property
    @abstractmethod
    def top_modes(self) -> NDArray:
        """The mask of the modes that are nearly empty if the axis resolves ψ."""

    @property
    def end_nodes(self) -> NDArray:
        """The mask of the nodes at which ψ must nearly vanish, since the axis leaves out what lies beyond."""
        return np.zeros(self.size, bool)

    @property
    @abstractmethod
    def derivative(self) -> NDArray:
        """The matrix that differentiates a smooth function at the nodes, whatever it does at the ends."""

    @property
    @abstractmethod
    def samples(self) -> NDArray:
        """The points at which V, g and the source are evaluated."""

    @abstractmethod
    def from_samples(self, values: AnyArray, place: int) -> AnyArray:
        """From such a function's values at the `samples` to those that stand for it at the nodes."""

    def limits(self, term: str, index: tuple[int, ...] = ()) -> tuple[float, float]:
        """The coordinates beyond which a term, such as the "potential", or one entry keeps its value."""
        return -np.inf, np.inf


def plain(value: object) -> object:
    """With Python's numbers and tuples in the place of NumPy's and of named ones, whose `repr` differs."""
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    return value.item() if getattr(value, "shape", None) == () else value  # type: ignore[attr-defined]


def low_pass(shares: NDArray) -> NDArray:
    """How much of a rough function's component is kept, by its wavenumber over the nodes' highest.

    A sharp cut would ring. It would also remove a component that reflects one resolved wave into another,
    and would do so on a coarser grid too, so that no comparison of the two could show the error.
    """
    return np.cos(np.pi / 2 * np.clip((abs(shares) - _PASSED) / (_STOPPED - _PASSED), 0, 1)) ** 2
