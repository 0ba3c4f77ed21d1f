"""An interpreter for jaxprs, the lists of primitive operations that JAX records when it traces a function.

The caller says what to do for each operation. `elementwise` runs the operations in NumPy or at complex
coordinates, and `switching` collects the values at whose zeros the function can jump.
"""

from collections.abc import Callable, Sequence

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .._tracing import AnyArray

POINTS = 3
"""The length of the arrays that a user's function is traced with."""

CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
"""The primitives that only call another jaxpr, each with the name of the parameter that holds it."""


def interpret(
    jaxpr: Jaxpr,
    inputs: Sequence[AnyArray],
    apply: Callable[[JaxprEqn, list], Sequence[AnyArray]],
    load: Callable[[AnyArray, Var | Literal], AnyArray] = lambda value, variable: value,
    enters: Callable[[JaxprEqn], bool] = lambda equation: True,
) -> list:
    """Run a jaxpr one operation at a time, and return its results.

    Args:
        jaxpr: The operations to run.
        inputs: The values of its constants, followed by those of its arguments.
        apply: `apply(equation, operands)` returns the results of one operation.
        load: `load(value, variable)` converts each input and each literal before it is used.
        enters: Whether to run an operation in `CALLS` by interpreting the jaxpr that it calls. If not, the
            whole call is passed to `apply`.
    """
    variables = *jaxpr.constvars, *jaxpr.invars
    values = {variable: load(value, variable) for variable, value in zip(variables, inputs)}

    def read(variable: Var | Literal) -> AnyArray:
        return load(variable.val, variable) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = [read(variable) for variable in equation.invars]
        if name in CALLS and enters(equation):
            called = with_constants(equation.params[CALLS[name]], operands)
            results: Sequence[AnyArray] = interpret(*called, apply, load, enters)
        else:
            results = apply(equation, operands)
        values.update(zip(equation.outvars, results))
    return [read(variable) for variable in jaxpr.outvars]


def with_constants(
    called: Jaxpr | ClosedJaxpr, operands: Sequence[AnyArray]
) -> tuple[Jaxpr, Sequence[AnyArray]]:
    """The `jaxpr` and the `inputs` with which to `interpret` a jaxpr that an operation calls."""
    if isinstance(called, ClosedJaxpr):
        return called.jaxpr, [*called.consts, *operands]
    return called, operands
