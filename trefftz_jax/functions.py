"""Users' functions, held so that they can cross `jit`; and data on a grid, as a function."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ._host import concrete, is_traced
from ._values import number, numbers


class Held(eqx.Module):
    """Any pytree, split so that only its arrays and floats are leaves."""

    leaves: list
    rest: tuple = eqx.field(static=True)

    def __init__(self, tree: Any) -> None:
        leaves, structure = jax.tree.flatten(tree)
        dynamic = [eqx.is_array(leaf) or isinstance(leaf, float | complex) for leaf in leaves]
        self.leaves = [leaf if keep else None for leaf, keep in zip(leaves, dynamic)]
        self.rest = structure, tuple(None if keep else _hashable(leaf) for leaf, keep in zip(leaves, dynamic))

    @property
    def value(self) -> Any:
        structure, rest = self.rest
        rest = [item.value if isinstance(item, _ByIdentity) else item for item in rest]
        return jax.tree.unflatten(structure, [a if b is None else b for a, b in zip(self.leaves, rest)])


class _ByIdentity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _hashable(leaf: Any) -> Hashable:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return leaf


class Function(eqx.Module):
    """An elementwise function of the coordinates (and perhaps time), or a constant in its place."""

    held: Held
    on_host: bool = eqx.field(static=True)
    # Without this, compiled code would keep the old value of a global that the function reads.
    fingerprint: Hashable = eqx.field(static=True)

    def __init__(self, f: Any, arguments: str, name: str) -> None:
        """`arguments` has a letter for each, as in "xyt"; `name` is for error messages."""
        self.on_host, self.fingerprint = False, None
        if isinstance(f, Function):
            f = f.held.value
        self.held = Held(f if callable(f) else number(f, f"{name}, if it is not a function,"))
        if not callable(f):
            return
        shapes = [jax.ShapeDtypeStruct((3,), jnp.result_type(float))] * len(arguments)
        call = f"{name}({', '.join(arguments)})"
        try:
            traced = jax.make_jaxpr(lambda held, *x: jnp.asarray(held.value(*x)))(self.held, *shapes)
            shape, self.fingerprint = traced.out_avals[0].shape, _fingerprint(traced)
        except (TypeError, IndexError, AttributeError, ValueError) as error:
            self.on_host, shape = True, _host_shape(f, len(arguments), call, error)
        if shape not in ((), (3,)):
            raise ValueError(
                f"{call} returned shape {shape} for arrays of shape (3,). It must work elementwise."
            )

    @property
    def is_constant(self) -> bool:
        return not callable(self.held.value)

    def __call__(self, *arguments: Any) -> Any:
        f = self.held.value
        if not callable(f):
            return jnp.broadcast_to(f, jnp.broadcast_shapes(*map(jnp.shape, arguments)))
        arguments = tuple(jnp.broadcast_arrays(*arguments))
        shape, flat = arguments[0].shape, [a.ravel() for a in arguments]
        values = _call_on_host(f, flat) if self.on_host else jnp.asarray(f(*flat))
        return jnp.broadcast_to(values, flat[0].shape).reshape(shape) * 1.0

    def at(self, points: Any, *time: Any) -> Complex[Array, "*batch"]:
        """The same, for points (…, d) whose last axis holds the coordinates."""
        return self(*(points[..., axis] for axis in range(points.shape[-1])), *time)


def _fingerprint(traced: Any) -> Hashable:
    if is_traced(traced.consts):
        return object()
    digest = hashlib.blake2b(str(traced.jaxpr).encode())
    for constant in traced.consts:
        digest.update(np.asarray(constant).tobytes())
    return digest.digest()


def _host_shape(f: Callable, arity: int, call: str, traced_error: Exception) -> tuple[int, ...]:
    """The shape that `f` returns for NumPy arrays, given that JAX could not trace it."""
    try:
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            return np.shape(f(*[np.array([0.1, 0.2, 0.3])] * arity))
    except Exception as error:
        if isinstance(traced_error, jax.errors.TracerArrayConversionError) and not isinstance(
            error, TypeError
        ):
            return ()  # NumPy code, such as an interpolant, that only objects to the points
        raise TypeError(
            f"{call} failed: {error}. It must take one array per argument and work elementwise, "
            "with jax.numpy or NumPy (use `where` in place of `if`)."
        ) from error


def _call_on_host(f: Callable, arguments: list[Array]) -> Array:
    dtype, shape = jnp.result_type(complex), arguments[0].shape

    def call(*x: Any) -> np.ndarray:
        values = f(*(np.asarray(a).ravel() for a in x))
        return np.broadcast_to(values, x[0].size).reshape(x[0].shape).astype(dtype)

    if not is_traced(arguments):
        return jnp.asarray(call(*arguments))
    return jax.pure_callback(
        call, jax.ShapeDtypeStruct(shape, dtype), *arguments, vmap_method="broadcast_all"
    )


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
        arrays = jnp.broadcast_arrays(*map(jnp.asarray, coordinates))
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
