"""Users' functions, held so that they can cross `jit`, and called so that a new one compiles nothing."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from math import prod
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .._tracing import (
    AnyArray,
    Held,
    Module,
    compiling,
    concrete,
    in_blocks,
    is_traced,
    namespace,
    on_host,
    program,
    replaced,
    staged,
    typical,
)
from .._tracing.arguments import number
from .._tracing.values import Tree
from . import elementwise, features, untraceable
from .recipe import POINTS, Followed, Found, Recipe
from .sampled import Sampled
from .switching import SwitchingFunctions, switching_functions

# Outside `jit`, a function whose operations are all elementwise runs in NumPy, on blocks of about this many
# points, which stay in cache.
_NUMPY_BLOCK = 2**15
# Any other runs in JAX, one operation at a time, on blocks of this many points. JAX compiles each operation
# once for that size, whatever function it stands in.
_BLOCK = 2**13
# A function of time is sampled far more often. With so many operations, compiling it whole is sooner done.
_LONG = 40
# But not if it makes arrays of this size for a few points. One that calls a solution does, and compiled it
# would march to each point's time apart, although the points mostly share one.
_HEAVY = 2**12


class MissingFunction(RuntimeError):
    """A loaded problem has called one of the functions that its file could not hold."""


class StandIn:
    """A NumPy function that shows a search more than the `original` does, but has that one's breaks too."""

    def __init__(self, evaluate: Callable[..., NDArray], original: Any) -> None:
        self.evaluate = evaluate
        self.original = original

    def __call__(self, *coordinates: AnyArray) -> NDArray:
        return self.evaluate(*map(np.asarray, coordinates))

    @property
    def functions(self) -> list["Function"]:
        """Those that the `original` is made of."""
        leaves = jax.tree.leaves(self.original, lambda node: isinstance(node, Function))
        return [leaf for leaf in leaves if isinstance(leaf, Function)]


class Function(Module):
    """An elementwise function of the coordinates (and perhaps time), or a constant in its place.

    Attributes:
        held: The function or constant. One that uses NumPy is a copy, which later assignments do not reach.
        captured: The traced values that it closes over. As leaves they show that it is being transformed;
            once they are replaced by numbers, it gives numbers too.
        uses_numpy: Whether JAX cannot trace it.
        arguments, name: A letter for each argument, as in "xyt", and what the user calls the function.
        recipe: What it computed when it was built, unless it uses NumPy. Compiled code is keyed by this.
    """

    held: Held
    captured: list
    uses_numpy: bool = eqx.field(static=True)
    arguments: str = eqx.field(static=True)
    name: str = eqx.field(static=True)
    recipe: Recipe | None = eqx.field(static=True)

    def __init__(self, f: Any, arguments: str, name: str) -> None:
        is_new = not isinstance(f, Function)
        if not is_new:
            f = f.as_built().held.value
        self.held = Held(f if callable(f) else number(f, f"{name}, if it is not a function,"))
        self.captured = []
        self.uses_numpy = False
        self.arguments = arguments
        self.name = name
        self.recipe = None
        if not callable(f):
            return
        try:
            self.recipe, self.captured = Recipe.of(self.held, len(arguments))
            shape = self.recipe.shape
        except (TypeError, IndexError, AttributeError, ValueError) as error:
            self.uses_numpy = True
            shape = untraceable.result_shape(f, len(arguments), self._call, error)
            if is_new:
                self.held = untraceable.snapshot(self.held)
        if shape not in ((), (POINTS,)):
            raise ValueError(
                f"{self._call} returned shape {shape} for arrays of shape (3,). It must work elementwise."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Plain `pickle` would look a function up by its name, and so refuse a copy."""
        return self.__dict__ | ({"held": cloudpickle.dumps(self.held)} if self.uses_numpy else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(
            state | ({"held": cloudpickle.loads(state["held"])} if state["uses_numpy"] else {})
        )

    @classmethod
    def perhaps_of_time(cls, f: Any, dim: int, name: str) -> "Function":
        """A function of `dim` coordinates, and of time too if it cannot be called without."""
        coordinates = "xyz"[:dim]
        if isinstance(f, Function):
            return cls(f, coordinates + "t" * f.is_timed, name)
        if not _accepts(f, dim):
            return cls(f, coordinates + "t" * _accepts(f, dim + 1), name)
        try:
            return cls(f, coordinates, name)
        except TypeError:
            # Only a call shows how many arguments f(*x) needs.
            if _accepts(f, dim + 2):
                with suppress(TypeError):
                    return cls(f, coordinates + "t", name)
            raise

    @property
    def is_timed(self) -> bool:
        return self.arguments.endswith("t")

    @property
    def _parameters(self) -> list:
        """The arrays and floats that the function holds as a pytree."""
        return jax.tree.leaves(self.held)

    @property
    def _call(self) -> str:
        return f"{self.name}({', '.join(self.arguments)})"

    def as_built(self) -> "Function":
        """This function, or its recipe if a variable that it reads has changed since it was built."""
        arity = len(self.arguments)
        parameters = self._parameters
        if self.recipe is None or self.captured or not self.recipe.takes(parameters, arity):
            return self
        if isinstance(self.held.value, Followed):
            return self
        with suppress(TypeError, IndexError, AttributeError, ValueError, NameError):
            if Recipe.of(self.held, arity)[0] == self.recipe:
                return self
        return replaced(self, held=Held(Followed(parameters, self.recipe)))

    def slopes(self) -> list[Callable[..., AnyArray]]:
        """For each of its traced parameters, its derivative in a random direction, as a concrete function."""
        if self.recipe is None or not self.recipe.takes(self._parameters, len(self.arguments)):
            return []
        recipe = self.recipe
        inputs, structure = jax.tree.flatten((self._parameters, self.captured))
        values = [jnp.asarray(concrete(value)) for value in inputs]

        def slope(place: int, *x: AnyArray) -> AnyArray:
            def at(value: jax.Array) -> jax.Array:
                parameters, captured = jax.tree.unflatten(
                    structure, [*values[:place], value, *values[place + 1 :]]
                )
                return recipe(parameters, captured, x)

            direction = np.random.default_rng(place).uniform(0.5, 1.5, values[place].shape)
            return jax.jvp(at, (values[place],), (jnp.asarray(direction, values[place].dtype),))[1]

        moving = [is_traced(value) and jnp.issubdtype(value.dtype, jnp.inexact) for value in inputs]
        return [partial(slope, place) for place, moves in enumerate(moving) if moves]

    def switching(self) -> tuple[SwitchingFunctions, list] | None:
        """Its switching functions and their inputs, unless it has none or JAX cannot trace it."""
        recipe, captured, parameters = self.recipe, self.captured, self._parameters
        if recipe is None:
            return None
        if not recipe.takes(parameters, len(self.arguments)):
            recipe, captured = Recipe.of(self.held, len(self.arguments))
        found = switching_functions(recipe, len(self.arguments))
        return (found, [*recipe.constants(captured), *parameters]) if len(found) else None

    @property
    def is_constant(self) -> bool:
        return not callable(self.held.value)

    def __call__(self, *arguments: AnyArray) -> AnyArray:
        """The values, broadcast like the arguments. They are NumPy's unless something is traced."""
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        if self.is_constant:
            return namespace(self.held).broadcast_to(self.held.value, shape)
        values: AnyArray
        if any(map(np.iscomplexobj, arguments)):
            values = self._continued(arguments, shape)
        elif compiling() or is_traced((self, arguments)):
            values = self._traced([jnp.broadcast_to(a, shape).ravel() for a in arguments])
        elif self._runs_in_numpy:
            values = self._in_numpy(arguments, shape)
        else:
            values = self._concrete([np.broadcast_to(a, shape).astype(float).ravel() for a in arguments])
        return values.reshape(shape) * 1.0

    def at(self, points: AnyArray, *time: AnyArray) -> AnyArray:
        """The same, for points (…, d) whose last axis holds the coordinates."""
        return self(*(points[..., axis] for axis in range(points.shape[-1])), *time)

    def through(self, points: AnyArray, times: AnyArray) -> AnyArray:
        """The values (…times, …points) at every one of the `times`, and of the points (…, d)."""
        shape = *np.shape(times), *points.shape[:-1]
        if not self.is_timed:
            values = self.at(points)
            return namespace(values).broadcast_to(values, shape)
        points = points.reshape(-1, points.shape[-1])
        times = namespace(times).ravel(times)
        if self.uses_numpy or self.is_constant or not (compiling() or is_traced((self, points, times))):
            return self.at(points, times[:, None]).reshape(shape)

        # Nested `vmap`s compute once what depends on x alone or on t alone.
        def at(t: jax.Array) -> jax.Array:
            return jax.vmap(lambda x: self._traced([*x[:, None], t[None]]))(points)

        return jax.vmap(at)(times).reshape(shape) * 1.0

    def on_lattice(self, lines: Sequence[AnyArray], times: AnyArray) -> AnyArray:
        """The values (times, x, y, …) at every combination of one of the `times` and a point of each line.

        An axis may have the length 1 if the function is sure not to depend on that argument.
        """
        axes = [times if self.is_timed else np.zeros(1), *lines]

        def crossed(axes: list[AnyArray]) -> list[AnyArray]:
            t, *x = (
                axis.reshape([-1 if i == j else 1 for i in range(len(axes))]) for j, axis in enumerate(axes)
            )
            return [*x, *[t] * self.is_timed]

        if self.is_constant:
            return self(*crossed([axis[:1] for axis in axes]))
        if isinstance(table := self.held.value, Sampled) and len(lines) > 1:
            table, own = staged(on_host((table, [*lines, *[times] * self.is_timed])))
            values = table.on_lattice(own) * 1.0
            return namespace(values).moveaxis(values, -1, 0) if self.is_timed else values[None]
        if not (compiling() or is_traced((self, axes))) and self._runs_in_numpy:
            assert self.recipe is not None
            glimpse = self.recipe.in_numpy(
                self._parameters, self.captured, crossed([axis[:2] for axis in axes])
            )
            used = np.broadcast_shapes(glimpse.shape, (1,) * len(axes))
            axes = [axis if count > 1 else axis[:1] for axis, count in zip(axes, used)]
        if self.uses_numpy or not (compiling() or is_traced((self, axes))):
            return self(*crossed(axes))

        def at(t: jax.Array, *x: jax.Array) -> jax.Array:
            return self._traced([value[None] for value in (*x, *[t] * self.is_timed)])[0]

        # Nested `vmap`s compute once what depends on one coordinate alone.
        mapped: Callable = at
        for j in reversed(range(len(axes))):
            mapped = jax.vmap(mapped, [0 if i == j else None for i in range(len(axes))])
        return mapped(*staged(axes)) * 1.0

    def differences(self, *arguments: NDArray) -> list[NDArray]:
        """See `features.differences`. There are none unless it is made of elementwise operations."""
        if isinstance(stand_in := self.held.value, StandIn):
            found = []
            for own in stand_in.functions:
                found += own.differences(*arguments, *[np.zeros(())] * (own.is_timed > self.is_timed))
            return found
        return self._examined(features.differences, *arguments) if self._runs_in_numpy else []

    def table_rows(self, x: NDArray) -> NDArray:
        """See `features.table_rows`. They are known only for a static formula on a line."""
        if isinstance(stand_in := self.held.value, StandIn):
            return np.concatenate([np.zeros(0), *(own.table_rows(x) for own in stand_in.functions)])
        is_known = self.arguments == "x" and self._runs_in_numpy
        return self._examined(features.table_rows, x) if is_known else np.zeros(0)

    def may_hide_features(self, x: NDArray) -> NDArray:
        """See `features.may_hide_features`. Unless it is a static formula on a line, it may anywhere."""
        if isinstance(stand_in := self.held.value, StandIn):
            return np.any([own.may_hide_features(x) for own in stand_in.functions], axis=0)
        if self.is_constant or self.arguments != "x" or not self._runs_in_numpy:
            return np.full(len(x), not self.is_constant)
        return self._examined(features.may_hide_features, x)

    def _examined(self, by: Callable[..., Found], *arguments: NDArray) -> Found:
        assert self.recipe is not None
        return self.recipe.examined(by, self._parameters, self.captured, arguments)

    @property
    def _runs_in_numpy(self) -> bool:
        recipe = self.recipe
        if recipe is None or not recipe.is_elementwise:
            return False
        return recipe.takes(self._parameters, len(self.arguments))

    def _in_numpy(self, arguments: Sequence[AnyArray], shape: tuple[int, ...]) -> NDArray:
        assert self.recipe is not None
        parameters = self._parameters
        if prod(shape) <= _NUMPY_BLOCK:
            return np.broadcast_to(self.recipe.in_numpy(parameters, self.captured, arguments), shape)
        # The blocks are cut from the longest axis, which only some of the arguments have.
        axis = int(np.argmax(shape))
        full = [np.reshape(a, (1,) * (len(shape) - np.ndim(a)) + np.shape(a)) for a in arguments]
        rows = max(1, _NUMPY_BLOCK * shape[axis] // prod(shape))
        values = np.empty(shape, self.recipe.dtype)
        for start in range(0, shape[axis], rows):
            block = (slice(None),) * axis + (slice(start, start + rows),)
            values[block] = self.recipe.in_numpy(
                parameters, self.captured, [a[block] if a.shape[axis] > 1 else a for a in full]
            )
        return values

    def _continued(self, arguments: Sequence[AnyArray], shape: tuple[int, ...]) -> AnyArray:
        """At complex coordinates. Whether that is its analytic continuation is for the caller to check."""
        xp = namespace(self, arguments)
        flat = [xp.broadcast_to(a, shape).ravel() for a in arguments]
        if self._runs_in_numpy:
            assert self.recipe is not None
            inputs = self.recipe.constants(self.captured), [*self._parameters, *flat]
            with np.errstate(all="ignore"):
                (values,) = elementwise.continued(self.recipe.jaxpr, *inputs)
            return namespace(values, flat).broadcast_to(values, flat[0].shape) + 0j
        if compiling() or is_traced((self, arguments)):
            return self._traced(flat) + 0j
        return untraceable.in_numpy(self.held.value, flat, self._call) + 0j

    def _traced(self, arguments: list[jax.Array]) -> jax.Array:
        if self.uses_numpy:
            return untraceable.by_callback(self.held, arguments, self._call)
        f = jax.tree.map(jnp.asarray, self.held).value
        return jnp.broadcast_to(jnp.asarray(f(*arguments)), arguments[0].shape)

    def _concrete(self, arguments: list[NDArray]) -> NDArray:
        if self.uses_numpy or not arguments[0].size:
            return untraceable.in_numpy(self.held.value, arguments, self._call)
        f = jax.device_put(self.held).value
        parameters = self._parameters
        recipe = self.recipe
        is_long = recipe is not None and recipe.operations > _LONG and recipe.largest < _HEAVY
        if (
            recipe
            and is_long
            and self.is_timed
            and not self.captured
            and recipe.takes(parameters, len(arguments))
        ):
            f = partial(_compiled, Followed(parameters, recipe), quick=True)

        def on_block(*x: NDArray) -> NDArray:
            return np.broadcast_to(typical(jnp.asarray(f(*jax.device_put(x)))), _BLOCK)  # type: ignore[arg-type]

        return in_blocks(on_block, tuple(arguments), _BLOCK, fill=True)


@program()
def _compiled(function: Followed, *arguments: jax.Array) -> jax.Array:
    return function(*arguments)


def as_built(tree: Tree) -> Tree:
    """With every function in it as it was built. An earlier solution is left as it is."""

    def stops(node: object) -> bool:
        return isinstance(node, Function) or hasattr(type(node), "final_values_at")

    functions = [node for node in jax.tree.leaves(tree, stops) if isinstance(node, Function)]
    built = {id(function): function.as_built() for function in functions}
    if all(built[id(function)] is function for function in functions):
        return tree
    return jax.tree.map(lambda node: built.get(id(node), node), tree, is_leaf=stops)


def _accepts(f: Callable, count: int) -> bool:
    """Whether its signature allows so many arguments. One that cannot be read allows any number."""
    try:
        inspect.signature(f).bind(*range(count))
    except ValueError:
        return True
    except TypeError:
        return False
    return True
