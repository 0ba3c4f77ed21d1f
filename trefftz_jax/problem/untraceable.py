"""Users' functions that JAX cannot trace, because they are written with NumPy or SciPy.

Outside `jit` such a function is called directly, and under `jit` through a callback. It has no derivative. In
this module, `label` is how error messages show the function, such as "potential(x)".
"""

import io
import pickle
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from types import FunctionType, ModuleType
from typing import NoReturn

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact, Shaped
from numpy.typing import NDArray

from .._tracing import AnyArray, Held, is_traced, replaced
from .._tracing.holding import ByIdentity


def in_numpy(
    f: Callable, arguments: Sequence[Inexact[AnyArray, "*batch"]], label: str
) -> Shaped[NDArray, "*batch"]:
    """Call `f` on concrete arguments of one shape, and return values of that shape."""
    flat = [np.asarray(a).ravel() for a in arguments]
    try:
        values = f(*flat)
    except (ValueError, IndexError, ArithmeticError) as error:
        ranges = ", ".join(f"{a.min():g} to {a.max():g}" for a in flat if a.size)
        raise ValueError(
            f"{label} failed for arguments from {ranges}: {error} It must be defined on the whole domain; "
            "extend an interpolant's range, or shrink the mesh."
        ) from error
    return np.broadcast_to(_checked(values, label), arguments[0].size).reshape(arguments[0].shape)


def by_callback(
    held: Held, arguments: list[Inexact[Array, " points"]], label: str
) -> Complex[Array, " points"]:
    """Call the function from traced code. The values are complex, as their type is not known in advance."""
    result = jax.ShapeDtypeStruct(arguments[0].shape, jnp.result_type(complex))

    def call_back(held: Held, *x: Inexact[Array, "*batch"]) -> Complex[NDArray, "*batch"]:
        return in_numpy(jax.tree.map(np.asarray, held).value, x, label).astype(result.dtype)

    # Parameters are not broadcast with the points, so a batch of them is called member by member.
    method = "sequential" if jax.tree.leaves(held) else "broadcast_all"

    @jax.custom_jvp
    def evaluated(held: Held, *x: Inexact[Array, " points"]) -> Complex[Array, " points"]:
        return jax.pure_callback(call_back, result, held, *x, vmap_method=method)

    @evaluated.defjvp
    def refuse(*_: object) -> NoReturn:
        raise TypeError(
            f"{label} is written with NumPy, so it has no derivative, neither with respect to its "
            "parameters nor at points that move. Write it with jax.numpy."
        )

    return evaluated(held, *arguments)


def _checked(values: object, label: str) -> NDArray:
    if (array := np.asarray(values)).dtype.kind not in "biufc":
        raise TypeError(f"{label} returned {values!r:.40}, and not numbers. Does it lack a `return`?")
    return array


def result_shape(f: Callable, arity: int, label: str, traced_error: Exception) -> tuple[int, ...]:
    """The shape that `f` returns for NumPy arrays, given that JAX could not trace it."""
    try:
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            values = f(*[np.array([0.1, 0.2, 0.3])] * arity)
    except Exception as error:
        is_numpy_code = isinstance(traced_error, jax.errors.TracerArrayConversionError)
        if is_numpy_code and not isinstance(error, TypeError):
            return ()  # An interpolant, for example, may only have refused these test points.
        raise TypeError(
            f"{label} failed: {error}. It must take one array per argument and work elementwise, "
            "with jax.numpy or NumPy (use `where` in place of `if`)."
        ) from error
    return np.shape(values) if is_traced(values) else _checked(values, label).shape


def snapshot(held: Held) -> Held:
    """Copy a function with the present values of the variables that it reads.

    Functions that read equal values get the same copy, and so share compiled code. A function is returned
    unchanged if it holds something that cannot be copied, such as an open file.
    """
    pickler = _Pickler(file := io.BytesIO())
    # By default, a function that can be imported is stored only by its name.
    module = sys.modules.get(held.value.__module__) if isinstance(held.value, FunctionType) else None
    is_registered = module is None or module.__name__ in cloudpickle.list_registry_pickle_by_value()
    if not is_registered:
        cloudpickle.register_pickle_by_value(module)
    try:
        with suppress(pickle.PickleError, TypeError, ValueError, RuntimeError, AttributeError):
            pickler.dump(held.rest)
            held = replaced(held, rest=_loaded(file.getvalue(), tuple(pickler.shared)))
    finally:
        if not is_registered:
            cloudpickle.unregister_pickle_by_value(module)
    return held


class _Pickler(cloudpickle.Pickler):
    """A pickler that does not copy classes, modules, JAX arrays or this library's immutable objects.

    It lists them in `shared`, and the copy refers to the originals.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.shared: list[ByIdentity] = []

    def persistent_id(self, item: object) -> int | None:
        is_ours = type(item).__module__.startswith("trefftz_jax.") and not isinstance(item, ByIdentity)
        if not (is_ours or isinstance(item, type | ModuleType | jax.Array)):
            return None
        self.shared.append(ByIdentity(item))
        return len(self.shared) - 1


@lru_cache(maxsize=4)
def _loaded(pickled: bytes, shared: tuple[ByIdentity, ...]) -> tuple:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> object:
            return shared[number].value

    return Unpickler(io.BytesIO(pickled)).load()
