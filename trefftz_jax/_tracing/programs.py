"""Compiled programs that can be reused after a small change to the problem.

Array sizes are rounded up, so that similar problems share a program. Short jobs are compiled with fewer
optimisations. The loops at the end work both inside and outside `jit`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial, wraps
from types import ModuleType
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Shaped

from .indexing import padded
from .values import AnyArray, Tree, compiling, is_traced, namespace, staged

Result = TypeVar("Result")

# With these XLA options a program compiles about four times as fast. Loops over elements then run up to twice
# as slowly, but matrix products and factorisations are library calls, and lose nothing.
_QUICK_OPTIONS: dict[str, int] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
}


@dataclass(frozen=True)
class SizeRounding:
    """A rule that rounds counts up, so that nearby counts give arrays of the same length.

    Attributes:
        per_octave: How many different lengths occur from one power of two to the next. 0 means no rounding.
        least: The shortest length.
    """

    per_octave: int = 0
    least: int = 1

    def __call__(self, count: int) -> int:
        count = max(int(count), self.least)
        if not self.per_octave:
            return count
        step = max(1, 2 ** (count.bit_length() - 1) // self.per_octave)
        return -(-count // step) * step

    def fill(self, array: Shaped[AnyArray, "count ..."]) -> Shaped[AnyArray, "rounded ..."]:
        """The array with its last entry repeated up to the rounded length."""
        return padded(array, self(len(array)))


EXACT = SizeRounding()


def default_device() -> jax.Device:
    """The device that JAX computes on, unless the arguments are placed on another."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def platform() -> str:
    """The platform of the default device, such as "cpu" or "gpu"."""
    return default_device().platform


def in_full_precision(function: Callable[..., Result]) -> Callable[..., Result]:
    """Make a function's matrix products use the full precision of their operands.

    By default, a GPU rounds the factors of 32-bit products to ten bits.
    """

    @wraps(function)
    def exact(*arguments: object, **options: object) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return exact


class Program(Generic[Result]):
    """A function that is compiled on its own, or becomes part of the program that is being traced."""

    def __init__(self, function: Callable[..., Result], static: tuple[str, ...]) -> None:
        self.function = in_full_precision(function)
        self.static = static
        self._compiled = cache(self._compile)

    def _compile(self, quick: bool) -> Callable[..., Result]:
        options = _supported_quick_options() if quick else None
        return jax.jit(self.function, static_argnames=self.static, compiler_options=options)

    def __call__(self, *arguments: object, quick: bool = False, **static: object) -> Result:
        """Run it. With `quick`, it is compiled faster on a CPU, and may run more slowly."""
        if compiling():
            # Without an inner jit, tables of indices stay constants, and so `take` can turn them into slices.
            return self.function(*arguments, **static)
        quick = quick and platform() == "cpu" and not is_traced(arguments)
        return self._compiled(quick)(*arguments, **static)


def program(*static: str) -> Callable[[Callable[..., Result]], Program[Result]]:
    """Make a function a `Program`. Its `static` arguments are passed by name."""
    return lambda function: Program(function, static)


@cache
def _supported_quick_options() -> dict[str, int]:
    """Those of `_QUICK_OPTIONS` that this version of XLA knows. It raises an error for any other."""

    def known(options: dict[str, int]) -> bool:
        with suppress(jax.errors.JaxRuntimeError):
            return bool(jax.jit(lambda: (), compiler_options=options).lower().compile())
        return False

    if known(_QUICK_OPTIONS):
        return _QUICK_OPTIONS
    return {name: value for name, value in _QUICK_OPTIONS.items() if known({name: value})}


def in_blocks(function: Callable[..., Result], arrays: tuple, size: int, *, fill: bool = False) -> Result:
    """Compute `function(*arrays)` in blocks of at most `size` rows, to bound the memory.

    The function must treat each row independently. Under `jit` this is a checkpointed loop. Outside it,
    `fill` pads the last block to the full size, so that whatever `function` compiles does not depend on the
    number of rows.
    """
    rows = len(jax.tree.leaves(arrays)[0])
    blocks = max(1, -(-rows // size))
    if compiling():
        if blocks == 1:
            return function(*arrays)
        size = -(-rows // blocks)
        stacked = jax.tree.map(lambda a: padded(a, blocks * size).reshape(blocks, size, *a.shape[1:]), arrays)
        results = jax.lax.map(
            jax.checkpoint(lambda block: function(*block), prevent_cse=False), staged(stacked)
        )
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:rows], results)

    def on_block(start: int) -> Result:
        block = jax.tree.map(lambda a: a[start : start + size], arrays)
        return function(*(jax.tree.map(lambda a: padded(a, size), block) if fill else block))

    def joined(*parts: Shaped[AnyArray, "_ ..."]) -> Shaped[AnyArray, "rows ..."]:
        xp = namespace(parts) if is_traced(parts) else np
        return xp.concatenate(parts)[:rows]

    return jax.tree.map(joined, *map(on_block, range(0, blocks * size, size)))


def in_a_loop(
    step: Callable[[Tree, Any], tuple[Tree, object]], carry: Tree, inputs: object
) -> tuple[Tree, Any]:
    """Do what `lax.scan` does, as a loop in Python."""
    leaves, structure = jax.tree.flatten(inputs)
    outputs = []
    for row in zip(*leaves):
        carry, output = step(carry, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return carry, jax.tree.map(partial(_stacked, namespace(outputs)), *outputs)


def _stacked(xp: ModuleType, *rows: Shaped[AnyArray, "*row"]) -> Shaped[AnyArray, "rows *row"]:
    return rows[0][None] if len(rows) == 1 else xp.stack(rows)


def scanned(
    step: Callable[[Tree, Any], tuple[Tree, object]], carry: Tree, inputs: object
) -> tuple[Tree, Any]:
    """Use `lax.scan` if any value is traced, and otherwise `in_a_loop`, which compiles nothing."""
    return (jax.lax.scan if is_traced((carry, inputs)) else in_a_loop)(step, carry, inputs)
