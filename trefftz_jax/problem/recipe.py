"""What a traceable function computed when it was handed over, whatever its globals have become since."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from numpy.typing import NDArray

from .._tracing import Held, is_traced, padded
from . import elementwise

POINTS = 3
"""The length of the arrays that a function is traced with."""

Found = TypeVar("Found")


class Recipe:
    """A function's jaxpr. Recipes that compute the same are equal, so compiled code may hold one.

    Attributes:
        jaxpr: It takes the function's parameters, and then the coordinates. It is None after unpickling.
        shape, dtype: Those of its result.
        operations: How many it has.
        largest: The size of the largest array that they make.
        is_elementwise: Whether it can run `in_numpy`.
    """

    def __init__(self, traced: Any, arity: int) -> None:
        self.shape = traced.out_avals[0].shape
        self.dtype = traced.out_avals[0].dtype
        self.operations = len(traced.jaxpr.eqns)
        results = (variable.aval for equation in traced.jaxpr.eqns for variable in equation.outvars)
        self.largest = max((result.size for result in results), default=0)
        self.is_elementwise = elementwise.is_elementwise(traced.jaxpr, POINTS, arity)
        self.jaxpr = traced.jaxpr
        self._constants = [None if is_traced(constant) else _kept(constant) for constant in traced.consts]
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
        """The recipe, and the traced values that the function closes over."""
        shapes = [jax.ShapeDtypeStruct((POINTS,), jnp.result_type(float))] * arity
        traced = jax.make_jaxpr(lambda held, *x: jnp.asarray(held.value(*x)))(held, *shapes)
        return cls(traced, arity), [constant for constant in traced.consts if is_traced(constant)]

    def takes(self, parameters: list, arity: int) -> bool:
        """Whether it was traced with parameters of these shapes and types, and in this precision."""
        if self.jaxpr is None:
            return False
        given = [(np.shape(p), jnp.result_type(p)) for p in parameters]
        given += [((POINTS,), jnp.result_type(float))] * arity
        return given == [(variable.aval.shape, variable.aval.dtype) for variable in self.jaxpr.invars]

    def __call__(self, parameters: list, captured: list, x: Sequence[Any]) -> jax.Array:
        """The values at coordinates x, for the function's own leaves and the values that it has captured."""
        constants = self.constants(captured)

        def at(*points: jax.Array) -> jax.Array:
            return jnp.broadcast_to(
                jax.core.eval_jaxpr(self.jaxpr, constants, *parameters, *points)[0], POINTS
            )

        if all(np.shape(a) == (POINTS,) for a in x):
            # A function that calls this one is being traced, and stays elementwise if this one is.
            return at(*(a * 1.0 for a in x))
        x = jnp.broadcast_arrays(*x)
        rows = [padded(a.ravel() * 1.0, a.size + -a.size % POINTS).reshape(-1, POINTS) for a in x]
        return jax.vmap(at)(*rows).ravel()[: x[0].size].reshape(x[0].shape)

    def in_numpy(self, parameters: list, captured: list, x: Sequence[NDArray]) -> NDArray:
        """The same for concrete values. The result has only those axes of x that it depends on."""
        return self.examined(elementwise.evaluate, parameters, captured, x)[0]

    def examined(
        self, by: Callable[..., Found], parameters: list, captured: list, x: Sequence[NDArray]
    ) -> Found:
        """What one of the functions of `elementwise` finds in the jaxpr, at concrete coordinates."""
        with np.errstate(all="ignore"):
            return by(self.jaxpr, self.constants(captured), [*parameters, *x])

    def constants(self, captured: list) -> list:
        """Those of the jaxpr, with the `captured` values in the place of the traced ones."""
        unused = iter(captured)
        return [next(unused) if constant is None else constant for constant in self._constants]

    def __getstate__(self) -> dict[str, Any]:
        """A jaxpr cannot be pickled. In another process, the function has only that one's globals anyway."""
        return self.__dict__ | {"jaxpr": None, "_constants": []}

    def __deepcopy__(self, memo: dict) -> "Recipe":
        return self

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and other._digest == self._digest


def _kept(constant: Any) -> Any:
    """NumPy's arrays can be changed in place, so they are copied."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)


def _constants_in(item: Any) -> Iterator[Any]:
    """All that a jaxpr holds, also in the functions that it calls. Its text does not show their values."""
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


class Followed(eqx.Module):
    """A recipe as a function of the coordinates."""

    parameters: list
    recipe: Recipe = eqx.field(static=True)

    def __call__(self, *x: Any) -> jax.Array:
        return self.recipe(self.parameters, [], x)
