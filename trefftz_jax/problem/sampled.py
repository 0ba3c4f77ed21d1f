"""Data on a grid, as a function."""

import os
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from .._tracing import concrete
from .._tracing.arguments import numbers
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
        return self._interpolate(*map(jnp.asarray, coordinates))

    def _joints(self, axis: int) -> NDArray:
        """Where one polynomial gives way to the next."""
        nodes = np.asarray(self.axes[axis]) if axis < len(self.axes) else np.zeros(0)
        return nodes if self.degree else (nodes[1:] + nodes[:-1]) / 2

    @jax.jit
    def _interpolate(self, *coordinates: Array) -> Array:
        arrays = jnp.broadcast_arrays(*coordinates)
        return jax.vmap(self._at)(*(a.ravel() for a in arrays)).reshape(arrays[0].shape)

    def _at(self, *point: Array) -> Array:
        stencils = [self._stencil(jnp.asarray(axis), x) for axis, x in zip(self.axes, point)]
        starts = [stencil.start for stencil in stencils]
        block = jax.lax.dynamic_slice(self.values, starts, [stencil.nodes.size for stencil in stencils])
        for stencil, x in reversed(list(zip(stencils, point))):
            value = (block * stencil.weights).sum(-1)
            if self._limited and stencil.nodes.size > 2:
                value = _limited(value, block, stencil, x)
            block = value
        return block

    def _stencil(self, nodes: Array, x: Array) -> "_Stencil":
        size = min(self.degree + 1, nodes.size)
        marks = (nodes[1:] + nodes[:-1]) / 2 if size == 1 else nodes
        above = jnp.searchsorted(marks, x)
        first, last = _stretch(nodes, jnp.minimum(above, nodes.size - 1), size - 1)
        start = jnp.maximum(jnp.minimum(above - size // 2, last + 1 - size), first)
        start = jnp.minimum(start, nodes.size - size)
        near = jax.lax.dynamic_slice_in_dim(nodes, start, size)
        index = start + jnp.arange(size, dtype=start.dtype)
        live = (index >= first) & (index <= last)
        pairs = live & live[:, None] & ~np.eye(size, dtype=bool)
        factors = jnp.where(pairs, (x - near) / jnp.where(pairs, near[:, None] - near, 1.0), 1.0)
        weights = jnp.where(_is_beyond(nodes, x), jnp.nan, live * factors.prod(-1))
        return _Stencil(start, near, weights, *jnp.clip(jnp.stack([first, last]) - start, 0, size - 1))


class _Stencil(NamedTuple):
    """The nodes from `start` on that serve one x, and their Lagrange weights.

    Only those from `first` to `last`, counted within the stencil, are on x's side of every jump.
    """

    start: Array
    nodes: Array
    weights: Array
    first: Array
    last: Array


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


def _stretch(nodes: Array, i: Array, reach: int) -> tuple[Array, Array]:
    """The first and the last node within `reach` of node i that no jump parts from it."""
    steps = jnp.arange(reach + 1, dtype=i.dtype)

    def farthest(direction: int) -> Array:
        # Past an end the last node repeats, which stops the walk as a jump does.
        walk = nodes[jnp.clip(i + direction * steps, 0, nodes.size - 1)]
        stops = jnp.append(walk[1:] == walk[:-1], True)
        return i + direction * jnp.where(stops, steps, reach).min()

    return farthest(-1), farthest(1)


def _is_beyond(nodes: Array, x: Array) -> Array:
    """Whether x is over half a spacing outside. A jump at an end is not a spacing."""
    second = nodes[1 + (nodes[1] == nodes[0])]
    last_but_one = nodes[-2 - (nodes[-2] == nodes[-1])]
    low = nodes[0] - 0.501 * (second - nodes[0])
    high = nodes[-1] + 0.501 * (nodes[-1] - last_but_one)
    return (x < low) | (x > high)


def _limited(value: Array, rows: Array, stencil: _Stencil, x: Array) -> Array:
    """The `value` at x, held between the two nearest of the `rows` (…, nodes), or a parabola through them."""
    if jnp.iscomplexobj(rows):
        return jax.lax.complex(
            *(_limited(part(value), part(rows), stencil, x) for part in (jnp.real, jnp.imag))
        )
    _, nodes, _, first, last = stencil
    left = jnp.clip((nodes <= x).sum() - 1, first, last - 1)
    # The slope across a jump is never used, but an infinite one would spoil the gradient.
    slopes = jnp.diff(rows) / jnp.where(jnp.diff(nodes) == 0, 1.0, jnp.diff(nodes))
    bends = jnp.diff(slopes) / (nodes[2:] - nodes[:-2])
    nearest = jnp.clip(left - 1, first, jnp.maximum(last - 3, first))
    before = bends[..., nearest]
    after = bends[..., nearest + (last - first > 2)]
    bend = jnp.where(before * after > 0, jnp.where(abs(before) < abs(after), before, after), 0)
    line = rows[..., left] + slopes[..., left] * (x - nodes[left])
    parabola = line + _PEAK * bend * (x - nodes[left]) * (x - nodes[left + 1])
    bounds = jnp.stack([rows[..., left], rows[..., left + 1], line, parabola])
    # On flat data round-off must not decide, or the derivative would not be the polynomial's.
    slack = 1e-13 * abs(rows).max(-1)
    low, high = bounds.min(0), bounds.max(0)
    held = jnp.where(value < low - slack, low, jnp.where(value > high + slack, high, value))
    return jnp.where(last - first > 1, held, value)
