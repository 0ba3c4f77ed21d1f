"""The jaxpr of a user's function, recorded when the problem is built.

It fixes what the function computes, even if a global variable that the function reads changes later.
"""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, Float, Shaped

from .._tracing import AnyArray, Held, is_traced, padded
from . import elementwise
from .aliases import Coordinate
from .jaxprs import POINTS


class Recipe:
    """A function's jaxpr with its constants.

    Recipes that compute the same thing are equal, so one can be a static argument of compiled code.

    Attributes:
        jaxpr: It takes the function's parameters, and then the coordinates. It is None after unpickling.
        shape, dtype: The shape and the type of its result.
        operations: The number of its operations.
        largest: The size of the largest array that any of them makes.
        is_elementwise: Whether `elementwise` can run it.
    """

    def __init__(self, traced: Any, arity: int) -> None:
        self.shape = traced.out_avals[0].shape
        self.dtype = traced.out_avals[0].dtype
        self.operations = len(traced.jaxpr.eqns)
        results = (variable.aval for equation in traced.jaxpr.eqns for variable in equation.outvars)
        self.largest = max((result.size for result in results), default=0)
        self.is_elementwise = elementwise.is_elementwise(traced.jaxpr, arity)
        self.jaxpr = traced.jaxpr
        self._constants = [
            None if is_traced(constant) else _frozen_copy(constant) for constant in traced.consts
        ]
        self._digest: object = object()
        constants = list(_constants_in(traced))
        if not is_traced(constants):
            digest = hashlib.blake2b(str(traced.jaxpr).encode())
            for constant in constants:
                is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
                digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
            self._digest = digest.digest()

    @classmethod
    def of(cls, held: Held, arity: int) -> tuple["Recipe", list]:
        """Trace a function of `arity` arguments. Returns the recipe, and the traced values it closes over."""
        shapes = [jax.ShapeDtypeStruct((POINTS,), jnp.result_type(float))] * arity
        traced = jax.make_jaxpr(lambda held, *x: jnp.asarray(held.value(*x)))(held, *shapes)
        return cls(traced, arity), [constant for constant in traced.consts if is_traced(constant)]

    def takes(self, parameters: list, arity: int) -> bool:
        """Whether it was traced with parameters of these shapes and types, and in the present precision."""
        if self.jaxpr is None:
            return False
        given = [(np.shape(p), jnp.result_type(p)) for p in parameters]
        given += [((POINTS,), jax.dtypes.canonicalize_dtype(float))] * arity
        return given == [(variable.aval.shape, variable.aval.dtype) for variable in self.jaxpr.invars]

    def __call__(self, parameters: list, captured: list, x: Sequence[Coordinate]) -> Shaped[Array, "*batch"]:
        """The values at coordinates x, given the function's own leaves and the values that it closes over."""
        constants = self.constants(captured)

        def at(*points: Float[Array, " points"]) -> Shaped[Array, " points"]:
            return jnp.broadcast_to(
                jax.core.eval_jaxpr(self.jaxpr, constants, *parameters, *points)[0], POINTS
            )

        if all(np.shape(a) == (POINTS,) for a in x):
            # Another function that calls this one is being traced. Without a `vmap`, its jaxpr stays
            # elementwise if this one is.
            return at(*(a * 1.0 for a in x))
        x = jnp.broadcast_arrays(*x)
        rows = [padded(a.ravel() * 1.0, a.size + -a.size % POINTS).reshape(-1, POINTS) for a in x]
        return jax.vmap(at)(*rows).ravel()[: x[0].size].reshape(x[0].shape)

    def constants(self, captured: list) -> list:
        """The jaxpr's constants, with the `captured` values in place of those that were traced."""
        unused = iter(captured)
        return [next(unused) if constant is None else constant for constant in self._constants]

    def __getstate__(self) -> dict[str, object]:
        """Drop the jaxpr, which cannot be pickled. The function itself then serves in its place."""
        return self.__dict__ | {"jaxpr": None, "_constants": []}

    def __deepcopy__(self, memo: dict) -> "Recipe":
        return self

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and other._digest == self._digest


def _frozen_copy(constant: AnyArray) -> AnyArray:
    """Copy a NumPy array, since its owner may change it in place. JAX arrays are immutable."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)


def _constants_in(item: object) -> Iterator[AnyArray]:
    """All constants of a jaxpr and of those that it calls. Its printed text does not show their values."""
    if isinstance(item, ClosedJaxpr):
        yield from item.consts
        item = item.jaxpr
    if isinstance(item, Jaxpr):
        for equation in item.eqns:
            yield from _constants_in([*equation.invars, *equation.params.values()])
        yield from _constants_in(item.outvars)
    elif isinstance(item, Literal):
        yield item.val
    elif isinstance(item, tuple | list):
        for part in item:
            yield from _constants_in(part)


class RecipeFunction(eqx.Module):
    """A recipe with its parameters, which can be called in place of the user's function."""

    parameters: list
    recipe: Recipe = eqx.field(static=True)

    def __call__(self, *x: Coordinate) -> Shaped[Array, "*batch"]:
        return self.recipe(self.parameters, [], x)
