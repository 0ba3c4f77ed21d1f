"""Users' functions, held so that they can cross `jit`, and called so that a new one compiles nothing."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .._tracing import AnyArray, Held, compiling, in_blocks, is_traced, namespace, typical
from .._tracing.arguments import number

# Outside `jit` a function runs one operation at a time on blocks of this many points. JAX compiles each
# operation once for that size, whatever function it stands in.
_BLOCK = 2**13


class Function(eqx.Module):
    """An elementwise function of the coordinates (and perhaps time), or a constant in its place.

    Attributes:
        held: The function or constant.
        captured: The traced values that it closes over. As leaves they show that it is being transformed;
            once they are replaced by numbers, it gives numbers too.
        uses_numpy: Whether JAX cannot trace it.
        fingerprint: What it computed when it was built. Without this, compiled code would keep the old
            value of a global that the function reads.
    """

    held: Held
    captured: list
    uses_numpy: bool = eqx.field(static=True)
    fingerprint: Hashable = eqx.field(static=True)

    def __init__(self, f: Any, arguments: str, name: str) -> None:
        """`arguments` has a letter for each, as in "xyt"; `name` is for error messages."""
        if isinstance(f, Function):
            f = f.held.value
        self.held = Held(f if callable(f) else number(f, f"{name}, if it is not a function,"))
        self.captured = []
        self.uses_numpy = False
        self.fingerprint = None
        if not callable(f):
            return
        shapes = [jax.ShapeDtypeStruct((3,), jnp.result_type(float))] * len(arguments)
        call = f"{name}({', '.join(arguments)})"
        try:
            traced = jax.make_jaxpr(lambda held, *x: jnp.asarray(held.value(*x)))(self.held, *shapes)
        except (TypeError, IndexError, AttributeError, ValueError) as error:
            self.uses_numpy = True
            shape = _numpy_shape(f, len(arguments), call, error)
        else:
            self.captured = [constant for constant in traced.consts if is_traced(constant)]
            self.fingerprint = object() if self.captured else _fingerprint(traced)
            shape = traced.out_avals[0].shape
        if shape not in ((), (3,)):
            raise ValueError(
                f"{call} returned shape {shape} for arrays of shape (3,). It must work elementwise."
            )

    @property
    def is_constant(self) -> bool:
        return not callable(self.held.value)

    def __call__(self, *arguments: AnyArray) -> AnyArray:
        """The values, broadcast like the arguments. They are NumPy's unless something is traced."""
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        if self.is_constant:
            return namespace(self.held).broadcast_to(self.held.value, shape)
        if compiling() or is_traced((self, arguments)):
            values = self._traced([jnp.broadcast_to(a, shape).ravel() for a in arguments])
        else:
            values = self._concrete([np.broadcast_to(a, shape).astype(float).ravel() for a in arguments])
        return values.reshape(shape) * 1.0

    def at(self, points: AnyArray, *time: AnyArray) -> AnyArray:
        """The same, for points (…, d) whose last axis holds the coordinates."""
        return self(*(points[..., axis] for axis in range(points.shape[-1])), *time)

    def _traced(self, arguments: list[jax.Array]) -> jax.Array:
        if not self.uses_numpy:
            f = jax.tree.map(jnp.asarray, self.held).value
            return jnp.broadcast_to(jnp.asarray(f(*arguments)), arguments[0].shape)
        result = jax.ShapeDtypeStruct(arguments[0].shape, jnp.result_type(complex))

        def call(held: Held, *x: jax.Array) -> NDArray:
            return _with_numpy(jax.tree.map(np.asarray, held).value, x).astype(result.dtype)

        # Parameters are not broadcast with the points, so a batch of them is called member by member.
        method = "sequential" if jax.tree.leaves(self.held) else "broadcast_all"
        return jax.pure_callback(call, result, self.held, *arguments, vmap_method=method)

    def _concrete(self, arguments: list[NDArray]) -> NDArray:
        if self.uses_numpy or not arguments[0].size:
            return _with_numpy(self.held.value, arguments)
        f = jax.device_put(self.held).value

        def on_block(*x: NDArray) -> NDArray:
            return np.broadcast_to(typical(jnp.asarray(f(*jax.device_put(x)))), _BLOCK)  # type: ignore[arg-type]

        return in_blocks(on_block, tuple(arguments), _BLOCK, fill=True)


def _with_numpy(f: Callable, arguments: Any) -> NDArray:
    values = f(*(np.asarray(a).ravel() for a in arguments))
    return np.broadcast_to(values, arguments[0].size).reshape(arguments[0].shape)


def _fingerprint(traced: Any) -> bytes:
    digest = hashlib.blake2b(str(traced.jaxpr).encode())
    for constant in traced.consts:
        digest.update(np.asarray(constant).tobytes())
    return digest.digest()


def _numpy_shape(f: Callable, arity: int, call: str, traced_error: Exception) -> tuple[int, ...]:
    """The shape that `f` returns for NumPy arrays, given that JAX could not trace it."""
    try:
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            return np.shape(f(*[np.array([0.1, 0.2, 0.3])] * arity))
    except Exception as error:
        is_numpy_code = isinstance(traced_error, jax.errors.TracerArrayConversionError)
        if is_numpy_code and not isinstance(error, TypeError):
            return ()  # such as an interpolant, which only objects to the points
        raise TypeError(
            f"{call} failed: {error}. It must take one array per argument and work elementwise, "
            "with jax.numpy or NumPy (use `where` in place of `if`)."
        ) from error
