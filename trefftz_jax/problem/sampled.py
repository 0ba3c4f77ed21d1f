"""Data on a grid, as a function."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from .._tracing import AnyArray, compiling, concrete, namespace
from .._tracing.arguments import numbers
from .switching import continuous
from .text import read_profile

# At a peak the curvature may be this multiple of the smaller one at the two nearest nodes.
_PEAK = 3


class Sampled(eqx.Module):
    """Values on a regular grid, as a function of the coordinates: a potential or an initial state.

    `values[i, j]` belongs to `(xs[i], ys[j])`. The nodes need not be evenly spaced. Between them the
    function is the local polynomial of odd `degree` along each axis; 1 is linear, and 0 takes the nearest
    node. By default it is of degree 5, but leaves the range of the two nearest values only at a smooth peak
    or trough, so it does not ring at a step or on uneven nodes. Beyond the grid it is NaN, which
    `solve` reports, except within half a spacing of it.

    A node that is given twice is a jump: its first value holds below it, and its second above. No
    polynomial reaches across.
    """

    values: Array
    axes: tuple[Array, ...]
    degree: int = eqx.field(static=True)
    _limited: bool = eqx.field(static=True, repr=False)
    _may_jump: bool = eqx.field(static=True, repr=False)

    def __init__(
        self, values: Any, xs: Any, ys: Any = None, zs: Any = None, *, degree: int | None = None
    ) -> None:
        given = [(name, a) for name, a in (("xs", xs), ("ys", ys), ("zs", zs)) if a is not None]
        self.axes = tuple(numbers(a, name, real=True) for name, a in given)
        for (name, _), axis in zip(given, self.axes):
            _check_nodes(axis, name)
        self.values = numbers(values, "The array of sampled values")
        shape = tuple(axis.size for axis in self.axes)
        if self.values.shape != shape:
            raise ValueError(
                f"The sampled values have shape {self.values.shape}, but the grid has {shape}. "
                'values[i, j] belongs to (xs[i], ys[j]): use meshgrid(..., indexing="ij"), or transpose.'
            )
        if degree not in (None, 0, 1, 3, 5, 7):
            raise ValueError(f"degree must be 0, 1, 3, 5 or 7, not {degree!r}.")
        self.degree = 5 if degree is None else degree
        self._limited = degree is None
        known = [concrete(axis) for axis in self.axes]
        self._may_jump = degree == 0 or any(nodes is None or not np.diff(nodes).all() for nodes in known)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike,
        columns: tuple[int | str, int | str] | None = None,
        *,
        scale: tuple[Any, Any] = (1.0, 1.0),
        degree: int | None = None,
        lines: tuple[int, int | None] | None = None,
        separator: str | None = None,
        decimal: str | None = None,
    ) -> "Sampled":
        """A profile in one dimension, from a text file with a row for each x.

        The rows may rise or fall, and two at one x are a jump. Titles, names, units and comments are passed
        over. Units in the file are not interpreted: give `scale`.

        Args:
            path: The file, such as a spreadsheet's CSV or a simulator's columns.
            columns: Those of x and of the values, each by its name or by its position from 0. Needed if more
                than two hold numbers.
            scale: Factors on x and on the values, such as `(units.um, units.meV)`.
            degree: As in `Sampled`. Give 1 if the rows are the corners of straight lines.
            lines: The first and the last line to read, counted from 1. The last may be None.
            separator: The character between columns, or " " for any blanks. By default it is found.
            decimal: "." or ",". By default it is found.

        Raises:
            ValueError: If the file is ambiguous or a row is damaged. The message names the line and the cure.
        """
        factors = numbers(scale, "scale", real=True)
        if factors.shape != (2,):
            raise ValueError(f"scale must be a pair of factors, on x and on the values; not {scale!r}.")
        length = numbers(factors[0], "The scale of x", positive=True)
        xs, values = read_profile(path, columns, lines, separator, decimal)
        return cls(factors[1] * values, length * xs, degree=degree)

    def __call__(self, *coordinates: Any) -> Array:
        """The values at x, y, …, which are broadcast together."""
        if len(coordinates) != len(self.axes):
            raise TypeError(f"this Sampled has {len(self.axes)} axes, not {len(coordinates)}")
        if self._may_jump and compiling():
            # Nothing uses these signs. They show the table's jumps to whatever reads the jaxpr for them.
            for nodes, x in zip(self.axes, coordinates):
                jnp.sign(self._from_nearest_jump(jnp.asarray(nodes), x))
        with continuous():
            return self._interpolate(*map(jnp.asarray, coordinates))

    @continuous()
    def _from_nearest_jump(self, nodes: Array, x: Array) -> Array:
        """The distance along one axis, with a sign that changes at each jump."""
        is_jump = (jnp.diff(nodes) == 0) | (self.degree == 0)
        far = nodes[-1] + 1e3 * (nodes[-1] - nodes[0])
        jumps = jnp.sort(jnp.where(is_jump, (nodes[1:] + nodes[:-1]) / 2, far))
        nearest = jnp.searchsorted((jumps[1:] + jumps[:-1]) / 2, x)
        return (1 - 2 * (nearest % 2)) * (x - jumps[nearest])

    def _joints(self, axis: int) -> NDArray:
        """Where one polynomial gives way to the next."""
        nodes = np.asarray(self.axes[axis]) if axis < len(self.axes) else np.zeros(0)
        return nodes if self.degree else (nodes[1:] + nodes[:-1]) / 2

    @jax.jit
    def _interpolate(self, *coordinates: Array) -> Array:
        arrays = jnp.broadcast_arrays(*coordinates)
        stencils = [self._stencil(axis, x.ravel()) for axis, x in zip(self.axes, arrays)]
        # The block has an axis for each stencil, and then one for the points.
        dim = len(stencils)
        places = [s.index.T.reshape(-1, *[1] * (dim - 1 - j), len(s.x)) for j, s in enumerate(stencils)]
        block = jnp.asarray(self.values)[tuple(places)]
        for stencil in reversed(stencils):
            block = self._between(block.swapaxes(-1, -2), stencil)
        return block.reshape(arrays[0].shape)

    def _on_lattice(self, lines: Sequence[AnyArray]) -> AnyArray:
        """The values at every combination of a point of each line. One axis after another is far cheaper."""
        xp = namespace(self, lines)
        values = xp.asarray(self.values)
        for axis, x in reversed(list(zip(self.axes, lines))):
            stencil = self._stencil(xp.asarray(axis), x)
            values = xp.moveaxis(self._between(values[..., stencil.index], stencil), -1, 0)
        return values

    def _between(self, rows: AnyArray, stencil: "_Stencil") -> AnyArray:
        """The values (…, points), from those at each point's nodes (…, points, nodes)."""
        value = (rows * stencil.weights).sum(-1)
        return _limited(value, rows, stencil) if self._limited and rows.shape[-1] > 2 else value

    def _stencil(self, nodes: AnyArray, x: AnyArray) -> "_Stencil":
        xp = namespace(nodes, x)
        size = min(self.degree + 1, nodes.size)
        marks = (nodes[1:] + nodes[:-1]) / 2 if size == 1 else nodes
        x = x[:, None]
        above = xp.searchsorted(marks, x)
        first, last = _stretch(nodes, xp.minimum(above, nodes.size - 1), size - 1)
        start = xp.maximum(xp.minimum(above - size // 2, last + 1 - size), first)
        start = xp.minimum(start, nodes.size - size)
        index = start + xp.arange(size, dtype=start.dtype)
        near = nodes[index]
        live = (index >= first) & (index <= last)
        pairs = live[:, None] & live[..., None] & ~np.eye(size, dtype=bool)
        gaps = xp.where(pairs, near[..., None] - near[:, None], 1.0)
        factors = xp.where(pairs, (x - near)[:, None] / gaps, 1.0)
        weights = xp.where(_is_beyond(nodes, x), np.nan, live * factors.prod(-1))
        return _Stencil(
            x, index, near, weights, *(xp.clip(end - start, 0, size - 1) for end in (first, last))
        )


class _Stencil(NamedTuple):
    """A row for each point `x`, with the nodes that serve it, their numbers and their Lagrange weights.

    Only those from `first` to `last`, counted within the row, are on x's side of every jump.
    """

    x: AnyArray
    index: AnyArray
    nodes: AnyArray
    weights: AnyArray
    first: AnyArray
    last: AnyArray


def _check_nodes(axis: Any, name: str) -> None:
    known = concrete(axis)
    valid = axis.ndim == 1 and axis.size >= 2
    if valid and known is not None:
        steps = np.diff(known)
        thrice = (steps[..., 1:] == 0) & (steps[..., :-1] == 0)
        valid = (steps >= 0).all() and steps.any(-1).all() and not thrice.any()
    if not valid:
        raise ValueError(
            f"{name} must be a 1D array of at least two increasing nodes. Give a node twice only for a jump."
        )


def _stretch(nodes: AnyArray, i: AnyArray, reach: int) -> tuple[AnyArray, AnyArray]:
    """The first and the last node within `reach` of each node i (points, 1) that no jump parts from it."""
    xp = namespace(nodes, i)
    steps = xp.arange(reach + 1, dtype=i.dtype)

    def farthest(direction: int) -> AnyArray:
        # Past an end the last node repeats, which stops the walk as a jump does.
        walk = nodes[xp.clip(i + direction * steps, 0, nodes.size - 1)]
        stops = xp.diff(walk, append=walk[:, -1:]) == 0
        return i + direction * xp.where(stops, steps, reach).min(-1, keepdims=True)

    return farthest(-1), farthest(1)


def _is_beyond(nodes: AnyArray, x: AnyArray) -> AnyArray:
    """Whether x is over half a spacing outside. A jump at an end is not a spacing."""
    second = nodes[1 + (nodes[1] == nodes[0])]
    last_but_one = nodes[-2 - (nodes[-2] == nodes[-1])]
    low = nodes[0] - 0.501 * (second - nodes[0])
    high = nodes[-1] + 0.501 * (nodes[-1] - last_but_one)
    return (x < low) | (x > high)


def _limited(value: AnyArray, rows: AnyArray, stencil: _Stencil) -> AnyArray:
    """Each `value`, held between its two nearest `rows` (…, points, nodes) or a parabola through them."""
    xp = namespace(value)
    if xp.iscomplexobj(rows):
        return _limited(value.real, rows.real, stencil) + 1j * _limited(value.imag, rows.imag, stencil)
    x, _, nodes, _, first, last = stencil

    def at(values: AnyArray, place: AnyArray) -> AnyArray:
        return values[..., np.arange(len(x)), xp.clip(place[:, 0], 0, values.shape[-1] - 1)]

    left = xp.clip((nodes <= x).sum(-1, keepdims=True) - 1, first, last - 1)
    # A slope across a jump is never used, but an infinite one would spoil the gradient.
    slopes = xp.diff(rows) / xp.where(xp.diff(nodes) == 0, 1.0, xp.diff(nodes))
    bends = xp.diff(slopes) / (nodes[:, 2:] - nodes[:, :-2])
    nearest = xp.clip(left - 1, first, xp.maximum(last - 3, first))
    before, after = at(bends, nearest), at(bends, nearest + (last - first > 2))
    bend = xp.where(before * after > 0, xp.where(abs(before) < abs(after), before, after), 0)
    line = at(rows, left) + at(slopes, left) * at(x - nodes, left)
    parabola = line + _PEAK * bend * at(x - nodes, left) * at(x - nodes, left + 1)
    bounds = xp.stack([at(rows, left), at(rows, left + 1), line, parabola])
    # On flat data round-off must not decide, or the derivative would not be the polynomial's.
    slack = 1e-13 * abs(rows).max(-1)
    low, high = bounds.min(0), bounds.max(0)
    held = xp.where(value < low - slack, low, xp.where(value > high + slack, high, value))
    return xp.where((last - first)[:, 0] > 1, held, value)
