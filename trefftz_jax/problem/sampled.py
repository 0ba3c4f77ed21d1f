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


class Sampled(eqx.Module):
    """Values on a regular grid, as a function of the coordinates: a potential or an initial state.

    `values[i, j]` belongs to `(xs[i], ys[j])`. The nodes need not be evenly spaced. Between them the
    function is the local polynomial of odd `degree` along each axis: the default suits smooth data,
    1 never overshoots, and 0 takes the nearest node, for steps. Beyond the grid it is NaN, which
    `solve` reports, except within half a spacing of it.
    """

    values: Array
    axes: tuple[Array, ...]
    degree: int = eqx.field(static=True)

    def __init__(self, values: Any, xs: Any, ys: Any = None, zs: Any = None, *, degree: int = 5) -> None:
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
        if degree not in (0, 1, 3, 5, 7):
            raise ValueError(f"degree must be 0, 1, 3, 5 or 7, not {degree!r}.")
        self.degree = degree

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
        for w in reversed(weights):
            block = (block * w).sum(-1)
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
