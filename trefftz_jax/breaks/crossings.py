"""Find the zeros of a formula's switching functions along lines, and tell which are jumps, kinks or poles.

On concrete values the search runs in NumPy. Under `jit` it runs on arrays of fixed shapes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._tracing import AnyArray, held_fixed, namespace, program, take
from ..mesh.grids import tensor_points
from ..problem.switching import BreakKind, SwitchingFunctions
from .formulas import Formula

# The following tuples have an entry for formulas of one, two, three and four arguments, and are heuristics.
# Each line is scanned at `_SCAN` points. Along each other axis, `_EVEN_LINES` lines are evenly spaced, and up
# to `_MARKED_LINES` of the `_marks` get a line through them and one between them.
_SCAN = 2**14, 1024, 256, 64
_EVEN_LINES = 0, 16, 6, 3
_MARKED_LINES = 0, 16, 6, 3
# Under `jit`, the arrays hold this many crossings along each axis.
_SLOTS = 1024, 4096, 8192, 8192
_BISECTIONS = 20
# A line stops short of both ends by this fraction of its length, since a break at an end has no effect.
_CLEARANCE = 1e-9
# Around a zero, the formula is sampled with two spacings, given as fractions of the line, at the `_STENCIL`'s
# multiples of each.
_SCALES = np.array([3e-6, 3e-7])
_STENCIL = np.arange(6) - 2.5
# From the first spacing to the second, differences fall by a factor of 1e4 where a formula is smooth, by 100
# where its curvature jumps, by 10 at a kink, and by less than 4 at a jump, a pole or a cusp such as √|x|. So
# a ratio of the two differences above `_BREAK` means some break, and one above `_SEVERE` a jump or a pole.
_BREAK = 3e-3
_SEVERE = 0.25
_ROUND_OFF = 1e-13

Zeros = Float[AnyArray, "zeros arity"]
"""A point for each zero of the switching functions."""
PerZero = Int[AnyArray, " zeros"]
"""An index or a count for each zero."""
_Samples = Inexact[AnyArray, "zeros scales stencil"]
"""A formula's values at the points `around` each zero."""


class Breaks(NamedTuple):
    """The zeros along one axis, sorted by switching function, then by line, and then by position.

    Jumps and poles matter most: differentiating the formula's values at fixed points misses their motion.

    Attributes:
        functions, lines: The indices of each zero's switching function and of its line.
        points: Where each zero is.
        is_break: Whether the formula has a jump, a kink or a pole there.
        is_jump, is_pole: Whether it jumps there, and whether it has a pole or a cusp.
        overflows: Whether there were more jumps than the fixed arrays under `jit` can hold.
    """

    functions: Int[AnyArray, " zeros"]
    lines: Int[AnyArray, " zeros"]
    points: Float[AnyArray, "zeros arity"]
    is_break: Bool[AnyArray, " zeros"]
    is_jump: Bool[AnyArray, " zeros"]
    is_pole: Bool[AnyArray, " zeros"]
    overflows: Bool[AnyArray, ""]


def breaks_of(formula: Formula) -> list[Breaks]:
    """The `Breaks` along each axis, on lines that pass through and between the breaks of the other axes."""
    bounds, arity = formula.scope.bounds, formula.switching.arity
    marks = [_marks(formula, axis) for axis in range(arity)]
    xp = namespace(marks)
    across = []
    for (low, high), own in zip(bounds.T, marks):
        own, count = xp.sort(own[: _MARKED_LINES[arity - 1]]), _EVEN_LINES[arity - 1]
        even = low + (high - low) * (np.arange(count) + 0.382) / max(count, 1)
        across.append(xp.concatenate([even, own, (own[1:] + own[:-1]) / 2]))
    return [
        _along(formula, axis, tensor_points([*across[:axis], np.zeros(1), *across[axis + 1 :]]), marks[axis])
        for axis in range(arity)
    ]


def _along(
    formula: Formula, axis: int, starts: Float[AnyArray, "lines arity"], marks: Float[AnyArray, " marks"]
) -> Breaks:
    """The `Breaks` on the lines along an axis through `starts`, which are 0 on that axis."""
    scan = _scan(formula, axis, marks)
    values, switching = formula.at(_with_coordinate(starts[:, None], axis, scan))
    changes = _sign_changes(switching).transpose(2, 0, 1)
    xp = namespace(changes)
    fixed_size = {} if xp is np else {"size": _SLOTS[starts.shape[1] - 1]}
    functions, lines, brackets = xp.nonzero(changes, **fixed_size)
    points, is_zero = _bisected(formula, axis, take(starts, lines), functions, scan, brackets)
    is_zero &= np.arange(len(lines)) < changes.sum()

    scope, can_jump = formula.scope, formula.switching.kinds <= BreakKind.JUMP
    negligible = xp.maximum(scope.floor, scope.share * xp.nan_to_num(abs(values), posinf=0).max())
    values = formula.at(around(points, scope.bounds, axis))[0]

    def persists(
        differences: Float[AnyArray, "zeros scales"], share: float, least: Float[AnyArray, ""]
    ) -> Bool[AnyArray, " zeros"]:
        return is_zero & (differences[..., 1] > xp.maximum(share * differences[..., 0], least))

    with np.errstate(all="ignore"):
        steps = _beyond_round_off(xp.diff(values[..., 2:4]), values)
        is_jump = xp.asarray(can_jump)[functions] & persists(steps, _SEVERE, negligible)
        is_pole = persists(bends(values), _SEVERE, negligible)
        is_bent = persists(_beyond_round_off(xp.diff(values, 4), values), _BREAK, 0.0)
    overflows = changes[can_jump].sum() > len(lines)
    return Breaks(functions, lines, points, is_bent | is_jump | is_pole, is_jump, is_pole, overflows)


def located(
    formula: Formula,
    axis: int,
    starts: Zeros,
    functions: PerZero,
    ranks: PerZero,
) -> tuple[Zeros, PerZero]:
    """Find known zeros again, after the formula's inputs have changed.

    Each zero is given by the start of its line, the index of its switching function, and its rank among that
    function's sign changes. Returns the points of the zeros, and how many sign changes each one's function
    has on its line.
    """
    distinct, lines = np.unique(starts, axis=0, return_inverse=True)
    scan = _scan(formula, axis, _marks(formula, axis))
    _, switching = formula.at(_with_coordinate(distinct[:, None], axis, scan))
    changes = _sign_changes(switching)[lines.ravel(), :, functions]
    brackets = (changes.cumsum(1) > ranks[:, None]).argmax(1)
    return _bisected(formula, axis, starts, functions, scan, brackets)[0], changes.sum(1)


@program("switching", "axis")
def with_derivatives(
    inputs: list, points: Zeros, functions: PerZero, *, switching: SwitchingFunctions, axis: int
) -> Float[Array, " zeros"]:
    """The coordinates along `axis` of zeros that have been `located`, differentiable in the `inputs`.

    Two Newton steps from the converged zeros leave their values alone, and make their first three derivatives
    right.
    """

    def own(x: Float[Array, " zeros"]) -> Float[Array, " zeros"]:
        return switching.at(inputs, _with_coordinate(points, axis, x))[1][np.arange(len(x)), functions]

    x = jnp.asarray(held_fixed(points))[:, axis]
    for _ in range(2):
        values, slopes = jax.jvp(own, (x,), (jnp.ones_like(x),))
        x = x - values / jnp.where(slopes == 0, 1, slopes)
    return x


def around(
    points: Zeros, bounds: Float[AnyArray, "2 arity"], axis: int
) -> Float[AnyArray, "zeros scales stencil arity"]:
    """Points on both sides of some points, along an axis."""
    offsets = (bounds[1, axis] - bounds[0, axis]) * np.outer(_SCALES, _STENCIL)
    return _with_coordinate(points[..., None, None, :], axis, points[..., axis, None, None] + offsets)


def bends(values: _Samples) -> Float[AnyArray, "zeros scales"]:
    """From the values at the points `around` a zero, the larger of the second differences on its two sides.

    The round-off of the values is subtracted.
    """
    return _beyond_round_off(namespace(values).diff(values, 2)[..., ::3], values)


def _beyond_round_off(
    differences: Inexact[AnyArray, "zeros scales _"], values: _Samples
) -> Float[AnyArray, "zeros scales"]:
    return (abs(differences).max(-1) - _ROUND_OFF * abs(values).max(-1)).clip(0)


def _with_coordinate(
    points: Float[AnyArray, "*#batch arity"], axis: int, x: Float[AnyArray, "*#batch"]
) -> Float[AnyArray, "*batch arity"]:
    """The points, with their coordinate along one axis replaced by x."""
    return namespace(points, x).where(np.arange(points.shape[-1]) == axis, x[..., None], points)


def _sign_changes(
    switching: Float[AnyArray, "*lines scan functions"],
) -> Bool[AnyArray, "*lines scan-1 functions"]:
    """Between which points of a scan the switching functions change sign."""
    return (switching[..., 1:, :] < 0) != (switching[..., :-1, :] < 0)


def _scan(
    formula: Formula, axis: int, marks: Float[AnyArray, " marks"] | None = None
) -> Float[AnyArray, " scan"]:
    """The coordinates at which a line along an axis is sampled: even ones, and any `marks`."""
    low, high = formula.scope.bounds[:, axis]
    even = low + (high - low) * np.linspace(_CLEARANCE, 1 - _CLEARANCE, _SCAN[formula.switching.arity - 1])
    return even if marks is None else namespace(even, marks).sort(namespace(even, marks).append(even, marks))


def _marks(formula: Formula, axis: int) -> Float[AnyArray, " marks"]:
    """The first zero along an axis of each switching function that varies along it.

    A feature that is too narrow for the scan, such as |x − a| < w, is centred on one of these. A function
    without a zero gives an arbitrary point.
    """
    low, high = formula.scope.bounds
    scan = _scan(formula, axis)
    values = formula.at(_with_coordinate(low + 0.4871 * (high - low), axis, scan))[1]
    values = values[:, formula.switching.varies[:, axis]]
    xp = namespace(values)
    first, each = _sign_changes(values).argmax(0), np.arange(values.shape[1])
    before, after = values[first, each], values[first + 1, each]
    with np.errstate(all="ignore"):
        share = xp.where((before < 0) != (after < 0), xp.nan_to_num(before / (before - after)), 0.5)
    return scan[0] + (first + share) * (scan[-1] - scan[0]) / (len(scan) - 1)


def _bisected(
    formula: Formula,
    axis: int,
    starts: Zeros,
    functions: PerZero,
    scan: Float[AnyArray, " scan"],
    brackets: PerZero,
) -> tuple[Zeros, Bool[AnyArray, " zeros"]]:
    """Locate sign changes by bisection. Returns their points, and whether each is a simple zero.

    Each sign change lies between the points `scan[brackets]` and `scan[brackets + 1]` of its line.
    """
    xp = namespace(scan, brackets)

    def own(x: Float[AnyArray, "*batch zeros"]) -> Float[AnyArray, "*batch zeros"]:
        return formula.at(_with_coordinate(starts, axis, x))[1][..., np.arange(len(starts)), functions]

    def halved(_: int, ends: Float[AnyArray, "2 zeros"]) -> Float[AnyArray, "2 zeros"]:
        middle = ends.mean(0)
        return xp.where(((own(middle) < 0) == is_negative) == np.array([[True], [False]]), middle, ends)

    ends = xp.asarray(scan)[xp.stack([brackets, brackets + 1])]
    is_negative = own(ends[0]) < 0
    if xp is jnp:
        ends = jax.lax.fori_loop(0, _BISECTIONS, halved, ends)
    else:
        for turn in range(_BISECTIONS):
            ends = halved(turn, ends)
    # A switching function also changes sign where an earlier one makes it jump, but that is not a zero.
    step = _CLEARANCE * (scan[-1] - scan[0]) + 10 * (ends[1] - ends[0])
    before, low, high, after = own(xp.stack([ends[0] - step, *ends, ends[1] + step]))
    with np.errstate(all="ignore"):
        is_simple = abs(after + before - high - low) < 0.1 * abs(after - before)
        is_simple &= abs(high - low) < 0.1 * abs(after - before)
        share = xp.where(is_simple, low / (low - high), 0)
    return _with_coordinate(starts, axis, ends[0] + share * (ends[1] - ends[0])), is_simple
