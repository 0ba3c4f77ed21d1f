"""All that is fixed about a march along the axes. It takes the place of a basis in `solve`."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Static
from ..mesh import Topology
from .arrays import outer
from .axis import Axis, plain
from .cells import CellAxis
from .schemes import SCHEMES, Scheme


class Lines(NamedTuple):
    """Along one axis, which lines of V go into the maps of the other axes.

    Attributes:
        starts: The first node of each block. The lines within a block share one map.
        anchors: For each block, the node through which the line runs that stands for all of them.
        centre: A node at which ψ is large. Energies in the maps are measured from V there.
    """

    starts: tuple[int, ...]
    anchors: tuple[int, ...]
    centre: int

    def block_of(self, nodes: Any) -> NDArray:
        return np.searchsorted(self.starts, nodes, "right") - 1


class Calibration(NamedTuple):
    """What was measured when a grid was chosen, so that a later run can tell whether the grid still fits.

    Attributes:
        splitting: The relative error that the splitting had at the kicks' `strength`.
        strength: The largest spread of the phase that one step's kicks gave to ψ, in radians.
        limit: The relative residual beyond which a run is flagged.
        diffusion, wavenumber: Absorbing layers reflect nothing while a·(t1 − t0) stays under the first, or
            while the initial state's typical wavenumber stays over the second.
    """

    splitting: float = 0.0
    strength: float = 1.0
    limit: float = np.inf
    diffusion: float = np.inf
    wavenumber: float = np.inf


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False, repr=False)
class Grid(Static):
    """The product of one space of functions for each axis, and how a step is split on it.

    Attributes:
        topology: That of the mesh for which it was chosen.
        scheme: The name of one of the `SCHEMES`.
        halvings, degree: The maps of axes of cells come from a slab that is the step halved so many times,
            and has polynomials of that degree in time. The degree 1 damps the modes that turn about once in a
            step, with which the kicks of a rough W or a source would resonate. Axes of waves are then damped
            alike.
        components: The shape of ψ at a node: () for a scalar, and else (n,).
        joint: The axes of cells whose maps act on all components together.
        origin: The `Origin` for which it was chosen, if it is part of some settings and was not in a file.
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
    origin: Any = field(default=None)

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
        """How many axes the values of one ψ have: that of any components, and then the grid's."""
        return len(self.components) + self.dim

    @property
    def component_place(self) -> int:
        return -1 - self.dim

    def total(self, densities: AnyArray, keepdims: bool = False) -> AnyArray:
        """Their sum over any components."""
        return densities.sum(self.component_place, keepdims=keepdims) if self.components else densities

    @property
    def places(self) -> range:
        """Of the axes in an array of values, counted from its end."""
        return range(-self.dim, 0)

    @property
    def method(self) -> Scheme:
        return SCHEMES[self.scheme]

    @property
    def with_cells(self) -> list[int]:
        """The numbers of the axes of cells, whose maps hold a part of V."""
        return [j for j, axis in enumerate(self.axes) if isinstance(axis, CellAxis)]

    @property
    def takes_means(self) -> bool:
        """Whether V is replaced by its local means along some axis."""
        return any(axis.parts > 1 for axis in self.axes)

    @property
    def has_blocks(self) -> bool:
        """Whether the lines along an axis have different maps, so that the axes do not commute."""
        return any(len(lines.starts) > 1 for lines in self.lines)

    def blocks_along(self, j: int) -> int:
        """How many maps the lines along an axis have."""
        return prod(len(lines.starts) for i, lines in enumerate(self.lines) if i != j)

    @property
    def weights(self) -> NDArray:
        """Those of the quadrature at the nodes over the problem's domain."""
        return outer([axis.weights * axis.inside for axis in self.axes])

    def __repr__(self) -> str:
        axes = "; ".join(f"{name}: {axis!r}" for name, axis in zip("xyz", self.axes))
        return f"Grid({axes}; {self.scheme} splitting)"
