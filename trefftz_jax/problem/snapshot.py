"""A copy of a function that JAX cannot trace, with the variables that it reads as they are now."""

import io
import pickle
import sys
from contextlib import suppress
from functools import lru_cache
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import jax

from .._tracing import Held, replaced
from .._tracing.holding import ByIdentity


def snapshot(held: Held) -> Held:
    """Functions that read equal values get the same copy, and so share compiled code.

    A function stays as it is if it holds what cannot be copied, such as an open file.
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
    """It lists what the copy may share: classes, modules, and JAX's and this library's immutable objects."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.shared: list[ByIdentity] = []

    def persistent_id(self, item: Any) -> int | None:
        is_ours = type(item).__module__.startswith("trefftz_jax.") and not isinstance(item, ByIdentity)
        if not (is_ours or isinstance(item, type | ModuleType | jax.Array)):
            return None
        self.shared.append(ByIdentity(item))
        return len(self.shared) - 1


@lru_cache(maxsize=4)
def _loaded(pickled: bytes, shared: tuple[ByIdentity, ...]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> Any:
            return shared[number].value

    return Unpickler(io.BytesIO(pickled)).load()
