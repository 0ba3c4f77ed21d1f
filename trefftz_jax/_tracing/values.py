"""Find out what is known about a value while JAX may be transforming it."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import JaxprEqn
from jaxtyping import Float
from numpy.typing import NDArray

AnyArray: TypeAlias = Any
"""A NumPy or a JAX array."""

Tree = TypeVar("Tree")

_CONTINUOUS = "trefftz_jax_continuous"


def compiling() -> bool:
    """Whether the calling code is being traced by `jit` or `scan`, even if all its values are constants."""
    # Outside a trace, `checkpoint_name` returns its argument, so this test compiles nothing.
    return isinstance(checkpoint_name(0.0, "probe"), jax.core.Tracer)


def eagerly() -> AbstractContextManager:
    """A context in which operations on constants are computed at once, even under `jit`.

    Outside `jit` it does nothing, because JAX's own context would then cause needless recompilations.
    """
    return jax.ensure_compile_time_eval() if compiling() else nullcontext()


@contextmanager
def continuous() -> Iterator[None]:
    """A context that marks the operations traced in it as continuous in the coordinates.

    Evaluating a solution or a table compares coordinates to find their cells. Without this mark, the search
    for a formula's jumps would take each such comparison for a jump.
    """
    with jax.named_scope(_CONTINUOUS):
        yield


def is_continuous(equation: JaxprEqn) -> bool:
    """Whether an operation of a jaxpr was traced in the context `continuous`."""
    return _CONTINUOUS in str(equation.source_info.name_stack)


def untransformed(function: Callable[[], Tree]) -> Tree:
    """Call a function outside any JAX transformation that the caller is under, by using another thread."""
    with ThreadPoolExecutor(1) as outside:
        return outside.submit(function).result()


def is_traced(tree: object) -> bool:
    """Whether any leaf is being transformed by JAX."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: object) -> ModuleType:
    """The array module to compute with: `jax.numpy` if any leaf belongs to JAX, and otherwise NumPy.

    This way, constants stay concrete even inside a trace.
    """
    if all(type(tree) is np.ndarray for tree in trees):
        return np  # A shortcut, since a march in NumPy calls this for every operation.
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def staged(tree: Tree) -> Tree:
    """Under `jit`, hide constants from XLA.

    Its constant folding of large arrays is very slow. And if a loop runs over constants, XLA for GPUs tries
    to compute every index in it ahead of time, and fails on those from `searchsorted`. That is a known fault:
    https://github.com/openxla/xla/issues/49299.
    """
    return jax.lax.optimization_barrier(tree) if compiling() else tree


def held_fixed(tree: Tree) -> Tree:
    """Like `stop_gradient`, but concrete arrays are left as they are and not converted to JAX."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if isinstance(a, jax.core.Tracer) else a, tree)


def concrete(value: AnyArray) -> NDArray | None:
    """The numbers behind `value`, also under `grad`, `jvp` and `vmap`; None under `jit`.

    Under `vmap` the batch axes come first, so use the result for bounds and checks only.
    """
    if isinstance(value, jax.core.Tracer):
        value = jax.lax.stop_gradient(value)
    if not isinstance(value, jax.core.Tracer):
        return np.asarray(value)
    batch = None if compiling() else _batch_behind(value)
    return None if batch is None else concrete(batch)


def as_known(tree: Tree) -> Tree:
    """Replace each leaf by its `concrete` numbers, unless it is traced by `jit` or batched by `vmap`."""

    def known(leaf: AnyArray) -> AnyArray:
        value = concrete(leaf)
        return value if value is not None and value.shape == np.shape(leaf) else leaf

    return jax.tree.map(known, tree)


def typical(value: AnyArray) -> NDArray | None:
    """Like `concrete`, but with the shape of `value`. Under `vmap` it is the batch's largest member."""
    known = concrete(value)
    if known is None or known.shape == np.shape(value):
        return known
    members = known.reshape(-1, *np.shape(value))
    return np.asarray(max(members, key=lambda member: abs(member).sum()))


def _batch_behind(value: jax.Array) -> AnyArray | None:
    """The whole batch of the innermost `vmap` over `value`, or None if there is none.

    A custom batching rule is the only public way to see it.
    """
    seen = []

    @jax.custom_batching.custom_vmap
    def look(_: jax.Array) -> Float[NDArray, ""]:
        return np.zeros(())

    @look.def_vmap
    def look_at_all(size: int, batched: list[bool], members: jax.Array) -> tuple[Float[NDArray, ""], bool]:
        seen.append(members)
        return np.zeros(()), False

    look(value)
    return seen[0] if seen else None
