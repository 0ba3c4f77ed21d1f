"""Tools for values that JAX may be tracing: inspecting them, holding them, and compiling functions of them.

The library runs in one of two ways. Under `jit`, everything is traced into the caller's program. On concrete
values, geometry and bookkeeping run in NumPy, and only the heavy steps are compiled, each as a `program` on
arrays of rounded sizes. The same source serves both, through `namespace` and `in_blocks`.

A value is *concrete* if it is an ordinary array, and *traced* if it stands for one under `jit`, `grad` or
`vmap`. Work is done *on the host* if it runs in NumPy.
"""

from .holding import Held, Module, NominalValues, Static, on_host, replaced
from .indexing import classify, grouped, listed, padded, summed, take
from .programs import (
    EXACT,
    SizeRounding,
    default_device,
    in_a_loop,
    in_blocks,
    in_full_precision,
    platform,
    program,
    scanned,
)
from .values import (
    AnyArray,
    as_known,
    compiling,
    concrete,
    continuous,
    eagerly,
    held_fixed,
    is_continuous,
    is_traced,
    namespace,
    staged,
    typical,
    untransformed,
)

__all__ = [
    "EXACT",
    "AnyArray",
    "Held",
    "Module",
    "NominalValues",
    "SizeRounding",
    "Static",
    "as_known",
    "classify",
    "compiling",
    "concrete",
    "continuous",
    "default_device",
    "eagerly",
    "grouped",
    "held_fixed",
    "in_a_loop",
    "in_blocks",
    "scanned",
    "in_full_precision",
    "is_continuous",
    "is_traced",
    "listed",
    "namespace",
    "on_host",
    "padded",
    "platform",
    "program",
    "replaced",
    "staged",
    "summed",
    "take",
    "typical",
    "untransformed",
]
