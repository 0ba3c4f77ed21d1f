"""The switching functions of a formula: intermediate values whose zeros are its jumps, kinks and poles.

`where(x < w, …)` can jump only where x − w changes sign, and `abs(x − a)**-0.5` can diverge only where x − a
does. These functions are read from the jaxpr. Unlike the formula's own values, they are smooth at such a
break, so they tell how it moves with a parameter. The package `breaks` uses them to keep nodes on the breaks.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool, Float, Inexact, Shaped
from numpy.typing import NDArray

from .._tracing import AnyArray, in_blocks, is_continuous, is_traced, untransformed
from . import elementwise
from .interpolation import axes_and_coordinates, from_nearest_jump, interpolate_p
from .jaxprs import POINTS, interpret, with_constants
from .recipe import Recipe

# A formula that NumPy cannot run is compiled for blocks of this many points.
_BLOCK = 2**12
# An `argmin` or `argmax` gets a switching function for each pair of its candidates, if it has at most this
# many.
_MOST_CANDIDATES = 24
_COMPARISONS = "lt", "le", "gt", "ge", "lt_to", "le_to"
_ROOTS_AND_POWERS = "pow", "sqrt", "rsqrt", "cbrt", "log"


class BreakKind(IntEnum):
    """What a formula may do at a zero of a switching function."""

    HIDDEN = 0
    """It may jump in unknown places, as in a `while` loop, whose later iterations cannot be read."""
    JUMP = 1
    """It may jump, since it branches on the function's sign."""
    KINK = 2
    """Its slope may jump, as with `abs` or `max`."""
    POLE = 3
    """It may diverge, since it divides by the function or takes a root or a logarithm of it."""
    SQUARE = 4
    """It squares the function, so the zero may be the centre of a pole or of a narrow feature."""


class _Switch(NamedTuple):
    """The switching functions that one operation gives, as an array of their values."""

    kind: BreakKind
    values: Float[Array, "..."]


class SwitchingFunctions:
    """The switching functions of a recipe, sorted by kind.

    The `inputs` of its methods are the recipe's constants, followed by its parameters.

    Attributes:
        arity: The number of coordinates, time included.
        kinds: The `BreakKind` of each function.
        uses: Which inputs each function depends on.
        varies: Which coordinates each function depends on.
    """

    def __init__(self, recipe: Recipe, arity: int) -> None:
        self.arity = arity
        source = recipe.jaxpr
        shapes = [_shape_of(variable) for variable in (*source.constvars, *source.invars)]
        kinds: list[BreakKind] = []

        def everything(*arguments: jax.Array) -> list[jax.Array]:
            found: list[_Switch] = []
            (value,) = _walk(source, arguments, found)
            kinds.extend(own.kind for own in found)
            return [value, *(own.values for own in found)]

        self._traced = jax.make_jaxpr(everything)(*shapes)
        uses = _dependence(self._traced.jaxpr)[1:]
        varying = [j for j, own in enumerate(uses) if own[-arity:].any()]
        can_break = any(kinds[j] != BreakKind.SQUARE for j in varying)
        self._outputs = np.array(sorted(varying, key=kinds.__getitem__) if can_break else [], int)
        sizes = [_one_point(np.empty(self._traced.out_avals[1 + j].shape)).size for j in self._outputs]
        members = np.repeat(self._outputs, sizes).astype(int)
        self.kinds = np.array(kinds, int)[members]
        self.uses: Bool[AnyArray, "functions inputs"] = uses[members, :-arity]
        self.varies: Bool[AnyArray, "functions arity"] = uses[members, -arity:]
        self._is_elementwise = elementwise.is_elementwise(self._traced.jaxpr, arity)
        self._in_jax = jax.jit(jax.vmap(self._at_one, (None, 0)))

    def __len__(self) -> int:
        return len(self.kinds)

    def at(
        self, inputs: Sequence[AnyArray], points: Float[AnyArray, "... arity"]
    ) -> tuple[Inexact[AnyArray, "..."], Float[AnyArray, "... functions"]]:
        """The formula's values and those of its switching functions, at some points.

        The results are NumPy arrays unless something is traced.
        """
        flat = points.reshape(-1, self.arity)
        if is_traced((inputs, points)):
            values, switching = self._in_jax(inputs, flat)
        elif self._is_elementwise:
            with np.errstate(all="ignore"):
                found = elementwise.evaluate(self._traced.jaxpr, self._traced.consts, [*inputs, *flat.T])
            values, *others = (np.broadcast_to(found[j], len(flat)) for j in (0, *(1 + self._outputs)))
            switching = np.stack(others, -1)
        elif len(flat):
            on_blocks = partial(in_blocks, partial(self._in_jax, inputs), (flat,), _BLOCK, fill=True)
            values, switching = untransformed(on_blocks)
        else:
            values, switching = np.zeros((2, 0))
        return values.reshape(points.shape[:-1]), switching.reshape(*points.shape[:-1], len(self))

    def _at_one(
        self, inputs: Sequence[AnyArray], point: Float[Array, " arity"]
    ) -> tuple[Shaped[Array, ""], Float[Array, " functions"]]:
        coordinates = [jnp.broadcast_to(x, POINTS) for x in point]
        value, *found = jax.core.eval_jaxpr(self._traced.jaxpr, self._traced.consts, *inputs, *coordinates)
        switching = [_one_point(found[j]).astype(point.dtype) for j in self._outputs]
        return jnp.ravel(value)[0], jnp.concatenate(switching)


switching_functions = lru_cache(maxsize=16)(SwitchingFunctions)


def _shape_of(variable: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype, weak_type=variable.aval.weak_type)


def _one_point(values: Float[AnyArray, "..."]) -> Float[AnyArray, " functions"]:
    """The flattened values at the first of the `POINTS` identical points of a trace.

    All values are kept if it is not clear which axis runs over the points.
    """
    if values.shape.count(POINTS) == 1:
        values = values[(slice(None),) * values.shape.index(POINTS) + (0,)]
    return values.ravel()


def _walk(jaxpr: Jaxpr, inputs: Sequence[AnyArray], found: list[_Switch]) -> list[jax.Array]:
    """Run a jaxpr in JAX, and append its switching functions, and those of all that it calls, to `found`."""

    def apply(equation: JaxprEqn, operands: list[AnyArray]) -> list[jax.Array]:
        if not is_continuous(equation):
            if equation.primitive.name == "scan":
                return _walk_scan(equation.params, operands, found)
            found.extend(_of_operation(equation, operands))
        results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
        return results if equation.primitive.multiple_results else [results]

    return interpret(jaxpr, inputs, apply, enters=lambda equation: not is_continuous(equation))


def _walk_scan(parameters: dict[str, Any], operands: list[AnyArray], found: list[_Switch]) -> list[jax.Array]:
    """Run a `scan`, and collect the switching functions of each of its iterations."""
    if "ft_in" in parameters:
        # Later versions of JAX give a tree of the operands in the place of their counts.
        first, carried, _ = map(len, parameters["ft_in"].unpack())
    else:
        first, carried = parameters["num_consts"], parameters["num_carry"]
    stop = first + carried
    kinds: list[BreakKind] = []

    def iteration(carry: list[jax.Array], rows: list[jax.Array]) -> tuple[list, Any]:
        own: list[_Switch] = []
        results = _walk(*with_constants(parameters["jaxpr"], [*operands[:first], *carry, *rows]), own)
        kinds[:] = [kind for kind, _ in own]
        return results[: len(carry)], (results[len(carry) :], [values for _, values in own])

    carry, (rows, switching) = jax.lax.scan(
        iteration, operands[first:stop], operands[stop:], parameters["length"], parameters["reverse"]
    )
    found += map(_Switch, kinds, switching)
    return [*carry, *rows]


def _of_operation(equation: JaxprEqn, operands: list[AnyArray]) -> list[_Switch]:
    """The switching functions of one operation."""
    name, parameters = equation.primitive.name, equation.params
    found: list[_Switch] = []
    if name == "cond":
        for branch in parameters["branches"]:
            _walk(*with_constants(branch, operands[1:]), found)
        return found
    if name == "while":
        first, stop = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]
        _walk(*with_constants(parameters["cond_jaxpr"], operands[:first] + operands[stop:]), found)
        _walk(*with_constants(parameters["body_jaxpr"], operands[first:]), found)
        return [_Switch(BreakKind.HIDDEN, values) for kind, values in found if kind == BreakKind.JUMP]
    if equation.primitive is interpolate_p and (scheme := parameters["scheme"]).may_jump:
        along_axes = zip(*axes_and_coordinates(operands))
        return [
            _Switch(BreakKind.JUMP, from_nearest_jump(nodes, x, scheme.degree)) for nodes, x in along_axes
        ]
    if not operands or not all(jnp.issubdtype(jnp.result_type(own), jnp.floating) for own in operands):
        return []

    first, *_, last = operands * 2
    if name in _COMPARISONS:
        return [_Switch(BreakKind.JUMP, jnp.subtract(first, last))]
    if any(type(own).__name__ == "SearchSorted" for own in parameters.values()):
        # In later versions of JAX, `searchsorted` is one operation, and shows no comparisons.
        return [_Switch(BreakKind.JUMP, last[..., None] - first.ravel())]
    if name in ("argmin", "argmax"):
        candidates = jnp.moveaxis(first, parameters["axes"][0], -1)
        if candidates.shape[-1] > _MOST_CANDIDATES:
            return [_Switch(BreakKind.HIDDEN, candidates.sum(-1))]
        one, other = np.triu_indices(candidates.shape[-1], 1)
        return [_Switch(BreakKind.JUMP, candidates[..., one] - candidates[..., other])] * bool(len(one))
    if name == "sign":
        return [_Switch(BreakKind.JUMP, first)]
    truncates = name == "convert_element_type" and jnp.issubdtype(parameters["new_dtype"], jnp.integer)
    if truncates or name in ("floor", "ceil", "round", "rem"):
        whole = first / last if name == "rem" else first + 0.5 * (name == "round")
        return [_Switch(BreakKind.JUMP, jnp.sin(np.pi * whole))]
    if name == "abs":
        return [_Switch(BreakKind.KINK, first)]
    if name in ("max", "min", "clamp"):
        return [_Switch(BreakKind.KINK, jnp.subtract(*pair)) for pair in zip(operands, operands[1:])]
    if name == "div":
        return [_Switch(BreakKind.POLE, last)]
    if name in _ROOTS_AND_POWERS or (name == "integer_pow" and parameters["y"] < 0):
        return [_Switch(BreakKind.POLE, first)]
    if name in ("integer_pow", "square") or (name == "mul" and first is last):
        return [_Switch(BreakKind.SQUARE, first)]
    return []


def _dependence(jaxpr: Jaxpr) -> Bool[NDArray, "results arguments"]:
    """Which arguments each result depends on."""
    none = np.zeros(len(jaxpr.invars), bool)
    uses = interpret(
        jaxpr,
        [*[none] * len(jaxpr.constvars), *np.eye(len(none), dtype=bool)],
        lambda equation, operands: [np.logical_or.reduce([none, *operands])] * len(equation.outvars),
        load=lambda value, variable: none if isinstance(variable, Literal) else value,
        enters=lambda equation: False,
    )
    return np.array(uses)
