"""`Grid`, the static discretisation of a march along the axes. It takes the place of a basis in `solve`."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike, NDArray

from .._tracing import Static
from ..mesh import Topology
from .arrays import RealAtNodes, outer
from .axis import Axis, plain
from .cells import CellAxis
from .schemes import SCHEMES, Scheme


class Lines(NamedTuple):
    """How the nodes of one axis are grouped into blocks, for the slab maps of the other axes.

    A sweep along another axis holds V along one representative line of each block.

    Attributes:
        starts: The first node of each block. All lines through a block share one map.
        anchors: For each block, the node through which its representative line runs.
        centre: A node at which ψ is large. The maps measure energies from the value of V there.
    """

    starts: tuple[int, ...]
    anchors: tuple[int, ...]
    centre: int

    def block_of(self, nodes: ArrayLike) -> Int[NDArray, " nodes"]:
        return np.searchsorted(self.starts, nodes, "right") - 1


class Calibration(NamedTuple):
    """What was measured when a grid was chosen, so that a later run can tell whether the grid still suits it.

    Attributes:
        splitting: The relative splitting error, which was measured with kicks of the `strength` below.
        strength: The largest standard deviation, weighted by |ψ|², of the phase of one step's kicks.
        limit: The relative residual above which a run is flagged as `coarse_grid`.
        diffusion, wavenumber: The absorbing layers are thick enough while a·(t1 − t0) stays below the first,
            or while the initial state's typical wavenumber stays above the second.
    """

    splitting: float = 0.0
    strength: float = 1.0
    limit: float = np.inf
    diffusion: float = np.inf
    wavenumber: float = np.inf


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False, repr=False)
class Grid(Static):
    """The tensor product of one function space for each axis, with the splitting of a time step.

    Attributes:
        topology: The topology of the mesh for which the grid was chosen.
        scheme: The name of one of the `SCHEMES`.
        halvings: The map of an axis of cells is built from a short slab: the step, halved this many times.
        degree: The polynomial degree in time of that short slab, 1 or 3. Degree 1 damps the modes whose
            period is about one step, with which the kicks of a rough W or of a source would resonate. Axes of
            waves are then damped in the same way.
        components: The shape of ψ at a node: () for a scalar, or else (n,).
        joint: The axes of cells whose maps act on all components together.
        origin: The `breaks.Origin`, which records the problem for which the grid was chosen. It is None if
            the grid is not from a solution's settings, or was loaded from a file.
    """

    topology: Topology
    axes: tuple[Axis, ...]
    lines: tuple[Lines, ...]
    scheme: str
    halvings: int
    degree: int = 3
    calibration: Calibration = Calibration()
    components: tuple[int, ...] = ()
    joint: tuple[int, ...] = ()
    origin: Any = None

    def _content(self) -> Iterable[object]:
        digests = [part.digest for part in (self.topology, *self.axes)]
        calibration = tuple(map(float, self.calibration))
        choices = self.lines, self.scheme, self.halvings, self.degree, self.components, self.joint
        return digests, plain(choices), calibration

    @property
    def dim(self) -> int:
        return len(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def unknowns(self) -> int:
        return prod(self.components) * self.size

    @property
    def rank(self) -> int:
        """The number of array axes of one ψ: one for the components if there are any, and the grid's."""
        return len(self.components) + self.dim

    @property
    def component_place(self) -> int:
        """The array axis of the components, counted from the end."""
        return -1 - self.dim

    def total(self, densities: RealAtNodes, keepdims: bool = False) -> RealAtNodes:
        """Sum densities over the components, if there are any."""
        return densities.sum(self.component_place, keepdims=keepdims) if self.components else densities

    @property
    def places(self) -> range:
        """The array axis of each of the grid's axes, counted from the end."""
        return range(-self.dim, 0)

    @property
    def method(self) -> Scheme:
        return SCHEMES[self.scheme]

    @property
    def with_cells(self) -> list[int]:
        """The indices of the axes of cells. Their maps hold a part of V."""
        return [j for j, axis in enumerate(self.axes) if isinstance(axis, CellAxis)]

    @property
    def takes_means(self) -> bool:
        """Whether V is replaced by its local means along some axis."""
        return any(axis.parts > 1 for axis in self.axes)

    @property
    def has_blocks(self) -> bool:
        """Whether different lines along an axis have different maps. The sweeps then do not commute."""
        return any(len(lines.starts) > 1 for lines in self.lines)

    def blocks_along(self, j: int) -> int:
        """The number of different maps for the lines along axis j."""
        return prod(len(lines.starts) for i, lines in enumerate(self.lines) if i != j)

    @property
    def weights(self) -> Float[NDArray, "*nodes"]:
        """The quadrature weights at the nodes, for integrals over the problem's domain."""
        return outer([axis.weights * axis.inside for axis in self.axes])

    def __repr__(self) -> str:
        axes = "; ".join(f"{name}: {axis!r}" for name, axis in zip("xyz", self.axes))
        return f"Grid({axes}; {self.scheme} splitting)"
