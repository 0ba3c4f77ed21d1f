"""V, g and the source, divided by ħ, at the nodes of a grid."""

from abc import abstractmethod
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import NDArray

from .._aliases import Scalar, Times
from .._tracing import AnyArray, Module, namespace, replaced
from ..mesh import Topology
from ..mesh.labels import table
from ..mesh.locate import cells_on_lattice
from ..mesh.raster import region_shares
from ..problem.coefficients import Potential
from .arrays import AtNodes, broadcast_along, lagrange
from .axis import Axis
from .grid import Grid
from .motion import Motion

# A mesh that is not a tensor grid is rasterised region by region if it has at most this many regions. With
# more, the cell of each sample is looked up.
_FEW_REGIONS = 16

TABLE_TIMES = np.sin(np.linspace(0, np.pi / 2, 13)) ** 2
"""A `Tabulated` field is stored at these fractions of each slab. They are Chebyshev points, so a field with
kinks in time does not ring between them. They include the quarters, at which most schemes kick."""


class Field(Module):
    """A function at the nodes. An array axis along which it is known to be constant may have length 1.

    With components, it has an axis for its entries before those of the nodes, as `matrices` describes.
    """

    @abstractmethod
    def at(self, times: Times) -> AtNodes:
        """The values, with leading axes for the times. For a static field those have length 1."""

    @abstractmethod
    def scaled(self, factor: float) -> "Field":
        """The field multiplied by a factor."""

    def on(self, motion: Motion) -> "Field":
        """The same field on another grid, whose nodes are in the same positions."""
        return self


class Constant(Field):
    """A field that does not change in time."""

    values: Inexact[AnyArray, "..."]

    def at(self, times: Times) -> AtNodes:
        return self.values.reshape((1,) * np.ndim(times) + self.values.shape)

    def scaled(self, factor: float) -> Field:
        return Constant(factor * self.values)


class TimeDependent(Field):
    """A user's function of time, which is evaluated whenever it is needed.

    Attributes:
        given: The term, in any of the forms that a problem's potential may have.
        term: Its name, as in `at_nodes`.
    """

    given: Any
    hbar: Float[AnyArray, ""]
    motion: Motion
    term: str = eqx.field(static=True)

    def at(self, times: Times) -> AtNodes:
        motion = self.motion
        values = at_nodes(self.given, motion.grid, times.ravel(), self.term, motion) / self.hbar
        values = namespace(values).broadcast_to(values, (times.size, *values.shape[1:]))
        return values.reshape(*times.shape, *values.shape[1:])

    def scaled(self, factor: float) -> Field:
        return replaced(self, hbar=self.hbar / factor)

    def on(self, motion: Motion) -> Field:
        return replaced(self, motion=motion)


class Tabulated(Field):
    """How a file stores a `TimeDependent` field: as a sum of products of functions of time and of space.

    Attributes:
        edges: The start and the end of each slab in which the field is known.
        factors: The functions of time, at the `TABLE_TIMES` of each of those slabs.
        shapes: The functions of space.
    """

    edges: Float[AnyArray, "slabs 2"]
    factors: Inexact[AnyArray, "slabs times terms"]
    shapes: Inexact[AnyArray, "terms ..."]

    def at(self, times: Times) -> AtNodes:
        xp = namespace(self, times)
        lows, highs = xp.asarray(self.edges).T
        slab = xp.clip(xp.searchsorted(highs, times), 0, len(lows) - 1)
        share = (times - lows[slab]) / (highs - lows)[slab]
        weights = lagrange(clear_of_edges(TABLE_TIMES), share)
        return xp.tensordot((weights[..., None] * xp.asarray(self.factors)[slab]).sum(-2), self.shapes, 1)

    def scaled(self, factor: float) -> Field:
        return replaced(self, shapes=factor * self.shapes)


def clear_of_edges(shares: Float[NDArray, " times"]) -> Float[NDArray, " times"]:
    """Fractions of a slab, with 0 and 1 moved slightly inside, since V may be switched at a slab edge."""
    return shares.clip(1e-6, 1 - 1e-6)


def field_of(given: Any, hbar: Scalar, motion: Motion, term: str = "potential") -> Field:
    """The field of a term that is `given` in any of the forms of a problem's potential."""
    if Potential.of(given, motion.grid.topology, None).is_timed:
        return TimeDependent(given, hbar, motion, term)
    return Constant(at_nodes(given, motion.grid, np.zeros(1), term, motion)[0] / hbar)


def at_nodes(
    given: Any,
    grid: Grid,
    times: Float[AnyArray, " times"],
    term: str = "potential",
    motion: Motion | None = None,
) -> Inexact[AnyArray, "#times ..."]:
    """The values at the nodes that represent a term: the "potential", "nonlinearity" or "source".

    These terms differ only in how they go on behind open sides. With components, an axis for the entries
    follows that of the times.
    """
    found = {
        index: entry_at_nodes(own, grid, times, term, motion, index)
        for index, own in Potential.of(given, grid.topology, None).entries.items()
    }
    if () in found:
        return found[()][:, None] if grid.components else found[()]
    (n,) = grid.components
    if all(len(set(index)) == 1 for index in found):
        each = [found.get((j,), found.get((j, j), np.zeros(()))) for j in range(n)]
    else:
        each = [found.get(index, np.zeros(())) for index in np.ndindex(n, n)]
    xp = namespace(each)
    return xp.stack(xp.broadcast_arrays(*each), 1)


def entry_at_nodes(
    function: Potential,
    grid: Grid,
    times: Float[AnyArray, " times"],
    term: str,
    motion: Motion | None = None,
    index: tuple[int, ...] = (),
) -> Inexact[AnyArray, "#times ..."]:
    """`at_nodes` for a scalar term, or for the entry of a term with that `index`."""
    is_meshed_freely = grid.dim == 2 and grid.topology.axes is None
    if is_meshed_freely and not function.varies and 0 < np.ptp(function.labels) < _FEW_REGIONS:
        shares = _region_shares(grid.topology, grid.axes, tuple(function.labels.tolist()))
        values = table(function.given)[: len(shares)]
        return namespace(values).tensordot(values, shares, 1)[None]
    lines = [axis.samples.clip(*axis.limits(term, index)) for axis in grid.axes]
    # The mesh's cells are looked up at the unmoved points, since no point moves across a region's edge.
    cells = partial(cells_on_lattice, grid.topology, lines)
    if motion is not None:
        lines = [motion.placed(j, line) for j, line in enumerate(lines)]
    values = function.on_lattice(lines, times, cells)
    stays_real = term == "nonlinearity" and not np.iscomplexobj(values)
    for axis, place in zip(grid.axes, grid.places):
        if values.shape[place] > 1:
            values = axis.from_samples(values, place)
        if term == "source" and not axis.inside.all():
            values = values * broadcast_along(axis.inside, place)
    return values.real if stays_real else values


@lru_cache(maxsize=4)
def _region_shares(
    topology: Topology, axes: tuple[Axis, ...], labels: tuple[int, ...]
) -> Float[NDArray, "labels x y"]:
    """The values at the nodes that represent the indicator function of each label."""
    shares = region_shares(topology, np.array(labels), [axis.samples for axis in axes])
    for place, axis in zip((-2, -1), axes):
        shares = axis.from_samples(shares, place)
    return shares.real
