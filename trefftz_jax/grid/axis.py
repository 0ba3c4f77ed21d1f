"""The interface of one axis of a grid, which `WaveAxis` and `CellAxis` implement."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import Scalar
from .._tracing import AnyArray, Static
from .arrays import AtNodes, Coordinates

# The filter for rough functions passes all wavenumbers up to the first multiple of the highest that the nodes
# resolve, and none beyond the second.
_PASSED = 0.75
_STOPPED = 1.25

Panels = tuple[Float[NDArray, " panels+1"], Int[NDArray, " panels"]]


@dataclass(frozen=True, eq=False, repr=False)
class Axis(Static, ABC):
    """A space of functions on an interval. A function is represented by its values at the `nodes`.

    The space has an orthonormal basis of *modes*. The quadrature with the `nodes` and `weights` integrates
    their products exactly.

    Attributes:
        parts: The number of points at which V, g and the source are sampled for each node. If it is more than
            one, the nodes get low-pass filtered values (local means), which a function with jumps needs.
    """

    parts: int

    def _content(self) -> Iterable[object]:
        return [plain(getattr(self, field.name)) for field in fields(self)]

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    @abstractmethod
    def nodes(self) -> Float[NDArray, " nodes"]: ...

    @property
    @abstractmethod
    def weights(self) -> Float[NDArray, " nodes"]: ...

    @property
    @abstractmethod
    def panels(self) -> Panels:
        """The edges of the intervals in the domain on which the modes are smooth, and their node counts."""

    @property
    @abstractmethod
    def reach(self) -> Float[NDArray, " panels"]:
        """Roughly the highest wavenumber that each of the `panels` resolves."""

    @property
    def inside(self) -> Bool[NDArray, " nodes"]:
        """The mask of the nodes that lie in the problem's domain."""
        edges, _ = self.panels
        return (self.nodes > edges[0]) & (self.nodes < edges[-1])

    @property
    def physical(self) -> Bool[NDArray, " nodes"]:
        """The mask of the nodes outside any absorbing layer, where the values are those of ψ itself."""
        return np.ones(self.size, bool)

    @abstractmethod
    def coefficients(self, values: AtNodes, place: int, bloch: Scalar | None = None) -> AtNodes:
        """Transform values at the nodes to coefficients of the modes, along one axis of an array."""

    @abstractmethod
    def modes(
        self, x: Coordinates, bloch: Scalar | None = None, slope: bool = False
    ) -> Inexact[AnyArray, "points modes"]:
        """The modes at some points, or with `slope` their derivatives. They are zero beyond the axis."""

    @property
    @abstractmethod
    def top_modes(self) -> Bool[NDArray, " modes"]:
        """The mask of the highest modes, which are nearly empty if the axis resolves ψ."""

    @property
    def end_nodes(self) -> Bool[NDArray, " nodes"]:
        """The mask of the nodes near an end at which the axis is cut short. ψ must nearly vanish there."""
        return np.zeros(self.size, bool)

    def unresolved(self, density: Float[AnyArray, " nodes"], spectrum: Float[AnyArray, " modes"]) -> Scalar:
        """The probability in the `top_modes` and at the `end_nodes`, from that at each node and mode."""
        return spectrum @ self.top_modes + density @ self.end_nodes

    @property
    @abstractmethod
    def derivative(self) -> Inexact[NDArray, "nodes nodes"]:
        """The matrix that differentiates a smooth function at the nodes. It assumes no boundary condition."""

    @property
    @abstractmethod
    def samples(self) -> Float[NDArray, " samples"]:
        """The points at which V, g and the source are evaluated."""

    @abstractmethod
    def from_samples(self, values: AtNodes, place: int) -> AtNodes:
        """Turn a function's values at the `samples` into the values that represent it at the nodes."""

    def limits(self, term: str, index: tuple[int, ...] = ()) -> tuple[float, float]:
        """The coordinates beyond which a term, such as "potential", or one entry of it is held constant."""
        return -np.inf, np.inf


def plain(value: object) -> object:
    """The value with Python numbers and plain tuples in place of NumPy scalars and named tuples.

    Equal values then have the same `repr`, and so the same digest.
    """
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value


def low_pass(wavenumbers: Float[NDArray, " modes"]) -> Float[NDArray, " modes"]:
    """The response of the filter for rough functions, at wavenumbers in units of the nodes' highest.

    A sharp cutoff would ring. It would also remove Fourier components of V that reflect one resolved wave
    into another. A coarser grid would lack those too, so no comparison of the two grids could show the error.
    """
    return np.cos(np.pi / 2 * np.clip((abs(wavenumbers) - _PASSED) / (_STOPPED - _PASSED), 0, 1)) ** 2
