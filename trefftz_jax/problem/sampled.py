"""Data on a grid, as a function."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from .._tracing import concrete
from .._tracing.arguments import numbers

# At a peak the curvature may be this multiple of the smaller one at the two nearest nodes.
_PEAK = 3


class Sampled(eqx.Module):
    """Values on a regular grid, as a function of the coordinates: a potential or an initial state.

    `values[i, j]` belongs to `(xs[i], ys[j])`. The nodes need not be evenly spaced. Between them the
    function is the local polynomial of odd `degree` along each axis; 1 is linear, and 0 takes the nearest
    node. By default it is of degree 5, but leaves the range of the two nearest values only at a smooth peak
    or trough, so it does not ring at a step or on uneven nodes. Beyond the grid it is NaN, which
    `solve` reports, except within half a spacing of it.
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
            known = concrete(axis)
            if axis.ndim != 1 or axis.size < 2 or (known is not None and (np.diff(known) <= 0).any()):
                raise ValueError(f"{name} must be a 1D array of at least two increasing nodes.")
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

    def __call__(self, *coordinates: Any) -> Array:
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
        starts, weights = zip(*(self._stencil(jnp.asarray(axis), x) for axis, x in zip(self.axes, point)))
        block = jax.lax.dynamic_slice(self.values, starts, [w.size for w in weights])
        for axis, x, start, w in reversed(list(zip(self.axes, point, starts, weights))):
            value = (block * w).sum(-1)
            if self._limited and w.size > 2:
                value = _limited(value, block, jax.lax.dynamic_slice_in_dim(axis, start, w.size), x)
            block = value
        return block

    def _stencil(self, nodes: Array, x: Array) -> tuple[Array, Array]:
        """The first node and the Lagrange weights along one axis."""
        size = min(self.degree + 1, nodes.size)
        marks = (nodes[1:] + nodes[:-1]) / 2 if size == 1 else nodes
        start = jnp.clip(jnp.searchsorted(marks, x) - size // 2, 0, nodes.size - size)
        near, own = jax.lax.dynamic_slice_in_dim(nodes, start, size), np.eye(size, dtype=bool)
        weights = jnp.where(own, 1.0, (x - near) / jnp.where(own, 1.0, near[:, None] - near)).prod(-1)
        margins = 0.501 * (nodes[1] - nodes[0]), 0.501 * (nodes[-1] - nodes[-2])
        return start, jnp.where((x < nodes[0] - margins[0]) | (x > nodes[-1] + margins[1]), jnp.nan, weights)


def _limited(value: Array, rows: Array, nodes: Array, x: Array) -> Array:
    """The `value` at x, held between the two nearest of the `rows` (…, nodes), or a parabola through them."""
    if jnp.iscomplexobj(rows):
        return jax.lax.complex(
            *(_limited(part(value), part(rows), nodes, x) for part in (jnp.real, jnp.imag))
        )
    left = jnp.clip((nodes <= x).sum() - 1, 0, len(nodes) - 2)
    slopes = jnp.diff(rows) / jnp.diff(nodes)
    bends = jnp.diff(slopes) / (nodes[2:] - nodes[:-2])
    first = jnp.clip(left - 1, 0, max(len(nodes) - 4, 0))
    before = bends[..., first]
    after = bends[..., first + (len(nodes) > 3)]
    bend = jnp.where(before * after > 0, jnp.where(abs(before) < abs(after), before, after), 0)
    line = rows[..., left] + slopes[..., left] * (x - nodes[left])
    parabola = line + _PEAK * bend * (x - nodes[left]) * (x - nodes[left + 1])
    bounds = jnp.stack([rows[..., left], rows[..., left + 1], line, parabola])
    # On flat data round-off must not decide, or the derivative would not be the polynomial's.
    slack = 1e-13 * abs(rows).max(-1)
    low, high = bounds.min(0), bounds.max(0)
    return jnp.where(value < low - slack, low, jnp.where(value > high + slack, high, value))
