"""`Function`, the wrapper through which the library calls every function that a user gives.

It lets the function cross `jit`, and outside `jit` evaluates it in a way that needs little or no compilation.
Functions that JAX cannot trace are handled in `untraceable`.
"""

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
from jaxtyping import Array, Bool, Complex, Float, Inexact, Shaped
from numpy.typing import NDArray

from .._aliases import Lattice, Points, Times, Values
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
from .._tracing.programs import Result
from .._tracing.values import Tree
from . import elementwise, features, untraceable
from .aliases import Coefficient, Coordinate, LatticeValues
from .jaxprs import POINTS
from .recipe import Recipe, RecipeFunction
from .sampled import Sampled
from .switching import SwitchingFunctions, switching_functions

# The four sizes below are heuristics, and affect only the speed. Outside `jit`, a function whose operations
# are all elementwise runs in NumPy, on blocks of about this many points, which stay in the cache.
_NUMPY_BLOCK = 2**15
# Any other function runs in JAX, one operation at a time, on blocks of this many points. JAX compiles each
# operation once for that size, and reuses it in all functions.
_JAX_BLOCK = 2**13
# A function of time is sampled far more often, so it is compiled whole if it has more operations than this.
_MANY_OPERATIONS = 40
# It is not compiled whole if it makes an array of this size for only a few points. That is the sign of a
# function that calls a solution. Compiled, it would march to each point's time separately, although most
# points share one time.
_LARGE_INTERMEDIATE = 2**12


class MissingFunction(RuntimeError):
    """Raised when a loaded problem calls one of the user's functions, which its file could not store."""


class Surrogate:
    """A NumPy function that replaces some `original` terms while the mesh for them is chosen.

    `survey` builds one to make further features visible, such as those of a derivative of V or of V at other
    times. It keeps the `original`, so that the breaks and tables in those formulas can still be read.
    """

    def __init__(
        self, evaluate: Callable[..., Inexact[NDArray, "*batch"]], original: Coefficient | list[Coefficient]
    ) -> None:
        self.evaluate = evaluate
        self.original = original

    def __call__(self, *coordinates: Coordinate) -> Inexact[NDArray, "*batch"]:
        return self.evaluate(*map(np.asarray, coordinates))

    @property
    def functions(self) -> list["Function"]:
        """The functions that the `original` consists of."""
        leaves = jax.tree.leaves(self.original, lambda node: isinstance(node, Function))
        return [leaf for leaf in leaves if isinstance(leaf, Function)]


class Function(Module):
    """An elementwise function of the coordinates and perhaps of time, or a constant in its place.

    Attributes:
        held: The function or the constant. A function that uses NumPy is copied, so that later assignments to
            the variables that it reads do not change it.
        captured: The traced values that the function closes over. They are leaves of this pytree, so
            `is_traced` sees them, and replacing them by numbers makes the function return numbers.
        uses_numpy: Whether JAX cannot trace the function.
        arguments: A letter for each argument, as in "xyt".
        name: What error messages call the function.
        recipe: Its jaxpr from when it was built; None for a constant and for a function that uses NumPy.
            Compiled code is reused only for an equal recipe.
    """

    held: Held
    captured: list
    uses_numpy: bool = eqx.field(static=True)
    arguments: str = eqx.field(static=True)
    name: str = eqx.field(static=True)
    recipe: Recipe | None = eqx.field(static=True)

    def __init__(self, f: object, arguments: str, name: str) -> None:
        is_new = not isinstance(f, Function)
        if isinstance(f, Function):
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
        """Pickle a copied function by value. Plain `pickle` would look it up by name, and refuse the copy."""
        return self.__dict__ | ({"held": cloudpickle.dumps(self.held)} if self.uses_numpy else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(
            state | ({"held": cloudpickle.loads(state["held"])} if state["uses_numpy"] else {})
        )

    @classmethod
    def perhaps_of_time(cls, f: object, dim: int, name: str) -> "Function":
        """Wrap a constant, or a function of `dim` coordinates, and of time if it needs one more argument."""
        coordinates = "xyz"[:dim]
        if isinstance(f, Function):
            return cls(f, coordinates + "t" * f.is_timed, name)
        if not callable(f):
            return cls(f, coordinates, name)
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
        """How error messages show the function, such as "potential(x, t)"."""
        return f"{self.name}({', '.join(self.arguments)})"

    def as_built(self) -> "Function":
        """The function as it was when it was built.

        If a global or enclosed variable that it reads has changed since, the result runs its recipe instead.
        """
        arity = len(self.arguments)
        parameters = self._parameters
        if self.recipe is None or self.captured or not self.recipe.takes(parameters, arity):
            return self
        if isinstance(self.held.value, RecipeFunction):
            return self
        with suppress(TypeError, IndexError, AttributeError, ValueError, NameError):
            if Recipe.of(self.held, arity)[0] == self.recipe:
                return self
        return replaced(self, held=Held(RecipeFunction(parameters, self.recipe)))

    def slopes(self) -> list[Callable[..., Values]]:
        """For each traced parameter, the derivative in a random direction, as a concrete function of x."""
        if self.recipe is None or not self.recipe.takes(self._parameters, len(self.arguments)):
            return []
        recipe = self.recipe
        inputs, structure = jax.tree.flatten((self._parameters, self.captured))
        values = [jnp.asarray(concrete(value)) for value in inputs]

        def slope(place: int, *x: Coordinate) -> Values:
            def at(value: Inexact[Array, "*parameter"]) -> Inexact[Array, "*batch"]:
                parameters, captured = jax.tree.unflatten(
                    structure, [*values[:place], value, *values[place + 1 :]]
                )
                return recipe(parameters, captured, x)

            direction = np.random.default_rng(place).uniform(0.5, 1.5, values[place].shape)
            return jax.jvp(at, (values[place],), (jnp.asarray(direction, values[place].dtype),))[1]

        moving = [is_traced(value) and jnp.issubdtype(value.dtype, jnp.inexact) for value in inputs]
        return [partial(slope, place) for place, moves in enumerate(moving) if moves]

    def switching(self) -> tuple[SwitchingFunctions, list] | None:
        """Its switching functions and their inputs; None if it has none or JAX cannot trace it."""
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

    def __call__(self, *arguments: Inexact[AnyArray, "*#batch"]) -> Values:
        """The values, broadcast like the arguments. They are a NumPy array unless something is traced."""
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        if self.is_constant:
            return namespace(self.held).broadcast_to(self.held.value, shape)
        values: Inexact[AnyArray, "..."]
        if any(map(np.iscomplexobj, arguments)):
            values = self._continued(arguments, shape)
        elif compiling() or is_traced((self, arguments)):
            values = self._traced([jnp.broadcast_to(a, shape).ravel() for a in arguments])
        elif self._runs_in_numpy:
            values = self._in_numpy(arguments, shape)
        else:
            values = self._concrete([np.broadcast_to(a, shape).astype(float).ravel() for a in arguments])
        return values.reshape(shape) * 1.0

    def at(self, points: Float[AnyArray, "*#batch d"], *time: Coordinate) -> Values:
        """The values at points whose last axis holds the coordinates."""
        return self(*(points[..., axis] for axis in range(points.shape[-1])), *time)

    def through(self, points: Points, times: Times) -> Inexact[AnyArray, "..."]:
        """The values (…times, …points) at every combination of the `times` and the points."""
        shape = *np.shape(times), *points.shape[:-1]
        if not self.is_timed:
            values = self.at(points)
            return namespace(values).broadcast_to(values, shape)
        points = points.reshape(-1, points.shape[-1])
        times = namespace(times).ravel(times)
        if self.uses_numpy or self.is_constant or not (compiling() or is_traced((self, points, times))):
            return self.at(points, times[:, None]).reshape(shape)

        # Nested `vmap`s compute once what depends on x alone or on t alone.
        def at(t: Float[Array, ""]) -> Inexact[Array, "points 1"]:
            return jax.vmap(lambda x: self._traced([*x[:, None], t[None]]))(points)

        return jax.vmap(at)(times).reshape(shape) * 1.0

    def on_lattice(self, lines: Lattice, times: Float[AnyArray, " times"]) -> LatticeValues:
        """The values on the tensor product of the `times` and the coordinates in `lines`.

        An axis of the result may have length 1 if the function is known not to depend on that argument.
        """
        axes = [times if self.is_timed else np.zeros(1), *lines]

        def crossed(axes: list[Float[AnyArray, " _"]]) -> list[Coordinate]:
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
            (trial,) = self._examined(elementwise.evaluate, *crossed([axis[:2] for axis in axes]))
            used = np.broadcast_shapes(trial.shape, (1,) * len(axes))
            axes = [axis if count > 1 else axis[:1] for axis, count in zip(axes, used)]
        if self.uses_numpy or not (compiling() or is_traced((self, axes))):
            return self(*crossed(axes))

        def at(t: Float[Array, ""], *x: Float[Array, ""]) -> Inexact[Array, ""]:
            return self._traced([value[None] for value in (*x, *[t] * self.is_timed)])[0]

        # Nested `vmap`s compute once what depends on one coordinate alone.
        mapped: Callable = at
        for j in reversed(range(len(axes))):
            mapped = jax.vmap(mapped, [0 if i == j else None for i in range(len(axes))])
        return mapped(*staged(axes)) * 1.0

    def differences(self, *arguments: Float[NDArray, "*#batch"]) -> list[Float[NDArray, "*#batch"]]:
        """See `features.differences`. The list is empty unless all its operations are elementwise."""
        if isinstance(surrogate := self.held.value, Surrogate):
            found = []
            for own in surrogate.functions:
                found += own.differences(*arguments, *[np.zeros(())] * (own.is_timed > self.is_timed))
            return found
        return self._examined(features.differences, *arguments) if self._runs_in_numpy else []

    def table_rows(self, x: Float[NDArray, " points"]) -> Float[NDArray, " rows"]:
        """See `features.table_rows`. It finds none unless this is an elementwise function of x alone."""
        if isinstance(surrogate := self.held.value, Surrogate):
            return np.concatenate([np.zeros(0), *(own.table_rows(x) for own in surrogate.functions)])
        is_known = self.arguments == "x" and self._runs_in_numpy
        return self._examined(features.table_rows, x) if is_known else np.zeros(0)

    def may_hide_features(self, x: Float[NDArray, " points"]) -> Bool[NDArray, " points"]:
        """See `features.may_hide_features`.

        Only an elementwise function of x alone can be examined. Any other may hide a feature anywhere.
        """
        if isinstance(surrogate := self.held.value, Surrogate):
            return np.any([own.may_hide_features(x) for own in surrogate.functions], axis=0)
        if self.is_constant or self.arguments != "x" or not self._runs_in_numpy:
            return np.full(len(x), not self.is_constant)
        return self._examined(features.may_hide_features, x)

    def _examined(self, by: Callable[..., Result], *arguments: Inexact[AnyArray, "*#batch"]) -> Result:
        """Apply a function from `elementwise` or `features` to the jaxpr, at some coordinates."""
        assert self.recipe is not None
        with np.errstate(all="ignore"):
            return by(
                self.recipe.jaxpr, self.recipe.constants(self.captured), [*self._parameters, *arguments]
            )

    @property
    def _runs_in_numpy(self) -> bool:
        recipe = self.recipe
        if recipe is None or not recipe.is_elementwise:
            return False
        return recipe.takes(self._parameters, len(self.arguments))

    def _in_numpy(self, arguments: Sequence[Coordinate], shape: tuple[int, ...]) -> Shaped[NDArray, "*batch"]:
        assert self.recipe is not None
        if prod(shape) <= _NUMPY_BLOCK:
            return np.broadcast_to(self._examined(elementwise.evaluate, *arguments)[0], shape)
        # The blocks are cut along the longest axis. Arguments that are broadcast along it are passed whole.
        axis = int(np.argmax(shape))
        full = [np.reshape(a, (1,) * (len(shape) - np.ndim(a)) + np.shape(a)) for a in arguments]
        rows = max(1, _NUMPY_BLOCK * shape[axis] // prod(shape))
        values = np.empty(shape, self.recipe.dtype)
        for start in range(0, shape[axis], rows):
            block = (slice(None),) * axis + (slice(start, start + rows),)
            parts = (a[block] if a.shape[axis] > 1 else a for a in full)
            (values[block],) = self._examined(elementwise.evaluate, *parts)
        return values

    def _continued(
        self, arguments: Sequence[Inexact[AnyArray, "*#batch"]], shape: tuple[int, ...]
    ) -> Complex[AnyArray, " points"]:
        """The values at complex coordinates. The caller must check that they continue it analytically."""
        xp = namespace(self, arguments)
        flat = [xp.broadcast_to(a, shape).ravel() for a in arguments]
        if self._runs_in_numpy:
            (values,) = self._examined(elementwise.continued, *flat)
            return namespace(values, flat).broadcast_to(values, flat[0].shape) + 0j
        if compiling() or is_traced((self, arguments)):
            return self._traced(flat) + 0j
        return untraceable.in_numpy(self.held.value, flat, self._call) + 0j

    def _traced(self, arguments: list[Inexact[Array, " points"]]) -> Shaped[Array, " points"]:
        """The values at flat arrays of coordinates, under a JAX transformation."""
        if self.uses_numpy:
            return untraceable.by_callback(self.held, arguments, self._call)
        f = jax.tree.map(jnp.asarray, self.held).value
        return jnp.broadcast_to(jnp.asarray(f(*arguments)), arguments[0].shape)

    def _concrete(self, arguments: list[Float[NDArray, " points"]]) -> Shaped[NDArray, " points"]:
        """The values at flat, concrete coordinates, for a function that `elementwise` cannot run."""
        if self.uses_numpy or not arguments[0].size:
            return untraceable.in_numpy(self.held.value, arguments, self._call)
        f = jax.device_put(self.held).value
        parameters = self._parameters
        recipe = self.recipe
        if (
            recipe is not None
            and recipe.operations > _MANY_OPERATIONS
            and recipe.largest < _LARGE_INTERMEDIATE
            and self.is_timed
            and not self.captured
            and recipe.takes(parameters, len(arguments))
        ):
            f = partial(_compiled, RecipeFunction(parameters, recipe), quick=True)

        def on_block(*x: Float[NDArray, " block"]) -> Shaped[NDArray, " block"]:
            return np.broadcast_to(typical(jnp.asarray(f(*jax.device_put(x)))), _JAX_BLOCK)  # type: ignore[arg-type]

        return in_blocks(on_block, tuple(arguments), _JAX_BLOCK, fill=True)


@program()
def _compiled(function: RecipeFunction, *arguments: Float[Array, " block"]) -> Shaped[Array, " block"]:
    return function(*arguments)


def as_built(tree: Tree) -> Tree:
    """Apply `Function.as_built` to every function in a pytree, except within an earlier solution."""

    def stops(node: object) -> bool:
        return isinstance(node, Function) or hasattr(type(node), "final_values_at")

    functions = [node for node in jax.tree.leaves(tree, stops) if isinstance(node, Function)]
    built = {id(function): function.as_built() for function in functions}
    if all(built[id(function)] is function for function in functions):
        return tree
    return jax.tree.map(lambda node: built.get(id(node), node), tree, is_leaf=stops)


def _accepts(f: Callable, count: int) -> bool:
    """Whether the signature of `f` allows `count` arguments. True if the signature cannot be read."""
    try:
        inspect.signature(f).bind(*range(count))
    except ValueError:
        return True
    except TypeError:
        return False
    return True
