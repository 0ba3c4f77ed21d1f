"""Containers that carry NumPy objects and users' objects into and out of `jit`."""

import hashlib
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import NDArray

from .values import Tree, typical


class Static:
    """A host object that is hashed and compared by its content, so that `jit` may hold it as static."""

    _parts: tuple = ()

    def identify(self, *parts: object) -> None:
        """Record what determines the object: arrays, and values whose `repr` shows their whole content."""
        self._parts = parts

    def _content(self) -> Iterable[object]:
        """The values that determine the object. A frozen class overrides this in place of `identify`."""
        return self._parts

    @cached_property
    def digest(self) -> bytes:
        """A hash of the content."""
        state = hashlib.sha256()
        for item in self._content():
            if isinstance(item, np.ndarray):
                state.update(f"{item.dtype}{item.shape}".encode() + item.tobytes())
            else:
                state.update(repr(item).encode())
        return state.digest()

    def __hash__(self) -> int:
        return int.from_bytes(self.digest[:7])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and type(other) is type(self) and self.digest == other.digest


class Module(eqx.Module):
    """An Equinox module whose methods are bound in the ordinary way.

    Equinox walks through the whole module each time a method is looked up, which is slow.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__


class Held(Module):
    """Any pytree, split so that only its arrays and floats are leaves.

    `equinox.partition` does the same, but fails under `jit` on a user's object that has no hash.
    """

    leaves: list
    rest: tuple = eqx.field(static=True)

    def __init__(self, tree: object) -> None:
        leaves, structure = jax.tree.flatten(tree)
        dynamic = [eqx.is_array(leaf) or isinstance(leaf, float | complex) for leaf in leaves]
        self.leaves = [leaf if keep else None for leaf, keep in zip(leaves, dynamic)]
        self.rest = structure, tuple(None if keep else _hashable(leaf) for leaf, keep in zip(leaves, dynamic))

    @property
    def value(self) -> Any:
        """The original pytree, put together again."""
        structure, rest = self.rest
        rest = [item.value if isinstance(item, ByIdentity) else item for item in rest]
        return jax.tree.unflatten(structure, [a if b is None else b for a, b in zip(self.leaves, rest)])


class ByIdentity:
    """A wrapper that hashes and compares any object by its identity."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def _hashable(leaf: object) -> Hashable:
    try:
        hash(leaf)
    except TypeError:
        return ByIdentity(leaf)
    return leaf


class NominalValues:
    """The values that a pytree's leaves had when it was built.

    Array shapes, such as quadrature orders, are chosen from these when the leaves are traced. All instances
    compare equal, so new values never cause a recompilation. If the new values need larger shapes, a flag of
    `Status` reports it.
    """

    def __init__(self, tree: object = ()) -> None:
        self.leaves = [typical(leaf) for leaf in jax.tree.leaves(tree)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NominalValues)

    def __hash__(self) -> int:
        return 0

    def restore(self, tree: Tree) -> Tree:
        """`tree` with NumPy leaves: their present values where known, and otherwise the remembered ones.

        A leaf that has never been concrete stays traced.
        """
        leaves, structure = jax.tree.flatten(tree)
        remembered = self.leaves if len(self.leaves) == len(leaves) else [None] * len(leaves)

        def best(leaf: Any, old: NDArray | None) -> object:
            value = typical(leaf) if isinstance(leaf, jax.Array) else leaf
            if value is not None:
                return value
            return old if old is not None and old.shape == leaf.shape else leaf

        return jax.tree.unflatten(structure, map(best, leaves, remembered))


def replaced(module: Tree, **fields: object) -> Tree:
    """A copy of a module with some fields replaced. Its constructor, and so its checks, are not run."""
    new = object.__new__(type(module))
    new.__dict__.update(module.__dict__ | fields)
    return new


def on_host(tree: Tree) -> Tree:
    """The tree with its concrete JAX arrays converted to NumPy.

    JAX would compile a small program for each operation on them.
    """

    def fetch(leaf: object) -> object:
        if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
            return leaf
        if leaf.is_fully_addressable or leaf.is_fully_replicated:
            return np.asarray(leaf)
        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(fetch, tree)
