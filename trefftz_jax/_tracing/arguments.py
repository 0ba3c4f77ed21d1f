"""Checks of the numbers that users pass in. A value that `jit` hides has only its type and shape checked."""

from numbers import Integral
from typing import Any

import jax
import numpy as np
from jaxtyping import Inexact

from .values import AnyArray, concrete, is_traced


def numbers(
    value: object, name: str, *, real: bool = False, positive: bool = False
) -> Inexact[AnyArray, "..."]:
    """Convert `value` to a finite floating-point array, or raise an error that calls it `name`.

    Concrete values become NumPy arrays in double precision, whatever precision JAX is set to.
    """
    try:
        xp = jax.numpy if is_traced(value) else np
        array = xp.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.60}.") from None
    if array.dtype.kind == "c" and (real or positive):
        raise ValueError(f"{name} must be real, but it is complex.")
    array = array.astype(complex if array.dtype.kind == "c" else float)
    known = concrete(array)
    if known is not None and not np.isfinite(known).all():
        raise ValueError(f"{name} holds NaN or infinity. Give finite values.")
    if known is not None and positive and (known <= 0).any():
        raise ValueError(f"{name} must be positive, but it is {known.min():g}.")
    return array


def number(value: object, name: str, **checks: bool) -> Inexact[AnyArray, ""]:
    """Like `numbers`, but the value must be a single number."""
    array = numbers(value, name, **checks)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, but it has shape {array.shape}.")
    return array


def count(value: Any, name: str, least: int = 1, most: float = np.inf) -> int:
    """Convert `value` to a whole number from `least` to `most`, or raise an error that calls it `name`."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} sets array shapes, so it cannot be traced. Pass a Python int.")
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise ValueError(f"{name} is {value:,}, but the limit is {most:,}. Give a smaller one.")
    return int(value)


def check_choice(name: str, value: object, choices: tuple) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; not {value!r}.")
