"""Run a traced function in NumPy, if all of its operations work element by element.

JAX would compile each operation before its first use, and would need the arguments in full. NumPy starts at
once, and broadcasts, so that on a lattice whatever depends on x alone is computed once for each x.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from numpy.typing import NDArray
from scipy import special

from .._tracing import namespace
from .interpolation import on_line


def _unchanged(x: NDArray) -> NDArray:
    return x


# JAX's primitives, by the NumPy functions that give the same values.
_SAME_NAME = (
    *("add", "abs", "sign", "floor", "ceil", "sqrt", "cbrt", "square", "real", "imag", "conj"),
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh", "pow"),
)
_OPERATIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _SAME_NAME} | {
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
# The parameter that an operation takes after its operands.
_PARAMETERS = {"integer_pow": "y", "interpolate": "scheme"}
_COMPARISONS = "lt", "le", "gt", "ge"
_BY_REAL_PARTS = "eq", "ne", *_COMPARISONS, "sign", "floor", "ceil"
# The primitives that only call another jaxpr, by the parameter that holds it.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def is_elementwise(jaxpr: Jaxpr, points: int, arity: int) -> bool:
    """Whether `evaluate` can run a jaxpr whose last `arity` arguments are coordinates of the length `points`.

    Its other arguments and its constants must be numbers, or the values and nodes of tables on a line.
    """
    return _has_known_operations(jaxpr, points, set(jaxpr.invars[len(jaxpr.invars) - arity :]))


def _has_known_operations(jaxpr: Jaxpr, points: int, by_point: set) -> bool:
    """`by_point` holds the variables that have an entry for each point, and gains those of the results."""

    def is_by_point(operand: Any) -> bool:
        return not isinstance(operand, Literal) and operand in by_point

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in _CALLS:
            called = equation.params[_CALLS[name]].jaxpr
            passed = {own for own, given in zip(called.invars, equation.invars) if is_by_point(given)}
            if not _has_known_operations(called, points, passed):
                return False
        elif not _is_known(equation, points, is_by_point):
            return False
        by_point.update(equation.outvars)
    results: list[Any] = jaxpr.outvars
    return all(is_by_point(own) or not own.aval.shape for own in results)


def _is_known(equation: JaxprEqn, points: int, is_by_point: Callable[[Any], bool]) -> bool:
    name = equation.primitive.name
    operands: list[Any] = equation.invars
    result: Any = equation.outvars[0] if equation.outvars else None
    if name == "interpolate":
        if len(operands) != 3 or any(map(is_by_point, operands[:2])):
            return False
        operands = operands[2:]
    if name not in _OPERATIONS or result.aval.shape not in ((), (points,)):
        return False
    if not all(is_by_point(own) or not own.aval.shape for own in operands):
        return False
    # NumPy would divide integers into fractions, and `where` chooses between two cases only.
    divides_integers = name == "div" and operands[0].aval.dtype.kind in "iu"
    return not divides_integers and (name != "select_n" or len(operands) == 3)


def evaluate(
    jaxpr: Jaxpr,
    constants: Sequence[Any],
    arguments: Sequence[Any],
    observe: Callable[[str, list[NDArray]], None] = lambda name, operands: None,
) -> list[NDArray]:
    """The jaxpr's results, for arguments of any shapes that broadcast together.

    `observe` is shown each operation's name and operands.
    """
    inputs = zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments))
    values = {variable: _typed(value, variable) for variable, value in inputs}

    def read(variable: Any) -> NDArray:
        return _typed(variable.val, variable) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = [read(variable) for variable in equation.invars]
        if name in _CALLS:
            called = equation.params[_CALLS[name]]
            results = evaluate(called.jaxpr, called.consts, operands, observe)
        else:
            observe(name, operands)
            parameter = [equation.params[_PARAMETERS[name]]] if name in _PARAMETERS else []
            results = [_typed(_OPERATIONS[name](*operands, *parameter), equation.outvars[0])]
        values.update(zip(equation.outvars, results))
    return [read(variable) for variable in jaxpr.outvars]


def continued(jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
    """The results for complex coordinates, which may be traced.

    Real parts decide each comparison, and so which branch of `abs` or `max` is continued analytically.
    """
    xp = namespace(constants, arguments)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments)))

    def read(variable: Any) -> Any:
        return np.asarray(variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if (name := equation.primitive.name) in _CALLS:
            called = equation.params[_CALLS[name]]
            results = continued(called.jaxpr, called.consts, operands)
        else:
            results = [_continued_operation(xp, equation, operands)]
        values.update(zip(equation.outvars, results))
    return [read(variable) for variable in jaxpr.outvars]


def _continued_operation(xp: Any, equation: JaxprEqn, operands: list[Any]) -> Any:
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


def differences(jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> list[NDArray]:
    """The real sums and differences that it forms, and those of the two sides of each comparison.

    A switch lies at a zero of one of them, and so does the peak of a pulse such as exp(−(t − t₀)²/w²).
    """
    found = []

    def observe(name: str, operands: list[NDArray]) -> None:
        if name in ("add", "sub", *_COMPARISONS) and operands[0].dtype.kind == "f":
            found.append((np.add if name == "add" else np.subtract)(*operands))

    evaluate(jaxpr, constants, arguments, observe)
    return found


def table_rows(jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> NDArray:
    """The places of the rows of those tables that it reads at a linear function of its last argument.

    That argument holds some points along a line.
    """
    x, found = arguments[-1], [np.zeros(0)]

    def observe(name: str, operands: list[NDArray]) -> None:
        if name == "interpolate" and np.ptp(read_at := operands[2]):
            scale = (x[-1] - x[0]) / (read_at[-1] - read_at[0])
            shift = x[0] - scale * read_at[0]
            if abs(scale * read_at + shift - x).max() < 1e-12 * np.ptp(x):
                found.append(scale * operands[1] + shift)

    evaluate(jaxpr, constants, arguments, observe)
    return np.concatenate(found)


def may_hide_features(jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> NDArray:
    """At which of many points in a row, the last argument, it may have a feature narrower than their spacing.

    Such a feature needs a value on the way to the result that comes near zero, turns round or starts to
    change, or a table with more rows than there are points.
    """
    found = np.zeros(len(arguments[-1]), bool)
    seen: dict[int, NDArray] = {}

    def observe(name: str, operands: list[NDArray]) -> None:
        if name == "interpolate":
            _, nodes, x = operands
            found[1:] |= abs(np.diff(np.searchsorted(nodes, np.broadcast_to(x, found.shape)))) > 1
            operands = [x]
        elif name in _COMPARISONS and operands[0].dtype.kind == "f":
            operands = [*operands, np.subtract(*operands)]
        seen.update((id(own), own) for own in operands)

    observe("result", evaluate(jaxpr, constants, arguments, observe))
    for values in seen.values():
        if values.ndim:
            for part in (values.real, values.imag)[: 1 + np.iscomplexobj(values)]:
                found[1:-1] |= _is_near_zero_or_turns(part * 1.0)
    return found


def _is_near_zero_or_turns(values: NDArray) -> NDArray:
    """For all of a row of values but the first and the last."""
    steps, sizes = np.diff(values), abs(values)
    directions = np.sign(steps) * (abs(steps) > 1e-13 * sizes[1:])
    largest = np.maximum(abs(steps[1:]), abs(steps[:-1]))
    return (sizes[1:-1] < 2 * largest) | (directions[1:] != directions[:-1])


def _typed(value: Any, variable: Any) -> NDArray:
    """The value in the type that JAX gave its variable. Like JAX, this drops an imaginary part if need be."""
    value = np.asarray(value)
    return (value if variable.aval.dtype.kind == "c" else value.real).astype(variable.aval.dtype, copy=False)


def _power(x: NDArray, exponent: int) -> NDArray:
    """By repeated squaring, which is far quicker than NumPy's general power."""
    if exponent < 0:
        return 1 / _power(x, -exponent)
    if exponent < 2:
        return x if exponent else np.ones_like(x)
    half = _power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half
