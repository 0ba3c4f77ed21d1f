"""Run a traced function in NumPy, if all of its operations work element by element.

JAX would compile each operation before its first use, and would need the arguments at their full shape. NumPy
starts at once. It also broadcasts, so on a lattice whatever depends on x alone is computed once for each x.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Num
from numpy.typing import NDArray
from scipy import special

from .._tracing import AnyArray, namespace
from .interpolation import on_line
from .jaxprs import CALLS, POINTS, interpret


def _unchanged(x: NDArray) -> NDArray:
    return x


# For each of JAX's primitives, the NumPy function that gives the same values.
_SAME_NAME = (
    *("add", "abs", "sign", "floor", "ceil", "sqrt", "cbrt", "square", "real", "imag", "conj"),
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "pow"),
)
_OPERATIONS: dict[str, Callable[..., AnyArray]] = {name: getattr(np, name) for name in _SAME_NAME} | {
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "rem": np.fmod,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "erf": special.erf,
    "erfc": special.erfc,
    "logistic": special.expit,
    "integer_pow": lambda x, y: _power(x, y),
    "interpolate": on_line,
    "select_n": lambda which, if_false, if_true: np.where(which, if_true, if_false),
    "broadcast_in_dim": _unchanged,
    "convert_element_type": _unchanged,
    "copy": _unchanged,
}
# These operations take one of the equation's parameters as a last argument.
_PARAMETERS = {"integer_pow": "y", "interpolate": "scheme"}
COMPARISONS = "lt", "le", "gt", "ge"
# At complex coordinates, these operations look only at the real parts of their operands.
_BY_REAL_PARTS = "eq", "ne", *COMPARISONS, "sign", "floor", "ceil"
# Only these calls are run in NumPy. A function with any other, such as a checkpoint, is left to JAX.
_NUMPY_CALLS = "jit", "custom_jvp_call"


def is_elementwise(jaxpr: Jaxpr, arity: int) -> bool:
    """Whether `evaluate` can run a jaxpr whose last `arity` arguments are coordinates of length `POINTS`.

    Its other arguments and its constants must be scalars, or the values and the nodes of 1D tables.
    """
    return _has_known_operations(jaxpr, set(jaxpr.invars[len(jaxpr.invars) - arity :]))


def _has_known_operations(jaxpr: Jaxpr, by_point: set) -> bool:
    """Whether every operation is elementwise and has a NumPy equivalent.

    `by_point` is the set of variables that have an entry for each point. Each result is added to it.
    """

    def is_by_point(operand: Var | Literal) -> bool:
        return not isinstance(operand, Literal) and operand in by_point

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in _NUMPY_CALLS:
            called = equation.params[CALLS[name]].jaxpr
            passed = {own for own, given in zip(called.invars, equation.invars) if is_by_point(given)}
            if not _has_known_operations(called, passed):
                return False
        elif not _is_known(equation, is_by_point):
            return False
        by_point.update(equation.outvars)
    results: list[Any] = jaxpr.outvars
    return all(is_by_point(own) or not own.aval.shape for own in results)


def _is_known(equation: JaxprEqn, is_by_point: Callable[[Var | Literal], bool]) -> bool:
    name = equation.primitive.name
    operands: list[Any] = equation.invars
    result: Any = equation.outvars[0] if equation.outvars else None
    if name == "interpolate":
        if len(operands) != 3 or any(map(is_by_point, operands[:2])):
            return False
        operands = operands[2:]
    if name not in _OPERATIONS or result.aval.shape not in ((), (POINTS,)):
        return False
    if not all(is_by_point(own) or not own.aval.shape for own in operands):
        return False
    # NumPy's division of integers gives fractions, unlike JAX's, and `np.where` chooses between only two
    # cases.
    divides_integers = name == "div" and operands[0].aval.dtype.kind in "iu"
    return not divides_integers and (name != "select_n" or len(operands) == 3)


def evaluate(
    jaxpr: Jaxpr,
    constants: Sequence[AnyArray],
    arguments: Sequence[AnyArray],
    observe: Callable[[str, list[NDArray]], None] = lambda name, operands: None,
) -> list[NDArray]:
    """The jaxpr's results, for arguments of any shapes that broadcast together.

    `observe(name, operands)` is called before each operation.
    """

    def apply(equation: JaxprEqn, operands: list[NDArray]) -> list[NDArray]:
        name = equation.primitive.name
        observe(name, operands)
        parameter = [equation.params[_PARAMETERS[name]]] if name in _PARAMETERS else []
        return [_typed(_OPERATIONS[name](*operands, *parameter), equation.outvars[0])]

    return interpret(jaxpr, [*constants, *arguments], apply, load=_typed)


def continued(jaxpr: Jaxpr, constants: Sequence[AnyArray], arguments: Sequence[AnyArray]) -> list[AnyArray]:
    """The jaxpr's results at complex coordinates, which may be traced.

    Each comparison is decided by the real parts. These therefore choose which branch of `abs`, `max` or
    `where` is continued analytically.
    """
    xp = namespace(constants, arguments)
    return interpret(
        jaxpr,
        [*constants, *arguments],
        lambda equation, operands: [_continued_operation(xp, equation, operands)],
        load=lambda value, variable: np.asarray(value) if isinstance(variable, Literal) else value,
    )


def _continued_operation(xp: ModuleType, equation: JaxprEqn, operands: list[AnyArray]) -> AnyArray:
    name, first, last = equation.primitive.name, operands[0], operands[-1]
    if name in ("abs", "max", "min"):
        first, last = (first, -first) if name == "abs" else (first, last)
        return xp.where((xp.real(first) > xp.real(last)) == (name != "min"), first, last)
    if name == "select_n":
        return xp.where(first, last, operands[1])
    if name == "integer_pow":
        return (
            first ** float(equation.params["y"])
            if equation.params["y"] < 0
            else first ** equation.params["y"]
        )
    if name == "logistic":
        return (1 + xp.tanh(first / 2)) / 2
    if _OPERATIONS[name] is _unchanged:
        kind: Any = equation.outvars[0].aval
        return (
            first
            if np.iscomplexobj(first) and kind.dtype.kind in "fc"
            else xp.asarray(xp.real(first), kind.dtype)
        )
    if name in _BY_REAL_PARTS:
        operands = [xp.real(own) for own in operands]
    if not hasattr(xp, _OPERATIONS[name].__name__):
        raise NotImplementedError(f"{name} cannot be continued to complex arguments")
    return getattr(xp, _OPERATIONS[name].__name__)(*operands)


def _typed(value: object, variable: Any) -> NDArray:
    """Convert a value to the type of its variable. As in JAX, a real type drops the imaginary part."""
    value = np.asarray(value)
    return (value if variable.aval.dtype.kind == "c" else value.real).astype(variable.aval.dtype, copy=False)


def _power(x: Num[NDArray, "*batch"], exponent: int) -> Num[NDArray, "*batch"]:
    """An integer power by repeated squaring, which is far faster than NumPy's general power."""
    if exponent < 0:
        return 1 / _power(x, -exponent)
    if exponent < 2:
        return x if exponent else np.ones_like(x)
    half = _power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half
