"""Clues to the narrow features of a formula, read from the intermediate values that it computes.

Sampling a function's result can step over a narrow pulse or barrier. Its intermediate values, such as x − a,
vary slowly and reveal where such a feature lies. Each function here takes an elementwise jaxpr with its
constants and arguments, as `elementwise.evaluate` does. `survey` reaches them through `Function`.
"""

from collections.abc import Sequence

import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from .._tracing import AnyArray
from .elementwise import COMPARISONS, evaluate


def differences(
    jaxpr: Jaxpr, constants: Sequence[AnyArray], arguments: Sequence[AnyArray]
) -> list[Float[NDArray, "*#batch"]]:
    """All real sums and differences that the formula forms, and the difference across each comparison.

    A jump lies at a zero of one of them, and so does the peak of a pulse such as exp(−(t − t₀)²/w²).
    """
    found = []

    def observe(name: str, operands: list[NDArray]) -> None:
        if name in ("add", "sub", *COMPARISONS) and operands[0].dtype.kind == "f":
            found.append((np.add if name == "add" else np.subtract)(*operands))

    evaluate(jaxpr, constants, arguments, observe)
    return found


def table_rows(
    jaxpr: Jaxpr, constants: Sequence[AnyArray], arguments: Sequence[AnyArray]
) -> Float[NDArray, " rows"]:
    """The coordinates x at which the formula reads a row of one of its tables.

    The last argument holds some points x along a line. A table counts only if it is read at a linear function
    of x.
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


def may_hide_features(
    jaxpr: Jaxpr, constants: Sequence[AnyArray], arguments: Sequence[AnyArray]
) -> Bool[NDArray, " points"]:
    """For each point of a scan, whether a feature narrower than the scan's spacing may lie next to it.

    The last argument holds the points, in order. Such a feature needs an intermediate value that comes near
    zero, has an extremum or starts to change there; or a table with several rows between two points.
    """
    found = np.zeros(len(arguments[-1]), bool)
    seen: dict[int, NDArray] = {}

    def observe(name: str, operands: list[NDArray]) -> None:
        if name == "interpolate":
            _, nodes, x = operands
            found[1:] |= abs(np.diff(np.searchsorted(nodes, np.broadcast_to(x, found.shape)))) > 1
            operands = [x]
        elif name in COMPARISONS and operands[0].dtype.kind == "f":
            operands = [*operands, np.subtract(*operands)]
        seen.update((id(own), own) for own in operands)

    observe("result", evaluate(jaxpr, constants, arguments, observe))
    for values in seen.values():
        if values.ndim:
            for part in (values.real, values.imag)[: 1 + np.iscomplexobj(values)]:
                found[1:-1] |= _is_near_zero_or_turns(part * 1.0)
    return found


def _is_near_zero_or_turns(values: Float[NDArray, " points"]) -> Bool[NDArray, "points-2"]:
    """Whether each value but the first and the last is near zero, or the direction changes there."""
    steps, sizes = np.diff(values), abs(values)
    directions = np.sign(steps) * (abs(steps) > 1e-13 * sizes[1:])
    largest = np.maximum(abs(steps[1:]), abs(steps[:-1]))
    return (sizes[1:-1] < 2 * largest) | (directions[1:] != directions[:-1])
