"""Interpolation in a `Sampled` table, as a single JAX primitive.

A formula that reads a table then has a short jaxpr, in which `elementwise` and `switching` can recognise the
table. A 1D table is evaluated in NumPy, so a new one compiles nothing.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Inexact, Int
from numpy.typing import NDArray

from .._aliases import Lattice
from .._tracing import AnyArray, continuous, namespace, platform
from .aliases import Coordinate

# At a smooth peak, the limiter allows this multiple of the smaller curvature at the two nearest nodes. The
# factor is a heuristic.
_PEAK_CURVATURE = 3
# A table with at most this many rows has all its polynomials computed at once, and cached.
_CACHED_ROWS = 2**14

_Table = Inexact[AnyArray, "*table"]
"""A table's values, with an axis for each coordinate."""
_Nodes = Float[AnyArray, " nodes"]
"""A table's nodes along one axis."""
_Indices = Int[AnyArray, " points"]
"""For each point, the index of a node or a count of nodes."""
_Rows = Float[AnyArray, "... points"]
"""A number for each point, and for each entry along the axes that are not being interpolated."""


class InterpolationScheme(NamedTuple):
    """How a table is interpolated.

    Attributes:
        degree: The degree of the local polynomials.
        is_limited: Whether each is kept between the two nearest values, except at a smooth peak.
        may_jump: Whether the interpolant can jump, because the degree is 0 or a node may be given twice.
    """

    degree: int
    is_limited: bool
    may_jump: bool


class _Stencil(NamedTuple):
    """For each of some intervals, the nodes that its polynomial passes through, from the nearest outwards.

    Attributes:
        indices, nodes: Lists whose entry k holds the index and the coordinate of each interval's k-th node.
        count: How many of these nodes are distinct. A stencil does not reach across a jump or an end, and
            repeats a node instead.
    """

    indices: list[_Indices]
    nodes: list[Float[AnyArray, " points"]]
    count: _Indices

    @classmethod
    def of(cls, nodes: _Nodes, intervals: _Indices, degree: int) -> "_Stencil":
        """The stencils of some `intervals`, where interval i is the one that ends at node i."""
        xp = namespace(nodes, intervals)
        size = min(degree + 1, nodes.size)
        first, last = _between_jumps(nodes, intervals, size - 1)
        indices, start = [intervals], intervals
        for rank in range(1, size):
            wider = xp.maximum(xp.minimum(intervals - (rank + 1) // 2, last - rank), first)
            indices.append(xp.where(wider < start, wider, xp.minimum(wider + rank, last)))
            start = wider
        return cls(indices, [nodes[index] for index in indices], last + 1 - first)


class _Polynomial(NamedTuple):
    """Real polynomials in Newton's form, with the data that their limiter needs.

    Attributes:
        nodes, differences: The stencil's nodes, and the divided differences.
        neighbour: The value at the second node.
        bend: The smaller of the second divided differences at the first two nodes; 0 if their signs differ.
        slack: The round-off of the values.
    """

    nodes: list[Float[AnyArray, " points"]]
    differences: list[_Rows]
    neighbour: _Rows
    bend: _Rows
    slack: _Rows

    @classmethod
    def through(cls, stencil: _Stencil, values: list[_Rows]) -> "_Polynomial":
        xp, nodes = namespace(stencil, values), stencil.nodes
        table, differences = values, values[:1]
        for rank in range(1, len(nodes)):
            gaps = [high - low for low, high in zip(nodes, nodes[rank:])]
            # A difference over a repeated node is never used, but an infinite one would spoil the gradient.
            table = [(b - a) / xp.where(gap == 0, 1, gap) for a, b, gap in zip(table, table[1:], gaps)]
            differences.append(xp.where(rank < stencil.count, table[0], 0))
        bend = other = differences[2] if len(nodes) > 2 else xp.zeros_like(values[0])
        if len(nodes) > 3:
            low, high = reduce(xp.minimum, nodes[:3]), reduce(xp.maximum, nodes[:3])
            other = bend + differences[3] * (nodes[3] - xp.where(nodes[3] < low, high, low))
        bend = xp.where(bend * other > 0, xp.where(abs(bend) < abs(other), bend, other), 0)
        slack = 1e-13 * reduce(xp.maximum, map(abs, values))
        return cls(nodes, differences, values[len(values) > 1], bend, slack)

    def at(self, x: Float[AnyArray, "*points"], is_limited: bool) -> Float[AnyArray, "..."]:
        """The values at x.

        The limiter keeps them between the values at the first two nodes. Where the data curves the same way
        at both, that range is widened to include a parabola through them.
        """
        value = self.differences[-1]
        for node, difference in zip(self.nodes[-2::-1], self.differences[-2::-1]):
            value = difference + (x - node) * value
        if not is_limited or len(self.nodes) < 3:
            return value
        xp, offset = namespace(value), x - self.nodes[0]
        line = self.differences[0] + self.differences[1] * offset
        parabola = line + _PEAK_CURVATURE * self.bend * offset * (x - self.nodes[1])
        bounds = self.differences[0], self.neighbour, line, parabola
        low, high = reduce(xp.minimum, bounds), reduce(xp.maximum, bounds)
        # On flat data, round-off must not trigger the limiter, or the derivative would not be the
        # polynomial's.
        return xp.where(value < low - self.slack, low, xp.where(value > high + self.slack, high, value))


def interpolate(
    values: _Table, axes: Lattice, x: Sequence[Coordinate], scheme: InterpolationScheme
) -> Inexact[Array, "*batch"]:
    """The table at the points with the coordinates `x`, which are broadcast together."""
    return interpolate_p.bind(values, *axes, *jnp.broadcast_arrays(*x), scheme=scheme)


def on_lattice(
    values: _Table, axes: Lattice, lines: Lattice, scheme: InterpolationScheme
) -> Inexact[AnyArray, "*lattice"]:
    """The table on the tensor product of the coordinates in `lines`.

    Interpolating along one axis after another is far cheaper than treating each point separately.
    """
    xp = namespace(values, axes, lines)
    values = xp.asarray(values)
    for nodes, x in reversed(list(zip(map(xp.asarray, axes), lines))):
        stencil = _Stencil.of(nodes, _intervals(nodes, x, scheme.degree), scheme.degree)
        rows = [values[..., index] for index in stencil.indices]
        values = xp.moveaxis(_along_axis(stencil, rows, x, scheme) * _coverage(nodes, x), -1, 0)
    return values


def on_line(
    values: Inexact[NDArray, " nodes"],
    nodes: Float[NDArray, " nodes"],
    x: Float[NDArray, "*batch"],
    scheme: InterpolationScheme,
) -> Inexact[NDArray, "*batch"]:
    """Interpolate a concrete 1D table in NumPy, at points of any shape."""
    if np.iscomplexobj(values):
        return on_line(values.real, nodes, x, scheme) + 1j * on_line(values.imag, nodes, x, scheme)
    if len(nodes) > _CACHED_ROWS:
        return on_lattice(values, [nodes], [x.ravel()], scheme).reshape(x.shape)
    every = _every_polynomial(values.astype(float).tobytes(), nodes.astype(float).tobytes(), scheme.degree)
    intervals = _intervals(nodes, x, scheme.degree)
    own = jax.tree.map(lambda part: part.take(intervals), every)
    return own.at(x, scheme.is_limited) * _coverage(nodes, x)


@lru_cache(maxsize=8)
def _every_polynomial(values: bytes, nodes: bytes, degree: int) -> _Polynomial:
    rows, places = np.frombuffer(values), np.frombuffer(nodes)
    stencil = _Stencil.of(places, np.arange(len(places)), degree)
    with np.errstate(all="ignore"):
        return _Polynomial.through(stencil, [rows[index] for index in stencil.indices])


def from_nearest_jump(
    nodes: Float[Array, " nodes"], x: Float[Array, "*batch"], degree: int
) -> Float[Array, "*batch"]:
    """A switching function for one axis: the distance to the nearest jump, changing sign at each jump."""
    nodes = jnp.asarray(nodes)
    is_jump = (jnp.diff(nodes) == 0) | (degree == 0)
    far = nodes[-1] + 1e3 * (nodes[-1] - nodes[0])
    jumps = jnp.sort(jnp.where(is_jump, (nodes[1:] + nodes[:-1]) / 2, far))
    nearest = jnp.searchsorted((jumps[1:] + jumps[:-1]) / 2, x)
    return (1 - 2 * (nearest % 2)) * (x - jumps[nearest])


def axes_and_coordinates(operands: Sequence[AnyArray]) -> tuple[Lattice, Sequence[Coordinate]]:
    """Split the primitive's operands, which are the values, the nodes of each axis, and each coordinate."""
    return operands[1 : 1 + len(operands) // 2], operands[1 + len(operands) // 2 :]


def _intervals(nodes: _Nodes, x: Float[AnyArray, "*batch"], degree: int) -> Int[AnyArray, "*batch"]:
    """The index of the first node at or above each x. For degree 0, that of the nearest node."""
    marks = nodes[:-1] if degree else (nodes[1:] + nodes[:-1]) / 2
    return namespace(nodes, x).searchsorted(marks, x)


def _between_jumps(nodes: _Nodes, i: _Indices, reach: int) -> tuple[_Indices, _Indices]:
    """The first and the last node that are within `reach` of each node i, with no jump in between."""
    xp = namespace(nodes, i)
    steps = xp.arange(reach + 1, dtype=i.dtype)

    def farthest(direction: int) -> _Indices:
        # Past an end the last node repeats, which stops the walk as a jump does.
        walk = nodes[xp.clip(i[..., None] + direction * steps, 0, nodes.size - 1)]
        stops = xp.diff(walk, append=walk[..., -1:]) == 0
        return i + direction * xp.where(stops, steps, reach).min(-1)

    return farthest(-1), farthest(1)


def _coverage(nodes: _Nodes, x: Float[AnyArray, "*batch"]) -> Float[AnyArray, "*batch"]:
    """1, or NaN where x lies more than half a spacing outside the table.

    If an end node is given twice, the spacing is that to the next distinct node.
    """
    second = nodes[1 + (nodes[1] == nodes[0])]
    last_but_one = nodes[-2 - (nodes[-2] == nodes[-1])]
    low = nodes[0] - 0.501 * (second - nodes[0])
    high = nodes[-1] + 0.501 * (nodes[-1] - last_but_one)
    return namespace(nodes, x).where((x >= low) & (x <= high), 1.0, np.nan)


def _along_axis(
    stencil: _Stencil,
    rows: list[Inexact[AnyArray, "... points"]],
    x: Float[AnyArray, " points"],
    scheme: InterpolationScheme,
) -> Inexact[AnyArray, "... points"]:
    """Interpolate along one axis. `rows` holds the values at each of the stencil's nodes."""
    if np.iscomplexobj(rows[0]):
        real = _along_axis(stencil, [row.real for row in rows], x, scheme)
        return real + 1j * _along_axis(stencil, [row.imag for row in rows], x, scheme)
    return _Polynomial.through(stencil, rows).at(x, scheme.is_limited)


@partial(jax.jit, static_argnames="scheme")
def _in_jax(*operands: Array, scheme: InterpolationScheme) -> Inexact[Array, "*batch"]:
    axes, coordinates = axes_and_coordinates(operands)
    points = [x.ravel() for x in coordinates]
    stencils = [
        _Stencil.of(nodes, _intervals(nodes, x, scheme.degree), scheme.degree)
        for nodes, x in zip(axes, points)
    ]
    # The block has an axis for each stencil, and then one for the points.
    places = [
        jnp.expand_dims(jnp.stack(own.indices), range(1, len(axes) - j)) for j, own in enumerate(stencils)
    ]
    block = operands[0][tuple(places)]
    for stencil, nodes, x in reversed(list(zip(stencils, axes, points))):
        block = _along_axis(stencil, list(jnp.moveaxis(block, -2, 0)), x, scheme) * _coverage(nodes, x)
    return block.reshape(coordinates[0].shape).astype(_result_type(operands))


def _result_type(operands: Sequence[Array | ShapedArray]) -> np.dtype:
    return jnp.result_type(float, *(own.dtype for own in operands))


def _evaluated(*operands: AnyArray, scheme: InterpolationScheme) -> Inexact[Array, "*batch"]:
    if len(operands) > 3 or platform() != "cpu":
        return _in_jax(*operands, scheme=scheme)
    values, nodes, x = map(np.asarray, operands)
    with np.errstate(all="ignore"):
        return jax.device_put(np.asarray(on_line(values, nodes, x, scheme), _result_type(operands)))


def _abstract(*operands: ShapedArray, scheme: InterpolationScheme) -> ShapedArray:
    return operands[-1].update(dtype=_result_type(operands), weak_type=False)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, scheme: InterpolationScheme
) -> tuple[Inexact[Array, "*batch"], Inexact[Array, "*batch"]]:
    moving = [j for j, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*own: Array) -> Array:
        operands = dict(enumerate(primals)) | dict(zip(moving, own))
        return _in_jax(*operands.values(), scheme=scheme)

    with continuous():
        change = jax.jvp(of_moving, [primals[j] for j in moving], [tangents[j] for j in moving])[1]
    return interpolate_p.bind(*primals, scheme=scheme), change


def _batched(
    operands: Sequence[Array], batch_axes: Sequence[int | None], *, scheme: InterpolationScheme
) -> tuple[Array, int]:
    size = next(own.shape[axis] for own, axis in zip(operands, batch_axes) if axis is not None)
    of_table = 1 + len(operands) // 2

    def in_front(own: Array, axis: int | None) -> Array:
        return jnp.broadcast_to(own, (size, *own.shape)) if axis is None else jnp.moveaxis(own, axis, 0)

    bind: Callable[..., Array] = partial(interpolate_p.bind, scheme=scheme)
    if all(axis is None for axis in batch_axes[:of_table]):
        return bind(*operands[:of_table], *map(in_front, operands[of_table:], batch_axes[of_table:])), 0
    if scheme.may_jump:  # The primitive is kept, since `switching` finds the jumps from it.
        return jax.lax.map(lambda own: bind(*own), list(map(in_front, operands, batch_axes))), 0
    with continuous():
        return jax.vmap(partial(_in_jax, scheme=scheme), tuple(batch_axes))(*operands), 0


interpolate_p = Primitive("interpolate")
interpolate_p.def_impl(_evaluated)
interpolate_p.def_abstract_eval(_abstract)
mlir.register_lowering(interpolate_p, mlir.lower_fun(_in_jax, multiple_results=False))
ad.primitive_jvps[interpolate_p] = _jvp
batching.primitive_batchers[interpolate_p] = _batched
