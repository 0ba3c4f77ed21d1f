"""What is known of a value while JAX may be transforming it."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import JaxprEqn
from numpy.typing import NDArray

AnyArray: TypeAlias = Any
"""A NumPy or a JAX array."""

Tree = TypeVar("Tree")

_CONTINUOUS = "trefftz_jax_continuous"


def compiling() -> bool:
    """Whether this is being traced by `jit` or `scan`, even if every argument is a constant."""
    # Outside a trace, naming a value does nothing, and so compiles nothing.
    return isinstance(checkpoint_name(np.float32(0), "probe"), jax.core.Tracer)


def eagerly() -> AbstractContextManager:
    """Compute with constants at once, even while compiling. JAX's own context would compile anew."""
    return jax.ensure_compile_time_eval() if compiling() else nullcontext()


@contextmanager
def continuous() -> Iterator[None]:
    """What is traced in this context has no jump, although it compares coordinates to find their cells."""
    with jax.named_scope(_CONTINUOUS):
        yield


def is_continuous(equation: JaxprEqn) -> bool:
    """Whether it was traced in the context `continuous`."""
    return _CONTINUOUS in str(equation.source_info.name_stack)


def untransformed(function: Callable[[], Tree]) -> Tree:
    """Call it in a thread of its own, which is outside any transformation that the caller is under."""
    with ThreadPoolExecutor(1) as outside:
        return outside.submit(function).result()


def is_traced(tree: object) -> bool:
    """Whether any leaf is being transformed by JAX."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: object) -> Any:
    """NumPy if no leaf belongs to JAX, so that constants stay concrete even inside a trace."""
    if all(type(tree) is np.ndarray for tree in trees):
        return np  # A march on the host asks this for every operation.
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def staged(tree: Tree) -> Tree:
    """While compiling, hide constants from XLA, which folds what follows from them very slowly."""
    return jax.lax.optimization_barrier(tree) if compiling() else tree


def held_fixed(tree: Tree) -> Tree:
    """Without derivatives. Unlike `stop_gradient`, this leaves concrete arrays as they are."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if isinstance(a, jax.core.Tracer) else a, tree)


def concrete(value: AnyArray) -> NDArray | None:
    """The numbers behind `value`, seen through `grad`, `jvp` and `vmap`; None under `jit`.

    Under `vmap` the batch axes come first, so use the result for bounds and checks only.
    """
    if isinstance(value, jax.core.Tracer):
        value = jax.lax.stop_gradient(value)
    if not isinstance(value, jax.core.Tracer):
        return np.asarray(value)
    batch = None if compiling() else _batch_behind(value)
    return None if batch is None else concrete(batch)


def as_known(tree: Tree) -> Tree:
    """With each leaf's `concrete` numbers in its place, unless it is traced by `jit` or batched by `vmap`."""

    def known(leaf: AnyArray) -> AnyArray:
        value = concrete(leaf)
        return value if value is not None and value.shape == np.shape(leaf) else leaf

    return jax.tree.map(known, tree)


def typical(value: AnyArray) -> NDArray | None:
    """Like `concrete`, but of the shape of `value`: under `vmap`, the batch's largest member."""
    known = concrete(value)
    if known is None or known.shape == np.shape(value):
        return known
    members = known.reshape(-1, *np.shape(value))
    return np.asarray(max(members, key=lambda member: abs(member).sum()))


def _batch_behind(value: jax.Array) -> AnyArray | None:
    """All members of the innermost `vmap` over `value`. A batching rule is the public way to see them."""
    seen = []

    @jax.custom_batching.custom_vmap
    def look(_: jax.Array) -> NDArray:
        return np.zeros(())

    @look.def_vmap
    def look_at_all(size: int, batched: list[bool], members: jax.Array) -> tuple[NDArray, bool]:
        seen.append(members)
        return np.zeros(()), False

    look(value)
    return seen[0] if seen else None
